"""What one PRESB iteration of the plain problem costs each rank. docs/performance.md derives the counts."""

import math
from dataclasses import dataclass

#: Bytes per unknown that each part reads or writes once, with restarts every four iterations.
STREAMED = {"Krylov": 124, "product": 16, "transforms": 38}


@dataclass
class Iteration:
    """`grids` has a rank's rows and nonzeros on each multigrid level, and `members` ranks share those rows."""

    grids: list[tuple[float, float]]
    steps: int
    members: int = 1
    batch_size: int = 16

    @property
    def unknowns(self) -> float:
        return 2 * self.grids[0][0] * self.steps / self.members

    @property
    def cycles(self) -> int:
        """V-cycles: two time solves, each over the member's batches."""
        return 2 * math.ceil(self.steps / (2 * self.batch_size * self.members))

    @property
    def cycle_bytes(self) -> float:
        """The finest level passes 12 times over a vector and 3 over its matrix; the others 13 and 2 times."""
        vector, (finest, *coarse) = 8 * self.batch_size, self.grids
        one = (
            12 * vector * finest[0]
            + 3 * 12 * finest[1]
            + sum(13 * vector * rows + 2 * 12 * nonzeros for rows, nonzeros in coarse)
        )
        return self.cycles * one

    @property
    def bytes(self) -> float:
        return self.unknowns * sum(STREAMED.values()) + self.cycle_bytes

    @property
    def flops(self) -> float:
        (rows, nonzeros), *coarse = self.grids
        cycle = self.batch_size * (3 * (8 * nonzeros + 22 * rows) + sum(2 * (8 * n + 22 * r) for r, n in coarse))
        return self.cycles * cycle + self.unknowns * (5 * nonzeros / rows + 5 * math.log2(self.steps) + 25)

    @property
    def exchanges(self) -> int:
        """Halo exchanges, if space is split: four on each level, but five on the finest and one on the coarsest."""
        return self.cycles * (4 * len(self.grids) - 2) + 2

    @property
    def transposed_bytes(self) -> float:
        """Bytes sent to other members, in four transposes of a single-precision field."""
        return 8 * self.unknowns * (1 - 1 / self.members)


def prediction(bandwidth: float, grids: list[tuple[float, float]]) -> dict[str, float]:
    """Return the seconds in an iteration for 1e10 unknowns: 9.8 million nodes in 2D × 512 steps, on 125 × 8 ranks.

    The network is assumed: 1 GB/s per rank, 50 µs per exchange or reduction, and 5 µs per message of a transpose.
    """
    rows = 1e10 / (2 * 512 * 125)
    scaled = [(r * rows / grids[0][0], n * rows / grids[0][0]) for r, n in grids]
    # Four more levels coarsen 125 times the nodes, and hold next to nothing.
    model = Iteration(scaled + [(0, 0)] * 4, 512, 8)
    halo_bytes = model.cycles * sum(4 * 4 * math.sqrt(r) * 128 for r, _ in scaled) + 4 * math.sqrt(rows) * 512 * 20
    return {
        "memory": model.bytes / bandwidth,
        "transposes": model.transposed_bytes / 1e9 + 4 * 14 * 5e-6,
        "halos and reductions": (model.exchanges + 3) * 50e-6 + halo_bytes / 1e9,
    }
