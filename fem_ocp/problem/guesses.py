"""From an earlier solution to the all-at-once system's vector."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from firedrake import Function, SpatialCoordinate, VectorFunctionSpace
from mpi4py import MPI
from petsc4py import PETSc
from scipy.spatial import KDTree

from ..results.record import Record
from ..results.solution import Solution, record_of
from ..system.layout import ADJOINT, CONTROL, STATE
from .assembly.loads import Loads
from .data.spaces import is_nodal
from .data.unknowns import Unknown
from .statement import Statement

MISFIT = "{} has another space or number of steps than this problem; give a solution on both."


class Guess:
    """An earlier solution, checked. One that was loaded has a copy of the mesh, with its nodes in another order."""

    def __init__(self, given: Any, statement: Statement, name: str = "initial_guess") -> None:
        if not isinstance(given, Solution):
            raise TypeError(f"{name} must be an earlier solution, not {type(given).__name__}.")
        self._record: Record = record_of(given)
        V, other, members = statement.V, self._record.V, statement.members
        is_alike = other.ufl_element() == V.ufl_element() and other.dim() == V.dim()
        if not is_alike or len(given.times) != statement.steps + 1:
            raise ValueError(MISFIT.format(name))
        if set(self._record.signals.amplitudes) != set(statement.actuators):
            raise ValueError(f"{name} has other actuators than this problem; give a solution with the same names.")
        if self._record.members.count != members.count or other.mesh().comm.size != V.mesh().comm.size:
            raise ValueError(
                f"{name} was made or loaded with another ensemble or communicator; give a solution on this problem's."
            )
        self.reorder: Callable[[np.ndarray], np.ndarray] = (
            (lambda values: values) if other == V else _matching(V, other, name)
        )

    def amplitudes(self, names: Iterable[str]) -> np.ndarray:
        """Return them as (step, actuator)."""
        return np.column_stack([self._record.signals.amplitudes[name] for name in names])

    def load(self, loads: Loads, x: PETSc.Vec) -> None:
        """Set x."""
        system, rows = loads.system, loads.rows
        steps = system.scheme.steps
        sources = (STATE, "state", system.gamma**0.5), (ADJOINT, "adjoint", 1.0), (CONTROL, "control", system.gamma)
        with system.layout.write(x) as fields:
            for field, name, factor in sources[: system.layout.fields]:
                by_steps, series = rows.by_steps(steps), self._record.fields[name]
                for row, step in zip(by_steps, loads.members.share(steps + 1), strict=True):
                    row[:] = self.reorder(series.local_values(step))[rows.kept] * (field != STATE or step > 0)
                rows.kernels.transpose(
                    system.scheme.to_levels(rows.gathered(by_steps, steps)), fields[:, field], factor
                )
            fields[rows.is_fixed, :CONTROL] = 0


def estimates_for(solution: Solution, unknowns: Mapping[str, Unknown]) -> dict[str, np.ndarray]:
    """Return a solution's estimates as the unknowns' owned entries."""
    found, estimates = {}, record_of(solution).estimates
    for name, each in unknowns.items():
        if name not in estimates or isinstance(estimates[name], Function) != isinstance(each.value, Function):
            raise ValueError(f"The solution has no estimate like unknowns[{name!r}]; give one with the same unknowns.")
        if not isinstance(each.value, Function):
            found[name] = np.array([estimates[name]])
            continue
        mine, theirs, values = (
            each.value.function_space(),
            estimates[name].function_space(),
            estimates[name].dat.data_ro,
        )
        if mine.ufl_element() != theirs.ufl_element() or mine.dim() != theirs.dim():
            raise ValueError(MISFIT.format(f"The estimate of {name!r}"))
        found[name] = values if mine == theirs else _matching(mine, theirs, f"The estimate of {name!r}")(values)
    return found


def _matching(V: Any, other: Any, name: str) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from the owned entries of `other` to those of V, whose nodes lie in the same places."""
    if not is_nodal(V):
        raise ValueError(f"{name} is on a copy of the mesh, and V has no nodes to match; use that solution's own mesh.")
    comm = V.mesh().comm
    mine, theirs = (
        Function(VectorFunctionSpace(space.mesh(), space.ufl_element()))
        .interpolate(SpatialCoordinate(space.mesh()))
        .dat.data_ro.reshape(-1, space.mesh().geometric_dimension)
        for space in (V, other)
    )
    theirs = np.concatenate(comm.allgather(theirs))
    if mine.shape[1] != theirs.shape[1]:
        raise ValueError(MISFIT.format(name))
    distances, places = KDTree(theirs).query(mine)
    if comm.allreduce(distances.max(initial=0), op=MPI.MAX) > 1e-9 * np.ptp(theirs):
        raise ValueError(MISFIT.format(name))
    return lambda values: np.concatenate(comm.allgather(values))[places]
