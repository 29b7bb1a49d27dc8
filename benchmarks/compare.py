"""Measure fem_ocp beside the other ways, and print the tables of docs/performance.md."""

import argparse
import itertools
import math
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import meshing
import quenches
from cases import CAPPED, CLOSE_REGIONS, PRECONDITIONERS, REGIONS, TERMINAL, hard_cases
from cost_model import Cycle
from firedrake.petsc import PETSc
from interfaces import SMALL as SMALL_SIZES
from measure import finish, in_rounds, measure, print_table, spread, start, typical

Rows = Iterator[list[Any]]

MULTIGRID, PRESB, RBD = (PRECONDITIONERS[name] for name in ("Multigrid", "PRESB", "RBD"))
SIZES = {
    "2D, 16k × 128": (2, 16_000, 128),
    "2D, 66k × 256": (2, 66_000, 256),
    "3D, 60k × 128": (3, 60_000, 128),
    "2D jittered, 16k × 128": (2, 16_000, 128),
}
SMALL, LARGE, SOLID, JITTERED = SIZES
GAMMAS = (1e-2, 1e-4, 1e-6)
#: The command line's choices.
chosen = argparse.Namespace(repeats=3, against="")


def size(dimension: int, nodes: int, steps: int) -> dict[str, Any]:
    repeats = chosen.repeats if nodes * steps < 5e6 else math.ceil(chosen.repeats / 2)
    return {"path": str(meshing.unit_box(dimension, nodes)), "steps": steps, "repeats": repeats}


def named(name: str) -> dict[str, Any]:
    return size(*SIZES[name]) | ({"path": str(meshing.jittered_square(SIZES[name][1]))} if name == JITTERED else {})


def ours(name: str, parameters: dict[str, Any] = MULTIGRID, **changes: Any) -> dict[str, Any]:
    return measure("control", **named(name) | changes, parameters=parameters)


@cache
def forward(name: str) -> dict[str, dict[str, Any]]:
    """Return the simulations by their solvers, the fastest first."""
    solvers = ["CHOLMOD", "CG, BoomerAMG"] if name == SOLID else ["LU", "Cholesky"] + ["CHOLMOD"] * (name == SMALL)
    results = {solver: measure("simulation", **named(name), solver=solver) for solver in solvers}
    return dict(sorted(results.items(), key=lambda pair: pair[1]["seconds"]))


def simulations(name: str, result: dict[str, Any]) -> str:
    return f"{result['seconds'] / next(iter(forward(name).values()))['seconds']:.2f}"


@cache
def bandwidth(ranks: int = 1) -> float:
    return measure("bandwidth", ranks=ranks)["bandwidth"]


def cost(result: dict[str, Any]) -> list[Any]:
    """Return the seconds, the multigrid's cycles or else the iterations, and the MB."""
    count = result.get("cycles") or result.get("iterations", "")
    return [f"{result['seconds']:.2f}", count, f"{result['peak'] / 1e6:.0f}"]


#: Each case's size, and how it is run.
HEADLINES: dict[str, tuple[str, str, dict[str, Any]]] = {
    **{f"multigrid, {name}": (name, "control", {"parameters": MULTIGRID}) for name in SIZES},
    **{f"RBD, {name}": (name, "control", {"parameters": RBD}) for name in (JITTERED, LARGE, SOLID)},
    f"RBD, {SMALL}": (SMALL, "control", {"parameters": RBD}),
    **{f"{case}, jittered": (JITTERED, "control", {"case": case}) for case in ("bounds", "state bounds", "cubic")},
    **{case: (SMALL, "control", {"case": case}) for case in ("bounds", "state bounds", "cubic", "enthalpy")},
    "bounds, lumped": (SMALL, "control", {"case": "bounds, lumped"}),
    "bang-bang": (SMALL, "control", {"case": "bang-bang, a = 0.02", "gamma": 1e-6}),
    **{f"{count} actuators": (SMALL, "schedule", {"count": count, "again": False}) for count in (4, 16)},
    "4 diffusivities": (SMALL, "fit", {"count": 4}),
}


