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
from ..system.layout import STATE
from ..system.matrix import AllAtOnceMatrix
from ..system.varying import Term
from .descent import Reason


class Curvature(IntEnum):
    """How much of the nonlinear terms' second derivative a step uses."""

    NONE, POSITIVE, ALL = range(3)


class Nonlinearity(ABC):
    """Terms in the equation and in J. Where their kinks hold Newton's method up, they are rounded ever more narrowly.

    Attributes
    ----------
    values, gradient
        At the last evaluation, as (row, level): their part of the state's equation, and of the adjoint's.
    width
        The change of state over which the kinks are rounded.
    """

    name: str
    has_kinks: bool
    values: np.ndarray
    gradient: np.ndarray
    width, _headway = 0.0, 1.0

    @abstractmethod
    def evaluate(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Add them to the residual."""

    @abstractmethod
    def cost(self) -> float:
        """Return their part of J at the last evaluation."""

    @abstractmethod
    def derivative(self, curvature: Curvature, spread: float, renew: bool = False) -> list[Term]:
        """Return their derivative, which is kept while the state moves little beside its `spread`."""

    @abstractmethod
    def concave_part(self, spread: float) -> list[Term]:
        """Return what `Curvature.POSITIVE` leaves out, unless J's tracking term plainly outweighs it."""

    @abstractmethod
    def simulate(self, x: PETSc.Vec) -> str:
        """Find the state for x's control step by step. Return why there is none, or else nothing."""

    def adapt(self, length: float, change: float, spread: float) -> bool:
        """Note the `length` that was taken of a step, which had this `change` of state. Return whether they differ."""
        before, self._headway = self.width, self._headway * length
        if self.has_kinks and not self.width and self._headway < 0.1:
            self.width = min(change, spread or change) / 10
        elif length == 1 and not self.is_sharp(spread):
            self.width /= 3
        return self.width != before

    def is_sharp(self, spread: float) -> bool:
        """Return whether they are the caller's own, to the solve's accuracy."""
        return self.width <= FEASIBLE / 10 * spread


@dataclass(eq=False)
class Iterate:
    """An all-at-once system's right-hand side and vector. All is in the system's units, in which J is √γ J.

    Attributes
    ----------
    initial
        The initial state on the rows.
    misfit_at_rest
        Gives the tracking terms of J for a state that stays as it starts.
    """

    system: AllAtOnceMatrix
    b: PETSc.Vec
    x: PETSc.Vec
    initial: np.ndarray
    misfit_at_rest: Callable[[], float]
    nonlinearity: Nonlinearity | None

    def field(self, field: int) -> np.ndarray:
        """Return one of x's fields as (row, level)."""
        return self.system.layout.read(self.x)[:, field]

    def _add_rest(self, state: np.ndarray, factor: float) -> None:
        state += factor * self.initial[:, None]
        state[:, 0] -= factor * (1 - self.system.scheme.theta) * self.initial

    def rest(self) -> None:
        """Make x a state that stays as it starts, with no adjoint or control."""
        with self.system.layout.write(self.x) as fields:
            fields[:] = 0
            self._add_rest(fields[:, STATE], 1)

    def largest(self, values: np.ndarray) -> float:
        """Return the largest of all ranks' values, or zero."""
        return float(self.system.comm.allreduce(np.nan_to_num(values.max(initial=0), nan=np.inf), op=MPI.MAX))

    def spread(self) -> float:
        """Return the state's range, which no offset changes; or what rounding beside an offset allows."""
        state, system = self.field(STATE), self.system
        first = state[:, 0] + (1 - system.scheme.theta) * self.initial
        is_free = slice(None) if system.is_fixed is None else ~system.is_fixed
        parts = [
            self.initial,
            first,
            *(extreme(state[:, 1:], axis=1) for extreme in (np.min, np.max) if state[:, 1:].size),
        ]
        values = np.column_stack(parts)[is_free]
        ends = np.array([values.max(initial=-np.inf), -values.min(initial=np.inf)])
        system.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        # A root's guard leaves a trace in a state of zero.
        return float(max(ends.sum(), 1e-4 * ends.max(), 0) * (abs(ends).max() > 1e-60))

    @cached_property
    def cost_at_rest(self) -> float:
        """J's tracking terms for a state that stays as it starts."""
        return self.misfit_at_rest() * self.system.gamma**0.5

    def state_cost(self) -> tuple[float, float]:
        """Return the state's part of J and its rounding error. The midpoint rule is exact from the state at rest."""
        system, layout = self.system, self.system.layout
        work, other = layout.vector(), layout.vector()
        with layout.write(work) as fields:
            fields[:, STATE] = self.field(STATE) / 2
            self._add_rest(fields[:, STATE], 0.5)
        system.residual(self.b, work, other, linearised=False)
        change = self.field(STATE).copy()
        self._add_rest(change, -1)
        gain = system.comm.allreduce(np.einsum("ik,ik", change, layout.read(other)[:, STATE]))
        work.destroy()
        other.destroy()
        own = self.nonlinearity.cost() * system.gamma**0.5 if self.nonlinearity else 0.0
        return self.cost_at_rest - gain + own, 1e-13 * (self.cost_at_rest + abs(gain) + abs(own))

    def require_finite(self, norm: float) -> None:
        """A start at which the nonlinear terms cannot be evaluated is the caller's to mend."""
        if self.nonlinearity and not np.isfinite(norm):
            raise ValueError(
                f"{self.nonlinearity.name} or a derivative is NaN or infinite at the start, which is initial_state at "
                "all times or else initial_guess; give a start at which it is finite and smooth."
            )

    def failure(self, subject: str, reason: Reason, steps: int, iterations: int, more: str = "") -> ConvergenceError:
        """Return the error for a solve that is given up, with its cause if that can be found. It overwrites x."""
        terms = self.nonlinearity
        cause = terms.simulate(self.x) if terms else ""
        if not cause and reason is Reason.ITERATIONS:
            cause = "The state does not blow up under the last control. " * bool(terms) + "Raise ksp_max_it."
        elif not cause and terms and terms.width:
            cause = f"{terms.name} has a kink or a jump, at which the steps stall; round it off."
        elif not cause:
            cause = "The state does not blow up. Give an initial_guess from a milder problem." if terms else ""
        return ConvergenceError(
            f"The solve with {subject} did not converge: after {steps} Newton steps and {iterations} iterations "
            f"{reason.value}. {more}{cause}".rstrip()
        )
