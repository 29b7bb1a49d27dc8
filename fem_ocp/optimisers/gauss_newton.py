"""The trust-region Gauss–Newton method for a few numbers within bounds (Moré, 1978).

The region is relative to the numbers' own sizes, so a start that is wrong by a factor is no worse in one unit than in
another. A number at zero has no size, and takes that at which it would change the misfit noticeably.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from ..common.errors import ConvergenceError
from ..common.tolerances import FIELD_TOLERANCE, GAP
from .history import History
from .protocols import Point, Problem

MOST_STEPS = 500
#: A step counts if J falls by this share of what the model predicts. Below `POOR` the region shrinks; above `GOOD` it grows.
ACCEPTABLE, POOR, GOOD = 1e-4, 0.25, 0.75
#: A number is never smaller than the change that would move the misfit by this share, where it had most effect.
NOTICEABLE = 1e-2
#: A step leaves a number this share of its value, unless the last was held so too. Coefficients seldom change sign.
KEPT_SHARE = 0.1
#: The steps leave out a combination of numbers whose scaled curvature is below this.
NEGLIGIBLE = 1e-11
#: A Hessian from within this relative distance is as good as the point's own.
UNCHANGED = 1e-4
#: The multiples of a number that are tried when small changes of it have no effect.
PROBES = (0.9, 1.1, 0.5, 2.0, 0.1, 10.0)


@dataclass
class Estimate:
    """The least J that was found.

    Attributes
    ----------
    is_idle
        Marks the numbers that have ceased to have any effect.
    """

    point: Point
    hessian: np.ndarray
    is_idle: np.ndarray


def minimise(problem: Problem, start: Point, history: History) -> Estimate:
    """Step until the numbers have five digits or J is flat, and look beyond a plateau."""
    point = start
    while True:
        estimate = _descend(problem, point, history)
        lower = _beyond_plateau(problem, estimate, start.x)
        if lower is None:
            return estimate
        point = lower


def _descend(problem: Problem, point: Point, history: History) -> Estimate:
    prior = problem.prior
    radius, last_length = 1.0, np.inf
    strongest = np.zeros(len(point.x))
    may_cross = np.zeros(len(point.x), bool)
    for _ in range(MOST_STEPS):
        gradient, hessian = point.gauss_newton()
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            raise ConvergenceError(
                f"The fit did not converge: J has no finite derivative at {point.x}. Start elsewhere."
            )
        strongest = np.maximum(strongest, hessian.diagonal())
        floor = NOTICEABLE * np.sqrt(2 * point.size / np.where(strongest > 0, strongest, np.inf))
        sizes = np.maximum(abs(point.x), floor)
        sizes[sizes == 0] = 1
        estimate = Estimate(point, hessian, _idle(point, hessian, strongest, sizes))
        keeps_sign = (abs(point.x) > floor) & ~may_cross
        lower = np.where(keeps_sign & (point.x > 0), np.maximum(prior.lower, KEPT_SHARE * point.x), prior.lower)
        upper = np.where(keeps_sign & (point.x < 0), np.minimum(prior.upper, KEPT_SHARE * point.x), prior.upper)
        model = _Model(
            gradient * sizes, sizes[:, None] * hessian * sizes, (lower - point.x) / sizes, (upper - point.x) / sizes
        )

        widest = model.step(max(radius, 1.0))
        length = abs(widest * sizes / np.where(point.x, abs(point.x), sizes)).max(initial=0)
        history.record(point.value, length)
        if model.decrease(widest) <= GAP**2 * point.size + point.noise / 10 or length <= FIELD_TOLERANCE / 10:
            return estimate
        history.require_another()

        trial, step, ratio, radius = _trust_region_step(problem, point, model, sizes, radius)
        if trial is None:
            if model.decrease(widest) <= GAP * point.size + 10 * point.noise or _is_kink(problem, point, sizes):
                return estimate
            raise ConvergenceError(
                f"The fit did not converge: no step from {point.x} makes progress. Start nearer, or give the unknowns "
                "bounds or a weight."
            )
        may_cross = (np.isclose(step, model.lower) | np.isclose(step, model.upper)) & (ratio > GOOD)
        point = trial
        # The steps shrink at least as fast as they did, which spares the last tangents.
        remaining = length**2 / last_length if last_length < np.inf else length
        if np.array_equal(step, widest) and length <= UNCHANGED and remaining <= FIELD_TOLERANCE / 10:
            history.record(point.value, remaining)
            return Estimate(point, hessian, estimate.is_idle)
        last_length = length
    raise ConvergenceError(
        f"The fit did not converge: after {MOST_STEPS} steps J still falls. Start nearer, or give the unknowns bounds "
        "or a weight."
    )


class _Model:
    """gradient · d + ½ d · hessian d for lower ≤ d ≤ upper, in the numbers' sizes."""

    def __init__(self, gradient: np.ndarray, hessian: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.gradient = gradient
        self.hessian = hessian
        self.lower = lower
        self.upper = upper
        self._free = np.flatnonzero((lower < upper) & ((hessian.diagonal() > 0) | (gradient != 0)))
        diagonal = hessian.diagonal()[self._free]
        self._norms = np.sqrt(np.where(diagonal > 0, diagonal, abs(gradient[self._free])))
        values, self._vectors = np.linalg.eigh(
            hessian[np.ix_(self._free, self._free)] / np.outer(self._norms, self._norms)
        )
        self._values = np.maximum(abs(values), NEGLIGIBLE)

    def decrease(self, step: np.ndarray) -> float:
        """Return how far it predicts that J falls."""
        return float(-step @ (self.gradient + self.hessian @ step / 2))

    def _damped(self, damping: float) -> np.ndarray:
        """Return Levenberg and Marquardt's step, from bounded least squares."""
        roots, free, norms = np.sqrt(self._values), self._free, self._norms
        matrix = np.vstack([roots[:, None] * self._vectors.T, np.diag(np.sqrt(damping) / norms)])
        right = np.append(-self._vectors.T @ (self.gradient[free] / norms) / roots, np.zeros(len(free)))
        unit = np.linalg.norm(right) or 1.0
        bounds = self.lower[free] * norms / unit, self.upper[free] * norms / unit
        step = np.zeros(len(self.gradient))
        step[free] = lsq_linear(matrix, right / unit, bounds, "bvls", tol=1e-14).x * unit / norms
        return np.asarray(np.clip(step, self.lower, self.upper))

    def step(self, radius: float) -> np.ndarray:
        """Return the best that is at most about this long."""
        if not len(self._free):
            return np.zeros(len(self.gradient))
        step = self._damped(0.0)
        if np.linalg.norm(step) <= radius:
            return step
        enough = np.linalg.norm(self.gradient[self._free]) / radius
        too_little = enough * 1e-30
        while enough > 1.2 * too_little:
            damping = np.sqrt(enough) * np.sqrt(too_little)
            if np.linalg.norm(self._damped(damping)) > radius:
                too_little = damping
            else:
                enough = damping
        return self._damped(enough)


def _trust_region_step(
    problem: Problem, point: Point, model: _Model, sizes: np.ndarray, radius: float
) -> tuple[Point | None, np.ndarray, float, float]:
    """Return the next point or None, the step, the ratio of J's decrease to the model's, and the next radius."""
    while True:
        step = model.step(radius)
        predicted, length = model.decrease(step), float(np.linalg.norm(step))
        x = np.clip(point.x + sizes * step, problem.prior.lower, problem.prior.upper)
        if np.array_equal(x, point.x) or not predicted > 0 or length < FIELD_TOLERANCE**2:
            return None, step, 0.0, radius
        trial = problem.attempt(x, point.guide)
        ratio = (point.value - trial.value + point.noise) / (predicted + point.noise) if trial else -np.inf
        if ratio < POOR:
            radius = length * (0.5 if ratio > 0 else 0.25)
        elif ratio > GOOD:
            radius = max(radius, length * (10 if abs(ratio - 1) < 0.01 else 2))
        if ratio > ACCEPTABLE:
            return trial, step, ratio, radius
        if predicted <= GAP**2 * point.size + point.noise:
            return None, step, ratio, radius


def _is_kink(problem: Problem, point: Point, sizes: np.ndarray) -> bool:
    """Return whether J rises on both sides of each number. At a kink it does, though its gradient is not zero."""
    for change in np.vstack([np.diag(sizes), -np.diag(sizes)]) * UNCHANGED:
        trial = problem.attempt(np.clip(point.x + change, problem.prior.lower, problem.prior.upper), point.guide)
        if trial is None or trial.value < point.value - GAP * point.size / 10:
            return False
    return True


def _idle(point: Point, hessian: np.ndarray, strongest: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Mark the numbers whose effect has all but vanished, as a film coefficient's does when it is huge."""
    curvature = hessian.diagonal()
    return np.asarray((curvature <= GAP * strongest) & (curvature * sizes**2 <= GAP * point.size))


def _beyond_plateau(problem: Problem, estimate: Estimate, start: np.ndarray) -> Point | None:
    """Return a lower point that a large change of one idle number reaches, if any."""
    point, best = estimate.point, None
    for entry in np.flatnonzero(estimate.is_idle & (problem.prior.lower < problem.prior.upper)):
        for value in {start[entry], *(point.x[entry] * factor for factor in PROBES)} - {point.x[entry]}:
            x = np.where(np.arange(len(start)) == entry, value, point.x)
            trial = problem.attempt(np.clip(x, problem.prior.lower, problem.prior.upper), point.guide)
            if trial and trial.value < (best or point).value - GAP * point.size:
                best = trial
    return best
