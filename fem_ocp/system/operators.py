"""The matrices in space that an all-at-once system is made of."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..common.options import options_under
from .elliptic import scaled
from .hierarchy import Coarsening, Hierarchy
from .layout import Members
from .sparse import LocalRows, linear_combination, map_distinct


class Operators:
    """Matrices on the free unknowns, and all that is derived from them alone.

    Parameters
    ----------
    matrices
        ``capacity`` (C, beside the time difference), ``stiffness`` (K), ``stiffness_transposed``, ``target_mass``
        (Mt), ``control_mass`` (Mc) and ``coupling`` (N, with ``coupling_transposed``): the matrix with N Mt⁻¹ Nᵀ ≈ Mc
        that the preconditioners add to each time step. Names may share a matrix, which saves work.
    chi
        The diagonal X in N = X Mt, or None for the identity.
    members
        The ensemble members, each with its own copy of the matrices.
    """

    def __init__(
        self, matrices: Mapping[str, PETSc.Mat], chi: np.ndarray | None = None, members: Members | None = None
    ) -> None:
        self.matrices, self.chi = dict(matrices), chi
        self.comm = matrices["capacity"].comm
        self.size = matrices["capacity"].getSize()[0]
        self.members = members or Members(MPI.COMM_SELF, self.comm.tompi4py())
        self._hierarchy: tuple[object, Hierarchy] | None = None
        self._coarsening: dict[object, Coarsening] = {}

    @classmethod
    def create(
        cls,
        capacity: PETSc.Mat,
        stiffness: PETSc.Mat,
        target_mass: PETSc.Mat,
        control_mass: PETSc.Mat,
        members: Members | None = None,
        symmetric: bool = False,
    ) -> "Operators":
        """Derive the transpose, with X = I. `symmetric` promises that K is."""
        matrices = {
            "capacity": capacity,
            "stiffness": stiffness,
            "stiffness_transposed": stiffness if symmetric else transposed(stiffness),
            "target_mass": target_mass,
            "control_mass": control_mass,
            "coupling": target_mass,
            "coupling_transposed": target_mass,
        }
        return cls(matrices, None, members)

    def with_chi(self, chi: np.ndarray) -> "Operators":
        """Return these operators with another coupling. They share their coarsening."""
        target_mass = self.matrices["target_mass"]
        coupling = {"coupling": scaled(target_mass, chi, None), "coupling_transposed": scaled(target_mass, None, chi)}
        operators = Operators(self.matrices | coupling, chi, self.members)
        operators._coarsening = self._coarsening
        return operators

    @property
    def symmetric_stiffness(self) -> list[tuple[float, PETSc.Mat]]:
        """The terms of (K + Kᵀ)/2."""
        stiffness, transpose = self.matrices["stiffness"], self.matrices["stiffness_transposed"]
        return [(1.0, stiffness)] if stiffness is transpose else [(0.5, stiffness), (0.5, transpose)]

    @property
    def symmetric(self) -> bool:
        """Whether the state's and the adjoint's time steps have the same matrix."""
        return all(self.matrices[name] is self.matrices[f"{name}_transposed"] for name in ("stiffness", "coupling"))

    @cached_property
    def rows(self) -> LocalRows:
        """The matrices as the kernels read them."""
        return LocalRows(self.matrices)

    @property
    def whole(self) -> "Operators":
        """The same operators with their rows spread over all members."""
        return self if self.members.count == 1 else self._spread

    @cached_property
    def _spread(self) -> "Operators":
        chi = None if self.chi is None else self.chi[self.members.share(len(self.chi))]
        return Operators(map_distinct(self.members.spread, self.matrices), chi)

    def hierarchy(self, final_time: float, prefix: str, third: str) -> Hierarchy:
        """Return the multigrid hierarchy of C, K and a `third` matrix. It serves every number of steps."""
        key = (final_time, *sorted(options_under(prefix).items()))
        if self._hierarchy is None or self._hierarchy[0] != (self._coarsening.get(key), third):
            with PETSc.Log.Event("OCPHierarchy"):
                if key not in self._coarsening:
                    # Over the time T, mass and stiffness weigh alike in the slowest mode that matters.
                    terms = *self.symmetric_stiffness, (1 / final_time, self.matrices["capacity"])
                    self._coarsening.clear()
                    self._coarsening[key] = Coarsening(linear_combination(*terms), prefix)
                wanted = {
                    name: m for name, m in self.matrices.items() if name.startswith(("capacity", "stiffness", third))
                }
                coarsening = self._coarsening[key]
                self._hierarchy = (coarsening, third), Hierarchy(wanted, self.rows, coarsening.steps)
        self._coarsening[key].mark_options_used(prefix)
        return self._hierarchy[1]


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the transpose: `matrix` itself, if it is symmetric but for rounding."""
    transpose = matrix.transpose(PETSc.Mat())
    skew = linear_combination((1.0, matrix), (-1.0, transpose))
    # Row by row, lest large coefficients in one place hide convection in another.
    scale = matrix.getDiagonal()
    with scale as entries:
        entries[:] = 1 / np.where(entries == 0, 1, abs(entries))
    skew.diagonalScale(L=scale)
    return matrix if skew.norm(PETSc.NormType.INFINITY) <= 1e-13 else transpose
