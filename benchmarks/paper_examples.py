"""The two examples of Hon, Fung and Lin, discretised and solved as their paper does."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import petsctools
import scipy.fft
import scipy.sparse as sparse
import scipy.sparse.linalg
import sympy
from firedrake.petsc import PETSc

import fem_ocp


def as_petsc(matrix: Any) -> PETSc.Mat:
    """Return a SciPy matrix as a serial PETSc one."""
    csr = sparse.csr_array(matrix)
    csr.sort_indices()
    indices = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(csr.shape, csr=(*indices, csr.data), comm=PETSc.COMM_SELF)


def five_point_stiffness(a: Any, cells: int) -> Any:
    """Return −∇·(a∇) on the inner points of the unit square, with a at the edges' midpoints."""
    inner, middles = np.arange(1, cells) / cells, (np.arange(cells) + 0.5) / cells
    slope, same = cells * (sparse.eye(cells, cells - 1) - sparse.eye(cells, cells - 1, -1)), sparse.eye(cells - 1)
    directions = ((sparse.kron(slope, same), (middles, inner)), (sparse.kron(same, slope), (inner, middles)))
    return sum(
        d.T @ sparse.diags(a(*np.meshgrid(*points, indexing="ij")).ravel() * np.ones(d.shape[0])) @ d
        for d, points in directions
    ).tocsr()


def exact(example: int, gamma: float) -> dict[str, Any]:
    """Return a, and y, p, f and g as functions of (t, x₁, x₂). The data are derived from the solution."""
    t, x1, x2 = sympy.symbols("t x1 x2")
    waves = sympy.sin(sympy.pi * x1) * sympy.sin(sympy.pi * x2)
    if example == 1:
        a, y, p = sympy.Integer(1), sympy.exp(-t) * waves, sympy.Integer(0)
    else:
        a = sympy.sin(sympy.pi * x1 * x2) / 10**5
        y, p = sympy.exp(-t) * x1 * (1 - x1) * x2 * (1 - x2), gamma * sympy.sin(sympy.pi * t) * waves

    def diffusion(w: Any) -> Any:
        return -sum((a * w.diff(x)).diff(x) for x in (x1, x2))

    fields = {"y": y, "p": p, "f": y.diff(t) + diffusion(y) - p / gamma, "g": y - p.diff(t) + diffusion(p)}
    functions = {name: sympy.lambdify((t, x1, x2), field) for name, field in fields.items()}
    return functions | {"a": lambda *x: np.asarray(sympy.lambdify((x1, x2), a)(*x))}


class SineTransformPC:
    """Solves a complex block of the first example exactly, by fast sine transforms."""

    def setUp(self, pc: PETSc.PC) -> None:
        """Read the block's constant stencil from its first rows."""
        block = pc.getOperators()[1]
        points = round((block.size[0] / 2) ** 0.5)
        cosines = 2 * np.cos(np.pi * np.arange(1, points + 1) / (points + 1))
        self.eigenvalues = complex(block[0, 0], block[1, 0]) + block[0, 2] * np.add.outer(cosines, cosines)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve for x into y."""
        modes = scipy.fft.dstn(x.array_r.view(complex).reshape(self.eigenvalues.shape), type=1)
        y.array[:] = scipy.fft.idstn(modes / self.eigenvalues, type=1).ravel().view(float)


def exact_blocks(example: int, preconditioner: str) -> dict[str, Any]:
    """Return options that solve each block to rounding, without a full factorisation per frequency."""
    if preconditioner == "sequential":
        return {"pc_type": "lu"}
    if example == 1:
        return {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": f"{__name__}.SineTransformPC"}
    return {"ksp_type": "richardson", "ksp_rtol": 1e-13, "pc_type": "ilu"}


@dataclass
class Result:
    """One row of a table, and the preconditioned residual norms behind it."""

    iterations: int
    seconds: float
    error: float
    residuals: np.ndarray


def solve(example: int, preconditioner: str, gamma: float, cells: int, steps: int, batched: bool = False) -> Result:
    """Solve by left-preconditioned GMRES to 1e-8, with exact blocks or with the batched V-cycle."""
    functions, tau, inner = exact(example, gamma), 1 / steps, np.arange(1, cells) / cells
    grid = np.ix_(np.linspace(0, 1, steps + 1), inner, inner)

    def sampled(name: str) -> np.ndarray:
        return (functions[name](*grid) + np.zeros([len(axis.ravel()) for axis in grid])).reshape(steps + 1, -1)

    stiffness, identity = five_point_stiffness(functions["a"], cells), sparse.eye((cells - 1) ** 2)
    y, f, g = sampled("y"), sampled("f"), sampled("g")
    loads = tau * f[1:-1]
    loads[0] += y[0]

    start = time.perf_counter()
    system = fem_ocp.OptimalitySystem(as_petsc(identity), as_petsc(stiffness), gamma, 1.0, steps)
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOperators(system.matrix)
    parameters = {
        "ksp": {"type": "gmres", "pc_side": "left", "rtol": 1e-8, "gmres_restart": 100},
        "pc": {"type": "python", "python_type": "fem_ocp.RBDPC"},
        "rbd": {"time": preconditioner, "block": {} if batched else exact_blocks(example, preconditioner)},
    }
    petsctools.set_from_options(ksp, parameters, "paper_")
    ksp.setConvergenceHistory()
    b = system.pack(tau * g[1:-1], -(gamma**0.5) * loads)
    x = b.duplicate()
    with petsctools.inserted_options(ksp):
        ksp.solve(b, x)
    seconds = time.perf_counter() - start
    if ksp.getConvergedReason() <= 0:
        raise RuntimeError(f"GMRES stopped with reason {ksp.getConvergedReason()}.")
    iterations, residuals = ksp.getIterationNumber(), ksp.getConvergenceHistory()
    ksp.destroy()

    state, adjoint = system.unpack(x)
    state /= gamma**0.5
    step = scipy.sparse.linalg.factorized((identity + tau * stiffness).tocsc())
    state = np.vstack([state, step(state[-1] + tau * f[-1])])
    adjoint = np.vstack([step(adjoint[0] + tau * (g[0] - y[0])), adjoint])
    errors = np.linalg.norm(state - y[1:], axis=1), np.linalg.norm(adjoint - sampled("p")[:-1], axis=1)
    return Result(iterations, seconds, np.max(errors) / cells, residuals)
