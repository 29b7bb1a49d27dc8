"""Published control problems, restated from their authors' descriptions."""

from collections.abc import Callable
from typing import Any

import firedrake as fd

import fem_ocp

REACTIONS: dict[str, Callable[[Any], Any]] = {"y³ − y": lambda y: y**3 - y, "2 sinh y": lambda y: 2 * fd.sinh(y)}


def rol(inflow: str = "insulated", reaction: str | None = None, scale: int = 10) -> dict[str, Any]:
    """Return ROL's dynamic semilinear problem, by default with the reaction y. A "cold" inflow is held at zero."""
    mesh = fd.RectangleMesh(6 * scale, 2 * scale, 0.6, 0.2, quadrilateral=True)
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    wind = fd.as_vector([7.5 - 2.5 * x[0], 2.5 * x[1]])
    return {
        "V": V,
        "target": 1,
        "gamma": 1e-4,
        "final_time": 1,
        "steps": 10 * scale,
        "scheme": "crank-nicolson",
        "diffusivity": 0.1,
        "control_bounds": (0, 10),
        "bcs": fd.DirichletBC(V, 0, 1) if inflow == "cold" else [],
        "form": (fd.dot(wind, fd.grad(u)) + (0 if reaction else u)) * v * fd.dx,
        "load": fd.conditional((x[0] - 0.1) ** 2 + (x[1] - 0.1) ** 2 <= 0.07**2, 1, 0) * v * fd.dx(degree=2),
    } | ({"nonlinear_form": lambda y, t: REACTIONS[reaction](y) * v * fd.dx} if reaction else {})


def mittelmann(variant: str, cells: int = 300, as_dial: bool = False) -> dict[str, Any]:
    """Return Mittelmann's example 5.2 in the variant I, II or III, with as many steps as cells.

    Its control is one number for each step: an actuator, or a field on the right end.
    """
    V = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1)
    x, v = fd.SpatialCoordinate(V.mesh())[0], fd.TestFunction(V)
    arguments = {
        "V": V,
        "target": None,
        "terminal_target": (1 - x**2) / 2,
        "gamma": 1e-3,
        "final_time": 1.58,
        "steps": cells,
        "scheme": "crank-nicolson",
        "bcs": [],
    }
    if as_dial:
        arguments["actuators"] = {"u": fem_ocp.Actuator(v * fd.ds(2), bounds=(-1, 1))}
    else:
        arguments |= {"control_measure": fd.ds(2), "control_bounds": (-1, 1)}
    if variant == "I":
        return arguments | {"form": fd.TrialFunction(V) * v * fd.ds(2)}
    arguments["nonlinear_form"] = lambda y, t: y**2 * v * fd.ds(2)
    return arguments | ({"state_bounds": (0, 0.675)} if variant == "III" else {})


#: The exact J of `dopelib`.
DOPELIB = 26 / (3 * fd.pi**2) + 1 / 6


def dopelib(cells: int = 64) -> dict[str, Any]:
    """Return DOpElib's third instationary example, whose optimal amplitude is 1 − t, with as many steps as cells."""
    V = fd.FunctionSpace(fd.SquareMesh(cells, cells, fd.pi, quadrilateral=True), "CG", 2)
    x = fd.SpatialCoordinate(V.mesh())
    b = fd.sin(x[0]) * fd.sin(x[1])
    return {
        "V": V,
        "target": lambda t: ((3 - 2 * t - 3 * fd.exp(-2 * t)) / 4 + (4 + 8 * (1 - t)) / fd.pi**2) * b,
        "gamma": 1,
        "final_time": 1,
        "steps": cells,
        "scheme": "crank-nicolson",
        "bcs": fd.DirichletBC(V, 0, "on_boundary"),
        "actuators": {"u": b * fd.TestFunction(V) * fd.dx},
    }
