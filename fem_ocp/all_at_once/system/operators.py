"""The matrices in space that an all-at-once system is made of."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...common.options import options_under
from .hierarchy import Hierarchy
from .members import Members
from .sparse import LocalRows, linear_combination, map_distinct


@dataclass(frozen=True, eq=False)
class Components:
    """The components of the state. Each node has a row for each.

    Attributes
    ----------
    state_units, adjoint_units
        The caller's values for a one in each component.
    guide
        For several, the matrix on the nodes by which they are all coarsened.
    """

    state_units: np.ndarray = field(default_factory=partial(np.ones, 1))
    adjoint_units: np.ndarray = field(default_factory=partial(np.ones, 1))
    guide: PETSc.Mat | None = None

    @property
    def count(self) -> int:
        """How many there are."""
        return len(self.state_units)


class Operators:
    """Matrices on the free unknowns, and all that is derived from them alone.

    Parameters
    ----------
    matrices
        ``capacity`` (C, beside the time difference), ``stiffness`` (K), ``capacity_transposed``,
        ``stiffness_transposed``, ``target_mass`` (Mt) and ``control_mass`` (Mc). The last two join no different
        components. Names may share a matrix, which saves work.
    members
        The ensemble members, each with its own copy of the matrices.
    """

    def __init__(self, matrices: Mapping[str, PETSc.Mat], members: Members | None, components: Components) -> None:
        self.components = components
        self.matrices = dict(matrices)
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
        components: Components | None = None,
    ) -> "Operators":
        """Derive the transposes."""
        components = components or Components()
        matrices = {
            "capacity": capacity,
            "stiffness": stiffness,
            "capacity_transposed": capacity if capacity is control_mass else transposed(capacity),
            "stiffness_transposed": transposed(stiffness),
            "target_mass": target_mass,
            "control_mass": control_mass,
        }
        return cls(matrices, members, components)

    @property
    def symmetric(self) -> bool:
        """Whether the state's and the adjoint's time steps have the same matrix."""
        return all(self.matrices[name] is self.matrices[f"{name}_transposed"] for name in ("capacity", "stiffness"))

    @cached_property
    def rows(self) -> LocalRows:
        """The matrices as the kernels read them."""
        return LocalRows(self.matrices, self.components.count)

    @property
    def whole(self) -> "Operators":
        """The same operators with their rows spread over all members."""
        return self if self.members.count == 1 else self._spread

    @cached_property
    def _spread(self) -> "Operators":
        components, spread = self.components, self.members.spread
        matrices = map_distinct(partial(spread, block=components.count), self.matrices)
        return Operators(matrices, None, replace(components, guide=components.guide and spread(components.guide)))

    def hierarchy(self, final_time: float, prefix: str) -> Hierarchy:
        """Return the multigrid hierarchy, under the options with `prefix`. It serves every γ and number of steps."""
        key = (final_time, *sorted(options_under(prefix).items()))
        if self._hierarchy is None or self._hierarchy[0] != key:
            with PETSc.Log.Event("OCPHierarchy"):
                guide = self.components.guide or self._slowest_mode(final_time)
                self._hierarchy = key, Hierarchy(self.matrices, self.rows, guide, prefix)
        self._hierarchy[1].mark_options_used(prefix)
        return self._hierarchy[1]

    @property
    def last_hierarchy(self) -> Hierarchy | None:
        """The hierarchy that a preconditioner has asked for, if any."""
        return self._hierarchy[1] if self._hierarchy else None

    def _slowest_mode(self, final_time: float) -> PETSc.Mat:
        """Return the matrix to coarsen. Over the time T, mass and stiffness weigh alike in the mode that matters."""
        names = ["stiffness"] if self.symmetric else ["stiffness", "stiffness_transposed"]
        terms = [(1 / len(names), self.matrices[name]) for name in names]
        matrix = linear_combination(*terms, (1 / final_time, self.matrices["capacity"]))
        if not self.symmetric:
            # An inflow can make the symmetric part indefinite, which would mislead the interpolation.
            deficit = matrix.getRowSum()
            deficit.array[:] = np.maximum(0, -deficit.array_r)
            matrix.setDiagonal(deficit, addv=PETSc.InsertMode.ADD_VALUES)
        return matrix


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
