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


def refitted(
    point: Point, metric: Metric, entries: np.ndarray, is_free: np.ndarray, tolerance: float = CG_TOLERANCE
) -> tuple[np.ndarray, np.ndarray]:
    """Return how all variables change with each of some numbers if the free fields follow, and the Schur complement."""
    hessian = partial(point.hessian_action, is_exact=False)
    inverse = metric.inverse(is_free)
    directions, actions = np.zeros((2, len(entries), len(is_free)))
    for direction, action, entry in zip(directions, actions, entries, strict=True):
        direction[entry] = 1
        column = hessian(direction)
        size = np.sqrt(min(abs(column[entry]), column @ inverse(column)))
        following = conjugate_gradients(hessian, inverse, column, tolerance * size)
        direction += following.step
        action[:] = column + following.action
    return directions, directions @ actions.T


def made_positive(hessian: np.ndarray) -> np.ndarray:
    """Return a Hessian with the magnitudes of its scaled eigenvalues."""
    units = np.sqrt(np.where(hessian.diagonal(), abs(hessian.diagonal()), 1))
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / np.outer(units, units))
    vectors *= units[:, None]
    return np.asarray(vectors * abs(values) @ vectors.T)


def covariance(hessian: np.ndarray, scatter: np.ndarray | None, flat: float = FLAT) -> np.ndarray:
    """Return the inverse of a Hessian, or Huber's sandwich if the gradient's `scatter` is another matrix.

    A number that the data cannot identify has an infinite variance, and no covariance (NaN) with the rest.
    """
    units = np.where(hessian.diagonal() > 0, hessian.diagonal(), 1) ** -0.5
    values, vectors = np.linalg.eigh(units[:, None] * (hessian + hessian.T) / 2 * units)
    share_in_null_space = np.linalg.norm(vectors[:, values <= flat], axis=1)
    negligible_share = flat**0.25
    is_identified = share_in_null_space < negligible_share
    roots = units[:, None] * vectors[:, values > flat] / np.sqrt(values[values > flat])
    inverse = roots @ roots.T
    inverse = inverse if scatter is None else inverse @ (scatter + scatter.T) / 2 @ inverse
    inverse = np.where(np.outer(is_identified, is_identified), inverse, np.nan)
    inverse[~is_identified, ~is_identified] = np.inf
    return inverse
