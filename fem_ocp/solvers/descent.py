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
#: A change of the state below this may be lost in a law's own constants, as in (y + 273)⁴.
MINUTE = 1e-12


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


class RootFinding(Descent):
    """Newton's method on equations. The merit function is the norm of their residual."""

    #: The largest entry of the last correction.
    correction_size = math.inf

    @abstractmethod
    def correct(self, is_retry: bool) -> float | Reason:
        """Find Newton's correction, and return it as a multiple of the tolerance."""

    @abstractmethod
    def shift(self, length: float) -> float:
        """Add a multiple of the correction to the unknowns, and return the residual's norm."""

    def solve(self, norm: float, most_steps: int) -> Reason:
        """Start where the residual has this norm."""
        self._norm = self._norm_before = norm
        self._is_slow = False
        return self.descend(most_steps) if math.isfinite(norm) else Reason.NOT_FINITE

    def propose(self, caution: int) -> Step | Reason:
        self._length = 0.0
        if isinstance(
            size := Reason.LINE_SEARCH if caution > 1 else self.correct(caution > 0 or self._is_slow), Reason
        ):
            return size
        if size <= 1 or self._is_rounding(is_short=self._is_slow and size <= 100):
            return Reason.CONVERGED if math.isfinite(self.move(1.0)) else Reason.NOT_FINITE
        return Step(self._norm_before / 2)

    def _is_rounding(self, is_short: bool) -> bool:
        """If the equations are linear over a million corrections, only their rounding can spoil a single one.

        Seen from afar a table is linear too, so the correction must be short beside the state. A state of zero gives no
        measure; then a further correction must be spoilt at that distance too.
        """
        if not (is_short or self.correction_size < MINUTE):
            return False
        unit = self._norm_before or 1
        is_linear = abs((far := self.move(1e6) / unit) / 1e6 - 1) < 1e-3
        is_rounding = is_linear and (is_short or abs(self.move(1e6 + 1) / unit - far - 1) > 1e-2)
        self.move(0.0)
        return is_rounding

    def move(self, length: float) -> float:
        self._norm, self._length = self.shift(length - self._length), length
        return self._norm - self._norm_before

    def accept(self, length: float) -> None:
        self._is_slow, self._norm_before = 2 * self._norm > self._norm_before, self._norm
