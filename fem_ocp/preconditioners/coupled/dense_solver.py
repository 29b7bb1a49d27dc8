"""The exact solve of an all-at-once system with a few unknowns in space, by block elimination in time.

kernels/lines.h has the formulas, for one unknown. Each pivot ends a shorter control problem, so none is singular.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import lapack

from ...kernels import compiled
from ...system.matrix import Weights

#: A block of the pivots that varies in time: its equation, its field, and its values (level, row, column).
VaryingBlock = tuple[int, int, np.ndarray]
#: The factors may always hold this many numbers.
FEW_NUMBERS = 2 * 10**7


def affordable_size(rows: int, levels: int) -> int:
    """Return the most unknowns in space whose factors are small, or no larger than six vectors with `rows` rows."""
    return int((max(12 * rows * levels, FEW_NUMBERS) / (7 * levels)) ** 0.5)


class DenseSolver:
    """The factors, from dense `matrices` by the names that `Operators` uses."""

    def __init__(
        self,
        kernels: compiled.Kernels,
        weights: Weights,
        matrices: Mapping[str, np.ndarray],
        varying: Sequence[VaryingBlock] = (),
    ) -> None:
        levels, size, rate = len(weights.step), len(matrices["capacity"]), 1 / weights.theta
        capacity, memory = rate * matrices["capacity"], rate - 1
        # The kernel reads matrices by columns.
        inverses, responses = np.empty((levels, 2 * size, 2 * size)), np.empty((levels, size, 2 * size))
        gains = np.empty((levels if memory else 0, size, size))
        gain, pivot = np.zeros((size, size)), np.empty((2 * size, 2 * size), order="F")
        blocks = [[pivot[i : i + size, j : j + size] for j in (0, size)] for i in (0, size)]
        for k in range(levels if size else 0):
            step = capacity + weights.step[k] * matrices["stiffness"]
            blocks[0][0][:], blocks[0][1][:] = weights.target[k] * matrices["target_mass"], step.T
            blocks[1][0][:], blocks[1][1][:] = -step, weights.control[k] * matrices["control_mass"] + rate * gain
            for equation, field, values in varying:
                blocks[equation][field] += values[k]
            inverse = _inverse(pivot)
            response = inverse[:, :size] @ capacity
            if memory:
                response += memory * inverse[:, size:] @ gain
                gains[k] = gain.T
                gain = rate * capacity @ response[:size] - memory * (rate * gain @ response[size:] - memory * gain)
            else:
                gain = capacity @ response[:size]
            inverses[k], responses[k] = inverse.T, response.T
        terminal = np.zeros((size, size))
        if weights.terminal and size:
            # C q = −β Mt s at the end, where capacity · s = gain · q + z.
            pull = weights.terminal * np.linalg.solve(capacity.T, matrices["target_mass"].T).T
            terminal = -np.linalg.solve(matrices["capacity"] + pull @ gain, pull)
        self._kernels = kernels
        self._factors = levels, size, rate, capacity.T.copy(), inverses, responses, gains, terminal.T.copy()

    def solve(self, fields: np.ndarray) -> np.ndarray:
        """Return the solution for right-hand sides given as (unknown, field, level)."""
        values = np.array(fields.T, float, order="C")
        self._kernels.call("substitute_dense", *self._factors, values)
        return values.T


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """A pivot that an indefinite Newton term has made singular gives no correction."""
    factors, order, status = lapack.dgetrf(matrix)
    return np.zeros_like(matrix) if status else np.asarray(lapack.dgetri(factors, order, 64 * len(matrix), True)[0])
