"""The amplitudes of a few actuators: dense quadratic programs on a small model, corrected by exact solves."""
