"""A mesh as its file has it, whatever the format."""

from dataclasses import dataclass, field

import numpy as np


class BadMesh(Exception):
    """The cause and the cure; `read_mesh` adds the file's name."""


@dataclass(frozen=True)
class Shape:
    """A kind of cell. Its corners, in VTK's order, are the first nodes of an element of any order."""

    name: str
    corners: tuple[tuple[int, ...], ...]
    #: In the order in which Exodus numbers the sides.
    facets: tuple[tuple[int, ...], ...]

    @property
    def dimension(self) -> int:
        """The topological dimension."""
        return len(self.corners[0])

    @property
    def is_simplex(self) -> bool:
        """Whether its linear geometry is affine."""
        return len(self.corners) == self.dimension + 1


_SQUARE = ((0, 0), (1, 0), (1, 1), (0, 1))
POINT = Shape("point", ((),), ())
LINE = Shape("line", ((0,), (1,)), ((0,), (1,)))
TRIANGLE = Shape("triangle", ((0, 0), (1, 0), (0, 1)), ((0, 1), (1, 2), (2, 0)))
QUADRILATERAL = Shape("quadrilateral", _SQUARE, ((0, 1), (1, 2), (2, 3), (3, 0)))
TETRAHEDRON = Shape(
    "tetrahedron", ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)), ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1))
)
HEXAHEDRON = Shape(
    "hexahedron",
    tuple((*corner, z) for z in (0, 1) for corner in _SQUARE),
    ((0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)),
)
# Known only so that they can be refused by name.
PRISM = Shape("prism", tuple((*corner, z) for z in (0, 1) for corner in TRIANGLE.corners), ())
PYRAMID = Shape("pyramid", (*((*corner, 0) for corner in _SQUARE), (0, 0, 1)), ())

_WORDS = {
    POINT: ("vertex", "sphere", "circle"),
    TETRAHEDRON: ("tet",),
    HEXAHEDRON: ("hex",),
    PRISM: ("wedge",),
    PYRAMID: ("pyr",),
    TRIANGLE: ("tri",),
    QUADRILATERAL: ("quadrilateral", "quad", "shell"),
    LINE: ("line", "curve", "edge", "bar", "beam", "truss"),
}


def shape_named(name: str, nodes: int) -> Shape:
    """Return the shape of meshio's or Exodus's element type `name`."""
    if name.lower().startswith(("polygon", "shell")) and nodes in (3, 4):
        return TRIANGLE if nodes == 3 else QUADRILATERAL
    for shape, words in _WORDS.items():
        if any(word in name.lower() for word in words):
            return shape
    raise BadMesh(f"it has cells of type '{name}'; mesh it with triangles, quadrilaterals, tetrahedra or hexahedra.")


@dataclass
class Block:
    """Elements of one shape, as rows of point numbers."""

    shape: Shape
    nodes: np.ndarray

    @property
    def corners(self) -> np.ndarray:
        """The rows without their higher-order nodes."""
        return self.nodes[:, : len(self.shape.corners)]


@dataclass
class Group:
    """A tag: elements of one dimension by their corners, or with dimension None a set of points."""

    dimension: int | None
    rows: list[np.ndarray]
    id: int | None = None
    name: str | None = None


@dataclass
class RawMesh:
    """Points, elements of any dimension, and tags. `may_be_cut` says that the file's end looks cut off."""

    points: np.ndarray
    blocks: list[Block]
    groups: list[Group] = field(default_factory=list)
    may_be_cut: bool = False


def groups_by_id(blocks: list[Block], ids: list[np.ndarray], names: dict[tuple[int, int], str]) -> list[Group]:
    """Group elements by the id that each has. `names` is by (dimension, id)."""
    groups: dict[tuple[int, int], Group] = {}
    for block, block_ids in zip(blocks, ids, strict=True):
        for tag in np.unique(block_ids).tolist():
            key = (block.shape.dimension, int(tag))
            group = groups.setdefault(key, Group(key[0], [], key[1], names.get(key)))
            group.rows.append(block.corners[np.ravel(block_ids) == tag])
    return list(groups.values())
