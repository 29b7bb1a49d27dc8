"""The sensors' series, and their readings with targets or bounds, from the samples."""

from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import scipy.sparse as sparse
from firedrake import Cofunction

from ..data.device_data import counted_weights, history, sensor_key
from ..data.points import require_within
from ..data.samples import Samples
from ..data.time_data import START
from ..stepping.readings import Readings
from ..stepping.sums import Summand
from ..stepping.terms import Term, mixed
from ..time.grid import Grid, Places
from .library import Library
from .limits import bound_at


@dataclass
class _Table:
    """Readings on a grid, as they are collected."""

    grid: Grid
    columns: list[np.ndarray] = field(default_factory=list)
    entries: list[np.ndarray] = field(default_factory=list)
    count: int = 0

    def add(
        self, sensor: int, mixture: list[tuple[Any, Any, Any]], time: Any, bounds: Any, weights: Any, spans: Any = 1
    ) -> None:
        """Add some readings of one sensor, each a `mixture` of (series, node, share). A number stands for all."""
        node = np.atleast_1d(mixture[-1][1])
        rows = self.count + np.arange(len(node))
        self.count += len(node)
        self.columns.append(np.array(np.broadcast_arrays(sensor, node, time, *bounds, weights, spans), float))
        for series, nodes, shares in mixture:
            self.entries.append(np.array(np.broadcast_arrays(rows, series * self.grid.size + nodes, shares), float))

    def readings(self, series: int) -> Readings:
        """Return all the readings, for a model with so many `series`."""
        sensor, node, time, lower, upper, weights, spans = np.hstack([np.zeros((7, 0)), *self.columns])
        rows, columns, shares = np.hstack([np.zeros((3, 0)), *self.entries])
        places = rows.astype(int), columns.astype(int)
        return Readings(
            mixing=sparse.csr_array((shares, places), (self.count, series * self.grid.size)),
            step=self.grid.step[node.astype(int)],
            node=node.astype(int),
            sensor=sensor.astype(int),
            time=time,
            lower=lower,
            upper=upper,
            weights=weights,
            spans=spans,
        )


