"""Keep any KSP from reporting a convergence that the true residual belies.

Most KSPs stop on a residual that they update by recurrence, or on a preconditioned one. Neither need be near
b − Ax, least of all with inexact blocks.
"""

import math

from petsc4py import PETSc

from ..system.matrix import AllAtOnceMatrix

Reason = PETSc.KSP.ConvergedReason

#: How far the true residual may lie above the tolerance.
SLACK = 10


def residual(matrix: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec, out: PETSc.Vec) -> float:
    """Set out = b − Ax and return its norm."""
    matrix.mult(x, out)
    out.aypx(-1, b)
    return float(out.norm())


class TrueResidualGuard:
    """Watches one solve.

    Where it can, it takes the place of PETSc's default convergence test and makes the KSP go on until the true
    residual is small too. It always checks the result, and turns a false convergence into a breakdown.
    """

    def __init__(self, system: AllAtOnceMatrix, ksp: PETSc.KSP, b: PETSc.Vec) -> None:
        self.system, self.b_norm = system, b.norm()
        self._reference = 0.0
        # FGMRES's own residual is the true one, but for rounding.
        self.is_testing = (
            ksp.getType() not in ("fgmres", "preonly", "none")
            and ksp.getNormType() != PETSc.KSP.NormType.NONE
            and ksp.getConvergenceTest() is None
            and (ksp.getOptionsPrefix() or "") + "ksp_convergence_test" not in PETSc.Options()
        )
        if self.is_testing:
            ksp.setConvergenceTest(self._test)

    def _excess(self, ksp: PETSc.KSP, x: PETSc.Vec) -> float:
        """Return the true residual over the largest that counts as converged."""
        rtol, atol, _, _ = ksp.getTolerances()
        norm = residual(ksp.getOperators()[0], ksp.getRhs(), x, self.system.scratch)
        allowed = SLACK * max(rtol * self.b_norm, atol)
        if norm > allowed:
            allowed = max(allowed, SLACK * self.system.rounding_error(x))
        return norm / allowed if allowed else (math.inf if norm else 0.0)

    def _test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        rtol, atol, divtol, _ = ksp.getTolerances()
        if iteration == 0:
            self._reference = self._norm_of_rhs(ksp) if ksp.getInitialGuessNonzero() and self.b_norm else norm
        if not math.isfinite(norm):
            return int(Reason.DIVERGED_NANORINF)
        if norm > max(rtol * self._reference, atol):
            return int(Reason.DIVERGED_DTOL if norm >= divtol * self._reference else Reason.ITERATING)
        if norm == 0 or not self.b_norm or self._excess(ksp, ksp.buildSolution(ksp.getRhs().duplicate())) <= 1:
            return int(Reason.CONVERGED_ATOL if norm < atol else Reason.CONVERGED_RTOL)
        return int(Reason.ITERATING)

    def _norm_of_rhs(self, ksp: PETSc.KSP) -> float:
        if ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED:
            return float(self.b_norm)
        preconditioned = ksp.getRhs().duplicate()
        ksp.pc.apply(ksp.getRhs(), preconditioned)
        return float(preconditioned.norm())

    def finish(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        """Give the KSP its own test back, and check its verdict. That leaves b − Ax in the system's scratch vector."""
        if self.is_testing:
            ksp.setConvergenceTest(None)
        if ksp.getConvergedReason() > 0 and self.b_norm and not self._excess(ksp, x) <= 1:
            ksp.setConvergedReason(Reason.DIVERGED_BREAKDOWN)
