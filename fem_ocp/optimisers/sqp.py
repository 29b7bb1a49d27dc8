"""Sequential quadratic programming on a schedule's amplitudes, and on any Constants beside them.

Each iteration solves a quadratic program within a trust region, and backtracks along its step on the merit function
J + penalty × the largest excess over a limit (Fletcher's Sℓ∞QP; Nocedal and Wright, 2006, chapter 18). Where the
linearised limits cannot be met, the step only lowers the excess. A linear problem takes one step, which the next
confirms.
"""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..common.stages import Change
from ..common.tolerances import FEASIBLE, FIELD_TOLERANCE, GAP
from .backtracking import ARMIJO, backtracking_factor
from .history import History
from .program import NEGLIGIBLE_EXCESS, ON_EDGE, SMALL_ERROR, Answer
from .protocols import Expansion, Limits, Own, StagedPoint, StagedProblem
from .subproblem import Subproblem

MOST_STEPS = 200
#: The line search tries no shorter share of a step than this.
SHORTEST = 1e-5

#: Above this ratio of the merit's decrease to the predicted one, the trust region grows; below `POOR` it shrinks.
GOOD, POOR = 0.7, 0.2
#: The trust region grows by this factor, and shrinks to at most this share of the step.
GROWTH, SHRINKAGE = 3, 0.5
#: The first step changes a Constant by at most this share of its size.
FIRST_REACH = 0.5
#: The trust region keeps this share of each variable's unit, so that the program can tell whether it holds a step back.
LEAST_REACH = 1e-4

#: A short step ends the search only if its predicted decrease is below this share of the size of J.
SMALL_DECREASE = GAP / 10
#: A step this short moves the states by less than their own errors, even where it would still lower a J of zero.
LEAST_LENGTH = 1e-9
#: Steps stall at a kink if the product of their shares falls below this.
STALLED = 0.1
#: A linear problem's program misses this often only if the amplitudes cancel to more digits than its basis has.
MOST_MISSES = 5
#: A linear problem is unbounded if more steps than this in a row are as long as any may be.
MOST_CUTS = 3
#: Bounds are out of reach if no step can remove this share of the excess.
FUTILE = 1e-3

#: A J that falls to zero has no digits of its own, so its noise is at least this share of the largest J so far.
LEAST_NOISE = 1e-18
#: An actuator's size is at least this share of its largest so far. One that fell to zero would never be met.
LEAST_SIZE = 1e-7
#: An actuator that has always been off takes this share of its unit as its size.
IDLE_SIZE = 1e-3
#: A variable within this share of its unit from a bound is put on the bound.
NEAR_BOUND = 1e-9
#: A program's unit for an actuator was right if the amplitudes turn out above this share of it.
WELL_SCALED = 1e-2

#: The multiples of a direction of negative curvature that are tried, in both senses.
SADDLE_SHARES = np.outer(0.3 ** np.arange(5), [1, -1]).ravel()
#: The penalty prices only a small excess rightly, so such a trial may break a limit by at most this share of its unit.
SADDLE_EXCESS = 0.01
#: A jump of the state is looked for with this share of a step.
JUMP_PROBE = 10 * SHORTEST
#: The state jumps if it misses its prediction by this multiple of the predicted change.
JUMP_FACTOR = 10
#: A miss below this share of the state's range is no jump.
LEAST_JUMP = 1e3 * FEASIBLE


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
    point
        A `StagedPoint`, of the problem's own class.
    excess
        The largest violation of a limit, in its unit.
    error
        An estimate of how far J may still be above its minimum.
    """

    end: End
    point: Own
    expansion: Expansion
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
        The search ends once the next step is below this share of each variable.
    decrease
        The search also ends once the next step gains less than this.
    gives_up_early
        Whether the search ends when its steps are cut short again and again.
    """

    length: float = FIELD_TOLERANCE
    decrease: float = 0.0
    gives_up_early: bool = False


