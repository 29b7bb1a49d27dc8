"""J's integrals, from the samples."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import ufl

from ..data.histories import History
from ..data.measures import integral, times
from ..data.samples import Samples
from ..forms.components import Component
from ..forms.derivatives import STATE
from ..stepping.sums import Summand
from ..stepping.terms import WHEN, Quadratic, mixed_at_all_nodes
from ..stepping.tracks import Track
from ..time.grid import Grid, Placement
from ..time.steps import Instant
from .library import Library, control_symbol, placed


@dataclass(frozen=True, eq=False)
class _AtEnd:
    """A history that is read at the end of an instant's step, or so many steps `earlier`."""

    history: History
    earlier: int
    varies = True

    @property
    def identity(self) -> "_AtEnd":
        return self

    @property
    def left_out(self) -> frozenset[int]:
        return self.history.left_out

    def at(self, instant: Instant) -> Any:
        return self.history.at(self.history.steps.end(instant.step - self.earlier))


def _mean_square(value: Any, measure: ufl.Form, *ends: Any) -> ufl.Form:
    if ends:
        mean = ends[0] if len(ends) == 1 else (ends[0] + ends[1]) / 2
        value = mean if value is None else value - mean
    return integral(value**2, measure)


class CostBuilder:
    """The builder of J's integrals. `has_field` says whether a control field is among the variables."""

    def __init__(self, library: Library, samples: Samples, has_field: bool) -> None:
        self._library = library
        self._samples = samples
        statement = library.statement
        gamma, _, terminal_weights = statement.numbers()
        self._pays_last_step = statement.pays_last_step(samples)
        #: By name, each term with its factor and the function from a grid to its placement.
        self._parts: dict[str, list[tuple[Track, float, Callable[[Grid], Placement]]]] = {"tracking": []}
        for each in statement.components:
            state = each.of(library.y)
            if each in statement.by_components("target"):
                self._add("tracking", self._square("misfit", each, state, "target_measure", "target"), 0.5, _running)
            if each.key("terminal_target") in samples:
                track = self._square("misfit", each, state, "target_measure", "terminal_target")
                self._add("terminal", track, terminal_weights[each.index] / 2, _terminal)
        if "state_cost" in samples:
            self._add(
                "state cost",
                library.form("state_cost", 0, lambda form: form, samples.history("state_cost")),
                1,
                _running,
            )
        for each in statement.controlled:
            self._parts.setdefault("control", [])
            if has_field:
                control = library.discretisation.symbols[control_symbol(each)].coefficient
                self._add(
                    "control",
                    self._square("field's cost", each, control, "control_measure", None),
                    gamma / 2,
                    self._paid,
                )
            elif each.key("control") in samples and gamma:
                self._add(
                    "control",
                    self._square("control's cost", each, None, "control_measure", "control"),
                    gamma / 2,
                    self._paid,
                )

    def _add(self, name: str, track: Track, factor: float, place: Callable[[Grid], Placement]) -> None:
        self._parts.setdefault(name, []).append((track, factor, place))

    def _square(self, kind: str, each: Component, value: Any, measure: str, name: str | None) -> Track:
        """Return ∫(value − the argument with this name)²; either may be None. A centred scheme takes its mean."""
        ends: list[Any] = [self._samples.history(each.key(name))] if name else []
        if ends and ends[0].varies and self._library.statement.scheme.is_centred:
            ends = [_AtEnd(ends[0], 1), _AtEnd(ends[0], 0)]
        build = partial(_mean_square, value)
        return self._library.form((kind, each.index), 0, build, self._samples.history(each.key(measure)), *ends)

    def _paid(self, grid: Grid) -> Placement:
        placement = grid.placed(grid.scheme.integral) if self._pays_last_step else grid.integral
        return placement._replace(fraction=1.0)

    def summands(self, grid: Grid) -> dict[str, list[Summand]]:
        """Return J's integrals by name."""
        return {
            name: [each for track, factor, place in parts for each in placed(track, place(grid), factor)]
            for name, parts in self._parts.items()
        }

    def misfit_gradients(self, grid: Grid) -> tuple[list[Summand], list[Summand]]:
        """Return the gradients by the state of the running and of the terminal misfits, for a fixed scheme."""
        library, samples, statement = self._library, self._samples, self._library.statement
        running, terminal = [], []
        for each in statement.by_components("target"):
            mass = library.mass(each, samples.history(each.key("target_measure")))
            running.append(Summand(mass, grid.integral.weights, grid.integral.fraction))
            for placement in map(grid.placed, grid.scheme.forcings):
                counted = placement._replace(weights=placement.weights * (grid.integral.weights > 0))
                running += placed(target_load(library, samples, each, "target"), counted, -1)
        for each in statement.by_components("terminal_target"):
            weight = statement.numbers()[2][each.index]
            mass = library.mass(each, samples.history(each.key("target_measure")))
            terminal.append(Summand(mass, weight * grid.is_last))
            terminal += placed(target_load(library, samples, each, "terminal_target"), _terminal(grid), -weight)
        return running, terminal


