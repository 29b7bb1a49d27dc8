"""Bounds as terms of Newton's method.

Both kinds are written with a projection onto the bounds, whose derivative is 0 or 1. Where a value is predicted to
change sides, the slope of the secant takes its place, as in Hintermüller and Stadler's primal-dual method. That keeps
the sets of active bounds from oscillating. Both also start from an easier problem, with a proximal term that halves
with each step, since an active set otherwise moves by one cell at a time.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..common.errors import ConvergenceError
from ..kernels import compiled
from ..system.layout import ADJOINT, CONTROL, STATE
from ..system.matrix import AllAtOnceMatrix
from ..system.varying import Entries, Term
from .newton import Curvature, Iterate, Newton, NewtonTerm

#: Newton's method takes few steps while the smoothest mode's gain through the proximal term is at most this.
EASY_GAIN = 30
#: A step that leaves the control this many times its size out of bounds shows that the problem is not that easy.
OVERSHOOT = 3
#: The state bounds hold to this fraction of the state's size.
FEASIBLE = 3e-7
#: They cannot be met if the excess has not fallen by a tenth while the penalty has risen this many times.
FUTILE_RISE = 1e5
#: The penalty rises by this factor in each step whose linear solve took at most `QUICK` iterations.
PENALTY_RISE, QUICK = 3, 3


class _Bounds(NewtonTerm):
    """`lower` and `upper` are (row, level) or (row, 1), for the system's `rows`."""

    def __init__(
        self, system: AllAtOnceMatrix, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray, mass: np.ndarray
    ) -> None:
        self.system, self.rows, self.lower, self.upper, self.mass = system, rows, lower, upper, mass[rows]
        self.box = compiled.Box(
            rows=rows.astype(np.int32),
            lower=np.ascontiguousarray(lower),
            upper=np.ascontiguousarray(upper),
            mass=self.mass,
            alpha=system.weights.control,
            steady=lower.shape[1] == 1,
            fields=system.layout.fields,
            levels=system.layout.levels,
        )

    def _call(self, kernel: str, *arguments: object) -> None:
        self.system.kernels.over_rows(kernel, len(self.rows), self.system.layout.levels, self.box, *arguments)

    def _largest(self, values: np.ndarray) -> float:
        return float(self.system.comm.allreduce(values.max(initial=0), op=MPI.MAX))

    def least_size(self) -> float:
        """Return the size that the bounds force on the field."""
        return self._largest(abs(np.clip(0, self.lower, self.upper)))

    def widest(self) -> float:
        """Return the largest distance between the bounds."""
        return self._largest(self.upper - self.lower)

    def answer(self, newton: Newton, field: int) -> np.ndarray:
        """Return the largest of each field on the bounded rows, in answer to a uniform load on one equation there."""
        newton.linearise()
        with self.system.layout.write(newton.step) as fields:
            fields[:] = 0
            fields[self.rows, field] = np.outer(self.mass, self.system.weights.control)
        newton.krylov.respond(newton.step)
        return np.array([self._largest(each) for each in self.system.largest_by_row(newton.step)[self.rows].T])


