"""The result of fitting a few numbers."""

from dataclasses import dataclass

import numpy as np

from .protocols import Point

#: Points within this relative distance count as one: the Hessian at either serves for both.
UNCHANGED = 1e-4


@dataclass
class Estimate:
    """The point with the least J that was found, with its gradient and Gauss–Newton Hessian.

    Attributes
    ----------
    is_idle
        Marks the numbers that have no effect, even if they change by their own size.
    has_faded
        Marks those among them that once had one, as a film coefficient has before it becomes huge.
    """

    point: Point
    gradient: np.ndarray
    hessian: np.ndarray
    is_idle: np.ndarray
    has_faded: np.ndarray
