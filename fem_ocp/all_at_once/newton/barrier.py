"""Bounds by a primal-dual interior-point method, with a proximal method of multipliers for the state's.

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
#: The first penalty gives the smoothest mode this gain.
FIRST_GAIN = 1e5


class _Side:
    """sign · (field − bound) = slack > 0, with a multiplier. kernels/barrier.c works on them."""

    def __init__(self, box: Box, sign: int) -> None:
        self.box, self.sign, self._bound = box, sign, np.array(box.lower if sign > 0 else box.upper, order="C")
        self.measure = box.system.comm.allreduce(self.weights.sum())

    @property
    def weights(self) -> np.ndarray:
        return np.asarray(np.outer(self.box.mass, self.box.system.weights.control) * np.isfinite(self._bound))

    def distance(self, point: Iterate) -> np.ndarray:
        return np.nan_to_num(self.sign * (point.field(self.box.field)[self.box.rows] - self._bound), posinf=0)

    def start(self, slack: np.ndarray, product: float) -> None:
        box, layout, self.multiplier = self.box, self.box.system.layout, product / slack
        self._struct = compiled.Side(
            rows=box.rows.astype(np.int32),
            bound=self._bound,
            mass=box.mass,
            alpha=box.system.weights.control,
            slack=slack,
            multiplier=self.multiplier,
            widening=0 * slack,
            rise=0 * slack,
            steady=self._bound.shape[1] == 1,
            levels=layout.levels,
            stride=layout.fields * layout.levels,
            offset=box.field * layout.levels,
            sign=self.sign,
        )

    def tighten(self, margin: float) -> None:
        self._bound += self.sign * margin

    def run(self, kernel: str, *arguments: Any) -> None:
        self.box.system.kernels.over_rows(f"{kernel}_side", *self.multiplier.shape, self._struct, *arguments)

    def sum(self, kernel: str, argument: Any) -> float:
        self.run(kernel, argument, by_row := np.empty(len(self.box.rows)))
        return float(self.box.system.comm.allreduce(by_row.sum()))


class Barrier:
    """The slacks and multipliers of `boxes`, from x on.

    Parameters
    ----------
    cost
        The size of J.
    compliance
        How far a uniform unit force moves the bounded state, if the control is free.
    is_cautious
        Whether steps are shortened until hardly any slack or multiplier is stopped short.

    Attributes
    ----------
    gap
        The duality gap, by which J may lie above its least.
    floor
        The gap that is aimed at, once it cannot be lowered any more.
    forgone
        What J loses by `back_off`.
    penalty
        The most stiffness with which the state is held, as a multiple of 1/compliance.
    """

    def __init__(self, point: Iterate, boxes: list[Box], cost: float, compliance: float, is_cautious: bool) -> None:
        self._point, self._compliance, self.penalty, self.floor = point, compliance, FIRST_GAIN, 0.0
        self.is_cautious, self.forgone, self._margin = is_cautious, 0.0, 0.0
        system = point.system
        self._sides = [side for box in boxes for sign in (1, -1) if (side := _Side(box, sign)).measure]
        broken = [side.weights * np.minimum(side.distance(point), 0) ** 2 for side in self._sides]
        cost = max(cost, system.comm.allreduce(sum(map(np.sum, broken))) / compliance)
        for side in self._sides:
            box = side.box
            length = np.sqrt(cost / side.measure * (compliance if box.field == STATE else 1))
            if box.field == CONTROL:
                length = np.clip((box.upper - box.lower) / 2, FEASIBLE * length, length)
            slack = np.maximum(side.distance(point), np.maximum(length, box.violation(point)))
            side.start(np.ascontiguousarray(slack), cost / side.measure)
        self._entries = {box: Entries(system.rows, system.rows.diagonal[box.rows]) for box in boxes}

    def measure(self) -> float:
        """Set `gap` for x as it is now, and return it."""
        self.gap = sum(side.sum("measure", self._point.system.layout.read(self._point.x)) for side in self._sides)
        self._yields = {STATE: float(self._compliance / self.penalty), CONTROL: 0.0}
        return float(self.gap)

    def back_off(self, margin: float, most: float) -> None:
        """Aim this far inside the state's bounds, or as far as costs J `most`. To hit them takes many more cycles."""
        sides, comm = [side for side in self._sides if side.box.field == STATE], self._point.system.comm
        price = comm.allreduce(sum(np.vdot(side.weights, side.multiplier) for side in sides))
        margin = min(max(margin, self._margin), max(0, most) / (price or 1))
        for side in sides:
            side.tighten(margin - self._margin)
        self._margin, self.forgone = margin, price * margin
        self.measure()

    def complete(self, residual: PETSc.Vec) -> float:
        """Turn the residual into the step's right-hand side, and set `terms` and the control's response.

        Return the share of its norm that does not come from stiffness, and so stands for an error in the fields.
        """
        system, self.terms, stiff = self._point.system, list[Term](), 0.0
        self._aim = (self.floor or CENTRING * self.gap) / len(self._sides)
        with system.layout.write(residual) as load:
            for box, entries in self._entries.items():
                stiffness = np.zeros((len(box.rows), system.layout.levels))
                for side in (side for side in self._sides if side.box is box):
                    side.run("aim", float(self._aim / side.measure), self._yields[box.field], load, stiffness)
                if box.field == CONTROL:
                    assert system.response is not None
                    system.response[box.rows] = 1 / (1 + stiffness)
                    load[:, CONTROL] *= system.response
                    continue
                held = load[box.rows, STATE]
                stiff = np.einsum("ik,ik,ik", held, held, stiffness / (stiffness + 100 / self._compliance))
                stiffness *= box.mass[:, None]
                stiffness *= system.weights.control
                self.terms = [Term(entries, stiffness, STATE, STATE, is_penalty=True)]
        return float(np.sqrt(max(1e-12, 1 - system.comm.allreduce(stiff) / (residual.norm() ** 2 or 1))))

    def follow(self, step: PETSc.Vec) -> float:
        """Find how slacks and multipliers change with a step, and return how much of it they allow."""
        system, length = self._point.system, 1.0
        for side in self._sides:
            side.run("follow", self._yields[side.box.field], system.layout.read(step))
        allowed = 1e-3**self.is_cautious * self._aim**2
        while sum(side.sum("overshoot", length) * side.measure for side in self._sides) > allowed:
            length *= 0.6
        return length

    def advance(self, length: float) -> None:
        """Take that much of the step."""
        for side in self._sides:
            side.run("advance", float(length), CENTRING)

    def forces(self) -> np.ndarray:
        """Return the multipliers (row, level) of the state's bounds where it breaks them, positive for the upper."""
        sides = [side for side in self._sides if side.box.field == STATE]
        return np.asarray(sum(-s.sign * s.weights * s.multiplier * (s.distance(self._point) < 0) for s in sides))
