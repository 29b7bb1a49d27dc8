"""Gmsh's MSH files in the versions 2, 4.0 and 4.1, as text or binary, as its reference manual specifies them."""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np

from ..elements import gmsh_lagrange, quadratic
from ..files import as_text
from ..raw import (
    HEXAHEDRON,
    LINE,
    POINT,
    PRISM,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    BadMesh,
    Block,
    Element,
    Group,
    Labels,
    RawMesh,
    groups_by_id,
)
from .numbers import Numbers

# The type numbers of the complete elements of degree 1, 2, …, and of some others.
COMPLETE = {
    LINE: (1, 8, 26, 27, 28, *range(62, 67)),
    TRIANGLE: (2, 9, 21, 23, 25, *range(42, 47)),
    QUADRILATERAL: (3, 10, 36, 37, 38, *range(47, 52)),
    TETRAHEDRON: (4, 11, 29, 30, 31, *range(71, 76)),
    HEXAHEDRON: (5, 12, *range(92, 99)),
}
SERENDIPITY = {16: (QUADRILATERAL, 2, 8), 17: (HEXAHEDRON, 2, 20)}
OTHERS = {15: (POINT, 1), 6: (PRISM, 6), 13: (PRISM, 18), 18: (PRISM, 15)}
OTHERS |= {7: (PYRAMID, 5), 14: (PYRAMID, 14), 19: (PYRAMID, 13)}

Names = dict[tuple[int, int], str]


@cache
def element_of(number: int) -> Element:
    """Return the element with Gmsh's type `number`."""
    for shape, numbers in COMPLETE.items():
        if number in numbers:
            return gmsh_lagrange(shape, numbers.index(number) + 1)
    if number in SERENDIPITY:
        return gmsh_lagrange(*SERENDIPITY[number])
    if number in OTHERS:
        return quadratic(*OTHERS[number])
    raise BadMesh(
        f"it has elements of Gmsh's type {number}; export complete or second-order triangles, quadrilaterals, "
        "tetrahedra or hexahedra."
    )


def read_gmsh(content: bytes, path: Path) -> RawMesh:
    """Read nodes, elements and physical groups."""
    sections = _sections(content)
    if "MeshFormat" not in sections:
        raise BadMesh("it has no $MeshFormat section, so it is not a Gmsh mesh of format 2 or 4; export it as one.")
    line, _, one = sections["MeshFormat"][0].partition(b"\n")
    version = float(line.split()[0])
    binary = bool(int(line.split()[1]))
    size = int(line.split()[2])
    if not 2 <= version < 3 and version not in (4, 4.1):
        raise BadMesh(f"its $MeshFormat is {version:g}; export it in format 2.2 or 4.1.")
    byte_order = ">" if one.startswith(b"\0") else "<"
    if version < 3 and "ParametricNodes" in sections:
        sections["Nodes"] = sections["ParametricNodes"]
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise BadMesh(
                f"it has no whole ${name} section, so it is cut short or was saved before meshing; save it again."
            )
    if "Periodic" in sections:
        raise BadMesh(
            "it pairs periodic boundaries, which read_mesh cannot join. Firedrake's Mesh(path) does; or for ordinary "
            "boundaries, delete its $Periodic section."
        )
    lines = re.findall(rb'(\d+)\s+(\d+)\s+"(.*)"', b"\n".join(sections.get("PhysicalNames", [])))
    names = {(int(dimension), int(tag)): as_text(name) for dimension, tag, name in lines}

    def numbers(name: str, body: bytes) -> Numbers:
        return Numbers(body, f"${name} section", binary, byte_order)

    if version < 3:
        # Each section starts with its count, as a line of text.
        nodes, elements = (
            [(int(body.partition(b"\n")[0]), numbers(name, body.partition(b"\n")[2])) for body in sections[name]]
            for name in ("Nodes", "Elements")
        )
        return _version_2(nodes, elements, names, binary, "ParametricNodes" in sections)
    found = {
        name: [numbers(name, body) for body in sections.get(name, [])]
        for name in ("Entities", "PartitionedEntities", "Nodes", "Elements")
    }
    # Version 4.0 counts in C's long, and that is as wide as the doubles whose size it states.
    return _Version4(f"u{size}", version == 4).read(found, names)


def _sections(content: bytes) -> dict[str, list[bytes]]:
    """Return the bodies of the whole sections. The format lets a reader pass over those that it does not know."""
    sections: dict[str, list[bytes]] = {}
    opening = re.compile(rb"\$(\w+)[ \t\r]*\n")
    position = 0
    while start := opening.search(content, position):
        closing = b"$End" + start[1]
        if (end := content.find(closing, start.end())) < 0:
            break
        sections.setdefault(start[1].decode(), []).append(content[start.end() : end].removesuffix(b"\n"))
        position = end + len(closing)
    return sections


