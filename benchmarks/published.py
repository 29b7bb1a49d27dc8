"""Published control problems, restated from their authors' descriptions. Run it for docs/published.md's table."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from measure import print_table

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


def betts() -> dict[str, Any]:
    """Return Betts' example 10.57: a rod whose two end temperatures must keep it above a hump that comes and goes."""
    V = fd.FunctionSpace(fd.IntervalMesh(20, fd.pi), "CG", 1)
    x = fd.SpatialCoordinate(V.mesh())[0]
    return {
        "V": V,
        "target": 0,
        "target_measure": fd.Constant(2) * fd.dx(domain=V.mesh()),
        "gamma": 2e-3,
        "final_time": 5,
        "steps": 250,
        "scheme": "backward-euler-full",
        "bcs": [],
        "actuators": {f"end {end}": fd.DirichletBC(V, 1, end) for end in (1, 2)},
        "state_bounds": (lambda t: fd.sin(x) * fd.sin(fd.pi * t / 5) - 0.7, None),
    }


def betts_furnace(cells: int = 36, steps: int = 500) -> dict[str, Any]:
    """Return Betts' example 10.58: a probe that a furnace with a lag must bring to 0.2 throughout."""
    mesh = fd.UnitIntervalMesh(cells)
    W = fd.FunctionSpace(mesh, "CG", 1, name="y") * fd.FunctionSpace(mesh, "R", 0, name="furnace")
    (y, furnace), (v, r) = fd.TrialFunctions(W), fd.TestFunctions(W)
    return {
        "V": W,
        "terminal_target": {"y": 0.2},
        "terminal_weight": {"y": 2},
        "gamma": 0,
        "final_time": 0.2,
        "steps": steps,
        "scheme": "backward-euler-full",
        "bcs": [],
        "diffusivity": {"y": 1},
        "capacity": {"furnace": 0.04},
        "form": 10 * (y - furnace) * v * fd.ds(1) + furnace * r * fd.dx,
        "actuators": {"u": fem_ocp.Actuator(r * fd.dx, (0, 1))},
    }


def loheac(steps: int = 450) -> dict[str, Any]:
    """Return Lohéac, Trélat and Zuazua's rod, which is to go from 1 to within 0.01 of 5 in the least time."""
    V, time = fd.FunctionSpace(fd.UnitIntervalMesh(30), "CG", 1), fd.Constant(0.3)
    return {
        "V": V,
        "target": None,
        "final_time": time,
        "steps": steps,
        "scheme": "backward-euler-full",
        "bcs": [],
        "initial_state": 1,
        "actuators": {f"end {end}": fem_ocp.Actuator(fd.TestFunction(V) * fd.ds(end), (-20, 20)) for end in (1, 2)},
        "state_bounds": ([0] * (steps - 1) + [4.99], [None] * (steps - 1) + [5.01]),
        "unknowns": {"T": fem_ocp.Unknown(time, (0.05, 1), price=1)},
    }


