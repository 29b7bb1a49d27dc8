"""One time step, by three variants of Newton's method, each more robust and dearer than the last.

1. Simplified Newton keeps its matrix for as long as that pays, and judges the error by how fast the corrections shrink
   (Hairer and Wanner, *Solving Ordinary Differential Equations II*, IV.8).
2. Where they do not shrink, damped Newton gives each correction a fresh matrix, and follows it to where the residual is
   orthogonal to it. That is an exact line search if the residual is a gradient, as it is for a latent heat.
3. Where that fails too, pseudo-transient continuation follows the equation in shorter steps (Kelley and Keyes, 1998).
"""

import math

import numpy as np

from ..common.errors import SingularStep
from .balance import Balance
from .equation import Equation
from .line_search import step_length
from .scales import Scales
from .solver import Solver

#: Simplified Newton goes on while each correction is below this share of the last.
SLOWEST_CONTRACTION = 0.5
#: A step takes this many corrections even with a fresh matrix.
FEWEST_CORRECTIONS = 2
#: What assembling a matrix costs, in corrections.
ASSEMBLY_COST = 1.5
#: What a correction costs, in solves, since it assembles a residual too.
CORRECTION_COST = 3
#: Simplified and damped Newton each give up after this many corrections.
MOST_CORRECTIONS = 100
#: The relative accuracy of an iterative solve within Newton's method.
FORCING = 1e-3
#: An iterative solve of a linear step aims at an error of this many tolerances.
TARGET_ERROR = 0.5
#: The relative accuracy of such a solve is never looser than this.
LOOSEST_RTOL = 0.1
#: A direct solve that leaves this share of its correction has met a singular matrix.
SINGULAR = 1e-2

#: Pseudo-transient continuation gives up after this many pseudo time steps.
MOST_PSEUDO_STEPS = 300
#: The corrections that a pseudo time step may take, and those that the last one, without damping, may take.
MOST_PSEUDO_CORRECTIONS, MOST_FINAL_CORRECTIONS = 10, 20
#: The damping is divided by the first after a pseudo time step succeeds, and multiplied by the second after one fails.
DAMPING_DECREASE, DAMPING_INCREASE = 2, 3
#: After a success with no more damping than this, the damping is dropped.
LEAST_DAMPING = 0.01
#: Continuation has stalled if it needs more damping than this.
MOST_DAMPING = 1e12
#: A state runs away if its residual grows this many times while it follows the equation.
RUNAWAY = 1e6
#: A stalled state is moved by this share of its range, plus this amount, to see whether a law's domain ends there.
RELATIVE_NUDGE, ABSOLUTE_NUDGE = 1e-3, 1e-9


class NoState(Exception):
    """A step has failed. The argument says how: the state "blows up", "is not finite" or "stalls"."""


