"""Preconditioned conjugate gradients within a trust region (Steihaug, 1983)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]
MOST_ITERATIONS = 2000
#: Residuals are kept, to orthogonalise against, while they have no more entries than this in all.
MOST_KEPT_ENTRIES = 5e7


class Solved(NamedTuple):
    """A `step`, the Hessian times it, its `length` in the preconditioner's norm, and whether the region has cut it."""

    step: np.ndarray
    action: np.ndarray
    length: float
    is_cut: bool


def conjugate_gradients(
    hessian: Operator, precondition: Operator, gradient: np.ndarray, tolerance: float, radius: float = np.inf
) -> Solved:
    """Minimise gradient · d + ½ d · hessian d, until the residual's preconditioned norm is below a tolerance.

    The data of an inverse problem add a few huge eigenvalues to the prior's. Rounding would have CG find each again
    and again, so every residual is orthogonalised against the earlier ones.
    """
    step, action = np.zeros((2, len(gradient)))
    residual = -gradient
    direction = preconditioned = precondition(residual)
    square = residual @ preconditioned
    # The products of the step and the direction in the preconditioner's norm.
    step_step, step_direction, direction_direction = 0.0, 0.0, square
    kept: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(MOST_ITERATIONS):
        if not square > tolerance**2:
            break
        product = hessian(direction)
        curvature = direction @ product
        length = square / curvature if curvature > 0 else np.inf
        next_step_step = step_step + length * (2 * step_direction + length * direction_direction)
        if not next_step_step < radius**2:  # negative curvature leads here too
            reach = radius if radius < np.inf else np.sqrt(4 * step_step or direction_direction)
            root = np.sqrt(step_direction**2 + direction_direction * (reach**2 - step_step))
            length = (root - step_direction) / direction_direction
            return Solved(step + length * direction, action + length * product, float(reach), True)
        step = step + length * direction
        action = action + length * product
        step_step = next_step_step
        if 2 * (len(kept) + 1) * len(step) < MOST_KEPT_ENTRIES:
            kept.append((residual, preconditioned / square))
        residual = residual - length * product
        for earlier, dual in kept:
            residual -= (dual @ residual) * earlier
        preconditioned = precondition(residual)
        ratio = residual @ preconditioned / square
        square *= ratio
        step_direction = ratio * (step_direction + length * direction_direction)
        direction_direction = square + ratio**2 * direction_direction
        direction = preconditioned + ratio * direction
    return Solved(step, action, float(np.sqrt(step_step)), False)
