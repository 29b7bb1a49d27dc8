"""Control fields on systems: the cases that are timed, and random ones in SI units that Newton–CG judges."""

from collections.abc import Callable
from functools import cache
from typing import Any
from unittest.mock import patch

import cases
import firedrake as fd
import numpy as np
from slab_families import between

import fem_ocp

Arguments = dict[str, Any]
#: The seeds on which the all-at-once solver has handed over to Newton–CG.
FELL_BACK: list[int] = []


def space(mesh: Any, *names: str) -> Any:
    """Return the mixed space with these components, each of degree 1."""
    return fd.MixedFunctionSpace([fd.FunctionSpace(mesh, "CG", 1, name=name) for name in names])


def _pair(mesh: Any, steps: int, diffusivity: float) -> Arguments:
    """Return the usual problem in the first component, beside a second one that is insulated."""
    W = space(mesh, "y", "z")
    return {
        "V": W,
        "target": {"y": cases.moving_disc(mesh)},
        "final_time": 1.0,
        "steps": steps,
        "bcs": fd.DirichletBC(W.sub(0), 0, "on_boundary"),
        "diffusivity": {"y": 1, "z": diffusivity},
        "control_measure": {"y": fd.dx},
    }


def idle(mesh: Any, steps: int) -> Arguments:
    """Return the heat problem beside a field that nothing touches."""
    return _pair(mesh, steps, 1)


def fitzhugh_nagumo(mesh: Any, steps: int) -> Arguments:
    """Return an excitable medium, whose recovery variable does not diffuse."""
    arguments = _pair(mesh, steps, 0)
    q, r = fd.TestFunctions(arguments["V"])
    return arguments | {
        "nonlinear_form": lambda w: (
            ((50 * w[0] * (w[0] - 0.1) * (w[0] - 1) + 10 * w[1]) * q + (w[1] - 2 * w[0]) * r) * fd.dx
        )
    }


def two_temperatures(mesh: Any, steps: int) -> Arguments:
    """Return a solid and a fluid that exchange heat, with a bounded control in the solid."""
    arguments = _pair(mesh, steps, 0.1)
    (y, z), (q, r) = fd.TrialFunctions(arguments["V"]), fd.TestFunctions(arguments["V"])
    return arguments | {"form": 20 * (y - z) * (q - r) * fd.dx, "control_bounds": {"y": (0, 20)}}


def schnakenberg(mesh: Any, steps: int) -> Arguments:
    """Return two reacting species, which are both controlled."""
    W, x = space(mesh, "a", "b"), fd.SpatialCoordinate(mesh)
    q, r = fd.TestFunctions(W)
    first, second = (fd.cos(n * fd.pi * x[0]) * fd.cos(n * fd.pi * x[1]) for n in (2, 1))
    return {
        "V": W,
        "target": {"a": lambda t: 1 + 0.5 * t * first, "b": lambda t: 1 + 0.3 * t * second},
        "final_time": 1,
        "steps": steps,
        "bcs": [],
        "diffusivity": {"a": 0.1, "b": 1},
        "initial_state": {"a": 1, "b": 1},
        "control_measure": {"a": fd.dx, "b": fd.dx},
        "nonlinear_form": lambda w: 2 * (w[0] * q + w[0] ** 2 * w[1] * (r - q)) * fd.dx,
    }


CASES = {each.__name__: each for each in (idle, fitzhugh_nagumo, two_temperatures, schnakenberg)}


@cache
def _unit_mesh(dimension: int) -> Any:
    return fd.UnitIntervalMesh(60) if dimension == 1 else fd.UnitSquareMesh(10, 10)


