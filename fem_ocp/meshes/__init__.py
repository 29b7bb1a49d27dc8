"""From a mesh file to a Firedrake mesh: read on one rank, clean, build a DMPlex, distribute, curve."""

import os
from pathlib import Path

from firedrake import COMM_WORLD, Mesh, MeshGeometry
from mpi4py import MPI

from ..collective import raised_everywhere
from ..paths import as_path
from ..tags import set_tags
from .cleaning import CleanMesh, clean
from .curved import curved
from .formats import read_file
from .plex import build_plex
from .raw import BadMesh


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = COMM_WORLD) -> MeshGeometry:
    """Read a Gmsh, VTK, VTU, XDMF, Abaqus, Medit, Nastran, DOLFIN XML or Exodus file.

    Regions and boundaries keep their ids, and `mesh_tags` gives their names.

    Raises
    ------
    FileNotFoundError, ValueError
        On every rank, if the file is missing or holds no mesh that Firedrake can use.
    """
    path = as_path(path)
    with raised_everywhere(comm):
        found = _read(path) if comm.rank == 0 else None
    names, geometry = comm.bcast((found.names, found.geometry) if found else None)
    mesh = Mesh(build_plex(found, comm), comm=comm)
    if geometry is not None:
        mesh = curved(mesh, geometry)
    set_tags(mesh, names)
    return mesh


def _read(path: Path) -> CleanMesh:
    try:
        return clean(read_file(path))
    except BadMesh as error:
        raise ValueError(f"Cannot read the mesh '{path}': {error}") from error.__cause__
