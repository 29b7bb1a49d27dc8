"""Readings that no measurement gave: a logger's codes, and a sensor that sticks. One ruins a least-squares fit.

A poor model must not condemn a clean log, and a true jump must not either. So a reading is refused only on two counts:
it is *suspect* by the shape of its log alone, and the solution for the other readings misses it by far more than them.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..common.errors import ConvergenceError
from ..data.device_data import sensor_key
from ..data.statement import Statement
from ..results.record import Record
from .logs import Log, logs_of
from .run import Job

#: A log needs this many different values to show what is usual in it.
FEWEST_VALUES = 5
#: A reading is compared with so many changes on each side.
NEIGHBOURS = 4
#: A code lies so many of those changes away from both neighbours, and the second share of the log's range.
LEAP, GROSS = 3.0, 0.05
PLAIN_LEAP = 10.0
#: A sensor has stuck if chance would repeat a value for so long in fewer logs than this.
UNLIKELY = 1e-3
#: Suspects are faulty if they are missed by so many times the others' misfit, and by the second share of their range.
MISSED, NOTICED = 6.0, 0.005
MOST_NAMED = 5


def _runs(values: np.ndarray) -> list[tuple[int, int]]:
    """Return the starts and the stops of the runs of equal values."""
    return list(pairwise([0, *(1 + np.flatnonzero(values[1:] != values[:-1])).tolist(), len(values)]))


def _is_noisy(levels: np.ndarray) -> bool:
    """Return whether some values bend to and fro, as no typed curve does."""
    bends = np.diff(levels, 2)
    return bool(np.mean(bends[1:] * bends[:-1] < -((1e-9 * np.ptp(levels)) ** 2)) > 0.3)


def _resolution(distinct: np.ndarray) -> float:
    """Return about the unit of a logger's last digit: the least gap between its values, or between such gaps."""
    gaps = np.diff(distinct)
    finer = np.diff(np.unique(gaps))
    return float(np.append(gaps, finer[finer > 1e-6 * abs(distinct).max()]).min())


def suspects(values: np.ndarray, is_measured: bool, is_controlled: bool) -> np.ndarray:
    """Mark those of a log's values that leap out of it, or that stay the same for too long.

    A curve that someone has typed may well stay level, so that counts only if it `is_measured` or has noise. A
    control follows any readings, so if the state `is_controlled` the solution tells little, and a leap must be plain.
    """
    marks = np.zeros(len(values), bool)
    distinct = np.unique(values)
    if len(distinct) < FEWEST_VALUES:
        return marks
    runs = _runs(values)
    levels = values[[start for start, _ in runs]]
    changes = np.diff(levels)
    resolution = _resolution(distinct)
    may_stick = is_measured or _is_noisy(levels)
    extent = np.ptp(distinct[1:-1])
    for number, (start, stop) in enumerate(runs):
        own = changes[max(0, number - 1) : number + 1]
        before = abs(changes[max(0, number - 1 - NEIGHBOURS) : max(0, number - 1)])
        nearby = np.append(before, abs(changes[number + 1 : number + 1 + NEIGHBOURS]))
        is_peak = len(own) == 1 or own[0] * own[1] < 0
        leap = PLAIN_LEAP * np.quantile(nearby, 0.6) if is_controlled else LEAP * np.quantile(nearby, 0.4)
        if len(own) == 1:
            # A transient is steepest at its start, and a runaway at its end. The change beside it tells the most.
            beside = changes[1] if number == 0 else changes[-2]
            leap = max(leap, LEAP * np.sign(own[0]) * beside)
        elif stop - start == 1:
            # After a code the log goes on from where it was. After a true pulse it has a tail.
            leap = max(leap, LEAP * abs(own.sum()) / 2)
        if is_peak and abs(own).min() > max(leap, GROSS * extent):
            marks[start:stop] = True
        elif may_stick and number and stop - start > 2:
            last_changes = abs(np.diff(values[max(0, start + 1 - NEIGHBOURS) : start + 1]))
            pace = max(np.median(last_changes), last_changes[-1])
            chance = min(1, 2 * resolution / pace) ** (stop - start - 1)
            marks[start + 1 : stop] = chance * len(values) < UNLIKELY
    # A code that comes again and again is one wherever it stands.
    codes = values[
        marks & ((values == distinct[0]) | (values == distinct[-1])) & (np.diff(values, prepend=np.nan) != 0)
    ]
    marks |= np.isin(values, codes)
    return marks if len(np.unique(values[~marks])) >= FEWEST_VALUES - 1 else np.zeros_like(marks)