def moose() -> dict[str, Any]:
    """Return MOOSE's materialTransient: four quadrants' conductivities, from a reading in each after every step."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(10, 10, quadrilateral=True), "CG", 1)
    (x, y), a = fd.SpatialCoordinate(V.mesh()), {name: fd.Constant(value) for name, value in MOOSE.items()}
    below, above = (fd.conditional(x < 0.5, a[f"{row} left"], a[f"{row} right"]) for row in ("lower", "upper"))
    plate = {"V": V, "final_time": 1, "steps": 10, "source": 1, "bcs": fd.DirichletBC(V, 0, (2, 4))}
    plate["scheme"] = "backward-euler-full"
    plate["diffusivity"] = fd.conditional(y < 0.5, below, above)
    places = dict(zip(a, [(0.25, 0.25), (0.75, 0.25), (0.25, 0.75), (0.75, 0.75)], strict=True))
    watching = {name: fem_ocp.Sensor(place, None, 0) for name, place in places.items()}
    readings = fem_ocp.ControlProblem(**plate, gamma=1, sensors=watching).simulate().readings
    return plate | {
        "target": None,
        "sensors": {name: fem_ocp.Sensor(place, readings[name]) for name, place in places.items()},
        "unknowns": {name: fem_ocp.Unknown(value.assign(0.01), (1e-3, 100)) for name, value in a.items()},
    }


MOOSE = {"lower left": 1, "lower right": 0.2, "upper left": 0.2, "upper right": 0.05}


def dopelib_start(cells: int = 16, steps: int = 50) -> dict[str, Any]:
    """Return DOpElib's first instationary example, whose unknown initial state should be its prior."""
    V = fd.FunctionSpace(fd.SquareMesh(cells, cells, fd.pi, quadrilateral=True), "CG", 1)
    x, start = fd.SpatialCoordinate(V.mesh()), fd.Function(V)
    b = fd.sin(x[0]) * fd.sin(x[1])
    return {
        "V": V,
        "target": None,
        "terminal_target": b,
        "final_time": 1,
        "steps": steps,
        "scheme": "backward-euler-full",
        "bcs": fd.DirichletBC(V, 0, "on_boundary"),
        "initial_state": start,
        "source": lambda t: (3 - 2 * t) * fd.exp(t - t**2) * b + (fd.exp(t - t**2) * b) ** 2,
        "nonlinear_form": lambda y, t: y**2 * fd.TestFunction(V) * fd.dx,
        "unknowns": {"start": fem_ocp.Unknown(start, prior=b, weight=1)},
    }


def nafems_bar(cells: int = 200) -> float:
    """Return the temperature of NAFEMS T3 at 0.08 m and 32 s, from four steps. One end follows a sine."""
    V = fd.FunctionSpace(fd.IntervalMesh(cells, 0.1), "CG", 1)
    bar = fem_ocp.ControlProblem(
        V,
        final_time=32,
        steps=4,
        bcs=lambda t: [fd.DirichletBC(V, 0, 1), fd.DirichletBC(V, 100 * fd.sin(fd.pi * t / 40), 2)],
        capacity=7200 * 440.5,
        diffusivity=35,
        sensors={"probe": fem_ocp.Sensor((0.08,))},
    )
    return float(bar.simulate().readings["probe"][-1])


def iso_wall(cells: int = 40) -> tuple[float, float]:
    """Return the periodic transmittance of ISO 13786's concrete wall, and its lag in hours, from 24 steps."""
    V = fd.FunctionSpace(fd.IntervalMesh(cells, 0.2), "CG", 1)
    y, v, day = fd.TrialFunction(V), fd.TestFunction(V), 86_400
    inner, outer = 0.13, 0.04
    wall = fem_ocp.ControlProblem(
        V,
        final_time=day,
        steps=24,
        bcs=[],
        periodic=True,
        capacity=2.4e6,
        diffusivity=1.8,
        form=lambda t: y / inner * v * fd.ds(1) + (y - fd.cos(2 * fd.pi * t / day)) / outer * v * fd.ds(2),
        sensors={"surface": fem_ocp.Sensor((0.0,))},
    )
    wave = np.fft.rfft(wall.simulate().readings["surface"][:-1] / inner)[1] / 12
    return float(abs(wave)), float(-np.angle(wave) * 24 / (2 * np.pi))


def in_time() -> dict[str, tuple[float, float]]:
    """Return our value and the published one for each benchmark of time stepping."""
    transmittance, lag = iso_wall()
    return {
        "NAFEMS T3, °C": (nafems_bar(), 36.60),
        "ISO 13786, W/m²K": (transmittance, 1.827),
        "ISO 13786, hours of lag": (lag, 5.68),
    }


