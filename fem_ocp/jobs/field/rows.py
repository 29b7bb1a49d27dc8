"""Between a model's entries and the rows of the all-at-once system.

Each member of an ensemble has all its ranks' entries at its share of the times, and its share of the rows at all times.
Arrays have time as their last axis, and `times` says which of 0 … N they have when they are whole.
"""

from functools import cached_property

import numpy as np

from ...all_at_once.system.members import Members
from ...all_at_once.system.transfer import Transfer, first_number, sent_to_owners
from ...forms.numbering import Numbering
from ...kernels import compiled


class Rows:
    """The system has a row for each component of every node at which some entry `is_needed`.

    Attributes
    ----------
    kept, mine
        The owned entries of all members' rows, and of this member's.
    is_fixed
        Marks those of its rows that are Dirichlet nodes.
    numbers
        By entry, the number of its row among those of all ranks, or −1.
    """

    def __init__(
        self, numbering: Numbering, members: Members, steps: int, is_fixed: np.ndarray, is_needed: np.ndarray
    ) -> None:
        self.numbering = numbering
        self.members = members
        self.last = steps
        self.components = count = len(numbering.components)
        self.nodes = numbering.size // count
        self.component_of_entry = np.arange(numbering.size) // max(1, self.nodes)
        nodes = np.flatnonzero((is_needed & numbering.is_owned).reshape(count, self.nodes).any(axis=0))
        self.kept = (nodes[:, None] + self.nodes * np.arange(count)).ravel()
        self.mine = self.kept[members.share(len(self.kept), count)]
        self.is_fixed_entry = is_fixed
        self.is_fixed = is_fixed[self.mine]
        first = first_number(members.whole, len(self.mine))
        self.numbers = self.by_entries(np.concatenate(members.across.allgather(first + np.arange(len(self.mine)))))
        self.kernels = compiled.Kernels(np.float64, members.whole)

    def by_entries(self, numbers: np.ndarray) -> np.ndarray:
        """Return the numbers that their owners give the `kept` entries, by entry. The others have −1."""
        additive = np.zeros(self.numbering.size)
        additive[self.kept] = numbers + 1
        return self.numbering.consistent(additive).astype(np.int64) - 1

    def my(self, times: range) -> range:
        """Return this member's share of some times."""
        share = self.members.share(self.last + 1)
        start = max(share.start, times.start)
        return range(start, max(start, min(share.stop, times.stop)))

    def to_items(self, values: np.ndarray, times: range, block: int = 1) -> np.ndarray:
        """Return (my items, times) for (all items, my times)."""
        members = self.members
        if members.count == 1:
            return values
        share, mine = members.share(self.last + 1), self.my(times)
        by_times = np.zeros((len(share), len(values)), values.dtype)
        by_times[mine.start - share.start : mine.stop - share.start] = values.T
        by_items = np.empty((self.last + 1, len(members.share(len(values), block))), values.dtype)
        members.to_rows(by_times, by_items)
        return np.ascontiguousarray(by_items[times.start : times.stop].T)

    def to_times(self, values: np.ndarray, times: range, items: int) -> np.ndarray:
        """Return (all `items`, my times) for (my items, times)."""
        members = self.members
        if members.count == 1:
            return values
        share, mine = members.share(self.last + 1), self.my(times)
        by_items = np.zeros((self.last + 1, len(values)))
        by_items[times.start : times.stop] = values.T
        by_times = members.by_items(by_items, items)
        return np.ascontiguousarray(by_times[mine.start - share.start : mine.stop - share.start].T)

    @cached_property
    def _my_entries(self) -> np.ndarray:
        return np.array(self.members.share(self.numbering.size), int)

    @cached_property
    def _summing(self) -> Transfer:
        whole, entries = self.members.whole, self._my_entries
        counted = np.flatnonzero(~self.is_fixed_entry[entries])
        ranges = np.cumsum([0, *whole.allgather(len(self.mine))])
        origin = first_number(whole, len(entries)) + counted
        row, origin = sent_to_owners(whole, ranges, self.numbers[entries[counted]], origin)
        return Transfer(whole, len(self.mine), len(entries), row, origin, np.ones(len(row)))

    @cached_property
    def _spreading(self) -> Transfer:
        numbers = self.numbers[self._my_entries]
        target = np.flatnonzero(numbers >= 0)
        return Transfer(self.members.whole, len(numbers), len(self.mine), target, numbers[target], np.ones(len(target)))

    def summed(self, additive: np.ndarray, times: range, factors: np.ndarray) -> np.ndarray:
        """Return additive vectors (entry, my times) as (row, times), with a factor for each component.

        Dirichlet nodes get zero.
        """
        return self._summing.apply(self.kernels, self.to_items(additive, times), np.resize(factors, len(self.mine)))

    def summed_once(self, additive: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Return the same for one vector, which all members have."""
        values = self.numbering.consistent(additive)[self.mine] * np.resize(factors, len(self.mine))
        return np.where(self.is_fixed, 0.0, values)

    def spread(
        self, values: np.ndarray, times: range, factors: np.ndarray, field: int = 0, with_fixed: bool = False
    ) -> np.ndarray:
        """Return values (row, times), or one field of (row, field, times), as consistent (entry, my times)."""
        entries = self._my_entries
        weights = factors[self.component_of_entry[entries]] * (with_fixed | ~self.is_fixed_entry[entries])
        return self.to_times(self._spreading.apply(self.kernels, values, weights, field), times, self.numbering.size)
