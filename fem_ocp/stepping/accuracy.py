"""How far two sweeps of one problem are apart, when one has half the sub-steps of the other."""

from typing import NamedTuple

import numpy as np

from ..forms.numbering import Numbering
from .sweeps import Sweep

#: A change below this share of a component's size does not count, whatever its range.
NEGLIGIBLE = 1e-9


class Difference(NamedTuple):
    """The largest difference, as a `share` of its component's range, and the `time` of the first that is half that."""

    share: float
    time: float


def ranges_of(sweep: Sweep, numbering: Numbering, tolerance: float) -> np.ndarray:
    """Return each component's range over the reported states, or more where rounding would not meet a tolerance."""
    parts = [sweep.states[:, entries] for entries in numbering.components]
    extremes = numbering.largest(np.array([[each.max(initial=-np.inf), -each.min(initial=np.inf)] for each in parts]))
    noise = np.maximum(NEGLIGIBLE * abs(extremes).max(axis=1), sweep.grid.size * sweep.rounding)
    return np.asarray(np.maximum(extremes.sum(axis=1), noise / tolerance))


def of_states(coarse: Sweep, fine: Sweep, numbering: Numbering, ranges: np.ndarray) -> Difference:
    """Return the difference of the reported states."""
    changes = np.zeros((len(fine.states), len(ranges)))
    for change, first, second in zip(changes, coarse.states, fine.states, strict=True):
        apart = abs(first - second)
        change[:] = [apart[entries].max(initial=0) for entries in numbering.components]
    shares = (numbering.largest(changes) / np.where(ranges > 0, ranges, np.inf)).max(axis=1)
    return largest(shares, fine.grid.steps.times)


def largest(shares: np.ndarray, times: np.ndarray) -> Difference:
    """Return the largest of some differences at some times."""
    shares = np.nan_to_num(shares, nan=np.inf)
    return Difference(float(shares.max()), float(times[shares >= shares.max() / 2].min()))
