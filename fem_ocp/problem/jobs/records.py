"""From a point of the reduced problem to a solution's fields and numbers."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from pyadjoint import stop_annotating

from ...forms.components import Component
from ...results.record import Geometry, Record, Report
from ...results.series import TimeSeries
from ...results.signals import Named, Signals
from ...stepping.reduced import Point
from ...stepping.solver import Solver
from ...system.schemes import Scheme
from ..assembly.evaluators import frozen
from ..data.samples import Samples
from ..data.snapshots import Snapshot
from ..logs import log_misfit, sensor_signals, warn_of_outliers
from ..modelling import checks
from ..modelling.sensors import SensorBuilder
from .run import Run

#: Given a time's number, returns a field's entries as a Function has them.
Field = Callable[[int], np.ndarray]


def record_of_point(
    run: Run, point: Point, job: str, residuals: list[float], adjoints: np.ndarray | None = None
) -> Record:
    """Return it. Without `adjoints`, those of J are found when they are first asked for."""
    statement, numbering, scheme = run.statement, run.library.numbering, run.posing.scheme
    with run.watch.phase("results"):
        assembled = run.posing.assembled(point.x)
        samples, states = assembled.samples, point.states
        checks.check_laws_again(run.posing, states[-1])
        is_paper_like = not (statement.is_system or statement.is_periodic)
        adjoint = cache(lambda: _adjoint_at_times(point, adjoints, assembled.sensors, scheme, is_paper_like))
        fields: dict[str, Field] = {
            "state": lambda step: states[step, numbering.stored],
            "adjoint": lambda step: adjoint()[step, numbering.stored],
        }
        if statement.controlled:
            fields["control"] = (
                _found_control(run, point) if run.has_field else _given_control(run, point, samples)
            ).__getitem__
        fields["target"] = _targets(run, samples)
        series = {
            name: TimeSeries(name, statement.V, len(states), statement.members, each) for name, each in fields.items()
        }
        readings = point.series[: len(statement.sensors)]
        signals = Signals(**_actuator_signals(run, point), **sensor_signals(statement, samples, readings))
        if job != "simulation":
            warn_of_outliers(statement, samples, readings)
    iterations = len(residuals) - 1
    report = Report(
        scheme.name,
        statement.numbers()[0],
        iterations,
        residuals,
        run.posing.reported_parts(point),
        run.watch.seconds,
        job=job,
    )
    report.newton_steps = iterations
    report.control_is_averaged = run.has_field and scheme.theta < 1
    record = Record(
        statement.V, statement.members, samples.times, series, report, signals, run.unknowns.estimates(point.x)
    )
    prior = run.unknowns.prior
    record.logs = log_misfit(
        statement, samples, readings, int((prior.lower < prior.upper)[: run.unknowns.numbers].sum())
    )
    return record


def _actuator_signals(run: Run, point: Point) -> dict[str, Named]:
    actuators = point.model.actuators
    kinds = {
        "amplitudes": point.amplitudes,
        "lower_bounds": actuators.lower,
        "upper_bounds": actuators.upper,
        "prices": actuators.price,
    }
    return {
        kind: dict(zip(run.statement.actuators, np.where(np.isfinite(values), values, np.nan).T.copy(), strict=True))
        for kind, values in kinds.items()
    }


def _adjoint_at_times(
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
                values[step], later = later, 2 * values[step] - later
            values[0] = later
        else:
            scheme.recover_control(values)
    return np.asarray(values)


def _solve_transposed(point: Point, matrix: np.ndarray, load: np.ndarray) -> np.ndarray:
    solver = Solver(point.problem.solvers.later.layout)
    solver.renew(np.nan_to_num(matrix, posinf=0, neginf=0))
    return np.where(point.model.given_later, 0.0, solver.solve(np.nan_to_num(load, posinf=0, neginf=0), 1e-10, True))


def _first_adjoint(point: Point, after: np.ndarray, sensors: SensorBuilder) -> np.ndarray:
    """Backward Euler takes one more step, with the running cost at t₀."""
    model, start = point.model, point.states[:1]
    running = [
        cost.transformed(lambda total: [replace(each, weights=each.weights[1:2]) for each in total.summands])
        for name, cost in model.costs.items()
        if name != "terminal"
    ]
    load = np.zeros(start.shape)
    for cost in running:
        cost.add_state_gradient(start, load)
    forces = sensors.first_weights * (point.series[: len(sensors.first_weights), 0] - sensors.first_targets)
    for series, force in zip(model.series, forces, strict=False):
        series.transformed(
            lambda total, f=force: [replace(each, weights=np.array([f])) for each in total.summands]
        ).add_state_gradient(start, load)
    on_end, on_start = model.equation.jacobians(1, start[0], start[0])
    return _solve_transposed(point, on_end, -load[0] - model.discretisation.pattern.multiply(on_start, after, True))


def _terminal_adjoint(point: Point) -> np.ndarray:
    """Crank–Nicolson's p(T) is the terminal cost's gradient over the capacity."""
    model, states = point.model, point.states
    if "terminal" not in model.costs:
        return np.zeros(states.shape[1])
    on_end, on_start = model.equation.jacobians(len(states) - 1, states[-1], states[-1])
    return _solve_transposed(point, (on_end - on_start) / 2, -point.gradient_by_states([model.costs["terminal"]])[-1])


def _as_it_is_now(sample: Snapshot) -> Snapshot:
    return Snapshot(frozen(sample)) if sample.variables else sample


def _targets(run: Run, samples: Samples) -> Field:
    """Return the function that interpolates the target when it is asked for, on the mesh as it is now."""
    statement, library, geometry = run.statement, run.library, Geometry(run.statement.mesh)
    by_components: dict[Component, list[Snapshot]] = {}
    for argument in ("terminal_target", "target"):
        for each in statement.by_components(argument):
            fixed = {id(sample): _as_it_is_now(sample) for sample in samples.distinct(each.key(argument))}
            by_components[each] = [fixed[id(sample)] for sample in samples.by_steps(each.key(argument))]

    def values(step: int) -> np.ndarray:
        stored = np.zeros(len(library.numbering.stored))
        with stop_annotating(), geometry.restored():
            for component, by_steps in by_components.items():
                stored[component.stored] = library.nodal(component.space, by_steps[step])
        return stored

    return values


def _given_control(run: Run, point: Point, samples: Samples) -> np.ndarray:
    """Return it as (time, entry), where its measure touches."""
    library, numbering = run.library, run.library.numbering
    values = np.zeros((samples.last + 1, len(numbering.stored)))
    for each in run.statement.controlled:
        key = each.key("control")
        if not all(sample.is_zero for sample in samples.distinct(key)):
            acts = library.touched(each, samples.first(each.key("control_measure")), point.model.equation.inputs)
            acts = acts[numbering.stored][each.stored]
            nodal = {
                id(sample): np.where(acts, library.nodal(each.space, sample), 0) for sample in samples.distinct(key)
            }
            values[:, each.stored] = [nodal[id(sample)] for sample in samples.by_steps(key)]
    return values


def _found_control(run: Run, point: Point) -> np.ndarray:
    """Return it as (time, entry). At t₀ it has the first step's values."""
    values = np.zeros((len(point.states), len(run.library.numbering.stored)))
    for component, variable in zip(run.statement.controlled, run.posing.variables, strict=True):
        assert variable.numbering is not None
        values[:, component.stored] = variable.by_steps(point.x, run.statement.steps)[:, variable.numbering.stored]
    run.posing.scheme.recover_control(values)
    return values
