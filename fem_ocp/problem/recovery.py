"""Between the all-at-once system's vector and the fields at all nodes and times."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..results.series import local_values
from ..results.solution import Solution
from ..solvers.constraints import Control
from ..system.matrix import AllAtOnceMatrix
from .assembly import SpatialMatrices
from .ends import EndSolves
from .loads import Loads

Field = Callable[[int], np.ndarray]


def load_guess(guess: Solution, matrices: SpatialMatrices, system: AllAtOnceMatrix, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Set x from an earlier solution."""
    members = matrices.members
    by_rows = np.empty((len(guess.times), system.layout.rows))
    by_times = members.room(by_rows, len(matrices.free))
    with system.layout.write(x) as fields:
        for field, series in enumerate((guess.state, guess.adjoint)):
            for row, step in enumerate(members.share(len(by_rows))):
                by_times[row] = local_values(series)(step)[matrices.free]
            members.to_rows(by_times, by_rows)
            if field == 0:
                by_rows[0] = 0
                by_rows *= system.gamma**0.5
            fields[:, field] = system.scheme.to_levels(by_rows).T
    if system.border:
        reached = system.border.load(system.layout.read(x)[:, 0] @ system.end)
        system.layout.write_border(x, system.border.solve_diagonal_block(system.layout.read_border(b) + reached))


def recover(
    system: AllAtOnceMatrix, loads: Loads, control: Control, ends: EndSolves, x: PETSc.Vec
) -> tuple[Field, Field]:
    """Return the functions from a time to the state's and the adjoint's owned entries."""
    members = loads.members
    ends.first_adjoint_load = loads.first_adjoint
    ends.last_state_load = loads.last_state + system.tau * control.last_load
    ends.terminal_load = (
        -system.border.load(system.layout.read_border(x)) if system.border else np.zeros(system.layout.rows)
    )
    fields, levels = system.layout.read(x), slice(1, system.scheme.levels + 1)
    state, adjoint = [np.empty((len(loads.times), len(fields))) for _ in range(2)]
    state[0] = 0
    np.multiply(fields[:, 0].T, system.gamma**-0.5, out=state[levels])
    adjoint[levels] = fields[:, 1].T
    system.scheme.recover(state, adjoint, ends)

    free, fixed, nodes = loads.matrices.free, loads.matrices.fixed, loads.matrices.nodes
    first, initial, boundary = members.share(len(state)).start, loads.initial_state, loads.boundary_values
    state = members.by_items(state, len(free))
    adjoint = members.by_items(adjoint, len(free))

    def on_all_nodes(free_values: np.ndarray, fixed_values: Any) -> np.ndarray:
        values = np.empty(nodes)
        values[free], values[fixed] = free_values, fixed_values
        return values

    return (
        lambda step: on_all_nodes(state[step - first], boundary[step]) if step else initial,
        lambda step: on_all_nodes(adjoint[step - first], 0),
    )
