"""Linear solves with a time step's matrix: by a factorisation, or where that is too dear by Hypre's BoomerAMG."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import petsctools
from petsc4py import PETSc

from ..common.errors import SingularStep
from ..common.options import amg_options, default_options
from ..forms.numbering import Pattern, is_real

#: The sizes of the mesh's largest separator up to which PETSc's own factorisation is the fastest, and any is.
SMALL_SEPARATOR, LARGEST_SEPARATOR = 200, 700
#: Below this one, a factorisation costs less than asking whether the matrix is symmetric, or sharing it among ranks.
TINY_SEPARATOR = 25
#: BoomerAMG is set up anew when a solve takes this many more iterations for each digit than its first did.
SLOWDOWN = 2.0
MOST_ITERATIONS = 200
ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Layout:
    """The matrices on a `pattern`, whose rows for the `given` entries are the identity's.

    `options` are those of the KSP, if the caller has chosen any.
    """

    pattern: Pattern
    given: np.ndarray
    options: dict[str, Any]

    @cached_property
    def free_count(self) -> int:
        """The number of unknowns that are not given."""
        numbering = self.pattern.numbering
        return int(numbering.sum(np.count_nonzero(~self.given[numbering.owned])))

    @cached_property
    def has_given(self) -> bool:
        """Whether any rank has such entries."""
        return self.free_count < self.pattern.numbering.global_size

    @cached_property
    def is_free(self) -> np.ndarray:
        """Marks the matrix's entries that join two free unknowns."""
        return np.asarray(~self.given[self.pattern.row] & ~self.given[self.pattern.column])

    @cached_property
    def coupling(self) -> np.ndarray:
        """The entries by which given unknowns act on free ones."""
        return np.flatnonzero(~self.given[self.pattern.row] & self.given[self.pattern.column])

    @cached_property
    def separator(self) -> float:
        """About how many unknowns cut the mesh in two. Firedrake numbers cells by fronts, so a row reaches that far."""
        pattern, numbering = self.pattern, self.pattern.numbering
        reach = 0.0
        for space, entries in zip(numbering.space, numbering.components, strict=True):
            last = entries.start + np.count_nonzero(numbering.is_owned[entries])
            rows = slice(pattern.starts[entries.start], pattern.starts[last])
            distance = np.where(pattern.column[rows] < last, pattern.column[rows] - pattern.row[rows], 0)
            if not is_real(space) and len(distance):
                reach += np.maximum.reduceat(distance, pattern.starts[entries.start : last] - rows.start).mean()
        return float(numbering.sum(reach)) / numbering.comm.size**0.5

    @cached_property
    def is_direct(self) -> bool:
        """Whether a solve is exact."""
        if self.options:
            return self.options.get("ksp_type") == "preonly"
        return self.separator <= LARGEST_SEPARATOR

    @cached_property
    def renewal_cost(self) -> float:
        """What a new matrix costs, in solves."""
        return self.separator / 4 if self.is_direct else 0.0

    @cached_property
    def factor_bytes(self) -> float:
        """About what a factorisation takes on each rank."""
        dimension = self.pattern.numbering.mesh.topological_dimension
        fill = 10 * np.log2(2 + self.separator) if dimension < 3 else self.separator / 2
        return float(12 * (2 * self.pattern.size + fill * self.pattern.numbering.size))


