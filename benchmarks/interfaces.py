"""Every public call at a small size and at ten times it, and the cases that have been slow."""

import ctypes
import gc
import io
import re
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import meshing
import numpy as np

import fem_ocp
from fem_ocp import Actuator, ControlProblem, Sensor, Unknown

SMALL = {"nodes": 600, "steps": 20, "actuators": 3, "sensors": 10, "unknowns": 2}
FIXED = {"scheme": "backward-euler-full"}
#: A call's seconds, and the MB that it adds to the process at its peak.
Cost = tuple[float, float]


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def cost_of(call: Callable[[], Any], repeats: int = 2) -> Cost:
    """Return the least of some runs, the first of which may have to compile."""
    costs = []
    for _ in range(repeats):
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # the peak starts anew
        before, start = _megabytes("VmRSS"), time.perf_counter()
        call()
        costs.append((time.perf_counter() - start, _megabytes("VmHWM") - before))
    seconds, megabytes = np.min(costs, axis=0).tolist()
    return seconds, megabytes


def _spots(V: Any, count: int, random: np.random.Generator) -> list[Any]:
    x = fd.SpatialCoordinate(V.mesh())
    offsets = [x - fd.Constant(random.random(2)) for _ in range(count)]
    return [fd.Function(V).interpolate(fd.exp(-40 * fd.dot(each, each))) for each in offsets]


def calls(nodes: int, steps: int, actuators: int, sensors: int, unknowns: int) -> dict[str, Cost]:
    """Time them on a plate of aluminium with heaters, thermocouples and unknown losses, in SI units."""
    path, random = meshing.unit_box(2, nodes), np.random.default_rng(7)
    V = fd.FunctionSpace(fem_ocp.read_mesh(path), "CG", 1)
    y, v, x = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    plate = {"V": V, "final_time": 1800, "steps": steps, "bcs": [], "capacity": 2.4e6, "diffusivity": 200}
    plate |= {"initial_state": 293, "form": 50 * (y - 293) * v * fd.ds}
    heaters = {
        f"heater {k}": Actuator(each * v * fd.dx, (0, 5e5)) for k, each in enumerate(_spots(V, actuators, random))
    }
    places = {f"probe {k}": tuple(random.uniform(0.05, 0.95, 2)) for k in range(sensors)}
    aims = {name: Sensor(place, lambda t: 293 + t / 90) for name, place in places.items()}
    heated = plate | {"actuators": heaters, "sensors": aims, "gamma": 1e-11}
    powers = dict.fromkeys(heaters, 1e5)

    losses = [fd.Constant(1e5) for _ in range(unknowns)]
    leaky = plate | {"source": -sum(a * b for a, b in zip(losses, _spots(V, unknowns, random), strict=True))}
    readings = ControlProblem(**leaky, sensors={name: Sensor(at) for name, at in places.items()}).simulate().readings
    logs = {name: Sensor(at, readings[name] + random.normal(0, 0.05, steps + 1), 400) for name, at in places.items()}
    fitted = leaky | {
        "sensors": logs,
        "unknowns": {str(k): Unknown(a.assign(5e4), (0, 1e6)) for k, a in enumerate(losses)},
    }
    field = plate | {"target": lambda t: 293 + t / 90 * x[0], "gamma": 1e-11}

    solution = ControlProblem(**heated).solve()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        timed = {
            "read_mesh": lambda: fd.FunctionSpace(fem_ocp.read_mesh(path), "CG", 1),
            "ControlProblem": lambda: ControlProblem(**heated),
            "simulate": lambda: ControlProblem(**heated).simulate(powers),
            "simulate, with a gradient": lambda: ControlProblem(**heated).simulate(powers, gradient=True),
            "solve, a schedule": lambda: ControlProblem(**heated).solve(),
            "solve, a fit": lambda: ControlProblem(**fitted).solve(),
            "solve, a control field": lambda: ControlProblem(**field).solve(),
            "print": lambda: str(solution),
            "plot": lambda: solution.plot().savefig(io.BytesIO()),
            "plot_convergence": lambda: solution.plot_convergence().savefig(io.BytesIO()),
            "animate": lambda: solution.animate().save(folder / "a.gif", writer="pillow", dpi=30),
            "write_csv": lambda: solution.write_csv(folder / "a.csv"),
            "write_vtk": lambda: solution.write_vtk(folder / "a.pvd"),
            "save": lambda: solution.save(folder / "a.h5"),
            "load_solution": lambda: fem_ocp.load_solution(folder / "a.h5"),
        }
        return {name: cost_of(call, 1 if name in ("animate", "print") else 2) for name, call in timed.items()}


def files() -> dict[str, float]:
    """Time saving, loading and writing for ParaView."""
    found = {}
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "a.h5")
        V = fd.FunctionSpace(fd.UnitIntervalMesh(30), "CG", 1)
        rod = partial(ControlProblem, V, final_time=1, steps=3000, bcs=[], source=1, **FIXED)
        solution, simulation = rod().simulate(), cost_of(lambda: rod().simulate(), 3)[0]
        found["`save`, 31 × 3,000, in backward Euler simulations"] = (
            cost_of(lambda: solution.save(path))[0] / simulation
        )
        found["`load_solution`, likewise"] = cost_of(lambda: fem_ocp.load_solution(path))[0] / simulation
        found["`write_vtk`, ms for each frame"] = cost_of(lambda: solution.write_vtk(path.with_suffix(".pvd")))[0] / 3
        V = fd.FunctionSpace(fd.UnitSquareMesh(95, 95), "CG", 1)
        for steps in (30, 300):
            plate = ControlProblem(V, final_time=1, steps=steps, bcs=[], source=1, **FIXED).simulate()

            def by_h5py(plate: Any = plate) -> None:
                with h5py.File(path.with_name("raw.h5"), "w") as file:
                    for field in ("state", "adjoint", "control", "target"):
                        file[field] = np.array([each.dat.data_ro for each in getattr(plate, field)])

            raw = cost_of(by_h5py, 3)[0]
            found[f"`save`, 9k × {steps}, over h5py's time"] = cost_of(partial(plate.save, path), 3)[0] / raw
            found[f"`load_solution`, 9k × {steps}, likewise"] = (
                cost_of(partial(fem_ocp.load_solution, path), 3)[0] / raw
            )
    return found


