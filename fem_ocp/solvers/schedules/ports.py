"""Where the actuators meet the system's rows."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(eq=False)
class Inputs:
    """The actuators, on this rank's rows.

    Attributes
    ----------
    shapes
        For each, the load of a unit amplitude as (row, 1), or (row, level) if it moves; or its Dirichlet values.
    is_value
        Marks those that give Dirichlet values.
    is_driven
        Marks their rows.
    bilinear, pulls
        The numbers of those whose shapes have the state in them, and by number τ times their derivative's transpose
        times the adjoint.
    """

    shapes: list[np.ndarray]
    is_value: np.ndarray
    is_driven: np.ndarray
    bilinear: list[int]
    pulls: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def loads(self) -> dict[int, np.ndarray]:
        """The shapes of the others, by their numbers."""
        return {number: shape for number, shape in enumerate(self.shapes) if not self.is_value[number]}

    @property
    def lifts(self) -> np.ndarray:
        """The Dirichlet values as (actuator, row)."""
        lifts = [self.shapes[number][:, 0] for number in np.flatnonzero(self.is_value)]
        return np.reshape(lifts, (len(lifts), len(self.is_driven)))

    def equals(self, other: "Inputs") -> bool:
        """Whether they are the same on this rank."""
        return all(map(np.array_equal, self.shapes, other.shapes))
