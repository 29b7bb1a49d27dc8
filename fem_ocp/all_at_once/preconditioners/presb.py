"""The preconditioned square block method, on the paper's time solves."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from .time_solves import TimeSolvePC, TimeSolves


class PRESB(TimeSolves):
    """h = S(a − b), p = Sᵀ(a − αMh), and the result is (h + p, p)."""

    @cached_property
    def _mass(self) -> np.ndarray:
        entries = self.pencil.unit * self.system.alpha * self.system.rows.values["target_mass"]
        return np.asarray(entries, self.solver.kernels.dtype)

    def precondition(self, x: PETSc.Vec, size: float, y: PETSc.Vec) -> None:
        """Precondition x into y, which may be x. The time solves work on x / size."""
        rows, (h, p) = self.system.rows, self.work
        self.solver.solve(self.source(x, top=1 / size, bottom=-1 / size), h, transposed=False)
        product = {"pattern": rows.pattern, "matrix": self._mass, "operand": h, "ghost": rows.halo.ghosts_of(h)}
        self.solver.solve(self.source(x, top=1 / size, **product), p, transposed=True)
        self.combine((1, 1, 0, 1), size, y)


class PRESBPC(TimeSolvePC):
    """The ε-circulant preconditioned square block method: about half of RBD's iterations, at the same cost each.

    With S = (𝒯_ε + αM)⁻¹ it maps a residual (a, b) to (h + p, p), where h = S(a − b) and p = Sᵀ(a − αMh). It suits
    the systems that `RBDPC` does, and has its options, under ``presb_``.
    """

    prefix = "presb_"
    method_type = PRESB