def _ignores_start(statement: Statement) -> bool:
    """Return whether J leaves out a sequence's entry for t₀. That can do no harm, and no solution need meet it."""
    scheme = statement.scheme
    return statement.is_plain_fit if scheme.is_adaptive else not scheme.is_centred


def _suspect_entries(statement: Statement) -> dict[str, np.ndarray]:
    """Return by a sensor's name the places of the suspects among its targets."""
    found = {}
    names = list(filter(statement.measures, statement.sensors))
    if names:
        samples = statement.sample_sensors(names)
        for log in logs_of(statement, samples, names):
            is_measured = statement.is_plain_fit and statement.sensors[log.name].times is not None
            marks = suspects(log.targets, is_measured, not statement.is_plain_fit)
            if statement.sensors[log.name].times is None and _ignores_start(statement):
                marks &= log.entries > 0
            if marks.any():
                found[log.name] = log.entries[marks]
    return found


def _without(job: Job, entries: dict[str, np.ndarray]) -> Job:
    """Return a job whose sensors lack some targets."""
    statement = job.statement
    sensors = dict(statement.sensors)
    for log in logs_of(statement, statement.sample_sensors(list(entries)), list(entries)) if entries else ():
        targets = np.full(log.size, np.nan)
        targets[log.entries] = log.targets
        targets[entries[log.name]] = np.nan
        sensors[log.name] = replace(sensors[log.name], target=targets)
    return Job(Statement(statement.V, statement.given | {"sensors": sensors}), None, job.watch) if entries else job


def _allowed_miss(log: Log, is_suspect: np.ndarray, is_weighted: bool) -> np.ndarray:
    """Return by how much a solution that has left the suspects out may miss each reading."""
    others = abs(log.misfits[~is_suspect])
    usual = np.maximum(np.sqrt(np.mean(others**2)), is_weighted * log.weights**-0.5)
    return np.asarray(np.maximum(MISSED * usual, max(2 * others.max(), NOTICED * np.ptp(log.targets[~is_suspect]))))


def _refusal(log: Log, is_faulty: np.ndarray) -> ValueError:
    named = []
    for start, stop in _runs(np.where(is_faulty, log.targets, np.inf)):
        if is_faulty[start]:
            last = f" to {log.times[stop - 1]:g}" * (stop - start > 1)
            named.append(f"{log.targets[start]:g} at t = {log.times[start]:g}{last}")
    more = f" and {len(named) - MOST_NAMED} more" * (len(named) > MOST_NAMED)
    return ValueError(
        f"{sensor_key(log.name, 'target')} has the reading {', '.join(named[:MOST_NAMED])}{more}, which neither the "
        "other readings nor the model bear out. That is a logger's code, or a sensor that has stuck; put None there."
    )


def _logs_beside(job: Job, names: list[str], record: Record) -> Iterator[Log]:
    return logs_of(job.statement, job.statement.sample_sensors(names), names, record.signals)


def solved_without_faults(jobs: list[Job], solve: Callable[[list[Job]], list[Record]]) -> list[Record]:
    """Return the problems' solutions, or raise if their logs have faults. With any suspects, this solves twice."""
    entries = [_suspect_entries(job.statement) for job in jobs]
    if not any(entries):
        return solve(jobs)
    with warnings.catch_warnings(action="ignore"):
        records = solve([_without(job, some) for job, some in zip(jobs, entries, strict=True)])
    # The others may say little of a log's first or last reading. That one stands if the fit to all can meet all.
    at_ends = []
    for number, (job, some, record) in enumerate(zip(jobs, entries, records, strict=True)):
        for log in _logs_beside(job, list(some), record):
            is_suspect = np.isin(log.entries, some[log.name])
            allowed = _allowed_miss(log, is_suspect, job.statement.sensors[log.name].weight is not None)
            is_faulty = is_suspect & np.isin(log.targets, log.targets[is_suspect & (abs(log.misfits) > allowed)])
            if is_faulty[1:-1].any() or is_faulty.any() and not job.statement.is_plain_fit:
                raise _refusal(log, is_faulty)
            if is_faulty.any():
                at_ends.append((number, log.name, allowed, _refusal(log, is_faulty)))
    try:
        records = solve(jobs)
    except ConvergenceError as error:
        raise at_ends[0][-1] if at_ends else error from None
    for number, name, allowed, refusal in at_ends:
        (log,) = _logs_beside(jobs[number], [name], records[number])
        if (abs(log.misfits) > allowed).any():
            raise refusal
    return records
