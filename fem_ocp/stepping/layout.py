"""The structure of a time step's matrices, and what it costs to solve with them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..forms.numbering import Pattern, is_real
from .floating import Floating

#: The size of the mesh's largest separator up to which a factorisation is faster than multigrid.
LARGEST_SEPARATOR = 700
#: A factorisation costs one solve for this many unknowns in the separator.
SEPARATOR_PER_SOLVE = 2
#: Below three dimensions, a row of the factors has this many entries for each level of nested dissection.
FILL_PER_LEVEL = 10
#: An entry of a sparse matrix takes a value and an index.
BYTES_PER_ENTRY = 12
#: The relative rounding error of a row's product. A component whose level is less sure than the second has none.
ROUNDING, MOST_ROUNDING = 1e-15, 1e-4


@dataclass(frozen=True, eq=False)
class Layout:
    """The matrices on a `pattern`, whose rows for the `given` entries are the identity's.

    `options` are those of the KSP, if the caller has chosen any.
    """

    pattern: Pattern
    given: np.ndarray
    options: dict[str, Any]
    floating: tuple[Floating, ...] = ()
    #: Whether a component's equation is a constraint, so that its block of the matrix is zero.
    is_saddle: bool = False

    @cached_property
    def free_count(self) -> int:
        """The number of unknowns that are not given."""
        numbering = self.pattern.numbering
        return int(numbering.sum(np.count_nonzero(~self.given[numbering.owned])))

    @cached_property
    def given_entries(self) -> np.ndarray:
        """The indices of the given unknowns."""
        return np.flatnonzero(self.given)

    @cached_property
    def has_given(self) -> bool:
        """Whether any rank has given unknowns."""
        return self.free_count < self.pattern.numbering.global_size

    @cached_property
    def is_free(self) -> np.ndarray:
        """A mask of the matrix's entries that join two free unknowns."""
        return np.asarray(~self.given[self.pattern.row] & ~self.given[self.pattern.column])

    @cached_property
    def coupling(self) -> np.ndarray:
        """The entries by which given unknowns act on free ones."""
        return np.flatnonzero(~self.given[self.pattern.row] & self.given[self.pattern.column])

    @cached_property
    def coupled_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the `coupling` entries."""
        return self.pattern.row[self.coupling], self.pattern.column[self.coupling]

    @cached_property
    def separator(self) -> float:
        """About how many unknowns cut the mesh in two. Firedrake numbers cells by fronts, so a row reaches that far."""
        pattern, numbering = self.pattern, self.pattern.numbering
        reach = 0.0
        for space, entries in zip(numbering.space, numbering.components, strict=True):
            last = entries.start + np.count_nonzero(numbering.is_owned[entries])
            rows = slice(pattern.starts[entries.start], pattern.starts[last])
            distance = np.where(pattern.column[rows] < last, pattern.column[rows] - pattern.row[rows], 0)
            if not is_real(space) and len(distance):
                reach += np.maximum.reduceat(distance, pattern.starts[entries.start : last] - rows.start).mean()
        return float(numbering.sum(reach)) / numbering.comm.size**0.5

    @cached_property
    def is_direct(self) -> bool:
        """Whether a solve is exact."""
        if self.options.keys() & {"ksp_type", "pc_type"}:
            return self.options.get("ksp_type") == "preonly"
        return not self.is_large

    @property
    def is_large(self) -> bool:
        """Whether multigrid is faster than a factorisation. It cannot take a saddle point."""
        return self.separator > LARGEST_SEPARATOR and not self.is_saddle

    @cached_property
    def renewal_cost(self) -> float:
        """What a new matrix costs, in solves."""
        return self.separator / SEPARATOR_PER_SOLVE if self.is_direct else 0.0

    @cached_property
    def factor_bytes(self) -> float:
        """About what a factorisation takes on each rank."""
        dimension = self.pattern.numbering.mesh.topological_dimension
        fill = FILL_PER_LEVEL * np.log2(2 + self.separator) if dimension < 3 else self.separator / 2
        entries = 2 * self.pattern.size + fill * self.pattern.numbering.size
        return float(BYTES_PER_ENTRY * entries)

    def rounding(self, matrix: np.ndarray) -> np.ndarray:
        """Return by component the relative error that rounding leaves in a solve with a matrix.

        It is large where conduction far exceeds the capacity and the losses, which alone decide the level.
        """
        pattern, numbering = self.pattern, self.pattern.numbering
        found = []
        for entries in numbering.components:
            rows = slice(pattern.starts[entries.start], pattern.starts[entries.stop])
            is_own = (
                self.is_free[rows] & (entries.start <= pattern.column[rows]) & (pattern.column[rows] < entries.stop)
            )
            own = matrix[rows][is_own]
            squares, total = numbering.sum(np.array([own @ own, own.sum()]))
            error = ROUNDING * np.sqrt(squares)
            found.append(error / abs(total) if error < MOST_ROUNDING * abs(total) else 0.0)
        return np.array(found)
