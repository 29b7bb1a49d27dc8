"""One multigrid for every all-at-once system."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from ...common.options import read_count
from ...kernels import compiled
from ..system.matrix import AllAtOnceMatrix
from .base import SHARED_HELP, Method, SystemPC, dtype_for, read_precision
from .coupled.cycle import Cycle

# An iteration of the KSP costs more than a cycle, so it gets several while each gains `FAST_GAIN` by itself. Beyond
# `MOST_CYCLES`, single precision has no more to give.
MOST_CYCLES, FAST_GAIN = 4, 4.0
# Zones take time to set up, so they wait until a few cycles together gain less than this.
SLOW_GAIN, MOST_EFFORT = 9.0, 3
# The coarsest level carries what passes from a heater to a distant sensor. The paper's system has no need of that, and
# Newton's method factorises it at every step.
COARSEST_ROWS, PLAIN_COARSEST_ROWS, VARYING_COARSEST_ROWS = 100, 20, 40


@dataclass(frozen=True)
class MultigridSettings:
    """The options under one prefix; `MultigridPC` lists them."""

    prefix: str
    sweeps: int = 3
    cycles: int | None = None
    coarsest_rows: int | None = None
    precision: str = "auto"

    @classmethod
    def from_options(cls, prefix: str) -> "MultigridSettings":
        """Read and check the options."""
        sweeps, cycles, rows = (read_count(prefix + name) for name in ("sweeps", "cycles", "coarsest_rows"))
        return cls(prefix, sweeps or cls.sweeps, cycles, rows, read_precision(prefix))


class Multigrid(Method):
    """Cycles on the coupled system. It follows the KSP's progress, to repeat fast cycles and strengthen slow ones."""

    def __init__(self, system: AllAtOnceMatrix, settings: MultigridSettings, linear: bool) -> None:
        self.system, self.settings, self._linear = system, settings, linear
        self.cycle = self._make_cycle(0)
        self._goal, self._judged = 0.0, 0
        #: The KSP's residual norm before each application in this solve, and the cycles that followed it.
        self._history: list[tuple[float, int]] = []

    def _make_cycle(self, effort: int) -> Cycle:
        system, settings = self.system, self.settings
        condition = np.sqrt(system.comm.allreduce((system.condition**2).sum()) / max(1, system.rows.size))
        dtype = dtype_for(settings.precision, self._linear or effort > 1, 30 * condition)
        kernels = compiled.Kernels(dtype, system.comm, coupled=system.components.count)
        hierarchy = system.operators.whole.hierarchy(system.final_time, settings.prefix + "amg_")
        rows = settings.coarsest_rows or self._coarsest_rows(effort)
        return Cycle(system, hierarchy, kernels, settings.sweeps, rows, effort)

    def _coarsest_rows(self, effort: int) -> int:
        if self._is_plain:
            return PLAIN_COARSEST_ROWS
        return VARYING_COARSEST_ROWS if self.system.version and not effort else COARSEST_ROWS

    @property
    def _is_plain(self) -> bool:
        """Whether it is the paper's system without convection, on which every cycle converges fast."""
        return self.system.is_uniform and self.system.operators.symmetric

    def begin(self, ksp: PETSc.KSP) -> None:
        """Note the goal."""
        rtol, atol, _, _ = ksp.getTolerances()
        self._goal = max(rtol * ksp.getRhs().norm(), atol)
        self._history = []
        self._judged = 0

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, ksp: PETSc.KSP | None = None, adds: bool = False) -> None:
        """Precondition x into y, which may be x, or add the result to y."""
        count = self.settings.cycles or 1
        if ksp is not None:
            count = self.settings.cycles or self._worthwhile_cycles(ksp.getResidualNorm())
            self._history.append((ksp.getResidualNorm(), count))
            self._strengthen_if_slow()
        self.cycles += count
        self.cycle.run(x, count)
        while self._can_strengthen() and self.cycle.has_overflowed():
            self._strengthen()
            self.cycles += count
            self.cycle.run(x, count)
        self.cycle.store(y, adds)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Since Aᵀ = J A J, the transpose is J times the cycle that does all in the reverse order, times J."""
        count = self.settings.cycles or 1
        self.cycles += count
        x.copy(y)
        self.system.layout.negate_adjoint(y)
        self.cycle.run(y, count, mirrored=True)
        self.cycle.store(y, adds=False)
        self.system.layout.negate_adjoint(y)

    def _can_strengthen(self) -> bool:
        return self.cycle.effort < MOST_EFFORT and not self._is_plain

    def _strengthen(self) -> None:
        self._judged = max(0, len(self._history) - 2)
        effort = self.cycle.effort + 1
        del self.cycle
        self.cycle = self._make_cycle(effort)

    def _strengthen_if_slow(self) -> None:
        """Each further effort costs more, so it waits for a longer and slower stretch."""
        window = 2 * (1 + self.cycle.effort) * (self.cycle.sweeps // self.settings.sweeps) ** 2
        norms = [norm for norm, _ in self._history[self._judged + 1 :]]
        is_slow = len(norms) > window and norms[-1] * SLOW_GAIN > norms[-1 - window]
        if is_slow and self._can_strengthen():
            self._strengthen()

    def _worthwhile_cycles(self, norm: float) -> int:
        if not self._is_plain or not 0 < self._goal < norm:
            return 1
        gain = 2 * FAST_GAIN
        # The first cycle turns a smooth residual into a rough one, and seems to gain little.
        if len(self._history) > 1:
            before, cycles = self._history[-1]
            gain = (before / norm) ** (1 / cycles) if cycles > 1 else 1
        if gain < FAST_GAIN:
            return 1
        needed = math.ceil(math.log(norm / self._goal) / math.log(gain))
        return math.ceil(needed / math.ceil(needed / MOST_CYCLES))

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the cycle."""
        viewer.printfASCII(f"{self.cycle}; {self.cycles} cycles so far\n")
        viewer.printfASCII(f"{self.cycle.hierarchy}\n")


class MultigridPC(SystemPC):
    """A multigrid cycle for state and adjoint together, which coarsens in space and keeps all times.

    It smooths by Gauss–Seidel over the nodes, and solves exactly for both fields at all times of each. Any of the
    matrices may vary in time.

    Options
    -------
    ``-multigrid_sweeps``
        The sweeps after the coarse correction on the finest level, by default 3.
    ``-multigrid_cycles``
        The cycles in each application. By default 1, and under FGMRES or GCR up to 4 while they converge fast.
    ``-multigrid_coarsest_rows``
        The most rows of the level that is solved exactly: 100, or 20 for the paper's system.
    ``-multigrid_precision auto|single|double``, ``-multigrid_amg_…``
        The precision and the coarsening.
    """

    prefix = "multigrid_"
    help: ClassVar[Mapping[str, str]] = {
        "sweeps <3>": "the Gauss-Seidel sweeps after the coarse correction on the finest level",
        "cycles <1 to 4>": "the cycles in each application",
        "coarsest_rows <20 to 100>": "the most rows of the level that is solved exactly",
        **SHARED_HELP,
    }

    def read_settings(self, prefix: str) -> MultigridSettings:
        """Read the options."""
        return MultigridSettings.from_options(prefix)

    def make_method(self, linear: bool) -> Method:
        """Set the cycle up."""
        return Multigrid(self.system, self.settings, linear)
