"""Bounds on the control and on the state, and the semismooth Newton method for those on the control.

It writes them with a projection, whose derivative is 0 or 1. Where a value is predicted to change sides, the slope of
the secant takes its place, as in Hintermüller and Stadler's primal-dual method. That keeps the active sets from
oscillating. A hard problem starts from an easier one, with a proximal term that halves with each step, since an active
set otherwise moves by one cell at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...common.tolerances import FIELD_TOLERANCE
from ...kernels import compiled
from ..system.layout import ADJOINT, CONTROL
from ..system.matrix import AllAtOnceMatrix
from .iterate import Iterate

#: Newton's method takes few steps while the smoothest mode's gain through the proximal term is at most this.
EASY_GAIN = 30
#: A step that leaves the control this many times its size out of bounds shows that the problem is not that easy.
OVERSHOOT = 3


@dataclass(eq=False)
class Box:
    """lower ≤ field ≤ upper on some `rows` of the system. Each bound is (row, level) or (row, 1)."""

    system: AllAtOnceMatrix
    field: int
    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def mass(self) -> np.ndarray:
        """By row. The state's is the capacity's, since its bounds hold at nodes whatever their measure."""
        return (self.system.hold if self.field == CONTROL else self.system.diagonal_of("capacity"))[self.rows]

    def excess(self, point: Iterate) -> np.ndarray:
        """Return how far x is out of bounds, as (row, level)."""
        values = point.field(self.field)[self.rows]
        return np.asarray(np.maximum(self.lower - values, values - self.upper))

    def violation(self, point: Iterate) -> float:
        """Return the largest excess, or zero."""
        if self.lower.shape[1] > 1:
            return point.largest(self.excess(point))
        least, most = (extreme(point.field(self.field), axis=1)[self.rows, None] for extreme in (np.min, np.max))
        return point.largest(np.maximum(self.lower - least, most - self.upper))

    def clip(self, point: Iterate) -> None:
        """Put x within the bounds."""
        with self.system.layout.write(point.x) as fields:
            fields[self.rows, self.field] = np.clip(fields[self.rows, self.field], self.lower, self.upper)

    def gain(self, point: Iterate, respond: Callable[[PETSc.Vec], None], work: PETSc.Vec, field: int) -> float:
        """Return the largest answer of a field on these rows, to a uniform load on their equation."""
        with self.system.layout.write(work) as fields:
            fields[:] = 0
            fields[self.rows, self.field] = np.outer(self.mass, self.system.weights.control)
        respond(work)
        return point.largest(self.system.largest_by_row(work)[self.rows, field]) or 1.0

    def snap(self, point: Iterate) -> None:
        """Put the control exactly on the bounds that hold."""
        assert self.system.response is not None
        with self.system.layout.write(point.x) as fields:
            w, is_held = fields[self.rows, CONTROL], self.system.response[self.rows] < 0.5
            nearer = np.where(w - self.lower < self.upper - w, self.lower, self.upper)
            rounding = np.finfo(float).eps * point.largest(abs(fields[self.rows, ADJOINT]))
            is_close = abs(w - nearer) <= FIELD_TOLERANCE * point.largest(abs(w)) + rounding
            fields[self.rows, CONTROL] = np.where(is_held & is_close, nearer, np.clip(w, self.lower, self.upper))


@dataclass(eq=False)
class StateBox(Box):
    """Given a row and a level, or None on the ranks that do not have it, `describe` says where and when that is."""

    describe: Callable[[tuple[int, int] | None], str]

    def furthest(self, point: Iterate) -> str:
        """Say where the state is furthest out of bounds."""
        excess, comm = np.nan_to_num(self.excess(point)), self.system.comm
        largest, owner = comm.allreduce((excess.max(initial=0), comm.rank), op=MPI.MAXLOC)
        if not largest:
            return ""
        row, level = np.unravel_index(excess.argmax(), excess.shape) if comm.rank == owner else (0, 0)
        place = comm.bcast(self.describe((self.rows[row], int(level)) if comm.rank == owner else None), root=owner)
        return f"The state stays {largest / self.system.gamma**0.5:.3g} beyond state_bounds {place}. "

    def out_of_reach(self, point: Iterate) -> str:
        """Return the message for bounds that no control meets."""
        return (
            f"state_bounds cannot be met. {self.furthest(point)}Widen them or the control's bounds there, start them "
            "later, or bring the control nearer."
        )


class ActiveSet:
    """The third equation: w = γu is the projection of w − slope · Mc(w − p)/diag(Mc), for any slope."""

    def __init__(self, box: Box, point: Iterate) -> None:
        system, self._box, self._point, self.slope, self._may_ease = box.system, box, point, 1.0, True
        self._struct = compiled.Box(
            rows=box.rows.astype(np.int32),
            lower=np.ascontiguousarray(box.lower),
            upper=np.ascontiguousarray(box.upper),
            mass=box.mass,
            alpha=system.weights.control,
            steady=box.lower.shape[1] == 1,
            levels=system.layout.levels,
        )
        with system.layout.write(point.x) as fields:
            fields[~system.controlled, CONTROL] = 0
        box.clip(point)

    def ease(self, respond: Callable[[PETSc.Vec], None], work: PETSc.Vec) -> bool:
        """Weaken the proximal term, or bring it in if the control overshoots. Return whether that has changed x."""
        box, point, self.slope = self._box, self._point, min(1.0, 2 * self.slope)
        if not self._may_ease:
            return False
        w = point.field(CONTROL)
        ends = np.array([w.min(axis=1)[box.rows], w.max(axis=1)[box.rows]])
        within = np.clip(ends, box.lower.min(axis=1), box.upper.max(axis=1))
        if not point.largest(abs(ends - within)) > OVERSHOOT * point.largest(abs(within)) > 0:
            return False
        assert box.system.response is not None
        box.system.response[:], self._may_ease = 0, False
        self.slope = min(1.0, EASY_GAIN / box.gain(point, respond, work, ADJOINT))
        box.clip(point)
        return True

    def project(self, residual: PETSc.Vec) -> None:
        """Set the third residual and the system's response."""
        system, layout = self._box.system, self._box.system.layout
        with layout.write(residual) as fields:
            arguments = self._struct, self.slope, layout.read(self._point.x), fields, system.response
            system.kernels.over_rows("project_control", len(self._box.rows), layout.levels, *arguments)
