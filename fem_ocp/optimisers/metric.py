"""The preconditioner for the Hessian by fields, which keeps the iterations level as a mesh is refined."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from .conjugate_gradients import Operator
from .protocols import Point

#: Matrices in space whose shares of mass differ by less than this factor share their factors.
SHARED_FACTORS = 2


class Field(Protocol):
    """A variable's `place` in the vector, and a positive definite matrix, which perhaps `is_part` of J's Hessian."""

    place: slice
    is_part: bool

    def inverse(self, is_free: np.ndarray) -> Operator:
        """Return the matrix's inverse on some of the variable's entries. It gives zeros at the others."""


def _inverse(matrix: sparse.csr_array, is_free: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a positive definite matrix's inverse on some entries, for a vector or for columns."""
    part = sparse.csc_array(matrix[is_free][:, is_free])
    factors = splu(part, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}) if is_free.any() else None

    def solve(load: np.ndarray) -> np.ndarray:
        answer = np.zeros(load.shape)
        if factors:
            answer[is_free] = factors.solve(load[is_free])
        return answer

    return solve


@dataclass(eq=False)
class FittedField:
    """A `Field` that is the same at all times."""

    place: slice
    matrix: sparse.csr_array
    is_part: bool

    def inverse(self, is_free: np.ndarray) -> Operator:
        """Factorise the matrix on the free entries."""
        return _inverse(self.matrix, is_free)


class ControlField:
    """A `Field` by steps, whose matrix is about its own terms of J: shifts[k] · mass + smoothing · stiffness on mode k.

    Entries that a bound holds are cut out of the whole inverse, which overstates the inverse of the rest.
    """

    def __init__(
        self,
        place: slice,
        mass: sparse.csr_array,
        stiffness: sparse.csr_array,
        modes: np.ndarray | sparse.sparray,
        shifts: np.ndarray,
        smoothing: float,
    ) -> None:
        self.place = place
        self.is_part = True
        self._modes = modes
        acts = mass.diagonal() > 0
        # Rounded down, so that the matrix stays below those terms.
        rounded = shifts.min() * SHARED_FACTORS ** np.floor(np.log(shifts / shifts.min()) / np.log(SHARED_FACTORS))
        levels = np.unique(rounded) if smoothing else np.zeros(0)
        self._solvers = [(rounded == each, _inverse(each * mass + smoothing * stiffness, acts)) for each in levels]
        self._shifts = shifts
        self._mass_inverse = None if smoothing else _inverse(mass, acts)

    def _solve(self, load: np.ndarray) -> np.ndarray:
        """Solve for a load (entry, mode)."""
        if self._mass_inverse:
            return self._mass_inverse(load) / self._shifts
        answer = np.empty(load.shape)
        for chosen, solve in self._solvers:
            answer[:, chosen] = solve(load[:, chosen])
        return answer

    def inverse(self, is_free: np.ndarray) -> Operator:
        """Return the inverse, with the other entries cut out."""

        def apply(load: np.ndarray) -> np.ndarray:
            by_modes = (load * is_free).reshape(len(self._shifts), -1).T @ self._modes
            return np.asarray((self._modes @ self._solve(by_modes).T).ravel() * is_free)

        return apply


class Metric:
    """Each of the `fields` gets its matrix. Other variables are held where they are."""

    def __init__(self, fields: list[Field]) -> None:
        self.fields = fields
        self._inverses: dict[int, tuple[bytes, Operator]] = {}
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
        if number not in self._inverses or self._inverses[number][0] != is_free.tobytes():
            self._inverses[number] = is_free.tobytes(), self.fields[number].inverse(is_free)
        return self._inverses[number][1](load)

    def inverse(self, is_free: np.ndarray) -> Operator:
        """Return the metric's inverse on the free variables."""

        def apply(load: np.ndarray) -> np.ndarray:
            answer = np.zeros(len(load))
            for number, (field, scale) in enumerate(zip(self.fields, self._scales, strict=True)):
                answer[field.place] = self._solve(number, is_free[field.place], load[field.place]) / (scale or 1)
            return answer

        return apply
