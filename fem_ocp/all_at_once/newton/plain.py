"""The inexact Newton method: each step's linear system is solved only to a relative residual, the forcing term."""

import math

from ..system.stopping import Stopping
from .method import FORCING, Method, Verdict
from .optimality import OptimalityConditions

#: The largest forcing term with nonlinear terms. Assembly costs more than the cycles, so such steps are solved well.
NONLINEAR_FORCING = 0.01
#: No step is solved further than to this many times below the residual at which the solve ends.
MOST_OVERSOLVING = 3


def without_oversolving(forcing: float, norm: float, goal: float) -> float:
    """Return the forcing term, loosened where it would take a residual of this `norm` far below the `goal`."""
    sufficient = goal / (MOST_OVERSOLVING * norm or 1)
    return max(forcing, min(FORCING, sufficient))


class InexactNewton(Method):
    """Newton's method without bounds. It ends by the rule `stopping`, whose residual is relative to `reference`."""

    def __init__(self, problem: OptimalityConditions, stopping: Stopping, reference: float) -> None:
        super().__init__()
        self._problem = problem
        self._stopping = stopping
        self._reference = reference
        self._norm = 0.0
        # The residual norms since the equations last changed.
        self._norms: list[float] = []
        self._residual_suffices = False

    def prepare(self, steps: int) -> float | Verdict:
        problem = self._problem
        self._norm = problem.residual.norm()
        problem.krylov.record(self._norm)
        if self._has_true_equations():
            self._norms.append(self._norm)
            self._residual_suffices = self._stopping.residual_suffices(self._norm, problem.point.x)
        else:
            self._norms = []
            self._residual_suffices = False
        if self._is_optimal(steps):
            return Verdict.OPTIMAL
        return without_oversolving(self._forcing(), self._norm, self._stopping.goal)

    def assess(self, iterations: float) -> None:
        was_cut_short = iterations == math.inf and self._problem.krylov.is_spent
        self.is_accurate = self._step_confirms_digits() and not was_cut_short

    def filter_norm(self, is_strict: bool) -> float:
        if not is_strict:
            return self._norm
        return min(self._norms) / 2 if len(self._norms) > 1 else 0.0

    def has_stalled(self) -> bool:
        """Return whether the interior-point method should take over. Without bounds, it could do no better."""
        return False

    def _has_true_equations(self) -> bool:
        """Return whether the residual is that of the caller's problem, and not of an easier one."""
        return self._problem.is_unsmoothed

    def _forcing(self) -> float:
        if self._problem.nonlinearity:
            return min(NONLINEAR_FORCING, self._norm / self._reference)
        return FORCING

    def _is_optimal(self, steps: int) -> bool:
        stopping = self._stopping
        meets_given_tolerance = not stopping.tolerance.wants_digits and self._norm <= stopping.goal
        is_enough = self.is_accurate or self._norm == 0 or meets_given_tolerance
        if not (self._residual_suffices and is_enough):
            return False
        return steps > 0 or self._problem.is_feasible()

    def _step_confirms_digits(self) -> bool:
        """Return whether the step, as the best estimate of the error, shows that the fields have their digits."""
        problem, stopping, norm = self._problem, self._stopping, self._norm
        x = problem.point.x
        if not self._residual_suffices:
            return False
        if not (norm <= stopping.goal or stopping.is_rounding(norm, x)):
            return False
        is_falling = len(self._norms) < 2 or 2 * norm < self._norms[-2]
        has_kinks = problem.nonlinearity is not None and problem.nonlinearity.has_kinks
        if has_kinks and is_falling and not stopping.is_rounding(norm, x):
            # Beside a stiff kink, the shortest step can cross it and free the state.
            return False
        error = problem.step.copy()
        shortfall = stopping.shortfall(norm, x, error, problem.krylov.respond)
        error.destroy()
        return not shortfall
