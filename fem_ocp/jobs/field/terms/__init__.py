"""What goes beyond the linear problem, one feature to a file."""
