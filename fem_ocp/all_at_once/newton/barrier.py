"""The slacks and multipliers of a primal-dual interior-point method, with a proximal method of multipliers.

The proximal term caps the stiffness with which the state is held, which the multigrid needs. Steps are solved for only
roughly, so a slack or a multiplier that would cross zero is stopped short by itself, and the others go on.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ...common.tolerances import FEASIBLE
from ...kernels import compiled
from ..system.layout import CONTROL, STATE
from ..system.varying import Entries, Term
from .bounds import Box
from .iterate import Iterate

#: Each step aims at this share of the duality gap (σ), and keeps at least this share of each slack and multiplier.
CENTRING = 0.3
#: The share where a free control answers every bound of a linear equation. Elsewhere so long a stride costs more steps.
BOLD_CENTRING = 0.15
#: The first penalty gives the smoothest mode this gain.
FIRST_GAIN = 1e5
#: Where the barrier's stiffness has this gain, half of the squared residual is put down to stiffness.
STIFF_GAIN = 100
#: At least this share of the squared residual counts as an error in the fields.
LEAST_ERROR_SHARE = 1e-12
#: A damped step may overshoot by this share of what another step may.
DAMPED_OVERSHOOT = 1e-3
#: A step that overshoots too much is shortened by this factor.
BACKTRACK = 0.6


class _Bound:
    """The inequality sign · (field − values) ≥ 0: a box's lower bound for sign 1, and its upper bound for −1."""

    def __init__(self, box: Box, sign: int) -> None:
        self.box = box
        self.sign = sign
        self.values = np.array(box.lower if sign > 0 else box.upper, order="C")
        self.measure = box.system.comm.allreduce(self.weights.sum())

    @property
    def weights(self) -> np.ndarray:
        """The quadrature weights (row, level), which are zero where the bound is infinite."""
        return np.asarray(np.outer(self.box.mass, self.box.system.weights.control) * np.isfinite(self.values))

    def distance(self, point: Iterate) -> np.ndarray:
        """Return how far x is inside the bound, as (row, level), or zero where the bound is infinite."""
        return np.nan_to_num(self.sign * (point.field(self.box.field)[self.box.rows] - self.values), posinf=0)

    def squared_violation(self, point: Iterate) -> float:
        """Return this rank's part of the integral of the squared excess."""
        return np.sum(self.weights * np.minimum(self.distance(point), 0) ** 2)

    def tighten(self, margin: float) -> None:
        """Move the bound inwards."""
        self.values += self.sign * margin


class _Side:
    """A bound's positive slack and multiplier, which start with a given `product`. kernels/barrier.c works on them."""

    def __init__(self, bound: _Bound, slack: np.ndarray, product: float) -> None:
        box, layout = bound.box, bound.box.system.layout
        self.bound = bound
        self.box = box
        self.multiplier = product / slack
        self._struct = compiled.Side(
            rows=box.rows.astype(np.int32),
            bound=bound.values,
            mass=box.mass,
            alpha=box.system.weights.control,
            slack=slack,
            multiplier=self.multiplier,
            widening=0 * slack,
            rise=0 * slack,
            steady=bound.values.shape[1] == 1,
            levels=layout.levels,
            stride=layout.fields * layout.levels,
            offset=box.field * layout.levels,
            sign=bound.sign,
        )

    def run(self, kernel: str, *arguments: Any) -> None:
        """Run a kernel on all rows."""
        self.box.system.kernels.over_rows(f"{kernel}_side", *self.multiplier.shape, self._struct, *arguments)

    def sum(self, kernel: str, argument: Any) -> float:
        """Run a kernel that gives a number for each row, and return the sum over all ranks."""
        by_row = np.empty(len(self.box.rows))
        self.run(kernel, argument, by_row)
        return float(self.box.system.comm.allreduce(by_row.sum()))

    def force(self, point: Iterate) -> np.ndarray:
        """Return the weighted multiplier where x breaks the bound, positive for an upper bound."""
        bound = self.bound
        return -bound.sign * bound.weights * self.multiplier * (bound.distance(point) < 0)


def _first_slack(bound: _Bound, point: Iterate, cost: float, compliance: float) -> np.ndarray:
    """Return the distance to the bound, but no less than the largest excess, or than a change worth `cost` in J."""
    box = bound.box
    if box.field == STATE:
        least = np.sqrt(cost / bound.measure * compliance)
    else:
        change = np.sqrt(cost / bound.measure)
        least = np.clip((box.upper - box.lower) / 2, FEASIBLE * change, change)
    least = np.maximum(least, box.violation(point))
    return np.ascontiguousarray(np.maximum(bound.distance(point), least))


