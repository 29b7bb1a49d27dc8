"""An earlier solution as the start of a solve."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from firedrake import Function, SpatialCoordinate, VectorFunctionSpace
from mpi4py import MPI
from scipy.spatial import KDTree

from ..data.statement import Statement
from ..data.unknowns import Unknown
from ..forms.components import components_of
from ..forms.numbering import is_real
from ..forms.spaces import is_nodal, plain_space
from ..results.record import Record
from ..results.solution import Solution, record_of
from ..stepping.terms import mixed
from ..time.schemes import SCHEMES
from ..time.steps import Steps

MISFIT = "{} has another space than this problem; give a solution on the same."
#: Two nodes lie in the same place if their distance is below this share of the range of the coordinates.
SAME_PLACE = 1e-9


class Guess:
    """An earlier solution, checked. One that was loaded has a copy of the mesh, with its nodes in another order."""

    def __init__(self, given: Any, statement: Statement, name: str = "initial_guess") -> None:
        if not isinstance(given, Solution):
            raise TypeError(f"{name} must be an earlier solution, not {type(given).__name__}.")
        self.solution = given
        self._record: Record = record_of(given)
        members = statement.members
        theirs = components_of(self._record.V)
        pairs = list(zip(statement.components, theirs, strict=False))
        is_alike = len(theirs) == len(statement.components) and all(_are_alike(a.space, b.space) for a, b in pairs)
        if not is_alike:
            raise ValueError(MISFIT.format(name))
        if set(self._record.signals.amplitudes) != set(statement.actuators):
            raise ValueError(f"{name} has other actuators than this problem; give a solution with the same names.")
        if self._record.members.count != members.count or theirs[0].space.comm.size != statement.mesh.comm.size:
            raise ValueError(
                f"{name} was made or loaded with another ensemble or communicator; give a solution on this problem's."
            )
        self._matchings = [(_matching(mine.space, other.space, name), other.stored) for mine, other in pairs]

    def reorder(self, values: np.ndarray) -> np.ndarray:
        """Return one of the solution's fields as the problem's Functions have it."""
        return np.concatenate([matching(values[stored]) for matching, stored in self._matchings])

    def stretched(self, steps: Steps) -> np.ndarray:
        """Return the solution's times, stretched to end where some steps do."""
        times = self._record.times
        return times if times[-1] == steps.final_time else times * (steps.final_time / times[-1])

    def amplitudes(self, name: str, steps: Steps) -> np.ndarray:
        """Return an actuator's mean amplitudes over some steps."""
        return steps.means(self.stretched(steps), self._record.signals.amplitudes[name])

    def field(self, name: str, entries: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return some entries of one of the solution's fields at all its times, as the problem's Functions have it."""
        record = self._record
        if name not in record.fields:
            raise ValueError("initial_guess has no control field; give a solution of a problem like this.")
        by_steps = map(record.fields[name].values_at, range(len(record.times)))
        return np.array([self.reorder(each)[entries] for each in by_steps])

    def _acting_control(self) -> np.ndarray:
        """Return the control field that has acted in each of the solution's own steps."""
        values = self.field("control")
        if not self._record.report.control_is_averaged:
            return mixed(values[:-1], values[1:], SCHEMES[self._record.report.scheme].standing)
        for step in range(1, len(values) - 1):
            values[step] = 2 * values[step] - values[step - 1]
        return values[:-1]

    def control_by_steps(self, steps: Steps) -> np.ndarray:
        """Return the control field's mean over some steps, as (step, entry)."""
        return steps.means(self.stretched(steps), self._acting_control())

    def control_to_replay(self, steps: Steps) -> np.ndarray:
        """Return the control field at some steps' ends. On its own steps, the scheme's means are what has acted."""
        values = self.field("control")
        if not steps.has_times(self._record.times):
            return steps.interpolated(self._record.times, values)
        if self._record.report.control_is_averaged:
            for step, acting in enumerate(self._acting_control(), 1):
                values[step] = 2 * acting - values[step - 1]
        return values


def estimates_for(solution: Solution, unknowns: Mapping[str, Unknown]) -> dict[str, np.ndarray]:
    """Return a solution's estimates as the unknowns' owned entries."""
    estimates = record_of(solution).estimates
    found = {}
    for name, each in unknowns.items():
        if name not in estimates or isinstance(estimates[name], Function) != isinstance(each.value, Function):
            raise ValueError(f"The solution has no estimate like unknowns[{name!r}]; give one with the same unknowns.")
        if not isinstance(each.value, Function):
            found[name] = np.array([estimates[name]])
            continue
        mine = each.value.function_space()
        theirs = estimates[name].function_space()
        values = estimates[name].dat.data_ro
        if not _are_alike(mine, theirs):
            raise ValueError(MISFIT.format(f"The estimate of {name!r}"))
        found[name] = _matching(mine, theirs, f"The estimate of {name!r}")(values)
    return found


def _are_alike(space: Any, other: Any) -> bool:
    return bool(space.ufl_element() == other.ufl_element() and space.dim() == other.dim())


def _places_of_nodes(space: Any) -> np.ndarray:
    """Return the nodes' coordinates as (owned node, axis).

    Discontinuous nodes that coincide are moved towards their cells' centres.
    """
    mesh = space.mesh()
    place = SpatialCoordinate(mesh)
    if space.ufl_element() not in ufl.H1:
        place = (place + Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(place)) / 2
    places = Function(VectorFunctionSpace(mesh, space.ufl_element())).interpolate(place)
    return np.asarray(places.dat.data_ro.reshape(-1, mesh.geometric_dimension))


def _matching(V: Any, other: Any, name: str) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from the owned entries of `other` to those of V, whose nodes lie in the same places."""
    if V.mesh() is other.mesh() or is_real(V):
        return lambda values: values
    if V.value_shape:
        by_nodes = _matching(plain_space(V.sub(0)), plain_space(other.sub(0)), name)
        return lambda values: by_nodes(values.reshape(-1, V.block_size)).ravel()
    if not is_nodal(V):
        raise ValueError(f"{name} is on a copy of the mesh, and V has no nodes to match; use that solution's own mesh.")
    comm = V.mesh().comm
    mine = _places_of_nodes(V)
    theirs = np.concatenate(comm.allgather(_places_of_nodes(other)))
    if mine.shape[1] != theirs.shape[1]:
        raise ValueError(MISFIT.format(name))
    distances, places = KDTree(theirs).query(mine)
    if comm.allreduce(distances.max(initial=0), op=MPI.MAX) > SAME_PLACE * np.ptp(theirs):
        raise ValueError(MISFIT.format(name))
    return lambda values: np.concatenate(comm.allgather(values))[places]
