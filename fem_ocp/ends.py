"""The elliptic solves that complete a solution at the two ends of time."""

from typing import Any

import numpy as np
from firedrake import ConvergenceError
from petsc4py import PETSc

from .options import amg_options, configured_ksp, default_options
from .sparse import linear_combination
from .system import AllAtOnceMatrix


class EllipticSolvers:
    """The KSPs, under the prefix ``elliptic_``, which are kept while the matrices and the time step stay."""

    def __init__(self, system: AllAtOnceMatrix, prefix: str, outer_rtol: float) -> None:
        self.rtol = min(1e-9, max(outer_rtol / 10, 1e-14))
        self.key = (system.operators, system.tau)
        self.matrices, self.tau, self.prefix = system.operators.whole.matrices, system.tau, prefix + "elliptic_"
        self._symmetric = self.matrices["stiffness"] is self.matrices["stiffness_transposed"]
        self._solvers: dict[str | None, PETSc.KSP] = {}

    def multiply(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return a matrix times a vector."""
        x, y = self.matrices[name].createVecs()
        x.array[:] = values
        self.matrices[name].mult(x, y)
        return np.array(y.array_r)

    def solve(self, stiffness: str | None, load: np.ndarray) -> np.ndarray:
        """Solve with C + τ · `stiffness`, or with C alone."""
        if self.matrices["capacity"].size[0] == 0:
            return load
        stiffness = "stiffness" if stiffness and self._symmetric else stiffness
        if stiffness not in self._solvers:
            terms = [(1.0, self.matrices["capacity"]), *([(self.tau, self.matrices[stiffness])] if stiffness else [])]
            defaults: dict[str, Any] = amg_options() if stiffness else {"pc_type": "jacobi"}
            defaults |= {"ksp_type": "cg" if self._symmetric else "gmres", "ksp_rtol": self.rtol, "ksp_atol": 0}
            with default_options(self.prefix, defaults):
                self._solvers[stiffness] = configured_ksp(linear_combination(*terms), self.prefix)
        ksp = self._solvers[stiffness]
        x, b = self.matrices["capacity"].createVecs()
        b.array[:] = load
        if b.norm() > 0:
            ksp.solve(b, x)
            if ksp.getConvergedReason() < 0:
                raise ConvergenceError(
                    f"The elliptic solve at one end of time failed (reason {ksp.getConvergedReason()}); "
                    f"try the options {self.prefix}ksp_type preonly and {self.prefix}pc_type lu."
                )
        return np.array(x.array_r)


class EndSolves:
    """The `Ends` of one solve, given the loads of the three equations."""

    def __init__(
        self, solvers: EllipticSolvers, weight: float, first_adjoint: np.ndarray, last_state: np.ndarray, terminal: np.ndarray
    ) -> None:
        self._solvers, self._weight = solvers, weight
        self._first_adjoint, self._last_state, self._terminal = first_adjoint, last_state, terminal

    def last_state(self, before: np.ndarray) -> np.ndarray:
        """Return yᴺ from yᴺ⁻¹."""
        return self._solvers.solve("stiffness", self._solvers.multiply("capacity", before) + self._last_state)

    def first_adjoint(self, after: np.ndarray) -> np.ndarray:
        """Return p⁰ from p¹."""
        return self._solvers.solve("stiffness_transposed", self._solvers.multiply("capacity", after) + self._first_adjoint)

    def terminal_adjoint(self, last_state: np.ndarray) -> np.ndarray:
        """Return p(T) from yᴺ."""
        return self._solvers.solve(None, self._terminal - self._weight * self._solvers.multiply("target_mass", last_state))
