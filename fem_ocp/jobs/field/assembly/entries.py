"""The entries of matrices that are assembled at every time."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ....all_at_once.system.varying import EntryMap
from ....forms.assemblers import EntryAssembler, Varying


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
