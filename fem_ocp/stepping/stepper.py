"""A simulation: the time steps, one after another."""

from dataclasses import dataclass

import numpy as np

from ..common.errors import ConvergenceError
from ..common.progress import progress
from .linearisation import Linearisation
from .model import Model
from .newton import Newton, NoState
from .scales import Scales
from .solver import Solvers

MOST_SHOTS = 50


@dataclass(eq=False)
class Trajectory:
    """The consistent `states` (time, entry).

    Attributes
    ----------
    scales
        Their ranges.
    corrections
        The sizes of Newton's, relative to those ranges, in the step that took the most.
    """

    states: np.ndarray
    scales: Scales
    corrections: list[float]


def simulate(model: Model, solvers: Solvers, tolerance: float, near: np.ndarray | None = None) -> Trajectory:
    """Solve each step to a `tolerance`, relative to the state's range. `near` is a trajectory that resembles this one."""
    with np.errstate(all="ignore"):
        if model.is_periodic:
            return _shoot(model, solvers, tolerance, near)
        return _step_through(model, solvers, tolerance, near)


def _step_through(
    model: Model, solvers: Solvers, tolerance: float, near: np.ndarray | None, start: np.ndarray | None = None
) -> Trajectory:
    """Take all steps, from the `start` if there is one."""
    scales = Scales(model.discretisation.numbering, tolerance)
    states = np.empty((len(model.times), len(model.first_guess)))
    newton = Newton(model.equation, solvers.later, scales)
    ratios = _extrapolation(model.times, model.equation.is_linear and solvers.later.layout.is_direct)
    step, corrections = 0, list[float]()
    try:
        scales.include(model.first_guess if start is None else start)
        if start is None:
            start = Newton(model.equation, solvers.first, scales).solve(0, model.first_guess, model.first_guess.copy())
        states[0] = start
        scales.include(start)
        departure, change = (start if near is None else start - near[0]), np.zeros(len(start))
        with progress("Simulating") as report:
            for step, ratio in enumerate(ratios, 1):
                # What the state differs from the other trajectory by is smoother than the state itself.
                guess = departure + ratio * change
                state = states[step] = newton.solve(
                    step, states[step - 1], guess if near is None else guess + near[step]
                )
                scales.include(state)
                before, departure = departure, (state if near is None else state - near[step])
                change = departure - before
                if len(newton.corrections) > len(corrections):
                    corrections = newton.corrections
                report(step / len(ratios))
    except NoState as failure:
        size = max(scales.largest(states[:step])) if step else 0.0
        raise ConvergenceError(_explained(str(failure), model, model.times[step], size)) from None
    return Trajectory(states, scales, [tolerance * each for each in corrections] or [0.0])


def _extrapolation(times: np.ndarray, is_needless: bool) -> list[float]:
    """Return for each step the multiple of the last change that it is expected to have."""
    steps = np.diff(times)
    return [0.0] * len(steps) if is_needless else np.append(0, np.minimum(steps[1:] / steps[:-1], 2)).tolist()


def _explained(failure: str, model: Model, time: float, size: float) -> str:
    laws = model.laws or "the equation"
    if failure == "blows up":
        return (
            f"The state blows up at t = {time:.4g} under the last control, after reaching {size:.3g}. Shorten "
            "final_time, give the control more reach by its bounds or its measure, or take shorter steps."
        )
    if failure == "is not finite":
        return f"At t = {time:.4g} the state reaches values at which {laws} is NaN or infinite; extend the law."
    cause = "has a kink or a jump; round it off" if model.has_kinks else "is too sharp for it; take shorter steps"
    return f"No state is found for the step to t = {time:.4g}, since {laws} {cause}."


def _shoot(model: Model, solvers: Solvers, tolerance: float, near: np.ndarray | None) -> Trajectory:
    """Find the start that is the end, by Newton's method. A step counts if it shortens the next (Deuflhard)."""
    is_owned = model.discretisation.numbering.is_owned
    zero = np.zeros(len(is_owned))
    run = _step_through(model, solvers, tolerance, near, model.first_guess if near is None else near[0])
    allowed = tolerance * len(model.times)
    for _ in range(MOST_SHOTS):
        states, linearisation = run.states, Linearisation(model, run.states, solvers)
        size = _error(run, linearisation)
        if size <= allowed:
            return run
        defect = (states[0] - states[-1]) * is_owned
        rtol = max(allowed / size / 10, 1e-12) if model.equation.is_linear else np.clip(size, allowed / size, 1e-2) / 10
        (change,) = linearisation.tangents([lambda step, defect=defect: zero if step else defect], rtol)  # type: ignore[misc]
        if model.equation.is_linear and max(run.scales.largest(change)) < 100 * max(
            run.scales.largest(states + change)
        ):
            scales = Scales(model.discretisation.numbering, tolerance)
            scales.include(states + change)
            return Trajectory(states + change, scales, [size, rtol * size])
        shorter = _shortened(model, solvers, run, linearisation, change)
        if shorter is None:
            if size <= 1e3 * allowed:  # a slow mode magnifies the steps' errors
                return run
            break
        run = shorter
    raise ConvergenceError(
        "With periodic=True no repeating state is found; give an initial_state that is nearer to one."
    )


def _error(run: Trajectory, linearisation: Linearisation, units: np.ndarray | None = None) -> float:
    """Estimate how far the start is from the periodic one, relative to the state's range."""
    error = linearisation.closure.precondition(run.states[-1] - run.states[0])
    return max(run.scales.largest(error / (run.scales.units if units is None else units)))


def _shortened(
    model: Model, solvers: Solvers, run: Trajectory, linearisation: Linearisation, change: np.ndarray
) -> Trajectory | None:
    size, length = _error(run, linearisation), 1.0
    while length > 1e-6:
        near = run.states + length * change
        try:
            trial = _step_through(model, solvers, run.scales.tolerance, near, near[0])
            if _error(trial, linearisation, run.scales.units) < (1 - length / 4) * size:
                return trial
        except ConvergenceError:
            pass
        length /= 3
    return None
