"""Random fits and schedules for a slab, stated as engineers would, and judged by the solvers of slabs.py."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import scipy.optimize
from slabs import CELLS, STEFAN_BOLTZMANN, TINY, Limit, Slab

import fem_ocp

#: A limit may be broken by this fraction of its reading's range.
YIELD = 1e-6
#: Crank–Nicolson's reported states may break `state_bounds` by this fraction, if the steps' means keep them.
RINGING = 1e-3


@contextmanager
def our_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect the block's warnings, but for those that pytools gives of PyOP2's cache under PETSc's logging."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", module="pytools")
        yield said


def between(random: np.random.Generator, low: float, high: float) -> float:
    """Return a number whose logarithm is uniform."""
    return float(10 ** random.uniform(np.log10(low), np.log10(high)))


@cache
def _mesh() -> tuple[Any, np.ndarray]:
    """Return the mesh, which each problem stretches, and its coordinates on (0, 1)."""
    mesh = fd.UnitIntervalMesh(CELLS)
    return mesh, mesh.coordinates.dat.data_ro.copy()


@cache
def _space(cure: str, has_oven: bool) -> Any:
    mesh = _mesh()[0]
    parts = [fd.FunctionSpace(mesh, "CG", 1, name="y")]
    parts += [fd.FunctionSpace(mesh, cure, int(cure == "CG"), name="cure")] if cure else []
    parts += [fd.FunctionSpace(mesh, "R", 0, name="oven")] * has_oven
    return fd.MixedFunctionSpace(parts) if len(parts) > 1 else parts[0]


class Stated:
    """A slab as ControlProblem's `arguments`. Each of its numbers is one of the `constants`."""

    def __init__(self, slab: Slab) -> None:
        mesh, coordinates = _mesh()
        mesh.coordinates.dat.data_wo[:] = slab.length * coordinates
        self._slab = slab
        self._V = _space(slab.cure, slab.drive == "oven")
        self._tests = fd.TestFunctions(self._V)
        self._dx = fd.dx(domain=mesh, degree=5)
        self.constants = p = {name: fd.Constant(value) for name, value in slab.numbers.items()}
        self._dial = fd.Constant(sum(slab.bounds) / 2)
        self.arguments = {
            "V": self._V,
            "target": None,
            "gamma": slab.gamma,
            "final_time": p["T"],
            "steps": slab.steps,
            "scheme": "backward-euler-full" if slab.theta == 1 else "crank-nicolson",
            "bcs": [],
            "periodic": slab.is_periodic,
            "diffusivity": self._by_component(y=p["k"]),
            "initial_state": self._by_component(y=p["start"], oven=p["start"]),
            "form": self._exchange if "swing" in p else self._exchange(0.0),
            **self._storage(),
            **self._devices(),
        }
        if p.keys() & {"beta", "epsilon", "A"} or slab.drive == "current":
            self.arguments["nonlinear_form"] = self._laws if "swing" in p else lambda w: self._laws(w, 0.0)
        if "q" in p:
            self.arguments["load"] = lambda t: p["q"] * np.exp(-t / float(p["fade"])) * self._tests[0] * fd.ds(1)
        if slab.time_bounds:
            self.arguments["unknowns"] = {"T": fem_ocp.Unknown(p["T"], slab.time_bounds, price=slab.time_price)}

    def _by_component(self, **values: Any) -> Any:
        return (
            {each.name: values[each.name] for each in self._V if each.name in values}
            if len(self._V) > 1
            else values["y"]
        )

    def _storage(self) -> dict[str, Any]:
        p, numbers = self.constants, self._slab.numbers
        if "latent" not in p:
            return {"capacity": self._by_component(y=p["c"], oven=p.get("lag"))}
        c, half = numbers["c"], numbers["width"] / 2
        capacity = fem_ocp.Table(numbers["melting"] + half * np.arange(-1, 2), [c, c + numbers["latent"] / half, c])
        return {"enthalpy": lambda y: capacity.integral(y) * self._tests[0] * self._dx}

    def _outside(self, parts: Any, time: float) -> Any:
        p = self.constants
        if self._slab.drive == "oven":
            return parts[-1]
        return (
            p["ambient"] + p["swing"] * fd.Constant(np.sin(2 * np.pi * time / float(p["T"])))
            if "swing" in p
            else p["ambient"]
        )

    def _exchange(self, time: float) -> Any:
        p, parts = self.constants, fd.TrialFunctions(self._V)
        form = p["h"] * (parts[0] - self._outside(parts, time)) * self._tests[0] * fd.ds(2)
        return form + parts[-1] * self._tests[-1] * fd.dx if self._slab.drive == "oven" else form

    def _laws(self, w: Any, time: float) -> Any:
        p, parts, tests, start = self.constants, fd.split(w), self._tests, fd.Constant(self._slab.numbers["start"])
        y, v, terms = parts[0], tests[0], []
        if "beta" in p:
            terms.append(p["k"] * p["beta"] * (y - p["ambient"]) * y.dx(0) * v.dx(0) * self._dx)
        if "epsilon" in p:
            terms.append(p["epsilon"] * STEFAN_BOLTZMANN * (y**4 - self._outside(parts, time) ** 4) * v * fd.ds(2))
        if self._slab.cure:
            rate = p["A"] * fd.exp(p["E"] / start - p["E"] / y) * (1 - parts[1])
            terms.append((parts[1] / p["memory"] * tests[1] - rate * (p["heat"] * v + tests[1])) * self._dx)
        if self._slab.drive == "current":
            terms.append(-p["gain"] * self._dial**2 * v * fd.ds(1))
        return sum(terms[1:], terms[0])

    def sensor(self, reading: str, *arguments: Any, **named: Any) -> fem_ocp.Sensor:
        """Return one that gives one of the slab's readings."""
        length = fd.Constant(self._slab.length)
        if reading in ("mean", "cure"):
            return fem_ocp.Sensor(self._tests[reading == "cure"] / length * fd.dx, *arguments, **named)
        if reading == "radiated":
            return fem_ocp.Sensor(lambda w: STEFAN_BOLTZMANN * fd.split(w)[0] ** 4 * fd.ds(2), *arguments, **named)
        if reading == "oven":
            return fem_ocp.Sensor(None, *arguments, component="oven", **named)
        return fem_ocp.Sensor((float(reading) * self._slab.length,), *arguments, component=0, **named)

    def _devices(self) -> dict[str, Any]:
        slab, p, v, found = self._slab, self.constants, self._tests[0], {"sensors": {}}
        if slab.drive:
            y = fd.TrialFunctions(self._V)[0]
            shape = {
                "heater": lambda: p["gain"] * v * fd.ds(1),
                "spray": lambda: p["gain"] * (p["ambient"] - y) * v * fd.ds(2),
                "oven": lambda: self._tests[-1] * fd.dx,
                "current": lambda: self._dial,
            }[slab.drive]()
            found["actuators"] = {"u": fem_ocp.Actuator(shape, slab.bounds, slab.price)}
        if slab.tracked:
            reading, weight, first, last = slab.tracked
            found["sensors"]["tracked"] = self.sensor(reading, np.linspace(first, last, slab.steps + 1), weight)
        for number, limit in enumerate(slab.limits):
            bounds = tuple(side if np.isfinite(side) else None for side in (limit.lower, limit.upper))
            if limit.reading == "all":
                found["state_bounds"] = self._by_component(y=bounds)
            else:
                named = {"terminal_bounds" if limit.is_terminal else "bounds": bounds, "penalty": limit.penalty or None}
                found["sensors"][f"limit {number}"] = self.sensor(limit.reading, **named)
        return found


