"""Amplitudes and readings over time, with their limits. Signals of different sizes get axes of their own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from ..time.grid import Grid
from ..time.schemes import SCHEMES
from ..time.steps import Steps
from .figures import label_plainly
from .record import Record

#: Signals share their axes while each fills at least this share of the height.
LEAST_SHARE = 1 / 8
#: A limit that is further from the signals than this many times their range is left outside the picture.
FARTHEST_LIMIT = 3
#: The space above and below the curves, as a share of their range.
MARGIN = 0.06
#: A legend has so many columns and names at most, and a row has room for so many letters.
LEGEND_COLUMNS, MOST_NAMES, ROW_LETTERS = 5, 20, 90
#: In inches: the height of a panel with one row of names, and that of each further row.
PANEL_HEIGHT, ROW_HEIGHT = 2.0, 0.2
LIMIT_STYLE = {"baseline": None, "linestyle": "--", "linewidth": 0.8}


@dataclass
class Curve:
    """One signal. `draw` is given the axes and a colour, and returns the artist for the legend.

    Attributes
    ----------
    values
        All that must be in the picture.
    limits
        Its bounds, which are in the picture if they are near.
    """

    name: str
    values: np.ndarray
    limits: np.ndarray
    draw: Callable[[Any, str], Any]


@dataclass
class Panel:
    """The curves on one pair of axes, and any prices that are shaded behind them."""

    label: str
    curves: list[Curve]
    prices: list[np.ndarray]

    @property
    def names(self) -> list[str]:
        """Those of its legend."""
        names = [each.name for each in self.curves]
        if len(names) <= MOST_NAMES:
            return names
        return [*names[: MOST_NAMES - 1], f"and {len(names) - MOST_NAMES + 1} more"]

    @property
    def columns(self) -> int:
        """Those of its legend. A handle takes the room of eight letters."""
        return int(np.clip(ROW_LETTERS // (8 + max(map(len, self.names))), 1, LEGEND_COLUMNS))


def _finite(*arrays: np.ndarray) -> np.ndarray:
    values = np.concatenate([np.zeros(0), *arrays])
    return np.asarray(values[np.isfinite(values)])


def _draw_limits(axes: Any, colour: str, times: np.ndarray, limits: list[np.ndarray]) -> None:
    for limit in limits:
        if np.isfinite(limit).any():
            axes.stairs(limit, times, color=colour, **LIMIT_STYLE)


def _amplitude(solution: Record, name: str) -> Curve:
    signals = solution.signals
    limits = [signals.lower_bounds[name], signals.upper_bounds[name]]

    def draw(axes: Any, colour: str) -> Any:
        steps = axes.stairs(signals.amplitudes[name], solution.times, baseline=None, color=colour, linewidth=1.6)
        _draw_limits(axes, colour, solution.times, limits)
        return steps

    return Curve(name, signals.amplitudes[name], _finite(*limits), draw)


def _reading(solution: Record, name: str) -> Curve:
    signals = solution.signals
    times = solution.times
    limits = [side[name] for side in (signals.reading_lower_bounds, signals.reading_upper_bounds) if name in side]
    terminal = signals.terminal_bounds.get(name, np.full(2, np.nan))
    log = signals.log_targets.get(name, np.zeros(0))

    def draw(axes: Any, colour: str) -> Any:
        (line,) = axes.plot(times, signals.readings[name], color=colour)
        axes.plot(times, signals.sensor_targets[name], color=colour, linestyle=":")
        if name in signals.log_times:
            axes.plot(signals.log_times[name], log, ".", color=colour)
        _draw_limits(axes, colour, times, limits)
        for bound, marker in zip(terminal, "^v", strict=True):
            if np.isfinite(bound):
                axes.plot(times[-1], bound, marker, color=colour, clip_on=False)
        return line

    values = _finite(signals.readings[name], signals.sensor_targets[name], log, terminal)
    return Curve(name, values, _finite(*limits), draw)


def _line(name: str, times: np.ndarray, values: np.ndarray) -> Curve:
    return Curve(name, _finite(values), np.zeros(0), lambda axes, colour: axes.plot(times, values, color=colour)[0])


def _state_extreme(solution: Record, name: str) -> Curve:
    values = solution.signals.state_extremes[name]
    limit = solution.signals.state_limits[name]
    step_times = Grid(SCHEMES[solution.report.scheme], Steps(solution.times)).standing.times

    def draw(axes: Any, colour: str) -> Any:
        (line,) = axes.plot(step_times, values, color=colour, linewidth=1)
        _draw_limits(axes, colour, solution.times, [limit])
        return line

    return Curve(name, _finite(values), _finite(limit), draw)


def _residual(solution: Record, name: str) -> Curve:
    signals = solution.signals
    times = signals.log_times[name]
    residuals = signals.log_targets[name] - signals.at_log(name, solution.times)

    def draw(axes: Any, colour: str) -> Any:
        (points,) = axes.plot(times, residuals, ".", color=colour)
        axes.axhline(0, color="0.5", linewidth=0.7)
        return points

    return Curve(name, _finite(residuals, np.zeros(1)), np.zeros(0), draw)


def _lumped(solution: Record, field: str) -> list[Curve]:
    """Return the "R" components' curves, but for those that a sensor shows already."""
    readings = solution.signals.readings.values()
    return [
        _line(name, solution.times, values)
        for name, values in solution.lumped_signals(field).items()
        if not any(np.allclose(values, each, rtol=1e-12, atol=0) for each in readings)
    ]


