"""Bounds on the control and on the state, from UFL to the system's rows and levels."""

from functools import partial

import numpy as np
from firedrake import SpatialCoordinate
from mpi4py import MPI
from petsc4py import PETSc

from ....all_at_once.newton.bounds import Box, StateBox
from ....all_at_once.system.elliptic import diagonal, multiply
from ....all_at_once.system.layout import CONTROL, STATE
from ....common.collective import raised_everywhere
from ....data.samples import Samples
from ....data.snapshots import Snapshot
from ....results.signals import Named
from ...limit_signals import StateLimits
from ..assembly.ends import EndSolves
from ..assembly.loads import LoadKernels, Loads
from ..assembly.matrices import SpatialMatrices
from ..assembly.recovery import Field
from .features import Feature


def _at_nodes(bound: Snapshot, kernels: LoadKernels, nodes: np.ndarray) -> np.ndarray:
    return np.full(len(nodes), bound.number) if bound.number is not None else kernels.interpolate(bound)[nodes]


def _pair(name: str, samples: Samples, step: int, kernels: LoadKernels, nodes: np.ndarray) -> list[np.ndarray]:
    """Return the lower and the upper bound of one step at some owned nodes."""
    lower, upper = (_at_nodes(samples[f"{name}[{side}]"][step], kernels, nodes) for side in (0, 1))
    is_ordered = ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all()
    if not kernels.known.function_space().mesh().comm.allreduce(is_ordered, op=MPI.LAND):
        when = f" at t = {samples.times[step]:g}" * _varies(name, samples)
        raise ValueError(f"{name} has a lower bound above the upper one, or NaN, somewhere{when}; give (lower, upper).")
    return [lower, upper]


def _varies(name: str, samples: Samples) -> bool:
    return any(each.startswith(name) for each in samples.varying)


def require_ordered(samples: Samples, matrices: SpatialMatrices, kernels: LoadKernels) -> None:
    """Check the control's bounds in the first step, if it has any."""
    if "control_bounds[0]" in samples:
        with raised_everywhere(matrices.members.across):
            _pair("control_bounds", samples, 1, kernels, matrices.controlled)


