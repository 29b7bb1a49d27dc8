"""The quadratic program of one SQP iteration: its units, its convex Hessian, its boxes and its rows."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..common.collective import on_root
from ..common.stages import Change, Rows
from ..common.tolerances import FEASIBLE, FIELD_TOLERANCE, GAP
from .condensed import condensed_answer
from .convexity import STIFFENINGS, Convex, Squares, convexified, positive_part
from .program import NEGLIGIBLE_EXCESS, Answer, Box, Program, Quadratic
from .protocols import Expansion, StagedProblem
from .riccati import Riccati
from .units import choose_units

LOWER, UPPER, RAMP = range(3)
#: An active limit is stiffened with this multiple of its multiplier.
STIFFNESS_PER_MULTIPLIER = 10
#: A direction of negative curvature is so long that its curvature is the size of J over this. J then falls by a tenth.
SADDLE_DIVISOR = 5
#: The search for the soft limits that a step breaks gives up after this many programs.
MOST_SOFT_ROUNDS = 5
#: Amplitudes cancel if their separate effects on J exceed their joint effect by this factor.
CANCELLING = 1e3
#: The relative rounding error of each of those separate effects.
EFFECT_ROUNDING = 1e-13


class Subproblem:
    """The quadratic program of a staged problem's `expansion`. One rank solves it for all.

    Parameters
    ----------
    sizes, cost
        The sizes of each actuator's amplitudes and of J, so far.
    last
        The last iteration's answer, which tells the active limits. Without one, the Gauss–Newton Hessian is used.
    """

    def __init__(
        self,
        problem: StagedProblem,
        expansion: Expansion,
        sizes: np.ndarray,
        cost: float,
        last: Answer | None,
        is_quadratic: bool,
    ) -> None:
        self.expansion = expansion
        self._problem = problem
        self._comm = problem.comm
        self._stages = expansion.stages
        self._actuators = expansion.actuators
        self._last = last
        self._is_quadratic = is_quadratic
        self.now: Change = problem.split(expansion.point.x)
        self._changes = self._actuators.changes(self.now.amplitudes)
        self._slopes = expansion.limit_slopes()
        expansion.choose_rows(None, NEGLIGIBLE_EXCESS)
        self.rows: Rows = expansion.rows()
        self._soft = Squares(*expansion.soft_rows())
        arguments = expansion.cost_hessian, expansion.gradient, self.rows, self._actuators, self.now, sizes, cost
        self.units = on_root(self._comm, lambda: choose_units(self._stages, *arguments))
        self._curvature = None if is_quadratic or last is None else expansion.curvature
        self._convex_hessian: Convex | None = None
        self._program: Program | None = None
        self._radius: Change | None = None

    def _own_rows(self, kind: int, sign: np.ndarray | int, chosen: np.ndarray) -> Rows:
        """Return the rows of some of the actuators' own limits, in the amplitudes' units."""
        layout, actuators = self._stages.layout, self._actuators
        stage, number = np.nonzero(chosen)
        sign = np.broadcast_to(sign, chosen.shape)[chosen]
        rows = np.arange(len(stage))
        vectors = np.zeros((len(stage), layout.size))
        vectors[rows, layout.amplitude.start + number] = sign
        slopes = self._slopes[:, kind, stage, number].T
        if kind == RAMP:
            vectors[rows, layout.previous.start + number] = -sign
            vectors[:, layout.constant] = -slopes
            room = actuators.change_limits[chosen] - sign * self._changes[chosen]
        else:
            vectors[:, layout.constant] = -sign[:, None] * slopes
            room = sign * ((actuators.lower, actuators.upper)[kind] - self.now.amplitudes)[chosen]
        units = self.units.amplitudes[number]
        return Rows(stage, vectors / units[:, None], room / units)

    @cached_property
    def _moves(self) -> np.ndarray:
        """A mask (kind, step, actuator) of the limits that depend on a Constant, and so are rows and no box."""
        return np.asarray(self._slopes.any(axis=0))

    @cached_property
    def _firm(self) -> Rows:
        """The rows of the actuators' own limits that depend on a Constant."""
        kinds = (LOWER, -1), (UPPER, 1), (RAMP, -1), (RAMP, 1)
        return _joined([self._own_rows(kind, sign, self._moves[kind]) for kind, sign in kinds])

    @cached_property
    def _held(self) -> Squares:
        """The limits that held in the last answer, and that the point is on or near."""
        last, layout, cost = self._last, self._stages.layout, self.units.cost
        assert last is not None
        parts = [self._own_rows(kind, sign, last.held_amplitudes == sign) for kind, sign in ((LOWER, -1), (UPPER, 1))]
        parts.append(self._own_rows(RAMP, last.held_ramps, last.held_ramps != 0))
        if len(last.firm_multipliers) == len(self._firm.room):
            parts.append(_chosen(self._firm, last.firm_multipliers > FIELD_TOLERANCE * cost))
        for side, sign in enumerate((-1, 1)):
            numbers = np.flatnonzero(last.held_constants == sign)
            vectors = sign * np.eye(layout.size)[layout.constant.start + numbers] / self.units.constants[numbers, None]
            room = sign * (self._problem.constant_bounds[side] - self.now.constants) / self.units.constants
            parts.append(Rows(np.zeros(len(numbers), int), vectors, room[numbers]))
        own = _joined(parts)
        own = _chosen(own, own.room <= FIELD_TOLERANCE)  # the others were the trust region's
        multipliers = np.pad(last.cost_multipliers, (0, len(self.rows.room) - len(last.multipliers)))
        holds = multipliers > FIELD_TOLERANCE * multipliers.max(initial=0)
        weights = np.append(np.full(len(own.room), cost), STIFFNESS_PER_MULTIPLIER * multipliers[holds])
        return Squares(_joined([own, _chosen(self.rows, holds)]), weights)

    @cached_property
    def _rates(self) -> Squares:
        """As much of the rates' terms as a sum of squares can have without losing the other terms' digits."""
        weights, units = self._actuators.change_weights, self.units
        rows = self._own_rows(RAMP, 1, weights > 0)
        rows.vectors[:, self._stages.layout.constant] = 0
        scaled = np.minimum(weights * units.amplitudes**2, STIFFENINGS[-1] * units.cost)[weights > 0]
        return Squares(rows._replace(room=-(self._changes / units.amplitudes)[weights > 0]), scaled)

    @property
    def _convex(self) -> Convex:
        """The program's convex Hessian, which is made when it is first needed."""
        if self._convex_hessian is None:
            self._convex_hessian = self._convexify()
        return self._convex_hessian

    def _convexify(self) -> Convex:
        cost = self.expansion.cost_hessian
        if self._curvature is None:
            return Convex(cost if self._is_quadratic else positive_part(cost, self.units))
        return convexified(self._stages, cost, self._curvature, self._held, self._rates, self.units)

    def _quadratic(self, radius: Change) -> Quadratic:
        actuators, now, convex = self._actuators, self.now, self._convex
        gradient = self.expansion.gradient
        change_weights = actuators.change_weights.copy()
        if convex.stiffening:
            gradient = gradient.plus(self._held.gradient(self._stages), convex.stiffening)
            gradient = gradient.plus(self._rates.gradient(self._stages))
            numbers = np.nonzero(change_weights)[1]
            change_weights[change_weights > 0] -= self._rates.weights / self.units.amplitudes[numbers] ** 2
        lower = np.where(self._moves[LOWER], -np.inf, actuators.lower)
        upper = np.where(self._moves[UPPER], np.inf, actuators.upper)
        ramps = np.where(self._moves[RAMP], np.inf, actuators.change_limits)
        return Quadratic(
            stages=self._stages,
            hessian=convex.hessian,
            gradient=gradient,
            change_weights=change_weights.clip(0),
            changes=self._changes,
            constants=_box(self._problem.constant_bounds, now.constants, radius.constants),
            amplitudes=_box((lower, upper), now.amplitudes, radius.amplitudes),
            ramps=Box(-ramps - self._changes, ramps - self._changes),
            firm=self._firm,
        )

    def _first_answer(self, radius: Change, rows: Rows) -> Answer:
        """Return the answer that knows no soft limits but the broken ones."""
        if self._program is None or radius is not self._radius:
            quadratic = self._quadratic(radius)
            if not len(rows.room) and (answer := condensed_answer(quadratic, self.units)):
                return answer
            self._program = Program(quadratic, self.units)
            self._radius = radius
        return self._program.solve(rows)

    def _solved_on_root(self, radius: Change, rows: Rows) -> Answer:
        answer = self._with_soft_limits(self._first_answer(radius, rows), radius, rows)
        if self._convex.stiffening:  # the stiffening is no part of J
            held = self._held
            after = self._moved(held.rows, answer.step)
            answer.decrease -= self._convex.stiffening * held.weights @ (after * (held.rows.room - after / 2))
            if answer.decrease < -GAP * self.units.cost and (rows.room >= -FEASIBLE).all():
                # The step has been drawn uphill to limits that no longer hold. Gauss–Newton needs no stiffening.
                self._convex_hessian = Convex(positive_part(self.expansion.cost_hessian, self.units))
                self._program = None
                return self._solved_on_root(radius, rows)
        return answer

    def _moved(self, rows: Rows, step: Change) -> np.ndarray:
        """Return how far a step moves some rows."""
        return np.asarray(np.einsum("ri,ri->r", rows.vectors, self._stages.response(step)[rows.stage]))

    def _with_soft_limits(self, first: Answer, radius: Change, rows: Rows) -> Answer:
        """Return the answer that pays for the soft limits which its step breaks, by a semismooth Newton method.

        J's expansion knows nothing of them, so the `first` answer may run far into a stiff one.
        """
        soft, answer = self._soft, first
        counted = np.zeros(len(soft.weights), bool)
        for _ in range(MOST_SOFT_ROUNDS if len(counted) else 0):
            if answer.restores:
                break
            is_broken = self._moved(soft.rows, answer.step) > soft.rows.room
            if np.array_equal(is_broken, counted):
                return answer
            counted = is_broken
            paid = Squares(_chosen(soft.rows, counted), soft.weights[counted])
            answer = Program(self._with_squares(self._quadratic(radius), paid), self.units).solve(rows)
            answer.decrease -= paid.weights @ paid.rows.room**2 / 2
        return first

    def _with_squares(self, quadratic: Quadratic, squares: Squares) -> Quadratic:
        gradient = quadratic.gradient.plus(squares.gradient(self._stages))
        return replace(quadratic, hessian=squares.added_to(quadratic.hessian), gradient=gradient)

    def solve(self, radius: Change) -> Answer:
        """Solve the program within a trust region, adding the state's bounds until the step breaks none."""
        while True:
            answer = on_root(self._comm, lambda: self._solved_on_root(radius, self.rows))
            if not self.expansion.choose_rows(answer.step, NEGLIGIBLE_EXCESS + answer.excess):
                return answer
            self.rows = self.expansion.rows()

    def corrected(self, radius: Change, step: Change, room: np.ndarray) -> Answer:
        """Solve the program again for the `room` that a step has really left: Fletcher's second-order correction."""
        moved = self._moved(self.rows, step)
        return on_root(self._comm, lambda: self._solved_on_root(radius, self.rows._replace(room=room + moved)))

    def negative_curvature(self, answer: Answer) -> Change | None:
        """Return a direction of negative curvature that keeps the active limits, if there is any."""
        if self._curvature is None:  # the search has ended where it began
            self._last, self._curvature = answer, self.expansion.curvature
            self._convex_hessian = None

        def find() -> Change | None:
            if (direction := self._convex.descent) is None:
                return None
            exact = self.expansion.cost_hessian + self._curvature
            curvature = direction.dot(self._stages.hessian_action(exact, direction))
            if curvature < 0:
                return direction.times(np.sqrt(self.units.cost / SADDLE_DIVISOR / -curvature))
            return None

        return on_root(self._comm, find)

    def remaining_step(self, step: Change, gradient: Change) -> np.ndarray | None:
        """Return a bound on what is left after a step that ends with this gradient, if the Hessian has an inverse."""

        def find() -> np.ndarray | None:
            hessian = self.expansion.cost_hessian
            gradient_change = gradient.plus(self.expansion.gradient, -1)
            unpredicted = gradient_change.plus(self._stages.hessian_action(hessian, step), -1)
            factors = Riccati(self._stages, hessian)
            if factors.descent is not None or self._stages.is_periodic:
                return None
            return factors.solve(unpredicted.amplitudes)

        return on_root(self._comm, find)

    def cancellation(self) -> float:
        """Return the rounding error of J that comes of amplitudes whose effects cancel."""
        hessian, amplitudes = self.expansion.cost_hessian, self.now.amplitudes
        alone = self._stages.lasting_responses()[:, :, len(self.now.constants) :] * abs(amplitudes).max(axis=0)
        change = Change(0 * self.now.constants, amplitudes)
        together = change.dot(self._stages.hessian_action(hessian, change))
        separately = abs(alone * (hessian @ alone)).sum()
        return float(EFFECT_ROUNDING * max(0, separately - CANCELLING * together))


def _box(bounds: tuple[np.ndarray, np.ndarray], now: np.ndarray, radius: np.ndarray) -> Box:
    """Return how far some variables may change within both their bounds and the trust region."""
    lower, upper = bounds
    return Box(np.clip(lower - now, -radius, radius), np.clip(upper - now, -radius, radius))


def _joined(parts: list[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def _chosen(rows: Rows, is_chosen: np.ndarray) -> Rows:
    return Rows(*(part[is_chosen] for part in rows))
