"""UFL into matrices and vectors, and solutions back into fields."""
