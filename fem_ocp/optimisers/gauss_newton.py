"""The trust-region Gauss–Newton method for a few numbers within bounds (Moré, 1978).

The region is relative to the numbers' own sizes, so a start that is wrong by a factor is no worse in one unit than in
another. Coefficients seldom change sign, and often act through their products and ratios. So the steps are taken in
the numbers' logarithms, unless the last step was predicted better in the numbers themselves.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from ..common.errors import ConvergenceError, StoppedShort
from ..common.tolerances import FIELD_TOLERANCE, GAP
from .estimate import UNCHANGED, Estimate
from .history import History
from .protocols import Point, Problem
from .restarts import best_of_restarts
from .trust_region import QuadraticModel

MOST_STEPS = 500
#: In a valley that the data hardly see, the steps creep. They end when this many have gained less than `GAP` together.
PATIENCE = 10
#: The search ends once the next step is below this share of each number.
STEP_TOLERANCE = FIELD_TOLERANCE / 10
#: A change of J is surely above its noise if it is larger by this factor, and surely below if it is as much smaller.
NOISE_MARGIN = 10
#: At a kink, no small change of one number lowers J by this share of its size.
KINK_TOLERANCE = GAP / 10

#: A step counts if J falls by this share of the predicted decrease. Below `POOR` the region shrinks, and above `GOOD`
#: it grows.
ACCEPTABLE, POOR, GOOD = 1e-4, 0.25, 0.75
#: The region shrinks to the first share of a poor step, or to the second if J has risen.
SHRINKAGE, FAST_SHRINKAGE = 0.5, 0.25
#: The region grows to the first multiple of a good step, or to the second if the model was exact.
GROWTH, FAST_GROWTH = 2, 10
#: The model counts as exact if the actual decrease is within this share of the predicted one.
EXACT = 0.01

#: A number that is zero has no size, and takes the change that would move the misfit by this share.
NOTICEABLE = 1e-2
#: A step changes a number by at most this factor. After one such step towards zero, the next may cross it.
LARGEST_FACTOR = 10.0
#: A step has changed a number by `LARGEST_FACTOR` if it has done so to this relative tolerance.
FACTOR_TOLERANCE = 1e-9
#: The rounding of logarithms may leave a number this share of its bound away from it. It is then put on the bound.
NEAR_BOUND = 1e-14

CURE = "Start nearer, or give the unknowns bounds or a weight."


def minimise(problem: Problem, start: Point, history: History) -> Estimate:
    """Step until the numbers have five digits or J is flat, with the safeguards of `restarts`."""

    def descend(point: Point) -> Estimate:
        return _Descent(problem, history, len(point.x)).run(point)

    return best_of_restarts(problem, start, descend)


class _Chart:
    """Coordinates about x, in which each number has the size one.

    The numbers that `keep_sign` change by at most `LARGEST_FACTOR` towards zero. Their coordinates are their
    logarithms, unless the chart `is_linear`.
    """

    def __init__(self, x: np.ndarray, sizes: np.ndarray, keep_sign: np.ndarray, is_linear: bool) -> None:
        self.x = x
        self.sizes = sizes
        self._keep_sign = keep_sign
        self._logarithmic = np.zeros_like(keep_sign) if is_linear else keep_sign

    def point(self, step: np.ndarray) -> np.ndarray:
        """Return the numbers that a step leads to."""
        factors = np.exp(np.where(self._logarithmic, np.sign(self.x) * step, 0))
        return np.where(self._logarithmic, self.x * factors, self.x + self.sizes * step)

    def step_to(self, x: np.ndarray) -> np.ndarray:
        """Return the step that leads to some numbers, or as far towards them as any may."""
        factors = np.maximum(x / np.where(self._keep_sign, self.x, 1), 1 / LARGEST_FACTOR)
        changes = np.where(self._logarithmic, np.log(np.minimum(factors, LARGEST_FACTOR)), factors - 1)
        signed_changes = np.where(self.x < 0, -changes, changes)
        return np.where(self._keep_sign, signed_changes, (x - self.x) / self.sizes)

    def relative_length(self, step: np.ndarray) -> float:
        """Return a step's largest share of a number. A number that is zero is measured by its size."""
        magnitudes = np.where(self.x, abs(self.x), self.sizes)
        return abs(step * self.sizes / magnitudes).max(initial=0)

    def model(self, estimate: Estimate, lower: np.ndarray, upper: np.ndarray) -> QuadraticModel:
        """Return the quadratic model of J in these coordinates, for numbers within two bounds."""
        hessian = self.sizes[:, None] * estimate.hessian * self.sizes
        return QuadraticModel(estimate.gradient * self.sizes, hessian, self.step_to(lower), self.step_to(upper))


