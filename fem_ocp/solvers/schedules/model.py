"""The linearised plant on a few dozen shapes in space, stepped through time with dense matrices."""

from collections.abc import Sequence

import numpy as np

#: A matrix that varies in time, as a sum of weights by level times a matrix.
Separated = Sequence[tuple[np.ndarray, np.ndarray]]


def at_level(parts: Separated, level: int) -> np.ndarray:
    """Return the matrix at one level."""
    return np.asarray(sum(weights[level] * matrix for weights, matrix in parts if weights[level]) + 0 * parts[0][1])


def _is_steady(parts: Separated, levels: slice = slice(None)) -> bool:
    return all(np.ptp(weights[levels]) == 0 for weights, _ in parts)


class Model:
    """C (vᵏ − eᵏ⁻¹)/θ + (τK)ᵏ vᵏ = loadsᵏ uᵏ for the steps' means v and their ends e, from e⁰ = 0.

    Parameters
    ----------
    loads
        As (level, shape, actuator), with one level if they are the same at all.
    lifted
        The actuators whose amplitudes are the coefficients of the first shapes.
    """

    def __init__(
        self, capacity: np.ndarray, stiffness: Separated, loads: np.ndarray, lifted: np.ndarray, theta: float
    ) -> None:
        self.levels, self.theta = len(stiffness[0][0]), theta
        (_, self.size, self.inputs), lifts = loads.shape, len(lifted)
        past, loads = capacity / theta, loads.copy()
        past[:lifts], loads[:, :lifts] = 0, np.eye(self.inputs)[lifted]
        inverses = []
        for level in range(1 if _is_steady(stiffness) else self.levels):
            step = capacity / theta + at_level(stiffness, level)
            step[:lifts] = np.eye(lifts, self.size)
            inverses.append(np.linalg.inv(step))
        carried, driven = np.array(inverses) @ past, np.array(inverses) @ loads
        self.is_steady = len(driven) == 1
        # vᵏ = carried eᵏ⁻¹ + driven uᵏ
        self._carried, self._driven = (np.broadcast_to(a, (self.levels, *a.shape[1:])) for a in (carried, driven))
        self._impulses: np.ndarray | None = None

    def _end(self, mean: np.ndarray, before: np.ndarray) -> np.ndarray:
        return mean if self.theta == 1 else (mean - (1 - self.theta) * before) / self.theta

    def respond(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the means (level, shape, …) for amplitudes (level, actuator, …)."""
        means = np.empty((self.levels, self.size, *amplitudes.shape[2:]))
        end = np.zeros(means.shape[1:])
        for level, (carried, driven) in enumerate(zip(self._carried, self._driven, strict=True)):
            means[level] = carried @ end + driven @ amplitudes[level]
            end = self._end(means[level], end)
        return means

    def impulses(self) -> np.ndarray:
        """Return the means (level, shape, actuator) after a unit amplitude in the first step."""
        if self._impulses is None:
            self._impulses = self.respond(np.eye(self.levels)[0, :, None, None] * np.eye(self.inputs))
        return self._impulses

    def pull(self, loads: np.ndarray) -> np.ndarray:
        """Return the derivative of Σ loadsᵏ · vᵏ by the amplitudes."""
        derivative, later = np.empty((self.levels, self.inputs)), np.zeros(self.size)
        for level in reversed(range(self.levels)):
            total = loads[level] + later / self.theta
            derivative[level] = total @ self._driven[level]
            later = total @ self._carried[level] - (1 / self.theta - 1) * later
        return derivative

    def rows(self, vectors: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return the derivative of each vector · v at its level, by the flattened amplitudes."""
        rows, later = np.zeros((len(levels), self.levels, self.inputs)), np.zeros_like(vectors)
        for level in reversed(range(self.levels)):
            now = levels == level
            if self.is_steady:
                rows[now, : level + 1] = (vectors[now] @ self.impulses()[level::-1]).transpose(1, 0, 2)
            else:
                total = now[:, None] * vectors + later / self.theta
                rows[:, level] = total @ self._driven[level]
                later = total @ self._carried[level] - (1 / self.theta - 1) * later
        return rows.reshape(len(levels), self.levels * self.inputs)

    def hessian(self, running: Separated, terminal: np.ndarray) -> np.ndarray:
        """Return the second derivative of ½ Σ vᵏ · runningᵏ vᵏ + ½ eᴺ · terminal eᴺ by the flattened amplitudes."""
        if self.is_steady and _is_steady(running, slice(-1)):
            return self._shifted_hessian(at_level(running, 0), at_level(running, -1), terminal)
        count, theta = self.inputs, self.theta
        hessian, later = np.zeros((self.levels * count,) * 2), np.zeros((self.levels * count, self.size))
        # The cost from a step's end on is ½ e · to_go e + u · later e, and terms without e.
        to_go = terminal
        for level in reversed(range(self.levels)):
            carried, driven, now = self._carried[level], self._driven[level], at_level(running, level)
            onward = self._end(carried, np.eye(self.size))
            mine, rest = slice(level * count, (level + 1) * count), slice((level + 1) * count, None)
            hessian[mine, mine] = driven.T @ (now + to_go / theta**2) @ driven / 2
            hessian[rest, mine] = later[rest] @ driven / theta
            later[rest] = later[rest] @ onward
            later[mine] = driven.T @ now @ carried + driven.T @ to_go @ onward / theta
            to_go = carried.T @ now @ carried + onward.T @ to_go @ onward
        return hessian + hessian.T

    def _shifted_hessian(self, usual: np.ndarray, last: np.ndarray, terminal: np.ndarray) -> np.ndarray:
        """Every response is a shift of the first, so their Gram matrix is summed along its diagonals."""

        def gram(responses: np.ndarray, matrix: np.ndarray) -> np.ndarray:
            at_the_end = responses[::-1].transpose(0, 2, 1).reshape(-1, self.size)
            return np.asarray(at_the_end @ matrix @ at_the_end.T)

        count, means = self.inputs, self.impulses()
        hessian, earlier = gram(means, last), gram(means, usual)
        for first in reversed(range(0, len(earlier) - count, count)):
            earlier[first : first + count, :-count] += earlier[first + count : first + 2 * count, count:]
        hessian[:-count, :-count] += earlier[count:, count:]
        if terminal.any():
            ends = means / self.theta
            for level in range(1, self.levels):
                ends[level] = self._end(means[level], ends[level - 1])
            hessian += gram(ends, terminal)
        return hessian
