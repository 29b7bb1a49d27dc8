"""Time schemes.

Each writes the optimality system on *levels*, one per step: level k has the scheme's mean θvᵏ + (1 − θ)vᵏ⁻¹ of
the state and the data over step k, and the adjoint that multiplies that step's equation. In these terms every
scheme has the same matrix, but for its time difference D. Arrays here have time as their first axis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

#: (value at the step's start, load at its end, transposed) → the value at its end, by backward Euler
EllipticStep = Callable[[np.ndarray, np.ndarray, bool], np.ndarray]


class Scheme(ABC):
    """A θ-method on `steps` steps; `terminal` says whether J has a term in y(T)."""

    name: str
    theta: float

    def __init__(self, steps: int, terminal: bool = False) -> None:
        self.steps, self.terminal = steps, terminal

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

    def initial_weights(self) -> np.ndarray:
        """Return d, where the differences vᵏ − vᵏ⁻¹ are D(levels) − d v⁰."""
        return self.end_weights()[::-1]

    def symbol(self, delay: np.ndarray) -> np.ndarray:
        """Return D's eigenvalues from those of the delay by one step."""
        return np.asarray((1 - delay) / (self.theta + (1 - self.theta) * delay))

    def stencil(self, level: int) -> list[tuple[int, float]]:
        """Return the steps, with their weights, that a level (counted from 0) is the mean of."""
        return [(step, weight) for step, weight in ((level, 1 - self.theta), (level + 1, self.theta)) if weight]

    @abstractmethod
    def to_levels(self, values: np.ndarray) -> np.ndarray:
        """Return the levels of a state or of data, from their values at steps 0 … N."""

    @abstractmethod
    def adjoint_to_levels(self, values: np.ndarray) -> np.ndarray:
        """Return the levels of an adjoint, from its values at steps 0 … N."""

    @abstractmethod
    def recover(
        self, state: np.ndarray, adjoint: np.ndarray, end_adjoint: np.ndarray, loads: np.ndarray, step: EllipticStep
    ) -> None:
        """Turn levels into values at steps 0 … N, in place.

        Parameters
        ----------
        state, adjoint
            N + 1 rows with the levels from row 1 on; row 0 of `state` is y⁰.
        end_adjoint
            The adjoint's terminal value: zero without a terminal target.
        loads
            The right-hand sides of the state's equation at step N and of the adjoint's at step 0.
        """

    @abstractmethod
    def control_at_steps(self, control: np.ndarray) -> None:
        """Turn the levels of a bounded control, from row 1 on, into values at the steps, in place."""


class BackwardEuler(Scheme):
    """The paper's scheme: levels are the values at steps 1 … N − 1, and N too with a terminal target."""

    name = "backward-euler"
    theta = 1.0

    @property
    def levels(self) -> int:
        return self.steps if self.terminal else self.steps - 1

    def running_weights(self) -> np.ndarray:
        return (np.arange(self.levels) < self.steps - 1).astype(float)

    def to_levels(self, values: np.ndarray) -> np.ndarray:
        return values[1 : self.levels + 1]

    adjoint_to_levels = to_levels

    def recover(
        self, state: np.ndarray, adjoint: np.ndarray, end_adjoint: np.ndarray, loads: np.ndarray, step: EllipticStep
    ) -> None:
        if not self.terminal:
            state[-1], adjoint[-1] = step(state[-2], loads[0], False), 0
        adjoint[0] = step(adjoint[1], loads[1], True)

    def control_at_steps(self, control: np.ndarray) -> None:
        pass


class CrankNicolson(Scheme):
    """Levels are the means over steps 1 … N."""

    name = "crank-nicolson"
    theta = 0.5

    def to_levels(self, values: np.ndarray) -> np.ndarray:
        return np.asarray((values[:-1] + values[1:]) / 2)

    adjoint_to_levels = to_levels

    def recover(
        self, state: np.ndarray, adjoint: np.ndarray, end_adjoint: np.ndarray, loads: np.ndarray, step: EllipticStep
    ) -> None:
        later = end_adjoint
        for k in range(self.steps, 0, -1):
            adjoint[k], later = later, 2 * adjoint[k] - later
        adjoint[0] = later
        for k in range(1, self.steps + 1):
            state[k] = 2 * state[k] - state[k - 1]

    def control_at_steps(self, control: np.ndarray) -> None:
        control[0] = control[1]
        for k in range(1, self.steps):
            control[k] = (control[k] + control[k + 1]) / 2


SCHEMES: dict[str, type[Scheme]] = {scheme.name: scheme for scheme in (BackwardEuler, CrankNicolson)}
