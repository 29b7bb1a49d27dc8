"""Bounds as terms of Newton's method, and those on the control.

They are written with a projection onto the bounds, whose derivative is 0 or 1. Where a value is predicted to change
sides, the slope of the secant takes its place, as in Hintermüller and Stadler's primal-dual method. That keeps the sets
of active bounds from oscillating. A hard problem starts from an easier one, with a proximal term that halves with each
step, since an active set otherwise moves by one cell at a time.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..kernels import compiled
from ..system.layout import ADJOINT, CONTROL
from ..system.matrix import AllAtOnceMatrix
from .newton import Newton, NewtonTerm

#: Newton's method takes few steps while the smoothest mode's gain through the proximal term is at most this.
EASY_GAIN = 30
#: A step that leaves the control this many times its size out of bounds shows that the problem is not that easy.
OVERSHOOT = 3


class Box(NewtonTerm):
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

    @contextmanager
    def with_response(self, value: float) -> Iterator[None]:
        """Let a bounded control be free (1) or held (0) everywhere, for a while."""
        response = self.system.response
        if response is None:
            yield
            return
        kept, response[self.system.controlled] = response.copy(), value
        yield
        response[:] = kept

    def answer(self, newton: Newton, field: int) -> np.ndarray:
        """Return the largest of each field on the bounded rows, in answer to a uniform load on one equation there."""
        newton.linearise()
        with self.system.layout.write(newton.step) as fields:
            fields[:] = 0
            fields[self.rows, field] = np.outer(self.mass, self.system.weights.control)
        newton.krylov.respond(newton.step)
        return np.array([self._largest(each) for each in self.system.largest_by_row(newton.step)[self.rows].T])


class ControlBox(Box):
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

    def ease(self) -> None:
        """Make the proximal term double in the next step, and not halve."""
        self._slope /= 4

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