def _by_levels(name: str, loads: Loads, nodes: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return which of my rows are among `nodes`, and their two bounds as (row, level), or (row, 1) if steady."""
    rows, samples, steps = loads.rows, loads.samples, loads.system.scheme.steps
    places = np.searchsorted(rows.kept, nodes)
    chosen = np.flatnonzero(np.isin(rows.mine, nodes))
    share = loads.members.share(steps + 1) if _varies(name, samples) else [1]
    by_steps = np.zeros((2, len(share), len(rows.kept)))
    with raised_everywhere(loads.members.across):
        for row, step in enumerate(share):
            by_steps[:, row, places] = _pair(name, samples, step, loads.kernels, nodes)
    if not _varies(name, samples):
        return chosen, [side[0, loads.members.share(len(rows.kept))][chosen, None] for side in by_steps]
    levels = slice(1, loads.system.layout.levels + 1)
    return chosen, [np.ascontiguousarray(rows.gathered(side, steps)[levels, chosen].T) for side in by_steps]


class ControlBounds(Feature):
    """lower ≤ u ≤ upper at every node that the control's measure touches."""

    def __init__(self, loads: Loads) -> None:
        self._loads, system = loads, loads.system
        rows, bounds = _by_levels("control_bounds", loads, loads.matrices.controlled)
        self.box = Box(system, CONTROL, rows, *(system.gamma * side for side in bounds))

    def _of_step(self, step: int) -> list[np.ndarray]:
        return _pair("control_bounds", self._loads.samples, step, self._loads.kernels, self._loads.matrices.controlled)

    def complete_ends(self, ends: EndSolves) -> None:
        """Where J leaves the last step out, the control there is as near to zero as it may be."""
        loads = self._loads
        nodal = np.zeros(loads.rows.nodes)
        nodal[loads.matrices.controlled] = np.clip(0.0, *self._of_step(loads.system.scheme.steps))
        ends.last_state_load += ends.steps[-1] * multiply(loads.matrices.full["control_mass"], nodal)[loads.rows.mine]

    def control(self, x: PETSc.Vec, adjoint: Field) -> Field:
        """Return the function from a time in this member's share to the control's owned entries."""
        loads, rows, scheme, gamma = self._loads, self._loads.rows, self._loads.system.scheme, self._loads.system.gamma
        by_rows = rows.to_steps(loads.system.layout.read(x)[:, CONTROL], scheme.steps, 1 / gamma)
        scheme.recover_control(by_rows)
        share = loads.members.share(scheme.steps + 1)
        controlled = loads.matrices.controlled
        by_steps = rows.scattered(by_rows)
        places = np.searchsorted(rows.kept, controlled)
        steady = None if _varies("control_bounds", loads.samples) else self._of_step(1)
        for step, values in zip(share, by_steps, strict=True):
            if step in scheme.times_left_out() and not 0 < step <= scheme.levels:
                values[places] = adjoint(step)[controlled] / gamma
            # Dividing by γ may have rounded a value off its bound. Crank–Nicolson's lie between two steps' bounds.
            if steady is not None or scheme.theta == 1:
                bounds = steady or self._of_step(step)
                values[places] = np.clip(values[places], *bounds)
                for side in bounds:
                    values[places] = np.where(np.isclose(values[places], side, 1e-15, 0), side, values[places])
        nodes = rows.nodes

        def at(step: int) -> np.ndarray:
            control = np.zeros(nodes)
            control[controlled] = by_steps[step - share.start, places]
            return control

        return at


def state_box(loads: Loads) -> StateBox:
    """Return lower ≤ y ≤ upper at the free nodes that a measure touches, in every step."""
    system, matrices = loads.system, loads.matrices
    touched = np.flatnonzero(diagonal(matrices.mass(loads.samples.first("state_bounds[2]"), "state_bounds")) > 0)
    nodes = np.intersect1d(touched, matrices.free)
    if not matrices.V.mesh().comm.allreduce(len(nodes)):
        raise ValueError("state_bounds has a measure that touches Dirichlet nodes only; choose another.")
    rows, bounds = _by_levels("state_bounds", loads, nodes)
    lower, upper = (system.gamma**0.5 * (side - _known_part(loads, rows)) for side in bounds)
    return StateBox(system, STATE, rows, lower, upper, partial(_describe, loads))


def state_limit_signals(box: StateBox, loads: Loads, x: PETSc.Vec) -> dict[str, Named]:
    """Return how near the state comes to its bounds, as members of `Signals`."""
    system = loads.system
    offset = _known_part(loads, box.rows)
    scaled = system.layout.read(x)[box.rows, STATE], box.lower, box.upper
    limits = StateLimits(system.comm)
    limits.add(None, *((each / system.gamma**0.5 + offset).T for each in scaled))
    return limits.signals


def _known_part(loads: Loads, rows: np.ndarray) -> np.ndarray:
    """Return as (row, level) what the steps' means have of y⁰, which is no part of the unknown."""
    system = loads.system
    if system.scheme.theta == 1:
        return np.zeros((len(rows), 1))
    is_first = np.arange(system.layout.levels) == 0
    return np.outer((1 - system.scheme.theta) * loads.initial_state[loads.rows.mine[rows]], is_first)


def _describe(loads: Loads, where: tuple[int, int] | None) -> str:
    system, V = loads.system, loads.matrices.V
    point = [loads.kernels.interpolate(Snapshot(x)).copy() for x in SpatialCoordinate(V.mesh())]
    if where is None:
        return ""
    node, level = loads.rows.mine[where[0]], where[1]
    time = system.times[level + 1] - (1 - system.scheme.theta) * system.steps[level]
    return f"at t = {time:.4g} and x = ({', '.join(f'{axis[node]:.4g}' for axis in point)})"
