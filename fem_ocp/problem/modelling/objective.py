"""J's integrals and readings, and the limits, from the samples."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sparse
import ufl
from firedrake import Cofunction

from ...common.actuators import Actuators
from ...forms.components import Component
from ...forms.derivatives import STATE
from ...stepping.model import StateBounds
from ...stepping.readings import Readings
from ...stepping.sums import Summand
from ...stepping.terms import Inputs, Quadratic, Term, mixed, mixed_in_all_steps
from ...system.matrix import step_lengths
from ...system.schemes import Scheme
from ..assembly.points import place_in_steps
from ..data.device_data import actuator_key, counted_weights, history, sensor_key
from ..data.measures import integral
from ..data.samples import Samples
from ..data.snapshots import Snapshot
from .equation import Rows
from .library import Library, control_symbol


def _mean_square(value: Any, measure: ufl.Form, *ends: Any) -> ufl.Form:
    mean = sum(ends) / len(ends) if len(ends) > 1 else sum(ends)
    return integral((value - mean) ** 2, measure)


def costs(library: Library, samples: Samples, scheme: Scheme, has_field: bool) -> dict[str, list[Summand]]:
    """Return J's integrals by name."""
    statement, theta = library.statement, scheme.theta
    gamma, _, terminal_weights = statement.numbers()
    lengths = np.append(0, step_lengths(samples.times))
    running = lengths * np.append(0, scheme.running_weights())
    paid = gamma / 2 * lengths * (np.arange(len(lengths)) <= scheme.paid_steps)

    def square(kind: str, each: Component, value: Any, measure: str, name: str | None) -> Term:
        """Return ∫(value − the argument with this name)², or ∫value²."""
        ends = [samples.by_steps(each.key(name))] if name else []
        if name and theta < 1 and each.key(name) in samples.varying:
            ends.insert(0, [ends[0][0], *ends[0][:-1]])
        build = partial(_mean_square, value)
        return library.form((kind, each.index), 0, build, samples.by_steps(each.key(measure)), *ends)

    found: dict[str, list[Summand]] = {"tracking": []}
    for each in statement.components:
        state = each.of(library.y)
        if each in statement.by_components("target"):
            found["tracking"].append(
                Summand(square("misfit", each, state, "target_measure", "target"), running / 2, theta)
            )
        if each.key("terminal_target") in samples:
            term = square("misfit", each, state, "target_measure", "terminal_target")
            weights = terminal_weights[each.index] / 2 * (np.arange(len(lengths)) == samples.last)
            found.setdefault("terminal", []).append(Summand(term, weights))
    if "state_cost" in samples:
        term = library.form("state_cost", 0, lambda form: form, samples.by_steps("state_cost"))
        found["state cost"] = [Summand(term, running, theta)]
    for each in statement.controlled:
        terms = found.setdefault("control", [])
        if has_field:
            control = library.discretisation.symbols[control_symbol(each)].coefficient
            terms.append(Summand(square("field's cost", each, control, "control_measure", None), paid))
        elif each.key("control") in samples and gamma:
            terms.append(Summand(square("control's cost", each, 0, "control_measure", "control"), paid))
    return found


