"""The one rule for arguments in time: each is a value, a sequence or a callable of t."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Constant, DirichletBC, Function
from mpi4py import MPI

from ..common.collective import differing_ranks, on_all_ranks, raised_everywhere
from ..common.scalars import entries_of, is_sequence
from ..internals import given_value, noting_reads
from ..time.schemes import Scheme
from ..time.steps import Instant
from .callables import call
from .pieces import Pieces
from .snapshots import State, are_close, terminals_of
from .tracing import traced_number

START = Instant(1, 0.0, 0.0)


class When(Enum):
    """Where in time a fixed scheme needs an argument. The adaptive one needs all that vary between those times too."""

    TIMES = auto()  #: at t₀ … t_N
    FORCING = auto()  #: the same, but at t₀ only under Crank–Nicolson
    BOUNDARY = auto()  #: the same, and a list is one value
    STEPS = auto()  #: at each step's end, or its middle under Crank–Nicolson
    HELD = auto()  #: the same, and it goes with an amplitude, which is held over the step
    ADJOINT_STEPS = auto()  #: as STEPS, and at t₀ for backward Euler's p⁰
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
        return self in (When.STEPS, When.HELD, When.ADJOINT_STEPS, When.ONCE)

    def is_needed(self, step: int, last: int, scheme: Scheme) -> bool:
        """Return whether it is, in the step that ends at this time."""
        if self in (When.START, When.END):
            return step == (last if self is When.END else 0)
        if step > 0 or self in (When.TIMES, When.ONCE):
            return True
        if scheme.is_centred:
            return self in (When.FORCING, When.BOUNDARY)
        return self is When.ADJOINT_STEPS and not scheme.is_adaptive


def is_callable(given: Any) -> bool:
    """UFL's expressions and forms can be called too, but not with a time."""
    return callable(given) and not isinstance(given, ufl.core.expr.Expr | ufl.form.BaseForm | ufl.Measure)


def _is_history(given: Any, may_be_tensor: bool) -> bool:
    """A list of Dirichlet conditions is one value, and so are the rows of a tensor."""
    if not is_sequence(given) or not len(given):
        return False
    first: Any = given[0] if isinstance(given, Sequence | np.ndarray) else None
    is_row = is_sequence(first) and len(first) == len(given) and not is_sequence(next(iter(first)))
    is_row = is_row or getattr(first, "ufl_shape", ()) == (len(given),)
    return not (is_row and may_be_tensor or isinstance(first, DirichletBC))


def _inputs(value: Any) -> list[Any]:
    parts = value if isinstance(value, list | tuple) else [value]
    terminals = terminals_of([given_value(part) if isinstance(part, DirichletBC) else part for part in parts])
    return [t for t in terminals if isinstance(t, Constant | Function | Cofunction) and not isinstance(t, State)]


def versions(inputs: list[Any]) -> list[Any]:
    """Return what changes when any of these Constants and Functions is written to."""
    return [each.values().tolist() if isinstance(each, Constant) else each.dat.dat_version for each in inputs]


class Peers:
    """Some arguments, as they affect each other: a callable may assign a Constant or a Function that others read.

    Attributes
    ----------
    setters
        The callables that have been seen to, in the arguments' order.
    """

    def __init__(self, data: "Sequence[TimeData]" = ()) -> None:
        self._data = data
        self._inputs = {each: each.inputs for each in data if each.inputs}
        self.note_setters()

    def note_setters(self) -> None:
        """Find the `setters` anew."""
        self.setters = [each for each in self._data if each.is_setter]

    def note_inputs(self, reader: "TimeData") -> None:
        """Note what an argument reads now."""
        if reader.inputs or reader in self._inputs:
            self._inputs[reader] = reader.inputs

    def inputs_beside(self, caller: "TimeData") -> list[Any]:
        """Return the Constants and Functions that the others read."""
        return [terminal for each, inputs in self._inputs.items() if each is not caller for terminal in inputs]

    def run_setters(self, time: float, reader: "TimeData | None" = None) -> None:
        """Call the setters, unless the `reader` is the only one."""
        for each in self.setters if self.setters != [reader] else ():
            each.run(time)