def headline() -> None:
    def simulated(name: str) -> dict[str, Any]:
        case = named(name) | {"repeats": 2 if name == SOLID else 4}
        return measure("simulation", **case, solver="CG, BoomerAMG" if name == SOLID else "Cholesky")

    runs = {name: partial(simulated, name) for name in SIZES}
    runs |= {
        case: partial(measure, how, **named(name) | {"repeats": 2}, **more)
        for case, (name, how, more) in HEADLINES.items()
    }
    rounds = in_rounds(dict(sorted(runs.items(), key=lambda run: HEADLINES.get(run[0], run)[0])), chosen.repeats)

    def rows() -> Rows:
        for case, (name, _, _) in HEADLINES.items():
            run = typical(rounds, case)
            best, first = (
                spread([r[case][key] / r[name]["seconds"] for r in rounds], 2) for key in ("seconds", "first")
            )
            memory = f"{run['added'] / run['unknowns']:.0f}" if "unknowns" in run else ""
            yield [case, f"{run['seconds']:.2f}", cost(run)[1], best, first, memory]

    header = ["case", "s", "cycles or iterations", "simulations", "a process's first run", "B/unknown"]
    print_table("In tuned simulations", header, rows())
    print({name: round(typical(rounds, name)["seconds"], 2) for name in SIZES})


def peers() -> None:
    def rows() -> Rows:
        for name in (SMALL, JITTERED):
            rounds = measure("peers", **named(name) | {"steps": 64})["rounds"]
            for method in rounds[0]:
                run = typical(rounds, method)
                ratios = [[each[method]["seconds"] / each[own]["seconds"] for each in rounds] for own in rounds[0]][:2]
                counts = f"{run['seconds']:.2f}", run["iterations"], f"{run['error']:.0e}"
                yield [name.replace("128", "64"), method, *counts, *(spread(each, 1) for each in ratios)]

    header = ["size", "method", "s", "iterations", "error", "over the multigrid", "over RBD"]
    print_table("Against the Schur complement", header, rows())


def interfaces() -> None:
    small = measure("interface", name="calls", **SMALL_SIZES)
    large = [measure("interface", name="calls", **SMALL_SIZES | {key: 10 * n}) for key, n in SMALL_SIZES.items()]

    def rows() -> Rows:
        for call, (seconds, megabytes) in small.items():
            ratios = (f"{each[call][0] / seconds:.1f} ({each[call][1]:.0f})" for each in large)
            yield [call, f"{1e3 * seconds:.3g} ({megabytes:.0f})", *ratios]

    def first_solve(checkout: str) -> float:
        with tempfile.TemporaryDirectory() as empty:
            return measure("interface", name="first_solve", checkout=checkout, caches=empty)["seconds"]

    def hard_rows() -> Rows:
        for name in ("files", "callables", "least_time", "devices", "trajectories"):
            yield from ([label, f"{value:.3g}"] for label, value in measure("interface", name=name).items())
        yield ["the README's first solve with empty caches, s", f"{(seconds := first_solve('')):.1f}"]
        if chosen.against:
            yield ["the same, over the other checkout's", f"{seconds / first_solve(chosen.against):.2f}"]

    header = ["call", "ms (MB)", *(f"10 × {key}" for key in SMALL_SIZES)]
    print_table(f"The calls for {SMALL_SIZES}, and their growth (and MB)", header, rows())
    print_table("Hard cases", ["case", "figure"], hard_rows())


def field_costs() -> None:
    def rows() -> Rows:
        for nodes in (1089, 4225, 16_000):
            results = measure("field_costs", nodes=nodes, steps=32, repeats=chosen.repeats)
            unit = measure("simulation", **size(2, nodes, 32), solver="Cholesky")["seconds"]
            yield [f"{nodes:,} × 32", *(f"{each['seconds'] / unit:.1f}" for each in results.values())]

    print_table("In tuned simulations", ["size", "bounds", "sparsity", "rate", "smoothing"], rows())


def blocks() -> None:
    ways = {"batched": RBD, "ksp": RBD | {"rbd_blocks": "ksp"}}
    results = {name: ours(SMALL, each, repeats=2 if name == "batched" else 1) for name, each in ways.items()}
    rows = ([name, *cost(result), simulations(SMALL, result)] for name, result in results.items())
    print_table(f"RBD's blocks, {SMALL}", ["rbd_blocks", "s", "iterations", "MB", "simulations"], rows)