def _range_of(curves: list[Curve]) -> tuple[float, float]:
    """Return the lowest and the highest of their values, and of those limits that are near."""
    values = _finite(*(each.values for each in curves))
    if not len(values):
        return 0.0, 0.0
    limits = _finite(*(each.limits for each in curves))
    reach = FARTHEST_LIMIT * np.ptp(values) or np.inf
    near = limits[(limits >= values.min() - reach) & (limits <= values.max() + reach)]
    both = np.append(values, near)
    return float(both.min()), float(both.max())


class _Group:
    """Curves that share their axes. Each must fill its share of the height, and one that is flat needs none."""

    def __init__(self) -> None:
        self.curves: list[Curve] = []
        self._outline: list[Curve] = []
        self._least_height = np.inf

    def takes(self, curve: Curve) -> bool:
        """Add a curve, if it suits the others."""
        least_height = min(self._least_height, np.ptp(_range_of([curve])) or np.inf)
        both = [*self._outline, curve]
        if least_height < LEAST_SHARE * np.ptp(_range_of(both)):
            return False
        self.curves.append(curve)
        self._least_height = least_height
        values = np.sort(_finite(*(each.values for each in both)))
        limits = np.unique(_finite(*(each.limits for each in both)))
        self._outline = [replace(curve, values=np.append(values[:1], values[-1:]), limits=limits)]
        return True


def _grouped(curves: list[Curve]) -> list[list[Curve]]:
    groups: list[_Group] = []
    for curve in curves:
        if not any(each.takes(curve) for each in groups):
            groups.append(_Group())
            groups[-1].takes(curve)
    return [each.curves for each in groups]


def _varying_prices(solution: Record, curves: list[Curve]) -> list[np.ndarray]:
    prices = [solution.signals.prices[each.name] for each in curves if each.name in solution.signals.prices]
    return list({each.tobytes(): each for each in prices if np.ptp(each)}.values())


def panels(solution: Record) -> list[Panel]:
    """Return those for the amplitudes, then for the readings and the state's extremes, then for a log's residuals."""
    signals = solution.signals
    controls = [*map(partial(_amplitude, solution), signals.amplitudes), *_lumped(solution, "control")]
    readings = [
        *map(partial(_reading, solution), signals.readings),
        *_lumped(solution, "state"),
        *map(partial(_state_extreme, solution), signals.state_extremes),
    ]
    residuals = list(map(partial(_residual, solution), signals.log_times))
    return [
        *(Panel("amplitude", group, _varying_prices(solution, group)) for group in _grouped(controls)),
        *(Panel("reading", group, []) for group in _grouped(readings)),
        *(Panel("log − reading", group, []) for group in _grouped(residuals)),
    ]


def _draw_panel(axes: Any, panel: Panel, times: np.ndarray, colours: dict[str, str]) -> None:
    handles = []
    for curve in panel.curves:
        handles.append(curve.draw(axes, colours.setdefault(curve.name, f"C{len(colours)}")))
        handles[-1].set_label(curve.name)
    low, high = _range_of(panel.curves)
    if high > low:
        axes.set_ylim(low - MARGIN * (high - low), high + MARGIN * (high - low))
    axes.set(xlim=(times[0], times[-1]), ylabel=panel.label)
    label_plainly(axes)
    # Names are the caller's text: neither mathematics, nor hidden by a leading underscore.
    labels = [name.replace("$", r"\$") for name in panel.names]
    if len(labels) < len(handles):
        handles[len(labels) - 1 :] = [Line2D([], [], linestyle="")]
    above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0, "frameon": False}
    axes.legend(handles, labels, fontsize="small", ncols=panel.columns, **above)
    if panel.prices:
        behind = axes.twinx()
        for values in panel.prices:
            behind.stairs(values, times, fill=True, color="0.5", alpha=0.15, linewidth=0)
        behind.set_ylabel("price (shaded)")


def height(all_panels: list[Panel]) -> float:
    """Return the inches that some panels need with their legends."""
    return sum(PANEL_HEIGHT + ROW_HEIGHT * ((len(each.names) - 1) // each.columns) for each in all_panels)


def draw(figure: Any, all_panels: list[Panel], solution: Record) -> None:
    """Fill a figure, or a part of one. Targets are dotted, limits dashed, and limits at the end are triangles."""
    colours: dict[str, str] = {}
    column = figure.subplots(len(all_panels), sharex=True, squeeze=False)[:, 0]
    for axes, panel in zip(column, all_panels, strict=True):
        _draw_panel(axes, panel, solution.times, colours)
    column[-1].set_xlabel(solution.time_label)
