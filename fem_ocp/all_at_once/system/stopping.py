"""The one rule for when a solve is over.

With a tolerance from the caller, it is over when the true residual meets that. Otherwise the residual must fall by
`DEFAULT_RTOL`, and then on until state, adjoint and control each have five digits, the control where it acts.
A residual that is down to rounding suffices too; if digits are missing then, the caller is told how many there are,
and fewer than two are an error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...common.errors import doubt
from ...common.tolerances import FIELD_TOLERANCE
from .layout import ADJOINT, CONTROL, STATE
from .matrix import AllAtOnceMatrix, with_least_share

DEFAULT_RTOL = 1e-8
#: How far the true residual may lie above a tolerance that a KSP's own residual has met.
SLACK = 10


@dataclass(frozen=True)
class Tolerance:
    """PETSc's two tolerances. With `wants_digits`, the caller has left the relative one to us."""

    rtol: float
    atol: float
    wants_digits: bool = False


class Stopping:
    """The rule for one solve of `system`, whose residual is measured against `reference`."""

    def __init__(self, system: AllAtOnceMatrix, tolerance: Tolerance, reference: float) -> None:
        self.system, self.tolerance = system, tolerance
        self.goal = max(tolerance.rtol * reference, tolerance.atol)
        self._reference, self._least_error = reference, math.inf

    def floor(self, x: PETSc.Vec) -> float:
        """Estimate the residual norm that rounding alone leaves at x, and that no solver can go below."""
        squares = self.system.comm.allreduce((self.system.rounding(x) ** 2).sum())
        return float(np.sqrt(squares * self.system.layout.levels) / 2)

    def is_rounding(self, norm: float, x: PETSc.Vec) -> bool:
        """Return whether a residual is all rounding. An x that has grown without bound does not make it so."""
        return norm <= SLACK * self.floor(x) and norm < self._reference / 2

    def residual_suffices(self, norm: float, x: PETSc.Vec) -> bool:
        """Return whether a true residual meets the tolerance."""
        return norm <= SLACK * self.goal or self.is_rounding(norm, x)

    def shortfall(
        self, norm: float, x: PETSc.Vec, error: PETSc.Vec, respond: Callable[[PETSc.Vec], None], margin: float = 1
    ) -> float:
        """Return how many times too large x's error is, or 0 if the solve is over. x's residual suffices.

        Parameters
        ----------
        error
            An estimate of it, which this may overwrite.
        respond
            Replaces a residual by an estimate of the error that goes with it.
        margin
            How many times too small the estimate may be.
        """
        sizes = with_least_share(self.system.field_sizes(x))
        errors = self._relative(error, sizes)
        has_stalled = not errors.max() < self._least_error / 2 and self.is_rounding(norm, x)
        self._least_error = min(self._least_error, errors.max())
        if margin * errors.max() > FIELD_TOLERANCE and norm > self.tolerance.atol and not has_stalled:
            return float(min(margin * errors.max() / FIELD_TOLERANCE, 1e6))
        errors = np.maximum(errors, self._errors_from_rounding(x, sizes, error, respond))
        is_atol = norm <= self.tolerance.atol and not self.is_rounding(norm, x)
        if not is_atol:
            errors[~sizes.any(axis=1)] = 0  # a field that nothing drives has no digits to lose
        if errors.max() > FIELD_TOLERANCE:
            self._warn(errors, sizes, is_atol)
        return 0.0

    def _relative(self, error: PETSc.Vec, sizes: np.ndarray) -> np.ndarray:
        """Return each field's largest relative error in any component."""
        system, weights = self.system, self.system.weights
        errors = system.field_sizes(error)
        if weights.terminal.any():
            # Crank–Nicolson's p(T) follows from y(T), and carries its error to the adjoint at every time.
            pull = system.rows.by_rows(weights.terminal) * system.diagonal_of("target_mass") / system.inertia
            final = pull * abs(system.layout.read(error)[:, STATE] @ weights.end)
            errors[ADJOINT] += system.rows.largest_by_component(final).clip(0)
        if system.is_bounded and sizes[CONTROL].max() <= np.finfo(float).eps * sizes[ADJOINT].max():
            errors[CONTROL] = 0  # a bound holds it at zero throughout, so it has no digits to lose
        return np.asarray(np.divide(errors, sizes, out=np.where(errors > 0, np.inf, 0), where=sizes > 0).max(axis=1))

    def _errors_from_rounding(
        self, x: PETSc.Vec, sizes: np.ndarray, work: PETSc.Vec, respond: Callable[[PETSc.Vec], None]
    ) -> np.ndarray:
        """The matrices' own rounding errors are the same at every time, so they add up where the residual's cancel."""
        system = self.system
        condition = system.comm.allreduce(system.condition.max(initial=0), op=MPI.MAX)
        if np.finfo(float).eps * condition * sizes.max() <= FIELD_TOLERANCE * sizes[sizes > 0].min(initial=np.inf):
            return np.zeros(len(sizes))
        signs = np.random.default_rng(0).choice([-0.9, 1.1], (system.layout.rows, 2))
        with system.layout.write(work) as fields:
            fields[:] = 0
            fields[:, :2] = (system.rounding(x) * signs / 4)[:, :, None]
        respond(work)
        return self._relative(work, sizes)

    def _warn(self, errors: np.ndarray, sizes: np.ndarray, is_atol: bool) -> None:
        state, adjoint, control = (int(np.clip(-np.log10(max(error, 1e-99) * 5), 0, 5)) for error in errors)
        cause = (
            "ksp_atol has stopped the solve; lower it, or leave it unset."
            if is_atol
            else "Rounding allows no more. Take a large offset out of the data, lessen the contrast of the "
            "coefficients, or raise gamma; or set ksp_rtol to accept this."
        )
        size = (sizes[-1] * self.system.components.adjoint_units).max() / self.system.gamma
        doubt(
            errors.max(),
            f"The control, whose size is {size:.1e}, has about {control} correct "
            f"digits (the state {state}, the adjoint {adjoint}). {cause}",
        )
