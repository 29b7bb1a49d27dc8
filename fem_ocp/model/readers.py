"""The arguments that read an unknown Constant in Python, as ``float(k)`` does, and the step of a difference by it."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from firedrake import Constant

from ..data.samples import Samples
from ..data.snapshots import Snapshot
from ..data.statement import Statement
from ..data.time_data import TimeData
from ..internals import noting_reads, watching

#: A central difference's step as a share of the Constant's size. Its error is then about 1e-10.
INCREMENT = 1e-5
#: A step is widened by this factor until it moves some sample by this share, so that rounding does not swallow it.
WIDENING, RESOLVED = 100.0, 1e-8
#: A sample that stays as it is for one step, and moves by this share for the next, has jumped.
JUMP = 1e-4
#: A sample that stays as it is on one side, and moves by this share on the other, has jumped too.
ONE_SIDED_JUMP = JUMP / INCREMENT**0.5
#: A step is widened up to this multiple of the Constant's value, or to 1 / INCREMENT if that is more.
WIDEST = 100


class Readers:
    """The arguments that read a Constant in Python, among `data` that were sampled while the unknowns were watched."""

    def __init__(self, statement: Statement, data: list[TimeData]) -> None:
        self._data = data
        self.constants = [each for each in statement.variables if isinstance(each, Constant)]
        self.stretch_time: set[Constant] = set()
        self._weigh: set[Constant] = set()
        with watching(self.constants):
            with noting_reads(self.stretch_time):
                statement.times()
            with noting_reads(self._weigh):
                statement.numbers()

    def reads(self, constant: Constant) -> bool:
        """Return whether any argument reads a Constant in Python."""
        return constant in self._weigh or any(constant in each.variables_read for each in self._data)

    def of(self, constants: Iterable[Constant]) -> list[TimeData]:
        """Return the arguments that must be sampled anew when some Constants change."""
        constants = set(constants)
        moves_time = bool(constants & self.stretch_time)
        found = [each for each in self._data if constants & each.variables_read or (moves_time and each.is_callable)]
        setters = [each for each in self._data if each.is_setter]
        # Whatever a callable assigns, any other argument may read.
        return self._data if setters and found else found


def _values(sample: Any) -> np.ndarray:
    if isinstance(sample, Snapshot):
        return sample.values
    if hasattr(sample, "conditions"):
        return np.concatenate([np.zeros(0), *(each.values for each in sample.values)])
    return np.ravel(sample.value)


def _distance(first: Samples, second: Samples, names: list[str]) -> float:
    """Return the largest relative change of any value. A change of structure counts as 1."""
    largest = 0.0
    for name in names:
        pairs = {(id(a), id(b)): (a, b) for a, b in first.history(name).paired(second.history(name))}
        for before, after in (map(_values, pair) for pair in pairs.values()):
            if before.shape != after.shape:
                return 1.0
            with np.errstate(all="ignore"):
                changes = abs(after - before) / np.maximum(abs(after), abs(before))
            largest = max(largest, np.nan_to_num(changes).max(initial=0))
    return largest


def least_size(
    key: str, value: float, here: Samples, names: list[str], sample: Callable[[float], Samples | None], comm: Any
) -> float:
    """Return the size that a Constant's differences need, however small it is. Refuse one that is read as a switch."""

    def distances(step: float) -> list[float]:
        # Each is compared before the next is taken, since its callables are read for the Constant's present value.
        moved = (sample(value + sign * step) for sign in (-1, 1))
        return [max(comm.allgather(_distance(here, each, names))) for each in moved if each is not None]

    size = abs(value) or 1.0
    widest_step = max(WIDEST * abs(value), 1 / INCREMENT)
    was_still = False
    while INCREMENT * size <= widest_step:
        found = distances(INCREMENT * size)
        is_still_on_one_side = min(found, default=1) == 0
        is_lopsided = bool(value) and is_still_on_one_side and max(found) > ONE_SIDED_JUMP
        has_jumped = was_still and max(found, default=0) > JUMP
        if is_lopsided or has_jumped:
            raise ValueError(
                f"{key} is read as a switch: small changes of it do nothing, since its arguments are read only at the "
                "steps' times, so J has no derivative by it. Round the switch off, and start where it has an "
                "effect."
            )
        if not found or max(found) >= RESOLVED:
            break
        was_still = max(found) == 0
        size *= WIDENING
    else:
        return 0.0
    return size if size > abs(value) else 0.0
