"""The inexact Newton–CG method for fields within bounds (Nocedal and Wright, 2006, chapter 7).

The method starts with the Gauss–Newton Hessian, and takes the exact one once whole steps succeed. The bounds that hold
in a step come from a primal-dual active set method on the quadratic model (Hintermüller, Ito and Kunisch, 2002).
"""

from functools import partial

import numpy as np

from ..common.errors import ConvergenceError
from ..common.priors import Prior
from ..common.tolerances import GAP
from .backtracking import ARMIJO, backtracking_factor
from .conjugate_gradients import Operator, Solved, conjugate_gradients
from .history import History
from .metric import Metric
from .protocols import Point, Problem

MOST_STEPS, MOST_ACTIVE_SETS = 300, 8
#: The line search tries no shorter share of a step than this.
SHORTEST = 1e-8
#: The relative residual that the first step's CG stops at, and the limits of any later one's.
FIRST_FORCING, LOOSEST, TIGHTEST = 1e-2, 0.3, 1e-9
#: Below the first ratio of actual to predicted decrease the trust region shrinks, and above the second it grows.
POOR, GOOD = 0.25, 0.75
#: After a good step that the trust region has cut, the region grows by this factor.
GROWTH = 3
#: The Gauss–Newton Hessian is kept while a step removes this share of J.
FAST_DECREASE = 0.2
#: A step ends the search if its predicted decrease is below this share of the size of J.
SMALL_DECREASE = 1e-4 * GAP
#: The factor of safety between a negligible decrease, or its gradient, and what is compared with it.
MARGIN = 10


def minimise(problem: Problem, point: Point, metric: Metric, history: History, most_steps: int = MOST_STEPS) -> Point:
    """Step until J no longer falls."""
    radius = np.inf
    forcing = FIRST_FORCING
    is_exact = False
    first_size = point.size
    predicted_gradient = None
    # Where the metric is part of the Hessian, the gradient's norm bounds how far J can still fall.
    is_bounded_by_prior = all(field.is_part for field in metric.fields)
    for _ in range(most_steps):
        x = point.x
        gradient, lower, upper = _in_orthant(problem.prior, x, point.gradient)
        if not np.isfinite(gradient).all():
            raise ConvergenceError("The solve did not converge: J has no finite gradient. Start elsewhere.")
        is_free = ~_is_active(x, gradient, lower, upper)
        metric.adapt(point, is_free)
        inverse = metric.inverse(is_free)
        norm = _norm(inverse, gradient)
        if predicted_gradient is not None:
            forcing = _forcing_term(_norm(inverse, gradient - predicted_gradient), history.residuals[-1])
        history.record(point.value, norm)
        negligible = _negligible_decrease(point, first_size)
        if norm == 0 or (is_bounded_by_prior and norm**2 / 2 <= negligible):
            return point
        history.require_another()

        tolerance = forcing * norm
        if is_bounded_by_prior:
            tolerance = max(tolerance, np.sqrt(negligible) / MARGIN)
        hessian = partial(point.hessian_action, is_exact=is_exact)
        solved = _bounded_step(hessian, metric, gradient, lower - x, upper - x, is_free, tolerance, radius)
        predicted = -_model_value(gradient, solved)
        is_accurate = forcing <= FIRST_FORCING and not solved.is_cut
        if is_accurate and predicted <= max(negligible, SMALL_DECREASE * point.size):
            return point

        trial, share = _line_search(problem, point, gradient, solved.step, (lower, upper))
        if trial is None:
            if predicted <= GAP * point.size + MARGIN * negligible:
                return point
            raise ConvergenceError(
                "The solve did not converge: no step makes progress. "
                "Start nearer, or give the unknowns bounds or a weight."
            )
        actual = point.value - trial.value
        ratio = (actual + point.noise) / (predicted + point.noise)
        radius = _next_radius(radius, solved, share, ratio)
        is_whole_step = share == 1 and not solved.is_cut
        is_exact = is_whole_step and actual < FAST_DECREASE * point.size
        predicted_gradient = gradient + share * solved.action
        point = trial
    raise ConvergenceError(
        f"The solve did not converge: after {most_steps} steps J still falls. "
        "Give the unknowns bounds or a larger weight."
    )


