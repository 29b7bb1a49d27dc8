"""The primal-dual interior-point method, for bounds on the state and for those on which the semismooth method stalls.

This module steers the barrier of barrier.py, whose penalty is penalty.py's. The duality gap falls until it meets the
tolerance. If its last digits are too costly, the gap is held at a floor, and the method ends on the central path with
the first control whose own state meets the bounds.
"""

import math
from functools import partial

from ...common.tolerances import FIELD_TOLERANCE, GAP
from ..system.layout import ADJOINT, CONTROL, STATE
from ..system.varying import Term
from .barrier import Barrier
from .method import FORCING, MOST_ITERATIONS, PATIENCE, Method, Verdict
from .optimality import OptimalityConditions
from .penalty import COSTLY, PenaltyUpdate

#: The method has stalled if its error has not fallen by this factor in `PATIENCE` steps.
ERROR_REDUCTION = 3
#: The size of J is measured at every step while the gap is within this factor of its goal.
NEAR_GOAL = 10
#: A gap of up to this many times its goal may become the floor.
HIGHEST_FLOOR = 8
#: A floor on which damped steps fail is raised by this factor.
FLOOR_GROWTH = 2
#: After this many steps on the floor, the state aims inside its bounds.
STEPS_BEFORE_MARGIN = 3
#: The state then aims inside its bounds by this many times its excess.
MARGIN_PER_EXCESS = 2
#: The floor and the margin together may cost J this many times the gap's goal.
MOST_LOSS = 10
#: The forcing term of a bold barrier's steps.
BOLD_FORCING = 0.2
#: A damped step is solved this many times more accurately.
DAMPED_ACCURACY = 3
#: The most Krylov iterations in a damped step.
MOST_DAMPED_ITERATIONS = 3 * MOST_ITERATIONS
#: The relative residual to which restoration solves the state equation.
RESTORATION_RTOL = 1e-4
#: Restoration's one linear step is trusted if it moves the state by at most this share of its range.
LONGEST_RESTORATION = 1e-3


def has_stalled(errors: list[float]) -> bool:
    """Return whether the error has fallen too little over the last steps."""
    return len(errors) > PATIENCE and ERROR_REDUCTION * errors[-1] > errors[-1 - PATIENCE]


def is_near_goal(gap: float, goal: float) -> bool:
    """Return whether the duality gap is of the order of its goal."""
    return 1 / NEAR_GOAL < gap / (goal or gap) < NEAR_GOAL


def restore(problem: OptimalityConditions) -> bool:
    """Make the state that of the control, if it then meets its bounds. Return whether it does."""
    system, point, step = problem.system, problem.point, problem.step
    if problem.control_box and system.response is not None:
        problem.control_box.snap(point)
        problem.evaluate()
        system.response[:] = 0
    # Only the state equation, which has the adjoint's rows, keeps its residual.
    with system.layout.write(problem.residual) as fields:
        fields[:, STATE] = 0
        fields[:, CONTROL:] = 0
    system.linearise(problem.derivative)
    is_solved = problem.krylov.iterate(problem.residual, step, RESTORATION_RTOL, False, MOST_ITERATIONS) > 0
    with system.layout.write(step) as fields:
        fields[:, ADJOINT:] = 0
    point.x.axpy(1, step)
    longest = LONGEST_RESTORATION * problem.state_ranges
    is_accepted = is_solved and problem.is_feasible() and (system.field_sizes(step)[STATE] <= longest).all()
    if not is_accepted:
        point.x.axpy(-1, step)
    problem.evaluate()
    return bool(is_accepted)


def _state_compliance(problem: OptimalityConditions, barrier_terms: list[Term]) -> float:
    """Return how far a uniform unit force moves the bounded state."""
    if not problem.state_box:
        return 1.0
    respond = partial(problem.respond, barrier_terms=barrier_terms)
    return problem.state_box.gain(problem.point, respond, problem.step, STATE)


def _first_cost_scale(problem: OptimalityConditions) -> float:
    """Return the size of J that sets the first barrier's strength."""
    if problem.nonlinearity:
        # A strong barrier can push a nonlinear state onto another branch of its equation.
        return problem.cost_scale()
    return max(problem.cost_scale(), problem.point.cost_at_rest)


