"""From a mesh file to a Firedrake mesh."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from firedrake import COMM_WORLD, Mesh, MeshGeometry
from mpi4py import MPI

from ..common.collective import raised_everywhere
from ..common.paths import as_path
from .cleaning import CleanMesh, clean
from .curved import curved
from .formats import read_file, suffix_of
from .formats.dolfin import read_tags
from .formats.facets import add_facets
from .plex import build_plex
from .raw import BadMesh, RawMesh
from .tags import set_tags


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = COMM_WORLD,
    facets: str | os.PathLike[str] | None = None,
    merge: bool | None = None,
    tags: str | None = None,
) -> MeshGeometry:
    """Read a Gmsh, VTK, VTU, XDMF, Abaqus, Medit, Nastran, DOLFIN XML, Exodus or MED file.

    Regions and boundaries keep their ids, and `mesh_tags` gives their names.

    Parameters
    ----------
    facets
        A second file with the boundary tags, as FEniCS users keep them.
    merge
        Whether to fuse nodes that coincide, so that heat passes between pieces that touch. If any do, it must be given.
    tags
        The name of the array on the cells that holds the tags, in a VTK or XDMF file with several.

    Raises
    ------
    FileNotFoundError, ValueError
        On every rank, if the file is missing or holds no mesh that Firedrake can use.
    """
    path = as_path(path)
    facets = None if facets is None else as_path(facets, "facets")
    if merge not in (True, False, None):
        raise TypeError(f"merge is {merge!r}; give True or False.")
    with raised_everywhere(comm):
        found = _read(path, facets, None if merge is None else bool(merge), tags) if comm.rank == 0 else None
    names, geometry = comm.bcast((found.names, found.geometry) if found else None)
    mesh = Mesh(build_plex(found, comm), comm=comm)
    if geometry is not None:
        mesh = curved(mesh, geometry)
    set_tags(mesh, names)
    return mesh


def _read(path: Path, facets: Path | None, merge: bool | None, tags: str | None) -> CleanMesh:
    with _naming(f"the mesh '{path}'"):
        raw = read_file(path, tags=tags)
    if facets is not None:
        with _naming(f"the facets '{facets}'"):
            _read_facets(facets, raw)
    with _naming(f"the mesh '{path}'"):
        return clean(raw, merge)


def _read_facets(path: Path, mesh: RawMesh) -> None:
    if suffix_of(path) == ".xml":
        other = read_file(path, lambda content, _: RawMesh(mesh.points, [], read_tags(content, mesh)))
    else:
        other = read_file(path)
    other.groups = [group for group in other.groups if group.dimension == mesh.dimension - 1]
    if not other.groups:
        raise BadMesh(f"it has no tags on elements of dimension {mesh.dimension - 1}; give the file that has them.")
    other.blocks = [block for block in other.blocks if block.shape.dimension == mesh.dimension - 1]
    add_facets(mesh, other)


@contextmanager
def _naming(what: str) -> Iterator[None]:
    try:
        yield
    except BadMesh as error:
        raise ValueError(f"Cannot read {what}: {error}") from error.__cause__
