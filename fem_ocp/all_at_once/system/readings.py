"""Sensors' readings: a part of the all-at-once matrix that has a low rank, and may join different levels."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI

from ...time.levels import Levels
from .varying import Term


@dataclass(eq=False)
class Series:
    """Linear functionals of the state, each of which is taken at its own fraction of the way through every step.

    Attributes
    ----------
    steady
        The vectors that are the same at all levels, as (series, row).
    varying
        By the number of each other series, the rows that it reads, and its vectors there as (row, level).
    """

    comm: MPI.Comm
    scheme: Levels
    fractions: np.ndarray
    steady: sparse.csr_array
    varying: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._rows = np.unique(self.steady.indices)
        self._vectors = self.steady[:, self._rows]

    def _at_fractions(self, values: np.ndarray, transposed: bool) -> np.ndarray:
        found = np.empty_like(values)
        for fraction in np.unique(self.fractions):
            chosen = self.fractions == fraction
            found[chosen] = self.scheme.at_fraction(values[chosen], fraction, transposed)
        return found

    def of(self, state: np.ndarray) -> np.ndarray:
        """Return their values (series, level) for a state (row, level)."""
        values = self._at_fractions(self._vectors @ state[self._rows], False)
        for number, (rows, vectors) in self.varying.items():
            values[number] = np.einsum(
                "ik,ik->k", vectors, self.scheme.at_fraction(state[rows], self.fractions[number])
            )
        return np.asarray(self.comm.allreduce(values))

    def add_gradient(self, forces: np.ndarray, load: np.ndarray) -> None:
        """Add the gradient of forces · values to a load (row, level)."""
        load[self._rows] += self._vectors.T @ self._at_fractions(forces, True)
        for number, (rows, vectors) in self.varying.items():
            load[rows] += self.scheme.at_fraction(vectors * forces[number], self.fractions[number], transposed=True)


@dataclass(eq=False)
class Readings:
    """The second derivative by the state of a cost whose `hessian` by the values of some `series` is given.

    Attributes
    ----------
    estimate
        Terms that resemble it and keep the levels apart. They are all that a preconditioner sees of it.
    """

    series: Series
    hessian: sparse.csr_array
    estimate: list[Term]

    def add_product(self, state: np.ndarray, factor: float, load: np.ndarray) -> None:
        """Add a multiple of its product with a state to a load, both as (row, level)."""
        values = self.series.of(state)
        self.series.add_gradient(factor * (self.hessian @ values.ravel()).reshape(values.shape), load)


#: What the all-at-once matrix may have beyond its matrices in space.
Addition = Term | Readings