class InteriorPoint(Method):
    """The method from the present point on, whose control it first puts within its bounds.

    Parameters
    ----------
    stalled
        An earlier run that has stalled. This run then damps its steps, and continues that one's record of excesses.
    """

    def __init__(self, problem: OptimalityConditions, stalled: "InteriorPoint | None" = None) -> None:
        super().__init__()
        if problem.control_box:
            assert problem.system.response is not None
            problem.control_box.clip(problem.point)
            problem.system.response[problem.control_box.rows] = 1
        compliance = _state_compliance(problem, stalled.barrier_terms if stalled else [])
        problem.evaluate()
        self._problem = problem
        self._cost_scale = _first_cost_scale(problem)
        self._barrier = Barrier(problem.point, problem.boxes, self._cost_scale, compliance, stalled is not None)
        self._penalty: PenaltyUpdate | None = None
        if problem.state_box:
            excesses = stalled.excesses if stalled else []
            self._penalty = PenaltyUpdate(problem, problem.state_box, self._barrier, excesses)
        # The Krylov iterations of the last step, and the error before each step since the floor last changed.
        self._iterations = 0.0
        self._errors: list[float] = []

    @property
    def excesses(self) -> list[float]:
        """The state's excess before each step so far."""
        return self._penalty.excesses if self._penalty else []

    @property
    def barrier_terms(self) -> list[Term]:
        return self._barrier.terms

    @property
    def most_iterations(self) -> int:
        return MOST_DAMPED_ITERATIONS if self._barrier.is_damped else MOST_ITERATIONS

    @property
    def gap(self) -> float:
        return self._barrier.gap

    @property
    def margin_cost(self) -> float:
        return self._barrier.margin_cost

    def prepare(self, steps: int) -> float | Verdict:
        problem, barrier = self._problem, self._barrier
        excess = self._penalty.update(self._iterations) if self._penalty else 0.0
        barrier.measure_gap()
        if steps % PATIENCE == 0 or is_near_goal(barrier.gap, self._gap_goal):
            self._cost_scale = problem.cost_scale()
        if self._try_to_finish():
            return Verdict.OPTIMAL

        self._errors.append(self._error(excess))
        if self._should_hold_gap():
            # J has five digits. The gap's last ones cost more than they are worth, so end on the central path.
            self._set_floor(barrier.gap)
            self.error_estimate = problem.relative_step[-1]
        elif self._is_struggling() and not barrier.is_damped:
            return Verdict.NEEDS_DAMPING
        elif self._should_raise_floor():
            self._set_floor(FLOOR_GROWTH * max(barrier.floor, barrier.gap))
            self.error_estimate = self.error_estimate or problem.relative_step[-1]
        if barrier.floor and len(self._errors) >= STEPS_BEFORE_MARGIN:
            most_loss = MOST_LOSS * self._gap_tolerance * self._cost_scale
            barrier.keep_margin(MARGIN_PER_EXCESS * excess, most_loss - barrier.floor)

        error_share = barrier.complete(problem.residual)
        problem.krylov.record(error_share * problem.residual.norm())
        forcing = (BOLD_FORCING if barrier.is_bold else FORCING) * error_share
        return forcing / DAMPED_ACCURACY if barrier.is_damped else forcing

    def assess(self, iterations: float) -> None:
        self._iterations = iterations
        state_or_control_step = self._problem.relative_step.take([STATE, -1]).max()
        tolerance = max(FIELD_TOLERANCE, self._problem.bound_tolerance)
        self.is_accurate = bool(iterations < math.inf and state_or_control_step <= tolerance)

    def limit_step(self) -> float:
        return self._barrier.follow(self._problem.step)

    def advance(self, length: float) -> None:
        self._barrier.advance(length)

    @property
    def _gap_tolerance(self) -> float:
        return max(GAP, self._problem.krylov.tolerance.rtol)

    @property
    def _gap_goal(self) -> float:
        return self._gap_tolerance * self._cost_scale

    def _try_to_finish(self) -> bool:
        """Return whether x is the answer. On the floor, restoration may make it so."""
        if not (self._problem.is_unsmoothed and self._problem.is_feasible()):
            return False
        if self._barrier.floor:
            return restore(self._problem)
        return self.gap <= self._gap_goal and self.is_accurate

    def _error(self, excess: float) -> float:
        """Return the measure of progress: the relative gap and excess, or on the floor the state's relative step."""
        if self._barrier.floor:
            return self._problem.relative_step[STATE]
        relative_gap = self.gap / (self._cost_scale or self.gap)
        relative_excess = excess / (self._problem.bounded_range or 1)
        return relative_gap + relative_excess

    def _is_struggling(self) -> bool:
        return self._iterations > COSTLY and has_stalled(self._errors)

    def _should_hold_gap(self) -> bool:
        if self._barrier.floor:
            return False
        was_too_stiff = self._penalty is not None and self._penalty.was_too_stiff
        is_hard = self._iterations > COSTLY or has_stalled(self._errors) or was_too_stiff
        return is_hard and self.gap <= HIGHEST_FLOOR * self._gap_goal

    def _should_raise_floor(self) -> bool:
        struggles_on_floor = bool(self._barrier.floor) and self._is_struggling()
        return self._barrier.is_damped and (self._iterations == math.inf or struggles_on_floor)

    def _set_floor(self, floor: float) -> None:
        self._barrier.floor = floor
        self._errors = []
