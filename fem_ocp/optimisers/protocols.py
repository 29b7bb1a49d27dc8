"""What the optimisers ask of a reduced problem. `stepping/` provides it."""

from typing import Any, Protocol

import numpy as np

from ..common.priors import Prior


class Point(Protocol):
    """J and its derivatives for the variables' values `x`."""

    x: np.ndarray

    @property
    def value(self) -> float:
        """J."""

    @property
    def size(self) -> float:
        """The sum of the magnitudes of J's terms."""

    @property
    def noise(self) -> float:
        """How far rounding and tolerances may have moved J."""

    @property
    def guide(self) -> Any:
        """What helps to evaluate a point nearby."""

    @property
    def gradient(self) -> np.ndarray:
        """J's."""

    def gauss_newton(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and a Hessian that is not negative, for few variables."""

    def hessian_action(self, direction: np.ndarray, is_exact: bool = True) -> np.ndarray:
        """Return J's Hessian times a direction, or Gauss and Newton's."""


class Problem(Protocol):
    """Its `prior` has the variables' bounds."""

    prior: Prior

    def attempt(self, x: np.ndarray, near: Any = None) -> Any:
        """Return the point, or None if J is not defined there. `near` is another point's `guide`."""
