"""From UFL to the matrices in space."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from firedrake import TestFunction, TrialFunction, assemble, dx, grad, inner
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from petsc4py import PETSc

from ..system.elliptic import diagonal, multiply
from ..system.layout import Members
from ..system.operators import Operators
from ..system.sparse import map_distinct
from . import arguments
from .snapshots import Snapshot

Measures = tuple[ufl.Measure, ...]


def integral(integrand: Any, measures: Measures) -> ufl.Form:
    """Integrate over each of `measures`, taking the mean of the two sides on interior facets."""
    return sum(
        ((ufl.avg(integrand) if m.integral_type().startswith("interior") else integrand) * m for m in measures),
        ufl.Form([]),
    )


@dataclass
class Model:
    """The arguments that the matrices depend on, checked."""

    V: WithGeometry
    diffusivity: Any
    capacity: Any
    form: ufl.Form
    target_measure: Measures
    control_measure: Measures

    @property
    def is_distributed(self) -> bool:
        """Whether the target and the control both cover the whole mesh."""
        return self.target_measure == self.control_measure == (dx(domain=self.V.mesh()),)

    def snapshots(self) -> list[Snapshot]:
        """Return all that may change between solves."""
        return [Snapshot(part) for part in (self.diffusivity, self.capacity, self.form, self.V.mesh().coordinates)]


class SpatialMatrices:
    """A model's matrices, as its coefficients are now.

    Attributes
    ----------
    full
        The matrices on all nodes, by the names that `Operators` uses.
    free, controlled
        The owned nodes that are not Dirichlet nodes, and those that the control's measure touches.
    operators
        The matrices on the free nodes.
    """

    def __init__(self, model: Model, fixed: np.ndarray, members: Members) -> None:
        self.model, self.members, self.fixed = model, members, fixed
        self._snapshots = model.snapshots()
        V = model.V
        arguments.require_positive(V, model.diffusivity, "diffusivity", zero_allowed=True)
        arguments.require_positive(V, model.capacity, "capacity", zero_allowed=False)
        u, v = TrialFunction(V), TestFunction(V)
        everywhere = (dx(domain=V.mesh()),)
        masses: list[tuple[Measures, PETSc.Mat]] = []

        def mass(measures: Measures, name: str) -> PETSc.Mat:
            if not any(measures == known for known, _ in masses):
                matrix = self._assemble(integral(u * v, measures), name)
                masses.append((measures, matrix if measures == everywhere else _without_rounding_rows(matrix)))
            return next(matrix for known, matrix in masses if known == measures)

        is_one = isinstance(model.capacity, ufl.classes.ScalarValue) and model.capacity == 1
        capacity = mass(everywhere, "V") if is_one else self._assemble(model.capacity * u * v * dx, "capacity")
        diffusion = inner(model.diffusivity * grad(u), grad(v)) * everywhere[0]
        if isinstance(model.diffusivity, ufl.classes.Zero):
            diffusion = ufl.Form([])
        stiffness = diffusion + model.form
        self.full = {
            "capacity": capacity,
            "stiffness": capacity.duplicate()
            if stiffness.empty()
            else self._assemble(stiffness, "diffusivity" + " or form" * (not model.form.empty())),
            "target_mass": mass(model.target_measure, "target_measure"),
            "control_mass": mass(model.control_measure, "control_measure"),
        }
        self.nodes = capacity.local_size[0]
        self.free = np.setdiff1d(np.arange(self.nodes), fixed, assume_unique=True)
        self.controlled = np.flatnonzero(diagonal(self.full["control_mass"]) > 0)
        free = self.index_set(self.free)
        restricted = map_distinct(lambda matrix: matrix.createSubMatrix(free, free), self.full)
        for name in ("target", "control"):
            self._require_free_node(restricted[f"{name}_mass"], f"{name}_measure")
        self.operators = Operators.create(**restricted, members=members, symmetric=model.form.empty())

    def _assemble(self, form: ufl.Form, name: str) -> PETSc.Mat:
        matrix = assemble(form, mat_type="aij").petscmat
        if not np.isfinite(matrix.norm()):
            raise ValueError(f"{name} is NaN or infinite somewhere; give finite values on the whole mesh.")
        return matrix

    def _require_free_node(self, mass: PETSc.Mat, name: str) -> None:
        if mass.size[0] and mass.norm() == 0:
            raise ValueError(
                f"{name} is empty or touches Dirichlet nodes only, so it would have no effect; choose another "
                "region, take its boundary out of bcs, or use dS for a line inside the mesh."
            )

    def require_same_on_members(self) -> None:
        """Each member of an ensemble contributes some rows of its matrices, so they must be the same."""
        if self.members.count == 1:
            return
        mine = np.concatenate([self.free, *(diagonal(matrix) for matrix in self.full.values())])
        if not self.members.agree_on(mine, rtol=1e-9):
            raise ValueError(
                "The members of ensemble differ in diffusivity, capacity, form, bcs or a measure; "
                "give each the same problem."
            )

    def index_set(self, nodes: np.ndarray) -> PETSc.IS:
        """Return owned nodes by their global numbers."""
        matrix = self.full["capacity"]
        return PETSc.IS().createGeneral((nodes + matrix.owner_range[0]).astype(PETSc.IntType), comm=matrix.comm)

    def is_current(self, fixed: np.ndarray) -> bool:
        """Whether the model's coefficients and Dirichlet nodes are still those that were assembled."""
        same = all(now.equals(then) for now, then in zip(self.model.snapshots(), self._snapshots, strict=True))
        return bool(self.members.whole.allreduce(same and np.array_equal(fixed, self.fixed), op=MPI.LAND))

    def multiply(self, name: str, nodal: np.ndarray) -> np.ndarray:
        """Return the free rows of a matrix times a vector on all nodes."""
        return np.asarray(multiply(self.full[name], nodal)[self.free])


def _without_rounding_rows(mass: PETSc.Mat) -> PETSc.Mat:
    """Clear the rows and columns of basis functions that vanish on the measure but for rounding."""
    keep = mass.getDiagonal()
    largest = keep.max()[1]
    with keep as entries:
        entries[:] = entries > 1e-22 * largest
    mass.diagonalScale(keep, keep)
    return mass
