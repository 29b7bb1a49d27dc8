"""The problems that the benchmarks solve."""

import math
from collections.abc import Callable
from typing import Any

import firedrake as fd
import meshing
import numpy as np

import fem_ocp

PRECONDITIONERS = {name: {"pc_python_type": f"fem_ocp.{name}PC"} for name in ("Multigrid", "PRESB", "RBD")}
#: The scheme of the simulations that these problems are timed against.
FIXED = "backward-euler-full"


def moving_disc(mesh: Any) -> Callable[[Any], Any]:
    """Return the target: a hot disc, or ball, that circles the middle of the unit square or cube once."""
    x = fd.SpatialCoordinate(mesh)

    def target(t: Any) -> Any:
        centre = [0.5 + 0.25 * fd.cos(2 * fd.pi * t), 0.5 + 0.25 * fd.sin(2 * fd.pi * t), 0.5]
        return fd.conditional(sum((xi - ci) ** 2 for xi, ci in zip(x, centre, strict=False)) < 0.15**2, 1.0, 0.0)

    return target


def smooth(x: Any) -> Any:
    """Return the usual diffusivity."""
    return 1 + 0.5 * fd.sin(2 * fd.pi * x[0]) * fd.cos(2 * fd.pi * x[1])


def tracking(mesh: Any, steps: int, degree: int = 1, diffusivity: Callable[[Any], Any] = smooth) -> dict[str, Any]:
    """Return ControlProblem's arguments, but for gamma."""
    V = fd.FunctionSpace(mesh, "CG", degree)
    return {
        "V": V,
        "target": moving_disc(mesh),
        "final_time": 1.0,
        "steps": steps,
        "bcs": fd.DirichletBC(V, 0, "on_boundary"),
        "diffusivity": diffusivity(fd.SpatialCoordinate(mesh)),
    }


HEATER, SENSOR, LEFT, RIGHT, FLOOR, CEILING = range(101, 107)
REGIONS: dict[str, dict[str, Any]] = {
    "heater": {"control_measure": fd.dx(HEATER)},
    "sensor": {"target_measure": fd.dx(SENSOR)},
    "heater and a distant sensor": {"control_measure": fd.dx(HEATER), "target_measure": fd.dx(SENSOR)},
    "flux control": {"control_measure": fd.ds(LEFT)},
    "boundary target": {"target_measure": fd.ds(RIGHT), "source": 1},
    "flux control and a distant sensor": {"control_measure": fd.ds(LEFT), "target_measure": fd.dx(SENSOR)},
    "heater and a boundary target": {"control_measure": fd.dx(HEATER), "target_measure": fd.ds(RIGHT), "source": 1},
}
CLOSE_REGIONS: dict[str, dict[str, Any]] = {
    "flux control and a close sensor": {"control_measure": fd.ds(RIGHT), "target_measure": fd.dx(SENSOR)},
    "heater and a close side": {"control_measure": fd.dx(HEATER), "target_measure": fd.ds(LEFT), "source": 1},
    "sides that meet": {"control_measure": fd.ds(LEFT), "target_measure": fd.ds(CEILING), "source": 1},
}
TERMINAL: dict[str, dict[str, Any]] = {
    "terminal target too": {"terminal_target": 0.5},
    "terminal target alone": {"terminal_target": 0.5, "target": None},
    "heater and a terminal target alone": {"terminal_target": 0.5, "target": None, **REGIONS["heater"]},
}
#: Problems, and the upper bound on the state of each.
CAPPED: dict[str, tuple[dict[str, Any], float]] = {
    "free control": ({}, 0.15),
    "free heater": (REGIONS["heater"], 0.08),
    "−10 ≤ u ≤ 15": ({"control_bounds": (-10, 15)}, 0.15),
    "heater, 0 ≤ u ≤ 8": ({"control_bounds": (0, 8), **REGIONS["heater"]}, 0.08),
}
LUMPED = fd.dx(scheme="KMV", degree=1)
EXTENSIONS: dict[str, dict[str, Any]] = {
    "a = 1": {},
    "Crank–Nicolson": {"scheme": "crank-nicolson"},
    "bounds": {"control_bounds": (0, 20)},
    "bang-bang, a = 0.02": {"control_bounds": (0, 5), "diffusivity": 0.02},
    **REGIONS,
    **CLOSE_REGIONS,
    **TERMINAL,
    "bounds, a = 1e-4": {"control_bounds": (0, 5), "diffusivity": 1e-4},
    "bounds and a terminal target alone": {"control_bounds": (0, 20), **TERMINAL["terminal target alone"]},
    "Crank–Nicolson, heater and terminal target": {
        "scheme": "crank-nicolson",
        **TERMINAL["terminal target too"],
        **REGIONS["heater"],
    },
    "state bounds": {"state_bounds": (None, 0.15)},
    **{name: changes for name, (changes, _) in CAPPED.items()},
    **{f"{name}, capped": changes | {"state_bounds": (None, cap)} for name, (changes, cap) in CAPPED.items()},
    "bounds, lumped": {"control_bounds": (0, 20), "control_measure": LUMPED},
    "bounds, a = 1e-4, lumped": {"control_bounds": (0, 5), "diffusivity": 1e-4, "control_measure": LUMPED},
    "cubic": {"nonlinear_form": lambda y, t: 50 * y**3 * fd.TestFunction(y.function_space()) * fd.dx},
    "enthalpy": {"enthalpy": lambda y: (y + 50 * y**3) * fd.TestFunction(y.function_space()) * fd.dx},
    "radiation": {
        "nonlinear_form": lambda y, t: ((y + 1) ** 4 - 1) * fd.TestFunction(y.function_space()) * fd.ds,
        "bcs": [],
    },
}


