"""The nodes' equations Rᵏ(yᵏ⁻¹, yᵏ) = 0 for k = 0, 1, …, of which the first gives the initial state."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..forms.derivatives import ADJOINT, STATE
from .functional import Functional
from .sums import Bound, Sum, Summand
from .terms import Masked, mixed

#: So many sums of the steady matrices are kept, since few lengths of sub-steps take turns.
MOST_SUMS = 8


@dataclass
class _Parts:
    """The summands, by what it costs to evaluate them.

    Attributes
    ----------
    matrices, vectors
        What is assembled once, on its own rows, each with the summands that have it.
    loads
        The summands that are assembled at each node, for a state of zero.
    laws, jacobians
        The summands that are assembled for each state, and their derivatives.
    """

    matrices: dict[Hashable, tuple[np.ndarray, list[Bound]]] = field(default_factory=dict)
    vectors: dict[Hashable, tuple[np.ndarray, list[Bound]]] = field(default_factory=dict)
    loads: list[Bound] = field(default_factory=list)
    laws: list[Bound] = field(default_factory=list)
    jacobians: list[Bound] = field(default_factory=list)


class SteadyMatrices(NamedTuple):
    """Some `matrices`, and by (node, matrix) their weights in the derivatives by a node's state and by the last."""

    matrices: list[np.ndarray]
    on_end: np.ndarray
    on_start: np.ndarray


