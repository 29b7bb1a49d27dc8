"""Measure fem_ocp beside the other ways, and print the tables of docs/performance.md."""

import argparse
import os
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import meshing
from cases import CLOSE_REGIONS, PRECONDITIONERS, REGIONS, hard_cases
from cost_model import Iteration, prediction
from measure import finish, in_rounds, measure, print_table, spread, start, typical

Rows = Iterator[list[Any]]

PRESB, RBD = PRECONDITIONERS["PRESB"], PRECONDITIONERS["RBD"]
LEAN = PRESB | {"ksp_type": "richardson"}
SIZES = {"2D, 16k × 128": (2, 16_000, 128), "2D, 66k × 256": (2, 66_000, 256), "3D, 60k × 128": (3, 60_000, 128)}
SMALL, LARGE, SOLID = SIZES
GAMMAS = (1e-2, 1e-4, 1e-6)


def size(dimension: int, nodes: int, steps: int) -> dict[str, Any]:
    return {"path": str(meshing.unit_box(dimension, nodes)), "steps": steps, "repeats": 5 if nodes * steps < 5e6 else 2}


def ours(name: str, parameters: dict[str, Any] = PRESB, **changes: Any) -> dict[str, Any]:
    return measure("control", **size(*SIZES[name]) | changes, parameters=parameters)


@cache
def bandwidth(ranks: int = 1) -> float:
    return measure("bandwidth", ranks=ranks)["bandwidth"]


def cost(result: dict[str, Any]) -> list[Any]:
    return [f"{result['seconds']:.2f}", result.get("iterations", ""), f"{result['peak'] / 1e6:.0f}"]


def simulation() -> None:
    def rows() -> Rows:
        for name, (dimension, *_) in SIZES.items():
            solvers = ["MUMPS Cholesky", "CHOLMOD", "CG, BoomerAMG"] + ["LU", "Cholesky"] * (dimension == 2)
            forward = {solver: measure("simulation", **size(*SIZES[name]), solver=solver) for solver in solvers}
            fastest = min(result["seconds"] for result in forward.values())
            for solver, result in forward.items():
                yield [name, f"simulation, {solver}", "", *cost(result), f"{result['seconds'] / fastest:.2f}", ""]
            for method, parameters in PRECONDITIONERS.items():
                for gamma in GAMMAS:
                    result = ours(name, parameters, gamma=gamma)
                    yield [
                        name,
                        method,
                        f"{gamma:.0e}",
                        *cost(result),
                        f"{result['seconds'] / fastest:.2f}",
                        f"{result['objective']:.7e}",
                    ]

    print_table(
        "Against one simulation", ["nodes × steps", "method", "γ", "s", "iterations", "MB", "simulations", "J"], rows()
    )


def baselines() -> None:
    others = {
        "sequential P, BoomerAMG": RBD | {"rbd_time": "sequential"},
        "sequential P, Cholesky": RBD | {"rbd_time": "sequential", "rbd_block_pc_type": "cholesky"},
        "`rbd_blocks ksp`": RBD | {"rbd_blocks": "ksp"},
    }

    def rows() -> Rows:
        for gamma in GAMMAS:
            results = {"PRESB": ours(SMALL, gamma=gamma), "RBD": ours(SMALL, RBD, gamma=gamma)}
            results |= {
                method: ours(SMALL, parameters, gamma=gamma, repeats=1) for method, parameters in others.items()
            }
            if gamma == 1e-4:
                results["`firedrake.adjoint`, L-BFGS to 1e-3"] = measure(
                    "optimiser", path=size(*SIZES[SMALL])["path"], steps=128
                )
            for method, result in results.items():
                yield [f"{gamma:.0e}", method, *cost(result), f"{result['seconds'] / results['PRESB']['seconds']:.1f}"]

    print_table(f"Against other methods, {SMALL}", ["γ", "method", "s", "iterations", "MB", "× PRESB"], rows())


