"""What the solver options mean on the stepper."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..all_at_once.linear.krylov import KrylovSolver
from ..all_at_once.linear.options import Needs, SolverOptions
from ..common.errors import warn
from ..common.options import options_under, read_number
from ..common.progress import progress
from ..common.tolerances import FIELD_TOLERANCE
from ..optimisers.history import History

#: The error of each time step, relative to the state's range: in a simulation, and where J's differences must count.
SIMULATING, OPTIMISING = 1e-8, 1e-10
#: A time step's tolerance is this many times below `ksp_rtol`, but not below `TIGHTEST`.
MARGIN = 100
TIGHTEST = 1e-13
#: These tune the all-at-once solver, and change nothing here.
IGNORED = ("rbd_", "presb_", "multigrid_", "elliptic_", "pc_", "mg_", "sub_")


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


def read_settings(parameters: Mapping[str, Any] | None, prefix: str | None, comm: MPI.Comm) -> Settings:
    """Return an optimiser's settings. A value that the all-at-once solver would refuse is refused here too."""
    options = SolverOptions(parameters, prefix, Needs(plain=False, linear=False, most_vectors=0))
    if not options.given:
        return Settings(OPTIMISING)
    with options.inserted():
        database = PETSc.Options(options.prefix)
        krylov = KrylovSolver(options, comm)
        krylov.ksp.destroy()
        for key in options.given:
            if key.startswith((*IGNORED, "step_", "ocp_monitor")):
                database.hasName(key)  # marks it as used
        if unused := [key for key in options.given if not database.used(key) and not key.startswith("ksp_gmres_")]:
            names = ", ".join(options.prefix + key for key in unused)
            warn(f"Nothing used the option {names}; check its spelling and prefix.")
        most = read_number(options.prefix + "ksp_max_it", lambda value: value >= 0, "a number that is not negative")
        return Settings(
            tolerance=float(np.clip(krylov.tolerance.rtol / MARGIN, TIGHTEST, OPTIMISING)),
            most_iterations=int(most) if most is not None and "ksp_max_it" in options.given else None,
            is_monitored=any(key in ("ocp_monitor", "ksp_monitor") for key in options.given),
            step_options=options_under(options.prefix + "step_"),
        )
