"""Random fits in SI units: of a field and two numbers, judged by SciPy, and of logs with and without faults."""

from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg
import scipy.optimize
from slab_families import between

import fem_ocp

CELLS = 8
_ENDS = np.eye(CELLS + 1)[[0, -1]]
_SLOPES = np.diff(np.eye(CELLS + 1), axis=0)
STIFFNESS = CELLS * _SLOPES.T @ _SLOPES
MASS = (abs(_SLOPES).T @ abs(_SLOPES) + np.diag(abs(_SLOPES).sum(axis=0))) / 6 / CELLS


@cache
def _space() -> Any:
    return fd.FunctionSpace(fd.UnitIntervalMesh(CELLS), "CG", 1)


def judge_field(seed: int) -> str:
    """Fit a wall's initial state, conductivity and film coefficient together. Return what is wrong, if anything."""
    random = np.random.default_rng([9, seed])
    k, rise, steps = between(random, 1e-6, 1e-1), between(random, 10, 500), int(random.integers(8, 25))
    h, duration, ambient = k * between(random, 0.3, 10), between(random, 0.1, 1.5) / k, random.choice([20, 293.15])
    nodes = random.choice(CELLS + 1, random.integers(2, 4), replace=False)
    sigma, weight = rise * between(random, 1e-3, 3e-2), between(random, 1, 300) / rise**2
    smoothing, flux = weight * between(random, 0.01, 1), random.choice([0, 1]) * rise * k

    def readings(k: float, h: float, start: np.ndarray) -> np.ndarray:
        rate, states = MASS * steps / duration, [start]
        factors = scipy.linalg.lu_factor(rate + k * STIFFNESS + h * np.diag(_ENDS[1]))
        for _ in range(steps):
            states.append(scipy.linalg.lu_solve(factors, rate @ states[-1] + h * ambient * _ENDS[1] + flux * _ENDS[0]))
        return np.array(states)[1:, nodes].T

    places = np.linspace(0, 1, CELLS + 1)
    prior = ambient + rise
    data = readings(k, h, prior + rise / 3 * np.cos(random.uniform(1, 5) * places + random.uniform(0, 6)))
    data += random.normal(0, sigma, data.shape)
    first = np.array([k, h]) * [between(random, 0.1, 10), between(random, 0.1, 10)]
    root = scipy.linalg.cholesky(weight * MASS + smoothing * STIFFNESS)

    def misfits(x: np.ndarray) -> np.ndarray:
        found = readings(*first * np.exp(x[:2]), prior + rise * x[2:])
        return np.append((found - data) / sigma, rise * root @ x[2:])

    V = _space()
    y, v = fd.TrialFunction(V), fd.TestFunction(V)
    ours = {"k": fd.Constant(first[0]), "h": fd.Constant(first[1])}
    start = fd.Function(V).assign(prior)
    stamps = np.linspace(0, duration, steps + 1)[1:]
    solution = fem_ocp.ControlProblem(
        V,
        final_time=duration,
        steps=steps,
        scheme="backward-euler-full",
        bcs=[],
        diffusivity=ours["k"],
        form=ours["h"] * (y - ambient) * v * fd.ds(2),
        load=fd.Constant(flux) * v * fd.ds(1),
        initial_state=start,
        sensors={
            str(n): fem_ocp.Sensor((n / CELLS,), row, sigma**-2, stamps) for n, row in zip(nodes, data, strict=True)
        },
        unknowns=ours | {"start": fem_ocp.Unknown(start, weight=weight, smoothing=smoothing)},
    ).solve()
    least = scipy.optimize.least_squares(misfits, np.zeros(CELLS + 3), bounds=(-15, 15), ftol=1e-12).cost
    return (
        "" if solution.objective <= least * (1 + 1e-5) else f"J is {solution.objective:.8g}, and SciPy gets {least:.8g}"
    )


