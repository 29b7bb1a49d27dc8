"""Arguments as functions of time: a value, a sequence with one entry per time, or a callable of t."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, Protocol

import numpy as np
import ufl
from firedrake import Cofunction, Constant, DirichletBC, Function
from mpi4py import MPI

from ...common.collective import raised_everywhere
from ...system.layout import Members
from .callables import call
from .snapshots import terminals_of


class Sample(Protocol):
    """An argument's value at one time, which later changes to the argument leave as it is."""

    def equals(self, other: Any) -> bool:
        """Whether, on this rank, another sample is the same."""


class When(Enum):
    """Where in time the problem needs an argument."""

    TIMES = auto()  #: at t₀ … t_N
    STEPS = auto()  #: at each step's end, or its middle under Crank–Nicolson
    ONCE = auto()  #: it may not vary
    START = auto()
    END = auto()


def is_callable(given: Any) -> bool:
    """UFL's expressions and forms can be called too, but not with a time."""
    return callable(given) and not isinstance(given, ufl.core.expr.Expr | ufl.form.BaseForm | ufl.Measure)


class TimeData:
    """One argument of the problem. A callable is called anew for every time, so nothing that it reads is frozen.

    Parameters
    ----------
    take
        Given a value and a name for it, returns its sample or raises. Only `verify` may communicate on the way.
    verify
        Given a new sample and a name, makes the checks that need all ranks.
    steps
        If given, a sequence stands for the values at the times 0 … `steps`.
    """

    def __init__(
        self,
        name: str,
        given: Any,
        when: When,
        comm: MPI.Comm,
        take: Callable[[Any, str], Any],
        verify: Callable[[Any, str], None] = lambda sample, name: None,
        steps: int | None = None,
    ) -> None:
        self.name, self.when, self._comm, self._take, self._verify = name, when, comm, take, verify
        self.is_callable = is_callable(given) and when in (When.TIMES, When.STEPS)
        is_list = isinstance(given, Sequence) and not isinstance(given, str)
        self._is_sequence = steps is not None and (is_list or isinstance(given, np.ndarray) and given.ndim > 0)
        self._given: Any = list(given) if self._is_sequence and not isinstance(given, list) else given
        if self._is_sequence and when is When.STEPS and len(given) == steps:
            given = self._given = [given[0], *given]
        if self._is_sequence and steps is not None and len(given) != steps + 1:
            raise ValueError(f"{name} has {len(given)} entries; give one for each time, steps + 1 = {steps + 1}.")
        self._last: Any = None
        self._seen: list[Any] | None = None
        parts = given if isinstance(given, list | tuple) else [given]
        parts = [part._original_arg if isinstance(part, DirichletBC) else part for part in parts]
        is_fixed = not self.is_callable and not self._is_sequence
        self._inputs = [t for t in terminals_of(parts * is_fixed) if isinstance(t, Constant | Function | Cofunction)]
        for step in range(len(given) if self._is_sequence else int(is_fixed)):
            self.at(step, 0.0)

    def _state(self) -> list[Any]:
        return [each.values().tolist() if isinstance(each, Constant) else each.dat.dat_version for each in self._inputs]

    def has_changed(self) -> bool:
        """Whether a Constant or Function that a fixed argument reads has been written to since it was last sampled."""
        return self._seen is None or bool(self._inputs) and self._comm.allreduce(self._state() != self._seen, MPI.LOR)

    @property
    def has_inputs(self) -> bool:
        """Whether it reads any Constant or Function, which a callable might assign."""
        return bool(self._inputs)

    def forget(self) -> None:
        """Sample anew next time. An edit through an array held earlier leaves no other trace."""
        self._seen = None

    def at(self, step: int, time: float) -> Any:
        """Return the sample at one time. While the value stays the same, so does the object."""
        if not self.is_callable and not self._is_sequence and not self.has_changed():
            return self._last
        name = f"{self.name}[{step}]" if self._is_sequence else self.name + f" at t = {time:g}" * self.is_callable
        with raised_everywhere(self._comm):
            given = call(self._given, float(time), self.name) if self.is_callable else self._given
            sample = self._take(given[step] if self._is_sequence else given, name)
        facts = self._last is not None and sample.equals(self._last), getattr(sample, "is_zero", False)
        facts_by_rank = self._comm.allgather(facts) if self._comm.size > 1 else [facts]
        if len({is_zero for _, is_zero in facts_by_rank}) > 1:
            raise ValueError(f"{name} is zero on some ranks only; give all the same, or a Function.")
        if not all(is_same for is_same, _ in facts_by_rank):
            self._verify(sample, name)
            self._last = sample
        self._seen = self._state()
        return self._last


class Samples:
    """All arguments at the times that this member of an ensemble needs.

    A callable may assign a Constant or a Function that a fixed argument reads. Callables therefore come first at each
    time, and the fixed argument follows them.
    """

    def __init__(
        self, data: Sequence[TimeData], times: np.ndarray, theta: float, members: Members, steps: Sequence[int]
    ) -> None:
        self.times, self.last, self._members = times, len(times) - 1, members
        self._samples: dict[str, dict[int, Any]] = {each.name: {} for each in data}
        for each in data:
            each.forget()
        by_steps = [each for each in data if each.when in (When.STEPS, When.ONCE)]
        by_times = [each for each in data if each not in by_steps]
        with raised_everywhere(members.across):
            for step in steps:
                middle = times[step] - (1 - theta) * (times[step] - times[max(0, step - 1)])
                for time, wanted in [(middle, by_steps), (times[step], by_times)] if theta < 1 else [(middle, data)]:
                    self._sample(step, time, wanted, data)
            varying = {name for name, found in self._samples.items() if len({id(s) for s in found.values()}) > 1}
        #: The names of the arguments that are not the same at all times.
        self.varying: set[str] = set().union(*members.across.allgather(varying))
        for each in data:
            if each.when is When.ONCE and each.name in self.varying:
                raise ValueError(
                    f"{each.name} reads a Constant or Function that a callable of t changes, but it cannot vary in "
                    "time; give it one of its own."
                )

    def _sample(self, step: int, time: float, wanted: Sequence[TimeData], data: Sequence[TimeData]) -> None:
        fixed = [each for each in wanted if not each.is_callable]
        others = [each for each in data if each.is_callable and each not in wanted] if wanted is not data else []
        # Crank–Nicolson's other callables may be what sets the time for a fixed argument here.
        for each in others if any(each.has_inputs for each in fixed) else ():
            each.at(step, time)
        for each in [each for each in wanted if each.is_callable] + fixed:
            if {When.START: 0, When.END: self.last}.get(each.when, step) == step:
                self._samples[each.name][step] = each.at(step, time)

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
