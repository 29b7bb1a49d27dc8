"""The hard limits on readings and on the state, as rows of a quadratic program.

Every limit on a reading is a row. Of those on the state, only the ones that have been broken most are.
"""

from typing import NamedTuple

import numpy as np

from ..common.stages import Rows
from ..stepping.functional import Functional
from ..stepping.model import Model
from ..stepping.reduced import Point
from ..stepping.scales import LEAST_RANGE
from .projection import Projection

#: Each round adds this many of the highest peaks of the excess at each place in time, on each rank.
PEAKS = 4
#: At a warm start, a limit is likely to hold if the state is within this share of its unit.
NEAR = 3e-3
#: The signs of a lower and of an upper bound's rows. A bound's side is its index here.
SIGNS = np.array([-1, 1])


class Violation(NamedTuple):
    """By how much, and when, a `sensor` or else the unknown with a global `number` is beyond a limit."""

    amount: float
    time: float
    sensor: int | None
    number: int | None
    is_terminal: bool = False


class Limits:
    """The hard limits, each measured in a unit of its own: the range of its sensor's readings, or of its component.

    Rows keep their order as more are chosen. Each has the sign +1 if it is an upper bound. If the point `is_warm`,
    an answer on another grid, the first rows include those that it nearly breaks.
    """

    def __init__(self, point: Point, is_warm: bool = False) -> None:
        model = point.model
        self._numbering = model.discretisation.numbering
        bounds = model.reading_bounds
        side, self._readings = np.nonzero(np.isfinite([bounds.lower, bounds.upper]))
        self._reading_signs = SIGNS[side]
        #: The rows on the state: each one's rank, entry among that rank's bounded ones, place in time, and sign.
        self._chosen = np.zeros((4, 0), int)
        #: The rows' multipliers, divided by their units, so that they outlast a change of those.
        self._forces = np.zeros(len(self._readings))
        self._is_warm = is_warm
        self._reading_units = self._state_units = np.zeros(0)
        self.exist = bool(len(self._readings)) or model.state_bounds is not None

    def _reading_excess(self, model: Model, series: np.ndarray) -> np.ndarray:
        """Return how far the readings are beyond each of their bounds."""
        bounds = model.reading_bounds
        signs = self._reading_signs
        bound = np.where(signs > 0, bounds.upper[self._readings], bounds.lower[self._readings])
        return np.asarray(signs * (bounds.values(series)[self._readings] - bound))

    def _state_excess(self, model: Model, states: np.ndarray) -> np.ndarray:
        """Return how far the states are beyond their bounds, as (side, place in time, bounded entry)."""
        if (bounds := model.state_bounds) is None:
            return np.zeros((2, 1, 0))
        values = bounds.places.of(states[:, bounds.entries])
        return np.array([bounds.lower - values, values - bounds.upper])

    def rescale(self, point: Point) -> None:
        """Take the units from a point."""
        self._rescale_readings(point)
        self._rescale_states(point)

    def _rescale_readings(self, point: Point) -> None:
        excess = self._reading_excess(point.model, point.series)
        sensors = point.model.reading_bounds.sensor[self._readings]
        self._reading_units = np.ones(len(excess))
        for sensor in np.unique(sensors):
            values = point.series[sensor]
            size = max(np.ptp(values), LEAST_RANGE * abs(values).max())
            self._reading_units[sensors == sensor] = _unit(size, excess[sensors == sensor].max())

    def _rescale_states(self, point: Point) -> None:
        excess = self._state_excess(point.model, point.states).max(axis=(0, 1), initial=-np.inf)
        self._state_units = np.ones(len(excess))
        bounds = point.model.state_bounds
        if bounds is None:
            return
        for entries, size in zip(self._numbering.components, point.trajectory.scales.ranges, strict=True):
            is_mine = (entries.start <= bounds.entries) & (bounds.entries < entries.stop)
            largest = self._numbering.largest(np.array([excess[is_mine].max(initial=-np.inf)]))[0]
            self._state_units[is_mine] = _unit(size, largest)

    def excess(self, point: Point) -> float:
        """Return the most by which any limit is broken, in its unit; or zero."""
        if not self.exist:
            return 0.0
        readings = self._reading_excess(point.model, point.series) / self._reading_units
        states = self._state_excess(point.model, point.states) / self._state_units
        on_this_rank = max(readings.max(initial=0), states.max(initial=0))
        return float(self._numbering.largest(np.array([on_this_rank]))[0])

    def excess_by_nodes(self, point: Point) -> np.ndarray:
        """Return by node how far the limit that is nearest is broken, in its unit."""
        model = point.model
        excess = np.full(model.grid.size, -np.inf)
        readings = self._reading_excess(model, point.series) / self._reading_units
        np.maximum.at(excess, model.reading_bounds.node[self._readings], readings)
        if model.state_bounds is not None:
            states = self._state_excess(model, point.states) / self._state_units
            np.maximum.at(excess, model.state_bounds.places.node, states.max(axis=(0, 2), initial=-np.inf))
        return self._numbering.largest(excess)

    def worst(self, point: Point) -> Violation:
        """Return the limit that is broken most."""
        model = point.model
        found: list[tuple[float, Violation]] = []  # each with its excess in its own unit
        excess = self._reading_excess(model, point.series)
        if len(excess):
            row = (excess / self._reading_units).argmax()
            bounds = model.reading_bounds
            reading = self._readings[row]
            # A sensor's terminal bounds follow those of its steps.
            is_terminal = reading == np.flatnonzero(bounds.sensor == bounds.sensor[reading])[-1]
            violation = Violation(excess[row], bounds.time[reading], int(bounds.sensor[reading]), None, is_terminal)
            found.append((excess[row] / self._reading_units[row], violation))
        excess = self._state_excess(model, point.states)
        if excess.size and model.state_bounds:
            highest = (excess / self._state_units).argmax()
            side, place, entry = map(int, np.unravel_index(highest, excess.shape))
            amount = excess[side, place, entry]
            time = model.state_bounds.places.times[place]
            number = int(self._numbering.numbers[model.state_bounds.entries[entry]])
            found.append((amount / self._state_units[entry], Violation(amount, time, None, number)))
        on_all_ranks = [pair for pairs in self._numbering.comm.allgather(found) for pair in pairs]
        _, worst = max(on_all_ranks, key=lambda pair: pair[0])
        return worst

    def choose(self, projection: Projection, vectors: np.ndarray | None, allowed: float, basis_error: float) -> bool:
        """Add rows for what a step with these stage `vectors` would break by more than is `allowed`. Return if any.

        An excess below the share `basis_error` of the step's largest effect does not count. Where the state rests on a
        bound and the step cannot reach it, such a row would be all error, and would hold the step back.
        """
        point = projection.point
        if (bounds := point.model.state_bounds) is None:
            return False
        excess = self._state_excess(point.model, point.states)
        if vectors is not None:
            change = bounds.places.of(projection.state_change(vectors)) @ projection.basis.vectors[bounds.entries].T
            excess += SIGNS[:, None, None] * change
            effects = abs(change).max(axis=0) / self._state_units
            allowed += basis_error * self._numbering.largest(np.array([effects.max(initial=0)]))[0]
        elif self._is_warm:
            allowed, self._is_warm = -NEAR, False
        excess /= self._state_units
        rank = self._numbering.comm.rank
        entry, place, sign = self._mine
        excess[_side(sign), place, entry] = -np.inf
        # No more rows than the basis has fields cost the program little, so they are all chosen at once.
        takes_all = self._numbering.sum(len(bounds.entries)) <= projection.layout.states
        new = [np.zeros((4, 0), int)]
        for sign, of_side in zip(SIGNS, excess, strict=True):
            if takes_all:
                place, entry = np.nonzero(np.isfinite(of_side))
            else:
                place, entry = _peaks(point.model, of_side, allowed)
            new.append(np.array(np.broadcast_arrays(rank, entry, place, sign)))
        added = np.hstack(self._numbering.comm.allgather(np.hstack(new)))
        self._chosen = np.hstack([self._chosen, added])
        self._forces = np.append(self._forces, np.zeros(added.shape[1]))
        return bool(added.size)

    def _on_all_ranks(self, values: np.ndarray) -> np.ndarray:
        """Return something for each row on the state, from this rank's rows."""
        found = np.zeros((self._chosen.shape[1], *values.shape[1:]))
        found[self._is_mine] = values
        return np.asarray(self._numbering.sum(found))

    @property
    def _is_mine(self) -> np.ndarray:
        """A mask of the rows on the state that belong to this rank."""
        return np.asarray(self._chosen[0] == self._numbering.comm.rank)

    @property
    def _mine(self) -> np.ndarray:
        """The entries, places and signs of this rank's rows on the state."""
        return np.asarray(self._chosen[1:, self._is_mine])

    @property
    def _units(self) -> np.ndarray:
        return np.append(self._reading_units, self._on_all_ranks(self._state_units[self._mine[0]]))

    def _row_excess(self, model: Model, point: Point) -> np.ndarray:
        entry, place, sign = self._mine
        states = self._state_excess(model, point.states)[_side(sign), place, entry]
        return np.append(self._reading_excess(model, point.series), self._on_all_ranks(states))

    def room(self, point: Point) -> np.ndarray:
        """Return how far each row is within its bound."""
        return np.asarray(-self._row_excess(point.model, point) / self._units)

    def _slope(self, point: Point, symbol: str) -> np.ndarray:
        """Return the rows' derivative by a Constant that moves their bounds."""
        slope = point.model.slope(symbol, lambda model: self._row_excess(model, point))
        return np.zeros(len(self._forces)) if slope is None else slope

    def rows(self, projection: Projection, constants: list[str]) -> Rows:
        """Return the chosen rows, where the Constants with these symbols may change."""
        point = projection.point
        bounds = point.model.reading_bounds
        stages = bounds.step[self._readings] - 1
        vectors = [self._reading_signs[:, None] * (bounds.mixing[self._readings] @ projection.series_rows)]
        if (state_bounds := point.model.state_bounds) is not None:
            entry, _, sign = self._mine
            fields = self._on_all_ranks(sign[:, None] * projection.basis.vectors[state_bounds.entries[entry]])
            maps = projection.maps_at(state_bounds.places)
            stages = np.append(stages, point.model.grid.step[state_bounds.places.node[self._chosen[2]]] - 1)
            state_rows = np.zeros((len(fields), projection.layout.size))
            places = self._chosen[2]
            for place in np.unique(places):
                state_rows[places == place] = fields[places == place] @ maps[place]
            vectors.append(state_rows)
        rows = np.vstack(vectors)
        for column, symbol in enumerate(constants, projection.layout.constant.start):
            rows[:, column] += self._slope(point, symbol)
        return Rows(stages, rows / self._units[:, None], self.room(point))

    @property
    def multipliers(self) -> np.ndarray:
        """The multipliers of the rows, in their present units."""
        return np.asarray(self._forces * self._units)

    @multipliers.setter
    def multipliers(self, values: np.ndarray) -> None:
        self._forces = values / self._units

    def functionals(self, point: Point) -> list[Functional]:
        """Return the rows on readings times their multipliers, but for the bounds."""
        bounds = point.model.reading_bounds
        signed_forces = self._reading_signs * self._forces[: len(self._readings)]
        forces = np.bincount(self._readings, signed_forces, len(bounds.step))
        return point.weighted_series(bounds.on_series(forces, point.series.shape))

    def state_forces(self, point: Point) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """Return the derivative of the rows on the state times their multipliers: where (node, entry), and values."""
        bounds = point.model.state_bounds
        entry, place, sign = self._mine
        if bounds is None:
            return (place, entry), np.zeros(0)
        forces = sign * self._forces[len(self._readings) :][self._is_mine]
        node, fraction = bounds.places.node[place], bounds.places.fraction[place]
        where = np.append(node - 1, node), np.tile(bounds.entries[entry], 2)
        return where, np.append((1 - fraction) * forces, fraction * forces)

    def slope_of_bounds(self, point: Point, symbol: str) -> float:
        """Return the derivative of all rows times their multipliers, by a Constant that moves their bounds."""
        return float(self._forces @ self._slope(point, symbol))