def _log(random: np.random.Generator) -> tuple[dict[str, Any], dict[str, Any], np.ndarray, np.ndarray, float]:
    """Return a wall's true arguments, a sensor's arguments, a log's times and readings, and its noise."""
    V = _space()
    y, v = fd.TrialFunction(V), fd.TestFunction(V)
    rise, count, duration = between(random, 5, 800), int(between(random, 12, 400)), between(random, 0.3, 20)
    start = random.choice([20, 293.15]) + rise * random.choice([0, 1])
    on, off = np.sort(random.uniform(0, duration, 2)) * [random.choice([0, 1]), 1]
    power = rise / min(1, off - on) * (start in (20, 293.15) or random.random() < 0.5)
    wall = {
        "V": V,
        "bcs": [],
        "initial_state": start,
        "form": fd.Constant(between(random, 0.3, 10)) * (y - 20 - 273.15 * (start > 290)) * v * fd.ds(2),
    }
    wall["load"] = lambda t: (power if on <= t < off else 0) * v * fd.ds(1)
    stamps = np.linspace(0, duration, count)
    if random.random() < 0.3:
        stamps[1:-1] = np.sort(random.uniform(0, duration, count - 2))
    sensor = {"point": (random.choice([0, 0.5, 1]),)}
    exact = (
        fem_ocp.ControlProblem(**wall, times=stamps, sensors={"log": fem_ocp.Sensor(**sensor)})
        .simulate()
        .readings["log"]
    )
    sigma = np.ptp(exact) * between(random, 1e-4, 1e-2)
    readings = exact + random.normal(0, sigma, count) * (random.random() < 0.8)
    quantum = sigma * between(random, 0.3, 10)
    readings = quantum * np.round(readings / quantum) if random.random() < 0.4 else readings
    return wall | {"final_time": duration, "steps": 10}, sensor, stamps, readings, sigma


def _fitted(random: np.random.Generator, wall: dict[str, Any], log: fem_ocp.Sensor, is_right: bool) -> str:
    """Return the refusal of a log, if any. A model that is not right lacks its loss, or has another capacity."""
    k = fd.Constant(between(random, 0.5, 2))
    wrong = {} if is_right else [{"form": None}, {"capacity": 3}, {"load": None}][random.integers(3)]
    unknowns = {"k": fem_ocp.Unknown(k, (0.01, 100))}
    try:
        fem_ocp.ControlProblem(**wall | wrong, diffusivity=k, sensors={"log": log}, unknowns=unknowns).solve()
    except ValueError as error:
        return str(error)
    return ""


def judge_clean_log(seed: int) -> str:
    """Fit a clean log, by a right model or a wrong one. Return the refusal, if there is one."""
    random = np.random.default_rng([10, seed])
    wall, sensor, stamps, readings, sigma = _log(random)
    log = fem_ocp.Sensor(**sensor, target=readings, weight=random.choice([None, sigma**-2]), times=stamps)
    return _fitted(random, wall, log, is_right=seed % 2 == 0)


def judge_faulty_log(seed: int) -> str:
    """Fit a log with a code or a stuck sensor. Return what is wrong, if that is not refused and is off by a tenth."""
    random = np.random.default_rng([11, seed])
    wall, sensor, stamps, readings, sigma = _log(random)
    first = int(random.integers(len(stamps) // 3, len(stamps) - 4))
    places = slice(first, random.choice([first + 1, first + 4, len(stamps)]))
    spoilt = readings.copy()
    spoilt[places] = random.choice([-9999, 0, 9999, readings[first - 1]] if places.stop > first + 1 else [-9999, 0])
    log = fem_ocp.Sensor(**sensor, target=spoilt, weight=random.choice([None, sigma**-2]), times=stamps)
    if _fitted(random, wall, log, is_right=True) or abs(spoilt - readings).max() < 0.1 * np.ptp(readings):
        return ""
    span = f"from {readings.min():g} to {readings.max():g}"
    return f"{spoilt[first]:g} in {places} of {len(stamps)} readings {span} is taken"


JUDGES = {"fields": judge_field, "clean_logs": judge_clean_log, "faulty_logs": judge_faulty_log}
