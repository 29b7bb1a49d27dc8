"""Sensors as vectors on the nodes: their readings, and their term of J."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from firedrake import Cofunction, Function, FunctionSpace, TestFunction, VertexOnlyMesh, assemble, interpolate
from petsc4py import PETSc

from ...results.series import TimeSeries
from ...results.signals import Named
from ...solvers.schedules.ports import Outputs
from ...system.layout import STATE
from ...system.varying import Term
from ..assembly.ends import EndSolves
from ..assembly.loads import LoadKernels, Loads
from ..assembly.matrices import SpatialMatrices
from ..data.device_data import Numbers, history, sensor_key
from ..data.time_data import Samples

#: A point may lie this fraction of a cell outside the mesh. Firedrake's own half a cell would be extrapolation.
NEAR = 1e-3


def point_vectors(V: Any, points: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return, by the sensors' names, the owned entries of the vectors that give a function's value at the points."""
    if not points:
        return {}
    mesh, tolerance = V.mesh(), V.mesh().tolerance
    try:
        cloud = VertexOnlyMesh(mesh, list(points.values()), missing_points_behaviour="ignore", tolerance=NEAR)
    finally:
        mesh.tolerance = tolerance
    space, given = FunctionSpace(cloud, "DG", 0), Function(FunctionSpace(cloud.input_ordering, "DG", 0))
    given.dat.data_wo[:] = np.arange(len(given.dat.data_ro))
    numbers, vectors = Function(space).interpolate(given).dat.data_ro.round(), {}
    chosen = Cofunction(space.dual())
    for number, (name, point) in enumerate(points.items()):
        if not mesh.comm.allreduce(int((numbers == number).sum())):
            raise ValueError(
                f"{sensor_key(name, 'point')} is {tuple(point.tolist())}, which is outside the mesh; give one inside."
            )
        chosen.dat.data_wo[:] = numbers == number
        vectors[name] = assemble(interpolate(TestFunction(V), chosen)).dat.data_ro.copy()
    return vectors


class Probes:
    """Where the sensors are and what they weigh, which the all-at-once matrix may depend on.

    Attributes
    ----------
    vectors
        As (sensor, owned node).
    """

    def __init__(self, names: Iterable[str], samples: Samples, matrices: SpatialMatrices, kernels: LoadKernels) -> None:
        self.names, self.matrices, comm = list(names), matrices, matrices.V.mesh().comm
        self._samples = self._read(samples)
        self.weights = np.array([samples.first(sensor_key(name, "weight")).value for name in self.names])
        places = {name: samples.first(sensor_key(name, "point")) for name in self.names}
        self._points = {name: place.value for name, place in places.items() if isinstance(place, Numbers)}
        found, self.vectors = point_vectors(matrices.V, self._points), np.zeros((len(places), matrices.nodes))
        for vector, (name, place) in zip(self.vectors, places.items(), strict=True):
            vector[:] = found[name] if name in found else kernels.load(place)
            if not 0 < comm.allreduce(abs(vector).sum()) < np.inf:
                raise ValueError(f"{sensor_key(name, 'point')} is zero, NaN or infinite; give a finite form.")

    def _read(self, samples: Samples) -> list[Any]:
        return [samples.first(sensor_key(name, part)) for name in self.names for part in ("point", "weight")]

    def is_current(self, samples: Samples, matrices: SpatialMatrices) -> bool:
        """Whether they are still as they were."""
        is_same = all(now.equals(then) for now, then in zip(self._read(samples), self._samples, strict=True))
        return all(matrices.members.whole.allgather(is_same and matrices is self.matrices))

    def terms(self, by_level: np.ndarray) -> list[Term]:
        """Return Σ weight · vector vectorᵀ, times a factor for each level, for a system with a control field."""
        matrices, parts = self.matrices, []
        comm, first = matrices.V.mesh().comm, matrices.full["capacity"].owner_range[0]
        for number in np.flatnonzero(self.weights):
            if (name := self.names[number]) not in self._points:
                raise ValueError(
                    f"{sensor_key(name, 'point')} is a form, which needs actuators or the weight 0; give coordinates, "
                    "or track a region by target_measure."
                )
            vector, mine = self.vectors[number], np.flatnonzero(self.vectors[number])
            nodes, values = (np.concatenate(comm.allgather(each)) for each in (first + mine, vector[mine]))
            row, column = np.meshgrid(first + mine, nodes, indexing="ij")
            parts.append((row, column, self.weights[number] * np.outer(vector[mine], values)))
        if not parts:
            return []
        row, column, values = (np.concatenate([array.ravel() for array in some]) for some in zip(*parts, strict=True))
        entry_map = matrices.rows.entry_map(matrices.operators.whole.rows, row, column, comm)
        values = np.outer(values[matrices.members.share(len(values))], by_level)
        return [Term(entry_map.entries, entry_map.apply(matrices.rows.kernels, values), STATE, STATE)]


