"""The unknowns of a space, mixed or not, as one array on each rank.

An array has each component in turn, with its owned nodes and then its halo's. A field is *consistent*: every rank has
the whole value of each of its entries. A residual or a load is *additive*: its value is the sum of the ranks' entries.
Kernels and matrices take the first kind and give the second, and the dot product of one of each is a plain sum over
ranks. So only solves and norms exchange halos (Douglas, Haase and Langer, 2003).
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI
from petsc4py import PETSc

from ..common.collective import on_all_ranks
from ..internals import with_halo
from .regions import Region


def is_real(space: Any) -> bool:
    """Return whether a space is "R", with one value for the whole mesh."""
    return bool(space.ufl_element().family() == "Real")


def mesh_of(space: Any) -> Any:
    """Return a space's mesh. A mixed one has a sequence of them, which here are all the same."""
    return next(iter(space)).mesh()


def halo_size(space: Any) -> int:
    """Return the entries of a space that is not mixed, with its halo's."""
    return int(space.block_size * (1 if is_real(space) else space.node_set.total_size))


def stored_size(space: Any) -> int:
    """Return the entries of a space that is not mixed, as its Functions have them in ``dat.data``."""
    return int(space.block_size * (1 if is_real(space) else space.node_set.size))


def with_halos(space: Any, stored: np.ndarray) -> np.ndarray:
    """Return the consistent array for what a Function on any space has in ``dat.data``."""
    if space.mesh().comm.size == 1:
        return stored.ravel()
    parts = np.split(stored.ravel(), np.cumsum([stored_size(each) for each in space])[:-1])
    return np.concatenate(
        [
            part if is_real(each) else with_halo(each.node_set, part.reshape(-1, each.block_size)).ravel()
            for each, part in zip(space, parts, strict=True)
        ]
    )


def entries_of_nodes(nodes: np.ndarray, space: Any) -> np.ndarray:
    """Return the entries of a space's nodes, which take the place of those along the last axis."""
    size = space.block_size
    if size == 1:
        return nodes
    entries = size * nodes[..., None] + np.arange(size, dtype=nodes.dtype)
    return entries.reshape(*nodes.shape[:-1], size * nodes.shape[-1])


