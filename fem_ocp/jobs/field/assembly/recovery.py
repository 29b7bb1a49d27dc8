"""From the all-at-once system's vector to the fields at all nodes and times."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ....all_at_once.system.elliptic import multiply
from ....all_at_once.system.layout import ADJOINT, STATE
from .ends import EndSolvers, EndSolves
from .loads import Loads

Field = Callable[[int], np.ndarray]


def end_solves(solvers: EndSolvers, loads: Loads, x: PETSc.Vec) -> EndSolves:
    """Return the equations at the ends of time, with the linear problem's data."""
    system = loads.system
    terminal = np.zeros(loads.system.layout.rows)
    if system.weights.terminal:
        final = system.layout.read(x)[:, STATE] @ system.weights.end / system.gamma**0.5
        reached = multiply(system.operators.whole.matrices["target_mass"], final)
        terminal = system.terminal_weight * (loads.terminal - reached)
    ends = EndSolves(solvers, system.steps, loads.first_adjoint, loads.last_state, terminal)
    ends.first_addition = loads.matrices.first_departure()
    return ends


def recover(loads: Loads, ends: EndSolves, x: PETSc.Vec) -> tuple[Field, Field]:
    """Return the functions from a time in this member's share to the state's and the adjoint's owned entries."""
    system, rows = loads.system, loads.rows
    fields = system.layout.read(x)
    steps = system.scheme.steps
    for load in (ends.first_adjoint_load, ends.last_state_load, ends.terminal_load):
        load[rows.is_fixed] = 0
    state = rows.to_steps(fields[:, STATE], steps, system.gamma**-0.5)
    adjoint = rows.to_steps(fields[:, ADJOINT], steps)
    system.scheme.recover(state, adjoint, ends)

    # These alone outlive the solve.
    first, initial, boundary = loads.members.share(steps + 1).start, loads.initial_state, loads.boundary_values
    state = rows.scattered(state)
    adjoint = rows.scattered(adjoint)
    return (
        lambda step: rows.on_nodes(state[step - first], boundary[step]) if step else initial,
        lambda step: rows.on_nodes(adjoint[step - first]),
    )


def control_cost(loads: Loads, x: PETSc.Vec) -> float:
    """Return the control's term of J. The last field is γu."""
    system = loads.system
    fields = system.layout.read(x)
    last = system.layout.fields - 1
    squares = system.rows.squares(system.kernels, system.rows.values["control_mass"], fields, last)
    return float(
        system.comm.allreduce((squares * system.weights.step)[: system.scheme.paid_steps].sum()) / (2 * system.gamma)
    )


def free_control(loads: Loads, adjoint: Field) -> Field:
    """Return u = p/γ, where the control acts."""
    factor = np.zeros(loads.matrices.nodes)
    factor[loads.matrices.controlled] = 1 / loads.system.gamma
    return lambda step: factor * adjoint(step)
