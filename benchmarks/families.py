"""Random problems on a rod, stated as engineers would, and judged by the solvers of rods.py.

python benchmarks/families.py convex 1000 --first 100000
python benchmarks/families.py nonlinear 300 --first 100000

The families fits, melting and mixed are those of slab_families.py.
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import coupled
import firedrake as fd
import fit_families
import numpy as np
import slab_families
from rods import CELLS, Rod, X

import fem_ocp

#: J may lie this fraction above the reference's, and a limit may be broken by this fraction of the state's range.
TOLERANCE, YIELD = 1e-5, 1e-6


def _between(random: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return 10 ** random.uniform(np.log10(low), np.log10(high), size)


def _times(random: np.random.Generator, most: int) -> np.ndarray:
    even = np.linspace(0, 1, random.integers(6, most) + 1)
    return [even, even, even**2, 1 - even[::-1] ** 1.5][random.integers(4)]


def convex(seed: int) -> Rod:
    """Return a linear rod. Its limits are laid around the state of one admissible control, so they can be met."""
    random = np.random.default_rng([0, seed])
    times, is_field = _times(random, 32), random.random() < 0.3
    places = random.choice([0, 1, 0.3, 0.7], random.integers(1, 4), replace=False).tolist()
    rod = Rod(
        times,
        theta=random.choice([1, 1, 0.5]),
        a=_between(random, 0.03, 3),
        h=_between(random, 0.1, 5),
        start=random.choice([0, random.random()]),
        gamma=_between(random, 1e-7, 0.1) * (is_field or random.random() < 0.7),
        control=random.choice(["field", "field", "flux"]).item() if is_field else places,
        tracked=random.choice(["all", "end", "none"]).item(),
        level=random.uniform(0.5, 2),
        swing=random.uniform(-1, 1),
    )
    steps, count = rod.shape
    rod.upper = _between(random, 1, 20, 1 if is_field else count) * np.ones(rod.shape)
    rod.lower = -rod.upper * random.choice([0, 0, 0.5])
    if not is_field:
        is_peak = (abs(times[1:] - random.uniform(0.2, 0.8)) < 0.15)[:, None]
        tariff = np.where(is_peak, _between(random, 2, 1e3), 1) * _between(random, 1e-3, 1, count)
        rod.price = tariff * (rod.lower == 0) * (random.random() < 0.6)
        rod.rate_weight = _between(random, 1e-6, 1e6, count) * (random.random(count) < 0.4)
        rod.max_rate = np.where(random.random(count) < 0.4, rod.upper[0] * _between(random, 0.3, 10, count), np.inf)
    swing = np.minimum(0.2 * rod.upper[0], rod.max_rate / 5) * np.sin(4 * times[1:, None] + random.uniform(0, 6))
    state = rod.simulate(rod.upper * random.uniform(0.2, 0.8) + swing)[0]
    kinds = ["window", "band", "soft"] + ["cap", "free"] * (rod.tracked != "none")
    kind, margin = random.choice(kinds), _between(random, 1e-3, 0.1) * np.ptp(state)
    is_on = (np.arange(steps) >= random.integers(steps // 2) + 1) & (np.arange(steps) < steps - random.integers(3))
    if kind in ("cap", "window"):
        rod.ceiling = np.full(state.shape, state.max() + margin)
    if kind == "cap":
        rod.level = state.max() * random.uniform(1, 1.5)
    if kind == "window":
        rod.floor = np.where(is_on[:, None], state[is_on].min() - margin, -np.inf) + 0 * X
    if kind == "band":
        is_last = np.arange(steps)[:, None] == steps - 1
        rod.floor, rod.ceiling = (np.where(is_last, state + sign * margin, sign * np.inf) for sign in (-1, 1))
    if kind == "soft":
        rod.soft_weight, rod.soft_limit = _between(random, 1, 1e6), np.where(is_on, state[is_on, -1].min(), -np.inf)
    return rod


def nonlinear(seed: int) -> Rod:
    """Return a rod with one nonlinear law. Each step has one state, and none blows up."""
    random = np.random.default_rng([1, seed])
    times = _times(random, 20)
    theta, strength, middle = random.choice([1, 1, 0.5]), _between(random, 0.3, 10), random.uniform(0.2, 0.7)
    growth = min(3 * strength, 2.5 / np.diff(times).max())
    corners = np.sort(random.uniform(0, 1.2, 3)), random.uniform(-0.3, 1, 3)
    laws = {
        "bistable": {"reaction": lambda y, f: growth * y * (y - middle) * (y - 1)},
        "self-heating": {"reaction": lambda y, f: -growth / 4 * f.exp(-1 / (0.3 + 0.5 * y**2))},
        "radiation": {"loss": lambda y, f: strength * ((y + middle) ** 4 - middle**4)},
        "free convection": {"loss": lambda y, f: strength * f.max_value(y, 0) ** 1.25},
        "a(y)": {"conduction": lambda y, f: strength / 3 * y**2 / (1 + y**2)},
        "a table of a(y)": {
            "conduction": lambda y, f: (
                0.3 * sum(s * (f.max_value(y - y0, 0) - f.max_value(y - y0 - 0.3, 0)) for y0, s in zip(*corners))  # noqa: B905
            )
        },
    }
    name = random.choice(list(laws))
    rod = Rod(
        times,
        theta,
        a=_between(random, 0.15, 2),
        h=random.choice([0, 1.0]),
        start=random.choice([0, random.random() / 2]),
        gamma=_between(random, 1e-5, 1),
        control=["field", "flux", [0], [0.3, 1]][random.integers(4)],
        level=random.uniform(0.6, 1.5),
        swing=random.uniform(-0.5, 0.5),
        laws=laws[name],
    )
    if random.random() < 0.5:
        rod.upper = _between(random, 0.5, 10) * np.ones(rod.shape)
        rod.lower = 0 * rod.upper
    if random.random() < 0.25:
        idle = rod.simulate(np.zeros(rod.shape))[0]
        rod.ceiling = np.full(idle.shape, max(idle.max() + 0.05, rod.level * random.uniform(0.6, 1)))
    return rod


@dataclass
class Units:
    """What the rod's ones are in SI units, and what its zero is in °C or kelvin."""

    metres: float = 1
    seconds: float = 1
    degrees: float = 1
    capacity: float = 1
    zero: float = 0

    @classmethod
    def drawn(cls, seed: int) -> "Units":
        random = np.random.default_rng([2, seed])
        sizes = (_between(random, *ends) for ends in ((0.01, 3), (10, 1e5), (3, 500), (1e3, 4e6)))
        return cls(*map(float, sizes), [20.0, 293.15][seed % 2]) if seed % 5 else cls()

    @property
    def flux(self) -> float:
        return self.capacity * self.metres * self.degrees / self.seconds

    @property
    def cost(self) -> float:
        return self.degrees**2 * self.metres * self.seconds

    def control(self, rod: Rod) -> float:
        return self.flux / self.metres if rod.control == "field" else self.flux


