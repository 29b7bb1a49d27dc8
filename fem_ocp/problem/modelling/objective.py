"""J's integrals, from the samples."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl

from ...all_at_once.system.schemes import Scheme
from ...common.scalars import step_lengths
from ...forms.components import Component
from ...forms.derivatives import STATE
from ...stepping.sums import Summand
from ...stepping.terms import Quadratic, Term, mixed_in_all_steps
from ..data.measures import integral
from ..data.samples import Samples
from .library import Library, control_symbol


def _mean_square(value: Any, measure: ufl.Form, *ends: Any) -> ufl.Form:
    mean = sum(ends) / len(ends) if len(ends) > 1 else sum(ends)
    return integral((value - mean) ** 2, measure)


def costs(library: Library, samples: Samples, scheme: Scheme, has_field: bool) -> dict[str, list[Summand]]:
    """Return J's integrals by name."""
    statement, theta = library.statement, scheme.theta
    gamma, _, terminal_weights = statement.numbers()
    lengths = np.append(0, step_lengths(samples.times))
    running = lengths * np.append(0, scheme.running_weights())
    is_paid = np.arange(len(lengths)) <= scheme.paid_steps
    paid = gamma / 2 * lengths * is_paid

    def square(kind: str, each: Component, value: Any, measure: str, name: str | None) -> Term:
        """Return ∫(value − the argument with this name)², or ∫value²."""
        ends = [samples.by_steps(each.key(name))] if name else []
        if name and theta < 1 and each.key(name) in samples.varying:
            ends.insert(0, [ends[0][0], *ends[0][:-1]])
        build = partial(_mean_square, value)
        return library.form((kind, each.index), 0, build, samples.by_steps(each.key(measure)), *ends)

    found: dict[str, list[Summand]] = {"tracking": []}
    for each in statement.components:
        state = each.of(library.y)
        if each in statement.by_components("target"):
            term = square("misfit", each, state, "target_measure", "target")
            found["tracking"].append(Summand(term, running / 2, theta))
        if each.key("terminal_target") in samples:
            term = square("misfit", each, state, "target_measure", "terminal_target")
            is_last = np.arange(len(lengths)) == samples.last
            weights = terminal_weights[each.index] / 2 * is_last
            found.setdefault("terminal", []).append(Summand(term, weights))
    if "state_cost" in samples:
        term = library.form("state_cost", 0, lambda form: form, samples.by_steps("state_cost"))
        found["state cost"] = [Summand(term, running, theta)]
    for each in statement.controlled:
        terms = found.setdefault("control", [])
        if has_field:
            control = library.discretisation.symbols[control_symbol(each)].coefficient
            terms.append(Summand(square("field's cost", each, control, "control_measure", None), paid))
        elif each.key("control") in samples and gamma:
            terms.append(Summand(square("control's cost", each, 0, "control_measure", "control"), paid))
    return found


def expanded_misfits(
    library: Library, samples: Samples, exact: dict[str, list[Summand]], centre: np.ndarray
) -> tuple[dict[str, list[Summand]], float]:
    """Return a scalar problem's misfits as polynomials about a state, and their value there.

    As in the all-at-once system, the target enters by its load ∫gv, which has a quadrature of its own.
    """

    def target_load(target: Any, measure: ufl.Form) -> ufl.Form:
        return integral(target * library.v, measure)

    def mass_action(measure: ufl.Form) -> ufl.Form:
        return integral(library.y * library.v, measure)

    found = {}
    total = 0.0
    measure = samples.by_steps("target_measure")
    for part, name in (("tracking", "target"), ("terminal", "terminal_target")):
        for summand in exact.get(part, ()):
            load = library.form("target's load", 1, target_load, samples.by_steps(name), measure)
            mass = library.form(("mass", 0), 1, mass_action, measure).derivative(STATE)
            assert mass is not None
            if any(each.variables for key in (name, "target_measure") for each in samples.distinct(key)):
                continue
            matrix = 2 * mass.at(0, centre, {})
            slopes, values = _slopes_and_values(library, summand, load, matrix, centre, name in samples.varying)
            polynomial = Quadratic(library.discretisation.pattern, centre, matrix, slopes, values)
            found[part] = [replace(summand, term=polynomial)]
            steps = np.flatnonzero(summand.weights).tolist()
            total += library.numbering.sum(summand.weights[steps] @ values[steps])
    return found, total


def _slopes_and_values(
    library: Library, misfit: Summand, load: Term, hessian: np.ndarray, centre: np.ndarray, varies: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return a misfit's gradient and its value at the `centre` in each step, from its target's `load`."""
    times = len(misfit.weights) if varies else 1
    slopes = np.empty((times, len(centre)))
    values = np.zeros(times)
    for time in range(times):
        np.multiply(load.at(time, centre, {}), -2, out=slopes[time])
        values[time] = misfit.term.at(time, centre, {})[0]
    slopes += library.discretisation.pattern.multiply(hessian, centre)
    steps = len(misfit.weights)
    slopes = np.broadcast_to(mixed_in_all_steps(slopes, misfit.fraction), (steps, len(centre)))
    return slopes, np.broadcast_to(values, steps)
