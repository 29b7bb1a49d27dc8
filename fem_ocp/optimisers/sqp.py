"""Sequential quadratic programming on a schedule's amplitudes, and on any Constants beside them.

Each iteration solves a quadratic program within a trust region, and backtracks along its step on the merit function
J + price × the largest excess over a limit (Fletcher's Sℓ∞QP; Nocedal and Wright, 2006, chapter 18). Where the linearised
limits cannot be met, the step only lowers the excess. A linear problem takes one step, which the next confirms.
"""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from ..common.stages import Change
from ..common.tolerances import FEASIBLE, FIELD_TOLERANCE, GAP
from .history import History
from .program import TOLERANCE, Answer
from .subproblem import Subproblem

MOST_STEPS = 200
#: Armijo's share of the predicted decrease, and the shortest part of a step that is tried.
ARMIJO, SHORTEST = 1e-4, 1e-5
#: Above this ratio of the merit's decrease to the predicted one, the trust region grows; below `POOR` it shrinks.
GOOD, POOR = 0.7, 0.2
#: The first step changes a Constant by at most this share of its size.
FIRST_REACH = 0.5
#: The trust region stays this share of each variable's unit, so that the program can tell whether it holds a step back.
LEAST_REACH = 1e-4
#: Steps stall at a kink if the product of their shares falls below this.
STALLED = 0.1
#: A linear problem's program misses this often only if the amplitudes cancel to more digits than its basis has.
MOST_MISSES = 5
#: Bounds are out of reach if no step can remove this share of the excess.
FUTILE = 1e-3


class End(Enum):
    """Why a search has ended."""

    CONVERGED = "it has converged"
    STEPS = "the steps still change the answer"
    STALLED = "no step makes progress"
    JUMPS = "the state jumps where the amplitudes hardly change"
    INFEASIBLE = "the limits cannot be met"
    UNBOUNDED = "J falls without end"


@dataclass
class Outcome:
    """The last point, with its `expansion`, and why the search has ended there.

    Attributes
    ----------
    excess
        The largest over a limit, in its unit.
    error
        By how much J may still be above its least.
    """

    end: End
    point: Any
    expansion: Any
    excess: float
    error: float

    @property
    def is_feasible(self) -> bool:
        """Whether the limits are met."""
        return self.excess <= FEASIBLE


@dataclass(frozen=True)
class Goal:
    """How far a search goes.

    Attributes
    ----------
    length
        It ends once the next step is below this share of each variable.
    decrease
        It ends also once that step gains less than this.
    gives_up_early
        Whether it ends when its steps are cut short again and again.
    """

    length: float = FIELD_TOLERANCE
    decrease: float = 0.0
    gives_up_early: bool = False


@dataclass
class _Merit:
    """J + price × the excess, or the excess alone; and how far the step should lower it, beyond its `noise`."""

    limits: Any
    price: float
    restores: bool
    decrease: float
    noise: float

    def __call__(self, point: Any) -> float:
        if point is None:
            return np.inf
        excess = self.limits.excess(point)
        return float(excess if self.restores else point.value + self.price * max(excess, FEASIBLE / 10))


