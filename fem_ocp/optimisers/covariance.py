"""The covariance of fitted numbers: the inverse of their Hessian, where all else is fitted anew."""

from functools import partial

import numpy as np

from .conjugate_gradients import conjugate_gradients
from .metric import Metric
from .protocols import Point

#: A combination of numbers whose scaled curvature is below this is one that the data cannot tell.
FLAT = 1e-8


def reduced_hessian(point: Point, metric: Metric, entries: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Return the Schur complement for the numbers at some `entries`, with the free entries of the fields eliminated."""
    hessian = partial(point.hessian_action, is_exact=False)
    inverse = metric.inverse(is_free & (np.arange(len(is_free)) >= metric.numbers))
    rows = []
    for entry in entries:
        column = hessian(1.0 * (np.arange(len(is_free)) == entry))
        size = np.sqrt(min(abs(column[entry]), column @ inverse(column)))
        rows.append((column + conjugate_gradients(hessian, inverse, column, FLAT**0.75 * size).action)[entries])
    return np.reshape(rows, (len(entries),) * 2)


def covariance(hessian: np.ndarray, flat: float = FLAT) -> np.ndarray:
    """Return the inverse. What the data cannot tell has an infinite variance, and no covariance (NaN) with the rest."""
    units = np.where(hessian.diagonal() > 0, hessian.diagonal(), 1) ** -0.5
    values, vectors = np.linalg.eigh(units[:, None] * (hessian + hessian.T) / 2 * units)
    is_told = np.linalg.norm(vectors[:, values <= flat], axis=1) < flat**0.25
    roots = units[:, None] * vectors[:, values > flat] / np.sqrt(values[values > flat])
    inverse = np.where(np.outer(is_told, is_told), roots @ roots.T, np.nan)
    inverse[~is_told, ~is_told] = np.inf
    return inverse
