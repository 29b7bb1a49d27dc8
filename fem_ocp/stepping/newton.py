"""One time step, by Newton's method in three degrees of caution.

1. Simplified Newton keeps its matrix for as long as that pays, and judges the error by how fast the corrections shrink
   (Hairer and Wanner, *Solving Ordinary Differential Equations II*, IV.8).
2. Where they do not shrink, each correction gets a fresh matrix, and is followed to where the residual is orthogonal
   to it. That is an exact line search if the residual is a gradient, as it is for a latent heat.
3. Where that fails too, pseudo-transient continuation follows the equation in shorter steps (Kelley and Keyes, 1998).
"""

import math
from collections.abc import Callable

import numpy as np

from ..common.errors import SingularStep
from .equation import Equation
from .scales import Scales
from .solver import Solver

#: Simplified Newton goes on while each correction is below this share of the last.
SLOWEST_CONTRACTION = 0.5
#: A step takes this many corrections even with a fresh matrix.
FEWEST_CORRECTIONS = 2
#: What assembling a matrix costs, in corrections.
ASSEMBLY_COST = 1.5
#: The line search ends where the slope is below this share of the first.
FLAT_SLOPE = 0.2
MOST_CORRECTIONS, MOST_TRIALS = 100, 60
#: A state runs away if its residual grows this many times while it follows the equation.
RUNAWAY = 1e6
#: The relative accuracy of an iterative solve within Newton's method.
FORCING = 1e-3
#: A direct solve that leaves this share of its correction has met a singular matrix.
SINGULAR = 1e-2


class NoState(Exception):
    """A step has failed. The argument says how: the state "blows up", "is not finite" or "stalls"."""