def _material(random: np.random.Generator) -> tuple[dict[str, float], float]:
    """Return the numbers that every slab has, and its length. Its Biot and Fourier numbers are moderate."""
    length, k, c = between(random, 0.005, 0.3), between(random, 0.2, 200), between(random, 1e6, 5e6)
    final_time = c * length**2 / k * between(random, 0.3, 5)
    return {"k": k, "c": c, "T": final_time, "h": k / length * between(random, 0.2, 5), "ambient": 293.15}, length


def judge_fit(seed: int) -> str:
    """Fit one to four Constants, from starts that are wrong by up to ten times. Return what is wrong, if anything."""
    random = np.random.default_rng([3, seed])
    (numbers, length), rise = _material(random), between(random, 20, 600)
    numbers["start"] = numbers["ambient"] + rise * random.choice([0, 1])
    if numbers["start"] == numbers["ambient"] or random.random() < 0.3:
        numbers |= {"q": rise * numbers["k"] / length, "fade": numbers["T"] * between(random, 0.2, 2)}
    if random.random() < 0.4:
        numbers |= {"epsilon": random.uniform(0.2, 0.9), "beta": random.uniform(0.1, 0.8) / rise}
    slab = Slab(numbers, length, int(random.integers(10, 40)), random.choice([1, 1, 0.5]))
    choices = [name for name in numbers if name not in ("T", "ambient")]
    names = random.choice(choices, random.integers(1, 5), replace=False).tolist()
    places = random.choice(["0", "0.27", "0.6", "1"], random.integers(1, 4), replace=False)
    stamps, sigma = np.sort(random.uniform(0, numbers["T"], random.integers(8, 30))), rise * between(random, 1e-4, 1e-2)
    mixing = np.array(
        [np.interp(stamps, np.linspace(0, numbers["T"], slab.steps + 1), row) for row in np.eye(slab.steps + 1)]
    )

    def readings(values: np.ndarray) -> np.ndarray:
        changed = {name: values[:, [k]] for k, name in enumerate(names)}
        states = slab.simulate(np.zeros((len(values), slab.steps), values.dtype), changed)
        return np.hstack([slab.reading(place, states) @ mixing for place in places])

    truth = np.array([numbers[name] for name in names])
    data = readings(truth[None])[0] + random.normal(0, sigma, len(places) * len(stamps))
    factors = np.array([between(random, 0.1, 10) for _ in names])
    # A temperature is wrong by its rise above the ambient, and never by ten times in kelvin.
    start = np.where(np.array(names) == "start", numbers["ambient"] + rise * factors.clip(max=3), truth * factors)
    lower = truth * random.choice([-np.inf, 0, 0.01])

    def misfits(x: np.ndarray) -> np.ndarray:
        return (readings(truth * x[None])[0] - data) / sigma

    def slopes(x: np.ndarray) -> np.ndarray:
        return readings(truth * (x + TINY * 1j * np.eye(len(x)))).imag.T / TINY / sigma

    stated = Stated(slab)
    logs = zip(places, data.reshape(len(places), -1), strict=True)
    sensors = {str(place): stated.sensor(place, log, sigma**-2, stamps) for place, log in logs}
    unknowns = {
        name: fem_ocp.Unknown(stated.constants[name].assign(value), (None if np.isinf(least) else least, None))
        for name, value, least in zip(names, start, lower, strict=True)
    }
    with our_warnings() as said:
        solution = fem_ocp.ControlProblem(**stated.arguments | {"sensors": sensors, "unknowns": unknowns}).solve()
    ours = np.array([solution.estimates[name] for name in names]) / truth
    with np.errstate(all="ignore"):
        value = (misfits(ours) ** 2).sum() / 2
        box = np.maximum(lower / truth, 0), np.inf
        least = scipy.optimize.least_squares(misfits, start / truth, slopes, box, x_scale="jac", ftol=1e-12).cost
    if not abs(solution.objective - value) <= 1e-5 * value:
        return f"J is reported as {solution.objective:.8g}, and is {value:.8g}"
    if any("cannot tell" in str(each.message) for each in said):
        sizes = np.linalg.svd(slopes(ours) * abs(ours), compute_uv=False)
        if sizes[-1] > max(1, 1e-3 * sizes[0]):
            return f"it warns that the data cannot tell {names}, and they can"
    elif said:
        return f"it warns: {said[0].message}"
    return (
        ""
        if value <= least * (1 + 1e-4)
        else f"J is {value:.8g} for {names} = {ours} × truth, and SciPy gets {least:.8g}"
    )


