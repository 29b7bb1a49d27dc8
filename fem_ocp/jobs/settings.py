"""What the solver options mean on the stepper."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..common.options import GivenOptions, options_under, read_number
from ..common.progress import progress
from ..common.tolerances import FIELD_TOLERANCE
from ..optimisers.history import History

#: The error of each time step, relative to the state's range: in a simulation, and where J's differences must count.
SIMULATING, OPTIMISING = 1e-8, 1e-10
#: A time step's tolerance is this many times below `ksp_rtol`, but not below `TIGHTEST`.
MARGIN = 100
TIGHTEST = 1e-13


@dataclass(frozen=True)
class Settings:
    """The settings of one solve.

    Attributes
    ----------
    tolerance
        The tolerance of each time step.
    step_options
        The options of the KSP for a time step's matrix.
    """

    tolerance: float = SIMULATING
    most_iterations: int | None = None
    is_monitored: bool = False
    step_options: dict[str, Any] = field(default_factory=dict)

    @property
    def sweeps_again(self) -> bool:
        """Whether derivatives will follow the simulation."""
        return self.tolerance < SIMULATING

    @contextmanager
    def history(self, title: str, comm: MPI.Comm) -> Iterator[History]:
        """Give an optimiser's history, which shows its progress."""
        with progress(title) as report:

            def monitor(iteration: int, value: float, residual: float) -> None:
                if self.is_monitored:
                    PETSc.Sys.Print(f"{iteration:3d} OCP objective {value:.12e} residual {residual:.3e}", comm=comm)
                if 0 < residual < history.residuals[0]:
                    done = np.log(residual / history.residuals[0]) / np.log(FIELD_TOLERANCE)
                    report(done, f"{title}, step {iteration + 1}")

            history = History(self.most_iterations, monitor)
            yield history


def read_settings(parameters: Mapping[str, Any] | None, prefix: str | None) -> Settings:
    """Return an optimiser's settings. Options that mean nothing to it get a warning."""
    options = GivenOptions(parameters, prefix)
    with options.inserted():
        most = read_number(options.prefix + "ksp_max_it", lambda value: value >= 0, "a number that is not negative")
        rtol = read_number(options.prefix + "ksp_rtol", lambda value: 0 <= value < 1, "a number from 0 to below 1")
        database = PETSc.Options(options.prefix)
        step_options = options_under(options.prefix + "step_")
        for key in step_options:
            database.hasName(f"step_{key}")  # marks it as used
        is_monitored = any([database.hasName(key) for key in ("ocp_monitor", "ksp_monitor")])
        options.warn_of_unused()
    return Settings(
        tolerance=OPTIMISING if rtol is None else float(np.clip(rtol / MARGIN, TIGHTEST, OPTIMISING)),
        most_iterations=None if most is None else int(most),
        is_monitored=is_monitored,
        step_options=step_options,
    )
