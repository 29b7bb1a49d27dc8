"""Choose a file's reader, and turn whatever goes wrong in it into one kind of error."""

import codecs
import gzip
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..paths import require_file
from .abaqus import read_abaqus
from .exodus import read_exodus
from .gmsh import read_gmsh
from .raw import BadMesh, RawMesh, groups_by_id
from .via_meshio import parse, to_raw


def read_file(path: Path) -> RawMesh:
    """Read the format that the suffix names."""
    require_file(path)
    name = path.name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix not in READERS:
        raise BadMesh(
            f"the suffix '{suffix}' names no known format; use one of {' '.join(READERS)}, "
            "with 'meshio convert' if need be."
        )
    kind, reader = READERS[suffix]
    try:
        content = path.read_bytes()
        content = plain_text(gzip.decompress(content) if name.endswith(".gz") else content)
        if not content.strip():
            raise BadMesh("the file is empty; export the mesh again.")
        return reader(content, path)
    except BadMesh:
        raise
    except (Exception, SystemExit) as error:
        raise BadMesh(
            f"it is cut short, damaged or not in {kind} format ({type(error).__name__}: {str(error)[:200]}); "
            "export or copy it again, with the suffix of its format."
        ) from error


def plain_text(content: bytes) -> bytes:
    """Return text as UTF-8 with plain line ends and no byte-order mark. Binary files pass unchanged."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    if b"\0" in content:
        return content
    try:
        content.decode()
    except UnicodeDecodeError:
        content = content.decode("cp1252", "replace").encode()
    content = (
        re.sub(rb"""(<\?xml[^>]*encoding=)["'][^"']*["']""", rb'\1"UTF-8"', content[:200], count=1) + content[200:]
    )
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").lstrip(b"\n")


def _read_medit(content: bytes, path: Path) -> RawMesh:
    # meshio wants each count on a line of its own, and rounds version 1 to single precision.
    content = re.sub(rb"MeshVersionFormatted\s+\d", b"MeshVersionFormatted 2", content, count=1)
    content = re.sub(rb"(?m)^[ \t]*(?!MeshVersion)([A-Za-z]{4,})\s+(?=\d)", rb"\1\n", content)
    raw = to_raw(parse("medit", content, ".mesh"))
    raw.may_be_cut = not re.search(rb"(?m)^\s*End\b", content)
    return raw


def _read_nastran(content: bytes, path: Path) -> RawMesh:
    bulk = re.split(rb"(?mi)^\s*BEGIN +BULK.*\n", content)[-1].upper()
    if not re.search(rb"(?m)^ENDDATA", bulk):
        raise BadMesh("it has no ENDDATA line, so it is cut short or not a Nastran deck; export it again.")
    return to_raw(parse("nastran", b"BEGIN BULK\n" + bulk, ".bdf"))


def _read_dolfin(content: bytes, path: Path) -> RawMesh:
    raw = to_raw(parse("dolfin", re.sub(rb"(?s)<(domains|data)>.*</\1>", b"", content), ".xml"))
    stem, suffix = re.split(r"(?i)(?=\.xml(?:\.gz)?$)", path.name)
    regions = path.with_name(f"{stem}_physical_region{suffix}")
    if regions.is_file():
        text = gzip.decompress(regions.read_bytes()) if suffix.lower().endswith("gz") else regions.read_bytes()
        ids = np.full(len(raw.blocks[0].nodes), -1)
        for entity in ElementTree.fromstring(plain_text(text)).iter("entity"):
            ids[int(entity.attrib["index"])] = int(entity.attrib["value"])
        raw.groups = groups_by_id(raw.blocks, [ids], {})
    return raw


def _read_xdmf(content: bytes, path: Path) -> RawMesh:
    """Read the first grid. Later ones that have an integer attribute, as DOLFINx writes them, are its tags."""
    root = ElementTree.fromstring(content)
    for item in root.iter("DataItem"):
        if item.get("Format") in ("HDF", "Binary"):
            name, colon, inside = (item.text or "").strip().partition(":")
            if not (path.parent / name).is_file():
                raise BadMesh(f"its data are in '{name}', which is missing; keep the two files together.")
            item.text = f"{(path.parent / name).resolve()}{colon}{inside}"
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometry = next(root.iter("Geometry"))

    def read_grid(grid: ElementTree.Element) -> RawMesh:
        document = ElementTree.Element("Xdmf", root.attrib)
        single = ElementTree.SubElement(ElementTree.SubElement(document, "Domain"), "Grid")
        wanted = [a for a in grid.findall("Attribute") if a.get("Center") == "Cell"]
        single.extend([*grid.findall("Topology"), geometry, *wanted, *grid.findall("Information")])
        return to_raw(parse("xdmf", ElementTree.tostring(document), ".xdmf"))

    raw = read_grid(grids[0])
    for grid in grids[1:]:
        if grid.find("Geometry") is None:
            raw.groups += read_grid(grid).groups
        else:
            warnings.warn(f"'{path}' holds several meshes; the first is read.", stacklevel=1)
    return raw


def _by_meshio(module: str, suffix: str) -> Callable[[bytes, Path], RawMesh]:
    return lambda content, path: to_raw(parse(module, content, suffix))


READERS: dict[str, tuple[str, Callable[[bytes, Path], RawMesh]]] = {
    **dict.fromkeys((".msh", ".msh2", ".msh4", ".gmsh"), ("Gmsh", read_gmsh)),
    ".vtk": ("VTK", _by_meshio("vtk", ".vtk")),
    ".vtu": ("VTU", _by_meshio("vtu", ".vtu")),
    **dict.fromkeys((".xdmf", ".xmf"), ("XDMF", _read_xdmf)),
    ".inp": ("Abaqus", read_abaqus),
    ".mesh": ("Medit", _read_medit),
    ".meshb": ("Medit", _by_meshio("medit", ".meshb")),
    **dict.fromkeys((".bdf", ".nas", ".fem"), ("Nastran", _read_nastran)),
    ".xml": ("DOLFIN XML", _read_dolfin),
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), ("Exodus", read_exodus)),
}
