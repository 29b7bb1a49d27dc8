"""The elliptic solves that complete a solution at the two ends of time."""

from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from ....all_at_once.system.elliptic import EllipticSolver, multiply
from ....all_at_once.system.operators import Operators
from ....all_at_once.system.sparse import linear_combination


class EndSolvers:
    """The solvers, which serve as long as the matrices do. Dirichlet rows, if the system has any, stay apart."""

    def __init__(self, operators: Operators, prefix: str, outer_rtol: float) -> None:
        self.operators, self._prefix = operators, prefix
        self.capacity = operators.whole.matrices["capacity"]
        self._rtol = min(1e-9, max(outer_rtol / 10, 1e-14))
        self._steps: dict[str, tuple[float, EllipticSolver]] = {}

    def step(self, tau: float, transposed: bool, addition: PETSc.Mat | None = None) -> EllipticSolver:
        """Return the solver of C + τ(K + addition), with K or its transpose. It uses any hierarchy that is there."""
        whole = self.operators.whole
        name = "stiffness_transposed" if transposed and not whole.symmetric else "stiffness"
        if addition is not None:
            matrix = linear_combination((1.0, self.capacity), (tau, whole.matrices[name]), (tau, addition))
            return EllipticSolver(matrix, self._prefix, self._rtol, symmetric=False)
        if name not in self._steps or self._steps[name][0] != tau:
            hierarchy = whole.last_hierarchy
            finest, *coarser = (
                linear_combination((1.0, matrices["capacity"]), (tau, matrices[name]))
                for matrices in (hierarchy.matrices if hierarchy else [whole.matrices])
            )
            levels = list(zip(coarser, hierarchy.steps if hierarchy else [], strict=True))
            self._steps[name] = tau, EllipticSolver(finest, self._prefix, self._rtol, whole.symmetric, levels=levels)
        return self._steps[name][1]

    def mass(self, capacity: PETSc.Mat) -> EllipticSolver:
        """Return the solver of a capacity."""
        return EllipticSolver(capacity, self._prefix, self._rtol, is_mass=True)


@dataclass
class EndSolves:
    """A scheme's `Ends`, with the data of one solve on this rank's rows.

    Attributes
    ----------
    first_addition
        The transpose of what K has at t = 0 beyond its constant part, if anything.
    more_capacity
        What an enthalpy adds to C where the adjoint needs it.
    """

    solvers: EndSolvers
    steps: np.ndarray
    first_adjoint_load: np.ndarray
    last_state_load: np.ndarray
    terminal_load: np.ndarray
    first_addition: PETSc.Mat | None = field(default=None)
    more_capacity: PETSc.Mat | None = field(default=None)

    @property
    def _capacity(self) -> PETSc.Mat:
        constant = self.solvers.capacity
        return linear_combination((1.0, constant), (1.0, self.more_capacity)) if self.more_capacity else constant

    def last_state(self, before: np.ndarray) -> np.ndarray:
        """Return yᴺ from yᴺ⁻¹."""
        load = multiply(self.solvers.capacity, before) + self.last_state_load
        return self.solvers.step(self.steps[-1], False).solve(load, before)

    def first_adjoint(self, after: np.ndarray) -> np.ndarray:
        """Return p⁰ from p¹."""
        load = multiply(self._capacity, after) + self.first_adjoint_load
        parts = [pair for pair in ((1.0, self.first_addition), (1 / self.steps[0], self.more_capacity)) if pair[1]]
        return self.solvers.step(self.steps[0], True, linear_combination(*parts) if parts else None).solve(load, after)

    def terminal_adjoint(self) -> np.ndarray:
        """Return p(T)."""
        return self.solvers.mass(self._capacity).solve(self.terminal_load)