@dataclass
class _Merit:
    """The merit function J + penalty × excess, or the excess alone if the step only `restores` feasibility.

    The step should lower it by `decrease`. Changes below `noise` mean nothing.
    """

    limits: Limits
    penalty: float
    restores: bool
    decrease: float
    noise: float

    def __call__(self, point: StagedPoint | None) -> float:
        if point is None:
            return np.inf
        excess = self.limits.excess(point)
        if self.restores:
            return float(excess)
        return float(point.value + self.penalty * max(excess, NEGLIGIBLE_EXCESS))

    def ratio(self, point: StagedPoint, trial: StagedPoint) -> float:
        """Return the ratio of the actual decrease to the predicted one."""
        actual = self(point) - self(trial) + self.noise
        predicted = self.decrease + self.noise
        return actual / (predicted or 1)


@dataclass
class _Iteration:
    """A point, the quadratic program there, and the step that its `answer` proposes within a `radius`.

    Attributes
    ----------
    excess
        The point's largest violation of a limit.
    length
        The step's largest share of a variable.
    noise
        How far rounding and the limits' tolerance may move J. The merit's noise is larger while its penalty lags.
    """

    point: StagedPoint
    excess: float
    subproblem: Subproblem
    radius: Change
    answer: Answer
    merit: _Merit
    length: float
    noise: float

    @property
    def is_feasible(self) -> bool:
        """Whether the point meets the limits."""
        return self.excess <= FEASIBLE

    @property
    def is_held_back(self) -> bool:
        """Whether the step ends on the trust region's edge."""
        parts = zip(self.answer.step, self.radius, strict=True)
        return any((abs(step) > ON_EDGE * radius).any() for step, radius in parts)

    @property
    def is_creeping(self) -> bool:
        """Whether the step gains next to nothing. Near a saddle point, hundreds of such steps can follow."""
        return self.is_feasible and self.answer.decrease <= GAP * self.point.size

    @property
    def error(self) -> float:
        """The program's estimate of how far J is above its minimum."""
        return max(0, self.answer.decrease) + self.answer.error

    def outcome(self, end: End, error: float) -> Outcome:
        """Return the outcome of a search that ends at this point."""
        return Outcome(end, self.point, self.subproblem.expansion, self.excess, error)


class _ExactStep(NamedTuple):
    """A step that has ended where its program predicted, so that a gradient can confirm it without another program."""

    subproblem: Subproblem
    step: Change


@dataclass
class _Progress:
    """What a search remembers of its steps.

    Attributes
    ----------
    shortest
        The least length of any step.
    headway
        The product of the shares that the line searches have taken. A whole step doubles it, up to one.
    cuts
        How many steps in a row were as long as any may be, and promised more than the size of J.
    misses
        How many steps were shortened, or gained far less than predicted.
    """

    shortest: float = np.inf
    headway: float = 1.0
    cuts: int = 0
    misses: int = 0

    def count_cut(self, iteration: _Iteration) -> None:
        """Note whether a proposed step suggests that J is unbounded."""
        answer = iteration.answer
        if answer.is_cut and iteration.is_feasible and answer.decrease > iteration.point.size:
            self.cuts += 1
        else:
            self.cuts = 0

    def count_share(self, share: float) -> None:
        """Note the share of a step that the line search has taken."""
        if share >= 1:
            self.headway = min(1.0, 2 * self.headway)
        else:
            self.headway *= share

    def count_step(self, length: float, share: float, ratio: float) -> None:
        """Note a step that has been accepted."""
        self.shortest = min(self.shortest, length)
        if _is_miss(share, ratio):
            self.misses += 1


