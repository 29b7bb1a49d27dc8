"""The initial state's values, and their derivatives by the unknown Functions that it reads."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sparse
import ufl
from firedrake import Function, TestFunction, TrialFunction, assemble, interpolate
from ufl.algorithms import expand_derivatives

from ..data.evaluators import frozen
from ..data.jumps import has_jumps
from ..data.samples import Samples
from ..data.snapshots import Snapshot
from ..data.statement import Statement
from ..forms.assemblers import VectorAssembler
from ..forms.components import Component
from ..forms.spaces import plain_space
from ..stepping.terms import Given
from ..stepping.variables import Variable
from . import projection
from .equation import algebraic_components, stored_in_enthalpy
from .library import Library
from .lumping import QUADRATURE_KEYS

#: Given a scalar space and a sample, returns the entries of its interpolant.
Nodal = Callable[[Any, Snapshot], np.ndarray]


class StartValues:
    """The components' values at t₀ during one solve. One that has jumps is projected, and any other interpolated.

    An unknown Function in a capacity weighs that projection as it is at the start of the solve.
    """

    def __init__(self, statement: Statement, samples: Samples, lumped: tuple[int, ...], nodal: Nodal) -> None:
        self._statement = statement
        self._lumped = lumped
        self._nodal = nodal
        self._in_enthalpy = stored_in_enthalpy(statement, samples)
        #: For each component that is projected, its capacity if that is to stay as it is.
        self.projected: dict[Component, Snapshot | None] = {}
        for each, start in self.given(samples).items():
            if (
                each.diffuses
                and not each.shape
                and each not in algebraic_components(statement, samples)
                and has_jumps(start, statement.mesh)
            ):
                self.projected[each] = self._fixed_capacity(each, samples)

    def given(self, samples: Samples) -> dict[Component, Snapshot]:
        """Return the samples of the components that have an initial value."""
        keys = {each: each.key("initial_state") for each in self._statement.components}
        return {each: samples.first(key) for each, key in keys.items() if key in samples}

    def storage(self, component: Component, samples: Samples) -> Snapshot:
        """Return the sample of a component's capacity, or of the enthalpy."""
        return samples.first("enthalpy" if component in self._in_enthalpy else component.key("capacity"))

    def _fixed_capacity(self, component: Component, samples: Samples) -> Snapshot | None:
        storage = self.storage(component, samples)
        variables = [*storage.variables, *self.given(samples)[component].variables]
        if not any(isinstance(each, Function) for each in variables):
            return None
        return Snapshot(ufl.as_ufl(1.0)) if component in self._in_enthalpy else storage.with_values()

    def capacity(self, component: Component, samples: Samples) -> Any:
        """Return the weight of a component's projection."""
        capacity = frozen(self.projected[component] or self.storage(component, samples).with_values())
        support = self._statement.supports.get(component)
        return ufl.conditional(support.indicator > 0.5, capacity, projection.NEGLIGIBLE) if support else capacity

    def of(self, component: Component, samples: Samples) -> np.ndarray:
        """Return a component's values, as its Functions have them."""
        start = self.given(samples)[component].with_values()
        if component in self.projected:
            if component in self._in_enthalpy and self.projected[component] is None:
                integrals = samples.first("enthalpy").source.integrals()
                is_named = any(QUADRATURE_KEYS & each.metadata().keys() for each in integrals)
                is_lumped = component.index in self._lumped and not is_named
                start = Snapshot(projection.by_enthalpy(self._statement, samples, component, is_lumped))
            else:
                start = Snapshot(projection.by_capacity(component, frozen(start), self.capacity(component, samples)))
        return self._nodal(component.space, start)