def fits() -> None:
    def rows() -> Rows:
        for label, count, nodes, steps, most in (
            ("an initial state", 0, 2300, 32, 150),
            ("4 Constants", 4, 16_000, 128, 40),
        ):
            given = {"path": size(2, nodes, steps)["path"], "steps": steps, "count": count}
            mine = measure("fit", **given, repeats=2)
            cost = f"{simulations(SMALL, mine)} simulations" if count else ""
            for in_prior in [False] if count else [True, False]:
                theirs = measure("fit_optimiser", **given, goal=mine["objective"], most=most, in_prior=in_prior)
                yield [
                    label + " (they use the prior's norm)" * in_prior,
                    f"{nodes:,} × {steps}",
                    f"{mine['seconds']:.1f}",
                    mine["iterations"],
                    cost,
                    theirs["iterations"],
                    f"{theirs['objective'] / mine['objective']:.4f}",
                    f"{theirs['seconds'] / mine['seconds']:.1f}",
                ]

    header = [
        "unknowns",
        "size",
        "s",
        "steps",
        "cost",
        "their evaluations",
        "their J over ours",
        "their time over ours",
    ]
    print_table("Fits, against firedrake.adjoint with L-BFGS-B", header, rows())


def _fastest_loop(method: str, **case: Any) -> dict[str, Any]:
    """Return Firedrake's own time loop, with the best of some lags of its Jacobian."""
    runs = [measure(method, job="loop", lag=lag, repeats=2, **case) for lag in (1, 5, 25)]
    return min(runs, key=lambda run: run["seconds"])


def stepper() -> None:
    def rows() -> Rows:
        for shape, steps in (("rod", 600), ("plate", 128)):
            loop = _fastest_loop("steel_job", shape=shape, steps=steps)["seconds"]
            yield [f"{shape} × {steps}", "Firedrake's loop", f"{loop:.2f}", 1]
            for job in ("simulation", "second simulation", "fit"):
                seconds = measure("steel_job", job=job, shape=shape, steps=steps, repeats=chosen.repeats)["seconds"]
                yield [f"{shape} × {steps}", job, f"{seconds:.2f}", f"{seconds / loop:.2f}"]

    print_table("Cooling steel, against Firedrake's own loop", ["case", "job", "s", "loops"], rows())


def adaptive() -> None:
    def rows() -> Rows:
        for case in quenches.MESHES:
            results = measure("quench", case=case, with_peers=True)
            for way, (seconds, error) in results.items():
                yield [case, way, f"{seconds:.3g}", f"{error:.0e}", f"{seconds / results['adaptive'][0]:.2g}"]

    print_table("Quenched steel in 30 steps", ["case", "way", "s", "error", "over the adaptive scheme's time"], rows())


def systems() -> None:
    def seconds(job: str, cells: int, has_oven: bool) -> float:
        return measure("laminate_job", job=job, cells=cells, has_oven=has_oven, repeats=chosen.repeats)["seconds"]

    def rows() -> Rows:
        for cells in (20, 41):
            loop = _fastest_loop("laminate_job", cells=cells, has_oven=False)["seconds"]
            fields, with_oven = (seconds("simulation", cells, has_oven) for has_oven in (False, True))
            schedule = seconds("schedule", cells, True)
            ratios = f"{fields / loop:.2f}", f"{schedule:.2f}", f"{schedule / with_oven:.0f}"
            yield [2 * (cells + 1) ** 2, f"{loop:.2f}", *ratios]

    header = ["unknowns", "Firedrake's loop, s", "simulation, loops", "schedule, s", "schedule, simulations"]
    print_table("A curing laminate over 80 steps", header, rows())


