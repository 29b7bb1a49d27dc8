"""The sensors' readings and their term of J."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from ...all_at_once.system.layout import STATE
from ...all_at_once.system.readings import Addition, Readings, Series
from ...all_at_once.system.varying import EntryMap, Term
from ...forms import derivatives as symbols
from ...stepping.terms import Probe
from .derivatives import Derivative
from .laws import Evaluation, Law, hessian_pairs
from .parts import Part, Parts
from .setting import Setting
from .states import States


def curved_series(parts: Parts) -> dict[int, Part]:
    """Return by their numbers the series of the sensors that are callables."""
    summands = [each.summands[0] for each in parts.model.series]
    return {k: parts.part("sensors", each) for k, each in enumerate(summands) if not isinstance(each.term, Probe)}


def counted_series(parts: Parts) -> np.ndarray:
    """Return the numbers of the series that J reads."""
    misfits = parts.model.misfits
    return np.unique(misfits.mixing[misfits.weights > 0].indices // parts.model.grid.size)


def are_linear(parts: Parts) -> bool:
    """Return whether the sensors' term of J is quadratic."""
    return parts.model.misfits.is_least_squares and not curved_series(parts).keys() & set(counted_series(parts))


class Sensors(Law):
    """The sensors in one solve.

    Attributes
    ----------
    counts
        Whether any reading does, in J.
    """

    name = "sensors"

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        model, rows = setting.parts.model, setting.rows
        self._misfits = model.misfits
        self._counted = counted_series(setting.parts)
        self.counts = bool(len(self._counted))
        self._fractions = np.array([each.summands[0].fraction for each in model.series])
        self._curved = curved_series(setting.parts)
        self.has_kinks = any([each.has_kinks for each in self._curved.values()])
        self._hessians = {
            number: Derivative(setting, hessian_pairs(part, True), is_hessian=True, may_lump=False)
            for number, part in self._curved.items()
            if number in self._counted
        }
        probes = {k: each.summands[0].term for k, each in enumerate(model.series) if k not in self._curved}
        entries = [np.zeros((3, 0))] + [
            np.array(np.broadcast_arrays(number, probe.entries, probe.weights))  # type: ignore[attr-defined]
            for number, probe in probes.items()
        ]
        number, entry, weight = np.hstack(entries)
        shape = len(model.series), rows.numbering.size
        #: The vectors of the linear series, as additive (series, entry). Only the owners have a point's.
        self._vectors = sparse.csr_array((weight, (number.astype(int), entry.astype(int))), shape)
        self._on_rows = self._vectors_on_rows()
        self._point_map: EntryMap | None = None

    def _vectors_on_rows(self) -> sparse.csr_array:
        """Return the vectors that count, on the system's rows and for its unknown's unit."""
        rows, vectors = self._setting.rows, self._vectors.tocoo()
        is_mine = np.isin(vectors.row, self._counted) & ~rows.is_fixed_entry[vectors.col]
        values = vectors.data * self._setting.space.state_units[rows.component_of_entry[vectors.col]]
        gathered = rows.numbering.comm.allgather(
            [each[is_mine] for each in (vectors.row, rows.numbers[vectors.col], values)]
        )
        number, row, values = map(np.concatenate, zip(*gathered, strict=True))
        pattern = self._setting.system.rows
        row -= pattern.ranges[pattern.comm.rank]
        is_mine = (row >= 0) & (row < pattern.rows)
        return sparse.csr_array(
            (values[is_mine], (number[is_mine], row[is_mine])), (len(self._fractions), pattern.rows)
        )

    def _of(self, numbers: np.ndarray, states: np.ndarray, times: range, at: Evaluation | None = None) -> np.ndarray:
        """Return this rank's part of some series, for the states (entry, time) at some times."""
        values = self._vectors[numbers] @ states
        for row, number in zip(values, numbers.tolist(), strict=True):
            if part := self._curved.get(number):
                part = replace(at.rounded(part) if at else part, weights=np.ones(len(part.weights)))
                row[:] = part.over(times, {symbols.STATE: states, **(at.smoothing if at else {})})[0]
        return np.asarray(values)

    def readings(self, states: np.ndarray, times: range) -> np.ndarray:
        """Return the readings (sensor, time) from the states (entry, time) at this member's times."""
        values = np.zeros((len(self._setting.parts.posing.statement.sensors), self._setting.rows.last + 1))
        values[:, times.start : times.stop] = self._of(np.arange(len(values)), states, times)
        return np.asarray(self._setting.system.comm.allreduce(values))

    def series(self, states: States, at: Evaluation | None = None) -> np.ndarray:
        """Return the values (series, node) of the series that count."""
        setting, steps = self._setting, states.steps
        values = np.zeros((len(self._fractions), setting.rows.last + 1))
        for fraction in np.unique(self._fractions[self._counted]):
            numbers = self._counted[self._fractions[self._counted] == fraction]
            values[numbers, steps.start : steps.stop] = self._of(numbers, states.at(fraction), steps, at)
        return np.asarray(setting.system.comm.allreduce(values))

    def cost_of(self, series: np.ndarray) -> dict[str, float]:
        """Return their term of J, if any reading counts."""
        residuals = self._misfits.residuals(series)
        return {"sensors": float(residuals @ residuals / 2)} if self.counts else {}

    def evaluate(self, at: Evaluation) -> tuple[np.ndarray, None]:
        setting, rows = self._setting, self._setting.rows
        self._at = at
        self._values = self.series(at.states, at)
        varying = {}
        for number in self._hessians:
            part = at.rounded(self._curved[number])
            if part.derivative:
                vectors = part.derivative.over(setting.steps, self._fields(part))
                vectors = rows.summed(vectors, setting.levels, setting.space.state_units)
                read = np.flatnonzero(vectors.any(axis=1))
                varying[number] = read, vectors[read]
        self._series = Series(setting.system.comm, setting.system.scheme, self._fractions, self._on_rows, varying)
        self._forces = self._misfits.gradient(self._values)
        gradient = np.zeros((len(rows.mine), len(setting.levels)))
        self._series.add_gradient(self._forces[:, 1 : len(setting.levels) + 1], gradient)
        return gradient, None

    def _fields(self, part: Part) -> dict[str, np.ndarray]:
        return self._at.smoothing | {symbols.STATE: self._at.states.at(part.fraction)}

    def costs(self) -> dict[str, float]:
        return self.cost_of(self._values)

    def derivatives(self) -> tuple[list[Addition], list[Term]]:
        """The second derivative of a callable is put on the levels, wherever in the steps it is read."""
        setting, nodes = self._setting, self._values.shape[1]
        is_level = np.isin(np.arange(nodes), setting.levels)
        mixing = self._misfits.mixing[:, np.flatnonzero(np.tile(is_level, len(self._fractions)))]
        weighted = mixing.T * (self._misfits.gains(self._values) ** 2 / setting.root)
        hessian = sparse.csr_array(weighted @ mixing)
        sums = (weighted @ self._misfits.mixing.sum(axis=1)).reshape(len(self._fractions), -1)
        lumped = np.array(list(map(setting.system.scheme.lumped, sums, self._fractions)))
        curvature = []
        for number, derivative in self._hessians.items():
            part = replace(self._at.rounded(self._curved[number]), weights=self._forces[number])
            curvature += derivative.terms(part.derivative, self._fields(part)) if part.derivative else []
        return [Readings(self._series, hessian, self._at_points(lumped))], curvature

    def _at_points(self, lumped: np.ndarray) -> list[Term]:
        """Return Σ vector vectorᵀ times the weights (series, level), for the sensors at points."""
        parts, system = self._setting.parts, self._setting.system
        components = list(parts.posing.statement.sensor_components.values())
        is_point = np.array([components[each] is not None for each in parts.assembled.sensors.sensor_of_series()])
        if not is_point[self._counted].any():
            return []
        if self._point_map is None:
            mine = self._on_rows.tocoo()
            first = system.rows.ranges[system.comm.rank]
            own = [each[is_point[mine.row]] for each in (mine.row, first + mine.col, mine.data)]
            number, column, value = map(np.concatenate, zip(*system.comm.allgather(own), strict=True))
            by_series = sparse.csr_array(
                (np.ones(len(number)), (number, np.arange(len(number)))), (len(lumped), len(number))
            )
            left, right = by_series[own[0]].nonzero()
            places = own[1][left], column[right], own[0][left], own[2][left] * value[right]
            self._point_map = EntryMap(len(lumped), system.rows, *places)
        return [Term(self._point_map.entries, self._point_map.apply(system.kernels, lumped), STATE, STATE)]

    def first_pull(self) -> np.ndarray:
        """Return the gradient of the running cost at t₀, as an additive vector."""
        setting = self._setting
        initial, count = setting.known.initial, len(setting.parts.posing.statement.sensors)
        readings = setting.rows.numbering.sum(self._of(np.arange(count), initial[:, None], range(1))[:, 0])
        forces = setting.parts.assembled.sensors.first_forces(readings)
        pull = self._vectors[:count].T @ forces
        for number, part in self._curved.items():
            if number < count and part.derivative:
                pull += forces[number] * part.derivative.at(1, initial)
        return np.asarray(pull)
