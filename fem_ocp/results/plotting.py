"""Pictures of a solution. Under MPI every rank gets the whole picture."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from . import signal_plots
from .figures import new_figure
from .record import Record
from .sampling import Sampler

SHOWN = ("target", "state", "control")
MOST_FRAMES = 129
ONE_SIDED = 0.01
SIGNAL_HEIGHT = 2.0


class _Frames:
    """The shown fields at some steps, with one scale for target and state and another for the control."""

    def __init__(self, solution: Record, steps: Sequence[int]) -> None:
        self.sampler = sampler = Sampler(solution.V)
        self.times = solution.times[list(steps)]
        fields = {name: solution.fields[name] for name in SHOWN if name in solution.fields}
        self.values = {name: np.array([sampler.values(field[k]) for k in steps]) for name, field in fields.items()}
        # A target that is the same everywhere is a number in the state's title.
        self._targets = self.values["target"][:, 0]
        if np.ptp(self.values["target"], axis=1).max() <= 1e-12 * abs(self._targets).max():
            del self.values["target"]
        self.names = list(self.values)
        tracked = [name for name in self.names if name != "control"]
        shared = ScalarMappable(Normalize(*_extent(np.array([self.values[name] for name in tracked]))), "inferno")
        self.scales = dict.fromkeys(tracked, shared)
        if "control" in self.values:
            self.scales["control"] = _control_scale(self.values["control"])
        self.dimension = sampler.points.shape[1]
        self.where = f", {sampler.plane}" if sampler.plane else ""

    def panels(self, rows: int, columns: int, signals_of: Record | None = None) -> tuple[Figure, np.ndarray]:
        """Return a grid of axes in the mesh's proportions, below the signals that a solution has."""
        extent = np.ptp(self.sampler.points, axis=0)
        ratio = np.clip(extent[1] / extent[0], 0.35, 1.5) if self.dimension == 2 else 0.9
        size = (2.8 * columns + 1.5, 2.8 * ratio * rows + (0.8 if rows > 1 else 1.6))
        sharing: dict[str, Any] = (
            {"subplot_kw": {"projection": "3d"}}
            if self.dimension == 3
            else {"sharex": True, "sharey": self.dimension == 2}
        )
        if signals_of is None or not (height := SIGNAL_HEIGHT * len(signal_plots.panels(signals_of))):
            figure = new_figure(figsize=size, layout="constrained" if self.dimension == 3 else "compressed")
            return figure, figure.subplots(rows, columns, squeeze=False, **sharing)
        below = size[1] - 0.7 * (rows == 1)
        figure = new_figure(figsize=(max(7, size[0]), below + height), layout="constrained")
        top, bottom = figure.subfigures(2, squeeze=False, height_ratios=(height, below))[:, 0]
        signal_plots.draw(top, signals_of)
        return figure, bottom.subplots(rows, columns, squeeze=False, **sharing)

    def draw(self, axes: Any, name: str, frame: int) -> Callable[[int], Any]:
        """Draw one field, and return the function that shows another frame of it."""
        points, simplices, values, scale = (
            self.sampler.points,
            self.sampler.simplices,
            self.values[name],
            self.scales[name],
        )
        style = {"norm": scale.norm, "cmap": scale.cmap, "rasterized": True}
        axes.set(**{f"{axis}label": label for axis, label in zip("xyz", self.sampler.axes, strict=False)})
        if self.dimension == 1:
            order = np.argsort(points[:, 0])
            (line,) = axes.plot(points[order, 0], values[frame, order])
            axes.set(ylim=(scale.norm.vmin, scale.norm.vmax), ylabel=name)
            return lambda k: line.set_ydata(values[k, order])
        if self.dimension == 2 and simplices.shape[1] == 3:
            surface = axes.tripcolor(
                *points.T, _without_slivers(points, simplices), values[frame], shading="gouraud", **style
            )
            axes.set(aspect="equal", xlim=_extent(points[:, 0]), ylim=_extent(points[:, 1]))
            axes.label_outer()
            return lambda k: surface.set_array(values[k])
        kind = {(2, 2): LineCollection, (3, 2): Line3DCollection, (3, 3): Poly3DCollection}[
            self.dimension, simplices.shape[1]
        ]
        pieces = kind(points[simplices], array=values[frame, simplices].mean(axis=1), antialiased=False, **style)
        axes.add_collection(pieces, autolim=False)
        axes.set(**{f"{axis}lim": _extent(x) for axis, x in zip("xyz", points.T, strict=False)})
        axes.set_aspect("equal")
        axes.locator_params(nbins=3)
        return lambda k: pieces.set_array(values[k, simplices].mean(axis=1))

    def entitle(self, axes: Any, name: str, frame: int) -> Any:
        """Say which field, time and slice the axes show."""
        target = f" (target {self._targets[frame]:.4g})" * (name == "state" and self.has_uniform_target)
        return axes.set_title(f"{name}, t = {self.times[frame]:.3g}{self.where}{target}", fontsize="medium")

    @property
    def has_uniform_target(self) -> bool:
        """Whether there is a target that has no panels."""
        return "target" not in self.names and bool(self._targets.any())

    def add_scales(self, axes: np.ndarray, location: str) -> None:
        """Add the two colour bars, to axes that are listed by field."""
        style: dict[str, Any] = {"location": location, "pad": 0.08 if self.dimension == 3 else 0.02}
        tracked = [name for name in self.names if name != "control"]
        for name, label, panels in (
            ("state", " and ".join(tracked), axes[: len(tracked)]),
            ("control", "control", axes[len(tracked) :]),
        ):
            if len(panels):
                figure = np.ravel(panels)[0].figure
                figure.colorbar(self.scales[name], ax=np.ravel(panels), label=label, aspect=15 * len(panels), **style)


