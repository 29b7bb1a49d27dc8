"""One reader for each format. This chooses it, and turns whatever goes wrong in it into one kind of error."""

import codecs
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ...common.paths import require_file
from ..files import read_bytes
from ..raw import BadMesh, RawMesh
from .abaqus import read_abaqus
from .dolfin import read_dolfin
from .exodus import read_exodus
from .gmsh import read_gmsh
from .med import read_med
from .medit import read_medit
from .nastran import read_nastran
from .vtk import read_vtk
from .xdmf import read_xdmf

Reader = Callable[[bytes, Path], RawMesh]

READERS: dict[str, tuple[str, Reader]] = {
    **dict.fromkeys((".msh", ".msh2", ".msh4", ".gmsh"), ("Gmsh", read_gmsh)),
    **dict.fromkeys((".vtk", ".vtu", ".pvtu"), ("VTK", read_vtk)),
    **dict.fromkeys((".xdmf", ".xmf"), ("XDMF", read_xdmf)),
    ".inp": ("Abaqus", read_abaqus),
    **dict.fromkeys((".mesh", ".meshb"), ("Medit", read_medit)),
    **dict.fromkeys((".bdf", ".nas", ".fem", ".dat"), ("Nastran", read_nastran)),
    ".xml": ("DOLFIN XML", read_dolfin),
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), ("Exodus", read_exodus)),
    ".med": ("MED", read_med),
}


def suffix_of(path: Path) -> str:
    """Return the suffix that names a file's format."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_file(path: Path, reader: Reader | None = None, tags: str | None = None) -> RawMesh:
    """Read the format that the suffix names, with its usual reader or another. `tags` names an array on the cells."""
    require_file(path)
    if (suffix := suffix_of(path)) not in READERS:
        raise BadMesh(
            f"the suffix '{suffix}' names no known format; use one of {' '.join(READERS)}, "
            "with 'meshio convert' if need be."
        )
    kind, usual = READERS[suffix]
    if tags is not None:
        if usual not in (read_vtk, read_xdmf):
            raise BadMesh(f"{kind} files have no arrays on their cells, which tags would choose from; leave it out.")
        reader = partial(read_vtk if usual is read_vtk else read_xdmf, tags=tags)
    content = b""
    try:
        content = read_bytes(path)
        if not content.strip():
            raise BadMesh("the file is empty; export the mesh again.")
        return (reader or usual)(content, path)
    except BadMesh as error:
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) and usual not in (read_dolfin, read_xdmf):
            raise BadMesh("it is in UTF-16; save it as UTF-8.") from error
        raise
    except MemoryError as error:
        raise BadMesh("it does not fit in the memory of one rank, or its counts are wrong.") from error
    except Exception as error:
        raise BadMesh(
            f"it is cut short, damaged or not in {kind} format ({type(error).__name__}: {str(error)[:200]}); "
            "export or copy it again, with the suffix of its format."
        ) from error
