"""What an optimiser may change, as one vector that every rank has whole."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..forms.numbering import Numbering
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

    def by_steps(self, x: np.ndarray, steps: int) -> np.ndarray:
        """Return the variable's consistent values as (step 0 … N, entry)."""
        values = x[self.place].reshape(steps if self.is_by_step else 1, -1)
        if self.numbering is not None:
            values = values[:, self.numbering.numbers]
        if self.is_by_step:
            return np.vstack([values[:1], values])
        return np.broadcast_to(values.copy(), (steps + 1, values.shape[1]))

    def collect(self, by_steps: np.ndarray) -> np.ndarray:
        """Return the variable's entries of a derivative, from (step, entry): the transpose of `by_steps`."""
        if self.is_by_step:
            rows = np.vstack([by_steps[0] + by_steps[1], by_steps[2:]])
        else:
            rows = by_steps.sum(axis=0, keepdims=True)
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

    def inputs(self, x: np.ndarray) -> Inputs:
        """Return the values that the forms read."""
        return {each.symbol: each.by_steps(x, self.steps) for each in self}
