"""Run one function of methods.py in a process of its own, so that its memory and caches are its own."""

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Callable
from typing import Any

MARK = "RESULT "
CACHES = "XDG_CACHE_HOME", "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR"


def start(method: str, ranks: int = 1, checkout: str = "", caches: str = "", **arguments: Any) -> subprocess.Popen[str]:
    """Start a measurement, of this fem_ocp or of the one in another `checkout`; `finish` waits for it."""
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, __file__, method, json.dumps(arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "FEM_OCP_THREADS": "1"}
    environment |= {"PYTHONPATH": checkout} if checkout else {}
    environment |= {name: f"{caches}/{name}" for name in CACHES if caches}
    return subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True)


def finish(process: subprocess.Popen[str]) -> dict[str, Any]:
    """Return what the method returned."""
    output = process.communicate()[0]
    if process.returncode:
        raise RuntimeError(f"A measurement failed: {process.args}\n{output}")
    return json.loads(output.rpartition(MARK)[2].splitlines()[0])


def measure(method: str, **arguments: Any) -> dict[str, Any]:
    """Run a measurement to its end."""
    return finish(start(method, **arguments))


def in_rounds(runs: dict[str, Callable[[], dict[str, Any]]], count: int) -> list[dict[str, dict[str, Any]]]:
    """Take the runs in turn, `count` times, so that a slow spell of the machine falls on all alike."""
    return [{name: run() for name, run in runs.items()} for _ in range(count)]


def typical(rounds: list[dict[str, dict[str, Any]]], name: str) -> dict[str, Any]:
    """Return one run's result from the round in which it took its median time."""
    return sorted((each[name] for each in rounds), key=lambda result: result["seconds"])[len(rounds) // 2]


def spread(ratios: list[float], digits: int = 2) -> str:
    """Return the median, and the range."""
    low, middle, high = (f"{pick(ratios):.{digits}f}" for pick in (min, statistics.median, max))
    return middle if low == high else f"{middle} ({low}–{high})"


def print_table(title: str, header: list[str], rows: Any) -> None:
    """Print Markdown, each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    name, given = sys.argv.pop(1), json.loads(sys.argv.pop(1))
    if name == "quench":
        import firedrake  # noqa: F401
        import irksome  # noqa: F401  (it must come before any use of UFL)
    import methods

    result = getattr(methods, name)(**given)
    if methods.COMM.rank == 0:
        print(MARK + json.dumps(result))
