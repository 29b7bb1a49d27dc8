"""Abaqus input files. meshio's reader knows no heat-transfer elements, and misplaces sets that span blocks."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .raw import (
    HEXAHEDRON,
    LINE,
    PRISM,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    BadMesh,
    Block,
    Group,
    RawMesh,
    Shape,
)

SOLIDS = {
    4: TETRAHEDRON,
    10: TETRAHEDRON,
    8: HEXAHEDRON,
    20: HEXAHEDRON,
    27: HEXAHEDRON,
    6: PRISM,
    15: PRISM,
    5: PYRAMID,
}
SURFACES = {3: TRIANGLE, 6: TRIANGLE, 4: QUADRILATERAL, 8: QUADRILATERAL, 9: QUADRILATERAL}
# Which of a shape's facets Abaqus calls S1, S2, …, where that is not their order.
SIDES = {TETRAHEDRON: (3, 0, 1, 2), HEXAHEDRON: (4, 5, 0, 1, 2, 3)}

Card = tuple[str, dict[str, str], list[list[str]]]


def read_abaqus(content: bytes, path: Path) -> RawMesh:
    """Read the nodes, elements, sets and surfaces of one part."""
    points: dict[int, list[float]] = {}
    elements: dict[int, tuple[Shape, list[int]]] = {}
    sets: dict[str, dict[str, list[int]]] = {"NSET": defaultdict(list), "ELSET": defaultdict(list)}
    surfaces: dict[str, list[list[str]]] = {}
    cards = list(_cards(content.decode(), path))
    if sum(keyword == "INSTANCE" for keyword, _, _ in cards) > 1:
        raise BadMesh("it is an assembly of several instances; write the input file without parts and assemblies.")
    for keyword, options, lines in cards:
        if keyword == "NODE":
            points |= {int(line[0]): [float(x) for x in [*line[1:], "0", "0"]][:3] for line in lines}
            sets["NSET"][options.get("NSET", "")] += [int(line[0]) for line in lines]
        elif keyword == "ELEMENT":
            shape, count = _element_type(options["TYPE"].upper())
            rows = np.array([word for line in lines for word in line], int).reshape(-1, count + 1).tolist()
            # A line's middle node comes between its ends.
            elements |= {
                row[0]: (shape, [row[1], row[3], row[2]] if count == 3 and shape is LINE else row[1:]) for row in rows
            }
            sets["ELSET"][options.get("ELSET", "")] += [row[0] for row in rows]
        elif keyword in sets:
            for line in lines:
                if "GENERATE" in options:
                    members = list(range(int(line[0]), int(line[1]) + 1, int([*line, "1"][2])))
                else:
                    members = [member for word in line for member in _members(word, sets[keyword])]
                sets[keyword][options[keyword]] += members
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            surfaces[options["NAME"]] = [line for line in lines if re.fullmatch(r"(?i)S\d", line[-1])]
    if not points or not elements:
        raise BadMesh("it has no *NODE or no *ELEMENT data, so it is cut short or not an Abaqus mesh; export it again.")

    number = {label: k for k, label in enumerate(points)}

    def blocks(labels: list[int]) -> list[Block]:
        rows = defaultdict(list)
        for shape, nodes in (elements[label] for label in labels):
            rows[shape, len(nodes)].append([number[node] for node in nodes])
        return [Block(shape, np.array(some)) for (shape, _), some in rows.items()]

    groups = []
    for name, labels in sets["ELSET"].items():
        found = blocks([label for label in labels if label in elements] if name else [])
        for dimension in {block.shape.dimension for block in found}:
            groups.append(Group(dimension, [b.corners for b in found if b.shape.dimension == dimension], name=name))
    for name, lines in surfaces.items():
        for word, side in lines:
            for block in blocks(_members(word, sets["ELSET"])):
                facet = block.shape.facets[SIDES.get(block.shape, range(4))[int(side[1]) - 1]]
                groups.append(Group(block.shape.dimension - 1, [block.nodes[:, facet]], name=name))
    groups += [
        Group(None, [np.array([number[n] for n in ns], int)], name=name) for name, ns in sets["NSET"].items() if name
    ]
    ends_in_elements = cards[-1][0] == "ELEMENT" and not content.endswith(b"\n")
    return RawMesh(np.array(list(points.values())), blocks(list(elements)), groups, may_be_cut=ends_in_elements)


def _members(word: str, known: dict[str, list[int]]) -> list[int]:
    """Return the label `word`, or the labels in the set of that name."""
    word = word.rpartition(".")[2]
    return [int(word)] if word.isdigit() else list({name.upper(): some for name, some in known.items()}[word.upper()])


def _element_type(name: str) -> tuple[Shape, int]:
    """Return the shape and the number of nodes."""
    if match := re.match(r"[A-Z]*C3D(\d+)", name):
        return SOLIDS[int(match[1])], int(match[1])
    if match := re.match(r"T[23]D(\d)|DC+1D(\d)|R2D(\d)", name):
        return LINE, int(match[match.lastindex or 0])
    if match := re.match(r"B[23](\d)", name):
        return LINE, 3 if match[1] == "2" else 2
    if match := re.match(r"(?:[A-Z]*C2D|[A-Z]*CAX|CP[SE]G?|S?F?M3D|R3D|STRI|D?S)(\d)", name):
        return SURFACES[int(match[1])], int(match[1])
    raise BadMesh(f"it has elements of type {name}; export continuum, shell or heat-transfer elements only.")


def _cards(text: str, path: Path) -> Iterator[Card]:
    """Yield each keyword with its options and its data lines, split at commas."""
    for card in re.split(r"(?m)^[ \t]*\*", re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", _with_includes(text, path)))[1:]:
        head, *lines = card.splitlines()
        keyword, *settings = (part.strip() for part in head.split(","))
        options = {key.strip().upper(): value.strip(' "') for key, _, value in (s.partition("=") for s in settings)}
        rows = [[word.strip(' \t"') for word in line.split(",") if word.strip()] for line in lines]
        yield keyword.upper(), options, [row for row in rows if row]


def _with_includes(text: str, path: Path) -> str:
    def included(match: re.Match[str]) -> str:
        other = path.parent / match[1].strip(' "')
        if not other.is_file():
            raise BadMesh(f"it includes '{other}', which is missing; keep the two files together.")
        return _with_includes(other.read_text("utf-8-sig", "replace"), other)

    return re.sub(r"(?mi)^\*INCLUDE\s*,\s*INPUT\s*=(.*)", included, text)
