"""How well a time step's equation is met, for laws with kinks.

On a steep stretch of a law, such as a latent heat over a narrow range, a tiny correction of the state stands for much
heat. So Newton's method cannot judge by its corrections alone, and the residual must be small too.
"""

import numpy as np

from ..forms.numbering import Numbering
from .scales import Scales

#: The residual may be this many tolerances, relative to the largest that any step has started with.
SLACK = 100
#: A residual below this share of the step's known part is as good as none.
NEGLIGIBLE = 1e-12
#: A residual that no longer shrinks is put down to rounding while it is as small as this tolerance would ask.
ROUNDING = 1e-6
#: The relative rounding error of a row's sum.
ROUNDING_OF_TERMS = 1e-14


class Balance:
    """The test of one simulation's residuals. Each component has its own measure, and the rows `left_out` none."""

    def __init__(self, numbering: Numbering, scales: Scales, left_out: np.ndarray) -> None:
        self._numbering = numbering
        self._scales = scales
        self._left_out = left_out
        self._allowed = [0.0] * len(numbering.components)
        self._known: np.ndarray | None = None
        self._last_size = 0.0

    def begin(self, known: np.ndarray) -> None:
        """Note that a step starts, with this known part of its residual."""
        self._known = known

    def size(self, residual: np.ndarray) -> float:
        """Return a residual's size, in tolerances. A step's first one widens the measure."""
        largest = self._largest(residual)
        if self._known is not None:
            share = SLACK * self._scales.tolerance
            parts = zip(self._allowed, largest, self._largest(self._known), strict=True)
            self._allowed = [max(old, share * first, NEGLIGIBLE * known) for old, first, known in parts]
            self._known = None
        pairs = zip(largest, self._allowed, strict=True)
        self._last_size = max((size / allowed for size, allowed in pairs if allowed), default=0.0)
        return self._last_size

    def allow_rounding(self, terms: np.ndarray) -> None:
        """Allow for the rounding of terms with these sizes. A component at rest has no other measure yet."""
        pairs = zip(self._allowed, self._largest(terms), strict=True)
        self._allowed = [max(old, ROUNDING_OF_TERMS * size) for old, size in pairs]

    @property
    def may_be_rounding(self) -> bool:
        """Whether the last residual is small enough for rounding to be its cause."""
        return self._last_size * self._scales.tolerance <= ROUNDING

    def _largest(self, additive: np.ndarray) -> list[float]:
        values = self._numbering.consistent(additive)
        if len(self._left_out):
            values = values.copy()
            values[self._left_out] = 0
        return self._scales.largest(values)
