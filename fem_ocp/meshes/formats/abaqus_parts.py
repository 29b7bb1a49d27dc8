"""What an Abaqus part, an instance or the assembly defines: nodes, elements and sets, under numbers of its own."""

import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from ..elements import quadratic
from ..raw import HEXAHEDRON, LINE, POINT, PRISM, PYRAMID, QUADRILATERAL, TETRAHEDRON, TRIANGLE, BadMesh, Element
from .abaqus_cards import Card, real
from .frames import Frame, from_cylindrical, from_spherical

SOLIDS = {4: TETRAHEDRON, 10: TETRAHEDRON, 6: PRISM, 15: PRISM, 5: PYRAMID} | dict.fromkeys((8, 20, 27), HEXAHEDRON)
SURFACES = {3: TRIANGLE, 6: TRIANGLE, 4: QUADRILATERAL, 8: QUADRILATERAL, 9: QUADRILATERAL}
# Masses, springs, connectors and the like, which have no extent.
NO_CELLS = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING.|DASHPOT.|CONN[23]D2|DCOUP[23]D|D?GAP.*|JOINT.*|ITT.*")
#: How many nodes, elements and members of sets a file may generate, beyond ten for each of its lines.
MOST_GENERATED = 2_000_000

#: A node or an element: the name of its instance, or None for one of the part's own, and its number.
Member = tuple[str | None, int]
T = TypeVar("T")


class Allowance:
    """Counts what a file generates."""

    def __init__(self, listed: int) -> None:
        self._left = MOST_GENERATED + 10 * listed

    def spend(self, count: int, keyword: str) -> None:
        """Raise if that is too much."""
        self._left -= max(0, count)
        if self._left < 0:
            raise BadMesh(
                f"its *{keyword} would generate more than {MOST_GENERATED:,} nodes, elements or members of sets; "
                "export it with them written out."
            )


@dataclass
class NamedSet:
    """A set, or a surface, whose members are then by the name of their side."""

    name: str
    members: dict[str, set[Member]] = field(default_factory=dict)

    def add(self, members: Iterable[Member], side: str = "") -> None:
        """Add members."""
        self.members.setdefault(side, set()).update(members)


