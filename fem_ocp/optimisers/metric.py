"""The preconditioner for the Hessian by fields and numbers, which keeps the iterations level as a mesh is refined."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from .conjugate_gradients import Operator
from .protocols import Point

#: A combination of numbers whose scaled curvature is below this counts as having that much.
FLATTEST = 1e-8


@dataclass(frozen=True, eq=False)
class Field:
    """A variable's `place` in the vector, and a positive definite `matrix`, which perhaps `is_part` of J's Hessian."""

    place: slice
    matrix: sparse.csr_array
    is_part: bool


class Metric:
    """The first `numbers` variables get their Gauss–Newton Hessian, and each of the `fields` its matrix."""

    def __init__(self, numbers: int, fields: list[Field]) -> None:
        self.numbers = numbers
        self.fields = fields
        self._of_numbers = np.zeros((numbers, numbers))
        self._factors: dict[int, tuple[bytes, Callable[[np.ndarray], np.ndarray]]] = {}
        self._scales = [1.0 if each.is_part else 0.0 for each in fields]

    def adapt(self, point: Point, is_free: np.ndarray) -> None:
        """Take the numbers' Hessian from a point. A field that J does not regularise gets the size of its curvature."""
        for entry in np.flatnonzero(is_free[: self.numbers]):
            unit = np.zeros(len(point.x))
            unit[entry] = 1
            self._of_numbers[entry] = point.hessian_action(unit, is_exact=False)[: self.numbers]
        for number, field in enumerate(self.fields):
            if not self._scales[number]:
                direction = np.zeros(len(point.x))
                direction[field.place] = self._solve(number, is_free[field.place], point.gradient[field.place])
                square = direction @ point.gradient
                if square > 0:
                    self._scales[number] = abs(direction @ point.hessian_action(direction, is_exact=False)) / square

    def _solve(self, number: int, is_free: np.ndarray, load: np.ndarray) -> np.ndarray:
        """Solve with one field's matrix on its free entries. The factors are kept while those stay the same."""
        answer = np.zeros(len(load))
        if is_free.any():
            if number not in self._factors or self._factors[number][0] != is_free.tobytes():
                matrix = sparse.csc_array(self.fields[number].matrix[is_free][:, is_free])
                factors = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
                self._factors[number] = is_free.tobytes(), factors.solve
            answer[is_free] = self._factors[number][1](load[is_free])
        return answer

    def inverse(self, is_free: np.ndarray) -> Operator:
        """Return the metric's inverse on the free variables."""
        numbers = np.flatnonzero(is_free[: self.numbers] & (self._of_numbers.diagonal() > 0))
        block = self._of_numbers[np.ix_(numbers, numbers)]
        units = block.diagonal() ** -0.5
        values, vectors = np.linalg.eigh(units[:, None] * (block + block.T) / 2 * units)
        vectors = units[:, None] * vectors / np.sqrt(np.maximum(abs(values), FLATTEST))

        def apply(load: np.ndarray) -> np.ndarray:
            answer = np.zeros(len(load))
            answer[numbers] = vectors @ (vectors.T @ load[numbers])
            for number, (field, scale) in enumerate(zip(self.fields, self._scales, strict=True)):
                answer[field.place] = self._solve(number, is_free[field.place], load[field.place]) / (scale or 1)
            return answer

        return apply
