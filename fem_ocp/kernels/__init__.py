"""The C, and the module that compiles and calls it."""