def _heated_part(random: np.random.Generator, *others: str) -> tuple[Arguments, dict[str, float]]:
    """Return a part whose temperature T is controlled, and its sizes."""
    unit = _unit_mesh(int(random.integers(1, 3)))
    length, k, capacity = between(random, 0.005, 0.5), between(random, 0.2, 50), between(random, 1e6, 4e6)
    mesh = fd.Mesh(fd.Function(unit.coordinates.function_space()).assign(length * unit.coordinates))
    W, x = space(mesh, "T", *others), fd.SpatialCoordinate(mesh)
    duration = between(random, 0.02, 2) * capacity * length**2 / k
    start, rise = random.uniform(280, 320), between(random, 10, 120)
    sizes = {"length": length, "k": k, "capacity": capacity, "duration": duration, "start": start, "rise": rise}
    shape = 1 + fd.cos(fd.Constant(random.uniform(1, 6) / length) * x[0]) / 3
    power = rise * (capacity / duration + k / length**2)
    arguments = {
        "V": W,
        "final_time": duration,
        "steps": int(random.integers(8, 33)),
        "scheme": random.choice(["backward-euler-full", "crank-nicolson", "backward-euler"], p=[0.5, 0.3, 0.2]).item(),
        "bcs": fd.DirichletBC(W.sub(0), start, 1) if random.random() < 0.5 else [],
        "capacity": {"T": capacity},
        "diffusivity": {"T": k},
        "initial_state": {"T": start},
        "target": {"T": lambda t: start + rise * fd.sin(2 * t / duration) * shape},
        "control_measure": {"T": fd.ds(2) if random.random() < 0.25 else fd.dx},
    }
    if arguments["control_measure"]["T"].integral_type() != "cell":
        power *= length
    arguments["gamma"] = between(random, 1e-5, 1e-1) * (rise / power) ** 2
    arguments["gamma"] *= length if arguments["control_measure"]["T"].integral_type() != "cell" else 1
    if random.random() < 0.35:
        arguments["control_bounds"] = {"T": (0, between(random, 0.5, 3) * power)}
    return arguments, sizes


def _porous(random: np.random.Generator) -> Arguments:
    """The fluid's temperature is tracked, at all times or at the end, or else the solid's."""
    arguments, sizes = _heated_part(random, "fluid")
    (T, fluid), (q, r) = fd.TrialFunctions(arguments["V"]), fd.TestFunctions(arguments["V"])
    capacity = sizes["capacity"] * between(random, 1e-3, 1)
    exchange = fd.Constant(between(random, 1, 1e3) * capacity / sizes["duration"])
    arguments["capacity"]["fluid"] = capacity
    arguments["diffusivity"]["fluid"] = sizes["k"] * between(random, 1e-3, 1)
    arguments["initial_state"]["fluid"] = sizes["start"]
    if random.random() < 0.4:
        arguments["target"] = {"fluid": arguments["target"]["T"]}
    elif random.random() < 0.4:
        arguments["terminal_target"] = {"fluid": sizes["start"] + sizes["rise"]}
        arguments["terminal_weight"] = {"fluid": sizes["duration"] * between(random, 0.01, 1)}
    return arguments | {"form": exchange * (T - fluid) * (q - r) * fd.dx}


def _arrhenius(random: np.random.Generator, sizes: dict[str, float]) -> Callable[[Any], Any]:
    rate = fd.Constant(between(random, 0.3, 3) / sizes["duration"])
    activation, hot = fd.Constant(random.uniform(2e3, 6e3)), fd.Constant(sizes["start"] + sizes["rise"])
    return lambda T: rate * fd.exp(activation * (1 / hot - 1 / T))


def _curing(random: np.random.Generator) -> Arguments:
    """The cure does not diffuse, and gives off heat."""
    arguments, sizes = _heated_part(random, "cure")
    q, r = fd.TestFunctions(arguments["V"])
    heat, rate = fd.Constant(sizes["capacity"] * sizes["rise"] * random.uniform(0, 0.4)), _arrhenius(random, sizes)
    arguments["nonlinear_form"] = lambda w: -rate(w[0]) * (1 - w[1]) * (heat * q + r) * fd.dx(degree=2)
    if random.random() < 0.5:
        arguments["terminal_target"] = {"cure": 0.8}
        arguments["terminal_weight"] = {"cure": sizes["rise"] ** 2 * sizes["duration"] * between(random, 0.01, 1)}
    return arguments


