"""Keep a caller's KSP from reporting a convergence that the true residual belies.

Most KSPs stop on a residual that they update by recurrence, or on a preconditioned one. Neither need be near
b − Ax, least of all with inexact blocks.
"""

import math

from petsc4py import PETSc

from ..system.matrix import AllAtOnceMatrix
from ..system.stopping import Stopping, Tolerance

Reason = PETSc.KSP.ConvergedReason


class TrueResidualGuard:
    """Watches one solve.

    Where it can, it takes the place of PETSc's default convergence test and makes the KSP go on until the true
    residual is small too. It always checks the result, and turns a false convergence into a breakdown.
    """

    @staticmethod
    def suits(ksp: PETSc.KSP) -> bool:
        """Return whether the KSP claims a tolerance at all, and is not ours, whose residual we check anyway."""
        claims = ksp.getType() not in ("preonly", "none") and ksp.getNormType() != PETSc.KSP.NormType.NONE
        return bool(claims and not ksp.getAttr("is_checked"))

    def __init__(self, system: AllAtOnceMatrix, ksp: PETSc.KSP, b: PETSc.Vec) -> None:
        self.b_norm, self._reference = b.norm(), 0.0
        self._stopping = Stopping(system, Tolerance(*ksp.getTolerances()[:2]), self.b_norm)
        # FGMRES's own residual is the true one, but for rounding.
        self.is_testing = (
            ksp.getType() != "fgmres"
            and ksp.getConvergenceTest() is None
            and (ksp.getOptionsPrefix() or "") + "ksp_convergence_test" not in PETSc.Options()
        )
        if self.is_testing:
            ksp.setConvergenceTest(self._test)

    def _suffices(self, ksp: PETSc.KSP, x: PETSc.Vec) -> bool:
        residual = x.duplicate()
        ksp.getOperators()[0].mult(x, residual)
        residual.aypx(-1, ksp.getRhs())
        norm = residual.norm()
        residual.destroy()
        return self._stopping.residual_suffices(norm, x)

    def _test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        rtol, atol, divtol, _ = ksp.getTolerances()
        if iteration == 0:
            self._reference = self._norm_of_rhs(ksp) if ksp.getInitialGuessNonzero() and self.b_norm else norm
        if not math.isfinite(norm):
            return int(Reason.DIVERGED_NANORINF)
        if norm > max(rtol * self._reference, atol):
            return int(Reason.DIVERGED_DTOL if norm >= divtol * self._reference else Reason.ITERATING)
        if norm == 0 or not self.b_norm or self._suffices(ksp, ksp.buildSolution(ksp.getRhs().duplicate())):
            return int(Reason.CONVERGED_ATOL if norm < atol else Reason.CONVERGED_RTOL)
        return int(Reason.ITERATING)

    def _norm_of_rhs(self, ksp: PETSc.KSP) -> float:
        if ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED:
            return float(self.b_norm)
        preconditioned = ksp.getRhs().duplicate()
        ksp.pc.apply(ksp.getRhs(), preconditioned)
        return float(preconditioned.norm())

    def finish(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        """Give the KSP its own test back, and check its verdict."""
        if self.is_testing:
            ksp.setConvergenceTest(None)
        claims = ksp.getConvergedReason() > 0 and ksp.getConvergedReason() != Reason.CONVERGED_ITS
        if claims and self.b_norm and not self._suffices(ksp, x):
            ksp.setConvergedReason(Reason.DIVERGED_BREAKDOWN)
