"""Pictures of a solution: how its panels are laid out. Under MPI every rank gets the whole picture."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from . import signal_plots
from .field_plots import FieldPlot, field_plots
from .figures import label_plainly, new_figure
from .record import Record

MOST_FRAMES = 129
#: The width of a field's panel, in inches.
FIELD_WIDTH = 2.8


def _grid(plot: FieldPlot, rows: int, columns: int, signals_of: Record | None = None) -> tuple[Figure, np.ndarray]:
    """Return a grid of axes in the mesh's proportions, below the signals that a solution has."""
    extent = np.ptp(plot.sampler.corners, axis=0)
    dimension = len(extent)
    ratio = np.clip(extent[1] / extent[0], 0.35, 1.5) if dimension == 2 else 0.9
    width = FIELD_WIDTH * columns + 1.5
    height = FIELD_WIDTH * ratio * rows + (0.8 if rows > 1 else 1.6)
    sharing: dict[str, Any] = {"sharex": True, "sharey": dimension == 2}
    if dimension == 3:
        sharing = {"subplot_kw": {"projection": "3d"}}
    signals = [] if signals_of is None else signal_plots.panels(signals_of)
    if signals_of is None or not signals:
        figure = new_figure(figsize=(width, height), layout="constrained" if dimension == 3 else "compressed")
        return figure, figure.subplots(rows, columns, squeeze=False, **sharing)
    heights = signal_plots.height(signals), height - 0.7 if rows == 1 else height
    figure = new_figure(figsize=(max(7, width), sum(heights)), layout="constrained")
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=heights)[:, 0]
    signal_plots.draw(top, signals, signals_of)
    return figure, bottom.subplots(rows, columns, squeeze=False, **sharing)


def _add_colour_bars(plots: list[FieldPlot], axes: Sequence[Any], location: str) -> None:
    """Add one for each scale, beside the `axes` of the plots that share it."""
    pad = 0.08 if plots[0].sampler.points.shape[1] == 3 else 0.02
    for _, pairs in groupby(zip(plots, axes, strict=False), key=lambda pair: id(pair[0].scale)):
        (first, *_), theirs = zip(*pairs, strict=True)
        panels = np.ravel(theirs)
        style = {"label": first.scale_label, "aspect": 15 * len(theirs), "location": location, "pad": pad}
        label_plainly(panels[0].figure.colorbar(first.scale, ax=panels, **style).ax)


def _evenly_spaced_steps(solution: Record) -> list[int]:
    return list(np.linspace(0, len(solution.times) - 1, min(MOST_FRAMES, len(solution.times))).round().astype(int))


def _step_of_extreme(solution: Record) -> int:
    """Return the step at which the first field lies furthest beyond the range that it starts with."""
    component = next(each for each in solution.components if not each.is_lumped)
    ends = []
    for step in range(len(solution.times)):
        values = solution.values("state", step)[component.stored]
        values = np.linalg.norm(values.reshape(-1, component.size), axis=1) if component.shape else values
        ends.append([values.max(initial=-np.inf), (-values).max(initial=-np.inf)])
    outermost = np.max(solution.mesh.comm.allgather(ends), axis=0)
    return int((outermost - outermost[0]).max(axis=1).argmax())


def _steps_near(solution: Record, times: Sequence[float] | None) -> list[int]:
    """By default there are four, one at the state's extreme. The last is the end if J has a term there."""
    end = solution.times[-1]
    if times is None:
        is_terminal = "terminal" in solution.report.objective_parts
        times = [end * (k + (1 if is_terminal else 0.5)) / 4 for k in range(4)]
        extreme = solution.times[_step_of_extreme(solution)]
        movable = times[:-1] if is_terminal and extreme < end else times
        nearest = int(np.argmin([abs(each - extreme) for each in movable]))
        times[nearest] = extreme
    if np.size(times) == 0 or not all(0 <= time <= end * (1 + 1e-12) for time in np.ravel(times)):
        raise ValueError(f"times is {times}; give one or more between 0 and {end:g}.")
    return list(dict.fromkeys(int(abs(solution.times - time).argmin()) for time in np.ravel(times)))


def _signals_alone(solution: Record) -> Figure:
    signals = signal_plots.panels(solution)
    figure = new_figure(figsize=(7, signal_plots.height(signals)), layout="constrained")
    signal_plots.draw(figure, signals, solution)
    return figure


def plot(in_seconds: Record, times: Sequence[float] | None, time_unit: str | None) -> Figure:
    """Draw a row for each field and a column for each time."""
    solution = in_seconds.in_unit(time_unit)
    if all(each.is_lumped for each in solution.components):
        return _signals_alone(solution)
    is_line = solution.mesh.geometric_dimension == 1
    if times is None and is_line:
        return _space_time(solution)
    steps = _steps_near(in_seconds, times)
    plots = sum(field_plots(solution, steps), [])
    figure, axes = _grid(plots[0], len(plots), len(steps), solution)
    for row, each in zip(axes, plots, strict=True):
        for frame, panel in enumerate(row):
            each.draw(panel, frame)
            panel.set_title(each.title(frame, solution.moment(steps[frame])), fontsize="medium")
    if not is_line:
        _add_colour_bars(plots, list(axes), "right")
    return figure


def _space_time(solution: Record) -> Figure:
    """Draw a row for each component, with its target, state and control side by side."""
    steps = _evenly_spaced_steps(solution)
    rows = field_plots(solution, steps)
    columns = max(map(len, rows))
    figure, axes = _grid(rows[0][0], len(rows), columns, solution)
    for panels, plots in zip(axes, rows, strict=True):
        for panel, each in zip(panels, plots, strict=False):
            each.draw_over_time(panel, solution.times[steps], solution.time_label)
        for unused in panels[len(plots) :]:
            unused.remove()
        _add_colour_bars(plots, panels, "right" if columns == 1 else "bottom")
    return figure


def animate(in_seconds: Record, time_unit: str | None) -> FuncAnimation:
    """Animate the fields side by side. All frames are gathered first, so any one rank can save the film."""
    solution = in_seconds.in_unit(time_unit)
    steps = _evenly_spaced_steps(solution)
    plots = sum(field_plots(solution, steps), [])
    if not plots:
        raise ValueError('animate shows fields, and all components are "R"; use plot.')
    figure, (panels,) = _grid(plots[0], 1, len(plots))
    updates = [each.draw(panel, 0) for panel, each in zip(panels, plots, strict=True)]
    if solution.mesh.geometric_dimension > 1:
        _add_colour_bars(plots, panels, "bottom")

    def show(frame: int) -> list[Any]:
        for update in updates:
            update(frame)
        time = solution.moment(steps[frame])
        pairs = zip(panels, plots, strict=True)
        return [panel.set_title(each.title(frame, time), fontsize="medium") for panel, each in pairs]

    # Lay the figure out once: doing so for each frame is slow, and makes the panels jitter.
    show(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return FuncAnimation(figure, show, frames=len(steps), interval=80)


def plot_convergence(solution: Record) -> Figure:
    """Draw the residual norms, relative to the first."""
    figure = new_figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    residuals = np.array(solution.report.residuals)
    axes.plot(residuals / (residuals[0] or 1), marker=".")
    axes.set(xlabel="iteration", ylabel="relative residual", yscale="log" if residuals.any() else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    return figure
