"""Matrices that are assembled at every time, straight into arrays of their entries."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import op2
from ufl.algorithms import extract_type

from ...internals import get_assembler, into_array, loops_of
from ...system.varying import EntryMap
from .evaluators import is_empty
from .sweeps import Assembler, Varying


class EntryAssembler(Assembler):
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
        self._values, self.comm = op2.Dat(op2.Set(0, comm=V.mesh().comm)), V.mesh().comm
        self.loops, self.places = [], []
        self.has_gradients = not is_empty(form, 2) and bool(extract_type(form, ufl.classes.Grad))
        self._extruded = V.mesh().extruded and not is_empty(form, 2)
        if is_empty(form, 2):
            return
        if self._extruded:
            self._assembler = get_assembler(form, mat_type="aij")
            self._matrix = self._assembler.allocate()
            # Their maps list only the lowest layer, so they go through the matrix.
            start, self.column, _ = self._assembler.assemble(tensor=self._matrix).petscmat.getValuesCSR()
            self.row = self._matrix.petscmat.owner_range[0] + np.repeat(np.arange(len(start) - 1), np.diff(start))
            return
        self.loops, size = loops_of(form) or [], V.dof_dset.total_size
        by_loops = [np.asarray(loop.nodes) for loop in self.loops]
        keys = [(nodes.astype(np.int64)[:, :, None] * size + nodes[:, None]).ravel() for nodes in by_loops]
        pairs, places = np.unique(np.concatenate(keys), return_inverse=True)
        self.row, self.column = V.dof_dset.lgmap.indices.astype(np.int64)[np.array(np.divmod(pairs, size))]
        self._values, self.size = op2.Dat(op2.Set(len(pairs), comm=V.mesh().comm)), len(pairs)
        parts = np.split(places.astype(np.int32), np.cumsum(list(map(len, keys))))
        self.places = [part.reshape(-1, nodes.shape[1] ** 2) for part, nodes in zip(parts, by_loops, strict=False)]

    @cached_property
    def _into_array(self) -> list[Callable[[], None]]:
        return [into_array(*each, self._values) for each in zip(self.loops or [], self.places, strict=True)]

    def __call__(self) -> np.ndarray:
        """Return the entries' values, which the next call overwrites."""
        if self._extruded:
            return np.asarray(self._assembler.assemble(tensor=self._matrix).petscmat.getValuesCSR()[2])
        self._values.zero()
        for loop in self._into_array:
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
        """Whether this rank's matrices (entry, step) all are, to six digits."""
        mixture = values @ np.asarray(np.random.default_rng(0).uniform(1, 2, values.shape[1]), values.dtype)
        return self._mirror is not None and np.allclose(mixture, mixture[self._mirror], rtol=1e-6, atol=0)

    def over_time(
        self, assembler: EntryAssembler, varying: Varying, weights: np.ndarray, dtype: type = np.float64
    ) -> np.ndarray:
        """Return one assembler's entries as (entry, time)."""
        found = assembler.over_time(varying, weights, dtype)
        if self._is_whole[id(assembler)]:
            return found
        values: np.ndarray = np.zeros((len(self.row), len(weights)), dtype)
        values[self._places[id(assembler)]] = found
        return values