def growth() -> None:
    def run(nodes: int, steps: int, parameters: dict[str, Any] = PRESB) -> Callable[[], dict[str, Any]]:
        return partial(measure, "control", **size(2, nodes, steps), parameters=parameters)

    base = "PRESB, 16k × 128"
    runs = {
        base: run(16_000, 128),
        "10 × the nodes": run(160_000, 128),
        "10 × the steps": run(16_000, 1280),
        "127 steps": run(16_000, 127),
        "131 steps": run(16_000, 131),
        "PRESB, 66k × 256": run(66_000, 256),
        "defaults (RBD), 66k × 256": run(66_000, 256, {}),
        "PRESB, `ksp_type richardson`, 66k × 256": run(66_000, 256, LEAN),
    }
    rounds = in_rounds(runs, 3)

    def rows() -> Rows:
        for name in runs:
            result = typical(rounds, name)
            yield [
                name,
                *cost(result),
                spread([each[name]["seconds"] / each[base]["seconds"] for each in rounds], digits=1),
                f"{result['added'] / typical(rounds, base)['added']:.1f}",
                *(f"{result[key] / result['unknowns']:.0f}" for key in ("added", "peak")),
            ]

    header = ["case", "s", "iterations", "MB", "× time", "× added memory", "added B/unknown", "whole process B/unknown"]
    print_table("Growth and memory", header, rows())


def hard() -> None:
    gammas = [1, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10]

    def rows() -> Rows:
        for name in hard_cases(0, 0):
            counts = measure("hard_case", name=name, nodes=16_000, steps=64, gammas=gammas)
            yield [
                name,
                *(
                    " ".join(str(first or "–") for first, _ in each) + f" ({max(n for _, n in each)})"
                    for each in counts.values()
                ),
            ]

    print_table(
        f"Iterations to 1e-8 for γ = {gammas} (and the most until the default stop), 16k × 64",
        ["case", "PRESB", "RBD"],
        rows(),
    )


def extensions() -> None:
    chosen = {
        (SMALL, 1e-4): ["Crank–Nicolson", "bounds", "terminal target too", "terminal target alone"],
        (LARGE, 1e-4): ["bounds"],
        (SMALL, 1e-6): ["bang-bang, a = 0.02", *REGIONS, *CLOSE_REGIONS],
    }

    def rows() -> Rows:
        for (name, gamma), cases in chosen.items():
            plain = ours(name, gamma=gamma, case="a = 1")
            yield [name, f"{gamma:.0e}", "a = 1", *cost(plain), "1.0"]
            for case in cases:
                result = ours(name, gamma=gamma, case=case, **({"repeats": 1} if gamma < 1e-4 else {}))
                yield [name, f"{gamma:.0e}", case, *cost(result), f"{result['seconds'] / plain['seconds']:.1f}"]

    print_table("Further arguments", ["nodes × steps", "γ", "case", "s", "iterations", "MB", "× plain"], rows())


def room() -> None:
    given = {"path": str(meshing.GEOMETRIES / "room.msh"), "steps": 96, "case": "room"}
    mine, theirs = measure("control", **given, repeats=3), measure("optimiser", **given, most=60)
    rows = [
        ["fem_ocp", *cost(mine), "1.0"],
        [
            f"`firedrake.adjoint`, L-BFGS-B, to {theirs['error']:.1e}",
            *cost(theirs),
            f"{theirs['seconds'] / mine['seconds']:.0f}",
        ],
    ]
    print_table(f"The heated room, {mine['nodes']} nodes × 96", ["method", "s", "iterations", "MB", "× fem_ocp"], rows)


