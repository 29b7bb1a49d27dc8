"""What a solve has found, as the writers and the plots read it."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from firedrake import Function
from mpi4py import MPI

from ..system.layout import Members
from .series import TimeSeries
from .signals import Signals

FIELDS = ("state", "adjoint", "control", "target")


@dataclass
class Report:
    """The numbers that go with the fields. They are stored in checkpoints under these names."""

    scheme: str
    gamma: float
    iterations: int
    residuals: list[float]
    objective_parts: dict[str, float]
    seconds: dict[str, float]
    cycles: int = 0
    newton_steps: int = 0
    #: Whether the control at each time is the average of what acts in the steps beside it.
    control_is_averaged: bool = False


class Geometry:
    """A mesh's coordinates as they are now, so that a solution can be used as it was after the mesh has moved."""

    def __init__(self, mesh: Any) -> None:
        self._mesh, self._then = mesh, mesh.coordinates.dat.data_ro.copy()

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Within the block, the mesh has those coordinates again."""
        coordinates = self._mesh.coordinates.dat
        now = coordinates.data_ro.copy()
        has_moved = self._mesh.comm.allreduce(not np.array_equal(now, self._then), op=MPI.LOR)
        if has_moved:
            coordinates.data_wo[:] = self._then
        try:
            yield
        finally:
            if has_moved:
                coordinates.data_wo[:] = now


@dataclass
class Record:
    """The fields by name, on the space V and at the `times`."""

    V: Any
    members: Members
    times: np.ndarray
    fields: dict[str, TimeSeries]
    report: Report
    signals: Signals
    #: By the unknowns' names, floats or Functions; and the standard errors of the floats.
    estimates: dict[str, Any] = field(default_factory=dict)
    standard_errors: dict[str, float] = field(default_factory=dict)
    geometry: Geometry = field(init=False)

    def __post_init__(self) -> None:
        self.geometry = Geometry(self.V.mesh())

    @contextmanager
    def frames(self, report: Callable[[float], None]) -> Iterator[Iterator[list[Function]]]:
        """Give all fields time by time, for one member to write. The others take part when they leave the block."""

        def frames() -> Iterator[list[Function]]:
            for step in range(len(self.times)):
                yield [series[step] for series in self.fields.values()]
                report(step / len(self.times))

        remaining = frames()
        try:
            yield remaining
        finally:
            if self.members.count > 1:
                deque(remaining, maxlen=0)
