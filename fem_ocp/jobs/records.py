"""From a point of the reduced problem to a solution's fields and numbers."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from pyadjoint import stop_annotating

from ..data.evaluators import frozen
from ..data.samples import Samples
from ..data.snapshots import Snapshot
from ..forms.components import Component
from ..model import checks
from ..model.field_costs import FieldCosts
from ..model.wind import refuse_unstable_wind
from ..results.record import Geometry, Record, Report
from ..results.series import TimeSeries
from ..results.signals import Named, Signals
from ..stepping.model import Model
from ..stepping.reduced import Point
from ..stepping.shooting import require_stable
from ..stepping.sweeps import Sweep
from ..stepping.terms import mixed
from ..time.grid import Grid
from .adjoints import adjoint_at_times
from .limit_signals import StateLimits
from .logs import log_misfit, sensor_signals
from .run import Run

#: Given a time's number, returns a field's entries as a Function has them.
Field = Callable[[int], np.ndarray]


def record_of_point(
    run: Run,
    point: Point,
    job: str,
    residuals: list[float],
    multipliers: np.ndarray | None = None,
    time_error: float | None = None,
) -> Record:
    """Return a point's record. Without `multipliers`, those of J are found when the adjoint is first asked for."""
    if point.model.is_periodic and job != "simulation":
        require_stable(point.model, run.reduced.solvers, point.trajectory)
    if run.statement.variables and job != "simulation":  # the wind may have grown since the start
        refuse_unstable_wind(run.posing, point.x)
    found = replace(run.swept(point), integrals=run.posing.reported_integrals(point))
    return record_of_sweep(
        run,
        point.x,
        point.model,
        found,
        job,
        residuals,
        lambda: point.adjoints if multipliers is None else multipliers,
        time_error,
    )


def record_of_sweep(
    run: Run,
    x: np.ndarray,
    model: Model,
    found: Sweep,
    job: str,
    residuals: list[float],
    multipliers: Callable[[], np.ndarray],
    time_error: float | None,
) -> Record:
    """Return the record of what a sweep has `found` for the variables' values x, on a model's grid."""
    statement, numbering, grid, states = run.statement, run.library.numbering, model.grid, found.states
    readings = found.series[: len(statement.sensors), grid.reported]
    if model.multipliers:
        states = _with_first_multipliers(model, states, readings)

    parts = found.integrals | run.reduced.other_parts(model, x, found.series)

    @cache
    def adjoint() -> np.ndarray:
        with np.errstate(all="ignore"):
            return adjoint_at_times(model, multipliers())

    with run.watch.phase("results"):
        assembled = run.posing.assembled(x)
        samples = assembled.samples
        checks.check_laws_again(run.posing, states[-1])
        fields: dict[str, Field] = {
            "state": lambda step: states[step, numbering.stored],
            "adjoint": lambda step: adjoint()[step, numbering.stored],
        }
        if statement.controlled:
            control = _found_control(run, x, grid) if run.has_field else _given_control(run, model, samples)
            fields["control"] = control.__getitem__
            parts |= {} if run.has_field else _costs_of_given(run, samples, control)
        fields["target"] = targets(run, samples, range(len(states)))
        series = {
            name: TimeSeries(name, statement.V, len(states), statement.members, each) for name, each in fields.items()
        }
        of_sensors = sensor_signals(statement, samples, readings)
        signals = Signals(
            **_actuator_signals(run, x, model), **of_sensors, **_state_limit_signals(run, x, grid, states)
        )
        if run.is_adaptive:
            signals.log_readings = assembled.sensors.at_logs(grid, found.series)
    report = Report(
        scheme=grid.scheme.name,
        gamma=statement.numbers()[0],
        iterations=len(residuals) - 1,
        residuals=residuals,
        objective_parts=parts,
        seconds=run.watch.seconds,
        newton_steps=len(residuals) - 1,
        control_is_averaged=run.has_field and grid.scheme.is_centred,
        job=job,
        method="Newton–CG, by time steps" if run.has_field else "",
        time_error=time_error,
        sub_steps=len(grid.sub_steps) if run.is_adaptive else None,
    )
    record = Record(statement.V, statement.members, samples.times, series, report, signals, run.unknowns.estimates(x))
    record.supports = statement.supports
    is_free = run.unknowns.prior.lower < run.unknowns.prior.upper
    record.logs = log_misfit(statement, samples, signals, int(is_free[: run.unknowns.numbers].sum()))
    return record


