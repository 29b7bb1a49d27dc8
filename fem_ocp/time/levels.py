"""The fixed schemes as the all-at-once solver sees them.

Each writes the optimality system on *levels*, one per step: level k has the scheme's mean θvᵏ + (1 − θ)vᵏ⁻¹ of
the state and the data over step k, and the adjoint that multiplies that step's equation. In these terms every
scheme has the same matrix, but for its time difference D. Arrays here have time as their last axis.
"""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np


class Ends(Protocol):
    """The elliptic solves that complete a solution at the two ends of time."""

    def last_state(self, before: np.ndarray) -> np.ndarray:
        """Return yᴺ from yᴺ⁻¹, by a backward Euler step."""

    def first_adjoint(self, after: np.ndarray) -> np.ndarray:
        """Return p⁰ from p¹, by a backward Euler step."""

    def terminal_adjoint(self) -> np.ndarray:
        """Return the p with Cp = weight · ∫(terminal_target − yᴺ)v."""


class Levels(ABC):
    """A θ-method on `steps` steps.

    Parameters
    ----------
    terminal
        Whether y(T) counts, by a target or a bound.
    with_last
        Whether the last step must be a level even if it does not.
    """

    name: str
    theta: float

    def __init__(self, steps: int, terminal: bool = False, with_last: bool = False) -> None:
        self.steps, self.terminal, self.with_last = steps, terminal, with_last

    @property
    def levels(self) -> int:
        """The number of levels in the all-at-once system."""
        return self.steps

    def running_weights(self) -> np.ndarray:
        """Return the weight of each level's misfit in J."""
        return np.ones(self.levels)

    def end_weights(self) -> np.ndarray:
        """Return the weights that give the value at the last level's end from the levels, if it starts at zero."""
        return (1 - 1 / self.theta) ** np.arange(self.levels)[::-1] / self.theta

    def symbol(self, delay: np.ndarray) -> np.ndarray:
        """Return D's eigenvalues from those of the delay by one step."""
        return np.asarray((1 - delay) / (self.theta + (1 - self.theta) * delay))

    @abstractmethod
    def starts(self, levels: np.ndarray) -> np.ndarray:
        """Return a state's values at the steps' starts from its levels, if it starts at zero."""

    def at_fraction(self, levels: np.ndarray, fraction: float, transposed: bool = False) -> np.ndarray:
        """Return such a state's values a fraction of the way through each step, or apply that map's transpose."""
        on_level = fraction / self.theta
        if on_level == 1:
            return levels
        starts = self.starts(levels[..., ::-1])[..., ::-1] if transposed else self.starts(levels)
        return np.asarray(on_level * levels + (1 - on_level) * starts)

    @abstractmethod
    def lumped(self, weights: np.ndarray, fraction: float) -> np.ndarray:
        """Return weights on the levels that resemble some on the values a fraction of the way through each step."""

    @abstractmethod
    def to_levels(self, values: np.ndarray) -> np.ndarray:
        """Return the levels of a state or an adjoint, from its values at times 0 … N."""

    @abstractmethod
    def state_at_times(self, levels: np.ndarray, ends: Ends) -> np.ndarray:
        """Return the state at times 0 … N. It starts at zero."""

    @abstractmethod
    def adjoint_at_times(self, levels: np.ndarray, ends: Ends) -> np.ndarray:
        """Return the adjoint at times 0 … N."""

    @abstractmethod
    def control_at_times(self, levels: np.ndarray) -> np.ndarray:
        """Return a bounded control at times 0 … N, but for those that J leaves out."""

    def _at_step_ends(self, values: np.ndarray) -> np.ndarray:
        """Return values for the times 1, 2, … among zeros for the other times."""
        found = np.zeros((*values.shape[:-1], self.steps + 1))
        found[..., 1 : self.levels + 1] = values
        return found

    @property
    def paid_steps(self) -> int:
        """The number of steps, from the first on, in which J pays for the control."""
        return self.steps

    def times_left_out(self) -> list[int]:
        """Return the times at which J does not depend on the control."""
        return []


class BackwardEuler(Levels):
    """The paper's scheme: levels are the values at times 1 … N − 1, and N too with a terminal target."""

    name = "backward-euler"
    theta = 1.0

    @property
    def levels(self) -> int:
        return self.steps if self.terminal or self.with_last else self.steps - 1

    def running_weights(self) -> np.ndarray:
        return (np.arange(self.levels) < self.steps - 1).astype(float)

    def starts(self, levels: np.ndarray) -> np.ndarray:
        found = np.zeros_like(levels)
        found[..., 1:] = levels[..., :-1]
        return found

    def lumped(self, weights: np.ndarray, fraction: float) -> np.ndarray:
        return self.at_fraction(weights, fraction, transposed=True)

    def to_levels(self, values: np.ndarray) -> np.ndarray:
        return values[..., 1 : self.levels + 1]

    def state_at_times(self, levels: np.ndarray, ends: Ends) -> np.ndarray:
        state = self._at_step_ends(levels)
        if self.levels < self.steps:
            state[..., -1] = ends.last_state(state[..., -2])
        return state

    def adjoint_at_times(self, levels: np.ndarray, ends: Ends) -> np.ndarray:
        adjoint = self._at_step_ends(levels)
        adjoint[..., 0] = ends.first_adjoint(adjoint[..., 1])
        return adjoint

    def control_at_times(self, levels: np.ndarray) -> np.ndarray:
        return self._at_step_ends(levels)

    @property
    def paid_steps(self) -> int:
        return (
            self.steps if self.terminal or self.running_weights()[-1] and self.levels == self.steps else self.steps - 1
        )

    def times_left_out(self) -> list[int]:
        return [0, *range(self.paid_steps + 1, self.steps + 1)]


class FullBackwardEuler(BackwardEuler):
    """Backward Euler with J summed over the times 1 … N."""

    name = "backward-euler-full"

    @property
    def levels(self) -> int:
        return self.steps

    def running_weights(self) -> np.ndarray:
        return np.ones(self.steps)


class CrankNicolson(Levels):
    """Levels are the means over the N steps."""

    name = "crank-nicolson"
    theta = 0.5

    def starts(self, levels: np.ndarray) -> np.ndarray:
        signs = (-1.0) ** np.arange(levels.shape[-1] - 1)
        found = np.zeros_like(levels)
        found[..., 1:] = 2 * signs * np.cumsum(signs * levels[..., :-1], axis=-1)
        return found

    def lumped(self, weights: np.ndarray, fraction: float) -> np.ndarray:
        return weights

    def to_levels(self, values: np.ndarray) -> np.ndarray:
        return np.asarray((values[..., :-1] + values[..., 1:]) / 2)

    def state_at_times(self, levels: np.ndarray, ends: Ends) -> np.ndarray:
        return self._at_step_ends(self.at_fraction(levels, 1.0))

    def adjoint_at_times(self, levels: np.ndarray, ends: Ends) -> np.ndarray:
        adjoint = self._at_step_ends(self.at_fraction(levels[..., ::-1], 1.0))[..., ::-1]
        signs = (-1.0) ** np.arange(self.steps + 1)[::-1]
        return np.asarray(adjoint + np.multiply.outer(ends.terminal_adjoint(), signs))

    def control_at_times(self, levels: np.ndarray) -> np.ndarray:
        return self.to_levels(np.concatenate([levels[..., :1], levels, levels[..., -1:]], axis=-1))


LEVELS: dict[str, type[Levels]] = {scheme.name: scheme for scheme in (BackwardEuler, FullBackwardEuler, CrankNicolson)}
