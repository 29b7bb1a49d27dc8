"""The time steps' equations Rᵏ(yᵏ⁻¹, yᵏ) = 0 for k = 0 … N, of which the first gives the initial state."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..forms.derivatives import ADJOINT, STATE
from .functional import Functional
from .sums import Bound, Sum, Summand
from .terms import Masked, mixed


@dataclass
class _Parts:
    """The summands, by what it costs to evaluate them.

    Attributes
    ----------
    matrices, vectors
        The summands that are assembled once, each with its values on its own rows.
    loads
        The summands that are assembled in each step, for a state of zero.
    laws, jacobians
        The summands that are assembled for each state, and their derivatives.
    """

    matrices: list[tuple[Bound, np.ndarray]] = field(default_factory=list)
    vectors: list[tuple[Bound, np.ndarray]] = field(default_factory=list)
    loads: list[Bound] = field(default_factory=list)
    laws: list[Bound] = field(default_factory=list)
    jacobians: list[Bound] = field(default_factory=list)


class Equation(Sum):
    """The steps' equations, with additive vectors and matrices. A step goes from the state `before` to `after`."""

    _last_matrices: tuple[list[float], np.ndarray, np.ndarray] | None = None

    @cached_property
    def _parts(self) -> _Parts:
        parts = _Parts()
        row = self.discretisation.pattern.row
        for each in self.bound():
            if each.term.reads(STATE):
                jacobian = each.term.derivative(STATE)
                if jacobian is None or jacobian.is_zero:  # such as that of a switch
                    parts.laws.append(each)
                    continue
                entries = None if each.rows is None else each.rows[row]
                matrix = None if each.term.is_piecewise else jacobian.constant(each.inputs)
                if matrix is None:
                    parts.laws.append(each)
                    parts.jacobians.append(each._replace(term=jacobian, rows=entries))
                    continue
                parts.matrices.append((each, _on_rows(matrix, entries)))
            if (vector := each.term.at_zero(each.inputs)) is None:
                parts.loads.append(each)
            elif vector.any():
                parts.vectors.append((each, _on_rows(vector, each.rows)))
        return parts

    @cached_property
    def is_linear(self) -> bool:
        """Whether the equation is affine in the state."""
        parts = self._parts
        has_kinks = any(each.term.is_piecewise for each in parts.laws)
        return not has_kinks and not any(each.term.reads(STATE) for each in parts.jacobians)

    @cached_property
    def has_steady_matrices(self) -> bool:
        """Whether `jacobians` gives the same in all steps from the first on."""
        return not self._parts.laws and all(np.ptp(each.weights[1:]) == 0 for each, _ in self._parts.matrices)

    @cached_property
    def is_steady_load(self) -> bool:
        """Whether the residual is one vector, whatever the state, in all steps from the first on."""
        parts = self._parts
        varies = any(np.ptp(each.weights[1:]) or each.weights[0] for each, _ in parts.vectors)
        return self.discretisation.numbering.all(not varies) and not (parts.matrices or parts.loads or parts.laws)

    @cached_property
    def _matrix_weights(self) -> list[list[float]]:
        return np.array([each.weights for each, _ in self._parts.matrices]).T.tolist()

    @cached_property
    def _vector_table(self) -> tuple[np.ndarray, np.ndarray]:
        weights = np.array([each.weights for each, _ in self._parts.vectors]).T.copy()
        return weights, np.array([vector for _, vector in self._parts.vectors])

    @cached_property
    def _zero(self) -> np.ndarray:
        return np.zeros(self.discretisation.numbering.size)

    def _linear_part(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices that multiply the step's end and its start. Equal steps in a row share the arrays."""
        weights = self._matrix_weights[step] if self._parts.matrices else []
        if self._last_matrices is None or self._last_matrices[0] != weights:
            on_end, on_start = np.zeros((2, self.discretisation.pattern.size))
            for weight, (each, matrix) in zip(weights, self._parts.matrices, strict=True):
                for total, share in ((on_end, each.fraction), (on_start, 1 - each.fraction)):
                    if weight * share:
                        total += weight * share * matrix
            self._last_matrices = weights, on_end, on_start
        return self._last_matrices[1:]

    @cached_property
    def _matrix_steps(self) -> tuple[list[bool], list[bool]]:
        """By step, whether any matrix multiplies its end, and its start."""
        on_end = on_start = np.zeros(len(self.summands[0].weights) if self.summands else 0, bool)
        for each, _ in self._parts.matrices:
            on_end = on_end | (each.weights * each.fraction != 0)
            on_start = on_start | (each.weights * (1 - each.fraction) != 0)
        return on_end.tolist(), on_start.tolist()

    def known_part(self, step: int, before: np.ndarray) -> np.ndarray:
        """Return all of the residual that does not depend on the step's end."""
        parts = self._parts
        if parts.vectors:
            weights, vectors = self._vector_table
            total = weights[step] @ vectors
        else:
            total = self._zero.copy()
        if parts.matrices and self._matrix_steps[1][step]:
            total += self.discretisation.pattern.multiply(self._linear_part(step)[1], before)
        for each in parts.loads:
            _add(total, each, step, self._zero, 1.0)
        for each in parts.laws:
            if not each.fraction:
                _add(total, each, step, before, 1.0)
        return np.asarray(total)

    def residual(self, step: int, before: np.ndarray, after: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
        """Return Rᵏ. A caller who tries several ends gives the `known_part`."""
        total = self.known_part(step, before) if known is None else known.copy()
        if self._parts.matrices and self._matrix_steps[0][step]:
            total += self.discretisation.pattern.multiply(self._linear_part(step)[0], after)
        for each in self._parts.laws:
            if each.fraction:
                _add(total, each, step, mixed(before, after, each.fraction), 1.0)
        return total

    def jacobian(self, step: int, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return the derivative of Rᵏ by the step's end."""
        matrix = self._linear_part(step)[0]
        varying = [each for each in self._parts.jacobians if each.fraction and each.weights[step]]
        if varying:
            matrix = matrix.copy()
        for each in varying:
            _add(matrix, each, step, mixed(before, after, each.fraction), each.fraction)
        return matrix

    def jacobians(self, step: int, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of Rᵏ by the step's end and by its start."""
        on_end, on_start = self._linear_part(step)
        for each in self._parts.jacobians:
            if weight := each.weights[step]:
                matrix = _on_rows(each.term.at(step, mixed(before, after, each.fraction), each.inputs), each.rows)
                if each.fraction > 0:
                    on_end = on_end + weight * each.fraction * matrix
                if each.fraction < 1:
                    on_start = on_start + weight * (1 - each.fraction) * matrix
        return on_end, on_start

    def paired(self, adjoints: np.ndarray) -> Functional:
        """Return pᵏ · Rᵏ, for the adjoints (time, entry)."""
        on_rows: dict[int, Any] = {}

        def pair(summand: Summand) -> Summand:
            if id(summand.rows) not in on_rows:
                on_rows[id(summand.rows)] = adjoints if summand.rows is None else Masked(adjoints, summand.rows)
            inputs = summand.inputs | {ADJOINT: on_rows[id(summand.rows)]}
            return replace(summand, term=summand.term.paired, rows=None, inputs=inputs)

        return self.transformed(lambda total: map(pair, total.summands), Functional)


def _on_rows(values: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
    """Return values with zeros outside some rows. A law may be NaN where it does not count."""
    return values if rows is None else np.where(rows, values, 0.0)


def _add(total: np.ndarray, summand: Bound, step: int, state: np.ndarray, share: float) -> None:
    if weight := share * summand.weights[step]:
        total += weight * _on_rows(summand.term.at(step, state, summand.inputs), summand.rows)
