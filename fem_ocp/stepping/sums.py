"""Terms with their places in time, added up, and the derivatives of such a sum by the variables.

UFL differentiates what the forms read. A Constant may also be read by Python, as in ``float(k)``, which shows only in
the terms' data. That part of its derivative is the difference between the sums of two neighbouring models.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from ..forms.derivatives import STATE, Discretisation, direction_of
from ..time.grid import Grid
from .terms import Inputs, Term, mixed_at_all_nodes
from .tracks import Track
from .variables import Variable

T = TypeVar("T")


@dataclass(frozen=True)
class Neighbours(Generic[T]):
    """Something for a lower and a higher value of a Constant, which lie `distance` apart."""

    lower: T
    higher: T
    distance: float


@dataclass(frozen=True, eq=False)
class Summand:
    """A term a `fraction` of the way to each node from the last, times its `weights` by node.

    Attributes
    ----------
    rows
        Ones for the equations that a vector counts in, or None for all.
    factor
        A variable that multiplies it, as an amplitude does its shape.
    inputs
        What it reads beside the variables.
    stores
        Whether it belongs to E, and not to F.
    track
        Where a term whose data vary has come from.
    """

    term: Term
    weights: np.ndarray
    fraction: float = 1.0
    rows: np.ndarray | None = None
    factor: str | None = None
    inputs: Inputs = field(default_factory=dict)
    stores: bool = False
    track: Track | None = None

    def scaled(self, weights: np.ndarray | float) -> "Summand":
        """Return the summand times further weights."""
        return replace(self, weights=self.weights * weights)


class Bound(NamedTuple):
    """A summand for the variables' present values."""

    term: Term
    weights: np.ndarray
    fraction: float
    rows: np.ndarray | None
    inputs: Inputs


class Sum:
    """Some `summands` on a `grid`, which read the `inputs`.

    Parameters
    ----------
    neighbours
        Given a variable's symbol, returns this sum in its neighbouring models, or None if Python does not read it.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        grid: Grid,
        summands: Iterable[Summand],
        inputs: Inputs,
        neighbours: "Callable[[str], Neighbours[Sum] | None]" = lambda name: None,
    ) -> None:
        self.discretisation = discretisation
        self.grid = grid
        self.summands = [each for each in summands if each.weights.any()]
        self.inputs = inputs
        self._find_neighbours = neighbours
        self._differences: dict[str, list[Summand]] = {}
        self._derivatives: dict[str, Self] = {}

    def bind(self, summand: Summand) -> Bound:
        """Return a summand for the variables' present values."""
        weights = summand.weights * self.inputs[summand.factor][:, 0] if summand.factor else summand.weights
        return Bound(summand.term, weights, summand.fraction, summand.rows, self.inputs | summand.inputs)

    def bound(self) -> list[Bound]:
        """Return the summands that are not zero."""
        return [each for each in map(self.bind, self.summands) if each.weights.any() and not each.term.is_zero]

    def _difference(self, name: str) -> list[Summand]:
        """Return the difference quotient. Terms that the neighbours share cancel exactly."""
        if name in self._differences:
            return self._differences[name]
        near = self._find_neighbours(name) if self.summands else None
        quotient = []
        if near:
            merged: dict[Hashable, Summand] = {}
            for side, sign in ((near.lower, -1), (near.higher, 1)):
                for each in _merged(side.summands):
                    _accumulate(merged, each.scaled(sign))
            quotient = [each.scaled(1 / near.distance) for each in merged.values() if each.weights.any()]
        self._differences[name] = quotient
        return quotient

    def transformed(self, change: "Callable[[Sum], Iterable[Summand]]", kind: type[T] | None = None) -> T:
        """Return the sum, of this or another `kind`, whose summands `change` gives. It changes the neighbours alike."""

        def neighbours(name: str) -> Neighbours[Sum] | None:
            near = self._find_neighbours(name) if self._difference(name) else None
            if near is None:
                return None
            return Neighbours(near.lower.transformed(change), near.higher.transformed(change), near.distance)

        return (kind or type(self))(self.discretisation, self.grid, change(self), self.inputs, neighbours)  # type: ignore[call-arg, return-value]

    def derivative(self, name: str) -> Self:
        """Return the derivative by a number. If that has a value for each step, each node is derived by its step's."""
        if name not in self._derivatives:
            self._derivatives[name] = self.transformed(lambda each: each.summands_by(name))
        return self._derivatives[name]

    def summands_by(self, name: str) -> list[Summand]:
        """Return the summands of `derivative`."""
        found = [replace(each, factor=None) for each in self.summands if each.factor == name]
        slopes = ((each, each.term.derivative(name)) for each in self.summands)
        return found + [replace(each, term=slope) for each, slope in slopes if slope] + self._difference(name)

    def along(self, changes: dict[Variable, np.ndarray], states: np.ndarray | None = None) -> Self:
        """Return the derivative for changes (node, entry) of some variables, and perhaps of the `states`."""
        state_changes: dict[float, np.ndarray] = {}

        def along_field(summand: Summand, name: str, change: np.ndarray) -> list[Summand]:
            slope = summand.term.along(name)
            return [replace(summand, term=slope, inputs=summand.inputs | {direction_of(name): change})] if slope else []

        def summands(total: Sum) -> list[Summand]:
            found = []
            for variable, change in changes.items():
                if variable.numbering is None:
                    found += [each.scaled(change[:, 0]) for each in total.derivative(variable.symbol).summands]
                else:
                    found += [new for each in total.summands for new in along_field(each, variable.symbol, change)]
            if states is None:
                return found
            for each in total.summands:
                if each.fraction not in state_changes:
                    state_changes[each.fraction] = mixed_at_all_nodes(states, each.fraction)
                found += along_field(each, STATE, state_changes[each.fraction])
            return found

        return self.transformed(summands)


def _accumulate(merged: dict[Hashable, Summand], summand: Summand) -> None:
    inputs = tuple((name, id(values)) for name, values in summand.inputs.items())
    key = id(summand.term), summand.fraction, id(summand.rows), summand.factor, inputs
    merged[key] = replace(summand, weights=merged[key].weights + summand.weights) if key in merged else summand


def _merged(summands: list[Summand]) -> list[Summand]:
    """Return the summands with each term once, so that equal sums have equal weights to the last bit."""
    merged: dict[Hashable, Summand] = {}
    for each in summands:
        _accumulate(merged, each)
    return list(merged.values())
