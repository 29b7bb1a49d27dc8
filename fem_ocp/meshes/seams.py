"""Places where cells touch but share no nodes. No heat crosses such a seam."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .raw import BadMesh, Block

#: Points coincide if they are closer than this fraction of their cells' shortest edge.
TOLERANCE = 1e-4
# The nodes that are tried against a facet, of those nearest to its centre, and the most that coincide.
NEIGHBOURS = 12


def _reach(points: np.ndarray, block: Block) -> np.ndarray:
    """Return, for each point, the distance within which another coincides with it."""
    corners = points[block.corners]
    shortest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)
    reach = np.full(len(points), np.inf)
    np.minimum.at(reach, block.corners, TOLERANCE * shortest[:, None])
    return reach


def fused_numbers(points: np.ndarray, block: Block, boundary: np.ndarray) -> np.ndarray:
    """Return for each point the first one that it coincides with. `boundary` has the corners of the outer facets."""
    numbers = np.arange(len(points))
    nodes = np.unique(boundary)
    if len(nodes) < 2:
        return numbers
    # Nodes that no cell uses, such as those of separate surface elements, are fused with the boundary's too.
    others = np.setdiff1d(np.flatnonzero(np.isfinite(points).all(axis=1)), block.nodes)
    reach = _reach(points, block)
    tried = np.concatenate([nodes, others])
    distances, nearest = KDTree(points[nodes]).query(points[tried], min(NEIGHBOURS, len(nodes)))
    rows, columns = np.nonzero(distances <= np.minimum(reach[tried, None], reach[nodes[nearest]]))
    links = scipy.sparse.coo_array((np.ones(len(rows)), (rows, nearest[rows, columns])), shape=(len(tried),) * 2)
    clusters = connected_components(links, directed=False)[1]
    numbers[tried] = tried[np.unique(clusters, return_index=True)[1][clusters]]
    return numbers


def refuse_seams(points: np.ndarray, block: Block, boundary: np.ndarray) -> None:
    """Refuse boundary nodes that coincide, or that lie on a boundary facet which is not theirs."""
    twins = np.flatnonzero(fused_numbers(points, block, boundary) != np.arange(len(points)))
    if len(twins := np.intersect1d(twins, boundary)):
        raise BadMesh(
            f"pieces of it touch but share no nodes: {len(twins)} nodes coincide with others, one at "
            f"{points[twins[0]]}. Say merge=True to fuse them, or merge=False if no heat is to pass there."
        )
    if len(hanging := _hanging_nodes(points, block, boundary)):
        raise BadMesh(
            f"pieces of it touch but share no nodes, as at {points[hanging[0]]}. Their nodes do not match, so "
            "merge=True cannot fuse them; mesh the pieces together, or say merge=False if no heat is to pass there."
        )


def _hanging_nodes(points: np.ndarray, block: Block, boundary: np.ndarray) -> np.ndarray:
    if boundary.shape[1] == 1 or len(boundary) == 0:
        return np.zeros(0, int)
    nodes = np.unique(boundary)
    simplices = [boundary] if boundary.shape[1] < 4 else [boundary[:, :3], boundary[:, [0, 2, 3]]]
    tried = nodes[KDTree(points[nodes]).query(points[boundary].mean(axis=1), min(NEIGHBOURS, len(nodes)))[1]]
    hanging = np.zeros(tried.shape, bool)
    for corners in simplices:
        sides, offsets = (points[some] - points[corners[:, :1]] for some in (corners[:, 1:], tried))
        weights = offsets @ np.linalg.pinv(sides)
        inside = (weights >= -TOLERANCE).all(axis=2) & (weights.sum(axis=2) <= 1 + TOLERANCE)
        hanging |= inside & (np.linalg.norm(offsets - weights @ sides, axis=2) <= _reach(points, block)[tried])
    return tried[hanging & (tried[:, :, None] != boundary[:, None]).all(axis=2)]
