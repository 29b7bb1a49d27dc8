"""What an optimiser may change, as one vector that every rank has whole."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..forms.numbering import Numbering
from ..time.grid import Grid
from .terms import Inputs


@dataclass(frozen=True, eq=False)
class Variable:
    """A number or a field that the forms read as `symbol`. It has one value for each step, or one for all.

    The equations at t₀ read the first step's.
    """

    symbol: str
    place: slice
    is_by_step: bool
    numbering: Numbering | None

    def by_nodes(self, x: np.ndarray, grid: Grid) -> np.ndarray:
        """Return the variable's consistent values as (node, entry)."""
        values = x[self.place].reshape(grid.steps.count if self.is_by_step else 1, -1)
        if self.is_by_step:
            values = values[grid.step - 1]
        if self.numbering is not None:
            values = values[:, self.numbering.numbers]
        return values if self.is_by_step else np.broadcast_to(values.copy(), (grid.size, values.shape[1]))

    def collect(self, by_nodes: np.ndarray, grid: Grid) -> np.ndarray:
        """Return the variable's entries of a derivative, from (node, entry): the transpose of `by_nodes`."""
        rows = np.add.reduceat(by_nodes, grid.stage_starts) if self.is_by_step else by_nodes.sum(axis=0, keepdims=True)
        if self.numbering is None:
            return rows.ravel()
        return np.concatenate([self.numbering.gathered(row) for row in rows])


class Variables:
    """All variables, in the order in which they are added."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.size = 0
        self._all: list[Variable] = []

    def add(self, symbol: str, is_by_step: bool, numbering: Numbering | None = None) -> Variable:
        """Add a number, or with a `numbering` a field."""
        size = (numbering.global_size if numbering else 1) * (self.steps if is_by_step else 1)
        variable = Variable(symbol, slice(self.size, self.size + size), is_by_step, numbering)
        self._all.append(variable)
        self.size += size
        return variable

    def __iter__(self) -> Iterator[Variable]:
        return iter(self._all)

    @property
    def constants(self) -> list[Variable]:
        """The numbers that hold at all times."""
        return [each for each in self if each.numbering is None and not each.is_by_step]

    @property
    def amplitudes(self) -> list[Variable]:
        """The numbers that have a value for each step."""
        return [each for each in self if each.numbering is None and each.is_by_step]

    @property
    def amplitude_places(self) -> np.ndarray:
        """The amplitudes' entries of the vector, as (step, actuator)."""
        firsts = np.array([each.place.start for each in self.amplitudes], int)
        return firsts + np.arange(self.steps)[:, None]

    def inputs(self, x: np.ndarray, grid: Grid) -> Inputs:
        """Return the values that the forms read."""
        return {each.symbol: each.by_nodes(x, grid) for each in self}
