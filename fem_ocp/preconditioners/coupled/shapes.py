"""A coarse correction that learns, while a flexible KSP runs, what the cycle is bad at.

Where control and target lie close but apart, the errors that linger have many histories but few shapes in space, and
after some iterations the cycle's output consists of them. The system is then solved exactly on that snapshot basis.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ...system.matrix import AllAtOnceMatrix
from .dense_solver import DenseSolver, affordable_size

#: A solve is slow if its last `WINDOW` iterations reduce the residual less than `LEAST_GAIN` times each.
WINDOW, LEAST_GAIN = 3, 3.0
#: While it is, every `INTERVAL`th output adds its leading shapes.
INTERVAL, SHAPES_PER_SNAPSHOT, MOST_SHAPES = 3, 32, 160
# A shape that weighs less than this in a vector is rounding, from the cycle in single precision.
FAINTEST = 1e-6


class ShapeCorrection:
    """Follows each cycle with the Galerkin solve on the shapes found so far."""

    def __init__(self, system: AllAtOnceMatrix) -> None:
        self.system = system
        rows, levels = system.operators.size, system.layout.levels
        self._most = min(MOST_SHAPES, affordable_size(rows, levels))
        self.basis = np.empty((0, system.layout.rows))
        self._solver: DenseSolver | None = None
        self._wait = 0
        self._random = np.random.default_rng(0)

    @staticmethod
    def suits(system: AllAtOnceMatrix) -> bool:
        """Return whether the system is constant in time, and has a control and a target that differ in place."""
        matrices = system.operators.matrices
        return not system.terms and system.response is None and matrices["target_mass"] is not matrices["control_mass"]

    def apply(self, cycle: Callable[[], None], x: PETSc.Vec, y: PETSc.Vec, norms: list[float]) -> None:
        """Precondition x into y, which may be x and which `cycle` sets. `norms` are the KSP's residuals so far."""
        self._wait -= 1
        is_slow = len(norms) > WINDOW + 1 and norms[-1] * LEAST_GAIN**WINDOW > norms[-1 - WINDOW]
        learns = is_slow and self._wait <= 0 and len(self.basis) < self._most
        if self._solver is None and not learns:
            cycle()
            return
        x.copy(self._rest)
        cycle()
        with PETSc.Log.Event("OCPShapes"):
            if learns:
                self._wait = INTERVAL
                self._learn_from(y)
            self.system.residual(self._rest, y, self._rest)
            self._correct(self._rest, y)

    @cached_property
    def _rest(self) -> PETSc.Vec:
        return self.system.layout.vector()

    def _correct(self, residual: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self._solver is not None
        layout, size = self.system.layout, len(self.basis)
        reduced = self.system.comm.allreduce(self.basis @ layout.read(residual).reshape(layout.rows, 2 * layout.levels))
        solution = self._solver.solve(reduced.reshape(size, 2, layout.levels)).reshape(reduced.shape)
        with layout.write(residual) as fields:
            np.matmul(self.basis.T, solution, out=fields.reshape(layout.rows, 2 * layout.levels))
        y.axpy(1, residual)

    def _learn_from(self, vector: PETSc.Vec) -> None:
        """Add the vector's leading shapes that are new, from one step of a randomised SVD. Both fields weigh alike."""
        system, layout = self.system, self.system.layout
        sizes = system.field_sizes(vector)[:2]
        snapshots = (layout.read(vector) / np.where(sizes > 0, sizes, 1)[:, None]).reshape(layout.rows, 2 * layout.levels)
        count = min(SHAPES_PER_SNAPSHOT, self._most - len(self.basis))
        new = self._orthonormal(self._random.normal(size=(count, snapshots.shape[1])) @ snapshots.T)
        mixture = np.linalg.qr(system.comm.allreduce(new @ snapshots).T)[0].T
        # The second pass restores the orthogonality that the first loses to rounding.
        self.basis = np.concatenate([self.basis, self._orthonormal(self._orthonormal(mixture @ snapshots.T))])
        self._solver = None  # frees the old factors first
        rows, by_node = system.rows, np.ascontiguousarray(self.basis.T)
        matrices = {
            name: system.comm.allreduce(self.basis @ rows.multiply(system.kernels, rows.values[name], by_node))
            for name in ("capacity", "stiffness", "target_mass", "control_mass")
        }
        self._solver = DenseSolver(system.kernels, system.weights, matrices)

    def _orthonormal(self, shapes: np.ndarray) -> np.ndarray:
        """Return orthonormal rows for what `shapes` add to the basis."""
        comm = self.system.comm
        total = comm.allreduce(np.vdot(shapes, shapes))
        shapes = shapes - comm.allreduce(shapes @ self.basis.T) @ self.basis
        squares, directions = np.linalg.eigh(comm.allreduce(shapes @ shapes.T))
        kept = squares > FAINTEST**2 * total
        return np.asarray(comm.bcast(directions[:, kept] / np.sqrt(squares[kept])).T @ shapes)
