"""What the amplitudes cost, and what they may be. Amplitudes are arrays (step, actuator)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse


@dataclass(eq=False)
class Dials:
    """The control's part of J, Σ τ (γ u²/2 + price · u) + Σ rate_weight (uᵏ − uᵏ⁻¹)²/2τ, with bounds and ramps."""

    steps: np.ndarray
    gamma: float
    lower: np.ndarray
    upper: np.ndarray
    price: np.ndarray
    rate_weight: np.ndarray
    max_rate: np.ndarray

    def parts(self, amplitudes: np.ndarray) -> dict[str, float]:
        """Return the terms of J that the problem has."""
        parts = {"control": self.gamma / 2 * self.steps @ amplitudes**2}
        if self.price.any():
            parts["price"] = self.steps @ (self.price * amplitudes)
        if self.rate_weight.any():
            parts["rates"] = self.rate_weight / 2 * (1 / self.steps[1:] @ np.diff(amplitudes, axis=0) ** 2)
        return {name: float(by_actuator.sum()) for name, by_actuator in parts.items()}

    @cached_property
    def _differences(self) -> scipy.sparse.csr_array:
        size, count = self.price.size, self.price.shape[1]
        return scipy.sparse.csr_array(
            scipy.sparse.eye_array(size - count, size, k=count) - scipy.sparse.eye_array(size - count, size)
        )

    @cached_property
    def hessian(self) -> scipy.sparse.csr_array:
        """The second derivative by the flattened amplitudes."""
        prices = scipy.sparse.diags_array(np.repeat(self.gamma * self.steps, self.price.shape[1]))
        weights = scipy.sparse.diags_array(np.outer(1 / self.steps[1:], self.rate_weight).ravel())
        return scipy.sparse.csr_array(prices + self._differences.T @ weights @ self._differences)

    def gradient(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the first derivative."""
        curved = (self.hessian @ amplitudes.ravel()).reshape(amplitudes.shape)
        return np.asarray(curved + self.steps[:, None] * self.price)

    @cached_property
    def _changes(self) -> np.ndarray:
        return np.outer(self.steps[1:], self.max_rate)

    def ramps(self) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """Return the rows that give the limited changes from the flattened amplitudes, and their limits."""
        limited = np.flatnonzero(np.isfinite(self._changes))
        return self._differences[limited], self._changes.ravel()[limited]

    @cached_property
    def reachable(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, narrowed to the values from which `max_rate` leaves all other bounds within reach."""
        lower, upper, count = self.lower.copy(), self.upper.copy(), len(self._changes)
        for k, neighbour in [*((k + 1, k) for k in range(count)), *((k, k + 1) for k in reversed(range(count)))]:
            change = self._changes[min(k, neighbour)]
            lower[k] = np.maximum(lower[k], lower[neighbour] - change)
            upper[k] = np.minimum(upper[k], upper[neighbour] + change)
        return lower, upper

    def admissible(self, amplitudes: np.ndarray, near: np.ndarray | float = 0.0) -> np.ndarray:
        """Return amplitudes within bounds and ramps. Those that are `near` a bound are put on it."""
        for bound in (self.lower, self.upper):
            amplitudes = np.where(abs(amplitudes - bound) <= near, bound, amplitudes)
        amplitudes = np.clip(amplitudes, *self.reachable)
        for k, change in enumerate(self._changes):
            amplitudes[k + 1] = np.clip(amplitudes[k + 1], amplitudes[k] - change, amplitudes[k] + change)
        return np.asarray(np.clip(amplitudes, self.lower, self.upper))