class Barrier:
    """The slacks and multipliers of `boxes`, from x on.

    Parameters
    ----------
    cost
        The size of J.
    compliance
        How far a uniform unit force moves the bounded state, if the control is free.
    is_damped
        Whether steps are shortened until hardly any slack or multiplier is stopped short.

    Attributes
    ----------
    is_bold
        Whether it takes long strides.
    gap
        The duality gap, by which J may lie above its least.
    floor
        The gap that is aimed at, once it cannot be lowered any more.
    margin_cost
        What J loses by `keep_margin`.
    penalty
        The most stiffness with which the state is held, as a multiple of 1/compliance.
    terms
        That stiffness, as terms of the matrix.
    """

    def __init__(self, point: Iterate, boxes: list[Box], cost: float, compliance: float, is_damped: bool) -> None:
        system = point.system
        self.is_damped = is_damped
        self.is_bold = not (is_damped or point.nonlinearity or any(box.field == CONTROL for box in boxes))
        self._centring = BOLD_CENTRING if self.is_bold else CENTRING
        self.gap = 0.0
        self.floor = 0.0
        self.margin_cost = 0.0
        self.penalty = FIRST_GAIN
        self.terms: list[Term] = []
        self._point = point
        self._compliance = compliance
        self._margin = 0.0
        self._target_gap_per_side = 0.0

        bounds = [_Bound(box, sign) for box in boxes for sign in (1, -1)]
        bounds = [bound for bound in bounds if bound.measure]
        squared_violation = system.comm.allreduce(sum(bound.squared_violation(point) for bound in bounds))
        cost = max(cost, squared_violation / compliance)
        self._sides: list[_Side] = []
        for bound in bounds:
            slack = _first_slack(bound, point, cost, compliance)
            self._sides.append(_Side(bound, slack, cost / bound.measure))
        self._state_sides = [side for side in self._sides if side.box.field == STATE]
        self._entries = {box: Entries(system.rows, system.rows.diagonal[box.rows]) for box in boxes}

    def measure_gap(self) -> None:
        """Set `gap` for x as it is now."""
        x = self._point.system.layout.read(self._point.x)
        self.gap = float(sum(side.sum("measure", x) for side in self._sides))

    def keep_margin(self, margin: float, most_cost: float) -> None:
        """Aim this far inside the state's bounds, or as far as costs J `most_cost`. To hit them takes more cycles."""
        local_price = sum(np.vdot(side.bound.weights, side.multiplier) for side in self._state_sides)
        price = self._point.system.comm.allreduce(local_price)
        affordable = max(0, most_cost) / (price or 1)
        margin = min(max(margin, self._margin), affordable)
        for side in self._state_sides:
            side.bound.tighten(margin - self._margin)
        self._margin = margin
        self.margin_cost = price * margin
        self.measure_gap()

    def complete(self, residual: PETSc.Vec) -> float:
        """Turn the residual into the step's right-hand side, and set `terms` and the control's response.

        Return the share of its norm that does not come from stiffness, and so stands for an error in the fields.
        """
        system = self._point.system
        target_gap = self.floor or self._centring * self.gap
        self._target_gap_per_side = target_gap / len(self._sides)
        self.terms = []
        stiff_squares = 0.0
        with system.layout.write(residual) as load:
            for box, entries in self._entries.items():
                stiffness = self._eliminate(box, load)
                if box.field == CONTROL:
                    assert system.response is not None
                    system.response[box.rows] = 1 / (1 + stiffness)
                    load[:, CONTROL] *= system.response
                elif self._state_sides:
                    squares = np.empty(len(box.rows))
                    self._state_sides[0].run("weigh", STIFF_GAIN / self._compliance, load, stiffness, squares)
                    stiff_squares = squares.sum()
                    self.terms = [Term(entries, stiffness, STATE, STATE, is_penalty=True)]
        stiff_share = system.comm.allreduce(stiff_squares) / (residual.norm() ** 2 or 1)
        return float(np.sqrt(max(LEAST_ERROR_SHARE, 1 - stiff_share)))

    def follow(self, step: PETSc.Vec) -> float:
        """Find how slacks and multipliers change with a step, and return how much of it they allow."""
        layout = self._point.system.layout
        for side in self._sides:
            side.run("follow", self._proximal_weight(side.box), layout.read(step))
        allowed = self._target_gap_per_side**2
        if self.is_damped:
            allowed *= DAMPED_OVERSHOOT
        length = 1.0
        while self._overshoot(length) > allowed:
            length *= BACKTRACK
        return length

    def advance(self, length: float) -> None:
        """Move the slacks and multipliers by this multiple of the step."""
        for side in self._sides:
            side.run("advance", float(length), self._centring)

    def forces(self) -> np.ndarray:
        """Return the multipliers (row, level) of the state's bounds where it breaks them, positive for the upper."""
        return np.asarray(sum(side.force(self._point) for side in self._state_sides))

    def _proximal_weight(self, box: Box) -> float:
        """Return how far a bound gives way to a unit change of its multiplier. The control's bounds do not."""
        return float(self._compliance / self.penalty) if box.field == STATE else 0.0

    def _eliminate(self, box: Box, load: np.ndarray) -> np.ndarray:
        """Eliminate a box's slacks and multipliers from the step: add to `load`, and return their stiffness."""
        stiffness = np.zeros((len(box.rows), box.system.layout.levels))
        for side in self._sides:
            if side.box is box:
                target_product = float(self._target_gap_per_side / side.bound.measure)
                side.run("aim", target_product, self._proximal_weight(box), load, stiffness)
        return stiffness

    def _overshoot(self, length: float) -> float:
        """Return a measure of how far this multiple of the step would take slacks and multipliers across zero."""
        return sum(side.sum("overshoot", length) * side.bound.measure for side in self._sides)
