"""From a point of the reduced problem to a solution's fields and numbers."""

from collections.abc import Callable
from functools import cache

import numpy as np
from pyadjoint import stop_annotating

from ...forms.components import Component
from ...results.record import Geometry, Record, Report
from ...results.series import TimeSeries
from ...results.signals import Named, Signals
from ...stepping.reduced import Point
from ...stepping.terms import mixed
from ..assembly.evaluators import frozen
from ..data.samples import Samples
from ..data.snapshots import Snapshot
from ..limit_signals import StateLimits
from ..logs import log_misfit, sensor_signals, warn_of_outliers
from ..modelling import checks
from .adjoints import adjoint_at_times
from .run import Run

#: Given a time's number, returns a field's entries as a Function has them.
Field = Callable[[int], np.ndarray]


def record_of_point(
    run: Run, point: Point, job: str, residuals: list[float], adjoints: np.ndarray | None = None
) -> Record:
    """Return a point's record. Without `adjoints`, those of J are found when they are first asked for."""
    statement, numbering, scheme = run.statement, run.library.numbering, run.posing.scheme
    with run.watch.phase("results"):
        assembled = run.posing.assembled(point.x)
        samples, states = assembled.samples, point.states
        checks.check_laws_again(run.posing, states[-1])
        is_paper_like = not (statement.is_system or statement.is_periodic)
        adjoint = cache(lambda: adjoint_at_times(point, adjoints, assembled.sensors, scheme, is_paper_like))
        fields: dict[str, Field] = {
            "state": lambda step: states[step, numbering.stored],
            "adjoint": lambda step: adjoint()[step, numbering.stored],
        }
        if statement.controlled:
            control = _found_control(run, point) if run.has_field else _given_control(run, point, samples)
            fields["control"] = control.__getitem__
        fields["target"] = _targets(run, samples)
        series = {
            name: TimeSeries(name, statement.V, len(states), statement.members, each) for name, each in fields.items()
        }
        readings = point.series[: len(statement.sensors)]
        of_sensors = sensor_signals(statement, samples, readings)
        signals = Signals(**_actuator_signals(run, point), **of_sensors, **_state_limit_signals(run, point))
        if job != "simulation":
            warn_of_outliers(statement, samples, readings)
    report = _report(run, point, job, residuals)
    record = Record(
        V=statement.V,
        members=statement.members,
        times=samples.times,
        fields=series,
        report=report,
        signals=signals,
        estimates=run.unknowns.estimates(point.x),
    )
    is_free = run.unknowns.prior.lower < run.unknowns.prior.upper
    free_constants = int(is_free[: run.unknowns.numbers].sum())
    record.logs = log_misfit(statement, samples, readings, free_constants)
    return record


def _report(run: Run, point: Point, job: str, residuals: list[float]) -> Report:
    scheme = run.posing.scheme
    iterations = len(residuals) - 1
    return Report(
        scheme=scheme.name,
        gamma=run.statement.numbers()[0],
        iterations=iterations,
        residuals=residuals,
        objective_parts=run.posing.reported_parts(point),
        seconds=run.watch.seconds,
        newton_steps=iterations,
        control_is_averaged=run.has_field and scheme.theta < 1,
        job=job,
    )


def _actuator_signals(run: Run, point: Point) -> dict[str, Named]:
    actuators = point.model.actuators
    kinds = {
        "amplitudes": point.amplitudes,
        "lower_bounds": actuators.lower,
        "upper_bounds": actuators.upper,
        "prices": actuators.price,
    }
    found = {}
    for kind, values in kinds.items():
        by_actuators = np.where(np.isfinite(values), values, np.nan).T.copy()
        found[kind] = dict(zip(run.statement.actuators, by_actuators, strict=True))
    return found


def _state_limit_signals(run: Run, point: Point) -> dict[str, Named]:
    limits = StateLimits(run.statement.mesh.comm)
    bounds = point.model.state_bounds
    if bounds is None:
        return limits.signals
    at_entries = point.states[:, bounds.entries]
    states = mixed(at_entries[:-1], at_entries[1:], bounds.fraction)
    for component in run.statement.by_components("state_bounds"):
        entries = run.library.numbering.components[component.index]
        own = slice(*np.searchsorted(bounds.entries, [entries.start, entries.stop]))
        limits.add(component.label, states[:, own], bounds.lower[:, own], bounds.upper[:, own])
    return limits.signals


def _as_it_is_now(sample: Snapshot) -> Snapshot:
    return Snapshot(frozen(sample)) if sample.variables else sample


def _targets(run: Run, samples: Samples) -> Field:
    """Return the function that interpolates the target when it is asked for, on the mesh as it is now."""
    statement, library = run.statement, run.library
    geometry = Geometry(statement.mesh)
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
    """Return the given control as (time, entry), where its measure touches."""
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
    """Return the optimised control field as (time, entry). At t₀ it has the first step's values."""
    values = np.zeros((len(point.states), len(run.library.numbering.stored)))
    for component, variable in zip(run.statement.controlled, run.posing.variables, strict=True):
        assert variable.numbering is not None
        values[:, component.stored] = variable.by_steps(point.x, run.statement.steps)[:, variable.numbering.stored]
    run.posing.scheme.recover_control(values)
    return values