def extended(mesh: Any, steps: int, name: str) -> dict[str, Any]:
    """Return one of `EXTENSIONS`, with a = 1. The sides that a measure may use are insulated where one does."""
    x, cells, facets = (
        fd.SpatialCoordinate(mesh),
        fd.FunctionSpace(mesh, "DG", 0),
        fd.FunctionSpace(mesh, "HDiv Trace", 0),
    )
    places = {
        HEATER: (cells, (x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2 < 0.15**2),
        SENSOR: (cells, (x[0] - 0.7) ** 2 + (x[1] - 0.6) ** 2 < 0.15**2),
        LEFT: (facets, x[0] < 1e-9),
        RIGHT: (facets, x[0] > 1 - 1e-9),
        FLOOR: (facets, x[1] < 1e-9),
        CEILING: (facets, x[1] > 1 - 1e-9),
    }
    markers = [fd.Function(space).interpolate(fd.conditional(inside, 1, 0)) for space, inside in places.values()]
    arguments = tracking(fd.RelabeledMesh(mesh, markers, list(places)), steps) | {"diffusivity": 1} | EXTENSIONS[name]
    if any(isinstance(value, fd.Measure) and value.integral_type() != "cell" for value in arguments.values()):
        arguments["bcs"] = fd.DirichletBC(arguments["V"], 0, FLOOR)
    return arguments


def heaters(V: Any, count: int, t: float | None = None) -> list[Any]:
    """Return Gaussian heaters on a square grid. With a time, they circle about their places."""
    x, side = fd.SpatialCoordinate(V.mesh()), round(count**0.5)
    drift = [0, 0] if t is None else [0.2 / side * wave(2 * math.pi * t) for wave in (math.cos, math.sin)]
    centres = [((i + 0.55) / side + drift[0], (j + 0.5) / side + drift[1]) for i in range(side) for j in range(side)]
    return [fd.exp(-10.0 * count * ((x[0] - a) ** 2 + (x[1] - b) ** 2)) for a, b in centres]


def actuated(mesh: Any, steps: int, count: int, variant: str = "linear") -> dict[str, Any]:
    """Return the usual problem with `count` bounded heaters, and γ. Its target has the factor ``level``."""
    arguments, level = tracking(mesh, steps), fd.Constant(1)
    V, disc = arguments["V"], arguments["target"]
    v = fd.TestFunction(V)
    shapes: list[Any] = [fd.Function(V).interpolate(each) * v * fd.dx for each in heaters(V, count)]
    if variant == "moving":
        shapes = [lambda t, i=i: fd.Function(V).interpolate(heaters(V, count, t)[i]) * v * fd.dx for i in range(count)]
    actuators = {f"heater {i}": fem_ocp.Actuator(shape, (0, 60)) for i, shape in enumerate(shapes)}
    graded = {"final_time": None, "steps": None, "times": [(k / steps) ** 2 for k in range(steps + 1)]}
    more = {"cubic": EXTENSIONS["cubic"], "unequal steps": graded, "state bounds": EXTENSIONS["state bounds"]}
    given = {"target": lambda t: level * disc(t), "gamma": 1e-7, "actuators": actuators, "level": level}
    given["scheme"] = FIXED
    return arguments | given | more.get(variant, {})


def fitted(mesh: Any, steps: int, count: int) -> dict[str, Any]:
    """Return a fit of `count` strips' diffusivities to nine thermometers, from starts that are wrong by up to 3.

    With the count 0, the unknown is the initial state.
    """
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    strips, start = [fd.Constant(0.1 + 0.05 * k) for k in range(count or 1)], fd.Function(V)
    start.interpolate(fd.sin(fd.pi * x[0]) * fd.sin(fd.pi * x[1]) * (1 + x[0]))
    arguments = {"V": V, "final_time": 1, "steps": steps, "bcs": fd.DirichletBC(V, 0, "on_boundary"), "source": 1}
    arguments["scheme"] = FIXED
    strip = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(len(strips) * x[0])
    arguments["diffusivity"] = sum(fd.conditional(abs(strip - k - 0.5) < 0.5, a, 0) for k, a in enumerate(strips))
    arguments["initial_state"], places = (
        start,
        [(i / 4 - 0.05, j / 4, 0.5)[: len(x)] for i in (1, 2, 3) for j in (1, 2, 3)],
    )
    watching = {str(place): fem_ocp.Sensor(place, None, 0) for place in places}
    readings = fem_ocp.ControlProblem(**arguments, gamma=1, sensors=watching).simulate().readings
    noise = np.random.default_rng(0).normal(0, 1e-3, (len(places), steps + 1))
    sensors = {str(at): fem_ocp.Sensor(at, readings[str(at)] + e, 1e6) for at, e in zip(places, noise, strict=True)}
    unknowns: dict[str, Any] = {
        str(k): fem_ocp.Unknown(a.assign(float(a) * [3, 0.4][k % 2]), (1e-3, 9)) for k, a in enumerate(strips[:count])
    }
    unknowns = unknowns or {"start": fem_ocp.Unknown(start.assign(0), weight=1, smoothing=0.1)}
    return arguments | {"target": None, "sensors": sensors, "unknowns": unknowns}


def _chequered(low: float, high: float) -> Callable[[Any], Any]:
    def diffusivity(x: Any) -> Any:
        pattern = fd.sin(4 * fd.pi * x[0]) * fd.sin(4 * fd.pi * x[1])
        return fd.conditional(pattern > 0, high, low)

    return diffusivity


def _inclusion(x: Any) -> Any:
    return fd.conditional((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 < 0.25**2, 1e6, 1.0)


def _anisotropic(x: Any) -> Any:
    along = fd.as_vector([1, 1]) / 2**0.5
    return 1e-3 * fd.Identity(2) + (1 - 1e-3) * fd.outer(along, along)


HARD_DIFFUSIVITIES = {
    "chequered a, 1e-6 and 1": _chequered(1e-6, 1.0),
    "inclusion, a = 1e6 in 1": _inclusion,
    "anisotropy 1e3 at 45°": _anisotropic,
    "a = 1e-5 sin(πx₁x₂)": lambda x: 1e-5 * fd.sin(fd.pi * x[0] * x[1]),
}


def hard_cases(nodes: int, steps: int) -> dict[str, Callable[[], dict[str, Any]]]:
    """Return the hard cases by name, each with about `nodes` nodes."""

    def case(
        dimension: int = 2, degree: int = 1, diffusivity: Any = smooth, **shape: Any
    ) -> Callable[[], dict[str, Any]]:
        def make() -> dict[str, Any]:
            mesh = fem_ocp.read_mesh(meshing.unit_box(dimension, nodes // degree**dimension, **shape))
            return tracking(mesh, steps, degree, diffusivity)

        return make

    return {
        "smooth a": case(),
        **{name: case(diffusivity=diffusivity) for name, diffusivity in HARD_DIFFUSIVITIES.items()},
        "cells graded by 1e4": case(grading=1e4),
        "degree 2": case(degree=2),
        "degree 3": case(degree=3),
        "quadrilaterals": case(quadrilaterals=True),
        "tetrahedra": case(dimension=3),
    }