def melting(seed: int) -> Slab:
    """Return a slab that a heater takes up a ramp through its melting range, or a spray down one."""
    random = np.random.default_rng([4, seed])
    (numbers, length), span = _material(random), between(random, 60, 400)
    is_heated, point = random.random() < 0.5, random.uniform(600, 1750)
    start = point + span * random.uniform(0.2, 0.7) * (-1 if is_heated else 1)
    latent = numbers["c"] * between(random, 30, 600)
    numbers |= {"start": start, "melting": point, "width": between(random, 0.1, 50), "latent": latent, "h": 0.0}
    numbers["T"] *= 2
    flux = (numbers["c"] * span + latent) * length / numbers["T"] * random.uniform(1.2, 3)
    numbers["gain"] = flux if is_heated else flux / (point - numbers["ambient"])
    tracked = random.choice(["0", "0.5", "1", "mean"]).item(), 1.0, start, start + span * (1 if is_heated else -1)
    gamma = span**2 * between(random, 1e-4, 0.3)
    return Slab(
        numbers,
        length,
        int(random.integers(15, 41)),
        drive="heater" if is_heated else "spray",
        tracked=tracked,
        gamma=gamma,
    )


def mixed(seed: int) -> Slab:
    """Return a slab with any of a cure, an oven, a current, limits, a free final time and a repeating day.

    Its limits are laid around the state of one admissible schedule, so they can be met.
    """
    random = np.random.default_rng([5, seed])
    (numbers, length), rise = _material(random), between(random, 20, 200)
    drive, cure = random.choice(["heater", "current", "oven"]).item(), random.choice(["", "CG", "DG"]).item()
    kind = random.choice(["plain", "free time", "periodic"])
    period, start = numbers["T"], numbers["ambient"]
    numbers["start"] = start
    bounds = {
        "heater": (0.0, between(random, 1, 1e4)),
        "current": (0.0, between(random, 1, 300)),
        "oven": (start, start + 1.5 * rise),
    }[drive]
    if drive == "oven":
        numbers["lag"] = period * between(random, 0.02, 0.3)
    else:
        flux = 2 * rise / (length / numbers["k"] + 1 / numbers["h"])
        numbers["gain"] = flux / bounds[1] ** (1 + (drive == "current"))
        numbers |= {"swing": rise / 5} if kind == "periodic" else {}
    if cure:
        activation = random.uniform(2, 5) / (1 / start - 1 / (start + rise))
        numbers |= {
            "E": activation,
            "A": between(random, 0.03, 0.2) / period,
            "heat": numbers["c"] * rise * random.uniform(0, 0.3),
        }
        numbers["memory"] = period * (0.5 if kind == "periodic" else 1e3)
        if kind == "periodic":
            # A cure that never ends must not ignite, or there are several periodic states.
            resistance = length * (1 / numbers["h"] + length / numbers["k"] / 2)
            numbers["heat"] = min(numbers["heat"], 0.15 * rise * numbers["memory"] / resistance)
    if random.random() < 0.4:
        numbers["epsilon"] = random.uniform(0.2, 0.9)
    slab = Slab(
        numbers,
        length,
        int(random.integers(10, 25)),
        random.choice([1, 1, 0.5]),
        drive,
        cure,
        kind == "periodic",
        bounds,
    )
    _add_aims(slab, random, kind == "free time")
    return slab


