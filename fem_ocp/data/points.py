"""Where sensors are, in space and in time."""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from firedrake import (
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TrialFunction,
    VectorFunctionSpace,
    VertexOnlyMesh,
    assemble,
    interpolate,
)

from ..common.collective import on_all_ranks
from ..forms.components import Component
from ..forms.supports import Support
from ..internals import keeping_locators
from .device_data import Numbers, sensor_key
from .samples import Samples
from .snapshots import Snapshot

#: A point may lie this fraction of a cell outside the mesh. Firedrake's own half a cell would be extrapolation.
NEAR = 1e-3
#: A point may lie this fraction of a cell off a surface or a curve, as those of the true one do off flat cells.
OFF_SHELL = 0.1


class Locator:
    """Finds the sensors' points, and remembers them while they and the mesh stay where they are."""

    def __init__(self, components: dict[str, Component | None], supports: dict[Component, Support]) -> None:
        self._components = components
        self._supports = {each.index: support for each, support in supports.items()}
        self._coordinates: Snapshot | None = None
        self._found: dict[str, tuple[Numbers, np.ndarray]] = {}

    def vectors(self, samples: Samples) -> dict[str, np.ndarray]:
        """Return, for the sensors that are points of a field, the vectors on its owned nodes that give the reading."""
        fields = {name: each for name, each in self._components.items() if each and not each.is_lumped}
        places = {name: samples.first(sensor_key(name, "point")) for name in fields}
        coordinates = samples.first("coordinates")
        if not on_all_ranks(coordinates.source.comm, bool(self._coordinates and self._coordinates.equals(coordinates))):
            self._coordinates, self._found = coordinates, {}
        moved = [name for name in fields if name not in self._found or not self._found[name][0].equals(places[name])]
        for component in dict.fromkeys(fields[name] for name in moved):
            points = {name: places[name].value for name in moved if fields[name] is component}
            for name, vector in _point_vectors(component.space, points).items():
                self._require_support(name, component, vector)
                self._found[name] = places[name], vector
        return {name: self._found[name][1] for name in fields}

    def _require_support(self, name: str, component: Component, vector: np.ndarray) -> None:
        if support := self._supports.get(component.index):
            is_outside = support.is_outside[:: component.stored.step]
            if component.space.comm.allreduce(abs(vector[is_outside]).sum()) > 10 * NEAR:
                raise ValueError(
                    f"{sensor_key(name, 'point')} lies beyond {component.key('support')}; move it there, or read the "
                    "component that lives at that point."
                )


def _point_vectors(V: Any, points: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    mesh = V.mesh()
    tolerance = V.mesh().tolerance
    try:
        with keeping_locators():
            cloud = VertexOnlyMesh(mesh, list(points.values()), missing_points_behaviour="ignore", tolerance=NEAR)
    finally:
        mesh.tolerance = tolerance
    space = FunctionSpace(cloud, "DG", 0)
    given = Function(FunctionSpace(cloud.input_ordering, "DG", 0))
    given.dat.data_wo[:] = np.arange(len(given.dat.data_ro))
    numbers = Function(space).interpolate(given).dat.data_ro.round()
    if mesh.geometric_dimension > mesh.topological_dimension:
        numbers = np.where(_is_on_shell(mesh, cloud), numbers, -1)
    located = np.concatenate(mesh.comm.allgather(numbers.astype(int)))
    for number in np.setdiff1d(np.arange(len(points)), located):
        name, point = list(points.items())[number]
        raise ValueError(
            f"{sensor_key(name, 'point')} is {tuple(point.tolist())}, which is outside the mesh; give one inside."
        )
    by_nodes = assemble(interpolate(TrialFunction(V), space), mat_type="aij").petscmat.transpose()
    shape = by_nodes.local_size[0], by_nodes.size[1]
    by_points = sparse.csr_array(by_nodes.getValuesCSR()[::-1], shape).T.tocsr()
    in_order = by_points[np.argsort(located)]
    return dict(zip(points, in_order.toarray(), strict=True))


def _is_on_shell(mesh: Any, cloud: Any) -> np.ndarray:
    """Mark the points that are near their cells. Firedrake projects them onto a surface from any distance."""
    vectors = VectorFunctionSpace(cloud, "DG", 0, dim=mesh.geometric_dimension)
    feet = Function(vectors).interpolate(SpatialCoordinate(mesh)).dat.data_ro
    sizes = Function(FunctionSpace(cloud, "DG", 0)).interpolate(mesh.cell_sizes).dat.data_ro
    return np.asarray(np.linalg.norm(feet - cloud.coordinates.dat.data_ro, axis=1) <= OFF_SHELL * sizes)


def require_within(name: str, stamps: np.ndarray, final_time: float) -> None:
    """Refuse a log with readings before 0 or after T."""
    for stamp in stamps[(stamps < 0) | (stamps > final_time * (1 + 1e-12))]:
        raise ValueError(
            f"{sensor_key(name, 'times')} has {stamp:g}, outside 0 to {final_time:g}; leave those readings out."
        )
