"""Sensors as vectors on the nodes: their readings, and their term of J."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import Cofunction, Function, FunctionSpace, TestFunction, VertexOnlyMesh, assemble, interpolate
from petsc4py import PETSc

from ...results.series import TimeSeries
from ...results.signals import Named
from ...system.layout import STATE
from ...system.matrix import step_lengths
from ...system.readings import Readings
from ...system.schemes import Scheme
from ...system.varying import Term
from ..assembly.ends import EndSolves
from ..assembly.loads import LoadKernels, Loads
from ..assembly.matrices import SpatialMatrices
from ..data.device_data import Numbers, history, sensor_key
from ..data.samples import Samples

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
    """Where the sensors are.

    Attributes
    ----------
    vectors
        As (sensor, owned node).
    points
        By name, the coordinates of those that are no forms.
    """

    def __init__(
        self,
        names: Iterable[str],
        samples: Samples,
        matrices: SpatialMatrices,
        kernels: LoadKernels,
        before: "Probes | None",
    ) -> None:
        self.names, self.matrices, comm = list(names), matrices, matrices.V.mesh().comm
        places = self._places = {name: samples.first(sensor_key(name, "point")) for name in self.names}
        self.points = {name: place.value for name, place in places.items() if isinstance(place, Numbers)}
        self._coordinates = samples.first("coordinates")
        if before is not None and before.is_in_place(samples):
            self.vectors: np.ndarray = before.vectors
            return
        found, self.vectors = point_vectors(matrices.V, self.points), np.zeros((len(places), matrices.nodes))
        for vector, (name, place) in zip(self.vectors, places.items(), strict=True):
            vector[:] = found[name] if name in found else kernels.load(place)
            if not 0 < comm.allreduce(abs(vector).sum()) < np.inf:
                raise ValueError(f"{sensor_key(name, 'point')} is zero, NaN or infinite; give a finite form.")

    def is_in_place(self, samples: Samples) -> bool:
        """Whether they and the mesh are still where they were."""
        is_same = all(samples.first(sensor_key(name, "point")).equals(then) for name, then in self._places.items())
        return all(
            self.matrices.members.whole.allgather(is_same and self._coordinates.equals(samples.first("coordinates")))
        )


class Sensors:
    """The sensors in one solve. Each reading that counts lies in one step, at some fraction of it.

    Attributes
    ----------
    term
        Their part of J, with the caller's targets.
    """

    def __init__(self, probes: Probes, samples: Samples, scheme: Scheme) -> None:
        self._probes, self.names, self._members = probes, probes.names, probes.matrices.members
        self._targets, self._first_weights = (
            np.full((len(self.names), len(samples.times)), np.nan),
            np.zeros(len(self.names)),
        )
        self._logs: dict[str, np.ndarray] = {}
        found = [self._readings(number, samples, scheme) for number in range(len(self.names))]
        table = np.hstack([np.zeros((5, 0)), *found])
        table = table[:, (table[3] > 0) & ~np.isnan(table[4])]
        (sensor, level), (self._fraction, weights, targets), rows = (
            table[:2].astype(int),
            table[2:],
            probes.matrices.rows,
        )
        vectors = probes.vectors[:, rows.mine] * ~rows.is_fixed * np.isin(range(len(self.names)), sensor)[:, None]
        on_mean = self._fraction / scheme.theta
        self.term = Readings(
            self._members.whole,
            scheme.theta,
            scheme.levels,
            vectors,
            sensor,
            level,
            1 - on_mean,
            on_mean,
            weights,
            targets,
        )

    def _readings(self, number: int, samples: Samples, scheme: Scheme) -> np.ndarray:
        """Return the rows sensor, level, fraction, weight and target."""
        name, times, steps = self.names[number], samples.times, step_lengths(samples.times)
        if sensor_key(name, "times") in samples:
            stamps, targets, weights = self._logs[name] = samples.first(sensor_key(name, "times")).value
            for stamp in stamps[(stamps < 0) | (stamps > times[-1] * (1 + 1e-12))]:
                raise ValueError(
                    f"{sensor_key(name, 'times')} has {stamp:g}, outside 0 to {times[-1]:g}; leave those readings out."
                )
            level = np.clip(np.searchsorted(times, stamps * (1 - 1e-12)) - 1, 0, len(steps) - 1)
            fraction = np.clip((stamps - times[level]) / np.diff(times)[level], 0, 1).round(12)
        else:
            self._targets[number] = history(samples, sensor_key(name, "target"))
            weights, level = history(samples, sensor_key(name, "weight")), np.arange(scheme.levels)
            self._first_weights[number], fraction = weights[0] * steps[0], scheme.theta
            weights, targets = (
                weights[level + 1] * steps[level] * scheme.running_weights(),
                scheme.to_levels(self._targets[number]),
            )
        return np.array(np.broadcast_arrays(number, level, fraction, weights, targets))

    def matrix_terms(self, factor: float) -> list[Term]:
        """Return Σ vector vectorᵀ times the lumped weights and a factor, for a system with a control field."""
        matrices, parts, lumped = self._probes.matrices, [], factor * self.term.lumped
        comm, first = matrices.V.mesh().comm, matrices.full["capacity"].owner_range[0]
        for number in np.unique(self.term.sensor):
            if (name := self.names[number]) not in self._probes.points:
                raise ValueError(
                    f"{sensor_key(name, 'point')} is a form, which needs actuators or the weight 0; give coordinates, "
                    "or track a region by target_measure."
                )
            vector, mine = self._probes.vectors[number], np.flatnonzero(self._probes.vectors[number])
            nodes, values = (np.concatenate(comm.allgather(each)) for each in (first + mine, vector[mine]))
            row, column = np.meshgrid(first + mine, nodes, indexing="ij")
            parts.append((row.ravel(), column.ravel(), np.outer(np.outer(vector[mine], values), lumped[:, number])))
        if not parts:
            return []
        row, column, values = map(np.concatenate, zip(*parts, strict=True))
        entry_map = matrices.rows.entry_map(matrices.operators.whole.rows, row, column, comm)
        values = entry_map.apply(matrices.rows.kernels, values[matrices.members.share(len(values))])
        return [Term(entry_map.entries, values, STATE, STATE)]

    def _at_times(self, nodal: Callable[[int], np.ndarray]) -> np.ndarray:
        """Return (sensor, time) from the function that gives this member's times on the owned nodes."""
        values = np.zeros(self._targets.shape)
        for step in self._members.share(values.shape[1]) if self.names else ():
            values[:, step] = self._probes.vectors @ nodal(step)
        return np.asarray(self._members.whole.allreduce(values))

    def _misfits(self, values: np.ndarray) -> np.ndarray:
        before, after = (values[self.term.sensor, self.term.level + end] for end in (0, 1))
        return np.asarray((1 - self._fraction) * before + self._fraction * after - self.term.targets)

    def outputs(self, loads: Loads) -> Readings:
        """Return their term, with the known part of the state taken off the targets."""
        return replace(self.term, targets=-self._misfits(self._at_times(loads.known)))

    def add_loads(self, b: PETSc.Vec, loads: Loads) -> None:
        """Add the targets to the right-hand side of a system that has `matrix_terms`."""
        if len(self.term.weights):
            outputs = self.outputs(loads)
            with loads.system.layout.write(b) as fields:
                outputs.add(outputs.pulls(outputs.targets), fields[:, STATE])

    def first_pull(self, loads: Loads, state: np.ndarray) -> np.ndarray:
        """Return their term's derivative by y⁰ on the owned nodes, for a state (row, level)."""
        term = self.outputs(loads)
        forces = term.weights * (term.of(term.series(state)) - term.targets) * (1 - self._fraction) * (term.level == 0)
        return np.asarray(np.bincount(term.sensor, forces, len(self.names)) @ self._probes.vectors)

    def complete_ends(self, ends: EndSolves, loads: Loads) -> None:
        """Backward Euler's p⁰ has the misfits at y⁰."""
        vectors = self._probes.vectors
        misfits = self._targets[:, 0] - loads.matrices.V.mesh().comm.allreduce(vectors @ loads.initial_state)
        ends.first_adjoint_load += (self._first_weights * np.nan_to_num(misfits)) @ vectors[:, loads.rows.mine]

    def readings(self, state: TimeSeries) -> np.ndarray:
        """Return them as (sensor, time)."""
        return self._at_times(state.local_values)

    def signals(self, readings: np.ndarray) -> dict[str, Named]:
        """Return the sensors' part of the `Signals`."""
        arrays = {"readings": readings, "sensor_targets": self._targets}
        logs = {
            kind: {name: log[row] for name, log in self._logs.items()}
            for row, kind in enumerate(("log_times", "log_targets"))
        }
        return {kind: dict(zip(self.names, values, strict=True)) for kind, values in arrays.items()} | logs

    def objective_parts(self, readings: np.ndarray) -> dict[str, float]:
        """Return their term of J, if any counts."""
        weights = self.term.weights
        return {"sensors": float(weights @ self._misfits(readings) ** 2 / 2)} if len(weights) else {}