def _add_aims(slab: Slab, random: np.random.Generator, has_free_time: bool) -> None:
    (lower, upper), period = slab.bounds, slab.numbers["T"]
    shares = random.uniform(0.4, 0.7) + 0.2 * np.sin(np.linspace(0, 2 * np.pi, slab.steps) + random.uniform(0, 6))
    states = slab.simulate(lower + (upper - lower) * shares[None])[0]
    means = (1 - slab.theta) * states[:-1] + slab.theta * states[1:]
    slab.gamma = between(random, 1e-3, 1) / upper**2 / period
    slab.price = random.choice([0, between(random, 0.01, 1)]) / upper / period
    readings = ["0", "0.45", "1", "mean", "radiated", *["oven"] * (slab.drive == "oven")]

    def limit(reading: str, is_terminal: bool, is_upper: bool) -> Limit:
        values = slab.reading(reading, states[-1:] if is_terminal else np.vstack([means, states[1:]]))
        size = np.ptp(slab.reading(reading, states))
        margin = size * between(random, 1e-3, 0.1)
        penalty = between(random, 1, 1e4) / size**2 / (1 if is_terminal else period)
        sides = (-np.inf, values.max() + margin) if is_upper else (values.min() - margin, np.inf)
        return Limit(reading, *sides, is_terminal, penalty * (reading != "all" and random.random() < 0.3))

    goal = random.choice(["cure"] * bool(slab.cure) + ["1", "mean"]).item()
    slab.limits = [limit(goal, not slab.is_periodic or random.random() < 0.5, False)]
    caps = [limit(random.choice([*readings, "all", "all"]).item(), False, True) for _ in range(random.integers(3))]
    slab.limits += {each.reading: each for each in caps}.values()
    if has_free_time:
        slab.time_bounds, slab.time_price = (0.1 * period, 3 * period), between(random, 0.3, 3) / period
        slab.numbers["T"] = period * random.uniform(0.5, 2)
    elif random.random() < 0.6:
        values = slab.reading(reading := random.choice(readings).item(), states)
        slab.tracked = reading, 1 / np.ptp(values) ** 2 / period, values.min(), values.max() + np.ptp(values) / 2


