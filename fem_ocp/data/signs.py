"""Checks that coefficients and weights have the sign that the problem needs."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import FunctionSpace, dx
from mpi4py import MPI

from ..forms.assemblers import NumberAssembler
from ..forms.spaces import is_nodal
from .evaluators import Evaluator, nodal_evaluator
from .measures import two_sided
from .snapshots import Snapshot


def _extent(condition: Any, measure: Any) -> ufl.Form:
    return ufl.conditional(condition, 1, 0) * measure


class Signs:
    """The checks on one space's mesh."""

    def __init__(self, V: Any) -> None:
        self._V = V
        self._comm = V.mesh().comm
        self._dx = dx(domain=V.mesh(), degree=2)
        self._negative = Evaluator(lambda value: self._integrator(_extent(ufl.lt(value, 0), self._dx)))
        self._not_positive = Evaluator(lambda value: self._integrator(_extent(ufl.le(value, 0), self._dx)))
        self._tensor_faults = Evaluator(self._prepare_tensor)

    def _integrator(self, form: ufl.Form) -> Callable[[], float]:
        return NumberAssembler(form, self._V.mesh()).value

    @cached_property
    def _at_points(self) -> Evaluator:
        return nodal_evaluator(self._V if is_nodal(self._V) else FunctionSpace(self._V.mesh(), "CG", 2))

    def _prepare_tensor(self, value: Any) -> Callable[[], list[float]]:
        size = ufl.sqrt(ufl.inner(value, value))
        skew = ufl.gt(ufl.inner(ufl.skew(value), ufl.skew(value)), 1e-20 * size**2)
        # The eigenvalues are not negative if the characteristic polynomial's coefficients are not.
        invariants = [ufl.tr(value), (ufl.tr(value) ** 2 - ufl.tr(value * value)) / 2, ufl.det(value)]
        negative = sum(
            ufl.conditional(ufl.lt(c, -1e-14 * size ** (k + 1)), 1, 0)
            for k, c in enumerate(invariants[: value.ufl_shape[0]])
        )
        assemblers = [self._integrator(_extent(each, self._dx)) for each in (skew, ufl.gt(negative, 0))]
        return lambda: [assemble() for assemble in assemblers]

    def require_positive(self, value: Snapshot, name: str, zero_allowed: bool = False) -> None:
        """Require a scalar coefficient to be positive, or a tensor to be symmetric and positive semidefinite."""
        shape, skew = value.source.ufl_shape, False
        if shape:
            skew, wrong = self._tensor_faults(value)
        elif (number := value.number) is not None:
            wrong = number < 0 or number == 0 and not zero_allowed
        else:
            # Rounding may leave a coefficient that vanishes on the boundary just below zero at nodes there.
            nodal = np.nan_to_num(self._at_points(value), posinf=0, neginf=-1)
            largest = self._comm.allreduce(abs(nodal).max(initial=0), op=MPI.MAX)
            wrong = self._comm.allreduce((nodal < -1e-12 * largest).any(), op=MPI.LOR)
            wrong = wrong or (self._negative if zero_allowed else self._not_positive)(value) > 0
        if skew:
            raise ValueError(
                f"{name} is a tensor that is not symmetric; give its symmetric part, and convection as form."
            )
        if wrong:
            what = "has a negative eigenvalue" if shape else "is negative" + " or zero" * (not zero_allowed)
            raise ValueError(f"{name} {what} somewhere; give one that is positive on the whole mesh.")

    def require_weight(self, measure: Snapshot, name: str) -> None:
        """Require a measure's weight not to be negative."""

        def prepare(weights: ufl.Form) -> Callable[[], float]:
            extents = [
                each.reconstruct(
                    integrand=ufl.conditional(ufl.lt(two_sided(each.integrand(), each), 0), 1, 0),
                    metadata={"quadrature_degree": 4},
                )
                for each in weights.integrals()
            ]
            return self._integrator(ufl.Form(extents))

        is_number = len(measure.key[0]) == len(measure.numbers)
        if (measure.numbers < 0).any() if is_number else Evaluator(prepare)(measure) > 0:
            raise ValueError(f"{name} has a weight that is negative somewhere; give a positive one.")
