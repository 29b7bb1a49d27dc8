"""Bounds on the control and on the state."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...common.tolerances import FIELD_TOLERANCE
from ..system.layout import ADJOINT, CONTROL
from ..system.matrix import AllAtOnceMatrix
from .iterate import Iterate

#: A control whose response to the adjoint is below this is held by a bound.
HELD_RESPONSE = 0.5


@dataclass(eq=False)
class Box:
    """The bounds lower ≤ field ≤ upper on some `rows` of the system. Each bound is (row, level) or (row, 1).

    A control may have `prices` on its rows' magnitudes, which add prices · sign w to Mc(w − p).
    """

    system: AllAtOnceMatrix
    field: int
    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    prices: np.ndarray | None = dataclasses.field(default=None, init=False)

    @property
    def mass(self) -> np.ndarray:
        """The mass of each row. The state's is the capacity's, since its bounds hold whatever a node's measure."""
        diagonal = self.system.hold if self.field == CONTROL else self.system.inertia
        return diagonal[self.rows]

    @cached_property
    def components(self) -> np.ndarray:
        """Marks the components that have any of the rows."""
        has_bounds = np.zeros(self.system.layout.rows)
        has_bounds[self.rows] = 1
        return np.asarray(self.system.rows.largest_by_component(has_bounds) > 0)

    def excess(self, point: Iterate) -> np.ndarray:
        """Return how far x is out of bounds, as (row, level)."""
        values = point.field(self.field)[self.rows]
        return np.asarray(np.maximum(self.lower - values, values - self.upper))

    def violation(self, point: Iterate) -> float:
        """Return the largest excess, or zero."""
        if self.lower.shape[1] > 1:
            return point.largest(self.excess(point))
        least, most = self.system.kernels.extremes(point.field(self.field))[:, self.rows, None]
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
        """Put the control exactly on the bounds that hold, and on zero where its price holds it there."""
        assert self.system.response is not None
        with self.system.layout.write(point.x) as fields:
            control = fields[self.rows, CONTROL]
            is_held = self.system.response[self.rows] < HELD_RESPONSE
            nearer = np.where(control - self.lower < self.upper - control, self.lower, self.upper)
            if self.prices is not None:
                nearer = np.where(abs(control) < abs(control - nearer), np.clip(0, self.lower, self.upper), nearer)
            rounding = np.finfo(float).eps * point.largest(abs(fields[self.rows, ADJOINT]))
            tolerance = FIELD_TOLERANCE * point.largest(abs(control)) + rounding
            is_close = abs(control - nearer) <= tolerance
            fields[self.rows, CONTROL] = np.where(is_held & is_close, nearer, np.clip(control, self.lower, self.upper))


@dataclass(eq=False)
class StateBox(Box):
    """Bounds on the state.

    Given the place among its rows, the level and the amount of an excess, or None on the ranks that do not have it,
    `describe` puts that into a sentence.
    """

    describe: Callable[[tuple[int, int, float] | None], str]

    def furthest(self, point: Iterate) -> str:
        """Say where the state is furthest out of bounds."""
        comm = self.system.comm
        excess = np.nan_to_num(self.excess(point))
        largest, owner = comm.allreduce((excess.max(initial=0), comm.rank), op=MPI.MAXLOC)
        if not largest:
            return ""
        index = None
        if comm.rank == owner:
            row, level = np.unravel_index(excess.argmax(), excess.shape)
            index = int(row), int(level), largest
        return self.describe(index) + " "

    def out_of_reach(self, point: Iterate) -> str:
        """Return the message for bounds that no control meets."""
        return (
            f"state_bounds cannot be met. {self.furthest(point)}Widen them or the control's bounds there, start them "
            "later, or bring the control nearer."
        )
