"""Random walls at default settings, judged by the differential equations of walls.py.

python benchmarks/time_families.py simulations 300
python benchmarks/time_families.py simulations 300 --tolerance 1e-5
python benchmarks/time_families.py fits 100 --first 1000
python benchmarks/time_families.py schedules 100
"""

import argparse
import math
import time
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from walls import CELLS, STEFAN_BOLTZMANN, Wall

import fem_ocp

KINDS = "linear", "tabulated", "melting", "reacting", "switched", "pulsed"
#: The tables reach from and to these temperatures.
COLDEST, HOTTEST = 0.0, 1e4


def _between(random: np.random.Generator, low: float, high: float) -> float:
    return float(10 ** random.uniform(np.log10(low), np.log10(high)))


def wall(seed: int, kind: str) -> Wall:
    """Return a wall that is heated by some tens or hundreds of kelvin."""
    random = np.random.default_rng([KINDS.index(kind), seed])
    length, capacity, k = _between(random, 0.003, 0.3), _between(random, 1e5, 5e6), _between(random, 0.1, 100)
    duration = capacity * length**2 / k * _between(random, 0.03, 30)
    start, rise = random.uniform(270, 400), _between(random, 20, 500)
    film = k / length * _between(random, 0.03, 30)
    flux = rise / (1 / (film + capacity * length / duration) + min(length / k, (duration / capacity / k) ** 0.5))
    ends = np.array([COLDEST, HOTTEST])
    found = Wall(
        length,
        np.linspace(0, duration, random.integers(10, 51) + 1),
        start,
        (ends, capacity * ends),
        (ends, np.full(2, k)),
    )
    period, swing = duration * _between(random, 0.1, 2), random.choice([0, 0.5]) * rise
    found.film, found.outside = lambda t: film, lambda t: start + swing * np.sin(2 * np.pi * t / period)
    if kind == "pulsed":
        _add_pulses(random, found, rise * capacity * length)
    elif kind == "switched":
        _add_switches(random, found, flux, film)
    elif kind == "reacting":
        found.outside = lambda t: start + min(rise, 150)
        activation = random.uniform(4000, 9000)
        factor = _between(random, 1, 30) / duration * np.exp(activation / (start + min(rise, 150)) - activation / start)
        found.reaction = factor, activation, capacity * random.uniform(20, 150)
    elif random.random() < 0.4:
        found.held = lambda t: start + rise
    else:
        found.flux = lambda t: flux
    inner = start + rise * np.sort(random.uniform(0.05, 0.9, 2))
    if kind == "melting":
        inner[1] = inner[0] + rise * _between(random, 1e-3, 0.1)
    if kind in ("tabulated", "melting"):
        points = np.array([COLDEST, *inner, HOTTEST])
        heats = capacity * np.diff(points) * random.uniform(0.5, 2, 3)
        heats[1] += (kind == "melting") * capacity * rise * _between(random, 0.2, 5)
        found.enthalpy = points, np.append(0, heats.cumsum())
        found.conductivity = np.array([start, start + rise]), k * np.array([1, random.uniform(0.4, 2)])
        found.emissivity = random.uniform(0, 1)
    return found


def _add_switches(random: np.random.Generator, found: Wall, flux: float, film: float) -> None:
    duration = found.times[-1]
    period, duty, fan = (
        duration * _between(random, 0.03, 0.7),
        random.uniform(0.1, 0.9),
        random.uniform(0.1, 0.9) * duration,
    )
    found.flux = [
        lambda t: flux if t % period < duty * period else 0,
        lambda t: flux * (math.fmod(t, period) < duty * period),
    ][random.integers(2)]
    found.film = lambda t: 5 * film if t > fan else film
    starts = np.arange(0, duration, period)
    found.breaks = [fan, *starts, *(starts + duty * period)]


def _add_pulses(random: np.random.Generator, found: Wall, heat: float) -> None:
    duration = found.times[-1]
    width, middle = duration * _between(random, 1e-6, 3e-2), random.uniform(0.1, 0.8) * duration
    corners = middle + width * np.array([-1, -0.5, 0.5, 1])
    peak = heat / width / 30
    table = fem_ocp.Table(corners, [0, peak, peak, 0])
    found.flux = [
        lambda t: peak if corners[0] < t < corners[3] else 0,
        lambda t: table(t),
        lambda t: peak * np.exp(-(((t - middle) / width) ** 2)),
        lambda t: peak * math.exp(-(((t - middle) / width) ** 2)),
    ][random.integers(4)]
    found.breaks = [*corners, *(middle + width * np.array([-7, -3, 0, 3, 7]))]


