"""The outer Krylov solver."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...common.errors import ConvergenceError
from ...common.options import read_number
from ...common.progress import progress
from ..preconditioners.base import Method, SystemPC
from ..preconditioners.multigrid import Multigrid, MultigridSettings
from ..system.condensed import Condensed, has_lumped_control
from ..system.matrix import AllAtOnceMatrix
from ..system.stopping import DEFAULT_RTOL, Stopping, Tolerance
from .options import FGMRES_WORK_VECTORS, SolverOptions
from .refinement import PAUSED, Refinement

Reason = PETSc.KSP.ConvergedReason

#: If this many iterations have not halved the residual, the next restart asks whether it is all rounding.
STALL = 20


#: The KSPs that cannot solve this system with these preconditioners, and why.
UNSUITABLE = dict.fromkeys(("lsqr", "cgls"), "needs a preconditioner of the normal equations")


class NotAnIteration(ConvergenceError, ValueError):
    """The KSP only applies a preconditioner, which is not a solver."""


def _require_suitable(ksp: PETSc.KSP) -> None:
    if cause := UNSUITABLE.get(ksp.getType()):
        raise ValueError(
            f"Option {ksp.getOptionsPrefix() or ''}ksp_type is {ksp.getType()}, which {cause}; use fgmres."
        )


class _History:
    """The KSP's monitor: one residual norm per iteration, over any number of calls."""

    def __init__(self) -> None:
        self.norms: list[float] = []
        self.first = 0
        self.restart = 1
        self.report: Callable[[float, str], None] | None = None
        self.title = ""
        self.pauses_at_stall = False
        self.has_stalled = False

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        index = self.first + iteration
        # Some KSPs, such as BiCGStab(ℓ), report only every few iterations.
        self.norms += self.norms[-1:] * (index - len(self.norms))
        # A restart recomputes the residual. If that undoes the gain before it, rounding has the upper hand.
        has_risen = iteration > 1 and norm > 2 * self.norms[index - 1]
        is_flat = iteration >= STALL and iteration % self.restart == 0 and 2 * norm > self.norms[index - STALL]
        self.has_stalled = has_risen or is_flat
        if iteration > 0 or not self.norms:
            self.norms[index:] = [norm]
        if self.report and 0 < norm < self.norms[0]:
            self.report(math.log(norm / self.norms[0]) / math.log(DEFAULT_RTOL), self.title)

    def interrupt(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        return int(PAUSED if self.pauses_at_stall and self.has_stalled else Reason.ITERATING)


class KrylovSolver:
    """A KSP that is kept from one solve to the next. Make and use it while `options` are inserted."""

    def __init__(self, options: SolverOptions, comm: MPI.Comm) -> None:
        self.options = options
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(options.prefix)
        read_number(options.prefix + "ksp_rtol", lambda v: 0 <= v < 1, "a number from 0 to below 1")
        for name in ("ksp_atol", "ksp_max_it", "ksp_gmres_restart"):
            read_number(options.prefix + name, lambda v: v >= 0, "a number that is not negative")
        try:
            self.ksp.setFromOptions()
        except PETSc.Error as error:
            if not isinstance(error.__cause__, ImportError | AttributeError):
                raise
            raise ValueError(
                f"Option {options.prefix}pc_python_type names no class ({error.__cause__}); "
                "ours are fem_ocp.RBDPC, fem_ocp.PRESBPC and fem_ocp.MultigridPC."
            ) from None
        _require_suitable(self.ksp)
        # We raise if the whole solve fails. One call of the KSP may stop short on purpose, as in a Newton step.
        self.ksp.setErrorIfNotConverged(False)
        rtol, atol, _, self.most_iterations = self.ksp.getTolerances()
        self.tolerance = Tolerance(rtol, atol, wants_digits="ksp_rtol" not in options.given)
        self.restart = PETSc.Options(options.prefix).getInt("ksp_gmres_restart", 30)
        self.iterations = 0
        self._history = _History()
        self._history.restart = max(1, self.restart)
        self.ksp.setMonitor(self._history)
        is_fgmres = self.ksp.getType() == "fgmres" and options.prefix + "ksp_convergence_test" not in PETSc.Options()
        if is_fgmres:
            self.ksp.addConvergenceTest(self._history.interrupt)
        self._history.pauses_at_stall = is_fgmres and self.tolerance.wants_digits
        self._refinement: Refinement | None = None
        self._refine(options.starts_with_refinement)
        self._matrix: PETSc.Mat | None = None
        self._estimator: Multigrid | None = None
        self.cycles = 0
        self._b_and_x: tuple[PETSc.Vec, PETSc.Vec]
        self._attached: AllAtOnceMatrix
        self.system: AllAtOnceMatrix

    def _refine(self, does: bool) -> None:
        """Turn FGMRES into iterative refinement, or back."""
        if does:
            self.ksp.setType("python")
            self.ksp.setPythonContext(refinement := Refinement())
            self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        elif self._refinement:
            self.ksp.setType("fgmres")
            self.ksp.setGMRESRestart(self.restart)
        self._refinement = refinement if does else None
        self.ksp.setAttr("is_flexible", does)

    @property
    def vectors(self) -> int:
        """About how many vectors the KSP keeps."""
        restart = min(self.most_iterations, self.restart)
        flexible = 2 * restart + FGMRES_WORK_VECTORS
        known = {"fgmres": flexible, "gmres": restart + 5, "gcr": 63, "richardson": 2, "chebyshev": 3}
        return 2 if self._refinement else int(known.get(self.ksp.getType(), 8))

    @property
    def is_spent(self) -> bool:
        """Whether ksp_max_it allows no more iterations."""
        return bool(self.iterations >= self.most_iterations)

    @property
    def residuals(self) -> np.ndarray:
        """The residual norms since `counting` began."""
        return np.array(self._history.norms or [0.0])

    @property
    def _our_pc(self) -> SystemPC | None:
        context = self.ksp.pc.getPythonContext() if self.ksp.pc.getType() == "python" else None
        return context if isinstance(context, SystemPC) else None

    @property
    def method(self) -> Method | None:
        """The preconditioner, if it is one of ours."""
        return pc.made if (pc := self._our_pc) and pc.initialized else None

    @property
    def preconditioner(self) -> str:
        """The name of the preconditioner that has run."""
        if method := self.method:
            return "the coupled multigrid" if isinstance(method, Multigrid) else type(method).__name__
        return f"the preconditioner {self.ksp.pc.getType()}"

    def attach(self, system: AllAtOnceMatrix) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Turn to `system`, and return vectors for its right-hand side and solution."""
        if self._matrix is None or self._attached is not system:
            solved = Condensed(system) if has_lumped_control(system) else system
            resized = self._matrix is None or self.system.layout.sizes != solved.layout.sizes
            if system.comm.allreduce(resized, op=MPI.LOR):
                if self._matrix is not None:
                    self.ksp.reset()
                    self.ksp.setFromOptions()
                    self._refine(self.options.starts_with_refinement)
                self._b_and_x = system.layout.vector(), system.layout.vector()
            self._attached = system
            self.system = solved
            self._matrix = solved.as_petsc()
            self._estimator = None
            self.ksp.setOperators(self._matrix)
        return self._b_and_x

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Count iterations and cycles anew and show their progress, over one or more linear solves."""
        self.iterations, self._history.norms, self._history.title = 0, [], ""
        before = self.method
        cycles = before.cycles if before else 0
        with progress("Solving") as self._history.report:
            yield
        self.cycles = self.method.cycles - cycles * (self.method is before) if self.method else 0

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Count the block's iterations, which solve other systems, and keep the residual's history level over them."""
        kept = list(self._history.norms)
        yield
        self._history.norms = kept + kept[-1:] * (self.iterations + 1 - len(kept))

    def announce(self, title: str) -> None:
        """Change what the progress bar says."""
        self._history.title = title

    def record(self, norm: float) -> None:
        """Replace the latest residual norm, by that of the nonlinear system which the iterations served."""
        self._history.norms[self.iterations :] = [norm]

    def iterate(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float, from_x: bool, most: int | None = None) -> int:
        """Iterate to a relative residual, from x or from zero. Return the reason, negative if it fell short."""
        with self._condensing(b, x) as (load, answer):
            return self._iterate(load, answer, rtol, from_x, most)

    @contextmanager
    def _condensing(self, b: PETSc.Vec, x: PETSc.Vec) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
        """Give the vectors as the KSP has them. A condensed system's start is zero."""
        if isinstance(system := self.system, Condensed):
            yield system.reduce(b)
            system.expand(b, x)
        else:
            yield b, x

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float, from_x: bool, most: int | None) -> int:
        history = self._history
        left = self.most_iterations - self.iterations
        history.first = self.iterations
        self.ksp.setTolerances(rtol=rtol, max_it=min(left, most or left))
        self.ksp.setInitialGuessNonzero(from_x)
        with self.system.kernels.huge_pages():
            self.ksp.solve(b, x)
        self.iterations += self.ksp.getIterationNumber()
        if self._refinement and self._refinement.is_slow:
            self._refine(False)
            return self._iterate(b, x, rtol, True, most)
        if self.ksp.getConvergedReason() == PAUSED and history.pauses_at_stall and history.has_stalled:
            return int(Reason.DIVERGED_BREAKDOWN)
        return int(self.ksp.getConvergedReason())

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, from_x: bool) -> None:
        """Solve until `Stopping` is content."""
        system = self.system
        b_norm = b.norm()
        if b_norm == 0:
            x.zeroEntries()
            return
        stopping = Stopping(system, self.tolerance, b_norm)
        rtol = self.tolerance.rtol
        least = math.inf
        residual = system.layout.vector()
        if refinement := self._refinement:
            refinement.residual = residual
        try:
            while True:
                reason = self.iterate(b, x, rtol, from_x)
                from_x = True
                if not self._refinement:
                    system.residual(b, x, residual)
                norm = residual.norm()
                wants_digits = self.tolerance.wants_digits
                is_rounding = stopping.is_rounding(norm, x)
                if reason < 0 and not (wants_digits and is_rounding):
                    if self._history.has_stalled and wants_digits and not self.is_spent:
                        continue
                    raise self._failure(norm / b_norm, is_rounding)
                if not (is_rounding or stopping.residual_suffices(norm, x)):
                    # The KSP's own residual has drifted from the true one.
                    if reason == Reason.CONVERGED_ITS or not norm < least / 2:
                        raise self._failure(norm / b_norm, False)
                    rtol = rtol * stopping.goal / norm
                    least = norm
                    continue
                if not wants_digits:
                    return
                (self._respond_by_cycle if is_rounding else self.respond)(residual)
                if not (shortfall := stopping.shortfall(norm, x, residual, self._respond_by_cycle, self._doubt())):
                    return
                if self.is_spent:
                    raise self._failure(norm / b_norm, False)
                rtol = min(rtol, norm / b_norm) / (3 * shortfall)
        finally:
            if refinement:
                refinement.residual = None
            residual.destroy()

    def respond(self, residual: PETSc.Vec) -> None:
        """Replace a residual by an estimate of its error: our preconditioners are near the matrix's inverse."""
        with self._condensing(residual, residual) as (load, answer):
            if pc := self._our_pc:
                with self.system.kernels.huge_pages():
                    self.ksp.setUp()
                pc.prepare_for(self.ksp).apply(load, answer)
            else:
                self._respond_by_cycle(load, answer)

    def _respond_by_cycle(self, residual: PETSc.Vec, answer: PETSc.Vec | None = None) -> None:
        """RBD and PRESB mix the two fields, so they overstate the smaller one's error where iterating cannot help."""
        if self._estimator is None and not isinstance(self.method, Multigrid):
            self._estimator = Multigrid(self.system, MultigridSettings(self.options.prefix + "multigrid_"), False)
        (self._estimator or self.method).apply(residual, answer or residual)  # type: ignore[union-attr]

    def _doubt(self) -> float:
        """Return how far `respond` may fall short. RBD's and PRESB's spectra are known, the cycle's rate tells."""
        norms = self._history.norms
        if self.method is not None and not isinstance(self.method, Multigrid) or len(norms) < 2:
            return 1.0
        rate = min(0.8, (norms[-1] / norms[0]) ** (1 / (len(norms) - 1)))
        return float(((1 + rate) / (1 - rate)) ** 2)

    def _failure(self, reached: float, is_rounding: bool) -> ConvergenceError:
        names = {value: name for name, value in vars(Reason).items() if name.startswith("DIVERGED")}
        cure = "Raise ksp_max_it or ksp_gmres_restart, or use ksp_type fgmres with pc_python_type fem_ocp.MultigridPC."
        method = "refinement" if self._refinement else self.ksp.getType()
        if method == "preonly":
            return NotAnIteration(
                f"The solve did not converge, since {self.options.prefix}ksp_type is preonly, and one application of "
                f"the preconditioner leaves a relative residual of {reached:.1e}; use fgmres."
            )
        if is_rounding:
            cure = "Rounding allows no less: loosen ksp_rtol, or leave it unset."
        return ConvergenceError(
            f"The all-at-once solve did not converge ({names.get(self.ksp.getConvergedReason(), 'stalled')}): after "
            f"{self.iterations} iterations of {method} the relative residual is {reached:.1e}. {cure}"
        )