class Part:
    """Reads the keywords that define nodes, elements and sets."""

    def __init__(self, name: str, allowance: Allowance) -> None:
        self.name = name
        self._allowance = allowance
        self._frame = Frame()
        self.nodes: dict[int, list[float]] = {}
        self.elements: dict[int, tuple[Element, list[int]]] = {}
        self.sets: dict[str, dict[str, NamedSet]] = {"NSET": {}, "ELSET": {}, "SURFACE": {}}
        self.instances: dict[str, Part] = {}
        #: Where an instance puts its nodes.
        self.placement = Frame()

    def instantiate(self, name: str) -> "Part":
        """Return a copy, which more may be added to."""
        copy = Part(name, self._allowance)
        members = [some for sets in self.sets.values() for each in sets.values() for some in each.members.values()]
        self._allowance.spend((len(self.nodes) + len(self.elements) + sum(map(len, members))) // 4, "INSTANCE")
        copy.nodes = dict(self.nodes)
        copy.elements = dict(self.elements)
        for kind, sets in self.sets.items():
            copy.sets[kind] = {
                key: NamedSet(each.name, {side: set(some) for side, some in each.members.items()})
                for key, each in sets.items()
            }
        return copy

    def read(self, card: Card) -> None:
        """Take a keyword, if it is one of those."""
        readers = {
            "NODE": self._node, "NGEN": self._ngen, "NFILL": self._nfill, "SYSTEM": self._system,
            "ELEMENT": self._element, "ELGEN": self._elgen, "NSET": self._set, "ELSET": self._set,
            "SURFACE": self._surface,
        }  # fmt: skip
        if card.keyword in readers:
            if any("<" in line for line in card.body):
                raise card.unsupported("with a *PARAMETER in its data")
            readers[card.keyword](card)

    def _named(self, kind: str, name: str) -> NamedSet:
        return self.sets[kind].setdefault(name.upper(), NamedSet(name))

    def _join(self, card: Card, kind: str, labels: Iterable[int]) -> None:
        if name := card.parameters.get(kind):
            self._named(kind, name).add((None, label) for label in labels)

    def _system(self, card: Card) -> None:
        card.allow()
        lines = [[*map(real, line), *[0.0] * 6][:6] for line in card.lines()]
        self._frame = Frame(np.array(lines[0][:3])) if lines else Frame()
        if lines and len(card.lines()[0]) > 3:
            origin = self._frame.origin
            x = lines[0][3:] - self._frame.origin
            z = np.cross(x, lines[1][:3] - origin) if len(lines) > 1 else np.array([0.0, 0, 1])
            self._frame = Frame.through(origin, z, x, "*SYSTEM")

    def _node(self, card: Card) -> None:
        card.allow("NSET", "SYSTEM")
        lines = card.lines()
        system = card.choice("SYSTEM", "R", "C", "S")
        points = np.reshape([[*map(real, line[1:4]), 0.0, 0.0, 0.0][:3] for line in lines], (-1, 3))
        if system != "R":
            points = from_cylindrical(points) if system == "C" else from_spherical(*points.T)
        labels = [int(line[0]) for line in lines]
        self.nodes |= dict(zip(labels, self._frame.to_global(points).tolist(), strict=True))
        self._join(card, "NSET", labels)

    def _fill(self, card: Card, first: int, last: int, step: int, intervals: int, bias: float = 1) -> None:
        """Put nodes on the line between two, each interval `bias` times as long as the next."""
        self._allowance.spend(intervals, card.keyword)
        start = np.array(self._defined(card, self.nodes, first))
        end = self._defined(card, self.nodes, last)
        lengths = np.cumsum(bias ** -np.arange(intervals, dtype=float))
        points = start + np.outer(lengths[:-1] / lengths[-1], end - start)
        labels = range(first + step, first + intervals * step, step)
        self.nodes |= dict(zip(labels, points.tolist(), strict=True))
        self._join(card, "NSET", [first, *labels, last])

    @staticmethod
    def _defined(card: Card, table: dict[int, T], label: int) -> T:
        if label not in table:
            raise BadMesh(f"its *{card.keyword} starts from the number {label}, which it has not defined before.")
        return table[label]

    def _ngen(self, card: Card) -> None:
        card.allow("NSET", "LINE", "SYSTEM")
        card.choice("LINE", "L")
        for line in card.lines():
            first = int(line[0])
            last = int(line[1])
            step = int([*line, ""][2] or 1)
            step = abs(step) if last > first else -abs(step)
            if (last - first) % step:
                raise BadMesh(f"its *NGEN does not get from {first} to {last} in steps of {step}.")
            self._fill(card, first, last, step, (last - first) // step)

    def _nfill(self, card: Card) -> None:
        card.allow("NSET", "BIAS")
        for line in card.lines():
            sides = (sorted(label for _, label in self._members(card, "NSET", word)) for word in line[:2])
            for first, last in zip(*sides, strict=False):
                step = int([*line, ""][3] or 1)
                bias = real(card.parameters.get("BIAS", "1"))
                self._fill(card, first, last, step, int(line[2]), bias)

    def _element(self, card: Card) -> None:
        card.allow("TYPE", "ELSET")
        name = card.parameters["TYPE"].upper()
        if NO_CELLS.fullmatch(name):
            self._join(card, "ELSET", [])
            return
        element = _element_type(name)
        size = element.size + 1
        rows = [list[int]()]
        for line in card.lines():
            rows += [[]] * (len(rows[-1]) >= size)
            rows[-1] = rows[-1] + [int(word) for word in line if word]
        # A beam may have a node that only orients it.
        if any(not size <= len(row) <= size + name.startswith(("B", "PIPE")) for row in rows if row):
            raise BadMesh(f"a {name} under *ELEMENT has not {size - 1} nodes, so it is cut short or damaged.")
        # A line's middle node comes between its ends.
        order = (1, 3, 2) if element.shape is LINE and size == 4 else range(1, size)
        self.elements |= {row[0]: (element, [row[k] for k in order]) for row in rows if row}
        self._join(card, "ELSET", (row[0] for row in rows if row))

    def _elgen(self, card: Card) -> None:
        card.allow("ELSET", "ALLNODES")
        for line in card.lines():
            master, *numbers = (int(word or 1) for word in [*line, *[""] * 10][:10])
            element, nodes = self._defined(card, self.elements, master)
            counts = numbers[0::3]
            steps = np.column_stack([numbers[1::3], numbers[2::3]])
            self._allowance.spend(math.prod(map(abs, counts)), "ELGEN")
            shifts = (np.array(list(itertools.product(*map(range, counts)))) @ steps).tolist()
            self.elements |= {master + e: (element, [node + n for node in nodes]) for n, e in shifts}
            self._join(card, "ELSET", (master + e for _, e in shifts))

    def _lookup(self, card: Card, word: str, kind: str) -> tuple[str | None, int | NamedSet]:
        """Return the instance that a word of a data line refers to, and the number or the set that it names there."""
        word = word.replace('"', "").upper()
        owner = card.parameters.get("INSTANCE", "").upper() or None
        if owner is None and word not in self.sets[kind]:
            word = word.removeprefix(self.name.upper() + ".")
            owner = next((name for name in self.instances if word.startswith(name + ".")), None)
            word = word.removeprefix(f"{owner}.")
        if owner is not None and owner not in self.instances:
            raise BadMesh(f"its *{card.keyword} refers to the instance {owner}, which it has not defined before.")
        sets = (self.instances[owner] if owner else self).sets[kind]
        if not word.isdigit() and word not in sets:
            raise BadMesh(f"its *{card.keyword} refers to the set {word}, which it has not defined before.")
        return owner, int(word) if word.isdigit() else sets[word]

    def _members(self, card: Card, kind: str, word: str, side: str = "") -> list[Member]:
        owner, found = self._lookup(card, word, kind)
        if isinstance(found, int):
            return [(owner, found)]
        self._allowance.spend(len(found.members.get(side, ())) // 4, card.keyword)
        return [(other or owner, label) for other, label in found.members.get(side, ())]

    def _set(self, card: Card) -> None:
        kind = card.keyword
        card.allow(*{kind, "ELSET"}, "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED")
        target = self._named(kind, card.parameters[kind])
        target.add([])
        if kind == "NSET" and "ELSET" in card.parameters:
            for owner, label in self._members(card, "ELSET", card.parameters["ELSET"]):
                nodes = (self.instances[owner] if owner else self).elements.get(label, (POINT, []))[1]
                target.add((owner, node) for node in nodes)
        for line in card.lines():
            if "GENERATE" in card.parameters:
                target.add(self._generated(card, int(line[0]), int(line[1]), int([*line, ""][2] or 1)))
            else:
                target.add([member for word in line if word for member in self._members(card, kind, word)])

    def _generated(self, card: Card, first: int, last: int, step: int) -> list[Member]:
        owner = self._lookup(card, "0", card.keyword)[0]
        part = self.instances[owner] if owner else self
        defined = part.nodes if card.keyword == "NSET" else part.elements
        count = max(0, (last - first) // step + 1)
        self._allowance.spend(count // 4 if count <= len(defined) else count, f"{card.keyword}, GENERATE")
        return [(owner, label) for label in range(first, last + 1, step)]

    def _surface(self, card: Card) -> None:
        for_contact = "TRIM", "PROPERTY", "FILLETRADIUS", "MAXRATIO", "NOOFFSET", "NOTHICK", "SCALETHICK"
        card.allow("NAME", "TYPE", "INTERNAL", "COMBINE", *for_contact)
        kind = card.choice("TYPE", "ELEMENT", "NODE", "SEGMENTS", "CYLINDER", "REVOLUTION")
        card.choice("COMBINE", "UNION")
        # The last three are analytical rigid surfaces, which are no part of a mesh.
        if kind not in ("ELEMENT", "NODE"):
            return
        surface = self._named("SURFACE", card.parameters["NAME"])
        for line in card.lines():
            if "COMBINE" in card.parameters:
                for word in filter(None, line):
                    other = self._lookup(card, word, "SURFACE")[1]
                    for side in list(other.members) if isinstance(other, NamedSet) else []:
                        surface.add(self._members(card, "SURFACE", word, side), side)
            elif kind == "NODE":
                surface.add(self._members(card, "NSET", line[0]), "NODE")
            else:
                surface.add(self._members(card, "ELSET", line[0]), [*line, ""][1].upper() or "FREE")


def _element_type(name: str) -> Element:
    if (match := re.match(r"(?:[A-Z]*C|Q|COH)3D(\d+)", name)) and int(match[1]) in SOLIDS:
        return quadratic(SOLIDS[int(match[1])], int(match[1]), "Abaqus")
    if match := re.match(r"T[23]D([23])|DC+1D([23])|RB?[23]D(2)|DSAX([12])|(?:B|PIPE)[23]([123])", name):
        # The last two are named for their order.
        number = int(match[match.lastindex or 0])
        return quadratic(LINE, number if (match.lastindex or 0) < 4 else 3 if number == 2 else 2)
    match = re.match(r"(?:[A-Z]*C2D|COH2D|[A-Z]*CG?AX|CP[SE]G?|S?F?M3D|R3D|STRI|D?S)(\d)", name)
    if match and int(match[1]) in SURFACES:
        return quadratic(SURFACES[int(match[1])], int(match[1]))
    raise BadMesh(f"it has an *ELEMENT of type {name}; export continuum, shell or heat-transfer elements only.")
