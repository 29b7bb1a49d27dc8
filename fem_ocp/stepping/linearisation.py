"""The tangent and the discrete adjoint of the time steps, along one trajectory."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from .model import Model
from .periodic import Closure
from .scales import Scales
from .solver import KEPT_BYTES, Solver, Solvers

#: A node's two matrices take this much for each entry of the pattern.
BYTES_PER_ENTRY = 16
#: A factorisation is worth keeping if it costs at least this many solves.
DEAR_FACTORISATION = 2
#: Refinement with an earlier node's factors goes on while each correction is below this share of the last.
SLOWEST_CONTRACTION = 0.3
#: The relative accuracy of each node's solve.
ACCURATE, ROUGH = 1e-9, 1e-6

#: Given a node, returns an additive vector.
Load = Callable[[int], np.ndarray]


class Linearisation:
    """Aᵏ δyᵏ + Bᵏ δyᵏ⁻¹ + loadᵏ = 0, where A and B are the derivatives of Rᵏ by the node's state and by the last.

    Fields at all times are arrays (node, entry).
    """

    def __init__(self, model: Model, states: np.ndarray, solvers: Solvers) -> None:
        self.model = model
        self._states = states
        self._solvers = solvers
        self._pattern = model.discretisation.pattern
        self._scales = Scales(model.discretisation.numbering, 1.0)
        self._matrices: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._own_solvers: dict[int, Solver] = {}
        #: What refining with each solver's factors has cost since they were made, in solves.
        self._wasted: dict[Solver, float] = {}
        matrix_bytes = BYTES_PER_ENTRY * self._pattern.size * len(states)
        self._may_keep = self._solvers.layout.pattern.numbering.all(matrix_bytes < KEPT_BYTES)

    def matrices(self, node: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a node's matrices A and B."""
        found = self._matrices.get(node)
        if found is None:
            found = self.model.equation.jacobians(node, self._states[node - 1], self._states[node])
            if self._may_keep:
                self._matrices[node] = found
        return found

    @cached_property
    def rounding(self) -> np.ndarray:
        """By component, the relative error that rounding leaves in the longest sub-step."""
        return self._solvers.layout.rounding(self.matrices(int(self.model.grid.lengths.argmax()))[0])

    def expect_many_sweeps(self) -> None:
        """Give each node a factorisation of its own, if they differ, cost much and fit."""
        layout = self._solvers.layout
        nodes = range(1, len(self._states))
        if self._own_solvers or self.model.equation.has_steady_matrices or layout.renewal_cost < DEAR_FACTORISATION:
            return
        if self._may_keep and layout.pattern.numbering.all(layout.factor_bytes * len(nodes) < KEPT_BYTES):
            self._own_solvers = {node: Solver(layout) for node in nodes}

    def _solve(
        self,
        node: int,
        matrix: np.ndarray,
        loads: list[np.ndarray],
        guesses: list[np.ndarray],
        rtol: float,
        transposed: bool,
    ) -> list[np.ndarray]:
        """Solve with a node's A. Another node's factors serve until the refinements have cost as much as new ones."""
        is_shared = node > 0 and node not in self._own_solvers
        solver = self._own_solvers.get(node) or self._solvers.of(self.model.grid, node)
        if not solver.has(matrix):
            self._wasted[solver] = self._wasted.get(solver, math.inf) + len(loads)
            if is_shared and solver.values is not None and self._wasted[solver] < solver.layout.renewal_cost:
                attempts = [
                    self._refined(solver, matrix, load, guess, rtol, transposed)
                    for load, guess in zip(loads, guesses, strict=True)
                ]
                refined = [each for each in attempts if each is not None]
                if len(refined) == len(loads):
                    return refined
            solver.renew(matrix)
            self._wasted[solver] = 0.0
        return solver.solve_all(loads, rtol, transposed)

    def _refined(
        self, solver: Solver, matrix: np.ndarray, load: np.ndarray, guess: np.ndarray, rtol: float, transposed: bool
    ) -> np.ndarray | None:
        """Solve by iterative refinement with another matrix's factors. Return None if that converges too slowly."""
        answer = guess.copy()
        last_size = math.inf
        while True:
            residual = load - self._pattern.multiply(matrix, answer, transposed)
            correction = solver.solve(residual, rtol, transposed)
            answer += correction
            pairs = zip(self._scales.largest(correction), self._scales.largest(answer), strict=True)
            size = max(change / (whole or change) if change else 0.0 for change, whole in pairs)
            contraction = size / last_size or 1  # the first correction shows none yet
            error_estimate = size * min(1, contraction)
            if error_estimate <= rtol:
                return answer
            if not size < SLOWEST_CONTRACTION * last_size:
                return None
            if last_size < math.inf:
                self._wasted[solver] += 1
            last_size = size

    def _forward(self, loads: Sequence[Load], starts: Sequence[np.ndarray], rtol: float) -> np.ndarray:
        """Return the tangents (column, node, entry) of one sweep, in which the way to t₀ begins at `starts`."""
        changes = np.zeros((len(loads), *self._states.shape))
        befores = list(starts)
        for node in range(len(self._states)):
            on_end, on_start = self.matrices(node)
            right_sides = [
                -(load(node) + self._pattern.multiply(on_start, before))
                for load, before in zip(loads, befores, strict=True)
            ]
            if self._refines:
                guesses = [2 * each[node - 1] - each[node - 2] for each in changes]
            else:
                guesses = befores
            befores = self._solve(node, on_end, right_sides, guesses, rtol, transposed=False)
            changes[:, node] = befores
        return changes

    def _backward(self, gradient: np.ndarray, last: np.ndarray, rtol: float) -> np.ndarray:
        """Return the adjoints, where `last` adds to the gradient at T."""
        adjoints = np.zeros(self._states.shape)
        carried = last
        for node in reversed(range(len(adjoints))):
            on_end, on_start = self.matrices(node)
            if self._refines and node + 2 < len(adjoints):
                guess = 2 * adjoints[node + 1] - adjoints[node + 2]
            else:
                guess = adjoints[node]
            right_side = -(gradient[node] + carried)
            (adjoints[node],) = self._solve(node, on_end, [right_side], [guess], rtol, transposed=True)
            carried = self._pattern.multiply(on_start, adjoints[node], transposed=True)
        return adjoints

    @cached_property
    def _refines(self) -> bool:
        """Whether nodes may be solved by iterative refinement, which gains from an extrapolated guess."""
        return not self.model.equation.has_steady_matrices and self._solvers.layout.renewal_cost > 1

    @cached_property
    def closure(self) -> Closure:
        """The solver that makes a sweep end where it starts, if time is periodic."""
        return Closure(self.model, self._states, self.matrices, self._solvers.layout)

    def carried(self, start: np.ndarray, rtol: float) -> np.ndarray:
        """Return the states' changes over one period that follow from a change at its start."""
        zero = np.zeros(len(start))
        return np.asarray(self._forward([lambda _: zero], [start], rtol)[0])

    def tangents(self, loads: Sequence[Load], rtol: float = ACCURATE) -> np.ndarray:
        """Return the states' changes (column, node, entry) that some loads cause."""
        zero = np.zeros(self._states.shape[1])
        changes = self._forward(loads, [zero] * len(loads), rtol)
        if not self.model.is_periodic:
            return changes

        for column in changes:
            column += self.closure.close(partial(self.carried, rtol=rtol), column, max(rtol, *self.rounding))
        return changes

    def adjoints(self, gradient: np.ndarray, rtol: float = ACCURATE) -> np.ndarray:
        """Return the multipliers of the nodes' equations, given a functional's additive gradient by the states."""
        adjoints = self._backward(gradient, np.zeros(gradient.shape[1]), rtol)
        if not self.model.is_periodic:
            return adjoints
        is_owned = self._pattern.numbering.is_owned
        no_gradient = np.zeros(gradient.shape)

        def unloaded_sweep(start: np.ndarray) -> np.ndarray:
            return self._backward(no_gradient, -start * is_owned, rtol)

        adjoints += self.closure.close(unloaded_sweep, adjoints, max(rtol, *self.rounding), transposed=True)
        return adjoints
