"""The preconditioners for the all-at-once system: two time solves each."""

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np
import petsctools
from petsc4py import PETSc

from ..kernels import compiled
from ..system.matrix import AllAtOnceMatrix
from .blocks import Pencil, TimeSolver
from .reduced_basis import ReducedBasisCorrection
from .time_solvers import Settings
from .true_residual import TrueResidualGuard
from .waveform import WaveformSolver

petsctools.add_citation(
    "HonFungLin",
    """
@misc{HonFungLin,
  author = {Sean Y. Hon and Po Yin Fung and Xue-lei Lin},
  title  = {An optimal diagonalization-based preconditioner for parabolic optimal control problems},
}
""",
)

# These KSPs do not rely on the preconditioner being a linear map.
FLEXIBLE = ("fgmres", "gcr", "richardson", "chebyshev")
# These let it be another map in each iteration.
ADAPTIVE = ("fgmres", "gcr")


class TimeSolvePC(petsctools.PCBase):
    """What RBD and PRESB share: options, set-up, and the watch on the true residual."""

    prefix: str

    def __init__(self) -> None:
        super().__init__()
        self.settings: Settings | None = None
        self._solver: TimeSolver | None = None
        self._linear = True
        self._guards: list[TrueResidualGuard] = []

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Read the options."""
        self.settings = Settings.from_options((pc.getOptionsPrefix() or "") + self.prefix)
        self._solver = None

    def initialize(self, pc: PETSc.PC) -> None:
        """Take the system from the PC's matrix."""
        petsctools.cite("HonFungLin")
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        """Take the system again."""
        matrix = pc.getOperators()[1]
        system = matrix.getPythonContext() if matrix.getType() == "python" else None
        if not isinstance(system, AllAtOnceMatrix):
            raise TypeError(
                f"fem_ocp.{type(self).__name__} preconditions only the matrix of a fem_ocp.OptimalitySystem, not a "
                f"'{matrix.getType()}' matrix from elsewhere; call ksp.setOperators(system.matrix)."
            )
        if self.settings is None:
            self.setFromOptions(pc)
        self.system, self._solver = system, None

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Suit the time solver to the KSP, and start watching it."""
        linear = ksp.getType() not in FLEXIBLE
        if linear != self._linear:
            self._linear, self._solver = linear, None
        self._guards.append(TrueResidualGuard(self.system, ksp, b))

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Check the KSP's verdict."""
        self._guards.pop().finish(ksp, x)

    @property
    def solver(self) -> TimeSolver:
        """S, made on first use since it depends on the KSP."""
        if self._solver is None:
            assert self.settings is not None
            system = self.system
            with PETSc.Log.Event("OCPSetUp"):
                self.pencil = Pencil.normalised(system.operators, system.tau, system.alpha)
                solver = self.settings.make(system, self.pencil, self._linear)
                self._work = compiled.aligned_zeros((2, system.layout.rows, solver.width), solver.kernels.dtype)
                self._prepare(solver)
            self._solver = solver
        return self._solver

    def _prepare(self, solver: TimeSolver) -> None:
        """Make what `_solve` needs in the solver's precision."""

    @abstractmethod
    def _apply(self, x: PETSc.Vec, size: float, y: PETSc.Vec) -> None:
        """Precondition x into y, which may be x. The time solves work on x / size."""

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition x into y."""
        # Single precision needs a residual of size one. A KSP has just taken this norm, so it is cached.
        self._apply(x, (x.norm() if self.solver.kernels.dtype == np.float32 else 0) or 1.0, y)

    def _source(self, x: PETSc.Vec, **members: Any) -> compiled.Source:
        layout = self.system.layout
        return compiled.Source(residual=layout.read(x), levels=layout.levels, width=self.solver.width, **members)

    def _combine(
        self, factors: tuple[int, ...], size: float, y: PETSc.Vec, weights: compiled.Weights | None = None
    ) -> None:
        """Set y's fields to (f₀u + f₁Xv, f₂u + f₃v), for the two work arrays u and v."""
        layout, solver = self.system.layout, self.solver
        with PETSc.Log.Event("OCPCombine"), layout.write(y) as result:
            arguments = size * self.pencil.unit * np.array(factors), weights, *self._work, solver.width, layout.levels
            solver.kernels.over_rows("combine", layout.rows, 2 * layout.levels, *arguments, result)

    def _solve_border(self, x: PETSc.Vec, size: float, state: np.ndarray, sign: int, y: PETSc.Vec) -> dict[str, Any]:
        """Set y's border from the forward solve's `sign` · `state`, and return its term in the backward solve."""
        system, layout = self.system, self.system.layout
        if system.border is None:
            return {}
        final = (state[:, : layout.levels] @ system.end.astype(state.dtype)).astype(float)
        q = system.border.solve_schur(
            layout.read_border(x) + system.border.load(sign * size * self.pencil.unit * final)
        )
        layout.write_border(y, q)
        return {"end": system.end, "border": system.border.load(q / size)}

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Describe the options and the solvers."""
        super().view(pc, viewer)
        if viewer is None or viewer.getType() != PETSc.Viewer.Type.ASCII or self.settings is None:
            return
        settings = self.settings
        epsilon = settings.epsilon_for(self.system) if self.initialized else settings.epsilon or "default"
        viewer.printfASCII(f"time: {settings.time}, blocks: {settings.blocks}, epsilon: {epsilon}\n")
        if self._solver is not None:
            self._solver.view(viewer)


class RBDPC(TimeSolvePC):
    """The ε-circulant rotated block diagonal preconditioner of Hon, Fung and Lin.

    With S = (𝒯_ε + αM)⁻¹ it maps a residual (a, b) to (u − v, u + v), where u = Sᵀa and v = Sb.

    Options
    -------
    ``-rbd_epsilon``
        ε, by default min(½, τ/2T).
    ``-rbd_time circulant|sequential``
        An FFT across time, or time stepping.
    ``-rbd_blocks batched|ksp``
        One compiled V-cycle for many frequencies, or a KSP (``-rbd_block_…``) on each block.
    ``-rbd_sweeps``, ``-rbd_precision auto|single|double``, ``-rbd_amg_…``
        The V-cycle's smoothing, precision and coarsening.
    """

    prefix = "rbd_"

    def _apply(self, x: PETSc.Vec, size: float, y: PETSc.Vec) -> None:
        u, v = self._work
        self.solver.solve(self._source(x, bottom=1 / size), v, transposed=False)
        self.solver.solve(self._source(x, top=1 / size, **self._solve_border(x, size, v, -1, y)), u, transposed=True)
        self._combine((1, -1, 1, 1), size, y)


class PRESBPC(TimeSolvePC):
    """The ε-circulant preconditioned square block method: about half of RBD's iterations, at the same cost each.

    With S = (𝒯_ε + αXMt)⁻¹ it maps a residual (a, b) to (h + Xp, p), where h = S(Xa − b) and p = Sᵀ(a − αMt h).
    The diagonal X is 1 unless there are regions or bounds. A slow solve with regions and no bounds also gets a
    `ReducedBasisCorrection`. It has `RBDPC`'s options, under ``presb_``.
    """

    prefix = "presb_"
    _correction: ReducedBasisCorrection | None = None

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Also choose the correction. A solve from zero learns anew, so that it can be repeated exactly."""
        super().preSolve(pc, ksp, b, x)
        system, last = self.system, self._correction
        if ksp.getType() not in ADAPTIVE or not ReducedBasisCorrection.suits(system):
            self._correction = None
        elif last is None or last.system is not system or not ksp.getInitialGuessNonzero():
            self._correction = ReducedBasisCorrection(system)

    def _prepare(self, solver: TimeSolver) -> None:
        system = self.system
        target_mass = self.pencil.unit * system.alpha * system.running.max() * system.rows.values["target_mass"]
        self._target_term = {"pattern": system.rows.pattern, "matrix": target_mass.astype(solver.kernels.dtype)}
        self._response: np.ndarray | None = None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition x into y."""
        if isinstance(self.solver, WaveformSolver):
            self.system.precondition(partial(super().apply, pc), x, y)
        elif self._correction is not None:
            self._correction.apply(partial(super().apply, pc), x, y)
        else:
            super().apply(pc, x, y)

    def _weights(self) -> compiled.Weights:
        """Return X. Only the waveform solver can follow where a bounded control responds."""
        solver, response = self.solver, self.system.response
        if not isinstance(solver, WaveformSolver):
            return compiled.Weights(by_row=self.system.operators.whole.chi)
        if response is not None and response is not self._response:
            self._response = response
            solver.set_weights(response)
        return compiled.Weights(by_level=solver.weights)

    def _apply(self, x: PETSc.Vec, size: float, y: PETSc.Vec) -> None:
        system, weights, (h, p) = self.system, self._weights(), self._work
        self.solver.solve(self._source(x, top=1 / size, bottom=-1 / size, weights=weights), h, transposed=False)
        terms = self._target_term | self._solve_border(x, size, h, 1, y)
        ghost = system.rows.halo.ghosts_of(h)
        self.solver.solve(self._source(x, top=1 / size, operand=h, ghost=ghost, **terms), p, transposed=True)
        self._combine((1, 1, 0, 1), size, y, weights)
        if system.border:
            # The border's solve has already allowed for what p does to the last state.
            with system.layout.write(y) as fields:
                fields[:, 0, -1] = size * self.pencil.unit * h[:, system.layout.levels - 1].astype(float)
