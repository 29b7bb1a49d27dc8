"""Single solves in space."""

from typing import Any

import numpy as np
from firedrake import ConvergenceError
from petsc4py import PETSc

from ..common.options import amg_options, configured_ksp, default_options


def multiply(matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
    """Return a matrix times the vector with these owned entries."""
    x, y = matrix.createVecs()
    x.array[:] = values
    matrix.mult(x, y)
    return np.array(y.array_r)


def diagonal(matrix: PETSc.Mat) -> np.ndarray:
    """Return the owned entries of the diagonal."""
    return np.array(matrix.getDiagonal().array_r)


def scaled(matrix: PETSc.Mat, left: np.ndarray | None, right: np.ndarray | None) -> PETSc.Mat:
    """Return diag(left) · matrix · diag(right)."""
    result = matrix.copy()
    vectors = [
        None if side is None else PETSc.Vec().createWithArray(side.copy(), comm=matrix.comm) for side in (left, right)
    ]
    result.diagonalScale(*vectors)
    return result


class EllipticSolver:
    """CG or GMRES with BoomerAMG, or with Jacobi for a mass matrix; options under `prefix` change that."""

    def __init__(
        self, matrix: PETSc.Mat, prefix: str, rtol: float, symmetric: bool = True, is_mass: bool = False
    ) -> None:
        defaults: dict[str, Any] = {"pc_type": "jacobi"} if is_mass else amg_options()
        defaults |= {"ksp_type": "cg" if symmetric else "gmres", "ksp_rtol": rtol, "ksp_atol": 0}
        self._matrix, self._prefix, self._ksp = matrix, prefix, None
        if matrix.size[0] > 0:
            with default_options(prefix, defaults):
                self._ksp = configured_ksp(matrix, prefix)

    def solve(self, load: np.ndarray) -> np.ndarray:
        """Return the solution's owned entries."""
        x, b = self._matrix.createVecs()
        b.array[:] = load
        if self._ksp is not None and b.norm() > 0:
            self._ksp.solve(b, x)
            if self._ksp.getConvergedReason() < 0:
                raise ConvergenceError(
                    f"A solve in space alone did not converge (reason {self._ksp.getConvergedReason()}); "
                    f"try the options {self._prefix}ksp_type preonly and {self._prefix}pc_type lu."
                )
        return np.array(x.array_r)
