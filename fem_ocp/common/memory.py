"""How much memory there is."""

import resource
from collections import Counter
from pathlib import Path

import psutil
from mpi4py import MPI

CGROUPS = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")


class TooLarge(MemoryError, ValueError):
    """The arguments describe a problem that does not fit in memory."""


def available_bytes(comm: MPI.Comm) -> float:
    """Return what the ranks can have together, if each takes as much as the others."""
    machines = comm.allgather((MPI.Get_processor_name(), _machine_bytes(), _process_bytes()))
    ranks = Counter(name for name, _, _ in machines)
    return float(comm.size * min(min(machine / ranks[name], process) for name, machine, process in machines))


def _machine_bytes() -> float:
    """A container or a job has the limit of its control group, and those of all the groups above that."""
    available = float(psutil.virtual_memory().available)
    try:
        lines = OWN_CGROUPS.read_text().splitlines()
    except OSError:
        lines = []
    for _, controllers, path in (line.split(":", 2) for line in ["0::/", "0:memory:/", *lines]):
        if controllers == "" or "memory" in controllers.split(","):
            for group in (Path(path.lstrip("/")), *Path(path.lstrip("/")).parents):
                available = min(available, _left_in(CGROUPS / ("memory" if controllers else "") / group))
    return available


def _left_in(group: Path) -> float:
    """Return a group's limit, in version 2 or 1, less what it holds that the kernel cannot take back."""
    for limit, held in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
        try:
            left = int((group / limit).read_text())
        except (OSError, ValueError):
            continue
        statistics = (group / "memory.stat").read_text().split() if (group / "memory.stat").exists() else []
        return left - (int(statistics[statistics.index(held) + 1]) if held in statistics else 0)
    return float("inf")


def _process_bytes() -> float:
    """Return what `ulimit -v` and `ulimit -d` leave."""
    usage = psutil.Process().memory_info()
    used = {resource.RLIMIT_AS: usage.vms, resource.RLIMIT_DATA: getattr(usage, "data", 0)}
    limits = {kind: resource.getrlimit(kind)[0] for kind in used}
    return min((limits[k] - used[k] for k in used if limits[k] != resource.RLIM_INFINITY), default=float("inf"))
