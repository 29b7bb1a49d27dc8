"""The arguments, checked, and read at any time. It knows UFL, and no solver."""
