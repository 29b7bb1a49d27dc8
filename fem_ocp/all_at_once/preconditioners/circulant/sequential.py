"""The sequential time solver, which steps through time: the paper's P."""

import numpy as np
from petsc4py import PETSc

from ....common.options import default_options
from ....kernels import compiled
from ....time.levels import Levels
from ...system.sparse import linear_combination
from .blocks import Pencil
from .ksp_blocks import block_defaults, block_ksp, inner_ksp, require_solved


class InnerPC:
    """One solve with the inner KSP, as the PC of a real block."""

    def __init__(self, inner: PETSc.KSP) -> None:
        self.inner = inner

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition x into y."""
        self.inner.solve(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the inner solver."""
        self.inner.view(viewer)


class SequentialSolver:
    """A `TimeSolver` with one KSP for all steps: by default one BoomerAMG cycle per step."""

    def __init__(self, pencil: Pencil, scheme: Levels, kernels: compiled.Kernels, prefix: str, rtol: float) -> None:
        self.kernels, self.width, self.theta = kernels, scheme.levels, scheme.theta
        defaults = block_defaults(prefix, rtol)
        if prefix + "pc_type" not in PETSc.Options():
            defaults["ksp_type"] = "preonly"
        with default_options(prefix, defaults):
            self._steppers = {False: self._make(pencil, prefix, False)}
            self._steppers[True] = (
                self._steppers[False] if pencil.operators.symmetric else self._make(pencil, prefix, True)
            )

    def _make(self, pencil: Pencil, prefix: str, transposed: bool) -> tuple[PETSc.Mat, PETSc.KSP]:
        mass, stiffness = pencil.matrices(pencil.operators.whole, transposed)
        block = linear_combination((1 / self.theta, mass), (1.0, stiffness))
        return stiffness, block_ksp(block, prefix, lambda: InnerPC(inner_ksp(block, prefix)))

    def solve(self, source: compiled.Source, out: np.ndarray, transposed: bool, mirrored: bool = False) -> None:
        """Set `out` to S, or Sᵀ, times `source`. BoomerAMG's cycle is its own mirror image."""
        stiffness, ksp = self._steppers[transposed]
        self.kernels.over_rows("evaluate", len(out), self.width, source, out)
        levels = out.T.copy()
        start, rhs, change = (stiffness.createVecRight() for _ in range(3))
        with PETSc.Log.Event("OCPBlocks"):
            # Solving for the change over a step keeps an inexact solver's error from building up in slow modes.
            for level in levels[::-1] if transposed else levels:
                stiffness.mult(start, rhs)
                with rhs as entries:
                    np.subtract(level, entries, out=entries)
                ksp.solve(rhs, change)
                require_solved(ksp)
                np.add(start.array_r, change.array_r, out=level)
                start.axpy(1 / self.theta, change)
        out[:] = levels.T

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the solver."""
        viewer.printfASCII("sequential time stepping with\n")
        self._steppers[False][1].view(viewer)
