"""Newton's method on the whole optimality system of a control field.

Bounds on the control alone are left to the semismooth method for as long as it makes progress. Once it stalls, or the
state crosses a bound of its own, the interior-point method takes over.
"""

import math

import numpy as np
from petsc4py import PETSc

from ...common.errors import AccuracyWarning, ConvergenceError, warn
from ...common.tolerances import FEASIBLE, FIELD_TOLERANCE, GAP
from ..linear.krylov import KrylovSolver
from ..system.layout import ADJOINT, CONTROL, STATE
from ..system.stopping import Stopping
from ..system.varying import Term
from .barrier import Barrier
from .bounds import ActiveSet, Box, StateBox
from .descent import RETRIES, Descent, Reason, Step
from .iterate import Curvature, Iterate
from .reach import unavoidable_excess

#: The most Krylov iterations in a step, and the relative residual that a step is solved to at the least.
MOST_ITERATIONS, FORCING = 30, 0.1
#: What has not halved in this many steps has stalled.
PATIENCE = 6
#: An interior-point step is costly if it takes more Krylov iterations than this.
COSTLY = 8


class Newton(Descent):
    """One solve. The merit function is the Lagrangian with the step's multipliers, plus a price on the state
    equation's residual that is as high as the step changes them (Bonnans). So it takes whole steps near the solution.
    """

    def __init__(self, point: Iterate, krylov: KrylovSolver, control: Box | None, state: StateBox | None) -> None:
        super().__init__()
        self._point, self._krylov, self._control, self._state = point, krylov, control, state
        self._system, self._terms = point.system, point.nonlinearity
        self._residual, self._step = point.system.layout.vector(), point.system.layout.vector()
        self._active = ActiveSet(control, point) if control else None
        self._barrier: Barrier | None = None
        self._norms, self._excesses, self._changes = list[float](), list[float](), np.full(3, np.inf)
        self._is_accurate, self._is_near, self._fall, self._doubt = False, False, np.inf, 0.0
        self._cost_to_beat, self._falls = np.inf, list[float]()
        self._price: np.ndarray | None = None

    def solve(self, subject: str) -> None:
        """Step until the fields have five digits. Warn if they stall short of that, where J is good enough."""
        point, krylov = self._point, self._krylov
        try:
            self._evaluate()
            point.require_finite(norm := self._residual.norm())
            # Bounds and nonlinear terms drive a solution too, however small b is.
            size = Stopping(self._system, krylov.tolerance, 0).floor(point.x) / np.finfo(float).eps
            self._reference = max(point.b.norm(), norm, 1e-6 * size) or 1.0
            self._stopping = Stopping(self._system, krylov.tolerance, self._reference)
            reason = self.descend()
            for _ in range(RETRIES):
                if reason is Reason.LINE_SEARCH and self._simulate():
                    reason = self.descend()
            error = self._barrier.gap + self._barrier.margin_cost if self._barrier else 0.0
            if reason is not Reason.CONVERGED:
                error, self._doubt = error + self._fall, self._changes[-1]
                if reason is Reason.ITERATIONS or not self._is_good_enough():
                    where = self._state.furthest(point) if self._state and not self._is_feasible() else ""
                    raise point.failure(subject, reason, self.steps, krylov.iterations, where)
            if self._doubt > FIELD_TOLERANCE and krylov.tolerance.wants_digits:
                warn(
                    f"The control may be off by {self._doubt:.0e} of its size at some nodes, since it depends that "
                    f"sharply on the last digits of {subject}. All bounds hold, and J is within "
                    f"{error / self._cost():.0e} of its least. Raise gamma, or set ksp_rtol to accept this.",
                    AccuracyWarning,
                )
            if self._control:
                self._control.snap(point)
        finally:
            self._system.linearise([])
            self._residual.destroy()
            self._step.destroy()

    def _is_good_enough(self) -> bool:
        error = self._fall + (self._barrier.gap if self._barrier else 0.0)
        return self._is_sharp and self._is_feasible() and error <= GAP * self._cost()

    def _simulate(self) -> bool:
        """Start anew from the control's own state, as in Ipopt's restoration: steps stall at the equation's folds."""
        point = self._point
        if not self._terms or self._is_good_enough() or self._terms.simulate(point.x):
            return False
        self._forget()
        self._evaluate()
        return True

    def _forget(self) -> None:
        self._is_accurate, self._length, self._longest, self._norms, self._norm = False, 0.0, 1.0, [], 0.0
        self._barrier, self._price, self._excesses, self._falls = None, None, [], []

    def _evaluate(self) -> None:
        self._system.residual(self._point.b, self._point.x, self._residual, linearised=False)
        if self._terms:
            self._terms.evaluate(self._point.x, self._residual)

    def _cost(self) -> float:
        """Return the size of J."""
        cost, noise = self._point.state_cost()
        return abs(cost) + noise / GAP + self._control_cost()

    def _control_cost(self) -> float:
        system, fields = self._system, self._system.layout.read(self._point.x)
        squares = system.rows.squares(system.kernels, system.rows.values["control_mass"], fields, fields.shape[1] - 1)
        return float(system.comm.allreduce(squares @ system.weights.control) / 2)

    def _linearise(self, curvature: Curvature = Curvature.POSITIVE, renew: bool = False) -> None:
        self._derivative = self._terms.derivative(curvature, self._spread, renew) if self._terms else []
        self._system.linearise(self._derivative + (self._barrier.terms if self._barrier else []))

    def _respond(self, load: PETSc.Vec) -> None:
        self._linearise()
        self._krylov.respond(load)

    @property
    def _tolerance(self) -> float:
        return max(FEASIBLE, self._krylov.tolerance.rtol / 3)

    @property
    def _is_sharp(self) -> bool:
        return not self._terms or self._terms.is_sharp(self._spread)

    def _is_feasible(self) -> bool:
        sizes = {STATE: self._spread, CONTROL: self._system.field_sizes(self._point.x)[-1]}
        boxes = [box for box in (self._control, self._state) if box]
        return all(box.violation(self._point) <= self._tolerance * sizes[box.field] for box in boxes)

    def propose(self, caution: int) -> Step | Reason:
        self._spread = self._point.state_range() if self._terms or self._state else 0.0
        if self._barrier is None and self.steps and self._needs_barrier():
            if self._terms and self._state and self._cost_to_beat == np.inf:
                # The step that broke the bounds may have reached a branch from which the control cannot get back.
                self._point.x.axpy(-self._length, self._step)
                self._evaluate()
            self._start_barrier()
        forcing = self._aim_barrier(self._barrier) if self._barrier else self._aim()
        if forcing is None:
            return Step(0.0, True)
        if self._krylov.is_spent:
            return Reason.ITERATIONS
        if not self._find_step(forcing, caution):
            return Reason.LINEAR_SOLVE
        self._is_accurate = self._confirms() and (self._effort < math.inf or not self._krylov.is_spent)
        self._longest = self._barrier.follow(self._step) if self._barrier else 1.0
        return self._begin()

    def _find_step(self, forcing: float, caution: int) -> bool:
        """Solve with as much of the second derivative as leaves J convex. Return whether the step is finite."""
        # Far from the solution, and after a failure, a step uses less of the second derivative.
        most = max(Curvature.NONE, Curvature.POSITIVE + self._is_near - max(0, caution - 1))
        for curvature in map(Curvature, range(most, -1, -1)):
            self._linearise(curvature, caution > 0 and curvature == most)
            before = self._krylov.iterations
            allowed = MOST_ITERATIONS * (3 if self._barrier and self._barrier.is_damped else 1)
            reason = self._krylov.iterate(self._residual, self._step, forcing / 10**caution, False, allowed)
            self._effort = self._krylov.iterations - before if reason > 0 else math.inf
            if not self._terms or self._curvature() >= 0 and reason > 0:
                break
        sizes = self._system.field_sizes(self._point.x)
        sizes[STATE] = self._spread or sizes[STATE]
        self._changes = self._system.field_sizes(self._step) / np.where(sizes > 0, sizes, 1e-100)
        return math.isfinite(self._step.norm()) and reason != PETSc.KSP.ConvergedReason.DIVERGED_NANORINF

    def _needs_barrier(self) -> bool:
        if self._state and self._state.violation(self._point) > self._tolerance * self._spread:
            return True
        norms, span = self._norms, 3 * PATIENCE
        return bool(self._control and len(norms) > span and 2 * min(norms[-span:]) > min(norms[:-span]))

    def _aim(self) -> float | None:
        """Make the residual a semismooth step's right-hand side. Return its tolerance, or None at the optimum."""
        active, stopping, x = self._active, self._stopping, self._point.x
        if active:
            if self.steps and active.ease(self._respond, self._step):
                self._evaluate()
            active.project(self._residual)
        self._norm = norm = self._residual.norm()
        self._krylov.record(norm)
        is_settled = (not active or active.slope == 1) and self._is_sharp
        self._norms = [*self._norms, norm] if is_settled else []
        self._suffices = is_settled and stopping.residual_suffices(norm, x)
        is_enough = self._is_accurate or norm == 0 or not stopping.tolerance.wants_digits and norm <= stopping.goal
        if self._suffices and is_enough and (self.steps or self._is_feasible()):
            return None
        # Assembly costs more than the cycles, so a nonlinear problem's steps are solved well.
        forcing = min(FORCING / 10, norm / self._reference) if self._terms and not active else FORCING
        return max(forcing, min(FORCING, stopping.goal / (3 * norm or 1)))

    def _confirms(self) -> bool:
        """Return whether the step, as the best estimate of the error, shows that the fields have their digits."""
        if self._barrier:
            return bool(
                self._effort < math.inf
                and self._changes.take([STATE, -1]).max() <= max(FIELD_TOLERANCE, self._tolerance)
            )
        norm, stopping, x = self._norms[-1] if self._norms else math.inf, self._stopping, self._point.x
        if not (self._suffices and (norm <= stopping.goal or stopping.is_rounding(norm, x))):
            return False
        is_falling = len(self._norms) < 2 or 2 * norm < self._norms[-2]
        if self._terms and self._terms.has_kinks and is_falling and not stopping.is_rounding(norm, x):
            # Beside a stiff kink, the shortest step can cross it and free the state.
            return False
        error = self._step.copy()
        shortfall = stopping.shortfall(norm, x, error, self._krylov.respond)
        error.destroy()
        return not shortfall

    def _start_barrier(self, is_damped: bool = False) -> Barrier:
        control, state, point = self._control, self._state, self._point
        if control:
            assert self._system.response is not None
            control.clip(point)
            self._system.response[control.rows] = 1
        compliance = state.gain(point, self._respond, self._step, STATE) if state else 1.0
        self._evaluate()
        # A strong barrier can push a nonlinear state onto another branch of its equation.
        self._size = max(self._cost(), point.cost_at_rest * (not self._terms))
        self._barrier = Barrier(point, [box for box in (control, state) if box], self._size, compliance, is_damped)
        self._is_accurate, self._errors, self._next_proof = False, list[float](), PATIENCE
        self._norm = self._effort = self._doubt = 0.0
        self._price, self._falls, self._was_too_stiff = None, [], False
        return self._barrier

    def _aim_barrier(self, barrier: Barrier) -> float | None:
        """Do the same for an interior-point step, after steering the penalty and the gap that is aimed at."""
        excess = self._steer_penalty(barrier, self._state) if self._state else 0.0
        barrier.measure_gap()
        gap, goal = barrier.gap, max(GAP, self._krylov.tolerance.rtol)
        if self.steps % PATIENCE == 0 or 0.1 < gap / (goal * self._size or gap) < 10:
            self._size = self._cost()
        if self._is_sharp and self._is_feasible():
            if self._restore() if barrier.floor else gap <= goal * self._size and self._is_accurate:
                return None
        errors = self._errors
        errors.append(
            self._changes[STATE] if barrier.floor else gap / (self._size or gap) + excess / (self._spread or 1)
        )
        has_stalled, is_costly = (
            len(errors) > PATIENCE and 3 * errors[-1] > errors[-1 - PATIENCE],
            self._effort > COSTLY,
        )
        if (is_costly or has_stalled or self._was_too_stiff) and not barrier.floor and gap <= 8 * goal * self._size:
            # J has five digits. The gap's last ones cost more than they are worth, so end on the central path.
            barrier.floor, self._doubt, self._errors = gap, self._changes[-1], []
        elif is_costly and has_stalled and not barrier.is_damped:
            return self._aim_barrier(self._start_barrier(is_damped=True))
        elif barrier.is_damped and (self._effort == math.inf or is_costly and has_stalled and barrier.floor):
            barrier.floor, self._doubt, self._errors = 2 * max(barrier.floor, gap), self._doubt or self._changes[-1], []
        if barrier.floor and len(self._errors) >= PATIENCE / 2:
            barrier.keep_margin(2 * excess, 10 * goal * self._size - barrier.floor)
        share = barrier.complete(self._residual)
        self._krylov.record(share * self._residual.norm())
        return FORCING * share / 3**barrier.is_damped

    def _restore(self) -> bool:
        """Make the state that of the control, if it then meets its bounds. Return whether it does."""
        system, point, step = self._system, self._point, self._step
        if self._control and system.response is not None:
            self._control.snap(point)
            self._evaluate()
            system.response[:] = 0
        with system.layout.write(self._residual) as fields:
            fields[:, STATE] = fields[:, CONTROL:] = 0
        system.linearise(self._derivative)
        is_solved = self._krylov.iterate(self._residual, step, FORCING**4, False, MOST_ITERATIONS) > 0
        with system.layout.write(step) as fields:
            fields[:, ADJOINT:] = 0
        point.x.axpy(1, step)
        is_met = is_solved and self._is_feasible() and system.field_sizes(step)[STATE] <= FORCING**3 * self._spread
        point.x.axpy(is_met - 1, step)
        self._evaluate()
        return bool(is_met)

    def _steer_penalty(self, barrier: Barrier, state: StateBox) -> float:
        """Raise it while the excess, which is returned, falls slowly. Find out if that is in vain."""
        point, excesses, allowed = self._point, self._excesses, self._tolerance * self._spread
        excesses.append(excess := state.violation(point))
        is_slow = len(excesses) > 1 and excess > max(allowed / 3, excesses[-2] / 3)
        # Where a bounded control cannot answer, the multigrid bears less stiffness.
        is_wary = self._control is not None and not barrier.is_damped
        is_too_stiff = self._effort > COSTLY if is_wary else self._effort == math.inf
        barrier.penalty *= 1 / 3 if is_too_stiff else 2 if is_slow else 1
        self._was_too_stiff |= is_too_stiff
        if excess <= allowed or len(excesses) < self._next_proof or 2 * excess < excesses[-PATIENCE]:
            return excess
        self._next_proof = len(excesses) + max(2, len(excesses) // 3)
        is_futile = barrier.penalty > 1 / FEASIBLE**2 and 10 * np.ptp(excesses[-3 * PATIENCE :]) < excess - 10 * allowed
        # With nonlinear terms the proof is local, so it waits for the state to settle.
        if is_futile or (
            self._control
            and (not self._terms or self._changes[STATE] < FORCING)
            and unavoidable_excess(point, self._krylov, self._control, state, barrier.forces(), self._residual)
            > allowed
        ):
            raise ConvergenceError(state.out_of_reach(point))
        return excess

    def _curvature(self) -> float:
        """Return the Lagrangian's second derivative along the step, and keep what the merit function needs."""
        system, layout, product = self._system, self._system.layout, self._system.layout.vector()
        step, image = layout.read(self._step), layout.read(product)
        system.multiply_terms(self._derivative, self._step, product)
        self._linear_change = -image[:, ADJOINT]
        own = np.einsum("ifk,ifk", step[:, :CONTROL], image[:, :CONTROL])
        system.mult(None, self._step, product)
        # The time steps' blocks are skew, and cancel. With bounds, the control's price is on w and not on p.
        whole = np.einsum("ifk,ifk", step[:, :CONTROL], image[:, :CONTROL])
        if layout.fields > CONTROL:
            mass = system.rows.multiply(system.kernels, system.rows.values["control_mass"], step, CONTROL)
            whole += np.einsum("ik,ik,k", step[:, CONTROL] - step[:, ADJOINT], mass, system.weights.control)
        product.destroy()
        self._own_curvature, self._whole_curvature = system.comm.allreduce(np.array([own, whole]))
        return float(self._whole_curvature)

    def _begin(self, slope: float | None = None) -> Step:
        """Keep what the merit function needs from the step's start. Its `slope` is by default the curvature."""
        self._length, terms, layout = 0.0, self._terms, self._system.layout
        if terms is None:
            return Step(0.0)
        self._slope = self._whole_curvature if slope is None else slope
        self._before = terms.cost(), terms.values, terms.gradient, layout.read(self._residual)[:, ADJOINT].copy()
        falls = self._falls = [*self._falls, self._whole_curvature]
        if self._price is not None or len(falls) > PATIENCE and 2 * min(falls[-PATIENCE:]) > min(falls[:-PATIENCE]):
            # A merit function that moves with the multipliers can cycle. J with a price that is kept cannot.
            wanted = 1.2 * abs(self._point.field(ADJOINT) + layout.read(self._step)[:, ADJOINT])
            self._price = wanted if self._price is None else np.maximum(wanted, self._price)
            self._norm = min(self._norms) / 2 if len(self._norms) > 1 and not self._barrier else 0.0
        self._fall = max(0, self._longest * (self._slope - self._longest * self._whole_curvature / 2))
        return Step(self._fall)

    def move(self, length: float) -> float:
        point, terms, system, length = self._point, self._terms, self._system, length * self._longest
        point.x.axpy(length - self._length, self._step)
        self._length = length
        self._evaluate()
        smooth = system.layout.read(self._residual)[:, :CONTROL]
        if terms is None or self._is_accurate:
            return -math.inf
        # As in a filter method, a step that lowers the optimality conditions' residual counts too.
        if system.comm.allreduce(np.einsum("ifk,ifk", smooth, smooth)) < self._norm**2:
            return -math.inf
        # Only the nonlinear terms depart from the step's quadratic model, so J's other terms cannot cancel.
        (cost, values, gradient, residual), step = self._before, system.layout.read(self._step)
        with np.errstate(all="ignore"):
            change, root = terms.values - values, system.gamma**0.5
            defect, adjoint = change - length * self._linear_change, point.field(ADJOINT) - length * step[:, ADJOINT]
            left, multipliers = (1 - length) * residual + defect, adjoint + step[:, ADJOINT]
            price = abs(step[:, ADJOINT]) if self._price is None else self._price
            parts = np.array(
                [
                    np.einsum("ik,ik", adjoint, change) - length * np.einsum("ik,ik", gradient, step[:, STATE]),
                    np.einsum("ik,ik", step[:, ADJOINT], defect),
                    np.einsum("ik,ik", price, abs(left) - abs(residual)),
                    -np.einsum("ik,ik", multipliers, left - residual) if self._price is not None else 0,
                    -1e-13 * np.einsum("ik,ik", abs(point.field(ADJOINT)), abs(values)),
                ]
            )
        model = length**2 / 2 * (self._whole_curvature - self._own_curvature) - length * self._slope
        rise = model + root * (terms.cost() - cost - 1e-13 * abs(cost)) + system.comm.allreduce(parts.sum())
        return float(rise) if math.isfinite(self._residual.norm()) else math.inf

    def accept(self, length: float) -> None:
        if self._barrier:
            self._barrier.advance(self._length)
        if self._price is not None and length < FORCING:
            # A price that is left from far away allows only short steps (Powell).
            self._price /= 2
        self._is_near = length == 1 and self._changes[STATE] < 0.3
        change = self._point.largest(self._system.largest_by_row(self._step)[:, STATE]) if self._terms else 0.0
        if self._terms and self._terms.adapt(length, change, self._spread):
            self._is_accurate = False
            self._evaluate()
        self._krylov.announce(f"Newton step {self.steps + 1}")

    def propose_negative_curvature(self) -> Step | None:
        """Power iteration finds where the second derivative's negative part gains most on the rest."""
        terms, system, layout = self._terms, self._system, self._system.layout
        negative: list[Term] = terms.concave_part(self._spread) if terms else []
        # If the last escape has led back to the same J, its direction was an inexact solve's.
        if not negative or (cost := self._point.state_cost()[0] + self._control_cost()) > self._cost_to_beat:
            return None
        self._cost_to_beat = cost - GAP * self._cost()
        self._linearise(Curvature.POSITIVE)
        with layout.write(self._step) as fields:
            fields[:, STATE] = 1 + np.random.default_rng(system.comm.rank).normal(size=fields[:, STATE].shape)
        before = 0.0
        for _ in range(3 * PATIENCE):
            system.multiply_terms(negative, self._step, self._residual)
            self._residual.scale(-1 / (self._residual.norm() or 1))
            self._krylov.iterate(self._residual, self._step, FORCING / 10, False, MOST_ITERATIONS)
            convex = self._step.dot(self._residual)
            system.multiply_terms(negative, self._step, self._residual)
            gain = -self._step.dot(self._residual) / (convex or 1)
            if gain > 1.01 or gain + 3 * PATIENCE * (gain - before) < 1:
                break
            before = gain
        if gain <= 1.01:
            return None
        self._linearise(Curvature.ALL)
        self._step.scale(np.sqrt(self._cost() / 10 / (convex * (gain - 1))))
        self._evaluate()
        if self._curvature() >= 0:
            return None
        self._forget()
        return self._begin(0.0)
