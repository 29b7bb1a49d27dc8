"""Abaqus input files, flat or as an assembly of instances of parts."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ..raw import HEXAHEDRON, TETRAHEDRON, BadMesh, Block, Group, Labels, RawMesh, blocks_of
from .abaqus_cards import Card, cards, real
from .abaqus_parts import Allowance, Member, NamedSet, Part
from .frames import Frame

# Which of a shape's facets Abaqus calls S1, S2, …, where that is not their order.
SIDES = {TETRAHEDRON: (3, 0, 1, 2), HEXAHEDRON: (4, 5, 0, 1, 2, 3)}
# These add or move nodes and elements. Keywords that neither we nor `Part` name describe the analysis.
UNSUPPORTED = (
    "NCOPY", "NMAP", "ELCOPY", "IMPORT", "IMPERFECTION", "ADJUST", "SYMMETRICMODELGENERATION",
    "PARAMETERSHAPEVARIATION", "INCLUDE",
)  # fmt: skip


def read_abaqus(content: bytes, path: Path) -> RawMesh:
    """Read the nodes, elements, sets and surfaces of the model, with every instance in its place."""
    listed = list(cards(content, path))
    assembly = _assembly(listed)
    owners: dict[str | None, Part] = {None: assembly, **assembly.instances}  # type: ignore[dict-item]
    if not any(part.nodes and part.elements for part in owners.values()):
        raise BadMesh("it has no *NODE or no *ELEMENT data, so it is cut short or not an Abaqus mesh; export it again.")
    model = _Model(owners)
    groups = [group for kind in ("ELSET", "SURFACE", "NSET") for group in model.groups(kind)]
    blocks = model.blocks([(owner, label) for owner, part in owners.items() for label in part.elements])
    ends_in_elements = listed[-1].keyword == "ELEMENT" and not content.endswith((b"\n", b"\r"))
    return RawMesh(model.points, blocks, groups, may_be_cut=ends_in_elements)


def _assembly(listed: list[Card]) -> Part:
    allowance = Allowance(sum(len(card.body) for card in listed))
    assembly = current = Part("Assembly", allowance)
    parts: dict[str, Part] = {}
    for card in listed:
        if card.keyword in UNSUPPORTED:
            raise card.unsupported()
        if card.keyword.startswith("SHELL") and not re.fullmatch(r"[-+0.]*", card.parameters.get("OFFSET", "")):
            raise card.unsupported("OFFSET")
        if card.keyword == "PART":
            card.allow("NAME")
            current = parts[card.parameters["NAME"].upper()] = Part(card.parameters["NAME"], allowance)
        elif card.keyword == "ASSEMBLY":
            assembly.name = card.parameters.get("NAME", assembly.name)
        elif card.keyword == "INSTANCE":
            card.allow("NAME", "PART")
            name, part = card.parameters["NAME"], card.parameters["PART"]
            if part.upper() not in parts:
                raise BadMesh(f"its *INSTANCE {name} is of the part {part}, which it has not defined before.")
            current = assembly.instances[name.upper()] = parts[part.upper()].instantiate(name)
            current.placement = _placement(card)
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = assembly
        else:
            current.read(card)
    if current is not assembly:
        raise BadMesh(f"it ends inside the *PART or *INSTANCE {current.name}, so it is cut short; export it again.")
    if not assembly.instances and not assembly.elements:
        # A file of parts alone, as one writes to import them elsewhere.
        assembly.instances = parts
    return assembly


def _placement(card: Card) -> Frame:
    """An instance is moved first, and then turned about the axis from one point to another."""
    lines = [[*map(real, line), *[0.0] * 7] for line in card.lines()]
    # A blank line stands for no translation.
    if len(lines) == 1 and len(lines[0]) > 3 + 7:
        lines.insert(0, [0.0] * 3)
    shift = np.array(lines[0][:3] if lines else [0.0] * 3)
    if len(lines) < 2 or not lines[1][6]:
        return Frame(shift)
    start = np.array(lines[1][:3])
    axis = np.subtract(lines[1][3:6], lines[1][:3])
    if not axis.any():
        raise BadMesh(f"its *INSTANCE {card.parameters['NAME']} turns about an axis of no length.")
    axes = Rotation.from_rotvec(lines[1][6] * axis / np.linalg.norm(axis), degrees=True).as_matrix().T
    return Frame(start + (shift - start) @ axes, axes)


class _Model:
    """The assembly's own nodes and those of its instances, numbered through."""

    def __init__(self, owners: dict[str | None, Part]) -> None:
        self._owners = owners
        self._labels = {owner: Labels(list(part.nodes)) for owner, part in owners.items()}
        points = [part.placement.to_global(np.reshape(list(part.nodes.values()), (-1, 3))) for part in owners.values()]
        self._firsts = dict(zip(owners, np.cumsum([0, *map(len, points)]).tolist(), strict=False))
        self.points = np.concatenate(points)

    def _by_owner(self, members: list[Member]) -> Iterator[tuple[str | None, Part, list[int]]]:
        labels: dict[str | None, list[int]] = {}
        for owner, label in members:
            labels.setdefault(owner, []).append(label)
        return ((owner, self._owners[owner], some) for owner, some in labels.items())

    def blocks(self, members: list[Member]) -> list[Block]:
        """Return elements. A set may name some that do not exist."""
        return [
            Block(block.element, block.nodes + self._firsts[owner])
            for owner, part, labels in self._by_owner(members)
            for block in blocks_of((part.elements[k] for k in labels if k in part.elements), self._labels[owner])
        ]

    def _nodes(self, members: list[Member]) -> list[np.ndarray]:
        return [np.zeros(0, int)] + [
            self._firsts[owner] + self._labels[owner].places([k for k in labels if k in part.nodes])
            for owner, part, labels in self._by_owner(members)
        ]

    def groups(self, kind: str) -> Iterator[Group]:
        """Yield the sets of one kind. An instance's is named INSTANCE.SET, and SET too if nothing else is."""
        uses = Counter(key for part in self._owners.values() for key in part.sets[kind])
        for owner in [*list(self._owners)[1:], None]:
            for key, named in self._owners[owner].sets[kind].items():
                name = f"{self._owners[owner].name}.{named.name}" if owner else named.name
                for group in self._groups_of(kind, named, owner):
                    group.name = name
                    group.alias = named.name if owner and uses[key] == 1 else None
                    yield group

    def _groups_of(self, kind: str, named: NamedSet, home: str | None) -> Iterator[Group]:
        for side, some in named.members.items():
            members = [(owner or home, label) for owner, label in some]
            if kind == "NSET" or side == "NODE":
                yield Group(None, self._nodes(members))
                continue
            for block in self.blocks(members):
                shape = block.shape
                if kind == "ELSET" or side in ("SPOS", "SNEG"):
                    yield Group(shape.dimension, [block.corners])
                elif side in ("FREE", "EDGE"):
                    yield Group(shape.dimension - 1, [block.nodes[:, facet] for facet in shape.facets], exterior=True)
                elif (match := re.fullmatch(r"(?:S|E|END)([1-6])", side)) and int(match[1]) <= len(shape.facets):
                    facet = shape.facets[SIDES.get(shape, range(4))[int(match[1]) - 1]]
                    yield Group(shape.dimension - 1, [block.nodes[:, facet]])
                elif shape.facets:
                    raise BadMesh(f"its *SURFACE {named.name} has the side {side}, which a {shape.name} has not.")
