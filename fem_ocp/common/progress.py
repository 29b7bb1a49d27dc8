"""Progress on a terminal, and where the time went."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from firedrake import ProgressBar
from mpi4py import MPI
from petsc4py import PETSc

# Work that is over within this many seconds shows nothing.
PATIENCE = 1.0
_under_way: list[str] = []


@contextmanager
def progress(title: str) -> Iterator[Callable[..., None]]:
    """Give a function that is told the fraction done, and any new title.

    It draws a bar if rank 0 has a terminal, unless the work is part of other work.
    """
    shown = MPI.COMM_WORLD.rank == 0 and sys.stderr is not None and sys.stderr.isatty() and not _under_way
    start = time.perf_counter()
    bars = list[ProgressBar]()

    def report(fraction: float, stage: str = "") -> None:
        if shown and time.perf_counter() - start > PATIENCE:
            if not bars:
                bars.append(ProgressBar(f"{title:10}", comm=MPI.COMM_SELF, max=100, suffix="%(index)d%%"))
                bars[0].file = sys.stderr
            bars[0].message = f"{stage:10}" if stage else bars[0].message
            bars[0].goto(round(100 * min(1, max(0, fraction))))

    _under_way.append(title)
    try:
        yield report
        if bars:
            report(1)
    finally:
        _under_way.pop()
        for bar in bars:
            bar.finish()


class Stopwatch:
    """Seconds by phase. Each phase is also a PETSc log event."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time the block."""
        start = time.perf_counter()
        with PETSc.Log.Event("OCP" + name.title()):
            yield
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start