class Solver:
    """Solves with the matrix that it was last given. Right-hand sides are additive, and solutions consistent.

    Attributes
    ----------
    values
        That matrix.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.values: np.ndarray | None = None
        self._pattern = layout.pattern
        self._numbering = layout.pattern.numbering
        self._ksp: PETSc.KSP | None = None
        self._methods: list[dict[str, Any]] = []
        self._pc: PETSc.PC = None
        self._is_direct = True
        self._is_symmetric = False
        self._is_transposed = False
        self._coupling = np.zeros(0)
        self._first_rate: float | None = None

    def has(self, values: np.ndarray) -> bool:
        """Return whether this is its matrix, or equal to that."""
        if self.values is not values and self.values is not None:
            if self._numbering.all(np.array_equal(self.values, values)):
                self.values = values
        return self.values is values

    @cached_property
    def _scales(self) -> np.ndarray:
        """For each entry, a unit of its component in which the diagonal is near one. PETSc tests pivots against that."""
        assert self.values is not None
        diagonal = abs(self._numbering.consistent(self.values[self._pattern.diagonal])) * ~self.layout.given
        scales = np.ones(self._numbering.size)
        for entries in self._numbering.components:
            total, count = self._numbering.sum(np.array([diagonal[entries].sum(), np.count_nonzero(diagonal[entries])]))
            if 0 < total < np.inf:
                scales[entries] = 2.0 ** np.round(np.log2(count / total) / 2)
        return np.where(self.layout.given, 0.0, scales)

    def row_weights(self, units: np.ndarray) -> np.ndarray:
        """Return the weights by which a correction times a residual has no unit, given the unknowns' units."""
        return np.asarray((self._scales / units) ** 2 if self._ksp else ~self.layout.given / units**2)

    @cached_property
    def _entry_scales(self) -> np.ndarray:
        return np.asarray(self._scales[self._pattern.row] * self._scales[self._pattern.column])

    @cached_property
    def _matrix(self) -> PETSc.Mat:
        numbering, pattern = self._numbering, self._pattern
        sizes = len(numbering.owned), numbering.global_size
        matrix = PETSc.Mat().create(numbering.comm)
        matrix.setSizes((sizes, sizes))
        matrix.setType("aij")
        numbers = numbering.numbers.astype(PETSc.IntType)
        matrix.setPreallocationCOO(numbers[pattern.row], numbers[pattern.column])
        return matrix

    @cached_property
    def _unit_entries(self) -> np.ndarray:
        return np.asarray(self._pattern.diagonal[self.layout.given & self._numbering.is_owned])

    @cached_property
    def _vectors(self) -> tuple[PETSc.Vec, PETSc.Vec, np.ndarray, np.ndarray]:
        sizes = len(self._numbering.owned), self._numbering.global_size
        arrays = np.zeros(sizes[0]), np.zeros(sizes[0])
        load, answer = (PETSc.Vec().createWithArray(each, sizes, comm=self._numbering.comm) for each in arrays)
        return load, answer, *arrays

    def renew(self, values: np.ndarray) -> None:
        """Take another matrix."""
        self.values = values
        if not self.layout.free_count:
            return
        self._coupling = values[self.layout.coupling]
        scaled = values * self._entry_scales
        scaled[self._unit_entries] = 1
        self._matrix.setValuesCOO(scaled)
        self._is_transposed = False
        if self._ksp is None or self._is_symmetric and not self._looks_symmetric(scaled):
            self._is_symmetric = self._ksp is None and self._looks_symmetric(scaled)
            self._methods = _methods(self.layout, self._is_symmetric)
            self._next_method()
        elif self.layout.is_direct and not self._set_up():
            self._next_method()

    def _looks_symmetric(self, scaled: np.ndarray) -> bool:
        if self.layout.separator < TINY_SEPARATOR:
            return False
        skew = abs(scaled - scaled[self._pattern.mirror])
        diagonal = abs(scaled[self._pattern.diagonal])
        return self._numbering.all((skew <= ROUNDING * diagonal[self._pattern.row]).all())

    def _set_up(self) -> bool:
        assert self._ksp is not None
        self._pc.setReusePreconditioner(False)
        self._pc.setUp()
        self._pc.setReusePreconditioner(True)
        self._first_rate = None
        return not self._pc.getFailedReason()

    def _next_method(self) -> None:
        """Turn to the next way to solve, as the present one has failed or there is none."""
        while self._methods:
            options = self._methods.pop(0)
            self._ksp = PETSc.KSP().create(self._numbering.comm)
            self._ksp.setOperators(self._matrix)
            self._ksp.setOptionsPrefix(prefix := "fem_ocp_stepping_")
            self._pc = self._ksp.pc
            self._is_direct = options.get("ksp_type") == "preonly"
            with default_options(prefix, options):
                self._ksp.setFromOptions()
                if options.get("pc_type") == "fieldsplit":
                    self._split()
                self._ksp.setUp()
                if self._set_up():
                    return
        self._ksp = self.values = None
        raise SingularStep

    def _split(self) -> None:
        numbering = self._numbering
        for number, entries in enumerate(numbering.components):
            rows = numbering.numbers[entries][numbering.is_owned[entries]].astype(PETSc.IntType)
            self._pc.setFieldSplitIS((str(number), PETSc.IS().createGeneral(rows, comm=numbering.comm)))

    def solve(self, load: np.ndarray, rtol: float, transposed: bool = False) -> np.ndarray:
        """Return the solution. An iterative method reduces the error by `rtol`."""
        numbering, layout = self._numbering, self.layout
        if not layout.free_count:
            return numbering.consistent(load).copy()
        if not layout.has_given:
            return self._solve_free(load, rtol, transposed)
        rows, columns = self._pattern.row[layout.coupling], self._pattern.column[layout.coupling]
        if transposed:
            free = self._solve_free(load, rtol, True)
            reactions = np.bincount(columns, self._coupling * free[rows], numbering.size)
            return np.where(layout.given, numbering.consistent(load - reactions), free)
        given = numbering.consistent(load)
        lifted = load - np.bincount(rows, self._coupling * given[columns], numbering.size)
        return np.where(layout.given, given, self._solve_free(lifted, rtol, False))

    def _solve_free(self, load: np.ndarray, rtol: float, transposed: bool) -> np.ndarray:
        load_vector, answer_vector, load_array, answer_array = self._vectors
        load_array[:] = self._numbering.to_owners(load * self._scales)
        transposed = transposed and not self._is_symmetric
        if not self._is_direct:
            self._iterate(rtol, transposed)
        elif transposed != self._is_transposed:
            self._pc.applyTranspose(load_vector, answer_vector)
        else:
            self._pc.apply(load_vector, answer_vector)
        return np.asarray(self._numbering.from_owners(answer_array) * self._scales)

    def _iterate(self, rtol: float, transposed: bool) -> None:
        assert self._ksp is not None and self.values is not None
        load, answer, _, _ = self._vectors
        load.stateIncrease()
        if transposed != self._is_transposed:
            # Not every smoother has a transpose. BoomerAMG's hierarchy serves the transpose too, until it is slow.
            scaled = self.values * self._entry_scales
            scaled[self._unit_entries] = 1
            self._matrix.setValuesCOO(scaled[self._pattern.mirror] if transposed else scaled)
            self._is_transposed = transposed
        self._ksp.setTolerances(rtol=rtol)
        self._ksp.solve(load, answer)
        rate = (self._ksp.getIterationNumber() - 1) / -np.log10(rtol)
        self._first_rate = max(rate, 1.0) if self._first_rate is None else self._first_rate
        if self._ksp.getConvergedReason() > 0 or not np.isfinite(load.norm()):
            if rate > SLOWDOWN * self._first_rate:
                self._set_up()
            return
        self._set_up()
        self._ksp.solve(load, answer)
        if self._ksp.getConvergedReason() < 0:  # strong convection, or a reaction that grows
            self._next_method()
            self._pc.apply(load, answer)


