"""Single shooting for a periodic state: Newton's method finds the start that is also the end.

A Newton step is accepted if it shortens the next one, which is Deuflhard's natural monotonicity test. Where none
is, as beside an ignition, the equation itself is followed for some periods, which leads towards a stable state.
"""

import numpy as np

from ..common.errors import ConvergenceError
from .linearisation import Linearisation
from .model import Model
from .scales import Scales
from .solver import Solvers
from .stability import growth
from .stepper import Trajectory, step_through

#: Shooting gives up after this many Newton steps.
MOST_SHOTS = 50
#: A Newton step is solved for this many times more accurately than it has to be.
SAFETY = 10
#: No Newton step of a linear equation is solved for to a smaller relative error than this.
TIGHTEST_RTOL = 1e-12
#: The largest forcing term for a nonlinear equation.
LOOSEST_FORCING = 1e-2
#: One Newton step solves a linear equation, unless it is this many times the solution, so that digits cancel.
MOST_CANCELLATION = 100
#: A slow mode magnifies the time steps' errors. So an error that no longer shrinks may be this many times too large.
MOST_MAGNIFICATION = 1e3
#: A step must shrink the error estimate by this share, times its length.
SUFFICIENT_DECREASE = 0.25
#: The length of a step that fails is divided by this.
BACKTRACKING = 3
#: Backtracking gives up at this length, and then so many periods are simulated.
SHORTEST_LENGTH, PLAIN_PERIODS = 1e-2, 10
#: From an unstable state, those periods are simulated up to so many times. Growth by less than the second is none.
MOST_DETOURS, NEUTRAL = 20, 1e-5


def shoot(model: Model, solvers: Solvers, tolerance: float, near: np.ndarray | None) -> Trajectory:
    """Return the trajectory that ends where it starts. `near` holds the states of a similar one.

    Without those, the trajectory is a stable one: the equation is followed until Newton's method leads to such a one.
    """
    trajectory = step_through(model, solvers, tolerance, near, model.first_guess if near is None else near[0])
    found = _by_newton(model, solvers, trajectory)
    for _ in range(MOST_DETOURS if near is None else 0):
        if _growth(model, solvers, found) <= 1 + NEUTRAL:
            return found
        try:
            trajectory = _after_plain_periods(model, solvers, trajectory)
        except ConvergenceError:
            break
        found = _by_newton(model, solvers, trajectory)
    if near is None:
        require_stable(model, solvers, found)
    return found


def _growth(model: Model, solvers: Solvers, trajectory: Trajectory) -> float:
    return growth(Linearisation(model, trajectory.states, solvers), trajectory.scales)


def require_stable(model: Model, solvers: Solvers, trajectory: Trajectory) -> None:
    """Raise if a periodic trajectory would not last."""
    if (factor := _growth(model, solvers, trajectory)) > 1 + NEUTRAL:
        raise ConvergenceError(
            f"With periodic=True the repeating state is unstable: any disturbance grows by a factor of {factor:.3g} in "
            "each period. Give an initial_state near a stable one, or more cooling."
        )


def _by_newton(model: Model, solvers: Solvers, trajectory: Trajectory) -> Trajectory:
    tolerance = trajectory.scales.tolerance
    allowed_error = tolerance * model.grid.size
    for _ in range(MOST_SHOTS):
        linearisation = Linearisation(model, trajectory.states, solvers)
        error = _error_estimate(trajectory, linearisation)
        if error <= allowed_error:
            return trajectory

        rtol = _forcing_term(error, allowed_error, model.equation.is_linear)
        change = _newton_step(trajectory, linearisation, rtol)
        if model.equation.is_linear and _keeps_digits(trajectory, change):
            states = trajectory.states + change
            scales = Scales(model.discretisation.numbering, tolerance)
            scales.include(states)
            return Trajectory(states, scales, [error, rtol * error])

        accepted = _backtrack(model, solvers, trajectory, linearisation, change)
        if accepted is None and error <= MOST_MAGNIFICATION * allowed_error:
            return trajectory
        trajectory = accepted or _after_plain_periods(model, solvers, trajectory)
    raise ConvergenceError(
        "With periodic=True no repeating state is found; give an initial_state that is nearer to one."
    )


def _after_plain_periods(model: Model, solvers: Solvers, trajectory: Trajectory) -> Trajectory:
    for _ in range(PLAIN_PERIODS):
        trajectory = step_through(model, solvers, trajectory.scales.tolerance, None, trajectory.states[-1])
    return trajectory


def _error_estimate(trajectory: Trajectory, linearisation: Linearisation, units: np.ndarray | None = None) -> float:
    """Estimate how far the start is from the periodic one, relative to the state's range or to other `units`."""
    error = linearisation.closure.precondition(trajectory.states[-1] - trajectory.states[0])
    if units is None:
        units = trajectory.scales.units
    return max(trajectory.scales.largest(error / units))


def _forcing_term(error: float, allowed_error: float, is_linear: bool) -> float:
    """Return the relative accuracy to which a Newton step is solved for."""
    needed_reduction = allowed_error / error
    if is_linear:
        return max(needed_reduction / SAFETY, TIGHTEST_RTOL)
    return np.clip(error, needed_reduction, LOOSEST_FORCING) / SAFETY


def _newton_step(trajectory: Trajectory, linearisation: Linearisation, rtol: float) -> np.ndarray:
    """Return the change of all states that makes them periodic, to first order."""
    is_owned = linearisation.model.discretisation.numbering.is_owned
    defect = (trajectory.states[0] - trajectory.states[-1]) * is_owned
    zero = np.zeros(len(is_owned))

    def load(step: int) -> np.ndarray:
        return zero if step else defect

    (change,) = linearisation.tangents([load], rtol)
    return change


def _keeps_digits(trajectory: Trajectory, change: np.ndarray) -> bool:
    """Return whether a change can be added to the states without much cancellation."""
    largest_change = max(trajectory.scales.largest(change))
    largest_sum = max(trajectory.scales.largest(trajectory.states + change))
    return largest_change < MOST_CANCELLATION * largest_sum


def _backtrack(
    model: Model, solvers: Solvers, trajectory: Trajectory, linearisation: Linearisation, change: np.ndarray
) -> Trajectory | None:
    """Return the trajectory after the longest part of a Newton step that passes the monotonicity test, or None."""
    error = _error_estimate(trajectory, linearisation)
    length = 1.0
    while length > SHORTEST_LENGTH:
        near = trajectory.states + length * change
        try:
            trial = step_through(model, solvers, trajectory.scales.tolerance, near, near[0])
            trial_error = _error_estimate(trial, linearisation, trajectory.scales.units)
            if trial_error < (1 - SUFFICIENT_DECREASE * length) * error:
                return trial
        except ConvergenceError:
            pass
        length /= BACKTRACKING
    return None
