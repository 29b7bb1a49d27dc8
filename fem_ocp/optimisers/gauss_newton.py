"""The trust-region Gauss–Newton method for a few numbers within bounds (Moré, 1978).

The region is relative to the numbers' own sizes, so a start that is wrong by a factor is no worse in one unit than in
another. Coefficients seldom change sign, and often act through their products and ratios. So the steps are taken in
the numbers' logarithms, unless the last step was foreseen better in the numbers themselves.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ..common.errors import ConvergenceError
from ..common.tolerances import FIELD_TOLERANCE, GAP
from .history import History
from .protocols import Point, Problem
from .trust_region import QuadraticModel

MOST_STEPS = 500
#: In a valley that the data hardly see, the steps creep. They end when this many have gained less than `GAP` together.
PATIENCE = 10
#: A step counts if J falls by this share of the predicted decrease. Below `POOR` the region shrinks, and above `GOOD`
#: it grows.
ACCEPTABLE, POOR, GOOD = 1e-4, 0.25, 0.75
#: A number that is zero has no size, and takes the change that would move the misfit by this share.
NOTICEABLE = 1e-2
#: A step changes a number by at most this factor. After one such step towards zero, the next may cross it.
LARGEST_FACTOR = 10.0
#: A number has strayed if it ends beyond this factor from its start.
STRAYED = 15.0
#: A Hessian from within this relative distance is as good as the point's own.
UNCHANGED = 1e-4
#: The multiples of a number that are tried when small changes of it have no effect.
PROBES = (0.9, 1.1, 0.5, 2.0, 0.1, 10.0, 100.0)
CURE = "Start nearer, or give the unknowns bounds or a weight."


@dataclass
class Estimate:
    """The least J that was found, with its derivatives.

    Attributes
    ----------
    is_idle
        Marks the numbers that have no effect, even if they change by their own size.
    has_faded
        Marks those among them that once had one, as a film coefficient has before it becomes huge.
    """

    point: Point
    gradient: np.ndarray
    hessian: np.ndarray
    is_idle: np.ndarray
    has_faded: np.ndarray


def minimise(problem: Problem, start: Point, history: History) -> Estimate:
    """Step until the numbers have five digits or J is flat.

    A number that has strayed far from its start may have run into a limit of the model, such as a conductor without
    resistance, and be held there. So the search is then repeated from the start's other side, and the best one counts.
    """
    best = first = _local_minimum(problem, start, history)
    for x in _other_starts(problem, start.x, first):
        try:
            other = problem.attempt(x, start.guide)
            estimate = other and _local_minimum(problem, other, history)
        except ConvergenceError:
            continue
        if estimate and estimate.point.value < best.point.value - GAP * best.point.size:
            best = estimate
            if not _has_strayed(start.x, best).any():
                break
        elif estimate and np.allclose(estimate.point.x, best.point.x, UNCHANGED, 0) and not best.is_idle.any():
            break
    return best


def _local_minimum(problem: Problem, start: Point, history: History) -> Estimate:
    point = start
    while True:
        estimate = _Descent(problem, history, len(start.x)).run(point)
        lower = _beyond_plateau(problem, estimate, start.x)
        if lower is None:
            return estimate
        point = lower


def _has_strayed(start: np.ndarray, estimate: Estimate) -> np.ndarray:
    factors = estimate.point.x / np.where(start, start, np.nan)
    return np.asarray((factors < 1 / STRAYED) | (factors > STRAYED))


def _other_starts(problem: Problem, start: np.ndarray, estimate: Estimate) -> list[np.ndarray]:
    has_strayed = _has_strayed(start, estimate)
    if not has_strayed.any() or estimate.point.size <= estimate.point.noise:
        return []
    away = np.where(abs(estimate.point.x) > abs(start), -1, 1)
    starts = [
        np.where(has_strayed, start * 3.0**away, start),
        np.where(has_strayed, start * 3.0**-away, estimate.point.x),
        np.where(has_strayed, start * 10.0**away, start * 3.0**away),
    ]
    return [np.clip(x, problem.prior.lower, problem.prior.upper) for x in starts]


class _Chart:
    """Coordinates about x, in which each number has the size one.

    Those that `keep_sign` change by at most `LARGEST_FACTOR` towards zero, and in their logarithms unless it `is_linear`.
    """

    def __init__(self, x: np.ndarray, sizes: np.ndarray, keep_sign: np.ndarray, is_linear: bool) -> None:
        self.x = x
        self.sizes = sizes
        self._keep_sign = keep_sign
        self._logarithmic = keep_sign & (not is_linear)

    def point(self, step: np.ndarray) -> np.ndarray:
        """Return the numbers that a step leads to."""
        factors = np.exp(np.where(self._logarithmic, np.sign(self.x) * step, 0))
        return np.where(self._logarithmic, self.x * factors, self.x + self.sizes * step)

    def step_to(self, x: np.ndarray) -> np.ndarray:
        """Return the step that leads to some numbers, or as far towards them as any may."""
        factors = np.maximum(x / np.where(self._keep_sign, self.x, 1), 1 / LARGEST_FACTOR)
        changes = np.where(self._logarithmic, np.log(np.minimum(factors, LARGEST_FACTOR)), factors - 1)
        return np.where(self._keep_sign, np.where(self.x < 0, -changes, changes), (x - self.x) / self.sizes)

    def model(self, estimate: Estimate, lower: np.ndarray, upper: np.ndarray) -> QuadraticModel:
        """Return J's, for numbers within two bounds."""
        hessian = self.sizes[:, None] * estimate.hessian * self.sizes
        return QuadraticModel(estimate.gradient * self.sizes, hessian, self.step_to(lower), self.step_to(upper))