def _with_first_multipliers(model: Model, states: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Return states whose multipliers have the first step's values at t₀, and give the `readings` those too."""
    numbering, states = model.discretisation.numbering, states.copy()
    for each in model.multipliers:
        states[0, numbering.components[each]] = states[1, numbering.components[each]]
    for row, series in zip(readings, model.series, strict=False):
        row[0] = numbering.sum(sum(each.term.at(0, states[0], each.inputs)[0] for each in series.bound()))
    return states


def _actuator_signals(run: Run, x: np.ndarray, model: Model) -> dict[str, Named]:
    actuators = model.actuators
    kinds = {
        "amplitudes": x[run.posing.variables.amplitude_places],
        "lower_bounds": actuators.lower,
        "upper_bounds": actuators.upper,
        "prices": actuators.price,
    }
    found = {}
    for kind, values in kinds.items():
        by_actuators = np.where(np.isfinite(values), values, np.nan).T.copy()
        found[kind] = dict(zip(run.statement.actuators, by_actuators, strict=True))
    rates = zip(run.statement.actuators, actuators.max_rate, strict=True)
    return found | {"max_rates": {name: np.array([rate]) for name, rate in rates if rate < np.inf}}


def _state_limit_signals(run: Run, x: np.ndarray, grid: Grid, reported: np.ndarray) -> dict[str, Named]:
    limits = StateLimits(run.statement.mesh.comm)
    bounds = run.posing.state_bounds(x, grid, grid.standing)
    if bounds is None:
        return limits.signals
    at_entries = reported[:, bounds.entries]
    states = mixed(at_entries[:-1], at_entries[1:], grid.scheme.standing)
    for component in run.statement.by_components("state_bounds"):
        entries = run.library.numbering.components[component.index]
        own = slice(*np.searchsorted(bounds.entries, [entries.start, entries.stop]))
        limits.add(component.label, states[:, own], bounds.lower[:, own], bounds.upper[:, own])
    return limits.signals


def _as_it_is_now(sample: Snapshot) -> Snapshot:
    return Snapshot(frozen(sample)) if sample.variables else sample


def targets(run: Run, samples: Samples, times: range) -> Field:
    """Return the function that interpolates the target at one of some times, on the mesh as it is now."""
    statement, library = run.statement, run.library
    geometry = Geometry(statement.mesh)
    by_components: dict[Component, list[Snapshot]] = {}
    for argument in ("terminal_target", "target"):
        for each in statement.by_components(argument):
            by_steps = samples.by_steps(each.key(argument), times)
            distinct = {id(sample): sample for sample in by_steps}
            fixed = {place: _as_it_is_now(sample) for place, sample in distinct.items()}
            by_components[each] = [fixed[id(sample)] for sample in by_steps]

    def values(step: int) -> np.ndarray:
        stored = np.zeros(len(library.numbering.stored))
        with stop_annotating(), geometry.restored():
            for component, by_steps in by_components.items():
                stored[component.stored] = library.nodal(component.space, by_steps[step - times.start])
        return stored

    return values


def _given_control(run: Run, model: Model, samples: Samples) -> np.ndarray:
    """Return the given control as (time, entry), where its measure touches."""
    library, numbering = run.library, run.library.numbering
    values = np.zeros((samples.last + 1, len(numbering.stored)))
    for each in run.statement.controlled:
        key = each.key("control")
        if not all(sample.is_zero for sample in samples.distinct(key)):
            acts = library.touched(each, samples.history(each.key("control_measure")), model.equation.inputs)
            acts = acts[numbering.stored][each.stored]
            distinct = {id(sample): sample for sample in samples.by_steps(key)}
            nodal = {place: np.where(acts, library.nodal(each.space, sample), 0) for place, sample in distinct.items()}
            values[:, each.stored] = [nodal[id(sample)] for sample in samples.by_steps(key)]
    return values


def _costs_of_given(run: Run, samples: Samples, control: np.ndarray) -> dict[str, float]:
    """Return J's further terms in a given control (time, entry)."""
    statement, found = run.statement, Counter[str]()
    by_steps = mixed(control[:-1], control[1:], statement.scheme.standing)
    for each in (each for each in statement.controlled if any(statement.field_weights(each))):
        whole = np.hstack(statement.mesh.comm.allgather(by_steps[:, each.stored])[: 1 if each.is_lumped else None])
        found.update(FieldCosts(statement, samples, each).parts(whole))
    return dict(found)


def _found_control(run: Run, x: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the optimised control field as (time, entry)."""
    values = np.zeros((run.statement.steps, len(run.library.numbering.stored)))
    for component, variable in zip(run.statement.controlled, run.posing.variables, strict=True):
        assert variable.numbering is not None
        values[:, component.stored] = variable.by_nodes(x, grid)[grid.reported[1:]][:, variable.numbering.stored]
    return grid.at_reports(values)
