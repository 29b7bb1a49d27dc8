"""A callable of t as pieces, each of which one trace stands for."""

from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import Constant
from mpi4py import MPI

from ..common.collective import on_all_ranks
from .tracing import Trace, Traced

#: The pieces that were used last are tried first, since a callable that repeats has only a few.
RECENT = 4
#: The first sample is compared with a plain call, and then one whenever their number has grown by this factor.
CHECK_GROWTH = 4


@dataclass(eq=False)
class Piece:
    """A `trace`, and what the callable has returned in it: a traced number, or else a sample with such numbers."""

    trace: Trace
    template: Any

    @property
    def is_steady(self) -> bool:
        """Whether the callable gives the same at all times."""
        has_time = isinstance(self.template, Traced) or getattr(self.template, "traced", None)
        return self.trace.is_whole and not self.trace.guards and not has_time

    def numbers(self, replay: list[Any]) -> list[Any]:
        """Return the sample's numbers in a replay, and the conditions that UFL branches on."""
        if isinstance(self.template, Traced):
            return [replay[self.template.number]]
        return [*self.template.replayed(replay), *(replay[each] for each in self.trace.conditions)]


class Pieces:
    """The pieces of one callable, which are found as they are needed. They keep the values that it has read.

    Parameters
    ----------
    run
        Calls it, and returns what it gives.
    take
        Returns the sample of such a value.
    read
        The set that gains the watched Constants that it reads.

    Attributes
    ----------
    is_usable
        False once the callable has failed on a symbolic t, or `has_erred`: given something else for the plain number.
    """

    def __init__(
        self, run: Callable[[Any], Any], take: Callable[[Any], Any], read: set[Constant], comm: MPI.Comm
    ) -> None:
        self._run = run
        self._take = take
        self._read = read
        self._comm = comm
        self._times: list[float] = []
        self._pieces: list[Piece] = []
        self._recent: list[Piece] = []
        self._samples = 0
        self._next_check = 1
        self.is_usable = True
        self.has_erred = False

    @property
    def is_steady(self) -> bool:
        """Whether the callable is known to give the same at all times."""
        return self.is_usable and len(self._pieces) == 1 and self._pieces[0].is_steady

    def at(self, time: float) -> tuple[Piece, list[Any]] | None:
        """Return the piece that holds at a time and its replay there, or None if there is none."""
        if not self.is_usable:
            return None
        place = bisect(self._times, time)
        for piece in dict.fromkeys([*self._recent, *self._pieces[max(0, place - 1) : place + 1]]):
            replay = piece.trace.replay(time)
            if on_all_ranks(self._comm, piece.trace.holds(replay)):
                self._note_use(piece)
                return piece, replay
        new = self._traced(time)
        if new is None:
            self.is_usable = False
            return None
        self._times.insert(place, time)
        self._pieces.insert(place, new)
        self._note_use(new)
        return new, new.trace.replay(time)

    def _note_use(self, piece: Piece) -> None:
        if not self._recent or self._recent[0] is not piece:
            self._recent = [piece, *(each for each in self._recent if each is not piece)][:RECENT]

    def _traced(self, time: float) -> Piece | None:
        trace = Trace(time)
        piece = None
        try:
            with trace.recording(self._read):
                value = self._run(trace.time)
                piece = Piece(trace, value if isinstance(value, Traced) else self._take(value))
        except Exception:  # a plain call will raise whatever is the caller's own fault
            pass
        trace.is_whole = on_all_ranks(self._comm, trace.is_whole)
        return piece if on_all_ranks(self._comm, piece is not None) else None

    def sample(self, time: float) -> Any:
        """Return the sample at a time, or None if that takes a plain call."""
        found = self.at(time)
        if found is None or not found[0].trace.is_whole:
            return None
        piece, replay = found
        if isinstance(piece.template, Traced):
            number = float(replay[piece.template.number])
            return self._take(number) if on_all_ranks(self._comm, np.isfinite(number)) else None
        if not getattr(piece.template, "traced", None):
            return piece.template
        is_finite = np.isfinite([replay[each.number] for each in piece.template.traced]).all()
        return piece.template.at(replay) if on_all_ranks(self._comm, is_finite) else None

    def wants_check(self) -> bool:
        """Count a sample, and return whether it is to be compared with a plain call."""
        self._samples += 1
        if self._samples < self._next_check:
            return False
        self._next_check *= CHECK_GROWTH
        return True
