"""Sensors as vectors on the nodes: their readings, and their term of J."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ....all_at_once.system.layout import STATE
from ....all_at_once.system.readings import Readings
from ....all_at_once.system.varying import Term
from ....data.device_data import Numbers, counted_weights, history, sensor_key
from ....data.points import require_within
from ....data.samples import Samples
from ....data.statement import Statement
from ....results.series import TimeSeries
from ....time.levels import Levels
from ....time.steps import step_lengths
from ..assembly.ends import EndSolves
from ..assembly.loads import LoadKernels, Loads
from ..assembly.matrices import SpatialMatrices


class Probes:
    """Where the sensors are.

    Attributes
    ----------
    vectors
        As (sensor, owned node).
    points
        By name, the coordinates of those that are no forms.
    """

    def __init__(self, statement: Statement, samples: Samples, matrices: SpatialMatrices, kernels: LoadKernels) -> None:
        self.names = list(statement.sensors)
        self.matrices = matrices
        comm = matrices.V.mesh().comm
        places = self._places = {name: samples.first(sensor_key(name, "point")) for name in self.names}
        self.points = {name: place.value for name, place in places.items() if isinstance(place, Numbers)}
        self._coordinates = samples.first("coordinates")
        found = statement.locator.vectors(samples)
        self.vectors = np.zeros((len(places), matrices.nodes))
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

    def __init__(self, probes: Probes, samples: Samples, scheme: Levels) -> None:
        self._probes, self.names, self._members = probes, probes.names, probes.matrices.members
        self._targets = np.full((len(self.names), len(samples.times)), np.nan)
        self._first_weights = np.zeros(len(self.names))
        found = [self._readings(number, samples, scheme) for number in range(len(self.names))]
        table = np.hstack([np.zeros((5, 0)), *found])
        table = table[:, (table[3] > 0) & ~np.isnan(table[4])]
        sensor, level = table[:2].astype(int)
        (self._fraction, weights, targets) = table[2:]
        rows = probes.matrices.rows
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

    def _readings(self, number: int, samples: Samples, scheme: Levels) -> np.ndarray:
        """Return the rows sensor, level, fraction, weight and target."""
        name = self.names[number]
        times = samples.times
        steps = step_lengths(samples.times)
        if sensor_key(name, "times") in samples:
            stamps, targets, weights = samples.first(sensor_key(name, "times")).value
            require_within(name, stamps, times[-1])
            step, fraction = samples.steps.locate(stamps)
            level, fraction = step - 1, fraction.round(12)
            weights = counted_weights(name, weights, targets, stamps)
        else:
            self._targets[number] = history(samples, sensor_key(name, "target"))
            weights = history(samples, sensor_key(name, "weight"))
            level = np.arange(scheme.levels)
            self._first_weights[number] = np.nan_to_num(weights[0]) * steps[0]
            fraction = np.full(len(level), scheme.theta)
            targets = scheme.to_levels(self._targets[number])
            weights = counted_weights(name, weights[level + 1], targets, samples.step_times[level + 1])
            weights = weights * steps[level] * scheme.running_weights()
        return np.array(np.broadcast_arrays(number, level, fraction, weights, targets))

    def matrix_terms(self, factor: float) -> list[Term]:
        """Return Σ vector vectorᵀ times the lumped weights and a factor, for a system with a control field."""
        matrices = self._probes.matrices
        parts = []
        lumped = factor * self.term.lumped
        comm, first = matrices.V.mesh().comm, matrices.full["capacity"].owner_range[0]
        for number in np.unique(self.term.sensor):
            if (name := self.names[number]) not in self._probes.points:
                raise ValueError(
                    f"{sensor_key(name, 'point')} is a form, which needs actuators, unknowns or no target; "
                    "give coordinates, or track a region by target_measure."
                )
            vector = self._probes.vectors[number]
            mine = np.flatnonzero(self._probes.vectors[number])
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

    def complete_ends(self, ends: EndSolves, loads: Loads) -> None:
        """Backward Euler's p⁰ has the misfits at y⁰."""
        vectors = self._probes.vectors
        misfits = self._targets[:, 0] - loads.matrices.V.mesh().comm.allreduce(vectors @ loads.initial_state)
        ends.first_adjoint_load += (self._first_weights * np.nan_to_num(misfits)) @ vectors[:, loads.rows.mine]

    def readings(self, state: TimeSeries) -> np.ndarray:
        """Return them as (sensor, time)."""
        return self._at_times(state.local_values)

    def objective_parts(self, readings: np.ndarray) -> dict[str, float]:
        """Return their term of J, if any counts."""
        weights = self.term.weights
        return {"sensors": float(weights @ self._misfits(readings) ** 2 / 2)} if len(weights) else {}
