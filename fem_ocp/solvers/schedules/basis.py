"""Shapes in space, and the system's matrices projected onto them."""

import numpy as np

from ...system.matrix import AllAtOnceMatrix
from ...system.varying import Term
from .model import Separated

#: A vector is in the span if less than this fraction of it is left outside.
INDEPENDENT = 1e-7


def leading(gram: np.ndarray, least: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `most` singular values above `least`, and their vectors, from a Gram matrix."""
    squares, vectors = np.linalg.eigh(gram)
    kept = np.flatnonzero(squares > least**2)[::-1][: max(0, most)]
    return np.sqrt(squares[kept]), vectors[:, kept]


class Basis:
    """The `lifts`, and then shapes that vanish on their rows and are orthonormal in the capacity's diagonal.

    Attributes
    ----------
    shapes
        As (shape, row).
    """

    def __init__(self, system: AllAtOnceMatrix, lifts: np.ndarray, is_driven: np.ndarray) -> None:
        self.system, self.lifts, self._is_free = system, len(lifts), ~is_driven
        self._weights = system.diagonal_of("capacity")
        self._room = lifts
        self.shapes = self._room[:]

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the products of the rows of `left` with the columns of `right`, over all ranks."""
        return np.asarray(self.system.comm.allreduce(left @ right))

    def norms(self, columns: np.ndarray) -> np.ndarray:
        """Return the norm of each column."""
        return np.asarray(np.sqrt(self.inner(self._weights, columns**2)))

    def extend(self, columns: np.ndarray, least: float, most: int) -> int:
        """Add up to `most` shapes, for what the columns have above `least` outside the span. Return their number."""
        block = columns * self._is_free[:, None]
        # The second pass removes what rounding has left in the first.
        for threshold in (least, 0.5):
            known = self.shapes[self.lifts :]
            block = block - known.T @ self.inner(known, self._weights[:, None] * block)
            sizes, vectors = leading(self.inner(block.T * self._weights, block), threshold, most)
            block = block @ (vectors / sizes)
        before, after = len(self.shapes), len(self.shapes) + block.shape[1]
        if after > len(self._room):
            self._room = np.empty((2 * after, len(block)))
            self._room[:before] = self.shapes
        self._room[before:after] = block.T
        self.truncate(after)
        return after - before

    def compress(self, snapshots: np.ndarray, least: float) -> None:
        """Keep the proper orthogonal decomposition of snapshots (…, shape, …), whose shapes leave out the lifts."""
        _, sizes, modes = np.linalg.svd(np.concatenate(snapshots.transpose(0, 2, 1)), full_matrices=False)
        modes = self.system.comm.bcast(modes[sizes > least])
        self._room = self.shapes = np.vstack([self.shapes[: self.lifts], modes @ self.shapes[self.lifts :]])

    def truncate(self, count: int) -> None:
        """Keep the first shapes."""
        self.shapes = self._room[:count]

    def times(self, entries: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """Return the columns of a matrix on the system's pattern times some shapes."""
        return self.system.rows.multiply(self.system.kernels, entries, np.ascontiguousarray(shapes.T))

    def project(self, entries: np.ndarray) -> np.ndarray:
        """Return a matrix on the system's pattern in the basis."""
        return self.inner(self.shapes, self.times(entries, self.shapes))

    def project_term(self, term: Term) -> Separated:
        """Return a term in the basis. Over some dozens of levels its values have few modes, each projected once."""
        comm, parts, entries = self.system.comm, [], np.zeros(len(self.system.rows.column))
        # Double precision finds weaker modes too, which is worth their cost in a small problem.
        dtype = float if self.system.rows.size * len(self.shapes) ** 2 < 1e6 else term.values.dtype
        for first in range(0, levels := term.values.shape[1], 128):
            values = np.asarray(term.values[:, first : first + 128], dtype)
            gram = comm.allreduce((values.T @ values).astype(float))
            sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
            _, modes = leading(gram / np.outer(sizes, sizes), 3 * np.sqrt(np.finfo(dtype).eps * len(gram)), len(gram))
            for mode, mixture in zip(modes.T, (modes.T / sizes).astype(dtype) @ values.T, strict=True):
                entries[term.entries.places] = mixture
                weights = np.pad(term.factor * sizes * mode, (first, levels - first - len(mode)))
                parts.append((weights, self.project(entries)))
        return parts
