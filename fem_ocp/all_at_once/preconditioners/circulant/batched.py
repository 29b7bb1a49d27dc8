"""The batched block solver: one compiled V-cycle for a batch of frequencies, one in each SIMD lane."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ....kernels import compiled
from ....kernels.threads import run_shares, shares
from ...system.hierarchy import Grid, Hierarchy
from ...system.sparse import Halo
from .blocks import Pencil
from .fourier import in_lanes

# A level of at most this many rows is solved directly.
DENSE_ROWS = 40


@dataclass
class _Workspace:
    """The vectors of one level, for one thread, and what fills their ghost rows."""

    x: np.ndarray
    b: np.ndarray
    coarse_ghost: np.ndarray
    halo: compiled.Halo | None
    coarse_halo: compiled.Halo | None


class BatchedBlocks:
    """A `BlockSolver` for shifts of shape (batches, batch size)."""

    def __init__(
        self, pencil: Pencil, hierarchy: Hierarchy, kernels: compiled.Kernels, sweeps: int, shifts: np.ndarray
    ) -> None:
        self.kernels = kernels
        self.sweeps = sweeps
        self._pencil = pencil
        self._hierarchy = hierarchy
        self.grids = _needed_grids(pencil, hierarchy, shifts.real.min(initial=np.inf))
        self._halos = [grid.rows.halo for grid in self.grids]
        coarsest = self.grids[-1].rows
        self._dense = coarsest.size <= DENSE_ROWS
        if self._dense:
            mine = coarsest.ranges[coarsest.comm.rank] + np.arange(coarsest.rows)
            others = np.setdiff1d(np.arange(coarsest.size), mine)
            self._halos[-1] = Halo(coarsest.ranges, others, coarsest.comm)

        self._threads = shares(len(shifts), 2 * kernels.batch_size * self.grids[0].rows.rows)
        self._rooms = [self._workspaces() for _ in range(self._threads)]
        self._exchanges = [halo for room in self._rooms[0] for halo in (room.halo, room.coarse_halo) if halo]

        self._cycles: dict[tuple[bool, bool], list[Any]] = {}
        self._shifts, self._inverses = {}, {}
        for transposed in (False, True):
            these = shifts.conj() if transposed else shifts
            self._shifts[transposed] = in_lanes(these, kernels.dtype)
            if self._dense:
                mass, stiffness = (coarsest.dense(entries) for entries in pencil.entries(coarsest, transposed))
                inverses = np.linalg.inv(these[..., None, None] * mass + stiffness)
                inverses = inverses[:, :, mine][..., np.concatenate([mine, others])]
                self._inverses[transposed] = in_lanes(np.moveaxis(inverses, 1, -1), kernels.dtype)

    def _workspaces(self) -> list[_Workspace]:
        def vector(rows: int) -> np.ndarray:
            return compiled.aligned_zeros((rows, 2, self.kernels.batch_size), self.kernels.dtype)

        return [
            _Workspace(
                x=vector(grid.rows.rows + halo.count),
                b=vector(0 if grid is self.grids[0] else grid.rows.rows),
                coarse_ghost=vector(grid.interpolation.halo.count if grid.interpolation else 0),
                halo=halo.for_kernels(self.kernels),
                coarse_halo=grid.interpolation.halo.for_kernels(self.kernels) if grid.interpolation else None,
            )
            for grid, halo in zip(self.grids, self._halos, strict=True)
        ]

    def _cycle_of_each_thread(self, transposed: bool, mirrored: bool) -> list[Any]:
        key = transposed and not self._pencil.operators.symmetric, mirrored
        if key not in self._cycles:
            matrices = [self._matrices(grid, *key) for grid in self.grids]
            self._cycles[key] = [self._cycle(matrices, room, mirrored) for room in self._rooms]
        return self._cycles[key]

    def _matrices(self, grid: Grid, transposed: bool, mirrored: bool) -> dict[str, Any]:
        rows, dtype = grid.rows, self.kernels.dtype
        mass, stiffness = self._pencil.entries(rows, transposed)
        entries = np.empty((len(mass), 2), dtype)
        entries[:, 0], entries[:, 1] = mass, stiffness
        # A mirror image divides by what its original does.
        original = self._pencil.entries(rows, not transposed)[1] if mirrored else stiffness
        m = rows.smoother_diagonal(mass)
        k = rows.smoother_diagonal(original)
        size = m + abs(k)
        matrices = {
            "pattern": rows.pattern,
            "diagonal": rows.diagonal,
            "entries": entries,
            "damped": (m != mass[rows.diagonal]) | (k != stiffness[rows.diagonal]),
            "divisors": np.column_stack([m / size, k / size, 1 / size]).astype(dtype),
        }
        if grid.interpolation:
            matrices["interpolation"] = grid.interpolation.pattern
            matrices["weights"] = grid.interpolation.values["weights"].astype(dtype)
        return matrices

    def _cycle(self, matrices: list[dict[str, Any]], workspaces: list[_Workspace], mirrored: bool) -> Any:
        # The coarse levels together cost as much as the finest, and gain less from a sweep.
        sweeps = [self.sweeps] + [max(1, self.sweeps - 1)] * (len(self.grids) - 1)
        levels = [
            compiled.Level(
                **members,
                **vars(room),
                ghosts=halo.count,
                coarse_ghosts=len(room.coarse_ghost),
                sweeps_down=count if mirrored else 1,
                sweeps_up=1 if mirrored else count,
            )
            for members, room, halo, count in zip(matrices, workspaces, self._halos, sweeps, strict=True)
        ]
        return compiled.struct_array(levels)

    def solve(self, spectrum: np.ndarray, transposed: bool, mirrored: bool) -> None:
        """Replace each batch by one V-cycle's solution."""
        levels = self._cycle_of_each_thread(transposed, mirrored)

        def cycles(thread: int) -> None:
            for batch in range(thread, len(spectrum), self._threads):
                inverse = self._inverses[transposed][batch] if self._dense else None
                self.kernels.call("vcycle", levels[thread], self._shifts[transposed][batch], inverse, spectrum[batch])

        run_shares(cycles, self._threads)
        for halo in self._exchanges:
            if halo.error:
                raise PETSc.Error(halo.error)

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the solver."""
        viewer.printfASCII(
            f"batched blocks: V(1,{self.sweeps}) cycle, batches of {self.kernels.batch_size} in {self.kernels.dtype}, "
            f"{self._threads} thread(s), rows by level {[grid.rows.size for grid in self.grids]}\n"
        )
        viewer.printfASCII(f"{self._hierarchy}\n")


def _needed_grids(pencil: Pencil, hierarchy: Hierarchy, smallest_shift: float) -> list[Grid]:
    """Stop at the first level that is small, or whose mass outweighs its stiffness so that smoothing solves it."""
    for depth, grid in enumerate(hierarchy.grids):
        capacity, stiffness, mass = (
            grid.rows.values[name][grid.rows.diagonal] for name in ("capacity", "stiffness", "target_mass")
        )
        light = (pencil.tau * stiffness <= smallest_shift * capacity + pencil.alpha * mass).all()
        if grid.rows.size <= DENSE_ROWS or grid.rows.comm.tompi4py().allreduce(light, op=MPI.LAND):
            return [*hierarchy.grids[:depth], Grid(grid.rows)]
    return hierarchy.grids
