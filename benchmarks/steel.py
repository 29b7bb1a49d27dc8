"""A steel rod or plate that cools from 850 °C, for fem_ocp and for Firedrake's own time loop."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

import fem_ocp

CAPACITY = fem_ocp.Table([20, 600, 700, 725, 760, 900], [3.6e6, 5.5e6, 7e6, 8.4e6, 6e6, 5e6])
CONDUCTIVITY = fem_ocp.Table([20, 800], [52, 27])
SIZE, START, FINAL_TIME = 0.05, 850, 600
DX, DS = fd.dx(degree=2), fd.ds(2, degree=2)


def space(shape: str) -> Any:
    """Return that of the "rod", the "plate" or the "block"."""
    meshes: dict[str, Callable[[], Any]] = {
        "rod": lambda: fd.IntervalMesh(40, SIZE),
        "plate": lambda: fd.SquareMesh(64, 64, SIZE),
        "block": lambda: fd.CubeMesh(20, 20, 20, SIZE),
    }
    return fd.FunctionSpace(meshes[shape](), "CG", 1)


def conduction(y: Any, v: Any) -> Any:
    return CONDUCTIVITY(y) * fd.inner(fd.grad(y), fd.grad(v)) * DX


def loss(y: Any, v: Any, h: Any, emissivity: Any) -> Any:
    return (h * (y - 20) + 5.67e-8 * emissivity * ((y + 273) ** 4 - 293.0**4)) * v * DS


def middle(V: Any) -> tuple[float, ...]:
    return (SIZE / 2,) * V.mesh().geometric_dimension


def cooling(V: Any, steps: int, h: Any = 500, emissivity: Any = 0.5) -> dict[str, Any]:
    """Return ControlProblem's arguments for a simulation."""
    v = fd.TestFunction(V)
    return {
        "V": V,
        "target": None,
        "gamma": 1,
        "final_time": FINAL_TIME,
        "steps": steps,
        "scheme": "backward-euler-full",
        "bcs": [],
        "initial_state": START,
        "diffusivity": 0,
        "enthalpy": lambda y: CAPACITY.integral(y) * v * DX,
        "nonlinear_form": lambda y, t: conduction(y, v) + loss(y, v, h, emissivity),
        "sensors": {"middle": fem_ocp.Sensor(middle(V), 0)},
    }


def fitted(V: Any, steps: int, readings: np.ndarray) -> dict[str, Any]:
    """Return those for a fit of h and ε to the middle's readings, from 200 and 0.9."""
    unknowns = {"h": fd.Constant(200), "emissivity": fd.Constant(0.9)}
    sensors = {"middle": fem_ocp.Sensor(middle(V), readings)}
    return cooling(V, steps, **unknowns) | {"gamma": None, "sensors": sensors, "unknowns": unknowns}


def flux_from(V: Any, steps: int, readings: np.ndarray) -> dict[str, Any]:
    """Return those for the surface's flux in each step, from the middle's readings."""
    v = fd.TestFunction(V)
    return cooling(V, steps) | {
        "gamma": 1e-14,
        "nonlinear_form": lambda y, t: conduction(y, v),
        "actuators": {"flux": fem_ocp.Actuator(-v * DS, rate_weight=1e-9)},
        "sensors": {"middle": fem_ocp.Sensor(middle(V), readings)},
    }


def loop(V: Any, steps: int, lag: int) -> Any:
    """Return the last state by a NonlinearVariationalSolver that is built once. `lag` is PETSc's for the Jacobian."""
    v, y, before = fd.TestFunction(V), fd.Function(V).assign(START), fd.Function(V).assign(START)
    stored = (CAPACITY.integral(y) - CAPACITY.integral(before)) * fd.Constant(steps / FINAL_TIME) * v * DX
    problem = fd.NonlinearVariationalProblem(stored + conduction(y, v) + loss(y, v, 500, 0.5), y)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=loop_options(lag))
    for _ in range(steps):
        solver.solve()
        before.assign(y)
    return y


def loop_options(lag: int) -> dict[str, Any]:
    """Return those with which Firedrake's loop is fastest, but for the Jacobian's `lag`."""
    return {
        "snes_rtol": 1e-6,
        "snes_linesearch_type": "basic",
        "snes_lag_jacobian": lag,
        "snes_lag_jacobian_persists": True,
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "petsc",
        "pc_factor_mat_ordering_type": "nd",
    }