class ControlBox(_Bounds):
    """The third equation: w = γu is the projection of w − slope · Mc(w − p)/diag(Mc), for any slope."""

    name = "control_bounds"

    def __init__(self, system: AllAtOnceMatrix, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        super().__init__(system, rows, lower, upper, system.hold)
        self._slope, self._may_ease = 1.0, True

    def _clip(self, x: PETSc.Vec) -> None:
        with self.system.layout.write(x) as fields:
            fields[self.rows, CONTROL] = np.clip(fields[self.rows, CONTROL], self.lower, self.upper)

    def start(self, newton: Newton, is_guess: bool) -> None:
        """Start within the bounds."""
        with self.system.layout.write(newton.x) as fields:
            fields[~self.system.controlled, CONTROL] = 0
        self._clip(newton.x)

    def project(self, newton: Newton) -> None:
        """Set the third residual and the system's response."""
        system = self.system
        assert system.response is not None
        self._slope = min(1.0, 2 * self._slope)
        if self._may_ease and newton.steps and self._overshoots(newton.x):
            self._may_ease = False
            system.response[:] = 0
            self._slope = min(1.0, EASY_GAIN / (self.answer(newton, CONTROL)[ADJOINT] or 1))
            self._clip(newton.x)
            newton.restart()
        self.is_settled = self._slope == 1
        with system.layout.write(newton.residual) as residual:
            self._call("project_control", self._slope, system.layout.read(newton.x), residual, system.response)

    def _overshoots(self, x: PETSc.Vec) -> bool:
        w = self.system.layout.read(x)[:, CONTROL]
        ends = np.array([w.min(axis=1)[self.rows], w.max(axis=1)[self.rows]])
        within = np.clip(ends, self.lower.min(axis=1), self.upper.max(axis=1))
        return self._largest(abs(ends - within)) > OVERSHOOT * self._largest(abs(within)) > 0

    def finish(self, newton: Newton) -> None:
        """Put the control exactly on the bounds that hold."""
        assert self.system.response is not None
        with self.system.layout.write(newton.x) as fields:
            w, is_held = fields[self.rows, CONTROL], self.system.response[self.rows] < 0.5
            nearer = np.where(w - self.lower < self.upper - w, self.lower, self.upper)
            rounding = np.finfo(float).eps * self._largest(abs(fields[self.rows, ADJOINT]))
            is_close = abs(w - nearer) <= 1e-5 * self._largest(abs(w)) + rounding
            fields[self.rows, CONTROL] = np.where(is_held & is_close, nearer, np.clip(w, self.lower, self.upper))


class StateBox(_Bounds):
    """An augmented Lagrangian. The multiplier becomes penalty · (v − projection(v)) for v = y + multiplier/penalty.

    Parameters
    ----------
    describe
        Given a row and a level, or None on the ranks that do not have it, says where and when that is.
    """

    name = "state_bounds"

    def __init__(
        self,
        system: AllAtOnceMatrix,
        rows: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        describe: Callable[[tuple[int, int] | None], str],
    ) -> None:
        # A mass of the size of the capacity's, since the bounds hold at nodes whatever their measure.
        super().__init__(system, rows, lower, upper, system.diagonal_of("capacity"))
        self._describe, self.entries = describe, Entries(system.rows, system.rows.diagonal[rows])
        self._weights = np.outer(self.mass, system.weights.control)
        self._multiplier, self._stiffness, self._change = (np.zeros_like(self._weights) for _ in range(3))
        self._penalty, self._excesses = 0.0, list[tuple[float, float]]()

    def add_residual(self, x: PETSc.Vec, residual: PETSc.Vec, length: float) -> None:
        """The multiplier follows the step."""
        self._tried = self._multiplier + length * self._change
        with self.system.layout.write(residual) as fields:
            fields[self.rows, STATE] -= self._weights * self._tried

    def project(self, newton: Newton) -> None:
        """Move the multiplier, and raise the penalty while the bounds are not met."""
        system, excess = self.system, np.empty(len(self.rows))
        if not self._penalty:
            if system.response is not None:
                kept, system.response[system.controlled] = system.response.copy(), 1
            self._penalty = EASY_GAIN / 3 / (self.answer(newton, STATE)[STATE] or 1)
            if system.response is not None:
                system.response[:] = kept
        elif not newton.was_solved:
            self._penalty /= PENALTY_RISE
        elif (
            not self.is_settled
            and newton.last_iterations <= QUICK
            and all(t.is_settled for t in newton.terms if t is not self)
        ):
            self._penalty = self._penalty * PENALTY_RISE
        self._multiplier, self._change, self._stiffness = self._tried, 0 * self._change, np.empty_like(self._weights)
        with system.layout.write(newton.residual) as residual:
            fields = system.layout.read(newton.x)
            self._call("project_state", self._penalty, fields, residual, self._multiplier, self._stiffness, excess)
        largest = self._largest(excess)
        self.is_settled = largest <= FEASIBLE * system.field_sizes(newton.x)[STATE]
        self._excesses.append((self._penalty, largest))
        earlier = [before for penalty, before in self._excesses[1:] if FUTILE_RISE * penalty <= self._penalty]
        if not self.is_settled and earlier and 0.9 * earlier[-1] < largest < 1.1 * earlier[-1]:
            raise ConvergenceError(f"state_bounds cannot be met. {self.explain(newton)}")

    def derivative(self, curvature: Curvature) -> list[Term]:
        """Return the penalty's term."""
        return [Term(self.entries, self._stiffness, STATE, STATE, is_penalty=True)]

    def follow(self, step: PETSc.Vec) -> float:
        """Note how the multiplier changes along the step."""
        self._change = self._stiffness / self._weights * self.system.layout.read(step)[self.rows, STATE]
        return 1.0

    def explain(self, newton: Newton) -> str:
        """Say where the state is furthest out of bounds, if it is."""
        return "" if self.is_settled else self.furthest(newton)

    def furthest(self, newton: Iterate) -> str:
        """Say where the state is furthest out of bounds."""
        state, comm = self.system.layout.read(newton.x)[self.rows, STATE], self.system.comm
        excess = np.nan_to_num(abs(state - np.clip(state, self.lower, self.upper)))
        largest, owner = comm.allreduce((excess.max(initial=0), comm.rank), op=MPI.MAXLOC)
        if not largest:
            return ""
        row, level = np.unravel_index(excess.argmax(), excess.shape) if comm.rank == owner else (0, 0)
        place = comm.bcast(self._describe((self.rows[row], int(level)) if comm.rank == owner else None), root=owner)
        return (
            f"The state stays {largest / self.system.gamma**0.5:.3g} beyond state_bounds {place}. Widen them or "
            "the control's bounds there, start them later, or bring the control nearer."
        )
