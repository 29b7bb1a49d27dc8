"""The fixed schemes as the all-at-once solver sees them.

Each writes the optimality system on *levels*, one per step: level k has the scheme's mean θvᵏ + (1 − θ)vᵏ⁻¹ of
the state and the data over step k, and the adjoint that multiplies that step's equation. In these terms every
scheme has the same matrix, but for its time difference D. Arrays here have time as their first axis.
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

    def stencil(self, step: int) -> list[tuple[int, float]]:
        """Return the times, with their weights, whose mean stands for the step that ends at time `step`."""
        return [(time, weight) for time, weight in ((step - 1, 1 - self.theta), (step, self.theta)) if weight]

    @abstractmethod
    def to_levels(self, values: np.ndarray) -> np.ndarray:
        """Return the levels of a state or an adjoint, from its values at times 0 … N."""

    @abstractmethod
    def recover(self, state: np.ndarray, adjoint: np.ndarray, ends: Ends) -> None:
        """Turn the levels in rows 1, 2, … into the values at times 0 … N, in place. The state starts at zero."""

    @abstractmethod
    def recover_control(self, control: np.ndarray) -> None:
        """Do the same for a bounded control, but for the times that J leaves out."""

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

    def to_levels(self, values: np.ndarray) -> np.ndarray:
        return values[1 : self.levels + 1]

    def recover(self, state: np.ndarray, adjoint: np.ndarray, ends: Ends) -> None:
        if self.levels < self.steps:
            state[-1] = ends.last_state(state[-2])
            adjoint[-1] = 0
        adjoint[0] = ends.first_adjoint(adjoint[1])

    def recover_control(self, control: np.ndarray) -> None:
        """The levels are the values."""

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

    def to_levels(self, values: np.ndarray) -> np.ndarray:
        return np.asarray((values[:-1] + values[1:]) / 2)

    def recover(self, state: np.ndarray, adjoint: np.ndarray, ends: Ends) -> None:
        for k in range(1, self.steps + 1):
            state[k] = 2 * state[k] - state[k - 1]
        later = ends.terminal_adjoint()
        for k in range(self.steps, 0, -1):
            adjoint[k], later = later, 2 * adjoint[k] - later
        adjoint[0] = later

    def recover_control(self, control: np.ndarray) -> None:
        control[0] = control[1]
        for k in range(1, self.steps):
            control[k] = (control[k] + control[k + 1]) / 2


LEVELS: dict[str, type[Levels]] = {scheme.name: scheme for scheme in (BackwardEuler, FullBackwardEuler, CrankNicolson)}
