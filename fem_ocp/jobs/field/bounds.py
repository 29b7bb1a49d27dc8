"""Bounds on the control and on the state, from the model's entries to the system's rows and levels."""

from collections.abc import Callable

import numpy as np

from ...all_at_once.newton.bounds import Box, StateBox
from ...all_at_once.system.layout import CONTROL, STATE
from ...common.collective import raised_everywhere
from ...forms.components import Component
from ...model import limits
from ...reduction.limits import Violation
from ...results.signals import Named
from ..limit_signals import StateLimits
from .setting import Setting


def _by_entries(setting: Setting, argument: str, is_bounded: np.ndarray, times: range) -> np.ndarray:
    """Return an argument's bounds (side, entry, time), or (side, entry, 1) if they are steady. Others are infinite."""
    posing, grid, numbering = setting.parts.posing, setting.parts.model.grid, setting.rows.numbering
    nodes = np.array(times if _varies(setting, argument) else [1], int)
    found = np.empty((2, numbering.size, len(nodes)))
    found[0], found[1] = -np.inf, np.inf
    with raised_everywhere(setting.rows.members.across):
        for each in posing.statement.by_components(argument) if len(nodes) else ():
            own = numbering.components[each.index]
            chosen = np.flatnonzero((is_bounded & numbering.is_owned)[own])
            places = grid.places(nodes, grid.scheme.standing)
            sides = limits.nodal_bounds(posing.library, posing.samples, each.key(argument), each, chosen, grid, places)
            found[:, own.start + chosen] = np.transpose(sides, (0, 2, 1))
    return found


def _varies(setting: Setting, argument: str) -> bool:
    return any(each.startswith(argument) for each in setting.parts.posing.samples.varying)


def _on_rows(setting: Setting, argument: str, sides: np.ndarray, chosen: np.ndarray) -> list[np.ndarray]:
    """Return bounds (side, entry, my steps or 1) as (row, level or 1), on some of my rows."""
    rows = setting.rows
    if _varies(setting, argument):
        return [rows.to_items(side[rows.kept], setting.levels, rows.components)[chosen] for side in sides]
    return [side[rows.mine[chosen]] for side in sides]


class ControlBounds:
    """lower ≤ u ≤ upper at every entry that is `controlled`, and any price on the magnitude of u."""

    def __init__(self, setting: Setting, controlled: np.ndarray) -> None:
        self._setting = setting
        self._controlled = controlled
        system, rows, steps = setting.system, setting.rows, setting.steps
        self._times = times = rows.my(range(rows.last + 1))
        self._varies = _varies(setting, "control_bounds")
        self._sides = _by_entries(setting, "control_bounds", controlled, times)
        chosen = np.flatnonzero(controlled[rows.mine])
        in_steps = self._sides[..., steps.start - times.start :][..., : len(steps)] if self._varies else self._sides
        factors = system.gamma / system.rows.by_rows(setting.space.adjoint_units)[chosen, None]
        lower, upper = (factors * side for side in _on_rows(setting, "control_bounds", in_steps, chosen))
        statement = setting.parts.posing.statement
        sparsity = np.array([statement.field_weights(each)[-1] for each in statement.components])
        self._thresholds = sparsity[rows.component_of_entry] / system.gamma
        lumped = setting.space.pattern.multiply(setting.space.coefficients.control_mass, np.ones(rows.numbering.size))
        self._prices = rows.numbering.consistent(lumped)[rows.mine]
        self._prices *= system.rows.by_rows(sparsity * setting.space.adjoint_units)
        self.box = Box(system, CONTROL, chosen, lower, upper)
        self.box.prices = self._prices[chosen] if sparsity.any() else None

    def magnitude(self, levels: np.ndarray) -> float:
        """Return J's term in the control's magnitude, from γu (row, level)."""
        system = self._setting.system
        paid = (self._prices @ abs(levels) * system.weights.step)[: system.scheme.paid_steps].sum()
        return float(system.comm.allreduce(paid) / system.gamma)

    def last_load(self) -> np.ndarray:
        """Return the control's load in a last step that J leaves out, where it is as near to zero as it may be."""
        setting, rows = self._setting, self._setting.rows
        sides = _by_entries(setting, "control_bounds", self._controlled, range(rows.last, rows.last + 1))
        control = rows.numbering.consistent(np.clip(0.0, *sides[..., 0]))
        load = setting.space.pattern.multiply(setting.space.coefficients.control_mass, control)
        return rows.summed_once(load, setting.system.steps[-1] * setting.root * setting.space.adjoint_units)

    def control(self, levels: np.ndarray, free: Callable[[int], np.ndarray]) -> Callable[[int], np.ndarray]:
        """Return the function from my times to the control's entries, from γu (row, level) and from p/γ."""
        setting, scheme = self._setting, self._setting.system.scheme
        factors = setting.space.adjoint_units / setting.system.gamma
        found = setting.rows.spread(scheme.control_at_times(levels), range(scheme.steps + 1), factors, with_fixed=True)
        # These alone outlive the solve.
        first, sides, varies, controlled = self._times.start, self._sides, self._varies, self._controlled
        thresholds = self._thresholds

        def shrunk(values: np.ndarray) -> np.ndarray:
            return np.asarray(values - np.clip(values, -thresholds, thresholds))

        def at(step: int) -> np.ndarray:
            is_left_out = step in scheme.times_left_out() and not 0 < step <= scheme.levels
            values = shrunk(free(step)) if is_left_out else found[:, step - first]
            # Dividing by γ may have rounded a value off its bound. Crank–Nicolson's lie between two steps' bounds.
            if not varies or scheme.theta == 1:
                bounds = sides[..., (step - first) * varies]
                values = np.clip(values, *bounds)
                for side in bounds:
                    values = np.where(np.isclose(values, side, 1e-15, 0), side, values)
            return np.asarray(values * controlled)

        return at


