"""Exodus II files."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..elements import SHAPES, quadratic
from ..raw import LINE, QUADRILATERAL, TRIANGLE, BadMesh, Block, Element, Group, RawMesh
from .hdf5 import read_array

# How the names of element types start, in the order of `SHAPES`.
WORDS = ("SPHERE|CIRCLE", "BAR|BEAM|TRUSS|EDGE|LINE|ROD", "TRI", "QUAD", "TET", "HEX", "WEDGE", "PYR")
SHELLS = {2: LINE, 3: TRIANGLE, 6: TRIANGLE, 4: QUADRILATERAL, 8: QUADRILATERAL, 9: QUADRILATERAL}


def read_exodus(content: bytes, path: Path) -> RawMesh:
    """Read element blocks, side sets, element sets and node sets."""
    import netCDF4

    # From memory, since on disk a file that is cut short reads as zeros.
    with netCDF4.Dataset("mesh", memory=content) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        data = file.variables

        def values(name: str) -> np.ndarray:
            return read_array(data[name], len(content))

        def numbers(name: str) -> np.ndarray:
            return values(name).astype(np.int64) - 1

        for name in ("face_fs1", "edge_es1"):
            if name in data:
                raise BadMesh(f"it has a face or edge set ({name}); export it as a side set.")
        axes = [values(f"coord{x}") for x in "xyz" if f"coord{x}" in data]
        points = np.column_stack(axes) if axes else values("coord").T
        blocks, types, groups = [], [], []
        for number, tag, label in _sets(data, values, "eb", "connect"):
            types.append(data[f"connect{number}"].elem_type.upper())
            nodes = numbers(f"connect{number}")
            blocks.append(Block(_element(types[-1], nodes.shape[-1]), nodes))
            groups.append(Group(blocks[-1].shape.dimension, [blocks[-1].corners], tag, label))
        side_sets = [
            (numbers(f"elem_ss{number}"), numbers(f"side_ss{number}"), tag, label)
            for number, tag, label in _sets(data, values, "ss", "elem_ss")
        ]
        element_sets = [
            (numbers(f"elem_els{n}"), tag, label) for n, tag, label in _sets(data, values, "els", "elem_els")
        ]
        groups += _on_elements(blocks, types, side_sets, element_sets)
        groups += [
            Group(None, [numbers(f"node_ns{n}")], tag, label) for n, tag, label in _sets(data, values, "ns", "node_ns")
        ]
    return RawMesh(np.asarray(points, float), blocks, groups)


def _element(name: str, size: int) -> Element:
    shape = next((shape for shape, words in zip(SHAPES, WORDS, strict=True) if re.match(words, name)), None)
    shape = SHELLS.get(size) if name.startswith("SHELL") else shape
    if shape is None:
        raise BadMesh(
            f"it has cells of type '{name}'; mesh it with triangles, quadrilaterals, tetrahedra or hexahedra."
        )
    return quadratic(shape, size, "Exodus")


def _on_elements(
    blocks: list[Block], types: list[str], side_sets: list[tuple[Any, ...]], element_sets: list[tuple[Any, ...]]
) -> Iterator[Group]:
    """Yield the sets' parts in each block. Elements are numbered through all blocks."""
    ends = np.cumsum([len(block.nodes) for block in blocks])
    for elements, *_ in side_sets + element_sets:
        if elements.size and not 0 <= elements.min() <= elements.max() < ends[-1]:
            raise BadMesh("a set has elements that it does not have, so it is damaged; export it again.")
    for block, kind, end in zip(blocks, types, ends, strict=True):
        shape = block.shape
        first = end - len(block.nodes)
        mine = [(e[inside := (first <= e) & (e < end)] - first, s[inside], *rest) for e, s, *rest in side_sets]
        # A shell's first two sides are its faces. Some writers call a triangular one TRI, and give it five sides.
        is_shell = "SHELL" in kind or shape is TRIANGLE and any((sides > 2).any() for _, sides, *_ in mine)
        skipped = 2 if is_shell else 0
        for elements, sides, tag, name in mine:
            if shape.facets and ((sides < 0) | (sides >= skipped + len(shape.facets))).any():
                raise BadMesh(f"its side set {tag} has a side that no {kind} has; export it again.")
            rows = [block.nodes[elements[sides == skipped + k]][:, facet] for k, facet in enumerate(shape.facets)]
            yield Group(shape.dimension - 1, rows, tag, name)
            yield Group(shape.dimension, [block.corners[elements[sides < skipped]]], name=name or f"side set {tag}")
        for elements, tag, name in element_sets:
            rows = [block.corners[elements[(first <= elements) & (elements < end)] - first]]
            yield Group(shape.dimension, rows, name=name or f"element set {tag}")


def _sets(
    data: Any, values: Callable[[str], np.ndarray], kind: str, variable: str
) -> list[tuple[int, int, str | None]]:
    """Return the number, id and name of each block or set of one kind."""
    ids = values(f"{kind}_prop1").tolist() if f"{kind}_prop1" in data else []
    rows: Any = values(f"{kind}_names") if f"{kind}_names" in data else []
    names = [row.tobytes().split(b"\0")[0].decode(errors="replace").strip() for row in rows]
    return [
        (k + 1, tag, (names[k] if names else "") or None) for k, tag in enumerate(ids) if f"{variable}{k + 1}" in data
    ]
