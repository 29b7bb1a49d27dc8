"""The time solves of RBD and PRESB: an FFT across time and a shifted block per frequency, or time stepping."""
