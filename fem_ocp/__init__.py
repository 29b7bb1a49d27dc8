"""Optimal control of heat and diffusion equations in Firedrake, all time steps at once."""

import firedrake as _firedrake  # noqa: F401  (first, since it starts PETSc with the command line)

from .checkpoint import load_solution
from .meshes import read_mesh
from .preconditioners import PRESBPC, RBDPC
from .problem import ControlProblem
from .system import OptimalitySystem
from .tags import mesh_tags

__all__ = ["PRESBPC", "RBDPC", "ControlProblem", "OptimalitySystem", "load_solution", "mesh_tags", "read_mesh"]
