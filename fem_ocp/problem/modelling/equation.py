"""The steps' equations, as summands: E(yᵏ) − E(yᵏ⁻¹) + τ F(the state that stands for the step) = 0.

The scheme enters only by where the summands are placed. An algebraic component's equation is placed at t₀ … t_N.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from ...common.scalars import step_lengths
from ...forms.assemblers import is_empty
from ...forms.components import Component
from ...stepping.sums import Summand
from ...stepping.terms import Term
from ..assembly.matrices import bilinear_part, data_part
from ..data.arguments import BoundaryValues
from ..data.device_data import actuator_key
from ..data.measures import integral
from ..data.samples import Samples
from ..data.snapshots import Snapshot
from ..statement import Statement
from .library import Library, amplitude_symbol, control_symbol

#: The arguments of the equation that may vary in time.
VARYING = ("diffusivity", "form", "nonlinear_form", "source", "load", "bcs", "actuators", "control")


def stored_in_enthalpy(statement: Statement, samples: Samples) -> list[Component]:
    """Return the components whose test functions the enthalpy has. It takes the place of their capacities."""
    if "enthalpy" not in samples:
        return []
    if not statement.is_system:
        return list(statement.components)
    indices: set[Any] = set()
    for each in samples.first("enthalpy").source.integrals():
        for node in unique_pre_traversal(each.integrand()):
            if isinstance(node, ufl.classes.Indexed) and isinstance(node.ufl_operands[0], ufl.Argument):
                indices.add(node.ufl_operands[1][0])
    is_whole = not indices or not all(isinstance(each, ufl.classes.FixedIndex) for each in indices)
    found = [each for each in statement.components if is_whole or each.index in map(int, indices)]
    for each in statement.by_components("capacity").keys() & set(found):
        raise ValueError(f"enthalpy takes the place of {each.key('capacity')}; give only one of them.")
    return found


def algebraic_components(statement: Statement, samples: Samples) -> list[Component]:
    """Return the components whose capacity is zero."""
    return [each for each in statement.components if samples.first(each.key("capacity")).number == 0]


#: By the kind of equation, consistent marks of its rows. Summands tell their rows by these very arrays.
Rows = dict[str, np.ndarray]


def _kinds_of_rows(fixed: np.ndarray, driven: np.ndarray, is_algebraic: np.ndarray, is_periodic: bool) -> Rows:
    given = fixed | driven
    is_solved_at_start = is_algebraic & (not is_periodic)
    return {
        "given": given,
        "free": ~given,
        "differential": ~given & ~is_algebraic,
        "algebraic": ~given & is_algebraic,
        "initial": ~is_solved_at_start,
        "given at the start": ~is_solved_at_start | given,
        "fixed": fixed,
        "fixed at the start": fixed & is_solved_at_start,
        "driven": driven & ~is_algebraic,
        "driven and algebraic": driven & is_algebraic,
    }


def rows_of(library: Library, samples: Samples) -> Rows:
    """Return the rows of each kind of equation. While they stay the same, so does the object."""
    statement, numbering = library.statement, library.numbering

    def marked(nodes: np.ndarray) -> np.ndarray:
        marks = np.zeros(len(numbering.stored))
        marks[nodes] = 1
        return numbering.consistent(numbering.additive(marks)) > 0

    is_algebraic = np.zeros(numbering.size, bool)
    for each in algebraic_components(statement, samples):
        is_algebraic[numbering.components[each.index]] = True
    conditions = samples.by_steps("bcs")
    for step in range(2, len(conditions)):
        if conditions[step] is conditions[step - 1]:
            continue
        if not numbering.all(np.array_equal(conditions[step].all_nodes, conditions[1].all_nodes)):
            raise ValueError(f"bcs holds other nodes at t = {samples.times[step]:g} than before; vary its values only.")
    fixed = marked(conditions[1].all_nodes)
    driven = marked(statement.driven)
    rows = _kinds_of_rows(fixed, driven, is_algebraic, statement.is_periodic)
    last: Rows | None = library.kept.get("rows")
    if last is not None:
        is_same_here = all(np.array_equal(last[kind], rows[kind]) for kind in ("fixed", "algebraic"))
        if numbering.all(is_same_here):
            return last
    library.kept["rows"] = rows
    return rows


class EquationBuilder:
    """The builder of the equations' summands, which places the terms of some samples in the steps.

    Parameters
    ----------
    ends
        If a component is algebraic, the samples at t₀ … t_N.
    has_field
        Whether a control field is among the variables. One that is given is among the samples.

    Attributes
    ----------
    names
        By the address of each term, the argument that it comes from.
    """

    def __init__(self, library: Library, samples: Samples, ends: Samples | None, rows: Rows, has_field: bool) -> None:
        self._library = library
        self._statement = library.statement
        self._samples = samples
        self._ends = ends
        self._rows = rows
        self._has_field = has_field
        self._theta = self._statement.scheme_type.theta
        self._lengths = np.append(0, step_lengths(samples.times))
        self._at_start = 1.0 * (np.arange(samples.last + 1) == 0)
        self._in_steps = 1 - self._at_start
        #: In periodic time, the state at t₀ is that at T, and so no algebraic equation holds there.
        self._solved_at_start = np.zeros(samples.last + 1) if self._statement.is_periodic else self._at_start
        self._is_all_free = not library.numbering.sum(np.count_nonzero(~rows["differential"]))
        self.names: dict[int, str] = {}

    def summands(self) -> list[Summand]:
        """Return all summands of the equations but the initial values."""
        rows = None if self._is_all_free else self._rows["differential"]
        found = []
        for term in self._storage():
            found += [Summand(term, self._in_steps, 1.0, rows), Summand(term, -self._in_steps, 0.0, rows)]
        if self._ends is None:
            found += self._fluxes(self._samples, self._lengths, self._theta, rows)
        else:
            # The equation at t₀ has the first step's weight, so that all its matrices are alike.
            weights = self._lengths[1] * self._solved_at_start
            if self._theta == 1:
                found += self._fluxes(self._samples, self._lengths, 1.0, self._rows["free"])
            else:
                found += self._fluxes(self._samples, self._lengths, self._theta, rows)
                weights = weights + self._lengths
            found += self._fluxes(self._ends, weights, 1.0, self._rows["algebraic"])
        return found + self._given_values()

    def _named(self, name: str, term: Term) -> Term:
        self.names[id(term)] = name
        return term

    def _storage(self) -> Iterator[Term]:
        library, samples = self._library, self._samples
        replaced = stored_in_enthalpy(self._statement, samples)
        if replaced:
            yield self._named("enthalpy", library.vectors("enthalpy", samples.by_steps("enthalpy"))[0])
        components = [each for each in self._statement.components if each not in replaced]

        def storage(*capacities: Any) -> ufl.Form:
            pairs = zip(components, capacities, strict=True)
            return sum(c * each.of(library.y) * each.of(library.v) * library.volume for each, c in pairs)

        if components:
            kind = "capacity", *(each.index for each in components)
            by_steps = [samples.by_steps(each.key("capacity")) for each in components]
            yield self._named("capacity", library.form(kind, 1, storage, *by_steps))

    def _fluxes(self, samples: Samples, weights: np.ndarray, fraction: float, rows: np.ndarray | None) -> list[Summand]:
        library = self._library
        place = partial(Summand, fraction=fraction, rows=rows)
        found = [place(term, weights) for term in self._linear_terms(samples)]
        if "nonlinear_form" in samples:
            (term,) = library.vectors("nonlinear_form", samples.by_steps("nonlinear_form"))
            found.append(place(self._named("nonlinear_form", term), weights))
        for name, terms_of in self._forcings(samples):
            # A forcing counts by its mean over the step's two ends.
            by_steps = samples.by_steps(name)
            shares = [(by_steps, 1.0)]
            if name in samples.varying and fraction < 1:
                shares = [(by_steps, fraction), ([by_steps[0], *by_steps[:-1]], 1 - fraction)]
            for some, share in shares:
                found += [place(self._named(name, term), -share * weights) for term in terms_of(some)]
        for number, name in enumerate(self._statement.actuators):
            key = actuator_key(name, "shape")
            if key in samples and isinstance(samples.first(key), Snapshot):
                terms = library.vectors("shape", samples.by_steps(key))
                found += [place(self._named(key, term), -weights, factor=amplitude_symbol(number)) for term in terms]
        if self._has_field:
            for each in self._statement.controlled:
                control = library.discretisation.symbols[control_symbol(each)].coefficient
                build = partial(self._control_load, each, control)
                found.append(place(library.form(("field", each.index), 1, build, self._measure(each)), -weights))
        return found

    def _linear_terms(self, samples: Samples) -> Iterator[Term]:
        """The diffusion and the bilinear part of `form` share their quadrature, unless one of them varies."""
        library = self._library
        builders: dict[str, Callable[[Any], Any]] = {
            each.key("diffusivity"): partial(self._diffusion, each) for each in self._statement.components
        }
        builders["form"] = lambda form: library.at_state(bilinear_part(form))
        names = [name for name in builders if name in samples and not _is_zero(samples, name)]
        steady = [name for name in names if name not in samples.varying]
        varying = [[name] for name in names if name in samples.varying]
        for group in filter(None, [steady, *varying]):

            def build(*values: Any, group: list[str] = group) -> Any:
                return sum((builders[name](value) for name, value in zip(group, values, strict=True)), ufl.Form([]))

            yield self._named(" or ".join(group), library.form(tuple(group), 1, build, *map(samples.by_steps, group)))
        if "form" in names:
            yield self._named("form", library.form("form's data", 1, _negated_data, samples.by_steps("form")))

    def _diffusion(self, component: Component, diffusivity: Any) -> Any:
        library = self._library
        if not component.diffuses:
            return 0
        flux = diffusivity * ufl.grad(component.of(library.y))
        return ufl.inner(flux, ufl.grad(component.of(library.v))) * library.volume

    def _measure(self, component: Component) -> list[Snapshot]:
        return self._samples.by_steps(component.key("control_measure"))

    def _control_load(self, component: Component, control: Any, measure: ufl.Form) -> ufl.Form:
        return integral(control * component.of(self._library.v), measure)

    def _forcings(self, samples: Samples) -> Iterator[tuple[str, Callable[[list[Snapshot]], list[Term]]]]:
        """Yield each forcing's name, and the function from its samples by step to its terms."""
        library = self._library

        def source(each: Component, by_steps: list[Snapshot]) -> list[Term]:
            return [
                library.form(("source", each.index), 1, lambda f: f * each.of(library.v) * library.volume, by_steps)
            ]

        def control(each: Component, by_steps: list[Snapshot]) -> list[Term]:
            build = partial(self._control_load, each)
            return [library.form(("control", each.index), 1, build, by_steps, self._measure(each))]

        found: dict[str, Callable[[list[Snapshot]], list[Term]]] = {"load": partial(library.vectors, "load")}
        found |= {each.key("source"): partial(source, each) for each in self._statement.components}
        found |= {each.key("control"): partial(control, each) for each in self._statement.controlled}
        return ((name, terms) for name, terms in found.items() if name in samples and not _is_zero(samples, name))

    def _given_values(self) -> list[Summand]:
        """Return the equations that give entries their values, but for the initial ones' right-hand side."""
        library, rows, theta = self._library, self._rows, self._theta
        identity, at_start = library.identity, self._at_start
        found = [Summand(identity, at_start, 1.0, rows["initial"])]
        if self._statement.is_periodic:
            found.append(Summand(identity, -at_start, 0.0))
        for samples, weights, kind in (
            (self._samples, self._in_steps, "fixed"),
            (self._ends, at_start, "fixed at the start"),
        ):
            if samples is not None and library.numbering.sum(np.count_nonzero(rows[kind])):
                values = self._named("bcs", library.given("bcs", self._boundary_vector, samples.by_steps("bcs")))
                found += [Summand(identity, weights, 1.0, rows[kind]), Summand(values, -weights, 1.0, rows[kind])]
        from_start = self._in_steps + self._solved_at_start
        # A Dirichlet actuator sets the state that stands for the step.
        for kind, weights, fraction in (
            ("driven", self._in_steps / theta, theta),
            ("driven and algebraic", from_start, 1.0),
        ):
            if library.numbering.sum(np.count_nonzero(rows[kind])):
                found.append(Summand(identity, weights, fraction, rows[kind]))
                found += [Summand(lift, -weights, 1.0, rows[kind], factor) for lift, factor in self._lifts()]
        return found

    def _boundary_vector(self, conditions: BoundaryValues, left_out: Any = ()) -> np.ndarray:
        library = self._library
        stored = np.zeros(len(library.numbering.stored))
        for index, nodes, value in zip(conditions.components, conditions.nodes, conditions.values, strict=True):
            component = self._statement.components[index]
            stored[nodes] = library.nodal(component.space, value)[nodes - component.stored.start]
        stored[np.asarray(left_out, int)] = 0
        return library.numbering.additive(stored)

    def _lifts(self) -> Iterator[tuple[Term, str]]:
        """Yield the Dirichlet actuators' values and symbols. Where two give values to one node, the later one holds."""
        taken = np.zeros(0, int)
        for number, name in reversed(list(enumerate(self._statement.actuators))):
            key = actuator_key(name, "shape")
            if key in self._samples and isinstance(condition := self._samples.first(key), BoundaryValues):
                lift = self._library.given(key, partial(self._boundary_vector, left_out=taken), [condition])
                yield self._named(key, lift), amplitude_symbol(number)
                taken = np.append(taken, condition.all_nodes)


def _is_zero(samples: Samples, name: str) -> bool:
    return all(each.is_zero for each in samples.distinct(name))


def _negated_data(form: ufl.Form) -> ufl.Form:
    data = data_part(form)
    return ufl.Form([]) if is_empty(data, 1) else -data