def coupled() -> None:
    def rows() -> Rows:
        for nodes, steps in ((2300, 64), (16_000, 128)):
            given = size(2, nodes, steps) | {"repeats": 2}
            pairs = {"idle": "a = 1", "fitzhugh_nagumo": "cubic", "two_temperatures": "cubic"}
            runs = {case: partial(measure, "control", **given, case=case) for case in {*pairs, *pairs.values()}}
            rounds = in_rounds(runs, chosen.repeats)
            for case, scalar in pairs.items():
                ratios = spread([each[case]["seconds"] / each[scalar]["seconds"] for each in rounds], 1)
                yield [case, f"{nodes:,} × {steps}", *cost(typical(rounds, case)), scalar, ratios]

    def cycles() -> Rows:
        for case in ("two_temperatures", "fitzhugh_nagumo"):
            counts = (measure("coupled_cycles", case=case, nodes=n, steps=steps, gammas=gammas) for n, steps in sizes)
            yield [case, *(" ".join(map(str, each["cycles"])) for each in counts)]

    def memory() -> Rows:
        given = named(SMALL) | {"repeats": 1, "case": "fitzhugh_nagumo"}
        one, two = (measure("control", **given, ranks=ranks) for ranks in (1, 2))
        yield ["each of two ranks, over one", "", *(f"{two[key] / one[key]:.2f}" for key in ("added", "peak"))]
        given = size(2, 4225, 32) | {"repeats": 2, "case": "schnakenberg", "gamma": 1e-3}
        if chosen.against:
            mine, theirs = (measure("control", **given, checkout=each) for each in ("", chosen.against))
            ratios = (f"{mine[key] / theirs[key]:.3f}" for key in ("seconds", "added", "peak"))
            yield ["Schnakenberg, over the other checkout", *ratios]

    gammas, sizes = [1e-2, 1e-4, 1e-6, 1e-8], [(600, 16), (2300, 64), (16_000, 128)]
    print_table("Control fields on systems", ["case", "size", "s", "cycles", "MB", "scalar case", "ratio"], rows())
    print_table(f"Cycles for γ = {gammas}", ["case", *(f"{nodes:,} × {steps}" for nodes, steps in sizes)], cycles())
    print_table("Memory", ["case", "time", "added memory", "whole process"], memory())


def checkouts() -> None:
    if not chosen.against:
        return
    solid = size(3, 24_000, 32) | {"repeats": 1}
    fields = {
        f"{name}, {JITTERED}": ("control", named(JITTERED) | {"repeats": 2} | more)
        for name, more in {
            "multigrid": {"parameters": MULTIGRID},
            "RBD": {"parameters": RBD},
            **{case: {"case": case} for case in ("bounds", "state bounds", "cubic", "enthalpy")},
        }.items()
    }
    runs = fields | {
        "the steel rod's flux, 1,000 steps": ("steel_job", {"job": "flux", "shape": "rod", "steps": 1000}),
        "an initial state, 2,300 × 32": ("fit", size(2, 2300, 32) | {"count": 0, "repeats": 1}),
        "a simulation in 3D, 24k × 32": ("simulate", solid | {"repeats": 2}),
        "4 actuators in 3D": ("schedule", solid | {"count": 4, "again": False, "repeats": 2}),
        "4 diffusivities in 3D": ("fit", solid | {"count": 4}),
        "the receding-horizon demo": ("receding_horizon", {}),
    }

    def rows() -> Rows:
        for name, (method, case) in runs.items():
            mine, theirs = (measure(method, checkout=each, **case) for each in ("", chosen.against))
            counts = (each.get("cycles") or each.get("iterations") for each in (mine, theirs))
            seconds = mine["seconds"], theirs["seconds"], mine["seconds"] / theirs["seconds"]
            yield [name, *(f"{each:.2f}" for each in seconds), *counts]

    print_table("Against the other checkout", ["case", "s", "its s", "ratio", "count", "its count"], rows())


def simulation() -> None:
    def rows() -> Rows:
        for name in SIZES:
            others = {f"simulation, {solver}": result for solver, result in forward(name).items()}
            solver = next(iter(forward(name)))
            others["the fastest, a(x) in UFL"] = measure("simulation", **named(name), solver=solver, tabulated=False)
            for method, result in others.items():
                yield [name, method, "", *cost(result), simulations(name, result), "", ""]
            for method, parameters in PRECONDITIONERS.items():
                for gamma in GAMMAS if parameters is MULTIGRID else [1e-4]:
                    result = ours(name, parameters, gamma=gamma)
                    shares = " ".join(
                        f"{phase} {each / result['seconds']:.0%}" for phase, each in result["phases"].items()
                    )
                    yield [
                        name,
                        method,
                        f"{gamma:.0e}",
                        *cost(result),
                        simulations(name, result),
                        f"{result['objective']:.7e}",
                        shares,
                    ]

    header = ["nodes × steps", "method", "γ", "s", "count", "MB", "simulations", "J", "phases"]
    print_table("Against one simulation", header, rows())


