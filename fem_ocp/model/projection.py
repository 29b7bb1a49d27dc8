"""An initial state with jumps, as a continuous field that has the same heat and stays within the same range.

Each corner of the mesh gets the value at which its lumped heat is that of the given state around it. Interpolation
would give a joint between two bodies the value of one of them.
"""

from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, TestFunction, dx
from mpi4py import MPI
from scipy.optimize import brentq

from ..data.evaluators import frozen, nodal_evaluator
from ..data.samples import Samples
from ..data.snapshots import Snapshot
from ..data.statement import Statement
from ..forms import kinks
from ..forms.assemblers import CornerAssembler, VectorAssembler
from ..forms.components import Component, joined
from .lumping import of_components

#: The quadrature's degree by the mesh's dimension. It is high, since a jump may cut a cell.
DEGREES = {1: 200, 2: 30, 3: 10}
BISECTIONS = 55
#: The capacity of the cells beyond a support, which keeps their corners' means finite.
NEGLIGIBLE = 1e-100


def fine_measure(mesh: Any) -> ufl.Measure:
    """Return the measure for an integrand with jumps."""
    return dx(domain=mesh, degree=DEGREES[mesh.topological_dimension])


def corner_space(component: Component) -> Any:
    """Return the space of degree 1 that a state with jumps is projected onto."""
    return FunctionSpace(component.space.mesh(), "CG", 1)


def by_capacity(component: Component, start: Any, capacity: Any) -> Function:
    """Return each corner's mean of the `start`, weighted by a capacity."""
    space = corner_space(component)
    v = TestFunction(space)
    measure = fine_measure(space.mesh())
    heat, capacities = (VectorAssembler(space, each * capacity * v * measure)() for each in (start, 1))
    means = Function(space)
    means.dat.data_wo[:] = heat / capacities
    return means


def by_enthalpy(statement: Statement, samples: Samples, component: Component, is_lumped: bool) -> Function:
    """Return the values at which each corner has the enthalpy that the start has around it."""
    space = corner_space(component)
    comm = statement.mesh.comm
    keys = [each.key("initial_state") for each in statement.components]
    starts = [frozen(samples.first(key).with_values()) if key in samples else ufl.as_ufl(0) for key in keys]
    start = starts[component.index]
    enthalpy = kinks.with_fixed_quadrature(
        of_components(frozen(samples.first("enthalpy").with_values()), [component.index])
    )
    state, basis = Function(space), Function(space)

    def heat(value: Any, weight: Any = 1, **metadata: Any) -> ufl.Form:
        """Return the enthalpy against the corners' test functions, where this component has some value."""
        values = [
            value if each is component else other for each, other in zip(statement.components, starts, strict=True)
        ]
        tests = [weight * TestFunction(space) * (each is component) for each in statement.components]
        whole = partial(joined, statement.V)
        form = ufl.replace(enthalpy, {statement.y: whole(values), enthalpy.arguments()[0]: whole(tests)})
        return ufl.Form([each.reconstruct(metadata=metadata or each.metadata()) for each in form.integrals()])

    fine = fine_measure(statement.mesh).metadata()
    wanted = VectorAssembler(space, heat(start, **fine))().copy()
    means = by_capacity(component, start, 1).dat.data_ro
    interpolated = nodal_evaluator(space)(Snapshot(start))
    inside = nodal_evaluator(FunctionSpace(statement.mesh, "DG", 0))(Snapshot(start))
    seen = np.concatenate([means, inside])
    lowest, highest = (sign * comm.allreduce((sign * seen).max(initial=-np.inf), MPI.MAX) for sign in (-1, 1))

    lumped = CornerAssembler(space, heat(state, basis, quadrature_degree=4), state, basis)
    low, high = np.full(len(wanted), lowest), np.full(len(wanted), highest)
    for _ in range(BISECTIONS):
        state.dat.data_wo[:] = values = (low + high) / 2
        is_below = lumped() < wanted
        low, high = np.where(is_below, values, low), np.where(is_below, high, values)
    if is_lumped:
        return state

    # The scheme's own quadrature gives the cells at a jump another heat, so the values there move to make up for it.
    total = comm.allreduce(wanted.sum())
    own = VectorAssembler(space, heat(state))
    movable = abs(values - interpolated) / (highest - lowest)

    def surplus(shift: float) -> float:
        state.dat.data_wo[:] = np.clip(values + shift * movable, lowest, highest)
        return float(comm.allreduce(own().sum()) - total)

    reach = 1e3 * (highest - lowest)
    surplus(brentq(surplus, -reach, reach) if surplus(-reach) < 0 < surplus(reach) else 0.0)
    return state
