"""The best schedule that SQP finds, with two safeguards for a nonlinear equation.

Where kinks stall the steps, they are rounded, ever more narrowly (Chen and Mangasarian, 1996). And a local minimum can
be poor, as when a latent heat is passed in the wrong step: so the search is repeated from any constant schedule that
does better, and limits count as out of reach only if they are from there too.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..common.errors import StoppedShort, doubt
from ..common.stages import Change
from ..common.tolerances import FEASIBLE, FIELD_TOLERANCE, GAP
from .history import History
from .rounding import NARROWING, WIDEST
from .sqp import SQP, End, Goal, Outcome

#: The constant schedules lie at these shares of the way from the lower bounds to the upper.
LEVELS = np.linspace(0, 1, 5)
JUMPS = (
    "The state jumps where the amplitudes hardly change, so a time step has several states. Round the law of {laws} "
    "off, give its measure a higher degree, or take shorter steps."
)


def best_schedule(
    problem: Any, start: Any, history: History, tries_constants: bool, length: float = FIELD_TOLERANCE
) -> Outcome:
    """Return it, or raise. The next step would be below this `length`, relative to each variable."""
    sqp = SQP(problem, start, history)
    outcome = _local_minimum(problem, sqp, start, length)
    if tries_constants and not problem.is_quadratic(start):
        for other in _better_starts(problem, sqp, outcome):
            other_sqp = SQP(problem, other, history)
            other_outcome = _local_minimum(problem, other_sqp, other, length)
            if _rank(other_outcome) < _rank(outcome):
                sqp, outcome = other_sqp, other_outcome
            if _is_good(outcome):
                break
    _require_success(problem, sqp, outcome, history)
    return outcome


def _is_good(outcome: Outcome) -> bool:
    is_near = outcome.end in (End.STALLED, End.STEPS) and outcome.error <= GAP * outcome.point.size
    return outcome.is_feasible and (outcome.end is End.CONVERGED or is_near)


def _rank(outcome: Outcome) -> tuple[bool, float, float]:
    return not _is_good(outcome), max(outcome.excess, FEASIBLE), outcome.point.value


def _require_success(problem: Any, sqp: SQP, outcome: Outcome, history: History) -> None:
    point = outcome.point
    if _is_good(outcome):
        if outcome.error > GAP * point.size > 0:
            doubt(
                outcome.error / point.size,
                f"J may lie {outcome.error:.0e} or more above its minimum, since amplitudes of "
                f"{abs(point.amplitudes).max():.1e} nearly cancel or terms differ too much in size. Raise gamma, or "
                "give the actuators tighter bounds.",
            )
        return
    if outcome.end is End.UNBOUNDED:
        raise ValueError("J falls without end as the actuators grow; give them bounds, or raise gamma.")
    if outcome.end is End.JUMPS and point.model.laws:
        raise StoppedShort(JUMPS.format(laws=point.model.laws), point)
    sqp.limits.rescale(point)
    name, where = ("", "") if outcome.is_feasible else problem.describe(sqp.limits.worst(point))
    if outcome.end is End.INFEASIBLE:
        raise StoppedShort(
            f"{name} cannot be met. {where} Widen them or the control's bounds there, start them later, or bring the "
            "control nearer.",
            point,
        )
    cure = "Give an initial_guess from a milder problem."
    if point.model.has_kinks:
        cure = f"{point.model.laws} has a kink or a jump, at which the steps stall; round it off."
    raise StoppedShort(
        f"The solve with actuators did not converge: after {history.iterations} steps {outcome.end.value}. "
        + " ".join(filter(None, [where, cure])),
        point,
    )


def _local_minimum(problem: Any, sqp: SQP, start: Any, length: float) -> Outcome:
    has_kinks = start.model.has_kinks
    outcome = sqp.search(start, Goal(length, gives_up_early=has_kinks))
    if has_kinks and not _is_good(outcome) and outcome.end is not End.UNBOUNDED:
        return _by_rounding(problem, sqp, outcome, length)
    return outcome


def _by_rounding(problem: Any, sqp: SQP, stalled: Outcome, length: float) -> Outcome:
    """Each width is solved for only as well as it resembles the caller's law."""
    reduced, outcome = problem.reduced, stalled
    ranges = np.array(stalled.point.trajectory.scales.ranges)
    share = WIDEST
    distortion = 1e-3 * stalled.point.size
    while True:
        is_last = share <= FEASIBLE / 10 or distortion <= GAP / 10 * outcome.point.size
        start = reduced.attempt(outcome.point.x, outcome.point.states, share * np.where(ranges > 0, ranges, 1))
        if start is None:
            return (
                stalled
                if outcome is stalled
                else Outcome(End.STALLED, outcome.point, outcome.expansion, outcome.excess, np.inf)
            )
        outcome = sqp.search(start, Goal(length, decrease=GAP / 100 * start.size if is_last else distortion / 30))
        ranges = np.array(outcome.point.trajectory.scales.ranges)
        sharp = reduced.attempt(outcome.point.x, outcome.point.states)
        distortion = abs(sharp.value - outcome.point.value) if sharp else distortion
        if is_last and sharp and distortion <= GAP * sharp.size and sqp.limits.excess(sharp) <= FEASIBLE:
            return Outcome(outcome.end, sharp, outcome.expansion, sqp.limits.excess(sharp), outcome.error)
        if share <= FEASIBLE / 10 or outcome.end is End.INFEASIBLE and share <= WIDEST**4:
            return outcome  # at a jump, the caller's law may have no state
        share /= NARROWING


def _better_starts(problem: Any, sqp: SQP, outcome: Outcome) -> Iterator[Any]:
    """Return the constant schedules that beat an outcome, the best first. If that has failed, any may."""
    point = outcome.point
    actuators = point.model.actuators
    now = problem.split(point.x)
    span = 2 * abs(now.amplitudes).max(axis=0)
    lower = np.where(np.isfinite(actuators.lower), actuators.lower, np.minimum(actuators.upper, 0) - span)
    upper = np.where(np.isfinite(actuators.upper), actuators.upper, np.maximum(actuators.lower, 0) + span)

    def attempt(level: float) -> Any:
        x = problem.joined(point.x, Change(now.constants, lower + level * (upper - lower)))
        return problem.reduced.attempt(problem.admissible(x))

    def rank(level: float) -> tuple[float, float]:
        trial = attempt(level)  # its states are too large to keep
        return (max(sqp.limits.excess(trial), FEASIBLE), trial.value) if trial else (np.inf, np.inf)

    is_good = _is_good(outcome)
    goal = (FEASIBLE, point.value - GAP * point.size)
    ranks = {level: rank(level) for level in LEVELS}
    spacing = LEVELS[1]
    # Only where the levels come near to the outcome can one between them beat it.
    for _ in range(6 if is_good else 0):
        best = min(ranks, key=ranks.__getitem__)
        nearby = [ranks[level][1] for level in (best - spacing, best + spacing) if level in ranks]
        if 2 * ranks[best][1] - max(nearby) > point.value:
            break
        spacing /= 2
        ranks |= {level: rank(level) for level in (best - spacing, best + spacing) if 0 < level < 1}
    found = [level for level in sorted(ranks, key=ranks.__getitem__) if ranks[level][1] < np.inf]
    chosen = [level for level in found[:1] if ranks[level] < goal] if is_good else found[:3]
    return filter(None, map(attempt, chosen))
