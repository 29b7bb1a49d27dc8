"""Sparse maps between arrays (item, time) whose items are spread over the ranks."""

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from ...kernels.compiled import Kernels
from .sparse import LocalRows


class Transfer:
    """The map by which this rank's item target[k], of `targets`, gains weight[k] times the source item origin[k].

    Source items are numbered through all ranks, and this rank has `sources` of them.
    """

    def __init__(
        self, comm: MPI.Comm, targets: int, sources: int, target: np.ndarray, origin: np.ndarray, weight: np.ndarray
    ) -> None:
        shape = targets, comm.allreduce(sources)
        csr = scipy.sparse.csr_array((weight, (target, origin)), shape=shape)
        arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
        matrix = PETSc.Mat().createAIJ(((targets, None), (sources, shape[1])), csr=arrays, comm=comm)
        self._rows = LocalRows({"weights": matrix})

    def apply(
        self, kernels: Kernels, values: np.ndarray, factor: np.ndarray | float = 1.0, field: int = 0
    ) -> np.ndarray:
        """Return the target items, each times its factor. `values` is (item, time), or (item, field, time)."""
        rows = self._rows
        weights = rows.values["weights"] * (factor[rows.row_of_entry] if isinstance(factor, np.ndarray) else factor)
        return rows.multiply(kernels, weights.astype(kernels.dtype), np.ascontiguousarray(values), field)


def first_number(comm: MPI.Comm, count: int) -> int:
    """Return the number of this rank's first item, if it has so many."""
    return sum(comm.allgather(count)[: comm.rank])


def sent_to_owners(comm: MPI.Comm, ranges: np.ndarray, row: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    """Move some arrays' entries to the ranks that own their global `row`. Return the local rows, and the others."""
    arrays = [row, *others]
    if comm.size > 1:
        owner = np.searchsorted(ranges, row, side="right") - 1
        parcels = [[array[owner == rank] for array in arrays] for rank in range(comm.size)]
        arrays = list(map(np.concatenate, zip(*comm.alltoall(parcels), strict=True)))
    return [arrays[0] - ranges[comm.rank], *arrays[1:]]
