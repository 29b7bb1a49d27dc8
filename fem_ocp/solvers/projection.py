"""The projection onto the control's bounds, in the norm of its mass matrix. That is not a clipping."""

import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..kernels import compiled
from ..preconditioners.batched import smoother_diagonal
from ..problem.assembly import SpatialMatrices
from ..system.sparse import LocalRows

MOST_SWEEPS = 2000
#: The derivative is first computed to about this relative accuracy, which limits Newton's rate but not its answer.
DERIVATIVE_ACCURACY = 0.03


class ControlSpace:
    """The nodes that the control's measure touches, Dirichlet nodes too, and the maps to and from the system's rows."""

    def __init__(self, matrices: SpatialMatrices) -> None:
        self.matrices, spread = matrices, matrices.members.spread
        mass = matrices.full["control_mass"]
        controlled, free = matrices.index_set(matrices.controlled), matrices.index_set(matrices.free)
        start, end = mass.owner_range
        numbers = np.arange(start, end + 1, dtype=PETSc.IntType)
        identity = PETSc.Mat().createAIJ(
            mass.sizes, csr=(numbers - start, numbers[:-1], np.ones(end - start)), comm=mass.comm
        )

        def rows(matrix: PETSc.Mat, *sets: PETSc.IS) -> LocalRows:
            return LocalRows({"entries": spread(matrix.createSubMatrix(*sets))})

        self.mass, self.load = rows(mass, controlled, controlled), rows(mass, free, controlled)
        self.from_free, self.to_free = rows(identity, controlled, free), rows(identity, free, controlled)
        self.divisors = smoother_diagonal(self.mass, self.mass.values["entries"])
        self.comm = self.mass.comm.tompi4py()


class Projection:
    """w = v + difference, the nearest to v within `lower` and `upper` at each level, and its derivative there.

    Attributes
    ----------
    inactive
        Where no bound holds.
    """

    def __init__(
        self, space: ControlSpace, kernels: compiled.Kernels, levels: int, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        self.space, self.kernels, self.lower, self.upper = space, kernels, lower, upper
        self.v, self.difference, self._work = (np.zeros((space.mass.rows, levels)) for _ in range(3))
        self.inactive = np.ones(self.v.shape, bool)
        self._matrix = space.mass.pattern, space.mass.values["entries"], space.divisors
        self._rough_sweeps, self._sharpness, self._needed_sharpness = 2, 1, 1.0

    @property
    def _derivative_sweeps(self) -> int:
        return round(self._rough_sweeps * max(self._sharpness, self._needed_sharpness))

    def sharpen_derivative(self) -> None:
        """Give the derivative more digits from now on."""
        self._sharpness = min(5, self._sharpness + 1)

    def measure_derivative_against_result(self, wanted: bool) -> None:
        """Choose whether the derivative's error must be small beside w, which v may dwarf, or only beside v."""
        self._needed_sharpness = 1.0
        if wanted and (largest := self._largest(self.v)) > self.size:
            ratio = max(self.size / largest, np.finfo(float).eps)
            self._needed_sharpness += math.log(ratio) / math.log(DERIVATIVE_ACCURACY)

    def projected(self) -> np.ndarray:
        """Return w."""
        w = self.v + self.difference
        return np.clip(w, self.lower[:, None], self.upper[:, None], out=w)

    def move_to(self, v: np.ndarray, rtol: float) -> None:
        """Project v, starting from the last projection, to an accuracy relative to w."""
        space, difference = self.space, self.difference
        difference += self._held_change(v)
        self.v = v
        changes: list[float] = []
        while len(changes) < MOST_SWEEPS:
            change, ghost = np.zeros(v.shape[1]), space.mass.halo.ghosts_of(difference)
            arguments = self.lower, self.upper, v, difference, ghost, v.shape[1], self.inactive, change
            self.kernels.call("project", *self._matrix, *arguments)
            changes.append(space.comm.allreduce(change.max(), op=MPI.MAX))
            if len(changes) == 1:
                self.size = self._largest(np.add(v, difference, out=self._work))
                enough = max(rtol * self.size, 8 * np.finfo(float).eps * max(self.size, self._largest(v)))
            if not changes[-1] > enough:
                break
        if len(changes) >= 6 and 0 < changes[-1] < changes[2]:
            log_rate = math.log(changes[-1] / changes[2]) / (len(changes) - 3)
            self._rough_sweeps = min(30, max(2, round(math.log(DERIVATIVE_ACCURACY) / log_rate)))

    def move_linearly_to(self, v: np.ndarray) -> None:
        """Go to v as if the same bounds held there."""
        self.difference += self.fill(self.fill(self._held_change(v)))
        self.v = v

    def _held_change(self, v: np.ndarray) -> np.ndarray:
        """Return the change of `difference` that keeps w where a bound holds, and is zero elsewhere."""
        change = np.subtract(self.v, v, out=self._work)
        change *= ~self.inactive
        return change

    def fill(self, change: np.ndarray, load: np.ndarray | None = None) -> np.ndarray:
        """Fill in `change` where no bound holds, so that the mass matrix times it is `load`, or zero, there."""
        for _ in range(self._derivative_sweeps):
            ghost = self.space.mass.halo.ghosts_of(change)
            self.kernels.call("project_linearly", *self._matrix, load, change, ghost, change.shape[1], self.inactive)
        return change

    def _largest(self, values: np.ndarray) -> float:
        return float(self.space.comm.allreduce(max(values.max(initial=0), -values.min(initial=0)), op=MPI.MAX))

    def linearised_difference(self, fields: np.ndarray) -> np.ndarray:
        """Return the derivative of `difference` along the adjoint in `fields`. The next call overwrites it."""
        space, d = self.space, self._work
        ghost = space.from_free.halo.ghosts_of(fields)
        arguments = space.from_free.pattern, fields, ghost, d.shape[1], self.inactive, d
        self.kernels.over_rows("hold_active", len(d), d.shape[1], *arguments)
        return self.fill(d)
