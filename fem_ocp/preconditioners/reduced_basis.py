"""A coarse correction that learns, while a flexible KSP runs, what its preconditioner is bad at.

Where control and target lie apart, no diagonal X suits every way in which heat gets from one to the other. The errors
that linger have many histories but few shapes in space, and after some iterations the Krylov vectors consist of them.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..system.matrix import AllAtOnceMatrix
from .reduced_system import ReducedSystem

#: A solve is slow if `WINDOW` iterations reduce its residual less than `LEAST_GAIN` times. Others would only lose.
WINDOW, LEAST_GAIN = 10, 20
#: A basis that misleads can stall the KSP, so one that has stopped growing is given up if `PATIENCE` iterations
#: gain less than `USELESS_GAIN`.
PATIENCE, USELESS_GAIN = 40, 2
#: `FIRST_LESSONS` vectors in a row make a basis that is large enough to use, and every `INTERVAL`th adds to it.
FIRST_LESSONS, INTERVAL = 4, 5
SHAPES_PER_LESSON, MOST_SHAPES = 32, 192
FEW_NUMBERS = 10**7
# A shape that weighs less than this in a vector is rounding, from the time solves in single precision.
FAINTEST = 1e-6


class ReducedBasisCorrection:
    """Once a solve is slow, solves `system` on the shapes found so far, and leaves the rest to a preconditioner."""

    def __init__(self, system: AllAtOnceMatrix) -> None:
        self.system = system
        # The factors, and the basis, each hold no more numbers than four vectors, unless those are small.
        rows, levels = system.operators.size, system.layout.levels
        room = max(8 * rows * levels, FEW_NUMBERS)
        self._most = min(MOST_SHAPES, int((room / (4 * levels)) ** 0.5), room // max(1, rows))
        self._shapes = np.empty((self._most, system.layout.rows))
        self._size = self._slow_iterations = self._last_growth = 0
        self._reduced: ReducedSystem | None = None
        self._random = np.random.default_rng(0)

    @staticmethod
    def suits(system: AllAtOnceMatrix) -> bool:
        """Return whether the system is linear and has regions, and the correction is likely to save iterations."""
        if system.border and (system.scheme.theta < 1 or not system.running.any()):
            return False
        return system.operators.chi is not None and not system.is_bounded

    def apply(self, precondition: Callable[[PETSc.Vec, PETSc.Vec], None], x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition x into y, which may be x."""
        # Every other iteration goes without, so that the KSP can make up for a basis that misleads.
        if self._reduced is None or self._slow_iterations % 2:
            precondition(x, y)
        else:
            with PETSc.Log.Event("OCPReduced"):
                coarse, rest = self._work
                self._reduced.solve(x, coarse)
            self.system.mult(None, coarse, rest)
            rest.aypx(-1, x)
            precondition(rest, y)
            y.axpy(1, coarse)
        if self._slow_iterations >= self._last_growth + PATIENCE and self._gains_less_than(USELESS_GAIN, PATIENCE):
            self._reduced, self._size, self._most = None, 0, 0
        if self._slow_iterations or self._gains_less_than(LEAST_GAIN, WINDOW):
            self._slow_iterations += 1
            with PETSc.Log.Event("OCPBasis"):
                self._advance(y)

    def _gains_less_than(self, gain: float, iterations: int) -> bool:
        norms = self.system.residual_norms
        return len(norms) > iterations and gain * norms[-1] > norms[-1 - iterations]

    def _advance(self, vector: PETSc.Vec) -> None:
        since_first = self._slow_iterations - FIRST_LESSONS
        if self._size < self._most and (since_first < 0 or since_first % INTERVAL == 0):
            self._learn_from(vector)
        if since_first >= 0 and self._size > (len(self._reduced.basis) if self._reduced else 0):
            self._last_growth = self._slow_iterations
            self._reduced = None  # frees the old factors first
            self._reduced = ReducedSystem(self.system, self._shapes[: self._size])

    @cached_property
    def _work(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self.system.layout.vector(), self.system.layout.vector()

    def _learn_from(self, vector: PETSc.Vec) -> None:
        """Add random combinations of the vector's levels, in which state and adjoint weigh alike."""
        system, layout = self.system, self.system.layout
        sizes, width = system.field_sizes(vector), 2 * layout.levels
        mixture = self._random.normal(size=(min(SHAPES_PER_LESSON, self._most - self._size), width))
        mixture /= np.repeat(np.where(sizes > 0, sizes, 1), layout.levels)
        # The second pass restores the orthogonality that the first loses to rounding.
        new = self._orthonormal(self._orthonormal(mixture @ layout.read(vector).reshape(layout.rows, width).T))
        self._shapes[self._size : self._size + len(new)] = new
        self._size += len(new)

    def _orthonormal(self, shapes: np.ndarray) -> np.ndarray:
        """Return orthonormal rows for what `shapes` add to the basis."""
        comm, basis = self.system.comm, self._shapes[: self._size]
        total = comm.allreduce(np.vdot(shapes, shapes))
        shapes = shapes - comm.allreduce(shapes @ basis.T) @ basis
        squares, directions = np.linalg.eigh(comm.allreduce(shapes @ shapes.T))
        kept = squares > FAINTEST**2 * total
        return np.asarray(comm.bcast(directions[:, kept] / np.sqrt(squares[kept])).T @ shapes)
