"""What a callable of t does between the steps: its jumps, its corners and its pulses.

A trace tells exactly where the callable branches. The callable's numbers are also probed, ever more closely where they
bend, which finds smooth pulses and whatever a trace cannot see.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common.collective import raised_everywhere
from ..internals import noting_reads
from ..time.steps import MARGIN, Steps, SubSteps
from .pieces import Piece, Pieces
from .time_data import TimeData

#: About how often a callable is probed: if that is cheap, and if each probe makes UFL.
CHEAP_PROBES, DEAR_PROBES = 8192, 128
#: Probing more closely adds at most this many times as many probes.
MOST_ZOOM = 16
#: The probes beside a step's end lie this share of T from it, and a break elsewhere is located to the second.
BESIDE, PRECISION = 0.4 * MARGIN, 1e-3 * MARGIN
#: A callable may have this many corners and jumps.
MOST_BREAKS = 200_000
#: A number's range counts as at least this share of its size, and a change of the second share of that is a jump.
LEAST_RANGE, JUMP = 1e-2, 1e-6
#: A trace's breaks are first looked for among this many probes, and then among twice as many each time.
FIRST_WINDOW = 8

#: Given increasing times, returns a callable's numbers as (time, number).
Signals = Callable[[np.ndarray], np.ndarray]


@dataclass
class Survey:
    """A callable's `signals`, their `values` at some `probes`, the times of its `breaks`, and which are `jumps`."""

    signals: Signals
    probes: np.ndarray
    values: np.ndarray
    breaks: np.ndarray
    jumps: np.ndarray

    def resolving(self, sub_steps: SubSteps, steps: Steps, roughness: float) -> SubSteps:
        """Divide sub-steps until no signal is further from a straight line in one than this share of its range."""
        sub_steps = sub_steps.cut(steps, self.breaks)
        values = _normalised(self.values)
        while True:
            starts = np.searchsorted(self.probes, sub_steps.edges(steps))
            starts[-1] = len(self.probes)
            counts = np.diff(starts)
            first, last = np.repeat(starts[:-1], counts), np.repeat(starts[1:] - 1, counts)
            bends = _bends(self.probes, values, first, np.arange(len(first)), last)
            is_rough = np.zeros(len(sub_steps), bool)
            is_rough[np.repeat(np.arange(len(counts)), counts)[bends > roughness]] = True
            is_rough &= np.diff(sub_steps.edges(steps)) > 64 * MARGIN * steps.final_time
            if not is_rough.any():
                return sub_steps
            sub_steps = sub_steps.halved(is_rough)


def _normalised(values: np.ndarray) -> np.ndarray:
    """Return the signals that vary, each in units of its range. One that is missing or infinite lies apart."""
    is_finite = np.isfinite(values)
    values = np.where(is_finite, values, 0)
    values = np.hstack([values, is_finite[:, ~is_finite.all(axis=0)]])
    ranges = np.ptp(values, axis=0)
    return np.asarray(values[:, ranges > 0] / np.maximum(ranges, LEAST_RANGE * abs(values).max(axis=0))[ranges > 0])


def _bends(times: np.ndarray, values: np.ndarray, left: Any, middle: Any, right: Any) -> np.ndarray:
    """Return how far some probes lie from the lines through others on either side."""
    way = (times[middle] - times[left]) / np.where(right > left, times[right] - times[left], 1)
    line = values[left] + way[:, None] * (values[right] - values[left])
    return np.asarray(abs(values[middle] - line).max(axis=1, initial=0))


def _probes(edges: np.ndarray, count: int, fewest: int) -> np.ndarray:
    """Return about so many times, with some `fewest` intervals between two edges and one just beside each edge."""
    lengths, margin = np.diff(edges), BESIDE * edges[-1]
    intervals = np.maximum(np.ceil(count * lengths / edges[-1]), fewest).astype(int)
    owner = np.repeat(np.arange(len(lengths)), intervals + 1)
    position = np.arange(len(owner)) - np.searchsorted(owner, owner)
    return np.asarray(edges[owner] + margin + position / intervals[owner] * (lengths[owner] - 2 * margin))


