"""The all-at-once matrix, and the matrices in space that it is made of."""
