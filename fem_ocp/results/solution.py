"""The answer to a control problem."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry

from ..system.layout import Members
from .series import TimeSeries

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure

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


class Solution:
    """What `ControlProblem.solve` and `load_solution` return.

    Attributes
    ----------
    state, adjoint, control, target
        Sequences with a Function for each of `times`. The target is interpolated; without a running target it is
        the terminal one.
    times
        0, τ, …, T.
    iterations
        The number of outer Krylov iterations.
    residuals
        The residual norm at the start and after each of them.
    objective
        J.
    """

    def __init__(
        self, V: WithGeometry, members: Members, times: np.ndarray, series: dict[str, TimeSeries], report: Report
    ) -> None:
        self._V, self._members, self._report = V, members, report
        self.times = times
        self.state, self.adjoint, self.control, self.target = (series[name] for name in FIELDS)
        self.iterations, self.residuals = report.iterations, np.array(report.residuals)
        self.objective = sum(report.objective_parts.values())
        self._size = V.dim()

    def __str__(self) -> str:
        report, first = self._report, self.residuals[0]
        parts = " + ".join(f"{value:.6g} ({name})" for name, value in report.objective_parts.items())
        phases = ", ".join(f"{name} {seconds:.2f}" for name, seconds in report.seconds.items())
        reduction = f", residual reduced by {self.residuals[-1] / first:.1e}" if first else ""
        return (
            f"Optimal control on {self._size:,} nodes x {len(self.times) - 1} steps ({report.scheme}), "
            f"gamma = {report.gamma:g}\n"
            f"  objective   {self.objective:.6g} = {parts}\n"
            f"  iterations  {self.iterations}{reduction}\n"
            f"  time        {sum(report.seconds.values()):.2f} s: {phases}"
        )

    def __repr__(self) -> str:
        return f"<Solution: objective {self.objective:.6g} after {self.iterations} iterations>"

    @contextmanager
    def _frames(self, report: Callable[[float], None]) -> Iterator[Iterator[list[Function]]]:
        """Give all fields time by time, for one member to write. The others take part when they leave the block."""

        def frames() -> Iterator[list[Function]]:
            for step in range(len(self.times)):
                yield [getattr(self, name)[step] for name in FIELDS]
                report(step / len(self.times))

        remaining = frames()
        try:
            yield remaining
        finally:
            if self._members.count > 1:
                deque(remaining, maxlen=0)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one HDF5 checkpoint for `load_solution`. An earlier file stays whole until the new one is."""
        from .checkpoint import save

        save(self, path)

    def write_vtk(self, path: str | PathLike[str]) -> None:
        """Write a ParaView time series: a ``.pvd`` file, and a folder of the same name beside it."""
        from .paraview import write_vtk

        write_vtk(self, path)

    def plot(self, times: list[float] | None = None) -> "Figure":
        """Draw target, state and control at the steps nearest to `times`; in 1D, over space and time."""
        from .plotting import plot

        return plot(self, times)

    def animate(self) -> "FuncAnimation":
        """Animate target, state and control. ``.save("film.gif")`` on the result writes a file."""
        from .plotting import animate

        return animate(self)

    def plot_convergence(self) -> "Figure":
        """Draw the residual against the iteration."""
        from .plotting import plot_convergence

        return plot_convergence(self)
