"""The preconditioned square block method, on the paper's time solves."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ...kernels import compiled
from .time_solves import TimeSolvePC, TimeSolves


class PRESB(TimeSolves):
    """h = S(a − b), p = Sᵀ(a − αMh), and the result is (h + p, p)."""

    @cached_property
    def _mass(self) -> np.ndarray:
        entries = self.pencil.unit * self.system.alpha * self.system.rows.values["target_mass"]
        return np.asarray(entries, self.solver.kernels.dtype)

    def precondition(self, x: PETSc.Vec, size: float, y: PETSc.Vec) -> None:
        """Precondition x into y, which may be x. The time solves work on x / size."""
        h, p = self.work
        self.solver.solve(self.source(x, top=1 / size, bottom=-1 / size), h, transposed=False)
        self.solver.solve(self._less_mass_times(h, x, size), p, transposed=True)
        self.combine((1, 1, 0, 1), size, y)

    def precondition_transposed(self, x: PETSc.Vec, size: float, y: PETSc.Vec) -> None:
        """q = S(a + b), r = Sᵀ(a − αMq), and the result is (q + r, −r)."""
        q, r = self.work
        self.solver.solve(self.source(x, top=1 / size, bottom=1 / size), q, transposed=False, mirrored=True)
        self.solver.solve(self._less_mass_times(q, x, size), r, transposed=True, mirrored=True)
        self.combine((1, 1, 0, -1), size, y)

    def _less_mass_times(self, operand: np.ndarray, x: PETSc.Vec, size: float) -> compiled.Source:
        """Return a − αM · operand."""
        rows = self.system.rows
        ghost = rows.halo.ghosts_of(operand)
        return self.source(x, top=1 / size, pattern=rows.pattern, matrix=self._mass, operand=operand, ghost=ghost)


class PRESBPC(TimeSolvePC):
    """The ε-circulant preconditioned square block method: about half of RBD's iterations, at the same cost each.

    With S = (𝒯_ε + αM)⁻¹ it maps a residual (a, b) to (h + p, p), where h = S(a − b) and p = Sᵀ(a − αMh). It suits
    the systems that `RBDPC` does, and has its options, under ``presb_``.
    """

    prefix = "presb_"
    method_type = PRESB
