"""The one Newton loop, with its line search. Every optimiser and every nonlinear solve is a `Descent`."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum

MOST_STEPS = 300
#: Armijo's rule asks for this share of the predicted fall (η in Wächter and Biegler's paper on Ipopt).
ARMIJO, SHORTEST_STEP = 1e-4, 1e-4
#: How often a step that fails is proposed again, with fresh derivatives and more regularisation.
RETRIES = 3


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
    """A direction. The merit function should `fall` by this much along it, or else the present point `is_optimal`."""

    fall: float
    is_optimal: bool = False


class Descent(ABC):
    """Newton's method, in which a step counts if a merit function falls."""

    steps = 0

    @abstractmethod
    def propose(self, caution: int) -> Step | Reason:
        """Find a direction from the present point, after `caution` others have failed; or say why to end."""

    @abstractmethod
    def move(self, length: float) -> float:
        """Go to this multiple of the direction, and return how much the merit function has risen beyond its noise."""

    @abstractmethod
    def accept(self, length: float) -> None:
        """Make the last move's end the present point. A length of zero says that the direction has failed."""

    def escape(self) -> Step | None:
        """Return a direction of negative curvature, if the stationary point has one."""
        return None

    def descend(self, most_steps: int = MOST_STEPS) -> Reason:
        """Step until the optimality conditions hold."""
        caution = 0
        for _ in range(most_steps):
            if isinstance(step := self.propose(caution), Reason):
                return step
            taken = self.escape() if step.is_optimal else step
            length = self._search(taken.fall) if taken else 0.0
            if step.is_optimal and not length:
                return Reason.CONVERGED
            self.accept(length)
            self.steps += int(length > 0)
            caution = 0 if length else caution + 1
            if caution > RETRIES:
                return Reason.LINE_SEARCH
        return Reason.STEPS

    def _search(self, fall: float) -> float:
        """Backtrack to the least of a parabola. Where that falls short of a wall, bisect towards it (Goldstein)."""
        length, too_long = 1.0, 0.0
        while not (rise := self.move(length)) <= -ARMIJO * length * fall:
            slope, too_long = 2 * length * fall, length
            length *= min(0.5, max(0.1, slope / (2 * (rise + slope)))) if 0 < rise + slope < math.inf else 0.3
            if length < SHORTEST_STEP:
                self.move(0.0)
                return 0.0
        while too_long > 1.2 * length and rise < -1.8 * length * fall:
            if (further := self.move(middle := (length * too_long) ** 0.5)) < rise:
                length, rise = middle, further
            elif (too_long := middle) <= 1.2 * length:
                self.move(length)
        return length
