"""The tangent and the discrete adjoint of the time steps, along one trajectory."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from .model import Model
from .periodic import Closure
from .scales import Scales
from .solver import Solver, Solvers

#: What the steps' matrices and their factorisations may each take, on a rank, to spare later sweeps the work.
KEPT_BYTES = 1e9
#: Refinement with an earlier step's factors goes on while each correction is below this share of the last.
SLOWEST_CONTRACTION = 0.3
#: The relative accuracy of each step's solve.
ACCURATE, ROUGH = 1e-9, 1e-6

#: Given a step, returns an additive vector.
Load = Callable[[int], np.ndarray]


class Linearisation:
    """Aᵏ δyᵏ + Bᵏ δyᵏ⁻¹ + loadᵏ = 0, where A and B are the derivatives of Rᵏ by the step's end and its start.

    Fields at all times are arrays (time, entry).
    """

    def __init__(self, model: Model, states: np.ndarray, solvers: Solvers) -> None:
        self.model = model
        self._states = states
        self._solvers = solvers
        self._pattern = model.discretisation.pattern
        self._scales = Scales(model.discretisation.numbering, 1.0)
        self._matrices: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._own_solvers: dict[int, Solver] = {}
        self._wasted = math.inf
        self._may_keep = self._solvers.later.layout.pattern.numbering.all(
            16 * self._pattern.size * len(states) < KEPT_BYTES
        )

    def matrices(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Return A and B."""
        found = self._matrices.get(step)
        if found is None:
            found = self.model.equation.jacobians(step, self._states[step - 1], self._states[step])
            if self._may_keep:
                self._matrices[step] = found
        return found

    def expect_many_sweeps(self) -> None:
        """Give each step a factorisation of its own, if they differ, cost much and fit."""
        layout, steps = self._solvers.later.layout, range(1, len(self._states))
        if self._own_solvers or self.model.equation.has_steady_matrices or layout.renewal_cost < 2:
            return
        if self._may_keep and layout.pattern.numbering.all(layout.factor_bytes * len(steps) < KEPT_BYTES):
            self._own_solvers = {step: Solver(layout) for step in steps}

    def _solve(
        self,
        step: int,
        matrix: np.ndarray,
        loads: list[np.ndarray],
        guesses: list[np.ndarray],
        rtol: float,
        transposed: bool,
    ) -> list[np.ndarray]:
        """Solve with a step's A. Another step's factors serve until the refinements have cost as much as new ones."""
        solver = self._own_solvers.get(step) or (self._solvers.later if step else self._solvers.first)
        is_shared = solver is self._solvers.later
        if not solver.has(matrix):
            self._wasted += len(loads)
            if is_shared and solver.values is not None and self._wasted < solver.layout.renewal_cost:
                refined = [
                    self._refined(solver, matrix, *pair, rtol, transposed) for pair in zip(loads, guesses, strict=True)
                ]
                if all(each is not None for each in refined):
                    return refined  # type: ignore[return-value]
            solver.renew(matrix)
            self._wasted = 0.0
        return solver.solve_all(loads, rtol, transposed)

    def _refined(
        self, solver: Solver, matrix: np.ndarray, load: np.ndarray, guess: np.ndarray, rtol: float, transposed: bool
    ) -> np.ndarray | None:
        answer, last = guess.copy(), math.inf
        while True:
            correction = solver.solve(load - self._pattern.multiply(matrix, answer, transposed), rtol, transposed)
            answer += correction
            pairs = zip(self._scales.largest(correction), self._scales.largest(answer), strict=True)
            size = max(change / (whole or change) if change else 0.0 for change, whole in pairs)
            if size * min(1, size / last or 1) <= rtol:
                return answer
            if not size < SLOWEST_CONTRACTION * last:
                return None
            self._wasted += last < math.inf
            last = size

    def _forward(self, loads: Sequence[Load], starts: Sequence[np.ndarray], rtol: float) -> np.ndarray:
        """Return (column, time, entry), where the step to t₀ begins at `starts`."""
        changes = np.zeros((len(loads), *self._states.shape))
        befores = list(starts)
        for step in range(len(self._states)):
            on_end, on_start = self.matrices(step)
            rights = [
                -(load(step) + self._pattern.multiply(on_start, before))
                for load, before in zip(loads, befores, strict=True)
            ]
            guesses = [2 * each[step - 1] - each[step - 2] for each in changes] if self._refines else befores
            befores = self._solve(step, on_end, rights, guesses, rtol, False)
            changes[:, step] = befores
        return changes

    def _backward(self, gradient: np.ndarray, last: np.ndarray, rtol: float) -> np.ndarray:
        """Return the adjoints, where `last` adds to the gradient at T."""
        adjoints, carried = np.zeros(self._states.shape), last
        for step in reversed(range(len(adjoints))):
            on_end, on_start = self.matrices(step)
            guess = (
                2 * adjoints[step + 1] - adjoints[step + 2]
                if self._refines and step + 2 < len(adjoints)
                else adjoints[step]
            )
            (adjoints[step],) = self._solve(step, on_end, [-(gradient[step] + carried)], [guess], rtol, True)
            carried = self._pattern.multiply(on_start, adjoints[step], transposed=True)
        return adjoints

    @cached_property
    def _refines(self) -> bool:
        return not self.model.equation.has_steady_matrices and self._solvers.later.layout.renewal_cost > 1

    @cached_property
    def closure(self) -> Closure:
        """What makes a sweep's end its start."""
        return Closure(self.model, self._states, self.matrices, self._solvers.later.layout)

    def tangents(self, loads: Sequence[Load], rtol: float = ACCURATE) -> np.ndarray:
        """Return the states' changes (column, time, entry) that some loads cause."""
        zero = np.zeros(self._states.shape[1])
        changes = self._forward(loads, [zero] * len(loads), rtol)
        for column in changes if self.model.is_periodic else ():
            column += self.closure.close(lambda start: self._forward([lambda _: zero], [start], rtol)[0], column, rtol)
        return changes

    def adjoints(self, gradient: np.ndarray, rtol: float = ACCURATE) -> np.ndarray:
        """Return the multipliers of the steps' equations, for a functional with this additive gradient by the states."""
        adjoints = self._backward(gradient, np.zeros(gradient.shape[1]), rtol)
        if self.model.is_periodic:
            is_owned, zeros = self._pattern.numbering.is_owned, np.zeros(gradient.shape)
            adjoints += self.closure.close(lambda p: self._backward(zeros, -p * is_owned, rtol), adjoints, rtol, True)
        return adjoints
