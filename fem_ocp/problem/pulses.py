"""Whether a callable of t does between the steps what they do not see, such as a pulse or a relay's switching.

A scheme reads its data at a few times, and misses the integral of smooth data by its order of accuracy. That is no
cause for a warning. What is, is a miss that no smooth curve through the values which it reads explains.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import ufl
from firedrake import TestFunction, dx
from scipy.interpolate import CubicSpline

from ..common.errors import AccuracyWarning, warn
from ..common.scalars import middles
from .assembly.evaluators import load_evaluator
from .data.callables import keeps_state
from .data.snapshots import Snapshot
from .data.table import Table, noting_readings, points_of
from .data.time_data import TimeData
from .statement import Statement

#: This share of an integral may be missed without a word.
TOLERATED = 0.02
#: About how often a callable is probed between the steps, if it returns a number and if it returns UFL.
NUMBER_PROBES, SYMBOLIC_PROBES = 1024, 128
#: Samples may have any count of numbers, and signals may not. So numbers this many places apart are added up.
SUMS = 64
#: These arguments are heat by themselves, so they have an integral.
FORCINGS = ("source", "load", "control")
#: In these, only a Table of t has one.
TERMS = ("form", "nonlinear_form", "bcs")


class _NoValue(Exception):
    """A callable fails between the steps, as it may if it looks t up in a dict."""


@dataclass
class _Integrals:
    """Some signals' integrals over time: the true ones, and those that a scheme takes.

    Attributes
    ----------
    size, variation
        Those of their magnitudes, and of their distances from their means.
    unexplained
        How much further the true ones are from a spline's through the scheme's values than a broken line's are.
    """

    true: np.ndarray
    taken: np.ndarray
    size: np.ndarray
    variation: np.ndarray
    unexplained: np.ndarray

    @property
    def missed(self) -> float:
        """The share of the first signal that the scheme misses, or zero if that is smooth."""
        is_rough = self.unexplained[0] > TOLERATED * self.size[0] > 0
        return float((self.true - self.taken)[0] / self.size[0]) if is_rough else 0.0


class _Quadrature:
    """A scheme's rule in time. Under Crank–Nicolson, data that belong to the steps are read at their middles."""

    def __init__(self, times: np.ndarray, theta: float, is_by_step: bool) -> None:
        self.times = times
        steps = np.diff(times)
        if theta < 1 and is_by_step:
            self._nodes = np.concatenate([times[:1], middles(times), times[-1:]])
            self._weights = np.pad(steps, 1)
        else:
            self._nodes = times
            self._weights = theta * np.append(0, steps) + (1 - theta) * np.append(steps, 0)

    def refined(self, count: int) -> np.ndarray:
        """Return the ends of about so many intervals, into which the steps are divided evenly."""
        steps = len(self.times) - 1
        parts = max(1, count // steps)
        return np.asarray(np.interp(np.arange(steps * parts + 1) / parts, np.arange(steps + 1), self.times))

    def integrals(self, signals: Callable[[np.ndarray], np.ndarray], edges: np.ndarray) -> _Integrals:
        """Integrate `signals`, which gives (time, signal). The midpoint rule between the `edges` counts as true."""
        lengths = np.diff(edges)
        fine = signals(edges[:-1] + lengths / 2)
        coarse = signals(self._nodes)
        true = lengths @ fine
        by_lines = np.trapezoid(coarse, self._nodes, axis=0)
        by_spline = CubicSpline(self._nodes, coarse).integrate(0, self.times[-1])
        return _Integrals(
            true=true,
            taken=self._weights @ coarse,
            size=lengths @ abs(fine),
            variation=lengths @ abs(fine - true / self.times[-1]),
            unexplained=abs(true - by_spline) - abs(by_lines - by_spline),
        )


class PulseCheck:
    """The check of one problem's callables, which is made once for each callable and set of times."""

    def __init__(self, statement: Statement) -> None:
        self._statement = statement
        self._checked: dict[str, tuple[Any, list[float]]] = {}

    def check(self, arguments: Sequence[TimeData]) -> None:
        """Warn of each argument whose integral over time the steps miss."""
        for data in arguments:
            is_wanted = _kind(data) in (*FORCINGS, *TERMS) or data.name.endswith(".shape")
            # Further calls could change what a callable with a memory returns.
            if not (is_wanted and data.uses_time) or keeps_state(data.given):
                continue
            times = self._statement.times()
            if self._checked.get(data.name) != (data.given, times.tolist()):
                self._checked[data.name] = data.given, times.tolist()
                with suppress(_NoValue):
                    self._check(data, _Quadrature(times, self._statement.scheme_type.theta, data.when.is_by_step))

    def _check(self, data: TimeData, rule: _Quadrature) -> None:
        for subject, share in self._misses(data, rule):
            if abs(share) > TOLERATED:
                what = f"miss {share:.0%} of" if share > 0 else f"add {-share:.0%} to"
                warn(
                    f"The time steps {what} the integral of {subject}, which changes between the times at which they "
                    "read it. Take shorter steps, put times at its jumps, or give a sequence of each step's mean, as "
                    "np.diff(table.integral(times)) / np.diff(times) is.",
                    AccuracyWarning,
                )
                return

    def _misses(self, data: TimeData, rule: _Quadrature) -> Iterator[tuple[str, float]]:
        is_table = isinstance(data.given, Table)
        for table, offset, rate in _tables_of_time(data, rule.times[-1]):
            corners = (points_of(table) - offset) / rate
            edges = np.union1d(rule.times, corners.clip(0, rule.times[-1]))
            share = rule.integrals(partial(_table_signal, table, offset, rate), edges).missed
            yield data.name if is_table else f"a Table in {data.name}", share
        if _kind(data) in FORCINGS and not is_table:
            yield data.name, self._probe(data, rule)

    def _probe(self, data: TimeData, rule: _Quadrature) -> float:
        """Return the share that is missed, by calling between the steps."""
        if np.isscalar(_value(data.run, rule.times[1])):
            with suppress(_NoValue):  # it may return UFL at other times
                return rule.integrals(_at_each_time(partial(_number, data)), rule.refined(NUMBER_PROBES)).missed
        sample_at = cache(data.sample_at)
        edges = rule.refined(SYMBOLIC_PROBES)
        # Assembly is dear, so it waits until one of the numbers in the expression is seen to be rough.
        numbers = rule.integrals(_at_each_time(lambda time: _numbers_in(sample_at(time))), edges)
        is_rough = (numbers.unexplained > TOLERATED * numbers.variation + 1e-9 * numbers.size).any()
        if not self._statement.mesh.comm.allreduce(int(is_rough)):
            return 0.0
        total = self._integral_over_mesh()
        return rule.integrals(_at_each_time(lambda time: total(sample_at(time))), edges).missed

    def _integral_over_mesh(self) -> Callable[[Any], float]:
        statement = self._statement
        test = statement.components[0].of(TestFunction(statement.V))
        evaluator = load_evaluator(statement.V, lambda each: each if isinstance(each, ufl.Form) else each * test * dx)

        def total(sample: Any) -> float:
            if not isinstance(sample, Snapshot):
                return float(sample.value)
            if sample.is_zero:
                return 0.0
            is_assembled = not isinstance(sample.source, ufl.Form | ufl.classes.Expr)
            entries = sample.arrays[0] if is_assembled else evaluator(sample.with_values())
            return float(statement.mesh.comm.allreduce(entries.sum()))

        return total


def _kind(data: TimeData) -> str:
    return data.name.partition("[")[0]


def _number(data: TimeData, time: float) -> Any:
    if not np.isscalar(value := data.given(time)):
        raise TypeError
    return value


def _value(function: Callable[[float], Any], time: float) -> Any:
    try:
        return function(float(time))
    except Exception as error:
        raise _NoValue from error


def _at_each_time(function: Callable[[float], Any]) -> Callable[[np.ndarray], np.ndarray]:
    """Return the signals of a function of one time. Backward Euler never asks for t = 0, so it may fail there."""

    def row(time: float) -> np.ndarray:
        values = np.ravel(_value(lambda time: np.asarray(function(time), float), time))
        if not np.isfinite(values).all():
            raise _NoValue
        return values

    def signals(times: np.ndarray) -> np.ndarray:
        rows = [row(time) for time in times if time > 0]
        if times[0] == 0:
            rows.insert(0, rows[0])
            with suppress(_NoValue):
                rows[0] = row(0)
        return np.array(rows)

    return signals


def _numbers_in(sample: Any) -> np.ndarray:
    """Return a sample's numbers, the sum of each of its Functions and the count of its fields, as `SUMS` signals."""
    if not isinstance(sample, Snapshot):
        return np.full(SUMS, sample.value)
    values = np.append(sample.numbers, [*(each.sum() for each in sample.arrays), len(sample.terminals)])
    return np.bincount(np.arange(len(values)) % SUMS, values, SUMS)


def _tables_of_time(data: TimeData, final_time: float) -> Iterator[tuple[Table, float, float]]:
    """Yield each Table that a callable reads once, at offset + rate · t, with those two."""
    times = final_time * np.array([0.3, 0.6, 0.9])
    readings: dict[Table, list[Any]] = {}
    for time in times:
        with noting_readings(readings):
            _value(data.run, time)
    for table, places in readings.items():
        if len(places) == len(times) and all(map(np.isscalar, places)):
            rate = (places[-1] - places[0]) / (times[-1] - times[0])
            offset = places[0] - rate * times[0]
            if rate and np.allclose(offset + rate * times, places, 0, 1e-9 * np.ptp(places)):
                yield table, offset, rate


def _table_signal(table: Table, offset: float, rate: float, times: np.ndarray) -> np.ndarray:
    return np.asarray(table(offset + rate * times))[:, None]
