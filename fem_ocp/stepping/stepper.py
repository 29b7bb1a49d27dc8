"""Time stepping: the steps of a simulation, one after another."""

from dataclasses import dataclass

import numpy as np

from ..common.errors import ConvergenceError
from ..common.progress import progress
from .model import Model
from .newton import Newton, NoState
from .scales import Scales
from .solver import Solvers

#: A step's guess extrapolates by at most this multiple of the last step's change.
MOST_EXTRAPOLATION = 2


@dataclass(eq=False)
class Trajectory:
    """The consistent `states` (time, entry).

    Attributes
    ----------
    scales
        The states' ranges.
    corrections
        The sizes of Newton's corrections, relative to those ranges, in the step that took the most.
    """

    states: np.ndarray
    scales: Scales
    corrections: list[float]


def step_through(
    model: Model, solvers: Solvers, tolerance: float, near: np.ndarray | None, start: np.ndarray | None = None
) -> Trajectory:
    """Take all steps, from the `start` if there is one. `near` holds the states of a similar trajectory."""
    scales = Scales(model.discretisation.numbering, tolerance)
    states = np.empty((len(model.times), len(model.first_guess)))
    newton = Newton(model.equation, solvers.later, scales, model.has_kinks)
    needs_no_guess = model.equation.is_linear and solvers.later.layout.is_direct
    ratios = _extrapolation_ratios(model.times, needs_no_guess)
    step = 0
    most_corrections: list[float] = []
    try:
        scales.include(model.first_guess if start is None else start)
        if start is None:
            initial_newton = Newton(model.equation, solvers.first, scales, model.has_kinks)
            start = initial_newton.solve(0, model.first_guess, model.first_guess.copy())
        states[0] = start
        scales.include(start)
        # The state's departure from the similar trajectory is smoother than the state, so the guess extrapolates that.
        departure = start if near is None else start - near[0]
        change = np.zeros(len(start))
        with progress("Simulating") as report:
            for step, ratio in enumerate(ratios, 1):
                guess = departure + ratio * change
                if near is not None:
                    guess = guess + near[step]
                state = newton.solve(step, states[step - 1], guess)
                states[step] = state
                scales.include(state)
                last_departure = departure
                departure = state if near is None else state - near[step]
                change = departure - last_departure
                if len(newton.corrections) > len(most_corrections):
                    most_corrections = newton.corrections
                report(step / len(ratios))
    except NoState as failure:
        size = max(scales.largest(states[:step])) if step else 0.0
        raise ConvergenceError(_failure_message(str(failure), model, model.times[step], size)) from None
    relative_corrections = [tolerance * each for each in most_corrections]
    return Trajectory(states, scales, relative_corrections or [0.0])


def _extrapolation_ratios(times: np.ndarray, needs_no_guess: bool) -> list[float]:
    """Return for each step the multiple of the last change that it is expected to have."""
    lengths = np.diff(times)
    if needs_no_guess:
        return [0.0] * len(lengths)
    ratios = np.minimum(lengths[1:] / lengths[:-1], MOST_EXTRAPOLATION)
    return np.append(0, ratios).tolist()


def _failure_message(failure: str, model: Model, time: float, size: float) -> str:
    """Return what to tell the user about a step that has failed, after the state has reached a `size`."""
    laws = model.laws or "the equation"
    if failure == "blows up":
        return (
            f"The state blows up at t = {time:.4g} under the last control, after reaching {size:.3g}. Shorten "
            "final_time, give the control more reach by its bounds or its measure, or take shorter steps."
        )
    if failure == "is not finite":
        return f"At t = {time:.4g} the state reaches values at which {laws} is NaN or infinite; extend the law."
    cause = "has a kink or a jump; round it off" if model.has_kinks else "is too sharp for it; take shorter steps"
    if "enthalpy" in laws:
        cause += ". Or enthalpy stops rising there, as a Table does beyond its last point; add a row"
    return f"No state is found for the step to t = {time:.4g}, since {laws} {cause}."
