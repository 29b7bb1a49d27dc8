"""The time solver for a coupling that varies in time, as that of a bounded control does; see waveform.c."""

from itertools import pairwise

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..kernels import compiled
from ..system.hierarchy import Grid, Hierarchy
from .batched import smoother_diagonal
from .blocks import Pencil

# The coarsest level has a few rows, or else its mass outweighs its stiffness.
COARSEST_SWEEPS = 6


class _Level:
    """The arrays of one level. Each is followed by its ghost rows."""

    def __init__(self, solver: "WaveformSolver", pencil: Pencil, grid: Grid, finer: Grid | None, theta: float) -> None:
        rows, dtype = grid.rows, solver.kernels.dtype
        self.rows, self.interpolation, self.owned = rows, grid.interpolation, rows.rows
        shared = finer.interpolation.halo.count if finer and finer.interpolation else 0
        self.x, self.weights, self.b = (
            compiled.aligned_zeros((self.owned + extra, solver.width), dtype)
            for extra in (rows.halo.count,) * 2 + (shared,)
        )
        self.structs = {}
        for transposed, stiffness in ((False, "stiffness"), (True, "stiffness_transposed")):
            terms = ((1.0, "capacity"), (pencil.tau, stiffness), (pencil.alpha, "target_mass"))
            entries = [pencil.unit * weight * rows.values[name] for weight, name in terms]
            self.structs[transposed] = compiled.Waveform(
                pattern=rows.pattern,
                diagonal=rows.diagonal,
                entries=np.column_stack(entries).astype(dtype),
                divisors=np.column_stack([smoother_diagonal(rows, some) for some in entries]).astype(dtype),
                weights=self.weights,
                x=self.x,
                b=self.b,
                vectors=solver.width // solver.kernels.lanes,
                theta=theta,
            )
        if self.interpolation:
            self.interpolation_weights = self.interpolation.values["weights"].astype(dtype)

    def update_ghosts(self, array: np.ndarray) -> None:
        self.rows.halo.fetch(array[: self.owned], array[self.owned :])


class WaveformSolver:
    """A `TimeSolver` that takes one V-cycle over all times at once.

    Attributes
    ----------
    weights
        The diagonal X at every row and level.
    """

    def __init__(
        self, pencil: Pencil, hierarchy: Hierarchy, kernels: compiled.Kernels, levels: int, theta: float, sweeps: int
    ) -> None:
        self.kernels, self.sweeps = kernels, sweeps
        self.width = -(-levels // kernels.lanes) * kernels.lanes
        grids = hierarchy.grids
        self._levels = [
            _Level(self, pencil, grid, finer, theta) for grid, finer in zip(grids, [None, *grids], strict=False)
        ]
        self.weights = self._levels[0].weights[: self._levels[0].owned]
        chi = pencil.operators.whole.chi
        self._chi = np.ones(len(self.weights)) if chi is None else chi
        self.set_weights(np.ones(levels))

    def set_weights(self, factor: np.ndarray) -> None:
        """Set X to the operators' χ times `factor`. Coarse levels get its mean over each basis function."""
        np.multiply(self._chi[:, None], factor, out=self.weights[:, : factor.shape[-1]])
        for fine, coarse in pairwise(self._levels):
            steps = fine.interpolation
            assert steps is not None
            mass = np.maximum(0, fine.rows.values["target_mass"][fine.rows.diagonal])
            shape = (steps.rows, len(coarse.b))
            restriction = scipy.sparse.csr_array(
                (abs(steps.values["weights"]) * mass[steps.row_of_entry], steps.column, steps.start), shape
            ).T
            total = restriction.sum(axis=1)[:, None]
            steps.halo.add_to_owners(total[coarse.owned :], total[: coarse.owned])
            steps.halo.fetch(total[: coarse.owned], total[coarse.owned :])
            means = (
                restriction.multiply(1 / np.where(total > 0, total, 1)).astype(self.kernels.dtype)
                @ fine.weights[: fine.owned]
            )
            steps.halo.add_to_owners(means[coarse.owned :], means[: coarse.owned])
            coarse.weights[: coarse.owned] = means[: coarse.owned]
        for level in self._levels:
            level.update_ghosts(level.weights)

    def solve(self, source: compiled.Source, out: np.ndarray, transposed: bool) -> None:
        """Set `out` to S, or Sᵀ, times `source`."""
        finest = self._levels[0]
        with PETSc.Log.Event("OCPBlocks"):
            self.kernels.over_rows("evaluate", len(out), self.width, source, finest.b)
            self._cycle(0, transposed)
            out[:] = finest.x[: finest.owned]

    def _cycle(self, depth: int, transposed: bool) -> None:
        level, sweeps = self._levels[depth], COARSEST_SWEEPS
        struct = level.structs[transposed]
        self.kernels.call("relax", struct, transposed, True)
        if steps := level.interpolation:
            coarse, weights = self._levels[depth + 1], level.interpolation_weights
            level.update_ghosts(level.x)
            coarse.b[:] = 0
            self.kernels.call("restrict_waveform", struct, transposed, steps.pattern, weights, coarse.b)
            steps.halo.add_to_owners(coarse.b[coarse.owned :], coarse.b[: coarse.owned])
            self._cycle(depth + 1, transposed)
            steps.multiply(self.kernels, weights, coarse.x[: coarse.owned], add_to=level.x[: level.owned])
            sweeps = max(1, self.sweeps - 1)
        for _ in range(sweeps):
            level.update_ghosts(level.x)
            self.kernels.call("relax", struct, transposed, False)

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the solver."""
        viewer.printfASCII(
            f"waveform multigrid in {self.kernels.dtype}, rows by level {[level.rows.size for level in self._levels]}\n"
        )
