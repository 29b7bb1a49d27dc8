"""The error of a solve that has not converged. It is Firedrake's, so that callers catch both alike."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from firedrake import ConvergenceError

__all__ = ["ConvergenceError", "blaming_close_times"]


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
