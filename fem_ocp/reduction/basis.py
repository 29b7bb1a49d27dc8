"""A reduced basis: a few dozen fields in which the state's responses to the variables lie.

Each component has fields of its own, and so have the entries whose values are given. A Galerkin projection then needs
no units, and keeps Dirichlet values exactly.
"""

from dataclasses import dataclass

import numpy as np

from ..forms.numbering import Numbering
from ..stepping.reduced import Point

#: How well a basis holds the responses of a linear equation, and of one whose linearisation will change.
EXACT, APPROXIMATE = 1e-7, 1e-4
#: A proper orthogonal decomposition keeps modes down to the basis's accuracy divided by this.
TRUNCATION_MARGIN = 3
#: A state with no more unknowns is its own basis.
FEW_UNKNOWNS = 20
#: A decomposition of snapshots keeps no more fields than this in a group.
MOST_FIELDS = 160


def basis_accuracy(is_linear: bool) -> float:
    """Return the share of the state's responses that a basis may lack."""
    return EXACT if is_linear else APPROXIMATE


@dataclass(eq=False)
class Basis:
    """Consistent `vectors` (entry, field), and for each the number of its group."""

    vectors: np.ndarray
    groups: np.ndarray


class Groups:
    """The `entries` of each group: a component's free unknowns, or its given ones. Empty groups are left out."""

    def __init__(self, numbering: Numbering, is_given: np.ndarray) -> None:
        self.numbering = numbering
        components = [np.arange(each.start, each.stop) for each in numbering.components]
        groups = [each[is_given[each] == kind] for each in components for kind in (False, True)]
        self.entries = [each for each in groups if numbering.sum(len(each))]

    def inner(self, group: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the products of two sets of rows on a group's entries."""
        if self.numbering.comm.size > 1:
            left = left * self.numbering.is_owned[self.entries[group]]
        return np.asarray(self.numbering.sum(left @ right.T))

    def norms(self, group: int, rows: np.ndarray) -> np.ndarray:
        """Return the norm of each row on a group's entries."""
        weights = self.numbering.is_owned[self.entries[group]].astype(float)
        return np.sqrt(self.numbering.sum(rows**2 @ weights))

    def decomposed(self, group: int, rows: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the singular values above `least`, and their fields. A Gram matrix would lose the small ones."""
        comm = self.numbering.comm
        is_owned = self.numbering.is_owned[self.entries[group]]
        triangle = np.linalg.qr(rows[:, is_owned].T, mode="r")
        stacked = np.vstack(comm.allgather(triangle))
        decomposition = np.linalg.svd(stacked, full_matrices=False) if comm.rank == 0 else None
        _, sizes, mixtures = comm.bcast(decomposition)
        kept = np.flatnonzero(sizes > least)[:MOST_FIELDS]
        return sizes[kept], mixtures[kept] / sizes[kept, None] @ rows

    def basis(self, fields: list[np.ndarray]) -> Basis:
        """Return the basis that consists of each group's fields (field, entry)."""
        counts = [len(each) for each in fields]
        vectors = np.zeros((self.numbering.size, sum(counts)))
        for entries, rows, last in zip(self.entries, fields, np.cumsum(counts), strict=True):
            vectors[entries, last - len(rows) : last] = rows.T
        return Basis(vectors, np.repeat(np.arange(len(counts)), counts))


def whole_basis(point: Point) -> Basis:
    """Return the basis that has a field for each unknown."""
    numbering = point.model.discretisation.numbering
    components = np.zeros(numbering.size)
    for number, entries in enumerate(numbering.components):
        components[entries] = number
    groups = numbering.gathered(components * numbering.is_owned).astype(int)
    return Basis(np.eye(numbering.global_size)[numbering.numbers], groups)
