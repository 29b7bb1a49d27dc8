"""One field of one component as a picture: its values at some steps, its colour scale, and how it is drawn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from .figures import label_plainly, plain_number
from .record import Record
from .sampling import Sampler

#: A control counts as one-sided if its other side is below this share of its size.
ONE_SIDED = 0.01
#: A target is uniform if it varies by less than this share of its size.
UNIFORM = 1e-12
#: So many arrows fit along a picture's longer side.
ARROWS = 14
#: By the dimension of the points and the corners of a piece.
COLLECTIONS = {(2, 2): LineCollection, (3, 2): Line3DCollection, (3, 3): Poly3DCollection}


@dataclass(eq=False)
class FieldPlot:
    """The `values` (frame, point) of the target, the state or the control of one component.

    Attributes
    ----------
    scale, scale_label
        A component's target and state share theirs.
    uniform_targets
        By frame, a target that is the same everywhere. It is a number in the state's title.
    vectors
        Those (frame, point, entry) of a field that has a direction in the picture's plane. The values are their sizes.
    """

    name: str
    sampler: Sampler
    values: np.ndarray
    scale: ScalarMappable
    scale_label: str
    uniform_targets: np.ndarray | None = None
    vectors: np.ndarray | None = None

    def title(self, frame: int, moment: str) -> str:
        """Return the words for the field, the time and the slice."""
        title = f"{self.name}, {moment}"
        if self.sampler.plane:
            title += f", {self.sampler.plane}"
        if self.uniform_targets is not None:
            title += f" (target {plain_number(self.uniform_targets[frame])})"
        return title

    def draw(self, axes: Any, frame: int) -> Callable[[int], Any]:
        """Draw one frame, and return the function that shows another."""
        points, simplices = self.sampler.points, self.sampler.simplices
        axes.set(**{f"{axis}label": label for axis, label in zip("xyz", self.sampler.axes, strict=False)})
        label_plainly(axes)
        if points.shape[1] == 1:
            return self._draw_line(axes, frame)
        if points.shape[1] == 2 and simplices.shape[1] == 3:
            return self._draw_surface(axes, frame)
        return self._draw_pieces(axes, frame)

    def draw_over_time(self, axes: Any, times: np.ndarray, label: str) -> None:
        """Draw all frames of a field on a line."""
        order = self._order_on_line()
        x = self.sampler.points[order, 0]
        axes.pcolormesh(x, times, self.values[:, order], norm=self.scale.norm, cmap=self.scale.cmap, shading="gouraud")
        axes.set(title=self.name, xlabel="x", ylabel=label)
        label_plainly(axes)

    @property
    def _style(self) -> dict[str, Any]:
        return {"norm": self.scale.norm, "cmap": self.scale.cmap, "rasterized": True}

    def _order_on_line(self) -> np.ndarray:
        """Where two cells meet, the left one's point comes first, since a discontinuous field has two values there."""
        x, segments = self.sampler.points[:, 0], self.sampler.simplices
        middles = np.empty(len(x))
        middles[segments] = x[segments].mean(axis=1, keepdims=True)
        return np.lexsort((x, middles))

    def _draw_line(self, axes: Any, frame: int) -> Callable[[int], Any]:
        order = self._order_on_line()
        (line,) = axes.plot(self.sampler.points[order, 0], self.values[frame, order])
        axes.set(ylim=(self.scale.norm.vmin, self.scale.norm.vmax), ylabel=self.name)
        return lambda other: line.set_ydata(self.values[other, order])

    def _draw_surface(self, axes: Any, frame: int) -> Callable[[int], Any]:
        points = self.sampler.points
        triangles = _without_slivers(points, self.sampler.simplices)
        surface = axes.tripcolor(*points.T, triangles, self.values[frame], shading="gouraud", **self._style)
        turn_arrows = self._draw_arrows(axes, frame)
        axes.set(aspect="equal", xlim=_extent(self.sampler.corners[:, 0]), ylim=_extent(self.sampler.corners[:, 1]))
        axes.label_outer()
        return lambda other: (surface.set_array(self.values[other]), turn_arrows(other))

    def _draw_arrows(self, axes: Any, frame: int) -> Callable[[int], Any]:
        """Draw one in each square of a grid, at the point that is nearest to its middle."""
        vectors, points = self.vectors, self.sampler.points
        if vectors is None or not vectors.any():
            return lambda other: None
        spacing = np.ptp(points, axis=0).max() / ARROWS
        squares, offsets = np.divmod((points - points.min(axis=0)) / spacing * (1 - 1e-9), 1)
        order = np.argsort(np.linalg.norm(offsets - 0.5, axis=1))
        chosen = order[np.unique(squares[order], axis=0, return_index=True)[1]]
        style = {"angles": "xy", "scale_units": "xy", "pivot": "middle", "color": "c"}
        arrows = axes.quiver(*points[chosen].T, *vectors[frame, chosen].T, scale=self.values.max() / spacing, **style)
        return lambda other: arrows.set_UVC(*vectors[other, chosen].T)

    def _draw_pieces(self, axes: Any, frame: int) -> Callable[[int], Any]:
        points, simplices = self.sampler.points, self.sampler.simplices
        kind = COLLECTIONS[points.shape[1], simplices.shape[1]]
        pieces = kind(
            points[simplices], array=self.values[frame, simplices].mean(axis=1), antialiased=False, **self._style
        )
        axes.add_collection(pieces, autolim=False)
        axes.set(**{f"{axis}lim": _extent(x) for axis, x in zip("xyz", points.T, strict=False)})
        axes.set_aspect("equal")
        axes.locator_params(nbins=3)
        return lambda other: pieces.set_array(self.values[other, simplices].mean(axis=1))


def field_plots(solution: Record, steps: Sequence[int]) -> list[list[FieldPlot]]:
    """Return those that are worth showing, for each component that is a field."""
    names = [name for name in ("target", "state", "control") if name in solution.fields]
    components = [each for each in solution.components if not each.is_lumped]
    samplers = [Sampler(each.space, solution.support(each)) for each in components]
    values: list[dict[str, list[np.ndarray]]] = [{name: [] for name in names} for _ in components]
    for name in names:
        for step in steps:
            for found, sampler, function in zip(values, samplers, solution.parts(name, step), strict=True):
                found[name].append(sampler.values(function))
    return [
        _of_component(each.label, sampler, {name: np.array(frames) for name, frames in found.items()})
        for each, sampler, found in zip(components, samplers, values, strict=True)
    ]


def _of_component(label: str | int | None, sampler: Sampler, values: dict[str, np.ndarray]) -> list[FieldPlot]:
    suffix = "" if label is None else f" {label}"
    vectors = {name: each for name, each in values.items() if each.ndim == 3}
    values = values | {name: np.linalg.norm(each, axis=2) for name, each in vectors.items()}
    targets = values["target"][:, 0]
    is_uniform = np.ptp(values["target"], axis=1).max() <= UNIFORM * abs(targets).max()
    tracked = ["state"] if is_uniform else ["target", "state"]
    scale = ScalarMappable(Normalize(*_extent(np.array([values[name] for name in tracked]))), "inferno")
    plots = [FieldPlot(name + suffix, sampler, values[name], scale, " and ".join(tracked) + suffix) for name in tracked]
    if is_uniform and targets.any():
        plots[0].uniform_targets = targets
    if "control" in values and (label is None or values["control"].any()):
        name = "control" + suffix
        plots.append(FieldPlot(name, sampler, values["control"], _control_scale(values["control"]), name))
    for each in plots if vectors else ():
        each.vectors = sampler.in_plane(vectors[each.name.removesuffix(suffix)])
    return plots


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
