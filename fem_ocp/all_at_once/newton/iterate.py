"""The present point of an optimiser, and the nonlinear terms there."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...common.errors import ConvergenceError
from ...common.tolerances import FEASIBLE
from ..system.layout import CONTROL, STATE
from ..system.matrix import AllAtOnceMatrix, with_least_share
from ..system.readings import Addition
from ..system.stopping import SLACK
from ..system.varying import Term
from .descent import Reason

#: The relative rounding error of a sum over all nodes and times.
ROUNDING = 1e-13
#: Kinks are smoothed once the product of all step lengths is below this.
LEAST_HEADWAY = 0.1
#: The step's change of state, or the state's range if that is less, is this many times the first smoothing's width.
FIRST_NARROWING = 10
#: Each whole step narrows the smoothing by this factor.
NARROWING = 3
#: Smoothing over less than this share of the state's range counts as none.
NEGLIGIBLE_WIDTH = FEASIBLE / 10
#: The state's range is at least this share of its offset, since rounding allows no less.
LEAST_RANGE = 1e-4
#: A state below this is zero. The guard of a root leaves such a trace.
ZERO_STATE = 1e-60


class Curvature(IntEnum):
    """How much of the nonlinear terms' second derivative a step uses."""

    NONE = 0
    POSITIVE = 1
    ALL = 2


