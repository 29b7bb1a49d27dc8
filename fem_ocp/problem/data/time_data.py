"""The one rule for arguments in time: each is a value, a sequence or a callable of t."""

from collections.abc import Callable, Sequence
from copy import copy
from enum import Enum, auto
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Constant, DirichletBC, Function
from mpi4py import MPI

from ...common.collective import on_all_ranks, raised_everywhere
from ...common.scalars import entries_of, is_sequence
from ...internals import given_value, noting_reads
from .callables import call, may_use_argument
from .snapshots import State, terminals_of


class When(Enum):
    """Where in time the problem needs an argument."""

    TIMES = auto()  #: at t₀ … t_N
    FORCING = auto()  #: the same, but at t₀ only under Crank–Nicolson
    ENDS = auto()  #: at t₁ … t_N
    STEPS = auto()  #: at each step's end, or its middle under Crank–Nicolson
    ADJOINT_STEPS = auto()  #: the same, and at t₀ for backward Euler's p⁰
    ONCE = auto()  #: it may not vary
    START = auto()
    END = auto()

    @property
    def varies(self) -> bool:
        """Whether the argument may be a sequence or a callable."""
        return self not in (When.ONCE, When.START, When.END)

    @property
    def is_by_step(self) -> bool:
        """Whether it belongs to the steps, and not to their ends."""
        return self in (When.STEPS, When.ADJOINT_STEPS, When.ONCE)

    def is_needed(self, step: int, last: int, theta: float) -> bool:
        """Return whether it is, in the step that ends at this time."""
        if self in (When.START, When.END):
            return step == (last if self is When.END else 0)
        return step > 0 or self in (When.TIMES, When.ONCE, When.ADJOINT_STEPS if theta == 1 else When.FORCING)


def is_callable(given: Any) -> bool:
    """UFL's expressions and forms can be called too, but not with a time."""
    return callable(given) and not isinstance(given, ufl.core.expr.Expr | ufl.form.BaseForm | ufl.Measure)


def _is_history(given: Any) -> bool:
    """A list of Dirichlet conditions is one value, and so are the rows of a tensor."""
    if not is_sequence(given) or not len(given):
        return False
    first: Any = given[0] if isinstance(given, Sequence | np.ndarray) else None
    is_row = is_sequence(first) and len(first) == len(given) and not is_sequence(next(iter(first)))
    return not (is_row or isinstance(first, DirichletBC) or getattr(first, "ufl_shape", ()) == (len(given),))


def _inputs(value: Any) -> list[Any]:
    parts = value if isinstance(value, list | tuple) else [value]
    terminals = terminals_of([given_value(part) if isinstance(part, DirichletBC) else part for part in parts])
    return [t for t in terminals if isinstance(t, Constant | Function | Cofunction) and not isinstance(t, State)]


def versions(inputs: list[Any]) -> list[Any]:
    """Return what changes when any of these Constants and Functions is written to."""
    return [each.values().tolist() if isinstance(each, Constant) else each.dat.dat_version for each in inputs]


