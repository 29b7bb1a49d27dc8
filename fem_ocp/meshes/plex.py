"""From a clean mesh on rank 0 to a labelled DMPlex."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .cleaning import CleanMesh
from .raw import HEXAHEDRON


def build_plex(mesh: CleanMesh | None, comm: MPI.Comm) -> PETSc.DMPlex:
    """Return the DMPlex, with all its cells on rank 0, which alone has `mesh`."""
    dimension, cells, points = comm.bcast((mesh.shape.dimension, mesh.cells[:0], mesh.points[:0]) if mesh else None)
    if mesh:
        cells, points = mesh.cells, mesh.points
        if mesh.shape is HEXAHEDRON:
            cells = cells[:, [0, 3, 2, 1, 4, 5, 6, 7]]  # PETSc goes round the bottom face the other way
    plex = PETSc.DMPlex().createFromCellList(
        dimension, np.ascontiguousarray(cells, PETSc.IntType), np.ascontiguousarray(points), comm=comm
    )
    for label in ("Cell Sets", "Face Sets"):
        plex.createLabel(label)
    if mesh:
        first_vertex = plex.getDepthStratum(0)[0]
        for tag, numbers in mesh.regions.items():
            _mark(plex, "Cell Sets", tag, numbers)
        for tag, facets in mesh.boundaries.items():
            rows = (facets + first_vertex).tolist()
            _mark(
                plex,
                "Face Sets",
                tag,
                np.array([plex.getFullJoin(row)[0] if dimension > 1 else row[0] for row in rows]),
            )
    return plex


def _mark(plex: PETSc.DMPlex, label: str, tag: int, points: np.ndarray) -> None:
    members = PETSc.IS().createGeneral(np.sort(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    plex.getLabel(label).setStratumIS(tag, members)
