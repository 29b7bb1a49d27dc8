"""Time stepping that divides each sub-step in two until its local error is small and Newton's method solves it.

The lengths are thus on a ladder, and few matrices occur. The error is the scheme's estimate, filtered by the step's
own matrix as stiff problems need (Hairer and Wanner, *Solving Ordinary Differential Equations II*, IV.8).
"""

import math
from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from ..common.errors import ConvergenceError, SingularStep
from ..time.grid import Window, rounded_share, stage_instants
from ..time.steps import LEAST_GAP, SubSteps
from .equation import Equation
from .model import Model
from .newton import FORCING, Newton, NoState
from .scales import Scales
from .solver import Solvers
from .stepper import MOST_EXTRAPOLATION, failure_message, initial_state

#: The next sub-step may be this share of the length that would just meet the tolerance, and at most the second.
SAFETY, MOST_GROWTH = 0.9, 4.0
#: After a rejection, the next try is at least this share as long.
LEAST_SHRINKAGE = 0.125
#: Within one step, Newton's method may fail so often, and the march may take so many sub-steps more than it was given.
MOST_FAILURES, MOST_SUB_STEPS = 300, 100_000
#: A state that stops the march after growing by this factor within one step has blown up.
BLOWN_UP = 1e3
#: The rounding error of a state, relative to the terms of its equation.
ROUNDING = 1e-13
#: The equations for this many lengths are kept.
MOST_WINDOWS = 4

Row = tuple[int, float, float]


class LocalError(NamedTuple):
    """What a sub-step is allowed, as shares of each component's range.

    Attributes
    ----------
    estimate
        The scheme's estimate, which is of lower order and so mostly far above the error.
    stiff
        Its part in the modes that decay within the sub-step. That is about their true error, and counts by what is
        left of it at the step's end.
    fades
        Whether the whole estimate counts by what is left, since nothing reads the state before the step's end.
    """

    estimate: float
    stiff: float
    fades: bool


