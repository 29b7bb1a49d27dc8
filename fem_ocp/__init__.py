"""Optimal control of heat and diffusion equations in Firedrake, all time steps at once."""

import firedrake as _firedrake  # noqa: F401  (first, since it starts PETSc with the command line)

from . import internals as _internals  # noqa: F401  (next, since it checks Firedrake's version)
from .common.errors import AccuracyWarning
from .meshes.reading import read_mesh
from .meshes.tags import mesh_tags
from .preconditioners.multigrid import MultigridPC
from .preconditioners.presb import PRESBPC
from .preconditioners.rbd import RBDPC
from .problem.control_problem import ControlProblem, fit
from .problem.data.devices import Actuator, Sensor
from .problem.data.table import Table
from .problem.data.unknowns import Unknown
from .results.solution import Solution, load_solution
from .system.optimality_system import OptimalitySystem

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
