"""Riccati's recursion: the Cholesky factorisation of a schedule's Hessian, stage by stage."""

import numpy as np

from ..common.stages import Change, Stages

#: A scaled pivot below this is not positive.
LEAST_PIVOT = 1e-14


class Riccati:
    """½ Σ sᵏ · hessianᵏ sᵏ as the sum of squares ½ Σ wᵏ · pivotsᵏ wᵏ + ½ z · `first` z.

    Here z is all of a stage's vector but its own amplitudes u, and wᵏ = uᵏ + gainsᵏ zᵏ.

    Attributes
    ----------
    descent
        A change along which the Hessian is not positive, if a pivot shows one. The factors are then incomplete.
    """

    def __init__(self, stages: Stages, hessian: np.ndarray) -> None:
        self._stages = stages
        layout = self._layout = stages.layout
        carried = layout.amplitude.start
        self.pivots = np.zeros((stages.count, layout.actuators, layout.actuators))
        self.gains = np.zeros((stages.count, layout.actuators, carried))
        self.first = np.zeros((carried, carried))
        self.descent: Change | None = None
        for stage in reversed(range(stages.count)):
            transition = self._stages.transition(stage)
            cost = hessian[stage] + transition.T @ self.first @ transition
            self.pivots[stage] = cost[carried:, carried:]
            values, vectors = scaled_eigenpairs(self.pivots[stage])
            if not values[0] > LEAST_PIVOT:
                offsets = np.zeros((stages.count, layout.actuators))
                offsets[stage] = vectors[:, 0]
                self.descent = self._change(np.zeros(layout.constants), offsets)
                return
            self.gains[stage] = vectors / values @ vectors.T @ cost[carried:, :carried]
            to_go = cost[:carried, :carried] - cost[:carried, carried:] @ self.gains[stage]
            self.first = (to_go + to_go.T) / 2
        if not stages.is_periodic:
            self.first[: layout.constant.start] = self.first[:, : layout.constant.start] = 0

    def _change(self, constants: np.ndarray, offsets: np.ndarray) -> Change:
        """Return the change with these w, from a state of zero."""
        carried = np.zeros(self._layout.amplitude.start)
        carried[self._layout.constant] = constants
        amplitudes = np.empty_like(offsets)
        for stage, offset in enumerate(offsets):
            amplitudes[stage] = offset - self.gains[stage] @ carried
            carried = self._stages.transition(stage) @ np.append(carried, amplitudes[stage])
        return Change(constants, amplitudes)

    def convex_hessian(self, first: np.ndarray) -> np.ndarray:
        """Return by stage the matrices of the sum of squares, with this `first`."""
        identity = np.broadcast_to(np.eye(self._layout.actuators), self.pivots.shape)
        rows = np.concatenate([self.gains, identity], axis=2)
        hessian = rows.transpose(0, 2, 1) @ self.pivots @ rows
        hessian[0, : len(first), : len(first)] += first
        return np.asarray(hessian)

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Return the inverse of the amplitudes' Hessian times a gradient, with the Constants and the start held."""
        carried = self._layout.amplitude.start
        reduced = np.empty_like(gradient)
        later = np.zeros(carried)
        for stage in reversed(range(len(gradient))):
            total = later @ self._stages.transition(stage)
            reduced[stage] = gradient[stage] + total[carried:]
            later = total[:carried] - reduced[stage] @ self.gains[stage]
        offsets = np.linalg.solve(self.pivots, reduced[..., None])[..., 0]
        return self._change(np.zeros(self._layout.constants), offsets).amplitudes


def scaled_eigenpairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues of a matrix scaled to a unit diagonal, and its vectors in the original units."""
    diagonal = abs(matrix.diagonal())
    if len(diagonal) == 1 and diagonal[0]:
        return np.sign(matrix[0]), diagonal[None] ** -0.5
    scale = 1 / np.sqrt(np.where(diagonal, diagonal, 1))
    values, vectors = np.linalg.eigh(scale[:, None] * matrix * scale)
    return values, scale[:, None] * vectors
