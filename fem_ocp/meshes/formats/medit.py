"""Medit's meshes, as text or binary, as libMeshb defines them. FreeFEM, Mmg and Gmsh write them."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..elements import quadratic
from ..files import as_text
from ..raw import (
    HEXAHEDRON,
    LINE,
    PRISM,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    BadMesh,
    Block,
    RawMesh,
    groups_by_id,
)
from .numbers import Numbers

# Each keyword's code in a binary file, shape and number of nodes.
ELEMENTS = {
    "Edges": (5, LINE, 2),
    "EdgesP2": (25, LINE, 3),
    "Triangles": (6, TRIANGLE, 3),
    "TrianglesP2": (24, TRIANGLE, 6),
    "Quadrilaterals": (7, QUADRILATERAL, 4),
    "QuadrilateralsQ2": (27, QUADRILATERAL, 9),
    "Tetrahedra": (8, TETRAHEDRON, 4),
    "TetrahedraP2": (30, TETRAHEDRON, 10),
    "Hexahedra": (10, HEXAHEDRON, 8),
    "Prisms": (9, PRISM, 6),
    "Pyramids": (49, PYRAMID, 5),
}
SYNONYMS = {"Quadrangles": "Quadrilaterals", "Tetrahedrons": "Tetrahedra", "Hexaedra": "Hexahedra"}
# These describe the geometry that was meshed, or guide a remesher. The cells' own references repeat the subdomains'.
IRRELEVANT = re.compile(
    r"Corners|Ridges|Required\w+|Normal\w*|Tangent\w*|AngleOfCornerBound|SubDomain\w*|Vert\w+OnGeometric\w+|"
    r"Edges?OnGeometric\w+|VertexOnSupport\w+|Geometry|Identifier|MeshSupportOfVertices|IdentityOfMeshSupport|"
    r"BoundingBox|hVertices|MetricVertices|Time|Iterations|SolAt\w+|Parallel\w+"
)
IRRELEVANT_CODES = {*range(13, 24), 26, 29, *range(40, 45), 50, *range(55, 69)}
DIMENSION, VERTICES, END = 3, 4, 54

# A keyword, its count, and its numbers with the kinds of its reals and its integers.
Section = tuple[str, int, Numbers, str, str]


def read_medit(content: bytes, path: Path) -> RawMesh:
    """Read vertices and elements, whose references are their tags."""
    is_binary = content[:4] in (b"\1\0\0\0", b"\0\0\0\1")
    dimension = 3
    points = np.zeros((0, 3))
    blocks = []
    ids = []
    is_whole = False
    for keyword, count, numbers, real, integer in _binary(content) if is_binary else _text(content):
        if keyword == "End":
            is_whole = True
        elif keyword == "Dimension":
            dimension = count if count in (1, 2, 3) else 0
        elif keyword == "Vertices":
            points = numbers.table(count, (real, dimension), (integer, 1))[0]
        elif count:
            _, shape, size = ELEMENTS[keyword]
            if not is_binary and shape is not HEXAHEDRON and numbers.left > count * (size + 1):
                size = numbers.left // count - 1  # Gmsh writes some second-order elements under the linear keyword
            nodes, references = numbers.table(count, (integer, size), (integer, 1))
            blocks.append(Block(quadratic(shape, size), nodes - 1))
            ids.append(references)
        if not is_binary and keyword == "Hexahedra" and numbers.left >= count * 12 > 0:
            raise BadMesh("its Hexahedra are of a higher order, whose nodes the format does not define; export MSH.")
        if not is_binary:
            numbers.finish()
    return RawMesh(points, blocks, groups_by_id(blocks, ids), may_be_cut=not is_whole)


def _text(content: bytes) -> Iterator[Section]:
    # Quoted names follow such keywords as Geometry.
    words = re.split(rb"(?<!\S)([A-Za-z]\w\w+)(?!\S)", re.sub(r'"[^"]*"|#[^\n]*', " ", as_text(content)).encode())
    if len(words) < 2 or words[1] != b"MeshVersionFormatted":
        raise BadMesh("it does not start with MeshVersionFormatted, so it is not a Medit mesh; export it as one.")
    for keyword, body in zip(map(bytes.decode, words[3::2]), words[4::2], strict=True):
        keyword = SYNONYMS.get(keyword, keyword)
        if keyword == "End":
            yield keyword, 0, Numbers(b"", keyword), "", ""
            return
        if keyword in ELEMENTS or keyword in ("Dimension", "Vertices"):
            numbers = Numbers(body, f"section {keyword}")
            yield keyword, numbers.one("i8"), numbers, "f8", "i8"
        elif not IRRELEVANT.fullmatch(keyword) and body.split()[:1] != [b"0"]:
            raise BadMesh(f"it has the keyword {keyword}, which is not supported; export it without, or as MSH.")


def _binary(content: bytes) -> Iterator[Section]:
    numbers = Numbers(content, "binary data", True, "<" if content[0] else ">")
    version = int(numbers.take("i4", 2)[1])
    real, place, integer = {1: "f4 i4 i4", 2: "f8 i4 i4", 3: "f8 i8 i4", 4: "f8 i8 i8"}[version].split()
    keywords = {code: name for name, (code, _, _) in ELEMENTS.items()} | {DIMENSION: "Dimension", VERTICES: "Vertices"}
    while numbers.left:
        if (code := numbers.one("i4")) == END:
            yield "End", 0, numbers, real, integer
            return
        following = numbers.one(place)
        if code in keywords:
            yield keywords[code], numbers.one("i4" if code == DIMENSION else integer), numbers, real, integer
        elif code in IRRELEVANT_CODES:
            numbers.take("i1", following - numbers.position if following else numbers.left)
        else:
            raise BadMesh(f"it has the keyword of code {code}, which is not supported; export it as text, or as MSH.")