class _Descent:
    """The steps from one start."""

    def __init__(self, problem: Problem, history: History, count: int) -> None:
        self._problem = problem
        self._history = history
        self._radius = 1.0
        self._largest_curvature = np.zeros(count)
        self._largest_magnitude = np.zeros(count)
        self._may_cross_zero = np.zeros(count, bool)
        self._is_linear = False

    def run(self, point: Point) -> Estimate:
        """Return the minimum that the steps reach from a point."""
        prior = self._problem.prior
        last_length = 0.0
        recent_values = deque([np.inf], maxlen=PATIENCE)
        for _ in range(MOST_STEPS):
            estimate, chart = self._expanded(point)
            model = chart.model(estimate, prior.lower, prior.upper)
            # A region that has shrunk must not pass for convergence.
            widest = model.step(max(self._radius, 1.0))
            predicted = model.decrease(widest)
            length = chart.relative_length(widest)
            self._history.record(point.value, length)
            if _has_converged(point, predicted, length, recent_values[0]):
                return estimate
            recent_values.append(point.value)
            self._history.require_another()

            trial, step = self._step(estimate, chart, model)
            if trial is None:
                is_near_minimum = predicted <= GAP * point.size + NOISE_MARGIN * point.noise
                if is_near_minimum or _is_kink(self._problem, point, chart):
                    return estimate
                raise StoppedShort(
                    f"The search for the unknowns did not converge: no step from {point.x} makes progress. {CURE}",
                    point,
                )
            # The steps shrink at least as fast as they did, which spares the last tangents.
            remaining = length**2 / max(last_length, length)
            if np.array_equal(step, widest) and length <= UNCHANGED and remaining <= STEP_TOLERANCE:
                self._history.record(trial.value, remaining)
                return replace(estimate, point=trial)
            point, last_length = trial, length
        raise ConvergenceError(
            f"The search for the unknowns did not converge: after {MOST_STEPS} steps J still falls. {CURE}"
        )

    def _derivatives(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Gauss–Newton Hessian, or raise if they are not finite."""
        with np.errstate(all="ignore"):
            gradient, hessian = point.gauss_newton()
        # A number that has run onto its bound may have no derivative there, as a time constant of zero has none.
        if self._largest_magnitude.any():
            prior = self._problem.prior
            is_inside = (prior.lower < point.x) & (point.x < prior.upper)
            counts = np.isfinite(gradient) | is_inside
            gradient = np.where(counts, gradient, 0)
            hessian = np.where(np.outer(counts, counts), hessian, 0)
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            raise ConvergenceError(
                f"The search for the unknowns did not converge: J has no finite derivative at {point.x}. "
                "Start elsewhere."
            )
        return gradient, hessian

    def _expanded(self, point: Point) -> tuple[Estimate, _Chart]:
        """Return a point with its derivatives, and the coordinates for the step from it."""
        gradient, hessian = self._derivatives(point)
        curvature = hessian.diagonal()
        self._largest_curvature = np.maximum(self._largest_curvature, curvature)
        self._largest_magnitude = np.maximum(self._largest_magnitude, abs(point.x))

        least_sizes = self._least_sizes(point)
        sizes = np.maximum(abs(point.x), least_sizes)
        sizes[sizes == 0] = 1
        keep_sign = (abs(point.x) > least_sizes) & ~self._may_cross_zero
        chart = _Chart(point.x, sizes, keep_sign, self._is_linear)

        is_idle = curvature * sizes**2 <= GAP * point.size
        has_faded = is_idle & (curvature <= GAP * self._largest_curvature)
        return Estimate(point, gradient, hessian, is_idle, has_faded), chart

    def _least_sizes(self, point: Point) -> np.ndarray:
        """Return the size that each number has near zero: a change that J notices, or a share of what it has been."""
        curvature, magnitude = self._largest_curvature, self._largest_magnitude
        noticed = NOTICEABLE * np.sqrt(2 * point.size / np.where(curvature > 0, curvature, np.inf))
        remembered = np.where(magnitude > 0, magnitude / LARGEST_FACTOR**2, np.inf)
        return np.minimum(noticed, remembered)

    def _step(self, estimate: Estimate, chart: _Chart, model: QuadraticModel) -> tuple[Point | None, np.ndarray]:
        """Shrink the region until a step is accepted. Return the next point or None, and the step."""
        point = estimate.point
        lower, upper = self._problem.prior.lower, self._problem.prior.upper
        while True:
            step = model.step(self._radius)
            predicted = model.decrease(step)
            length = float(np.linalg.norm(step))
            if not predicted > 0 or length < FIELD_TOLERANCE**2:
                return None, step
            trial = self._attempt(point, chart.point(step))
            if trial is None and length < NOTICEABLE:
                held = self._held_by_walls(point, chart, step)
                if held.any():
                    lower = np.where(held, point.x, lower)
                    upper = np.where(held, point.x, upper)
                    model = chart.model(estimate, lower, upper)
                    continue

            actual = -np.inf if trial is None else point.value - trial.value + point.noise
            ratio = actual / (predicted + point.noise)
            if trial is not None and ratio > ACCEPTABLE:
                linear_prediction = model.decrease((trial.x - point.x) / chart.sizes)
                self._is_linear = _favours_linear_chart(actual, predicted, linear_prediction, trial.size)
                self._radius = _next_radius(self._radius, length, 1.0 if self._is_linear else ratio)
                has_shrunk_fully = np.isclose(trial.x * LARGEST_FACTOR, point.x, rtol=FACTOR_TOLERANCE, atol=0)
                self._may_cross_zero = has_shrunk_fully & (ratio > GOOD)
                return trial, step
            self._radius = _next_radius(self._radius, length, ratio)
            if predicted <= GAP**2 * point.size + point.noise:
                return None, step

    def _attempt(self, point: Point, x: np.ndarray) -> Point | None:
        """Return the point for x within its bounds, or None if J is not defined there."""
        lower, upper = self._problem.prior.lower, self._problem.prior.upper
        for bound in (lower, upper):
            x = np.where(np.isclose(x, bound, rtol=NEAR_BOUND, atol=0), bound, x)
        trial: Point | None = self._problem.attempt(np.clip(x, lower, upper), point.guide)
        return trial

    def _held_by_walls(self, point: Point, chart: _Chart, step: np.ndarray) -> np.ndarray:
        """Mark the numbers whose own part of a short step leads to where J is not defined."""
        return np.array([part.any() and self._attempt(point, chart.point(part)) is None for part in np.diag(step)])


def _has_converged(point: Point, predicted: float, length: float, earlier_value: float) -> bool:
    """Return whether the next step gains nothing or is short, or J has hardly fallen from an earlier value."""
    is_flat = predicted <= GAP**2 * point.size + point.noise / NOISE_MARGIN
    is_short = length <= STEP_TOLERANCE
    is_creeping = earlier_value - point.value <= GAP * point.size
    return is_flat or is_short or is_creeping


def _favours_linear_chart(actual: float, predicted: float, linear_prediction: float, size: float) -> bool:
    """Return whether the model in the numbers themselves has predicted a decrease well, and no worse than the chart."""
    linear_error = abs(linear_prediction - actual)
    chart_error = abs(predicted - actual)
    return linear_error < min(NOTICEABLE * size, chart_error) + GAP * actual


def _next_radius(radius: float, length: float, ratio: float) -> float:
    """Return the radius after a step of this `length` has gained this `ratio` of its predicted decrease."""
    if ratio < POOR:
        return length * (SHRINKAGE if ratio > 0 else FAST_SHRINKAGE)
    if ratio > GOOD:
        growth = FAST_GROWTH if abs(ratio - 1) < EXACT else GROWTH
        return max(radius, length * growth)
    return radius


def _is_kink(problem: Problem, point: Point, chart: _Chart) -> bool:
    """Return whether J rises on both sides of each number. At a kink it does, though its gradient is not zero."""
    for change in np.vstack([np.diag(chart.sizes), -np.diag(chart.sizes)]) * UNCHANGED:
        trial = problem.attempt(np.clip(point.x + change, problem.prior.lower, problem.prior.upper), point.guide)
        if trial is None or trial.value < point.value - KINK_TOLERANCE * point.size:
            return False
    return True
