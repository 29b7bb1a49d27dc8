"""The inexact Newton–CG method for fields within bounds (Nocedal and Wright, 2006, chapter 7).

It starts with Gauss and Newton's Hessian, and takes the exact one once whole steps succeed. The bounds that hold in a
step come from a primal-dual active set method on the quadratic model (Hintermüller, Ito and Kunisch, 2002).
"""

from functools import partial

import numpy as np

from ..common.errors import ConvergenceError
from ..common.tolerances import FIELD_TOLERANCE, GAP
from .conjugate_gradients import Operator, Solved, conjugate_gradients
from .history import History
from .metric import Metric
from .protocols import Point, Problem

MOST_STEPS, MOST_ACTIVE_SETS = 300, 8
#: Armijo's share of the predicted decrease, and the shortest part of a step that is tried.
ARMIJO, SHORTEST = 1e-4, 1e-8
#: The relative residual that the first step's CG stops at, and the limits of any later one's.
FIRST_FORCING, LOOSEST, TIGHTEST = 1e-2, 0.3, 1e-9


def minimise(problem: Problem, point: Point, metric: Metric, history: History) -> Point:
    """Step until J no longer falls, and the numbers have five digits."""
    lower, upper = problem.prior.lower, problem.prior.upper
    radius, forcing, is_exact, largest_size = np.inf, FIRST_FORCING, False, point.size
    foreseen_gradient = None
    for _ in range(MOST_STEPS):
        x, gradient = point.x, point.gradient
        if not np.isfinite(gradient).all():
            raise ConvergenceError("The solve did not converge: J has no finite gradient. Start elsewhere.")
        is_free = ~((x <= lower) & (gradient >= 0) | (x >= upper) & (gradient <= 0))
        metric.adapt(point, is_free)
        inverse = metric.inverse(is_free)
        norm = _norm(inverse, gradient)
        if foreseen_gradient is not None:  # Eisenstat and Walker's first choice
            forcing = np.clip(_norm(inverse, gradient - foreseen_gradient) / history.residuals[-1], TIGHTEST, LOOSEST)
        history.record(point.value, norm)
        # A J that falls to zero has no digits of its own.
        negligible = GAP**2 * point.size + point.noise + TIGHTEST**2 * largest_size
        is_bounded_by_prior = all(field.is_part for field in metric.fields) and not metric.numbers
        if not norm or is_bounded_by_prior and norm**2 / 2 <= negligible:
            return point
        history.require_another()

        tolerance = max(forcing * norm, np.sqrt(negligible) / 10 if is_bounded_by_prior else 0)
        hessian = partial(point.hessian_action, is_exact=is_exact)
        solved = _bounded_step(hessian, metric, gradient, lower - x, upper - x, is_free, tolerance, radius)
        decrease = -solved.step @ (gradient + solved.action / 2)
        is_short = (abs(solved.step) <= FIELD_TOLERANCE * abs(x))[: metric.numbers].all()
        is_accurate = forcing <= FIRST_FORCING and not solved.is_cut
        if is_accurate and (decrease <= negligible or is_short and decrease <= 1e-4 * GAP * point.size):
            return point
        trial, share = _line_search(problem, point, solved.step)
        if trial is None:
            if decrease <= GAP * point.size + 10 * negligible:
                return point
            raise ConvergenceError(
                "The solve did not converge: no step makes progress. Start nearer, or give the unknowns bounds or a weight."
            )
        ratio = (point.value - trial.value + point.noise) / (decrease + point.noise)
        if share < 1 or ratio < 0.25:
            radius = solved.length * max(share, 0.5 if share == 1 else 0)
        elif solved.is_cut and ratio > 0.75:
            radius = 3 * solved.length
        is_exact = share == 1 and not solved.is_cut and point.value - trial.value < 0.2 * point.size
        foreseen_gradient = gradient + share * solved.action
        point = trial
    raise ConvergenceError(
        f"The solve did not converge: after {MOST_STEPS} steps J still falls. Give the unknowns bounds or a larger weight."
    )


def _norm(inverse: Operator, gradient: np.ndarray) -> float:
    return float(np.sqrt(max(0, gradient @ inverse(gradient))))


def _bounded_step(
    hessian: Operator,
    metric: Metric,
    gradient: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    is_free: np.ndarray,
    tolerance: float,
    radius: float,
) -> Solved:
    """Return a step within lower and upper that lowers the quadratic model. What crosses a bound is held there."""
    step, action = np.zeros((2, len(gradient)))
    best, first = None, None

    def value(solved: Solved) -> float:
        return float(solved.step @ (gradient + solved.action / 2))

    for _ in range(MOST_ACTIVE_SETS):
        solved = conjugate_gradients(hessian, metric.inverse(is_free), gradient + action, tolerance, radius)
        first = first or solved
        step, action = step + solved.step, action + solved.action
        crosses = (step < lower) | (step > upper)
        slope = gradient + action
        is_held_in_vain = ~is_free & (lower < upper) & np.where(step <= lower, slope < 0, slope > 0)
        if crosses.any():
            step = np.clip(step, lower, upper)
            action = hessian(step)
        candidate = Solved(step, action, max(first.length, solved.length), solved.is_cut)
        best = candidate if best is None or value(candidate) < value(best) else best
        is_free = is_free & ~crosses | is_held_in_vain
        is_settled = not crosses.any() and _norm(metric.inverse(is_free), slope) <= 2 * tolerance
        if is_settled or solved.is_cut and value(best) < 0:
            break
    assert best is not None and first is not None
    return best if value(best) < 0 else first._replace(is_cut=True)


def _line_search(problem: Problem, point: Point, step: np.ndarray) -> tuple[Point | None, float]:
    """Backtrack along the projected step. Return the new point or None, and the share of the step that leads there."""
    x = point.x
    share = 1.0
    while share > SHORTEST:
        moved = np.clip(x + share * step, problem.prior.lower, problem.prior.upper)
        trial = problem.attempt(moved, point.guide)
        slope = point.gradient @ (moved - x)
        if trial and slope < 0 and trial.value <= point.value + ARMIJO * slope + point.noise:
            return trial, share
        rise = trial.value - point.value - slope if trial else np.inf
        share *= np.clip(-slope / (2 * rise), 0.1, 0.5) if 0 < rise < np.inf else 0.3
    return None, 0.0
