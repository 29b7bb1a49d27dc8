"""The elliptic solves that complete a solution at the two ends of time."""

from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from .elliptic import EllipticSolver, multiply
from .operators import Operators
from .sparse import linear_combination


class EndSolvers:
    """The solvers, which serve as long as the matrices do. Dirichlet rows, if the system has any, stay apart."""

    def __init__(self, operators: Operators, prefix: str, outer_rtol: float) -> None:
        self.operators, self._prefix = operators, prefix
        self.matrices = operators.whole.matrices
        self._rtol = min(1e-9, max(outer_rtol / 10, 1e-14))
        self._steps: dict[str, tuple[float, EllipticSolver]] = {}

    def step(self, tau: float, transposed: bool) -> EllipticSolver:
        """Return the solver of C + τK, or of its transpose. It uses any hierarchy that is there."""
        whole = self.operators.whole
        kind = "_transposed" if transposed and not whole.symmetric else ""
        if kind not in self._steps or self._steps[kind][0] != tau:
            hierarchy = whole.last_hierarchy
            finest, *coarser = (
                linear_combination((1.0, matrices["capacity" + kind]), (tau, matrices["stiffness" + kind]))
                for matrices in (hierarchy.matrices if hierarchy else [whole.matrices])
            )
            levels = list(zip(coarser, hierarchy.steps if hierarchy else [], strict=True))
            self._steps[kind] = tau, EllipticSolver(finest, self._prefix, self._rtol, whole.symmetric, levels=levels)
        return self._steps[kind][1]

    def other(self, matrix: PETSc.Mat, is_mass: bool) -> EllipticSolver:
        """Return the solver of another matrix: a capacity, or a step's."""
        is_scalar_mass = is_mass and self.operators.components.count == 1
        return EllipticSolver(matrix, self._prefix, self._rtol, symmetric=is_scalar_mass, is_mass=is_scalar_mass)


@dataclass
class EndSolves:
    """A scheme's `Ends`, with the data of one solve on this rank's rows.

    Attributes
    ----------
    first_stiffness, capacity
        K at t₀ and C at T, if they are not the constant ones.
    """

    solvers: EndSolvers
    steps: np.ndarray
    last_state_load: np.ndarray
    first_adjoint_load: np.ndarray | float = 0.0
    terminal_load: np.ndarray = field(init=False)
    first_stiffness: PETSc.Mat | None = None
    capacity: PETSc.Mat | None = None

    def last_state(self, before: np.ndarray) -> np.ndarray:
        """Return yᴺ from yᴺ⁻¹."""
        load = multiply(self.solvers.matrices["capacity"], before) + self.last_state_load
        return self.solvers.step(self.steps[-1], False).solve(load, before)

    def first_adjoint(self, after: np.ndarray) -> np.ndarray:
        """Return p⁰ from p¹."""
        solvers, tau = self.solvers, self.steps[0]
        load = multiply(solvers.matrices["capacity_transposed"], after) + self.first_adjoint_load
        if self.first_stiffness is None:
            return solvers.step(tau, True).solve(load, after)
        step = linear_combination((1.0, solvers.matrices["capacity"]), (tau, self.first_stiffness))
        return solvers.other(step.transpose(), is_mass=False).solve(load, after)

    def terminal_adjoint(self) -> np.ndarray:
        """Return p(T)."""
        capacity = self.capacity or self.solvers.matrices["capacity"]
        return self.solvers.other(capacity.copy().transpose(), is_mass=True).solve(self.terminal_load)