class TimeData:
    """One argument of the problem. Every solve reads it anew, so nothing that it holds or reads is frozen.

    A sequence has an entry for each time. If the argument belongs to the steps, it may have one for each step.

    Parameters
    ----------
    take
        Given a value and a name for it, returns a sample that later changes leave as it is, or raises. The sample's
        `equals` says whether another is the same on this rank.
    verify
        Given a new sample and a name, makes the checks that need all ranks. Only it may communicate.
    uses_time
        Whether a callable does, if its code cannot tell. One that does not is called at a few times only.

    Attributes
    ----------
    inputs
        The Constants and Functions in its last value.
    is_setter
        Whether it is a callable that has been seen to assign what other arguments may read.
    variables_read
        Those Constants that are being watched whose values have gone into any of its samples.
    """

    def __init__(
        self,
        name: str,
        given: Any,
        when: When,
        steps: int,
        comm: MPI.Comm,
        take: Callable[[Any, str], Any],
        verify: Callable[[Any, str], None] = lambda sample, name: None,
        uses_time: bool | None = None,
    ) -> None:
        self.name = name
        self.when = when
        self.verify = verify
        self._steps = steps
        self._comm = comm
        self.given = given
        self._take = take
        self._last: Any = None
        self._seen: list[Any] | None = None
        self._entries: Sequence[Any] = ()
        self.is_callable = when.varies and is_callable(given)
        self.is_setter = False
        self.uses_time = self.is_callable and (may_use_argument(given, 0) if uses_time is None else uses_time)
        self.variables_read: set[Constant] = set()
        self._is_sequence = when.varies and when is not When.ENDS and _is_history(given)
        self.inputs: list[Any] = [] if self.is_callable or self._is_sequence else _inputs(given)
        self.refresh()
        for step in range(1, steps + 1 if self._is_sequence else 2 - self.is_callable):
            self.at(step, 0.0)

    @property
    def varies(self) -> bool:
        """Whether it can change in time by itself."""
        return self.uses_time or self._is_sequence

    def is_steady(self, samples: list[Any]) -> bool:
        """Return whether some of its samples stand for the same."""
        return all(
            each is samples[0] or hasattr(each, "resembles") and on_all_ranks(self._comm, each.resembles(samples[0]))
            for each in samples
        )

    def refresh(self) -> None:
        """Sample anew next time. An edit through an array held earlier leaves no other trace."""
        self._seen = None
        if self._is_sequence:
            self._entries, steps = entries_of(self.given, self.name), self._steps
            if len(self._entries) not in (steps + 1, steps + (not self.when.is_by_step)):
                more = f", or one for each step, {steps}" * self.when.is_by_step
                cure = f"give one for each time, steps + 1 = {steps + 1}{more}"
                raise ValueError(f"{self.name} has {len(self._entries)} entries; {cure}.")

    def rewritten(self, rewrite: Callable[[Any], Any]) -> "TimeData":
        """Return the same argument with its samples rewritten."""
        changed = copy(self)
        take = self._take
        changed._take = lambda value, name: rewrite(take(value, name))  # noqa: SLF001
        changed._last = changed._seen = None  # noqa: SLF001
        return changed

    def _has_changed(self) -> bool:
        if self._seen is None or self.is_callable or self._is_sequence:
            return True
        return bool(self.inputs) and self._comm.allreduce(versions(self.inputs) != self._seen, MPI.LOR)

    def _entry(self, step: int, is_middle: bool) -> tuple[Any, str]:
        entries = self._entries
        index = step if len(entries) > self._steps else max(0, step - 1)
        value, name = entries[index], f"{self.name}[{index}]"
        if is_middle and len(entries) > self._steps and (before := entries[step - 1]) is not value:
            self._take(before, f"{self.name}[{step - 1}]"), self._take(value, name)
            if before is None or value is None:
                other = value if before is None else before
                return 0.5 * other if isinstance(other, ufl.BaseForm) else None, name
            ends = [ufl.as_tensor(each) if isinstance(each, list | tuple) else each for each in (before, value)]
            return 0.5 * ends[0] + 0.5 * ends[1], name
        return value, name

    def run(self, time: float, watched: Sequence[Any] = ()) -> Any:
        """Return what the callable gives, and note if it assigns a Constant or writes to a `watched` Function."""
        before = versions(list(watched))
        with noting_reads(self.variables_read):
            value, has_assigned = call(self.given, float(time), self.name, self._comm)
        has_assigned = has_assigned or before != versions(list(watched))
        self.is_setter = self.is_setter or not on_all_ranks(self._comm, not has_assigned)
        return value

    def sample_at(self, time: float) -> Any:
        """Return a callable's sample at any time, without the checks that need all ranks."""
        value = self.run(time)
        with raised_everywhere(self._comm):
            return self._take(value, self.name)

    def at(self, step: int, time: float, is_middle: bool = False, watched: Sequence[Any] = ()) -> Any:
        """Return the sample at one time. While the value stays the same, so does the object."""
        if not self._has_changed():
            return self._last
        value, name = (
            (self.run(time, watched), f"{self.name} at t = {time:g}") if self.is_callable else (self.given, self.name)
        )
        with raised_everywhere(self._comm), noting_reads(self.variables_read):
            value, name = self._entry(step, is_middle) if self._is_sequence else (value, name)
            sample = self._take(value, name)
            for condition in getattr(sample, "conditions", ()):  # each keeps an interpolator that reads them unseen
                versions(_inputs(condition))
        facts = self._last is not None and sample.equals(self._last), getattr(sample, "is_zero", False)
        facts_by_rank = self._comm.allgather(facts) if self._comm.size > 1 else [facts]
        if len({is_zero for _, is_zero in facts_by_rank}) > 1:
            raise ValueError(f"{name} is zero on some ranks only; give all the same, or a Function.")
        if not all(is_same for is_same, _ in facts_by_rank):
            self.verify(sample, name)
            self._last = sample
        if self.is_callable or self._is_sequence:
            self.inputs = [
                each
                for each in getattr(sample, "terminals", ())
                if not isinstance(each, State) and isinstance(each, Function | Cofunction)
            ]
        elif is_callable(self.given) and hasattr(sample, "source"):
            self.inputs = _inputs(sample.source)
        self._seen = versions(self.inputs)
        return self._last
