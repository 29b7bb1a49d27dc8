"""What the optimisers ask of a reduced problem. `stepping/` provides it.

Gauss–Newton and Newton–CG need only a `Problem` and its `Point`. SQP needs a `StagedProblem`, which also has hard
`Limits` and an `Expansion` by time steps.
"""

from typing import Any, Protocol, TypeAlias

import numpy as np
from mpi4py import MPI

from ..common.actuators import Actuators
from ..common.priors import Prior
from ..common.stages import Change, Rows, Stages

#: An object that a problem has made, on its way back to the problem or its caller. Those may rely on its real class.
Own: TypeAlias = Any


class Point(Protocol):
    """The objective J and its derivatives for the variables' values `x`."""

    x: np.ndarray

    @property
    def value(self) -> float:
        """The value of J."""

    @property
    def size(self) -> float:
        """The sum of the magnitudes of J's terms."""

    @property
    def noise(self) -> float:
        """How far rounding and tolerances may have moved J."""

    @property
    def guide(self) -> Any:
        """A warm start for evaluating a point nearby."""

    @property
    def gradient(self) -> np.ndarray:
        """The gradient of J."""

    def gauss_newton(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and a positive semidefinite Hessian, for few variables."""

    def hessian_action(self, direction: np.ndarray, is_exact: bool = True) -> np.ndarray:
        """Return the exact or the Gauss–Newton Hessian times a direction."""


class Problem(Protocol):
    """A reduced problem, whose `prior` has the variables' bounds."""

    prior: Prior

    def attempt(self, x: np.ndarray, near: Any = None) -> Any:
        """Return the point, or None if J is not defined there. `near` is another point's `guide`."""


class StagedPoint(Point, Protocol):
    """A point of a schedule, with the states that its amplitudes lead to."""

    @property
    def amplitudes(self) -> np.ndarray:
        """The amplitudes, as (step, actuator)."""

    @property
    def states(self) -> np.ndarray:
        """The state at each time point."""

    @property
    def widths(self) -> np.ndarray | None:
        """The widths over which the equation's kinks are smoothed, if they are."""

    @property
    def model(self) -> Any:
        """The equation, the costs and the actuators for this point's Constants."""

    @property
    def trajectory(self) -> Any:
        """The solution of the equation, with its scales."""


class ReducedProblem(Problem, Protocol):
    """The reduced problem that evaluates a schedule's points."""

    def at(self, x: np.ndarray, near: Any = None, widths: np.ndarray | None = None) -> StagedPoint:
        """Return the point with the kinks smoothed over `widths`, or raise if J is not defined there."""

    def attempt(self, x: np.ndarray, near: Any = None, widths: np.ndarray | None = None) -> StagedPoint | None:
        """Return the point with the kinks smoothed over `widths`, or None if J is not defined there."""


class Limits(Protocol):
    """The hard limits on readings and on the state. Those that have been chosen are rows of the quadratic program."""

    #: The Lagrange multipliers of the rows.
    multipliers: np.ndarray

    def rescale(self, point: Own) -> None:
        """Take the limits' units from a point."""

    def excess(self, point: Own) -> float:
        """Return the largest violation of a limit, in its unit; or zero."""

    def room(self, point: Own) -> np.ndarray:
        """Return how far each row is within its bound."""

    def worst(self, point: Own) -> Any:
        """Return the largest violation, for `StagedProblem.describe`."""


class Expansion(Protocol):
    """The derivatives at one point, for the limits' present multipliers."""

    @property
    def point(self) -> StagedPoint:
        """The point at which the derivatives are taken."""

    @property
    def actuators(self) -> Actuators:
        """The actuators' prices and limits at the point."""

    @property
    def stages(self) -> Stages:
        """The linearised time steps."""

    @property
    def gradient(self) -> Change:
        """The gradient of J, without the rates' term."""

    @property
    def lagrangian_gradient(self) -> np.ndarray:
        """The gradient of the Lagrangian by all variables, without the rates' term."""

    @property
    def adjoints(self) -> np.ndarray:
        """The multipliers of the time steps' equations."""

    @property
    def cost_hessian(self) -> np.ndarray:
        """The Gauss–Newton Hessian of J, by stage."""

    @property
    def curvature(self) -> np.ndarray:
        """What the Hessian of the Lagrangian adds to `cost_hessian`."""

    def rows(self) -> Rows:
        """Return the linearised limits that have been chosen."""

    def soft_rows(self) -> tuple[Rows, np.ndarray]:
        """Return the soft limits that the point keeps, with their penalties."""

    def choose_rows(self, change: Change | None, allowed: float) -> bool:
        """Choose the limits that the point, or a change of it, breaks by more than `allowed`. Return if any are new."""

    def limit_slopes(self) -> np.ndarray:
        """Return the derivatives (Constant, kind, step, actuator) of the lower bounds, upper bounds and ramps."""

    def foreseen(self, change: Change) -> np.ndarray | None:
        """Return the states after a change, to first order; or None if that would not help to find them."""

    def reach(self, change: Change) -> float:
        """Return how far a change should move the state, relative to its range."""

    def misprediction(self, change: Change, trial: Own) -> float:
        """Return how far a trial's state is from the one predicted for a change, relative to its range."""

    def renewed(self) -> "Expansion":
        """Return the expansion for the limits' multipliers as they are now."""


class StagedProblem(Protocol):
    """A reduced problem in a schedule's amplitudes and perhaps some Constants, with derivatives by time steps."""

    @property
    def reduced(self) -> ReducedProblem:
        """The problem that evaluates points."""

    @property
    def comm(self) -> MPI.Comm:
        """The communicator of the mesh."""

    @property
    def constant_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The Constants' lower and upper bounds."""

    def split(self, x: np.ndarray) -> Change:
        """Return a vector's entries for the Constants that may change and for the amplitudes."""

    def joined(self, x: np.ndarray, values: Change) -> np.ndarray:
        """Return a vector with the entries of `split` replaced."""

    def admissible(self, x: np.ndarray, near: Change | None = None) -> np.ndarray:
        """Return a vector within the Constants' and the actuators' own limits. What is `near` a bound is put on it."""

    def is_linear(self, point: Own) -> bool:
        """Return whether the state is affine in what may change."""

    def is_quadratic(self, point: Own) -> bool:
        """Return whether one quadratic program is the whole problem."""

    def limits(self, point: Own) -> Limits:
        """Return the hard limits, for one search to choose from."""

    def expansion(self, point: Own, limits: Own, earlier: Own) -> Expansion:
        """Return the derivatives at a point. `earlier` is the last point's expansion, or None."""

    def describe(self, violation: Own, /) -> tuple[str, str]:
        """Return the name of the argument whose limit is broken, and a sentence on where and when."""