@cache
def _spaces(has_cure: bool) -> Any:
    mesh = fd.UnitIntervalMesh(CELLS)
    V = fd.FunctionSpace(mesh, "CG", 1, name="y")
    return V * fd.FunctionSpace(mesh, "CG", 1, name="cure") if has_cure else V


def arguments(found: Wall, k: Any = None, film_factor: Any = 1) -> dict[str, Any]:
    """Return a wall as `ControlProblem`'s arguments. A steady conductivity may be given as `k`."""
    V = _spaces(found.reaction is not None)
    coordinates = V.sub(0).mesh().coordinates.dat.data
    coordinates *= found.length / coordinates.max()
    y, v = fd.TrialFunctions(V)[0], fd.TestFunctions(V)[0]
    rule = fd.dx(degree=5)
    given = {
        "V": V,
        "target": None,
        "times": found.times,
        "bcs": (lambda t: fd.DirichletBC(V, found.held(t), 1)) if found.held else [],
        "form": lambda t: film_factor * found.film(t) * (y - found.outside(t)) * v * fd.ds(2),
        "load": lambda t: found.flux(t) * v * fd.ds(1),
    }
    if len(found.enthalpy[0]) > 2:
        enthalpy, conductivity = fem_ocp.Table(*found.enthalpy), fem_ocp.Table(*found.conductivity)
        radiation = found.emissivity * STEFAN_BOLTZMANN
        factor = 1 if k is None else k / found.conductivity[1][0]
        return given | {
            "initial_state": found.start,
            "diffusivity": 0,
            "enthalpy": lambda y: enthalpy(y) * v * fd.dx,
            "nonlinear_form": lambda y: (
                factor * conductivity(y) * y.dx(0) * v.dx(0) * rule + radiation * (y**4 - found.start**4) * v * fd.ds(2)
            ),
        }
    fields = {
        "initial_state": found.start,
        "capacity": found.enthalpy[1][1] / HOTTEST,
        "diffusivity": found.conductivity[1][0] if k is None else k,
    }
    if found.reaction is None:
        return given | fields
    factor, activation, heat = found.reaction

    def curing(w: Any) -> Any:
        rate = factor * fd.exp(activation / found.start - activation / w[0]) * (1 - w[1])
        return -rate * (heat * v + fd.TestFunctions(V)[1]) * rule

    return given | {name: {"y": value} for name, value in fields.items()} | {"nonlinear_form": curing}


def _by_position(solution: Any, V: Any) -> np.ndarray:
    order = np.argsort(V.sub(0).mesh().coordinates.dat.data_ro)
    return np.array(
        [np.concatenate([part.dat.data_ro[order] for part in each.subfunctions]) for each in solution.state]
    )


def _sensor(found: Wall, node: int, *given: Any, **named: Any) -> fem_ocp.Sensor:
    return fem_ocp.Sensor((found.length * node / CELLS,), *given, component="y" if found.reaction else None, **named)


