"""Nastran's bulk data: grid points in any coordinate system, and elements with their property ids as tags."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from ..elements import quadratic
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
    Element,
    Group,
    Labels,
    RawMesh,
    Shape,
    groups_by_id,
)
from .frames import Frame, from_cylindrical, from_spherical
from .nastran_cards import Card, bulk_data

# Each card's shape, and the most nodes that it has. Those after the corners may be left out.
ELEMENTS = {
    name: (shape, size)
    for names, shape, size in (
        ("CROD CBAR CBEAM CTUBE CONROD", LINE, 2),
        ("CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3 CTRIA1 CTRIA2 CTRMEM", TRIANGLE, 3),
        ("CTRIA6 CTRIAX CTRIAX6 CTRAX6 CPLSTN6 CPLSTS6", TRIANGLE, 6),
        ("CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4 CQUAD1 CQUAD2 CQDMEM", QUADRILATERAL, 4),
        ("CQUAD8 CQUADX8 CPLSTN8 CPLSTS8", QUADRILATERAL, 8),
        ("CQUAD CQUADX", QUADRILATERAL, 9),
        ("CTETRA", TETRAHEDRON, 10),
        ("CHEXA", HEXAHEDRON, 20),
        ("CPENTA", PRISM, 6),
        ("CPYRAM CPYRA", PYRAMID, 5),
    )
    for name in names.split()
}
# The field with a shell's offset from its nodes.
OFFSETS = {"CTRIA3": 7, "CTRIAR": 7, "CQUAD4": 8, "CQUADR": 8, "CTRIA6": 10, "CQUAD8": 16}
# The corners of the sides that CHBDYE numbers from 1. A shell's first and last sides are its faces.
SIDES = {
    TRIANGLE: "012 01 12 20 - 012",
    QUADRILATERAL: "0123 01 12 23 30 0123",
    TETRAHEDRON: "021 013 123 203",
    HEXAHEDRON: "3210 0154 1265 2376 3047 4567",
}
# The corners of CHBDYG's and CHBDYP's surfaces, by their type.
SURFACES = {"AREA3": 3, "AREA6": 3, "AREA4": 4, "AREA8": 4, "LINE": 2, "REV": 2}
# All elements' names start with C. These are springs, masses, dampers and the like, or no elements at all.
NO_CELLS = re.compile(
    r"C(ELAS|MASS|DAMP|ONM|BUSH|VISC|GAP|ONV|ONDUCT|AERO|ORD|FAST|WELD|SEAM|LOAD|REEP|SSCHD|SET|SUP|Y|AMPBLL|BARAO|"
    r"BEAMAO|OMB|ONTACT|ONTPRM|ONCTL|HBDY|OUPL|RAC.*PRM|MSMETH|DSMETH|RIGD|NGRNT|MFREE|OHESIV).*"
)
ADDS_OR_MOVES_POINTS = re.compile(r"GRID[BFGSU]|EGRID|RINGAX|POINTAX|SELOC|SEMPLN|RELOC|INSTNCE|MDMOVE|MDLOC|=.*")


def read_nastran(content: bytes, path: Path) -> RawMesh:
    """Read a deck."""
    listed, is_closed = bulk_data(content, path)
    cards = defaultdict(list)
    for card in listed:
        # A name with blanks in it stands in a line whose fields are not aligned.
        name = card[0].split()[0] if card[0] else ""
        if name != card[0] and (name in ELEMENTS or name == "GRID"):
            raise BadMesh(f"a line starts with '{card[0]}'; put its fields in columns of eight, or between commas.")
        is_element = re.fullmatch(r"C[A-Z0-9]+", name) and card.text(1).isdigit() and not NO_CELLS.fullmatch(name)
        if ADDS_OR_MOVES_POINTS.fullmatch(name) or is_element and name not in ELEMENTS:
            raise BadMesh(f"it has the card {name}, which is not supported; export GRID points and plain elements.")
        cards[card[0]].append(card)
    if not cards["GRID"]:
        raise BadMesh("it has no GRID cards, so it is cut short or not a Nastran mesh; export it again.")
    labels = Labels([card.integer(1) for card in cards["GRID"]])
    points = [_Systems(cards, labels).points()]

    rows: dict[Element, list[list[int]]] = defaultdict(list)
    for name, (shape, size) in ELEMENTS.items():
        for card in cards[name]:
            rows[quadratic(shape, _nodes_used(card, shape, size), "Nastran")].append(_element_row(card, size))
        if name in OFFSETS and any(
            card.text(OFFSETS[name]) in ("TOP", "BOTTOM") or card.real(OFFSETS[name]) for card in cards[name]
        ):
            raise BadMesh(f"it offsets some {name} from their GRID points by ZOFFS; export the shells without offsets.")
    tables = {element: np.array([row[: 2 + element.size] for row in some]) for element, some in rows.items()}
    blocks = [_block(element, table[:, 2:], labels, points) for element, table in tables.items()]
    groups = groups_by_id(blocks, (table[:, 1] for table in tables.values()))
    numbers = [table[:, 0] for table in tables.values()]
    groups += _heat_surfaces(cards, labels, blocks, numbers) + _sets(cards, blocks, numbers)
    return RawMesh(
        np.concatenate(points), blocks, groups, may_be_cut=not is_closed and not content.endswith((b"\n", b"\r"))
    )


def _element_row(card: Card, size: int) -> list[int]:
    """Return the element's id, its property's id, and its nodes, with 0 for those left out."""
    if card[0] == "CONROD":
        return [card.integer(k) for k in (1, 4, 2, 3)]
    fields = (3, 5, 7, 4, 6, 8) if card[0] == "CTRIAX6" else range(3, 3 + size)
    return [card.integer(1), card.integer(2, card.integer(1)), *map(card.integer, fields)]


def _nodes_used(card: Card, shape: Shape, size: int) -> int:
    nodes = _element_row(card, size)[2:]
    return len(shape.corners) if not any(nodes[len(shape.corners) :]) else 8 if size == 9 and not nodes[8] else size


def _block(element: Element, nodes: np.ndarray, labels: Labels, points: list[np.ndarray]) -> Block:
    """An edge without its middle node is straight, so it gets one, which is added to `points`."""
    corners = len(element.shape.corners)
    missing = (nodes == 0) & (np.arange(element.size) >= corners)
    block = Block(element, labels.places(np.where(missing, nodes[:, :1], nodes)))
    if missing.any():
        block.nodes[missing] = sum(map(len, points)) + np.arange(missing.sum())
        points.append((element.straight_weights @ points[0][block.corners])[missing])
    return block


def _heat_surfaces(
    cards: dict[str, list[Card]], labels: Labels, blocks: list[Block], numbers: list[np.ndarray]
) -> list[Group]:
    """Return the surfaces of heat transfer, named for their cards."""
    found = [
        (name, labels.places([card.integer(first + k) for k in range(SURFACES[card.text(3)])]))
        for name, first in (("CHBDYG", 9), ("CHBDYP", 6))
        for card in cards[name]
        if card.text(3) in SURFACES
    ]
    elements = [(block.shape, corners) for block in blocks for corners in block.corners] if cards["CHBDYE"] else []
    places = Labels(np.concatenate([np.zeros(0, int), *numbers]), "element").places
    for card in cards["CHBDYE"]:
        shape, corners = elements[int(places([card.integer(2)])[0])]
        if shape in SIDES:
            found.append(("CHBDYE", corners[list(map(int, SIDES[shape].split()[card.integer(3) - 1]))]))
    rows = defaultdict(list)
    for name, corners in found:
        rows[name, len(corners)].append(corners)
    return [Group(min(size - 1, 2), [np.array(some)], name=name) for (name, size), some in rows.items()]


def _sets(cards: dict[str, list[Card]], blocks: list[Block], numbers: list[np.ndarray]) -> list[Group]:
    """Return each SET3 of grid points or elements, named as in 'SET3 5'."""
    groups = []
    for card in cards["SET3"]:
        words = Card([card[0], *filter(None, card[3:])])
        name = f"SET3 {card.integer(1)}"

        def among(ids: np.ndarray, words: Card = words) -> np.ndarray:
            inside = np.isin(ids, [words.integer(k) for k in range(1, len(words)) if words[k] != "THRU"])
            for k in (k for k, word in enumerate(words) if word == "THRU"):
                inside |= (words.integer(k - 1) <= ids) & (ids <= words.integer(k + 1))
            return inside

        if card.text(2) == "GRID":
            ids = np.array([grid.integer(1) for grid in cards["GRID"]])
            groups.append(Group(None, [np.flatnonzero(among(ids))], name=name))
        elif card.text(2) == "ELEM":
            groups += [
                Group(b.shape.dimension, [b.corners[among(ids)]], name=name)
                for b, ids in zip(blocks, numbers, strict=True)
            ]
    return groups


class _Systems:
    """Coordinate systems, each of which is defined in another or by three grid points."""

    def __init__(self, cards: dict[str, list[Card]], labels: Labels) -> None:
        self._labels = labels
        default = cards["GRDSET"][0].integer(2) if cards["GRDSET"] else 0
        self._system_of = np.array([card.integer(2, default) for card in cards["GRID"]])
        self._local = np.array([[card.real(k) for k in (3, 4, 5)] for card in cards["GRID"]])
        # A CORD1 card may define a second system from its fifth field on.
        self._cards = {
            card.integer(first): (card, first)
            for name in list(cards)
            for card in (cards[name] if re.fullmatch(r"CORD\d[A-Z]+", name) else [])
            for first in ((1, 5) if name[4] == "1" and card.text(5) else (1,))
        }
        self._frames: dict[int, tuple[str, Frame] | None] = {0: ("R", Frame())}

    def points(self) -> np.ndarray:
        """Return all grid points in the basic system."""
        points = np.empty_like(self._local)
        for system in np.unique(self._system_of).tolist():
            points[self._system_of == system] = self._to_basic(system, self._local[self._system_of == system])
        return points

    def _to_basic(self, system: int, points: np.ndarray) -> np.ndarray:
        if system not in self._frames:
            self._frames[system] = None
            self._frames[system] = self._define(system)
        if (found := self._frames[system]) is None:
            raise BadMesh(f"its CORD cards define the system {system} by itself; define each by another.")
        if found[0] == "C":
            points = from_cylindrical(points)
        elif found[0] == "S":
            points = from_spherical(points[:, 0], points[:, 2], 90 - points[:, 1])
        return found[1].to_global(points)

    def _define(self, system: int) -> tuple[str, Frame]:
        if system not in self._cards:
            raise BadMesh(f"no CORD card defines the coordinate system {system} that it uses; export it with them.")
        card, first = self._cards[system]
        if not re.fullmatch("CORD[12][RCS]", card[0]):
            raise BadMesh(f"it has points in a {card[0]} system, which is not supported; export them in the basic one.")
        if card[0][4] == "2":
            a, b, c = self._to_basic(card.integer(2), np.reshape([card.real(k) for k in range(3, 12)], (3, 3)))
        else:
            grids = self._labels.places([card.integer(first + k) for k in (1, 2, 3)])
            a, b, c = (self._to_basic(int(self._system_of[k]), self._local[[k]])[0] for k in grids)
        return card[0][5], Frame.through(a, b - a, c - a, card[0])
