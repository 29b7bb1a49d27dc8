"""The answer to a control problem."""

from collections.abc import Callable
from copy import copy, deepcopy
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from firedrake import COMM_WORLD, Cofunction, Ensemble, Function
from mpi4py import MPI

from . import checkpoint, paraview, plotting, signals
from .record import Record
from .summary import summary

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
        By the unknowns' names: a float or a Function, and for each Constant of a fit a float. It is 0 on a bound.
    covariance
        That of the unknown Constants, in the order of `standard_errors`, whose squares are its diagonal.
    reduced_chi_squared
        Σ weight × misfit² over the measurements, divided by their number less that of the free Constants; or None. It
        scales the covariance only if no sensor has a weight.
    gradient
        After ``simulate(gradient=True)``, the derivatives of J by name: N numbers for an actuator, a float for an
        unknown Constant, and a Cofunction for an unknown Function. Otherwise it is None.
    times
        0, τ, …, T.
    iterations
        For a control field, the number of outer Krylov iterations. For a fit or a schedule, that of the optimiser's
        steps. For a simulation, that of Newton's corrections beyond the first, in the time step that took the most.
    residuals
        The residual norm, or the optimiser's measure of what is left, at the start and after each of them.
    objective
        J.
    time_error
        The estimated error in time of the states, as a share of each component's range. None under a fixed scheme.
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
        self.covariance = record.covariance.copy()
        self.reduced_chi_squared = record.logs.reduced if record.logs else None
        self.gradient = record.gradient and {name: _copied(each) for name, each in record.gradient.items()}
        self.iterations = report.iterations
        self.residuals = np.array(report.residuals)
        self.objective = sum(report.objective_parts.values())
        self.time_error = report.time_error
        self._text = summary(record)  # it needs all ranks, and one may print alone

    def __str__(self) -> str:
        return self._text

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
        """Write a row for each time, with the readings, the "R" components and the last step's amplitudes."""
        record = self._record
        lumped = record.lumped_signals("state") | record.lumped_signals("control")
        signals.write_csv(record.signals, lumped, record.times, path, record.members.whole)

    def plot(self, times: list[float] | None = None, time_unit: str | None = None) -> "Figure":
        """Draw any amplitudes and readings, and the fields at the steps nearest to `times`; in 1D, at all.

        For a problem in seconds, `time_unit` labels the picture in "s", "min", "h" or "d". `times` stay in seconds.
        """
        return self._use(plotting.plot, times, time_unit)

    def animate(self, time_unit: str | None = None) -> "FuncAnimation":
        """Animate target, state and control. ``.save("film.gif")`` on the result writes a file."""
        return self._use(plotting.animate, time_unit)

    def plot_convergence(self) -> "Figure":
        """Draw the residual against the iteration."""
        return plotting.plot_convergence(self._record)


def _copied(value: Any) -> Any:
    return value.copy(deepcopy=True) if isinstance(value, Cofunction) else copy(value)


def record_of(solution: Solution) -> Record:
    """Return what a solution is made of."""
    return solution._record  # noqa: SLF001  (this is its module)


def load_solution(path: str | PathLike[str], comm: MPI.Comm = COMM_WORLD, ensemble: Ensemble | None = None) -> Solution:
    """Read what `Solution.save` wrote, on any number of ranks.

    With an `ensemble`, the mesh is on ``ensemble.comm`` and each member reads its share of the times.
    """
    return Solution(checkpoint.load(path, comm, ensemble))
