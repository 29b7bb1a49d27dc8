"""Whether the root of a node's equation is the one that shorter steps lead to.

A long step can have further roots, beyond an equilibrium that the true state never passes, or beyond a law's pole.
Such a root is known by the flow: on the way there it points back, and at the root it points onwards. A monotone law,
such as conduction or radiation, can never do that. The flow is compared with that at two states on the way: the
start, and where the entries that have changed sign are zero.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .equation import Equation
from .terms import mixed

#: The flow must have turned by this share of the capacity, over more than this share of the state's size.
TURN, ROUNDING = 0.05, 1e-10


def is_off_branch(equation: Equation, node: int, before: np.ndarray, after: np.ndarray, may_grow: bool) -> bool:
    """Return whether a root is one that the state cannot reach. The start is tried only if the state `may_grow`."""
    numbering = equation.discretisation.numbering
    root = mixed(before, after, equation.grid.scheme.standing)
    has_crossed = (before < 0) != (root < 0)
    masks: list[Any] = [(has_crossed, 0.0)] if not numbering.all(not has_crossed.any()) else []
    masks += [(np.ones(len(root), bool), before)] if may_grow else []
    onwards = None
    for way in _ways_back(root, masks, numbering.components):
        reach, size = numbering.largest(np.array([abs(way).max(initial=0), abs(root[way != 0]).max(initial=0)]))
        if not reach > ROUNDING * size:
            continue
        if onwards is None:
            onwards = equation.residual(node, root, root)
        if not (at_root := numbering.sum(way @ onwards)) > 0:
            continue
        at_start = numbering.sum(way @ equation.residual(node, root + way, root + way))
        if (
            at_start <= 0
            and at_root - at_start > TURN * numbering.sum(way @ equation.storage.residual(node, root, root + way)) > 0
        ):
            return True
    return False


def _ways_back(
    root: np.ndarray, masks: list[tuple[np.ndarray, np.ndarray | float]], components: list[slice]
) -> Iterator[np.ndarray]:
    """Yield the changes that take one component of a root to some values, where a mask says so."""
    for mask, values in masks:
        change = np.where(mask, values - root, 0)
        for entries in components:
            way = np.zeros(len(root))
            way[entries] = change[entries]
            yield way
