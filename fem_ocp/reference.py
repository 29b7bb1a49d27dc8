"""Where a space's nodes lie on the reference cell."""

from typing import Any

import numpy as np


def reference_points(space: Any) -> np.ndarray:
    """Return the nodes of a Lagrange space, in the order of each cell's degrees of freedom."""
    element = getattr(space.finat_element, "base_element", space.finat_element)
    return np.array(element.dual_basis[1].points)