def survey(data: TimeData, pieces: Pieces, steps: Steps, roughness: float) -> Survey:
    """Return what a callable does from 0 to T. Its errors are raised."""
    walk = _Walk(pieces, steps, data.name)
    signals = walk.signals if walk.is_whole else _PlainCalls(data, steps)
    is_cheap = not isinstance(signals, _PlainCalls) or signals.returns_numbers
    edges = SubSteps.whole(steps.count).cut(steps, walk.breaks).edges(steps)
    probes = _probes(edges, CHEAP_PROBES, 4) if is_cheap else _probes(edges, DEAR_PROBES, 2)
    probes, values = _zoomed(signals, probes, edges, roughness)
    changes = abs(np.diff(_normalised(values), axis=0)).max(axis=1, initial=0)
    is_across_edge = np.diff(np.searchsorted(edges, probes)) > 0
    is_sudden = (np.diff(probes) <= PRECISION * steps.final_time) & (changes > roughness / 2)
    is_jump = is_sudden | (is_across_edge & (changes > JUMP))
    jumps = (probes[1:] + probes[:-1])[is_jump] / 2
    return Survey(signals, probes, values, np.union1d(walk.breaks, jumps), jumps)


def _zoomed(signals: Signals, probes: np.ndarray, edges: np.ndarray, roughness: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the probes and their values, with more of them wherever three in a row between two edges bend."""
    values = signals(probes)
    most = (1 + MOST_ZOOM) * len(probes)
    while len(probes) < most:
        segment = np.searchsorted(edges, probes)
        middle = 1 + np.flatnonzero(segment[2:] == segment[:-2])
        middle = middle[_bends(probes, _normalised(values), middle - 1, middle, middle + 1) > roughness / 4]
        left = np.union1d(middle - 1, middle)
        left = left[probes[left + 1] - probes[left] > PRECISION * edges[-1]]
        if not len(left):
            break
        new = (probes[left] + probes[left + 1]) / 2
        found, values = _widened([signals(new), values])
        probes, values = np.insert(probes, left + 1, new), np.insert(values, left + 1, found, axis=0)
    return probes, values


def _widened(blocks: list[np.ndarray]) -> list[np.ndarray]:
    """Return blocks of values (time, number) with equally many numbers, by adding zeros."""
    width = max(each.shape[1] for each in blocks)
    return [each if each.shape[1] == width else np.pad(each, ((0, 0), (0, width - each.shape[1]))) for each in blocks]


class _PlainCalls:
    """The signals of a callable that no trace stands for."""

    def __init__(self, data: TimeData, steps: Steps) -> None:
        self._data = data
        self.returns_numbers = _is_number(data.run(steps.end(1).time))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        data = self._data
        if self.returns_numbers:
            try:
                with raised_everywhere(data.comm), noting_reads(data.variables_read):
                    returned = [data.given(time) for time in times.tolist()]
                if all(map(_is_number, returned)):
                    return np.array(returned, float)[:, None]
            except Exception:  # it may need the usual call's leniency, and if not, that raises again
                self.returns_numbers = False
        rows = _widened([data.called(time).fingerprint[None] for time in times.tolist()])
        return np.vstack(rows)


def _is_number(value: Any) -> bool:
    return value is None or isinstance(value, float | int | np.number | np.bool_)


class _Walk:
    """A callable's pieces from 0 to T.

    Attributes
    ----------
    breaks
        The times at which a guard or a switch changes.
    is_whole
        Whether traces stand for it throughout.
    """

    def __init__(self, pieces: Pieces, steps: Steps, name: str) -> None:
        self._name = name
        self._steps = steps
        self._probes = _probes(steps.times, CHEAP_PROBES, 1)
        #: For each piece, the last probe that has been looked at, how many the next look takes, and the breaks found.
        self._seen: dict[Piece, tuple[int, int, np.ndarray]] = {}
        self._starts: list[float] = []
        self._pieces: list[Piece] = []
        breaks: list[float] = []
        time = float(self._probes[0])
        while time < self._probes[-1] and (found := pieces.at(time)):
            self._starts.append(breaks[-1] if breaks else 0.0)
            self._pieces.append(found[0])
            own, time = self._follow(found[0], time)
            breaks += own
            self._require_few(len(breaks))
        self.breaks = np.array(breaks)
        self.is_whole = pieces.is_usable and all(each.trace.is_whole for each in self._pieces)

    def _require_few(self, count: int) -> None:
        if count > MOST_BREAKS:
            raise ValueError(
                f"{self._name} has more than {MOST_BREAKS:,} jumps or corners, which no steps can follow; give its "
                "mean over a longer time."
            )

    def _follow(self, piece: Piece, time: float) -> tuple[list[float], float]:
        """Return a piece's breaks from a time until one ends it, and a time just after that."""
        trace, final_time = piece.trace, self._steps.final_time
        if not trace.guards and not trace.switches:
            return [], final_time
        last, window, known = self._seen.get(piece, (0, FIRST_WINDOW, np.zeros(0)))
        first = int(np.searchsorted(self._probes, time))
        if last < first:
            last, known = first, self._changes(piece, np.array([time, self._probes[first]]))
        while True:
            known = known[np.searchsorted(known, time) :]
            afterwards = known + BESIDE * final_time
            has_ended = ~np.broadcast_to(trace.holds(trace.replay(afterwards)), known.shape)
            if has_ended.any() or last == len(self._probes) - 1:
                break
            known = np.append(known, self._changes(piece, self._probes[last : last + window + 1]))
            last, window = min(last + window, len(self._probes) - 1), 2 * window
        self._seen[piece] = last, window, known
        if not has_ended.any():
            return known.tolist(), final_time
        end = int(has_ended.argmax())
        return known[: end + 1].tolist(), float(afterwards[end])

    def _changes(self, piece: Piece, times: np.ndarray) -> np.ndarray:
        """Return where a trace's guards or switches change between some times, by bisection."""
        trace, steps = piece.trace, self._steps

        def labels(times: np.ndarray) -> np.ndarray:
            replay = trace.replay(times)
            return np.nan_to_num([replay[each] + 0 * times for each in trace.guards + trace.switches])

        found = [np.zeros(0)]
        on_times = labels(times)
        low, high, on_low, on_high = times[:-1], times[1:], on_times[:, :-1], on_times[:, 1:]
        while len(low):
            differs = (on_low != on_high).any(axis=0)
            is_step_end = (high - low < MARGIN * steps.final_time) & (
                np.diff(steps.times.searchsorted([low, high]).T) > 0
            )[:, 0]
            is_found = differs & (is_step_end | (high - low <= PRECISION * steps.final_time))
            found.append((low + high)[is_found] / 2)
            low, high, on_low, on_high = (each[..., differs & ~is_found] for each in (low, high, on_low, on_high))
            self._require_few(len(low))
            middle = (low + high) / 2
            on_middle = labels(middle)
            low, high = np.append(low, middle), np.append(middle, high)
            on_low, on_high = np.hstack([on_low, on_middle]), np.hstack([on_middle, on_high])
        return np.sort(np.concatenate(found))

    def signals(self, times: np.ndarray) -> np.ndarray:
        """Return the traces' numbers at increasing times."""
        firsts = np.append(np.searchsorted(times, self._starts), len(times))
        blocks = []
        for piece, first, last in zip(self._pieces, firsts, firsts[1:], strict=False):
            if last > first:
                numbers = piece.numbers(piece.trace.replay(times[first:last]))
                blocks.append(np.empty((last - first, len(numbers))))
                for column, values in enumerate(numbers):
                    blocks[-1][:, column] = values
        return np.vstack(_widened(blocks))