class SensorBuilder:
    """The builder of the sensors' series, and of the readings that are made of them.

    The first series are the sensors' values at the nodes. Others are a fraction of the way from one node to the next.
    """

    def __init__(self, library: Library, samples: Samples) -> None:
        self._library = library
        self._samples = samples
        self._statement = statement = library.statement
        self._names = list(statement.sensors)
        vectors = statement.locator.vectors(samples)
        self._terms = [self._term(name, vectors) for name in self._names]
        #: By a sensor's number and a fraction, the number of that series.
        self._series = {(number, 1.0): number for number in range(len(self._names))}
        for number, sensor in enumerate(statement.sensors.values()):
            if sensor.target is not None and sensor.times is not None:
                self._series.setdefault((number, 0.0), len(self._series))
            if (sensor.target is not None and sensor.times is None) or sensor_key(
                self._names[number], "bounds[0]"
            ) in samples:
                self._series.setdefault((number, statement.scheme.standing), len(self._series))

    def series(self, grid: Grid) -> list[Summand]:
        """Return a summand for each series."""
        everywhere, later = np.ones(grid.size), 1 - grid.is_first
        return [
            Summand(self._terms[number], everywhere if fraction == 1 else later, fraction)
            for number, fraction in self._series
        ]

    def readings(self, grid: Grid, limited: Places) -> tuple[Readings, Readings]:
        """Return the readings that count in J, and those that have hard limits at some places."""
        misfits, limits = _Table(grid), _Table(grid)
        for number, (name, sensor) in enumerate(self._statement.sensors.items()):
            if sensor.target is not None:
                add = self._add_running_target if sensor.times is None else self._add_log
                add(misfits, number, name)
            if sensor_key(name, "bounds[0]") in self._samples:
                self._add_bounds(limits if sensor.penalty is None else misfits, number, name, limited)
        return misfits.readings(len(self._series)), limits.readings(len(self._series))

    def at_logs(self, grid: Grid, series: np.ndarray) -> dict[str, np.ndarray]:
        """Return by name the state's readings at the times of each log that has targets."""
        found: dict[str, Any] = {}
        for number, (name, sensor) in enumerate(self._statement.sensors.items()):
            if sensor.target is not None and sensor.times is not None:
                found[name] = sum(
                    shares * series[row, nodes] for row, nodes, shares in self._log_mixture(grid, number, name)
                )
        return found

    def first_forces(self, readings: np.ndarray) -> np.ndarray:
        """Return the derivative of the running cost by the sensors' `readings` at t₀, where J itself has none."""
        forces = np.zeros(len(self._names))
        for number, (name, sensor) in enumerate(self._statement.sensors.items()):
            if sensor.target is not None and sensor.times is None:
                target, weight = (self._samples[sensor_key(name, part)][0].value for part in ("target", "weight"))
                forces[number] = np.nan_to_num(weight * (readings[number] - target))
        return forces

    def sensor_of_series(self) -> np.ndarray:
        """Return the number of the sensor that each series belongs to."""
        return np.array([number for number, _ in self._series], int)

    def log_times(self, name: str) -> np.ndarray:
        """Return the times of a log's readings."""
        return np.asarray(self._samples.first(sensor_key(name, "times")).value[0])

    def _term(self, name: str, vectors: dict[str, np.ndarray]) -> Term:
        library, samples = self._library, self._samples
        key = sensor_key(name, "point")
        place: Any = samples.first(key) if key in samples else None
        component = library.statement.sensor_components[name]
        if component is not None:

            def vector() -> np.ndarray:
                stored = np.zeros(len(library.numbering.stored))
                stored[component.stored] = vectors.get(name, 1)
                return library.numbering.additive(stored)

            return library.probe(name, vector, place)
        if isinstance(place.source, Cofunction) or place.source.arguments():
            term = library.vector("load", samples.history(key)).over([START])
            return library.probe(name, partial(self._vector_of_form, name, term), place)
        return library.form("state_cost", 0, lambda form: form, samples.history(key)).over([START])

    def _vector_of_form(self, name: str, term: Term) -> np.ndarray:
        vector = term.at(0, np.zeros(self._library.numbering.size), {}).copy()
        if not 0 < self._library.numbering.sum(abs(vector).sum()) < np.inf:
            raise ValueError(f"{sensor_key(name, 'point')} is zero, NaN or infinite; give a finite form.")
        return vector

    def _add_at(self, table: _Table, number: int, places: Places, bounds: Any, weights: Any, spans: Any = 1) -> None:
        series = np.where(places.fraction == 1, number, self._series.get((number, table.grid.scheme.standing), number))
        table.add(number, [(series, places.node, 1)], places.times, bounds, weights, spans)

    def _log_mixture(self, grid: Grid, number: int, name: str) -> list[tuple[Any, Any, Any]]:
        stamps = self.log_times(name)
        require_within(name, stamps, grid.steps.final_time)
        nodes, shares = grid.interpolation(stamps)
        # A sub-step's start is read through its first node, which keeps a reading within one step.
        own = [(number, node, share) for node, share in zip(nodes.T[1:], shares.T[1:], strict=True)]
        return [(self._series[number, 0.0], nodes[:, 0] + 1, shares[:, 0]), *own]

    def _add_log(self, table: _Table, number: int, name: str) -> None:
        stamps, targets, weights = self._samples.first(sensor_key(name, "times")).value
        weights = counted_weights(name, weights, targets, stamps)
        table.add(number, self._log_mixture(table.grid, number, name), stamps, _interval(targets), weights)

    def _add_running_target(self, table: _Table, number: int, name: str) -> None:
        grid, samples = table.grid, self._samples
        target, weight = (samples.history(sensor_key(name, part)) for part in ("target", "weight"))
        is_measured = self._statement.measures(name)
        if grid.scheme.is_adaptive and not (self._statement.is_plain_fit and is_measured):
            places, lengths = _running(grid)
            instants = [grid.instants()[node] for node in places.node.tolist()]
            targets, weights = target.numbers(instants), weight.numbers(instants)
        else:  # a reading for each step
            places = grid.standing
            lengths = grid.steps.lengths if grid.scheme.is_adaptive else grid.integral.weights[places.node]
            ends = history(samples, target.data.name)
            targets = mixed(ends[:-1], ends[1:], grid.scheme.standing)
            weights = history(samples, weight.data.name)[1:]
        weights = counted_weights(name, weights, targets, places.times)
        spans = lengths
        if is_measured and len(lengths) > grid.steps.count:  # a reading's noise is the same throughout its step
            spans = grid.steps.lengths[grid.step[places.node] - 1]
        self._add_at(table, number, places, _interval(targets), weights * lengths, spans if is_measured else 1)

    def _add_bounds(self, table: _Table, number: int, name: str, limited: Places) -> None:
        grid, samples = table.grid, self._samples
        key = partial(sensor_key, name)
        is_soft = key("penalty") in samples
        penalty = samples.first(key("penalty")).value if is_soft else 0.0
        places, lengths = _running(grid) if is_soft else (limited, 0)
        running = [
            bound_at(samples.history(key(f"bounds[{side}]")), side, grid, places, attrgetter("value"))
            for side in (0, 1)
        ]
        final = [samples.first(key(f"terminal_bounds[{side}]")).value for side in (0, 1)]
        for time in places.times[running[0] > running[1]]:
            raise ValueError(
                f"{key('bounds')} has a lower bound above the upper one at t = {time:g}; give (lower, upper)."
            )
        if final[0] > final[1]:
            raise ValueError(f"{key('terminal_bounds')} has a lower bound above the upper one; give (lower, upper).")
        self._add_at(table, number, places, running, penalty * lengths)
        self._add_at(table, number, grid.places(grid.reported[-1:]), final, penalty)


def _running(grid: Grid) -> tuple[Places, np.ndarray]:
    """Return the places that count in a running cost, and their weights."""
    nodes = np.flatnonzero(grid.by_nodes(grid.scheme.integral.weights))
    return grid.places(nodes, grid.integral.fraction), grid.integral.weights[nodes]


def _interval(targets: np.ndarray) -> list[np.ndarray]:
    """Return the targets as lower and upper bounds. A target that is missing allows any reading."""
    return [np.where(np.isnan(targets), infinity, targets) for infinity in (-np.inf, np.inf)]
