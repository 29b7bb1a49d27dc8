"""The penalty of the proximal method of multipliers, which holds the state to its bounds in the interior-point method.

The penalty rises while the state's excess falls slowly, and drops when the multigrid cannot bear it. An excess that
stagnates prompts a proof that the bounds cannot be met.
"""

import math

import numpy as np

from ...common.errors import ConvergenceError
from ...common.tolerances import FEASIBLE
from ..system.layout import STATE
from .barrier import Barrier
from .bounds import StateBox
from .method import LONG_PATIENCE, PATIENCE
from .optimality import OptimalityConditions
from .reach import unavoidable_excess

#: An interior-point step is costly if it takes more Krylov iterations than this.
COSTLY = 8
#: The penalty's factor after a step in which the excess fell slowly.
PENALTY_INCREASE = 2
#: The penalty's factor after a step that was too stiff for the multigrid.
PENALTY_DECREASE = 1 / 3
#: The excess should fall by this factor in each step, until it is this many times below what is allowed.
EXCESS_REDUCTION = 3
#: A penalty above this would have moved a state that can be moved.
HUGE_PENALTY = 1 / FEASIBLE**2
#: An excess is stuck if it is this many times what is allowed and what it has lately varied by, together.
STUCK_EXCESS = 10
#: With nonlinear terms the proof of infeasibility is local, so it waits for a step below this share of the range.
SETTLED_STEP = 0.1
#: The fewest steps between two attempts at that proof.
LEAST_PROOF_INTERVAL = 2
#: The steps so far are this many times those until the next attempt.
PROOF_INTERVAL_DIVISOR = 3


def falls_slowly(excesses: list[float], allowed: float) -> bool:
    """Return whether the last step has left too much of the state's excess."""
    if len(excesses) < 2:
        return False
    return excesses[-1] > max(allowed / EXCESS_REDUCTION, excesses[-2] / EXCESS_REDUCTION)


def is_stuck(excesses: list[float], allowed: float) -> bool:
    """Return whether the state's excess is large, and has long stayed as it is."""
    variation = np.ptp(excesses[-LONG_PATIENCE:])
    return bool(STUCK_EXCESS * variation < excesses[-1] - STUCK_EXCESS * allowed)


def next_penalty(penalty: float, is_too_stiff: bool, is_slow: bool) -> float:
    """Return a lower penalty if the multigrid struggles, or else a higher one if the excess falls slowly."""
    if is_too_stiff:
        return penalty * PENALTY_DECREASE
    if is_slow:
        return penalty * PENALTY_INCREASE
    return penalty


class PenaltyUpdate:
    """The steering of one barrier's penalty.

    Attributes
    ----------
    excesses
        The state's excess before each interior-point step, including the steps with an earlier barrier.
    was_too_stiff
        Whether the penalty has had to be lowered.
    """

    def __init__(self, problem: OptimalityConditions, box: StateBox, barrier: Barrier, excesses: list[float]) -> None:
        self.excesses = excesses
        self.was_too_stiff = False
        self._problem = problem
        self._box = box
        self._barrier = barrier
        self._next_proof = PATIENCE

    def update(self, iterations: float) -> float:
        """Set the penalty after a step of so many Krylov iterations, and return the state's excess.

        Raises
        ------
        ConvergenceError
            If the state's bounds cannot be met.
        """
        point, barrier = self._problem.point, self._barrier
        excess = self._box.violation(point)
        self.excesses.append(excess)
        is_slow = falls_slowly(self.excesses, self._problem.allowed_excess)
        is_too_stiff = self._is_too_stiff(iterations)
        barrier.penalty = next_penalty(barrier.penalty, is_too_stiff, is_slow)
        self.was_too_stiff |= is_too_stiff
        if self._is_proof_due():
            steps = len(self.excesses)
            self._next_proof = steps + max(LEAST_PROOF_INTERVAL, steps // PROOF_INTERVAL_DIVISOR)
            if self._is_infeasible():
                raise ConvergenceError(self._box.out_of_reach(point))
        return excess

    def _is_too_stiff(self, iterations: float) -> bool:
        if self._problem.control_box and not self._barrier.is_damped:
            # Where a bounded control cannot answer, the multigrid bears less stiffness.
            return iterations > COSTLY
        return iterations == math.inf

    def _is_proof_due(self) -> bool:
        excess = self.excesses[-1]
        if excess <= self._problem.allowed_excess or len(self.excesses) < self._next_proof:
            return False
        has_halved = 2 * excess < self.excesses[-PATIENCE]
        return not has_halved

    def _is_infeasible(self) -> bool:
        """Return whether a huge penalty has been in vain, or Farkas' lemma shows that any would be."""
        problem = self._problem
        if self._barrier.penalty > HUGE_PENALTY and is_stuck(self.excesses, problem.allowed_excess):
            return True
        has_settled = not problem.nonlinearity or problem.relative_step[STATE] < SETTLED_STEP
        if not (problem.control_box and has_settled):
            return False
        forces = self._barrier.forces()
        least = unavoidable_excess(
            problem.point, problem.krylov, problem.control_box, self._box, forces, problem.residual
        )
        return least > problem.allowed_excess
