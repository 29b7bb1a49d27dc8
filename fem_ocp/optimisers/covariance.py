"""The covariance of fitted numbers: the inverse of their Hessian, where all else is fitted anew."""

from functools import partial

import numpy as np

from .conjugate_gradients import conjugate_gradients
from .metric import Metric
from .protocols import Point

#: A combination of numbers whose scaled curvature is below this is one that the data cannot tell.
FLAT = 1e-8
#: The relative tolerance of the solves that eliminate the fields.
CG_TOLERANCE = FLAT**0.75


def reduced_hessian(point: Point, metric: Metric, entries: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Return the Schur complement for the numbers at some `entries`, with the free entries of the fields eliminated."""
    hessian = partial(point.hessian_action, is_exact=False)
    inverse = metric.inverse(is_free & (np.arange(len(is_free)) >= metric.numbers))
    rows = []
    for entry in entries:
        unit = np.zeros(len(is_free))
        unit[entry] = 1
        column = hessian(unit)
        size = np.sqrt(min(abs(column[entry]), column @ inverse(column)))
        refitted = conjugate_gradients(hessian, inverse, column, CG_TOLERANCE * size)
        rows.append((column + refitted.action)[entries])
    return np.reshape(rows, (len(entries),) * 2)


def covariance(hessian: np.ndarray, flat: float = FLAT) -> np.ndarray:
    """Return the inverse of a Hessian.

    A number that the data cannot identify has an infinite variance, and no covariance (NaN) with the rest.
    """
    units = np.where(hessian.diagonal() > 0, hessian.diagonal(), 1) ** -0.5
    values, vectors = np.linalg.eigh(units[:, None] * (hessian + hessian.T) / 2 * units)
    share_in_null_space = np.linalg.norm(vectors[:, values <= flat], axis=1)
    negligible_share = flat**0.25
    is_identified = share_in_null_space < negligible_share
    roots = units[:, None] * vectors[:, values > flat] / np.sqrt(values[values > flat])
    inverse = np.where(np.outer(is_identified, is_identified), roots @ roots.T, np.nan)
    inverse[~is_identified, ~is_identified] = np.inf
    return inverse
