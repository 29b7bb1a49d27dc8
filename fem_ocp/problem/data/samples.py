"""All arguments, read at each time."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from itertools import islice
from typing import Any

import numpy as np
from mpi4py import MPI

from ...all_at_once.system.members import Members
from ...common.collective import raised_everywhere
from ...common.scalars import middles
from .time_data import TimeData, When


class Samples:
    """The arguments at the `steps` that this member of an ensemble needs. One that is not needed at t₀ has its next.

    A callable may assign a Constant or a Function that others read. Those that have been seen to are called first at
    each time, whether or not their own value is needed there.

    Parameters
    ----------
    prepare
        Is called with each step before that is sampled.
    from_start
        Whether all that varies is needed at t₀, as it is in an algebraic equation.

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
        from_start: bool = False,
    ) -> None:
        self.times = times
        self.last = len(times) - 1
        self.step_times = times if theta == 1 else np.append(0, middles(times))
        self._theta = theta
        self._from_start = from_start
        self._members = members
        self._data = data
        self._samples: dict[str, dict[int, Any]] = {}
        with raised_everywhere(members.across):
            for each in data:
                each.refresh()
            for each in data:
                if each.is_callable and not (each.is_setter or theta == 1 and self._is_needed(each, 0)):
                    each.run((self.step_times if each.when.is_by_step else times)[1], self._watched(each))
            while not self._sample_all(list(steps), prepare):
                pass
            varying = {name for name, found in self._samples.items() if len(set(map(id, found.values()))) > 1}
        self.varying: set[str] = set().union(*members.across.allgather(varying))
        for each in data:
            if each.when is When.ONCE and each.name in self.varying:
                raise ValueError(
                    f"{each.name} reads a Constant or Function that a callable of t changes, but it cannot vary in "
                    "time; give it one of its own."
                )

    def _is_needed(self, data: TimeData, step: int) -> bool:
        return self._from_start and data.when.varies or data.when.is_needed(step, self.last, self._theta)

    def _sample_all(self, steps: list[int], prepare: Callable[[int], None]) -> bool:
        """Return False if what was taken for steady has turned out not to be, so that all must be done again."""
        self._samples = {each.name: {} for each in self._data}
        had_setters = any(each.is_setter for each in self._data)
        moving = [each for each in self._data if each.varies or had_setters]
        # A callable that ignores t may yet follow a clock that another one sets. So it is called at a few more times.
        checks = {*steps[:2], *steps[len(steps) // 3 :][:1], *steps[-1:]}
        for step in steps:
            prepare(step)
            needed = [each for each in (self._data if step in checks else moving) if self._is_needed(each, step)]
            if self._theta < 1:
                self._sample(step, self.step_times[step], [each for each in needed if each.when.is_by_step], step > 0)
                needed = [each for each in needed if not each.when.is_by_step]
            self._sample(step, self.times[step], needed)
            if not had_setters and any(each.is_setter for each in self._data):
                return False
        is_done = all([self._spread(each, steps) for each in self._data if each not in moving])
        for each in self._data:
            if each.when.varies and 1 in steps:
                self._samples[each.name].setdefault(0, self._samples[each.name][1])
        return is_done

    def _spread(self, data: TimeData, steps: list[int]) -> bool:
        """Give all steps the first sample of a steady argument. Return whether it is steady."""
        found = list(self._samples[data.name].values())
        if not data.is_steady(found):
            data.uses_time = True
            return False
        if found and (data.when.varies or data.when is When.ONCE):
            self._samples[data.name] = dict.fromkeys(steps, found[0])
        return True

    def _watched(self, caller: TimeData) -> list[Any]:
        return [t for each in self._data if each is not caller and each.inputs for t in each.inputs]

    def _sample(self, step: int, time: float, wanted: list[TimeData], is_middle: bool = False) -> None:
        known = -1
        while wanted and known < (known := len(setters := [each for each in self._data if each.is_setter])):
            for each in setters if len(setters) > 1 or not set(setters) <= set(wanted) else ():
                each.run(time)
            for each in sorted(wanted, key=lambda each: (not each.is_setter, not each.is_callable)):
                if not (each.varies or each.is_callable or setters) and (found := self._samples[each.name]):
                    found[step] = next(iter(found.values()))
                    continue
                watched = self._watched(each) if each.is_callable and not each.is_setter else ()
                self._samples[each.name][step] = each.at(step, time, is_middle, watched)

    def overlaid(self, other: "Samples") -> "Samples":
        """Return them with those of another in their place, and at that one's times."""
        both = copy(other)
        both._samples = self._samples | other._samples  # noqa: SLF001
        both.varying = {name for name in self.varying if name not in other} | other.varying
        return both

    def __iter__(self) -> Iterator[str]:
        return iter(self._samples)

    def distinct(self, name: str) -> list[Any]:
        """Return an argument's samples, each once."""
        if name not in self.varying:
            return [*islice(self._samples[name].values(), 1)]
        return list({id(each): each for each in self._samples[name].values()}.values())

    def by_steps(self, name: str) -> list[Any]:
        """Return an argument's samples for the steps 0 … N."""
        if name not in self.varying:
            return [self.first(name)] * (self.last + 1)
        return [self._samples[name][step] for step in range(self.last + 1)]

    def resemble(self, other: "Samples") -> bool:
        """Return whether all stand for the same on this rank."""
        pairs = {
            (id(a), id(b)): (a, b)
            for name, some in self._samples.items()
            for a, b in zip(some.values(), other[name].values(), strict=True)
        }
        return all(a is b or getattr(a, "resembles", a.equals)(b) for a, b in pairs.values())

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
