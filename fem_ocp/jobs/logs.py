"""The sensors' readings beside their targets: for the plots, for χ², and to find a logger's codes among them."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter

from ..common.errors import AccuracyWarning, warn
from ..data.device_data import history, sensor_key
from ..data.samples import Samples
from ..data.statement import Statement
from ..results.record import LogMisfit
from ..results.signals import Named, Signals
from .limit_signals import reading_limits

#: An outlier's misfit is this many standard deviations, both by its weight and by the other misfits' scatter.
DEVIATIONS = 6
#: It also lies beyond the other readings by this share of their range. A control can follow any reading, so its misfit
#: tells nothing; beside one, an outlier lies beyond them by `WILD` times their range.
GROSS, WILD = 0.25, 10
#: The standard deviation of normal noise over its median magnitude.
SCATTER = 1.48
#: A reading is compared with the median of so many around it. A shorter log is not searched for outliers.
WINDOW = 5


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


def _logs(
    statement: Statement, samples: Samples, signals: Signals, with_sequences: bool
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each sensor's name, and the rows time, target, weight and misfit of its readings that count."""
    for name in statement.sensors:
        if (key := sensor_key(name, "times")) in samples:
            rows, values = samples.first(key).value, signals.at_log(name, samples.times)
        elif with_sequences and sensor_key(name, "target") in samples.varying:
            rows = np.array(
                [samples.times, *(history(samples, sensor_key(name, part)) for part in ("target", "weight"))]
            )
            values = signals.readings[name]
        else:
            continue
        rows = np.vstack([rows, rows[1] - values])
        rows = rows[:, ~np.isnan(rows[1]) & (rows[2] > 0)]
        if rows.size:
            yield name, rows[:, np.argsort(rows[0], kind="stable")]


def log_misfit(statement: Statement, samples: Samples, signals: Signals, free: int) -> LogMisfit | None:
    """Return χ², where so many Constants are `free`; or None without logs."""
    logs = [rows for _, rows in _logs(statement, samples, signals, with_sequences=False)]
    if not logs:
        return None
    _, _, weights, misfits = np.hstack(logs)
    return LogMisfit(float(weights @ misfits**2), len(weights), free)


def _stand_out(values: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
    """Mark the values that are far from the median of all, or from that of their neighbours (Hampel's filter).

    A fit is dragged towards an outlier, but smoothly, so the second still finds it.
    """
    marks = np.zeros(len(values), bool)
    for errors in (values - np.median(values), values - median_filter(values, WINDOW, mode="mirror")):
        scatter = SCATTER * np.median(abs(errors[errors != 0])) if errors.any() else 0.0
        marks |= abs(errors) > DEVIATIONS * np.maximum(weights**-0.5, scatter)
    are_few = 2 * marks.sum() < len(marks)
    return marks if are_few else np.zeros_like(marks)


def warn_of_outliers(statement: Statement, samples: Samples, signals: Signals) -> None:
    """Name a reading that no measurement would give, such as −9999. One is enough to ruin a least-squares fit."""
    is_plain_fit = statement.is_plain_fit
    for name, (times, targets, weights, misfits) in _logs(statement, samples, signals, is_plain_fit):
        if len(times) < WINDOW:
            continue
        is_odd = _stand_out(misfits, weights) if is_plain_fit else _stand_out(targets, np.inf)
        rest = targets[~is_odd]
        beyond = np.maximum(rest.min() - targets, targets - rest.max())
        extent = np.ptp(rest)
        if is_plain_fit:
            is_outlier = beyond > GROSS * extent
        else:
            is_outlier = (beyond > WILD * extent) & (extent > 0)
        if is_outlier.any():
            worst = beyond.argmax()
            more = is_outlier.sum() - 1
            others = f", and so do {more} more" if more else ""
            warn(
                f"{sensor_key(name, 'target')} has the reading {targets[worst]:g} at t = {times[worst]:g}, which lies "
                f"far from the rest{others}. If that is a logger's code or a fault, it has spoilt the answer; put None "
                "in its place.",
                AccuracyWarning,
            )
