"""The initial state as a term, and its derivatives by the unknown Functions that it reads."""

from typing import Any

import numpy as np
import scipy.sparse as sparse
import ufl
from firedrake import Function, TrialFunction, assemble, interpolate
from ufl.algorithms import expand_derivatives

from ...forms.components import Component
from ...forms.spaces import plain_space
from ...stepping.terms import Given
from ...stepping.variables import Variable
from ..assembly.evaluators import frozen
from ..data.samples import Samples
from ..data.snapshots import Snapshot
from ..statement import Statement
from .library import Library


class InitialState:
    """The initial state during one solve.

    Parameters
    ----------
    rows
        Marks the entries that take their value at t₀ from the initial state.
    unknowns
        The unknowns' variables by name.
    """

    def __init__(self, statement: Statement, library: Library, rows: np.ndarray, unknowns: dict[str, Variable]) -> None:
        self._statement = statement
        self._library = library
        self._rows = rows
        self._unknowns = unknowns
        self._slopes: dict[str, sparse.csr_array] = {}

    def _by_components(self, samples: Samples) -> dict[Component, Snapshot]:
        keys = {each: each.key("initial_state") for each in self._statement.components}
        return {each: samples.first(key) for each, key in keys.items() if key in samples}

    def values(self, samples: Samples, fields: np.ndarray) -> Given:
        """Return the initial values as a term. `fields` has the present entries of all unknown Functions."""
        library = self._library
        given = self._by_components(samples)

        def make(origin: Any) -> Given:
            stored = np.zeros(len(library.numbering.stored))
            for each, sample in given.items():
                stored[each.stored] = library.nodal(each.space, sample.with_values())
                if not library.numbering.all(np.isfinite(stored).all()):
                    key = each.key("initial_state")
                    raise ValueError(f"{key} is NaN or infinite somewhere; give finite values on the whole mesh.")
            return Given([library.numbering.additive(stored)], origin)

        reads_fields = any(each.variables for each in given.values())
        kind = "initial", (fields.tobytes() if reads_fields else b"")
        term: Given = library.cached(kind, make, list(given.values()))
        return term

    def slopes(self, samples: Samples) -> dict[str, sparse.csr_array]:
        """Return the initial values' derivatives, by the symbol of each Function that they read."""
        found = {}
        for name, variable in self._unknowns.items():
            function = self._statement.unknowns[name].value
            readers = {
                component: sample
                for component, sample in self._by_components(samples).items()
                if any(function is other for other in sample.variables)
            }
            if not readers or self._statement.is_periodic:
                continue
            # The derivative of the bare Function does not depend on its values, and so is found only once.
            is_bare = all(sample.source is function for sample in readers.values())
            if not is_bare or variable.symbol not in self._slopes:
                parts = (self._slope(component, sample, function) for component, sample in readers.items())
                self._slopes[variable.symbol] = sum(parts)
            found[variable.symbol] = self._slopes[variable.symbol]
        return found

    def _slope(self, component: Component, sample: Snapshot, function: Function) -> sparse.csr_array:
        """Return the derivative of a component's initial values, from a Function's whole vector to an additive one."""
        numbering = self._library.numbering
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
            matrix = assemble(interpolate(slope, component.space), mat_type="aij").petscmat
            starts, columns, entries = matrix.getValuesCSR()
            mine = sparse.csr_array((entries, columns, starts), (matrix.local_size[0], space.dim())).tocoo()
        rows = numbering.components[component.index].start + mine.row
        values = mine.data * self._rows[rows]
        return sparse.csr_array((values, (rows, mine.col)), (numbering.size, space.dim()))
