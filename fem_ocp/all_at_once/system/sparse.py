"""PETSc matrices as the kernels read them: local rows on one pattern, and a halo for the other ranks' columns."""

from collections.abc import Callable, Mapping
from functools import cache, cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from ...kernels import compiled
from ...kernels.compiled import ENTRIES_AHEAD, Kernels, Pattern

T = TypeVar("T")


def map_distinct(function: Callable[[PETSc.Mat], T], matrices: Mapping[str, PETSc.Mat]) -> dict[str, T]:
    """Apply `function` once to each distinct matrix; names that shared a matrix share the result."""
    distinct = {id(matrix): matrix for matrix in matrices.values()}
    results = {key: function(matrix) for key, matrix in distinct.items()}
    return {name: results[id(matrix)] for name, matrix in matrices.items()}


def linear_combination(*terms: tuple[float, PETSc.Mat]) -> PETSc.Mat:
    """Return Σ weight · matrix as a new matrix."""
    (weight, first), *others = terms
    total = first.copy()
    total.scale(weight)
    for weight, matrix in others:
        total.axpy(weight, matrix, structure=PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return total


class Halo:
    """Copies of the rows that other ranks own. A row may be any size, and each neighbour gets one message.

    Parameters
    ----------
    ranges
        The ranks' ownership ranges.
    ghosts
        Global numbers of the rows to copy.
    """

    def __init__(self, ranges: np.ndarray, ghosts: np.ndarray, comm: PETSc.Comm) -> None:
        self.count = len(ghosts)
        self._forest = None
        if comm.size > 1:
            owners = np.searchsorted(ranges, ghosts, side="right") - 1
            remote = np.column_stack([owners, ghosts - ranges[owners]]).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(int(ranges[comm.rank + 1] - ranges[comm.rank]), None, remote)

    def fetch(self, owned: np.ndarray, ghost: np.ndarray) -> None:
        """Fill `ghost` from the owners' rows."""
        if self._forest is not None:
            row = _row_type(ghost.shape[1:], ghost.itemsize)
            self._forest.bcastBegin(row, owned, ghost, MPI.REPLACE)
            self._forest.bcastEnd(row, owned, ghost, MPI.REPLACE)

    def ghosts_of(self, owned: np.ndarray) -> np.ndarray:
        """Return the ghost rows of `owned`."""
        ghost = np.empty((self.count, *owned.shape[1:]), owned.dtype)
        self.fetch(owned, ghost)
        return ghost

    def add_to_owners(self, ghost: np.ndarray, owned: np.ndarray) -> None:
        """Add each ghost row to the row that it is a copy of."""
        if self._forest is not None:
            # PETSc sums only its own real type, so the rows are gathered and summed here.
            count, rounds = self._arrivals
            row = _row_type(ghost.shape[1:], ghost.itemsize)
            received = np.empty((count, *ghost.shape[1:]), ghost.dtype)
            self._forest.gatherBegin(row, ghost, received)
            self._forest.gatherEnd(row, ghost, received)
            for rows, places in rounds:
                owned[rows] += received[places]

    def for_kernels(self, kernels: Kernels) -> compiled.Halo | None:
        """Return the halo for rows of one batch of frequencies, as the V-cycle uses it."""
        if self._forest is None:
            return None
        degree = self._forest.computeDegree()
        original = np.repeat(np.arange(len(degree), dtype=np.int32), degree)
        received = compiled.aligned_zeros((len(original), 2, kernels.batch_size), kernels.dtype)
        return compiled.Halo(self._forest, _row_type(received.shape[1:], received.itemsize), original, received)

    @cached_property
    def _arrivals(self) -> tuple[int, list[tuple[np.ndarray, np.ndarray]]]:
        """The number of rows that a gather brings, and those rows in rounds that name no owned row twice."""
        assert self._forest is not None
        degree = self._forest.computeDegree()
        first = np.cumsum(degree) - degree
        rounds = [np.flatnonzero(degree > k) for k in range(degree.max(initial=0))]
        return int(degree.sum()), [(rows, first[rows] + k) for k, rows in enumerate(rounds)]


@cache
def _row_type(shape: tuple[int, ...], itemsize: int) -> MPI.Datatype:
    return MPI.INT.Create_contiguous(int(np.prod(shape)) * itemsize // MPI.INT.size).Commit()


class LocalRows:
    """This rank's rows of several matrices, on the union of their patterns.

    Columns are numbered locally and sorted: the owned ones, then `ghosts`. A node has `components` rows.

    Attributes
    ----------
    values
        The entries of each matrix, by name.
    """

    def __init__(self, matrices: Mapping[str, PETSc.Mat], components: int = 1) -> None:
        self.components = components
        some = next(iter(matrices.values()))
        self.comm = some.comm
        self.ranges = some.getOwnershipRangesColumn()
        self.rows, self.owned = some.getLocalSize()
        self.size = some.getSize()[1]
        first, last = some.getOwnershipRangeColumn()
        stored = map_distinct(lambda matrix: matrix.getValuesCSR(), matrices)
        start, column, values = _on_one_pattern({id(csr): csr for csr in stored.values()}, self.size)
        self.ghosts = np.zeros(0, int)
        if self.comm.size > 1:
            foreign = (column < first) | (column >= last)
            self.ghosts, place = np.unique(column[foreign], return_inverse=True)
            column = column - first
            column[foreign] = self.owned + place
            order = scipy.sparse.csr_array((np.arange(len(column)), column, start), shape=(self.rows, self.size))
            order.sort_indices()
            column, values = order.indices, {key: entries[order.data] for key, entries in values.items()}
        self.start = start.astype(np.int32)
        self.column = np.pad(column.astype(np.int32), ENTRIES_AHEAD)[ENTRIES_AHEAD:-ENTRIES_AHEAD]
        self.values = {name: values[id(csr)] for name, csr in stored.items()}
        self.halo = Halo(self.ranges, self.ghosts, self.comm)
        self.pattern = Pattern(rows=self.rows, owned=self.owned, start=self.start, column=self.column)

    @cached_property
    def row_of_entry(self) -> np.ndarray:
        """The row that each entry is in."""
        return np.repeat(np.arange(self.rows, dtype=np.int32), np.diff(self.start))

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Where each row's diagonal entry is."""
        return np.flatnonzero(self.column == self.row_of_entry).astype(np.int32)

    @cached_property
    def in_own_component(self) -> np.ndarray:
        """Marks the entries whose row and column belong to the same component."""
        return np.asarray((self.column_numbers[self.column] - self.row_of_entry) % self.components == 0)

    def in_node(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Return by (row, component) which of some entries lies in that column of the row's own node, or −1."""
        found = np.full((self.rows, self.components), -1, np.int32)
        inside = np.flatnonzero(row // self.components == column // self.components)
        found[row[inside], column[inside] % self.components] = inside
        return found

    def by_rows(self, by_components: np.ndarray) -> np.ndarray:
        """Return each row's entry of an array (component, …)."""
        return np.asarray(by_components[np.arange(self.rows) % self.components])

    def by_nodes(self, by_rows: np.ndarray) -> np.ndarray:
        """Return an array (row, …) as (node, component, …)."""
        return by_rows.reshape(self.rows // self.components, self.components, *by_rows.shape[1:])

    def whole_nodes(self, marks: np.ndarray) -> np.ndarray:
        """Mark all rows of the nodes that have a marked one."""
        return np.repeat(self.by_nodes(marks).any(axis=1), self.components)

    def largest_by_component(self, by_rows: np.ndarray) -> np.ndarray:
        """Return the largest of all ranks' values (row, …) as (component, …). NaN counts as infinite."""
        largest = np.nan_to_num(self.by_nodes(by_rows).max(axis=0, initial=-np.inf), nan=np.inf, posinf=np.inf)
        self.comm.tompi4py().Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        return np.asarray(largest)

    def row_sums(self, entries: np.ndarray) -> np.ndarray:
        """Sum `entries` along each row."""
        return np.bincount(self.row_of_entry, entries, self.rows).astype(float)

    @cached_property
    def column_numbers(self) -> np.ndarray:
        """The global number of each local column."""
        return np.concatenate([self.ranges[self.comm.rank] + np.arange(self.owned), self.ghosts]).astype(np.int64)

    def places_of(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Return where the entries with these local rows and global columns are. The pattern must have them."""
        keys = self.row_of_entry.astype(np.int64) * self.size + self.column_numbers[self.column]
        order = np.argsort(keys, kind="stable")
        return np.asarray(order[np.searchsorted(keys[order], row.astype(np.int64) * self.size + column)])

    def touches(self, marks: np.ndarray) -> np.ndarray:
        """Mark the entries in the marked rows and in their columns."""
        by_column = np.concatenate([marks, self.halo.ghosts_of(marks.astype(np.int32)) > 0])
        return np.asarray(marks[self.row_of_entry] | by_column[self.column])

    def apart(self, entries: np.ndarray, marks: np.ndarray) -> np.ndarray:
        """Return a matrix in which the marked rows and their columns have only their diagonal."""
        return np.asarray(entries * (~self.touches(marks) | (self.column == self.row_of_entry)))

    def as_petsc(self, entries: np.ndarray) -> PETSc.Mat:
        """Return a square matrix on this pattern."""
        matrix = PETSc.Mat().createAIJ(((self.rows, self.size),) * 2, comm=self.comm)
        places = (self.column_numbers[each].astype(PETSc.IntType) for each in (self.row_of_entry, self.column))
        matrix.setPreallocationCOO(*places)
        matrix.setValuesCOO(entries)
        return matrix

    def multiply(self, kernels: Kernels, entries: np.ndarray, fields: np.ndarray, field: int = 0) -> np.ndarray:
        """Return a matrix times every level of one field. `fields` is (row, level) or (row, field, level)."""
        levels = fields.shape[-1]
        width = int(np.prod(fields.shape[1:]))
        out = np.empty((self.rows, levels), kernels.dtype)
        operand = fields, self.halo.ghosts_of(fields), width, field * levels, levels
        kernels.over_rows("multiply_levels", self.rows, levels, self.pattern, entries, *operand, out)
        return out

    def squares(self, kernels: Kernels, entries: np.ndarray, fields: np.ndarray, field: int) -> np.ndarray:
        """Return this rank's part of xᵀ · matrix · x at each level, for one field of (row, field, level)."""
        levels = fields.shape[-1]
        width = int(np.prod(fields.shape[1:]))
        sums = np.zeros(levels)
        operand = (fields, self.halo.ghosts_of(fields), width, field * levels, levels)
        kernels.call("add_squares", self.pattern, entries, *operand, sums)
        return sums

    def smoother_diagonal(self, entries: np.ndarray) -> np.ndarray:
        """Return the diagonal, enlarged where other ranks' columns weigh so much that Gauss-Seidel could diverge."""
        diagonal = entries[self.diagonal]
        if len(self.ghosts) == 0:
            return np.asarray(diagonal)
        foreign = self.row_sums(abs(entries) * (self.column >= self.owned))
        return np.asarray(np.maximum(diagonal, (diagonal + foreign) * 2 / 3))

    def dense(self, entries: np.ndarray) -> np.ndarray:
        """Return the whole of a small matrix, on every rank."""
        mine = np.zeros((self.rows, self.size))
        mine[self.row_of_entry, self.column_numbers[self.column]] = entries
        return np.vstack(self.comm.tompi4py().allgather(mine))


def _on_one_pattern(
    stored: dict[int, tuple[np.ndarray, ...]], columns: int
) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    start, column, _ = next(iter(stored.values()))
    if all(np.array_equal(csr[0], start) and np.array_equal(csr[1], column) for csr in stored.values()):
        return start, column, {key: csr[2] for key, csr in stored.items()}
    row_offsets = np.arange(len(start), dtype=np.int64) * columns
    places = {key: np.repeat(row_offsets[:-1], np.diff(csr[0])) + csr[1] for key, csr in stored.items()}
    union = np.unique(np.concatenate(list(places.values())))
    values = {key: np.zeros(len(union)) for key in stored}
    for key, csr in stored.items():
        values[key][np.searchsorted(union, places[key])] = csr[2]
    return np.searchsorted(union, row_offsets), union % columns, values
