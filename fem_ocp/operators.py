"""The matrices in space that an all-at-once system is made of."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .hierarchy import Hierarchy
from .layout import Members
from .options import options_under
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
        """Derive the transposes and the coupling. `symmetric` promises that K is."""
        chi, coupling, coupling_transposed = None, target_mass, target_mass
        if control_mass is not target_mass:
            weights = _coupling_weights(target_mass, control_mass)
            chi, coupling = weights.getArray().copy(), target_mass.copy()
            coupling.diagonalScale(L=weights)
            coupling_transposed = coupling.transpose(PETSc.Mat())
        matrices = {
            "capacity": capacity,
            "stiffness": stiffness,
            "stiffness_transposed": stiffness if symmetric else transposed(stiffness),
            "target_mass": target_mass,
            "control_mass": control_mass,
            "coupling": coupling,
            "coupling_transposed": coupling_transposed,
        }
        return cls(matrices, chi, members)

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

    def hierarchy(self, final_time: float, prefix: str) -> Hierarchy:
        """Return the multigrid hierarchy, which serves every γ and every number of steps."""
        key = (final_time, options_under(prefix))
        if self._hierarchy is None or self._hierarchy[0] != key:
            self._hierarchy = None
            # No mode that matters decays more slowly than 1/T.
            terms = [(1.0, self.matrices["stiffness"]), (1 / final_time, self.matrices["capacity"])]
            if self.matrices["stiffness_transposed"] is not self.matrices["stiffness"]:
                terms.append((1.0, self.matrices["stiffness_transposed"]))
            self._hierarchy = key, Hierarchy(self.matrices, self.rows, linear_combination(*terms), prefix)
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


def _coupling_weights(target_mass: PETSc.Mat, control_mass: PETSc.Mat) -> PETSc.Vec:
    """Return the diagonal X with X Mt X ≈ Mc where the target and the control overlap, and zero elsewhere."""
    weights = target_mass.getDiagonal()
    control = control_mass.getDiagonal().getArray()
    with weights as target:
        target[:] = np.sqrt(control / np.where(target > 0, target, np.inf))
    return weights