@cache
def _space() -> tuple[Any, np.ndarray]:
    """Return the space, whose mesh each problem stretches, and each node's number along the rod."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(CELLS), "CG", 1)
    return V, np.rint(CELLS * V.mesh().coordinates.dat.data_ro).astype(int)


def stated(rod: Rod, units: Units) -> dict[str, Any]:
    """Return ControlProblem's arguments."""
    (V, order), length, period, degrees, flux = _space(), units.metres, units.seconds, units.degrees, units.flux
    V.mesh().coordinates.dat.data_wo[:] = length * X[order]
    v, x, times, dial = fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())[0], period * rod.times, units.control(rod)
    rate, (lower, upper, floor, ceiling) = units.cost / period, rod.bounds()

    def nodal(values: np.ndarray) -> Any:
        return fd.Function(V, val=values[order])

    def by_step(values: Any) -> Any:
        return lambda t: values[max(0, np.searchsorted(times, t * (1 - 1e-9)) - 1)]

    def temperatures(side: np.ndarray) -> Any:
        rows = units.zero + degrees * side
        return by_step([None if np.isinf(row[0]) else nodal(row) if np.ptp(row) else row[0] for row in rows])

    def scaled(y: Any) -> Any:
        return (y - fd.Constant(units.zero)) * fd.Constant(1 / degrees)

    def term(name: str, y: Any) -> Any:
        law = fd.Constant(flux) * rod.laws[name](scaled(y), fd)
        if name == "conduction":
            return fd.Constant(length) * law * scaled(y).dx(0) * v.dx(0) * fd.dx(degree=5)
        return law * v * fd.ds(2) if name == "loss" else fd.Constant(1 / length) * law * v * fd.dx(degree=5)

    def target(t: float) -> Any:
        swing = fd.Constant(degrees * rod.swing * np.sin(3 * t / period) / length)
        return fd.Constant(units.zero + degrees * rod.level) + swing * x

    arguments = {
        "V": V,
        "target": None if rod.tracked == "none" else target,
        "target_measure": fd.Constant(length) * fd.ds(2, domain=V.mesh()) if rod.tracked == "end" else fd.dx,
        "gamma": rod.gamma * rate / dial**2 / (length if rod.control == "field" else 1),
        "times": times,
        "scheme": "backward-euler-full" if rod.theta == 1 else "crank-nicolson",
        "bcs": [],
        "capacity": units.capacity,
        "diffusivity": rod.a * flux * length / degrees,
        "initial_state": units.zero + degrees * rod.start,
        "form": fd.Constant(rod.h * flux) * scaled(fd.TrialFunction(V)) * v * fd.ds(2),
    }
    if rod.floor is not None or rod.ceiling is not None:
        arguments["state_bounds"] = temperatures(floor), temperatures(ceiling)
    if rod.laws:
        arguments["nonlinear_form"] = lambda y, t: term(next(iter(rod.laws)), y)
    if rod.soft_weight:
        limit, stiffness = by_step(np.maximum(rod.soft_limit, -1e3)), fd.Constant(rod.soft_weight * rate)
        arguments["state_cost"] = lambda y, t: (
            stiffness * fd.max_value(fd.Constant(limit(t)) - scaled(y), 0) ** 2 * fd.ds(2)
        )
    bounds = [
        [None if np.isinf(side[0, i]) else dial * side[0, i] for side in (lower, upper)] for i in range(rod.shape[1])
    ]
    if isinstance(rod.control, str):
        more = {"control_bounds": tuple(bounds[0])} if rod.upper is not None else {}
        return arguments | more | {"control_measure": fd.dx if rod.control == "field" else fd.ds(1)}
    price, weight, ramp = (np.broadcast_to(each, rod.shape).T for each in (rod.price, rod.rate_weight, rod.max_rate))
    arguments["actuators"] = {
        str(i): fem_ocp.Actuator(
            v * fd.ds(1 + int(place)) if place in (0, 1) else nodal(rod.shapes[i] / length) * v * fd.dx,
            tuple(bounds[i]),
            by_step(price[i] * rate / dial) if price[i].any() else 0,
            weight[i, 0] * units.cost * period / dial**2,
            ramp[i, 0] * dial / period,
        )
        for i, place in enumerate(rod.control)
    }
    return arguments