def expanded_misfits(
    library: Library, samples: Samples, exact: dict[str, list[Summand]], centre: np.ndarray
) -> tuple[dict[str, list[Summand]], float]:
    """Return a scalar problem's misfits as polynomials about a state, and their value there.

    As in the all-at-once system, the target enters by its load ∫gv, which has a quadrature of its own.
    """
    found, total, measure = {}, 0.0, samples.by_steps("target_measure")
    for part, name in (("tracking", "target"), ("terminal", "terminal_target")):
        for summand in exact.get(part, ()):
            square, steps = summand.term, np.flatnonzero(summand.weights).tolist()
            load = library.form(
                "target's load", 1, lambda g, on: integral(g * library.v, on), samples.by_steps(name), measure
            )
            mass = library.form(("mass", 0), 1, lambda on: integral(library.y * library.v, on), measure).derivative(
                STATE
            )
            assert mass is not None
            if any(each.variables for key in (name, "target_measure") for each in samples.distinct(key)):
                continue
            matrix = 2 * mass.at(0, centre, {})
            times = range(len(summand.weights)) if name in samples.varying else range(1)
            slopes, values = np.empty((len(times), len(centre))), np.zeros(len(times))
            for time in times:
                np.multiply(load.at(time, centre, {}), -2, out=slopes[time])
                values[time] = square.at(time, centre, {})[0]
            slopes += library.discretisation.pattern.multiply(matrix, centre)
            shape = len(summand.weights), len(centre)
            slopes = np.broadcast_to(mixed_in_all_steps(slopes, summand.fraction), shape)
            values = np.broadcast_to(values, shape[:1])
            found[part] = [
                replace(summand, term=Quadratic(library.discretisation.pattern, centre, matrix, slopes, values))
            ]
            total += library.numbering.sum(summand.weights[steps] @ values[steps])
    return found, total


def actuators(library: Library, samples: Samples) -> Actuators:
    """Return their prices and limits."""
    statement, names = library.statement, list(library.statement.actuators)
    lower, upper, price, rate_weight, max_rate = (
        np.reshape([history(samples, actuator_key(name, part))[1:] for name in names], (len(names), samples.last)).T
        for part in ("bounds[0]", "bounds[1]", "price", "rate_weight", "max_rate")
    )
    keys = [actuator_key(name, "previous") for name in names]
    previous = np.array([samples.first(key).value if key in samples else np.nan for key in keys])
    steps, gamma = step_lengths(samples.times), statement.numbers()[0]
    found = Actuators(steps, gamma, lower, upper, price, rate_weight[0], max_rate[0], previous, statement.is_periodic)
    for (low, high), cause in (
        ((lower, upper), "has a lower bound above the upper one at t = {:g}; give (lower, upper)"),
        (
            found.reachable,
            "changes faster around t = {:g} than max_rate can follow from previous on; raise that, or widen them",
        ),
    ):
        for step, number in np.argwhere(low - high > 1e-12 * np.minimum(abs(low), abs(high))):
            raise ValueError(f"{actuator_key(names[number], 'bounds')} {cause.format(samples.times[step + 1])}.")
    return found


def nodal_bounds(
    library: Library, samples: Samples, argument: str, component: Component, chosen: np.ndarray
) -> list[np.ndarray]:
    """Return a component's lower and upper bound (step 1 … N, node), at some of the nodes that its Functions have."""
    name, sides = component.key(argument), []
    for key in (f"{name}[0]", f"{name}[1]"):
        rows = {id(each): library.nodal(component.space, each)[chosen] for each in samples.distinct(key)}
        by_steps = [rows[id(each)] for each in samples.by_steps(key)[1:]]
        is_steady = key not in samples.varying
        sides.append(np.broadcast_to(by_steps[0], (samples.last, len(chosen))) if is_steady else np.array(by_steps))
    is_ordered = ((sides[0] <= sides[1]) & (sides[0] < np.inf) & (sides[1] > -np.inf)).all(axis=1)
    for step in np.flatnonzero(library.numbering.sum(1 * ~is_ordered)):
        when = f" at t = {samples.times[step + 1]:g}" * any(each.startswith(name) for each in samples.varying)
        raise ValueError(f"{name} has a lower bound above the upper one, or NaN, somewhere{when}; give (lower, upper).")
    return sides


