"""Bounds on the state as a term of Newton's method: an augmented Lagrangian.

The multiplier is penalty · (v − projection(v)) for v = y + centre/penalty. Each step moves the centre to the multiplier
and adjusts the penalty. Where the control is at a bound too, the multiplier is hardly unique, and drifts. Then both are
fixed, and the solve ends at the exact optimum for bounds that differ from the given ones by less than their tolerance.
"""

import warnings
from collections.abc import Callable
from itertools import takewhile

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..common.errors import ConvergenceError
from ..system.layout import STATE
from ..system.matrix import AllAtOnceMatrix
from ..system.stopping import FIELD_TOLERANCE, AccuracyWarning
from ..system.varying import Entries, Term
from .bounds import Box, ControlBox
from .newton import Curvature, Iterate, Newton
from .reach import unavoidable_excess

#: The bounds hold to this fraction of the state's size, unless ksp_rtol is looser.
FEASIBLE = 3e-7
#: The first penalty gives the smoothest mode this gain.
FIRST_GAIN = 10
#: The penalty changes by at most this factor in a step.
PENALTY_STEP = 3
#: It aims at steps that mispredict the multiplier by this share of its move. Beyond 1, active sets flip without end.
SURPRISE = 0.5
#: Above this many times the first penalty, the multiplier's residual counts by the penalty's root, as its energy does.
STIFF = 100
#: Once the bounds hold, the centre stops if this many steps have not halved the gap to them.
DRIFT = 4
#: The bounds cannot be met if the excess has not fallen by a tenth while the penalty has risen this many times.
FUTILE_RISE = 1e7
#: If this many steps have not halved the excess, the control's reach is tested, ever more seldom.
DOUBT = 6


