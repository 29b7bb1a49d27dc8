"""The members of an ensemble, and how they divide the work.

Each member holds the whole mesh. The members divide its rows among them for the all-at-once vectors, and divide *items*
(time steps, frequencies) among them for work that needs the whole mesh: assembly, block solves, results.
"""

from itertools import pairwise

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...kernels.compiled import aligned_zeros


def even_ranges(count: int, parts: int) -> list[range]:
    """Divide range(count) into `parts` consecutive ranges, as evenly as may be."""
    return [range(count * k // parts, count * (k + 1) // parts) for k in range(parts)]


class Members:
    """The members of an ensemble, or a single one.

    Parameters
    ----------
    across
        Joins the ranks that hold the same part of the mesh, one from each member.
    whole
        Joins all ranks.
    """

    def __init__(self, across: MPI.Comm, whole: MPI.Comm) -> None:
        self.across, self.whole = across, whole
        self.count, self.index = across.size, across.rank

    def agree_on(self, values: np.ndarray, rtol: float = 0, atol: float = 0) -> bool:
        """Return, on all ranks, whether every member has the same `values`."""
        first = self.across.bcast(values)
        same = values.shape == first.shape and np.allclose(values, first, rtol=rtol, atol=atol)
        return bool(self.whole.allreduce(same, op=MPI.LAND))

    def share(self, count: int, block: int = 1) -> range:
        """Return this member's share of `count` items or rows, which stay together in blocks."""
        blocks = even_ranges(count // block, self.count)[self.index]
        return range(block * blocks.start, block * blocks.stop)

    def owner(self, item: int, count: int) -> int:
        """Return the member whose share of `count` items has `item`."""
        return next(member for member, share in enumerate(even_ranges(count, self.count)) if item in share)

    def room(self, by_rows: np.ndarray, rows: int) -> np.ndarray:
        """Return the array that `to_items` needs for `by_rows`: itself, if there is nothing to exchange."""
        if self.count == 1:
            return by_rows
        return aligned_zeros((len(self.share(len(by_rows))), rows, *by_rows.shape[2:]), by_rows.dtype)

    def to_items(self, by_rows: np.ndarray, by_items: np.ndarray) -> None:
        """Move (all items, my rows, …) into (my items, all rows, …)."""
        if self.count > 1:
            self._exchange(*self._pieces(by_rows, by_items))

    def by_items(self, by_rows: np.ndarray, rows: int) -> np.ndarray:
        """Return (my items, all `rows`, …) for (all items, my rows, …)."""
        by_items = self.room(by_rows, rows)
        self.to_items(by_rows, by_items)
        return by_items

    def to_rows(self, by_items: np.ndarray, by_rows: np.ndarray) -> None:
        """Move (my items, all rows, …) into (all items, my rows, …). The members' rows need not be as many."""
        if self.count > 1:
            self._exchange(*reversed(self._pieces(by_rows, by_items)))

    def _pieces(self, by_rows: np.ndarray, by_items: np.ndarray) -> tuple[list[list[np.ndarray]], ...]:
        """Cut both arrays into contiguous pieces, listed by the member that has their counterparts."""
        items = even_ranges(len(by_rows), self.count)
        rows = [range(*ends) for ends in pairwise(np.cumsum([0, *self.across.allgather(by_rows.shape[1])]))]
        return (
            [[by_rows[item] for item in share] for share in items],
            [[item[share.start : share.stop] for item in by_items] for share in rows],
        )

    def _exchange(self, outgoing: list[list[np.ndarray]], incoming: list[list[np.ndarray]]) -> None:
        others = [member for member in range(self.count) if member != self.index]
        requests = [self.across.Irecv(piece, member) for member in others for piece in incoming[member]]
        requests += [self.across.Isend(piece, member) for member in others for piece in outgoing[member]]
        for piece, place in zip(outgoing[self.index], incoming[self.index], strict=True):
            place[...] = piece
        MPI.Request.Waitall(requests)

    def spread(self, matrix: PETSc.Mat, block: int = 1) -> PETSc.Mat:
        """Return a matrix that every member has a copy of as one matrix over all ranks."""
        if self.count == 1:
            return matrix
        rows, columns = (self.share(count, block) for count in matrix.getLocalSize())
        # A column's new number is its place among the ranks' shares, laid end to end.
        old_first = matrix.getOwnershipRangeColumn()[0] + columns.start
        old_firsts, counts = np.array(self.whole.allgather((old_first, len(columns)))).T
        moves = (np.cumsum(counts) - counts - old_firsts)[counts > 0]
        order = np.argsort(old_firsts[counts > 0])
        start, column, values = matrix.getValuesCSR()
        mine = slice(start[rows.start], start[rows.stop])
        share = np.searchsorted(old_firsts[counts > 0][order], column[mine], side="right") - 1
        csr = (
            start[rows.start : rows.stop + 1] - mine.start,
            (column[mine] + moves[order][share]).astype(PETSc.IntType),
            values[mine],
        )
        return PETSc.Mat().createAIJ(((len(rows), None), (len(columns), None)), csr=csr, comm=self.whole)