class Newton:
    """Solves the steps of one simulation in turn.

    Attributes
    ----------
    corrections
        The sizes of the last step's, in tolerances.
    """

    def __init__(self, equation: Equation, solver: Solver, scales: Scales) -> None:
        self._equation = equation
        self._solver = solver
        self._scales = scales
        self._numbering = equation.discretisation.numbering
        self._given = np.flatnonzero(solver.layout.given)
        # A correction costs about three solves, since it assembles a residual too.
        self._renewal_cost = ASSEMBLY_COST + solver.layout.renewal_cost / 3
        self._wasted = math.inf
        self._is_verified = False
        self._last_size = 1 / scales.tolerance
        self._step = 0
        self._before = self._known = np.zeros(0)
        self._shift: tuple[np.ndarray, np.ndarray] | None = None
        self.corrections: list[float] = []

    def solve(self, step: int, before: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Return the state at a step's end. It may overwrite the `guess`."""
        self._step = step
        self._before = before
        self._known = self._equation.known_part(step, before)
        self.corrections = []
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
        return self._continued(start)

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
        correction = self._solver.solve(-residual, rtol)
        self.corrections.append(self._scales.size(correction, state))
        return correction, self.corrections[-1]

    def _solve_linear(self, state: np.ndarray) -> np.ndarray:
        """Correct once if the solver is exact. Its first solve is checked, since rounding can hide a singular matrix."""
        solver = self._solver
        matrix = self._equation.jacobian(self._step, self._before, state)
        if not solver.has(matrix):
            self._wasted += FEWEST_CORRECTIONS
            if self._wasted < self._renewal_cost:
                found, has_converged = self._simplified(state)
                if has_converged:
                    return found
            if not self._renew(state):
                raise SingularStep if math.isfinite(self._numbering.sum(matrix.sum())) else NoState("is not finite")
        # An iterative solve expects the guess to be as good as the last step's.
        rtol = min(0.1, 0.5 / (self._last_size or 1))
        residual = self._residual(state)
        if self._numbering.all(not residual.any()):
            return state
        correction, size = self._correction(state, residual, rtol)
        if not math.isfinite(size):
            raise NoState("is not finite")
        state = state + correction
        self._last_size = size
        if (
            solver.layout.is_direct
            and (self._is_verified or not size)
            or not solver.layout.is_direct
            and rtol * size <= 1
        ):
            return state
        correction, rest = self._correction(state, self._residual(state), min(0.1, 0.5 / (rtol * size)))
        if solver.layout.is_direct and not rest < SINGULAR * size and not self._scales.is_rounding(correction, state):
            raise SingularStep
        self._is_verified = True
        return state + correction

    def _simplified(self, state: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the last state that can be trusted, and whether it is the solution."""
        is_fresh = self._wasted >= self._renewal_cost
        if is_fresh and not self._renew(state):
            return self._before.copy() if self._step else state, False
        trusted, last = state, math.inf
        for count in range(1, MOST_CORRECTIONS):
            correction, size = self._correction(state, self._residual(state))
            self._wasted += count > FEWEST_CORRECTIONS
            contraction = size / last
            if not contraction < SLOWEST_CONTRACTION:
                if self._scales.is_rounding(correction, state) and is_fresh:
                    return state, True
                self._scales.try_out(trusted)
                if is_fresh or not self._renew(trusted):
                    return trusted, False
                state, last, is_fresh = trusted, math.inf, True
                continue
            if not size or last < math.inf and size * contraction <= 1 - contraction:
                return state + correction, True
            trusted = state
            state = state + correction
            last = size
            remaining = math.log(size) / -math.log(contraction) if contraction else 0
            if remaining > self._renewal_cost + FEWEST_CORRECTIONS:
                if not self._renew(state):
                    return trusted, False
                trusted, last, is_fresh = state, math.inf, True
        return trusted, False

    def _damped(self, state: np.ndarray, most: int) -> tuple[np.ndarray, bool]:
        """Return the last state, and whether it is the solution."""
        state = state.copy()
        state[self._given] = -self._numbering.consistent(self._known)[self._given]
        residual, last = self._residual(state), math.inf
        for _ in range(most):
            if not self._renew(state):
                break
            self._scales.try_out(state)
            correction, size = self._correction(state, residual)
            if math.isnan(size):
                break
            if not size or size <= 1 and size < SLOWEST_CONTRACTION * last < math.inf:
                return state + correction, True
            if size > SLOWEST_CONTRACTION * last and self._scales.is_rounding(correction, state):
                return state, True
            length, residual = self._line_search(state, correction, residual)
            if not length:
                return state, self._scales.is_rounding(correction, state)
            state += length * correction
            last = size if length == 1 else math.inf
        return state, False

    def _line_search(self, state: np.ndarray, correction: np.ndarray, first: np.ndarray) -> tuple[float, np.ndarray]:
        """Return how far to go, and the residual there. Each component's slope counts in its own unit."""
        direction = correction * self._solver.row_weights(self._scales.units)
        residuals = {0.0: first}

        def slope(length: float) -> float:
            if length not in residuals:
                residuals[length] = self._residual(state + length * correction)
            return float(self._numbering.sum(direction @ residuals[length]))

        length = _sign_change(slope)
        return length, residuals[length]

    def _norm(self, state: np.ndarray) -> float:
        residual = self._residual(state) * self._solver.row_weights(self._scales.units) * self._scales.units
        return float(np.sqrt(self._numbering.sum((self._numbering.to_owners(residual) ** 2).sum())))

    def _continued(self, state: np.ndarray) -> np.ndarray:
        """Add a multiple of the capacity to the matrix, as a shorter step would, and take it away by degrees."""
        pattern = self._equation.discretisation.pattern
        on_end, on_start = self._equation.jacobians(self._step, self._before, state)
        capacity = np.where(self._solver.layout.is_free, -on_start if self._step else on_end, 0)
        if self._step and (on_start[pattern.diagonal] > 0).any():  # Crank–Nicolson's has half of a stiff term too
            capacity = (capacity + np.where(self._solver.layout.is_free, on_end, 0)) / 2
        first, damping = self._norm(state), 1.0
        try:
            for _ in range(3 * MOST_CORRECTIONS):
                self._shift = (damping * capacity, state) if damping else None
                if not self._norm(state) <= RUNAWAY * first:
                    raise NoState("blows up" if math.isfinite(first) else "is not finite")
                found, has_converged = self._damped(state, 10 if damping else 20)
                if has_converged and not damping:
                    return found
                if has_converged:
                    state, damping = found, damping / 2 * (damping > 0.01)
                elif (damping := max(1.0, 3 * damping)) > RUNAWAY**2:
                    break
        finally:
            self._shift, self._wasted = None, math.inf
        nudge = 1e-3 * self._scales.units + 1e-9
        is_at_edge = not all(math.isfinite(self._norm(state + sign * nudge)) for sign in (1, -1))
        raise NoState("is not finite" if is_at_edge else "stalls")


def _sign_change(slope: Callable[[float], float]) -> float:
    """Return 1 if the slope is still low there, else a length at which it is nearly zero; or 0 if it starts uphill."""
    first = slope(0.0)
    if not first < 0:
        return 0.0
    low, high, length = 0.0, 1.0, 1.0
    for trial in range(MOST_TRIALS):
        value = slope(length)
        if value <= -FLAT_SLOPE * first and (value >= FLAT_SLOPE * first or length == 1):
            return length
        low, high = (length, high) if value < 0 else (low, length)
        # False position and bisection by turns: a latent heat makes the slope all but a jump.
        share = slope(low) / (slope(low) - slope(high)) if trial % 2 == 0 and math.isfinite(slope(high)) else 0.5
        length = low + share * (high - low)
    return low
