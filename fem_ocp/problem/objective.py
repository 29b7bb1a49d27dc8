"""The tracking terms of the objective J, integrated as they are defined."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import Function
from firedrake.assemble import get_assembler

from ..results.series import TimeSeries, local_values, values_at
from ..system.layout import even_ranges
from ..system.matrix import AllAtOnceMatrix
from .assembly import Model, integral
from .loads import Loads
from .snapshots import Evaluator


class Misfit:
    """Integrates (y − g)². Expanding the square would be cheaper, but loses a small misfit to cancellation."""

    def __init__(self, model: Model) -> None:
        state = self._state = Function(model.V)

        def prepare(*targets: Any) -> Callable[[], float]:
            mean = targets[0] if len(targets) == 1 else sum(targets) / len(targets)
            return get_assembler(integral((state - mean) ** 2, model.target_measure)).assemble

        self._integrate = Evaluator(prepare)

    def parts(self, system: AllAtOnceMatrix, loads: Loads, state: TimeSeries) -> dict[str, float]:
        """Return the running and terminal terms of J that the problem has."""
        members, scheme = loads.members, loads.scheme
        share, mine = members.share(len(state)), local_values(state)
        before = {}
        if scheme.theta < 1:
            for other in even_ranges(len(state), members.count):
                if other.start > 0:
                    values = values_at(state, other.start - 1)
                    before.update({other.start - 1: values} if other == share else {})
        totals = np.zeros(2)
        for step in share:
            if 1 <= step <= scheme.levels and system.running[step - 1]:
                stencil = scheme.stencil(step)
                self._state.dat.data_wo[:] = sum(w * (mine(k) if k in share else before[k]) for k, w in stencil)
                totals[0] += system.running[step - 1] * self._integrate(*(loads.targets[k] for k, _ in stencil))
        if loads.terminal_target is not None and scheme.steps in share:
            self._state.dat.data_wo[:] = mine(scheme.steps)
            totals[1] = system.terminal_weight / system.tau * self._integrate(loads.terminal_target)
        running, terminal = system.tau / 2 * members.across.allreduce(totals)
        return {"tracking": float(running)} | ({} if loads.terminal_target is None else {"terminal": float(terminal)})