class StateBox(Box):
    """lower ≤ y ≤ upper.

    Parameters
    ----------
    describe
        Given a row and a level, or None on the ranks that do not have it, says where and when that is.
    """

    name = "state_bounds"

    def __init__(
        self,
        system: AllAtOnceMatrix,
        rows: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        describe: Callable[[tuple[int, int] | None], str],
    ) -> None:
        # A mass of the size of the capacity's, since the bounds hold at nodes whatever their measure.
        super().__init__(system, rows, lower, upper, system.diagonal_of("capacity"))
        self._describe = describe

    def start(self, newton: Newton, is_guess: bool) -> None:
        """Start without a multiplier."""
        self._control = next((term for term in newton.terms if isinstance(term, ControlBox)), None)
        self._entries = Entries(self.system.rows, self.system.rows.diagonal[self.rows])
        self._weights = np.outer(self.mass, self.system.weights.control)
        self._centre = self._multiplier = self._tried = self._change = self._stiffness = np.zeros_like(self._weights)
        self._penalty, self._excesses = 0.0, list[tuple[float, float]]()
        weights = self.system.weights
        # A penalty below the target's own pull on the state cannot be expected to move it.
        self._pull = self._largest(self.system.diagonal_of("target_mass")[self.rows] / self.mass)
        self._pull *= weights.target.max() / weights.control.max()
        self._gaps, self._is_fixed, self._next_doubt = list[float](), False, DOUBT

    def _push(self, residual: PETSc.Vec, multiplier: np.ndarray, factor: float = 1.0) -> None:
        with self.system.layout.write(residual) as fields:
            self._call("push_state", factor, multiplier, fields)

    def add_residual(self, x: PETSc.Vec, residual: PETSc.Vec, length: float) -> None:
        """The multiplier follows the step."""
        self._tried = self._multiplier + length * self._change
        self._push(residual, self._tried)

    def project(self, newton: Newton) -> None:
        """Find the multiplier that the state calls for, and add its jump as far as that measures an error."""
        self._multiplier = self._tried
        if not self._penalty:
            with self.with_response(1):
                self._penalty = self._first_penalty = FIRST_GAIN / (self.answer(newton, STATE)[STATE] or 1)
        state, found = self.system.layout.read(newton.x), np.empty((len(self.rows), 5))
        self._call("judge_state", self._penalty, state, self._centre, self._multiplier, found)
        gap, excess, released = map(self._largest, found.T[:3])
        tolerance = max(FEASIBLE, newton.krylov.tolerance.rtol / 3) * self.system.field_sizes(newton.x)[STATE]
        holds = gap <= tolerance
        # A multiplier that is yet to be let go may be too small to show in the residual, and still hold the state.
        self.is_settled = holds and released <= tolerance * self._first_penalty
        self._gaps.append(gap)
        is_closing = len(self._gaps) <= DRIFT or 2 * gap < self._gaps[-1 - DRIFT]
        self._is_fixed = holds and (self._is_fixed or not is_closing)
        if newton.steps and not holds and self._is_futile(newton, excess, tolerance):
            raise ConvergenceError(f"state_bounds cannot be met. {self.furthest(newton)}")
        if newton.steps and not self._is_fixed:
            if not holds or PENALTY_STEP * gap > self._gaps[-2]:
                self._adjust_penalty(newton, *np.sqrt(self.system.comm.allreduce(found[:, 3:].sum(axis=0))))
            self._centre = self._multiplier
        self._find_jump(newton.x)
        self._counted = min(1.0, STIFF * self._first_penalty / self._penalty) ** 0.5
        self._push(newton.residual, self._change, self._counted)

    def _find_jump(self, x: PETSc.Vec) -> None:
        self._change, self._stiffness = np.empty_like(self._weights), np.empty_like(self._weights)
        state = self.system.layout.read(x)
        self._call("project_state", self._penalty, state, self._centre, self._multiplier, self._change, self._stiffness)

    def _adjust_penalty(self, newton: Newton, misprediction: float, move: float) -> None:
        """A higher penalty takes fewer steps, as long as each can be solved and its linear model holds."""
        factor = SURPRISE * move / misprediction if misprediction else PENALTY_STEP
        is_eased = self._control is not None and not self._control.is_settled
        most = 0.5 if not newton.was_solved else 1 if is_eased else PENALTY_STEP
        self._penalty *= np.clip(factor, 1 / PENALTY_STEP, most)
        if self._control and factor < 1 and self._penalty < self._first_penalty:
            # So weak a penalty is not what spoils the steps.
            self._control.ease()

    def _is_futile(self, newton: Newton, excess: float, tolerance: float) -> bool:
        """Return whether the bounds cannot be met: the penalty has risen in vain, or the control's bounds forbid it."""
        self._excesses.append((self._penalty, excess))
        stagnant = takewhile(lambda then: abs(then[1] - excess) < excess / 10, reversed(self._excesses))
        if any(self._pull <= penalty <= self._penalty / FUTILE_RISE for penalty, _ in stagnant):
            return True
        control = self._control
        if control is None or newton.steps < self._next_doubt or 2 * excess < self._excesses[-DOUBT:][0][1]:
            return False
        self._next_doubt = 3 * newton.steps // 2
        trial = self.system.layout.read(newton.x)[self.rows, STATE] + self._centre / self._penalty
        return unavoidable_excess(newton, control, self, trial - np.clip(trial, self.lower, self.upper)) > tolerance

    def complete(self, residual: PETSc.Vec) -> None:
        """Add the rest of the jump."""
        self._push(residual, self._change, 1 - self._counted)

    def derivative(self, curvature: Curvature) -> list[Term]:
        """Return the penalty's term."""
        return [Term(self._entries, self._stiffness, STATE, STATE, is_penalty=True)]

    def follow(self, step: PETSc.Vec) -> None:
        """Add to the jump how the multiplier changes along the step."""
        self._change += self._stiffness / self._weights * self.system.layout.read(step)[self.rows, STATE]

    def finish(self, newton: Newton) -> None:
        """Warn if the control would have gone on moving with the centre."""
        if not (self._is_fixed and newton.krylov.tolerance.wants_digits):
            return
        self._centre = self._multiplier
        self._find_jump(newton.x)
        newton.residual.zeroEntries()
        self._push(newton.residual, self._change)
        newton.linearise()
        newton.aside(newton.residual, 1e-3)
        move, size = (self.system.field_sizes(each)[-1] for each in (newton.step, newton.x))
        if move > FIELD_TOLERANCE * size > 0:
            digits = max(0, int(-np.log10(5 * DRIFT * move / size)))
            warnings.warn(
                f"The control may have only about {digits} correct digits, since it depends that sharply on the last "
                "digits of state_bounds. They hold, and J is accurate. Raise gamma, or set ksp_rtol to accept this.",
                AccuracyWarning,
                stacklevel=2,
            )

    def explain(self, newton: Newton) -> str:
        """Say where the state is furthest out of bounds, if it is."""
        where = "" if self.is_settled else self.furthest(newton)
        return where and f"{where} If that is near enough, set ksp_rtol: they then hold only to it."

    def furthest(self, newton: Iterate) -> str:
        """Say where the state is furthest out of bounds."""
        state, comm = self.system.layout.read(newton.x)[self.rows, STATE], self.system.comm
        excess = np.nan_to_num(abs(state - np.clip(state, self.lower, self.upper)))
        largest, owner = comm.allreduce((excess.max(initial=0), comm.rank), op=MPI.MAXLOC)
        if not largest:
            return ""
        row, level = np.unravel_index(excess.argmax(), excess.shape) if comm.rank == owner else (0, 0)
        place = comm.bcast(self._describe((self.rows[row], int(level)) if comm.rank == owner else None), root=owner)
        return (
            f"The state stays {largest / self.system.gamma**0.5:.3g} beyond state_bounds {place}. Widen them or "
            "the control's bounds there, start them later, or bring the control nearer."
        )
