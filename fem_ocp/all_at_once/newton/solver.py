"""Newton's method on the whole optimality system of a control field: how a solve starts, and how it ends."""

from functools import partial

import numpy as np

from ...common.errors import doubt
from ...common.tolerances import FIELD_TOLERANCE, GAP
from ..linear.krylov import KrylovSolver
from ..system.stopping import Stopping
from .bounds import Box, StateBox
from .descent import Reason
from .driver import Driver
from .iterate import Iterate
from .optimality import OptimalityConditions
from .plain import InexactNewton
from .semismooth import ActiveSet, SemismoothNewton

#: How often a descent that makes no progress starts anew from a simulation.
MOST_RESTORATIONS = 3
#: The residual is measured against at least this share of the size of the equations' terms.
LEAST_REFERENCE = 1e-6


class Newton:
    """One solve, from the point's x and into it. Afterwards, `steps` is the number of its Newton steps."""

    def __init__(self, point: Iterate, krylov: KrylovSolver, control: Box | None, state: StateBox | None) -> None:
        self.steps = 0
        self._problem = OptimalityConditions(point, krylov, control, state)
        self._active_set = ActiveSet(control, point) if control else None

    def solve(self, subject: str) -> None:
        """Step until the fields have five digits. Warn if they stall short of that, where J is good enough."""
        problem = self._problem
        try:
            driver = self._start()
            reason = driver.descend()
            for _ in range(MOST_RESTORATIONS):
                if reason in (Reason.LINE_SEARCH, Reason.STEPS) and self._restart_from_simulation(driver):
                    reason = driver.descend()
            self.steps = driver.steps
            if not np.isfinite(problem.point.x.norm()):
                raise problem.point.failure(subject, Reason.NOT_FINITE, driver.steps, problem.krylov.iterations)
            self._check_accuracy(driver, reason, subject)
            if problem.control_box:
                problem.control_box.snap(problem.point)
        finally:
            problem.close()

    def _start(self) -> Driver:
        problem = self._problem
        problem.evaluate()
        reference = self._reference_norm()
        stopping = Stopping(problem.system, problem.krylov.tolerance, reference)
        if self._active_set:
            return Driver(problem, partial(SemismoothNewton, problem, stopping, reference, self._active_set))
        return Driver(problem, partial(InexactNewton, problem, stopping, reference))

    def _reference_norm(self) -> float:
        """Return the norm that residuals are measured against."""
        problem, point = self._problem, self._problem.point
        first_norm = problem.residual.norm()
        point.require_finite(first_norm)
        # Bounds and nonlinear terms drive a solution too, however small b is.
        rounding = Stopping(problem.system, problem.krylov.tolerance, 0).floor(point.x)
        size_of_terms = rounding / np.finfo(float).eps
        return max(point.b.norm(), first_norm, LEAST_REFERENCE * size_of_terms) or 1.0

    def _restart_from_simulation(self, driver: Driver) -> bool:
        """Start anew from the control's own state, as in Ipopt's restoration, and return whether that was done.

        Steps stall at the folds of the state equation, which a simulation gets past.
        """
        problem = self._problem
        if not problem.nonlinearity or self._is_good_enough(driver):
            return False
        why_no_state = problem.nonlinearity.simulate(problem.point.x)
        if why_no_state:
            return False
        driver.start_anew()
        problem.evaluate()
        return True

    def _is_good_enough(self, driver: Driver) -> bool:
        """Return whether x meets the bounds and J has its digits, whatever the fields' errors."""
        problem = self._problem
        cost_error = driver.predicted_decrease + driver.method.gap
        return problem.is_unsmoothed and problem.is_feasible() and cost_error <= GAP * problem.cost_scale()

    def _check_accuracy(self, driver: Driver, reason: Reason, subject: str) -> None:
        """Raise if the descent has ended short of a usable answer, and warn if only the control lacks digits."""
        problem, point, krylov = self._problem, self._problem.point, self._problem.krylov
        cost_error = driver.method.gap + driver.method.margin_cost
        control_error = driver.method.error_estimate
        if reason is not Reason.CONVERGED:
            if reason is Reason.ITERATIONS or not self._is_good_enough(driver):
                where = problem.state_box.furthest(point) if problem.state_box and not problem.is_feasible() else ""
                raise point.failure(subject, reason, driver.steps, krylov.iterations, where)
            cost_error += driver.predicted_decrease
            control_error = problem.relative_step[-1]
        if control_error > FIELD_TOLERANCE and krylov.tolerance.wants_digits:
            doubt(
                cost_error / problem.cost_scale(),
                f"The control may be off by {control_error:.0e} of its size at some nodes, since it depends that "
                f"sharply on the last digits of {subject}. All bounds hold, and J is within "
                f"{cost_error / problem.cost_scale():.0e} of its least. Raise gamma, or set ksp_rtol to accept this.",
            )
