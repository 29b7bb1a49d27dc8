"""Matrices in space that vary in time. They have values only on the entries that do."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from ...kernels import compiled
from .hierarchy import Grid
from .sparse import LocalRows


class Entries:
    """Some entries of a pattern, by their sorted `places` in it."""

    def __init__(self, rows: LocalRows, places: np.ndarray) -> None:
        self.rows, self.places = rows, places
        self.row, self.column = rows.row_of_entry[places], rows.column[places]
        self.start = np.searchsorted(self.row, np.arange(rows.rows + 1)).astype(np.int32)
        self.diagonal = np.full(rows.rows, -1, np.int32)
        self.diagonal[self.row[self.row == self.column]] = np.flatnonzero(self.row == self.column)
        self.is_diagonal = bool((self.row == self.column).all())
        self._coarsening: tuple[LocalRows, EntryMap] | None = None

    def coarsening(self, grid: Grid, coarse: LocalRows) -> "EntryMap":
        """Return the map to the entries of the Galerkin product with the grid's interpolation."""
        if self._coarsening is None or self._coarsening[0] is not coarse:
            columns, weights = _interpolation_by_column(grid)
            source, first, second = np.nonzero(
                (weights[self.row] != 0)[:, :, None] & (weights[self.column] != 0)[:, None]
            )
            left, right = (self.row[source], first), (self.column[source], second)
            product = weights[left] * weights[right]
            self._coarsening = (
                coarse,
                EntryMap(len(self.places), coarse, columns[left], columns[right], source, product),
            )
        return self._coarsening[1]


def _interpolation_by_column(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the interpolation's global columns and weights, padded with zeros, for each local column of the grid."""
    steps = grid.interpolation
    assert steps is not None
    shape = steps.rows, steps.comm.tompi4py().allreduce(int(np.diff(steps.start).max(initial=1)), op=max)
    columns = np.zeros(shape, np.int64)
    weights = np.zeros(shape)
    place = steps.row_of_entry, np.arange(len(steps.column)) - steps.start[steps.row_of_entry]
    columns[place], weights[place] = steps.column_numbers[steps.column], steps.values["weights"]
    return tuple(np.concatenate([array, grid.rows.halo.ghosts_of(array)]) for array in (columns, weights))  # type: ignore[return-value]


class EntryMap:
    """A linear map from `count` local entries to some of a `pattern`'s, which is applied to all times at once.

    The entry with the global numbers (row[k], column[k]) gains weight[k] times the local source entry origin[k].
    """

    def __init__(
        self,
        count: int,
        pattern: LocalRows,
        row: np.ndarray,
        column: np.ndarray,
        origin: np.ndarray,
        weight: np.ndarray,
    ) -> None:
        comm = pattern.comm.tompi4py()
        counts = comm.allgather(count)
        origin = origin + sum(counts[: comm.rank])
        if comm.size > 1:
            owner = np.searchsorted(pattern.ranges, row, side="right") - 1
            parcels = [[array[owner == rank] for array in (row, column, origin, weight)] for rank in range(comm.size)]
            row, column, origin, weight = map(np.concatenate, zip(*comm.alltoall(parcels), strict=True))
        places = pattern.places_of(row - pattern.ranges[comm.rank], column)
        is_used = np.bincount(places, minlength=len(pattern.column)) > 0
        self.entries = Entries(pattern, np.flatnonzero(is_used))
        shape = len(self.entries.places), sum(counts)
        csr = scipy.sparse.csr_array((weight, ((np.cumsum(is_used) - 1)[places], origin)), shape=shape)
        arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
        sizes = (shape[0], None), (count, shape[1])
        self._matrix = LocalRows({"weights": PETSc.Mat().createAIJ(sizes, csr=arrays, comm=pattern.comm)})

    def apply(self, kernels: compiled.Kernels, values: np.ndarray) -> np.ndarray:
        """Return the values (entry, level) of `entries`, from the source's."""
        return self._matrix.multiply(kernels, self._matrix.values["weights"].astype(kernels.dtype), values)


@dataclass(eq=False)
class Term:
    """A part of the all-at-once matrix: `factor` times the matrix `values` (entry, level), times one field.

    Terms may share their values, and those of a derivative may be in single precision.
    """

    entries: Entries
    values: np.ndarray
    field: int
    equation: int
    factor: float = 1.0
    #: Whether it holds the state at a bound, and so may outweigh all else.
    is_penalty: bool = False
    #: Whether it is a capacity at each step's end, and so stands inside the time difference.
    is_capacity: bool = False
    #: Whether it is a curvature at each step's end. It only steers, so the kernels put it on the step's mean.
    is_at_ends: bool = False

    def is_in(self, field: int, equation: int) -> bool:
        """Return whether it is a part of this block, and acts at each level by itself."""
        return (self.field, self.equation) == (field, equation) and not self.is_capacity

    def at(self, places: Any) -> np.ndarray:
        """Return some of the matrix's values, in double precision."""
        return self.factor * np.asarray(self.values[places], float)

    def where_diagonal_is_positive(self) -> "Term":
        """Return it without the rows and columns, at each level, whose diagonal entry is negative."""
        entries, rows = self.entries, self.entries.rows
        is_kept = np.ones((rows.rows, self.values.shape[1]), np.float32)
        is_kept[entries.diagonal >= 0] = self.at(entries.diagonal[entries.diagonal >= 0]) >= 0
        if rows.comm.tompi4py().allreduce(is_kept.all(), op=MPI.LAND):
            return self
        is_kept = np.concatenate([is_kept, rows.halo.ghosts_of(is_kept)]) > 0
        return replace(self, values=self.values * (is_kept[entries.row] & is_kept[entries.column]))

    def for_kernels(self) -> compiled.Term:
        """Return it as the kernels read it."""
        entries = self.entries
        pattern = {"start": entries.start, "column": entries.column, "diagonal": entries.diagonal}
        place = {"field": self.field, "equation": self.equation, "factor": self.factor, "is_capacity": self.is_capacity}
        return compiled.Term(**pattern, **place, values=self.values, is_single=self.values.dtype == np.float32)
