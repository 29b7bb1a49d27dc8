"""Two safeguards against a poor local minimum of a fit: probing beyond plateaus, and restarts.

Where a number has no effect, J has a plateau that no gradient leads off, so large changes of that number are probed.

A number that has strayed far from its start may have run into a limit of the model, such as a conductor without
resistance, and be held there. So the search is then repeated from the start's other side, and the best one counts.
"""

from collections.abc import Callable

import numpy as np

from ..common.errors import ConvergenceError
from ..common.tolerances import GAP
from .estimate import UNCHANGED, Estimate
from .protocols import Point, Problem

#: A local method, which returns the minimum that it reaches from a point.
Descent = Callable[[Point], Estimate]

#: A number has strayed if it ends beyond this factor from its start.
STRAYED = 15.0
#: Restarts lie at these factors from the start.
NEAR_RESTART, FAR_RESTART = 3.0, 10.0
#: The multiples of a number that are tried when small changes of it have no effect.
PROBES = (0.9, 1.1, 0.5, 2.0, 0.1, 10.0, 100.0)
#: The shares of that number's own Newton step that are tried too.
NEWTON_SHARES = tuple(0.1**power for power in range(4))


def best_of_restarts(problem: Problem, start: Point, descend: Descent) -> Estimate:
    """Return the best minimum that a local method reaches from a start and, if numbers stray, from others."""
    best = _local_minimum(problem, start, descend)
    for x in _other_starts(problem, start.x, best):
        estimate = _restart(problem, x, start, descend)
        if estimate is None:
            continue
        if estimate.point.value < best.point.value - GAP * best.point.size:
            best = estimate
            if not _has_strayed(start.x, best).any():
                break
        elif _confirms(problem, estimate, best):
            break
    return best


def _restart(problem: Problem, x: np.ndarray, first: Point, descend: Descent) -> Estimate | None:
    """Return the minimum that is reached from x, or None if the search fails."""
    try:
        start = problem.attempt(x, first.guide)
        return None if start is None else _local_minimum(problem, start, descend)
    except ConvergenceError:
        return None


def _confirms(problem: Problem, estimate: Estimate, best: Estimate) -> bool:
    """Return whether a restart has found the best point again, where every number has an effect and is not held."""
    x, prior = best.point.x, problem.prior
    is_held = (prior.lower < prior.upper) & ((x == prior.lower) | (x == prior.upper))
    return np.allclose(estimate.point.x, x, rtol=UNCHANGED, atol=0) and not (best.is_idle | is_held).any()


def _has_strayed(start: np.ndarray, estimate: Estimate) -> np.ndarray:
    """Mark the numbers that have ended far from their start, or have changed sign."""
    factors = estimate.point.x / np.where(start, start, np.nan)
    return np.asarray((factors < 1 / STRAYED) | (factors > STRAYED))


def _other_starts(problem: Problem, start: np.ndarray, estimate: Estimate) -> list[np.ndarray]:
    """Return the starts to try after an estimate. There are none unless a number has strayed and J can still fall."""
    has_strayed = _has_strayed(start, estimate)
    if not has_strayed.any() or estimate.point.size <= estimate.point.noise:
        return []
    away = np.where(abs(estimate.point.x) > abs(start), -1, 1)
    starts = [
        np.where(has_strayed, start * NEAR_RESTART**away, start),
        np.where(has_strayed, start * NEAR_RESTART**-away, estimate.point.x),
        np.where(has_strayed, start * FAR_RESTART**away, start * NEAR_RESTART**away),
    ]
    return [np.clip(x, problem.prior.lower, problem.prior.upper) for x in starts]


def _local_minimum(problem: Problem, start: Point, descend: Descent) -> Estimate:
    """Descend, and do so again from any lower point beyond a plateau."""
    point = start
    while True:
        estimate = descend(point)
        lower = _beyond_plateau(problem, estimate, start.x)
        if lower is None:
            return estimate
        point = lower


def _beyond_plateau(problem: Problem, estimate: Estimate, start: np.ndarray) -> Point | None:
    """Return a lower point that a large change of one idle number reaches, if any."""
    point, prior = estimate.point, problem.prior
    best = point
    for entry in np.flatnonzero(estimate.is_idle & (prior.lower < prior.upper)).tolist():
        for value in _probes(estimate, entry, start[entry]):
            x = np.where(np.arange(len(start)) == entry, value, point.x)
            trial = problem.attempt(np.clip(x, prior.lower, prior.upper), point.guide)
            if trial is not None and trial.value < best.value - GAP * point.size:
                best = trial
    return None if best is point else best


def _probes(estimate: Estimate, entry: int, start: float) -> list[float]:
    """Return the values to try for one idle number."""
    now = estimate.point.x[entry]
    curvature = estimate.hessian[entry, entry]
    newton_step = -estimate.gradient[entry] / curvature if curvature > 0 else 0.0
    multiples = [now * factor for factor in PROBES]
    along_step = [now + newton_step * share for share in NEWTON_SHARES]
    return sorted({start, *multiples, *along_step} - {now})
