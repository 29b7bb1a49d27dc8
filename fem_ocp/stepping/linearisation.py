"""The tangent and the discrete adjoint of the time steps, along one trajectory."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from .model import Model
from .periodic import Closure
from .scales import Scales
from .solver import KEPT_BYTES, Solver, Solvers

#: A node's two matrices take this much for each entry of the pattern.
BYTES_PER_ENTRY = 16
#: Unless many sweeps are expected, matrices that take more than this are assembled anew in each.
SLIGHT_BYTES = 1e8
#: A factorisation is worth keeping if it costs at least this many solves.
DEAR_FACTORISATION = 2
#: Refinement with an earlier node's factors goes on while each correction is below this share of the last.
SLOWEST_CONTRACTION = 0.3
#: The relative accuracy of each node's solve.
ACCURATE, ROUGH = 1e-9, 1e-6
#: A ring of tangents has this many entries, or more if the nodes would fill it more often than the second number.
RING_ENTRIES, RING_BLOCKS = 2**21, 30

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
        self._matrix_bytes = BYTES_PER_ENTRY * self._pattern.size * len(states)
        self._may_keep = self._pattern.numbering.all(self._matrix_bytes < SLIGHT_BYTES)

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
        """Keep the matrices if they fit. Give each node a factorisation of its own, if they differ and cost much."""
        self._may_keep = self._pattern.numbering.all(self._matrix_bytes < KEPT_BYTES)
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

    def _march(self, loads: Sequence[Load], starts: Sequence[np.ndarray], rtol: float) -> Iterator[list[np.ndarray]]:
        """Yield each node's tangents in one sweep, in which the way to t₀ begins at `starts`."""
        befores = earlier = list(starts)
        for node in range(len(self._states)):
            on_end, on_start = self.matrices(node)
            right_sides = [
                -(load(node) + self._pattern.multiply(on_start, before))
                for load, before in zip(loads, befores, strict=True)
            ]
            guesses = befores
            if self._refines:
                guesses = [2 * last - first for first, last in zip(earlier, befores, strict=True)]
            earlier, befores = befores, self._solve(node, on_end, right_sides, guesses, rtol, transposed=False)
            yield befores

    def _forward(self, loads: Sequence[Load], starts: Sequence[np.ndarray], rtol: float) -> np.ndarray:
        """Return those tangents as (column, node, entry)."""
        changes = np.empty((len(loads), *self._states.shape))
        for node, tangents in enumerate(self._march(loads, starts, rtol)):
            changes[:, node] = tangents
        return changes

    def _backward(self, gradient: np.ndarray, last: np.ndarray, rtol: float) -> np.ndarray:
        """Return the adjoints in the place of the `gradient`, to which `last` adds at T."""
        adjoints = gradient
        carried = last
        for node in reversed(range(len(adjoints))):
            on_end, on_start = self.matrices(node)
            if self._refines and node + 2 < len(adjoints):
                guess = 2 * adjoints[node + 1] - adjoints[node + 2]
            else:
                guess = np.zeros(len(last))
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

    def tangents_by_blocks(self, loads: Sequence[Load], rtol: float) -> Iterator[tuple[range, np.ndarray]]:
        """Yield some nodes at a time, with a ring that has their tangents and those of the node before.

        Node k is at k modulo the ring's length. It takes a few hundredths of the memory that all `tangents` would.
        """
        count = len(self._states)
        entries = self._pattern.numbering.global_size * len(loads)
        length = max(RING_ENTRIES // entries, count // RING_BLOCKS, 1)
        if self.model.is_periodic or length >= count:
            yield range(count), self.tangents(loads, rtol)
            return
        ring = np.zeros((len(loads), length + 1, self._states.shape[1]))
        for node, tangents in enumerate(self._march(loads, [np.zeros(ring.shape[2])] * len(loads), rtol)):
            ring[:, node % (length + 1)] = tangents
            if (node + 1) % length == 0 or node + 1 == count:
                yield range(node - node % length, node + 1), ring

    def adjoints(self, gradient: np.ndarray, rtol: float = ACCURATE) -> np.ndarray:
        """Return the multipliers of the nodes' equations, in the place of a functional's gradient by the states."""
        adjoints = self._backward(gradient, np.zeros(gradient.shape[1]), rtol)
        if not self.model.is_periodic:
            return adjoints
        is_owned = self._pattern.numbering.is_owned

        def unloaded_sweep(start: np.ndarray) -> np.ndarray:
            return self._backward(np.zeros(gradient.shape), -start * is_owned, rtol)

        adjoints += self.closure.close(unloaded_sweep, adjoints, max(rtol, *self.rounding), transposed=True)
        return adjoints
