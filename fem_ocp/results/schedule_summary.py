"""What printing a schedule says of its actuators, its sensors and its limits."""

from collections.abc import Iterator

import numpy as np

from .figures import plain_number
from .record import Record

#: A limit binds where a signal is within this share of its range of it: for amplitudes, and for the state.
AT_BOUND, AT_LIMIT = 1e-4, 2e-3
#: So many stretches of time are listed for one limit.
MOST_STRETCHES = 4


def schedule_rows(record: Record) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for each line."""
    signals, times = record.signals, record.times
    for name, values in signals.amplitudes.items():
        total, peak = float(values @ np.diff(times)), values[abs(values).argmax()]
        yield "actuator", f"{name}: total {plain_number(total)}, peak {plain_number(peak)}"
    for name, values in signals.readings.items():
        lowest, highest, last = map(plain_number, (values.min(), values.max(), values[-1]))
        yield "sensor", f"{name}: lowest {lowest}, highest {highest}, last {last}"
    if record.report.job != "simulation":
        yield from (("limit", text) for text in list(_binding(record)) or ["none binds"])


def _binding(record: Record) -> Iterator[str]:
    signals, times = record.signals, record.times
    for name, values in signals.amplitudes.items():
        slack = AT_BOUND * abs(values).max()
        yield from _stretches(f"{name}'s lower bound", values <= signals.lower_bounds[name] + slack, times)
        yield from _stretches(f"{name}'s upper bound", values >= signals.upper_bounds[name] - slack, times)
        if name in signals.max_rates:
            most = signals.max_rates[name] * np.diff(times)[1:]
            yield from _stretches(f"{name}'s max_rate", abs(np.diff(values)) >= (1 - AT_BOUND) * most, times[1:])
    for name, (lower, upper) in signals.terminal_bounds.items():
        values = signals.readings[name]
        slack = AT_LIMIT * np.ptp(values)
        for side, is_near, at_end in (
            ("lower", values[1:] <= signals.reading_lower_bounds[name] + slack, values[-1] <= lower + slack),
            ("upper", values[1:] >= signals.reading_upper_bounds[name] - slack, values[-1] >= upper - slack),
        ):
            yield from _stretches(f"{name}'s {side} bound", is_near, times)
            yield from [f"{name}'s {side} terminal bound binds at t = {plain_number(times[-1])}"] if at_end else []
    for name, values in signals.state_extremes.items():
        distance = abs(values - signals.state_limits[name])
        yield from _stretches(f"the bound on the {name}", distance <= AT_LIMIT * np.ptp(values), times)


def _stretches(limit: str, binds: np.ndarray, times: np.ndarray) -> Iterator[str]:
    """Yield the sentence for a limit, if it `binds` in any of the steps between some times."""
    edges = times[np.flatnonzero(np.diff(binds, prepend=False, append=False))].reshape(-1, 2)
    if len(edges):
        listed = ", ".join(f"{plain_number(start)} to {plain_number(end)}" for start, end in edges[:MOST_STRETCHES])
        more = f", and {len(edges) - MOST_STRETCHES} more times" * (len(edges) > MOST_STRETCHES)
        yield f"{limit} binds from t = {listed}{more}"
