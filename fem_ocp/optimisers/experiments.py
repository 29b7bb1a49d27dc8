"""The sum of several reduced problems, which share some of their variables."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..common.priors import Prior
from .protocols import Point, Problem


class Experiments:
    """Each of the `problems` has the variables at its `places` in the whole vector. The `prior` gives their bounds."""

    def __init__(self, problems: list[Problem], places: list[np.ndarray], prior: Prior) -> None:
        self.problems = problems
        self.places = places
        self.prior = prior

    def attempt(self, x: np.ndarray, near: Any = None) -> "Points | None":
        """Return the point, or None if some J is not defined there."""
        points = []
        for problem, places, guide in zip(self.problems, self.places, near, strict=True):
            point = problem.attempt(x[places], guide)
            if point is None:
                return None
            points.append(point)
        return Points(x, points, self.places)


class Points:
    """The `points` of all experiments."""

    def __init__(self, x: np.ndarray, points: list[Point], places: list[np.ndarray]) -> None:
        self.x = x
        self.points = points
        self._places = places
        self.value = sum(each.value for each in points)
        self.size = sum(each.size for each in points)
        self.guide = [each.guide for each in points]

    @property
    def noise(self) -> float:
        """How far rounding and tolerances may have moved J."""
        return sum(each.noise for each in self.points)

    def _sum(self, part: Callable[[Point, np.ndarray], np.ndarray]) -> np.ndarray:
        total = np.zeros(len(self.x))
        for point, places in zip(self.points, self._places, strict=True):
            total[places] += part(point, places)
        return total

    @cached_property
    def gradient(self) -> np.ndarray:
        """The gradient of J."""
        return self._sum(lambda point, _: point.gradient)

    def gauss_newton(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Gauss–Newton Hessian."""
        gradient = np.zeros(len(self.x))
        hessian = np.zeros((len(self.x), len(self.x)))
        for point, places in zip(self.points, self._places, strict=True):
            if len(places):
                own_gradient, own_hessian = point.gauss_newton()
                gradient[places] += own_gradient
                hessian[np.ix_(places, places)] += own_hessian
        return gradient, hessian

    def hessian_action(self, direction: np.ndarray, is_exact: bool = True) -> np.ndarray:
        """Return the exact or the Gauss–Newton Hessian times a direction."""
        return self._sum(lambda point, places: point.hessian_action(direction[places], is_exact))

    def scatter(self, directions: np.ndarray) -> np.ndarray:
        """Return the covariance that the readings' noise gives J's slopes in some directions."""
        pairs: Any = zip(self.points, self._places, strict=True)
        return np.asarray(sum(point.scatter(directions[:, places]) for point, places in pairs))