class Numbering:
    """That of any space. A vector component has the entries of each node together.

    Attributes
    ----------
    components
        The slice of each.
    stored, owned
        The entries that a Function has in ``dat.data``, and those that this rank answers for. They differ only for an
        "R" component, which every rank stores and the first owns.
    """

    def __init__(self, space: Any) -> None:
        self.space = space
        self.mesh = mesh_of(space)
        self.comm: MPI.Comm = self.mesh.comm
        ends = np.cumsum([0, *map(halo_size, space)])
        self.size = int(ends[-1])
        self.components = [slice(int(first), int(last)) for first, last in zip(ends, ends[1:], strict=False)]
        stored = [first + np.arange(stored_size(each)) for first, each in zip(ends, space, strict=False)]
        self.stored = np.concatenate(stored)
        self.is_owned = np.zeros(self.size, bool)
        for entries, each in zip(stored, space, strict=True):
            self.is_owned[entries] = not is_real(each) or self.comm.rank == 0
        self.owned = np.flatnonzero(self.is_owned)
        self.ranges = np.cumsum([0, *self.comm.allgather(len(self.owned))])
        self.global_size = int(self.ranges[-1])
        self.numbers = self._global_numbers()
        self._places: dict[Region, np.ndarray] = {}

    def _global_numbers(self) -> np.ndarray:
        numbers = np.zeros(self.size)
        numbers[self.owned] = self.ranges[self.comm.rank] + np.arange(len(self.owned))
        numbers = with_halos(self.space, numbers[self.stored])
        for each, entries in zip(self.space, self.components, strict=True):
            if is_real(each):
                numbers[entries] = self.comm.bcast(numbers[entries])
        return numbers.astype(np.int64)

    def places(self, region: Region) -> np.ndarray:
        """Return the entries (entity, test function) that a kernel adds to."""
        if region not in self._places:
            shape = region.count, region.sides
            tables = list(map(entries_of_nodes, region.tables(self), self.space))
            by_sides = [
                table.reshape(*shape, table.shape[1] // shape[1]) + entries.start
                for table, entries in zip(tables, self.components, strict=True)
            ]
            width = sum(table.shape[1] for table in tables)
            self._places[region] = np.concatenate(by_sides, axis=2, dtype=np.int32).reshape(region.count, width)
        return self._places[region]

    @cached_property
    def _forest(self) -> PETSc.SF:
        ranks = np.searchsorted(self.ranges, self.numbers, side="right") - 1
        roots = np.column_stack([ranks, self.numbers - self.ranges[ranks]]).astype(PETSc.IntType)
        forest = PETSc.SF().create(self.comm)
        forest.setGraph(len(self.owned), None, roots)
        return forest

    def to_owners(self, additive: np.ndarray) -> np.ndarray:
        """Return the owned entries of an additive vector's value. It may be that very array."""
        if self.comm.size == 1:
            return additive
        additive = np.ascontiguousarray(additive)
        owned = np.zeros(len(self.owned))
        self._forest.reduceBegin(MPI.DOUBLE, additive, owned, MPI.SUM)
        self._forest.reduceEnd(MPI.DOUBLE, additive, owned, MPI.SUM)
        return owned

    def from_owners(self, owned: np.ndarray) -> np.ndarray:
        """Return the consistent vector with these owned entries. It may be that very array."""
        if self.comm.size == 1:
            return owned
        owned = np.ascontiguousarray(owned)
        consistent = np.empty(self.size)
        self._forest.bcastBegin(MPI.DOUBLE, owned, consistent, MPI.REPLACE)
        self._forest.bcastEnd(MPI.DOUBLE, owned, consistent, MPI.REPLACE)
        return consistent

    def consistent(self, additive: np.ndarray) -> np.ndarray:
        """Return an additive vector's value."""
        return self.from_owners(self.to_owners(additive))

    def additive(self, stored: np.ndarray) -> np.ndarray:
        """Return the additive vector for what a Cofunction has in ``dat.data``."""
        additive = np.zeros(self.size)
        additive[self.stored] = stored
        return additive * self.is_owned

    def sum(self, mine: Any) -> Any:
        """Return the sum of the ranks' numbers or arrays."""
        return mine if self.comm.size == 1 else self.comm.allreduce(mine)

    def all(self, holds: Any) -> bool:
        """Return whether something holds on every rank."""
        return on_all_ranks(self.comm, holds)

    def largest(self, mine: np.ndarray) -> np.ndarray:
        """Return the largest of the ranks' arrays, entry by entry. A NaN on any is one on all."""
        return mine if self.comm.size == 1 else np.max(self.comm.allgather(mine), axis=0)

    def gathered(self, additive: np.ndarray) -> np.ndarray:
        """Return an additive vector's value, whole and in the global order."""
        return np.concatenate(self.comm.allgather(self.to_owners(additive)))


class Pattern:
    """The pairs of unknowns that some regions join. A matrix is an additive array with a value for each pair."""

    def __init__(self, numbering: Numbering, regions: list[Region]) -> None:
        self.numbering = numbering
        joined = sparse.eye_array(numbering.size, dtype=np.float32, format="csr")
        for table in map(numbering.places, regions):
            starts = np.arange(len(table) + 1) * table.shape[1]
            parts = np.ones(table.size, np.float32), table.ravel(), starts
            incidence = sparse.csr_array(parts, (len(table), numbering.size))
            joined = joined + incidence.T @ incidence
        joined = sparse.csr_array(joined).sorted_indices()
        self.size = joined.nnz
        self.starts = joined.indptr.astype(np.int32)
        self.column = joined.indices.astype(np.int32)
        self.row = np.repeat(np.arange(numbering.size, dtype=np.int32), np.diff(self.starts))
        self.diagonal = np.flatnonzero(self.row == self.column)
        self._matrix = self.as_scipy(np.zeros(self.size))
        self._transpose = self._matrix.T
        self._places: dict[Region, np.ndarray] = {}

    def as_scipy(self, values: np.ndarray) -> sparse.csr_array:
        """Return this rank's part of a matrix."""
        return sparse.csr_array((values, self.column, self.starts), (self.numbering.size,) * 2)

    def places(self, region: Region) -> np.ndarray:
        """Return the entries (entity, pair of a test and a trial function) that a kernel adds to."""
        if region not in self._places:
            table = self.numbering.places(region)
            count, width = table.shape
            found = np.zeros(0, np.int32)
            if count:
                positions = self.as_scipy(1 + np.arange(self.size, dtype=np.int32))
                found = positions[np.repeat(table, width, axis=1).ravel(), np.tile(table, width).ravel()] - 1
            if (found < 0).any():
                raise ValueError("A term gains an integral over inner facets as the unknowns change; give it always.")
            self._places[region] = np.ascontiguousarray(found, np.int32).reshape(count, width**2)
        return self._places[region]

    @cached_property
    def mirror(self) -> np.ndarray:
        """Where each entry is in the transpose."""
        return np.asarray(self.as_scipy(np.arange(self.size)).tocsc().data)

    def multiply(self, values: np.ndarray, fields: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return a matrix times a consistent vector, or times such columns."""
        if not (fields[:1].any() or fields.any()):  # a state at rest, or a load of nothing
            return np.zeros(fields.shape)
        matrix = self._transpose if transposed else self._matrix
        matrix.data = values
        return matrix @ fields
