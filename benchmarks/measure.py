"""Run one function of methods.py in a process of its own, so that its memory and caches are its own."""

import json
import os
import subprocess
import sys
from typing import Any

MARK = "RESULT "


def start(method: str, ranks: int = 1, threads: int = 1, **arguments: Any) -> subprocess.Popen[str]:
    """Start a measurement; `finish` waits for it."""
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, __file__, method, json.dumps(arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "FEM_OCP_THREADS": str(threads)}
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


def print_table(title: str, header: list[str], rows: Any) -> None:
    """Print Markdown, each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    name, given = sys.argv.pop(1), json.loads(sys.argv.pop(1))
    import methods

    result = getattr(methods, name)(**given)
    if methods.COMM.rank == 0:
        print(MARK + json.dumps(result))
