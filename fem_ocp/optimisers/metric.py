"""The preconditioner for the Hessian by fields, which keeps the iterations level as a mesh is refined."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from .conjugate_gradients import Operator
from .protocols import Point


@dataclass(frozen=True, eq=False)
class Field:
    """A variable's `place` in the vector, and a positive definite `matrix`, which perhaps `is_part` of J's Hessian."""

    place: slice
    matrix: sparse.csr_array
    is_part: bool


class Metric:
    """Each of the `fields` gets its matrix. Other variables are held where they are."""

    def __init__(self, fields: list[Field]) -> None:
        self.fields = fields
        self._factors: dict[int, tuple[bytes, Callable[[np.ndarray], np.ndarray]]] = {}
        self._scales = [1.0 if each.is_part else 0.0 for each in fields]

    def adapt(self, point: Point, is_free: np.ndarray) -> None:
        """Give a field that J does not regularise the size of its curvature at a point."""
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

        def apply(load: np.ndarray) -> np.ndarray:
            answer = np.zeros(len(load))
            for number, (field, scale) in enumerate(zip(self.fields, self._scales, strict=True)):
                answer[field.place] = self._solve(number, is_free[field.place], load[field.place]) / (scale or 1)
            return answer

        return apply
