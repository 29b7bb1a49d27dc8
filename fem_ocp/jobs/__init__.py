"""Simulating, fitting, scheduling and controlling a field: from a statement to a solution."""
