"""Threads for the compiled kernels, in runs that MPI does not spread over the cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from mpi4py import MPI
from threadpoolctl import ThreadpoolController

# Below this many numbers per thread, waking it costs more than it saves.
SMALLEST_SHARE = 200_000
# The kernels are bound by memory well before this.
MOST_THREADS = 8
LAUNCHER_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK")
# MPI_Init may add launcher variables to the C environment, but not to this copy.
_launched = any(name in os.environ for name in LAUNCHER_VARIABLES)
# With threads, Scotch partitions a mesh differently each time, and the members of an ensemble would disagree.
os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")


def thread_count() -> int:
    """Return 1 under MPI; otherwise FEM_OCP_THREADS, else OMP_NUM_THREADS, or for "auto" the usable cores."""
    if MPI.COMM_WORLD.size > 1 or _launched:
        return 1
    chosen = os.environ.get("FEM_OCP_THREADS") or os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    if chosen.isdigit() and int(chosen) > 0:
        return int(chosen)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, MOST_THREADS)


def without_oversubscription() -> AbstractContextManager[Any]:
    """Within the block, keep BLAS and OpenMP to one thread if MPI shares the cores."""
    return _libraries().limit(limits=1) if MPI.COMM_WORLD.size > 1 else nullcontext()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def shares(items: int, item_size: int) -> int:
    """Return how many threads should share `items` pieces of work of `item_size` numbers each."""
    return max(1, min(thread_count(), items, items * item_size // SMALLEST_SHARE))


def run_shares(work: Callable[[int], None], count: int) -> None:
    """Call work(0) … work(count − 1) at the same time."""
    others = [_pool(os.getpid()).submit(work, share) for share in range(1, count)]
    try:
        work(0)
    finally:
        for other in others:
            other.result()


def in_background(work: Callable[..., Any], *arguments: Any) -> None:
    """Start some work whose result nobody waits for."""
    _pool(os.getpid()).submit(work, *arguments)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, since a fork does not inherit threads."""
    return ThreadPoolExecutor(thread_name_prefix="fem_ocp")
