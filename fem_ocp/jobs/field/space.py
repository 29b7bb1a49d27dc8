"""The matrices in space on the system's rows, and the maps that take those that vary in time there."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...all_at_once.system.layout import ADJOINT, STATE
from ...all_at_once.system.operators import Components, Operators
from ...all_at_once.system.transfer import first_number
from ...all_at_once.system.varying import EntryMap, Term
from ...forms.numbering import Pattern
from ...kernels import compiled
from .coefficients import Coefficients
from .parts import Pair
from .rows import Rows


class Space:
    """All that follows from the `coefficients` alone. It serves as long as they stay the same."""

    def __init__(self, coefficients: Coefficients, pattern: Pattern, rows: Rows) -> None:
        self.coefficients = coefficients
        self.pattern = pattern
        self.rows = rows
        self.state_units, self.adjoint_units = coefficients.units
        self._require_same_on_members()
        numbers = rows.by_entries(first_number(pattern.numbering.comm, len(rows.kept)) + np.arange(len(rows.kept)))
        self._of_row, self._of_column = (rows.component_of_entry[each] for each in (pattern.row, pattern.column))
        row, column = numbers[pattern.row], numbers[pattern.column]
        self._used = np.flatnonzero(coefficients.pairs[self._of_row, self._of_column] & (row >= 0) & (column >= 0))
        self._template = self._empty(len(rows.kept), row[self._used], column[self._used])
        self._is_free = ~coefficients.is_fixed[pattern.row] & ~coefficients.is_fixed[pattern.column]
        guide = self._guide(row, column) if rows.components > 1 else None
        components = Components(self.state_units, self.adjoint_units, guide)
        self.operators = Operators.create(**self._matrices(), members=rows.members, components=components)
        self._couplings: dict[Hashable, Couplings] = {}

    def _empty(self, size: int, row: np.ndarray, column: np.ndarray) -> PETSc.Mat:
        matrix = PETSc.Mat().createAIJ(((size, None), (size, None)), comm=self.pattern.numbering.comm)
        matrix.setPreallocationCOO(row.astype(PETSc.IntType), column.astype(PETSc.IntType))
        return matrix

    def _scaled(self, values: np.ndarray, left: np.ndarray, right: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
        if self.rows.components > 1:
            values = values * left[self._of_row] * right[self._of_column]
        return np.where(is_kept, values, 0.0)[self._used]

    def _filled(self, values: np.ndarray) -> PETSc.Mat:
        matrix = self._template.duplicate()
        matrix.setValuesCOO(values)
        return matrix

    def _of_equation(self, values: np.ndarray, with_fixed: bool) -> np.ndarray:
        # Only Mc joins a Dirichlet node to others, so the coarsening leaves it out.
        is_kept = self._is_free | (self.pattern.row == self.pattern.column) if with_fixed else self._is_free
        return self._scaled(values, self.adjoint_units, self.state_units, is_kept)

    def matrix(self, values: np.ndarray, with_fixed: bool = True) -> PETSc.Mat:
        """Return a Jacobian of the equation on all members' rows. Dirichlet nodes have their diagonal at most."""
        return self.rows.members.spread(self._filled(self._of_equation(values, with_fixed)), self.rows.components)

    def _matrices(self) -> dict[str, PETSc.Mat]:
        """Return C, K, Mt and Mc. Those that are the same share one matrix."""
        given = self.coefficients
        is_needed = given.is_needed[self.pattern.row] & given.is_needed[self.pattern.column]
        arrays = {
            "control_mass": self._scaled(given.control_mass, self.adjoint_units, self.adjoint_units, is_needed),
            "target_mass": self._scaled(given.target_mass, self.state_units, self.state_units, is_needed),
            "capacity": self._of_equation(given.capacity, True),
        }
        found = {"stiffness": self._filled(self._of_equation(given.stiffness, True))}
        for name, values in arrays.items():
            same = (other for other in arrays if other in found and self._are_same(values, arrays[other]))
            found[name] = found.get(next(same, "")) or self._filled(values)
        return found

    def _are_same(self, first: np.ndarray, second: np.ndarray) -> bool:
        is_same = abs(first - second) <= 1e-13 * np.maximum(abs(first), 1e-2 * abs(first).mean() if len(first) else 0)
        return bool(self.rows.members.whole.allreduce(is_same.all(), op=MPI.LAND))

    def _guide(self, row: np.ndarray, column: np.ndarray) -> PETSc.Mat:
        given, count = self.coefficients, self.rows.components
        first = np.flatnonzero((self._of_row == 0) & (self._of_column == 0))
        is_wall = given.is_fixed.reshape(count, -1)[given.diffuses].all(axis=0) & given.diffuses.any()
        left, right = self.pattern.row[first], self.pattern.column[first]
        guide = self._empty(len(self.rows.kept) // count, row[first] // count, column[first] // count)
        guide.setValuesCOO(np.where((is_wall[left] | is_wall[right]) & (left != right), 0.0, given.guide))
        return guide

    def _require_same_on_members(self) -> None:
        """Each member of an ensemble contributes some rows of its matrices, so they must be the same."""
        given, members = self.coefficients, self.rows.members
        matrices = given.capacity, given.stiffness, given.target_mass, given.control_mass
        diagonals = (each[self.pattern.diagonal] for each in matrices)
        if members.count > 1 and not members.agree_on(np.concatenate([given.is_fixed, *diagonals]), rtol=1e-9):
            raise ValueError(
                "The members of ensemble differ in diffusivity, capacity, form, bcs or a measure; "
                "give each the same problem."
            )

    def couplings(self, pairs: set[Pair], is_lumped: bool = False) -> "Couplings":
        """Return the pattern's entries in some blocks, or if they are lumped those within each node, by columns."""
        key = frozenset(pairs), is_lumped
        if key not in self._couplings:
            rows, pattern = self.rows, self.pattern
            marks = np.zeros((rows.components,) * 2, bool)
            marks[tuple(np.transpose([*pairs]))] = True
            if is_lumped:
                column_of, row = np.nonzero(marks.T[:, rows.component_of_entry])
                self._couplings[key] = Couplings(self, row, row % max(1, rows.nodes) + rows.nodes * column_of, None)
            else:
                chosen = np.flatnonzero(marks[self._of_row, self._of_column])
                places = None if marks.all() else chosen
                self._couplings[key] = Couplings(self, pattern.row[chosen], pattern.column[chosen], places)
        return self._couplings[key]


class Couplings:
    """The `chosen` entries of a matrix's pattern, which join the model's entries `row` and `column`."""

    def __init__(self, space: Space, row: np.ndarray, column: np.ndarray, chosen: np.ndarray | None) -> None:
        self._pattern = space.operators.whole.rows
        self._state_units = space.state_units
        self._adjoint_units = space.adjoint_units
        self._rows = space.rows
        self.row = row
        self.column = column
        self.chosen = chosen
        self._maps: dict[bool, EntryMap] = {}

    @cached_property
    def _mirror(self) -> np.ndarray | None:
        """Where each entry's transpose is, if none joins two components."""
        component = self._rows.component_of_entry
        if (component[self.row] != component[self.column]).any():
            return None
        mirror = np.empty(len(self.row), int)
        mirror[np.lexsort((self.column, self.row))] = np.lexsort((self.row, self.column))
        return mirror

    def _is_symmetric(self, values: np.ndarray) -> bool:
        """Return whether all ranks' matrices (entry, step) are symmetric, as far as their precision tells."""
        mixture = values @ np.asarray(np.random.default_rng(0).uniform(1, 2, values.shape[1]), values.dtype)
        rtol = 1e-6 if values.dtype == np.float32 else 1e-12
        rounding = rtol * 1e-2 * abs(mixture).mean() if len(mixture) else 0
        is_same = self._mirror is not None and np.allclose(mixture, mixture[self._mirror], rtol, rounding)
        return bool(self._rows.members.whole.allreduce(is_same, op=MPI.LAND))

    def _map(self, transposed: bool) -> EntryMap:
        """Return the map from my share of the entries. Those at Dirichlet nodes are left out."""
        if transposed not in self._maps:
            rows = self._rows
            share = rows.members.share(len(self.row))
            row, column = (each[share.start : share.stop] for each in (self.row, self.column)[:: 1 - 2 * transposed])
            origin = np.flatnonzero(~rows.is_fixed_entry[row] & ~rows.is_fixed_entry[column])
            places = rows.numbers[row[origin]], rows.numbers[column[origin]]
            self._maps[transposed] = EntryMap(len(share), self._pattern, *places, origin, np.ones(len(origin)))
        return self._maps[transposed]

    def _term(
        self, values: np.ndarray, factors: np.ndarray, transposed: bool, field: int, equation: int, size: float
    ) -> Term:
        rows = self._rows
        entry_map = self._map(transposed)
        entries, count = entry_map.entries, rows.components
        by_entry = factors[entries.row % count, entries.rows.column_numbers[entries.column] % count]
        kernels = compiled.Kernels(values.dtype, rows.members.whole)
        return Term(entries, entry_map.apply(kernels, values, by_entry), field, equation, size)

    def as_jacobian(self, values: np.ndarray, levels: range, factor: float = 1.0, size: float = 1.0) -> list[Term]:
        """Return the terms in both equations, for τK = factor · values (entry, my steps). Theirs is about `size`."""
        is_symmetric = self._is_symmetric(values)
        values = self._rows.to_items(values, levels)
        factors = factor / size * np.outer(self._adjoint_units, self._state_units)
        bottom = self._term(values, factors, False, STATE, ADJOINT, -size)
        if is_symmetric:
            return [Term(bottom.entries, bottom.values, ADJOINT, STATE, size), bottom]
        return [self._term(values, factors.T, True, ADJOINT, STATE, size), bottom]

    def as_hessian(self, values: np.ndarray, levels: range, factor: float, size: float) -> list[Term]:
        """Return likewise the term by which the state drives the adjoint."""
        factors = factor / size * np.outer(self._state_units, self._state_units)
        return [self._term(self._rows.to_items(values, levels), factors, False, STATE, STATE, size)]
