"""All arguments, read at each time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from ...common.collective import raised_everywhere
from ...common.scalars import middles
from ...system.layout import Members
from .time_data import TimeData, When


class Samples:
    """The arguments at the `steps` that this member of an ensemble needs. One that is not needed at t₀ has its next.

    A callable may assign a Constant or a Function that others read. Those that have been seen to are called first at
    each time, whether or not their own value is needed there.

    Parameters
    ----------
    prepare
        Is called with each step before that is sampled.

    Attributes
    ----------
    step_times
        The time that stands for each step 0 … N.
    varying
        The names of the arguments that are not the same at all times.
    """

    def __init__(
        self,
        data: Sequence[TimeData],
        times: np.ndarray,
        theta: float,
        members: Members,
        steps: Sequence[int],
        prepare: Callable[[int], None] = lambda step: None,
    ) -> None:
        self.times, self.last, self._members, self._data = times, len(times) - 1, members, data
        self.step_times = times if theta == 1 else np.append(0, middles(times))
        self._samples: dict[str, dict[int, Any]] = {each.name: {} for each in data}
        with raised_everywhere(members.across):
            for each in data:
                each.refresh()
            for each in data:
                if each.is_callable and not (each.is_setter or theta == 1 and each.when.is_needed(0, self.last, 1)):
                    each.run((self.step_times if each.when.is_by_step else times)[1], self._watched(each))
            for step in steps:
                prepare(step)
                needed = [each for each in data if each.when.is_needed(step, self.last, theta)]
                if theta < 1:
                    self._sample(
                        step, self.step_times[step], [each for each in needed if each.when.is_by_step], step > 0
                    )
                self._sample(step, times[step], [each for each in needed if theta == 1 or not each.when.is_by_step])
            for each in (each for each in data if each.when.varies and 1 in steps):
                self._samples[each.name].setdefault(0, self._samples[each.name][1])
            varying = {name for name, found in self._samples.items() if len({id(s) for s in found.values()}) > 1}
        self.varying: set[str] = set().union(*members.across.allgather(varying))
        for each in data:
            if each.when is When.ONCE and each.name in self.varying:
                raise ValueError(
                    f"{each.name} reads a Constant or Function that a callable of t changes, but it cannot vary in "
                    "time; give it one of its own."
                )

    def _watched(self, caller: TimeData) -> list[Any]:
        return [t for each in self._data if each is not caller and each.inputs for t in each.inputs]

    def _sample(self, step: int, time: float, wanted: list[TimeData], is_middle: bool = False) -> None:
        known = -1
        while wanted and known < (known := len(setters := [each for each in self._data if each.is_setter])):
            for each in setters if len(setters) > 1 or not set(setters) <= set(wanted) else ():
                each.run(time)
            for each in sorted(wanted, key=lambda each: (not each.is_setter, not each.is_callable)):
                if not (each.varies or setters) and (found := self._samples[each.name]):
                    found[step] = next(iter(found.values()))
                    continue
                watched = self._watched(each) if each.is_callable and not each.is_setter else ()
                self._samples[each.name][step] = each.at(step, time, is_middle, watched)

    def equals(self, other: "Samples") -> bool:
        """Return whether all are the same on this rank."""
        pairs = {
            (id(a), id(b)): (a, b)
            for name, some in self._samples.items()
            for a, b in zip(some.values(), other[name].values(), strict=True)
        }
        return all(a is b or a.equals(b) for a, b in pairs.values())

    def anywhere(self, holds: bool) -> bool:
        """Return whether something holds for the samples of any member."""
        return bool(self._members.across.allreduce(holds, op=MPI.LOR))

    def everywhere(self, by_step: dict[int, Any]) -> dict[int, Any]:
        """Return what all members have, by step."""
        return {step: value for some in self._members.across.allgather(by_step) for step, value in some.items()}

    def __contains__(self, name: str) -> bool:
        return name in self._samples

    def __getitem__(self, name: str) -> dict[int, Any]:
        """Return an argument's samples by step."""
        return self._samples[name]

    def first(self, name: str) -> Any:
        """Return the sample of an argument that does not vary, or that counts at one time only."""
        return next(iter(self._samples[name].values()))
