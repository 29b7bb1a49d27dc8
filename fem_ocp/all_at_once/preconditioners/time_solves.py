"""What RBD and PRESB share: options, and two solves with S = (𝒯_ε + αM)⁻¹ in each application."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import petsctools
from petsc4py import PETSc

from ...common.options import options_under, read_choice, read_count, read_number
from ...kernels import compiled
from ..system.matrix import AllAtOnceMatrix
from .base import SHARED_HELP, Method, SystemPC, dtype_for, read_precision
from .circulant.batched import BatchedBlocks
from .circulant.blocks import Pencil, TimeSolver
from .circulant.fourier import LaneTransform, PaperTransform
from .circulant.ksp_blocks import KSPBlocks
from .circulant.sequential import SequentialSolver
from .circulant.solver import CirculantSolver
from .multigrid import Multigrid, MultigridSettings

petsctools.add_citation(
    "HonFungLin",
    """
@misc{HonFungLin,
  author = {Sean Y. Hon and Po Yin Fung and Xue-lei Lin},
  title  = {An optimal diagonalization-based preconditioner for parabolic optimal control problems},
}
""",
)


@dataclass(frozen=True)
class Settings:
    """The options under one prefix; `RBDPC` lists them."""

    prefix: str
    epsilon: float | None
    time: str
    blocks: str
    sweeps: int
    precision: str

    @classmethod
    def from_options(cls, prefix: str) -> "Settings":
        """Read and check the options."""
        time = read_choice(prefix + "time", ("circulant", "sequential"))
        needs_ksp = time == "sequential" or bool(options_under(prefix + "block_"))
        blocks = read_choice(prefix + "blocks", ("batched", "ksp"), "ksp" if needs_ksp else "batched")
        if needs_ksp and blocks != "ksp":
            raise ValueError(
                f"Option {prefix}blocks is batched, but {prefix}time sequential and the options {prefix}block_... "
                "work with ksp blocks only; drop one or the other."
            )
        epsilon = read_number(prefix + "epsilon", lambda v: 0 < v <= 1, "a number above 0 and at most 1")
        return cls(prefix, epsilon, time, blocks, read_count(prefix + "sweeps") or 2, read_precision(prefix))

    def epsilon_for(self, system: AllAtOnceMatrix) -> float:
        """Return ε, which by default is the paper's min(½, τ/2T)."""
        return self.epsilon or min(0.5, 0.5 / system.scheme.steps)

    def make(self, system: AllAtOnceMatrix, pencil: Pencil, linear: bool) -> TimeSolver:
        """Return the time solver. With `linear`, it is a linear map to nearly double precision."""
        epsilon = self.epsilon_for(system)
        layout = system.layout
        block_prefix = self.prefix + "block_"
        if self.time == "sequential":
            return SequentialSolver(pencil, system.scheme, system.kernels, block_prefix, 1e-12 if linear else 1e-3)
        if self.blocks == "ksp":
            # Undoing the ε scaling amplifies the blocks' errors by up to 1/ε.
            rtol = 1e-12 if linear else min(1e-2, epsilon / 4)
            paper = PaperTransform(system.kernels, layout.rows, layout.levels, epsilon)
            return CirculantSolver(pencil, system.scheme, paper, partial(KSPBlocks, pencil, block_prefix, rtol))
        kernels = compiled.Kernels(dtype_for(self.precision, linear, _amplification(system, epsilon)), system.comm)
        hierarchy = system.operators.hierarchy(system.final_time, self.prefix + "amg_")
        lanes = LaneTransform(kernels, layout.rows, layout.levels, epsilon)
        return CirculantSolver(
            pencil, system.scheme, lanes, partial(BatchedBlocks, pencil, hierarchy, kernels, self.sweeps)
        )


def _amplification(system: AllAtOnceMatrix, epsilon: float) -> float:
    """Bound how much a time solve amplifies its rounding errors in the residual."""
    capacity, stiffness, mass = map(system.diagonal_of, ("capacity", "stiffness", "target_mass"))
    slowest = capacity * (1 - np.log(epsilon)) / system.layout.levels + system.alpha * mass
    squares = system.comm.allreduce((((capacity + system.tau * stiffness) / slowest) ** 2).sum())
    return float(max(np.sqrt(squares / max(1, system.rows.size)), 1) / epsilon)


