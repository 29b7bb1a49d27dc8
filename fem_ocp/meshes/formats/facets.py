"""Tags that come in a mesh of their own, which may number its points differently."""

import numpy as np
from scipy.spatial import KDTree

from ..raw import BadMesh, RawMesh, in_space, require_within


def add_facets(mesh: RawMesh, other: RawMesh) -> RawMesh:
    """Add the groups of `other` to `mesh`, and return `other` on the points of `mesh`."""
    points = in_space(mesh.points)
    theirs = in_space(other.points)
    numbers = np.arange(len(theirs))
    if not np.array_equal(points, theirs):
        used = np.unique(np.concatenate([block.nodes.ravel() for block in other.blocks]))
        require_within(used, len(theirs))
        candidates = np.unique(np.concatenate([block.nodes.ravel() for block in mesh.blocks]))
        require_within(candidates, len(points))
        distances, nearest = KDTree(points[candidates]).query(theirs[used])
        if distances.max() > 1e-6 * np.ptp(points[candidates], axis=0).max():
            raise BadMesh(
                f"its facets have a node at {theirs[used[distances.argmax()]]}, where the mesh has none; "
                "export both from the same mesh."
            )
        numbers = np.zeros_like(numbers)
        numbers[used] = candidates[nearest]
    other = other.renumbered(mesh.points, numbers)
    mesh.groups += other.groups
    return other
