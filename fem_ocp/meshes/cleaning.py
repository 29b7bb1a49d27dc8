"""From all that a file holds to what Firedrake needs: cells of one shape, their corners, and tags."""

from dataclasses import dataclass

import numpy as np

from .curved import Geometry, curved_geometry
from .raw import BadMesh, Block, Group, RawMesh, Shape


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


def clean(raw: RawMesh) -> CleanMesh:
    """Keep the cells of the highest dimension, once each, and the points that they use."""
    block = _cells(raw)
    if block.nodes.min() < 0 or block.nodes.max() >= len(raw.points):
        raise BadMesh("its cells use nodes that it does not have, so it is damaged; export it again.")
    used = np.unique(block.nodes)
    if raw.may_be_cut and len(used) < len(raw.points):
        raise BadMesh("it ends abruptly with nodes left unused, so it is cut short; export or copy it again.")
    if not np.isfinite(raw.points[used]).all():
        raise BadMesh("some coordinates are NaN or infinite; export it again.")
    points = raw.points[:, _varying_axes(raw.points[used], block.shape.dimension)]
    # Gmsh 2.2 repeats a cell for each physical group that it is in.
    block.nodes = block.nodes[np.sort(np.unique(_row_numbers(block.corners), return_index=True)[1])]
    _require_extent(points, block)

    facets = block.corners[:, block.shape.facets].reshape(-1, len(block.shape.facets[0]))
    _, first, neighbours = np.unique(_row_numbers(facets), return_index=True, return_counts=True)
    if neighbours.max() > 2:
        raise BadMesh(
            "more than two cells meet at a facet, so cells overlap or branch; repair the geometry and mesh again."
        )
    facets = facets[first]
    regions, boundaries, names = _tags(raw.groups, block, facets, neighbours == 1)

    corners = np.unique(block.corners)
    return CleanMesh(
        shape=block.shape,
        points=points[corners],
        cells=np.searchsorted(corners, block.corners),
        regions=regions,
        boundaries={tag: np.searchsorted(corners, facets[some]) for tag, some in boundaries.items()},
        names=names,
        geometry=curved_geometry(block.shape, points[block.nodes])
        if block.nodes.shape != block.corners.shape
        else None,
    )


def _cells(raw: RawMesh) -> Block:
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dimension = max((block.shape.dimension for block in blocks), default=0)
    if dimension == 0:
        raise BadMesh("it has no cells; mesh the geometry before saving it.")
    blocks = [block for block in blocks if block.shape.dimension == dimension]
    kinds = sorted({f"{block.shape.name} ({block.nodes.shape[1]} nodes)" for block in blocks})
    cure = "mesh it again with only triangles, quadrilaterals, tetrahedra or hexahedra (in Gmsh, without Recombine)."
    if len(kinds) > 1:
        raise BadMesh(f"it mixes the cell types {' and '.join(kinds)}, and Firedrake takes one; {cure}")
    if not blocks[0].shape.facets:
        raise BadMesh(f"Firedrake has no cell of type {kinds[0]}; {cure}")
    return Block(blocks[0].shape, np.concatenate([block.nodes for block in blocks]))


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
    if flat.any():
        where = corners[flat.argmax()].mean(axis=0)
        raise BadMesh(f"{flat.sum()} of its cells are degenerate, one of them at {where}; remove them or mesh again.")


def _row_numbers(rows: np.ndarray) -> np.ndarray:
    """Number rows so that those with the same entries, in any order, get the same number."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    numbers = np.empty(len(rows), int)
    numbers[order] = np.cumsum(np.r_[False, (rows[order[1:]] != rows[order[:-1]]).any(axis=1)])
    return numbers


def _find(table: np.ndarray, groups: list[Group]) -> list[np.ndarray]:
    """Return the rows of `table` that are in each group."""
    wanted = [np.concatenate([table[:0], *(r for r in group.rows if r.shape[1] == table.shape[1])]) for group in groups]
    numbers = np.split(_row_numbers(np.concatenate([table, *wanted])), np.cumsum([len(table), *map(len, wanted)]))
    place = np.full(len(table) + sum(map(len, wanted)), -1)
    place[numbers[0]] = np.arange(len(table))
    return [np.setdiff1d(place[some], [-1]) for some in numbers[1:-1]]


def _tags(
    groups: list[Group], block: Block, facets: np.ndarray, exterior: np.ndarray
) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray], dict[str, int]]:
    """Return cells by id, facets by id, and ids by name. Groups without an id get the next free ones."""
    groups = [group for group in groups if group.id is None or group.id >= 0]
    of_cells, of_facets, of_points = (
        [group for group in groups if group.dimension == dimension]
        for dimension in (block.shape.dimension, block.shape.dimension - 1, None)
    )
    on_facets = list(zip(of_facets, _find(facets, of_facets), strict=True))
    for group in of_points:
        # A set of nodes stands for the boundary facets that it covers, or failing that the inner ones.
        covered = np.isin(facets, group.rows[0]).all(axis=1)
        group.id = None if any(other.id == group.id for other in of_facets) else group.id
        on_facets.append((group, np.flatnonzero(covered & exterior if (covered & exterior).any() else covered)))

    names: dict[str, int] = {}
    tables: list[dict[int, np.ndarray]] = []
    fresh = max((group.id or 0 for group in groups), default=0)
    for found in (list(zip(of_cells, _find(block.corners, of_cells), strict=True)), on_facets):
        table: dict[int, np.ndarray] = {}
        given: dict[tuple[str | None, int | None], int] = {}
        for group, members in (pair for pair in found if len(pair[1])):
            key = (group.name, group.dimension)
            if group.id is None and key not in given:
                given[key] = fresh = fresh + 1
            tag = given[key] if group.id is None else group.id
            table[tag] = np.union1d(table.get(tag, members), members)
            if group.name and names.setdefault(group.name, tag) != tag:
                names[f"{group.name} (boundary)" if tables else f"{group.name} ({tag})"] = tag
        tables.append(table)
    return tables[0], tables[1], dict(sorted(names.items(), key=lambda item: item[1]))
