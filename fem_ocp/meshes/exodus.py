"""Exodus II files, with the block ids and side sets that meshio's reader drops."""

from pathlib import Path
from typing import Any

import numpy as np

from .raw import Block, Group, RawMesh, shape_named


def read_exodus(content: bytes, path: Path) -> RawMesh:
    """Read element blocks, side sets and node sets."""
    import netCDF4

    # From memory, since on disk a file that is cut short reads as zeros.
    with netCDF4.Dataset("mesh", memory=content) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        data = file.variables
        points = (
            data["coord"][:].T
            if "coord" in data
            else np.column_stack([data[f"coord{x}"][:] for x in "xyz" if f"coord{x}" in data])
        )
        blocks, groups = [], []
        for nodes, _, tag, name in _sets(data, "eb", "connect"):
            blocks.append(Block(shape_named(nodes.elem_type, nodes.shape[1]), nodes[:].astype(np.int64) - 1))
            groups.append(Group(blocks[-1].shape.dimension, [blocks[-1].corners], tag, name))
        for elements, number, tag, name in _sets(data, "ss", "elem_ss"):
            elements, sides = elements[:] - 1, data[f"side_ss{number}"][:] - 1
            for block in blocks:
                # A shell's first two sides are its faces.
                first = 2 if block.shape.dimension == 2 and points.shape[1] == 3 else 0
                inside = (elements >= 0) & (elements < len(block.nodes))
                rows = [
                    block.nodes[elements[inside & (sides == first + k)]][:, facet]
                    for k, facet in enumerate(block.shape.facets)
                ]
                groups.append(Group(block.shape.dimension - 1, rows, tag, name))
                elements = elements - len(block.nodes)
        groups += [Group(None, [nodes[:] - 1], tag, name) for nodes, _, tag, name in _sets(data, "ns", "node_ns")]
    return RawMesh(np.asarray(points, float), blocks, groups)


def _sets(data: Any, kind: str, variable: str) -> list[tuple[Any, int, int, str | None]]:
    """Return the variable, number, id and name of each block or set of one kind."""
    ids = data[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in data else []
    names = (
        [row.tobytes().split(b"\0")[0].decode(errors="replace").strip() for row in data[f"{kind}_names"][:]]
        if f"{kind}_names" in data
        else []
    )
    return [
        (data[f"{variable}{k + 1}"], k + 1, tag, (names[k] if names else "") or None)
        for k, tag in enumerate(ids)
        if f"{variable}{k + 1}" in data
    ]
