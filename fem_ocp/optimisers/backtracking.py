"""Backtracking by safeguarded quadratic interpolation (Nocedal and Wright, 2006, section 3.5)."""

import numpy as np

#: A step is accepted if it gains this share of the predicted decrease: Armijo's condition.
ARMIJO = 1e-4
#: Each backtrack multiplies the step by a factor between these.
LEAST_FACTOR, LARGEST_FACTOR = 0.1, 0.5
#: The factor that is used where no parabola fits.
DEFAULT_FACTOR = 0.3


def backtracking_factor(linear_decrease: float, above_tangent: float) -> float:
    """Return the share of a rejected step at which a parabola along it is least.

    Parameters
    ----------
    linear_decrease
        The decrease that the slope at the step's start predicts for the whole step.
    above_tangent
        How far the value at the step's end lies above that prediction.
    """
    if not 0 < above_tangent < np.inf:
        return DEFAULT_FACTOR
    return float(np.clip(linear_decrease / (2 * above_tangent), LEAST_FACTOR, LARGEST_FACTOR))
