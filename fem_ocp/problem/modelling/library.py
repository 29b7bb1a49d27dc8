"""Samples as the stepper's terms. A structure is compiled once, and a term serves for as long as its samples do."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, dx

from ...forms.assemblers import NumberAssembler
from ...forms.components import Component
from ...forms.derivatives import STATE, CompiledForm, Discretisation, Symbol
from ...forms.numbering import stored_size, with_halos
from ...forms.spaces import has_point_values, plain_space
from ...stepping.staged import Bases
from ...stepping.terms import FormTerm, Given, Identity, Instance, Probe, Term
from ..assembly.evaluators import Evaluator, frozen, nodal_evaluator
from ..combinations import needs_stepper
from ..data.measures import integral
from ..data.samples import Samples
from ..data.snapshots import Snapshot, State
from ..statement import Statement

NOTHING = Snapshot(ufl.Form([]))
#: A basis function counts as touching a measure unless its integral there is below this share of the largest.
ROUNDING = 1e-22


def facet_types(samples: Samples) -> list[str]:
    """Return the kinds of inner facets over which any argument but a load is integrated."""
    snapshots = [each for name in samples if name != "load" for each in samples.distinct(name)]
    kinds = {measure[1] for each in snapshots if isinstance(each, Snapshot) for measure in each.key[1]}
    return sorted(kind for kind in kinds if kind.startswith("interior"))


def amplitude_symbol(number: int) -> str:
    """Return the symbol of an actuator's amplitude."""
    return f"u{number}"


def unknown_symbol(number: int) -> str:
    """Return the symbol of an unknown."""
    return f"m{number}"


def control_symbol(component: Component) -> str:
    """Return the symbol of a control field."""
    return f"c{component.index}"


