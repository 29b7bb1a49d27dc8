"""Optimal control of heat and diffusion equations in Firedrake, all time steps at once."""

import firedrake as _firedrake  # noqa: F401  (first, since it starts PETSc with the command line)

from .meshes.reading import read_mesh
from .meshes.tags import mesh_tags
from .preconditioners.base import PRESBPC, RBDPC
from .problem.control_problem import ControlProblem
from .results.checkpoint import load_solution
from .system.matrix import OptimalitySystem

__all__ = ["PRESBPC", "RBDPC", "ControlProblem", "OptimalitySystem", "load_solution", "mesh_tags", "read_mesh"]
