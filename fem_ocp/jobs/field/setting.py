"""What all pieces of one all-at-once solve share."""

from dataclasses import dataclass

import numpy as np

from ...all_at_once.system.matrix import AllAtOnceMatrix
from .parts import Parts
from .rows import Rows
from .space import Space
from .states import Known, States


@dataclass(eq=False)
class Setting:
    """A model's `parts`, the `known` part of its state, and the `system` on the matrices in `space`.

    The system's unknowns are √γ y, p and γu, each over its unit. The equations are times the other field's unit.
    """

    parts: Parts
    known: Known
    space: Space
    system: AllAtOnceMatrix

    @property
    def rows(self) -> Rows:
        """The system's rows."""
        return self.space.rows

    @property
    def root(self) -> float:
        """√γ."""
        return float(self.system.gamma**0.5)

    @property
    def levels(self) -> range:
        """The steps that are levels."""
        return range(1, self.system.scheme.levels + 1)

    @property
    def steps(self) -> range:
        """This member's share of them."""
        return self.rows.my(self.levels)

    def states(self, unknown: np.ndarray | None) -> States:
        """Return the states for a z (row, level), for a vector's fields, or for z = 0."""
        return States(self.rows, self.known, self.system, unknown)

    def on_rows(self, state: np.ndarray) -> np.ndarray:
        """Return consistent states (entry, …) in the unit of the system's unknown, on its rows."""
        rows = self.rows
        factors = np.resize(self.root / self.space.state_units, len(rows.mine)) * ~rows.is_fixed
        return np.asarray((state[rows.mine].T * factors).T)
