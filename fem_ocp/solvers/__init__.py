"""FGMRES, Newton's method, and the rule for stopping."""
