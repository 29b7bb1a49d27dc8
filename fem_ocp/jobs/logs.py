"""The sensors' readings beside their targets, for the plots and for χ²."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..data.device_data import history, sensor_key
from ..data.samples import Samples
from ..data.statement import Statement
from ..results.record import LogMisfit
from ..results.signals import Named, Signals
from .limit_signals import reading_limits


class Log(NamedTuple):
    """A sensor's measurements that count, in the order of time. They are at some `entries` of the `size` given."""

    name: str
    size: int
    entries: np.ndarray
    times: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    misfits: np.ndarray


def sensor_signals(statement: Statement, samples: Samples, readings: np.ndarray) -> dict[str, Named]:
    """Return the sensors' part of the `Signals`, from their readings (sensor, time)."""
    found: dict[str, Named] = {"sensor_targets": {}, "log_times": {}, "log_targets": {}}
    for name in statement.sensors:
        if (key := sensor_key(name, "times")) in samples:
            found["log_times"][name], found["log_targets"][name], _ = samples.first(key).value
            found["sensor_targets"][name] = np.full(len(samples.times), np.nan)
        else:
            found["sensor_targets"][name] = history(samples, sensor_key(name, "target"))
    found["readings"] = dict(zip(statement.sensors, np.array(readings), strict=True))
    return found | reading_limits(statement, samples)


def logs_of(statement: Statement, samples: Samples, names: list[str], signals: Signals | None = None) -> Iterator[Log]:
    """Yield the logs of those of some sensors that have any. Without `signals`, the misfits are not known."""
    for name in names:
        if (key := sensor_key(name, "times")) in samples:
            times, targets, weights = samples.first(key).value
            values = signals.at_log(name, samples.times) if signals else np.nan
        else:
            times = samples.times
            targets, weights = (history(samples, sensor_key(name, part)) for part in ("target", "weight"))
            values = signals.readings[name] if signals else np.nan
        entries = np.argsort(times, kind="stable")
        entries = entries[~np.isnan(targets[entries]) & (weights[entries] > 0)]
        if len(entries):
            yield Log(name, len(times), entries, *np.array([times, targets, weights, targets - values])[:, entries])


def log_misfit(statement: Statement, samples: Samples, signals: Signals, free: int = 0) -> LogMisfit | None:
    """Return χ², where so many Constants are `free`; or None without logs."""
    names = [name for name, each in statement.sensors.items() if each.times is not None]
    logs = list(logs_of(statement, samples, names, signals))
    squares = sum(float(each.weights @ each.misfits**2) for each in logs)
    return LogMisfit(squares, sum(len(each.times) for each in logs), free) if logs else None
