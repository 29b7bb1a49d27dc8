"""What the driver asks of each of Newton's methods, and the numbers that the methods share."""

from abc import ABC, abstractmethod
from enum import Enum, auto

from ..system.varying import Term

#: The most Krylov iterations in a step.
MOST_ITERATIONS = 30
#: The forcing term: a step is solved to this relative residual at the least.
FORCING = 0.1
#: Progress is judged over this many steps.
PATIENCE = 6
#: Progress that comes in bursts is judged over this many steps.
LONG_PATIENCE = 3 * PATIENCE


def has_not_halved(history: list[float], window: int) -> bool:
    """Return whether none of the last `window` values is down to half of the least before them."""
    return len(history) > window and 2 * min(history[-window:]) > min(history[:-window])


class Verdict(Enum):
    """Why a method asks for no step."""

    OPTIMAL = auto()
    NEEDS_DAMPING = auto()


class Method(ABC):
    """A way to set up Newton steps, and to tell when they have converged. The defaults are those without a barrier.

    Attributes
    ----------
    is_accurate
        Whether the latest step has shown that the fields have their digits.
    error_estimate
        The control's relative error if the method has settled for fewer digits, and otherwise zero.
    """

    def __init__(self) -> None:
        self.is_accurate = False
        self.error_estimate = 0.0

    @abstractmethod
    def prepare(self, steps: int) -> float | Verdict:
        """Turn the residual into the right-hand side of the step after `steps` others, and return its forcing term."""

    @abstractmethod
    def assess(self, iterations: float) -> None:
        """Set `is_accurate` from a step that took so many Krylov iterations: infinitely many if it fell short."""

    def filter_norm(self, is_strict: bool) -> float:
        """Return the residual norm below which a trial point counts, whatever the merit function says."""
        return 0.0

    def limit_step(self) -> float:
        """Return the longest multiple of the step that may be taken."""
        return 1.0

    def advance(self, length: float) -> None:  # noqa: B027
        """Move the method's own variables along with this multiple of the step."""

    @property
    def barrier_terms(self) -> list[Term]:
        """The terms that the method adds to the matrix."""
        return []

    @property
    def most_iterations(self) -> int:
        """The most Krylov iterations in a step."""
        return MOST_ITERATIONS

    @property
    def gap(self) -> float:
        """The duality gap."""
        return 0.0

    @property
    def margin_cost(self) -> float:
        """What J loses because the state is kept inside its bounds by a margin."""
        return 0.0