class SQP:
    """The searches on one staged problem. Each starts with the multipliers of the last."""

    def __init__(self, problem: StagedProblem, start: StagedPoint, history: History) -> None:
        self._problem = problem
        self._history = history
        self.limits = problem.limits(start)
        self._is_quadratic = problem.is_quadratic(start)
        self._is_linear = problem.is_linear(start)
        self._answer: Answer | None = None
        self._penalty = 0.0
        self._largest_amplitudes = np.zeros(problem.split(start.x).amplitudes.shape[1])
        self._largest_cost = 0.0

    def search(self, point: StagedPoint, goal: Goal) -> Outcome:
        """Step until the goal is reached, or nothing more can be gained."""
        progress = _Progress()
        radius: Change | None = None
        expansion: Expansion | None = None
        exact_step: _ExactStep | None = None
        for _ in range(MOST_STEPS):
            self.limits.rescale(point)
            excess = self.limits.excess(point)
            expansion = self._problem.expansion(point, self.limits, expansion)
            sizes = self._amplitude_sizes(point)
            if exact_step is not None and excess <= FEASIBLE:
                remaining = _remaining_length(exact_step, expansion, sizes)
                if remaining <= goal.length:
                    self._history.record(point.value, remaining)
                    return Outcome(End.CONVERGED, point, expansion, excess, 0.0)

            iteration = self._propose_step(expansion, excess, sizes, radius)
            self._history.record(point.value, iteration.length)
            is_stationary = _is_stationary(iteration, progress.shortest, goal)
            lower = self._off_saddle(iteration) if is_stationary or iteration.is_creeping else None
            if lower is not None:
                point, radius = lower, None
                continue
            if is_stationary:
                return self._converged(iteration, progress)
            if _is_futile(iteration):
                return iteration.outcome(End.INFEASIBLE, iteration.error)
            progress.count_cut(iteration)
            if self._is_linear and progress.cuts > MOST_CUTS:
                return iteration.outcome(End.UNBOUNDED, iteration.error)
            self._history.require_another()

            trial, share = self._line_search(iteration)
            if trial is None:
                return _stopped_short(iteration, self._why_no_step(iteration))
            progress.count_share(share)
            if goal.gives_up_early and progress.headway < STALLED:
                return _stopped_short(iteration, End.STALLED)
            ratio = iteration.merit.ratio(point, trial)
            progress.count_step(iteration.length, share, ratio)
            if self._is_lost_in_rounding(iteration, progress):
                return _converged_to_rounding(iteration)

            radius = _next_radius(iteration, share, ratio)
            exact_step = self._exact_step(iteration, trial, share)
            point = trial
        return iteration.outcome(End.STEPS, iteration.error)

    def _amplitude_sizes(self, point: StagedPoint) -> np.ndarray:
        """Return the size of each actuator's amplitudes, against which its steps are measured."""
        sizes = abs(self._problem.split(point.x).amplitudes).max(axis=0)
        self._largest_amplitudes = np.maximum(self._largest_amplitudes, sizes)
        return np.asarray(np.maximum(sizes, LEAST_SIZE * self._largest_amplitudes))

    def _propose_step(
        self, expansion: Expansion, excess: float, sizes: np.ndarray, radius: Change | None
    ) -> _Iteration:
        """Solve the quadratic program, and update the multipliers and the penalty from its answer."""
        point = expansion.point
        noise = point.noise + LEAST_NOISE * self._largest_cost
        cost = point.size + noise / GAP
        subproblem = Subproblem(self._problem, expansion, sizes, cost, self._answer, self._is_quadratic)
        self._largest_cost = max(self._largest_cost, subproblem.units.cost)
        if radius is None:
            radius = _first_radius(subproblem)
        answer = self._answer = subproblem.solve(radius)
        self.limits.multipliers = answer.cost_multipliers
        merit = self._merit(answer, excess, noise)
        length = self._length(subproblem, answer.step, sizes)
        noise += _least_penalty(answer.cost_multipliers) * NEGLIGIBLE_EXCESS
        return _Iteration(point, excess, subproblem, radius, answer, merit, length, noise)

    def _merit(self, answer: Answer, excess: float, noise: float) -> _Merit:
        """Return the merit function that judges an answer's step."""
        excess_decrease = max(excess, NEGLIGIBLE_EXCESS) - max(answer.excess, NEGLIGIBLE_EXCESS)
        if answer.restores and excess > FEASIBLE:
            return _Merit(self.limits, penalty=0.0, restores=True, decrease=excess_decrease, noise=0.0)
        self._penalty = _next_penalty(self._penalty, answer.multipliers)
        if excess > FEASIBLE and excess_decrease > 0:
            # Multipliers can round to zero, and the step must still go downhill (Nocedal and Wright, 18.33).
            self._penalty = max(self._penalty, -2 * answer.decrease / excess_decrease)
        decrease = max(0, answer.decrease + self._penalty * excess_decrease)
        noise += self._penalty * NEGLIGIBLE_EXCESS
        return _Merit(self.limits, self._penalty, restores=False, decrease=decrease, noise=noise)

    def _length(self, subproblem: Subproblem, step: Change, sizes: np.ndarray) -> float:
        """Return the step's largest share of a variable."""
        now, units = subproblem.now, subproblem.units
        amplitudes = step.amplitudes
        if not len(step.constants):
            amplitudes = self._problem.split(self._moved(subproblem, step)).amplitudes - now.amplitudes
        of_amplitudes = abs(amplitudes).max(axis=0) / np.where(sizes > 0, sizes, IDLE_SIZE * units.amplitudes)
        of_constants = abs(step.constants) / np.maximum(abs(now.constants), units.constants)
        return float(np.append(of_amplitudes, of_constants).max())

    def _moved(self, subproblem: Subproblem, step: Change) -> np.ndarray:
        """Return the variables after a step, within their own limits."""
        units = subproblem.units
        x = self._problem.joined(subproblem.expansion.point.x, subproblem.now.plus(step))
        near = Change(units.constants, units.amplitudes).times(NEAR_BOUND)
        return self._problem.admissible(x, near)

    def _attempt(self, subproblem: Subproblem, step: Change) -> StagedPoint | None:
        """Return the point after a step, or None if J is not defined there."""
        try:
            x = self._moved(subproblem, step)
        except (ValueError, ArithmeticError):  # the Constants' new values are refused
            return None
        change = self._problem.split(x).plus(subproblem.now, -1)
        predicted_states = subproblem.expansion.foreseen(change)
        return self._problem.reduced.attempt(x, predicted_states, subproblem.expansion.point.widths)

    def _line_search(self, iteration: _Iteration) -> tuple[StagedPoint | None, float]:
        """Backtrack on the merit function. Return the next point or None, and the share of the step to it."""
        answer, merit = iteration.answer, iteration.merit
        start = merit(iteration.point)
        allowance = merit.noise
        if not merit.restores:
            allowance += min(answer.error, GAP * iteration.point.size)
        # The excess is linear along the step, while a parabola starts twice as steeply as it falls on average.
        steepness = 1 if merit.restores else 2
        share = 1.0
        while share > SHORTEST:
            trial = self._attempt(iteration.subproblem, answer.step.times(share))
            rise = merit(trial) - start
            if trial is not None and self._shows_curved_limits(answer, trial):
                if share == 1 and rise > -GOOD * merit.decrease:
                    trial = self._second_order_correction(iteration, trial)
                    rise = merit(trial) - start
            if rise <= allowance - ARMIJO * share * merit.decrease:
                return trial, share
            linear_decrease = steepness * share * merit.decrease
            share *= backtracking_factor(linear_decrease, rise + linear_decrease)
        return None, 0.0

    def _shows_curved_limits(self, answer: Answer, trial: StagedPoint) -> bool:
        """Return whether a trial breaks the limits by more than their linearisation predicts."""
        return not self._is_linear and self.limits.excess(trial) > answer.excess + FEASIBLE

    def _second_order_correction(self, iteration: _Iteration, trial: StagedPoint) -> StagedPoint | None:
        """Return the better of a trial and its correction for the limits' curvature, against the Maratos effect."""
        subproblem = iteration.subproblem
        answer = subproblem.corrected(iteration.radius, iteration.answer.step, self.limits.room(trial))
        corrected = self._attempt(subproblem, answer.step)
        return min([trial, corrected], key=iteration.merit)

    def _off_saddle(self, iteration: _Iteration) -> StagedPoint | None:
        """Return a lower point along a direction of negative curvature, if there is one."""
        if self._is_quadratic:
            return None
        point, merit = iteration.point, iteration.merit
        direction = iteration.subproblem.negative_curvature(iteration.answer)
        if direction is None:
            return None
        for share in SADDLE_SHARES:
            trial = self._attempt(iteration.subproblem, direction.times(share))
            if trial is None or self.limits.excess(trial) > SADDLE_EXCESS:
                continue
            if merit(trial) < merit(point) - GAP * point.size - merit.noise:
                return trial
        return None

    def _converged(self, iteration: _Iteration, progress: _Progress) -> Outcome:
        """Return the outcome at a minimum. If a linear problem's steps never got short, rounding may be why."""
        is_vague = self._is_linear and min(progress.shortest, iteration.length) > FIELD_TOLERANCE
        error = iteration.subproblem.cancellation() if is_vague else 0.0
        return iteration.outcome(End.CONVERGED, error)

    def _why_no_step(self, iteration: _Iteration) -> End:
        """Return the reason why the line search has failed."""
        if self._jumps(iteration.subproblem, iteration.answer.step):
            return End.JUMPS
        return End.INFEASIBLE if iteration.merit.restores else End.STALLED

    def _jumps(self, subproblem: Subproblem, step: Change) -> bool:
        """Return whether a tiny share of a step moves the state far more than the tangent predicts."""
        expansion = subproblem.expansion
        probe = step.times(JUMP_PROBE)
        trial = self._attempt(subproblem, probe)
        if trial is None:
            return False
        return expansion.misprediction(probe, trial) > max(JUMP_FACTOR * expansion.reach(probe), LEAST_JUMP)

    def _is_lost_in_rounding(self, iteration: _Iteration, progress: _Progress) -> bool:
        """Return whether a quadratic problem's steps keep missing because its amplitudes cancel."""
        keeps_missing = self._is_quadratic and progress.misses > MOST_MISSES
        return keeps_missing and iteration.is_feasible and iteration.subproblem.cancellation() != 0

    def _exact_step(self, iteration: _Iteration, trial: StagedPoint, share: float) -> _ExactStep | None:
        """Return the step if it has ended so nearly as its program predicted that the same multipliers hold."""
        subproblem, answer = iteration.subproblem, iteration.answer
        is_whole_step = share == 1 and not answer.is_cut and not answer.restores
        if not self._is_quadratic or not is_whole_step or answer.error > SMALL_ERROR * trial.size:
            return None
        # The program's digits count only if its units have turned out right.
        sizes = abs(self._problem.split(trial.x).amplitudes).max(axis=0) / subproblem.units.amplitudes
        is_well_scaled = (sizes[sizes > 0] > WELL_SCALED).all()
        if is_well_scaled and subproblem.expansion.misprediction(answer.step, trial) <= FEASIBLE:
            return _ExactStep(subproblem, answer.step)
        return None


