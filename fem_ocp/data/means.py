"""Under a fixed scheme, a forcing with a pulse or a jump that the steps would miss acts by its mean over each step.

A scheme misses the integral of smooth data too, by its order of accuracy, and those are read as the paper reads them.
What counts here is a miss that no smooth curve through the scheme's own values explains.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from firedrake import TestFunction, dx
from scipy.interpolate import CubicSpline

from ..forms.components import Component
from ..time.schemes import Scheme
from ..time.steps import Instant
from .evaluators import load_evaluator
from .histories import MEAN_ROUGHNESS, History
from .measures import times
from .snapshots import Snapshot

#: This share of an integral may be missed.
TOLERATED = 0.02


def is_missed(history: History, scheme: Scheme, V: Any, component: Component) -> bool:
    """Return whether a scheme would miss a source of some `component` of V, or a load."""
    try:
        survey = history.survey(MEAN_ROUGHNESS)
    except Exception:  # it has no values between the steps, as a dictionary has none
        return False
    if survey is None:
        return False
    steps = history.steps
    step, fraction, weights = history.quadrature()
    weights = weights * steps.lengths[step - 1]
    between = list(map(steps.instant, step.tolist(), fraction.tolist()))
    ends = [steps.instant(1, 0.0, side=1), *map(steps.end, range(1, steps.count + 1))]

    def misses(signals: Callable[[list[Instant]], np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return what the scheme misses of some signals' integrals beyond a smooth curve, in all, and their values."""
        fine, coarse = np.split(np.nan_to_num(signals([*between, *ends]), posinf=0, neginf=0), [len(between)])
        true = weights @ fine
        by_spline = CubicSpline(steps.times, coarse).integrate(0, steps.final_time)
        unexplained = abs(true - by_spline) - abs(np.trapezoid(coarse, steps.times, axis=0) - by_spline)
        taken = sum(
            rule.weights[-1] * steps.lengths @ (coarse[1:] if rule.data else coarse[:-1]) for rule in scheme.forcings
        )
        return unexplained, abs(true - taken), fine

    def numbers(instants: list[Instant]) -> np.ndarray:
        times = np.array([steps.time_to_read(each) for each in instants])
        order = np.argsort(times)
        return survey.signals(times[order])[np.argsort(order)]

    # Assembly is dear, so it waits until one of the numbers in the expression is seen to be rough.
    if not len(survey.breaks):
        unexplained, _, fine = misses(numbers)
        variation = weights @ abs(fine - weights @ fine / steps.final_time)
        if not (unexplained > TOLERATED * variation + 1e-9 * weights @ abs(fine)).any():
            return False
    history.varies, varied = True, history.varies
    try:
        unexplained, missed, fine = misses(_heat(history, V, component))
    finally:
        history.varies = varied
    allowed = TOLERATED * (weights @ fine).sum()
    if not allowed:  # an unknown factor may be zero for now
        return bool(len(survey.jumps)) and any(each.variables for each in history.distinct())
    return bool(((unexplained > allowed) & (missed > allowed)).any())


def _heat(history: History, V: Any, component: Component) -> Callable[[list[Instant]], np.ndarray]:
    """Return the function from some instants to the heat that goes in at each, and the heat that goes out."""
    test = component.of(TestFunction(V))
    evaluator = load_evaluator(V, lambda each: each if isinstance(each, ufl.Form) else times(each, test) * dx)

    def in_and_out(sample: Snapshot) -> np.ndarray:
        entries = np.zeros(1)
        if not sample.is_zero:
            is_assembled = not isinstance(sample.source, ufl.Form | ufl.classes.Expr)
            entries = sample.arrays[0] if is_assembled else evaluator(sample.with_values())
        return np.asarray(history.data.comm.allreduce(np.array([entries.clip(0).sum(), (-entries).clip(0).sum()])))

    def signals(instants: list[Instant]) -> np.ndarray:
        samples = [history.at(each) for each in instants]
        known = {key: in_and_out(each) for key, each in {id(each): each for each in samples}.items()}
        return np.array([known[id(each)] for each in samples])

    return signals


def act_by_means(history: History) -> None:
    """Give a history its `means`. Points in a row that have the same sample are joined."""
    history.varies = True
    means: list[list[tuple[float, Instant]]] = [[] for _ in range(history.steps.count)]
    for step, fraction, weight in zip(*(each.tolist() for each in history.quadrature()), strict=True):
        points, instant = means[step - 1], history.steps.instant(step, fraction)
        if points and history.at(points[-1][1]) is history.at(instant):
            weight += points.pop()[0]
        points.append((weight, instant))
    history.means = means