class _Descent:
    """The steps from one start."""

    def __init__(self, problem: Problem, history: History, count: int) -> None:
        self._problem = problem
        self._history = history
        self._radius = 1.0
        self._strongest = np.zeros(count)
        self._largest = np.zeros(count)
        self._may_cross = np.zeros(count, bool)
        self._is_linear = False

    def run(self, point: Point) -> Estimate:
        """Return where they end."""
        prior, last_length = self._problem.prior, 0.0
        values = deque([np.inf], maxlen=PATIENCE)
        for _ in range(MOST_STEPS):
            estimate, chart = self._expanded(point)
            model = chart.model(estimate, prior.lower, prior.upper)
            widest = model.step(max(self._radius, 1.0))
            length = abs(widest * chart.sizes / np.where(point.x, abs(point.x), chart.sizes)).max(initial=0)
            self._history.record(point.value, length)
            if model.decrease(widest) <= GAP**2 * point.size + point.noise / 10 or length <= FIELD_TOLERANCE / 10:
                return estimate
            if values[0] - point.value <= GAP * point.size:
                return estimate
            values.append(point.value)
            self._history.require_another()

            trial, step = self._step(estimate, chart, model)
            if trial is None:
                if model.decrease(widest) <= GAP * point.size + 10 * point.noise or _is_kink(
                    self._problem, point, chart
                ):
                    return estimate
                raise ConvergenceError(f"The fit did not converge: no step from {point.x} makes progress. {CURE}")
            # The steps shrink at least as fast as they did, which spares the last tangents.
            remaining = length**2 / max(last_length, length)
            if np.array_equal(step, widest) and length <= UNCHANGED and remaining <= FIELD_TOLERANCE / 10:
                self._history.record(trial.value, remaining)
                return replace(estimate, point=trial)
            point, last_length = trial, length
        raise ConvergenceError(f"The fit did not converge: after {MOST_STEPS} steps J still falls. {CURE}")

    def _expanded(self, point: Point) -> tuple[Estimate, _Chart]:
        with np.errstate(all="ignore"):
            gradient, hessian = point.gauss_newton()
        # On its bound a number may have no derivative, as a time constant of zero has none.
        prior = self._problem.prior
        counts = np.isfinite(gradient) | (prior.lower < point.x) & (point.x < prior.upper) | (not self._largest.any())
        gradient, hessian = np.where(counts, gradient, 0), np.where(np.outer(counts, counts), hessian, 0)
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            raise ConvergenceError(
                f"The fit did not converge: J has no finite derivative at {point.x}. Start elsewhere."
            )
        self._strongest = np.maximum(self._strongest, hessian.diagonal())
        self._largest = np.maximum(self._largest, abs(point.x))
        noticed = NOTICEABLE * np.sqrt(2 * point.size / np.where(self._strongest > 0, self._strongest, np.inf))
        # A number that passes near zero keeps some of the size that it has had.
        least = np.minimum(noticed, np.where(self._largest > 0, self._largest / LARGEST_FACTOR**2, np.inf))
        sizes = np.maximum(abs(point.x), least)
        sizes[sizes == 0] = 1
        is_idle = hessian.diagonal() * sizes**2 <= GAP * point.size
        has_faded = is_idle & (hessian.diagonal() <= GAP * self._strongest)
        keeps_sign = (abs(point.x) > least) & ~self._may_cross
        return Estimate(point, gradient, hessian, is_idle, has_faded), _Chart(
            point.x, sizes, keeps_sign, self._is_linear
        )

    def _step(self, estimate: Estimate, chart: _Chart, model: QuadraticModel) -> tuple[Point | None, np.ndarray]:
        """Return the next point or None, and the step. It adapts the radius."""
        point, lower, upper = estimate.point, self._problem.prior.lower, self._problem.prior.upper
        while True:
            step = model.step(self._radius)
            predicted, length = model.decrease(step), float(np.linalg.norm(step))
            if not predicted > 0 or length < FIELD_TOLERANCE**2:
                return None, step
            trial = self._attempt(point, chart.point(step))
            if trial is None and length < NOTICEABLE and (held := self._held_by_walls(point, chart, step)).any():
                lower, upper = np.where(held, point.x, [lower, upper])
                model = chart.model(estimate, lower, upper)
                continue
            decrease = point.value - trial.value + point.noise if trial else -np.inf
            ratio = decrease / (predicted + point.noise)
            if ratio > ACCEPTABLE:
                assert trial is not None
                miss = abs(model.decrease((trial.x - point.x) / chart.sizes) - decrease)
                self._is_linear = miss < min(NOTICEABLE * trial.size, abs(predicted - decrease)) + GAP * decrease
                self._radius = _next_radius(self._radius, length, 1.0 if self._is_linear else ratio)
                self._may_cross = np.isclose(trial.x * LARGEST_FACTOR, point.x, 1e-9, 0) & (ratio > GOOD)
                return trial, step
            self._radius = _next_radius(self._radius, length, ratio)
            if predicted <= GAP**2 * point.size + point.noise:
                return None, step

    def _attempt(self, point: Point, x: np.ndarray) -> Point | None:
        lower, upper = self._problem.prior.lower, self._problem.prior.upper
        for bound in (lower, upper):  # the logarithms' rounding must not leave a number just off its bound
            x = np.where(np.isclose(x, bound, 1e-14, 0), bound, x)
        trial: Point | None = self._problem.attempt(np.clip(x, lower, upper), point.guide)
        return trial

    def _held_by_walls(self, point: Point, chart: _Chart, step: np.ndarray) -> np.ndarray:
        """Mark the numbers whose own part of a short step leads to where J is not defined."""
        return np.array([part.any() and self._attempt(point, chart.point(part)) is None for part in np.diag(step)])


