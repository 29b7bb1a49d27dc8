"""Other starts for a fit that has ended badly: the lowest points of a Sobol sequence that lie apart from each other."""

from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

#: A number without two bounds is tried within this factor of its start. Wider bounds are divided by their logarithms.
REACH = 10.0
#: The sequence has about this many points for each number, up to the second count.
POINTS_PER_NUMBER, MOST_POINTS = 12, 64
#: Starts differ by this share of some number's range, and there are at most so many.
APART, MOST_STARTS = 0.25, 5


class Box:
    """The ranges of some numbers, as the unit cube. One that is zero and has no two bounds stays where it is."""

    def __init__(self, start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        near = np.sort([start / REACH, start * REACH], axis=0).clip(lower, upper)
        self._ends = np.where(np.isfinite([lower, upper]).all(axis=0), [lower, upper], near)
        low, high = self._ends
        self._is_logarithmic = (low * high > 0) & (
            np.maximum(abs(low), abs(high)) > REACH * np.minimum(abs(low), abs(high))
        )

    def point(self, shares: np.ndarray) -> np.ndarray:
        """Return the numbers at a point of the cube."""
        low, high = self._ends
        with np.errstate(all="ignore"):
            return np.where(self._is_logarithmic, low * (high / low) ** shares, low + shares * (high - low))

    def shares(self, x: np.ndarray) -> np.ndarray:
        """Return the point of the cube for some numbers."""
        low, high = self._ends
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                np.where(self._is_logarithmic, np.log(x / low) / np.log(high / low), (x - low) / (high - low))
            )


def other_starts(box: Box, found: np.ndarray, value_at: Callable[[np.ndarray], float]) -> list[np.ndarray]:
    """Return promising starts away from the minimum that has been `found`, the best first."""
    count = min(MOST_POINTS, POINTS_PER_NUMBER * len(found))
    points = qmc.Sobol(len(found), seed=0).random_base2(int(np.ceil(np.log2(count))))
    values = np.array([value_at(box.point(each)) for each in points])
    taken = [box.shares(found)]
    for number in np.argsort(values):
        if np.isfinite(values[number]) and abs(points[number] - taken).max(axis=1).min() > APART:
            taken.append(points[number])
    return [box.point(each) for each in taken[1 : 1 + MOST_STARTS]]