def judge_schedule(slab: Slab, tolerance: float, constants: int = 0) -> str:
    """Return what is wrong with the best schedule: an independent descent, or one of some `constants`, may beat it."""
    with our_warnings() as said:
        solution = fem_ocp.ControlProblem(**Stated(slab).arguments).solve()
    amplitudes, final_time = solution.amplitudes["u"], np.array([[solution.times[-1]]])
    # A slab that cures may have a cold and a hot periodic state, so the reference looks near ours.
    slab.periodic_guess = [part.dat.data_ro.mean() for part in solution.state[0].subfunctions]
    slab.bounds_reported_states = True
    (value,), room = slab.judged(amplitudes[None], final_time)
    if -RINGING < room.min(initial=0) < -YIELD:
        slab.bounds_reported_states = False
        (value,), room = slab.judged(amplitudes[None], final_time)
    if said:
        return f"it warns: {said[0].message}"
    if not room.min(initial=0) >= -YIELD:
        return f"a limit is broken by {-room.min():.1e}"
    if not abs(solution.objective - value) <= 1e-5 * abs(value):
        return f"J is reported as {solution.objective:.8g}, and is {value:.8g}"
    for level in np.linspace(*slab.bounds, constants):
        if (steady := slab.judged(np.full((1, slab.steps), level), final_time)[0][0]) < value * (1 - tolerance):
            return f"J is {value:.8g}, and the constant {level:.3g} gives {steady:.8g}"
    least = slab.descended(amplitudes, final_time.item())
    return (
        ""
        if value <= least + tolerance * abs(least)
        else f"J is {value:.8g}, and a descent gains {1 - least / value:.1e}"
    )


JUDGES = {
    "fits": judge_fit,
    "melting": lambda seed: judge_schedule(melting(seed), 1e-4, constants=11),
    "mixed": lambda seed: judge_schedule(mixed(seed), 1e-5),
}
