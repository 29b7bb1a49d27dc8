"""What the amplitudes cost, and what they may be. Amplitudes are arrays (step, actuator)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(eq=False)
class Dials:
    """The control's part of J, Σ τ (γ u²/2 + price · u) + Σ rate_weight (uᵏ − uᵏ⁻¹)²/2τ, with bounds and ramps.

    Attributes
    ----------
    previous
        Each actuator's amplitude before the first step, or NaN if its first change is free.
    """

    steps: np.ndarray
    gamma: float
    lower: np.ndarray
    upper: np.ndarray
    price: np.ndarray
    rate_weight: np.ndarray
    max_rate: np.ndarray
    previous: np.ndarray

    def changes(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return uᵏ − uᵏ⁻¹."""
        return np.diff(amplitudes, axis=0, prepend=[np.where(np.isnan(self.previous), amplitudes[0], self.previous)])

    @cached_property
    def change_weights(self) -> np.ndarray:
        """What half the square of each change costs."""
        weights = np.outer(1 / self.steps, self.rate_weight)
        weights[0, np.isnan(self.previous)] = 0
        return weights

    @cached_property
    def change_limits(self) -> np.ndarray:
        """The most that each change may be."""
        limits = np.outer(self.steps, self.max_rate)
        limits[0, np.isnan(self.previous)] = np.inf
        return limits

    def parts(self, amplitudes: np.ndarray) -> dict[str, float]:
        """Return the terms of J that the problem has."""
        parts = {"control": self.gamma / 2 * self.steps @ amplitudes**2}
        if self.price.any():
            parts["price"] = self.steps @ (self.price * amplitudes)
        if self.rate_weight.any():
            parts["rates"] = self.change_weights / 2 * self.changes(amplitudes) ** 2
        return {name: float(terms.sum()) for name, terms in parts.items()}

    def gradient(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the derivative of all but the rates' term, whose rounding could swamp the rest."""
        return np.asarray(self.steps[:, None] * (self.gamma * amplitudes + self.price))

    @cached_property
    def reachable(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, narrowed to the values from which `max_rate` leaves all other bounds within reach."""
        lower, upper, limits = self.lower.copy(), self.upper.copy(), self.change_limits
        lower[0], upper[0] = np.fmax(lower[0], self.previous - limits[0]), np.fmin(upper[0], self.previous + limits[0])
        later = range(1, len(limits))
        for k, neighbour in [*((k, k - 1) for k in later), *((k - 1, k) for k in reversed(later))]:
            lower[k] = np.maximum(lower[k], lower[neighbour] - limits[max(k, neighbour)])
            upper[k] = np.minimum(upper[k], upper[neighbour] + limits[max(k, neighbour)])
        return lower, upper

    def admissible(self, amplitudes: np.ndarray, near: np.ndarray | float = 0.0) -> np.ndarray:
        """Return amplitudes within bounds and ramps. Those that are `near` a bound are put on it."""
        for bound in (self.lower, self.upper):
            amplitudes = np.where(abs(amplitudes - bound) <= near, bound, amplitudes)
        amplitudes = np.clip(amplitudes, *self.reachable)
        for k, change in enumerate(self.change_limits[1:] if np.isfinite(self.max_rate).any() else ()):
            amplitudes[k + 1] = np.clip(amplitudes[k + 1], amplitudes[k] - change, amplitudes[k] + change)
        return np.asarray(np.clip(amplitudes, self.lower, self.upper))
