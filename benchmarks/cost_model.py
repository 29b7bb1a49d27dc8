"""What one cycle of the multigrid costs each rank on the plain problem. docs/performance.md derives the counts."""

from dataclasses import dataclass


@dataclass
class Cycle:
    """`grids` has a rank's rows and nonzeros on each level."""

    grids: list[tuple[float, float]]

    def _levels(self) -> list[tuple[float, float, int, int]]:
        """Return for each level its rows as a share of the finest's, a row's entries, its sweeps and its visits."""
        return [
            (rows / self.grids[0][0], entries / max(1, rows), 2 if depth else 3, 1 if depth < 2 else 2)
            for depth, (rows, entries) in enumerate(self.grids)
        ]

    @property
    def bytes(self) -> float:
        """For each unknown. A sweep reads x and b and writes x, and the two transfers take 16 bytes."""
        return sum(share * visits * (12 * sweeps + 16) for share, _, sweeps, visits in self._levels())

    @property
    def flops(self) -> float:
        """For each unknown. The sweeps and the residual each take two matrices."""
        return sum(
            share * visits * (sweeps + 1) * (4 * entries + 12) for share, entries, sweeps, visits in self._levels()
        )

    @property
    def exchanges(self) -> int:
        """Halo exchanges, where the mesh is split."""
        return sum(visits * (sweeps + 3) for _, _, sweeps, visits in self._levels()[:-1])