def baselines() -> None:
    others = {
        "sequential P, BoomerAMG": RBD | {"rbd_time": "sequential"},
        "sequential P, Cholesky": RBD | {"rbd_time": "sequential", "rbd_block_pc_type": "cholesky"},
        "`rbd_blocks ksp`": RBD | {"rbd_blocks": "ksp"},
    }
    given = size(2, 2300, 32)

    def rows() -> Rows:
        results = {
            method: measure("control", **given, parameters=each) for method, each in (PRECONDITIONERS | others).items()
        }
        for method in ("L-BFGS-B", "TAO Newton"):
            result = measure("optimiser", path=given["path"], steps=given["steps"], algorithm=method, most=40)
            results[f"`firedrake.adjoint`, {method}, to {result['error']:.0e}"] = result
        for method, result in results.items():
            yield [method, *cost(result), f"{result['seconds'] / results['Multigrid']['seconds']:.1f}"]

    print_table("Against other methods, 2,300 × 32", ["method", "s", "count", "MB", "× multigrid"], rows())


def growth() -> None:
    def run(nodes: int, steps: int) -> Callable[[], dict[str, Any]]:
        return partial(measure, "control", **size(2, nodes, steps), parameters=MULTIGRID)

    base = "16k × 128"
    runs = {base: run(16_000, 128), "10 × the nodes": run(160_000, 128), "10 × the steps": run(16_000, 1280)}
    rounds = in_rounds(runs, chosen.repeats)

    def rows() -> Rows:
        for name in runs:
            result = typical(rounds, name)
            yield [
                name,
                *cost(result),
                spread([each[name]["seconds"] / each[base]["seconds"] for each in rounds], digits=1),
                *(f"{result[key] / result['unknowns']:.0f}" for key in ("added", "peak")),
            ]

    header = ["case", "s", "cycles", "MB", "× time", "added B/unknown", "whole process B/unknown"]
    print_table("Growth and memory", header, rows())


def hard() -> None:
    gammas = [1, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10]

    def rows() -> Rows:
        for name in hard_cases(0, 0):
            counts = measure("hard_case", name=name, nodes=16_000, steps=64, gammas=gammas)
            yield [name, *(" ".join(str(count or "–") for count in each) for each in counts.values())]

    print_table(f"Cycles or iterations for γ = {gammas}, 16k × 64", ["case", *PRECONDITIONERS], rows())


def extensions() -> None:
    cases = {
        1e-4: ["a = 1", "Crank–Nicolson", "bounds", *TERMINAL, "Crank–Nicolson, heater and terminal target"],
        1e-6: ["bang-bang, a = 0.02", *REGIONS, *CLOSE_REGIONS],
    }

    def rows() -> Rows:
        for gamma, names in cases.items():
            for case in names:
                result, speed_up = ours(SMALL, gamma=gamma, case=case), ""
                if chosen.against:
                    other = ours(SMALL, PRESB, gamma=gamma, case=case, checkout=chosen.against)
                    speed_up = f"{other['seconds'] / result['seconds']:.1f}"
                yield [case, f"{gamma:.0e}", *cost(result), simulations(SMALL, result), speed_up]

    header = ["case", "γ", "s", "cycles", "MB", "simulations", "× as fast as the other checkout's PRESB"]
    print_table(f"Further arguments, {SMALL}", header, rows())


def regions() -> None:
    gammas = [1e-2, 1e-4, 1e-6, 1e-8]

    def rows() -> Rows:
        for name in [*REGIONS, *CLOSE_REGIONS, *TERMINAL]:
            results = [
                measure("cycles", name=name, diffusivity=a, nodes=2300, steps=32, gammas=gammas) for a in (1, 0.02)
            ]
            yield [name, *(" ".join(map(str, each["cycles"])) for each in results)]

    def bounded() -> Rows:
        for case, gamma in (
            ("bounds, a = 1e-4", 1e-6),
            ("bounds, a = 1e-4, lumped", 1e-6),
            ("bounds and a terminal target alone", 1e-8),
        ):
            result = measure("control", **size(2, 2300, 32) | {"repeats": 1}, gamma=gamma, case=case)
            yield [case, f"{gamma:.0e}", result["newton_steps"], result["cycles"]]

    print_table(f"Cycles for γ = {gammas}, 2,300 × 32", ["case", "a = 1", "a = 0.02"], rows())
    print_table("Hard bounds, 2,300 × 32", ["case", "γ", "Newton steps", "cycles"], bounded())


