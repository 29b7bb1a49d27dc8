"""The exact solve of an all-at-once system with a few unknowns in space, by block elimination in time.

kernels/lines.h has the formulas, for one unknown. Each pivot ends a shorter control problem, so none is singular.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import lapack

from ....kernels import compiled
from ...system.matrix import Weights

#: A block of the pivots that varies in time: its equation, its field, and its values (level, row, column).
VaryingBlock = tuple[int, int, np.ndarray]
#: Where the weights stay the same, the pivots settle. This change in one step counts as none.
SETTLED = 1e-6
#: If there is no room for more, this many pivots of such a stretch do for the rest of it.
FEWEST_PIVOTS = 8


def most_unknowns(weights: Weights, varies: bool, room: int) -> int:
    """Return the most unknowns in space whose factors have `room` numbers. `varies` says if any block does."""
    levels = len(weights.step)
    pivots = levels if varies else min(levels, FEWEST_PIVOTS + int(_changes(weights).sum()))
    return int((room / ((7 + 4 * varies) * pivots)) ** 0.5)


def _changes(weights: Weights) -> np.ndarray:
    return np.asarray(np.diff([*weights.target, weights.step, weights.control], prepend=-1).any(axis=0))


class DenseSolver:
    """The factors, in about `room` numbers, from dense `matrices` by the names that `Operators` uses.

    `more_capacity` is what the capacity has beyond its constant at each step's end, if anything.
    """

    def __init__(
        self,
        kernels: compiled.Kernels,
        weights: Weights,
        matrices: Mapping[str, np.ndarray],
        varying: Sequence[VaryingBlock],
        room: int,
        more_capacity: np.ndarray | None = None,
    ) -> None:
        levels = len(weights.step)
        size = len(matrices["capacity"])
        component = np.arange(size) % len(weights.terminal)
        rate = 1 / weights.theta
        capacity = rate * matrices["capacity"]
        memory = rate - 1
        varies = bool(varying) or more_capacity is not None
        changes = _changes(weights) | varies
        most = min(levels, max(int(changes.sum()), room // max(1, 7 * size**2)))
        # The kernel reads matrices by columns.
        inverses = np.empty((most, 2 * size, 2 * size))
        responses = np.empty((most, size, 2 * size))
        carried = np.empty((most if memory else 0, size, size))
        which = np.zeros(levels, np.int32)
        gain = np.zeros((size, size))
        pivot = np.empty((2 * size, 2 * size), order="F")
        blocks = [[pivot[i : i + size, j : j + size] for j in (0, size)] for i in (0, size)]
        more = np.zeros((1, size, size)) if more_capacity is None else more_capacity
        couplings = capacity + np.roll(more, 1, axis=0) + memory * more
        count, is_settled, changes_left = 0, False, np.cumsum(changes[::-1])[::-1]
        for k in range(levels if size else 0):
            if changes[k] or not is_settled and count + changes_left[k] < most:
                step = capacity + rate * more[k % len(more)] + weights.step[k] * matrices["stiffness"]
                coupling, before = couplings[k % len(more)], gain
                left = coupling @ gain
                blocks[0][0][:] = weights.target[component, k, None] * matrices["target_mass"]
                blocks[0][1][:] = step.T
                blocks[1][0][:] = -step
                blocks[1][1][:] = weights.control[k] * matrices["control_mass"] + left @ coupling.T
                for equation, field, values in varying:
                    blocks[equation][field] += values[k]
                inverse = _inverse(pivot)
                response = rate * inverse[:, :size]
                if memory:
                    response += memory * inverse[:, size:] @ left
                    carried[count] = coupling @ gain.T
                    gain = rate * response[:size] - memory * (carried[count].T @ response[size:] - memory * gain)
                else:
                    gain = response[:size]
                inverses[count] = inverse.T
                responses[count] = response.T
                count = count + 1
                is_settled = not varies and (abs(gain - before).diagonal() <= SETTLED * abs(gain.diagonal())).all()
            which[k] = count - 1
        # At the end q = −β Mt s, where s = gain · q + z.
        pull = weights.terminal[component, None] * matrices["target_mass"]
        terminal = -np.linalg.solve(np.eye(size) + pull @ gain, pull) if pull.any() else pull
        both = np.stack([couplings.transpose(0, 2, 1), couplings], axis=1)
        stride = 2 * size**2 * (len(more) > 1)
        self._kernels = kernels
        self._factors = levels, size, rate, both.copy(), stride, which, inverses, responses, carried, terminal.T.copy()

    def solve(self, fields: np.ndarray) -> np.ndarray:
        """Return the solution for right-hand sides given as (unknown, field, level)."""
        values = np.array(fields.T, float, order="C")
        self._kernels.call("substitute_dense", *self._factors, values)
        return values.T


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """A pivot that an indefinite Newton term has made singular gives no correction."""
    factors, order, status = lapack.dgetrf(matrix)
    return np.zeros_like(matrix) if status else np.asarray(lapack.dgetri(factors, order, 64 * len(matrix), True)[0])
