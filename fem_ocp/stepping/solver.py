"""Linear solves with a time step's matrix: by a factorisation, or where that is too dear by Hypre's BoomerAMG."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..common.errors import SingularStep
from ..common.options import default_options
from ..time.grid import Grid
from .layout import Layout
from .petsc_methods import TINY_SEPARATOR, choose_methods

#: BoomerAMG is set up anew when a solve takes this many more iterations for each digit than its first did.
SLOWDOWN = 2.0
#: A matrix counts as symmetric if it differs from its transpose by no more than this share of its diagonal.
ROUNDING = 1e-13
#: What the nodes' matrices and their factorisations may each take, on a rank, to spare later sweeps the work.
KEPT_BYTES = 1e9
#: A simulation keeps the factors for this many lengths of sub-steps, and an optimiser for the second number.
FEWEST_KEPT, MOST_KEPT = 3, 64
#: A Krylov method tests its preconditioned residual. The true one may be this many times its tolerance, up to `HALF`.
SLACK, HALF = 30, 0.5
#: A residual below this share of the matrix's largest entry times the answer's is rounding.
BACKWARD_ERROR = 1e-12
OPTIONS_PREFIX = "fem_ocp_stepping_"


class Solver:
    """Solves with the matrix that it was last given. Right-hand sides are additive, and solutions consistent.

    Attributes
    ----------
    values
        The entries of that matrix.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.values: np.ndarray | None = None
        self._pattern = layout.pattern
        self._numbering = layout.pattern.numbering
        self._ksp: PETSc.KSP | None = None
        #: The options of the methods that remain to be tried, and of the present one.
        self._methods: list[dict[str, Any]] = []
        self._method: dict[str, Any] = {}
        self._pc: PETSc.PC = None
        self._is_direct = True
        self._is_symmetric = False
        self._is_transposed = False
        #: Whether the present factors have given a small true residual.
        self._is_verified = False
        self._largest_entry = 0.0
        self._coupling = np.zeros(0)
        self._blocks: dict[int, tuple[Any, ...]] = {}
        #: The iterations for each digit that the first solve with the present preconditioner took.
        self._first_rate: float | None = None

    def forget(self) -> None:
        """Drop the matrix, since the next will be of another kind."""
        self.values = None
        self._first_rate = 0.0
        if len(self._numbering.components) > 1:
            for name in ("_scales", "_entry_scales"):
                self.__dict__.pop(name, None)

    def has(self, values: np.ndarray) -> bool:
        """Return whether the solver's matrix has these values."""
        if self.values is not values and self.values is not None:
            if self._numbering.all(np.array_equal(self.values, values)):
                self.values = values
        return self.values is values

    @cached_property
    def _scales(self) -> np.ndarray:
        """For each entry, a unit of its component in which the diagonal is near one, as PETSc's pivot test expects."""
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
        if self._ksp and self.values is not None:
            return np.asarray((self._scales / units) ** 2)
        return np.asarray(~self.layout.given / units**2)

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
        """The places of the ones on the diagonal, in the rows of given unknowns."""
        return np.asarray(self._pattern.diagonal[self.layout.given & self._numbering.is_owned])

    @cached_property
    def _vectors(self) -> tuple[PETSc.Vec, PETSc.Vec, np.ndarray, np.ndarray]:
        """PETSc's vectors for a load and an answer, and the arrays that hold their values."""
        sizes = len(self._numbering.owned), self._numbering.global_size
        arrays = np.zeros(sizes[0]), np.zeros(sizes[0])
        load, answer = (PETSc.Vec().createWithArray(each, sizes, comm=self._numbering.comm) for each in arrays)
        return load, answer, *arrays

    def renew(self, values: np.ndarray) -> None:
        """Replace the solver's matrix, and factorise it if the method is direct."""
        self.values = values
        if not self.layout.free_count:
            return
        self._coupling = values[self.layout.coupling]
        scaled = self._scaled()
        self._largest_entry = float(self._numbering.largest(abs(scaled).max(initial=0)))
        self._matrix.setValuesCOO(scaled)
        self._is_transposed = False
        if self._ksp is None:
            self._choose_methods(self._looks_symmetric(scaled))
        elif self._is_symmetric and not self._looks_symmetric(scaled):
            self._choose_methods(is_symmetric=False)
        elif self._method.get("pc_factor_mat_solver_type") == "cholmod":
            # CHOLMOD's factors have left the form in which it finds them fast, so it starts anew.
            self._methods.insert(0, self._method)
            self._next_method()
        elif (self._is_direct or self._first_rate == 0) and not self._set_up():
            self._next_method()

    def _scaled(self) -> np.ndarray:
        """Return the entries that PETSc gets."""
        scaled = self.values * self._entry_scales
        scaled[self._unit_entries] = 1
        for each in self.layout.floating:
            scaled[self._pattern.diagonal[each.ground()]] += 1
        return np.asarray(scaled)

    def _choose_methods(self, is_symmetric: bool) -> None:
        """List the methods that suit the matrix, and set up the first that works."""
        self._is_symmetric = is_symmetric
        self._methods = choose_methods(self.layout, is_symmetric)
        self._next_method()

    def _looks_symmetric(self, scaled: np.ndarray) -> bool:
        if self.layout.separator < TINY_SEPARATOR:
            return False
        skew = abs(scaled - scaled[self._pattern.mirror])
        diagonal = abs(scaled[self._pattern.diagonal])
        return self._numbering.all((skew <= ROUNDING * diagonal[self._pattern.row]).all())

    def _set_up(self) -> bool:
        """Build the preconditioner or the factors anew, and return whether that has worked."""
        assert self._ksp is not None
        self._pc.setReusePreconditioner(False)
        self._pc.setUp()
        self._pc.setReusePreconditioner(True)
        self._first_rate = None
        self._is_verified = False
        return not self._pc.getFailedReason()

    def _next_method(self) -> None:
        """Turn to the next way to solve, as the present one has failed or there is none."""
        while self._methods:
            options = self._method = self._methods.pop(0)
            self._ksp = PETSc.KSP().create(self._numbering.comm)
            self._ksp.setOperators(self._matrix)
            self._ksp.setOptionsPrefix(OPTIONS_PREFIX)
            self._pc = self._ksp.pc
            self._is_direct = options.get("ksp_type") == "preonly"
            with default_options(OPTIONS_PREFIX, options):
                self._ksp.setFromOptions()
                if options.get("pc_type") == "fieldsplit":
                    self._split()
                self._ksp.setUp()
                if self._set_up():
                    return
        self._ksp = self.values = None
        raise SingularStep

    def _split(self) -> None:
        """Make each component a field of the fieldsplit preconditioner."""
        numbering = self._numbering
        for number, entries in enumerate(numbering.components):
            rows = numbering.numbers[entries][numbering.is_owned[entries]].astype(PETSc.IntType)
            self._pc.setFieldSplitIS((str(number), PETSc.IS().createGeneral(rows, comm=numbering.comm)))

    def solve(self, load: np.ndarray, rtol: float, transposed: bool = False) -> np.ndarray:
        """Return the solution. An iterative method reduces the error by `rtol`."""
        return self.solve_all([load], rtol, transposed)[0]

    def solve_all(self, loads: Sequence[np.ndarray], rtol: float, transposed: bool = False) -> list[np.ndarray]:
        """Return the solution for each of several loads."""
        numbering, layout = self._numbering, self.layout
        if not layout.free_count:
            return [numbering.consistent(load).copy() for load in loads]
        if not layout.has_given:
            return self._solve_free(loads, rtol, transposed)
        rows, columns = layout.coupled_pairs
        if transposed:
            answers = self._solve_free(loads, rtol, True)
            given = [
                numbering.consistent(self._lifted(load, each[rows], columns))
                for load, each in zip(loads, answers, strict=True)
            ]
        else:
            given = [numbering.consistent(load) for load in loads]
            lifted = [self._lifted(load, each[columns], rows) for load, each in zip(loads, given, strict=True)]
            answers = self._solve_free(lifted, rtol, False)
        for answer, values in zip(answers, given, strict=True):
            answer[layout.given_entries] = values[layout.given_entries]
        return answers

    def _lifted(self, load: np.ndarray, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return a load less the coupling's entries times some values."""
        if not values.any():
            return load
        lifted = load.copy()
        np.subtract.at(lifted, places, self._coupling * values)
        return lifted

    def _solve_free(self, loads: Sequence[np.ndarray], rtol: float, transposed: bool) -> list[np.ndarray]:
        """Return the solutions on the free unknowns, with zeros on the given ones."""
        for each in self.layout.floating:
            loads = list(map(each.balanced, loads))
        answers = self._solve_grounded(loads, rtol, transposed)
        for each in self.layout.floating:
            for answer in answers:
                each.centre(answer)
        return answers

    def _solve_grounded(self, loads: Sequence[np.ndarray], rtol: float, transposed: bool) -> list[np.ndarray]:
        if len(loads) > 1 and self._is_verified and self._method.get("pc_factor_mat_solver_type") == "cholmod":
            return self._solve_together(loads)
        _, _, load_array, answer_array = self._vectors
        transposed = transposed and not self._is_symmetric
        answers = []
        for load in loads:
            load_array[:] = self._numbering.to_owners(load * self._scales)
            while not (self._apply_factors(transposed) if self._is_direct else self._iterate(rtol, transposed)):
                self._next_method()  # as strong convection, or a reaction that grows, can call for
            answers.append(self._numbering.from_owners(answer_array) * self._scales)
        return answers

    def _solve_together(self, loads: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Solve for all loads in one call. CHOLMOD takes four loads in little more time than one."""
        if len(loads) not in self._blocks:
            arrays = np.zeros((2, len(loads), self._numbering.size))
            blocks = (
                PETSc.Mat().createDense(each.shape[::-1], array=each.ravel(), comm=PETSc.COMM_SELF) for each in arrays
            )
            self._blocks[len(loads)] = *blocks, *arrays
        load_block, answer_block, load_array, answer_array = self._blocks[len(loads)]
        for load, row in zip(loads, load_array, strict=True):
            np.multiply(load, self._scales, out=row)
        self._pc.matApply(load_block, answer_block)
        return [row * self._scales for row in answer_array]

    @cached_property
    def _work(self) -> PETSc.Vec:
        return self._vectors[0].duplicate()

    def _has_solved(self, rtol: float, transposed: bool = False) -> bool:
        """Return whether the true residual is within a tolerance, or is rounding."""
        load, answer, load_array, answer_array = self._vectors
        (self._matrix.multTranspose if transposed else self._matrix.mult)(answer, self._work)
        self._work.axpy(-1, load)
        mine = [abs(each).max(initial=0) for each in (self._work.array_r, load_array, answer_array)]
        residual, of_load, of_answer = self._numbering.largest(np.array(mine))
        allowed = min(SLACK * rtol, HALF) * of_load + BACKWARD_ERROR * self._largest_entry * of_answer
        return bool(residual <= allowed < np.inf)

    def _apply_factors(self, transposed: bool) -> bool:
        """Solve, and return whether the answer counts. Factors found without pivoting must prove themselves."""
        load, answer, load_array, _ = self._vectors
        transposed = transposed != self._is_transposed
        (self._pc.applyTranspose if transposed else self._pc.apply)(load, answer)
        if self._is_verified or not self._methods:
            return True
        if not 0 < self._numbering.sum(abs(load_array).sum()) < np.inf:
            return True
        self._is_verified = self._has_solved(0.0, transposed)
        return self._is_verified

    def _iterate(self, rtol: float, transposed: bool) -> bool:
        """Solve by the Krylov method, and return whether that has worked, at least with a renewed preconditioner."""
        assert self._ksp is not None
        load, answer, _, _ = self._vectors
        load.stateIncrease()
        if not np.isfinite(load.norm()):  # it would spoil the KSP's later guesses
            answer.array[:] = np.nan
            return True
        if transposed != self._is_transposed:
            # Not every smoother has a transpose. BoomerAMG's hierarchy serves the transpose too, until it is slow.
            self._matrix.setValuesCOO(self._scaled()[self._pattern.mirror] if transposed else self._scaled())
            self._is_transposed = transposed
        has_converged = self._run_ksp(rtol)
        rate = (self._ksp.getIterationNumber() - 1) / -np.log10(rtol)
        if self._first_rate is None:
            self._first_rate = max(rate, 1.0)
        if not has_converged or rate > SLOWDOWN * self._first_rate:
            self._set_up()
        if has_converged and self._has_solved(rtol):
            return True
        return self._run_ksp(rtol / SLACK**2) and self._has_solved(rtol)

    def _run_ksp(self, rtol: float) -> bool:
        assert self._ksp is not None
        self._ksp.setTolerances(rtol=rtol)
        self._ksp.solve(*self._vectors[:2])
        return bool(self._ksp.getConvergedReason() > 0)


class Solvers:
    """The solvers for the equations at t₀ and for the later nodes. They serve all simulations of one problem.

    Attributes
    ----------
    layout
        That of the later nodes' matrices.
    most
        How many kinds of those may keep their factors, as far as memory allows.
    """

    def __init__(self, at_start: Layout, later: Layout) -> None:
        self.first = Solver(at_start)
        self.layout = later
        self.most = FEWEST_KEPT
        self._by_kinds: dict[float, Solver] = {}

    @cached_property
    def _affordable(self) -> int:
        """Tiny matrices share one solver, since a KSP costs more to make than they do to factorise."""
        if self.layout.separator < TINY_SEPARATOR:
            return 1
        largest = self.layout.pattern.numbering.largest(np.array([self.layout.factor_bytes]))[0]
        return max(1, int(KEPT_BYTES / largest))

    def of(self, grid: Grid, node: int) -> Solver:
        """Return the solver for a node. It has no matrix, or one of that node's kind."""
        return self.of_kind(grid.matrix_kinds[node]) if node else self.first

    def of_kind(self, kind: float) -> Solver:
        """Return the solver for a kind of the later nodes' matrices."""
        solver = self._by_kinds.pop(kind, None)
        if solver is None:
            while len(self._by_kinds) >= min(self.most, self._affordable):
                solver = self._by_kinds.pop(next(iter(self._by_kinds)))
                solver.forget()
            solver = solver or Solver(self.layout)
        self._by_kinds[kind] = solver
        return solver
