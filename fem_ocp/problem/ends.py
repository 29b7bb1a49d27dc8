"""The elliptic solves that complete a solution at the two ends of time."""

from functools import cached_property

import numpy as np

from ..system.elliptic import EllipticSolver, multiply
from ..system.operators import Operators
from ..system.sparse import linear_combination


class EndSolves:
    """A scheme's `Ends`. The solvers serve as long as the matrices and the time step do.

    Attributes
    ----------
    first_adjoint_load, last_state_load, terminal_load
        The data in the three equations, which each solve sets.
    """

    first_adjoint_load: np.ndarray
    last_state_load: np.ndarray
    terminal_load: np.ndarray

    def __init__(self, operators: Operators, tau: float, prefix: str, outer_rtol: float) -> None:
        self.key = (operators, tau)
        self._matrices, self._tau, self._prefix = operators.whole.matrices, tau, prefix
        self._rtol = min(1e-9, max(outer_rtol / 10, 1e-14))
        self._symmetric = self._matrices["stiffness"] is self._matrices["stiffness_transposed"]

    def _step(self, stiffness: str) -> EllipticSolver:
        matrix = linear_combination((1.0, self._matrices["capacity"]), (self._tau, self._matrices[stiffness]))
        return EllipticSolver(matrix, self._prefix, self._rtol, self._symmetric)

    @cached_property
    def _forward(self) -> EllipticSolver:
        return self._step("stiffness")

    @cached_property
    def _backward(self) -> EllipticSolver:
        return self._forward if self._symmetric else self._step("stiffness_transposed")

    def last_state(self, before: np.ndarray) -> np.ndarray:
        """Return yᴺ from yᴺ⁻¹."""
        return self._forward.solve(multiply(self._matrices["capacity"], before) + self.last_state_load)

    def first_adjoint(self, after: np.ndarray) -> np.ndarray:
        """Return p⁰ from p¹."""
        return self._backward.solve(multiply(self._matrices["capacity"], after) + self.first_adjoint_load)

    def terminal_adjoint(self) -> np.ndarray:
        """Return p(T)."""
        return EllipticSolver(self._matrices["capacity"], self._prefix, self._rtol, is_mass=True).solve(
            self.terminal_load
        )