def controls_of(solution: Any, rod: Rod, units: Units) -> np.ndarray:
    """Return a solution's controls as the rod has them."""
    if solution.control is None:
        return np.column_stack(list(solution.amplitudes.values())) / units.control(rod)
    values = np.array([u.dat.data_ro[np.argsort(_space()[1])][: rod.shape[1]] for u in solution.control])
    if rod.theta < 1 and rod.upper is not None:
        for k in range(1, len(values) - 1):
            values[k] = 2 * values[k] - values[k - 1]
        return values[:-1] / units.control(rod)
    return (rod.theta * values[1:] + (1 - rod.theta) * values[:-1]) / units.control(rod)


def fault(rod: Rod, units: Units, solution: Any) -> str:
    """Return what is wrong with a solution, if anything."""
    controls = controls_of(solution, rod, units)
    means = rod.simulate(controls)[0]
    # Under Crank–Nicolson, a schedule's reported states keep the limits too, unless they break them by very little.
    rod.bounds_ends = rod.theta < 1 and solution.control is None
    if YIELD < rod.excess(controls, means) / np.ptp(np.append(means, rod.start)) < 2 * slab_families.RINGING:
        rod.bounds_ends = False
    ours, excess = rod.objective(controls, means), rod.excess(controls, means)
    # No term of J is negative, but the reference has an error of its own.
    least = max(0, rod.descended(controls) if rod.laws else rod.least_objective())
    # A J of zero has no digits.
    allowed = TOLERANCE * abs(least) + 1e-12
    if not excess <= YIELD * np.ptp(np.append(means, rod.start)) + 1e-10:
        return f"a limit is broken by {excess:.1e}"
    if not abs(solution.objective / units.cost - ours) <= allowed:
        return f"J is reported as {solution.objective / units.cost:.8g}, and is {ours:.8g}"
    return "" if ours <= least + allowed else f"J is {ours:.8g}, and {least:.8g} is possible"


FAMILIES = {"convex": convex, "nonlinear": nonlinear}
JUDGES = slab_families.JUDGES | fit_families.JUDGES | {"coupled": coupled.judge, "sparse": coupled.judge_sparse}


def _ends_break_limits(rod: Rod) -> bool:
    """Return whether the reference too finds no control with which the steps' ends keep the limits."""
    rod.bounds_ends = True
    try:
        rod.least_objective()
    except AssertionError:
        return True
    return False


def judge(family: str, seed: int) -> str:
    """Solve one problem at default settings. Return what is wrong, if anything."""
    try:
        if family in JUDGES:
            return JUDGES[family](seed)
        rod, units = FAMILIES[family](seed), Units.drawn(seed)
        return fault(rod, units, fem_ocp.ControlProblem(**stated(rod, units)).solve())
    except (fd.ConvergenceError, ValueError) as error:
        if family == "convex" and "ring about" in str(error) and _ends_break_limits(rod):
            return ""
        return f"raised: {error}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("family", choices=[*FAMILIES, *JUDGES])
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    chosen = parser.parse_args()
    fd.PETSc.Options().delValue("--first")  # PETSc has taken the command line for its own
    failed, warned, start = 0, 0, time.perf_counter()
    for seed in range(chosen.first, chosen.first + chosen.count):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            wrong = judge(chosen.family, seed)
        failed, warned = failed + bool(wrong), warned + any(issubclass(w.category, UserWarning) for w in caught)
        if wrong:
            print(f"seed {seed}: {wrong}", flush=True)
    print(f"{chosen.count} problems in {time.perf_counter() - start:.0f} s: {failed} failed, {warned} warned")
    if coupled.FELL_BACK:
        print(f"These went to Newton–CG: {coupled.FELL_BACK}")
