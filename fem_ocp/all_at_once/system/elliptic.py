"""Single solves in space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...common.errors import ConvergenceError, SingularStep
from ...common.options import amg_options, configured_ksp, default_options, options_under


def multiply(matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
    """Return a matrix times the vector with these owned entries."""
    x, y = matrix.createVecs()
    x.array[:] = values
    matrix.mult(x, y)
    return np.array(y.array_r)


def diagonal(matrix: PETSc.Mat) -> np.ndarray:
    """Return the owned entries of the diagonal."""
    return np.array(matrix.getDiagonal().array_r)


class EllipticSolver:
    """CG or GMRES with multigrid, or with Jacobi for a mass matrix; options under `prefix` change that.

    Parameters
    ----------
    levels
        The matrix on the coarser levels of a hierarchy, each with its interpolation. Without them, BoomerAMG is set up.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        prefix: str,
        rtol: float,
        symmetric: bool = True,
        is_mass: bool = False,
        levels: Sequence[tuple[PETSc.Mat, PETSc.Mat]] = (),
    ) -> None:
        self._matrix, self._prefix, self._ksp = matrix, prefix, None
        self._is_default = not options_under(prefix)
        self._is_given = not self._is_default
        defaults: dict[str, Any] = {"ksp_type": "cg" if symmetric else "gmres", "ksp_rtol": rtol, "ksp_atol": 0}
        defaults["ksp_max_it"] = 10_000 if is_mass or not self._is_default else 200
        if self._is_default and not symmetric:
            # Convection can make the cycle diverge, and a preconditioned residual would then mean nothing.
            defaults["ksp_pc_side"] = "right"
        if matrix.size[0] == 0:
            return
        if levels and self._is_default:
            self._ksp = _multigrid_ksp(matrix, levels, defaults)
        else:
            with default_options(prefix, defaults | ({"pc_type": "jacobi"} if is_mass else amg_options())):
                self._ksp = configured_ksp(matrix, prefix)

    def solve(self, load: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """Return the solution's owned entries."""
        x, b = self._matrix.createVecs()
        b.array[:] = load
        if self._ksp is not None and b.norm() > 0:
            x.array[:] = 0 if guess is None else guess
            self._ksp.setInitialGuessNonzero(guess is not None and self._is_default)
            self._ksp.solve(b, x)
            if self._ksp.getConvergedReason() < 0 and self._is_default:
                # Strong convection, or a reaction that grows, can defeat multigrid.
                with default_options(self._prefix, {"ksp_type": "preonly", "pc_type": "redundant"}):
                    self._ksp = configured_ksp(self._matrix, self._prefix)
                    self._is_default = False
                self._ksp.solve(b, x)
            if (reason := self._ksp.getConvergedReason()) < 0:
                if reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED or not self._is_given:
                    raise SingularStep
                raise ConvergenceError(
                    f"A solve in space alone did not converge (reason {reason}); "
                    f"try the options {self._prefix}ksp_type preonly and {self._prefix}pc_type lu."
                )
        return np.array(x.array_r)


def _multigrid_ksp(
    matrix: PETSc.Mat, levels: Sequence[tuple[PETSc.Mat, PETSc.Mat]], options: dict[str, Any]
) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType(options["ksp_type"])
    ksp.setTolerances(options["ksp_rtol"], 0, max_it=options["ksp_max_it"])
    ksp.setPCSide(PETSc.PC.Side.RIGHT if "ksp_pc_side" in options else PETSc.PC.Side.LEFT)
    ksp.pc.setType("mg")
    ksp.pc.setMGLevels(len(levels) + 1)
    for depth, operator in enumerate([matrix, *(coarse for coarse, _ in levels)]):
        smoother = ksp.pc.getMGSmoother(len(levels) - depth)
        smoother.setOperators(operator)
        if depth < len(levels):
            ksp.pc.setMGInterpolation(len(levels) - depth, levels[depth][1])
            smoother.setType("richardson")
            smoother.setTolerances(max_it=1)
            smoother.pc.setType("sor")
    return ksp
