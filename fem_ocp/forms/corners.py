"""Mass lumping for any law: node i gets ∫ e(yᵢ, x) φᵢ, so that coefficients keep their own quadrature.

Each cell is visited once for each of its corners. There a lumped field has that corner's value at all nodes, and all
its test functions add to that corner's row. The integrand is weighted by the corner's basis function. Nothing but the
tables of nodes changes, so every derivative of the form is lumped alike. For a linear law this is the row sum.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from .regions import Region

#: The values of the coefficient that stands for a corner's basis function: at the other nodes, and at that corner.
BASIS_VALUES = np.array([0.0, 1.0])


def can_lump(space: Any) -> bool:
    """Return whether a space is scalar and continuous, with one node at each corner of a cell."""
    element = space.ufl_element()
    is_continuous = element.family() != "Real" and element in ufl.H1
    return is_continuous and not space.value_shape and np.max(element.degree()) == 1


@dataclass(frozen=True, eq=False)
class AtCorner:
    """Stands for a `space` whose field is lumped, or whose coefficient `is_basis` function of the corner."""

    space: Any
    is_basis: bool = False
    block_size = 1

    def ufl_element(self) -> Any:
        """Return the space's element."""
        return self.space.ufl_element()


class Corners(Region):
    """The corners of a region's cells in a `space`, onto which the `state`'s `lumped` components are collapsed."""

    def __init__(self, region: Region, space: Any, state: Any = None, lumped: tuple[int, ...] = ()) -> None:
        self._region = region
        self._state = state
        self._lumped = lumped
        self._corners = region.nodes(space).shape[1]
        self.sides = 1
        self.count = region.count * self._corners

    def nodes(self, space: Any) -> np.ndarray:
        if not isinstance(space, AtCorner):
            return np.repeat(self._region.nodes(space), self._corners, axis=0)
        if space.is_basis:
            return np.tile(np.eye(self._corners, dtype=np.int32), (self._region.count, 1))
        return np.repeat(self._region.nodes(space.space).reshape(-1, 1), self._corners, axis=1)

    def own_values(self, kind: str) -> np.ndarray:
        return np.repeat(self._region.own_values(kind), self._corners, axis=0)

    def tables(self, numbering: Any) -> list[np.ndarray]:
        lumped = self._lumped if numbering is self._state else ()
        return [self.nodes(AtCorner(each) if number in lumped else each) for number, each in enumerate(numbering.space)]