def _next_radius(radius: float, length: float, ratio: float) -> float:
    if ratio < POOR:
        return length * (0.5 if ratio > 0 else 0.25)
    if ratio > GOOD:
        return max(radius, length * (10 if abs(ratio - 1) < 0.01 else 2))
    return radius


def _is_kink(problem: Problem, point: Point, chart: _Chart) -> bool:
    """Return whether J rises on both sides of each number. At a kink it does, though its gradient is not zero."""
    for change in np.vstack([np.diag(chart.sizes), -np.diag(chart.sizes)]) * UNCHANGED:
        trial = problem.attempt(np.clip(point.x + change, problem.prior.lower, problem.prior.upper), point.guide)
        if trial is None or trial.value < point.value - GAP * point.size / 10:
            return False
    return True


def _beyond_plateau(problem: Problem, estimate: Estimate, start: np.ndarray) -> Point | None:
    """Return a lower point that a large change of one idle number reaches, if any."""
    point, best = estimate.point, None
    for entry in np.flatnonzero(estimate.is_idle & (problem.prior.lower < problem.prior.upper)):
        now, curvature = point.x[entry], estimate.hessian[entry, entry]
        newton = -estimate.gradient[entry] / curvature if curvature > 0 else 0.0
        values = {start[entry], *(now * factor for factor in PROBES), *(now + newton * 0.1**k for k in range(4))}
        for value in sorted(values - {now}):
            x = np.where(np.arange(len(start)) == entry, value, point.x)
            trial = problem.attempt(np.clip(x, problem.prior.lower, problem.prior.upper), point.guide)
            if trial and trial.value < (best or point).value - GAP * point.size:
                best = trial
    return best
