"""Damping for the smoother, where the state is held at a bound and the control answers from nearby.

A line solve at such a node moves the adjoint until the node's own control meets the state's equation. If that control
is saturated or absent, the move is far too large for the neighbours that do answer, and the sweeps diverge. So the line
solve counts on as much control as can be felt from the node.
"""

import numpy as np

from ...kernels import compiled
from ...system.sparse import LocalRows

#: How many edges away a control is still felt.
HOPS = 6


def damping(
    kernels: compiled.Kernels,
    rows: LocalRows,
    links: np.ndarray,
    target: np.ndarray,
    step: np.ndarray,
    control: np.ndarray,
) -> np.ndarray:
    """Return what to add to the control's diagonal. It and the line's three diagonals are (row, level).

    Parameters
    ----------
    links
        For each entry of `rows`, the share of a disturbance that it passes on.
    """
    root = np.sqrt(control)
    for _ in range(HOPS):
        np.maximum(root, rows.multiply(kernels, links, root), out=root)
    felt = root**2
    gain = target * felt
    return np.asarray(np.maximum(felt - control, 0) * gain / (gain + step**2))
