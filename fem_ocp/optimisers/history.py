"""An optimiser's iterations: their count, their limit, and a monitor."""

from collections.abc import Callable

from ..common.errors import ConvergenceError


class History:
    """The iterations of one solve.

    Parameters
    ----------
    monitor
        A function that is told the number, J and the residual of each iteration.

    Attributes
    ----------
    residuals
        How far from optimal the start and each later point were, in the method's own measure.
    """

    def __init__(self, most: int | None = None, monitor: Callable[[int, float, float], None] | None = None) -> None:
        self._most = most
        self._monitor = monitor
        self.residuals: list[float] = []

    @property
    def iterations(self) -> int:
        """The number of steps that have been taken."""
        return max(0, len(self.residuals) - 1)

    def record(self, value: float, residual: float) -> None:
        """Note a new point."""
        self.residuals.append(float(residual))
        if self._monitor:
            self._monitor(self.iterations, value, residual)

    def require_another(self) -> None:
        """Raise unless one more step is allowed."""
        if self._most is not None and self.iterations >= self._most:
            raise ConvergenceError(
                f"The solve did not converge: after {self.iterations} iterations ksp_max_it is used up. Raise it."
            )
