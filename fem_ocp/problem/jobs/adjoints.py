"""The adjoint at t₀ … t_N, as a solution reports it, from the multipliers of the steps."""

from dataclasses import replace

import numpy as np

from ...all_at_once.system.schemes import Scheme
from ...stepping.functional import Functional
from ...stepping.reduced import Point
from ...stepping.solver import Solver
from ..modelling.sensors import SensorBuilder

#: An iterative solve for the adjoint at t₀ or at T reduces its error by this factor.
TOLERANCE = 1e-10


def adjoint_at_times(
    point: Point, adjoints: np.ndarray | None, sensors: SensorBuilder, scheme: Scheme, is_paper_like: bool
) -> np.ndarray:
    """Return the adjoint at t₀ … t_N as the all-at-once solver defines it, from the multipliers of the steps."""
    with np.errstate(all="ignore"):
        values = np.where(point.model.given_later, 0.0, point.adjoints if adjoints is None else adjoints)
        if scheme.theta == 1:
            values[0] = values[-1] if point.model.is_periodic else _first_adjoint(point, values[1], sensors)
        elif is_paper_like:
            later = _terminal_adjoint(point)
            for step in range(len(values) - 1, 0, -1):
                earlier = 2 * values[step] - later
                values[step] = later
                later = earlier
            values[0] = later
        else:
            scheme.recover_control(values)
    return np.asarray(values)


def _solve_transposed(point: Point, matrix: np.ndarray, load: np.ndarray) -> np.ndarray:
    solver = Solver(point.problem.solvers.later.layout)
    solver.renew(np.nan_to_num(matrix, posinf=0, neginf=0))
    solution = solver.solve(np.nan_to_num(load, posinf=0, neginf=0), TOLERANCE, transposed=True)
    return np.where(point.model.given_later, 0.0, solution)


def _with_first_weight(cost: Functional) -> Functional:
    """Return a cost at t₀ alone, with the weight that it has in the first step."""
    return cost.transformed(lambda total: [replace(each, weights=each.weights[1:2]) for each in total.summands])


def _with_weight(series: Functional, weight: float) -> Functional:
    """Return a series at t₀ alone, times a weight."""
    return series.transformed(lambda total: [replace(each, weights=np.array([weight])) for each in total.summands])


def _first_adjoint(point: Point, after: np.ndarray, sensors: SensorBuilder) -> np.ndarray:
    """Return backward Euler's adjoint at t₀. It takes one more step, with the running cost at t₀."""
    model, start = point.model, point.states[:1]
    running = [_with_first_weight(cost) for name, cost in model.costs.items() if name != "terminal"]
    load = np.zeros(start.shape)
    for cost in running:
        cost.add_state_gradient(start, load)
    readings = point.series[: len(sensors.first_weights), 0]
    weighted_misfits = sensors.first_weights * (readings - sensors.first_targets)
    for series, misfit in zip(model.series, weighted_misfits, strict=False):
        _with_weight(series, misfit).add_state_gradient(start, load)
    on_end, on_start = model.equation.jacobians(1, start[0], start[0])
    from_next_step = model.discretisation.pattern.multiply(on_start, after, transposed=True)
    return _solve_transposed(point, on_end, -load[0] - from_next_step)


def _terminal_adjoint(point: Point) -> np.ndarray:
    """Return Crank–Nicolson's p(T), which is the terminal cost's gradient over the capacity."""
    model, states = point.model, point.states
    if "terminal" not in model.costs:
        return np.zeros(states.shape[1])
    on_end, on_start = model.equation.jacobians(len(states) - 1, states[-1], states[-1])
    capacity = (on_end - on_start) / 2
    gradient = point.gradient_by_states([model.costs["terminal"]])[-1]
    return _solve_transposed(point, capacity, -gradient)
