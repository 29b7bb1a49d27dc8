"""The outer Krylov solver: its options, and when to stop."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import petsctools
from firedrake import ConvergenceError
from mpi4py import MPI
from petsc4py import PETSc

from ..common.options import plain_errors, read_number
from ..common.progress import progress
from ..preconditioners.base import TimeSolvePC
from ..preconditioners.true_residual import SLACK, residual
from ..system.matrix import AllAtOnceMatrix

Reason = PETSc.KSP.ConvergedReason

DEFAULT_PREFIX = "fem_ocp_"
DEFAULT_RTOL = 1e-8
#: Without a tolerance from the caller, the estimated error must be this small beside both state and adjoint.
FIELD_TOLERANCE = 2e-6
#: FGMRES keeps two vectors for each iteration of a cycle, and these.
FGMRES_WORK_VECTORS = 4
OUR_OPTIONS = ("ksp_", "pc_", "rbd_", "presb_", "elliptic_")


@dataclass(frozen=True)
class Needs:
    """What the defaults depend on. A plain problem is the paper's: it has no regions, bounds or terminal target."""

    plain: bool
    linear: bool
    most_vectors: int


def default_parameters(needs: Needs, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults that go with the `chosen` options."""
    plain, longest_cycle = needs.plain, (needs.most_vectors - FGMRES_WORK_VECTORS) // 2
    # A long cycle to full accuracy loses orthogonality, and then stalls until it restarts.
    refinement = "refine_ifneeded" if needs.linear and not plain else "refine_never"
    # The paper's problem loses little by restarting often, and short cycles save memory and time.
    short_cycle = 4 if "PRESB" in str(chosen.get("pc_python_type")) else 5
    return {
        "ksp_gmres_restart": short_cycle if plain else min(100, max(short_cycle, longest_cycle)),
        "ksp_orthogonalization_cgs_refinement_type": refinement,
        "ksp_type": "fgmres",
        "ksp_rtol": DEFAULT_RTOL,
        "ksp_atol": 0,
        "ksp_divtol": 1e12,
        "ksp_max_it": 500 if plain else 20_000,
        "pc_type": "python",
        "pc_python_type": "fem_ocp.RBDPC" if plain else "fem_ocp.PRESBPC",
    }


class SolverOptions:
    """A caller's parameters between the defaults and PETSc's options database, which has the last word."""

    def __init__(self, parameters: Mapping[str, Any] | None, prefix: str | None, needs: Needs) -> None:
        if not isinstance(parameters, Mapping | None):
            raise TypeError(f"solver_parameters must be a dict of PETSc options, not {type(parameters).__name__}.")
        if not isinstance(prefix, str | None):
            raise TypeError(f"options_prefix must be a string, not {type(prefix).__name__}.")
        given = petsctools.flatten_parameters(dict(parameters or {}))
        self.manager = petsctools.OptionsManager(given, DEFAULT_PREFIX if prefix is None else prefix)
        self.prefix = self.manager.options_prefix
        self.elliptic_prefix = self.prefix + "elliptic_"
        # Without a prefix, the database also holds options that are meant for others.
        self.given = [k for k in self.manager.parameters if k in given or self.prefix or k.startswith(OUR_OPTIONS)]
        self.has_tolerance = "ksp_rtol" in self.given or "ksp_atol" in self.given
        for key, value in default_parameters(needs, self.manager.parameters).items():
            self.manager.set_default_parameter(key, value)
        self.key = (self.prefix, dict(self.manager.parameters))

    @contextmanager
    def inserted(self) -> Iterator[None]:
        """Put the options into PETSc's database for the block."""
        with self.manager.inserted_options(), plain_errors(self.prefix):
            yield

    def warn_of_unused(self) -> None:
        """Warn of options that nothing has read. Call it while they are inserted."""
        unused = [self.prefix + key for key in self.given if not PETSc.Options().used(self.prefix + key)]
        if unused:
            warnings.warn(f"Nothing used the option {', '.join(unused)}; check its spelling and prefix.", stacklevel=4)


class _History:
    """The KSP's monitor: one residual norm per iteration, over any number of calls."""

    def __init__(self) -> None:
        self.norms: list[float] = []
        self.first = 0
        self.report: Callable[[float], None] | None = None
        self.stop_at_stall = self.stalled = False

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        index = self.first + iteration
        # A restart recomputes the residual. If that undoes the cycle's gain, rounding has the upper hand.
        self.stalled = iteration > 0 and len(self.norms) > index and norm > 2 * self.norms[index]
        if iteration > 0 or not self.norms:
            self.norms[index:] = [norm]
        if self.report and 0 < norm < self.norms[0]:
            self.report(math.log(norm / self.norms[0]) / math.log(DEFAULT_RTOL))

    def stall_test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        return int(Reason.DIVERGED_BREAKDOWN if self.stop_at_stall and self.stalled else Reason.ITERATING)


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
                "ours are fem_ocp.RBDPC and fem_ocp.PRESBPC."
            ) from None
        self.rtol, self.atol, _, self.most_iterations = self.ksp.getTolerances()
        self.iterations = 0
        self._history = _History()
        self.ksp.setMonitor(self._history)
        if self.ksp.getType() == "fgmres" and options.prefix + "ksp_convergence_test" not in PETSc.Options():
            self.ksp.addConvergenceTest(self._history.stall_test)
        self._matrix: PETSc.Mat | None = None
        self.system: AllAtOnceMatrix

    @property
    def vectors(self) -> int:
        """About how many vectors the KSP keeps."""
        restart = min(30, self.most_iterations, PETSc.Options(self.options.prefix).getInt("ksp_gmres_restart", 30))
        flexible = 2 * restart + FGMRES_WORK_VECTORS
        known = {"fgmres": flexible, "gmres": restart + 5, "gcr": 63, "richardson": 2, "chebyshev": 3}
        return int(known.get(self.ksp.getType(), 8))

    @property
    def residuals(self) -> np.ndarray:
        """The residual norms since `counting` began."""
        return np.array(self._history.norms or [0.0])

    def attach(self, system: AllAtOnceMatrix) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Turn to `system`, and return vectors for its right-hand side and solution."""
        if self._matrix is None or self.system is not system:
            resized = self._matrix is None or self.system.layout.sizes != system.layout.sizes
            if system.comm.allreduce(resized, op=MPI.LOR):
                if self._matrix is not None:
                    self.ksp.reset()
                    self.ksp.setFromOptions()
                self._b_and_x = system.layout.vector(), system.layout.vector()
            self.system, self._matrix = system, system.as_petsc()
            self.ksp.setOperators(self._matrix)
        return self._b_and_x

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Count iterations anew and show their progress, over one or more linear solves."""
        self.iterations, self._history.norms = 0, []
        self.system.residual_norms = self._history.norms
        with progress("Solving") as self._history.report:
            yield

    def record(self, norm: float) -> None:
        """Replace the latest residual norm, by that of the nonlinear system which the iterations served."""
        self._history.norms[self.iterations :] = [norm]

    def iterate(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float, from_x: bool, most: int | None = None) -> bool:
        """Iterate to a relative residual, from x or from zero, and return whether it was reached."""
        self._history.first = self.iterations
        left = self.most_iterations - self.iterations
        self.ksp.setTolerances(rtol=rtol, max_it=min(left, most or left))
        self.ksp.setInitialGuessNonzero(from_x)
        with self.system.kernels.huge_pages():
            self.ksp.solve(b, x)
        self.iterations += self.ksp.getIterationNumber()
        return bool(self.ksp.getConvergedReason() > 0)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, from_x: bool) -> None:
        """Solve to the caller's tolerance, or else until state and adjoint each have their digits."""
        b_norm, rtol = b.norm(), self.rtol
        self._history.stop_at_stall = not self.options.has_tolerance
        while True:
            converged = self.iterate(b, x, rtol, from_x and b_norm > 0)
            if converged and (self.options.has_tolerance or b_norm == 0):
                return
            if not converged:
                if self.options.has_tolerance or not self._is_at_rounding_level(b, x):
                    raise self.failure(b, x)
                return
            norm = self.system.scratch.norm() if self._is_ours() else residual(self._matrix, b, x, self.system.scratch)
            excess = self.estimated_error(self.system.scratch, x) / FIELD_TOLERANCE
            if excess <= 1:
                return
            floor = self.system.rounding_error(x)
            if norm <= SLACK * floor or rtol * b_norm <= floor:
                return
            rtol, from_x = max(min(rtol, norm / b_norm) / (3 * excess), floor / b_norm), True

    def _is_ours(self) -> bool:
        pc = self.ksp.getPC()
        return pc.getType() == "python" and isinstance(pc.getPythonContext(), TimeSolvePC)

    def _is_at_rounding_level(self, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        return residual(self._matrix, b, x, self.system.scratch) <= SLACK * self.system.rounding_error(x) < b.norm()

    def estimated_error(self, r: PETSc.Vec, x: PETSc.Vec, control: float = 0) -> float:
        """Estimate the error of x, relative to the smallest of its fields and any `control`. This overwrites r.

        The residual r does not tell: p = γu can be tiny beside √γ y, and small cells hardly count in it. The
        preconditioned residual does, since the preconditioned matrix is near the identity.
        """
        if not self._is_ours():
            return 0.0
        self.ksp.getPC().getPythonContext().apply(self.ksp.getPC(), r, r)
        error, smaller = r.norm(PETSc.NormType.INFINITY), min(*self.system.field_sizes(x), control or math.inf)
        return float(error / smaller) if smaller else math.inf if error else 0.0

    def failure(self, b: PETSc.Vec, x: PETSc.Vec) -> ConvergenceError:
        """Return the error for a solve that did not converge."""
        names = {value: name for name, value in vars(Reason).items() if name.startswith("DIVERGED")}
        reached = residual(self._matrix, b, x, self.system.scratch) / (b.norm() or 1)
        cure = "Raise ksp_max_it or ksp_gmres_restart, or use ksp_type fgmres with pc_python_type fem_ocp.PRESBPC."
        if self._is_at_rounding_level(b, x):
            cure = "Rounding allows no less: loosen ksp_rtol, or leave it unset."
        return ConvergenceError(
            f"The all-at-once solve did not converge ({names.get(self.ksp.getConvergedReason(), 'stalled')}): after "
            f"{self.iterations} iterations of {self.ksp.getType()} the relative residual is {reached:.1e}. {cure}"
        )
