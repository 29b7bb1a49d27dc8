"""Optimal control of heat and diffusion equations in Firedrake, all time steps at once."""

import firedrake as _firedrake  # noqa: F401  (first, since it starts PETSc with the command line)

from . import internals as _internals  # noqa: F401  (next, since it checks Firedrake's version)
from .all_at_once.preconditioners.multigrid import MultigridPC
from .all_at_once.preconditioners.presb import PRESBPC
from .all_at_once.preconditioners.rbd import RBDPC
from .all_at_once.system.optimality_system import OptimalitySystem
from .api.control_problem import ControlProblem, fit
from .common.errors import AccuracyWarning
from .data.devices import Actuator, Sensor
from .data.table import Table
from .data.unknowns import Unknown
from .meshes.reading import read_mesh
from .meshes.tags import mesh_tags
from .results.solution import Solution, load_solution

__version__ = "0.2.0"
__all__ = [
    "PRESBPC",
    "RBDPC",
    "AccuracyWarning",
    "Actuator",
    "ControlProblem",
    "MultigridPC",
    "OptimalitySystem",
    "Sensor",
    "Solution",
    "Table",
    "Unknown",
    "fit",
    "load_solution",
    "mesh_tags",
    "read_mesh",
]
