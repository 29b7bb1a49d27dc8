"""Simulating, fitting and scheduling on the stepper: from a statement to a solution."""
