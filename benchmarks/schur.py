"""Pearson, Stoll and Wathen's preconditioner (2012) on PETSc: the best peer's method for the paper's problem.

The control is eliminated, and GMRES gets the block-triangular form, which halves MINRES's iterations. The Schur
complement is (𝒯 + αM)(αM)⁻¹(𝒯 + αM)ᵀ, whose factors are sweeps in time with one BoomerAMG. Mass solves are Chebyshev's.
"""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

BOOMERAMG = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
    "no_CF": True,
}


def _solver(matrix: PETSc.Mat, prefix: str, options: dict[str, Any]) -> PETSc.KSP:
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix)
    for name, value in options.items():
        PETSc.Options(prefix)[name] = value
    ksp.setOperators(matrix)
    ksp.setFromOptions()
    return ksp


class _System:
    """[[αM, 𝒯ᵀ], [𝒯, −αM]] and its preconditioner, on arrays (field, time, node)."""

    def __init__(self, mass: PETSc.Mat, step: PETSc.Mat, alpha: float, mass_sweeps: int, amg_sweeps: int) -> None:
        self._mass, self._step, self._alpha = mass, step, alpha
        self._in, self._out = mass.createVecs()
        self._size = self._in.size
        amg = {f"pc_hypre_boomeramg_{name}": value for name, value in BOOMERAMG.items()}
        amg |= {"pc_type": "hypre", "pc_hypre_boomeramg_grid_sweeps_all": amg_sweeps}
        self._shifted = _solver(step + alpha * mass, "shifted_", amg).pc
        chebyshev = {"ksp_type": "chebyshev", "ksp_chebyshev_eigenvalues": "0.5,2", "pc_type": "jacobi"}
        self._of_mass = _solver(mass, "mass_", chebyshev | {"ksp_max_it": mass_sweeps, "ksp_norm_type": "none"})

    def _each(self, operation: Any, rows: np.ndarray) -> np.ndarray:
        results = np.empty_like(rows)
        for row, result in zip(rows, results, strict=True):
            self._in.placeArray(row)
            self._out.placeArray(result)
            operation(self._in, self._out)
            self._in.resetArray()
            self._out.resetArray()
        return results

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        y, p = x.array_r.copy().reshape(2, -1, self._size)
        top, bottom = result.array_w.reshape(2, -1, self._size)
        of_y, of_p = self._each(self._mass.mult, y), self._each(self._mass.mult, p)
        np.add(self._each(self._step.mult, p), self._alpha * of_y, out=top)
        np.subtract(self._each(self._step.mult, y), self._alpha * of_p, out=bottom)
        top[:-1] -= of_p[1:]
        bottom[1:] -= of_y[:-1]

    def _sweep(self, loads: np.ndarray, solutions: np.ndarray) -> None:
        """Solve step by step, and leave M times each solution in the place of its load."""
        last = 0.0
        for load, solution in zip(loads[:, None], solutions[:, None], strict=True):
            solution[:] = self._each(self._shifted.apply, load + last)
            load[:] = last = self._each(self._mass.mult, solution)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, result: PETSc.Vec) -> None:
        top, bottom = x.array_r.reshape(2, -1, self._size)
        y, p = result.array_w.reshape(2, -1, self._size)
        y[:] = self._each(self._of_mass.solve, top / self._alpha)
        loads = self._each(self._step.mult, y) - bottom
        loads[1:] -= self._each(self._mass.mult, y[:-1])
        self._sweep(loads, p)
        loads *= self._alpha
        self._sweep(loads[::-1], p[::-1])


def control(arguments: dict[str, Any], rtol: float, mass_sweeps: int, amg_sweeps: int) -> tuple[np.ndarray, int]:
    """Return the control at t₁ … t_(N−1), and the iterations."""
    V, steps, gamma, walls = (arguments[name] for name in ("V", "steps", "gamma", "bcs"))
    y, v, t, tau = fd.TrialFunction(V), fd.TestFunction(V), fd.Constant(0), arguments["final_time"] / steps
    free = np.setdiff1d(np.arange(V.dim(), dtype=PETSc.IntType), walls.nodes)
    rows = PETSc.IS().createGeneral(free)
    mass, stiffness = (
        fd.assemble(each * fd.dx).petscmat.createSubMatrix(rows, rows)
        for each in (y * v, arguments["diffusivity"] * fd.inner(fd.grad(y), fd.grad(v)))
    )
    system = _System(mass, mass + tau * stiffness, tau / np.sqrt(gamma), mass_sweeps, amg_sweeps)
    loads, target = np.zeros((2, steps - 1, len(free))), arguments["target"](t) * v * fd.dx
    assembler = get_assembler(target)
    for step, load in enumerate(loads[0], 1):
        t.assign(step * tau)
        load[:] = tau * assembler.assemble().dat.data_ro[free]
    matrix = PETSc.Mat().createPython((loads.size,) * 2, system)
    ksp = _solver(matrix, "schur_", {"ksp_rtol": rtol, "ksp_pc_side": "right", "ksp_gmres_restart": 60})
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(system)
    solution = matrix.createVecRight()
    ksp.solve(PETSc.Vec().createWithArray(loads.ravel()), solution)
    controls = np.zeros((steps - 1, V.dim()))
    controls[:, free] = solution.array_r.reshape(loads.shape)[1] / gamma
    return controls, ksp.its
