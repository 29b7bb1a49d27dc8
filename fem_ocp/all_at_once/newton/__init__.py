"""Newton's methods for a control field with nonlinear terms or bounds: plain, semismooth and interior-point.

A solve starts and ends in solver.py. In between, driver.py runs descent.py's loop with one `Method` at a time:
plain.py, semismooth.py or interior_point.py. All of them work on the one `OptimalityConditions` of optimality.py.
"""
