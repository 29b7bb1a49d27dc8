"""A fit of numbers and fields as one of the numbers alone: each trial finds its own best fields.

This is variable projection (Golub and Pereyra, 1973). The numbers, which act nonlinearly and may be wrong by a factor,
get the trust region and the safeguards of Gauss–Newton. The fields, which are many and nearly linear, get Newton–CG.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ..common.errors import ConvergenceError, StoppedShort
from ..common.tolerances import GAP
from . import gauss_newton, newton_cg
from .covariance import made_positive, refitted
from .estimate import Estimate
from .history import History
from .metric import Metric
from .protocols import Point, Problem

#: The relative tolerance of the fields' responses to the numbers. The Hessian's error is its square.
STEERING = 1e-3
#: The share of the size of J by which the search for the fields may miss its minimum.
INNER_NOISE = GAP / 1e3


def minimise(problem: Problem, start: Point, metric: Metric, count: int, history: History, is_warm: bool) -> Estimate:
    """Return the best of the first `count` variables. The estimate's point has the whole problem's as its `guide`.

    Fields can make up for numbers that are wrong, which gives local minima. So unless the start `is_warm`, the search
    is repeated from the numbers that fit best while the fields are held.
    """
    separated, held = Separated(problem, metric, count), Separated(problem, Metric([]), count)
    found: list[Estimate] = []
    failure = None
    for holds_first in (False,) if is_warm else (False, True):
        try:
            first = gauss_newton.minimise(held, held.settled(start), history).point.guide if holds_first else start
            found.append(gauss_newton.minimise(separated, separated.settled(first), history))
        except ConvergenceError as error:
            failure = failure or error
    if found:
        return min(found, key=lambda each: each.point.value)
    if isinstance(failure, StoppedShort):
        failure.points = failure.points[0].guide.points
    assert failure is not None
    raise failure


class Separated:
    """A `whole` problem as a function of its first `count` variables. The others are the fields of a `metric`."""

    def __init__(self, whole: Problem, metric: Metric, count: int) -> None:
        self.whole = whole
        self.metric = metric
        self.count = count
        self.prior = whole.prior.leading(count)

    def settled(self, start: Point) -> "SeparatedPoint":
        """Return the point that has the numbers of a start, and the best fields for them."""
        return SeparatedPoint(self, newton_cg.minimise(self.whole, start, self.metric, History()))

    def attempt(self, x: np.ndarray, near: Any = None) -> "SeparatedPoint | None":
        """Return the point, or None if J is not defined there."""
        start = self.whole.attempt(np.append(x, near.x[self.count :]), near.guide)
        try:
            return start and self.settled(start)
        except ConvergenceError:
            return None


class SeparatedPoint:
    """A point of a `Separated` problem. Its `guide` is the whole problem's point."""

    def __init__(self, problem: Separated, whole: Point) -> None:
        self._problem = problem
        self.guide = whole
        self.x = whole.x[: problem.count]
        self.value = whole.value
        self.size = whole.size
        self.noise = whole.noise + INNER_NOISE * whole.size

    @cached_property
    def _refitted(self) -> tuple[np.ndarray, np.ndarray]:
        prior, whole = self._problem.whole.prior, self.guide
        is_inside = (prior.lower < whole.x) & (whole.x < prior.upper)
        return refitted(whole, self._problem.metric, np.arange(len(self.x)), is_inside, STEERING)

    @property
    def gradient(self) -> np.ndarray:
        """The gradient of J, in which the fields' remaining error cancels to first order."""
        return np.asarray(self._refitted[0] @ self.guide.gradient)

    def gauss_newton(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Gauss–Newton Hessian."""
        return self.gradient, made_positive(self._refitted[1])

    def hessian_action(self, direction: np.ndarray, is_exact: bool = True) -> np.ndarray:
        """Return the Gauss–Newton Hessian times a direction."""
        return np.asarray(self._refitted[1] @ direction)
