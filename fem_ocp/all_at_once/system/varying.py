"""Matrices in space that vary in time. They have values only on the entries that do."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ...kernels import compiled
from .hierarchy import Grid
from .sparse import LocalRows
from .transfer import Transfer, first_number, sent_to_owners

#: A matrix counts as semidefinite if this share more of its diagonal makes it so.
ROUNDING = 1e-5


class Entries:
    """Some entries of a pattern, by their sorted `places` in it."""

    def __init__(self, rows: LocalRows, places: np.ndarray) -> None:
        self.rows, self.places = rows, places
        self.row, self.column = rows.row_of_entry[places], rows.column[places]
        self.start = np.searchsorted(self.row, np.arange(rows.rows + 1)).astype(np.int32)
        self.in_node = rows.in_node(self.row, self.column)
        self.diagonal = self.in_node[np.arange(rows.rows), np.arange(rows.rows) % rows.components]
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


class EntryMap(Transfer):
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
        origin = origin + first_number(comm, count)
        row, column, origin, weight = sent_to_owners(comm, pattern.ranges, row, column, origin, weight)
        places = pattern.places_of(row, column)
        is_used = np.bincount(places, minlength=len(pattern.column)) > 0
        self.entries = Entries(pattern, np.flatnonzero(is_used))
        super().__init__(comm, len(self.entries.places), count, (np.cumsum(is_used) - 1)[places], origin, weight)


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

    def is_in(self, field: int, equation: int) -> bool:
        """Return whether it is a part of this block, and acts at each level by itself."""
        return (self.field, self.equation) == (field, equation) and not self.is_capacity

    def at(self, places: Any) -> np.ndarray:
        """Return some of the matrix's values, in double precision."""
        return self.factor * np.asarray(self.values[places], float)

    def node_blocks(self) -> np.ndarray:
        """Return the entries that join the rows of each node, as (node, row, column, level)."""
        in_node = self.entries.rows.by_nodes(self.entries.in_node)
        blocks = np.zeros((*in_node.shape, self.values.shape[1]))
        blocks[in_node >= 0] = self.at(in_node[in_node >= 0])
        return blocks

    def where_convex(self) -> "Term":
        """Return it without the rows and columns, at each level, of the nodes whose own block is not semidefinite."""
        entries, rows = self.entries, self.entries.rows
        marks = np.repeat(is_semidefinite(self.node_blocks()), rows.components, axis=0).astype(np.float32)
        if rows.comm.tompi4py().allreduce(marks.all(), op=MPI.LAND):
            return self
        is_kept = np.concatenate([marks, rows.halo.ghosts_of(marks)]) > 0
        return replace(self, values=self.values * (is_kept[entries.row] & is_kept[entries.column]))

    def for_kernels(self) -> compiled.Term:
        """Return it as the kernels read it."""
        entries = self.entries
        pattern = {"start": entries.start, "column": entries.column, "in_node": entries.in_node}
        place = {"field": self.field, "equation": self.equation, "factor": self.factor, "is_capacity": self.is_capacity}
        return compiled.Term(**pattern, **place, values=self.values, is_single=self.values.dtype == np.float32)


def is_semidefinite(blocks: np.ndarray) -> np.ndarray:
    """Return by (node, level) whether symmetric blocks (node, row, column, level) are, by their pivots."""
    pivot = blocks[:, 0, 0]
    if blocks.shape[1] == 1:
        return np.asarray(pivot >= 0)
    column = blocks[:, 1:, 0]
    with np.errstate(all="ignore"):
        multipliers = np.where(column == 0, 0, column / ((1 + ROUNDING) * pivot[:, None]))
        rest = blocks[:, 1:, 1:] - multipliers[:, :, None] * column[:, None]
    return np.asarray((pivot >= 0) & is_semidefinite(rest))
