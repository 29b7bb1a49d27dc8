"""Damping for the smoother, where the weights of target and control differ much between neighbours.

A line solve moves a node's fields as if its neighbours stood still. If they answer strongly, as a free control does
beside a state that is held, or a tracked state beside a cheap control, the move is far too large and the sweeps
diverge. So the line solve counts on as much control as can be felt from the node, and takes the diagonal of the Schur
complement that is left when the neighbours are eliminated.
"""

import numpy as np

from ....kernels import compiled
from ...system.sparse import LocalRows

#: How many edges away a control is still felt.
HOPS = 6
#: Neighbours that move together answer about this much more than the sum of their single answers.
COHERENCE = 1.5


def damping(
    kernels: compiled.Kernels,
    rows: LocalRows,
    links: np.ndarray,
    target: np.ndarray,
    step: np.ndarray,
    control: np.ndarray,
    is_held: bool,
) -> np.ndarray:
    """Return what to add to the target's and the control's diagonal, as (row, 2, level), from the line's three.

    Parameters
    ----------
    links
        For each entry of `rows`, the share of a disturbance that it passes on.
    is_held
        Whether a penalty holds the state anywhere.
    """
    squared = step**2 + np.finfo(step.dtype).tiny
    own = [target, control]
    if is_held:
        root = np.sqrt(control)
        for _ in range(HOPS):
            np.maximum(root, rows.multiply(kernels, links, root), out=root)
        gain = target * root**2
        own[1] = control + np.maximum(root**2 - control, 0) * gain / (gain + squared)
    schur = own
    for _ in range(2):
        answer = COHERENCE * squared / (schur[0] * schur[1] + squared)
        schur = [a + rows.multiply(kernels, links**2, answer * b) for a, b in zip(own, schur, strict=True)]
    gain = schur[0] * schur[1]
    share = gain / (gain + squared) if is_held else 1
    return np.stack([share * (schur[0] - target), share * (schur[1] - control)], axis=1)
