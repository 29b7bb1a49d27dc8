"""A schedule's derivatives by stages, in a reduced basis."""
