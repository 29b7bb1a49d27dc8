"""The trust-region subproblem for a few numbers within bounds, by Levenberg and Marquardt's damping."""

import numpy as np
from scipy.optimize import lsq_linear

#: The steps leave out a combination of numbers whose scaled curvature is below this.
NEGLIGIBLE = 1e-11
#: The tolerance of the bounded least-squares solver.
TOLERANCE = 1e-14
#: The bisection for the damping starts from this share of a damping that is surely enough.
LEAST_DAMPING = 1e-30
#: The bisection ends when it knows the damping to within this factor.
DAMPING_FACTOR = 1.2


class QuadraticModel:
    """The model gradient · d + ½ d · hessian d for lower ≤ d ≤ upper."""

    def __init__(self, gradient: np.ndarray, hessian: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.gradient = gradient
        self.hessian = hessian
        self.lower = lower
        self.upper = upper
        self._free = np.flatnonzero((lower < upper) & ((hessian.diagonal() > 0) | (gradient != 0)))
        diagonal = hessian.diagonal()[self._free]
        self._norms = np.sqrt(np.where(diagonal > 0, diagonal, abs(gradient[self._free])))
        scaled = hessian[np.ix_(self._free, self._free)] / np.outer(self._norms, self._norms)
        values, self._vectors = np.linalg.eigh(scaled)
        self._values = np.maximum(abs(values), NEGLIGIBLE)

    def decrease(self, step: np.ndarray) -> float:
        """Return the decrease of J that the model predicts for a step."""
        return float(-step @ (self.gradient + self.hessian @ step / 2))

    def _damped(self, damping: float) -> np.ndarray:
        """Return Levenberg and Marquardt's step, from bounded least squares."""
        free, norms = self._free, self._norms
        roots = np.sqrt(self._values)
        matrix = np.vstack([roots[:, None] * self._vectors.T, np.diag(np.sqrt(damping) / norms)])
        right = np.append(-self._vectors.T @ (self.gradient[free] / norms) / roots, np.zeros(len(free)))
        unit = np.linalg.norm(right) or 1.0
        bounds = self.lower[free] * norms / unit, self.upper[free] * norms / unit
        step = np.zeros(len(self.gradient))
        step[free] = lsq_linear(matrix, right / unit, bounds, "bvls", tol=TOLERANCE).x * unit / norms
        return np.asarray(np.clip(step, self.lower, self.upper))

    def step(self, radius: float) -> np.ndarray:
        """Return the best step that is at most about this long."""
        if not len(self._free):
            return np.zeros(len(self.gradient))
        step = self._damped(0.0)
        if np.linalg.norm(step) <= radius:
            return step
        enough = np.linalg.norm(self.gradient[self._free]) / radius
        too_little = enough * LEAST_DAMPING
        while enough > DAMPING_FACTOR * too_little:
            damping = np.sqrt(enough) * np.sqrt(too_little)
            if np.linalg.norm(self._damped(damping)) > radius:
                too_little = damping
            else:
                enough = damping
        return self._damped(enough)
