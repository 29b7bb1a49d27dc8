"""Gmsh files. meshio reads the nodes and elements.

The tags are read here, since meshio keeps only an entity's first physical group, and fails if only some have one.
"""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .raw import BadMesh, Group, RawMesh, groups_by_id
from .via_meshio import blocks_of, parse

Take = Callable[[str, int], list[float]]


def read_gmsh(content: bytes, path: Path) -> RawMesh:
    """Read format 2 or 4, as text or binary."""
    header = _section(content, "MeshFormat")
    if header is None:
        raise BadMesh("it has no $MeshFormat section, so it is not a Gmsh mesh; export it in format 2.2 or 4.1.")
    version, binary, size = header.split()[:3]
    for name in ("Nodes", "Elements"):
        if _section(content, name) is None:
            raise BadMesh(
                f"it has no whole ${name} section, so it is cut short or was saved before meshing; save it again."
            )
    if _section(content, "Periodic") is not None:
        warnings.warn(f"'{path}' pairs periodic boundaries, which are read as ordinary ones.", stacklevel=1)
    lines = re.findall(rb'(\d+)\s+(\d+)\s+"(.*)"', _section(content, "PhysicalNames") or b"")
    names = {(int(dimension), int(tag)): name.decode(errors="replace") for dimension, tag, name in lines}

    by_entity = version in (b"4", b"4.1")
    kept = ["MeshFormat", *([] if by_entity else ["Entities"]), "Nodes", "Elements"]
    sections = ((name.encode(), _section(content, name)) for name in kept)
    mesh = parse(
        "gmsh", b"".join(b"$%s\n%s\n$End%s\n" % (n, body, n) for n, body in sections if body is not None), ".msh"
    )
    blocks = blocks_of(mesh)
    if not by_entity:
        ids = mesh.cell_data.get("gmsh:physical")
        return RawMesh(
            mesh.points, blocks, [group for group in groups_by_id(blocks, ids, names) if group.id] if ids else []
        )

    physical: dict[tuple[int, int], list[int]] = {}
    for name in ("Entities", "PartitionedEntities"):
        if (body := _section(content, name)) is not None:
            physical |= _physical_tags(_binary(body, int(size)) if int(binary) else _text(body), name != "Entities")
    groups: dict[tuple[int, int], Group] = {}
    for block, entities in zip(blocks, mesh.cell_data["gmsh:geometrical"], strict=True):
        dimension = block.shape.dimension
        for tag in physical.get((dimension, int(entities[0])), []):
            group = groups.setdefault((dimension, tag), Group(dimension, [], tag, names.get((dimension, tag))))
            group.rows.append(block.corners)
    return RawMesh(mesh.points, blocks, list(groups.values()))


def _section(content: bytes, name: str) -> bytes | None:
    start = re.search(rb"\$%s[ \t\r]*\n" % name.encode(), content)
    end = content.find(b"$End" + name.encode(), start.end()) if start else -1
    return content[start.end() : end].removesuffix(b"\n") if start and end >= 0 else None


def _text(body: bytes) -> Take:
    words = iter(body.split())
    return lambda kind, count: [float(next(words)) for _ in range(count)]


def _binary(body: bytes, size: int) -> Take:
    offset = 0

    def take(kind: str, count: int) -> list[float]:
        nonlocal offset
        values = np.frombuffer(body, {"int": "i4", "size": f"u{size}", "real": "f8"}[kind], count, offset)
        offset += values.nbytes
        return list(values)

    return take


def _physical_tags(take: Take, partitioned: bool) -> dict[tuple[int, int], list[int]]:
    """Return the physical groups of each (dimension, entity)."""

    def counted(per_item: int = 1) -> list[int]:
        return [int(value) for value in take("int", per_item * int(take("size", 1)[0]))]

    if partitioned:
        take("size", 1)
        counted(2)
    tags = {}
    for dimension, count in enumerate(take("size", 4)):
        for _ in range(int(count)):
            entity, parent_dimension = int(take("int", 1)[0]), dimension
            if partitioned:
                parent_dimension = int(take("int", 2)[0])
                counted()
            take("real", 6 if dimension else 3)
            physical = [abs(tag) for tag in counted()]
            tags[dimension, entity] = physical if parent_dimension == dimension else []
            if dimension:
                counted()
    return tags