class TimeSolves(Method, ABC):
    """A `Method` made of two time solves, whose results are in `work`."""

    def __init__(self, system: AllAtOnceMatrix, settings: Settings, linear: bool) -> None:
        self.system, self.settings = system, settings
        self.pencil = Pencil.normalised(system.operators, system.tau, system.alpha)
        self.solver = settings.make(system, self.pencil, linear)
        self.work = compiled.aligned_zeros((2, system.layout.rows, self.solver.width), self.solver.kernels.dtype)

    @abstractmethod
    def precondition(self, x: PETSc.Vec, size: float, y: PETSc.Vec) -> None:
        """Precondition x into y, which may be x. The time solves work on x / size."""

    @abstractmethod
    def precondition_transposed(self, x: PETSc.Vec, size: float, y: PETSc.Vec) -> None:
        """Do the same with the transpose."""

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, ksp: PETSc.KSP | None = None) -> None:
        """Precondition x into y."""
        self.precondition(x, self._size(x), y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the transpose to x, into y."""
        self.precondition_transposed(x, self._size(x), y)

    def _size(self, x: PETSc.Vec) -> float:
        """Single precision needs a residual of size one. A KSP has just taken this norm, so it is cached."""
        is_single = self.solver.kernels.dtype == np.float32
        return float(x.norm() or 1) if is_single else 1.0

    def source(self, x: PETSc.Vec, **members: Any) -> compiled.Source:
        """Return the right-hand side of a time solve."""
        layout = self.system.layout
        return compiled.Source(residual=layout.read(x), levels=layout.levels, width=self.solver.width, **members)

    def combine(self, factors: tuple[int, ...], size: float, y: PETSc.Vec) -> None:
        """Set y's fields to (f₀u + f₁v, f₂u + f₃v), for the two work arrays u and v."""
        layout, solver = self.system.layout, self.solver
        with PETSc.Log.Event("OCPCombine"), layout.write(y) as result:
            arguments = size * self.pencil.unit * np.array(factors), *self.work, solver.width, layout.levels
            solver.kernels.over_rows("combine", layout.rows, 2 * layout.levels, *arguments, result)

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the options and the solvers."""
        settings = self.settings
        epsilon = self.settings.epsilon_for(self.system)
        viewer.printfASCII(f"time: {settings.time}, blocks: {settings.blocks}, epsilon: {epsilon}\n")
        self.solver.view(viewer)


class TimeSolvePC(SystemPC):
    """A PC whose method is some `TimeSolves`, wherever the system suits them."""

    method_type: type[TimeSolves]
    help: ClassVar[Mapping[str, str]] = {
        "epsilon <min(1/2, tau/2T)>": "the corner of the circulant, above 0 and at most 1",
        "time <circulant>": "circulant for an FFT across time, or sequential for time stepping",
        "blocks <batched>": "batched for one compiled V-cycle on many frequencies, or ksp for a KSP on each block",
        "block_...": "the options of that KSP, and under block_inner_ those of its BoomerAMG",
        "sweeps <2>": "the batched V-cycle's Gauss-Seidel sweeps after the coarse correction",
        **SHARED_HELP,
    }

    def read_settings(self, prefix: str) -> Settings:
        """Read the options."""
        return Settings.from_options(prefix)

    def make_method(self, linear: bool) -> Method:
        """Return the time solves, or else the multigrid with those options that it has too."""
        settings = self.settings
        if self.system.is_uniform:
            petsctools.cite("HonFungLin")
            return self.method_type(self.system, settings, linear)
        for option in options_under(settings.prefix + "block_"):
            PETSc.Options(settings.prefix + "block_").hasName(option)
        return Multigrid(self.system, MultigridSettings(settings.prefix, precision=settings.precision), linear)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Describe the method."""
        super().view(pc, viewer)
        if viewer is not None and viewer.getType() == PETSc.Viewer.Type.ASCII and isinstance(self.made, Multigrid):
            viewer.printfASCII(
                f"the multigrid serves in the place of {type(self).__name__}, which this system does not suit\n"
            )