class Sensors:
    """The sensors in one solve."""

    def __init__(self, probes: Probes, loads: Loads) -> None:
        self._probes, self._loads, self._comm = probes, loads, loads.matrices.V.mesh().comm
        system, self.names = loads.system, probes.names
        self.targets = np.reshape(
            [history(loads.samples, sensor_key(name, "target")) for name in self.names], (-1, len(system.times))
        )
        self._counted = np.flatnonzero(probes.weights)
        for number in self._counted:
            if np.isnan(self.targets[number]).any():
                raise ValueError(f"{sensor_key(self.names[number], 'target')} is None; give one, or the weight 0.")
        self._weights = np.outer(probes.weights[self._counted], system.scheme.running_weights() * system.weights.step)

    def _by_steps(self, vectors: np.ndarray, nodal: Any) -> np.ndarray:
        """Return (sensor, step) from the function that gives this member's steps on the owned nodes."""
        members, values = self._loads.members, np.zeros((len(vectors), self.targets.shape[1]))
        for step in members.share(values.shape[1]) if len(vectors) else ():
            values[:, step] = vectors @ nodal(step)
        return np.asarray(members.whole.allreduce(values))

    def outputs(self) -> Outputs:
        """Return those that count, on the system's rows. The known part of the state is taken off their targets."""
        loads, vectors = self._loads, self._probes.vectors[self._counted]
        known = self._by_steps(vectors, lambda step: loads.mean_state(step) if step else loads.initial_state)
        targets = loads.system.scheme.to_levels(self.targets[self._counted].T).T
        return Outputs(vectors[:, loads.rows.mine], self._weights, targets - known[:, 1 : targets.shape[1] + 1])

    def add_loads(self, b: PETSc.Vec) -> None:
        """Add the targets to the right-hand side of a system that has `Probes.terms`."""
        if len(self._counted):
            outputs = self.outputs()
            with self._loads.system.layout.write(b) as fields:
                fields[:, STATE] += (outputs.vectors * ~self._loads.rows.is_fixed).T @ (self._weights * outputs.targets)

    def complete_ends(self, ends: EndSolves) -> None:
        """Backward Euler's p⁰ has the misfits at y⁰."""
        loads, vectors = self._loads, self._probes.vectors[self._counted]
        misfits = self.targets[self._counted, 0] - self._comm.allreduce(vectors @ loads.initial_state)
        ends.first_adjoint_load += (self._weights[:, 0] * misfits) @ vectors[:, loads.rows.mine]

    def readings(self, state: TimeSeries) -> np.ndarray:
        """Return them as (sensor, time)."""
        return self._by_steps(self._probes.vectors, state.local_values)

    def signals(self, readings: np.ndarray) -> dict[str, Named]:
        """Return the sensors' part of the `Signals`."""
        arrays = {"readings": readings, "sensor_targets": self.targets}
        return {kind: dict(zip(self.names, values, strict=True)) for kind, values in arrays.items()}

    def objective_parts(self, readings: np.ndarray) -> dict[str, float]:
        """Return their term of J, if any counts."""
        misfits = self._loads.system.scheme.to_levels((readings - self.targets)[self._counted].T).T
        return {"sensors": float((self._weights * misfits**2).sum() / 2)} if len(self._counted) else {}