def _control_scale(values: np.ndarray) -> ScalarMappable:
    """Red heats and blue cools. A side that the control hardly reaches gets no room."""
    low, high = _extent(values)
    largest = max(-low, high)
    if low >= -ONE_SIDED * largest:
        return ScalarMappable(Normalize(min(low, 0), high), "Reds")
    if high <= ONE_SIDED * largest:
        return ScalarMappable(Normalize(low, max(high, 0)), "Blues_r")
    return ScalarMappable(Normalize(-largest, largest), "RdBu_r")


def _extent(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    margin = 0.0 if high > low else abs(high) or 1.0
    return low - margin, high + margin


def _without_slivers(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Matplotlib draws a triangle that is thinner than a pixel as a long spike, and slices have many."""
    sides = points[triangles] - points[np.roll(triangles, 1, axis=1)]
    longest = np.linalg.norm(sides, axis=2).max(axis=1)
    twice_area = abs(np.linalg.det(sides[:, :2]))
    kept = twice_area > longest * np.minimum(longest / 6, np.ptp(points, axis=0).max() / 600)
    return triangles[kept] if twice_area[kept].sum() > 0.9 * twice_area.sum() else triangles


def _evenly_spaced_steps(solution: Record) -> list[int]:
    return list(np.linspace(0, len(solution.times) - 1, min(MOST_FRAMES, len(solution.times))).round().astype(int))


def plot(solution: Record, times: Sequence[float] | None) -> Figure:
    """Draw a row for each field and a column for each time."""
    end = solution.times[-1]
    if times is None and solution.V.mesh().geometric_dimension == 1:
        return _space_time(solution)
    if times is None:
        is_terminal = "terminal" in solution.report.objective_parts
        times = [end * (k + (1 if is_terminal else 0.5)) / 4 for k in range(4)]
    if np.size(times) == 0 or not all(0 <= time <= end * (1 + 1e-12) for time in np.ravel(times)):
        raise ValueError(f"times is {times}; give one or more between 0 and {end:g}.")
    frames = _Frames(
        solution, list(dict.fromkeys(int(abs(solution.times - time).argmin()) for time in np.ravel(times)))
    )
    figure, axes = frames.panels(len(frames.names), len(frames.times), solution)
    for row, name in zip(axes, frames.names, strict=True):
        for frame, panel in enumerate(row):
            frames.draw(panel, name, frame)
            frames.entitle(panel, name, frame)
    if frames.dimension > 1:
        frames.add_scales(axes, "right")
    return figure


def _space_time(solution: Record) -> Figure:
    frames = _Frames(solution, _evenly_spaced_steps(solution))
    figure, axes = frames.panels(1, len(frames.names), solution)
    x, first = np.unique(frames.sampler.points[:, 0], return_index=True)
    for panel, name in zip(axes[0], frames.names, strict=True):
        scale = frames.scales[name]
        panel.pcolormesh(
            x, frames.times, frames.values[name][:, first], norm=scale.norm, cmap=scale.cmap, shading="gouraud"
        )
        panel.set(title=name, xlabel="x", ylabel="t")
    frames.add_scales(axes[0], "bottom")
    return figure


def animate(solution: Record) -> FuncAnimation:
    """Animate the fields side by side. All frames are gathered first, so any one rank can save the film."""
    frames = _Frames(solution, _evenly_spaced_steps(solution))
    figure, axes = frames.panels(1, len(frames.names))
    updates = [frames.draw(panel, name, 0) for panel, name in zip(axes[0], frames.names, strict=True)]
    if frames.dimension > 1:
        frames.add_scales(axes[0], "bottom")

    def show(frame: int) -> list[Any]:
        for update in updates:
            update(frame)
        return [frames.entitle(panel, name, frame) for panel, name in zip(axes[0], frames.names, strict=True)]

    # Lay the figure out once: doing so for each frame is slow, and makes the panels jitter.
    show(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return FuncAnimation(figure, show, frames=len(frames.times), interval=80)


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
