"""The linearised plant on a few dozen shapes in space, stepped through time with dense matrices."""

from collections.abc import Sequence

import numpy as np

#: A matrix that varies in time, as a sum of weights by level times a matrix.
Separated = Sequence[tuple[np.ndarray, np.ndarray]]


def by_levels(parts: Separated, levels: slice = slice(None)) -> np.ndarray:
    """Return the matrix at some levels."""
    weights, matrices = map(np.array, zip(*parts, strict=True))
    return np.asarray(np.tensordot(weights[:, levels], matrices, (0, 0)))


class Model:
    """C (vᵏ − eᵏ⁻¹)/θ + (τK)ᵏ vᵏ = loadsᵏ uᵏ for the steps' means v and their ends e, from e⁰ = 0.

    Parameters
    ----------
    loads
        As (level, shape, actuator), with one level if they are the same at all.
    lifted
        The actuators whose amplitudes are the coefficients of the first shapes.
    more
        What an enthalpy adds to C at each step's end.

    Attributes
    ----------
    carried, driven
        By level, the matrices in vᵏ = carried eᵏ⁻¹ + driven uᵏ.
    """

    def __init__(
        self,
        capacity: np.ndarray,
        stiffness: Separated,
        loads: np.ndarray,
        lifted: np.ndarray,
        theta: float,
        more: Separated = (),
    ) -> None:
        self.levels, self.theta = len(stiffness[0][0]), theta
        (_, self.size, self.inputs), lifts = loads.shape, len(lifted)
        past, loads = capacity / theta, loads.copy()
        is_steady = all(np.ptp(weights) == 0 for weights, _ in stiffness) and not more
        steps, past = past + by_levels(stiffness, slice(1 if is_steady else None)), past[None]
        if more:
            at_ends = by_levels(more)
            steps, past = steps + at_ends / theta, past + np.roll(at_ends, 1, axis=0) + (1 / theta - 1) * at_ends
        steps[:, :lifts], past[:, :lifts], loads[:, :lifts] = np.eye(lifts, self.size), 0, np.eye(self.inputs)[lifted]
        inverses = np.linalg.inv(steps)
        self.carried, self.driven = (
            np.broadcast_to(each, (self.levels, *each.shape[1:])) for each in (inverses @ past, inverses @ loads)
        )

    def end(self, mean: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return a step's end from its mean and its start."""
        return mean if self.theta == 1 else (mean - (1 - self.theta) * before) / self.theta

    def respond(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the means (level, shape, …) for amplitudes (level, actuator, …)."""
        means = np.empty((self.levels, self.size, *amplitudes.shape[2:]))
        end = np.zeros(means.shape[1:])
        for level, (carried, driven) in enumerate(zip(self.carried, self.driven, strict=True)):
            means[level] = carried @ end + driven @ amplitudes[level]
            end = self.end(means[level], end)
        return means

    def each_alone(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the means (level, shape, actuator) if each actuator by itself has these amplitudes by level."""
        return self.respond(amplitudes[:, None, None] * np.eye(self.inputs))

    def pull(self, loads: np.ndarray) -> np.ndarray:
        """Return the derivative of Σ loadsᵏ · vᵏ by the amplitudes."""
        derivative, later = np.empty((self.levels, self.inputs)), np.zeros(self.size)
        for level in reversed(range(self.levels)):
            total = loads[level] + later / self.theta
            derivative[level] = total @ self.driven[level]
            later = total @ self.carried[level] - (1 / self.theta - 1) * later
        return derivative
