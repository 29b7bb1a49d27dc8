"""Amplitudes and readings over time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .record import Record


def _amplitudes(axes: Any, solution: Record) -> None:
    signals, times = solution.signals, solution.times
    for number, (name, values) in enumerate(signals.amplitudes.items()):
        style = {"baseline": None, "color": f"C{number}"}
        axes.stairs(values, times, label=name, linewidth=1.6, **style)
        for bound in (signals.lower_bounds[name], signals.upper_bounds[name]):
            if np.isfinite(bound).any():
                axes.stairs(bound, times, linestyle="--", linewidth=0.7, **style)
    axes.set(ylabel="amplitude")
    if prices := {values.tobytes(): values for values in signals.prices.values() if np.ptp(values)}:
        behind = axes.twinx()
        for values in prices.values():
            behind.stairs(values, times, fill=True, color="0.5", alpha=0.15, linewidth=0)
        behind.set_ylabel("price (shaded)")


def _readings(axes: Any, solution: Record) -> None:
    for number, (name, values) in enumerate(solution.signals.readings.items()):
        axes.plot(solution.times, values, color=f"C{number}", label=name)
        axes.plot(solution.times, solution.signals.sensor_targets[name], color=f"C{number}", linestyle=":")
        if name in solution.signals.log_times:
            axes.plot(solution.signals.log_times[name], solution.signals.log_targets[name], ".", color=f"C{number}")
    axes.set(ylabel="reading (target dotted)")


def _residuals(axes: Any, solution: Record) -> None:
    signals = solution.signals
    for number, (name, values) in enumerate(signals.readings.items()):
        if (times := signals.log_times.get(name)) is not None:
            residuals = signals.log_targets[name] - np.interp(times, solution.times, values)
            axes.plot(times, residuals, ".", color=f"C{number}", label=name)
    axes.axhline(0, color="0.5", linewidth=0.7)
    axes.set(ylabel="log − reading")


def panels(solution: Record) -> list[Callable[[Any, Record], None]]:
    """Return the functions that draw what the solution has."""
    signals = solution.signals
    kinds = {_amplitudes: signals.amplitudes, _readings: signals.readings, _residuals: signals.log_times}
    return [drawer for drawer, named in kinds.items() if named]


def draw(figure: Any, solution: Record) -> None:
    """Fill a figure, or a part of one, with a panel for each kind."""
    drawers = panels(solution)
    for axes, drawer in zip(figure.subplots(len(drawers), sharex=True, squeeze=False)[:, 0], drawers, strict=True):
        drawer(axes, solution)
        # Names are the caller's text: neither mathematics, nor hidden by a leading underscore.
        named = solution.signals.amplitudes if drawer is _amplitudes else solution.signals.readings
        handles = [each for each in axes.get_children() if each.get_label() in named]
        labels = [each.get_label().replace("$", r"\$") for each in handles]
        axes.legend(handles, labels, fontsize="small", ncols=1 + (len(named) - 1) // 6)
        axes.set_xlim(solution.times[0], solution.times[-1])
    axes.set_xlabel("t")
