"""The right-hand side of the all-at-once system: the model's affine parts at the known part of the state."""

from collections import defaultdict

import numpy as np
from petsc4py import PETSc

from ...all_at_once.system.layout import ADJOINT, STATE
from ...forms import derivatives
from .parts import Part
from .setting import Setting


class Loads:
    """The data of one solve. Making it sets b.

    Attributes
    ----------
    last_state, terminal
        On the system's rows: the load of the last step, and the terminal misfit's pull for z = 0.
    """

    def __init__(self, setting: Setting, b: PETSc.Vec) -> None:
        self._setting = setting
        parts, rows, space, system = setting.parts, setting.rows, setting.space, setting.system
        every_step = range(1, rows.last + 1)
        end = setting.known.at(rows.last)
        pull = sum(each.weights[-1] * at_known(setting, each, rows.last, end) for each in parts.terminal)
        self.terminal = rows.summed_once(pull + 0 * end, -space.state_units)
        with system.layout.write(b) as fields:
            fields[:, STATE] = rows.summed(self._sum(parts.running, setting.steps), setting.levels, -space.state_units)
            for level in np.flatnonzero(system.weights.end) if parts.terminal else ():
                fields[:, STATE, level] += system.weights.end[level] * self.terminal
            total = self._sum(parts.affine, rows.my(every_step))
            residuals = rows.summed(total, every_step, setting.root * space.adjoint_units)
            fields[:, ADJOINT] = residuals[:, : system.layout.levels]
            fields[:, ADJOINT + 1 :] = 0
            self.last_state = -residuals[:, -1]
            parts.require_finite(fields, self.last_state)

    def _sum(self, parts: list[Part], steps: range) -> np.ndarray:
        """Return the sum of some affine parts, as additive (entry, step)."""
        setting = self._setting
        known, pattern = setting.known, setting.space.pattern
        data = defaultdict(list)
        for each in (each for each in parts if each.blocks and not each.derivative):
            data[id(each.term)].append(each)
        swept = (_data(each, steps) for each in data.values())
        total = next(swept, np.zeros((pattern.numbering.size, len(steps))))
        for values in swept:
            total += values
        for each in (each for each in parts if each.derivative):
            assert each.derivative is not None
            if each.derivative.is_steady and all(block.reads_state for block in each.blocks):
                matrix = pattern.as_scipy(_steady_matrix(each.derivative))
                known.add_product(total, matrix, steps, each.fraction, each.weights[steps.start : steps.stop])
            else:
                states = known.add_to(np.zeros(total.shape), steps, each.fraction)
                total += each.over(steps, {derivatives.STATE: states})
        return total


def _data(parts: list[Part], steps: range) -> np.ndarray:
    """Return the sum of the parts that place one term. It is assembled once for each instant."""
    first = parts[0]
    weights = np.array([each.weights[steps.start : steps.stop] for each in parts])
    if first.term.has_steady_data:
        return np.outer(first.at(1, np.zeros(1)), weights.sum(axis=0))
    if len(parts) == 1:
        return first.over(steps, {})
    numbers: dict[object, int] = {}
    columns = np.zeros(weights.shape, int)
    for each, own, row in zip(parts, weights, columns, strict=True):
        counted = np.flatnonzero(own)
        row[counted] = [numbers.setdefault(instant, len(numbers)) for instant in each.instants(steps.start + counted)]
    values = first.term.over_time(list(numbers), {}, np.ones(len(numbers)))  # type: ignore[arg-type]
    total = np.zeros((len(values), len(steps)))
    for own, row in zip(weights, columns, strict=True) if numbers else ():
        total += own * values.take(row, axis=1)
    return total


def at_known(setting: Setting, part: Part, node: int, state: np.ndarray) -> np.ndarray:
    """Return a part of a misfit's gradient at one node, without its weight."""
    if part.derivative is None:
        return part.at(node, state)
    return setting.space.pattern.multiply(_steady_matrix(part.derivative), state)


def _steady_matrix(jacobian: Part) -> np.ndarray:
    values = jacobian.term.at_zero(jacobian.inputs)
    assert values is not None
    return values