def _remaining_length(last: _ExactStep, expansion: Expansion, sizes: np.ndarray) -> float:
    """Return a bound on the length of the step that would follow an exact one."""
    remaining = last.subproblem.remaining_step(last.step, expansion.gradient)
    if remaining is None:
        return np.inf
    units = np.where(sizes > 0, sizes, last.subproblem.units.amplitudes)
    return float((abs(remaining) / units).max())


def _is_stationary(iteration: _Iteration, shortest: float, goal: Goal) -> bool:
    """Return whether the next step is short, or gains nothing and has ceased to shrink, as it does where J is flat."""
    answer, merit, size = iteration.answer, iteration.merit, iteration.point.size
    if iteration.is_held_back:
        return False
    accepts_small_gain = goal.decrease > 0
    if not iteration.is_feasible:
        return accepts_small_gain and not merit.restores and merit.decrease <= goal.decrease
    if size == 0:
        return answer.decrease <= answer.error < np.inf
    if iteration.length <= LEAST_LENGTH and answer.error <= size:
        return True
    is_accurate = answer.error <= GAP * size + iteration.noise
    if not is_accurate:
        return False
    uncertainty = iteration.noise + answer.error
    is_short = iteration.length <= goal.length and answer.decrease <= SMALL_DECREASE * size + uncertainty
    is_flat = answer.decrease <= uncertainty + GAP**2 * size and iteration.length > shortest / 2
    gains_little = accepts_small_gain and answer.decrease <= goal.decrease
    return is_short or is_flat or gains_little


