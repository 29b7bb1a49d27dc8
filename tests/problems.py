"""Small problems that several test files share."""

from functools import cache
from pathlib import Path

import cases
import numpy as np
from firedrake import *

import fem_ocp

ROOT = Path(__file__).resolve().parents[1]
MULTIGRID, PRESB, RBD = (cases.PRECONDITIONERS[name] for name in ("Multigrid", "PRESB", "RBD"))
# The tags of meshes/square.msh.
LEFT, RIGHT, BOTTOM, TOP, PLATE, DISC, RIM = range(1, 8)


@cache
def unstructured(name="square", refinements=0):
    mesh = fem_ocp.read_mesh(ROOT / "meshes" / f"{name}.msh")
    return MeshHierarchy(mesh, refinements)[-1] if refinements else mesh


def general(mesh=None, degree=1, **changes):
    """Return ControlProblem's arguments, with nothing zero, symmetric or smooth that need not be."""
    mesh = unstructured() if mesh is None else mesh
    V, x = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
    first, last = x[0], x[mesh.geometric_dimension - 1]
    return {
        "V": V,
        "target": lambda t: conditional(first + last / 2 < 0.3 + t, 1.0, 0.0),
        "gamma": 1e-3,
        "final_time": 0.7,
        "steps": 6,
        "bcs": DirichletBC(V, 0.2 + last, LEFT),
        "diffusivity": 0.5 + first * last,
        "source": lambda t: (1 + t) * first,
        "initial_state": 0.2 + last + first**2,
    } | changes


def discrete_problem(V, *target, **arguments):
    """Return the problem under the fixed scheme that the references have, unless it names another."""
    is_papers = len(V) == 1 and not (arguments.get("actuators") or arguments.get("unknowns"))
    scheme = "backward-euler" if is_papers else "backward-euler-full"
    return fem_ocp.ControlProblem(V, *target, **{"scheme": scheme} | arguments)


def solved(arguments, parameters=None):
    """Return the solution. If RBD or PRESB is asked for, the multigrid must not have served in its place."""
    solution = discrete_problem(**arguments).solve(parameters)
    if (parameters or {}).get("pc_python_type") in (RBD["pc_python_type"], PRESB["pc_python_type"]):
        assert solution._record.report.cycles == 0
    return solution


def nodal(series):
    """Return a field as an array (time, node)."""
    return np.array([function.dat.data_ro for function in series])


def difference(actual, expected):
    """Return the largest difference, relative to the size of `expected`."""
    return abs(actual - expected).max() / abs(expected).max()


def assert_same_fields(solution, other, tolerance=1e-5):
    for name in ("state", "adjoint", "control"):
        assert difference(nodal(getattr(solution, name)), nodal(getattr(other, name))) <= tolerance, name
