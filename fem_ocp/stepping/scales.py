"""The size of each component of a state, against which errors are measured."""

import math

import numpy as np

from ..forms.numbering import Numbering

#: Beside an offset, such as 293 K, a range counts as at least this share of the values.
LEAST_RANGE = 1e-4
#: A correction that no longer shrinks is rounding if it is below this share of the range, or this small altogether:
#: a law may hide an offset of its own, as in (y + 273)⁴.
ROUNDING, MINUTE = 1e-7, 1e-12
#: The absolute test applies only to a component whose range is below this.
MINUTE_RANGE = 1e3 * MINUTE
#: A correction above this share of a range widens that range.
WIDENING = 0.1


class Scales:
    """The range of each component over the states that have been included. No offset changes it.

    Attributes
    ----------
    ranges
        The range of each component.
    """

    def __init__(self, numbering: Numbering, tolerance: float) -> None:
        self._numbering = numbering
        self.tolerance = tolerance
        #: For each component, its maximum and its negated minimum, so that one reduction finds both.
        self._extremes = [[-math.inf, -math.inf] for _ in numbering.components]
        self.ranges = [0.0] * len(numbering.components)

    def _extremes_of(self, states: np.ndarray) -> list[list[float]]:
        parts = [states[..., entries] for entries in self._numbering.components]
        mine = [[float(part.max()), -float(part.min())] if part.size else [-math.inf] * 2 for part in parts]
        return mine if self._numbering.comm.size == 1 else self._numbering.largest(np.array(mine)).tolist()

    def _ranges_with(self, states: np.ndarray) -> tuple[list[list[float]], list[float]]:
        pairs = zip(self._extremes, self._extremes_of(states), strict=True)
        extremes = [[max(old[0], new[0]), max(old[1], new[1])] for old, new in pairs]
        return extremes, [max(top + bottom, LEAST_RANGE * top, LEAST_RANGE * bottom) for top, bottom in extremes]

    def include(self, states: np.ndarray) -> None:
        """Widen the ranges for a state, or for several."""
        self._extremes, self.ranges = self._ranges_with(states)

    @property
    def units(self) -> np.ndarray:
        """For each entry its component's range, or one if that is zero."""
        sizes = [each.stop - each.start for each in self._numbering.components]
        return np.repeat([each or 1.0 for each in self.ranges], sizes)

    def largest(self, change: np.ndarray) -> list[float]:
        """Return the largest magnitude in each component."""
        # Taking the magnitudes of a whole trajectory would cost a copy of it.
        magnitudes = abs(change) if change.ndim == 1 else np.maximum(change.max(axis=0), -change.min(axis=0))
        mine = [float(magnitudes[entries].max(initial=0)) for entries in self._numbering.components]
        return mine if self._numbering.comm.size == 1 else self._numbering.largest(np.array(mine)).tolist()

    def relative(self, change: np.ndarray) -> float:
        """Return the largest magnitude, relative to its component's range."""
        return max(size / (unit or 1.0) for size, unit in zip(self.largest(change), self.ranges, strict=True))

    def size(self, correction: np.ndarray, state: np.ndarray) -> float:
        """Return the size of a state's correction, in tolerances. One that rivals the ranges widens them for now."""
        largest = self.largest(correction)
        if any(size > WIDENING * unit for size, unit in zip(largest, self.ranges, strict=True)):
            self.try_out(state + correction)
        sizes = [size / unit if unit else math.inf for size, unit in zip(largest, self.ranges, strict=True) if size]
        return math.nan if math.isnan(sum(sizes)) else max(sizes, default=0.0) / self.tolerance

    def try_out(self, state: np.ndarray) -> None:
        """Let the ranges include a state that is not final, until the next is included."""
        self.ranges = self._ranges_with(state)[1]

    def is_rounding(self, change: np.ndarray, state: np.ndarray, of_solve: np.ndarray | None) -> bool:
        """Return whether rounding may be the cause of a state's correction, given the relative error `of_solve`."""
        errors = np.multiply(0 if of_solve is None else of_solve, self.largest(state))
        for largest, unit, error in zip(self.largest(change), self._ranges_with(state)[1], errors, strict=True):
            floor = MINUTE if unit < MINUTE_RANGE else 0.0
            if not largest <= max(ROUNDING * unit, floor, error):
                return False
        return True
