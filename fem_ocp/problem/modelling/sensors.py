"""The sensors' series, and their readings with targets or bounds, from the samples."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sparse
from firedrake import Cofunction

from ...all_at_once.system.schemes import Scheme
from ...common.scalars import step_lengths
from ...stepping.readings import Readings
from ...stepping.sums import Summand
from ...stepping.terms import Term, mixed
from ..assembly.points import place_in_steps
from ..data.device_data import counted_weights, history, sensor_key
from ..data.samples import Samples
from .library import Library


@dataclass
class _Table:
    """Readings as they are collected, each with two series and the share of the second."""

    columns: list[np.ndarray] = field(default_factory=list)

    def add(
        self, *, sensor: int, series: tuple[int, int], share: Any, step: Any, time: Any, bounds: Any, weights: Any
    ) -> None:
        """Add some readings of one sensor. A number stands for all of them."""
        rows = np.broadcast_arrays(sensor, *series, share, np.atleast_1d(step), time, *bounds, weights)
        self.columns.append(np.array(rows, float))

    def readings(self, series: int, times: int) -> Readings:
        """Return all the readings, for a model with so many `series` and `times`."""
        sensor, first, second, share, step, time, lower, upper, weights = np.hstack([np.zeros((9, 0)), *self.columns])
        rows = np.tile(np.arange(len(step)), 2)
        columns = (np.append(first, second) * times + np.tile(step, 2)).astype(int)
        shares = np.append(1 - share, share)
        return Readings(
            mixing=sparse.csr_array((shares, (rows, columns)), (len(step), series * times)),
            step=step.astype(int),
            sensor=sensor.astype(int),
            time=time,
            lower=lower,
            upper=upper,
            weights=weights,
        )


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
        self._misfits = _Table()
        self._limits = _Table()
        for number, name in enumerate(names):
            self._add_targets(number, name)
            self._add_bounds(number, name)
        self.misfits = self._misfits.readings(len(self.series), samples.last + 1)
        self.bounds = self._limits.readings(len(self.series), samples.last + 1)

    def _sensor_terms(self, names: list[str]) -> Iterator[Term]:
        library, samples = self._library, self._samples
        keys = {name: sensor_key(name, "point") for name in names}
        places: dict[str, Any] = {name: samples.first(key) if key in samples else None for name, key in keys.items()}
        vectors = library.statement.locator.vectors(samples)
        for name, place in places.items():
            component = library.statement.sensor_components[name]
            if component is not None:
                stored = np.zeros(len(library.numbering.stored))
                stored[component.stored] = vectors.get(name, 1)
                yield library.probe(name, partial(library.numbering.additive, stored), place)
            elif isinstance(place.source, Cofunction):
                vector = library.numbering.additive(place.arrays[0])
                yield library.probe(name, partial(self._checked, name, vector), place)
            elif place.source.arguments():
                (term,) = library.vectors("load", [place])
                yield library.probe(name, partial(self._vector_of_form, name, term), place)
            else:
                yield library.form("state_cost", 0, lambda form: form, samples.by_steps(keys[name]))

    def _vector_of_form(self, name: str, term: Term) -> np.ndarray:
        zero = np.zeros(self._library.numbering.size)
        return self._checked(name, term.at(0, zero, {}).copy())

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
        times = self._samples.step_times[1:]
        table.add(
            sensor=number, series=(series, series), share=1, step=steps, time=times, bounds=bounds, weights=weights
        )

    def _add_targets(self, number: int, name: str) -> None:
        if self._library.statement.sensors[name].target is None:
            return
        if sensor_key(name, "times") in self._samples:
            self._add_log(number, name)
        else:
            self._add_running_target(number, name)

    def _add_log(self, number: int, name: str) -> None:
        """Add readings at a log's own times, each between the two ends of a step."""
        samples = self._samples
        stamps, targets, weights = samples.first(sensor_key(name, "times")).value
        level, fraction = place_in_steps(name, stamps, samples.times)
        weights = counted_weights(name, weights, targets, stamps)
        self._misfits.add(
            sensor=number,
            series=(self._series_at(number, 0), number),
            share=fraction,
            step=level + 1,
            time=stamps,
            bounds=_interval(targets),
            weights=weights,
        )

    def _add_running_target(self, number: int, name: str) -> None:
        """Add a reading for each step."""
        samples, theta = self._samples, self._scheme.theta
        targets = history(samples, sensor_key(name, "target"))
        weights = history(samples, sensor_key(name, "weight"))
        if not np.isnan(targets[0]):
            self.first_weights[number] = np.nan_to_num(weights[0]) * self._lengths[0]
        self.first_targets[number] = np.nan_to_num(targets[0])
        means = mixed(targets[:-1], targets[1:], theta)
        weights = counted_weights(name, weights[1:], means, samples.step_times[1:])
        weights = weights * self._lengths * self._scheme.running_weights()
        self._add_running(self._misfits, number, _interval(means), weights)

    def _add_bounds(self, number: int, name: str) -> None:
        samples = self._samples
        key = partial(sensor_key, name)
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
        if key("penalty") in samples:
            table, penalty = self._misfits, samples.first(key("penalty")).value
        else:
            table, penalty = self._limits, 0.0
        self._add_running(table, number, running, penalty * self._lengths * self._scheme.running_weights())
        table.add(
            sensor=number,
            series=(number, number),
            share=1,
            step=samples.last,
            time=samples.times[-1],
            bounds=final,
            weights=penalty,
        )


def _interval(targets: np.ndarray) -> list[np.ndarray]:
    """Return the targets as lower and upper bounds. A target that is missing allows any reading."""
    return [np.where(np.isnan(targets), infinity, targets) for infinity in (-np.inf, np.inf)]
