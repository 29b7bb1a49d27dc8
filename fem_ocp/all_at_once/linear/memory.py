"""Refuse a problem that cannot fit in memory, before it starts."""

from dataclasses import dataclass, field

from mpi4py import MPI

from ...common.memory import TooLarge, available_bytes
from ..system.layout import require_countable
from .options import FGMRES_WORK_VECTORS, PLAIN_RESTARTS, RESTARTS

# For each unknown, beside the Krylov vectors: x, b, a residual, the preconditioner's work arrays, and the solution.
OTHER_BYTES = 48
FEWEST_VECTORS = 2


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
        needed = self._bytes(vectors)
        available = available_bytes(self.comm)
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