def _in_orthant(prior: Prior, x: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return J's gradient and the bounds, for a step in which no variable with a price on its magnitude changes sign.

    One that is zero takes the side to which the rest of J falls (Andrew and Gao, 2007).
    """
    if prior.magnitudes is None:
        return gradient, prior.lower, prior.upper
    signs = np.where(x, np.sign(x), np.where(gradient > 0, -1, 1)) * (prior.magnitudes > 0)
    lower = np.where(signs > 0, np.maximum(prior.lower, 0), prior.lower)
    upper = np.where(signs < 0, np.minimum(prior.upper, 0), prior.upper)
    return gradient + signs * prior.magnitudes, lower, upper


def _is_active(x: np.ndarray, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Mark the variables that are on a bound, and that the gradient does not lead off it."""
    at_lower = (x <= lower) & (gradient >= 0)
    at_upper = (x >= upper) & (gradient <= 0)
    return at_lower | at_upper


def _norm(inverse: Operator, gradient: np.ndarray) -> float:
    """Return a gradient's norm in the `inverse` of the metric."""
    return float(np.sqrt(max(0, gradient @ inverse(gradient))))


def _forcing_term(prediction_error: float, last_norm: float) -> float:
    """Return CG's relative tolerance from the error of the predicted gradient: Eisenstat and Walker's first choice."""
    return np.clip(prediction_error / last_norm, TIGHTEST, LOOSEST)


def _negligible_decrease(point: Point, first_size: float) -> float:
    """Return the decrease that is not worth a step. A J that falls to zero is measured by its first size."""
    return GAP**2 * point.size + point.noise + TIGHTEST**2 * first_size


def _next_radius(radius: float, solved: Solved, share: float, ratio: float) -> float:
    """Return the radius after a `share` of a step has gained this `ratio` of its predicted decrease."""
    if share < 1:
        return share * solved.length
    if ratio < POOR:
        return solved.length / 2
    if solved.is_cut and ratio > GOOD:
        return GROWTH * solved.length
    return radius


def _model_value(gradient: np.ndarray, solved: Solved) -> float:
    """Return the change of J that the quadratic model predicts for a step."""
    return solved.step @ (gradient + solved.action / 2)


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
    best: Solved | None = None
    first: Solved | None = None
    for _ in range(MOST_ACTIVE_SETS):
        solved = conjugate_gradients(hessian, metric.inverse(is_free), gradient + action, tolerance, radius)
        if first is None:
            first = solved
        step = step + solved.step
        action = action + solved.action
        crosses = (step < lower) | (step > upper)
        slope = gradient + action
        leads_inside = np.where(step <= lower, slope < 0, slope > 0)
        is_released = ~is_free & (lower < upper) & leads_inside
        if crosses.any():
            step = np.clip(step, lower, upper)
            action = hessian(step)
        candidate = Solved(step, action, max(first.length, solved.length), solved.is_cut)
        if best is None or _model_value(gradient, candidate) < _model_value(gradient, best):
            best = candidate
        is_free = (is_free & ~crosses) | is_released
        is_settled = not crosses.any() and _norm(metric.inverse(is_free), slope) <= 2 * tolerance
        descends_to_edge = solved.is_cut and _model_value(gradient, best) < 0
        if is_settled or descends_to_edge:
            break
    assert best is not None and first is not None
    if _model_value(gradient, best) < 0:
        return best
    return first._replace(is_cut=True)


def _line_search(
    problem: Problem, point: Point, gradient: np.ndarray, step: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]
) -> tuple[Point | None, float]:
    """Backtrack along the projected step. Return the new point or None, and the share of the step that leads there."""
    x = point.x
    share = 1.0
    while share > SHORTEST:
        moved = np.clip(x + share * step, *bounds)
        trial = problem.attempt(moved, point.guide)
        slope = gradient @ (moved - x)
        if trial is not None and slope < 0 and trial.value <= point.value + ARMIJO * slope + point.noise:
            return trial, share
        above_tangent = np.inf if trial is None else trial.value - point.value - slope
        share *= backtracking_factor(-slope, above_tangent)
    return None, 0.0
