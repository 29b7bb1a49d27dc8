"""The nodes' equations, as summands: E(yᵏ) − E(yᵏ⁻¹) + Σ weight · F = 0, where the grid says how F is placed.

An algebraic component's equation holds at every node.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from ..data.arguments import BoundaryValues
from ..data.device_data import actuator_key
from ..data.histories import History
from ..data.measures import integral, times
from ..data.samples import Samples
from ..data.snapshots import Snapshot
from ..data.statement import Statement
from ..forms.affine import bilinear_part, data_part
from ..forms.assemblers import is_empty
from ..forms.components import Component, owners
from ..stepping.sums import Summand
from ..stepping.tracks import Track
from ..time.grid import Grid, Placement
from ..time.steps import Instant
from . import lumping
from .convection import convection_track
from .library import Library, amplitude_symbol, control_symbol, placed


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
    owned = [] if is_whole else [owners(statement.V)[int(each)] for each in indices]
    found = [each for each in statement.components if is_whole or each.index in owned]
    for each in statement.by_components("capacity").keys() & set(found):
        raise ValueError(f"enthalpy takes the place of {each.key('capacity')}; give only one of them.")
    return found


def algebraic_components(statement: Statement, samples: Samples) -> list[Component]:
    """Return the components whose capacity is zero."""
    return [each for each in statement.components if samples.first(each.key("capacity")).number == 0]


@dataclass(frozen=True, eq=False)
class Rows:
    """Consistent marks of the rows of each kind of equation. Summands tell their rows by these very arrays.

    Attributes
    ----------
    fixed, driven
        The rows whose values come from `bcs`, and from actuators. Together they are `given`, and the rest are `free`.
    differential, algebraic
        The free rows with a capacity, and without.
    solved_at_start, initial
        The rows whose values at t₀ come from their equations, and from the initial state.
    fixed_at_start, given_at_start
        The rows whose values at t₀ come from `bcs`, and all that are not solved for there.
    driven_differential, driven_algebraic
        The driven rows of components with a capacity, and without.
    """

    fixed: np.ndarray
    driven: np.ndarray
    given: np.ndarray
    free: np.ndarray
    differential: np.ndarray
    algebraic: np.ndarray
    solved_at_start: np.ndarray
    initial: np.ndarray
    fixed_at_start: np.ndarray
    given_at_start: np.ndarray
    driven_differential: np.ndarray
    driven_algebraic: np.ndarray


def _kinds_of_rows(
    statement: Statement, fixed: np.ndarray, driven: np.ndarray, is_algebraic: np.ndarray, is_multiplier: np.ndarray
) -> Rows:
    given = fixed | driven
    is_solved_at_start = is_algebraic & ~is_multiplier & (not statement.is_periodic)
    # Where the state at a step's start acts, a wall must have its value there.
    has_walls_at_start = statement.scheme.is_centred and not statement.is_periodic
    fixed_at_start = fixed & (is_solved_at_start | has_walls_at_start)
    return Rows(
        fixed=fixed,
        driven=driven,
        given=given,
        free=~given,
        differential=~given & ~is_algebraic,
        algebraic=~given & is_algebraic,
        solved_at_start=~given & is_solved_at_start,
        initial=~is_solved_at_start & ~fixed_at_start,
        fixed_at_start=fixed_at_start,
        given_at_start=~is_solved_at_start | given,
        driven_differential=driven & ~is_algebraic,
        driven_algebraic=driven & is_algebraic,
    )


def rows_of(library: Library, samples: Samples, multipliers: Sequence[Component] = ()) -> Rows:
    """Return the rows of each kind of equation. While they stay the same, so does the object."""
    statement, numbering = library.statement, library.numbering

    def marked(nodes: np.ndarray) -> np.ndarray:
        marks = np.zeros(len(numbering.stored))
        marks[nodes] = 1
        return numbering.consistent(numbering.additive(marks)) > 0

    is_algebraic, is_multiplier = np.zeros((2, numbering.size), bool)
    for each in algebraic_components(statement, samples):
        is_algebraic[numbering.components[each.index]] = True
        is_multiplier[numbering.components[each.index]] = each in multipliers
    outside = [each.stored.start + np.flatnonzero(own.is_outside) for each, own in statement.supports.items()]
    fixed = marked(np.concatenate([samples["bcs"][1].all_nodes, *outside]))
    rows = _kinds_of_rows(statement, fixed, marked(statement.driven) & ~fixed, is_algebraic, is_multiplier)
    key = "rows", *multipliers
    last: Rows | None = library.kept.get(key)
    if last is not None:
        is_same_here = np.array_equal(last.fixed, rows.fixed) and np.array_equal(last.algebraic, rows.algebraic)
        if numbering.all(is_same_here):
            return last
    library.kept[key] = rows
    return rows


@dataclass(frozen=True)
class _Flux:
    """A part of F, which comes from the argument with a `name`: a `sign` times a `track`, and perhaps a `factor`.

    A `forcing` is that argument's history, if the scheme has a rule of its own for it.
    """

    name: str
    track: Track
    sign: float = 1.0
    factor: str | None = None
    forcing: History | None = None


class EquationBuilder:
    """The builder of the equations' summands, which places the terms of some samples on any grid.

    Parameters
    ----------
    has_field
        Whether a control field is among the variables. One that is given is among the samples.
    degrees
        By their names, the quadrature of the sources, loads and shapes that need a finer one.

    Attributes
    ----------
    names
        By the address of each term that has been placed, the argument that it comes from.
    """

    def __init__(
        self, library: Library, samples: Samples, rows: Rows, has_field: bool, degrees: dict[str, int | None]
    ) -> None:
        self._degrees = degrees
        self._library = library
        self._statement = library.statement
        self._samples = samples
        self._rows = rows
        self._storage = list(self._storage_tracks())
        self._fluxes = [*self._linear_fluxes(), *self._convection(), *self._forcings(), *self._controls(has_field)]
        self._walls = None
        if self._has(rows.fixed):
            outside = library.outside_values(samples)
            build = partial(_wall_vector, library, samples, outside)
            self._walls = library.values_at(("bcs", *outside.values()), rows.fixed, build, samples.history("bcs"))
        self._lifts = list(self._lift_tracks())
        self._has_algebraic = self._has(rows.algebraic)
        self._solves_at_start = self._has(rows.solved_at_start)
        self._is_all_free = not self._has(~rows.differential)
        self._given_kinds = [
            each for each in (rows.fixed_at_start, rows.driven_differential, rows.driven_algebraic) if self._has(each)
        ]
        self.names: dict[int, str] = {}

    def _has(self, rows: np.ndarray) -> bool:
        return not self._library.numbering.all(not rows.any())

    def admit(self, instants: list[Instant]) -> bool:
        """Read all that varies at some instants, and return whether summands made earlier no longer serve."""
        tracks = [*(each.track for each in self._fluxes), *filter(None, [self._walls])]
        return any([each.include(instants) for each in tracks if each.varies])

    def summands(self, grid: Grid) -> list[Summand]:
        """Return all summands of the equations but the initial values."""
        rows, scheme = self._rows, grid.scheme
        differential = None if self._is_all_free else rows.differential
        later = Placement(1 - grid.is_first, 1.0, grid.instants())
        found = []
        for name, track in self._storage:
            for placement, sign in ((later, 1), (later._replace(fraction=0.0), -1)):
                found += self._named(name, placed(track, placement, sign, rows=differential, stores=True))
        # The equation at t₀ has the first node's weight, so that all its matrices are alike.
        own = grid.placed(scheme.fluxes[0])
        at_start = Placement(grid.is_first * (own.weights[1] or grid.lengths[1]), 1.0, grid.instants())
        constraints = [(at_start, rows.solved_at_start)] if self._solves_at_start else []
        if self._has_algebraic and scheme.is_centred:
            constraints.append((Placement(grid.lengths, 1.0, grid.instants()), rows.algebraic))
        flux_rows = rows.free if self._has_algebraic and not scheme.is_centred else differential
        for flux in self._fluxes:
            for placement, marks in [*((each, flux_rows) for each in _placements(flux, grid)), *constraints]:
                summands = placed(flux.track, placement, flux.sign, rows=marks, factor=flux.factor)
                found += self._named(flux.name, summands)
        return found + self._given_values(grid)

    def _named(self, name: str, summands: list[Summand]) -> list[Summand]:
        self.names |= {id(each.term): name for each in summands}
        return summands

    def _storage_tracks(self) -> Iterator[tuple[str, Track]]:
        library, samples = self._library, self._samples
        replaced = stored_in_enthalpy(self._statement, samples)
        if replaced and not library.lumped:
            yield "enthalpy", library.vector("enthalpy", samples.history("enthalpy"))
        elif replaced:
            for part, is_lumped in enumerate((True, False)):

                def build(form: ufl.Form, part: int = part) -> ufl.Form:
                    return lumping.split(form, library.y, library.lumped)[part]

                yield (
                    "enthalpy",
                    library.form(("enthalpy", part), 1, build, samples.history("enthalpy"), is_lumped=is_lumped),
                )
        for is_lumped in (False, True):
            components = [
                each
                for each in self._statement.components
                if each not in replaced and (each.index in library.lumped) == is_lumped
            ]

            def storage(*capacities: Any, components: list[Component] = components) -> ufl.Form:
                pairs = zip(components, capacities, strict=True)
                y, v = library.y, library.v
                return sum(c * times(each.of(y), each.of(v)) * library.volume(each) for each, c in pairs)

            if components:
                kind = "capacity", *(each.index for each in components)
                histories = [samples.history(each.key("capacity")) for each in components]
                yield "capacity", library.form(kind, 1, storage, *histories, is_lumped=is_lumped)

    def _linear_fluxes(self) -> Iterator[_Flux]:
        """The diffusion and the bilinear part of `form` share one kernel, unless one of them varies."""
        library, samples = self._library, self._samples
        builders: dict[str, Callable[[Any], Any]] = {
            each.key("diffusivity"): partial(_diffusion, library, each) for each in self._statement.components
        }
        builders["form"] = lambda form: library.at_state(bilinear_part(form))
        names = [name for name in builders if name in samples and not _is_zero(samples, name)]
        steady = [name for name in names if name not in samples.varying]
        varying = [[name] for name in names if name in samples.varying]
        for group in filter(None, [steady, *varying]):

            def build(*values: Any, group: list[str] = group) -> Any:
                return sum((builders[name](value) for name, value in zip(group, values, strict=True)), ufl.Form([]))

            yield _Flux(" or ".join(group), library.form(tuple(group), 1, build, *map(samples.history, group)))
        if "form" in names:
            yield _Flux("form", library.form("form's data", 1, _negated_data, samples.history("form")))
        if "nonlinear_form" in samples:
            yield _Flux("nonlinear_form", library.vector("nonlinear_form", samples.history("nonlinear_form")))

    def _convection(self) -> Iterator[_Flux]:
        library, samples, statement = self._library, self._samples, self._statement
        for each in statement.by_components("velocity"):
            if each in stored_in_enthalpy(statement, samples):
                raise ValueError(f"{each.key('velocity')} does not combine with enthalpy; give a capacity.")
            yield _Flux(each.key("velocity"), convection_track(library, samples, each, self._rows.given))

    def _measure(self, component: Component) -> History:
        return self._samples.history(component.key("control_measure"))

    def _forcings(self) -> Iterator[_Flux]:
        library, samples = self._library, self._samples

        def source(each: Component, history: History) -> Track:
            degree = self._degrees.get(history.data.name)
            volume = library.volume(each) if degree is None else library.volume(each)(degree=degree)
            kind = "source", each.index, degree
            return library.form(kind, 1, lambda f: times(f, each.of(library.v)) * volume, history)

        def control(each: Component, history: History) -> Track:
            return library.form(
                ("control", each.index), 1, partial(_control_load, library, each), history, self._measure(each)
            )

        found: dict[str, Callable[[History], Track]] = {
            "load": partial(library.vector, "load", degree=self._degrees.get("load"))
        }
        found |= {each.key("source"): partial(source, each) for each in self._statement.components}
        found |= {each.key("control"): partial(control, each) for each in self._statement.controlled}
        for name, track_of in found.items():
            if name in samples and not _is_zero(samples, name):
                history = samples.history(name)
                yield _Flux(name, track_of(history), -1, forcing=history if history.varies else None)

    def _controls(self, has_field: bool) -> Iterator[_Flux]:
        library, samples = self._library, self._samples
        for number, name in enumerate(self._statement.actuators):
            key = actuator_key(name, "shape")
            if key in samples and isinstance(samples.first(key), Snapshot):
                track = library.vector("shape", samples.history(key), self._degrees.get(key))
                yield _Flux(key, track, -1, amplitude_symbol(number))
        if "forcing" in samples:
            yield _Flux("", library.vector("load", samples.history("forcing")), -1)
        for each in self._statement.controlled if has_field else ():
            control = library.discretisation.symbols[control_symbol(each)].coefficient
            build = partial(_control_load, library, each, control)
            yield _Flux("", library.form(("field", each.index), 1, build, self._measure(each)), -1)

    def _given_values(self, grid: Grid) -> list[Summand]:
        """Return the equations that give entries their values, but for the initial ones' right-hand side."""
        rows, identity, scheme = self._rows, self._library.identity, grid.scheme
        at_start, later, instants = grid.is_first, 1 - grid.is_first, grid.instants()
        found = [Summand(identity, at_start, 1.0, rows.initial)]
        if self._statement.is_periodic:
            found.append(Summand(identity, -at_start, 0.0))

        def equate(
            marks: np.ndarray,
            weights: np.ndarray,
            fraction: float,
            values: list[_Flux],
            instants: list[Instant] = instants,
        ) -> None:
            found.append(Summand(identity, weights, fraction, marks))
            for each in values:
                found.extend(
                    self._named(
                        each.name,
                        placed(each.track, Placement(weights, 1.0, instants), -1, rows=marks, factor=each.factor),
                    )
                )

        def has(marks: np.ndarray) -> bool:
            return any(marks is each for each in self._given_kinds)

        if self._walls:
            walls = [_Flux("bcs", self._walls)]
            equate(rows.fixed, later, 1.0, walls)
            if has(rows.fixed_at_start):
                equate(
                    rows.fixed_at_start, at_start, 1.0, walls, [grid.steps.end(0)] if scheme.is_centred else instants
                )
        if has(rows.driven_algebraic):
            equate(rows.driven_algebraic, later + at_start * (not self._statement.is_periodic), 1.0, self._lifts)
        if has(rows.driven_differential):
            # A Dirichlet actuator sets the state that stands for the step. A node that takes no time keeps the last.
            takes_time = grid.by_nodes(scheme.fluxes[0].weights) > 0
            equate(rows.driven_differential, takes_time / scheme.standing, scheme.standing, self._lifts)
            found += [
                Summand(identity, sign * later * ~takes_time, end, rows.driven_differential)
                for sign, end in ((1, 1.0), (-1, 0.0))
            ]
        return found

    def _lift_tracks(self) -> Iterator[_Flux]:
        """Yield the Dirichlet actuators' values. Where two give values to one node, the later one holds."""
        taken = np.zeros(0, int)
        for number, name in reversed(list(enumerate(self._statement.actuators))):
            key = actuator_key(name, "shape")
            if key in self._samples and isinstance(condition := self._samples.first(key), BoundaryValues):
                vector = partial(_boundary_vector, self._library, taken)
                yield _Flux(
                    key,
                    self._library.values_at(key, self._rows.driven, vector, self._samples.history(key)),
                    factor=amplitude_symbol(number),
                )
                taken = np.append(taken, condition.all_nodes)


