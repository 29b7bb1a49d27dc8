"""The error of a solve that has not converged. It is Firedrake's, so that callers catch both alike."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake import ConvergenceError

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "NoDigits",
    "SingularStep",
    "StoppedShort",
    "blaming_close_times",
    "doubt",
    "warn",
]

TWO_DIGITS = 1e-2


class AccuracyWarning(UserWarning):
    """A solution has fewer digits than the default promises."""


class NoDigits(ConvergenceError):
    """An answer has fewer than two correct digits."""


class SingularStep(ConvergenceError):
    """A time step's matrix has no inverse."""

    def __str__(self) -> str:
        return (
            "A time step's matrix is singular, since a term that makes the state grow cancels the capacity over a step "
            "of that length, or no equation determines a component whose capacity is 0. Take shorter steps, or add one."
        )


class StoppedShort(ConvergenceError):
    """An optimiser has not converged. `points` has its last point of each problem, whose grid may be the cause."""

    def __init__(self, message: str, point: Any) -> None:
        super().__init__(message)
        self.points = getattr(point, "points", [point])


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the caller's own line."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(("fem_ocp.", "contextlib")):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def doubt(error: float, message: str) -> None:
    """Warn of an answer whose relative `error` is more than is promised, or raise if it has fewer than two digits."""
    if error > TWO_DIGITS:
        raise NoDigits(message)
    warn(message, AccuracyWarning)


@contextmanager
def blaming_close_times(times: np.ndarray) -> Iterator[None]:
    """Name a step that is mere rounding as the cause, if the block does not converge."""
    try:
        yield
    except ConvergenceError as error:
        for step in np.flatnonzero(np.diff(times) < 1e-12 * times[1:]):
            raise ConvergenceError(
                f"The solve did not converge, and two of times nearly coincide: {times[step]:.17g} and "
                f"{times[step + 1]:.17g}. Keep one of them, as np.unique(np.round(times, 9)) does."
            ) from error
        raise
