"""Fields as values on line segments or triangles, gathered from all ranks, for drawing."""

from dataclasses import dataclass

import numpy as np
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    VectorFunctionSpace,
    as_vector,
    get_interpolator,
    interpolate,
)
from scipy.spatial import Delaunay

from ..forms.supports import Support
from ..internals import WithGeometry
from ..meshes.reference import reference_points
from .figures import plain_number

# With the corners below the plane first: the edges that bound each triangle of the cut, by their number.
CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass
class _Mixture:
    """Points that lie between two sample points each."""

    ends: np.ndarray
    fraction: np.ndarray

    def of(self, samples: np.ndarray) -> np.ndarray:
        return np.asarray(
            samples[self.ends[:, 0]].T * (1 - self.fraction) + samples[self.ends[:, 1]].T * self.fraction
        ).T


class Sampler:
    """Splits cells into simplices, finely enough to show V's degree. A solid is cut by its largest middle plane.

    Attributes
    ----------
    points, simplices
        The vertices, and the segments or triangles.
    axes
        The names of the points' coordinates.
    corners
        The least and the largest of those, over the whole mesh. The points are only those of any `support`.
    plane
        Where the solid is cut, in words.
    """

    def __init__(self, V: WithGeometry, support: Support | None = None) -> None:
        mesh = V.mesh()
        self._comm = mesh.comm
        degrees = [np.max(element.degree()) for element in (V.ufl_element(), mesh.ufl_coordinate_element())]
        family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
        space = FunctionSpace(mesh, family, int(min(3, max(degrees))), variant="equispaced")
        self._field = Function(V)
        self._samples = Function(VectorFunctionSpace(mesh, space.ufl_element(), dim=V.block_size))
        entries = self._field if V.value_shape else as_vector([self._field])
        self._interpolator = get_interpolator(interpolate(entries, self._samples.function_space()))
        self._shape = V.value_shape
        points = np.column_stack([Function(space).interpolate(x).dat.data_ro for x in SpatialCoordinate(mesh)])
        reference = reference_points(space)
        if reference.shape[1] == 1:
            order = np.argsort(reference[:, 0])
            pieces = np.column_stack([order[:-1], order[1:]])
        else:
            pieces = Delaunay(reference).simplices
        simplices = (np.arange(0, len(points), len(reference))[:, None, None] + pieces).reshape(-1, pieces.shape[1])

        is_inside = Function(space).interpolate(support.indicator if support else Constant(1)).dat.data_ro
        self._dimension = points.shape[1]
        self.axes = list("xyz"[: points.shape[1]])
        self.plane = ""
        self._cut: _Mixture | None = None
        if pieces.shape[1] == 4:
            points, simplices = self._slice(points, simplices, is_inside > 0.5)
        counts = self._comm.allgather(len(points))
        points = np.concatenate(self._comm.allgather(points))
        simplices = np.concatenate(self._comm.allgather(simplices + sum(counts[: self._comm.rank])))
        self.corners = np.array([points.min(axis=0), points.max(axis=0)])
        # No two cells share a point.
        self._is_kept = self._gathered(is_inside) > 0.5
        self.points = points[self._is_kept]
        self.simplices = (np.cumsum(self._is_kept) - 1)[simplices[self._is_kept[simplices[:, 0]]]]

    def _slice(self, points: np.ndarray, tetrahedra: np.ndarray, is_inside: np.ndarray) -> tuple[np.ndarray, ...]:
        low = np.min(self._comm.allgather(points[is_inside].min(axis=0, initial=np.inf)), axis=0)
        high = np.max(self._comm.allgather(points[is_inside].max(axis=0, initial=-np.inf)), axis=0)
        middle = (low + high) / 2
        best = -1.0
        for axis in (2, 1, 0):
            cut = _cut(points[:, axis] - middle[axis], tetrahedra)
            flat = np.delete(cut.of(points), axis, axis=1)
            triangles = flat.reshape(-1, 3, 2)
            area = self._comm.allreduce(abs(np.linalg.det(triangles[:, 1:] - triangles[:, :1])).sum())
            if area > 1.001 * best:
                best, self._cut, kept = area, cut, flat
                self.axes = [name for name in "xyz" if name != "xyz"[axis]]
                self.plane = f"{'xyz'[axis]} = {plain_number(middle[axis])}"
        return kept, np.arange(len(kept)).reshape(-1, 3)

    def values(self, function: Function) -> np.ndarray:
        """Return a Function's values at the points."""
        self._field.assign(function)
        samples = self._interpolator.assemble(tensor=self._samples).dat.data_ro
        return np.asarray(self._gathered(samples.reshape(-1, *self._shape))[self._is_kept])

    def _gathered(self, samples: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.allgather(samples if self._cut is None else self._cut.of(samples)))

    def in_plane(self, vectors: np.ndarray) -> np.ndarray | None:
        """Return the entries along the picture's axes, if the vectors are directions in space."""
        return vectors[..., ["xyz".index(each) for each in self.axes]] if self._shape == (self._dimension,) else None


def _cut(height: np.ndarray, tetrahedra: np.ndarray) -> _Mixture:
    """Return the corners, three by three, of the triangles in which height is zero."""
    ordered = np.take_along_axis(tetrahedra, np.argsort(height[tetrahedra], axis=1), axis=1)
    below = (height[ordered] < 0).sum(axis=1)
    ends = np.concatenate([ordered[below == count][:, edges].reshape(-1, 2) for count, edges in CUTS.items()])
    return _Mixture(ends, height[ends[:, 0]] / (height[ends[:, 0]] - height[ends[:, 1]]))