def callables() -> dict[str, float]:
    """Time a wall under weather that a callable form gives, beside a steady form."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(40), "CG", 1)
    y, v = fd.TrialFunction(V), fd.TestFunction(V)

    def seconds(form: Any, **scheme: str) -> float:
        return cost_of(lambda: ControlProblem(V, final_time=30, steps=2880, bcs=[], form=form, **scheme).simulate())[0]

    found = {}
    for label, scheme in (("backward Euler", FIXED), ("adaptive", {})):
        steady = seconds((y - 1) * v * fd.ds(2), **scheme)
        for owner, sine in (("UFL", fd.sin), ("NumPy", np.sin)):
            varying = seconds(lambda t, sine=sine: (y - sine(6 * t)) * v * fd.ds(2), **scheme)
            found[f"a callable `form` with {owner}'s sine, over a steady one, {label}"] = varying / steady
    return found


def least_time() -> dict[str, float]:
    """Time the manual's rod on 40 steps and on 400, also under weather."""
    V, T = fd.FunctionSpace(fd.UnitIntervalMesh(20), "CG", 1), fd.Constant(2)
    y, v = fd.TrialFunction(V), fd.TestFunction(V)
    rod = {"V": V, "final_time": T, "bcs": [], "unknowns": {"T": Unknown(T, (0.1, 5), price=1)}}
    rod["actuators"] = {"u": Actuator(v * fd.ds(1), (0, 5))}
    rod["sensors"] = {"a": Sensor((0.0,), bounds=(None, 1.5)), "b": Sensor((1.0,), terminal_bounds=(1, None))}
    found: dict[str, float] = {}

    def solve(label: str, steps: int, form: Any) -> None:
        found[f"{label}: iterations on {steps} steps"] = (
            ControlProblem(**rod, steps=steps, form=form).solve().iterations
        )

    for label, form in ("least time", None), ("under weather", lambda t: 0.1 * (y - np.sin(t)) * v * fd.ds(2)):
        few, many = (cost_of(partial(solve, label, steps, form))[0] for steps in (40, 400))
        found[f"{label}: 400 steps over 40"] = many / few
    return found


def devices() -> dict[str, float]:
    """Time ten times the actuators and ten times the sensors."""
    V, random = fd.FunctionSpace(fd.UnitSquareMesh(30, 30), "CG", 1), np.random.default_rng(0)
    v, x = fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    plate = partial(ControlProblem, V, gamma=1e-4, final_time=1, steps=50, bcs=[], diffusivity=0.1)

    def heated(count: int) -> Cost:
        heaters = {str(k): Actuator(each * v * fd.dx, (0, 20)) for k, each in enumerate(_spots(V, count, random))}
        return cost_of(lambda: plate(lambda t: t * x[0], actuators=heaters).solve(), 3)

    def watched(count: int) -> Cost:
        sensors = {str(k): Sensor(tuple(random.random(2)), lambda t: t) for k in range(count)}
        return cost_of(lambda: plate(actuators={"u": v * fd.dx}, sensors=sensors).simulate(gradient=True))

    few, many = heated(4), heated(40)
    return {
        "40 actuators over 4": many[0] / few[0],
        "40 actuators, MB": many[1],
        "1,000 sensors over 100": watched(1000)[0] / watched(100)[0],
    }


def trajectories() -> dict[str, float]:
    """Measure memory, in arrays of 10,000 nodes at 500 steps of backward Euler."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(9999), "CG", 1)
    y, v, (x,) = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    weights = [fd.Constant(1) for _ in range(10)]
    rod = {"V": V, "final_time": 1, "bcs": [], "sensors": {"middle": Sensor((0.5,), 1)}} | FIXED
    fit = rod | {"source": sum(each * fd.cos(k * fd.pi * x) for k, each in enumerate(weights))}
    fit["unknowns"] = {str(k): Unknown(each, weight=1e-3) for k, each in enumerate(weights)}
    radiating = rod | {"gamma": 1e-3, "form": y * v * fd.ds(2), "nonlinear_form": lambda y: y**4 * v * fd.ds(2)}
    radiating["actuators"] = {"heater": Actuator(v * fd.ds(1), (0, 5))}
    found = {}
    for label, arguments in ("a fit of ten `Constant`s", fit), ("a nonlinear schedule", radiating):
        ControlProblem(**arguments, steps=3).solve()
        found[f"{label}, in trajectories"] = cost_of(ControlProblem(**arguments, steps=500).solve, 1)[1] / 40
    return found


def first_solve() -> dict[str, float]:
    """Time the README's example once. The caller has emptied the caches."""
    mesh = fem_ocp.read_mesh(Path(__file__).parents[1] / "meshes" / "room.msh")
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    room = {"gamma": 1e-3, "final_time": 1, "steps": 128, "diffusivity": 0.1 + x[0] / 10}
    room["target"] = lambda t: fd.exp(-2 * ((x[0] - 1 - 4 * t) ** 2 + (x[1] - 2) ** 2))
    room["bcs"] = fd.DirichletBC(V, 0, "on_boundary")
    return {"seconds": cost_of(lambda: ControlProblem(V, **room).solve(), 1)[0]}
