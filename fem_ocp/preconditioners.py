"""The preconditioners for the all-at-once system: two time solves each."""

from abc import abstractmethod

import numpy as np
import petsctools
from petsc4py import PETSc

from . import compiled
from .blocks import Pencil, TimeSolver
from .system import AllAtOnceMatrix
from .time_solvers import Settings
from .true_residual import TrueResidualGuard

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
    def _solve(self, residual: dict, scale: float, u: np.ndarray, v: np.ndarray) -> tuple[tuple[int, ...], np.ndarray | None]:
        """Fill u and v from `scale` times the residual, and return the weights with which fields.c combines them."""

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition x into y."""
        layout, solver = self.system.layout, self.solver
        # Single precision needs a residual of size one. A KSP has just taken this norm, so it is cached.
        size = (x.norm() if solver.kernels.dtype == np.float32 else 0) or 1.0
        u, v = self._work
        weights, chi = self._solve({"residual": layout.read(x), "levels": layout.levels}, 1 / size, u, v)
        with PETSc.Log.Event("OCPCombine"), layout.write(y) as result:
            arguments = size * self.pencil.unit * np.array(weights), chi, u, v, solver.width, layout.levels, result
            solver.kernels.over_rows("combine", layout.rows, 2 * layout.levels, *arguments)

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

    def _solve(self, residual: dict, scale: float, u: np.ndarray, v: np.ndarray) -> tuple[tuple[int, ...], np.ndarray | None]:
        self.solver.solve(compiled.Source(**residual, top=scale), u, transposed=True)
        self.solver.solve(compiled.Source(**residual, bottom=scale), v, transposed=False)
        return (1, -1, 1, 1), None


class PRESBPC(TimeSolvePC):
    """The ε-circulant preconditioned square block method: about half of RBD's iterations, at the same cost each.

    With S = (𝒯_ε + αχMt)⁻¹ it maps a residual (a, b) to (h + χp, p), where h = S(χa − b) and p = Sᵀ(a − αMt h).
    χ is 1 unless the target and the control lie in different places. It has `RBDPC`'s options, under ``presb_``.
    """

    prefix = "presb_"

    def _prepare(self, solver: TimeSolver) -> None:
        system, dtype = self.system, solver.kernels.dtype
        self._target_term = {
            "pattern": system.rows.pattern,
            "matrix": (self.pencil.unit * system.alpha * system.rows.values["target_mass"]).astype(dtype),
            "running": system.running.astype(dtype),
            "end": system.end.astype(dtype),
            "terminal": system.terminal,
            "width": solver.width,
        }

    def _solve(self, residual: dict, scale: float, u: np.ndarray, v: np.ndarray) -> tuple[tuple[int, ...], np.ndarray | None]:
        chi = self.system.operators.whole.chi
        self.solver.solve(compiled.Source(**residual, top=scale, bottom=-scale, chi=chi), u, transposed=False)
        ghost = self.system.rows.halo.ghosts_of(u)
        source = compiled.Source(**residual, top=scale, operand=u, ghost=ghost, **self._target_term)
        self.solver.solve(source, v, transposed=True)
        return (1, 1, 0, 1), chi
