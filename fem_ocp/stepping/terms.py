"""The pieces of an equation or a cost. Each gives a number, a vector or a matrix at each node, and has derivatives."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from ..forms.derivatives import ADJOINT, STATE
from ..forms.numbering import Pattern

#: By symbol, its values as (node, entry). One that is the same at all nodes is broadcast.
Inputs = dict[str, Any]
#: This input has, by node, the instant at which a term's own data are read.
WHEN = "when"


def mixed(before: np.ndarray, after: np.ndarray, fraction: float) -> np.ndarray:
    """Return the value a fraction of the way from one node to the next."""
    if fraction in (0, 1):
        return after if fraction else before
    return before + fraction * (after - before)


def mixed_at_all_nodes(values: np.ndarray, fraction: float) -> np.ndarray:
    """Return the values a fraction of the way to each node. The way to t₀ starts at T, as it does in periodic time."""
    return values if fraction == 1 else mixed(np.roll(values, 1, axis=0), values, fraction)


class Masked:
    """An input (node, entry) with zeros outside some `rows`. It takes no copy of all nodes."""

    def __init__(self, values: np.ndarray, rows: np.ndarray) -> None:
        self._values = values
        self._rows = rows
        self.strides = values.strides

    def __getitem__(self, node: int) -> np.ndarray:
        return np.asarray(self._values[node] * self._rows)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(self._values @ np.where(self._rows, vector, 0.0))


class Term(ABC):
    """A term, whose values are this rank's additive part. The next call of any term may overwrite them."""

    @abstractmethod
    def at(self, node: int, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the term's value at one node."""

    @property
    def is_zero(self) -> bool:
        """Whether the term is zero, whatever it reads."""
        return False

    @property
    def is_piecewise(self) -> bool:
        """Whether the term has a kink or a jump in the state."""
        return False

    def reads(self, name: str) -> bool:
        """Return whether the term's value depends on a symbol."""
        return False

    def derivative(self, name: str) -> "Term | None":
        """Return the derivative by a symbol, or None for zero. By a field, it has one index more."""
        return None

    def along(self, name: str) -> "Term | None":
        """Return the derivative by a field in a direction, which is a further input."""
        return None

    def rounded(self) -> "Term":
        """Return the term with its kinks rounded."""
        return self

    def at_zero(self, inputs: Inputs) -> np.ndarray | None:
        """Return the term's value for a state of zero, if that is the same at all nodes. Nothing overwrites it."""
        return None

    def constant(self, inputs: Inputs) -> np.ndarray | None:
        """Return the term's value, if that is the same for all states and nodes."""
        return None if self.reads(STATE) else self.at_zero(inputs)

    def numbers(self, nodes: np.ndarray, states: np.ndarray, fraction: float, inputs: Inputs) -> np.ndarray:
        """Return a functional's values at some nodes."""
        at = self.at
        return np.array([at(k, mixed(states[k - 1], states[k], fraction), inputs)[0] for k in nodes.tolist()])

    @cached_property
    def paired(self) -> "Term":
        """The adjoint times this vector."""
        return Paired(self)


class Given(Term):
    """One array for all nodes."""

    def __init__(self, values: np.ndarray, origin: object = None) -> None:
        """`origin` is kept alive, so that a cache can know it by its address."""
        self._values = values
        self._origin = origin

    def at(self, node: int, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        return self._values

    def at_zero(self, inputs: Inputs) -> np.ndarray | None:
        return self._values


class Identity(Term):
    """The state itself, for the equations that give it a value."""

    def __init__(self, pattern: Pattern) -> None:
        self._is_owned = pattern.numbering.is_owned
        self._matrix = Given(1.0 * (pattern.row == pattern.column) * self._is_owned[pattern.row])

    def at(self, node: int, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        return np.asarray(state * self._is_owned)

    def reads(self, name: str) -> bool:
        return name == STATE

    def derivative(self, name: str) -> Term | None:
        return self._matrix if name == STATE else None

    def at_zero(self, inputs: Inputs) -> np.ndarray | None:
        return np.zeros(len(self._is_owned))


class Probe(Term):
    """An additive vector times the state."""

    def __init__(self, vector: np.ndarray, origin: object = None) -> None:
        """`origin` is kept alive, so that a cache can know it by its address."""
        self._origin = origin
        self.entries = np.flatnonzero(vector)
        self.weights = vector[self.entries]
        self._gradient = Given(vector)

    def at(self, node: int, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        return np.array([state[self.entries] @ self.weights])

    def reads(self, name: str) -> bool:
        return name == STATE

    def derivative(self, name: str) -> Term | None:
        return self._gradient if name == STATE else None

    def numbers(self, nodes: np.ndarray, states: np.ndarray, fraction: float, inputs: Inputs) -> np.ndarray:
        return mixed_at_all_nodes(states[:, self.entries] @ self.weights, fraction)[nodes]


class Quadratic(Term):
    """½ d · matrix d + slopesᵏ · d + valuesᵏ, where d is the state less a `centre`. It takes no assembly."""

    def __init__(
        self, pattern: Pattern, centre: np.ndarray, matrix: np.ndarray, slopes: np.ndarray, values: np.ndarray
    ) -> None:
        self._centre = centre
        self._slopes = slopes
        self._values = values
        self._gradient = _Affine(pattern, centre, matrix, slopes)

    def at(self, node: int, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        mean_slope = (self._gradient.at(node, state, inputs) + self._slopes[node]) / 2
        return np.array([self._values[node] + mean_slope @ (state - self._centre)])

    def reads(self, name: str) -> bool:
        return name == STATE

    def derivative(self, name: str) -> Term | None:
        return self._gradient if name == STATE else None


class _Affine(Term):
    def __init__(self, pattern: Pattern, centre: np.ndarray, matrix: np.ndarray, slopes: np.ndarray) -> None:
        self._pattern = pattern
        self._centre = centre
        self._matrix = matrix
        self._slopes = slopes
        self._jacobian = Given(matrix)

    def at(self, node: int, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        return np.asarray(self._pattern.multiply(self._matrix, state - self._centre) + self._slopes[node])

    def reads(self, name: str) -> bool:
        return name == STATE

    def derivative(self, name: str) -> Term | None:
        return self._jacobian if name == STATE else None


class Differentiable(Term):
    """A vector that UFL can pair with the adjoint, and then differentiate by a field."""

    @abstractmethod
    def is_field(self, name: str) -> bool:
        """Return whether a symbol stands for a field."""

    @abstractmethod
    def as_functional(self) -> Term:
        """Return the form that has the adjoint in the test function's place."""


class Paired(Term):
    """The adjoint times a vector, as in the Lagrangian."""

    def __init__(self, vector: Term) -> None:
        self._vector = vector

    def at(self, node: int, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        return np.array([inputs[ADJOINT][node] @ self._vector.at(node, state, inputs)])

    @property
    def is_zero(self) -> bool:
        return self._vector.is_zero

    def reads(self, name: str) -> bool:
        return self._vector.reads(name)

    def derivative(self, name: str) -> Term | None:
        if not (isinstance(self._vector, Differentiable) and self._vector.reads(name)):
            return None
        if self._vector.is_field(name):
            return self._vector.as_functional().derivative(name)
        slope = self._vector.derivative(name)
        return slope and slope.paired

    def along(self, name: str) -> Term | None:
        slope = self._vector.along(name)
        return slope and slope.paired

    def numbers(self, nodes: np.ndarray, states: np.ndarray, fraction: float, inputs: Inputs) -> np.ndarray:
        vector = self._vector.constant(inputs)
        if vector is None:
            return super().numbers(nodes, states, fraction, inputs)
        return np.asarray((inputs[ADJOINT] @ vector)[nodes])
