"""From the all-at-once system's vector to the state and the adjoint at all entries and times."""

import numpy as np

from ...all_at_once.system.elliptic import multiply
from ...all_at_once.system.ends import EndSolvers, EndSolves
from ...all_at_once.system.layout import ADJOINT, STATE
from .loads import Loads, at_known
from .parts import Part
from .sensors import Sensors
from .setting import Setting


class Recovery:
    """The fields (entry, time) at this member's `times`, from a vector's `fields`.

    `last_load` is that of a last step which is no level.
    """

    def __init__(
        self,
        setting: Setting,
        fields: np.ndarray,
        solvers: EndSolvers,
        loads: Loads,
        last_load: np.ndarray,
        sensors: Sensors,
    ) -> None:
        self._setting = setting
        system, rows, space = setting.system, setting.rows, setting.space
        every_time = range(rows.last + 1)
        self.times = rows.my(every_time)
        ends = EndSolves(solvers, system.steps, last_load)
        state = system.scheme.state_at_times(fields[:, STATE], ends)
        reached = multiply(system.operators.whole.matrices["target_mass"], state[:, -1]) / setting.root
        ends.terminal_load = loads.terminal - system.rows.by_rows(system.terminal_weight) * reached
        ends.terminal_load[rows.is_fixed] = 0
        state = rows.spread(state, every_time, space.state_units / setting.root)
        self.state = setting.known.add_to(state, self.times, 1.0)
        self.final = rows.members.across.bcast(state[:, -1:], root=rows.members.owner(rows.last, rows.last + 1))[:, 0]
        if system.scheme.theta == 1:
            self._complete_start(ends, sensors)
        elif any(each.stores for each in setting.parts.laws):
            ends.capacity = self._jacobian([each for each in self._equation if each.stores], self.final)
        adjoint = system.scheme.adjoint_at_times(fields[:, ADJOINT], ends)
        self.adjoint = rows.spread(adjoint, every_time, space.adjoint_units)

    @property
    def _equation(self) -> list[Part]:
        parts = self._setting.parts
        return [each for each in (*parts.affine, *parts.laws) if each.fraction and each.derivative]

    def _jacobian(self, parts: list[Part], state: np.ndarray) -> object:
        values = sum(each.derivative.at(1, state) for each in parts if each.derivative)
        return self._setting.space.matrix(np.nan_to_num(values, posinf=0, neginf=0))

    def _complete_start(self, ends: EndSolves, sensors: Sensors) -> None:
        """Backward Euler's p⁰ has the data at t₀, and the laws at y⁰."""
        setting, parts = self._setting, self._setting.parts
        initial, start, tau = setting.known.initial, parts.model.grid.steps.end(0), setting.system.steps[0]
        fluxes = [each for each in self._equation if not each.stores]
        if any(each in parts.laws or not each.derivative.is_steady for each in fluxes):  # type: ignore[union-attr]
            ends.first_stiffness = self._jacobian([each.at_start(start) for each in fluxes], initial)
        misfits = [each.weights[1] * at_known(setting, each.at_start(start), 1, initial) for each in parts.running]
        pull, size = (
            setting.rows.summed_once(sum(some, 0 * initial), setting.space.state_units)
            for some in (misfits, map(abs, misfits))
        )
        # Where the target starts at y⁰, their difference is rounding, which u⁰ = p⁰/γ would magnify.
        pull[abs(pull) <= 16 * np.finfo(float).eps * size] = 0
        others = sensors.first_pull() if sensors.counts else 0 * initial
        for cost in (each.at_start(start) for some in parts.costs.values() for each in some):
            others += np.nan_to_num(cost.derivative.at(1, initial), posinf=0, neginf=0) if cost.derivative else 0
        ends.first_adjoint_load = -pull - setting.rows.summed_once(others, tau * setting.space.state_units)