def parallel() -> None:
    arguments = size(*SIZES[LARGE]) | {"parameters": PRESB}

    def copies() -> dict[str, Any]:
        pair = [start("control", **arguments) for _ in range(2)]
        slower = max(map(finish, pair), key=lambda result: result["seconds"])
        return slower | {"seconds": slower["seconds"] / 2}

    runs = {
        "one rank": partial(measure, "control", **arguments),
        "two independent copies": copies,
        "two ranks in space": partial(measure, "control", **arguments, ranks=2),
        "two ranks in time": partial(measure, "control", **arguments, ranks=2, members=2),
        "two threads": partial(measure, "control", **arguments, threads=2),
    }
    rounds = in_rounds(runs, 5)

    def rows() -> Rows:
        for name in runs:
            speed_ups = [each["one rank"]["seconds"] / each[name]["seconds"] for each in rounds]
            run, serial = typical(rounds, name), typical(rounds, "one rank")
            yield [name, *cost(run), spread(speed_ups), f"{run['peak'] / serial['peak']:.0%}"]

    header = ["run", "s per solve", "iterations", "MB per rank", "speed-up", "memory per rank"]
    print_table(f"In parallel, {LARGE}", header, rows())


def model() -> None:
    runs = {(name, 1, 1): ours(name) for name in SIZES}
    runs |= {(LARGE, 2, members): ours(LARGE, ranks=2, members=members) for members in (1, 2)}

    def profile() -> Rows:
        for (name, ranks, _), run in runs.items():
            events = [
                run["events"][f"OCP{event}"][0]
                for event in ("SetUp", "Blocks", "Transform", "Combine", "Product", "Transpose")
            ]
            set_up, blocks, transform, combine, product, _ = events
            parts = [
                blocks,
                transform + combine,
                product,
                run["phases"]["iterations"] - sum(events),
                set_up + run["phases"]["matrices"],
            ]
            if ranks == 1:
                yield [name, *(f"{part / run['seconds']:.0%}" for part in (*parts, run["seconds"] - sum(parts)))]

    def check() -> Rows:
        for (name, ranks, members), run in runs.items():
            one, events, count = (
                Iteration(run["grids"], SIZES[name][2], members, run["batch_size"]),
                run["events"],
                run["iterations"],
            )
            exchanges = (events["SFBcastBegin"][1] + events["SFReduceBegin"][1]) / count
            yield [
                name,
                f"{ranks // members} × {members}",
                f"{one.bytes / one.unknowns:.0f}",
                f"{one.flops / one.unknowns:.0f}",
                f"{one.exchanges}, {exchanges:.0f}" if ranks > members else "",
                f"{1e3 * one.bytes / bandwidth(ranks):.0f}",
                f"{1e3 * (run['phases']['iterations'] - events['OCPSetUp'][0]) / count:.0f}",
                f"{one.cycle_bytes * events['OCPBlocks'][1] / 2 / events['OCPBlocks'][0] / bandwidth(ranks):.0%}",
            ]

    print_table(
        "Where the time goes",
        ["nodes × steps", "V-cycles", "transforms", "product", "Krylov", "set-up", "data and results"],
        profile(),
    )
    header = [
        "nodes × steps",
        "space × time",
        "B/unknown",
        "flops/unknown",
        "exchanges: model, logged",
        "model ms",
        "measured ms",
    ]
    print_table("One iteration", [*header, "V-cycle's share of bandwidth"], check())
    print(f"\nBandwidth per rank: {bandwidth() / 1e9:.1f} GB/s alone, {bandwidth(2) / 1e9:.1f} GB/s for two.")
    parts = prediction(5e9, runs[LARGE, 1, 1]["grids"])
    print(
        "Prediction for 1,000 ranks at 5 GB/s each and 1e10 unknowns, s per iteration:",
        {k: round(v, 3) for k, v in parts.items()},
    )


TABLES = {table.__name__: table for table in (simulation, baselines, growth, hard, extensions, room, parallel, model)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)} (default: all)")
    chosen = parser.parse_args().tables or list(TABLES)
    if unknown := set(chosen) - set(TABLES):
        parser.error(f"no table is called {', '.join(unknown)}; choose from {', '.join(TABLES)}")
    print(f"{os.cpu_count()} cores; each run uses one unless it says otherwise.")
    for table in chosen:
        TABLES[table]()
