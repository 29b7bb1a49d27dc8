"""The limits on the actuators, on a control field and on the state, from the samples."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from ..common.actuators import Actuators
from ..data.device_data import actuator_key, history
from ..data.histories import History
from ..data.samples import Samples
from ..forms.components import Component
from ..stepping.model import StateBounds
from ..stepping.terms import Inputs
from ..time.grid import Grid, Places
from .equation import Rows
from .library import Library

#: A lower bound may lie above the upper one by this share of their size, through rounding.
OVERLAP = 1e-12
#: For a lower and for an upper bound, the function that takes the tighter of two. The other takes the looser.
TIGHTER = np.maximum, np.minimum


def actuators(library: Library, samples: Samples) -> Actuators:
    """Return the actuators' prices and limits. Under the adaptive scheme, those hold throughout each step."""
    statement = library.statement
    names = list(statement.actuators)

    def by_steps(part: str, over_step: Callable[[History], np.ndarray] | None = None) -> np.ndarray:
        """Return one part of all actuators, as (step 1 … N, actuator)."""
        keys = [actuator_key(name, part) for name in names]
        if over_step and statement.scheme.is_adaptive:
            rows = [over_step(samples.history(key)) for key in keys]
        else:
            rows = [history(samples, key)[1:] for key in keys]
        return np.reshape(rows, (len(names), samples.last)).T

    def refuse_crossing(lower: np.ndarray, upper: np.ndarray, cause: str) -> None:
        for step, number in np.argwhere(_is_crossed(lower, upper)):
            raise ValueError(f"{actuator_key(names[number], 'bounds')} {cause.format(samples.times[step + 1])}.")

    lower = by_steps("bounds[0]", lambda each: each.step_extremes(1))
    upper = by_steps("bounds[1]", lambda each: each.step_extremes(-1))
    # No held amplitude can stay between bounds that move by more than they are apart. Those hold at the step's end.
    is_moving = _is_crossed(lower, upper)
    previous_keys = [actuator_key(name, "previous") for name in names]
    found = Actuators(
        lower=np.where(is_moving, by_steps("bounds[0]"), lower),
        upper=np.where(is_moving, by_steps("bounds[1]"), upper),
        price=by_steps("price", History.step_means),
        rate_weight=by_steps("rate_weight")[0],
        max_rate=by_steps("max_rate")[0],
        previous=np.array([samples.first(key).value if key in samples else np.nan for key in previous_keys]),
        steps=samples.steps.lengths,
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


def _is_crossed(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.asarray(lower - upper > OVERLAP * np.minimum(abs(lower), abs(upper)))


def bound_at(bound: History, side: int, grid: Grid, places: Places, values: Callable[[Any], Any]) -> np.ndarray:
    """Return one `side` of a limit at some places, as (place, …). `values` turns a sample into its numbers.

    Where a limit jumps, the tighter of its two values holds, since the state does not jump. Between the entries of a
    sequence, the looser one holds, and so it does between the middles of two steps.
    """
    if not bound.varies:
        value = values(bound.first)
        return np.broadcast_to(value, (len(places.node), *np.shape(value)))
    steps, data, instants = grid.steps, bound.data, grid.instants()
    known: dict[int, Any] = {}

    def combined(function: Any, samples: list[Any]) -> Any:
        for each in samples:
            if id(each) not in known:
                known[id(each)] = values(each)
        return reduce(function, (known[id(each)] for each in samples))

    def at(node: int, fraction: float) -> Any:
        instant = instants[node]
        step, is_end = instant.step * (node > 0), instant.fraction == 1
        if not grid.scheme.is_adaptive:
            is_between = fraction != grid.scheme.standing and step < steps.count
            return combined(TIGHTER[1 - side], list(map(bound.of_step, range(step, step + 1 + is_between))))
        if data.is_linear_sequence:
            return combined(
                TIGHTER[1 - side], [bound.at(steps.end(each)) for each in range(step - (not is_end), step + 1)]
            )
        beside = [instant, steps.end(step)] if is_end else [instant]
        if instant.side and instant.time < steps.final_time:
            beside.append(steps.instant(step + 1, 0.0, side=1) if is_end else instant._replace(side=1))
        return combined(TIGHTER[side], list(map(bound.at, beside)))

    return np.array(list(map(at, places.node.tolist(), places.fraction.tolist())))


def nodal_bounds(
    library: Library, samples: Samples, name: str, component: Component, chosen: np.ndarray, grid: Grid, places: Places
) -> list[np.ndarray]:
    """Return a component's lower and upper bound (place, node), at some of the nodes that its Functions have."""

    def values(sample: Any) -> np.ndarray:
        return np.asarray(library.nodal(component.space, sample)[chosen])

    lower, upper = (bound_at(samples.history(f"{name}[{side}]"), side, grid, places, values) for side in (0, 1))
    varies = any(each.startswith(name) for each in samples.varying)
    first = slice(None if varies else 1)
    is_ordered = ((lower[first] <= upper[first]) & (lower[first] < np.inf) & (upper[first] > -np.inf)).all(axis=1)
    for place in np.flatnonzero(library.numbering.sum(1 * ~is_ordered)):
        when = f" at t = {grid.times[places.node[place]]:g}" if varies else ""
        raise ValueError(f"{name} has a lower bound above the upper one, or NaN, somewhere{when}; give (lower, upper).")
    return [lower, upper]


def bounded_entries(library: Library, samples: Samples, rows: Rows, inputs: Inputs, component: Component) -> np.ndarray:
    """Return the owned free entries that the measure of a component's `state_bounds` touches."""
    name, numbering = component.key("state_bounds"), library.numbering
    is_touched = library.touched(component, samples.history(f"{name}[2]"), inputs)
    entries = np.flatnonzero(is_touched & rows.free & numbering.is_owned)
    if not numbering.sum(len(entries)):
        raise ValueError(f"{name} has a measure that touches Dirichlet nodes only; choose another.")
    return entries


def state_bounds(
    library: Library, samples: Samples, rows: Rows, inputs: Inputs, grid: Grid, places: Places
) -> StateBounds | None:
    """Return the state's bounds at some places in time, at the free nodes that their measures touch."""
    statement, numbering = library.statement, library.numbering
    parts = []
    for each in statement.by_components("state_bounds"):
        name = each.key("state_bounds")
        entries = bounded_entries(library, samples, rows, inputs, each)
        nodes = entries - numbering.components[each.index].start
        parts.append((entries, *nodal_bounds(library, samples, name, each, nodes, grid, places)))
    if not parts:
        return None
    entries, lower, upper = parts[0] if len(parts) == 1 else map(np.hstack, zip(*parts, strict=True))
    return StateBounds(entries, places, lower, upper)
