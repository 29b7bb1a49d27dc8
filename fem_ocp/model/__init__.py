"""The equation, J and the limits, from the arguments' samples."""
