"""Refuse a problem that cannot fit in memory, before it starts."""

import resource
from collections import Counter
from pathlib import Path

import psutil
from mpi4py import MPI

# Beside the Krylov vectors: x, b, a residual, the preconditioner's work arrays, the data and the solution.
OTHER_BYTES = 48
FEWEST_VECTORS = 2


class TooLarge(MemoryError, ValueError):
    """The arguments describe a problem that does not fit in memory."""


def require_memory(comm: MPI.Comm, rows: int, levels: int, vectors: int = FEWEST_VECTORS) -> int:
    """Return how many vectors of `rows` × `levels` × 2 unknowns fit with a margin, or raise if `vectors` do not fit."""
    unknowns = 2 * rows * levels
    needed = unknowns * (OTHER_BYTES + 8 * vectors)
    available = _available_bytes(comm)
    if needed > available:
        leanest = unknowns * (OTHER_BYTES + 8 * FEWEST_VECTORS)
        cure = "Use fewer steps, a coarser mesh or more machines"
        if leanest <= available:
            cure += f", or the option ksp_type richardson, which needs {leanest / 1e9:.1f} GB"
        raise TooLarge(
            f"These steps on this mesh make {unknowns:,} unknowns, which need {'at least ' * (needed == leanest)}"
            f"{needed / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB is available. {cure}."
        )
    return int((0.7 * available / max(1, unknowns) - OTHER_BYTES) / 8)


def _available_bytes(comm: MPI.Comm) -> float:
    machines = comm.allgather((MPI.Get_processor_name(), _machine_bytes(), _process_bytes()))
    ranks = Counter(name for name, _, _ in machines)
    return float(comm.size * min(min(machine / ranks[name], process) for name, machine, process in machines))


def _machine_bytes() -> float:
    available = psutil.virtual_memory().available
    # A container's limit, under control groups 2 and 1.
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            available = min(available, int(Path("/sys/fs/cgroup", limit).read_text()))
        except (OSError, ValueError):
            pass
    return float(available)


def _process_bytes() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return float("inf") if limit == resource.RLIM_INFINITY else limit - psutil.Process().memory_info().vms
