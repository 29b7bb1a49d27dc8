"""Time stepping: the steps of a simulation, one after another."""

from dataclasses import dataclass

import numpy as np

from ..common.errors import ConvergenceError
from ..common.progress import progress
from .model import Model
from .newton import Newton, NoState
from .scales import Scales
from .solver import Solvers

#: A node's guess extrapolates by at most this multiple of the last node's change.
MOST_EXTRAPOLATION = 2.5


@dataclass(eq=False)
class Trajectory:
    """The consistent `states` (node, entry).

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


def initial_state(model: Model, solvers: Solvers, scales: Scales, start: np.ndarray | None) -> np.ndarray:
    """Return the `start`, or else the solution of the equations at t₀. The `scales` then include it."""
    scales.include(model.first_guess if start is None else start)
    if start is None:
        try:
            start = Newton(solvers, scales, model).solve(model.equation, 0, model.first_guess, model.first_guess.copy())
        except NoState as failure:
            raise ConvergenceError(failure_message(str(failure), model, 0.0, 0.0)) from None
        scales.include(start)
    return start


def step_through(
    model: Model, solvers: Solvers, tolerance: float, near: np.ndarray | None, start: np.ndarray | None = None
) -> Trajectory:
    """Solve for all nodes of the model's grid, from the `start` if there is one. `near` has similar states."""
    scales = Scales(model.discretisation.numbering, tolerance)
    states = np.empty((model.grid.size, len(model.first_guess)))
    states[0] = initial_state(model, solvers, scales, start)
    newton = Newton(solvers, scales, model)
    needs_no_guess = model.equation.is_linear and solvers.layout.is_direct
    ratios = _extrapolation_ratios(model.grid.times, needs_no_guess)
    most_corrections: list[float] = []
    # The state's departure from the similar trajectory is smoother than the state, so the guess extrapolates that.
    departure = states[0] if near is None else states[0] - near[0]
    change = np.zeros(len(departure))
    with progress("Simulating") as report:
        for node, ratio in enumerate(ratios, 1):
            guess = departure + ratio * change
            if near is not None:
                guess = guess + near[node]
            try:
                states[node] = state = newton.solve(model.equation, node, states[node - 1], guess)
            except NoState as failure:
                size = max(scales.largest(states[:node]))
                raise ConvergenceError(failure_message(str(failure), model, model.grid.times[node], size)) from None
            scales.include(state)
            last_departure = departure
            departure = state if near is None else state - near[node]
            change = departure - last_departure
            if len(newton.corrections) > len(most_corrections):
                most_corrections = newton.corrections
            report(node / len(ratios))
    relative_corrections = [tolerance * each for each in most_corrections]
    return Trajectory(states, scales, relative_corrections or [0.0])


def _extrapolation_ratios(times: np.ndarray, needs_no_guess: bool) -> list[float]:
    """Return for each node the multiple of the last change that it is expected to have."""
    lengths = np.diff(times)
    if needs_no_guess:
        return [0.0] * len(lengths)
    ratios = np.minimum(lengths[1:] / np.where(lengths[:-1], lengths[:-1], np.inf), MOST_EXTRAPOLATION)
    return np.append(0, ratios).tolist()


def failure_message(failure: str, model: Model, time: float, size: float) -> str:
    """Return what to tell the user about a step that has failed, after the state has reached a `size`."""
    laws = model.laws or "the equation"
    is_fixed = not model.grid.scheme.is_adaptive
    if failure == "blows up":
        return (
            f"The state blows up at t = {time:.4g} under the last control, after reaching {size:.3g}. Shorten "
            f"final_time, {'take shorter steps, ' * is_fixed}or give the control more reach by its bounds or its "
            "measure."
        )
    if failure == "is not finite":
        return f"At t = {time:.4g} the state reaches values at which {laws} is NaN or infinite; extend the law."
    if failure == "is inaccurate":
        return (
            f"The tolerance cannot be met at t = {time:.4g}, however short the sub-steps are. The state or its data "
            "may be singular there; smooth them, or raise tolerance."
        )
    cause = "is too sharp for it; " + ("take shorter steps" if is_fixed else "smooth it")
    if model.has_kinks:
        cause = "has a kink or a jump; round it off"
    if "enthalpy" in laws:
        cause += ". Or enthalpy stops rising there, as a Table does beyond its last point; add a row"
    return f"No state is found for the step to t = {time:.4g}, since {laws} {cause}."
