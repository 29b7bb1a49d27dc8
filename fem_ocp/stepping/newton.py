"""One time step, by three variants of Newton's method, each more robust and dearer than the last.

1. Simplified Newton keeps its matrix for as long as that pays, and judges the error by how fast the corrections shrink
   (Hairer and Wanner, *Solving Ordinary Differential Equations II*, IV.8).
2. Where they do not shrink, damped Newton gives each correction a fresh matrix, and follows it to where the residual is
   orthogonal to it. That is an exact line search if the residual is a gradient, as it is for a latent heat.
3. Where that fails too, or finds a root that the state cannot reach, pseudo-transient continuation follows the
   equation in shorter steps (Kelley and Keyes, 1998).
"""

import math

import numpy as np

from ..common.errors import SingularStep
from .balance import Balance
from .branches import is_off_branch
from .equation import Equation
from .layout import Layout
from .line_search import step_length
from .model import Model
from .scales import ROUNDING, Scales
from .solver import Solver, Solvers

#: A correction below this share of the residual, both in tolerances, suggests that the residual is rounding.
ROUNDED = 1e-3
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
#: Damped Newton gives up after this many if the caller can take a shorter step.
MOST_HASTY_CORRECTIONS = 25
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
    """A node has failed. The argument says how: the state "blows up", "is not finite" or "stalls"."""


