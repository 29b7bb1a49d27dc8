"""A problem for given values of its variables: the equation, the parts of J, and the limits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
import scipy.sparse as sparse

from ..common.actuators import Actuators
from ..forms.derivatives import Discretisation
from ..time.grid import Grid, Places
from ..time.steps import Instant
from .equation import Equation
from .functional import Functional
from .readings import Readings
from .sums import Neighbours

T = TypeVar("T", float, np.ndarray)


@dataclass(eq=False)
class StateBounds:
    """lower ≤ y ≤ upper at some owned `entries`, at some `places` in time. Each bound is (place, entry)."""

    entries: np.ndarray
    places: Places
    lower: np.ndarray
    upper: np.ndarray


class Terms(Protocol):
    """A model's terms, which can be placed on any grid. They read Python's callables as those are at the time."""

    def equation(self, grid: Grid) -> Equation:
        """Return the equations."""

    def costs(self, grid: Grid) -> dict[str, Functional]:
        """Return the integrals in J, by name."""

    def series(self, grid: Grid) -> list[Functional]:
        """Return the sensors' values."""

    def admit(self, instants: list[Instant]) -> bool:
        """Read the equation's data at some instants, and return whether equations made earlier no longer serve."""

    def move(self, equation: Equation, step: int) -> None:
        """Give the equation of one sub-step the amplitudes of a step."""


@dataclass(eq=False)
class Model:
    """A problem that is posed on a `grid`.

    Nothing in it changes when the caller's Constants, Functions or mesh do.

    Attributes
    ----------
    given_at_start, given_later
        Mark the entries whose equations just give them a value: at t₀, and in all steps.
    is_algebraic
        Marks the free entries that have no capacity.
    multipliers
        The components whose equations are constraints on the others. They have an error of first order in time.
    first_guess
        The initial state, which for algebraic components and in periodic time is only a guess.
    initial_slopes
        By the symbol of each field that the initial state reads, the matrix from its whole vector to an additive one.
    costs
        The integrals in J, by name.
    series
        The sensors' values at each node, of which `misfits` and `reading_bounds` are made. The first are the nodes'
        own, one for each sensor.
    blur
        By component, the values of that symbol. A point sets them once it knows the state's range.
    laws, has_kinks
        The names of the arguments that may be nonlinear, and whether any has a kink in the state.
    neighbours
        Given a variable's symbol, returns the models beside this one, or None if Python does not read it.
    cancelled
        The size of the numbers that cancel in the costs.
    """

    discretisation: Discretisation
    grid: Grid
    terms: Terms
    equation: Equation
    is_periodic: bool
    given_at_start: np.ndarray
    given_later: np.ndarray
    is_algebraic: np.ndarray
    multipliers: list[int]
    first_guess: np.ndarray
    initial_slopes: dict[str, sparse.csr_array]
    costs: dict[str, Functional]
    series: list[Functional]
    misfits: Readings
    reading_bounds: Readings
    state_bounds: StateBounds | None
    actuators: Actuators
    blur: np.ndarray
    laws: str
    has_kinks: bool
    neighbours: "Callable[[str], Neighbours[Model] | None]"
    cancelled: float

    def slope(self, name: str, quantity: "Callable[[Model], T]") -> T | None:
        """Return how something that no form computes changes with a Constant, or None if Python does not read that."""
        near = self.neighbours(name)
        if near is None:
            return None
        with np.errstate(invalid="ignore"):  # bounds may be infinite
            quotient = (quantity(near.higher) - quantity(near.lower)) / near.distance
        return np.nan_to_num(quotient, nan=0.0, posinf=0.0, neginf=0.0)
