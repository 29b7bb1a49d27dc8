"""The term c w·∇y, and what keeps it from oscillating where the cell Péclet number Pe exceeds 1.

All additions have the factor 1 − 1/Pe, and vanish for a linear y. So they need no other term of the equation.

- A penalty on the gradient's jumps (Burman and Hansbo, 2004) damps what the mesh cannot carry.
- A lumped capacity lets short waves lag. A second term on the facets takes that back. On a uniform line, the two make
  the upwind-biased difference of third order.
- Where the flow leaves through a wall whose value is given, the layer is thinner than the cells. There the slope
  upstream takes the place of their own, so that the wall has no effect on what flows towards it.
"""

from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, TensorFunctionSpace, VectorFunctionSpace, dS, dS_h, dS_v

from ..internals import added_to_owners, with_halo
from .assemblers import set_values
from .kinks import TINY
from .regions import Domain

#: The weight of the gradient's jumps, for linear elements.
PENALTY = 1 / 8
#: It falls with this power of the degree.
PENALTY_POWER = -3.5
#: Only a cell with a whole facet on a wall shows its normal. One that merely touches it has this weight.
TOUCHING = 1e-6
#: The flow counts as crossing a wall from this cosine to the normal on, and wholly so from twice this.
GRAZING = 0.1
#: At a wall, the factor 1 − 1/Pe is taken so many times, since triangles weigh their vertices unevenly.
MARGIN = 1.25


class Walls(NamedTuple):
    """Where a component's values are given.

    `marks` is one at those vertices, and linear. The others are by cell, and zero in those that touch no wall:
    `layer` is one; `stranded` is one if a free vertex of the cell has no cell beyond the layer; and `normal` and
    `spread` are the mean and the covariance of the outward normals of the cell's walls.
    """

    marks: Any
    layer: Any
    stranded: Any
    normal: Any
    spread: Any


def walls_of(space: Any, is_given: np.ndarray) -> Walls:
    """Return the walls that some entries of a Function on a scalar space make."""
    mesh = space.mesh()
    corners = FunctionSpace(mesh, "CG", 1)
    cells = FunctionSpace(mesh, "DG", 0)
    vectors = VectorFunctionSpace(mesh, "DG", 0)
    given = Function(space)
    set_values(given, is_given)
    marks = Function(corners).interpolate(given)
    marks.dat.data[:] = marks.dat.data_ro > 0.5
    d = mesh.geometric_dimension
    region = Domain(mesh).region("cell")
    vertices = region.nodes(corners)
    order = region.nodes(cells)[:, 0]
    is_marked = marks.dat.data_ro_with_halos[vertices]
    counts = is_marked.sum(axis=1)
    slopes = Function(vectors).interpolate(ufl.grad(marks)).dat.data_ro.reshape(-1, d)[order]
    normals = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + TINY)
    has_slope = (0 < counts) & (counts < vertices.shape[1])
    weights = np.where(counts >= mesh.topological_dimension, 1.0, TOUCHING) * has_slope
    squares = np.einsum("ci,cj->cij", normals, normals).reshape(-1, d * d)
    moments = weights[:, None] * np.column_stack([np.ones(len(counts)), normals, squares])

    def at_vertices(values: np.ndarray) -> np.ndarray:
        """Return what the cells add up to at each of their vertices, for values (cell, vertex, column)."""
        totals = np.zeros((corners.node_set.total_size, values.shape[2]))
        np.add.at(totals, vertices, values)
        return with_halo(corners.node_set, added_to_owners(corners.node_set, totals))[vertices]

    def as_function(space: Any, values: np.ndarray) -> Function:
        function = Function(space)
        set_values(function, values[np.argsort(order)].ravel())
        return function

    around = at_vertices(is_marked[..., None] * moments[:, None]).sum(axis=1)
    means, squares = np.split(around[:, 1:] / (around[:, :1] + TINY), [d], axis=1)
    covariances = squares.reshape(-1, d, d) - np.einsum("ci,cj->cij", means, means)
    is_stranded = at_vertices(1.0 * (counts == 0)[:, None, None])[..., 0] + is_marked == 0
    return Walls(
        marks,
        as_function(cells, counts > 0),
        as_function(cells, is_stranded.any(axis=1)),
        as_function(vectors, means),
        as_function(TensorFunctionSpace(mesh, "DG", 0), covariances),
    )


def _reference_spread(mesh: Any) -> np.ndarray:
    """Return S on the reference cell, where the lumped mass less the consistent one is ∫ ∇y·S∇v."""
    d = mesh.topological_dimension
    if mesh.ufl_cell().is_simplex:
        return ((d + 1) * np.eye(d) - 1) / ((d + 1) * (d + 2))
    return np.eye(d) / 6


def crossing_metric(mesh: Any) -> Any:
    """Return the tensor G with which |w|²/h² = w·Gw, where h is a cell's length along w."""
    inverse = ufl.JacobianInverse(mesh)
    return inverse.T * ufl.as_matrix((np.linalg.inv(_reference_spread(mesh)) / 6).tolist()) * inverse


