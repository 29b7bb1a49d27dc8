"""DOLFIN's XML meshes, and its mesh functions as their tags."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element as Node

import numpy as np

from ..files import read_bytes
from ..raw import LINE, POINT, TETRAHEDRON, TRIANGLE, BadMesh, Block, Element, Group, Labels, RawMesh, groups_by_id
from ..tagging import row_numbers

SIMPLICES = (POINT, LINE, TRIANGLE, TETRAHEDRON)
CELL_TYPES = {"interval": LINE, "triangle": TRIANGLE, "tetrahedron": TETRAHEDRON}
# DOLFIN marks what has no tag with the largest unsigned number.
UNMARKED = (2**32 - 1, 2**64 - 1)


def read_dolfin(content: bytes, path: Path) -> RawMesh:
    """Read a mesh, with the tags in it and in the files NAME_physical_region.xml and NAME_facet_region.xml."""
    mesh = next(ElementTree.fromstring(content).iter("mesh"), None)
    if mesh is None:
        raise BadMesh("it has no <mesh>; if it holds the tags of another file's facets, give it as facets.")
    if (kind := mesh.attrib["celltype"]) not in CELL_TYPES:
        raise BadMesh(f"its celltype is {kind}; write such a mesh as XDMF.")
    vertices = _listed(mesh, "vertices", "vertex")
    shape = CELL_TYPES[kind]
    points = np.array(
        [[float(vertex.attrib[axis]) for axis in "xyz"[: int(mesh.attrib["dim"])]] for vertex in vertices]
    )
    cells = [[int(cell.attrib[f"v{k}"]) for k in range(len(shape.corners))] for cell in _listed(mesh, "cells", kind)]
    raw = RawMesh(points, [Block(Element(shape), Labels(range(len(points))).places(cells))])
    for array in mesh.iterfind("data//*[@name]"):
        if re.search("bound|material|indicator|domain", array.attrib["name"]):
            raise BadMesh(f"it has tags in its <data>, as '{array.attrib['name']}'; save them as mesh functions.")
    raw.groups += [group for tags in mesh.iterfind("domains/mesh_value_collection") for group in _groups(tags, raw)]
    stem, suffix = re.split(r"(?i)(?=\.xml(?:\.gz)?$)", path.name)
    for name in ("physical", "facet"):
        others = [path.with_name(f"{stem}_{name}_region{end}") for end in (suffix, ".xml", ".xml.gz")]
        if other := next(filter(Path.is_file, others), None):
            raw.groups += read_tags(read_bytes(other), raw)
    return raw


def read_tags(content: bytes, raw: RawMesh) -> list[Group]:
    """Read a mesh function on the cells or facets of `raw`, in either of its two forms."""
    root = ElementTree.fromstring(content)
    found = [*root.iter("mesh_value_collection"), *root.iter("mesh_function"), *root.iter("meshfunction")]
    if not found:
        raise BadMesh("its tags are no <mesh_function>; give one, such as NAME_facet_region.xml.")
    return _groups(found[0], raw)


def _listed(mesh: Node, parent: str, child: str) -> list[Node]:
    """Return the children in the order of their indices."""
    (container,) = mesh.findall(parent)
    children = sorted(container.findall(child), key=lambda node: int(node.attrib["index"]))
    if [int(node.attrib["index"]) for node in children] != list(range(len(children))) or len(children) != int(
        container.attrib["size"]
    ):
        raise BadMesh(f"its <{parent}> are not as many as its size says, so it is damaged; export it again.")
    return children


def _groups(tags: Node, raw: RawMesh) -> list[Group]:
    blocks = [block for block in raw.blocks if block.shape.dimension == raw.dimension]
    cells = np.sort(np.concatenate([block.corners for block in blocks]))
    dimension = int(tags.attrib["dim"])
    if dimension < raw.dimension - 1:
        return []
    entries = [entry.attrib for entry in tags if float(entry.attrib["value"]) not in map(float, UNMARKED)]
    values = np.array([float(entry["value"]) for entry in entries])
    if dimension > raw.dimension or not blocks[0].shape.is_simplex or (values != np.floor(values)).any():
        raise BadMesh("its mesh function has no whole numbers on the simplices of this mesh; give one that has.")
    # Facet k lies opposite the cell's k-th vertex, in ascending order. An interval's facets are its vertices.
    opposite = [np.delete(cells, k if dimension else 1 - k, axis=1) for k in range(cells.shape[1])]
    local = cells[:, None] if dimension == raw.dimension else np.stack(opposite, axis=1)

    def column(name: str, count: int) -> np.ndarray:
        return Labels(range(count), "cell or facet").places([int(entry[name]) for entry in entries])

    if tags.tag == "mesh_value_collection":
        rows = local[column("cell_index", len(cells)), column("local_entity", local.shape[1])]
    else:
        numberings = _numberings(local, raw) if dimension < raw.dimension else [(cells, np.ones(len(cells), bool))]
        if int(tags.attrib["size"]) != (count := len(numberings[0][0])):
            raise BadMesh(f"its mesh function has {tags.attrib['size']} values, not {count}; it is for another mesh.")
        indices = column("index", count)
        rows = _likeliest([(facets[indices], is_outer[indices]) for facets, is_outer in numberings], values, count)
    return groups_by_id([Block(Element(SIMPLICES[dimension]), rows)], [values])


def _numberings(local: np.ndarray, raw: RawMesh) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the facets as DOLFIN may have numbered them, each time with those marked that lie on a boundary.

    Since 2016 it sorts them, and before that it counted them as it met them.
    """
    facets = local.reshape(-1, local.shape[2])
    _, first, neighbours = np.unique(row_numbers(facets), return_index=True, return_counts=True)
    orders = [np.arange(len(first))] + [np.argsort(first)] * (raw.dimension > 1)
    return [(facets[first[order]], neighbours[order] == 1) for order in orders]


def _likeliest(numberings: list[tuple[np.ndarray, np.ndarray]], values: np.ndarray, count: int) -> np.ndarray:
    """Return the facets that have some values, of `count` in all. A file does not say how it numbers them.

    Its tags do. Under the right numbering they join up into lines or surfaces, mostly on the boundary.
    """
    tags, counts = np.unique(values, return_counts=True)
    is_tagged = values != (tags[counts.argmax()] if len(values) == count else 0)

    def tagged(facets: np.ndarray) -> set[tuple[float, ...]]:
        return set(map(tuple, np.column_stack([values, facets])[is_tagged].tolist()))

    def looseness(numbering: tuple[np.ndarray, np.ndarray]) -> tuple[int, bool]:
        facets, is_outer = numbering
        return len({(tag, corner) for tag, *corners in tagged(facets) for corner in corners}), not is_outer[
            is_tagged
        ].all()

    best, *others = sorted(numberings, key=looseness)
    for other in others:
        if tagged(other[0]) != tagged(best[0]) and looseness(other) == looseness(best):
            raise BadMesh(
                "its facets' tags make as much sense under DOLFIN's old numbering as under its new one; save them as a "
                "MeshValueCollection, or as XDMF."
            )
    return best[0]