def _methods(layout: Layout, is_symmetric: bool) -> list[dict[str, Any]]:
    """Return the options of each way to solve, the fastest first. Only the last pivots."""
    packages = petsctools.get_external_packages()
    has_suitesparse, is_parallel = "suitesparse" in packages, layout.pattern.numbering.comm.size > 1

    def direct(kind: str, package: str) -> dict[str, Any]:
        options = {"pc_type": kind, "pc_factor_mat_solver_type": package}
        if package == "petsc":
            options["pc_factor_mat_ordering_type"] = "amd" if has_suitesparse else "qmd"
        if is_parallel and package != "mumps":
            options = {"pc_type": "redundant"} | {f"redundant_{key}": value for key, value in options.items()}
        return {"ksp_type": "preonly"} | options

    kind = "cholesky" if is_symmetric else "lu"
    pivoting = direct("lu", "mumps" if "mumps" in packages else "petsc")
    if layout.options:
        return [{"ksp_atol": 0} | layout.options, pivoting]
    if not layout.is_direct:
        return [_multigrid(layout, is_symmetric), pivoting]
    if layout.separator < (TINY_SEPARATOR if is_parallel else SMALL_SEPARATOR):
        return [direct(kind, "petsc"), pivoting]
    if is_symmetric and has_suitesparse and not is_parallel:
        return [direct(kind, "cholmod"), pivoting]
    return [pivoting]


def _multigrid(layout: Layout, is_symmetric: bool) -> dict[str, Any]:
    spaces = list(layout.pattern.numbering.space)
    is_cg = is_symmetric and len(spaces) == 1
    options = {"ksp_type": "cg" if is_cg else "gmres", "ksp_atol": 0, "ksp_max_it": MOST_ITERATIONS}
    if len(spaces) == 1:
        return options | amg_options()
    options["pc_type"] = "fieldsplit"
    for number, space in enumerate(spaces):
        prefix = f"fieldsplit_{number}_"
        options |= {prefix + "pc_type": "jacobi"} if is_real(space) else amg_options(prefix)
    return options


class Solvers:
    """Those for the equations at t₀, and for the `later` steps. They serve all simulations of one problem."""

    def __init__(
        self, pattern: Pattern, given_at_start: np.ndarray, given_later: np.ndarray, options: dict[str, Any]
    ) -> None:
        self.first = Solver(Layout(pattern, given_at_start, options))
        self.later = Solver(Layout(pattern, given_later, options))