def _is_futile(iteration: _Iteration) -> bool:
    """Return whether the program proves that no step can lower the excess over the limits."""
    answer, excess = iteration.answer, iteration.excess
    is_accurate = answer.error <= GAP * iteration.subproblem.units.cost
    is_proof = answer.restores and is_accurate and not iteration.is_held_back
    excess_remains = answer.excess > (1 - FUTILE) * excess - NEGLIGIBLE_EXCESS
    return is_proof and excess > FEASIBLE and excess_remains


def _is_miss(share: float, ratio: float) -> bool:
    """Return whether a step had to be shortened, or has gained far less than predicted."""
    return share < 1 or ratio < POOR


def _stopped_short(iteration: _Iteration, end: End) -> Outcome:
    """Return the outcome of a search that cannot go on. Its error includes what the trust region hides."""
    hidden = _decrease_beyond_region(iteration.subproblem)
    error = iteration.error
    if iteration.is_held_back:
        error += hidden
    return iteration.outcome(end, error)


def _converged_to_rounding(iteration: _Iteration) -> Outcome:
    """Return the outcome of a search that has come as near as cancelling amplitudes allow."""
    unresolved = iteration.subproblem.cancellation() + _decrease_beyond_region(iteration.subproblem)
    return iteration.outcome(End.CONVERGED, iteration.error + unresolved)


