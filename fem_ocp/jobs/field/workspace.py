"""What is kept from one solve to the next, and rebuilt only when what it depends on has changed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from ...all_at_once.linear.krylov import KrylovSolver
from ...all_at_once.linear.memory import Footprint
from ...all_at_once.linear.options import Needs, SolverOptions
from ...all_at_once.system.ends import EndSolvers
from ...all_at_once.system.matrix import AllAtOnceMatrix
from ...data.statement import Statement
from ...forms.numbering import Pattern
from ...time.levels import LEVELS, Levels
from .coefficients import Coefficients
from .rows import Rows
from .space import Space

# Bytes for each unknown: for a kind of bounds, and for each entry in a row of a matrix that varies in time.
BOUND_BYTES, ENTRY_BYTES = 48, 10


class Workspace:
    """The matrices and solvers of a control field's problem."""

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self._space: Space | None = None
        self._system: tuple[tuple[Any, ...], AllAtOnceMatrix] | None = None
        self._krylov: KrylovSolver | None = None
        self._ends: tuple[KrylovSolver, EndSolvers] | None = None
        self._affordable: dict[Footprint, int] = {}
        self._footprint = self.footprint(LEVELS[statement.scheme.name](statement.steps, statement.ends_count(None)))
        self._footprint.require()

    def footprint(self, scheme: Levels, is_plain: bool = False, entries: float = 0) -> Footprint:
        """Return the problem's size, if a row has so many `entries` that vary in time."""
        statement = self.statement
        kinds_of_bounds = statement.projects_control + statement.has("state_bounds")
        unknowns = (2 + statement.projects_control) * statement.V.dim() * scheme.levels
        return Footprint(
            statement.members.whole, unknowns, BOUND_BYTES * kinds_of_bounds + ENTRY_BYTES * entries, is_plain
        )

    def space(self, coefficients: Coefficients, pattern: Pattern) -> Space:
        """Return the matrices in space."""
        statement, last = self.statement, self._space
        is_same = last is not None and last.pattern is pattern and last.coefficients.equals(coefficients)
        if not statement.members.whole.allreduce(is_same, op=MPI.LAND):
            self._space = last = None
            marks = coefficients.is_fixed, coefficients.is_needed
            rows = Rows(pattern.numbering, statement.members, statement.steps, *marks)
            self._space = Space(coefficients, pattern, rows)
        assert self._space is not None
        return self._space

    def options(
        self,
        footprint: Footprint,
        is_linear: bool,
        may_give_up: bool,
        parameters: Mapping[str, Any] | None,
        prefix: str | None,
    ) -> SolverOptions:
        """Return the caller's options over the defaults that suit the problem."""
        # Asked once, since the memory that the last solve holds would count against the next.
        if footprint not in self._affordable:
            self._affordable[footprint] = footprint.require()
        self._footprint = footprint
        needs = Needs(footprint.is_plain, is_linear, self._affordable[footprint], may_give_up)
        return SolverOptions(parameters, prefix, needs)

    def take_krylov(self, options: SolverOptions) -> tuple[KrylovSolver, bool]:
        """Return the KSP, and whether it is new. One that is not given back, since an error came, is not used again."""
        krylov, self._krylov = self._krylov, None
        if krylov is not None and krylov.options.key == options.key:
            return krylov, False
        self._system = self._ends = krylov = None
        krylov = KrylovSolver(options, self.statement.members.whole)
        self._footprint.require(krylov.vectors)
        return krylov, True

    def give_back(self, krylov: KrylovSolver) -> None:
        """Keep the KSP for the next solve."""
        self._krylov = krylov

    def system(self, space: Space, scheme: Levels, times: np.ndarray, has_additions: bool) -> AllAtOnceMatrix:
        """Return the all-at-once matrix, to which the caller gives any additions."""
        statement = self.statement
        gamma, _, terminal = statement.numbers()
        key = space, gamma, terminal, times.tolist(), scheme.levels
        if self._system is None or key != self._system[0] or has_additions or self._system[1].own_additions:
            running = np.array([each in statement.by_components("target") for each in statement.components])
            weights = running, np.array(terminal)
            marks = space.rows.is_fixed, statement.projects_control
            self._system = key, AllAtOnceMatrix(space.operators, scheme, gamma, times, *weights, *marks)
        return self._system[1]

    def end_solvers(self, krylov: KrylovSolver) -> EndSolvers:
        """Return the solvers for the ends of time."""
        operators = krylov.system.operators
        if self._ends is None or self._ends[0] is not krylov or self._ends[1].operators is not operators:
            self._ends = krylov, EndSolvers(operators, krylov.options.elliptic_prefix, krylov.tolerance.rtol)
        return self._ends[1]
