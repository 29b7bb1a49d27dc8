"""A quadratic program on the amplitudes alone, for many actuators that have only bounds.

Each iteration by stages costs the cube of the reduced state's size in every step. With the states eliminated, an
active-set method factorises only among the amplitudes that are free.
"""

import numpy as np
import scipy.linalg as linalg

from ..common.stages import Change, Stages
from .program import LARGE, ON_EDGE, TOLERANCE, Answer, Quadratic
from .units import Units

#: The active set is given up after this many changes.
MOST_PIVOTS = 40
#: A program by stages takes about this many flops for each step and cube of a stage's size, and a condensed one the
#: second number for the cube of its own.
STAGED_FLOPS, CONDENSED_FLOPS = 30, 2
#: Fewer flops than this are not worth saving.
FEW_FLOPS = 1e9


def condensed_answer(quadratic: Quadratic, units: Units) -> Answer | None:
    """Return the answer of a program without rows, or None if that is to be found by stages."""
    stages, shape = quadratic.stages, quadratic.gradient.amplitudes.shape
    saved = STAGED_FLOPS * stages.count * stages.layout.size**3 - CONDENSED_FLOPS * float(np.prod(shape)) ** 3
    has_rates = quadratic.change_weights.any() or np.isfinite(quadratic.ramps).any()
    has_only_bounds = not (has_rates or stages.layout.constants or stages.is_periodic)
    if saved < FEW_FLOPS or not has_only_bounds:
        return None
    cost = units.cost / stages.count
    scale = np.tile(units.amplitudes, stages.count)
    hessian = condensed_hessian(stages, quadratic.hessian)
    hessian *= scale / cost
    hessian *= scale[:, None]
    hessian[np.diag_indices_from(hessian)] += TOLERANCE
    gradient = quadratic.gradient.amplitudes.ravel() * scale / cost
    lower, upper = (np.clip(each.ravel() / scale, -LARGE, LARGE) for each in quadratic.amplitudes)
    found = minimum_in_box(hessian, gradient, lower, upper, TOLERANCE)
    if found is None:
        return None
    x, held = found
    none = np.zeros(0)
    return Answer(
        step=Change(none, (scale * x).reshape(shape)),
        decrease=-cost * x @ (gradient + hessian @ x / 2),
        excess=0.0,
        multipliers=none,
        firm_multipliers=none,
        held_constants=none,
        held_amplitudes=held.reshape(shape),
        held_ramps=np.zeros(shape, int),
        error=cost * TOLERANCE,
        is_cut=bool(abs(x).max() > ON_EDGE * LARGE),
    )


def condensed_hessian(stages: Stages, hessian: np.ndarray) -> np.ndarray:
    """Return the Hessian of ½ Σ sᵏ · hessianᵏ sᵏ by the amplitudes, for stages that start at zero."""
    count, carried = stages.layout.actuators, stages.layout.amplitude.start
    condensed = np.zeros((stages.count * count,) * 2)
    to_go = np.zeros((carried, carried))
    # The derivatives by each later step's amplitudes and by what the present stage hands on.
    later = np.zeros((len(condensed), carried))
    for stage in reversed(range(stages.count)):
        own = slice(stage * count, (stage + 1) * count)
        after = slice((stage + 1) * count, None)
        transition = stages.transition(stage)
        cost = hessian[stage] + transition.T @ to_go @ transition
        mixed = later[after] @ transition
        condensed[own, own] = cost[carried:, carried:]
        condensed[after, own] = mixed[:, carried:]
        condensed[own, after] = mixed[:, carried:].T
        later[own], later[after] = cost[carried:, :carried], mixed[:, :carried]
        to_go = cost[:carried, :carried]
    return condensed


def minimum_in_box(
    hessian: np.ndarray, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the minimum, and −1 or +1 where a bound holds it; or None if the active set does not settle.

    This is the primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002).
    """
    held = np.where((lower == 0) & (gradient > 0), -1, (upper == 0) & (gradient < 0))
    for _ in range(MOST_PIVOTS):
        x = np.select([held < 0, held > 0], [lower, upper])
        free = np.flatnonzero(held == 0)
        try:
            factors = linalg.cho_factor(hessian[np.ix_(free, free)].T, overwrite_a=True, check_finite=False)
        except linalg.LinAlgError:
            return None
        x[free] = -linalg.cho_solve(factors, (gradient + hessian @ x)[free], check_finite=False)
        del factors
        is_released = (held * (gradient + hessian @ x) > tolerance) & (lower < upper)
        is_below = x < lower - tolerance
        is_above = x > upper + tolerance
        if not (is_released | is_below | is_above).any():
            return x, held
        held = np.select([is_released, is_below, is_above], [0, -1, 1], held)
    return None
