"""Samples as the stepper's terms. A structure is compiled once, and a term serves for as long as its samples do."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, dx

from ..data.evaluators import Evaluator, frozen, nodal_evaluator
from ..data.histories import History
from ..data.measures import integral, times
from ..data.samples import Samples
from ..data.snapshots import Snapshot, State
from ..data.statement import Statement
from ..data.time_data import START
from ..forms.assemblers import NumberAssembler
from ..forms.components import Component
from ..forms.derivatives import CORNER, STATE, CompiledForm, Discretisation, StoredVector, Symbol
from ..forms.numbering import stored_size, with_halos
from ..forms.spaces import has_point_values, plain_space
from ..reduction.staged import Bases
from ..stepping.sums import Summand
from ..stepping.terms import WHEN, Identity, Inputs, Probe, Term
from ..stepping.tracks import Instance, Track
from ..time.grid import Placement
from ..time.steps import Instant
from .lumping import at_corners, lumped_components
from .quadrature import refined

#: A basis function counts as touching a measure unless its integral there is below this share of the largest.
ROUNDING = 1e-22


def facet_types(statement: Statement, samples: Samples) -> list[str]:
    """Return the kinds of inner facets over which any argument but a load is integrated."""
    snapshots = [each for name in samples if name != "load" for each in samples.distinct(name)]
    kinds = {measure[1] for each in snapshots if isinstance(each, Snapshot) for measure in each.key[1]}
    if statement.has("velocity"):
        kinds |= {"interior_facet_horiz", "interior_facet_vert"} if statement.mesh.extruded else {"interior_facet"}
    return sorted(kind for kind in set().union(*samples.members.across.allgather(kinds)) if kind.startswith("interior"))


def amplitude_symbol(number: int) -> str:
    """Return the symbol of an actuator's amplitude."""
    return f"u{number}"


def unknown_symbol(number: int) -> str:
    """Return the symbol of an unknown."""
    return f"m{number}"


def control_symbol(component: Component) -> str:
    """Return the symbol of a control field."""
    return f"c{component.index}"


def placed(track: Track, placement: Placement, scale: float = 1.0, **more: Any) -> list[Summand]:
    """Return the summand of a track times a scale, or none if the placement has no weight."""
    nodes = np.flatnonzero(placement.weights)
    if not len(nodes):
        return []
    term = track.over(placement.instants[node] for node in (nodes if track.varies else nodes[:1]).tolist())
    if track.varies:
        more |= {"inputs": {WHEN: placement.instants}, "track": track}
    return [Summand(term, scale * placement.weights, placement.fraction, **more)]