def _version_2(
    nodes: list[tuple[int, Numbers]], elements: list[tuple[int, Numbers]], names: Names, binary: bool, parametric: bool
) -> RawMesh:
    tables = []
    for count, numbers in nodes:
        for rows in (1 for _ in range(count)) if parametric else [count]:
            tables.append(numbers.table(rows, ("i4", 1), ("f8", 3)))
            if parametric:
                dimension = numbers.take("i4", 2)[0]
                numbers.take("f8", dimension if dimension < 3 else 0)
        numbers.finish()
    labels, points = (np.concatenate(column) for column in zip(*tables, strict=True))

    rows_by_type: dict[int, list[list[int]]] = {}
    for count, numbers in elements:
        words = numbers.rest("i4").tolist()
        at = 0
        while at < len(words):
            # A binary header serves several elements. A line of text has the element's own number before it.
            kind, repeats, tags = words[at : at + 3] if binary else (words[at + 1], 1, words[at + 2])
            width = binary + tags + element_of(kind).size
            at = at + 3
            count = count - repeats
            if tags < 0 or repeats < 0 or at + repeats * width > len(words):
                raise BadMesh("its $Elements section has a count that the file cannot hold; export or copy it again.")
            for _ in range(repeats):
                physical = words[at + binary] if tags else 0
                rows_by_type.setdefault(kind, []).append([physical, *words[at + binary + tags : at + width]])
                at += width
        if count:
            raise BadMesh("its $Elements section does not hold what its count says; export or copy it again.")
    places = Labels(labels.ravel()).places
    found = {kind: np.array(rows) for kind, rows in rows_by_type.items()}
    blocks = [Block(element_of(kind), places(rows[:, 1:])) for kind, rows in found.items()]
    groups = groups_by_id(blocks, (abs(rows[:, 0]) for rows in found.values()), names)
    return RawMesh(points, blocks, [group for group in groups if group.id])


class _Version4:
    """Version 4.0 has shorter headers, boxes for points, narrow labels, and each label beside its coordinates."""

    def __init__(self, size: str, is_4_0: bool) -> None:
        self.size = size
        self.is_4_0 = is_4_0
        self.label = "i4" if is_4_0 else size

    def read(self, sections: dict[str, list[Numbers]], names: Names) -> RawMesh:
        physical: dict[tuple[int, int], list[int]] = {}
        for name in ("Entities", "PartitionedEntities"):
            for numbers in sections[name]:
                physical |= self._physical_tags(numbers, name != "Entities")
        tables = [
            self._nodes(numbers, *header) for numbers in sections["Nodes"] for header in self._headers(numbers)
        ] or [[np.zeros(0, int), np.zeros((0, 3))]]
        labels, points = (np.concatenate(column) for column in zip(*tables, strict=True))
        places = Labels(labels).places
        blocks = []
        groups = dict[tuple[int, int], Group]()
        for numbers in sections["Elements"]:
            for dimension, entity, kind, count in self._headers(numbers):
                element = element_of(kind)
                blocks.append(Block(element, places(numbers.table(count, (self.label, 1 + element.size))[0][:, 1:])))
                for key in ((element.shape.dimension, tag) for tag in physical.get((dimension, entity), [])):
                    groups.setdefault(key, Group(key[0], [], key[1], names.get(key))).rows.append(blocks[-1].corners)
        return RawMesh(points, blocks, list(groups.values()))

    def _headers(self, numbers: Numbers) -> Iterator[tuple[int, int, int, int]]:
        """Yield each block's dimension, entity, kind and count. The caller reads the block."""
        for _ in range(numbers.take(self.size, 2 if self.is_4_0 else 4)[0]):
            first, second, kind = numbers.take("i4", 3).tolist()
            dimension, entity = (second, first) if self.is_4_0 else (first, second)
            if not 0 <= dimension <= 3:
                raise BadMesh(f"it has an entity of dimension {dimension}, so it is damaged; export it again.")
            yield dimension, entity, kind, numbers.one(self.size)
        numbers.finish()

    def _nodes(self, numbers: Numbers, dimension: int, entity: int, parametric: int, count: int) -> list[np.ndarray]:
        # Gmsh writes no parameters for the nodes inside a volume.
        columns = (self.label, 1), ("f8", 3 + bool(parametric) * (dimension % 3))
        labels, values = (
            numbers.table(count, *columns) if self.is_4_0 else (numbers.table(count, c)[0] for c in columns)
        )
        return [labels.ravel(), values[:, :3]]

    def _physical_tags(self, numbers: Numbers, partitioned: bool) -> dict[tuple[int, int], list[int]]:
        """Return the physical groups of each (dimension, entity)."""

        def counted(per_item: int = 1) -> list[int]:
            return list(numbers.take("i4", per_item * numbers.one(self.size)).tolist())

        if partitioned:
            numbers.one(self.size)
            counted(2)
        tags = {}
        for dimension, count in enumerate(numbers.take(self.size, 4)):
            for _ in range(count):
                entity = numbers.one("i4")
                parent_dimension = dimension
                if partitioned:
                    parent_dimension = int(numbers.take("i4", 2)[0])
                    counted()
                numbers.take("f8", 6 if dimension or self.is_4_0 else 3)
                physical = [abs(tag) for tag in counted()]
                tags[dimension, entity] = physical if parent_dimension == dimension else []
                if dimension:
                    counted()
        return tags