class Nonlinearity(ABC):
    """Terms in the equation and in J. Where their kinks hold Newton's method up, they are rounded ever more narrowly.

    Attributes
    ----------
    values, gradient
        At the last evaluation, as (row, level): their part of the state's equation, and of the adjoint's.
    width
        By component, the change of state over which the kinks are rounded.
    """

    name: str
    has_kinks: bool
    values: np.ndarray
    gradient: np.ndarray
    width: np.ndarray
    _headway: float = 1.0

    @abstractmethod
    def evaluate(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Add the terms at x to the residual."""

    @abstractmethod
    def cost(self) -> float:
        """Return the terms' part of J at the last evaluation."""

    @abstractmethod
    def derivative(self, curvature: Curvature, spread: np.ndarray, renew: bool = False) -> list[Addition]:
        """Return the terms' derivative, which is kept while the state moves little beside its range, `spread`."""

    @abstractmethod
    def concave_part(self, spread: np.ndarray) -> list[Term]:
        """Return what `Curvature.POSITIVE` leaves out, unless J's tracking term plainly outweighs it."""

    @abstractmethod
    def simulate(self, x: PETSc.Vec) -> str:
        """Find the state for x's control step by step. Return why there is none, or else nothing."""

    def adapt(self, length: float, change: np.ndarray, spread: np.ndarray) -> bool:
        """Adapt the smoothing to the `length` taken of a step with this `change` of state. Return whether it changed.

        `spread` is the state's range. Both are by component.
        """
        old_width = self.width
        self._headway *= length
        if self.has_kinks and not self.width.any() and self._headway < LEAST_HEADWAY:
            reach = spread * min(1, (change / spread).max()) if spread.all() else with_least_share(change)
            self.width = reach / FIRST_NARROWING
        elif length == 1 and not self.is_sharp(spread):
            self.width = self.width / NARROWING
        return not np.array_equal(self.width, old_width)

    def is_sharp(self, spread: np.ndarray) -> bool:
        """Return whether the terms are without smoothing, to the solve's accuracy for a state of range `spread`."""
        return bool((self.width <= NEGLIGIBLE_WIDTH * spread).all())


@dataclass(eq=False)
class Iterate:
    """An all-at-once system's right-hand side and vector. All is in the system's units, in which J is √γ J.

    Attributes
    ----------
    initial
        The initial state on the rows.
    misfit
        A function that gives the tracking terms of J for a state (row, level).
    """

    system: AllAtOnceMatrix
    b: PETSc.Vec
    x: PETSc.Vec
    initial: np.ndarray
    misfit: Callable[[np.ndarray], float]
    nonlinearity: Nonlinearity | None

    def field(self, field: int) -> np.ndarray:
        """Return one of x's fields as (row, level)."""
        return self.system.layout.read(self.x)[:, field]

    def _add_rest(self, state: np.ndarray, factor: float) -> None:
        """Add a multiple of the state that stays as it starts."""
        state += factor * self.initial[:, None]
        state[:, 0] -= factor * (1 - self.system.scheme.theta) * self.initial

    def rest(self) -> None:
        """Make x a state that stays as it starts, with no adjoint or control."""
        with self.system.layout.write(self.x) as fields:
            fields[:] = 0
            self._add_rest(fields[:, STATE], 1)

    def comes_to_rest(self) -> bool:
        """Put x at rest, and return whether it nearly was, and whether that solves the system but for rounding."""
        system, layout = self.system, self.system.layout
        residual = self.x.copy()
        self.rest()
        residual.axpy(-1, self.x)
        was_near = system.field_sizes(residual)[STATE].max() <= FEASIBLE * system.field_sizes(self.x)[STATE].max()
        system.residual(self.b, self.x, residual, linearised=False)
        if self.nonlinearity:
            self.nonlinearity.evaluate(self.x, residual)
        is_solved = (abs(layout.read(residual)[:, :CONTROL]) <= SLACK * system.rounding(self.x)[..., None]).all()
        return bool(was_near and system.comm.allreduce(is_solved, op=MPI.LAND))

    def largest(self, values: np.ndarray) -> float:
        """Return the largest of all ranks' values, or zero."""
        return float(self.system.comm.allreduce(np.nan_to_num(values.max(initial=0), nan=np.inf), op=MPI.MAX))

    def state_ranges(self) -> np.ndarray:
        """Return each component's range, which no offset changes; or what rounding beside an offset allows."""
        system = self.system
        state = self.field(STATE)
        first = state[:, 0] + (1 - system.scheme.theta) * self.initial
        columns = [self.initial, first]
        later = state[:, 1:]
        if later.size:
            columns += list(system.kernels.extremes(later))
        values = np.column_stack(columns)
        # The least value is negated, so that one reduction finds both ends.
        ends = np.column_stack([values.max(axis=1), -values.min(axis=1)])
        ends[system.is_fixed] = -np.inf
        ends = system.rows.largest_by_component(ends)
        with np.errstate(over="ignore"):
            ranges = np.maximum(ends.sum(axis=1), LEAST_RANGE * ends.max(axis=1))
        return with_least_share(np.where(ends.max(axis=1) > ZERO_STATE, ranges, 0))

    @cached_property
    def cost_at_rest(self) -> float:
        """J's tracking terms for a state that stays as it starts."""
        state = np.zeros(self.field(STATE).shape)
        self._add_rest(state, 1)
        return self.misfit(state) * self.system.gamma**0.5

    def state_cost(self) -> tuple[float, float]:
        """Return the state's part of J and its rounding error. The midpoint rule is exact from the state at rest."""
        system, layout = self.system, self.system.layout
        midpoint = layout.vector()
        residual = layout.vector()
        with layout.write(midpoint) as fields:
            fields[:, STATE] = self.field(STATE) / 2
            self._add_rest(fields[:, STATE], 0.5)
        system.residual(self.b, midpoint, residual, linearised=False)
        change = self.field(STATE).copy()
        self._add_rest(change, -1)
        decrease = system.comm.allreduce(np.einsum("ik,ik", change, layout.read(residual)[:, STATE]))
        midpoint.destroy()
        residual.destroy()
        nonlinear = self.nonlinearity.cost() * system.gamma**0.5 if self.nonlinearity else 0.0
        cost = self.cost_at_rest - decrease + nonlinear
        noise = ROUNDING * (self.cost_at_rest + abs(decrease) + abs(nonlinear))
        return cost, noise

    def control_cost(self) -> float:
        """Return the control's part of J. The last field stands for the control, be it w or the adjoint."""
        system = self.system
        fields = system.layout.read(self.x)
        last = fields.shape[1] - 1
        squares = system.rows.squares(system.kernels, system.rows.values["control_mass"], fields, last)
        return float(system.comm.allreduce(squares @ system.weights.control) / 2)

    def require_finite(self, norm: float) -> None:
        """Raise if the first residual's `norm` shows that the nonlinear terms cannot be evaluated at the start."""
        if self.nonlinearity and not np.isfinite(norm):
            raise ValueError(
                f"{self.nonlinearity.name} or a derivative is NaN or infinite at the start, which is initial_state at "
                "all times or else initial_guess; give a start at which it is finite and smooth."
            )

    def failure(self, subject: str, reason: Reason, steps: int, iterations: int, more: str = "") -> ConvergenceError:
        """Return the error for a solve that is given up, with its cause if that can be found. It overwrites x."""
        cause = self._cause_of_failure(reason)
        return ConvergenceError(
            f"The solve with {subject} did not converge: after {steps} Newton steps and {iterations} iterations "
            f"{reason.value}. {more}{cause}".rstrip()
        )

    def _cause_of_failure(self, reason: Reason) -> str:
        terms = self.nonlinearity
        if not terms:
            return "Raise ksp_max_it." if reason is Reason.ITERATIONS else ""
        why_no_state = terms.simulate(self.x)
        if why_no_state:
            return why_no_state
        if reason is Reason.ITERATIONS:
            return "The state does not blow up under the last control. Raise ksp_max_it."
        if terms.width.any():
            return f"{terms.name} has a kink or a jump, at which the steps stall; round it off."
        return "The state does not blow up. Give an initial_guess from a milder problem."
