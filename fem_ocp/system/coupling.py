"""The term αN that the preconditioners add to each time step, where target and control lie in different places.

PRESB needs N = X Mt for a diagonal X, and works well if N Mt⁻¹ Nᵀ acts like Mc. Matching them node by node fails for
a control on the boundary or beside the target, since heat carries its effect further. So both are first smoothed
over the distance that heat travels in the time that the control needs to act.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from .elliptic import EllipticSolver, diagonal, multiply
from .operators import Operators
from .sparse import linear_combination


@dataclass
class Densities:
    """How much Mc weighs beside C, smoothed, at each node; and the most that Mt does."""

    control: np.ndarray
    largest_control: float
    largest_target: float


def densities(operators: Operators, rate_of: Callable[[float], float], final_time: float, prefix: str) -> Densities:
    """Smooth with (K + rate · C)⁻¹, where the rate is `rate_of` the product of the largest densities."""
    matrices, comm = operators.matrices, operators.comm.tompi4py()
    capacity = diagonal(matrices["capacity"])
    nodal = [diagonal(matrices[name]) / capacity for name in ("control_mass", "target_mass")]
    smoothed = nodal
    for _ in range(4):
        largest = [comm.allreduce(density.max(initial=0), op=MPI.MAX) for density in smoothed]
        rate = 1 / final_time + rate_of(largest[0] * largest[1])
        solver = EllipticSolver(
            linear_combination(*operators.symmetric_stiffness, (rate, matrices["capacity"])), prefix, 1e-6
        )
        smoothed = [np.maximum(0, solver.solve(rate * multiply(matrices["capacity"], density))) for density in nodal]
    largest = [comm.allreduce(density.max(initial=0), op=MPI.MAX) for density in smoothed]
    return Densities(smoothed[0], *largest)


def coupled(operators: Operators, gamma: float, final_time: float, running: bool, prefix: str) -> Operators:
    """Return the operators with the coupling that suits γ."""
    matrices = operators.matrices
    if operators.size == 0 or running and matrices["target_mass"] is matrices["control_mass"]:
        return operators
    if not running:
        return operators.with_chi(np.zeros(matrices["capacity"].local_size[0]))
    found = densities(operators, lambda product: (product / gamma) ** 0.5, final_time, prefix)
    return operators.with_chi(np.sqrt(found.control / found.largest_target))
