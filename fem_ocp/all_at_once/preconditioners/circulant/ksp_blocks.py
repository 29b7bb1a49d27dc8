"""The block solver that gives each block to a PETSc KSP.

PETSc and Hypre are real, so the block with shift a + ib acts on (real part, imaginary part), interleaved:

    [ aC + K   −bC   ]
    [   bC    aC + K ]
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ....common.options import amg_options, configured_ksp, default_options, options_under
from ...system.sparse import linear_combination
from .blocks import Pencil

# Shifts within this factor share one BoomerAMG hierarchy, since each holds a communicator.
SHARED_RANGE = 1.5


def block_defaults(prefix: str, rtol: float) -> dict[str, Any]:
    """Return the defaults for the KSP on a whole block, given the PC that the user chose for it."""
    if PETSc.Options(prefix).getString("pc_type", "") in ("lu", "cholesky"):
        return {"ksp_type": "preonly"}
    return {"ksp_type": "fgmres", "ksp_rtol": rtol, "ksp_atol": 0, "ksp_max_it": 200}


def inner_ksp(matrix: PETSc.Mat, prefix: str) -> PETSc.KSP:
    """Return the BoomerAMG cycle that blocks use by default."""
    # Gauss-Seidel is weaker across ranks, and a second sweep makes up for that.
    defaults = {"ksp_type": "preonly", "pc_hypre_boomeramg_grid_sweeps_all": min(2, matrix.comm.size)}
    with default_options(prefix + "inner_", defaults | amg_options()):
        return configured_ksp(matrix, prefix + "inner_")


def block_ksp(matrix: PETSc.Mat, prefix: str, default_pc: Callable[[], object]) -> PETSc.KSP:
    """Return the KSP on one block, with the Python PC `default_pc()` unless the user chose another."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    if prefix + "pc_type" not in PETSc.Options():
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(default_pc())
    ksp.setFromOptions()
    ksp.setUp()
    return ksp


def require_solved(ksp: PETSc.KSP) -> None:
    """Raise if a block's solver broke down. One that merely ran out of iterations is still a preconditioner."""
    reason = ksp.getConvergedReason()
    if reason in (PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED, PETSc.KSP.ConvergedReason.DIVERGED_NANORINF):
        raise ValueError(f"The block solver broke down; check its options {options_under(ksp.getOptionsPrefix())}.")


class ComplexShiftPC:
    """PRESB for the real form of a block: two cycles of `inner`, on about (a + |b|)C + K."""

    def __init__(self, inner: PETSc.KSP, mass: PETSc.Mat, imaginary: float, work: list[PETSc.Vec]) -> None:
        self.inner, self.mass, self.imaginary, self.work = inner, mass, imaginary, work

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition x into y."""
        # Conjugation makes b positive.
        sign = math.copysign(1, self.imaginary)
        parts = x.array_r.reshape(-1, 2)
        rhs, total, imaginary = self.work
        rhs.array[:] = parts[:, 0] + sign * parts[:, 1]
        self.inner.solve(rhs, total)
        self.mass.mult(total, rhs)
        rhs.array[:] = sign * parts[:, 1] - abs(self.imaginary) * rhs.array_r
        self.inner.solve(rhs, imaginary)
        with y as result:
            result[0::2] = total.array_r - imaginary.array_r
            result[1::2] = sign * imaginary.array_r

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the inner solver."""
        self.inner.view(viewer)


class KSPBlocks:
    """A `BlockSolver` with one KSP per shift, configured by the options under `prefix`."""

    def __init__(self, pencil: Pencil, prefix: str, rtol: float, shifts: np.ndarray) -> None:
        self.prefix = prefix
        if PETSc.Options(prefix).getString("pc_type", "") == "cholesky":
            raise ValueError(f"Option {prefix}pc_type is cholesky, but complex blocks are not symmetric; use lu.")
        with default_options(prefix, block_defaults(prefix, rtol)):
            self._solvers = {False: self._make(pencil, shifts, False)}
            symmetric = pencil.operators.symmetric
            self._solvers[True] = self._solvers[False] if symmetric else self._make(pencil, shifts, True)
        rows = pencil.operators.matrices["capacity"].local_size[0]
        self._rhs = PETSc.Vec().createMPI((2 * rows, None), comm=pencil.operators.comm)
        self._solution = self._rhs.duplicate()

    def _make(self, pencil: Pencil, shifts: np.ndarray, transposed: bool) -> list[PETSc.KSP]:
        mass, stiffness = pencil.matrices(pencil.operators, transposed)
        fixed, real = (_kronecker(matrix, [[1, 0], [0, 1]]) for matrix in (stiffness, mass))
        imaginary = _kronecker(mass, [[0, -1], [1, 0]])
        work = [mass.createVecRight() for _ in range(3)]

        @cache
        def shared(rung: int) -> PETSc.KSP:
            return inner_ksp(linear_combination((1.0, stiffness), (SHARED_RANGE**rung, mass)), self.prefix)

        def default_pc(shift: complex) -> ComplexShiftPC:
            size = max(shift.real + abs(shift.imag), 0.1 / len(shifts))
            return ComplexShiftPC(shared(round(math.log(size, SHARED_RANGE))), mass, shift.imag, work)

        blocks = (linear_combination((1.0, fixed), (shift.real, real), (shift.imag, imaginary)) for shift in shifts)
        return [
            block_ksp(block, self.prefix, partial(default_pc, shift))
            for block, shift in zip(blocks, shifts, strict=True)
        ]

    def solve(self, spectrum: np.ndarray, transposed: bool, mirrored: bool) -> None:
        """Replace each frequency's right-hand side by its solution, which is exact enough to need no mirroring."""
        for ksp, values in zip(self._solvers[transposed], spectrum, strict=True):
            # The conjugate shift is the same block between two conjugations.
            self._rhs.array[:] = (values.conj() if transposed else values).view(float)
            ksp.solve(self._rhs, self._solution)
            require_solved(ksp)
            solution = self._solution.array_r.view(complex)
            values[:] = solution.conj() if transposed else solution

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the solver of the first block."""
        viewer.printfASCII(f"ksp blocks, each with the options {self.prefix}...\n")
        for ksp in self._solvers[False][:1]:
            if ksp.comm.size == viewer.comm.size:
                ksp.view(viewer)


def _kronecker(matrix: PETSc.Mat, block: list[list[int]]) -> PETSc.Mat:
    """Return matrix ⊗ block, with the block's zeros stored so that all such products share a pattern."""
    start, column, values = matrix.getValuesCSR()
    rows, size = matrix.local_size[0], matrix.size[1]
    product = scipy.sparse.bsr_array((values[:, None, None] * block, column, start), shape=(2 * rows, 2 * size)).tocsr()
    csr = product.indptr.astype(PETSc.IntType), product.indices.astype(PETSc.IntType), product.data
    return PETSc.Mat().createAIJ(((2 * rows, 2 * size),) * 2, csr=csr, comm=matrix.comm)
