"""From a file's groups to Firedrake's ids on cells and facets."""

from dataclasses import replace

import numpy as np

from .raw import BadMesh, Block, Group

LARGEST_ID = 2**31 - 1


def row_numbers(rows: np.ndarray) -> np.ndarray:
    """Number rows so that those with the same entries, in any order, get the same number, in their sorted order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T[::-1])
    numbers = np.empty(len(rows), int)
    numbers[order] = np.cumsum(np.r_[False, (rows[order[1:]] != rows[order[:-1]]).any(axis=1)])
    return numbers


def _find(table: np.ndarray, groups: list[Group]) -> list[np.ndarray]:
    """Return the rows of `table` that are in each group."""
    wanted = [np.concatenate([table[:0], *(r for r in group.rows if r.shape[1] == table.shape[1])]) for group in groups]
    numbers = np.split(row_numbers(np.concatenate([table, *wanted])), np.cumsum([len(table), *map(len, wanted)]))
    place = np.full(len(table) + sum(map(len, wanted)), -1)
    place[numbers[0]] = np.arange(len(table))
    found = [place[some] for some in numbers[1:-1]]
    astray = [g for g, some in zip(groups, found, strict=True) if (some >= 0).sum() < sum(map(len, g.rows))]
    if labels := [repr(group.name or group.id) for group in astray if group.name or group.id]:
        raise BadMesh(
            f"some elements tagged {', '.join(labels[:8])} are no facets of its cells. Export it without them, or if "
            "their nodes coincide with the cells', say merge=True."
        )
    return [np.setdiff1d(some, [-1]) for some in found]


def _outline(nodes: Group, of_cells: list[Group], block: Block, facets: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """Return the inner facets that a set of nodes covers, but for those inside the region that it stands for."""
    namesakes = [group for group in of_cells if group.name and group.name == nodes.name]
    inside = np.asarray(np.isin(block.corners, np.concatenate(nodes.rows)).all(axis=1))
    if namesakes:
        inside &= np.isin(range(len(inside)), np.concatenate(_find(block.corners, namesakes)))
    sides = block.corners[inside][:, block.shape.facets].reshape(-1, facets.shape[1])
    numbers = row_numbers(np.concatenate([facets, sides]))
    neighbours = np.bincount(numbers[len(facets) :], minlength=len(facets))[numbers[: len(facets)]]
    return np.flatnonzero(neighbours == 1 if namesakes and inside.any() else covered & (neighbours < 2))


def resolve_tags(
    groups: list[Group], block: Block, facets: np.ndarray, exterior: np.ndarray
) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray], dict[str, int]]:
    """Return cells by id, facets by id, and ids by name. Groups without an id get the next free ones."""
    # Firedrake's ids are not negative and have 32 bits. Any other id becomes a name.
    groups = [
        group if 0 <= (group.id or 0) <= LARGEST_ID else replace(group, id=None, name=group.name or str(group.id))
        for group in groups
    ]
    of_cells, of_facets, of_points = (
        [group for group in groups if group.dimension == dimension]
        for dimension in (block.shape.dimension, block.shape.dimension - 1, None)
    )
    on_facets = [
        (group, members[exterior[members]] if group.exterior else members)
        for group, members in zip(of_facets, _find(facets, of_facets), strict=True)
    ]
    for group in of_points:
        # A set of nodes stands for the boundary facets that it covers, or failing that the inner ones.
        covered = np.asarray(np.isin(facets, np.concatenate(group.rows)).all(axis=1))
        group = replace(group, id=None) if any(other.id == group.id for other in of_facets) else group
        outer = np.flatnonzero(covered & exterior) if (covered & exterior).any() else None
        on_facets.append((group, _outline(group, of_cells, block, facets, covered) if outer is None else outer))

    names: dict[str, int] = {}
    tables: list[dict[int, np.ndarray]] = []
    taken = {group.id or 0 for group in groups}
    highest = max(taken, default=0)
    free = (tag for tag in range(highest + 1 if highest < LARGEST_ID // 2 else 1, LARGEST_ID) if tag not in taken)
    for found in (list(zip(of_cells, _find(block.corners, of_cells), strict=True)), on_facets):
        table: dict[int, np.ndarray] = {}
        given: dict[tuple[str | None, int | None], int] = {}
        for group, members in (pair for pair in found if len(pair[1])):
            key = (group.name, group.dimension)
            if group.id is None and key not in given:
                given[key] = next(free)
            tag = given[key] if group.id is None else group.id
            table[tag] = np.union1d(table.get(tag, members), members)
            for name in filter(None, (group.name, group.alias)):
                if names.setdefault(name, tag) != tag:
                    second = f"{name} (boundary)"
                    names[second if tables and names.get(second, tag) == tag else f"{name} ({tag})"] = tag
        tables.append(table)
    return tables[0], tables[1], dict(sorted(names.items(), key=lambda item: item[1]))
