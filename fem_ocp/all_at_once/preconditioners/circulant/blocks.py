"""What the solvers of one time solve have in common."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ....kernels import compiled
from ...system.operators import Operators
from ...system.sparse import LocalRows, linear_combination


@dataclass
class Pencil:
    """The blocks `unit` · (shift · C + τK + αM), or their transposes.

    `unit` brings the largest entries to size one, so that single precision has the range for any units.
    """

    operators: Operators
    tau: float
    alpha: float
    unit: float

    @classmethod
    def normalised(cls, operators: Operators, tau: float, alpha: float) -> "Pencil":
        """Choose the unit."""
        rows = operators.whole.rows
        largest = abs(np.add(*cls(operators, tau, alpha, 1.0).entries(rows, False))).max(initial=0)
        return cls(operators, tau, alpha, 1 / (rows.comm.tompi4py().allreduce(largest, op=MPI.MAX) or 1))

    def _terms(self, transposed: bool) -> list[tuple[float, str]]:
        suffix = "_transposed" if transposed else ""
        return [(self.unit * self.tau, "stiffness" + suffix), (self.unit * self.alpha, "target_mass")]

    def entries(self, rows: LocalRows, transposed: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the entries of the part that the shift multiplies, and of the rest, on any multigrid level."""
        first, second = (weight * rows.values[name] for weight, name in self._terms(transposed))
        return self.unit * rows.values["capacity"], first + second

    def matrices(self, operators: Operators, transposed: bool) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return the same two parts as matrices, distributed as `operators` are."""
        terms = [(weight, operators.matrices[name]) for weight, name in self._terms(transposed)]
        return linear_combination((self.unit, operators.matrices["capacity"])), linear_combination(*terms)


class TimeSolver(Protocol):
    """S ≈ (D⊗C + I⊗(τK + αM))⁻¹ / unit, on arrays of shape (local rows, width ≥ levels)."""

    kernels: compiled.Kernels
    width: int

    def solve(self, source: compiled.Source, out: np.ndarray, transposed: bool, mirrored: bool = False) -> None:
        """Set `out` to S, or Sᵀ, times `source`.

        An inexact S and an inexact Sᵀ need not be each other's transposes. If one of them is `mirrored`, they are.
        """

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the solver."""
