"""The limits on the actuators, on a control field and on the state, from the samples."""

import numpy as np

from ...common.actuators import Actuators
from ...common.scalars import step_lengths
from ...forms.components import Component
from ...stepping.model import StateBounds
from ...stepping.terms import Inputs
from ..data.device_data import actuator_key, history
from ..data.samples import Samples
from .equation import Rows
from .library import Library

#: A lower bound may lie above the upper one by this share of their size, through rounding.
OVERLAP = 1e-12


def actuators(library: Library, samples: Samples) -> Actuators:
    """Return the actuators' prices and limits."""
    statement = library.statement
    names = list(statement.actuators)

    def by_steps(part: str) -> np.ndarray:
        """Return one part of all actuators, as (step 1 … N, actuator)."""
        rows = [history(samples, actuator_key(name, part))[1:] for name in names]
        return np.reshape(rows, (len(names), samples.last)).T

    def refuse_crossing(lower: np.ndarray, upper: np.ndarray, cause: str) -> None:
        is_crossed = lower - upper > OVERLAP * np.minimum(abs(lower), abs(upper))
        for step, number in np.argwhere(is_crossed):
            raise ValueError(f"{actuator_key(names[number], 'bounds')} {cause.format(samples.times[step + 1])}.")

    previous_keys = [actuator_key(name, "previous") for name in names]
    found = Actuators(
        lower=by_steps("bounds[0]"),
        upper=by_steps("bounds[1]"),
        price=by_steps("price"),
        rate_weight=by_steps("rate_weight")[0],
        max_rate=by_steps("max_rate")[0],
        previous=np.array([samples.first(key).value if key in samples else np.nan for key in previous_keys]),
        steps=step_lengths(samples.times),
        gamma=statement.numbers()[0],
        is_periodic=statement.is_periodic,
    )
    lowest, highest = found.reachable
    refuse_crossing(found.lower, found.upper, "has a lower bound above the upper one at t = {:g}; give (lower, upper)")
    refuse_crossing(
        lowest,
        highest,
        "changes faster around t = {:g} than max_rate can follow from previous on; raise that, or widen them",
    )
    return found


def nodal_bounds(
    library: Library, samples: Samples, argument: str, component: Component, chosen: np.ndarray
) -> list[np.ndarray]:
    """Return a component's lower and upper bound (step 1 … N, node), at some of the nodes that its Functions have."""
    name = component.key(argument)
    sides = []
    for key in (f"{name}[0]", f"{name}[1]"):
        rows = {id(each): library.nodal(component.space, each)[chosen] for each in samples.distinct(key)}
        by_steps = [rows[id(each)] for each in samples.by_steps(key)[1:]]
        is_steady = key not in samples.varying
        sides.append(np.broadcast_to(by_steps[0], (samples.last, len(chosen))) if is_steady else np.array(by_steps))
    lower, upper = sides
    is_ordered = ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all(axis=1)
    for step in np.flatnonzero(library.numbering.sum(1 * ~is_ordered)):
        varies = any(each.startswith(name) for each in samples.varying)
        when = f" at t = {samples.times[step + 1]:g}" if varies else ""
        raise ValueError(f"{name} has a lower bound above the upper one, or NaN, somewhere{when}; give (lower, upper).")
    return sides


def state_bounds(library: Library, samples: Samples, rows: Rows, inputs: Inputs) -> StateBounds | None:
    """Return the state's bounds at the free nodes that their measures touch."""
    statement, numbering = library.statement, library.numbering
    parts = []
    for each in statement.by_components("state_bounds"):
        name = each.key("state_bounds")
        is_bounded = library.touched(each, samples.first(f"{name}[2]"), inputs) & rows["free"] & numbering.is_owned
        entries = np.flatnonzero(is_bounded)
        if not numbering.sum(len(entries)):
            raise ValueError(f"{name} has a measure that touches Dirichlet nodes only; choose another.")
        nodes = entries - numbering.components[each.index].start
        parts.append((entries, *nodal_bounds(library, samples, "state_bounds", each, nodes)))
    if not parts:
        return None
    entries, lower, upper = parts[0] if len(parts) == 1 else map(np.hstack, zip(*parts, strict=True))
    return StateBounds(entries, statement.scheme_type.theta, lower, upper)
