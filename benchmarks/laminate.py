"""A laminate that cures in an oven that lags, for fem_ocp and for Firedrake's own time loop."""

from typing import Any

import firedrake as fd
from steel import loop_options

import fem_ocp

THICKNESS, FINAL_TIME, DIAL = 0.01, 3600, 400
DX = fd.dx(degree=4)


def space(cells: int, has_oven: bool = True) -> Any:
    """Return that of the temperature and the cure on a square, and perhaps of the oven's temperature."""
    mesh = fd.SquareMesh(cells, cells, THICKNESS)
    fields = fd.FunctionSpace(mesh, "CG", 1, name="y") * fd.FunctionSpace(mesh, "CG", 1, name="cure")
    return fields * fd.FunctionSpace(mesh, "R", 0, name="oven") if has_oven else fields


def reaction(w: Any) -> Any:
    y, cure = fd.split(w)[:2]
    v, s = fd.TestFunctions(w.function_space())[:2]
    return -3e5 * fd.exp(-8000 / y) * (1 - cure) * (100 * v + s) * DX


def curing(W: Any, steps: int) -> dict[str, Any]:
    """Return ControlProblem's arguments. Without an oven, the dial is the temperature outside."""
    trials, tests = fd.TrialFunctions(W), fd.TestFunctions(W)
    arguments = {
        "V": W,
        "target": {"y": 400},
        "gamma": 1e-5,
        "final_time": FINAL_TIME,
        "steps": steps,
        "scheme": "backward-euler-full",
        "bcs": [],
        "diffusivity": {"y": 2e-7},
        "nonlinear_form": reaction,
        "state_bounds": {"y": (None, 412)},
        "sensors": {"core": fem_ocp.Sensor((0.0, 0.0), component="cure", terminal_bounds=(0.95, None))},
    }
    if len(W) == 2:
        shape = 5e-5 * tests[0] * fd.ds(2)
        arguments |= {"initial_state": {"y": 300}, "form": 5e-5 * trials[0] * tests[0] * fd.ds(2)}
    else:
        shape = tests[2] * fd.dx
        arguments |= {"initial_state": {"y": 300, "oven": 300}, "capacity": {"oven": 300}}
        arguments["form"] = 5e-5 * (trials[0] - trials[2]) * tests[0] * fd.ds(2) + trials[2] * tests[2] * fd.dx
    return arguments | {"actuators": {"dial": fem_ocp.Actuator(shape, (350, 440))}}


def loop(W: Any, steps: int, lag: int) -> Any:
    """Return the last state without an oven, whose "R" block Firedrake would not put into one matrix."""
    w, before = fd.Function(W), fd.Function(W)
    w.sub(0).assign(300)
    y, v = fd.split(w)[0], fd.TestFunctions(W)[0]
    stored = fd.inner(w - before, fd.TestFunction(W)) * fd.Constant(steps / FINAL_TIME) * fd.dx
    conduction = 2e-7 * fd.inner(fd.grad(y), fd.grad(v)) * fd.dx + 5e-5 * (y - DIAL) * v * fd.ds(2)
    problem = fd.NonlinearVariationalProblem(stored + conduction + reaction(w), w)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=loop_options(lag) | {"mat_type": "aij"})
    for _ in range(steps):
        before.assign(w)
        solver.solve()
    return w