def state_bounds(library: Library, samples: Samples, rows: Rows, inputs: Inputs) -> StateBounds | None:
    """Return those at the free nodes that their measures touch."""
    statement, numbering, parts = library.statement, library.numbering, []
    for each in statement.by_components("state_bounds"):
        name = each.key("state_bounds")
        is_bounded = library.touched(each, samples.first(f"{name}[2]"), inputs) & rows["free"] & numbering.is_owned
        entries = np.flatnonzero(is_bounded)
        if not numbering.sum(len(entries)):
            raise ValueError(f"{name} has a measure that touches Dirichlet nodes only; choose another.")
        nodes = entries - numbering.components[each.index].start
        parts.append((entries, *nodal_bounds(library, samples, "state_bounds", each, nodes)))
    if not parts:
        return None
    entries, lower, upper = parts[0] if len(parts) == 1 else map(np.hstack, zip(*parts, strict=True))
    return StateBounds(entries, statement.scheme_type.theta, lower, upper)


@dataclass
class _Table:
    """Readings as they are collected, each with two series and the share of the second."""

    columns: list[np.ndarray] = field(default_factory=list)

    def add(
        self, sensor: int, series: tuple[int, int], share: Any, step: Any, time: Any, bounds: Any, weights: Any
    ) -> None:
        self.columns.append(
            np.array(np.broadcast_arrays(sensor, *series, share, np.atleast_1d(step), time, *bounds, weights), float)
        )

    def readings(self, series: int, times: int) -> Readings:
        sensor, first, second, share, step, time, lower, upper, weights = np.hstack([np.zeros((9, 0)), *self.columns])
        rows = np.tile(np.arange(len(step)), 2)
        columns = (np.append(first, second) * times + np.tile(step, 2)).astype(int)
        mixing = sparse.csr_array((np.append(1 - share, share), (rows, columns)), (len(step), series * times))
        return Readings(mixing, step.astype(int), sensor.astype(int), time, lower, upper, weights)


