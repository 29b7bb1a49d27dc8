"""A fit whose trials each solve for the best schedule: variable projection (Golub and Pereyra, 1973).

The gradient is the Lagrangian's at that schedule, and the Hessian's action is a difference of two gradients.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ..common.errors import ConvergenceError
from ..common.priors import Prior
from ..common.tolerances import GAP
from .covariance import made_positive
from .history import History
from .protocols import StagedProblem
from .schedules import best_schedule
from .sqp import Outcome

#: A difference's step as a share of the unknowns, and the much smaller one to which each schedule is solved.
INCREMENT, INNER_LENGTH = 1e-4, 1e-9
#: The multiples of that step that are tried in turn.
SHARES = 1, -1, 1e-2, -1e-2
#: The share of the size of J by which the search for a schedule may miss its minimum.
INNER_NOISE = GAP / 1e4


class Eliminated:
    """A `staged` problem without Constants of its own, as a function of its first `count` variables."""

    def __init__(self, staged: StagedProblem, count: int) -> None:
        self.staged = staged
        self.count = count
        self.prior: Prior = staged.reduced.prior.leading(count)

    def at(self, x: np.ndarray, near: Any) -> "EliminatedPoint":
        """Return the point. `near` has all variables and perhaps states, and its amplitudes are the search's start."""
        variables, states = near
        variables = self.staged.admissible(np.append(x, variables[self.count :]))
        start = self.staged.reduced.at(variables, states)
        is_cold_start = states is None
        outcome = best_schedule(self.staged, start, History(), is_cold_start, INNER_LENGTH)
        return EliminatedPoint(self, outcome)

    def attempt(self, x: np.ndarray, near: Any = None) -> "EliminatedPoint | None":
        """Return the point as `at` does, or None if there is no schedule."""
        try:
            return self.at(x, near)
        except (ValueError, ArithmeticError, ConvergenceError):
            return None


class EliminatedPoint:
    """A point of an `Eliminated` problem, whose `outcome` has the best schedule."""

    def __init__(self, problem: Eliminated, outcome: Outcome) -> None:
        self._problem = problem
        self.outcome = outcome
        self.x = outcome.point.x[: problem.count]
        self.value = outcome.point.value
        self.size = outcome.point.size
        self.noise = outcome.point.noise + INNER_NOISE * self.size
        self.guide = outcome.point.x, outcome.point.states

    @cached_property
    def gradient(self) -> np.ndarray:
        """The gradient of J."""
        return np.asarray(self.outcome.expansion.renewed().lagrangian_gradient[: len(self.x)])

    def _increment(self, direction: np.ndarray) -> float:
        """Return the multiple of a direction that changes the unknowns a little, or the state if they are zero."""
        moves = direction != 0
        size = abs(self.x[moves]).max() / abs(direction).max()
        whole = np.pad(direction, (0, len(self.outcome.point.x) - len(direction)))
        curvature = whole @ self.outcome.point.hessian_action(whole, is_exact=False)
        noticed = np.sqrt(self.size / curvature) if curvature > 0 else 0.0
        if size > INCREMENT * noticed:
            return float(INCREMENT * size)
        return float(INCREMENT * (noticed or 1.0))

    def _neighbour(self, direction: np.ndarray) -> tuple["EliminatedPoint", float]:
        """Return a point nearby on a line, and its multiple of the direction. J may have no value on one side."""
        for length in self._increment(direction) * np.array(SHARES):
            if other := self._problem.attempt(self.x + length * direction, self.guide):
                return other, length
        raise ConvergenceError(
            "The search for the unknowns did not converge: there is no schedule for any unknowns beside the last. "
            "Give them bounds."
        )

    def hessian_action(self, direction: np.ndarray, is_exact: bool = True) -> np.ndarray:
        """Return J's Hessian times a direction."""
        if not direction.any():
            return np.zeros(len(direction))
        other, length = self._neighbour(direction)
        return np.asarray((other.gradient - self.gradient) / length)

    def scatter(self, directions: np.ndarray) -> np.ndarray:
        """Return the covariance that the readings' noise gives J's slopes in some directions."""
        changes = np.zeros((len(directions), len(self.outcome.point.x)))
        for change, direction in zip(changes, directions, strict=True):
            if direction.any():
                other, length = self._neighbour(direction)
                change[:] = (other.outcome.point.x - self.outcome.point.x) / length
        return np.asarray(self.outcome.point.scatter(changes))

    def gauss_newton(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient, and the Hessian with its eigenvalues made positive."""
        return self.gradient, made_positive(np.array([self.hessian_action(unit) for unit in np.eye(len(self.x))]))