def time_distributed() -> dict[str, Any]:
    """Return dolfin-adjoint's time-distributed control. Its J is twice ours, with α = 0.1 and no γ."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "CG", 1)
    a, b = fd.SpatialCoordinate(V.mesh())
    hump = fd.Function(V).interpolate(16 * a * (1 - a) * b * (1 - b))
    return {
        "V": V,
        "target": lambda t: fd.sin(fd.pi * t) * hump,
        "gamma": 1e-12,
        "control_rate_weight": 0.05,
        "final_time": 2,
        "steps": 20,
        "diffusivity": 1e-5,
        "bcs": fd.DirichletBC(V, 0, "on_boundary"),
    }


def time_distributed_by_least_squares() -> float:
    """Return its J from one dense solve."""
    V = time_distributed()["V"]
    u, v, (a, b) = fd.TrialFunction(V), fd.TestFunction(V), V.mesh().coordinates.dat.data_ro.T
    M, K = (fd.assemble(each * fd.dx).petscmat[:, :] for each in (u * v, fd.inner(fd.grad(u), fd.grad(v))))
    same, change, root = np.eye(20), np.eye(20) - np.eye(20, k=-1), np.linalg.cholesky(M).T
    free = np.tile(a * (1 - a) * b * (1 - b) > 0, 20)
    response = np.zeros((len(free),) * 2)
    heat = np.kron(10 * change, M) + np.kron(same, 1e-5 * K)
    response[free] = np.linalg.solve(heat[np.ix_(free, free)], np.kron(same, M)[free])
    target = np.outer(np.sin(np.pi * np.arange(1, 21) / 10), 16 * a * (1 - a) * b * (1 - b)).ravel()
    weight = np.kron(same, 0.1**0.5 * root)
    rows = np.vstack([weight @ response, np.kron(change[1:], 0.5**0.5 * root)])
    wanted = np.append(weight @ target, np.zeros(len(rows) - len(target)))
    return float(((rows @ np.linalg.lstsq(rows, wanted)[0] - wanted) ** 2).sum() / 2)


def stokes_errors(cells: int, steps: int, is_exact_in_time: bool = False) -> tuple[np.ndarray, int]:
    """Return the errors at half time in velocity, pressure and control of Leveque, Maddison and Pearson's problem.

    The number of Newton's steps follows. The data may allow for the steps, which leaves the error in space alone.
    """
    mesh = fd.RectangleMesh(cells, cells, 1, 1, originX=-1, originY=-1, quadrilateral=True)
    W = fd.VectorFunctionSpace(mesh, "CG", 2, name="y") * fd.FunctionSpace(mesh, "CG", 1, name="q")
    (y, q), (v, r), (a, b) = fd.TrialFunctions(W), fd.TestFunctions(W), fd.SpatialCoordinate(mesh)
    flow = fd.as_vector([a * b**3, (a**4 - b**4) / 4])
    eddy = fd.as_vector([2 * b * (a**2 - 1) ** 2 * (b**2 - 1), -2 * a * (a**2 - 1) * (b**2 - 1) ** 2])
    tau = 1 / steps
    # The adjoint of the last step is one step before zero.
    lag, back, forth = (tau, math.expm1(tau) / tau, -math.expm1(-tau) / tau) if is_exact_in_time else (0, 1, 1)

    def control(t: Any) -> Any:
        return (fd.exp(1 + lag - t) - 1) * eddy

    solution = fem_ocp.ControlProblem(
        W,
        {"y": lambda t: fd.exp(1 - t) * flow + forth * fd.exp(1 + lag - t) * eddy - fd.div(fd.grad(control(t)))},
        gamma=1,
        final_time=1,
        steps=steps,
        bcs=lambda t: fd.DirichletBC(W.sub(0), fd.exp(1 - t) * flow, "on_boundary"),
        initial_state={"y": fd.exp(1) * flow},
        source={"y": lambda t: -back * fd.exp(1 - t) * flow - control(t)},
        diffusivity={"y": 1},
        capacity={"q": 0},
        form=(r * fd.div(y) - q * fd.div(v)) * fd.dx,
        control_measure={"y": fd.dx},
    ).solve()
    step = steps // 2
    t = step * tau
    exact = fd.exp(1 - t) * flow, fd.exp(1 - t) * (3 * a**2 * b - b**3), control(t)
    found = *solution.state[step].subfunctions, solution.control[step].subfunctions[0]
    return np.array([fd.errornorm(*pair) for pair in zip(exact, found, strict=True)]), solution.iterations


#: By name: the problem, its value elsewhere, and what that is.
PROBLEMS: dict[str, tuple[Callable[[], dict[str, Any]], float | None, str]] = {
    "DOpElib, instationary example 3": (dopelib, DOPELIB, "exact"),
    "Mittelmann 5.2-I, 64 cells": (partial(mittelmann, "I", 64, True), 6.5468e-4, "published"),
    "Mittelmann 5.2-I, 600 cells": (partial(mittelmann, "I", 600, True), 6.533e-4, "recomputed"),
    "Mittelmann 5.2-II, 64 cells": (partial(mittelmann, "II", 64, True), 5.1435e-4, "published"),
    "Mittelmann 5.2-II, 300 cells": (partial(mittelmann, "II", 300, True), 5.131e-4, "recomputed"),
    "Mittelmann 5.2-III, 64 cells": (partial(mittelmann, "III", 64, True), 5.1444e-4, "published"),
    "Mittelmann 5.2-III, 64 cells, as a control field": (partial(mittelmann, "III", 64), 5.1444e-4, "published"),
    "Mittelmann 5.2-III, 300 cells": (partial(mittelmann, "III", 300, True), None, ""),
    "DOpElib, instationary example 1": (dopelib_start, 6.78e-5, "published"),
    "Betts 10.57": (betts, 0.4691877622, "recomputed"),
    "Betts 10.58": (betts_furnace, 2.451974755e-3, "recomputed"),
    "Lohéac, Trélat and Zuazua's least time": (loheac, 0.15145, "recomputed"),
    "ROL, φ = y": (rol, 2.086029e-3, "recomputed"),
    "ROL, φ = y, cold inflow": (partial(rol, "cold"), 2.48913e-2, "recomputed"),
    **{f"ROL, φ = {name}": (partial(rol, reaction=name), None, "") for name in REACTIONS},
}


def _row(name: str) -> list[str]:
    problem, value, kind = PROBLEMS[name]
    ours = fem_ocp.ControlProblem(**problem()).solve().objective
    if value is None:
        return [name, f"{ours:.6e}", "", ""]
    return [name, f"{ours:.6e}", f"{np.format_float_scientific(value, 6)}, {kind}", f"{ours / value - 1:+.0e}"]


if __name__ == "__main__":
    print_table("Published problems", ["problem", "our J", "theirs", "difference"], map(_row, PROBLEMS))
    rows = ([name, f"{ours:.4g}", theirs, f"{ours / theirs - 1:+.0e}"] for name, (ours, theirs) in in_time().items())
    print_table("Benchmarks in time", ["problem", "ours", "theirs", "difference"], rows)
    ours = fem_ocp.ControlProblem(**time_distributed()).solve().objective
    print(f"dolfin-adjoint's J is {ours:.6e}, and by least squares {time_distributed_by_least_squares():.6e}.")
    sizes = [(4, 4, True), (8, 4, True), (16, 4, True), (16, 8, False), (16, 16, False), (16, 32, False)]
    found = ((size, *stokes_errors(*size)) for size in sizes)
    rows = ([*size, *(f"{each:.2e}" for each in errors), count] for size, errors, count in found)
    print_table("Stokes", ["cells", "steps", "exact in time", "velocity", "pressure", "control", "steps"], rows)
    print(f"MOOSE's conductivities are {fem_ocp.ControlProblem(**moose()).solve().estimates}.")
