"""What a fit's readings say of its estimates: χ², the noise, and the covariance."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ..common.errors import warn
from ..results.record import LogMisfit
from .logs import Log

#: A fit is poor if its misfit's variance is this many times the noise's, and chance would give that less often.
POOR, UNLIKELY = 2.0, 1e-4
#: For the refinement in time, unknown noise counts as at least this share of the error that the states may have.
LEAST_NOISE = 0.01


@dataclass(eq=False)
class Statistics:
    """The statistics of a fit's Constants.

    Attributes
    ----------
    logs
        The measurements of all experiments.
    is_weighted
        Whether the weights say how much noise those have. Otherwise their misfit does.
    is_held
        Marks the Constants that are on a bound, and so count as fixed.
    unscaled
        The covariance if each reading's variance were one over its weight.
    priors
        The priors' part of J.
    """

    logs: list[Log]
    is_weighted: bool
    is_held: np.ndarray
    unscaled: np.ndarray
    priors: float

    @property
    def misfit(self) -> LogMisfit | None:
        """χ², or None if there are no readings."""
        squares = sum(float(each.weights @ each.misfits**2) for each in self.logs)
        count = sum(len(each.times) for each in self.logs)
        return LogMisfit(squares, count, int((~self.is_held).sum()), self.is_weighted) if count else None

    @property
    def covariance(self) -> np.ndarray:
        """The covariance. Unknown noise is estimated as SciPy's curve_fit does."""
        if self.is_weighted or self.misfit is None:
            return self.unscaled
        if np.isnan(self.misfit.reduced):
            found = np.where(self.unscaled == 0, 0, np.nan)
            found[~self.is_held, ~self.is_held] = np.inf
            return found
        return self.unscaled * np.where(np.isinf(self.unscaled), 1, self.misfit.reduced)

    def resolution(self, tolerance: float, variance: float) -> np.ndarray:
        """Return the errors of the estimates that matter. Without readings, the targets' misfit has a `variance`."""
        if self.misfit is not None:
            extent = max(np.ptp(each.targets) for each in self.logs)
            variance = 1 if self.is_weighted else np.fmax(self.misfit.reduced, (LEAST_NOISE * tolerance * extent) ** 2)
        with np.errstate(invalid="ignore"):
            return np.sqrt(self.unscaled.diagonal() * variance)

    def is_poor(self, tolerance: float) -> bool:
        """Return whether J is far more than noise would leave. Unknown noise shows in the misfit's roughness."""
        misfit = self.misfit
        if misfit is None or np.isnan(misfit.reduced):
            return False
        variance = 1.0
        if not self.is_weighted:
            steps = np.concatenate([np.diff(each.misfits) for each in self.logs])
            extent = max(np.ptp(each.targets) for each in self.logs)
            variance = max(steps @ steps / 2 / max(1, len(steps)), (tolerance * extent) ** 2) or np.inf
        squares, freedom = (misfit.squares + 2 * self.priors) / variance, misfit.count - misfit.free
        return bool(squares > POOR * freedom and chdtrc(freedom, squares) < UNLIKELY)


def warn_of_vague_numbers(names: list[str]) -> None:
    """Name the Constants that J does not decide."""
    if names:
        what = f"tell {' and '.join(map(repr, names))} apart" if len(names) > 1 else f"tell {names[0]!r}"
        warn(
            f"The data cannot {what}: other values of these unknowns do as well. Fix one, give it a weight, or add a "
            "sensor."
        )
