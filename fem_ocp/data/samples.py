"""All arguments during one solve."""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any

from ..all_at_once.system.members import Members
from ..common.collective import raised_everywhere
from ..time.schemes import Scheme
from ..time.steps import Instant, Steps
from .histories import History
from .time_data import Peers, TimeData, When

#: Under a fixed scheme, a trace saves calls from this many steps on.
FEWEST_TRACED = 12


class Samples:
    """The arguments' histories. Each is read at once in the `chosen` steps; one that is not needed at t₀ has its next.

    A callable may assign a Constant or a Function that others read. Those that have been seen to are called first at
    each time, whether or not their own value is needed there, and then no trace stands in for a call.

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
        steps: Steps,
        scheme: Scheme,
        members: Members,
        chosen: Sequence[int],
    ) -> None:
        self.steps = steps
        self.times = steps.times
        self.last = steps.count
        self._scheme = scheme
        self.members = members
        self._data = data
        self._peers = Peers(data)
        self.step_times = self.times.copy()
        if scheme.is_centred:
            self.step_times[1:] = steps.middles
        self._may_replay = scheme.is_adaptive or len(chosen) > FEWEST_TRACED
        self._histories: dict[str, History] = {}
        with raised_everywhere(members.across):
            for each in data:
                each.refresh()
            while not self._sample_all(list(chosen)):
                pass
            varying = {name for name, history in self._histories.items() if self._varies(history)}
        self.varying: set[str] = set().union(*members.across.allgather(varying))
        for name, history in self._histories.items():
            history.varies = name in self.varying
            if history.data.when is When.ONCE and history.varies:
                raise ValueError(
                    f"{name} reads a Constant or Function that a callable of t changes, but it cannot vary in "
                    "time; give it one of its own."
                )

    @property
    def _setters(self) -> list[TimeData]:
        return self._peers.setters

    def _varies(self, history: History) -> bool:
        data = history.data
        if len(set(map(id, history.by_step.values()))) > 1:
            return True
        if not self._scheme.is_adaptive or not data.when.varies:
            return False
        if data.is_sequence:
            return history.read(self.steps.end(0)) is not history.by_step[1]
        if self._setters:
            return data.is_callable or bool(data.inputs)
        return history.pieces is not None and not history.pieces.is_steady

    def _sample_all(self, steps: list[int]) -> bool:
        """Return False if all must be done again, since a callable has turned out to assign, or to defy its trace."""
        had_setters = bool(self._setters)
        self._histories = {
            each.name: History(
                each,
                self.steps,
                self._scheme.is_centred,
                replays=self._may_replay
                and not had_setters
                and getattr(self._histories.get(each.name), "replays", True),
                peers=self._peers,
            )
            for each in self._data
        }
        everything = list(self._histories.values())
        moving = [each for each in everything if each.data.is_callable or each.data.is_sequence or had_setters]
        for step in steps:
            candidates = everything if step in (0, 1, self.last) else moving
            needed = [each for each in candidates if each.data.when.is_needed(step, self.last, self._scheme)]
            if self._scheme.is_centred and step:
                self._sample(step, self.steps.middle(step), [each for each in needed if each.data.when.is_by_step])
                needed = [each for each in needed if not each.data.when.is_by_step]
            self._sample(step, self.steps.end(step), needed)
            if not had_setters and self._setters:
                return False
        defiant = [each for each in moving if each.replays and each.pieces and each.pieces.has_erred]
        for each in defiant:
            each.replays = False
        for each in everything:
            if each not in moving and each.by_step and (each.data.when.varies or each.data.when is When.ONCE):
                each.by_step = dict.fromkeys(steps, each.first)
            if each.data.when.varies and 1 in steps:
                each.by_step.setdefault(0, each.by_step[1])
        return not defiant

    def _sample(self, step: int, instant: Instant, wanted: list[History]) -> None:
        known = -1
        while wanted and known < (known := len(setters := self._setters)):
            if len(setters) > 1 or not set(setters) <= {each.data for each in wanted}:
                self._peers.run_setters(instant.time)
            for each in sorted(wanted, key=lambda each: (not each.data.is_setter, not each.data.is_callable)):
                is_wall_at_start = step == 0 and each.data.when is When.BOUNDARY
                each.by_step[step] = self._wall_at_start(each) if is_wall_at_start else each.read(instant)

    def _wall_at_start(self, history: History) -> Any:
        """Return the Dirichlet values just after t = 0, or those at t₁ if a callable has none before."""
        for instant in (self.steps.instant(1, 0.0, side=1), self.steps.end(0)):
            try:
                return history.read(instant, key=self.steps.end(0))
            except (LookupError, ArithmeticError):
                continue
        return history.read(self.steps.end(1), key=self.steps.end(0))

    def read_ahead(self, instants: list[Instant]) -> None:
        """Read the callables at some instants now, which shows what kinds of terms they return."""
        for history in self._histories.values():
            if history.data.is_callable and history.varies and history.data.when is not When.HELD:
                for instant in instants:
                    history.at(instant)

    def include_start(self) -> None:
        """Count an argument as varying if it differs at t₀, where an algebraic component's equation reads it."""
        for name, history in self._histories.items():
            data = history.data
            if not history.varies and (data.is_callable or data.is_sequence) and data.when is not When.HELD:
                history.varies = True
                history.varies = history.at(self.steps.end(0)) is not history.first
                self.varying |= {name} if history.varies else set()

    def overlaid(self, other: "Samples") -> "Samples":
        """Return them with those of another in their place, and at that one's times."""
        both = copy(other)
        both._histories = self._histories | other._histories  # noqa: SLF001
        both.varying = {name for name in self.varying if name not in other} | other.varying
        return both

    def __iter__(self) -> Iterator[str]:
        return iter(self._histories)

    def __contains__(self, name: str) -> bool:
        return name in self._histories

    def __getitem__(self, name: str) -> dict[int, Any]:
        """Return an argument's samples by step."""
        return self._histories[name].by_step

    def history(self, name: str) -> History:
        """Return an argument at any instant."""
        return self._histories[name]

    def first(self, name: str) -> Any:
        """Return the sample of an argument that does not vary, or that counts at one time only."""
        return self._histories[name].first

    def distinct(self, name: str) -> list[Any]:
        """Return an argument's samples so far, each once."""
        return self._histories[name].distinct()

    def by_steps(self, name: str, steps: range | None = None) -> list[Any]:
        """Return an argument's samples for some steps, by default 0 … N."""
        steps = range(self.last + 1) if steps is None else steps
        if name not in self.varying:
            return [self.first(name)] * len(steps)
        return list(map(self._histories[name].of_step, steps))

    def resemble(self, other: "Samples") -> bool:
        """Return whether all stand for the same on this rank."""
        pairs = {
            (id(a), id(b)): (a, b)
            for name in self
            for a, b in zip(self[name].values(), other[name].values(), strict=True)
        }
        return all(a is b or a.resembles(b) for a, b in pairs.values())
