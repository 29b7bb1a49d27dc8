"""From a preconditioner's options to its time solver."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..common.options import options_under, read_choice, read_number
from ..kernels import compiled
from ..system.matrix import AllAtOnceMatrix
from .batched import BatchedBlocks
from .blocks import Pencil, TimeSolver
from .circulant import CirculantSolver
from .fourier import LaneTransform, PaperTransform
from .ksp_blocks import KSPBlocks
from .sequential import SequentialSolver
from .waveform import WaveformSolver

# Single precision is used while the bound on its rounding error stays below this. The bound is pessimistic:
# iterations begin to grow at some hundreds.
LARGEST_ROUNDING = 30


@dataclass(frozen=True)
class Settings:
    """The options under one prefix; `RBDPC` lists them."""

    prefix: str
    epsilon: float | None
    time: str
    time_is_chosen: bool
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
        sweeps = read_number(prefix + "sweeps", lambda v: v >= 1 and v.is_integer(), "a whole number of at least 1")
        return cls(
            prefix=prefix,
            epsilon=read_number(prefix + "epsilon", lambda v: 0 < v <= 1, "a number above 0 and at most 1"),
            time=time,
            time_is_chosen=prefix + "time" in PETSc.Options(),
            blocks=blocks,
            sweeps=int(sweeps or 2),
            precision=read_choice(prefix + "precision", ("auto", "single", "double")),
        )

    def epsilon_for(self, system: AllAtOnceMatrix) -> float:
        """Return ε, which by default is the paper's min(½, τ/2T)."""
        return self.epsilon or min(0.5, 0.5 / system.scheme.steps)

    def make(self, system: AllAtOnceMatrix, pencil: Pencil, linear: bool) -> TimeSolver:
        """Return the time solver. With `linear`, it is a linear map to nearly double precision."""
        epsilon, layout, block_prefix = self.epsilon_for(system), system.layout, self.prefix + "block_"
        if self.time == "sequential":
            return SequentialSolver(pencil, system.scheme, system.kernels, block_prefix, 1e-12 if linear else 1e-3)
        if self.blocks == "ksp":
            # Undoing the ε scaling amplifies the blocks' errors by up to 1/ε.
            rtol = 1e-12 if linear else min(1e-2, epsilon / 4)
            paper = PaperTransform(system.kernels, layout.rows, layout.levels, epsilon)
            return CirculantSolver(pencil, system.scheme, paper, partial(KSPBlocks, pencil, block_prefix, rtol))
        single = self.precision == "single" or (
            self.precision == "auto" and not linear and _single_rounding(system, epsilon) < LARGEST_ROUNDING
        )
        kernels = compiled.Kernels(np.float32, system.comm) if single else system.kernels
        if system.is_bounded and not self.time_is_chosen:
            hierarchy = system.operators.whole.hierarchy(system.final_time, self.prefix + "amg_", "target_mass")
            return WaveformSolver(pencil, hierarchy, kernels, layout.levels, system.scheme.theta, self.sweeps)
        hierarchy = system.operators.hierarchy(system.final_time, self.prefix + "amg_", "coupling")
        lanes = LaneTransform(kernels, layout.rows, layout.levels, epsilon)
        return CirculantSolver(
            pencil, system.scheme, lanes, partial(BatchedBlocks, pencil, hierarchy, kernels, self.sweeps)
        )


def _single_rounding(system: AllAtOnceMatrix, epsilon: float) -> float:
    """Bound the residual that rounding a time solve to single precision leaves, relative to its right-hand side."""
    rows = system.rows
    capacity, stiffness, coupling = (rows.values[name][rows.diagonal] for name in ("capacity", "stiffness", "coupling"))
    slowest = capacity * (1 - np.log(epsilon)) / system.layout.levels + system.alpha * coupling
    squares = (((capacity + system.tau * stiffness) / slowest) ** 2).sum()
    condition = np.sqrt(system.comm.allreduce(squares, op=MPI.SUM) / max(1, rows.size))
    return float(np.finfo(np.float32).eps * max(condition, 1) / epsilon)
