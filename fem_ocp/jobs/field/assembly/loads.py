"""From the problem's data to the right-hand side of the all-at-once system.

The state is written y = w + z. The known part w is y⁰ at the start, and later the Dirichlet values with zeros at
the free nodes. The system is solved for z, which vanishes at the start and on the Dirichlet nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import ufl
from firedrake import Function, TestFunction, dx
from mpi4py import MPI
from petsc4py import PETSc

from ....all_at_once.system.layout import ADJOINT, STATE
from ....all_at_once.system.matrix import AllAtOnceMatrix
from ....common.collective import raised_everywhere
from ....common.progress import progress
from ....data.arguments import BoundaryValues
from ....data.evaluators import Evaluator, load_evaluator, nodal_evaluator
from ....data.measures import integral
from ....data.samples import Samples
from ....data.snapshots import Snapshot
from ....data.statement import Statement
from ....forms.affine import bilinear_part, data_part
from ....forms.assemblers import is_empty
from ....model.initial_state import StartValues
from .matrices import SpatialMatrices, stiffness_forms

#: Data are assembled for this many times at once.
BATCH = 32


class LoadKernels:
    """The evaluators of a space's loads. They serve all solves."""

    def __init__(self, V: Any) -> None:
        v = TestFunction(V)
        self.known = Function(V)
        self.interpolate = nodal_evaluator(V)
        self.target = load_evaluator(V, lambda g, measure: integral(g * v, measure))
        self.source = load_evaluator(V, lambda f: f * v * dx(domain=V.mesh()))
        self.load = load_evaluator(V, lambda form: form)
        self.form_data = load_evaluator(V, data_part)
        self.stiffness = {
            name: load_evaluator(V, lambda value, form=form: _applied(bilinear_part(form(value)), self.known))
            for name, form in stiffness_forms(V).items()
        }


def _applied(form: ufl.Form, function: Function) -> ufl.Form:
    return form if is_empty(form, 2) else ufl.action(form, function)


@dataclass(eq=False)
class _Known:
    """The known part of the state at one time, and the system's rows of the matrices times it."""

    nodal: np.ndarray
    capacity: Any = None
    stiffness: Any = None
    target_mass: Any = None