class Newton:
    """Solves the nodes' equations of one simulation in turn. Unless it `is_patient`, it has no third variant.

    Attributes
    ----------
    corrections
        The sizes of the last node's corrections, in tolerances.
    solver
        The last node's.
    """

    def __init__(self, solvers: Solvers, scales: Scales, model: Model, is_patient: bool = True) -> None:
        self._solvers = solvers
        self._scales = scales
        self._has_kinks = model.has_kinks
        self._is_algebraic = model.is_algebraic
        self._is_patient = is_patient
        self._numbering = solvers.layout.pattern.numbering
        self.solver = solvers.first
        self._layout: Layout | None = None
        #: What keeping each solver's old matrix has cost so far, in corrections.
        self._waste: dict[Solver, float] = {}
        #: Whether a second correction has confirmed the solve of a linear step.
        self._is_verified = False
        self._last_size = 1 / scales.tolerance
        self._node = 0
        self._before = self._known = np.zeros(0)
        #: During continuation, the damping times the capacity, and the state that the pseudo time step starts from.
        self._shift: tuple[np.ndarray, np.ndarray] | None = None
        #: Whether a correction has gone uphill in some component, as it does where the state grows fast.
        self._may_grow = False
        self.corrections: list[float] = []

    @property
    def _wasted(self) -> float:
        return math.inf if self.solver.values is None else self._waste.get(self.solver, math.inf)

    @_wasted.setter
    def _wasted(self, value: float) -> None:
        self._waste[self.solver] = value

    def _use(self, solver: Solver) -> None:
        self.solver = solver
        if solver.layout is not self._layout:
            self._layout = solver.layout
            self._given = solver.layout.given_entries
            without_heat = np.flatnonzero(solver.layout.given | self._is_algebraic)
            self._balance = Balance(self._numbering, self._scales, without_heat) if self._has_kinks else None
            #: What a fresh matrix costs, in corrections.
            self._renewal_cost = ASSEMBLY_COST + solver.layout.renewal_cost / CORRECTION_COST

    def solve(self, equation: Equation, node: int, before: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Return a node's state. It may overwrite the `guess`."""
        state = self._root(equation, node, before, guess)
        for each in self.solver.layout.floating:
            through_walls = self._residual(np.where(self.solver.layout.given, state, 0))
            terms = abs(self._numbering.consistent(through_walls)) * self._numbering.is_owned
            matrix = abs(equation.jacobian(node, before, state))
            terms += ROUNDING * equation.discretisation.pattern.multiply(matrix, abs(state))
            each.require_balance(self._residual(state), terms, equation.grid.instants()[node].time)
        return state

    def _root(self, equation: Equation, node: int, before: np.ndarray, guess: np.ndarray) -> np.ndarray:
        self._use(self._solvers.of(equation.grid, node))
        self._equation = equation
        self._node = node
        self._before = before
        self._known = equation.known_part(node, before)
        self._may_grow = False
        self.corrections = []
        if self._balance:
            self._balance.begin(self._known)
        if self.solver.layout.has_given:
            guess[self._given] = -self._numbering.consistent(self._known)[self._given]
        if equation.is_linear:
            return self._solve_linear(guess)
        state, has_converged = self._simplified(guess)
        if not has_converged:
            state, has_converged = self._damped(state, MOST_CORRECTIONS if self._is_patient else MOST_HASTY_CORRECTIONS)
            self._wasted = 0.0
        if has_converged and not self._is_off_branch(state):
            return state
        start = before.copy()
        start[self._given] = guess[self._given]
        if self._is_patient:
            return self._pseudo_transient(start)
        self._wasted = math.inf
        raise NoState("is not finite" if self._is_at_edge(start) else "stalls")

    def _is_off_branch(self, state: np.ndarray) -> bool:
        return self._node > 0 and is_off_branch(self._equation, self._node, self._before, state, self._may_grow)

    def _residual(self, state: np.ndarray) -> np.ndarray:
        residual = self._equation.residual(self._node, self._before, state, self._known)
        if self._shift is not None:
            matrix, origin = self._shift
            residual += self._equation.discretisation.pattern.multiply(matrix, state - origin)
        return residual

    def _renew(self, state: np.ndarray) -> bool:
        """Give the solver the matrix at a state. Return whether it can be solved with."""
        matrix = self._equation.jacobian(self._node, self._before, state)
        if self._shift is not None:
            matrix = matrix + self._shift[0]
        self._wasted = 0.0
        try:
            if math.isfinite(self._numbering.sum(matrix.sum())):
                self.solver.renew(matrix)
                return True
        except SingularStep:
            pass
        self._wasted = math.inf
        return False

    def _correction(self, state: np.ndarray, residual: np.ndarray, rtol: float = FORCING) -> tuple[np.ndarray, float]:
        """Return Newton's correction for a residual, and its size in tolerances."""
        correction = self.solver.solve(-residual, rtol)
        size = self._scales.size(correction, state)
        if not self.corrections and not self._equation.is_linear:
            slopes = [correction[entries] @ residual[entries] for entries in self._numbering.components]
            self._may_grow = (
                max(slopes if self._numbering.comm.size == 1 else self._numbering.sum(np.array(slopes))) > 0
            )
        self.corrections.append(size)
        if not self._balance:
            return correction, size
        imbalance = self._balance.size(residual)
        if size < ROUNDED * imbalance and self.solver.values is not None:
            pattern = self._equation.discretisation.pattern
            self._balance.allow_rounding(pattern.multiply(abs(self.solver.values), abs(state)))
            imbalance = self._balance.size(residual)
        return correction, max(size, imbalance)

    def _is_rounding(self, correction: np.ndarray, state: np.ndarray) -> bool:
        """Return whether the last correction, and the residual that it is for, may be all rounding."""
        is_balanced = self._balance is None or self._balance.may_be_rounding
        matrix = self.solver.values
        return is_balanced and self._scales.is_rounding(
            correction, state, None if matrix is None else self.solver.layout.rounding(matrix)
        )

    def _solve_linear(self, state: np.ndarray) -> np.ndarray:
        """Return the solution of a linear step, after one correction if the solver is exact.

        The first solve is checked by a second correction, since rounding can hide a singular matrix.
        """
        solver = self.solver
        matrix = self._equation.jacobian(self._node, self._before, state)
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
            fallback = self._before.copy() if self._node else state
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
        direction = correction * self.solver.row_weights(self._scales.units)
        residuals = {0.0: residual}

        def slope(length: float) -> float:
            if length not in residuals:
                residuals[length] = self._residual(state + length * correction)
            return float(self._numbering.sum(direction @ residuals[length]))

        if len(self._numbering.components) > 1 and math.isfinite(slope(1.0)):
            # The residual of a system is no gradient, so a good step may seem to go uphill (Deuflhard, 2004).
            following = self.solver.solve(-residuals[1.0], FORCING)
            if self._scales.size(following, state) < SLOWEST_CONTRACTION * self._scales.size(correction, state):
                return 1.0, residuals[1.0]
        length = step_length(slope)
        return length, residuals[length]

    def _residual_norm(self, state: np.ndarray) -> float:
        """Return the norm of a state's residual, with weights that leave it no unit."""
        residual = self._residual(state) * self.solver.row_weights(self._scales.units) * self._scales.units
        squares = self._numbering.to_owners(residual) ** 2
        return float(np.sqrt(self._numbering.sum(squares.sum())))

    def _capacity(self, state: np.ndarray) -> np.ndarray:
        """Return the part of the step's matrix that a shorter step would have more of."""
        equation = self._equation.storage if self._node else self._equation
        return np.where(
            self.solver.layout.is_free,
            equation.jacobian(self._node, self._before, self._before if self._node else state),
            0,
        )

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
                self._may_grow = True
                has_converged = has_converged and not self._is_off_branch(found)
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