def _reactor(random: np.random.Generator) -> Arguments:
    """A turns into B, in mol/m³, and both diffuse."""
    arguments, sizes = _heated_part(random, "A", "B")
    q, r, s = fd.TestFunctions(arguments["V"])
    feed, rate = between(random, 1e-2, 1e4), _arrhenius(random, sizes)
    heat = fd.Constant(sizes["capacity"] * sizes["rise"] / feed * random.uniform(-0.3, 0.3))
    for name in "AB":
        arguments["diffusivity"][name] = between(random, 1e-3, 1) * sizes["length"] ** 2 / sizes["duration"]
    arguments["initial_state"]["A"] = feed
    if random.random() < 0.5:
        arguments["bcs"] = [*np.ravel(arguments["bcs"]), fd.DirichletBC(arguments["V"].sub(1), feed, 2)]
    if random.random() < 0.5:
        arguments["target"]["B"] = lambda t: 0.6 * feed * t / sizes["duration"]
        weight = fd.Constant((sizes["rise"] / feed) ** 2)
        arguments["target_measure"] = {"B": weight * fd.dx(arguments["V"].sub(0).mesh())}
    return arguments | {"nonlinear_form": lambda w: rate(w[0]) * w[1] * (r - s - heat * q) * fd.dx(degree=2)}


def _drying(random: np.random.Generator) -> Arguments:
    """Water in kg/m³ diffuses faster where it is warm, and its latent heat is part of the enthalpy."""
    arguments, sizes = _heated_part(random, "water")
    q, r = fd.TestFunctions(arguments["V"])
    wet, rate, area = between(random, 10, 300), _arrhenius(random, sizes), fd.Constant(sizes["length"] ** 2 / 10)
    capacity = fd.Constant(arguments.pop("capacity")["T"])
    latent = fd.Constant(float(capacity) * sizes["rise"] / wet * random.uniform(0, 0.5))
    arguments["initial_state"]["water"] = wet
    loss = fd.Constant(between(random, 0.1, 10) * sizes["length"] / sizes["duration"])
    return arguments | {
        "enthalpy": lambda w: ((capacity + 4200 * w[1]) * (w[0] - 273) - latent * w[1]) * q * fd.dx,
        "nonlinear_form": lambda w: (
            area * rate(w[0]) * fd.inner(fd.grad(w[1]), fd.grad(r)) * fd.dx(degree=2) + loss * w[1] * r * fd.ds(2)
        ),
    }


KINDS = _porous, _curing, _reactor, _drying


def drawn(seed: int) -> Arguments:
    """Return a random system of two or three components."""
    return KINDS[seed % len(KINDS)](np.random.default_rng([12, seed]))


def by_newton_cg(arguments: Arguments) -> Any:
    """Return the solution that the other engine finds."""
    with patch("fem_ocp.jobs.field.choice.MOST_COMPONENTS", 0):
        return fem_ocp.ControlProblem(**arguments).solve()


def judge(seed: int) -> str:
    """Return what is wrong with J at default settings, if anything."""
    return _judged(seed, drawn(seed))


def _judged(seed: int, arguments: Arguments) -> str:
    ours = fem_ocp.ControlProblem(**arguments).solve()
    if "all at once" not in str(ours):
        FELL_BACK.append(seed)
        return ""
    theirs = by_newton_cg(arguments).objective
    return "" if abs(ours.objective - theirs) <= 1e-5 * theirs else f"J is {ours.objective:.8g}, and not {theirs:.8g}"


def judge_sparse(seed: int) -> str:
    """Return the same for a price on the control's magnitude, which is a share of the one that turns it off."""
    arguments = drawn(seed)
    at_rest = fem_ocp.ControlProblem(**arguments).simulate()
    pull = max(abs(each.dat[0].data_ro).max() for each in at_rest.adjoint)
    share = between(np.random.default_rng(seed), 1e-3, 0.5)
    return _judged(seed, arguments | {"control_sparsity": {"T": share * pull}})
