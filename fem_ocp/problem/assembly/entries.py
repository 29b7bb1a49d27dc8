"""Matrices that are assembled at every time, straight into arrays of their entries."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import op2
from ufl.algorithms import extract_type

from ...internals import get_assembler, into_array, matrix_loops
from ...system.varying import EntryMap
from .evaluators import is_empty


class EntryAssembler:
    """Assembles a bilinear form into one number for each pair of nodes that this rank's cells or facets join.

    Looking the entries up in a PETSc matrix takes several times as long as computing them. So Firedrake's kernels get
    an array in the matrix's place, and a map from each cell or facet to its entries.

    Attributes
    ----------
    row, column
        The global node numbers of the entries. Several ranks may have a part of the same one.
    has_gradients
        Without any, the entries of a row do not cancel.
    """

    def __init__(self, V: Any, form: ufl.Form) -> None:
        self.row = self.column = np.zeros(0, np.int64)
        self._loops: list[Any] = []
        self.has_gradients = not is_empty(form, 2) and bool(extract_type(form, ufl.classes.Grad))
        self._extruded = V.mesh().extruded and not is_empty(form, 2)
        if is_empty(form, 2):
            self._values = op2.Dat(op2.Set(0, comm=V.mesh().comm))
            return
        if self._extruded:
            self._assembler = get_assembler(form, mat_type="aij")
            self._matrix = self._assembler.allocate()
            # Their maps list only the lowest layer, so they go through the matrix.
            start, self.column, _ = self._assembler.assemble(tensor=self._matrix).petscmat.getValuesCSR()
            self.row = self._matrix.petscmat.owner_range[0] + np.repeat(np.arange(len(start) - 1), np.diff(start))
            return
        loops, size = matrix_loops(form), V.dof_dset.total_size
        keys = [(nodes.astype(np.int64)[:, :, None] * size + nodes[:, None]).ravel() for _, _, nodes in loops]
        pairs, places = np.unique(np.concatenate(keys), return_inverse=True)
        self.row, self.column = V.dof_dset.lgmap.indices.astype(np.int64)[np.array(np.divmod(pairs, size))]
        self._values = op2.Dat(op2.Set(len(pairs), comm=V.mesh().comm))
        for (loop, used, _), mine in zip(loops, np.split(places, np.cumsum(list(map(len, keys)))), strict=False):
            self._loops.append(into_array(loop, used, mine, self._values))

    def __call__(self) -> np.ndarray:
        """Return the entries' values, which the next call overwrites."""
        if self._extruded:
            return np.asarray(self._assembler.assemble(tensor=self._matrix).petscmat.getValuesCSR()[2])
        self._values.zero()
        for loop in self._loops:
            loop()
        return np.asarray(self._values.data_ro)


def _union(arrays: list[np.ndarray]) -> np.ndarray:
    """They are nearly sorted already, which NumPy's `unique` makes no use of."""
    keys = np.sort(np.concatenate(arrays), kind="stable")
    return keys[np.diff(keys, prepend=-1) > 0]


class EntrySeries:
    """Collects the entries that any assemblers give at this member's steps, on the union of their pairs of nodes."""

    def __init__(
        self, size: int, assemblers: list[EntryAssembler], gather: Callable[[np.ndarray], list[np.ndarray]]
    ) -> None:
        """`gather` returns what every member has."""
        keys = {id(each): each.row * size + each.column for each in assemblers}
        pairs = _union(gather(_union([np.zeros(0, np.int64), *keys.values()])))
        self.row, self.column = np.divmod(pairs, size)
        #: The maps to the system's entries and to their transposes, once they have been made.
        self.maps: dict[bool, EntryMap] = {}
        self._places = {name: np.searchsorted(pairs, some) for name, some in keys.items()}

    @cached_property
    def _is_whole(self) -> dict[int, bool]:
        return {name: np.array_equal(places, np.arange(len(self.row))) for name, places in self._places.items()}

    @cached_property
    def _mirror(self) -> np.ndarray | None:
        """Where each entry's transpose is, if all have one."""
        order = np.lexsort((self.row, self.column))
        is_closed = np.array_equal(self.row[order], self.column) and np.array_equal(self.column[order], self.row)
        return order if is_closed else None

    def is_symmetric(self, values: np.ndarray) -> bool:
        """Whether this rank's matrices (step, entry) all are, to six digits."""
        mixture = np.random.default_rng(0).uniform(1, 2, len(values)).astype(values.dtype) @ values
        return self._mirror is not None and np.allclose(mixture, mixture[self._mirror], rtol=1e-6, atol=0)

    def assemble(self, assembler: EntryAssembler) -> np.ndarray:
        """Return one assembler's entries, which its next call may overwrite."""
        if self._is_whole[id(assembler)]:
            return assembler()
        values = np.zeros(len(self.row))
        values[self._places[id(assembler)]] = assembler()
        return values
