"""A convex Hessian for a schedule's quadratic program, as near to the Lagrangian's as may be.

At a minimum the Hessian need be positive only along the limits that hold. So those are stiffened, which changes
nothing while they go on holding, and Riccati's recursion then writes it as a sum of squares (Verschueren, Zanon,
Quirynen and Diehl, 2017). Where that fails, less of the equation's curvature is used, down to none.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..common.stages import Change, Rows, Stages, add_squares
from .riccati import Riccati, scaled_eigenpairs
from .units import Units

#: The factors by which the limits are stiffened, and the shares of the curvature, in the order in which they are tried.
STIFFENINGS, SHARES = (1.0, 30.0, 1000.0), (1.0, 0.97, 0.7, 0.3)
#: Curvature below this share of the largest, or of a stage's part of J, is rounding.
ROUNDING = 1e-9
#: Curvature that is added to a Constant may be this multiple of J over its unit.
MOST_ADDED = 10


@dataclass
class Squares:
    """½ Σ weight (vector · s − room)², for some `rows`."""

    rows: Rows
    weights: np.ndarray

    def added_to(self, hessian: np.ndarray) -> np.ndarray:
        """Return a Hessian by stages with the squares' Hessian added."""
        total = hessian.copy()
        add_squares(total, self.rows.stage, np.sqrt(self.weights)[:, None] * self.rows.vectors)
        return total

    def gradient(self, stages: Stages) -> Change:
        """Return the squares' gradient at s = 0."""
        return stages.gradient_of_rows(self.rows, -self.weights * self.rows.room)


@dataclass
class Convex:
    """A Hessian by stages, none of which is negative.

    Attributes
    ----------
    stiffening
        The factor by which the active limits are stiffened. Unless it is zero, the Hessian includes the rates too.
    descent
        A direction of negative curvature along those limits, if some curvature had to be left out.
    """

    hessian: np.ndarray
    stiffening: float = 0.0
    descent: Change | None = None


def positive_part(hessian: np.ndarray, units: Units) -> np.ndarray:
    """Return a Hessian with each stage's negative eigenvalues set to zero, or the same array if it has none."""
    scale = np.outer(units.of_stage, units.of_stage)
    values = np.linalg.eigvalsh(hessian * scale)
    is_concave = values[:, 0] < -ROUNDING * np.minimum(values[:, -1], units.cost)
    if not is_concave.any():
        return hessian
    values, vectors = np.linalg.eigh(hessian[is_concave] * scale)
    positive = hessian.copy()
    positive[is_concave] = vectors * values.clip(0)[:, None] @ vectors.transpose(0, 2, 1) / scale
    return positive


def convexified(
    stages: Stages, cost: np.ndarray, curvature: np.ndarray, held: Squares, rates: Squares, units: Units
) -> Convex:
    """Return a convex Hessian near `cost` + `curvature`, given the limits that are `held` and the `rates`' terms."""
    exact = cost + curvature
    if positive_part(exact, units) is exact:
        return Convex(exact)
    least = positive_part(cost, units)
    own = np.arange(stages.layout.amplitude.start, stages.layout.size)
    base = rates.added_to(least)
    base[:, own, own] += ROUNDING * units.cost / stages.count / units.amplitudes**2
    stiff = held.added_to(np.zeros(cost.shape))
    stiffenings = STIFFENINGS if len(held.weights) else STIFFENINGS[-1:]
    descent = None
    for share, stiffening in product(SHARES, stiffenings):
        if share < 1 and stiffening < STIFFENINGS[-1]:
            continue
        factors = Riccati(stages, base + share * (exact - least) + stiffening * stiff)
        if factors.descent is not None:
            if share == 1:
                descent = factors.descent
            continue
        values, vectors = scaled_eigenpairs(factors.first)
        if values[0] >= -ROUNDING or stiffening == STIFFENINGS[-1]:
            # The Constants and a periodic start come first, so their negative curvature can just be dropped.
            roots = np.linalg.inv(vectors).T * np.sqrt(values.clip(0))
            first = roots @ roots.T
            # But where the amplitudes have no price, so much would be added that it would hold the Constants still.
            added = (first - factors.first).diagonal()[stages.layout.constant]
            if (added * units.constants**2 <= MOST_ADDED * units.cost).all():
                return Convex(factors.convex_hessian(first), stiffening, descent if share < 1 else None)
    return Convex(least, 0.0, descent)
