"""Refuse a problem that cannot fit in memory, before it starts."""

import resource
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import psutil
from mpi4py import MPI

from ..system.layout import require_countable
from .options import FGMRES_WORK_VECTORS, PLAIN_RESTARTS, RESTARTS

# For each unknown, beside the Krylov vectors: x, b, a residual, the preconditioner's work arrays, and the solution.
OTHER_BYTES = 48
FEWEST_VECTORS = 2
CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class TooLarge(MemoryError, ValueError):
    """The arguments describe a problem that does not fit in memory."""


@dataclass(frozen=True)
class Footprint:
    """A problem's unknowns, and the bytes that its further terms take for each."""

    comm: MPI.Comm = field(compare=False)
    unknowns: int
    extra_bytes: float = 0
    is_plain: bool = True

    def _bytes(self, vectors: int) -> float:
        return self.unknowns * (OTHER_BYTES + self.extra_bytes + 8 * vectors)

    def require(self, vectors: int = FEWEST_VECTORS) -> int:
        """Return how many Krylov vectors fit with a margin, or raise if `vectors` do not fit."""
        needed, available = self._bytes(vectors), available_bytes(self.comm)
        if needed > available:
            restart, _ = PLAIN_RESTARTS if self.is_plain else RESTARTS
            leanest = self._bytes(2 * restart + FGMRES_WORK_VECTORS)
            cure = "Use fewer steps, a coarser mesh or more machines"
            if leanest <= available:
                cure += (
                    f", or the options pc_python_type fem_ocp.MultigridPC and ksp_gmres_restart {restart}, which need "
                    f"{leanest / 1e9:.1f} GB"
                )
            raise TooLarge(
                f"These steps on this mesh make {self.unknowns:,} unknowns, which need "
                f"{'at least ' * (vectors == FEWEST_VECTORS)}{needed / 1e9:.1f} GB of memory, and "
                f"{available / 1e9:.1f} GB is available. {cure}."
            )
        require_countable(self.unknowns)
        return int((0.7 * available - self._bytes(0)) / (8 * max(1, self.unknowns)))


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
