"""From UFL to the matrices in space."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, TestFunction, TrialFunction, assemble, dS_h, dS_v, dx, grad, inner
from mpi4py import MPI
from petsc4py import PETSc

from ....all_at_once.system.elliptic import diagonal, multiply
from ....all_at_once.system.layout import ADJOINT, STATE
from ....all_at_once.system.members import Members
from ....all_at_once.system.operators import Operators
from ....all_at_once.system.sparse import linear_combination, map_distinct
from ....all_at_once.system.varying import Entries, Term
from ....common.collective import raised_everywhere
from ....data.evaluators import Evaluator, frozen
from ....data.measures import integral
from ....data.samples import Samples
from ....data.snapshots import Snapshot
from ....forms.affine import bilinear_part
from ....forms.assemblers import EntryAssembler, is_empty
from .entries import EntrySeries
from .rows import Rows

#: The arguments that the matrices depend on.
MATRIX_ARGUMENTS = ("capacity", "diffusivity", "form", "target_measure", "control_measure", "coordinates")


def stiffness_forms(V: Any) -> dict[str, Callable[[Any], ufl.Form]]:
    """Return, for each argument that K is made of, the function from its value to its form, which may have data."""
    u = TrialFunction(V)
    v = TestFunction(V)
    return {"diffusivity": lambda a: inner(a * grad(u), grad(v)) * dx(domain=V.mesh()), "form": lambda form: form}


def assemble_matrix(form: ufl.Form, name: str) -> PETSc.Mat:
    """Return the matrix of a bilinear form, which must be finite."""
    matrix = assemble(form, mat_type="aij").petscmat
    if not np.isfinite(matrix.norm()):
        raise ValueError(f"{name} is NaN or infinite somewhere; give finite values on the whole mesh.")
    return matrix


class SpatialMatrices:
    """The matrices for the arguments' `samples`.

    Parameters
    ----------
    fixed
        The owned nodes whose values come from `bcs`.
    is_bounded
        Whether the control is, so that it needs rows at Dirichlet nodes too.
    wide
        Whether Newton's terms will join nodes across facets.

    Attributes
    ----------
    full
        The matrices on all nodes, by the names that `Operators` uses. Where K varies in time, it has its mean.
    steady_stiffness
        The part of K that comes from arguments which do not vary.
    controlled
        The owned nodes that the control's measure touches.
    operators
        The matrices on the system's `rows`.
    """

    def __init__(
        self,
        V: Any,
        samples: Samples,
        members: Members,
        fixed: np.ndarray,
        is_bounded: bool,
        wide: bool = False,
    ) -> None:
        self.V, self.members, self.fixed, self._wide = V, members, fixed, wide
        self._samples = {name: dict(samples[name]) for name in MATRIX_ARGUMENTS}
        self.varying = [name for name in stiffness_forms(V) if name in samples.varying]
        self._last_step = samples.last
        self._masses: list[tuple[Snapshot, PETSc.Mat]] = []
        with raised_everywhere(members.across):
            capacity = self.mass(samples.first("capacity").integrated(dx(domain=V.mesh())), "capacity")
            self.full = {"capacity": capacity}
            for name in ("target", "control"):
                self.full[f"{name}_mass"] = self.mass(samples.first(f"{name}_measure"), f"{name}_measure")
            self.steady_stiffness = self._steady_stiffness(samples)
        self._departures = [self._departure(name, samples) for name in self.varying]
        parts = [(1.0, self.steady_stiffness), *((1.0, mean) for _, _, mean in self._departures)]
        self.full["stiffness"] = linear_combination(*parts) if self.varying else self.steady_stiffness
        self.nodes = capacity.local_size[0]
        self.free = np.setdiff1d(np.arange(self.nodes), fixed, assume_unique=True)
        self.controlled = np.flatnonzero(diagonal(self.full["control_mass"]) > 0)
        kept = np.union1d(self.free, self.controlled) if is_bounded else self.free
        self.rows = Rows(members, capacity.getOwnershipRanges(), self.nodes, kept, fixed)
        with raised_everywhere(members.across):
            for name in ("target", "control"):
                self._require_free_node(self.full[f"{name}_mass"], f"{name}_measure")
        self._require_same_on_members()
        symmetric = all(sample.is_zero for sample in samples["form"].values()) and "form" not in self.varying
        self.operators = Operators.create(**self._restricted(kept), members=members, symmetric=symmetric)

    def mass(self, measure: Snapshot, name: str) -> PETSc.Mat:
        """Return a measure's mass matrix on all nodes. Equal measures share one."""
        for known, matrix in self._masses:
            if self.V.mesh().comm.allreduce(known.equals(measure), op=MPI.LAND):
                return matrix
        form = integral(TrialFunction(self.V) * TestFunction(self.V), frozen(measure))
        if is_empty(form, 2):
            matrix = self.full["capacity"].duplicate()
        elif {each.integral_type() for each in form.integrals()} == {"cell"}:
            matrix = assemble_matrix(form, name)
        else:
            matrix = _without_rounding_rows(assemble_matrix(form, name))
        self._masses.append((measure, matrix))
        return matrix

    def _steady_stiffness(self, samples: Samples) -> PETSc.Mat:
        forms = stiffness_forms(self.V)
        names = [name for name in forms if name not in self.varying and not samples.first(name).is_zero]
        form = sum((bilinear_part(forms[name](frozen(samples.first(name)))) for name in names), ufl.Form([]))
        if self._wide:
            facets = dS_v + dS_h if self.V.mesh().extruded else ufl.dS
            form += Constant(0) * ufl.avg(TrialFunction(self.V)) * ufl.avg(TestFunction(self.V)) * facets
        return self.full["capacity"].duplicate() if is_empty(form, 2) else assemble_matrix(form, " or ".join(names))

    def _departure(self, name: str, samples: Samples) -> tuple[EntrySeries, np.ndarray, PETSc.Mat]:
        """Return the entries of a part of K that varies, by my steps their departure from its mean, and that mean."""
        V, members, form = self.V, self.members, stiffness_forms(self.V)[name]
        evaluator = Evaluator(lambda value: EntryAssembler(V, bilinear_part(form(value))))
        steps = members.share(samples.last + 1)
        comm = V.mesh().comm
        series = EntrySeries(V.dim(), [evaluator.loaded(samples[name][k]) for k in steps], members.across.allgather)
        by_time = [(samples[name][step],) for step in steps]
        values = (
            evaluator.over_time(by_time, comm, np.ones(len(steps)), None, series.over_time)
            if steps
            else np.zeros((len(series.row), 0))
        )
        values = np.ascontiguousarray(values.T)
        with raised_everywhere(members.across):
            for row in np.flatnonzero(~np.all(comm.allgather(np.isfinite(values.sum(axis=1))), axis=0)):
                raise ValueError(f"{name} is NaN or infinite somewhere in step {steps[row]}; give finite values.")
        mean = members.across.allreduce(values.sum(axis=0)) / (samples.last + 1)
        values -= mean
        return series, values, self.from_entries(series, mean)

    def from_entries(self, series: EntrySeries | EntryAssembler, values: np.ndarray) -> PETSc.Mat:
        """Return the matrix on all nodes with these entries."""
        like = self.full["capacity"]
        matrix = PETSc.Mat().createAIJ(like.sizes, comm=like.comm)
        matrix.setPreallocationCOO(series.row.astype(PETSc.IntType), series.column.astype(PETSc.IntType))
        matrix.setValuesCOO(values)
        return matrix

    def first_departure(self) -> PETSc.Mat | None:
        """Return what Kᵀ has at t = 0 beyond its mean, on the system's rows, if it varies."""
        parts = []
        for series, values, _ in self._departures:
            first = self.members.across.bcast(values[:1], root=self.members.owner(0, self._last_step + 1))
            parts.append((1.0, self.from_entries(series, first[0])))
        return self.transposed_on_rows(linear_combination(*parts)) if parts else None

    def transposed_on_rows(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the transpose of a matrix on all nodes, on the system's free rows."""
        restricted = matrix.transpose(PETSc.Mat()).createSubMatrix(self._kept_numbers, self._kept_numbers)
        restricted.diagonalScale(self._is_free, self._is_free)
        return self.members.spread(restricted)

    def stiffness_terms(self, steps: np.ndarray, levels: int) -> list[Term]:
        """Return what the all-at-once matrix has beyond K's mean, for the step lengths `steps`."""
        rows, terms = self.rows, []
        for name, (series, values, _) in zip(self.varying, self._departures, strict=True):
            by_rows = rows.gathered(values, len(steps))
            entries = rows.to_levels(by_rows, np.empty((by_rows.shape[1], levels))) * steps[:levels]
            terms += self.jacobian_terms(series, entries, 1.0, name == "diffusivity")
        return terms

    def jacobian_terms(self, series: EntrySeries, entries: np.ndarray, factor: float, symmetric: bool) -> list[Term]:
        """Return the terms in both equations, where τK is `factor` times my share of `entries` (entry, level)."""
        bottom = Term(*self.on_rows(series, entries), STATE, ADJOINT, -factor)
        top = (bottom.entries, bottom.values) if symmetric else self.on_rows(series, entries, transposed=True)
        return [Term(*top, ADJOINT, STATE, factor), bottom]

    def on_rows(self, series: EntrySeries, entries: np.ndarray, transposed: bool = False) -> tuple[Entries, np.ndarray]:
        """Return the system's entries and their values, from my share of a series' (entry, level)."""
        if transposed not in series.maps:
            pair = (series.column, series.row) if transposed else (series.row, series.column)
            series.maps[transposed] = self.rows.entry_map(self.operators.whole.rows, *pair, self.V.mesh().comm)
        entry_map = series.maps[transposed]
        return entry_map.entries, entry_map.apply(self.rows.kernels_for(entries), entries)

    def _restricted(self, kept: np.ndarray) -> dict[str, PETSc.Mat]:
        like = self.full["capacity"]
        numbers = PETSc.IS().createGeneral((kept + like.owner_range[0]).astype(PETSc.IntType), comm=like.comm)
        is_free = PETSc.Vec().createWithArray(1.0 - np.isin(kept, self.fixed), comm=like.comm)
        self._kept_numbers, self._is_free = numbers, is_free
        restricted = map_distinct(lambda matrix: matrix.createSubMatrix(numbers, numbers), self.full)
        if self.V.mesh().comm.allreduce(len(kept) > len(self.free), op=MPI.LOR):
            # Only Mc joins a Dirichlet node to others, so the coarsening leaves it out.
            for name in ("capacity", "stiffness"):
                restricted[name], kept_diagonal = restricted[name].copy(), restricted[name].getDiagonal()
                restricted[name].diagonalScale(is_free, is_free)
                restricted[name].setDiagonal(kept_diagonal)
        return restricted

    def _require_free_node(self, mass: PETSc.Mat, name: str) -> None:
        free, touched = self.V.mesh().comm.allreduce(np.array([len(self.free), (diagonal(mass)[self.free] > 0).sum()]))
        if free and not touched:
            raise ValueError(
                f"{name} is empty or touches Dirichlet nodes only, so it would have no effect; choose another "
                "region, take its boundary out of bcs, or use dS for a line inside the mesh."
            )

    def _require_same_on_members(self) -> None:
        """Each member of an ensemble contributes some rows of its matrices, so they must be the same."""
        if self.members.count == 1:
            return
        mine = np.concatenate([self.free, *(diagonal(matrix) for matrix in self.full.values())])
        if not self.members.agree_on(mine, rtol=1e-9):
            raise ValueError(
                "The members of ensemble differ in diffusivity, capacity, form, bcs or a measure; "
                "give each the same problem."
            )

    @property
    def is_distributed(self) -> bool:
        """Whether target and control have the same measure, and that is the whole mesh's."""
        integrals = next(iter(self._samples["control_measure"].values())).source.integrals()
        covers = [(each.integral_type(), each.subdomain_id()) for each in integrals] == [("cell", "everywhere")]
        return covers and self.full["target_mass"] is self.full["control_mass"]

    def is_current(self, samples: Samples, fixed: np.ndarray, wide: bool) -> bool:
        """Whether the arguments and the Dirichlet nodes are still those that were assembled."""
        same = wide == self._wide and self.varying == [
            name for name in stiffness_forms(self.V) if name in samples.varying
        ]
        for name, before in self._samples.items():
            if name in self.varying:
                same = same and before.keys() == samples[name].keys()
                same = same and all(before[step].equals(samples[name][step]) for step in before)
            else:
                same = same and next(iter(before.values())).equals(samples.first(name))
        return bool(self.members.whole.allreduce(same and np.array_equal(fixed, self.fixed), op=MPI.LAND))

    def multiply(self, matrix: PETSc.Mat, nodal: np.ndarray) -> np.ndarray:
        """Return the system's rows of a matrix times a vector on all nodes."""
        return np.asarray(multiply(matrix, nodal)[self.rows.kept])


def _without_rounding_rows(mass: PETSc.Mat) -> PETSc.Mat:
    """Clear the rows and columns of basis functions that vanish on the measure but for rounding."""
    keep = mass.getDiagonal()
    largest = keep.max()[1]
    with keep as entries:
        entries[:] = entries > 1e-22 * largest
    mass.diagonalScale(keep, keep)
    return mass
