"""A line search for a zero of the slope, by false position and bisection in turns.

False position alone would creep, since a latent heat makes the slope all but a jump.
"""

import math
from collections.abc import Callable

#: The search ends where the slope is below this share of the first.
FLAT_SLOPE = 0.2
#: After this many trials, the search returns the longest step that still goes downhill.
MOST_TRIALS = 100


def step_length(slope: Callable[[float], float]) -> float:
    """Return 1 if the slope is still low there, else a length at which it is nearly zero; or 0 if it starts uphill."""
    first_slope = slope(0.0)
    if not first_slope < 0:
        return 0.0
    flat = -FLAT_SLOPE * first_slope
    low, high = 0.0, 1.0
    length = 1.0
    for trial in range(MOST_TRIALS):
        value = slope(length)
        is_flat = -flat <= value <= flat
        allows_full_step = length == 1 and value <= flat
        if is_flat or allows_full_step:
            return length
        if value < 0:
            low = length
        else:
            high = length
        if trial % 2 == 0 and math.isfinite(slope(high)):
            share = slope(low) / (slope(low) - slope(high))  # false position
        else:
            share = 0.5  # bisection
        length = low + share * (high - low)
    return low