class March:
    """One pass through a model's time. The model's own grid does not matter.

    Attributes
    ----------
    state
        The last one that has been accepted.
    corrections
        The sizes of Newton's corrections, in tolerances, in the node that took the most.
    """

    def __init__(
        self, model: Model, solvers: Solvers, tolerance: float, error: LocalError | None, start: np.ndarray | None
    ) -> None:
        self._model = model
        self._solvers = solvers
        self._error = error
        self._steps, self._scheme = model.grid.steps, model.grid.scheme
        self._numbering = model.discretisation.numbering
        self.scales = Scales(self._numbering, tolerance)
        self.state = initial_state(model, solvers, self.scales, start)
        #: The ranges with those of the present step's trials, since a component that starts from rest has none yet.
        self._reach = copy(self.scales)
        self._newton = Newton(solvers, self.scales, model, is_patient=False)
        self._windows: dict[float, tuple[Window, Equation]] = {}
        self._equation = model.equation
        self._longest = math.inf
        #: The state's change over the last node, and how long that took.
        self._change = np.zeros(len(self.state))
        self._duration = math.inf
        self.corrections: list[float] = []

    def through(self, least: SubSteps) -> Iterator[tuple[Row, list[np.ndarray]]]:
        """Yield each sub-step that is taken, with its nodes' states. They are the `least` ones, or parts of them."""
        for step, start, end in least.rows():
            if not start:
                self._reach = copy(self.scales)
                size = max(self.scales.largest(self.state))
                failures = 0
                added = 0
            ends = [end]
            while ends:
                length = float(rounded_share(ends[-1] - start)) * self._steps.lengths[step - 1]
                if length > self._longest:
                    ends.append((start + ends[-1]) / 2)
                    added += 1
                    continue
                row = step, start, ends[-1]
                try:
                    states = self._attempt(row, length)
                    failure = "" if states else "is inaccurate"
                except (NoState, SingularStep) as error:
                    failure = "is singular" if isinstance(error, SingularStep) else str(error)
                    failures += 1
                    self._longest = length / 2
                if not failure:
                    yield row, states
                    start = ends.pop()
                elif length < LEAST_GAP * self._steps.final_time or failures > MOST_FAILURES or added > MOST_SUB_STEPS:
                    raise self._give_up(failure, row, size)

    def _give_up(self, failure: str, row: Row, first_size: float) -> ConvergenceError:
        time = self._steps.instant(*row[:2]).time
        size = max(self.scales.largest(self.state))
        if failure == "is singular":
            return SingularStep()
        if size > BLOWN_UP * first_size > 0:
            failure = "blows up"
        return ConvergenceError(failure_message(failure, self._model, time, size))

    def _placed(self, row: Row, length: float) -> tuple[Window, Equation]:
        """Return the grid and the equation of one sub-step."""
        terms = self._model.terms
        instants = stage_instants(self._scheme, self._steps, *row)
        if terms.admit(instants):
            self._windows.clear()
        found = self._windows.pop(length, None)
        if found is None:
            window = Window(self._scheme, self._steps, row)
            found = window, terms.equation(window)
        else:
            found[0].move(instants)
            terms.move(found[1], row[0])
        if len(self._windows) == MOST_WINDOWS:
            del self._windows[next(iter(self._windows))]
        self._windows[length] = found
        return found

    def _attempt(self, row: Row, length: float) -> list[np.ndarray]:
        """Take a sub-step and return its nodes' states, or none if its error is too large."""
        window, equation = self._placed(row, length)
        states = [self.state]
        change, duration = self._change, self._duration
        for node, way in enumerate(np.diff(self._scheme.nodes, prepend=0).tolist(), 1):
            guess = states[-1] + min(way * length / duration, MOST_EXTRAPOLATION) * change
            states.append(self._newton.solve(equation, node, states[-1], guess))
            change = states[-1] - states[-2]
            duration = way * length
            if len(self._newton.corrections) > len(self.corrections):
                self.corrections = self._newton.corrections
        excess = self._excess(equation, states, (1 - row[2]) * self._steps.lengths[row[0] - 1]) if self._error else 0
        factor = min(SAFETY / math.sqrt(excess), MOST_GROWTH) if excess else MOST_GROWTH
        if not excess <= 1:
            self._longest = length * max(LEAST_SHRINKAGE, min(0.5, factor))
            return []
        # A sub-step that was short only since a pulse or a step has ended says nothing against longer ones.
        is_cut_short = factor == MOST_GROWTH
        self._longest = max(factor * length, length, self._longest if is_cut_short else 0)
        self.state, self._equation = states[-1], equation
        self._change, self._duration = change, duration
        self.scales.include(self.state)
        return states[1:]

    def _filtered(self, defect: np.ndarray) -> np.ndarray:
        """Return the change of the state that a defect causes. That of a multiplier says nothing of its error."""
        change = self._newton.solver.solve(defect, FORCING)
        for each in self._model.multipliers:
            change[self._numbering.components[each]] = 0
        return change

    def _excess(self, equation: Equation, states: list[np.ndarray], remaining: float) -> float:
        """Return a sub-step's error over what is allowed. The step goes on for the time `remaining`."""
        assert self._error is not None
        storage = equation.storage
        weights = enumerate(self._scheme.local_error, 1)
        defect = sum(weight * storage.residual(node, states[node - 1], states[node]) for node, weight in weights)
        error = self._filtered(np.asarray(defect))
        self._reach.include(states[-1])
        sizes = np.array(self.scales.largest(error))
        ranges = np.array(self._reach.ranges)
        if (sizes <= self._error.stiff * ranges).all():
            return _most(sizes, self._error.estimate * ranges)
        # One more solve shows how fast the error decays, and backward Euler what that leaves of it.
        capacity = storage.jacobian(1, states[-1], states[-1])
        later = self._filtered(equation.discretisation.pattern.multiply(capacity, error))
        decay = np.nan_to_num(sizes / self.scales.largest(later) - 1, posinf=0).clip(0)
        left = 1 / (1 + decay * remaining / equation.grid.matrix_kinds[1])
        sizes = np.array([sizes * left**self._error.fades, left * self.scales.largest(error - later)])
        allowed = np.outer(self._error[:2], ranges)
        if (sizes > allowed).any():
            allowed = np.maximum(allowed, self.rounding(equation, states[-1]))
        return _most(sizes, allowed)

    def rounding(self, equation: Equation | None = None, state: np.ndarray | None = None) -> np.ndarray:
        """Return how far rounding may move each component in a sub-step: by default, in the last."""
        equation = equation or self._equation
        state = self.state if state is None else state
        pattern = equation.discretisation.pattern
        matrix = abs(equation.jacobian(1, state, state))
        terms, diagonal = (
            self._numbering.consistent(each)
            for each in (pattern.multiply(matrix, abs(state)), matrix[pattern.diagonal])
        )
        return ROUNDING * np.array(self.scales.largest(np.nan_to_num(terms / diagonal, posinf=0)))


def _most(sizes: np.ndarray, allowed: np.ndarray) -> float:
    return float(np.max(np.where(sizes == 0, 0, sizes / allowed)))
