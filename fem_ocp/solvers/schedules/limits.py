"""The state's bounds as rows of a quadratic program. Only those at which they have been broken most are there."""

import numpy as np
from mpi4py import MPI

from ..state_box import StateBox
from .responses import Responses

#: Each round adds the highest peaks of the excess at each level, on each rank.
PEAKS = 4


class Limits:
    """The chosen bounds, each with a row of the system, a level, and the sign +1 for an upper bound."""

    def __init__(self, box: StateBox | None, comm: MPI.Comm) -> None:
        self.box, self._comm = box, comm
        self._chosen = np.zeros((3, 0), int)
        #: The multipliers of all ranks' chosen bounds.
        self.multipliers = np.zeros(0)

    def _excess(self, state: np.ndarray) -> np.ndarray:
        assert self.box is not None
        return np.asarray(np.maximum(self.box.lower - state, state - self.box.upper))

    def violation(self, state: np.ndarray) -> float:
        """Return how far a state (row, level) is out of bounds."""
        mine = self._excess(state[self.box.rows]).max(initial=0) if self.box else 0.0
        return float(self._comm.allreduce(mine, op=MPI.MAX))

    def add_broken(self, state: np.ndarray, allowed: float) -> bool:
        """Choose bounds that a state on the bounded rows breaks by more than is `allowed`. Return whether any are."""
        assert self.box is not None
        excess, pattern = self._excess(state), self.box.system.rows
        excess[self._chosen[0], self._chosen[1]] = -np.inf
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
        row, level = broken[row[is_high]], level[is_high]
        signs = np.where(state[row, level] > np.broadcast_to(self.box.upper, state.shape)[row, level], 1, -1)
        self._chosen = np.hstack([self._chosen, [row, level, signs]])
        return bool(self._comm.allreduce(len(row)))

    def linearised(self, responses: Responses, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows A and the room in A · step ≤ room, for a state (row, level)."""
        if self.box is None:
            return np.zeros((0, len(responses.hessian))), np.zeros(0)
        box, (row, level, sign) = self.box, self._chosen
        lower, upper = (np.broadcast_to(s, (len(box.rows), state.shape[1]))[row, level] for s in (box.lower, box.upper))
        mine = (
            (sign * responses.basis.shapes[:, box.rows[row]]).T,
            level,
            sign * (np.where(sign > 0, upper, lower) - state[box.rows[row], level]),
        )
        vectors, levels, room = (np.concatenate(self._comm.allgather(part)) for part in mine)
        return responses.model.rows(vectors, levels), room

    def _mine(self, values: np.ndarray) -> np.ndarray:
        counts = self._comm.allgather(self._chosen.shape[1])
        return values[sum(counts[: self._comm.rank]) :][: counts[self._comm.rank]]

    def forces(self) -> tuple[np.ndarray, ...]:
        """Return the multipliers on this rank, with their rows and levels before them."""
        row, level, sign = self._chosen
        return self.box.rows[row] if self.box else row, level, sign * self._mine(self.multipliers)
