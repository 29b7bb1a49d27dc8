"""The caller's steps, and their division into sub-steps."""

from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

#: A limit from one side is read this share of T away. Times that lie within a few such margins count as one.
MARGIN = 1e-12
LEAST_GAP = 4 * MARGIN


class Instant(NamedTuple):
    """A `time`, which lies at a `fraction` of the `step` with this number, counted from 1.

    Data that jump there are read just before it if the `side` is −1, and just after it if that is +1.
    """

    step: int
    fraction: float
    time: float
    side: int = 0


def equal_times(final_time: float, steps: int) -> np.ndarray:
    """Return the floats nearest to kT/N for k = 0 … N, for T as it was typed."""
    top, bottom = Decimal(repr(final_time)).as_integer_ratio()
    return np.array([top * step / (bottom * steps) for step in range(steps + 1)])


def step_lengths(times: np.ndarray) -> np.ndarray:
    """Return τ₁ … τ_N. Steps that are equal but for rounding come out equal."""
    steps = np.diff(times)
    mean = times[-1] / (len(times) - 1)
    return np.full(len(steps), mean) if abs(steps - mean).max() <= 8 * np.spacing(times[-1]) else steps


class Steps:
    """The caller's `times` t₀ … t_N, at which results are reported and amplitudes may change."""

    def __init__(self, times: np.ndarray) -> None:
        self.times = times
        self.count = len(times) - 1
        self.final_time = float(times[-1])
        self.lengths = step_lengths(times)
        self._times: list[float] = times.tolist()

    @cached_property
    def middles(self) -> np.ndarray:
        """The floats nearest to the middles of the steps."""
        halves = equal_times(self.final_time, 2 * self.count)
        if np.array_equal(self.times, halves[::2]):
            return halves[1::2]
        return np.array([float((Decimal(repr(a)) + Decimal(repr(b))) / 2) for a, b in pairwise(self._times)])

    def instant(self, step: int, fraction: float, side: int = 0) -> Instant:
        """Return the instant at a fraction of a step."""
        start, end = self._times[step - 1 : step + 1]
        return Instant(step, fraction, end if fraction == 1 else start + fraction * (end - start), side)

    def end(self, step: int) -> Instant:
        """Return the instant tₖ, for k = 0 … N."""
        return self.instant(step, 1.0) if step else self.instant(1, 0.0)

    def middle(self, step: int) -> Instant:
        """Return the instant in the middle of a step."""
        return Instant(step, 0.5, float(self.middles[step - 1]))

    def time_to_read(self, instant: Instant) -> float:
        """Return the time at which a callable gives its value for an instant."""
        return instant.time + instant.side * MARGIN * self.final_time

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the steps in which some times lie, and at what fractions. A step includes its end."""
        step = np.clip(np.searchsorted(self.times, times * (1 - MARGIN)), 1, self.count)
        fraction = (times - self.times[step - 1]) / np.diff(self.times)[step - 1]
        return step, np.clip(fraction, 0, 1)

    def has_times(self, times: np.ndarray) -> bool:
        """Return whether some times are these, but for rounding."""
        return len(times) == len(self.times) and np.allclose(times, self.times, MARGIN, 0)

    def interpolated(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return at t₀ … t_N the values (time, …) that are linear between other `times`."""
        step, fraction = Steps(times).locate(self.times)
        return np.asarray(values[step - 1] + (fraction * (values[step] - values[step - 1]).T).T)

    def means(self, times: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Return each step's mean of values (step, …) that are `held` between other `times`."""
        if self.has_times(times):
            return held
        edges = np.union1d(self.times, times[times < self.final_time])
        centres = (edges[1:] + edges[:-1]) / 2
        theirs = np.clip(np.searchsorted(times, centres), 1, len(held)) - 1
        mine = np.searchsorted(self.times, centres) - 1
        shares = np.diff(edges) / np.diff(self.times)[mine]
        means = np.zeros((self.count, *held.shape[1:]))
        np.add.at(means, mine, (shares * held[theirs].T).T)
        return means


@dataclass(frozen=True, eq=False)
class SubSteps:
    """Consecutive intervals, each from a `start` to an `end`, which are fractions of a `step`.

    They are fractions, so they stretch with a free final time.
    """

    step: np.ndarray
    start: np.ndarray
    end: np.ndarray

    @classmethod
    def whole(cls, count: int) -> "SubSteps":
        """Return one sub-step for each of so many steps."""
        return cls(np.arange(1, count + 1), np.zeros(count), np.ones(count))

    @classmethod
    def from_rows(cls, rows: list[tuple[int, float, float]]) -> "SubSteps":
        """Return the sub-steps that are given as (step, start, end)."""
        step, start, end = zip(*rows, strict=True)
        return cls(np.array(step), np.array(start), np.array(end))

    def __len__(self) -> int:
        return len(self.step)

    def rows(self) -> list[tuple[int, float, float]]:
        """Return each sub-step as (step, start, end)."""
        return list(zip(self.step.tolist(), self.start.tolist(), self.end.tolist(), strict=True))

    def edges(self, steps: Steps) -> np.ndarray:
        """Return the times at which the sub-steps start, and last that at which they end."""
        ends = steps.times[self.step - 1] + self.end * np.diff(steps.times)[self.step - 1]
        return np.append(0, np.where(self.end == 1, steps.times[self.step], ends))

    def halved(self, is_chosen: np.ndarray | bool = True) -> "SubSteps":
        """Return the sub-steps with all of them, or some, divided in two."""
        is_chosen = np.broadcast_to(is_chosen, len(self))
        middle = (self.start + self.end) / 2
        return self._with_ends(self.step[is_chosen], middle[is_chosen])

    def cut(self, steps: Steps, times: np.ndarray) -> "SubSteps":
        """Return the sub-steps with further ends at some times, but for those that are all but ends already."""
        gap = LEAST_GAP * steps.final_time
        edges = self.edges(steps)
        times = np.sort(times[(times > 0) & (times < steps.final_time)])
        times = times[np.diff(times, prepend=-np.inf) > gap]
        after = np.searchsorted(edges, times)
        is_new = np.minimum(edges[after] - times, times - edges[after - 1]) > gap
        return self._with_ends(*steps.locate(times[is_new]))

    def _with_ends(self, step: np.ndarray, end: np.ndarray) -> "SubSteps":
        step, end = np.append(self.step, step), np.append(self.end, end)
        order = np.lexsort((end, step))
        step, end = step[order], end[order]
        return SubSteps(step, np.append(0, end[:-1]) % 1, end)