class SQP:
    """The searches on one staged problem. Each starts with the multipliers of the last."""

    def __init__(self, problem: Any, start: Any, history: History) -> None:
        self._problem = problem
        self._history = history
        self.limits = problem.limits(start)
        self._is_quadratic = problem.is_quadratic(start)
        self._is_linear = problem.is_linear(start)
        self._answer: Answer | None = None
        self._price = 0.0
        self._largest_amplitudes = np.zeros(problem.split(start.x).amplitudes.shape[1])
        self._largest_cost = 0.0

    def search(self, point: Any, goal: Goal) -> Outcome:
        """Step until the goal is reached, or nothing more can be gained."""
        problem, limits = self._problem, self.limits
        radius, expansion, exact_step = None, None, None
        shortest, headway, cuts, misses = np.inf, 1.0, 0, 0
        for _ in range(MOST_STEPS):
            limits.rescale(point)
            excess = limits.excess(point)
            expansion = problem.expansion(point, limits, expansion)
            sizes = self._amplitude_sizes(point)
            if exact_step and excess <= FEASIBLE:
                if (length := _remaining_length(*exact_step, expansion, sizes)) <= goal.length:
                    self._history.record(point.value, length)
                    return Outcome(End.CONVERGED, point, expansion, excess, 0.0)

            # A J that falls to zero has no digits of its own.
            noise = point.noise + 1e-18 * self._largest_cost
            subproblem = Subproblem(
                problem, expansion, sizes, point.size + noise / GAP, self._answer, self._is_quadratic
            )
            self._largest_cost = max(self._largest_cost, subproblem.units.cost)
            radius = radius or _first_radius(subproblem)
            answer = self._answer = subproblem.solve(radius)
            limits.multipliers = answer.multipliers * (not answer.restores)
            merit = self._merit(answer, excess, noise)
            length = self._length(subproblem, answer.step, sizes)
            self._history.record(point.value, length)

            is_held_back = _reaches(answer.step, radius)
            outcome = Outcome(End.CONVERGED, point, expansion, excess, max(0, answer.decrease) + answer.error)
            is_optimal = not is_held_back and _is_optimal(outcome, answer, merit, length, shortest, goal)
            if is_optimal:
                lower = None if self._is_quadratic else self._off_saddle(subproblem, answer, merit)
                if lower is None:
                    is_vague = self._is_linear and min(shortest, length) > FIELD_TOLERANCE
                    outcome.error = subproblem.cancellation() if is_vague else 0.0
                    return outcome
                point, radius = lower, None
                continue
            if _is_futile(answer, excess, subproblem) and not is_held_back:
                outcome.end = End.INFEASIBLE
                return outcome
            cuts = (cuts + 1) * (answer.is_cut and outcome.is_feasible and answer.decrease > point.size)
            if cuts > 3 and self._is_linear:
                outcome.end = End.UNBOUNDED
                return outcome
            self._history.require_another()

            trial, share = self._line_search(subproblem, answer, radius, merit)
            headway = min(1.0, 2 * headway) if share >= 1 else headway * share
            if trial is None or goal.gives_up_early and headway < STALLED:
                outcome.end = End.JUMPS if trial is None and self._jumps(subproblem, answer.step) else End.STALLED
                outcome.end = (
                    End.INFEASIBLE if merit.restores and trial is None and outcome.end is End.STALLED else outcome.end
                )
                outcome.error += is_held_back * _beyond_region(subproblem)
                return outcome
            ratio = (merit(point) - merit(trial) + merit.noise) / (merit.decrease + merit.noise or 1)
            misses += share < 1 or ratio < POOR
            if self._is_quadratic and misses > MOST_MISSES and outcome.is_feasible and subproblem.cancellation():
                outcome.error += subproblem.cancellation() + _beyond_region(subproblem)
                return outcome
            radius = _next_radius(radius, subproblem, answer.step, share, ratio)
            exact_step = (subproblem, answer.step) if share == 1 and self._is_exact(subproblem, answer, trial) else None
            shortest = min(shortest, length)
            point = trial
        return Outcome(End.STEPS, expansion.point, expansion, excess, outcome.error)

    def _amplitude_sizes(self, point: Any) -> np.ndarray:
        """A size that followed an amplitude down to zero would never be met."""
        sizes = abs(self._problem.split(point.x).amplitudes).max(axis=0)
        self._largest_amplitudes = np.maximum(self._largest_amplitudes, sizes)
        return np.asarray(np.maximum(sizes, 1e-7 * self._largest_amplitudes))

    def _moved(self, subproblem: Subproblem, step: Change) -> np.ndarray:
        units = subproblem.units
        x = self._problem.joined(subproblem.expansion.point.x, subproblem.now.plus(step))
        return np.asarray(self._problem.admissible(x, Change(units.constants, units.amplitudes).times(1e-9)))

    def _attempt(self, subproblem: Subproblem, step: Change) -> Any:
        try:
            x = self._moved(subproblem, step)
        except (ValueError, ArithmeticError):  # the Constants' new values are refused
            return None
        near = subproblem.expansion.foreseen(self._problem.split(x).plus(subproblem.now, -1))
        return self._problem.reduced.attempt(x, near, subproblem.expansion.point.widths)

    def _length(self, subproblem: Subproblem, step: Change, sizes: np.ndarray) -> float:
        """Return the step's largest share of a variable."""
        now, units = subproblem.now, subproblem.units
        amplitudes = step.amplitudes
        if not len(step.constants):
            amplitudes = self._problem.split(self._moved(subproblem, step)).amplitudes - now.amplitudes
        shares = abs(amplitudes).max(axis=0) / np.where(sizes > 0, sizes, 1e-3 * units.amplitudes)
        return float(np.append(shares, abs(step.constants) / np.maximum(abs(now.constants), units.constants)).max())

    def _merit(self, answer: Answer, excess: float, noise: float) -> _Merit:
        gain = max(excess, FEASIBLE / 10) - max(answer.excess, FEASIBLE / 10)
        if answer.restores and excess > FEASIBLE:
            return _Merit(self.limits, 0.0, True, gain, 0.0)
        # A price that fell at once with the multipliers could make the steps cycle (Powell).
        needed = 2 * answer.multipliers.sum()
        self._price = max(needed, (self._price + needed) / 2)
        noise += self._price * FEASIBLE / 10
        return _Merit(self.limits, self._price, False, max(0, answer.decrease + self._price * gain), noise)

    def _line_search(self, subproblem: Subproblem, answer: Answer, radius: Change, merit: _Merit) -> tuple[Any, float]:
        """Return the next point or None, and the share of the step that leads there."""
        point, step = subproblem.expansion.point, answer.step
        start = merit(point)
        allowance = merit.noise + (not merit.restores) * min(answer.error, GAP * point.size)
        share = 1.0
        while share > SHORTEST:
            trial = self._attempt(subproblem, step.times(share))
            rise = merit(trial) - start
            is_curved = (
                trial is not None and not self._is_linear and self.limits.excess(trial) > answer.excess + FEASIBLE
            )
            if share == 1 and is_curved and rise > -GOOD * merit.decrease:
                corrected = self._attempt(subproblem, subproblem.corrected(radius, step, self.limits.room(trial)).step)
                trial = min(trial, corrected, key=merit)
                rise = merit(trial) - start
            if rise <= allowance - ARMIJO * share * merit.decrease:
                return trial, share
            slope = (1 if merit.restores else 2) * share * merit.decrease
            share *= np.clip(slope / (2 * (rise + slope)), 0.1, 0.5) if 0 < rise + slope < np.inf else 0.3
        return None, 0.0

    def _off_saddle(self, subproblem: Subproblem, answer: Answer, merit: _Merit) -> Any:
        """Return a lower point along a direction of negative curvature, if there is one."""
        point = subproblem.expansion.point
        direction = subproblem.negative_curvature(answer)
        for share in np.outer(0.3 ** np.arange(5), [1, -1]).ravel() if direction else ():
            trial = self._attempt(subproblem, direction.times(share))  # type: ignore[union-attr]
            if merit(trial) < merit(point) - GAP * point.size - merit.noise:
                return trial
        return None

    def _jumps(self, subproblem: Subproblem, step: Change) -> bool:
        """Return whether the shortest step moves the state far more than the tangent says."""
        expansion, step = subproblem.expansion, step.times(10 * SHORTEST)
        trial = self._attempt(subproblem, step)
        return trial is not None and expansion.misprediction(step, trial) > max(
            10 * expansion.reach(step), 1e3 * FEASIBLE
        )

    def _is_exact(self, subproblem: Subproblem, answer: Answer, trial: Any) -> bool:
        """Return whether a step has ended so nearly as its program foresaw that the same multipliers hold."""
        if not self._is_quadratic or answer.is_cut or answer.restores or answer.error > 100 * TOLERANCE * trial.size:
            return False
        # The program's digits count only if its units have turned out right.
        sizes = abs(self._problem.split(trial.x).amplitudes).max(axis=0) / subproblem.units.amplitudes
        return bool(
            (sizes[sizes > 0] > 1e-2).all() and subproblem.expansion.misprediction(answer.step, trial) <= FEASIBLE
        )


