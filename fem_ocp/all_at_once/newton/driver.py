"""The descent that holds the present method, solves for its steps, and hands over from one method to the next.

Bounds on the control alone are left to the semismooth method for as long as it makes progress. Once it stalls, or the
state crosses a bound of its own, the interior-point method takes over.
"""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..system.layout import CONTROL, STATE
from .descent import Descent, Reason, Step
from .interior_point import InteriorPoint
from .iterate import Curvature
from .merit import Merit
from .method import Method, Verdict
from .negative_curvature import NegativeCurvatureSearch
from .optimality import OptimalityConditions
from .plain import InexactNewton

#: Each retry of a step is solved this many times more accurately.
RETRY_ACCURACY = 10
#: A whole step that moves the state by less than this share of its range shows that the solution is near.
NEAR_STEP = 0.3


def curvatures_to_try(is_near: bool, retries: int) -> list[Curvature]:
    """Return how much of the second derivative to use, most first: less far from the solution, and after failures."""
    most = Curvature.ALL if is_near else Curvature.POSITIVE
    # The first retry only renews the derivatives.
    reduction = max(0, retries - 1)
    first = max(Curvature.NONE, most - reduction)
    return [curvature for curvature in reversed(Curvature) if curvature <= first]


class Driver(Descent):
    """The steps of one solve. `first_method` makes the method that starts the solve, and that starts it anew."""

    def __init__(self, problem: OptimalityConditions, first_method: Callable[[], InexactNewton]) -> None:
        super().__init__()
        self.method: Method = first_method()
        self._problem = problem
        self._first_method = first_method
        # Without nonlinear terms every step is taken, so there is no merit function.
        self._merit = Merit(problem, problem.nonlinearity) if problem.nonlinearity else None
        self._negative_curvature = NegativeCurvatureSearch(problem)
        self._is_near = False
        # The multiples of the step that x has moved by, that it may move by, and the norm that lets a move pass.
        self._length = 0.0
        self._longest = 1.0
        self._filter_norm = 0.0

    @property
    def predicted_decrease(self) -> float:
        """What the latest step should have gained, or infinity if that is not known."""
        return self._merit.predicted_decrease if self._merit else math.inf

    def start_anew(self) -> None:
        """Go back to the first method, after x has jumped. The error estimate carries over."""
        error_estimate = self.method.error_estimate
        self._hand_over(self._first_method())
        self.method.error_estimate = error_estimate
        self._length = 0.0
        self._longest = 1.0

    def propose(self, retries: int) -> Step | Reason:
        problem = self._problem
        problem.measure_state_range()
        if self.steps and self._needs_interior_point():
            if problem.control_box and problem.control_box.prices is not None:
                return Reason.LINE_SEARCH  # the barrier has no term for them
            self._start_interior_point()
        forcing = self.method.prepare(self.steps)
        if forcing is Verdict.NEEDS_DAMPING:
            assert isinstance(self.method, InteriorPoint)
            self._hand_over(InteriorPoint(problem, stalled=self.method))
            forcing = self.method.prepare(self.steps)
        if isinstance(forcing, Verdict):
            assert forcing is Verdict.OPTIMAL
            return Step(0.0, is_optimal=True)
        if problem.krylov.is_spent:
            return Reason.ITERATIONS

        ksp_reason, iterations = self._solve_for_step(forcing / RETRY_ACCURACY**retries, retries)
        problem.measure_step()
        if not math.isfinite(problem.step.norm()) or ksp_reason == PETSc.KSP.ConvergedReason.DIVERGED_NANORINF:
            return Reason.LINEAR_SOLVE
        self.method.assess(iterations)
        self._longest = self.method.limit_step()
        self._length = 0.0
        if not self._merit:
            return Step(0.0)
        # Along a Newton step, the rate of descent equals the curvature.
        return self._begin_line_search(self._merit, slope=self._merit.model.curvature)

    def propose_negative_curvature(self) -> Step | None:
        if not (self._merit and self._negative_curvature.find(self.method.barrier_terms)):
            return None
        if self._merit.model.measure() >= 0:
            return None
        self.start_anew()
        return self._begin_line_search(self._merit, slope=0.0)

    def move(self, length: float) -> float:
        problem = self._problem
        length *= self._longest
        problem.point.x.axpy(length - self._length, problem.step)
        self._length = length
        problem.evaluate()
        if not self._merit or self.method.is_accurate or self._passes_filter():
            return -math.inf
        return self._merit.rise(length)

    def accept(self, length: float) -> None:
        problem = self._problem
        self.method.advance(self._length)
        if self._merit:
            self._merit.accept(length)
        self._is_near = length == 1 and problem.relative_step[STATE] < NEAR_STEP
        if problem.nonlinearity:
            state_change = problem.system.field_sizes(problem.step)[STATE]
            if problem.nonlinearity.adapt(length, state_change, problem.state_ranges):
                self.method.is_accurate = False
                problem.evaluate()
        problem.krylov.announce(f"Newton step {self.steps + 1}")

    def _hand_over(self, method: Method) -> None:
        self.method = method
        if self._merit:
            self._merit.reset()

    def _needs_interior_point(self) -> bool:
        problem = self._problem
        if not isinstance(self.method, InexactNewton):
            return False
        if problem.state_box and problem.state_box.violation(problem.point) > problem.allowed_excess:
            return True
        return self.method.has_stalled()

    def _start_interior_point(self) -> None:
        problem = self._problem
        if problem.nonlinearity and problem.state_box and not self._negative_curvature.has_run:
            # The step that broke the bounds may have reached a branch from which the control cannot get back.
            problem.point.x.axpy(-self._length, problem.step)
            problem.evaluate()
        self._hand_over(InteriorPoint(problem))

    def _solve_for_step(self, rtol: float, retries: int) -> tuple[int, float]:
        """Solve with as much of the second derivative as leaves J convex.

        Return the KSP's reason for stopping, and its iterations: infinitely many if it has not converged.
        """
        problem, krylov, method = self._problem, self._problem.krylov, self.method
        renew = retries > 0
        for curvature in curvatures_to_try(self._is_near, retries):
            problem.linearise(curvature, method.barrier_terms, renew)
            renew = False
            before = krylov.iterations
            reason = krylov.iterate(problem.residual, problem.step, rtol, False, method.most_iterations)
            if not self._merit:
                break
            is_convex = self._merit.model.measure() >= 0
            if is_convex and reason > 0:
                break
        iterations = krylov.iterations - before if reason > 0 else math.inf
        return reason, iterations

    def _begin_line_search(self, merit: Merit, slope: float) -> Step:
        merit.begin(slope, self._longest)
        self._filter_norm = self.method.filter_norm(is_strict=merit.keeps_price)
        return Step(merit.predicted_decrease)

    def _passes_filter(self) -> bool:
        """Return whether the optimality conditions' residual has fallen. As in a filter method, that counts too."""
        system = self._problem.system
        smooth = system.layout.read(self._problem.residual)[:, :CONTROL]
        return bool(system.comm.allreduce(np.einsum("ifk,ifk", smooth, smooth)) < self._filter_norm**2)
