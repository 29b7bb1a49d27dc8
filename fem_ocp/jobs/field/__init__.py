"""A control field on the all-at-once solver."""