def convection() -> None:
    gammas = [1, 1e-2, 1e-4]

    def rows() -> Rows:
        for has_walls, is_bounded in itertools.product((True, False), repeat=2):
            counts = measure("wind", has_walls=has_walls, is_bounded=is_bounded, gammas=gammas)["iterations"]
            labels = "cold" if has_walls else "insulated", "bounded" if is_bounded else "free"
            yield [*labels, *(" ".join(map(str, each)) for each in counts)]

    header = ["walls", "control", "cell Péclet 0.23", "0.47", "0.94"]
    print_table(f"Iterations in a uniform wind for γ = {gammas}, 1,089 × 32", header, rows())


def nonlinear() -> None:
    def rows() -> Rows:
        for case in ("cubic", "radiation"):
            result = ours(SMALL, case=case)
            least = min(
                measure("nonlinear_simulation", **named(SMALL), case=case, lag=lag)["seconds"] for lag in (1, 32)
            )
            memory = f"{result['added'] / result['unknowns']:.0f}"
            yield [
                case,
                *cost(result),
                result["newton_steps"],
                memory,
                f"{result['seconds'] / least:.1f} nonlinear simulations",
            ]

    print_table(f"Newton's method, {SMALL}", ["case", "s", "cycles", "MB", "steps", "added B/unknown", "cost"], rows())


def state_bounds() -> None:
    def cell(name: str, **changes: Any) -> str:
        capped = changes | {"case": f"{name}, capped", "repeats": 1 if "0 ≤ u ≤ 8" in name else 2}
        runs = {"free": partial(ours, SMALL, case=name, **changes), "capped": partial(ours, SMALL, **capped)}
        rounds = in_rounds(runs, chosen.repeats)
        ratios = spread([each["capped"]["seconds"] / each["free"]["seconds"] for each in rounds], digits=1)
        result = typical(rounds, "capped")
        return f"{result['seconds']:.1f} s, {ratios} ×; {result['newton_steps']}, {result['cycles']}"

    rows = ([name, cell(name)] for name in CAPPED)
    header = ["case", SMALL]
    print_table("State bounds: time, and its ratio to that without; Newton steps, cycles", header, rows)


def actuators() -> None:
    def rows() -> Rows:
        as_written = measure("simulation", **named(SMALL), solver=next(iter(forward(SMALL))), tabulated=False)
        for count, variant in [(1, "linear"), (4, "linear"), (16, "linear"), (4, "state bounds")]:
            result = measure("schedule", **named(SMALL), count=count, variant=variant)
            for solve, seconds in zip(("first", "new target", "new start"), result["solves"], strict=False):
                ratios = simulations(SMALL, {"seconds": seconds}), f"{seconds / as_written['seconds']:.2f}"
                yield [count, variant, solve, f"{seconds:.2f}", result["iterations"], *ratios]

    header = ["actuators", "case", "solve", "s", "steps", "× tuned simulation", "× as written"]
    print_table(f"Actuators, {SMALL}", header, rows())


def horizon() -> None:
    rounds = in_rounds({days: partial(measure, "heated_days", days=days) for days in (3, 30)}, 1)
    rows = ([96 * days, f"{each['seconds']:.1f}", f"{each['peak'] / 1e6:.0f}"] for days, each in rounds[0].items())
    print_table("The heated room over days", ["steps", "s", "MB"], rows)


def adjoint() -> None:
    dials = [{"count": 4, "variant": variant} for variant in ("linear", "cubic", "moving", "unequal steps")]
    runs = [(2300, 32, "control", "optimiser", {"case": "cubic"})]
    runs += [(2300, 32, "schedule", "schedule_optimiser", each) for each in dials]

    def rows() -> Rows:
        for nodes, steps, mine, other, case in runs:
            given = size(2, nodes, steps) | case
            result = measure(mine, **given)
            del given["repeats"]
            theirs = measure(other, **given, most=60)
            yield [
                f"4 actuators, {case['variant']}" if "variant" in case else f"control field, {case['case']}",
                f"{nodes:,} × {steps}",
                f"{result['seconds']:.2f}",
                f"{theirs['seconds']:.0f}",
                theirs["iterations"],
                f"{theirs['error']:.0e}",
                f"{theirs['seconds'] / result['seconds']:.0f}",
            ]

    header = ["case", "size", "fem_ocp, s", "L-BFGS-B, s", "its iterations", "its error", "ratio"]
    print_table("Against firedrake.adjoint", header, rows())