class StateBounds:
    """lower ≤ y ≤ upper at the free entries that a measure touches, in every step."""

    def __init__(self, setting: Setting, describe: Callable[[Violation], tuple[str, str]]) -> None:
        self._setting = setting
        self._describe = describe
        posing, rows, system = setting.parts.posing, setting.rows, setting.system
        is_bounded = np.zeros(rows.numbering.size, bool)
        for each in posing.statement.by_components("state_bounds"):
            inputs = setting.parts.model.equation.inputs
            is_bounded[limits.bounded_entries(posing.library, posing.samples, posing.rows, inputs, each)] = True
        chosen = np.flatnonzero(is_bounded[rows.mine])
        sides = _on_rows(
            setting, "state_bounds", _by_entries(setting, "state_bounds", is_bounded, setting.steps), chosen
        )
        self._units = system.rows.by_rows(setting.space.state_units)[chosen, None] / setting.root
        #: What the steps' means have of y⁰, which is no part of the unknown.
        self._known = np.zeros((len(chosen), 1))
        if (share := 1 - system.scheme.theta) > 0:
            self._known = np.outer(share * setting.known.initial[rows.mine[chosen]], np.array(setting.levels) == 1)
        lower, upper = ((side - self._known) / self._units for side in sides)
        self.box = StateBox(system, STATE, chosen, lower, upper, self._in_words)

    def _in_words(self, excess: tuple[int, int, float] | None) -> str:
        setting, rows = self._setting, self._setting.rows
        violation = None
        if excess is not None:
            row, level, amount = excess
            number = int(rows.numbering.numbers[rows.mine[self.box.rows[row]]])
            time = setting.parts.model.grid.standing.times[level]
            violation = Violation(amount * self._units[row, 0], time, None, number)
        return self._describe(next(filter(None, setting.system.comm.allgather(violation))))[1]

    def signals(self, state: np.ndarray) -> dict[str, Named]:
        """Return how near z (row, level) brings the state to its bounds, as members of `Signals`."""
        setting, box = self._setting, self.box
        found = StateLimits(setting.system.comm)
        component: Component
        for component in setting.parts.posing.statement.by_components("state_bounds"):
            own = np.flatnonzero(box.rows % setting.rows.components == component.index)
            scaled = state[box.rows[own]], box.lower[own], box.upper[own]
            found.add(component.label, *((each * self._units[own] + self._known[own]).T for each in scaled))
        return found.signals
