"""Bounds by a primal-dual interior-point method, with a proximal method of multipliers for the state's.

The proximal term caps the stiffness with which the state is held, which the multigrid needs. Steps are solved for only
roughly, so a slack or a multiplier that would cross zero is stopped short by itself, and the others go on.
"""

import numpy as np
from petsc4py import PETSc

from ..system.layout import CONTROL, STATE
from ..system.varying import Entries, Term
from .bounds import Box
from .iterate import FEASIBLE, Iterate

#: Each step aims at this share of the duality gap (σ), and keeps at least this share of each slack and multiplier.
CENTRING = 0.3
#: The first penalty gives the smoothest mode this gain.
FIRST_GAIN = 1e5


class _Side:
    """sign · (field − bound) = slack > 0, with a multiplier. Arrays are (row, level). No bound weighs zero."""

    def __init__(self, box: Box, sign: int) -> None:
        self.box, self.sign, bound = box, sign, box.lower if sign > 0 else box.upper
        self._is_bounded = np.isfinite(bound)
        self._bound = np.where(self._is_bounded, bound, 0)
        self.weights = np.outer(box.mass, box.system.weights.control) * self._is_bounded
        self.measure = box.system.comm.allreduce(self.weights.sum())
        self.slack = self.multiplier = self.weights

    def of(self, fields: np.ndarray) -> np.ndarray:
        return np.asarray(self.sign * fields[self.box.rows, self.box.field])

    def distance(self, fields: np.ndarray) -> np.ndarray:
        return np.asarray((self.of(fields) - self.sign * self._bound) * self._is_bounded)

    def linearise(self, fields: np.ndarray, compliance: float) -> float:
        """Return this rank's part of the duality gap, in which a slack that is not the distance counts too."""
        self._compliance, self._mismatch = compliance, (self.distance(fields) - self.slack) * self._is_bounded
        self._divisor = self._is_bounded / (self.slack + compliance * self.multiplier)
        self.stiffness = self.multiplier * self._divisor
        return float(np.einsum("ik,ik,ik", self.weights, self.multiplier, self.slack + abs(self._mismatch)))

    def aim(self, gap: float) -> np.ndarray:
        """Return the force of the multiplier that would give this gap if the field stood still."""
        self._product = gap / self.measure
        self._rise = (self._product - self.multiplier * (self.slack + self._mismatch)) * self._divisor
        return np.asarray(self.sign * self.weights * (self.multiplier + self._rise))

    def follow(self, step: np.ndarray) -> None:
        change = self.of(step) * self._is_bounded
        self._rise -= self.stiffness * change
        self._widening = change + self._mismatch + self._compliance * self._rise

    def overshoot(self, length: float) -> float:
        """Return the weighted squares of how far products of slack and multiplier would have to be held back."""
        slack, multiplier = self.slack + length * self._widening, self.multiplier + length * self._rise
        held = np.minimum(np.minimum(slack * self.multiplier, multiplier * self.slack), 0) / self._product
        return float(np.einsum("ik,ik,ik", self.weights, held, held) / self.measure)

    def advance(self, length: float) -> None:
        for values, change in ((self.slack, self._widening), (self.multiplier, self._rise)):
            values += np.maximum(length * change, (CENTRING - 1) * values)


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
    penalty
        The most stiffness with which the state is held, as a multiple of 1/compliance.
    """

    def __init__(self, point: Iterate, boxes: list[Box], cost: float, compliance: float, is_cautious: bool) -> None:
        self._point, self._compliance, self.penalty, self.floor = point, compliance, FIRST_GAIN, 0.0
        self.is_cautious = is_cautious
        system, fields = point.system, point.system.layout.read(point.x)
        self._sides = [side for box in boxes for sign in (1, -1) if (side := _Side(box, sign)).measure]
        broken = [side.weights * np.minimum(side.distance(fields), 0) ** 2 for side in self._sides]
        cost = max(cost, system.comm.allreduce(sum(map(np.sum, broken))) / compliance)
        for side in self._sides:
            box = side.box
            length = np.sqrt(cost / side.measure * (compliance if box.field == STATE else 1))
            if box.field == CONTROL:
                length = np.clip((box.upper - box.lower) / 2, FEASIBLE * length, length)
            side.slack = np.maximum(side.distance(fields), np.maximum(length, box.violation(point)))
            side.multiplier = cost / side.measure / side.slack
        self._entries = {box: Entries(system.rows, system.rows.diagonal[box.rows]) for box in boxes}

    def measure(self) -> float:
        """Set `gap` for x as it is now, and return it."""
        system, fields = self._point.system, self._point.system.layout.read(self._point.x)
        compliance = {STATE: self._compliance / self.penalty, CONTROL: 0.0}
        self.gap = system.comm.allreduce(
            sum(side.linearise(fields, compliance[side.box.field]) for side in self._sides)
        )
        return float(self.gap)

    def complete(self, residual: PETSc.Vec) -> float:
        """Turn the residual into the step's right-hand side, and set `terms` and the control's response.

        Return the share of its norm that does not come from stiffness, and so stands for an error in the fields.
        """
        system, self.terms, stiff = self._point.system, list[Term](), 0.0
        with system.layout.write(residual) as load:
            for box, entries in self._entries.items():
                stiffness = np.zeros((len(box.rows), system.layout.levels))
                for side in (side for side in self._sides if side.box is box):
                    load[box.rows, box.field] += side.aim((self.floor or CENTRING * self.gap) / len(self._sides))
                    stiffness += side.stiffness
                if box.field == CONTROL:
                    assert system.response is not None
                    system.response[box.rows] = 1 / (1 + stiffness)
                    load[:, CONTROL] *= system.response
                    continue
                gain = stiffness * self._compliance / 100
                stiff = np.sum(load[box.rows, STATE] ** 2 * gain / (1 + gain))
                stiffness *= np.outer(box.mass, system.weights.control)
                self.terms = [Term(entries, stiffness, STATE, STATE, is_penalty=True)]
        return float(np.sqrt(max(1e-12, 1 - system.comm.allreduce(stiff) / (residual.norm() ** 2 or 1))))

    def follow(self, step: PETSc.Vec) -> float:
        """Find how slacks and multipliers change with a step, and return how much of it they allow."""
        system, length = self._point.system, 1.0
        for side in self._sides:
            side.follow(system.layout.read(step))
        while system.comm.allreduce(sum(side.overshoot(length) for side in self._sides)) > 1e-3**self.is_cautious:
            length *= 0.6
        return length

    def advance(self, length: float) -> None:
        """Take that much of the step."""
        for side in self._sides:
            side.advance(length)

    def forces(self) -> np.ndarray:
        """Return the multipliers (row, level) of the state's bounds where it breaks them, positive for the upper."""
        fields, sides = self._point.system.layout.read(self._point.x), [s for s in self._sides if s.box.field == STATE]
        return np.asarray(sum(-s.sign * s.weights * s.multiplier * (s.distance(fields) < 0) for s in sides))