class Equation(Sum):
    """The nodes' equations, with additive vectors and matrices. Each goes from the state `before` to `after`."""

    @cached_property
    def _bound(self) -> list[tuple[Summand, Bound]]:
        return [(each, self.bind(each)) for each in self.summands if not each.term.is_zero]

    @cached_property
    def _parts(self) -> _Parts:
        parts = _Parts()
        row = self.discretisation.pattern.row
        for summand, each in self._bound:
            key = id(each.term), id(each.rows), *(id(values) for values in summand.inputs.values() if _is_array(values))
            if each.term.reads(STATE):
                jacobian = each.term.derivative(STATE)
                if jacobian is None or jacobian.is_zero:  # such as that of a switch
                    parts.laws.append(each)
                    continue
                matrix = None if each.term.is_piecewise else jacobian.constant(each.inputs)
                if matrix is None:
                    parts.laws.append(each)
                    parts.jacobians.append(each._replace(term=jacobian, rows=_of(each.rows, row)))
                    continue
                if key not in parts.matrices:
                    parts.matrices[key] = _on_rows(matrix, _of(each.rows, row)), []
                parts.matrices[key][1].append(each)
            if (vector := each.term.at_zero(each.inputs)) is None:
                parts.loads.append(each)
            elif not self.discretisation.numbering.all(not (vector := _on_rows(vector, each.rows)).any()):
                parts.vectors.setdefault(key, (vector, []))[1].append(each)
        return parts

    def follow_inputs(self) -> None:
        """Take note that the inputs' arrays have been given other values."""
        scaled = [(summand, each) for summand, each in self._bound if summand.factor]
        for summand, each in scaled:
            each.weights[:] = self.bind(summand).weights
        if scaled:
            self.__dict__.pop("_vector_weights", None)
        if any(each.term.reads(STATE) for _, each in scaled):
            for name in ("steady_matrices", "_matrix_weights"):
                self.__dict__.pop(name, None)

    @cached_property
    def storage(self) -> "Equation":
        """The part E(yᵏ) − E(yᵏ⁻¹), whose derivative by a node's state is the capacity."""
        return Equation(self.discretisation, self.grid, [each for each in self.summands if each.stores], self.inputs)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the equation is affine in the state."""
        parts = self._parts
        has_kinks = any(each.term.is_piecewise for each in parts.laws)
        return not has_kinks and not any(each.term.reads(STATE) for each in parts.jacobians)

    @cached_property
    def steady_matrices(self) -> SteadyMatrices:
        """The part of `jacobians` that is assembled once."""
        on_end, on_start = np.zeros((2, self.grid.size, len(self._parts.matrices)))
        for number, (_, summands) in enumerate(self._parts.matrices.values()):
            for each in summands:
                on_end[:, number] += each.fraction * each.weights
                on_start[:, number] += (1 - each.fraction) * each.weights
        return SteadyMatrices([matrix for matrix, _ in self._parts.matrices.values()], on_end, on_start)

    @property
    def has_only_steady_matrices(self) -> bool:
        """Whether `steady_matrices` are all of `jacobians`."""
        return not self._parts.laws

    @cached_property
    def has_steady_matrices(self) -> bool:
        """Whether `jacobian` gives the same at all nodes of one kind, from the first on."""
        _, first, kind = np.unique(self.grid.matrix_kinds[1:], return_index=True, return_inverse=True)
        on_end = self.steady_matrices.on_end[1:]
        return not self._parts.laws and np.array_equal(on_end, on_end[first[kind]])

    @cached_property
    def is_steady_load(self) -> bool:
        """Whether the residual consists of vectors that are the same for all states and times, and are zero at t₀."""
        parts = self._parts
        acts_at_start = bool(parts.vectors) and self._vector_weights[0].any()
        return not (acts_at_start or parts.matrices or parts.loads or parts.laws)

    @cached_property
    def _matrix_weights(self) -> list[list[tuple[float, ...]]]:
        """For a node's end and for its start, the steady matrices' weights by node."""
        return [list(map(tuple, each.tolist())) for each in self.steady_matrices[1:]]

    @cached_property
    def _vector_weights(self) -> np.ndarray:
        return np.array([sum(each.weights for each in some) for _, some in self._parts.vectors.values()]).T.copy()

    @cached_property
    def steady_vectors(self) -> np.ndarray:
        """The vectors that are assembled once, as (vector, entry), without their weights."""
        vectors = [vector for vector, _ in self._parts.vectors.values()]
        return np.reshape(vectors, (len(vectors), self.discretisation.numbering.size))

    @cached_property
    def _zero(self) -> np.ndarray:
        return np.zeros(self.discretisation.numbering.size)

    @cached_property
    def _sums(self) -> dict[tuple[float, ...], np.ndarray]:
        return {}

    def _sum(self, weights: tuple[float, ...]) -> np.ndarray:
        """Return a sum of the steady matrices. Nodes with equal weights share the array."""
        total = self._sums.get(weights)
        if total is None:
            total = np.zeros(self.discretisation.pattern.size)
            for weight, (matrix, _) in zip(weights, self._parts.matrices.values(), strict=True):
                if weight:
                    total += weight * matrix
            if len(self._sums) == MOST_SUMS:
                del self._sums[next(iter(self._sums))]
            self._sums[weights] = total
        return total

    def known_part(self, node: int, before: np.ndarray) -> np.ndarray:
        """Return all of the residual that does not depend on the node's own state."""
        parts = self._parts
        total = self._vector_weights[node] @ self.steady_vectors if parts.vectors else self._zero.copy()
        if parts.matrices and any(weights := self._matrix_weights[1][node]):
            total += self.discretisation.pattern.multiply(self._sum(weights), before)
        for each in parts.loads:
            _add(total, each, node, self._zero, 1.0)
        for each in parts.laws:
            if not each.fraction:
                _add(total, each, node, before, 1.0)
        return np.asarray(total)

    def residual(self, node: int, before: np.ndarray, after: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
        """Return Rᵏ. A caller who tries several ends gives the `known_part`."""
        total = self.known_part(node, before) if known is None else known.copy()
        if self._parts.matrices and any(weights := self._matrix_weights[0][node]):
            total += self.discretisation.pattern.multiply(self._sum(weights), after)
        for each in self._parts.laws:
            if each.fraction:
                _add(total, each, node, mixed(before, after, each.fraction), 1.0)
        return total

    def jacobian(self, node: int, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return the derivative of Rᵏ by the node's own state."""
        matrix = self._sum(self._matrix_weights[0][node])
        varying = [each for each in self._parts.jacobians if each.fraction and each.weights[node]]
        if varying:
            matrix = matrix.copy()
        for each in varying:
            _add(matrix, each, node, mixed(before, after, each.fraction), each.fraction)
        return matrix

    def jacobians(self, node: int, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of Rᵏ by the node's own state and by the last node's."""
        on_end, on_start = (self._sum(each[node]) for each in self._matrix_weights)
        for each in self._parts.jacobians:
            if weight := each.weights[node]:
                matrix = _on_rows(each.term.at(node, mixed(before, after, each.fraction), each.inputs), each.rows)
                if each.fraction > 0:
                    on_end = on_end + weight * each.fraction * matrix
                if each.fraction < 1:
                    on_start = on_start + weight * (1 - each.fraction) * matrix
        return on_end, on_start

    def paired(self, adjoints: np.ndarray) -> Functional:
        """Return pᵏ · Rᵏ, for the adjoints (node, entry)."""
        on_rows: dict[int, Any] = {}

        def pair(summand: Summand) -> Summand:
            if id(summand.rows) not in on_rows:
                on_rows[id(summand.rows)] = adjoints if summand.rows is None else Masked(adjoints, summand.rows)
            inputs = summand.inputs | {ADJOINT: on_rows[id(summand.rows)]}
            return replace(summand, term=summand.term.paired, rows=None, inputs=inputs)

        return self.transformed(lambda total: map(pair, total.summands), Functional)


def _is_array(values: Any) -> bool:
    return isinstance(values, np.ndarray)


def _of(rows: np.ndarray | None, row: np.ndarray) -> np.ndarray | None:
    """Return the mask of a matrix's entries from that of its rows."""
    return None if rows is None else rows[row]


def _on_rows(values: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
    """Return values with zeros outside some rows. A law may be NaN where it does not count."""
    return values if rows is None else np.where(rows, values, 0.0)


def _add(total: np.ndarray, summand: Bound, node: int, state: np.ndarray, share: float) -> None:
    if weight := share * summand.weights[node]:
        total += weight * _on_rows(summand.term.at(node, state, summand.inputs), summand.rows)