class InitialState:
    """The initial state as a term, during one solve.

    Parameters
    ----------
    rows
        Marks the entries that take their value at t₀ from the initial state.
    unknowns
        The unknowns' variables by name.
    """

    def __init__(self, library: Library, samples: Samples, rows: np.ndarray, unknowns: dict[str, Variable]) -> None:
        self._statement = library.statement
        self._library = library
        self._rows = rows
        self._unknowns = unknowns
        self._slopes: dict[str, sparse.csr_array] = {}
        self._values = StartValues(self._statement, samples, library.lumped, library.nodal)
        for each, fixed in self._values.projected.items():
            if fixed is None:  # the projection reads the storage's unknown Constants, as Python would
                self._statement.data[each.key("initial_state")].variables_read.update(
                    self._values.storage(each, samples).variables
                )

    def values(self, samples: Samples, unknowns: np.ndarray) -> Given:
        """Return the initial values as a term. `unknowns` has the present entries of all of them."""
        library = self._library
        given = self._values.given(samples)
        read = [*given.values(), *(self._values.storage(each, samples) for each in self._values.projected)]

        def make(origin: Any) -> Given:
            stored = np.zeros(len(library.numbering.stored))
            for each in given:
                stored[each.stored] = self._values.of(each, samples)
                library.fill_outside(stored, library.outside_values(samples))
                if not library.numbering.all(np.isfinite(stored).all()):
                    key = each.key("initial_state")
                    raise ValueError(f"{key} is NaN or infinite somewhere; give finite values on the whole mesh.")
            return Given(library.numbering.additive(stored), origin)

        kind = "initial", (unknowns.tobytes() if any(each.variables for each in read) else b"")
        term: Given = library.cached(kind, make, [*read, *self._values.projected.values()])
        return term

    def slopes(self, samples: Samples) -> dict[str, sparse.csr_array]:
        """Return the initial values' derivatives, by the symbol of each Function that they read."""
        found = {}
        for name, variable in self._unknowns.items():
            function = self._statement.unknowns[name].value
            readers = {
                component: sample
                for component, sample in self._values.given(samples).items()
                if any(function is other for other in sample.variables)
            }
            if not readers or self._statement.is_periodic:
                continue
            # The derivative of the bare Function does not depend on its values, and so is found only once.
            is_bare = all(sample.source is function for sample in readers.values())
            if not is_bare or variable.symbol not in self._slopes:
                parts = (self._slope(component, samples, function) for component in readers)
                self._slopes[variable.symbol] = sum(parts)
            found[variable.symbol] = self._slopes[variable.symbol]
        return found

    def _slope(self, component: Component, samples: Samples, function: Function) -> sparse.csr_array:
        """Return the derivative of a component's initial values, from a Function's whole vector to an additive one."""
        numbering = self._library.numbering
        sample = self._values.given(samples)[component]
        space = plain_space(function.function_space())
        slope = expand_derivatives(ufl.derivative(frozen(sample), function, TrialFunction(space)))
        if component.is_lumped:
            raise ValueError(
                f'{component.key("initial_state")} is an unknown Function, for an "R" component; give a Constant.'
            )
        if sample.source is function and space == component.space:
            counts = numbering.comm.allgather(space.dof_dset.size)
            first = sum(counts[: numbering.comm.rank])
            mine = sparse.eye_array(space.dof_dset.size, space.dim(), k=first).tocoo()
        else:
            if component in self._values.projected:
                matrix = _projected_slope(component, slope, self._values.capacity(component, samples))
            else:
                matrix = assemble(interpolate(slope, component.space), mat_type="aij").petscmat
            starts, columns, entries = matrix.getValuesCSR()
            mine = sparse.csr_array((entries, columns, starts), (matrix.local_size[0], space.dim())).tocoo()
        rows = numbering.components[component.index].start + mine.row
        values = mine.data * self._rows[rows]
        return sparse.csr_array((values, (rows, mine.col)), (numbering.size, space.dim()))


def _projected_slope(component: Component, slope: Any, capacity: Any) -> Any:
    """Return the PETSc matrix that takes a trial function in `slope` to the projection's values."""
    corners = projection.corner_space(component)
    v, measure = TestFunction(corners), projection.fine_measure(corners.mesh())
    matrix = assemble(capacity * slope * v * measure, mat_type="aij").petscmat
    scale = matrix.createVecLeft()
    scale.array[:] = 1 / VectorAssembler(corners, capacity * v * measure)()
    matrix.diagonalScale(L=scale)
    return assemble(interpolate(TrialFunction(corners), component.space), mat_type="aij").petscmat.matMult(matrix)