class Library:
    """What one problem's solves on the stepper share, while its mesh stays where it is.

    Attributes
    ----------
    y, v
        The state and the test function that terms are built of.
    lumped
        The indices of the components whose capacity is lumped.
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
        spaces |= {control_symbol(each): each.space for each in statement.controlled}
        self.discretisation = Discretisation(statement.V, spaces, facet_types(statement, samples))
        self.numbering = self.discretisation.numbering
        self.y = self.discretisation.symbols[STATE].coefficient
        self.v = ufl.Argument(statement.V, 0)
        self.lumped = lumped_components(statement, samples)
        self.bases = Bases()
        #: Whatever else the solves keep.
        self.kept: dict[Hashable, Any] = {}
        self._forms: dict[Hashable, tuple[CompiledForm, list[list[np.ndarray]]]] = {}
        self._terms: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
        #: The latest track of each kind that does not vary, which the next solve may use again.
        self._steady: dict[Hashable, Track] = {}
        self._halos: dict[Any, tuple[np.ndarray, np.ndarray]] = {}
        self._interpolators: dict[Any, Evaluator] = {}

    def serves(self, samples: Samples) -> bool:
        """Return whether the library serves these samples: their mesh is where it was, and has no new facet terms."""
        has_room = set(facet_types(self.statement, samples)) <= set(self.discretisation.facet_types)
        is_alike = lumped_components(self.statement, samples) == self.lumped and has_room
        return self.numbering.all(is_alike and self._coordinates.equals(samples.first("coordinates")))

    def volume(self, component: Component) -> ufl.Measure:
        """Return the measure of the cells that a component lives on."""
        support = self.statement.supports.get(component)
        return support.measure if support else dx(domain=self.statement.mesh)

    @cached_property
    def identity(self) -> Identity:
        """The state as a term."""
        return Identity(self.discretisation.pattern)

    def cached(self, kind: Hashable, make: Callable[[Any], Any], origin: Sequence[Any]) -> Any:
        """Return what `make` gives, which must keep the `origin` alive; or the same as before, if that lives."""
        key = kind, *map(id, origin)
        term = self._terms.get(key)
        if not self.numbering.all(term is not None):  # each rank collects its garbage when it likes
            term = self._terms[key] = make(origin)
        return term

    def track(self, kind: Hashable, instance: Callable[..., Instance], *histories: History) -> Track:
        """Return the track whose `instance` follows from a sample of each of some arguments."""

        varies = any(each.varies for each in histories)

        def make(origin: Any) -> Track:
            known: dict[tuple[int, ...], tuple[Instance, Any]] = {}

            def instance_at(instant: Instant) -> Instance:
                samples = [each.at(instant) for each in histories]
                key = tuple(map(id, samples))
                if key not in known:
                    known[key] = instance(*samples), samples
                return known[key][0]

            left_out = frozenset().union(*(each.left_out for each in histories if each.varies))
            return Track(instance_at if varies else instance_at(START), origin, left_out)

        track: Track = self.cached(kind, make, [each.identity for each in histories])
        if not varies:
            self._steady[kind] = track
        return track

    def form(
        self, kind: Hashable, rank: int, build: Callable[..., ufl.Form], *histories: History, is_lumped: bool = False
    ) -> Track:
        """Return the track of the form that `build` makes of an expression for each argument."""
        return self.track(kind, partial(self._instance, kind, rank, build, is_lumped), *histories)

    def _instance(
        self, kind: Hashable, rank: int, build: Callable[..., ufl.Form], is_lumped: bool, *samples: Snapshot
    ) -> Instance:
        key = kind, *(each.key for each in samples)
        if key not in self._forms:
            self._forms[key] = self._compiled(rank, build, is_lumped, samples)
        form, arrays = self._forms[key]
        pairs = []
        for sample, (numbers, *others) in zip(samples, arrays, strict=True):
            if len(numbers):
                pairs.append((numbers, sample.numbers))
            for array, values, space in zip(others, sample.arrays, sample.spaces, strict=True):
                pairs.append((array, values.ravel() if space is None else self._with_halos(space, values)))
        return Instance(form, pairs)

    def _with_halos(self, space: Any, values: np.ndarray) -> np.ndarray:
        """Return a Function's consistent values. Those that stay the same from one instant to the next are shared."""
        known = self._halos.get(space)
        if known is None or not self.numbering.all(known[0] is values):
            known = self._halos[space] = values, with_halos(space, values)
        return known[1]

    def _compiled(
        self, rank: int, build: Callable[..., ufl.Form], is_lumped: bool, samples: Sequence[Snapshot]
    ) -> tuple[CompiledForm, list[list[np.ndarray]]]:
        data: dict[str, Symbol] = {}
        expressions, arrays = zip(*(self._in_symbols(each, data) for each in samples), strict=True)
        form = build(*expressions)
        integrals = form.integrals() if isinstance(form, ufl.Form) else ()
        form = ufl.Form([each for each in integrals if not isinstance(each.integrand(), ufl.classes.Zero)])
        lumped = self.lumped if is_lumped and not form.empty() else ()
        if lumped:
            data[CORNER] = Symbol(self.statement.components[lumped[0]].space, np.zeros(0))
            number = Symbol(self.discretisation.reals).coefficient
            form = at_corners(form, self.y, lumped, data[CORNER].coefficient, number)
        return CompiledForm(self.discretisation, form, data, (STATE,) * rank, lumped=lumped), list(arrays)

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

    def vector(self, kind: Hashable, history: History, degree: int | None = None) -> Track:
        """Return the track of a Cofunction, or of a linear form, which may have the trial function or a `degree`."""
        kind = kind, degree

        def instance(sample: Snapshot) -> Instance:
            if not isinstance(sample.source, Cofunction):
                return self._instance(kind, 1, lambda form: refined(self.at_state(form), degree), False, sample)
            return Instance(self._stored, [(self._stored.values, sample.arrays[0].ravel() * self._owns_stored)])

        return self.track(kind, instance, history)

    @cached_property
    def _stored(self) -> StoredVector:
        return StoredVector(self.discretisation, self.numbering.stored)

    @cached_property
    def _owns_stored(self) -> np.ndarray:
        return np.asarray(self.numbering.is_owned[self.numbering.stored])

    def values_at(
        self, kind: Hashable, is_chosen: np.ndarray, vector: Callable[[Any], np.ndarray], history: History
    ) -> Track:
        """Return the track of each sample's additive `vector`, of which only some entries are kept."""
        entries = np.flatnonzero(is_chosen)
        form = StoredVector(self.discretisation, entries)
        return self.track(
            (kind, id(is_chosen)), lambda sample: Instance(form, [(form.values, vector(sample)[entries])]), history
        )

    def mass(self, component: Component, measure: History) -> Term:
        """Return the mass matrix of a measure times a component of the state."""

        def mass(weight: ufl.Form) -> ufl.Form:
            return integral(times(component.of(self.y), component.of(self.v)), weight)

        return self.form(("mass", component.index), 1, mass, measure).over([START])

    def probe(self, kind: Hashable, vector: Callable[[], np.ndarray], sample: Any) -> Probe:
        """Return the functional of an additive vector, which depends on one sample."""
        return self.cached(kind, lambda origin: Probe(vector(), origin), [sample])

    def nodal(self, space: Any, sample: Snapshot) -> np.ndarray:
        """Return the entries of an expression's interpolant, as a Function on a component's space has them."""
        if sample.number is not None and (has_point_values(space) or not sample.number):
            return np.full(stored_size(space), sample.number)
        if isinstance(sample.source, Function) and sample.spaces == [space]:
            return sample.arrays[0].ravel()
        if space.ufl_element().family() == "Real":
            mesh = space.mesh()
            integrals = (NumberAssembler(each * dx(mesh), mesh).value() for each in (frozen(sample), 1))
            return np.array([next(integrals) / next(integrals)])
        if space not in self._interpolators:
            self._interpolators[space] = nodal_evaluator(space)
        return np.array(self._interpolators[space](sample)).ravel()

    def outside_values(self, samples: Samples) -> dict[Component, float]:
        """Return the value that each component has beyond its support: its mean at the start, which widens no range."""
        found = {}
        for each, support in self.statement.supports.items():
            start = samples.first(key) if (key := each.key("initial_state")) in samples else None
            kept = self.kept.get(("outside", each))
            if kept is None or kept[0] is not start:
                values = self.nodal(each.space, start.with_values())[~support.is_outside] if start else np.zeros(1)
                total, count = self.numbering.sum(np.array([values.sum(), len(values)]))
                kept = self.kept["outside", each] = start, float(total / count)
            found[each] = kept[1]
        return found

    def fill_outside(self, stored: np.ndarray, values: dict[Component, float]) -> None:
        """Give a Function's data these values beyond the components' supports."""
        for each, value in values.items():
            stored[each.stored][self.statement.supports[each].is_outside] = value

    def touched(self, component: Component, measure: History, inputs: Inputs) -> np.ndarray:
        """Mark the entries of the state whose basis functions do not vanish on a measure."""
        is_touched = np.zeros(self.numbering.size, bool)
        entries = self.numbering.components[component.index]
        if [each[1:3] for each in measure.first.key[1]] == [("cell", "everywhere")] and not measure.first.terminals:
            is_touched[entries] = True
            return is_touched
        matrix = self.mass(component, measure).derivative(STATE)
        assert matrix is not None
        values = matrix.at(0, np.zeros(len(is_touched)), inputs)
        diagonal = self.numbering.consistent(values[self.discretisation.pattern.diagonal])
        largest = self.numbering.largest(np.array([diagonal.max(initial=0)]))
        return np.asarray(diagonal > ROUNDING * largest)