def _running(grid: Grid) -> Placement:
    return grid.integral


def _terminal(grid: Grid) -> Placement:
    return Placement(grid.is_last, 1.0, grid.instants())


def target_load(library: Library, samples: Samples, component: Component, name: str) -> Track:
    """Return ∫gv for a running or terminal target g. Its quadrature is cheaper than the misfit's."""

    def load(target: Any, measure: ufl.Form) -> ufl.Form:
        return integral(times(target, component.of(library.v)), measure)

    histories = (samples.history(component.key(each)) for each in (name, "target_measure"))
    return library.form(("target's load", component.index), 1, load, *histories)


def expanded_misfits(
    library: Library, samples: Samples, grid: Grid, exact: dict[str, list[Summand]], centre: np.ndarray
) -> tuple[dict[str, list[Summand]], float]:
    """Return a scalar problem's misfits as polynomials about a state, which take no assembly, and their value there."""
    (component,) = library.statement.components
    found = {}
    total = 0.0
    measure = samples.history("target_measure")
    for part, name in (("tracking", "target"), ("terminal", "terminal_target")):
        for summand in exact.get(part, ()):
            if any(each.variables for key in (name, "target_measure") for each in samples.distinct(key)):
                continue
            load = target_load(library, samples, component, name)
            mass = library.mass(component, measure).derivative(STATE)
            assert mass is not None
            matrix = 2 * mass.at(0, centre, {})
            slopes, values = _slopes_and_values(library, grid, summand, load, matrix, centre)
            polynomial = Quadratic(library.discretisation.pattern, centre, matrix, slopes, values)
            found[part] = [replace(summand, term=polynomial, inputs={})]
            total += library.numbering.sum(summand.weights @ values)
    return found, total


def _slopes_and_values(
    library: Library, grid: Grid, misfit: Summand, load: Track, hessian: np.ndarray, centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a misfit's gradient and its value at the `centre` at each node, from its target's `load`."""
    count = grid.size if load.varies else 1
    instants = grid.instants()[:count]
    first = int(load.varies and not grid.scheme.is_centred)  # otherwise nothing reads the target at t₀
    term = load.over(instants[first:])
    slopes = np.zeros((count, len(centre)))
    values = np.zeros(count)
    for node in range(first, count):
        np.multiply(term.at(node, centre, {WHEN: instants}), -2, out=slopes[node])
        if misfit.weights[node] or not load.varies:
            values[node] = misfit.term.at(node, centre, misfit.inputs)[0]
    slopes += library.discretisation.pattern.multiply(hessian, centre)
    slopes = np.broadcast_to(mixed_at_all_nodes(slopes, misfit.fraction), (grid.size, len(centre)))
    return slopes, np.broadcast_to(values, grid.size)
