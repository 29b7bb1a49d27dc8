"""Iterative refinement, which serves in FGMRES's place for as long as the multigrid converges fast by itself."""

from itertools import count

from petsc4py import PETSc

Reason = PETSc.KSP.ConvergedReason

#: The reason of a KSP that hands over to the next. PETSc's others would say that it has met its tolerance, or failed.
PAUSED = Reason.CONVERGED_ITS
#: A Krylov space adds nothing while each iteration gains this much.
AMPLE_GAIN = 30


class Refinement:
    """The Python context of a KSP. An iteration has one product and one work vector, and FGMRES's two and six.

    Attributes
    ----------
    residual
        If given, a solve leaves the true residual of its x there.
    is_slow
        Whether it has given up, so that FGMRES should go on from x.
    """

    residual: PETSc.Vec | None = None
    is_slow = False

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Add the cycles' answer to the residual, again and again."""
        pc = ksp.pc.getPythonContext()
        residual = b
        before = float("inf")
        work = self.residual or pc.system.layout.vector()
        for iteration in count():
            if iteration or ksp.getInitialGuessNonzero():
                pc.system.residual(b, x, residual := work)
            norm = residual.norm()
            if iteration and not norm < b.norm():
                x.zeroEntries()
                norm = b.norm()
                self.is_slow = True
            ksp.setIterationNumber(iteration)
            ksp.setResidualNorm(norm)
            ksp.monitor(iteration, norm)
            reason = ksp.callConvergenceTest(iteration, norm)
            # The first iteration turns a smooth residual into a rough one, and seems to gain little.
            gains_little = iteration > 1 and AMPLE_GAIN * norm > before
            self.is_slow = reason <= 0 and (self.is_slow or gains_little)
            if reason or self.is_slow or iteration >= ksp.max_it:
                if self.residual is None:
                    work.destroy()
                elif residual is b:
                    b.copy(work)
                ksp.setConvergedReason(reason or (PAUSED if self.is_slow else Reason.DIVERGED_MAX_IT))
                return
            pc.method.apply(residual, x, ksp, adds=True)
            before = norm
