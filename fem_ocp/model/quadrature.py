"""The quadrature that a source or a load needs. One that is narrower than the cells slips through the usual points."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, FunctionSpace, TestFunction, dx
from ufl import classes

from ..common.collective import raised_everywhere
from ..data.device_data import actuator_key
from ..data.evaluators import Evaluator
from ..data.measures import times
from ..data.samples import Samples
from ..data.snapshots import Snapshot
from ..data.statement import Statement
from ..forms.assemblers import VectorAssembler
from ..forms.components import Component
from ..internals import quadrature_degree
from .lumping import QUADRATURE_KEYS

#: The usual quadrature may miss this share of the heat. A finer one must agree with the next to the second.
TOLERATED, AGREED = 0.01, 0.003
#: The degrees that are tried, by the dimension of the cells or facets. Each has about twice the points of the last.
DEGREES = {1: (15, 29, 61, 113, 241, 431, 701, 1023), 2: (10, 15, 21, 31, 45, 63, 89), 3: (8, 11, 15, 21, 27)}
#: A history is tried at so many times.
MOST_SAMPLES = 4
#: What can make an expression of the coordinates narrow.
SHARP = classes.Conditional, classes.MathFunction, classes.MaxValue, classes.MinValue, classes.Division, classes.Abs


def refined(form: ufl.Form, degree: int | None) -> ufl.Form:
    """Return a form whose integrals that name no quadrature have some degree."""
    if degree is None:
        return form
    rule = {"quadrature_degree": degree}
    return ufl.Form(
        [
            each if QUADRATURE_KEYS & each.metadata().keys() else each.reconstruct(metadata=each.metadata() | rule)
            for each in form.integrals()
        ]
    )


def needed_degrees(statement: Statement, samples: Samples, kept: dict[Any, Any]) -> dict[str, int | None]:
    """Return by name the degrees at which the sources, the load and the shapes have their heat; None is usual."""
    across = samples.members.across
    with raised_everywhere(across):
        mine = _own_degrees(statement, samples, kept)
    by_members = across.allgather(mine)
    return {name: max(each.get(name) or 0 for each in by_members) or None for some in by_members for name in some}


def _own_degrees(statement: Statement, samples: Samples, kept: dict[Any, Any]) -> dict[str, int | None]:
    components: dict[str, Component | None] = {each.key("source"): each for each in statement.components}
    components |= dict.fromkeys(["load", *(actuator_key(name, "shape") for name in statement.actuators)])
    found = {}
    for name in filter(samples.__contains__, components):
        sharp = [each for each in samples.distinct(name) if isinstance(each, Snapshot) and _may_be_narrow(each)]
        if sharp:
            key = "heat", components[name]
            heat = kept[key] = kept.get(key) or _Heat(statement.V, components[name])
            chosen = np.unique(np.linspace(0, len(sharp) - 1, MOST_SAMPLES).astype(int))
            degrees = [heat.degree(_with_unit_variables(sharp[each]), name) for each in chosen]
            found[name] = max(filter(None, degrees), default=None)
    return found


def _may_be_narrow(sample: Snapshot) -> bool:
    """Return whether a sample has a function of the coordinates that is no polynomial."""
    return any(isinstance(each, classes.SpatialCoordinate) for each in sample.terminals) and sample.has(SHARP)


def _with_unit_variables(sample: Snapshot) -> Snapshot:
    """A dial or an unknown that is zero for now would hide the shape."""
    expression = sample.expression()
    zeros = {each: ufl.as_ufl(1.0) for each in sample.variables if isinstance(each, Constant) and not float(each)}
    return Snapshot(ufl.replace(expression, zeros) if zeros else expression) if sample.variables else sample


class _Heat:
    """The heat that a source or a load puts into the cells, by any quadrature."""

    def __init__(self, V: Any, component: Component | None) -> None:
        self._V = V
        self._component = component
        self._cells = FunctionSpace(next(iter(V)).mesh(), "DG", 0)
        self._evaluators: dict[int | None, Evaluator] = {}

    def _form(self, expression: Any) -> ufl.Form:
        test = TestFunction(self._V)
        return expression if self._component is None else times(expression, self._component.of(test)) * dx

    def _by_cells(self, expression: Any, degree: int | None) -> VectorAssembler:
        """Return the assembler of the open integrals for a test function of one, with their quadrature or a finer."""
        integrals = []
        for each in self._open_integrals(expression):
            own = quadrature_degree(ufl.Form([each]))
            ones = {
                argument: (TestFunction(self._cells) if argument.number() == 0 else 1)
                * (ufl.as_tensor(np.ones(argument.ufl_shape).tolist()) if argument.ufl_shape else 1)
                for argument in ufl.Form([each]).arguments()
            }
            metadata = {"quadrature_degree": own if degree is None else degree}
            integrals += [
                part.reconstruct(metadata=metadata) for part in ufl.replace(ufl.Form([each]), ones).integrals()
            ]
        return VectorAssembler(self._cells, ufl.Form(integrals))

    def _open_integrals(self, expression: Any) -> list[ufl.Integral]:
        return [each for each in self._form(expression).integrals() if not QUADRATURE_KEYS & each.metadata().keys()]

    def _net_and_gross(self, sample: Snapshot, degree: int | None) -> np.ndarray:
        if degree not in self._evaluators:
            self._evaluators[degree] = Evaluator(lambda expression: self._by_cells(expression, degree))
        heats = self._evaluators[degree](sample)
        return np.asarray(self._cells.comm.allreduce(np.array([heats.sum(), abs(heats).sum()])))

    def _finer(self, sample: Snapshot) -> Iterator[tuple[int, np.ndarray]]:
        mesh = self._cells.mesh()
        kinds = {each.integral_type() for each in self._open_integrals(sample.source)}
        dimension = mesh.topological_dimension - ("cell" not in kinds)
        return ((degree, self._net_and_gross(sample, degree)) for degree in DEGREES.get(dimension if kinds else 0, ()))

    def degree(self, sample: Snapshot, name: str) -> int | None:
        """Return the least degree that the next ones confirm."""
        found: list[tuple[int | None, np.ndarray]] = []
        for degree, heat in self._finer(sample):
            found = found or [(None, self._net_and_gross(sample, None))]
            if not np.isfinite(heat).all():  # the solve will name that
                return None
            misses = [abs(heat[0] - other[0]) / heat[1] if heat[1] else np.inf for _, other in found]
            if len(found) == 1 and misses[0] <= AGREED:
                return None
            if len(found) > 2 and max(misses[-2:]) <= AGREED:
                return None if misses[0] <= TOLERATED else found[-1][0]
            found.append((degree, heat))
        if not any(heat[1] for _, heat in found):
            return None
        if max(misses[-2:]) <= TOLERATED:
            return None if misses[0] <= TOLERATED else found[-1][0]
        raise ValueError(
            f"{name} is too narrow or too sharp for the mesh's cells: no quadrature finds its heat to 1 %. Refine the "
            "mesh there, or widen it. For a point source, give a Cofunction as load."
        )
