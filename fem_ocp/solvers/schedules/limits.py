"""The state's bounds as rows of a quadratic program. Only those at which they have been broken most are there."""

import numpy as np
from mpi4py import MPI

from ..bounds import StateBox

#: Each round adds the highest peaks of the excess at each level, on each rank.
PEAKS = 4


class Limits:
    """The chosen bounds, each with a row of the system, a level, and the sign +1 for an upper bound."""

    def __init__(self, box: StateBox | None, comm: MPI.Comm) -> None:
        self.box, self._comm = box, comm
        self._chosen = np.zeros((3, 0), int)

    def add_broken(self, state: np.ndarray, allowed: float, shapes: int) -> bool:
        """Choose bounds that a state on the bounded rows breaks by more than is `allowed`. Return whether any are."""
        assert self.box is not None
        before = self._chosen.shape[1]
        # No more rows than the model has shapes cost the program little, so they are all chosen at once.
        takes_all = self._comm.allreduce(len(self.box.rows)) <= shapes
        for sign, bound in ((-1, self.box.lower), (1, self.box.upper)):
            excess = sign * (state - bound)
            excess[tuple(self._chosen[:2, self._chosen[2] == sign])] = -np.inf
            row, level = np.nonzero(np.isfinite(excess)) if takes_all else self._peaks(excess, allowed)
            self._chosen = np.hstack([self._chosen, [row, level, np.full(len(row), sign)]])
        return bool(self._comm.allreduce(self._chosen.shape[1] - before))

    def _peaks(self, excess: np.ndarray, allowed: float) -> tuple[np.ndarray, np.ndarray]:
        assert self.box is not None
        pattern = self.box.system.rows
        broken = np.flatnonzero((excess > allowed).any(axis=1))
        excess, rows = excess[broken], self.box.rows[broken]
        places = np.full(pattern.owned + pattern.halo.count, -1)
        places[rows] = np.arange(len(rows))
        is_peak, counts = excess > allowed, np.diff(pattern.start)[rows]
        for offset in range(counts.max(initial=0)):
            neighbours = places[pattern.column[pattern.start[rows] + np.minimum(offset, counts - 1)]]
            is_peak &= (neighbours < 0)[:, None] | (excess >= excess[neighbours])
        row, level = np.nonzero(is_peak)
        order = np.lexsort((-excess[row, level], level))
        row, level = row[order], level[order]
        is_high = np.arange(len(level)) - np.searchsorted(level, level) < PEAKS
        return broken[row[is_high]], level[is_high]

    def linearised(self, shapes: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return all ranks' vectors, levels and room in vector · v ≤ room, for the change v in a basis of `shapes`."""
        if self.box is None:
            return np.zeros((0, len(shapes))), np.zeros(0, int), np.zeros(0)
        box, (row, level, sign) = self.box, self._chosen
        lower, upper = (np.broadcast_to(s, (len(box.rows), state.shape[1]))[row, level] for s in (box.lower, box.upper))
        mine = (
            (sign * shapes[:, box.rows[row]]).T,
            level,
            sign * (np.where(sign > 0, upper, lower) - state[box.rows[row], level]),
        )
        return tuple(np.concatenate(self._comm.allgather(part)) for part in mine)

    def forces(self, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return this rank's among all ranks' multipliers, with their rows and levels before them."""
        row, level, sign = self._chosen
        first = sum(self._comm.allgather(len(row))[: self._comm.rank])
        return self.box.rows[row] if self.box else row, level, sign * multipliers[first : first + len(row)]