class Newton:
    """Solves the steps of one simulation in turn.

    Attributes
    ----------
    corrections
        The sizes of the last step's corrections, in tolerances.
    """

    def __init__(self, equation: Equation, solver: Solver, scales: Scales, has_kinks: bool) -> None:
        self._equation = equation
        self._solver = solver
        self._scales = scales
        self._numbering = equation.discretisation.numbering
        self._given = np.flatnonzero(solver.layout.given)
        self._balance = Balance(self._numbering, scales, self._given) if has_kinks else None
        #: What a fresh matrix costs, and what keeping the old one has cost so far, both in corrections.
        self._renewal_cost = ASSEMBLY_COST + solver.layout.renewal_cost / CORRECTION_COST
        self._wasted = math.inf
        #: Whether a second correction has confirmed the solve of a linear step.
        self._is_verified = False
        self._last_size = 1 / scales.tolerance
        self._step = 0
        self._before = self._known = np.zeros(0)
        #: During continuation, the damping times the capacity, and the state that the pseudo time step starts from.
        self._shift: tuple[np.ndarray, np.ndarray] | None = None
        self.corrections: list[float] = []

    def solve(self, step: int, before: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Return the state at a step's end. It may overwrite the `guess`."""
        self._step = step
        self._before = before
        self._known = self._equation.known_part(step, before)
        self.corrections = []
        if self._balance:
            self._balance.begin(self._known)
        if self._solver.layout.has_given:
            guess[self._given] = -self._numbering.consistent(self._known)[self._given]
        if self._equation.is_linear:
            return self._solve_linear(guess)
        state, has_converged = self._simplified(guess)
        if not has_converged:
            state, has_converged = self._damped(state, MOST_CORRECTIONS)
            self._wasted = 0.0
        if has_converged:
            return state
        start = before.copy()
        start[self._given] = guess[self._given]
        return self._pseudo_transient(start)

    def _residual(self, state: np.ndarray) -> np.ndarray:
        residual = self._equation.residual(self._step, self._before, state, self._known)
        if self._shift is not None:
            matrix, origin = self._shift
            residual += self._equation.discretisation.pattern.multiply(matrix, state - origin)
        return residual

    def _renew(self, state: np.ndarray) -> bool:
        """Give the solver the matrix at a state. Return whether it can be solved with."""
        matrix = self._equation.jacobian(self._step, self._before, state)
        if self._shift is not None:
            matrix = matrix + self._shift[0]
        self._wasted = 0.0
        try:
            if math.isfinite(self._numbering.sum(matrix.sum())):
                self._solver.renew(matrix)
                return True
        except SingularStep:
            pass
        self._wasted = math.inf
        return False

    def _correction(self, state: np.ndarray, residual: np.ndarray, rtol: float = FORCING) -> tuple[np.ndarray, float]:
        """Return Newton's correction for a residual, and its size in tolerances."""
        correction = self._solver.solve(-residual, rtol)
        size = self._scales.size(correction, state)
        self.corrections.append(size)
        return correction, max(size, self._balance.size(residual)) if self._balance else size

    def _is_rounding(self, correction: np.ndarray, state: np.ndarray) -> bool:
        """Return whether the last correction, and the residual that it is for, may be all rounding."""
        is_balanced = self._balance is None or self._balance.may_be_rounding
        return is_balanced and self._scales.is_rounding(correction, state)

    def _solve_linear(self, state: np.ndarray) -> np.ndarray:
        """Return the solution of a linear step, after one correction if the solver is exact.

        The first solve is checked by a second correction, since rounding can hide a singular matrix.
        """
        solver = self._solver
        matrix = self._equation.jacobian(self._step, self._before, state)
        if not solver.has(matrix):
            self._wasted += FEWEST_CORRECTIONS
            if self._wasted < self._renewal_cost:
                found, has_converged = self._simplified(state)
                if has_converged:
                    return found
            if not self._renew(state):
                if math.isfinite(self._numbering.sum(matrix.sum())):
                    raise SingularStep
                raise NoState("is not finite")

        # An iterative solve expects the guess to be as good as the last step's.
        rtol = min(LOOSEST_RTOL, TARGET_ERROR / (self._last_size or 1))
        residual = self._residual(state)
        if self._numbering.all(not residual.any()):
            return state
        correction, size = self._correction(state, residual, rtol)
        if not math.isfinite(size):
            raise NoState("is not finite")
        state = state + correction
        self._last_size = size

        is_direct = solver.layout.is_direct
        if is_direct:
            is_accurate = self._is_verified or not size
        else:
            is_accurate = rtol * size <= 1
        if is_accurate:
            return state

        rtol = min(LOOSEST_RTOL, TARGET_ERROR / (rtol * size))
        correction, second_size = self._correction(state, self._residual(state), rtol)
        has_shrunk = second_size < SINGULAR * size
        if is_direct and not has_shrunk and not self._is_rounding(correction, state):
            raise SingularStep
        self._is_verified = True
        return state + correction

    def _simplified(self, state: np.ndarray) -> tuple[np.ndarray, bool]:
        """Run simplified Newton. Return the last state that can be trusted, and whether it is the solution."""
        is_fresh = self._wasted >= self._renewal_cost
        if is_fresh and not self._renew(state):
            fallback = self._before.copy() if self._step else state
            return fallback, False
        trusted = state
        last_size = math.inf
        for count in range(1, MOST_CORRECTIONS):
            correction, size = self._correction(state, self._residual(state))
            if count > FEWEST_CORRECTIONS:
                self._wasted += 1
            contraction = size / last_size
            if not contraction < SLOWEST_CONTRACTION:  # too slow, or NaN
                if self._is_rounding(correction, state) and is_fresh:
                    return state, True
                self._scales.try_out(trusted)
                if is_fresh or not self._renew(trusted):
                    return trusted, False
                state = trusted
                last_size = math.inf
                is_fresh = True
                continue

            # The error estimate is the sum of the corrections to come: size · contraction / (1 − contraction).
            is_within_tolerance = last_size < math.inf and size * contraction <= 1 - contraction
            if not size or is_within_tolerance:
                return state + correction, True
            trusted = state
            state = state + correction
            last_size = size

            corrections_to_come = math.log(size) / -math.log(contraction) if contraction else 0
            if corrections_to_come > self._renewal_cost + FEWEST_CORRECTIONS:
                if not self._renew(state):
                    return trusted, False
                trusted = state
                last_size = math.inf
                is_fresh = True
        return trusted, False

    def _damped(self, state: np.ndarray, most_corrections: int) -> tuple[np.ndarray, bool]:
        """Run Newton's method with a line search. Return the last state, and whether it is the solution."""
        state = state.copy()
        state[self._given] = -self._numbering.consistent(self._known)[self._given]
        residual = self._residual(state)
        last_size = math.inf  # only a correction that is taken in full counts
        # The residual of a system is no gradient, so from a rough guess a good step may seem to go uphill.
        may_go_uphill = len(self._numbering.components) > 1 and self._shift is None
        for _ in range(most_corrections):
            if not self._renew(state):
                break
            self._scales.try_out(state)
            correction, size = self._correction(state, residual)
            if math.isnan(size):
                break
            is_contracting = size < SLOWEST_CONTRACTION * last_size < math.inf
            # A small residual vouches for a small correction as well as contraction does.
            is_trusted = is_contracting or self._balance is not None
            if not size or (size <= 1 and is_trusted):
                return state + correction, True
            is_stagnating = size > SLOWEST_CONTRACTION * last_size
            if is_stagnating and self._is_rounding(correction, state):
                return state, True
            length, residual = self._line_search(state, correction, residual)
            if not length and may_go_uphill:
                length = 1.0
                residual = self._residual(state + correction)
            may_go_uphill = False
            if not length:
                return state, self._is_rounding(correction, state)
            state += length * correction
            last_size = size if length == 1 else math.inf
        return state, False

    def _line_search(self, state: np.ndarray, correction: np.ndarray, residual: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the step length, and the residual there. Each component's slope counts in its own unit."""
        direction = correction * self._solver.row_weights(self._scales.units)
        residuals = {0.0: residual}

        def slope(length: float) -> float:
            if length not in residuals:
                residuals[length] = self._residual(state + length * correction)
            return float(self._numbering.sum(direction @ residuals[length]))

        length = step_length(slope)
        return length, residuals[length]

    def _residual_norm(self, state: np.ndarray) -> float:
        """Return the norm of a state's residual, with weights that leave it no unit."""
        residual = self._residual(state) * self._solver.row_weights(self._scales.units) * self._scales.units
        squares = self._numbering.to_owners(residual) ** 2
        return float(np.sqrt(self._numbering.sum(squares.sum())))

    def _capacity(self, state: np.ndarray) -> np.ndarray:
        """Return the part of the step's matrix that a shorter step would have more of."""
        diagonal = self._equation.discretisation.pattern.diagonal
        is_free = self._solver.layout.is_free
        on_end, on_start = self._equation.jacobians(self._step, self._before, state)
        if not self._step:
            return np.where(is_free, on_end, 0)
        capacity = np.where(is_free, -on_start, 0)
        if (on_start[diagonal] > 0).any():  # Crank–Nicolson's matrix on the start has half of a stiff term too
            capacity = (capacity + np.where(is_free, on_end, 0)) / 2
        return capacity

    def _pseudo_transient(self, state: np.ndarray) -> np.ndarray:
        """Add a multiple of the capacity to the matrix, as a shorter step would, and take it away by degrees."""
        capacity = self._capacity(state)
        first_norm = self._residual_norm(state)
        damping = 1.0
        try:
            for _ in range(MOST_PSEUDO_STEPS):
                self._shift = (damping * capacity, state) if damping else None
                if not self._residual_norm(state) <= RUNAWAY * first_norm:
                    raise NoState("blows up" if math.isfinite(first_norm) else "is not finite")
                most_corrections = MOST_PSEUDO_CORRECTIONS if damping else MOST_FINAL_CORRECTIONS
                found, has_converged = self._damped(state, most_corrections)
                if has_converged and not damping:
                    return found
                if has_converged:
                    state = found
                    damping = damping / DAMPING_DECREASE if damping > LEAST_DAMPING else 0.0
                else:
                    damping = max(1.0, DAMPING_INCREASE * damping)
                    if damping > MOST_DAMPING:
                        break
        finally:
            self._shift = None
            self._wasted = math.inf
        raise NoState("is not finite" if self._is_at_edge(state) else "stalls")

    def _is_at_edge(self, state: np.ndarray) -> bool:
        """Return whether the residual is NaN or infinite just above or just below a state."""
        nudge = RELATIVE_NUDGE * self._scales.units + ABSOLUTE_NUDGE
        return not all(math.isfinite(self._residual_norm(state + sign * nudge)) for sign in (1, -1))