def simulation(seed: int, tolerance: float) -> tuple[str, Any, float]:
    """Return what is wrong with a simulation, its solution, and its error in tolerances."""
    found = wall(seed, KINDS[seed % len(KINDS)])
    given = arguments(found)
    solution = fem_ocp.ControlProblem(**given, tolerance=tolerance).simulate()
    exact = found.states(found.times, rtol=min(1e-8, tolerance * 1e-5))
    pairs = (
        np.split(each, exact.shape[1] // (CELLS + 1), axis=1) for each in (_by_position(solution, given["V"]), exact)
    )
    error = max(abs(ours - theirs).max() / np.ptp(theirs) for ours, theirs in zip(*pairs, strict=True))
    is_right = error <= tolerance and error <= 3 * solution.time_error
    return (
        "" if is_right else f"the error is {error:.1e}, estimated as {solution.time_error:.1e}",
        solution,
        error / tolerance,
    )


def fit(seed: int, tolerance: float) -> tuple[str, Any, float]:
    """Return what is wrong with a fit of exact readings, its solution, and its largest miss in standard errors."""
    found, random = wall(seed, KINDS[seed % len(KINDS)]), np.random.default_rng([7, seed])
    stamps = np.sort(random.uniform(0, found.times[-1], random.integers(10, 200)))
    exact = found.states(stamps)[:, : CELLS + 1]
    noise = np.ptp(exact) * _between(random, 3e-4, 1e-2)
    true = {"k": found.conductivity[1][0], "film": 1.0}
    unknowns = {name: fd.Constant(value * _between(random, 0.5, 2)) for name, value in true.items()}
    logs = {str(node): _sensor(found, node, exact[:, node], noise**-2, stamps) for node in (2, CELLS)}
    given = arguments(found, *unknowns.values())
    solution = fem_ocp.ControlProblem(**given, sensors=logs, unknowns=unknowns, tolerance=tolerance).solve()
    miss = max(abs(solution.estimates[name] - value) / solution.standard_errors[name] for name, value in true.items())
    return "" if miss < 0.5 else f"an estimate is {miss:.2f} standard errors off", solution, miss


def schedule(seed: int, tolerance: float) -> tuple[str, Any, float]:
    """Return what is wrong with a schedule under a cap, its solution, and its excess in tolerances."""
    found, random = wall(seed, KINDS[seed % len(KINDS)]), np.random.default_rng([8, seed])
    found.held = None
    steps = len(found.times) - 1
    dense = np.linspace(0, found.times[-1], 40 * steps + 1)
    dense = np.union1d(dense, [each for each in found.breaks if 0 < each < dense[-1]])
    idle = found.states(dense, rtol=1e-6)[:, : CELLS + 1]
    rise = max(np.ptp(idle), 30)
    power = rise * (
        found.conductivity[1][0] / found.length + found.enthalpy[1][-1] / HOTTEST * found.length / dense[-1]
    )
    cap, node = idle.max() + rise * random.uniform(0.05, 1), random.choice([0, 0, 3])
    given = arguments(found)
    v = fd.TestFunctions(given["V"])[0]
    sensors = {"back": _sensor(found, CELLS, cap + rise * random.uniform(-0.2, 0.5), rise**-2 / dense[-1])}
    is_everywhere = random.random() < 0.4
    if is_everywhere:
        given["state_bounds"] = {"y": (None, cap)} if found.reaction else (None, cap)
    else:
        sensors["front"] = _sensor(found, node, bounds=(None, cap))
    actuators = {"heater": fem_ocp.Actuator(v * fd.ds(1), bounds=(0, power * _between(random, 1, 10)))}
    gamma = _between(random, 1e-5, 1e-2) / power**2 / dense[-1]
    solution = fem_ocp.ControlProblem(
        **given, gamma=gamma, actuators=actuators, sensors=sensors, tolerance=tolerance
    ).solve()
    replay = found.states(dense, solution.amplitudes["heater"], rtol=1e-7)[:, : CELLS + 1]
    limited = replay if is_everywhere else replay[:, node]
    excess = (limited[dense >= found.times[1]].max() - cap) / np.ptp(limited) / tolerance
    return "" if excess < 2 else f"the cap is passed by {excess:.1f} tolerances", solution, excess


FAMILIES = {"simulations": simulation, "fits": fit, "schedules": schedule}


def failures(family: str, seeds: Any, tolerance: float = 1e-3, is_verbose: bool = False) -> dict[int, str]:
    """Return what has gone wrong, by seed."""
    found = {}
    for seed in seeds:
        try:
            fault, solution, measure = FAMILIES[family](seed, tolerance)
            report = solution._record.report
            if is_verbose:
                work = (
                    f"{len(solution.times) - 1} steps, {report.sub_steps} sub-steps, {solution.iterations} iterations"
                )
                seconds = sum(report.seconds.values())
                print(f"{seed} {KINDS[seed % len(KINDS)]}: {measure:.2f}, {work}, {seconds:.2f} s {fault}", flush=True)
        except (fd.ConvergenceError, ValueError) as error:
            fault = str(error)
        if fault:
            found[seed] = fault
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("family", choices=FAMILIES)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--tolerance", type=float, default=1e-3)
    parser.add_argument("--verbose", action="store_true")
    chosen = parser.parse_args()
    for flag in ("--first", "--tolerance", "--verbose"):
        fd.PETSc.Options().delValue(flag)  # PETSc has taken the command line for its own
    begun = time.perf_counter()
    wrong = failures(chosen.family, range(chosen.first, chosen.first + chosen.count), chosen.tolerance, chosen.verbose)
    for seed, fault in wrong.items():
        print(f"seed {seed}: {fault}")
    print(f"{chosen.count - len(wrong)} of {chosen.count} are right, in {time.perf_counter() - begun:.0f} s")
