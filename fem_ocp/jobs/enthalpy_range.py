"""Whether the enthalpy rises over the whole range that the state has taken.

Where it does not, as beyond the end of a table, the material has no capacity, and the state leaps.
"""

from functools import partial

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, TestFunction
from mpi4py import MPI

from ..data.evaluators import Evaluator
from ..data.statement import Statement
from ..data.time_data import START
from ..forms import kinks
from ..forms.assemblers import VectorAssembler, set_values
from ..forms.components import Component, joined
from ..forms.regions import Domain
from ..forms.spaces import has_point_values
from ..results.series import TimeSeries

#: The slope is taken over this share of the state's range, so the state may pass a table's end by as much.
NUDGE = 1e-4


class EnthalpyRange:
    """The check of one problem. It gives each cell the least and the most that its nodes have had."""

    def __init__(self, statement: Statement) -> None:
        self._statement = statement
        self._cells = FunctionSpace(statement.mesh, "DG", 0)
        self._region = Domain(statement.mesh).region("cell")
        self._state = [Function(self._cells) for _ in statement.components]
        self._weights = [Function(self._cells) for _ in statement.components]
        self._evaluator = Evaluator(self._prepare)

    def _prepare(self, enthalpy: ufl.Form) -> VectorAssembler:
        """Return the assembler of each cell's enthalpy at `_state`, summed over the components with `_weights`."""
        whole = partial(joined, self._statement.V)
        form = kinks.with_fixed_quadrature(ufl.Form(enthalpy.integrals_by_type("cell")))
        if not form.empty():
            tests = [weight * TestFunction(self._cells) for weight in self._weights]
            form = ufl.replace(form, {self._statement.y: whole(self._state), form.arguments()[0]: whole(tests)})
        return VectorAssembler(self._cells, form)

    def check(self, states: TimeSeries) -> None:
        """Raise if it does not rise at either end of the range, in a cell where it rises in between."""
        statement = self._statement
        if not all(has_point_values(each.space) for each in statement.components):
            return
        assembler = self._evaluator.loaded(statement.data["enthalpy"].at(START).with_values())
        lowest, highest = self._ranges(states)
        for component in (each for each in statement.components if not each.shape):
            for weight, other in zip(self._weights, statement.components, strict=True):
                weight.dat.data_wo[:] = other is component
            for function, values in zip(self._state, lowest, strict=True):
                function.dat.data_wo[:] = values
            self._check_component(component, assembler, lowest[component.index], highest[component.index])

    def _check_component(
        self, component: Component, assembler: VectorAssembler, lowest: np.ndarray, highest: np.ndarray
    ) -> None:
        def enthalpy(values: np.ndarray) -> np.ndarray:
            self._state[component.index].dat.data_wo[:] = values
            return assembler().copy()

        comm = self._statement.mesh.comm
        nudge = NUDGE * comm.allreduce((highest - lowest).max(initial=0), op=MPI.MAX)
        # Rounding would hide a rise over less than this.
        nudge = np.maximum(nudge, 1e-9 * abs(highest))
        at_lowest = enthalpy(lowest)
        at_highest = enthalpy(highest)
        rises = at_highest > at_lowest
        too_high = highest[rises & (enthalpy(highest - nudge) >= at_highest)]
        too_low = lowest[rises & (enthalpy(lowest + nudge) <= at_lowest)]
        for reached, extreme in ((too_high, np.max), (too_low, np.min)):
            if len(reached := np.concatenate(comm.allgather(reached))):
                raise ValueError(
                    f"{component.key('The state')} reaches {extreme(reached):.6g}, where enthalpy does not rise with "
                    "it. The material has no capacity there, so the state would leap. A Table is constant "
                    "beyond its points: add a row that lies beyond all that the state reaches."
                )

    def _ranges(self, states: TimeSeries) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return each component's least and most values by cell."""
        lowest = np.array(states.values_at(0))
        highest = lowest.copy()
        for step in range(1, len(states)):
            values = states.values_at(step)
            np.minimum(lowest, values, out=lowest)
            np.maximum(highest, values, out=highest)
        components = self._statement.components
        return (
            [self._by_cell(each, lowest).min(axis=1) for each in components],
            [self._by_cell(each, highest).max(axis=1) for each in components],
        )

    def _by_cell(self, component: Component, stored: np.ndarray) -> np.ndarray:
        """Return a component's values as (cell, node), with the cells in the order of a Function's data."""
        function = Function(component.space)
        set_values(function, stored[component.stored])
        values = function.dat.data_ro if component.is_lumped else function.dat.data_ro_with_halos
        order = np.argsort(self._region.nodes(self._cells)[:, 0])
        by_cell = values[self._region.nodes(component.space)[order]]
        return np.asarray(by_cell.reshape(len(order), np.prod(by_cell.shape[1:])))
