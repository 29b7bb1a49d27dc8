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
        """A column that marks the steps that another follows."""
        has_next = np.ones((len(self.steps), 1), bool)
        has_next[-1] = self.is_periodic
        return has_next

    @cached_property
    def _has_free_start(self) -> np.ndarray:
        """A mask of the actuators whose first change is neither paid for nor limited."""
        if self.is_periodic:
            return np.zeros(self.previous.shape, bool)
        return np.isnan(self.previous)

    @property
    def _has_ramps(self) -> bool:
        """Whether any actuator has a `max_rate`."""
        return bool(np.isfinite(self.max_rate).any())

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
        """Return the gradient of the actuators' part of J. The rounding of stiff rates can swamp the rest."""
        gradient = self.steps[:, None] * (self.gamma * amplitudes + self.price)
        if with_rates:
            gradient = gradient + self._of_rates(self.changes(amplitudes))
        return np.asarray(gradient)

    def hessian_action(self, direction: np.ndarray) -> np.ndarray:
        """Return the Hessian of the actuators' part of J times a direction."""
        changes = direction - np.roll(direction * self._has_next, 1, axis=0)
        return np.asarray(self.gamma * self.steps[:, None] * direction + self._of_rates(changes))

    @cached_property
    def reachable(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, narrowed to the values from which `max_rate` leaves all other bounds within reach."""
        limits = self.change_limits
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[0] = np.fmax(lower[0], self.previous - limits[0])
        upper[0] = np.fmin(upper[0], self.previous + limits[0])
        if not self._has_ramps:
            return lower, upper
        count = len(limits)

        def narrow(step: int, neighbour: int) -> None:
            limit = limits[max(step, neighbour) % count]
            lower[step % count] = np.maximum(lower[step % count], lower[neighbour % count] - limit)
            upper[step % count] = np.minimum(upper[step % count], upper[neighbour % count] + limit)

        # In periodic time a bound reaches round the end.
        laps = 2 if self.is_periodic else 1
        later_steps = range(1, laps * count)
        for step in later_steps:
            narrow(step, step - 1)
        for step in reversed(later_steps):
            narrow(step - 1, step)
        return lower, upper

    def admissible(self, amplitudes: np.ndarray, near: np.ndarray | float = 0.0) -> np.ndarray:
        """Return amplitudes within bounds and ramps. Those that are `near` a bound are put on it."""
        for bound in (self.lower, self.upper):
            amplitudes = np.where(abs(amplitudes - bound) <= near, bound, amplitudes)
        amplitudes = np.clip(amplitudes, *self.reachable)
        if self._has_ramps:
            self._clip_to_ramps(amplitudes)
        return np.asarray(np.clip(amplitudes, self.lower, self.upper))

    def _clip_to_ramps(self, amplitudes: np.ndarray) -> None:
        """Bring each step's amplitudes within reach of the last step's, in place."""
        limits = self.change_limits
        # What is left of the period must suffice to get back to the first amplitude.
        way_back = np.cumsum(np.roll(limits, -1, axis=0)[::-1], axis=0)[::-1]
        for k in range(1, len(limits)):
            if self.is_periodic:
                amplitudes[k] = np.clip(amplitudes[k], amplitudes[0] - way_back[k], amplitudes[0] + way_back[k])
            amplitudes[k] = np.clip(amplitudes[k], amplitudes[k - 1] - limits[k], amplitudes[k - 1] + limits[k])
