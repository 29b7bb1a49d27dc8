"""The algebraic components that their equations do not simply determine.

The equation of a *multiplier*, such as a pressure, has no algebraic component in it, so only a step determines it: the
system has the index 2. A *floating* component, such as a potential without a ground, is free by a constant.
"""

import numpy as np

from ..forms.components import Component
from ..stepping.model import Model

#: A residual that changes by less than this share of its terms has not changed.
ROUNDING = 1e-11


def _uneven(model: Model, components: list[Component]) -> np.ndarray:
    """Return a consistent change of some components that is nowhere level."""
    numbering = model.discretisation.numbering
    change = np.zeros(numbering.size)
    for each in components:
        entries = numbering.components[each.index]
        change[entries] = 1 + np.sin(1 + numbering.numbers[entries] ** 2.0) / 2
    return change


def _response(model: Model, node: int, change: np.ndarray) -> np.ndarray:
    """Return the size of the change in each row of a node's residual."""
    start = model.first_guess
    with np.errstate(all="ignore"):
        before, after = (model.equation.residual(node, start, start + each) for each in (0, change))
        return abs(model.discretisation.numbering.consistent(after - before))


def multipliers(model: Model, algebraic: list[Component], is_free: np.ndarray) -> list[Component]:
    """Return those of the algebraic components that are multipliers."""
    numbering = model.discretisation.numbering
    response = _response(model, model.grid.ends[1], _uneven(model, algebraic))
    is_moved = is_free & (response != 0)
    return [each for each in algebraic if numbering.all(not is_moved[numbering.components[each.index]].any())]


def floating(model: Model, algebraic: list[Component], node: int) -> list[Component]:
    """Return those of the algebraic components to which a constant can be added at a node."""
    numbering = model.discretisation.numbering
    found = []
    for each in (each for each in algebraic if not each.shape):
        level = np.zeros(numbering.size)
        level[numbering.components[each.index]] = 1
        responses = [_response(model, node, change).max(initial=0) for change in (level, _uneven(model, [each]))]
        to_level, to_uneven = numbering.largest(np.array(responses))
        if to_level < ROUNDING * to_uneven:
            found.append(each)
    return found
