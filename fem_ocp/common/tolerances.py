"""What every solve promises by default."""

#: The estimated error, relative to a field's or an unknown's size, that counts as five digits.
FIELD_TOLERANCE = 2e-6
#: Limits hold to this fraction of the range of what they limit, and a law's kinks end up rounded over less.
FEASIBLE = 3e-7
#: J is within this fraction of its least when a solve ends, or the caller is told.
GAP = 1e-6
