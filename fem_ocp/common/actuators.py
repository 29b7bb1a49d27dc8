"""What the amplitudes cost, and what they may be. Amplitudes are arrays (step, actuator)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(eq=False)
class Actuators:
    """The control's part of J, Σ τ (γ u²/2 + price · u) + Σ rate_weight (uᵏ − uᵏ⁻¹)²/2τ, with bounds and ramps.

    Attributes
    ----------
    previous
        Each actuator's amplitude before the first step, or NaN if its first change is free.
    is_periodic
        Whether the first step follows the last.
    """

    steps: np.ndarray
    gamma: float
    lower: np.ndarray
    upper: np.ndarray
    price: np.ndarray
    rate_weight: np.ndarray
    max_rate: np.ndarray
    previous: np.ndarray
    is_periodic: bool = False

    @cached_property
    def _has_next(self) -> np.ndarray:
        return (np.arange(len(self.steps)) < len(self.steps) - 1)[:, None] | self.is_periodic

    @cached_property
    def _has_free_start(self) -> np.ndarray:
        return np.asarray(np.isnan(self.previous) & (not self.is_periodic))

    def changes(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return uᵏ − uᵏ⁻¹."""
        before = amplitudes[-1] if self.is_periodic else np.where(self._has_free_start, amplitudes[0], self.previous)
        return np.diff(amplitudes, axis=0, prepend=[before])

    @cached_property
    def change_weights(self) -> np.ndarray:
        """What half the square of each change costs."""
        weights = np.outer(1 / self.steps, self.rate_weight)
        weights[0, self._has_free_start] = 0
        return weights

    @cached_property
    def change_limits(self) -> np.ndarray:
        """The most that each change may be."""
        limits = np.outer(self.steps, self.max_rate)
        limits[0, self._has_free_start] = np.inf
        return limits

    def parts(self, amplitudes: np.ndarray) -> dict[str, float]:
        """Return the terms of J that the problem has."""
        if not amplitudes.size:
            return {}
        parts = {"control": self.gamma / 2 * self.steps @ amplitudes**2}
        if self.price.any():
            parts["price"] = self.steps @ (self.price * amplitudes)
        if self.rate_weight.any():
            parts["rates"] = self.change_weights / 2 * self.changes(amplitudes) ** 2
        return {name: float(terms.sum()) for name, terms in parts.items()}

    def _of_rates(self, changes: np.ndarray) -> np.ndarray:
        """Return the derivative of the rates' term, for these changes."""
        forces = self.change_weights * changes
        return np.asarray(forces - np.roll(forces, -1, axis=0) * self._has_next)

    def gradient(self, amplitudes: np.ndarray, with_rates: bool = True) -> np.ndarray:
        """Return the derivative of their part of J. The rounding of stiff rates can swamp the rest."""
        gradient = self.steps[:, None] * (self.gamma * amplitudes + self.price)
        return np.asarray(gradient + self._of_rates(self.changes(amplitudes)) if with_rates else gradient)

    def hessian_action(self, direction: np.ndarray) -> np.ndarray:
        """Return its second derivative times a direction."""
        changes = direction - np.roll(direction * self._has_next, 1, axis=0)
        return np.asarray(self.gamma * self.steps[:, None] * direction + self._of_rates(changes))

    @cached_property
    def reachable(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, narrowed to the values from which `max_rate` leaves all other bounds within reach."""
        lower, upper, limits = self.lower.copy(), self.upper.copy(), self.change_limits
        lower[0], upper[0] = np.fmax(lower[0], self.previous - limits[0]), np.fmin(upper[0], self.previous + limits[0])
        count = len(limits)
        # In periodic time a bound reaches round the end.
        later = range(1, (1 + self.is_periodic) * count) if np.isfinite(self.max_rate).any() else range(0)
        for step, neighbour in [*((k, k - 1) for k in later), *((k - 1, k) for k in reversed(later))]:
            limit = limits[max(step, neighbour) % count]
            lower[step % count] = np.maximum(lower[step % count], lower[neighbour % count] - limit)
            upper[step % count] = np.minimum(upper[step % count], upper[neighbour % count] + limit)
        return lower, upper

    def admissible(self, amplitudes: np.ndarray, near: np.ndarray | float = 0.0) -> np.ndarray:
        """Return amplitudes within bounds and ramps. Those that are `near` a bound are put on it."""
        for bound in (self.lower, self.upper):
            amplitudes = np.where(abs(amplitudes - bound) <= near, bound, amplitudes)
        amplitudes = np.clip(amplitudes, *self.reachable)
        limits = self.change_limits
        # What is left of the period must suffice to get back to the first amplitude.
        way_back = np.cumsum(np.roll(limits, -1, axis=0)[::-1], axis=0)[::-1]
        for k in range(1, len(limits)) if np.isfinite(self.max_rate).any() else ():
            if self.is_periodic:
                amplitudes[k] = np.clip(amplitudes[k], amplitudes[0] - way_back[k], amplitudes[0] + way_back[k])
            amplitudes[k] = np.clip(amplitudes[k], amplitudes[k - 1] - limits[k], amplitudes[k - 1] + limits[k])
        return np.asarray(np.clip(amplitudes, self.lower, self.upper))