def threads() -> None:
    def rows() -> Rows:
        for name, parameters in (("multigrid", MULTIGRID), ("RBD", RBD)):
            case = named(LARGE) | {"parameters": parameters, "repeats": chosen.repeats}
            yield [name, spread(measure("thread_speed_ups", **case)["speed_ups"])]

    print_table(f"Two threads, {LARGE}", ["method", "speed-up"], rows())
    print(f"Memory gives one rank {bandwidth(1) / 1e9:.0f} GB/s, and each of two {bandwidth(2) / 1e9:.0f}.")


def parallel() -> None:
    for parameters in (MULTIGRID, RBD):
        _in_parallel(named(LARGE) | {"steps": 128, "parameters": parameters, "repeats": 3})


def _in_parallel(arguments: dict[str, Any]) -> None:
    def copies() -> dict[str, Any]:
        pair = [start("control", **arguments) for _ in range(2)]
        slower = max(map(finish, pair), key=lambda result: result["seconds"])
        return slower | {"seconds": slower["seconds"] / 2}

    runs = {
        "one rank": partial(measure, "control", **arguments),
        "two independent copies": copies,
        "two ranks in space": partial(measure, "control", **arguments, ranks=2),
        "two ranks in time": partial(measure, "control", **arguments, ranks=2, members=2),
    }
    rounds = in_rounds(runs, chosen.repeats)

    def rows() -> Rows:
        for name in runs:
            speed_ups = [each["one rank"]["seconds"] / each[name]["seconds"] for each in rounds]
            run, serial = typical(rounds, name), typical(rounds, "one rank")
            yield [name, *cost(run), spread(speed_ups), f"{run['peak'] / serial['peak']:.0%}"]

    header = ["run", "s per solve", "iterations", "MB per rank", "speed-up", "memory per rank"]
    print_table(f"In parallel, 66k × 128, {arguments['parameters']['pc_python_type']}", header, rows())


def model() -> None:
    def rows() -> Rows:
        for name in (SMALL, LARGE, SOLID):
            cycle = Cycle((run := ours(name))["grids"])
            seconds, count = run["events"]["OCPCycle"]
            times = cycle.bytes * run["unknowns"] / bandwidth(), seconds / count
            yield [
                name,
                f"{cycle.bytes:.0f}",
                f"{cycle.flops:.0f}",
                cycle.exchanges,
                *(f"{1e3 * t:.0f}" for t in times),
            ]

    header = ["nodes × steps", "B/unknown", "flops/unknown", "exchanges", "model ms", "measured ms"]
    print_table(f"One cycle, at {bandwidth() / 1e9:.0f} GB/s", header, rows())


TABLES = {
    table.__name__: table
    for table in (
        headline,
        peers,
        interfaces,
        field_costs,
        blocks,
        fits,
        stepper,
        adaptive,
        systems,
        coupled,
        checkouts,
        simulation,
        baselines,
        growth,
        hard,
        extensions,
        regions,
        convection,
        nonlinear,
        state_bounds,
        actuators,
        horizon,
        adjoint,
        threads,
        parallel,
        model,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)} (default: all)")
    parser.add_argument("--repeats", type=int, help="how often to take each time (default: 3)")
    parser.add_argument("--against", metavar="CHECKOUT", help="another checkout, for the tables that compare with one")
    parser.parse_args(namespace=chosen)
    for flag in ("--repeats", "--against"):
        PETSc.Options().delValue(flag)  # PETSc has taken the command line for its own
    if unknown := set(chosen.tables) - set(TABLES):
        parser.error(f"no table is called {', '.join(unknown)}; choose from {', '.join(TABLES)}")
    print(f"{os.cpu_count()} cores; each run uses one unless it says otherwise.")
    for table in chosen.tables or TABLES:
        TABLES[table]()