def _placements(flux: _Flux, grid: Grid) -> list[Placement]:
    if flux.forcing is None:
        return [grid.placed(rule) for rule in grid.scheme.fluxes]
    if flux.forcing.means is None:
        return [grid.placed(rule) for rule in grid.scheme.forcings]
    return grid.placed_by_means(flux.forcing.means)


def _diffusion(library: Library, component: Component, diffusivity: Any) -> Any:
    if not component.diffuses:
        return 0
    gradient = ufl.grad(component.of(library.y))
    flux = ufl.dot(gradient, diffusivity) if component.shape and diffusivity.ufl_shape else diffusivity * gradient
    return ufl.inner(flux, ufl.grad(component.of(library.v))) * library.volume(component)


def _control_load(library: Library, component: Component, control: Any, measure: ufl.Form) -> ufl.Form:
    return integral(times(control, component.of(library.v)), measure)


def _wall_vector(
    library: Library, samples: Samples, outside: dict[Component, float], conditions: BoundaryValues
) -> np.ndarray:
    if not library.numbering.all(np.array_equal(conditions.all_nodes, samples["bcs"][1].all_nodes)):
        times = (samples.times[step] for step, each in samples["bcs"].items() if each is conditions)
        when = next((f"t = {time:g}" for time in times), "some time")
        raise ValueError(f"bcs holds other nodes at {when} than in the first step; vary its values only.")
    stored = _boundary_vector(library, (), conditions)[library.numbering.stored]
    library.fill_outside(stored, outside)
    return library.numbering.additive(stored)


def _boundary_vector(library: Library, left_out: Any, conditions: BoundaryValues) -> np.ndarray:
    stored = np.zeros(len(library.numbering.stored))
    for (space, own), nodes, value in zip(conditions.places, conditions.nodes, conditions.values, strict=True):
        stored[nodes] = library.nodal(space, value)[own]
    stored[np.asarray(left_out, int)] = 0
    return library.numbering.additive(stored)


def _is_zero(samples: Samples, name: str) -> bool:
    return name not in samples.varying and samples.first(name).is_zero


def _negated_data(form: ufl.Form) -> ufl.Form:
    data = data_part(form)
    return ufl.Form([]) if is_empty(data, 1) else -data
