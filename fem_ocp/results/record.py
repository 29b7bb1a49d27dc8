"""What a solve has found, as the writers and the plots read it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function
from mpi4py import MPI

from ..all_at_once.system.members import Members
from ..forms.components import Component, components_of
from ..forms.numbering import mesh_of
from ..forms.supports import Support
from .figures import plain_number
from .series import TimeSeries
from .signals import Named, Signals

FIELDS = ("state", "adjoint", "control", "target")
SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400}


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
    #: "simulation", "fit", "schedule", "control", or "design" for unknowns without readings.
    job: str = "control"
    #: What has found a control field.
    method: str = ""
    #: Under the adaptive scheme: the estimated error in time, relative to the state's range, and the sub-steps taken.
    time_error: float | None = None
    sub_steps: int | None = None


@dataclass(frozen=True)
class LogMisfit:
    """χ²: the weighted `squares` of the misfits of the logs' `count` readings, to which some Constants were `free`."""

    squares: float
    count: int
    free: int
    #: Whether the weights are one over the noise's variance. Otherwise the noise is unknown.
    is_weighted: bool = True

    @property
    def reduced(self) -> float:
        """χ² for each degree of freedom, or NaN if there is none."""
        return self.squares / (self.count - self.free) if self.count > self.free else math.nan


class Geometry:
    """A mesh's coordinates as they are now, so that a solution can be used as it was after the mesh has moved."""

    def __init__(self, mesh: Any) -> None:
        self._mesh = mesh
        self._then = mesh.coordinates.dat.data_ro.copy()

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
    #: That of the floats that have a standard error.
    covariance: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    logs: LogMisfit | None = None
    #: J's derivatives by name: floats, arrays or Cofunctions.
    gradient: dict[str, Any] | None = None
    #: The names of the Constants that have ended on a bound.
    held: list[str] = field(default_factory=list)
    #: By component, the cells that it lives on, unless those are all. The components may be those of an equal space.
    supports: dict[Component, Support] = field(default_factory=dict)
    #: That of all times, if a picture has been asked for one.
    time_unit: str = ""
    geometry: Geometry = field(init=False)

    def __post_init__(self) -> None:
        self.geometry = Geometry(self.mesh)

    @property
    def mesh(self) -> Any:
        """V's."""
        return mesh_of(self.V)

    @cached_property
    def components(self) -> list[Component]:
        """V's."""
        return components_of(self.V)

    def support(self, component: Component) -> Support | None:
        """Return the cells that a component lives on, unless those are all."""
        return next((found for each, found in self.supports.items() if each.index == component.index), None)

    def in_unit(self, unit: str | None) -> "Record":
        """Return it with its times, which are in seconds, in another unit."""
        if unit is None:
            return self
        if not isinstance(unit, str) or unit not in SECONDS:
            raise ValueError(f"time_unit is {unit!r}; choose one of {', '.join(map(repr, SECONDS))}.")
        other = copy(self)
        other.time_unit = unit
        other.times = self.times / SECONDS[unit]
        log_times = {name: each / SECONDS[unit] for name, each in self.signals.log_times.items()}
        other.signals = replace(self.signals, log_times=log_times)
        return other

    @property
    def time_label(self) -> str:
        """That of an axis of time."""
        return f"t ({self.time_unit})" if self.time_unit else "t"

    def moment(self, step: int) -> str:
        """Return the words for one of the times."""
        return f"t = {plain_number(self.times[step])} {self.time_unit}".rstrip()

    def values(self, name: str, step: int) -> np.ndarray:
        """Return a field's stored entries at one time. A caller may have put any Functions in its place."""
        series = self.fields[name]
        if isinstance(series, TimeSeries):
            return series.values_at(step)
        return np.concatenate([part.dat.data_ro.ravel() for part in series[step].subfunctions])

    def lumped(self, name: str) -> dict[Component, np.ndarray]:
        """Return a field's "R" components at all times."""
        chosen = [each for each in self.components if each.is_lumped]
        if not chosen:
            return {}
        places = [each.stored.start for each in chosen]
        values = [self.values(name, step)[places] for step in range(len(self.times))]
        return dict(zip(chosen, np.transpose(values), strict=True))

    def lumped_signals(self, name: str) -> Named:
        """Return the same by a title. Of a control, only the components that are not zero throughout count."""
        found = self.lumped(name) if name in self.fields else {}
        if name == "state":
            return {str(each.label): values for each, values in found.items()}
        return {f"{name} {each.label}": values for each, values in found.items() if values.any()}

    def parts(self, name: str, step: int) -> list[Function]:
        """Return a field at one time, with a Function for each component that is not "R"."""
        function = self.fields[name][step]
        if len(self.components) == 1:
            return [function]
        fields = (each for each in self.components if not each.is_lumped)
        return [Function(each.space, function.dat[each.index], name=f"{name} {each.label}") for each in fields]