class Library:
    """What one problem's solves on the stepper share, while its mesh stays where it is.

    Attributes
    ----------
    y, v, volume
        The state, the test function and the measure that terms are built of.
    """

    def __init__(self, statement: Statement, samples: Samples) -> None:
        self.statement = statement
        self._coordinates = samples.first("coordinates")
        spaces: dict[str, Any] = {}
        self._symbols: dict[int, str] = {}
        for number, each in enumerate(statement.unknowns.values()):
            is_field = isinstance(each.value, Function)
            spaces[unknown_symbol(number)] = plain_space(each.value.function_space()) if is_field else None
            self._symbols[id(each.value)] = unknown_symbol(number)
        for number, name in enumerate(statement.actuators):
            spaces[amplitude_symbol(number)] = None
            if name in statement.dials:
                self._symbols[id(statement.dials[name])] = amplitude_symbol(number)
        if needs_stepper(statement):
            spaces |= {control_symbol(each): each.space for each in statement.controlled}
        self.discretisation = Discretisation(statement.V, spaces, facet_types(samples))
        self.numbering = self.discretisation.numbering
        self.y = self.discretisation.symbols[STATE].coefficient
        self.v = ufl.Argument(statement.V, 0)
        self.volume = dx(domain=statement.mesh)
        self.bases = Bases()
        #: Whatever else the solves keep.
        self.kept: dict[Hashable, Any] = {}
        self._forms: dict[Hashable, tuple[CompiledForm, list[list[np.ndarray]]]] = {}
        self._terms: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
        self._interpolators: dict[Any, Evaluator] = {}

    def serves(self, samples: Samples) -> bool:
        """Return whether the library serves these samples: their mesh is where it was, and has no new facet terms."""
        has_room = set(facet_types(samples)) <= set(self.discretisation.facet_types)
        return self.numbering.all(has_room and self._coordinates.equals(samples.first("coordinates")))

    @cached_property
    def identity(self) -> Identity:
        """The state as a term."""
        return Identity(self.discretisation.pattern)

    def cached(self, kind: Hashable, make: Callable[[Any], Any], *by_steps: Sequence[Any]) -> Any:
        """Return the term that `make` gives, which must keep its argument alive; or the same as before, if it lives."""
        key = kind, *(tuple(map(id, samples)) for samples in by_steps)
        term = self._terms.get(key)
        if term is None:
            term = self._terms[key] = make(by_steps)
        return term

    def form(
        self, kind: Hashable, rank: int, build: Callable[..., ufl.Form], *by_steps: Sequence[Snapshot]
    ) -> FormTerm:
        """Return the term that `build` makes of an expression for each argument, in each step."""

        def make(origin: Any) -> FormTerm:
            numbers: dict[tuple[int, ...], int] = {}
            instances: list[Instance] = []
            choice = []
            for samples in zip(*by_steps, strict=True):
                key = tuple(map(id, samples))
                if key not in numbers:
                    numbers[key] = len(instances)
                    instances.append(self._instance(kind, rank, build, samples))
                choice.append(numbers[key])
            return FormTerm(instances, choice, origin)

        return self.cached(kind, make, *by_steps)

    def _instance(
        self, kind: Hashable, rank: int, build: Callable[..., ufl.Form], samples: Sequence[Snapshot]
    ) -> Instance:
        key = kind, *(each.key for each in samples)
        known = self._forms.get(key)
        if known is None:
            data: dict[str, Symbol] = {}
            expressions, arrays = zip(*(self._in_symbols(each, data) for each in samples), strict=True)
            form = build(*expressions)
            integrals = form.integrals() if isinstance(form, ufl.Form) else ()
            form = ufl.Form([each for each in integrals if not isinstance(each.integrand(), ufl.classes.Zero)])
            known = self._forms[key] = CompiledForm(self.discretisation, form, data, (STATE,) * rank), list(arrays)
        pairs = []
        for sample, (numbers, *others) in zip(samples, known[1], strict=True):
            if len(numbers):
                pairs.append((numbers, sample.numbers))
            for array, values, space in zip(others, sample.arrays, sample.spaces, strict=True):
                pairs.append((array, values.ravel() if space is None else with_halos(space, values)))
        return Instance(known[0], pairs)

    def _in_symbols(self, sample: Snapshot, data: dict[str, Symbol]) -> tuple[Any, list[np.ndarray]]:
        """Return a sample's expression in new symbols, which are added to `data`, and the arrays for its values."""
        arrays = [np.zeros(len(sample.numbers))]
        places = iter(range(len(sample.numbers)))

        def symbol(space: Any, values: np.ndarray | None = None) -> Symbol:
            data[f"data {len(data)}"] = new = Symbol(space, values)
            return new

        def number(array: np.ndarray, place: int) -> Any:
            return symbol(self.discretisation.reals, array[place : place + 1]).coefficient

        def slot(node: Any) -> Any:
            if isinstance(node, Constant):
                arrays.append(np.zeros(node.values().size))
                entries = np.empty(len(arrays[-1]), object)
                for place in range(len(entries)):
                    entries[place] = number(arrays[-1], place)
                return ufl.as_tensor(entries.reshape(node.ufl_shape).tolist())
            if isinstance(node, Function):
                new = symbol(plain_space(node.function_space()))
                arrays.append(new.values)
                return new.coefficient
            return number(arrays[0], next(places))

        def other(node: Any) -> Any:
            if isinstance(node, ufl.Argument):
                return ufl.Argument(self.statement.V, node.number())
            name = STATE if isinstance(node, State) else self._symbols.get(id(node))
            return self.discretisation.symbols[name].coefficient if name else node

        return sample.rebuilt(slot, other), arrays

    def at_state(self, form: Any) -> Any:
        """Return a form with the state in the place of any trial function."""
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
            return form
        _, trial = form.arguments()
        return ufl.replace(form, {trial: self.y})

    def vectors(self, kind: Hashable, by_steps: Sequence[Snapshot]) -> list[Term]:
        """Return the terms that add up to a linear form, which may have the trial function, or to a Cofunction."""
        is_given = [isinstance(each.source, Cofunction) for each in by_steps]
        terms: list[Term] = []
        if not all(is_given):
            forms = [NOTHING if given else each for given, each in zip(is_given, by_steps, strict=True)]
            terms.append(self.form(kind, 1, self.at_state, forms))
        if any(is_given):

            def additive(sample: Snapshot) -> np.ndarray:
                stored: Any = sample.arrays[0] if isinstance(sample.source, Cofunction) else 0
                return self.numbering.additive(stored)

            terms.append(self.given((kind, "given"), additive, by_steps))
        return terms

    def given(self, kind: Hashable, vector: Callable[[Any], np.ndarray], by_steps: Sequence[Any]) -> Given:
        """Return the term that has the additive `vector` of each step's sample."""

        def make(origin: Any) -> Given:
            distinct = {id(each): each for each in by_steps}
            vectors = {key: vector(each) for key, each in distinct.items()}
            return Given([vectors[id(each)] for each in by_steps], origin)

        return self.cached(kind, make, by_steps)

    def probe(self, kind: Hashable, vector: Callable[[], np.ndarray], sample: Any) -> Probe:
        """Return the functional of an additive vector, which depends on one sample."""
        return self.cached(kind, lambda origin: Probe(vector(), origin), [sample])

    def nodal(self, space: Any, sample: Snapshot) -> np.ndarray:
        """Return the entries of an expression's interpolant, as a Function on a scalar space has them."""
        if sample.number is not None and (has_point_values(space) or not sample.number):
            return np.full(stored_size(space), sample.number)
        if isinstance(sample.source, Function) and sample.spaces == [space]:
            return sample.arrays[0].ravel()
        if space.ufl_element().family() == "Real":
            integrals = (NumberAssembler(each * self.volume, space.mesh()).value() for each in (frozen(sample), 1))
            return np.array([next(integrals) / next(integrals)])
        if space not in self._interpolators:
            self._interpolators[space] = nodal_evaluator(space)
        return np.array(self._interpolators[space](sample))

    def touched(self, component: Component, measure: Snapshot, inputs: dict[str, np.ndarray]) -> np.ndarray:
        """Mark the entries of the state whose basis functions do not vanish on a measure."""
        is_touched = np.zeros(self.numbering.size, bool)
        entries = self.numbering.components[component.index]
        if [each[1:3] for each in measure.key[1]] == [("cell", "everywhere")] and not measure.terminals:
            is_touched[entries] = True
            return is_touched

        def mass(weight: ufl.Form) -> ufl.Form:
            return integral(component.of(self.y) * component.of(self.v), weight)

        matrix = self.form(("mass", component.index), 1, mass, [measure]).derivative(STATE)
        assert matrix is not None
        values = matrix.at(0, np.zeros(len(is_touched)), inputs)
        diagonal = self.numbering.consistent(values[self.discretisation.pattern.diagonal])
        largest = self.numbering.largest(np.array([diagonal.max(initial=0)]))
        return np.asarray(diagonal > ROUNDING * largest)
