"""Sensors' readings, and the intervals that they should lie in."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse


@dataclass(eq=False)
class Readings:
    """Sensors' readings. Each is a mixture of the values that a model's `series` have within one `step`.

    A target is an interval of no width, and J has (weight/2) × the square of the distance from the interval.

    Attributes
    ----------
    mixing
        The matrix that takes the series, laid end to end, to the readings.
    sensor, time
        The sensor and the time of each reading.
    node
        The node that each is at, or the next one.
    spans
        The length of time that a measurement's weight includes, if J takes it for part of a running cost; else one.
    """

    mixing: sparse.csr_array
    step: np.ndarray
    node: np.ndarray
    sensor: np.ndarray
    time: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray
    spans: np.ndarray

    def values(self, series: np.ndarray) -> np.ndarray:
        """Return the readings, from the series' values (series, node)."""
        return np.asarray(self.mixing @ series.ravel())

    def residuals(self, series: np.ndarray) -> np.ndarray:
        """Return the numbers that J has half the squares of."""
        values = self.values(series)
        return np.asarray(np.sqrt(self.weights) * (values - np.clip(values, self.lower, self.upper)))

    def gains(self, series: np.ndarray) -> np.ndarray:
        """Return the residuals' derivatives by the readings."""
        values = self.values(series)
        return np.asarray(np.sqrt(self.weights) * ((values <= self.lower) | (values >= self.upper)))

    def on_series(self, forces: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Return the derivative of forces · values by the series."""
        return np.asarray(self.mixing.T @ forces).reshape(shape)

    def gradient(self, series: np.ndarray) -> np.ndarray:
        """Return the gradient of the readings' part of J by the series."""
        return self.on_series(np.sqrt(self.weights) * self.residuals(series), series.shape)

    @property
    def is_least_squares(self) -> bool:
        """Whether all readings that count are targets, so that their part of J is quadratic."""
        is_open = np.isinf(self.lower) & np.isinf(self.upper)
        return bool(((self.lower == self.upper) | is_open | (self.weights == 0)).all())
