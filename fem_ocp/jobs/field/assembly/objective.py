"""The tracking terms of the objective J, integrated as they are defined."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from firedrake import Function

from ....all_at_once.system.matrix import AllAtOnceMatrix
from ....all_at_once.system.members import Members, even_ranges
from ....data.evaluators import Evaluator
from ....data.measures import integral
from ....data.samples import Samples
from ....forms.assemblers import NumberAssembler
from ....results.series import TimeSeries
from ....time.levels import Levels
from .loads import BATCH


def step_means(state: TimeSeries, scheme: Levels, members: Members) -> Iterator[tuple[int, np.ndarray]]:
    """Yield this member's steps, each with the state that stands for it."""
    share = members.share(len(state))
    before = {}
    if scheme.theta < 1:
        for other in even_ranges(len(state), members.count):
            if other.start > 0:
                values = state.values_at(other.start - 1)
                before.update({other.start - 1: values} if other == share else {})
    for step in share[share.start == 0 :]:
        parts = [(w, state.local_values(k) if k in share else before[k]) for k, w in scheme.stencil(step)]
        yield step, parts[0][1] if len(parts) == 1 else np.asarray(sum(weight * values for weight, values in parts))


class Misfit:
    """Integrates (y − g)². Expanding the square would be cheaper, but loses a small misfit to cancellation."""

    def __init__(self, V: Any) -> None:
        state = Function(V)
        self._comm = V.mesh().comm
        self._state = state

        def prepare(measure: Any, *targets: Any) -> NumberAssembler:
            mean = targets[0] if len(targets) == 1 else sum(targets) / len(targets)
            return NumberAssembler(integral((state - mean) ** 2, measure), V.mesh())

        self._integrate = Evaluator(prepare)

    def parts(self, system: AllAtOnceMatrix, samples: Samples, state: TimeSeries, members: Members) -> dict[str, float]:
        """Return the running and terminal terms of J that the problem has."""
        scheme = system.scheme
        measure = samples.first("target_measure")
        totals = np.zeros(2)
        means = (each for each in step_means(state, scheme, members) if system.running[each[0] - 1 : each[0]].any())
        while batch := dict(islice(means, BATCH)):
            by_time = [(measure, *(samples["target"][time] for time, _ in scheme.stencil(step))) for step in batch]
            values = np.empty((len(self._state.dat.data_ro), len(batch)))
            lengths = system.steps[np.array([*batch]) - 1]
            system.kernels.transpose(np.array([*batch.values()]), values)
            totals[0] += self._integrate.over_time(by_time, self._comm, lengths, {self._state: values}).sum()
        has_terminal = "terminal_target" in samples
        if has_terminal and scheme.steps in members.share(len(state)):
            self._state.dat.data_wo[:] = state.local_values(scheme.steps)
            totals[1] = system.terminal_weight * self._integrate(measure, samples.first("terminal_target"))[0]
        running, terminal = members.across.allreduce(totals) / 2
        return {"tracking": float(running)} | ({"terminal": float(terminal)} if has_terminal else {})
