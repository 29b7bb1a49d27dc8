"""The V-cycle on the coupled system."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ....kernels import compiled
from ...system.hierarchy import Grid, Hierarchy
from ...system.layout import ADJOINT
from ...system.matrix import AllAtOnceMatrix
from ...system.varying import Entries, Term
from .dense_solver import most_unknowns
from .level import Level

COARSE_SWEEPS, LONG_ROWS = 2, 30
#: This level is visited twice. It is cheap, and that keeps the rate level however many lie below it.
REPEATED_DEPTH = 2
#: A level's dense factors may have this many numbers for each unknown of the system, or `FEW_NUMBERS` in all.
ROOM, FEW_NUMBERS = 12, 3 * 10**7


class Cycle:
    """It smooths on the way up only: from zero, the way down then needs no product at all."""

    def __init__(
        self,
        system: AllAtOnceMatrix,
        hierarchy: Hierarchy,
        kernels: compiled.Kernels,
        sweeps: int,
        coarsest_rows: int,
        effort: int,
    ) -> None:
        self.system = system
        self.hierarchy = hierarchy
        self.kernels = kernels
        # On a coarse mesh, a bounded control's errors grow for some sweeps before they fall.
        self.sweeps = sweeps << (effort if system.response is not None or system.acts_by_term else effort // 2)
        capacity, stiffness = map(system.diagonal_of, ("capacity", "stiffness"))
        # Single precision then has the range for any units.
        self.unit = 1 / (system.comm.allreduce((capacity + system.tau * stiffness).max(initial=0), op=MPI.MAX) or 1)
        self._room = max(ROOM * system.layout.sizes[1] // system.comm.size, FEW_NUMBERS)
        most = min(coarsest_rows, most_unknowns(system.weights, True, self._room))
        grids = hierarchy.grids
        depth = next((k for k, grid in enumerate(grids) if grid.rows.size <= most), None)
        self.effort = effort
        self.levels: list[Level] = []
        for grid in grids if depth is None else [*grids[:depth], Grid(grids[depth].rows)]:
            self.levels.append(Level(system, grid, self.levels[-1] if self.levels else None, kernels, self.unit))
        # A coarse level with long rows costs as much as the finest, and one sweep does much there.
        entries = system.comm.allreduce(np.array([len(level.rows.column) for level in self.levels]))
        self._coarse_sweeps = [
            1 if count > entries[0] * 0.7 and count > LONG_ROWS * level.rows.size else COARSE_SWEEPS
            for count, level in zip(entries, self.levels, strict=True)
        ]
        self._version = -1
        self._size = 1.0
        self._coarsened: dict[Term, list[Term]] = {}
        if system.is_bounded:
            self._controlled = Entries(system.rows, system.rows.diagonal[system.controlled & ~system.is_fixed])
            # Lumping by the diagonal is positive for every element.
            sums = system.rows.values["control_mass"].sum(), system.diagonal_of("control_mass").sum()
            self._lumping = float(np.divide(*system.comm.allreduce(np.array(sums))))

    def __str__(self) -> str:
        sizes = [level.rows.size for level in self.levels]
        together = [level.zone.size if level.zone else 0 for level in self.levels]
        return (
            f"coupled multigrid: V(0,{self.sweeps}) cycle in {self.kernels.dtype}, rows by level {sizes}, "
            f"solved for together {together}"
        )

    def _load(self, values: np.ndarray, factor: float, out: np.ndarray) -> None:
        levels = values.shape[-1]
        self.kernels.over_rows("load_padded", values.size // levels, levels, values, levels, factor, out)

    def _on_all_levels(self, term: Term) -> list[Term]:
        values, width, dtype = term.values, self.levels[0].width, self.kernels.dtype
        found = [replace(term, factor=term.factor * self.unit)]
        if (values.dtype, values.shape[1]) != (dtype, width):
            found = [replace(term, values=compiled.aligned_zeros((len(values), width), dtype), factor=1.0)]
            np.multiply(values, np.float64(term.factor * self.unit), out=found[0].values[:, : values.shape[1]])
        for fine, coarse in zip(self.levels, self.levels[1:], strict=False):
            galerkin = found[-1].entries.coarsening(fine.grid, coarse.rows)
            values = galerkin.apply(self.kernels, found[-1].values)
            found.append(replace(found[-1], entries=galerkin.entries, values=values))
        return found

    def _coarsen(self, term: Term) -> list[Term]:
        """Return a term on all levels. It shares their values with any term that it shares its own with."""
        for other, copies in self._coarsened.items():
            if other.values is term.values and abs(other.factor) == abs(term.factor):
                sign = 1 if other.factor == term.factor else -1
                return [replace(c, field=term.field, equation=term.equation, factor=sign * c.factor) for c in copies]
        return self._on_all_levels(term)

    def _follow_system(self) -> None:
        """Take the system's terms as they are now."""
        system = self.system
        self._coarsened = {term: self._coarsened[term] for term in system.terms if term in self._coarsened}
        for level in self.levels:
            level.drop_terms()
        for term in system.terms:
            self._coarsened[term] = self._coarsen(term)
        by_level = [[copies[depth] for copies in self._coarsened.values()] for depth in range(len(self.levels))]
        if system.response is not None:
            self._load(system.response, 1.0, self.levels[0].response)
            for terms, copy in zip(by_level[1:], self._on_all_levels(self._smooth_response())[1:], strict=True):
                terms.append(copy)
        for level, terms in zip(self.levels, by_level, strict=True):
            level.set_terms(terms, self._room, self.effort)
        self._version = system.version

    def _smooth_response(self) -> Term:
        """Return the term by which a bounded control answers a smooth adjoint."""
        system, rows, lumping = self.system, self._controlled.row, self._lumping
        values, sizes = self.levels[0].response[rows], (lumping * system.hold[rows, None], system.weights.control)
        values /= (1 - 1 / lumping) * values + 1 / lumping
        values *= (sizes[0] * sizes[1].max() * self.unit).astype(values.dtype)
        values[:, : system.layout.levels] *= (sizes[1] / sizes[1].max()).astype(values.dtype)
        return Term(self._controlled, values, ADJOINT, ADJOINT, 1 / self.unit)

    def run(self, x: PETSc.Vec, count: int, mirrored: bool = False) -> None:
        """Run `count` cycles from zero on the right-hand side x. A `mirrored` one does all in the reverse order."""
        layout, finest = self.system.layout, self.levels[0]
        if self._version != self.system.version:
            with PETSc.Log.Event("OCPTerms"):
                self._follow_system()
        # A KSP has just taken this norm, so it is cached.
        self._size = x.norm() or 1.0
        self._load(layout.read(x), 1 / self._size, finest.b)
        visit = self._visit_mirrored if mirrored else self._visit
        for done in range(count):
            with PETSc.Log.Event("OCPCycle"):
                visit(0, is_zero=done == 0)

    def has_overflowed(self) -> bool:
        """Return whether the sweeps have diverged."""
        return bool(self.system.comm.allreduce(not np.isfinite(self.levels[0].x.max(initial=0)), op=MPI.LOR))

    def store(self, y: PETSc.Vec, adds: bool) -> None:
        """Set y to the last result, or add that."""
        layout = self.system.layout
        with layout.write(y) as result:
            arguments = self.levels[0].x, layout.levels, self._size * self.unit, adds, result
            self.kernels.over_rows("store_padded", layout.rows * layout.fields, layout.levels, *arguments)

    def _visit(self, depth: int, is_zero: bool) -> None:
        """Improve a level's x, which with `is_zero` counts as zero."""
        level = self.levels[depth]
        if level is not self.levels[-1]:
            self._correct(depth, is_zero, self._visit)
        elif is_zero:
            level.x[:] = 0
        level.relax(self._sweeps_at(depth))

    def _visit_mirrored(self, depth: int, is_zero: bool) -> None:
        level = self.levels[depth]
        if is_zero:
            level.x[:] = 0
        level.relax_backwards(self._sweeps_at(depth))
        if level is not self.levels[-1]:
            self._correct(depth, False, self._visit_mirrored)

    def _correct(self, depth: int, is_zero: bool, visit: Callable[[int, bool], None]) -> None:
        level, coarse = self.levels[depth : depth + 2]
        level.restrict(coarse, is_zero)
        visit(depth + 1, True)
        if depth + 1 == REPEATED_DEPTH and coarse is not self.levels[-1]:
            visit(depth + 1, False)
        level.correct(coarse, is_zero)

    def _sweeps_at(self, depth: int) -> int:
        return self.sweeps if depth == 0 else self._coarse_sweeps[depth]
