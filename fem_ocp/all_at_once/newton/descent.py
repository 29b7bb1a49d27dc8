"""The Newton loop, with a line search by Armijo's rule and Goldstein's bisection."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum

#: The most directions that one descent tries.
MOST_STEPS = 300
#: How often a step that fails is proposed again, with fresh derivatives and more regularisation.
RETRIES = 3
#: Armijo's rule asks for this share of the predicted decrease (η in Wächter and Biegler's paper on Ipopt).
ARMIJO = 1e-4
#: A direction has failed once backtracking goes below this length.
SHORTEST_STEP = 1e-4
#: Backtracking keeps at least this share of the length.
LEAST_BACKTRACK = 0.1
#: Backtracking keeps at most this share of the length.
MOST_BACKTRACK = 0.5
#: Backtracking keeps this share of the length where no parabola fits.
BLIND_BACKTRACK = 0.3
#: A step is too short if it gains this many times its share of the predicted decrease; the slope alone gives 2.
GOLDSTEIN = 1.8
#: Bisection ends when a length that is too long is within this factor of the accepted one.
NARROWEST_BRACKET = 1.2


class Reason(Enum):
    """Why a descent has ended."""

    CONVERGED = "it has converged"
    ITERATIONS = "ksp_max_it is used up"
    STEPS = "the steps still change the answer"
    LINE_SEARCH = "no step makes progress"
    LINEAR_SOLVE = "a step's linear system cannot be solved"
    NOT_FINITE = "a term is NaN or infinite"


@dataclass
class Step:
    """A direction with the merit function's `predicted_decrease` along it, unless the present point `is_optimal`."""

    predicted_decrease: float
    is_optimal: bool = False


def backtracking_factor(rise: float, linear_decrease: float) -> float:
    """Return the share of a rejected length at which the parabola through the slope and the `rise` is least."""
    above_tangent = rise + linear_decrease
    if not 0 < above_tangent < math.inf:
        return BLIND_BACKTRACK
    return min(MOST_BACKTRACK, max(LEAST_BACKTRACK, linear_decrease / (2 * above_tangent)))


class Descent(ABC):
    """Newton's method, in which a step counts if a merit function decreases."""

    def __init__(self) -> None:
        self.steps = 0

    @abstractmethod
    def propose(self, retries: int) -> Step | Reason:
        """Find a direction from the present point, after `retries` others have failed; or say why to end."""

    @abstractmethod
    def move(self, length: float) -> float:
        """Go to this multiple of the direction, and return how much the merit function has risen beyond its noise."""

    @abstractmethod
    def accept(self, length: float) -> None:
        """Make the last move's end the present point. A length of zero says that the direction has failed."""

    def propose_negative_curvature(self) -> Step | None:
        """Return a direction of negative curvature, if the stationary point has one."""
        return None

    def descend(self, most_steps: int = MOST_STEPS) -> Reason:
        """Step until the optimality conditions hold."""
        retries = 0
        for _ in range(most_steps):
            proposal = self.propose(retries)
            if isinstance(proposal, Reason):
                return proposal
            step = self.propose_negative_curvature() if proposal.is_optimal else proposal
            length = self._search(step.predicted_decrease) if step else 0.0
            if proposal.is_optimal and not length:
                return Reason.CONVERGED
            self.accept(length)
            if length:
                self.steps += 1
                retries = 0
            else:
                retries += 1
            if retries > RETRIES:
                return Reason.LINE_SEARCH
        return Reason.STEPS

    def _search(self, predicted_decrease: float) -> float:
        """Backtrack until Armijo's rule holds, and return the length that is taken, or zero."""
        length = 1.0
        too_long = 0.0
        rise = self.move(length)
        while not rise <= -ARMIJO * length * predicted_decrease:
            too_long = length
            length *= backtracking_factor(rise, 2 * length * predicted_decrease)
            if length < SHORTEST_STEP:
                self.move(0.0)
                return 0.0
            rise = self.move(length)
        return self._bisect(length, too_long, rise, predicted_decrease)

    def _bisect(self, length: float, too_long: float, rise: float, predicted_decrease: float) -> float:
        """Lengthen a step that has stopped well short of a wall (Goldstein), and return its length."""
        while too_long > NARROWEST_BRACKET * length and rise < -GOLDSTEIN * length * predicted_decrease:
            middle = (length * too_long) ** 0.5
            rise_at_middle = self.move(middle)
            if rise_at_middle < rise:
                length = middle
                rise = rise_at_middle
            else:
                too_long = middle
                if too_long <= NARROWEST_BRACKET * length:
                    self.move(length)
        return length