class TimeData:
    """One argument of the problem. Every solve reads it anew, so nothing that it holds or reads is frozen.

    A sequence has an entry for each time, and is linear between them. Or it has one for each step, if it `may_be_held`.

    Parameters
    ----------
    take
        Given a value and a name for it, returns a sample that later changes leave as it is, or raises. The sample's
        `equals` says whether another is the same on this rank.
    verify
        Given a new sample and a name, makes the checks that need all ranks. Only it may communicate.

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
        may_be_held: bool,
        comm: MPI.Comm,
        take: Callable[[Any, str], Any],
        verify: Callable[[Any, str], None] = lambda sample, name: None,
    ) -> None:
        self.name = name
        self.when = when
        self.verify = verify
        self.comm = comm
        self.given = given
        self._steps = steps
        self._may_be_held = may_be_held
        self._take = take
        self._last: Any = None
        self._seen: list[Any] | None = None
        self._entries: Sequence[Any] = ()
        self.is_callable = when.varies and is_callable(given)
        is_history = _is_history(given, may_be_tensor=name.startswith("diffusivity"))
        self.is_sequence = when.varies and when is not When.BOUNDARY and is_history
        self.is_setter = False
        self.variables_read: set[Constant] = set()
        self.inputs: list[Any] = [] if self.is_callable or self.is_sequence else _inputs(given)
        self.refresh()
        for step in range(1, steps + 1 if self.is_sequence else 2 - self.is_callable):
            self.at(Instant(step, 1.0, 0.0))

    @property
    def is_linear_sequence(self) -> bool:
        """Whether it has an entry for each of t₀ … t_N."""
        return len(self._entries) > self._steps

    def refresh(self) -> None:
        """Sample anew next time. An edit through an array held earlier leaves no other trace."""
        self._seen = None
        if self.is_sequence:
            self._entries, steps = entries_of(self.given, self.name), self._steps
            if len(self._entries) not in (steps + 1, steps + (not self._may_be_held)):
                more = f", or one for each step, {steps}" * self._may_be_held
                cure = f"give one for each time, steps + 1 = {steps + 1}{more}"
                raise ValueError(f"{self.name} has {len(self._entries)} entries; {cure}.")

    def _has_changed(self) -> bool:
        if self._seen is None or self.is_callable or self.is_sequence:
            return True
        return bool(self.inputs) and self.comm.allreduce(versions(self.inputs) != self._seen, MPI.LOR)

    def _entry(self, instant: Instant) -> tuple[Any, str]:
        """Return a sequence's value at an instant, and its name."""
        entries, step, fraction = self._entries, instant.step, instant.fraction
        index = step if self.is_linear_sequence and fraction else step - 1
        value, name = entries[index], f"{self.name}[{index}]"
        if not self.is_linear_sequence or fraction in (0, 1) or (before := entries[step - 1]) is value:
            return value, name
        if not (type(before) is type(value) is float):
            self._take(before, f"{self.name}[{step - 1}]"), self._take(value, name)
        if before is None or value is None:
            other, share = (value, fraction) if before is None else (before, 1 - fraction)
            return share * other if isinstance(other, ufl.BaseForm) else None, name
        ends = [ufl.as_tensor(each) if isinstance(each, list | tuple) else each for each in (before, value)]
        return (1 - fraction) * ends[0] + fraction * ends[1], name

    def run(self, time: Any, peers: Peers | None = None) -> Any:
        """Return what the callable gives, and note if it assigns a Constant or writes to a Function of its `peers`."""
        others = peers.inputs_beside(self) if peers and not self.is_setter else []
        with noting_reads(set()):
            before = versions(others)
        value, has_assigned = call(self.given, time, self.name, self.comm)
        with noting_reads(set()):
            has_assigned = has_assigned or before != versions(others)
        if not self.is_setter and not on_all_ranks(self.comm, not has_assigned):
            self.is_setter = True
            if peers:
                peers.note_setters()
        return value

    def pieces(self, peers: Peers) -> Pieces:
        """Return the callable's pieces, as it is now."""
        run = partial(self.run, peers=peers)
        return Pieces(run, partial(self._taken, name=self.name), self.variables_read, self.comm)

    def _taken(self, value: Any, name: str) -> Any:
        with raised_everywhere(self.comm):
            sample = self._take(value, name)
            for condition in getattr(sample, "conditions", ()):  # each keeps an interpolator that reads them unseen
                constants = [each for each in _inputs(condition) if isinstance(each, Constant)]
                versions([each for each in constants if traced_number(each) is None])
        return sample

    def called(self, time: float, peers: Peers | None = None) -> Any:
        """Return a callable's sample by a plain call, without the checks that need all ranks."""
        with noting_reads(self.variables_read):
            return self._taken(self.run(time, peers), f"{self.name} at t = {time:g}")

    def _replayed(self, pieces: Pieces, time: float, peers: Peers | None) -> Any:
        """Return a callable's sample, from a trace if there is one. Some are compared with a plain call."""
        try:
            sample = pieces.sample(time)
        except (ValueError, TypeError):  # the plain call's error names the time
            sample = None
        if sample is None:
            return self.called(time, peers)
        if pieces.wants_check():
            plain = self.called(time, peers)
            if not on_all_ranks(self.comm, plain.resembles(sample)):
                pieces.is_usable = False
                pieces.has_erred = True
                return plain
        return sample

    def at(self, instant: Instant, pieces: Pieces | None = None, peers: Peers | None = None) -> Any:
        """Return the sample at an instant. While its value stays the same, so does the object."""
        if not self._has_changed():
            return self._last
        if self.is_callable:
            time = instant.time
            sample = self.called(time, peers) if pieces is None else self._replayed(pieces, time, peers)
            name = f"{self.name} at t = {time:g}"
        else:
            with noting_reads(self.variables_read):
                with raised_everywhere(self.comm):
                    value, name = self._entry(instant) if self.is_sequence else (self.given, self.name)
                sample = self._taken(value, name)
        self._keep_if_new(sample, name)
        if self.is_callable or self.is_sequence:
            terminals = getattr(sample, "terminals", ())
            self.inputs = [
                each for each in terminals if type(each) is not State and isinstance(each, Function | Cofunction)
            ]
        else:
            if is_callable(self.given) and hasattr(sample, "source"):
                self.inputs = _inputs(sample.source)
            with noting_reads(set()):
                self._seen = versions(self.inputs)
        if peers:
            peers.note_inputs(self)
        return self._last

    def _keep_if_new(self, sample: Any, name: str) -> None:
        facts = self._last is not None and sample.equals(self._last), getattr(sample, "is_zero", False)
        facts_by_rank = self.comm.allgather(facts) if self.comm.size > 1 else [facts]
        if len({is_zero for _, is_zero in facts_by_rank}) > 1:
            raise ValueError(f"{name} is zero on some ranks only; give all the same, or a Function.")
        if not all(is_same for is_same, _ in facts_by_rank):
            if self.comm.size > 1 and not on_all_ranks(
                self.comm, are_close(self.comm.bcast(sample.shared), sample.shared)
            ):
                raise differing_ranks(name)
            with noting_reads(set()):
                self.verify(sample, name)
            self._last = sample
