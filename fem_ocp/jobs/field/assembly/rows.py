"""Between a mesh's nodes, by step, and the rows of the all-at-once system, by level.

Each member of an ensemble has all its ranks' nodes at its share of the steps 0 … N, and its share of the rows at all.
"""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ....all_at_once.system.members import Members
from ....all_at_once.system.sparse import Halo, LocalRows
from ....all_at_once.system.varying import EntryMap
from ....kernels import compiled


class Rows:
    """The system's rows are the `kept` ones among a rank's owned nodes: the free ones, and any with a bounded control.

    Attributes
    ----------
    mine
        The nodes of this member's rows.
    is_fixed
        Marks those among them that are Dirichlet nodes.
    """

    def __init__(self, members: Members, ranges: np.ndarray, nodes: int, kept: np.ndarray, fixed: np.ndarray) -> None:
        self.members, self._ranges, self.nodes, self.kept, self.fixed = members, ranges, nodes, kept, fixed
        self.mine = kept[members.share(len(kept))]
        self._is_kept = np.isin(np.arange(nodes), kept)
        self.is_fixed = np.isin(self.mine, fixed)
        self.kernels = compiled.Kernels(np.float64, members.whole)

    @cached_property
    def _single_kernels(self) -> compiled.Kernels:
        # The multigrid has compiled these already.
        return compiled.Kernels(np.float32, self.members.whole, coupled=True)

    def kernels_for(self, values: np.ndarray) -> compiled.Kernels:
        """Return the kernels in an array's precision."""
        return self._single_kernels if values.dtype == np.float32 else self.kernels

    def by_steps(self, steps: int) -> np.ndarray:
        """Return zeros for this member's share of the steps 0 … `steps`, and all kept nodes."""
        return np.zeros((len(self.members.share(steps + 1)), len(self.kept)))

    def gathered(self, by_steps: np.ndarray, steps: int) -> np.ndarray:
        """Return (all steps, my rows) for (my steps, all rows)."""
        if self.members.count == 1:
            return by_steps
        by_rows = np.empty((steps + 1, len(self.members.share(by_steps.shape[1]))), by_steps.dtype)
        self.members.to_rows(by_steps, by_rows)
        return by_rows

    def to_levels(self, by_rows: np.ndarray, out: np.ndarray, factor: float = 1.0) -> np.ndarray:
        """Set `out` (row, level) from (step, row), whose step 0 belongs to no level."""
        self.kernels_for(out).transpose(by_rows[1 : out.shape[1] + 1], out, factor)
        return out

    def to_steps(self, field: np.ndarray, steps: int, factor: float = 1.0) -> np.ndarray:
        """Return (step, row) for (row, level), with zeros at the steps that are no level."""
        by_rows = np.zeros((steps + 1, len(field)))
        self.kernels.transpose(field, by_rows[1 : field.shape[1] + 1], factor)
        return by_rows

    def scattered(self, by_rows: np.ndarray) -> np.ndarray:
        """Return (my steps, all rows) for (all steps, my rows)."""
        return self.members.by_items(by_rows, len(self.kept))

    def at_my_steps(self, field: np.ndarray) -> np.ndarray:
        """Return (all rows, my steps from 1 on) for (my rows, level), where every step is a level."""
        if self.members.count == 1:
            return field
        by_steps = self.scattered(self.to_steps(field, field.shape[1]))
        return by_steps[0 in self.members.share(field.shape[1] + 1) :].T

    def at_my_rows(self, values: np.ndarray, steps: int) -> np.ndarray:
        """Return the reverse, for rows of any kind."""
        if self.members.count == 1:
            return values
        by_steps = np.pad(values.T, ((int(0 in self.members.share(steps + 1)), 0), (0, 0)))
        return np.ascontiguousarray(self.gathered(np.ascontiguousarray(by_steps), steps)[1:].T)

    def on_nodes(self, values: np.ndarray | float, fixed_values: np.ndarray | float = 0.0) -> np.ndarray:
        """Return values on all owned nodes, from those on the kept and on the Dirichlet nodes."""
        nodal = np.empty(self.nodes)
        nodal[self._is_kept], nodal[self.fixed] = values, fixed_values
        return nodal

    def entry_map(self, pattern: LocalRows, row: np.ndarray, column: np.ndarray, comm: MPI.Comm) -> EntryMap:
        """Return the map to the system's pattern from my share of entries, which are given by global node numbers.

        Those in the row or the column of a Dirichlet node are left out. `comm` is the mesh's.
        """
        share = self.members.share(len(row))
        numbers = np.full(self.nodes, -1, np.int64)
        first = pattern.ranges[pattern.comm.rank]
        numbers[self.kept] = np.concatenate(self.members.across.allgather(first + np.arange(len(self.mine))))
        numbers[self.fixed] = -1
        wanted, places = np.unique(np.concatenate([row[share], column[share]]), return_inverse=True)
        if comm.size > 1:
            found = Halo(self._ranges, wanted, PETSc.Comm(comm)).ghosts_of(numbers)
        else:
            found = numbers[wanted]
        row, column = found[places].reshape(2, -1)
        origin = np.flatnonzero((row >= 0) & (column >= 0))
        return EntryMap(len(share), pattern, row[origin], column[origin], origin, np.ones(len(origin)))
