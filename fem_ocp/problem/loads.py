"""From the problem's data to the right-hand side of the all-at-once system.

The state is written y = w + z. The known part w is y⁰ at the start, and later the Dirichlet values with zeros at
the free nodes. The system is solved for z, which vanishes at the start and on the Dirichlet nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
from firedrake import Function, TestFunction, dx
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from petsc4py import PETSc

from ..common.collective import raised_everywhere
from ..common.progress import progress
from ..system.layout import Members
from ..system.matrix import AllAtOnceMatrix
from ..system.schemes import Scheme
from . import arguments
from .assembly import Model, SpatialMatrices, integral
from .snapshots import Snapshot, load_evaluator, nodal_evaluator
from .time_data import TimeData


class Data:
    """The arguments that only the right-hand side depends on, with their compiled evaluators."""

    def __init__(self, model: Model, steps: int, given: dict[str, Any]) -> None:
        V = self.V = model.V
        series = partial(TimeData, steps=steps, comm=V.mesh().comm)
        scalar = partial(arguments.expression, V)
        self.has_target = given["target"] is not None
        self.target = series("target", given["target"] if self.has_target else 0, check=scalar)
        self.source = series("source", given["source"], check=scalar)
        self.load = series("load", given["load"], check=partial(arguments.form, V, 1))
        self.bcs = series("bcs", given["bcs"], check=partial(arguments.boundary_conditions, V), sequences=False)
        self.initial_state = scalar(given["initial_state"], "initial_state")
        self.terminal_target = None
        if given["terminal_target"] is not None:
            self.terminal_target = scalar(given["terminal_target"], "terminal_target")
        v = TestFunction(V)
        self.integrate_target = load_evaluator(V, lambda g: integral(g * v, model.target_measure))
        self.integrate_source = load_evaluator(V, lambda f: f * v * dx(domain=V.mesh()))
        self.integrate_load = load_evaluator(V, lambda form: form)
        self.interpolate = nodal_evaluator(V)

    def fixed_nodes(self, step: int, time: float) -> np.ndarray:
        """Return the owned Dirichlet nodes."""
        return _nodes_of(self.V, self.bcs.at(step, time))


def _nodes_of(V: WithGeometry, conditions: list[Any]) -> np.ndarray:
    nodes = np.unique(np.concatenate([np.zeros(0, int), *(condition.nodes for condition in conditions)]))
    return nodes[nodes < V.dof_dset.size]


@dataclass
class _Known:
    """The known part of the state at one time, and the free rows of the matrices times it."""

    boundary: np.ndarray
    capacity: np.ndarray
    stiffness: np.ndarray
    target_mass: np.ndarray


class Loads:
    """The data at the times of one solve. Each member of an ensemble assembles its share of the times.

    Attributes
    ----------
    initial_state
        y⁰ on all owned nodes.
    boundary_values, targets
        The Dirichlet values and the target's snapshots, by time.
    first_adjoint, last_state
        The loads, on this rank's rows of the system, for the solves at the ends of time.
    """

    def __init__(self, data: Data, matrices: SpatialMatrices, scheme: Scheme, times: np.ndarray) -> None:
        self.data, self.matrices, self.scheme, self.times = data, matrices, scheme, times
        self.members: Members = matrices.members
        self.boundary_values: dict[int, np.ndarray] = {}
        self.targets: dict[int, Snapshot] = {}
        self.terminal_target = None if data.terminal_target is None else Snapshot(data.terminal_target)
        self.initial_state = np.zeros(matrices.nodes)
        if not (initial := Snapshot(data.initial_state)).is_zero:
            self.initial_state = self._finite(data.interpolate(initial), "initial_state").copy()

    def _finite(self, values: np.ndarray, name: str, step: int | None = None) -> np.ndarray:
        if not self.data.V.mesh().comm.allreduce(bool(np.isfinite(values).all()), op=MPI.LAND):
            when = "" if step is None else f" at t = {self.times[step]:g} (step {step})"
            raise ValueError(f"{name} is NaN or infinite somewhere{when}; give finite values on the whole mesh.")
        return values

    def _integrated(
        self, data: TimeData, evaluate: Callable[[Snapshot], np.ndarray]
    ) -> Callable[[int], tuple[Snapshot, Any]]:
        """Return the function from a step to the data's snapshot and its load on the free nodes."""

        @lru_cache(2)
        def at(step: int) -> tuple[Snapshot, Any]:
            snapshot = Snapshot(data.at(step, self.times[step]))
            if snapshot.is_zero:
                return snapshot, 0.0
            return snapshot, self._finite(evaluate(snapshot), data.name, step if data.varies else None)[
                self.matrices.free
            ]

        return at if data.varies else lambda step: at(0)

    def _known_part(self, step: int) -> _Known:
        matrices, bcs = self.matrices, self.data.bcs
        nodal = self.initial_state
        if step > 0:
            conditions, function = bcs.at(step, self.times[step]), Function(self.data.V)
            same = np.array_equal(_nodes_of(self.data.V, conditions), matrices.fixed)
            if not self.data.V.mesh().comm.allreduce(same, op=MPI.LAND):
                raise ValueError(
                    f"bcs holds other nodes at t = {self.times[step]:g} than before; vary its values only."
                )
            for condition in conditions:
                condition.apply(function)
            nodal = self._finite(function.dat.data_ro, "bcs", step if bcs.varies else None)
        products = (matrices.multiply(name, nodal) for name in ("capacity", "stiffness", "target_mass"))
        return _Known(nodal[matrices.fixed], *products)

    def assemble(self, system: AllAtOnceMatrix, b: PETSc.Vec) -> None:
        """Set b, and the attributes."""
        data, steps, free = self.data, self.scheme.steps, self.matrices.free
        share, rows = self.members.share(steps + 1), self.members.share(len(free))
        known_at = lru_cache(2)(self._known_part)
        known = known_at if data.bcs.varies else lambda step: known_at(min(step, 1))
        target = self._integrated(data.target, data.integrate_target)
        source, load = (
            self._integrated(data.source, data.integrate_source),
            self._integrated(data.load, data.integrate_load),
        )

        # Row k belongs to the step that ends at time k; row 0 is the adjoint's step to time 0.
        by_rows = [np.empty((steps + 1, len(rows))) for _ in range(2)]
        top, bottom = (self.members.room(array, len(free)) for array in by_rows)
        terminal = np.zeros(len(free))
        with raised_everywhere(self.members.across), progress("Assembling") as report:
            for row, step in enumerate(share):
                top[row] = 0
                bottom[row] = known(step - 1).capacity - known(step).capacity if step else 0
                for time, weight in self.scheme.stencil(step) if step else [(0, 1.0)]:
                    self.targets[time], integrated = target(time)
                    if data.has_target:
                        top[row] += weight * system.tau * (integrated - known(time).target_mass)
                    if step:
                        bottom[row] += weight * system.tau * (source(time)[1] + load(time)[1] - known(time).stiffness)
                self.boundary_values[step] = known(step).boundary
                report(row / len(share))
            if self.terminal_target is not None:
                integrated = self._finite(data.integrate_target(self.terminal_target), "terminal_target")[free]
                terminal = integrated - known(steps).target_mass
        for by_items, array in zip((top, bottom), by_rows, strict=True):
            self.members.to_rows(by_items, array)

        top, bottom = by_rows
        self.first_adjoint, self.last_state = top[0].copy(), bottom[-1].copy()
        levels = slice(1, self.scheme.levels + 1)
        with system.layout.write(b) as fields:
            np.multiply(top[levels].T, system.running, out=fields[:, 0])
            np.multiply(bottom[levels].T, -(system.gamma**0.5), out=fields[:, 1])
        if system.border:
            system.layout.write_border(b, -(system.gamma**0.5) * terminal[rows])
