"""The optimality system of a control field at all times at once, its preconditioners, and its Newton methods."""