def _excess(drive: Any, damping: Any) -> Any:
    """Return 1 − damping/drive, or zero where the damping is the larger."""
    return ufl.max_value(drive - damping, 0) / (abs(drive) + TINY)


def _crosses(cosine: Any) -> Any:
    return ufl.min_value(ufl.max_value(cosine / GRAZING - 1, 0), 1)


class Convection:
    """The convection of a component `y`, with the test function `v`, by a `velocity` w.

    `inside` is one in the cells that the component lives on, and `volume` is their measure.
    """

    def __init__(
        self, y: Any, v: Any, velocity: Any, capacity: Any, diffusivity: Any, degree: int, volume: Any, inside: Any
    ) -> None:
        self._y = y
        self._v = v
        self._w = w = velocity
        self._capacity = capacity
        self._diffusivity = diffusivity
        self._degree = degree
        self._volume = volume
        self._inside = inside
        self._mesh = mesh = volume.ufl_domain()
        rule = {"domain": mesh, "degree": 2 * degree}
        self._facets = dS_h(**rule) + dS_v(**rule) if mesh.extruded else dS(**rule)
        crossing_rate = degree * ufl.sqrt(ufl.dot(w, crossing_metric(mesh) * w) + TINY)
        self._share = _excess(capacity * ufl.dot(w, w) ** 2, 2 * ufl.dot(w, diffusivity * w) * crossing_rate)

    def form(self, walls: Walls, is_lumped: bool) -> ufl.Form:
        """Return all its terms."""
        w = self._w
        # In a corner, the wall counts through which the flow leaves fastest.
        outflow = ufl.dot(w, walls.normal) + 2 * ufl.sqrt(abs(ufl.dot(w, walls.spread * w)) + TINY)
        cosine = outflow / ufl.sqrt(ufl.dot(w, w) + TINY**0.5)
        # The gradient across a wall's layer says nothing of the state upstream, unless the flow comes from the wall.
        is_smooth = self._inside * (1 - walls.layer * (1 - _crosses(-cosine)))
        plain = self._capacity * ufl.inner(ufl.dot(ufl.grad(self._y), w), self._v) * self._volume
        on_facets = is_smooth("+") * is_smooth("-") * self._upwinding(is_lumped)
        return plain + on_facets * self._facets + self._outflow(walls, outflow, _crosses(cosine))

    def _upwinding(self, is_lumped: bool) -> Any:
        n = ufl.FacetNormal(self._mesh)("+")
        jacobian = ufl.Jacobian(self._mesh)
        spread = jacobian * ufl.as_matrix(_reference_spread(self._mesh).tolist()) * jacobian.T
        flow = ufl.dot(ufl.avg(self._share * self._capacity * self._w), n)
        kink, test_kink = (ufl.dot(ufl.jump(ufl.grad(each)), n) for each in (self._y, self._v))
        squared_height = 6 * ufl.dot(n, ufl.avg(spread) * n)
        penalty = PENALTY * self._degree**PENALTY_POWER * abs(flow) * squared_height * ufl.inner(kink, test_kink)
        if not is_lumped:
            return penalty
        return penalty - flow * kink * ufl.dot(ufl.avg(spread * ufl.grad(self._v)), n)

    def _outflow(self, walls: Walls, outflow: Any, leaves: Any) -> ufl.Form:
        y, v = self._y, self._v
        slope = ufl.grad(walls.marks)
        steepness = ufl.sqrt(ufl.dot(slope, slope) + TINY)
        unit = slope / steepness
        diameter = np.sqrt(self._mesh.topological_dimension)
        damping = 2 * self._degree * steepness / diameter * ufl.dot(unit, self._diffusivity * unit)
        share = leaves * ufl.min_value(MARGIN * _excess(self._capacity * outflow, damping), 1)
        capacity = self._inside * walls.layer * share * self._capacity
        half_height = ufl.dot(unit, unit) / (2 * steepness)
        diffusivity = capacity * outflow * half_height
        n = ufl.FacetNormal(self._mesh)
        if self._degree == 1:
            in_layer = -capacity * ufl.inner(ufl.dot(ufl.grad(y), self._w), v)
            along_wall = ufl.Identity(len(unit)) - ufl.outer(unit, unit)
            in_layer += walls.stranded * diffusivity * ufl.inner(ufl.dot(ufl.grad(y), along_wall), ufl.grad(v))
            missing = capacity * half_height * abs(ufl.dot(unit, n)) * self._w
        else:  # the nodes within these cells have no slope upstream to go by
            in_layer = diffusivity * ufl.inner(ufl.grad(y), ufl.grad(v))
            missing = -diffusivity * n
        is_upstream = self._inside * (1 - walls.layer)
        made_up = sum(
            is_upstream(other) * ufl.inner(ufl.dot(ufl.grad(y)(other), missing(own)), v(own))
            for own, other in ("+-", "-+")
        )
        return in_layer * self._volume(degree=2 * self._degree) + made_up * self._facets