class SensorBuilder:
    """The sensors' series, and the readings that are made of them.

    Attributes
    ----------
    series
        A summand for each. The first are the sensors' values at the steps' ends.
    first_weights, first_targets
        By sensor, what backward Euler's adjoint at t₀ has of it.
    """

    def __init__(self, library: Library, samples: Samples, scheme: Scheme) -> None:
        self._library = library
        self._samples = samples
        self._scheme = scheme
        self._lengths = step_lengths(samples.times)
        names = list(library.statement.sensors)
        self._terms = list(self._sensor_terms(names))
        self.series = [Summand(term, np.ones(samples.last + 1)) for term in self._terms]
        self.first_weights, self.first_targets = np.zeros((2, len(names)))
        self._misfits, self._limits = _Table(), _Table()
        for number, name in enumerate(names):
            self._add_targets(number, name)
            self._add_bounds(number, name)
        self.misfits = self._misfits.readings(len(self.series), samples.last + 1)
        self.bounds = self._limits.readings(len(self.series), samples.last + 1)

    def _sensor_terms(self, names: list[str]) -> Iterator[Term]:
        library, samples = self._library, self._samples
        places = {name: samples.first(key) if (key := sensor_key(name, "point")) in samples else None for name in names}
        vectors = library.statement.locator.vectors(samples)
        for name, place in places.items():
            component = library.statement.sensor_components[name]
            if component is not None:
                stored = np.zeros(len(library.numbering.stored))
                stored[component.stored] = vectors.get(name, 1)
                yield library.probe(name, partial(library.numbering.additive, stored), place)
            elif isinstance(place.source, Cofunction):
                yield library.probe(
                    name, partial(self._checked, name, library.numbering.additive(place.arrays[0])), place
                )
            elif place.source.arguments():
                (term,) = library.vectors("load", [place])
                zero = np.zeros(library.numbering.size)
                yield library.probe(
                    name,
                    lambda name=name, term=term, zero=zero: self._checked(name, term.at(0, zero, {}).copy()),
                    place,
                )
            else:
                yield library.form("state_cost", 0, lambda form: form, samples.by_steps(sensor_key(name, "point")))

    def _checked(self, name: str, vector: np.ndarray) -> np.ndarray:
        if not 0 < self._library.numbering.sum(abs(vector).sum()) < np.inf:
            raise ValueError(f"{sensor_key(name, 'point')} is zero, NaN or infinite; give a finite form.")
        return vector

    def _series_at(self, number: int, fraction: float) -> int:
        """Return the number of a sensor's series at a fraction of the steps."""
        if fraction == 1:
            return number
        weights = 1.0 * (np.arange(self._samples.last + 1) > 0)
        self.series.append(Summand(self._terms[number], weights, fraction))
        return len(self.series) - 1

    def _add_running(self, table: _Table, number: int, bounds: Any, weights: Any) -> None:
        series = self._series_at(number, self._scheme.theta)
        steps = np.arange(1, self._samples.last + 1)
        table.add(number, (series, series), 1, steps, self._samples.step_times[1:], bounds, weights)

    def _add_targets(self, number: int, name: str) -> None:
        samples, theta = self._samples, self._scheme.theta
        if self._library.statement.sensors[name].target is None:
            return
        if (key := sensor_key(name, "times")) in samples:
            stamps, targets, weights = samples.first(key).value
            level, fraction = place_in_steps(name, stamps, samples.times)
            weights = counted_weights(name, weights, targets, stamps)
            self._misfits.add(
                number, (self._series_at(number, 0), number), fraction, level + 1, stamps, _interval(targets), weights
            )
            return
        targets, weights = (history(samples, sensor_key(name, part)) for part in ("target", "weight"))
        self.first_weights[number] = np.nan_to_num(weights[0]) * self._lengths[0] * (not np.isnan(targets[0]))
        self.first_targets[number] = np.nan_to_num(targets[0])
        means = mixed(targets[:-1], targets[1:], theta)
        weights = counted_weights(name, weights[1:], means, samples.step_times[1:])
        self._add_running(
            self._misfits, number, _interval(means), weights * self._lengths * self._scheme.running_weights()
        )

    def _add_bounds(self, number: int, name: str) -> None:
        samples, key = self._samples, partial(sensor_key, name)
        if key("bounds[0]") not in samples:
            return
        running = np.array([history(samples, key(f"bounds[{side}]"))[1:] for side in (0, 1)])
        final = [samples.first(key(f"terminal_bounds[{side}]")).value for side in (0, 1)]
        for step in np.flatnonzero(running[0] > running[1]):
            time = samples.step_times[step + 1]
            raise ValueError(
                f"{key('bounds')} has a lower bound above the upper one at t = {time:g}; give (lower, upper)."
            )
        if final[0] > final[1]:
            raise ValueError(f"{key('terminal_bounds')} has a lower bound above the upper one; give (lower, upper).")
        is_soft = key("penalty") in samples
        table, penalty = (self._misfits, samples.first(key("penalty")).value) if is_soft else (self._limits, 0.0)
        self._add_running(table, number, running, penalty * self._lengths * self._scheme.running_weights())
        table.add(number, (number, number), 1, samples.last, samples.times[-1], final, penalty)


def _interval(targets: np.ndarray) -> list[np.ndarray]:
    """A target that is missing allows any reading."""
    return [np.where(np.isnan(targets), infinity, targets) for infinity in (-np.inf, np.inf)]


def require_free_nodes(library: Library, samples: Samples, rows: Rows, inputs: Inputs) -> None:
    """Refuse a measure that touches Dirichlet nodes only."""
    numbering = library.numbering
    for each in library.statement.components if numbering.sum(np.count_nonzero(rows["fixed"])) else ():
        is_free = ~rows["fixed"][numbering.components[each.index]]
        for name in (each.key("target_measure"), each.key("control_measure")):
            measure: Snapshot | None = samples.first(name) if name in samples else None
            is_touched = measure and library.touched(each, measure, inputs)[numbering.components[each.index]]
            if measure and numbering.sum(is_free.sum()) and not numbering.sum((is_free & is_touched).sum()):
                raise ValueError(
                    f"{name} is empty or touches Dirichlet nodes only, so it would have no effect; choose another "
                    "region, take its boundary out of bcs, or use dS for a line inside the mesh."
                )
