"""The sensors' term of J, on the system's rows and levels."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI


def starts(means: np.ndarray, theta: float, transposed: bool = False) -> np.ndarray:
    """Return the values at the steps' starts from their means, level first; or that map's transpose."""
    means, found = means[::-1] if transposed else means, np.zeros_like(means)
    if theta == 1:
        found[1:] = means[:-1]
    else:
        signs = (-1.0) ** np.arange(len(means) - 1).reshape(-1, *[1] * (means.ndim - 1))
        found[1:] = 2 * signs * np.cumsum(signs * means[:-1], axis=0)
    return found[::-1] if transposed else found


@dataclass(eq=False)
class Readings:
    """½ Σ weight (reading − target)², where a reading mixes a `sensor`'s values at the start and the mean of a `level`.

    Attributes
    ----------
    vectors
        As (sensor, row).
    """

    comm: MPI.Comm
    theta: float
    levels: int
    vectors: np.ndarray
    sensor: np.ndarray
    level: np.ndarray
    on_start: np.ndarray
    on_mean: np.ndarray
    weights: np.ndarray
    targets: np.ndarray

    @property
    def key(self) -> list[bytes]:
        """Equal if all but the vectors and the targets is."""
        return [each.tobytes() for each in (self.sensor, self.level, self.on_start, self.on_mean, self.weights)]

    @property
    def joins_steps(self) -> bool:
        """Whether a reading depends on more than one level."""
        return bool(self.on_start.any())

    def series(self, state: np.ndarray) -> np.ndarray:
        """Return each sensor's means (level, sensor), for a state (row, level)."""
        rows = np.flatnonzero(self.vectors.any(axis=0))
        return np.asarray(self.comm.allreduce(self.vectors[:, rows] @ state[rows])).T

    def of(self, series: np.ndarray) -> np.ndarray:
        """Return the readings."""
        where = self.level, self.sensor
        return np.asarray(self.on_start * starts(series, self.theta)[where] + self.on_mean * series[where])

    def by_level(self, values: np.ndarray) -> np.ndarray:
        """Return the sums (level, sensor) of weight times a number for each reading."""
        sums = np.zeros((self.levels, len(self.vectors)))
        np.add.at(sums, (self.level, self.sensor), self.weights * values)
        return sums

    def pulls(self, misfits: np.ndarray) -> np.ndarray:
        """Return the derivative of Σ weight · misfit · reading by the series."""
        on_starts = starts(self.by_level(self.on_start * misfits), self.theta, transposed=True)
        return np.asarray(self.by_level(self.on_mean * misfits) + on_starts)

    def add(self, pulls: np.ndarray, load: np.ndarray) -> None:
        """Add the vectors times (level, sensor) to a load (row, level)."""
        rows = np.flatnonzero(self.vectors.any(axis=0))
        load[rows] += self.vectors[:, rows].T @ pulls.T

    @property
    def lumped(self) -> np.ndarray:
        """Weights (level, sensor) that resemble its second derivative, and keep the levels apart."""
        if self.theta < 1:
            return self.by_level(np.ones(len(self.weights)))
        return np.asarray(self.by_level(self.on_mean) + starts(self.by_level(self.on_start), 1, transposed=True))
