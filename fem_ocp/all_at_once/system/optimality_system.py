"""The all-at-once system for a caller's own matrices and KSP."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ...common.collective import raised_everywhere
from ...common.scalars import positive_number, refuse_units, require_real_petsc, whole_steps
from ...time.levels import BackwardEuler
from .layout import require_countable
from .matrix import AllAtOnceMatrix
from .members import Members
from .operators import Operators, transposed


class OptimalitySystem:
    """The paper's scaled system [[αM, 𝒯ᵀ], [−𝒯, αM]] (√γ y, p) = (τG, −√γ τF), for your own matrices and KSP.

    Parameters
    ----------
    M, K
        Assembled mass and stiffness matrices on the free unknowns. They are copied.
    gamma
        The price γ of the control.
    final_time, steps
        T and N. The system has the N − 1 levels t₁ … t_{N−1}.
    ensemble
        A ``firedrake.Ensemble`` whose members share the work. Each has the same M and K, on ``ensemble.comm``, and
        `matrix` is on ``ensemble.global_comm``.

    Attributes
    ----------
    matrix
        The system as a PETSc matrix, which `RBDPC`, `PRESBPC` and `MultigridPC` precondition. On each rank,
        its unknowns are in the order (node, field, time), with time the fastest.
    """

    def __init__(
        self, M: PETSc.Mat, K: PETSc.Mat, gamma: float, final_time: float, steps: int, ensemble: Any = None
    ) -> None:
        require_real_petsc()
        gamma = positive_number(gamma, "gamma")
        final_time = positive_number(final_time, "final_time")
        scheme = BackwardEuler(whole_steps(steps))
        mass = _checked_copy(M, "M")
        stiffness = _checked_copy(K, "K")
        if not np.array_equal(mass.getOwnershipRanges(), stiffness.getOwnershipRanges()):
            raise ValueError(
                f"M has {mass.getSize()[0]} rows and K has {stiffness.getSize()[0]}; "
                "give them the same size, divided among the ranks in the same way."
            )
        _require_diagonal(mass, lambda d: d > 0, "M must be positive definite; drop rows that are not free unknowns.")
        _require_diagonal(stiffness, lambda d: d >= 0, "K has a negative diagonal entry; give minus the Laplacian.")
        if transposed(mass) is not mass:
            raise ValueError("M is not symmetric; give a mass matrix, without boundary rows.")
        require_countable(2 * mass.size[0] * scheme.levels)
        times = np.linspace(0, final_time, scheme.steps + 1)
        self._members = _members_of(ensemble, mass, stiffness)
        self._rows = mass.getLocalSize()[0]
        operators = Operators.create(mass, stiffness, mass, mass, self._members)
        self._context = AllAtOnceMatrix(operators, scheme, gamma, times)
        self.matrix = self._context.as_petsc()

    def pack(self, top: ArrayLike, bottom: ArrayLike) -> PETSc.Vec:
        """Return the vector made of two arrays of shape (steps − 1, local rows of M), the same on each member."""
        layout = self._context.layout
        wanted = (layout.levels, self._rows)
        mine = self._members.share(self._rows)
        vector = self.matrix.createVecLeft()
        with layout.write(vector) as fields, raised_everywhere(self._context.comm):
            for field, (name, given) in enumerate((("top", top), ("bottom", bottom))):
                refuse_units(given, name)
                array = np.asarray(given)
                if array.shape != wanted:
                    raise ValueError(f"{name} has shape {array.shape}; give (steps - 1, local rows) = {wanted}.")
                if np.iscomplexobj(array) or not np.isfinite(array).all():
                    raise ValueError(f"{name} has entries that are NaN, infinite or complex; give real numbers.")
                fields[:, field] = array.T[mine.start : mine.stop]
        return vector

    def unpack(self, x: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """Return copies of the two halves of a vector, √γ y and p for a solution, each (steps − 1, local rows)."""
        layout = self._context.layout
        if not isinstance(x, PETSc.Vec):
            raise TypeError(f"x must be a PETSc Vec, not {type(x).__name__}.")
        if x.getSize() != layout.sizes[1]:
            raise ValueError(f"x has {x.getSize()} entries and this system {layout.sizes[1]}; make it with pack.")
        fields = layout.read(x)
        if self._members.count > 1:
            fields = np.concatenate(self._members.across.allgather(fields))
        return fields[:, 0].T.copy(), fields[:, 1].T.copy()


def _members_of(ensemble: Any, mass: PETSc.Mat, stiffness: PETSc.Mat) -> Members:
    comm = mass.comm.tompi4py()
    if ensemble is None:
        return Members(MPI.COMM_SELF, comm)
    if not hasattr(ensemble, "ensemble_comm"):
        raise TypeError(f"ensemble must be a firedrake.Ensemble, not {type(ensemble).__name__}.")
    if MPI.Comm.Compare(comm, ensemble.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("With an ensemble, M and K must be made on ensemble.comm.")
    members = Members(ensemble.ensemble_comm, ensemble.global_comm)
    for name, matrix in (("M", mass), ("K", stiffness)):
        _, columns, values = matrix.getValuesCSR()
        if not (members.agree_on(columns) and members.agree_on(values, atol=1e-12 * abs(values).max(initial=0))):
            raise ValueError(f"The members of ensemble differ in {name} or its partition; give each the same matrix.")
    return members


def _checked_copy(matrix: PETSc.Mat, name: str) -> PETSc.Mat:
    if not isinstance(matrix, PETSc.Mat):
        raise TypeError(f"{name} must be a PETSc Mat, not {type(matrix).__name__}; a Firedrake matrix has .petscmat.")
    if not matrix or not matrix.assembled or matrix.getType() in ("python", "shell"):
        raise ValueError(f"{name} is not assembled; give a matrix with entries, such as an assembled aij.")
    if matrix.getSize()[0] != matrix.getSize()[1]:
        raise ValueError(f"{name} is {matrix.getSize()[0]} x {matrix.getSize()[1]}; give a square matrix.")
    copy = matrix.convert("aij", PETSc.Mat())
    if not copy.comm.tompi4py().allreduce(np.isfinite(copy.getValuesCSR()[2]).all(), op=MPI.LAND):
        raise ValueError(f"{name} has entries that are NaN or infinite; check its coefficients.")
    return copy


def _require_diagonal(matrix: PETSc.Mat, holds: Callable[[np.ndarray], np.ndarray], message: str) -> None:
    if not matrix.comm.tompi4py().allreduce(holds(matrix.getDiagonal().getArray()).all(), op=MPI.LAND):
        raise ValueError(message)