def _side(signs: np.ndarray) -> np.ndarray:
    """Return 0 for the sign of a lower bound, and 1 for that of an upper bound."""
    return (signs + 1) // 2


def _unit(size: float, largest_excess: float) -> float:
    """Return a limit's unit. What has not moved yet is measured by its distance from its bound."""
    unit = max(size, largest_excess)
    if unit:
        return float(unit)
    is_inside_bound = -np.inf < largest_excess < 0
    return float(-largest_excess) if is_inside_bound else 1.0


def _peaks(model: Model, excess: np.ndarray, allowed: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the places and entries at which the excess (place, bounded entry) is highest among its neighbours."""
    assert model.state_bounds is not None
    pattern = model.discretisation.pattern
    broken = np.flatnonzero((excess > allowed).any(axis=0))
    excess = excess[:, broken]
    entries = model.state_bounds.entries[broken]
    neighbours = pattern.as_scipy(np.ones(pattern.size))[entries][:, entries]
    counts = np.diff(neighbours.indptr)
    is_peak = excess > allowed
    for offset in range(counts.max(initial=0)):
        neighbour = neighbours.indices[neighbours.indptr[:-1] + np.minimum(offset, counts - 1)]
        is_peak &= excess >= excess[:, neighbour]
    place, entry = np.nonzero(is_peak)
    order = np.lexsort((-excess[place, entry], place))
    place, entry = place[order], entry[order]
    position = np.arange(len(place)) - np.searchsorted(place, place)
    is_high = position < PEAKS
    return place[is_high], broken[entry[is_high]]
