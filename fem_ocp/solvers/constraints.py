"""What a constraint on the control provides, and the one that constrains nothing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ..problem.assembly import SpatialMatrices
from ..system.matrix import AllAtOnceMatrix
from .krylov import KrylovSolver


@dataclass
class Control:
    """The control that goes with a solution of the all-at-once system.

    Attributes
    ----------
    cost
        Its term in J.
    last_load
        Mc u at the last time, if the system has no level there, on this rank's rows.
    values
        Given the function from a time to the adjoint's owned entries, and a time, returns the control's.
    """

    cost: float
    last_load: np.ndarray | float
    values: Callable[[Callable[[int], np.ndarray], int], np.ndarray]


class Constraint(Protocol):
    """Decides how the control follows from the adjoint, and so how the system is solved."""

    system_type: type[AllAtOnceMatrix]
    extra_vectors: int

    def solve(
        self, krylov: KrylovSolver, matrices: SpatialMatrices, b: PETSc.Vec, x: PETSc.Vec, from_x: bool
    ) -> Control:
        """Solve `krylov.system` into x."""


class Unconstrained:
    """u = p/γ where the control acts: one linear solve."""

    system_type = AllAtOnceMatrix
    extra_vectors = 0

    def solve(
        self, krylov: KrylovSolver, matrices: SpatialMatrices, b: PETSc.Vec, x: PETSc.Vec, from_x: bool
    ) -> Control:
        """Solve `krylov.system` into x."""
        system = krylov.system
        krylov.solve(b, x, from_x)
        fields = system.layout.read(x)
        product = system.rows.multiply(system.kernels, system.rows.values["control_mass"], fields, field=1)
        cost = system.tau / (2 * system.gamma) * system.comm.allreduce(np.einsum("ik,ik", product, fields[:, 1]))
        factor = np.zeros(matrices.nodes)
        factor[matrices.controlled] = 1 / system.gamma
        return Control(float(cost), 0.0, lambda adjoint, step: factor * adjoint(step))