def _remaining_length(subproblem: Subproblem, step: Change, expansion: Any, sizes: np.ndarray) -> float:
    remaining = subproblem.remaining_step(step, expansion.gradient)
    units = np.where(sizes > 0, sizes, subproblem.units.amplitudes)
    return np.inf if remaining is None else float((abs(remaining) / units).max())


def _is_optimal(outcome: Outcome, answer: Answer, merit: _Merit, length: float, shortest: float, goal: Goal) -> bool:
    """The next step must be short, or else gain nothing and have ceased to shrink, as it does where J is flat."""
    size, uncertainty = outcome.point.size, merit.noise + answer.error
    if not outcome.is_feasible:
        return goal.decrease > 0 and not merit.restores and merit.decrease <= goal.decrease
    if size == 0:
        return answer.decrease <= answer.error < np.inf
    if not answer.error <= GAP * size + merit.noise:
        return False
    is_short = length <= goal.length and answer.decrease <= GAP / 10 * size + uncertainty
    is_flat = answer.decrease <= uncertainty + GAP**2 * size and length > shortest / 2
    return is_short or is_flat or answer.decrease <= goal.decrease > 0


def _is_futile(answer: Answer, excess: float, subproblem: Subproblem) -> bool:
    is_proof = answer.restores and answer.error <= GAP * subproblem.units.cost
    return is_proof and excess > FEASIBLE and answer.excess > (1 - FUTILE) * excess - FEASIBLE / 10


def _first_radius(subproblem: Subproblem) -> Change:
    constants = FIRST_REACH * abs(subproblem.now.constants)
    is_noticed = constants > GAP * subproblem.units.constants
    return Change(np.where(is_noticed, constants, np.inf), np.full(len(subproblem.units.amplitudes), np.inf))


def _reaches(step: Change, radius: Change) -> bool:
    """Return whether a step ends on the trust region's edge."""
    return any((abs(part) > 0.99 * limit).any() for part, limit in zip(step, radius, strict=True))


def _beyond_region(subproblem: Subproblem) -> float:
    """Return the decrease that is predicted without the trust region."""
    return max(0.0, subproblem.solve(_first_radius(subproblem)).decrease)


def _next_radius(radius: Change, subproblem: Subproblem, step: Change, share: float, ratio: float) -> Change:
    units = subproblem.units
    if share < 1 or ratio < POOR:
        reach = max(units.length(step) * min(2 * share, 0.5), LEAST_REACH)
        return Change(
            np.minimum(radius.constants, reach * units.constants),
            np.minimum(radius.amplitudes, reach * units.amplitudes),
        )
    return radius.times(3) if ratio > GOOD and _reaches(step, radius) else radius
