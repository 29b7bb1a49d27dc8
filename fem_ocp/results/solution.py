"""The answer to a control problem."""

from collections.abc import Callable
from copy import copy, deepcopy
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from firedrake import COMM_WORLD, Ensemble, Function
from mpi4py import MPI

from . import checkpoint, paraview, plotting, signals
from .record import Record

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure

T = TypeVar("T")


class Solution:
    """What `ControlProblem.solve`, `ControlProblem.simulate` and `load_solution` return.

    Attributes
    ----------
    state, adjoint, control, target
        Sequences with a Function for each of `times`. The target is interpolated; without a running target it is
        the terminal one. With actuators or unknowns, the control is None.
    amplitudes
        By the actuators' names, N numbers. Entry k − 1 acts during step k.
    readings
        By the sensors' names, a number for each of `times`.
    estimates, standard_errors
        By the unknowns' names: a float or a Function, and for each Constant a float that is meant for weights of 1/σ².
    times
        0, τ, …, T.
    iterations
        The number of outer Krylov iterations.
    residuals
        The residual norm at the start and after each of them.
    objective
        J.
    """

    def __init__(self, record: Record) -> None:
        self._record, self.times, report = record, record.times, record.report
        self.state, self.adjoint, self.target = (record.fields[name] for name in ("state", "adjoint", "target"))
        self.control = record.fields.get("control")
        self.amplitudes, self.readings = deepcopy((record.signals.amplitudes, record.signals.readings))
        self.estimates = {
            name: each if isinstance(each, float) else Function(each, name=name)
            for name, each in record.estimates.items()
        }
        self.standard_errors = dict(record.standard_errors)
        self.iterations, self.residuals = report.iterations, np.array(report.residuals)
        self.objective = sum(report.objective_parts.values())
        self._size = record.V.dim()
        self._estimates = "".join(f"\n  estimate    {name} = {_described(record, name)}" for name in record.estimates)

    def __str__(self) -> str:
        report, first = self._record.report, self.residuals[0]
        parts = " + ".join(f"{value:.6g} ({name})" for name, value in report.objective_parts.items())
        phases = ", ".join(f"{name} {seconds:.2f}" for name, seconds in report.seconds.items())
        work = f" in {report.newton_steps} Newton step{'s' * (report.newton_steps > 1)}" * bool(report.newton_steps)
        work += f", {report.cycles} multigrid cycles" * bool(report.cycles)
        reduction = f", residual reduced by {self.residuals[-1] / first:.1e}" if first else ""
        return (
            f"Optimal control on {self._size:,} nodes x {len(self.times) - 1} steps ({report.scheme}), "
            f"gamma = {report.gamma:g}\n"
            f"  objective   {self.objective:.6g} = {parts}\n"
            f"  iterations  {self.iterations}{work}{reduction}\n"
            f"  time        {sum(report.seconds.values()):.2f} s: {phases}"
        ) + self._estimates

    def __repr__(self) -> str:
        return f"<Solution: objective {self.objective:.6g} after {self.iterations} iterations>"

    def _use(self, writer: Callable[..., T], *arguments: Any) -> T:
        """Call a writer with the fields that the attributes now name, on the mesh as it was."""
        record = copy(self._record)
        record.fields = {name: getattr(self, name) for name in record.fields}
        with record.geometry.restored():
            return writer(record, *arguments)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one HDF5 checkpoint for `load_solution`. An earlier file stays whole until the new one is."""
        self._use(checkpoint.save, path)

    def write_vtk(self, path: str | PathLike[str]) -> None:
        """Write a ParaView time series: a ``.pvd`` file, and a folder beside it."""
        self._use(paraview.write_vtk, path)

    def write_csv(self, path: str | PathLike[str]) -> None:
        """Write a row for each time, with the readings and with the amplitudes of the step that ends there."""
        signals.write_csv(self._record.signals, self._record.times, path, self._record.members.whole)

    def plot(self, times: list[float] | None = None) -> "Figure":
        """Draw any amplitudes and readings, and the fields at the steps nearest to `times`; in 1D, at all."""
        return self._use(plotting.plot, times)

    def animate(self) -> "FuncAnimation":
        """Animate target, state and control. ``.save("film.gif")`` on the result writes a file."""
        return self._use(plotting.animate)

    def plot_convergence(self) -> "Figure":
        """Draw the residual against the iteration."""
        return plotting.plot_convergence(self._record)


def _described(record: Record, name: str) -> str:
    if isinstance(value := record.estimates[name], float):
        return f"{value:.6g}" + (f" ± {record.standard_errors[name]:.2g}" if name in record.standard_errors else "")
    values = value.dat.data_ro
    ends = np.array(value.comm.allgather([values.min(initial=np.inf), values.max(initial=-np.inf)]))
    return f"a Function from {ends[:, 0].min():.6g} to {ends[:, 1].max():.6g}"


def record_of(solution: Solution) -> Record:
    """Return what a solution is made of."""
    return solution._record  # noqa: SLF001  (this is its module)


def load_solution(path: str | PathLike[str], comm: MPI.Comm = COMM_WORLD, ensemble: Ensemble | None = None) -> Solution:
    """Read what `Solution.save` wrote, on any number of ranks.

    With an `ensemble`, the mesh is on ``ensemble.comm`` and each member reads its share of the times.
    """
    return Solution(checkpoint.load(path, comm, ensemble))
