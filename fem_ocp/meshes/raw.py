"""A mesh as its file has it, whatever the format."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from .reference import straight_weights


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


@dataclass(frozen=True)
class Element:
    """A shape, and where each node after its corners lies on the reference cell, in a format's order."""

    shape: Shape
    others: tuple[tuple[float, ...], ...] = ()

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.shape.corners) + len(self.others)

    @property
    def nodes(self) -> np.ndarray:
        """The reference points of all nodes."""
        return np.array([*self.shape.corners, *self.others], float)

    @property
    def straight_weights(self) -> np.ndarray:
        """The weights of the corners that put the nodes where a straight cell has them."""
        return straight_weights(np.array(self.shape.corners), self.nodes)


@dataclass
class Block:
    """Elements of one kind, as rows of point numbers."""

    element: Element
    nodes: np.ndarray

    @property
    def shape(self) -> Shape:
        """The elements' shape."""
        return self.element.shape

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
    #: A second name for the same id.
    alias: str | None = None
    #: Whether only those of its facets count that lie on the boundary.
    exterior: bool = False


@dataclass
class RawMesh:
    """Points, elements of any dimension, and tags. `may_be_cut` says that the file's end looks cut off."""

    points: np.ndarray
    blocks: list[Block]
    groups: list[Group] = field(default_factory=list)
    may_be_cut: bool = False

    @property
    def dimension(self) -> int:
        """The highest dimension of any element."""
        return max((block.shape.dimension for block in self.blocks if len(block.nodes)), default=0)

    def renumbered(self, points: np.ndarray, numbers: np.ndarray) -> "RawMesh":
        """Return the mesh on other `points`, among which point k has the number numbers[k]."""
        for rows in (*(block.nodes for block in self.blocks), *(r for group in self.groups for r in group.rows)):
            require_within(rows, len(numbers))
        blocks = [Block(block.element, numbers[block.nodes]) for block in self.blocks]
        groups = [replace(group, rows=[numbers[rows] for rows in group.rows]) for group in self.groups]
        return RawMesh(points, blocks, groups, self.may_be_cut)


def require_within(numbers: np.ndarray, count: int) -> None:
    """Require numbers of points from 0 to below `count`."""
    if numbers.size and not 0 <= numbers.min() <= numbers.max() < count:
        raise BadMesh("its cells use nodes that it does not have, so it is damaged; export it again.")


def joined(pieces: list[RawMesh]) -> RawMesh:
    """Return one mesh with the points, elements and tags of all pieces."""
    whole = RawMesh(np.concatenate([in_space(piece.points) for piece in pieces]), [])
    first = 0
    for piece in pieces:
        moved = piece.renumbered(whole.points, first + np.arange(len(piece.points)))
        whole.blocks += moved.blocks
        whole.groups += moved.groups
        first += len(piece.points)
    return whole


def in_space(points: np.ndarray) -> np.ndarray:
    """Return points with three coordinates."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


class Labels:
    """The numbers that a file gives to its nodes or elements, however sparse. Of two alike, the later counts."""

    def __init__(self, labels: ArrayLike, kind: str = "node") -> None:
        labels = np.asarray(labels, np.int64)
        self._order = np.argsort(labels, kind="stable")
        self._kind = kind
        self._sorted = labels[self._order]

    def places(self, labels: ArrayLike) -> np.ndarray:
        """Return where each of `labels` stands."""
        labels = np.asarray(labels, np.int64)
        found = np.searchsorted(self._sorted, labels, side="right") - 1
        missing = labels[self._sorted[found] != labels] if len(self._sorted) else labels.ravel()
        if missing.size:
            raise BadMesh(
                f"it uses {self._kind}s that it does not have, such as {missing[0]}, so it is cut short or damaged; "
                "export it again."
            )
        return self._order[found]


def blocks_of(elements: Iterable[tuple[Element, list[int]]], labels: Labels) -> list[Block]:
    """Collect single elements, given by their nodes' labels."""
    rows: dict[Element, list[list[int]]] = {}
    for element, nodes in elements:
        rows.setdefault(element, []).append(nodes)
    return [Block(element, labels.places(some)) for element, some in rows.items()]


def groups_by_id(
    blocks: list[Block], ids: Iterable[ArrayLike], names: Mapping[tuple[int, int], str] | None = None
) -> list[Group]:
    """Group elements by the id that each has. `names` is by (dimension, id)."""
    groups: dict[tuple[int, int], Group] = {}
    for block, block_ids in zip(blocks, map(np.ravel, ids), strict=True):
        if len(block_ids) != len(block.nodes):
            raise BadMesh("its tags are not as many as its cells, so it is damaged; export it again.")
        order = np.argsort(block_ids, kind="stable")
        tags, firsts = np.unique(block_ids[order], return_index=True)
        for tag, members in zip(tags.tolist(), np.split(order, firsts[1:]), strict=False):
            key = (block.shape.dimension, int(tag))
            group = groups.setdefault(key, Group(key[0], [], key[1], (names or {}).get(key)))
            group.rows.append(block.corners[members])
    return list(groups.values())
