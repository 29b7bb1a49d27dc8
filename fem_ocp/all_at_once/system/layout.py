"""How space-time arrays are laid out and distributed.

A vector of the all-at-once system is stored as (row, field, level). Every rank has all the levels of its rows, so
time differences and FFTs need no messages.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ...kernels.compiled import aligned_zeros

#: The fields: √γ y, p and, where the control is bounded, γu. Each has the equation of the same number.
STATE, ADJOINT, CONTROL = range(3)


class Layout:
    """Vectors with `rows` local rows of two or three fields at `levels` time levels."""

    def __init__(self, rows: int, levels: int, comm: PETSc.Comm, fields: int = 2) -> None:
        self.rows, self.fields, self.levels, self.comm = rows, fields, levels, comm
        self.shape = (rows, fields, levels)
        self.sizes = (rows * fields * levels, comm.tompi4py().allreduce(rows * fields * levels))
        require_countable(self.sizes[1])

    def vector(self) -> PETSc.Vec:
        """Return a zero vector."""
        return PETSc.Vec().createWithArray(aligned_zeros((self.sizes[0],), float), self.sizes, comm=self.comm)

    def read(self, vector: PETSc.Vec) -> np.ndarray:
        """Return a read-only view of the fields."""
        return np.asarray(vector.getArray(readonly=True)).reshape(self.shape)

    @contextmanager
    def write(self, vector: PETSc.Vec) -> Iterator[np.ndarray]:
        """Give a view of the fields to change."""
        with vector as array:
            yield array.reshape(self.shape)

    def negate_adjoint(self, vector: PETSc.Vec) -> None:
        """Apply J = diag(1, −1)."""
        with self.write(vector) as fields:
            fields[:, ADJOINT] *= -1


def require_countable(unknowns: int) -> None:
    """Refuse a vector whose entries PETSc cannot number."""
    if unknowns > (most := np.iinfo(PETSc.IntType).max):
        raise ValueError(
            f"These steps on this mesh make {unknowns:,} unknowns, and this PETSc's integers count to {most:,}; use "
            "fewer steps, a coarser mesh, or a PETSc configured --with-64-bit-indices."
        )
