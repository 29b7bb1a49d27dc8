"""UFL in: the arguments, their data in time, and assembly."""
