"""XDMF files with unstructured grids, as DOLFIN, DOLFINx and meshio write them."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element as Node

import h5py
import numpy as np

from ..elements import SHAPES, quadratic
from ..raw import BadMesh, Block, Element, RawMesh, groups_by_id, joined
from .cell_data import tag_array, tag_names
from .facets import add_facets
from .hdf5 import read_dataset
from .numbers import Numbers

# In the order of `SHAPES`.
WORDS = ("polyvertex", "polyline|edge", "tri", "quad", "tet", "hex", "wedge", "pyramid")
MIXED = {
    1: "Polyvertex", 2: "Polyline", 3: "Polygon", 4: "Triangle", 5: "Quadrilateral", 6: "Tetrahedron", 7: "Pyramid",
    8: "Wedge", 9: "Hexahedron", 34: "Edge_3", 35: "Quadrilateral_9", 36: "Triangle_6", 37: "Quadrilateral_8",
    38: "Tetrahedron_10", 39: "Pyramid_13", 40: "Wedge_15", 41: "Wedge_18", 48: "Hexahedron_20", 50: "Hexahedron_27",
}  # fmt: skip
INCLUDE = re.compile(r"\{.*XInclude\}include")


def read_xdmf(content: bytes, path: Path, tags: str | None = None) -> RawMesh:
    """Read the first grid or collection, at its first time. Later grids are its tags. `tags` names their array."""
    document = _Document(content, path, tags)
    grids = document.root.findall("Domain/Grid")
    meshes = [joined(pieces) for grid in grids if (pieces := list(document.pieces(grid)))]
    if not meshes:
        raise BadMesh("it has no Grid with a Topology; export the mesh with its data.")
    mesh = max(meshes, key=lambda each: each.dimension)
    for other in (each for each in meshes if each is not mesh):
        if other.dimension == mesh.dimension and not np.array_equal(other.points, mesh.points):
            raise BadMesh("it holds several meshes, each in a Grid of its own; write one to a file.")
        mesh.blocks += add_facets(mesh, other).blocks
    return mesh


def _setting(node: Node, name: str, default: str) -> str:
    """XDMF has two spellings, such as TopologyType and Type."""
    return (node.get(name) or node.get("Type") or default).lower()


def _element(name: str, size: int) -> Element:
    if name.lower() == "polygon" and size in (3, 4):
        name = "Triangle" if size == 3 else "Quadrilateral"
    for shape, words in zip(SHAPES, WORDS, strict=True):
        match = re.fullmatch(rf"(?:{words})[a-z]*_?(\d*)", name.lower())
        if match and not (name.lower().startswith("poly") and size > len(shape.corners)):
            return quadratic(shape, int(match[1] or size or len(shape.corners)))
    raise BadMesh(f"it has a Topology of type {name}; export triangles, quadrilaterals, tetrahedra or hexahedra.")


class _Document:
    def __init__(self, content: bytes, path: Path, tags: str | None) -> None:
        self.root = ElementTree.fromstring(content)
        self._tags = tags
        names = [each.get("Name") for each in self.root.iter("Attribute")]
        if tags is not None and tags not in names:
            raise BadMesh(f"it has no array {tags!r}; choose tags from {names}.")
        self._folder = path.parent

    def _referred(self, pointer: str) -> list[Node]:
        """Return what an XPath or an XPointer names."""
        path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip())
        path, choice = re.fullmatch(r"(.*?)(?:/\*\[((?:self::\w+(?: or )?)+)\])?", path, re.S).groups()  # type: ignore[union-attr]
        path = re.sub(r"^/{1,2}Xdmf/|^/(?=/)", "./", path)
        # ElementTree counts a position among all siblings of one tag, and not among those that a test has left.
        found = self.root.findall(re.sub(r"\]\[1\]", "]", path))[: 1 if "][1]" in path else None]
        if choice:
            found = [child for node in found for child in node if child.tag in re.findall(r"::(\w+)", choice)]
        if not found:
            raise BadMesh(f"it refers to '{pointer}', which it does not have; write the mesh itself into the file.")
        return found

    def _children(self, node: Node, tag: str) -> list[Node]:
        children = []
        for child in node:
            if INCLUDE.fullmatch(child.tag) and child.get("href"):
                raise BadMesh(f"it has an xi:include of the file '{child.get('href')}'; write one XDMF file.")
            children += self._referred(child.get("xpointer", "")) if INCLUDE.fullmatch(child.tag) else [child]
        return [self._resolved(child) for child in children if child.tag == tag]

    def _resolved(self, node: Node) -> Node:
        reference = node.get("Reference")
        return self._referred(node.text or "" if reference == "XML" else reference)[0] if reference else node

    def _values(self, node: Node) -> list[np.ndarray]:
        return [self._item(item) for item in self._children(node, "DataItem")]

    def _item(self, item: Node) -> np.ndarray:
        if (kind := _setting(item, "ItemType", "uniform")) != "uniform":
            raise BadMesh(f"it has a DataItem of ItemType {kind}; export plain arrays.")
        text = (item.text or "").strip()
        form = item.get("Format", "XML").upper()
        if form == "HDF":
            name, _, inside = text.rpartition(":")
            with h5py.File(self._file(name), "r") as file:
                return read_dataset(file[inside])
        number = (item.get("NumberType") or item.get("DataType") or "Float").lower()
        letter = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}[number]
        data = text.encode() if form == "XML" else self._file(text).read_bytes()[int(item.get("Seek", 0)) :]
        numbers = Numbers(data, "DataItem", form != "XML", ">" if item.get("Endian") == "Big" else "<")
        shape = [int(word) for word in item.attrib["Dimensions"].split()]
        precision = "1" if "char" in number else item.get("Precision", "4")
        return numbers.take(letter + precision, math.prod(shape)).reshape(shape)

    def _file(self, name: str) -> Path:
        if not (self._folder / name).is_file():
            raise BadMesh(f"its data are in '{name}', which is missing; keep the two files together.")
        return self._folder / name

    def pieces(self, grid: Node) -> Iterator[RawMesh]:
        """Yield the meshes that a grid consists of."""
        kind = _setting(grid, "GridType", "uniform")
        if kind in ("collection", "tree"):
            in_time = grid.get("CollectionType", "").lower() == "temporal"
            if any(INCLUDE.fullmatch(child.tag) for child in grid):
                raise BadMesh("it has a collection of grids by xi:include; write the grids themselves into it.")
            for child in grid.findall("Grid")[: 1 if in_time else None]:
                yield from self.pieces(child)
        elif kind != "uniform":
            raise BadMesh(f"it has a Grid of GridType {kind}; export uniform grids.")
        elif topologies := self._children(grid, "Topology"):
            yield self._uniform(grid, topologies[0])

    def _uniform(self, grid: Node, topology: Node) -> RawMesh:
        if self._children(grid, "Set"):
            raise BadMesh("it has tags in a Set; export them as an integer Attribute on the cells.")
        geometry = (self._children(grid, "Geometry") or list(self.root.iter("Geometry")))[0]
        layout = _setting(geometry, "GeometryType", "xyz")
        if layout not in ("x", "xy", "xyz", "x_y", "x_y_z"):
            raise BadMesh(f"its GeometryType is {layout.upper()}; export an unstructured grid.")
        columns = [values.reshape(-1, 1 if "_" in layout else len(layout)) for values in self._values(geometry)]
        blocks, members = self._cells(topology)
        on_cells = [each for each in self._children(grid, "Attribute") if each.get("Center", "").lower() == "cell"]
        arrays = {each.get("Name", ""): self._values(each)[0] for each in on_cells}
        ids = tag_array(arrays, sum(map(len, members)), self._tags if self._tags in arrays else None)
        # meshio keeps the names of tags in a document within the document.
        notes = [ElementTree.fromstring(str(n.text)) for n in grid.findall("Information") if "<map" in (n.text or "")]
        pairs = {m.attrib["key"]: np.array([int(m.text or 0), int(m.attrib["dim"])]) for n in notes for m in n}
        groups = [] if ids is None else groups_by_id(blocks, (ids[some] for some in members), tag_names(pairs))
        return RawMesh(np.hstack(columns).astype(float), blocks, groups)

    def _cells(self, topology: Node) -> tuple[list[Block], list[np.ndarray]]:
        """Return the blocks, and the numbers of each one's cells."""
        name = _setting(topology, "TopologyType", "")
        first = int(topology.get("BaseOffset", 0))
        if topology.get("Order"):
            raise BadMesh("its Topology has an Order of its own; export it in XDMF's node order.")
        if name != "mixed":
            element = _element(name, int(topology.get("NodesPerElement", 0)))
            nodes = self._values(topology)[0].astype(np.int64).reshape(-1, element.size) - first
            return [Block(element, nodes)], [np.arange(len(nodes))]
        words = self._values(topology)[0].astype(np.int64).ravel().tolist()
        at = 0
        count = 0
        rows: dict[Element, list[list[int]]] = {}
        while at < len(words):
            is_sized = words[at] <= 3
            element = _element(MIXED.get(words[at], f"number {words[at]}"), words[at + 1] if is_sized else 0)
            at += 1 + is_sized + element.size
            rows.setdefault(element, []).append([count, *words[at - element.size : at]])
            count += 1
        tables = {element: np.array(some) for element, some in rows.items()}
        return [Block(each, table[:, 1:] - first) for each, table in tables.items()], [t[:, 0] for t in tables.values()]