class Loads:
    """The data at the times of one solve. Each member of an ensemble assembles its share of the times.

    Attributes
    ----------
    initial_state
        y⁰ on all owned nodes.
    first_adjoint, last_state, terminal
        On this rank's rows of the system: the loads for the solves at the ends of time, and ∫(terminal_target − wᴺ)v.
    """

    def __init__(
        self,
        kernels: LoadKernels,
        statement: Statement,
        samples: Samples,
        matrices: SpatialMatrices,
        system: AllAtOnceMatrix,
    ) -> None:
        self.kernels, self.samples, self.matrices, self.system = kernels, samples, matrices, system
        self.rows, self.members, self._comm = matrices.rows, matrices.members, matrices.V.mesh().comm
        self._boundary_values: dict[BoundaryValues, np.ndarray] = {}
        self.initial_state = np.zeros(matrices.nodes)
        with raised_everywhere(self.members.across):
            given = samples
            if statement.has("enthalpy"):  # the system's own has lost its constant part
                given = samples.overlaid(statement.sample([statement.data["enthalpy"]], self.members, [0, 1]))
            if not samples.first("initial_state").is_zero:
                start = StartValues(statement, given, (), lambda _, sample: kernels.interpolate(sample))
                self.initial_state = self._finite(start.of(statement.components[0], given), "initial_state").copy()
            for step, conditions in samples["bcs"].items():
                if conditions not in self._boundary_values:
                    self._boundary_values[conditions] = self._on_dirichlet_nodes(conditions, step)
            if statement.scheme.is_centred:  # the state at t₀ acts, so a wall must have its value there
                self.initial_state[self.rows.fixed] = self._boundary_values[samples["bcs"][0]]
        #: The Dirichlet values by step.
        self.boundary_values = {k: self._boundary_values[each] for k, each in samples["bcs"].items() if k}

    def _finite(self, values: np.ndarray, name: str, step: int = 0) -> np.ndarray:
        if not self._comm.allreduce(bool(np.isfinite(values.sum())), op=MPI.LAND):
            when = f" at t = {self.samples.times[step]:g} (step {step})" * (name in self.samples.varying)
            raise ValueError(f"{name} is NaN or infinite somewhere{when}; give finite values on the whole mesh.")
        return values

    def _on_dirichlet_nodes(self, conditions: BoundaryValues, step: int) -> np.ndarray:
        if not self._comm.allreduce(np.array_equal(conditions.all_nodes, self.rows.fixed), op=MPI.LAND):
            time = self.samples.times[step]
            raise ValueError(f"bcs holds other nodes at t = {time:g} than before; vary its values only.")
        nodal = np.zeros(self.rows.nodes)
        for nodes, value in zip(conditions.nodes, conditions.values, strict=True):
            nodal[nodes] = 0 if value.number == 0 else self.kernels.interpolate(value)[nodes]
        return self._finite(nodal[self.rows.fixed], "bcs", step)

    def known(self, time: int) -> np.ndarray:
        """Return w at one time, on all owned nodes."""
        return self.rows.on_nodes(0.0, self.boundary_values[time]) if time else self.initial_state

    def on_nodes(self, field: np.ndarray) -> np.ndarray:
        """Return a field (row, level) as (owned node, my steps from 1 on). Every step must be a level."""
        mine = self.rows.at_my_steps(field)
        values = np.zeros((self.rows.nodes, mine.shape[1]))
        values[self.rows.kept] = mine
        return values

    def states(self, field: np.ndarray, stencil: Callable[[int], list[tuple[int, float]]]) -> np.ndarray:
        """Return y in the same way from √γ z, with the known part that a stencil's times and weights give."""
        states = self.on_nodes(field)
        states *= self.system.gamma**-0.5
        for column, step in enumerate(step for step in self.members.share(self.samples.last + 1) if step):
            states[self.rows.fixed, column] = sum(weight * self.boundary_values[k] for k, weight in stencil(step) if k)
            if not stencil(step)[0][0]:
                states[:, column] += stencil(step)[0][1] * self.initial_state
        return states

    def mean_state(self, step: int, unknown: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the w + z that stands for a step, on all owned nodes, from z on the kept ones."""
        stencil = self.system.scheme.stencil(step)
        state = self.rows.on_nodes(unknown, sum(weight * self.boundary_values[k] for k, weight in stencil if k))
        return state if stencil[0][0] else state + stencil[0][1] * self.initial_state

    def _products(self) -> Callable[[int], _Known]:
        matrices = self.matrices
        needed = matrices.full["capacity"], matrices.steady_stiffness, matrices.full["target_mass"]
        first_times = {id(values): time for time, values in reversed(self.boundary_values.items())}

        @lru_cache(2)
        def at(time: int) -> _Known:
            if not self._comm.allreduce((nodal := self.known(time)).any(), op=MPI.LOR):
                return _Known(nodal)
            return _Known(nodal, *(matrices.multiply(matrix, nodal) for matrix in needed))

        return lambda time: at(time and first_times[id(self.boundary_values[time])])

    def integrated(self, name: str, evaluator: Evaluator, *others: Snapshot) -> Callable[[int], Any]:
        """Return the function from a time to an argument's load on the system's rows, or None for zero."""
        samples = self.samples[name]
        loads = dict[int, np.ndarray]()
        share = self.members.share(self.samples.last + 1)

        def at(time: int) -> Any:
            if not samples[time].is_zero and id(samples[time]) not in loads:
                later = {id(samples[k]): k for k in reversed(range(time, max(time + 1, min(time + BATCH, share.stop))))}
                times = sorted(k for k in later.values() if not samples[k].is_zero)
                values = evaluator.over_time([(samples[k], *others) for k in times], self._comm, np.ones(len(times)))
                by_steps = np.empty((len(times), len(self.rows.kept)))
                self.rows.kernels.transpose(values[self.rows.kept], by_steps)
                for k, total in zip(times, values.sum(axis=0), strict=True):
                    self._finite(total, name, k)
                loads.clear()
                loads.update({id(samples[k]): row for k, row in zip(times, by_steps, strict=True)})
            return loads.get(id(samples[time]))

        return at

    def _mean(self, name: str, step: int) -> Any:
        """Return a forcing's mean load over a step on the system's rows, or None for zero."""
        history, evaluator = self.samples.history(name), getattr(self.kernels, name)
        points = [(weight, history.at(instant)) for weight, instant in (history.means or [])[step - 1]]
        loads = [weight * evaluator(sample)[self.rows.kept] for weight, sample in points if not sample.is_zero]
        return self._finite(np.sum(loads, axis=0), name, step) if loads else None

    def assemble(self, b: PETSc.Vec) -> None:
        """Set b, and the attributes."""
        system, rows, kernels, steps = self.system, self.rows, self.kernels, self.system.scheme.steps
        share = self.members.share(steps + 1)
        known = self._products()
        measure = self.samples.first("target_measure")
        target = self.integrated("target", kernels.target, measure)
        by_means = [name for name in ("source", "load") if self.samples.history(name).means]
        sources = [self.integrated(name, getattr(kernels, name)) for name in ("source", "load") if name not in by_means]
        form_data = self.integrated("form", kernels.form_data)

        # Row k belongs to the step that ends at time k; row 0 is the adjoint's step to time 0.
        top = rows.by_steps(steps)
        bottom = rows.by_steps(steps)
        terminal = np.zeros(len(rows.kept))
        with raised_everywhere(self.members.across), progress("Assembling") as report:
            for row, step in enumerate(share):
                tau = system.steps[max(0, step - 1)]
                tracked = tau * (system.running[step - 1] if 0 < step <= len(system.running) else system.running[0])
                for time, weight in system.scheme.stencil(step) if step else [(0, 1.0)]:
                    _add(top[row], weight * tracked, target(time), known(time).target_mass)
                    for source in sources if step else ():
                        _add(bottom[row], weight * tau, source(time))
                    _add(bottom[row], weight * tau * bool(step), None, known(time).stiffness)
                if not step:
                    _drop_rounding(top[row], tracked, known(0).target_mass)
                    continue
                if known(step - 1) is not known(step):
                    _add(bottom[row], 1, known(step - 1).capacity, known(step).capacity)
                _add(bottom[row], tau, form_data(step))
                for name in by_means:
                    _add(bottom[row], tau, self._mean(name, step))
                if self.matrices.varying and any(known(t).capacity is not None for t, _ in system.scheme.stencil(step)):
                    kernels.known.dat.data_wo[:] = self.mean_state(step)
                    for name in self.matrices.varying:
                        _add(bottom[row], -tau, kernels.stiffness[name](self.samples[name][step])[rows.kept])
                report(row / len(share))
            if "terminal_target" in self.samples:
                integrated = self._finite(
                    kernels.target(self.samples.first("terminal_target"), measure), "terminal_target"
                )
                _add(terminal, 1, integrated[rows.kept], known(steps).target_mass)
        top = rows.gathered(top, steps)
        bottom = rows.gathered(bottom, steps)
        self.first_adjoint = top[0].copy()
        self.last_state = bottom[-1].copy()
        self.terminal = terminal[self.members.share(len(terminal))]
        with system.layout.write(b) as fields:
            rows.to_levels(top, fields[:, STATE])
            rows.to_levels(bottom, fields[:, ADJOINT], -(system.gamma**0.5))
            for level in np.flatnonzero(system.terminal_weight * system.weights.end):
                fields[:, STATE, level] += system.terminal_weight * system.weights.end[level] * self.terminal
            fields[:, ADJOINT + 1 :] = fields[rows.is_fixed] = 0


def _add(total: np.ndarray, weight: float, plus: np.ndarray | None, minus: np.ndarray | None = None) -> None:
    """Add weight · (plus − minus), where None stands for zero."""
    if weight and plus is not None:
        total += weight * (plus if minus is None else plus - minus)
    elif weight and minus is not None:
        total -= weight * minus


def _drop_rounding(misfit: np.ndarray, weight: float, size: np.ndarray | None) -> None:
    """Where the target starts at y⁰, their difference is rounding, which u⁰ = p⁰/γ would magnify."""
    if size is not None:
        misfit[abs(misfit) <= 32 * np.finfo(float).eps * weight * abs(size)] = 0