def _decrease_beyond_region(subproblem: Subproblem) -> float:
    """Return the decrease that is predicted within the first, widest trust region."""
    return max(0.0, subproblem.solve(_first_radius(subproblem)).decrease)


def _least_penalty(multipliers: np.ndarray) -> float:
    """Return a penalty with which a step that has these multipliers lowers the merit function."""
    return float(2 * multipliers.sum())


def _next_penalty(penalty: float, multipliers: np.ndarray) -> float:
    """Return the penalty by Powell's rule. One that fell at once with the multipliers could make the steps cycle."""
    needed = _least_penalty(multipliers)
    return max(needed, (penalty + needed) / 2)


def _first_radius(subproblem: Subproblem) -> Change:
    """Return a trust region that limits only the Constants, and of those only the ones that are not about zero."""
    constants = FIRST_REACH * abs(subproblem.now.constants)
    is_noticed = constants > GAP * subproblem.units.constants
    return Change(np.where(is_noticed, constants, np.inf), np.full(len(subproblem.units.amplitudes), np.inf))


def _next_radius(iteration: _Iteration, share: float, ratio: float) -> Change:
    """Return the trust region after a `share` of the step has gained this `ratio` of its predicted decrease."""
    radius, units = iteration.radius, iteration.subproblem.units
    if _is_miss(share, ratio):
        reach = max(units.length(iteration.answer.step) * min(2 * share, SHRINKAGE), LEAST_REACH)
        return Change(
            np.minimum(radius.constants, reach * units.constants),
            np.minimum(radius.amplitudes, reach * units.amplitudes),
        )
    if ratio > GOOD and iteration.is_held_back:
        return radius.times(GROWTH)
    return radius
