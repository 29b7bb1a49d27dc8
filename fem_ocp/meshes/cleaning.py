"""From all that a file holds to what Firedrake needs: cells of one shape, their corners, and tags."""

from dataclasses import dataclass

import numpy as np

from .curved import Geometry, curved_geometry
from .files import require_utf8
from .raw import BadMesh, Block, RawMesh, Shape, require_within
from .seams import fused_numbers, refuse_seams
from .tagging import resolve_tags, row_numbers


@dataclass
class CleanMesh:
    """Every point is a corner. Regions are cell numbers by id, and boundaries rows of corners by id."""

    shape: Shape
    points: np.ndarray
    cells: np.ndarray
    regions: dict[int, np.ndarray]
    boundaries: dict[int, np.ndarray]
    names: dict[str, int]
    geometry: Geometry | None


def clean(raw: RawMesh, merge: bool | None) -> CleanMesh:
    """Keep the cells of the highest dimension, once each, and the points that they use."""
    block = _cells(raw)
    require_within(block.nodes, len(raw.points))
    used = np.unique(block.nodes)
    if raw.may_be_cut and len(np.unique(np.concatenate([b.nodes.ravel() for b in raw.blocks]))) < len(raw.points):
        raise BadMesh(
            "it ends abruptly with nodes left unused, so it may be cut short; copy it again or, if it is whole, end "
            "it with its format's end mark and a line break."
        )
    if not (abs(raw.points[used]) < 1e100).all():
        raise BadMesh("some coordinates are NaN or infinite; export it again.")
    points = raw.points[:, _varying_axes(raw.points[used], block.shape.dimension)]
    _require_extent(points, block)
    block, facets, exterior = _topology(block)
    if merge:
        raw = raw.renumbered(raw.points, fused_numbers(points, block, facets[exterior]))
        block, facets, exterior = _topology(_cells(raw))
    if merge is not False:
        refuse_seams(points, block, facets[exterior])
    regions, boundaries, names = resolve_tags(raw.groups, block, facets, exterior)
    for name in names:
        require_utf8(name)

    corners = np.unique(block.corners)
    return CleanMesh(
        shape=block.shape,
        points=points[corners],
        cells=np.searchsorted(corners, block.corners),
        regions=regions,
        boundaries={tag: np.searchsorted(corners, facets[some]) for tag, some in boundaries.items()},
        names=names,
        geometry=curved_geometry(block.element, points[block.nodes]),
    )


def _cells(raw: RawMesh) -> Block:
    if raw.dimension == 0:
        raise BadMesh("it has no cells; mesh the geometry before saving it.")
    blocks = [block for block in raw.blocks if len(block.nodes) and block.shape.dimension == raw.dimension]
    kinds = sorted(f"{each.shape.name} ({each.size} nodes)" for each in {block.element for block in blocks})
    cure = "mesh it again with only triangles, quadrilaterals, tetrahedra or hexahedra (in Gmsh, without Recombine)."
    if len(kinds) > 1:
        raise BadMesh(f"it mixes the cell types {' and '.join(kinds)}, and Firedrake takes one; {cure}")
    if not blocks[0].shape.facets:
        raise BadMesh(f"Firedrake has no cell of type {kinds[0]}; {cure}")
    return Block(blocks[0].element, np.concatenate([block.nodes for block in blocks]))


def _topology(block: Block) -> tuple[Block, np.ndarray, np.ndarray]:
    """Return the cells once each, the facets by their corners, and which of those lie on the boundary."""
    # Gmsh 2.2 repeats a cell for each physical group that it is in.
    block = Block(block.element, block.nodes[np.sort(np.unique(row_numbers(block.corners), return_index=True)[1])])
    facets = block.corners[:, block.shape.facets].reshape(-1, len(block.shape.facets[0]))
    _, first, neighbours = np.unique(row_numbers(facets), return_index=True, return_counts=True)
    if neighbours.max() > 2:
        raise BadMesh(
            "more than two cells meet at a facet, so cells overlap or branch; repair the geometry and mesh again."
        )
    return block, facets[first], neighbours == 1


def _varying_axes(points: np.ndarray, dimension: int) -> list[int]:
    """Drop the axes along which a flat mesh has no extent."""
    extent = np.ptp(points, axis=0)
    axes = np.flatnonzero(extent > 1e-10 * extent.max()).tolist()
    if len(axes) < dimension:
        raise BadMesh(f"its cells have {dimension} dimensions and its points only {len(axes)}; export it again.")
    return axes


def _require_extent(points: np.ndarray, block: Block) -> None:
    """Refuse cells without length, area or volume, judged by the Jacobian at their centres."""
    reference = np.array(block.shape.corners, float)
    slopes = np.linalg.pinv(reference - reference.mean(axis=0))
    corners = points[block.corners]
    jacobians = slopes @ (corners - corners[:, :1])
    gram = jacobians @ jacobians.swapaxes(1, 2)
    square = jacobians.shape[1] == jacobians.shape[2]
    volumes = abs(np.linalg.det(jacobians)) if square else np.sqrt(abs(np.linalg.det(gram)))
    flat = volumes <= 1e-14 * np.sqrt(gram.diagonal(axis1=1, axis2=2).prod(axis=1))
    flat |= (np.diff(np.sort(block.corners), axis=1) == 0).any(axis=1)
    if flat.any():
        where = corners[flat.argmax()].mean(axis=0)
        raise BadMesh(f"{flat.sum()} of its cells are degenerate, one of them at {where}; remove them or mesh again.")
