"""Nodes that are solved for together: all of the coarsest level, and on others those that Gauss–Seidel cannot take.

Where a control lies close to a target but not on it, an error in the state at one node drives the control at another,
which comes back many times larger if γ is small. Sweeps then diverge, and the coarser level misjudges what the control
can do. Both stop if those nodes are solved for exactly.

Where wind enters through a wall that does not fix the state, the adjoint has a boundary layer that sets the state all
the way downwind. No coarser level resolves that layer, so it is solved for exactly too.
"""

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ....kernels import compiled
from ...system.layout import ADJOINT, CONTROL
from ...system.matrix import Weights
from ...system.sparse import LocalRows
from ...system.varying import Term
from .dense_solver import DenseSolver

#: Wind enters at a node if it brings in this share of what the node's own stiffness takes away.
INFLOW = 0.1


def links(rows: LocalRows, weights: Weights) -> np.ndarray:
    """Return for each entry the share of a disturbance at its column that reaches its row."""
    strength = abs(weights.step.max() * rows.values["stiffness"] + 0.1 * rows.values["capacity"])
    strength *= rows.in_own_component
    own = strength[rows.diagonal]
    strength[rows.diagonal] = 0
    return np.asarray(strength / _by_column(rows, np.maximum(own, rows.row_sums(strength)))[rows.column])


def spread(rows: LocalRows, weights: Weights, diagonal: np.ndarray, passing: float, hops: int) -> np.ndarray:
    """Return how heavy a diagonal looks from each node, if its root falls by at least `passing` in each of `hops`."""
    root = np.sqrt(diagonal)
    shape = (rows.rows, rows.rows + rows.halo.count)
    hop = scipy.sparse.csr_array(((passing * links(rows, weights)).astype(root.dtype), rows.column, rows.start), shape)
    for _ in range(hops):
        root = np.maximum(root, hop @ _by_column(rows, root))
    return np.asarray(root**2)


def _by_column(rows: LocalRows, values: np.ndarray) -> np.ndarray:
    return np.concatenate([values, rows.halo.ghosts_of(values)])


def tightly_coupled(
    rows: LocalRows, weights: Weights, target: np.ndarray, control: np.ndarray, effort: int
) -> np.ndarray:
    """Mark the rows around those where control and target, as seen from there, outweigh the time step.

    `target` and `control` are their heaviest diagonals. A node that has both itself is left to the smoother.
    Each `effort` beyond the first widens the choice.
    """
    capacity, stiffness = (rows.values[name][rows.diagonal] for name in ("capacity", "stiffness"))
    step = 0.3 * capacity + weights.step.max() * stiffness
    passing = 0.8 + 0.1 * max(0, effort - 1)
    gain = spread(rows, weights, target, passing, 12) * spread(rows, weights, control, passing, 12)
    return _with_neighbours(rows, gain > 0.3 * step**2 + 1.5 * target * control)


def inflow_layers(rows: LocalRows, layers: int, most: int) -> np.ndarray:
    """Mark up to so many `layers` of rows from where wind enters, as far as they are at `most` so many rows."""
    marks = np.zeros(rows.rows, bool)
    if rows.values["stiffness"] is rows.values["stiffness_transposed"]:
        return marks
    stiffness, transposed = (
        rows.in_own_component * rows.values[name] for name in ("stiffness", "stiffness_transposed")
    )
    # There a uniform state gains energy, which K's symmetric part shows, and does so by K's skew part.
    gain = np.minimum(-rows.row_sums(stiffness + transposed), rows.row_sums(stiffness - transposed))
    wider = gain > INFLOW * rows.row_sums(abs(stiffness)) / 2
    # One layer alone does harm.
    for _ in range(layers - 1):
        wider = _with_neighbours(rows, wider)
        if rows.comm.tompi4py().allreduce(int(wider.sum())) > most:
            break
        marks = wider
    return marks


def _with_neighbours(rows: LocalRows, marks: np.ndarray) -> np.ndarray:
    return rows.whole_nodes(rows.row_sums(_by_column(rows, marks.astype(float))[rows.column]) > 0)


class Zone:
    """The exact solve on the marked rows, of which every rank has the factors.

    Parameters
    ----------
    matrices
        The entries of each matrix on the pattern of `rows`.
    room
        How many numbers the factors may have.
    bounded
        If the control is a third field: by row, its response at each level, its hold, and whether the row is fixed.
    """

    def __init__(
        self,
        kernels: compiled.Kernels,
        weights: Weights,
        rows: LocalRows,
        marks: np.ndarray,
        matrices: dict[str, np.ndarray],
        terms: list[Term],
        room: int,
        bounded: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self._comm = rows.comm.tompi4py()
        self.rows = np.flatnonzero(marks).astype(np.int32)
        counts = self._comm.allgather(len(self.rows))
        self.size = sum(counts)
        self._first = sum(counts[: self._comm.rank])
        numbers = _by_column(rows, np.where(marks, self._first + np.cumsum(marks) - 1, -1))

        def dense(row: np.ndarray, column: np.ndarray, values: np.ndarray) -> np.ndarray:
            inside = (numbers[row] >= 0) & (numbers[column] >= 0)
            matrix = np.zeros((*values.shape[1:], self.size, self.size))
            matrix[..., numbers[row[inside]], numbers[column[inside]]] = values[inside].T
            self._comm.Allreduce(MPI.IN_PLACE, matrix)
            return matrix

        levels = len(weights.step)
        constant = {name: dense(rows.row_of_entry, rows.column, values) for name, values in matrices.items()}

        def by_level(term: Term) -> np.ndarray:
            return dense(term.entries.row, term.entries.column, term.at(np.s_[:, :levels]))

        varying = [(term.equation, term.field, by_level(term)) for term in terms if not term.is_capacity]
        more = next((-by_level(term) for term in terms if term.is_capacity and term.equation == ADJOINT), None)
        self._elimination: tuple[np.ndarray, ...] = ()
        if bounded is not None:
            response, hold, is_fixed = (self._gathered(each[self.rows]).astype(float) for each in bounded)
            response = response[:, :levels].T[:, :, None]
            mass = constant["control_mass"]
            is_free = 1 - is_fixed
            # The third equation gives w = inverse · (its residual + response · Mc p), but for the level's weight.
            inverse = np.linalg.inv(response * mass + (1 - response) * np.diag(hold))
            answer = inverse @ (response * mass * is_free)
            load = is_free[:, None] * mass
            self._elimination = inverse, answer, load, weights.control
            varying.append((ADJOINT, ADJOINT, weights.control[:, None, None] * (load @ answer)))
            constant |= {"control_mass": 0 * mass, "target_mass": np.outer(is_free, is_free) * constant["target_mass"]}
        self._solver = DenseSolver(kernels, weights, constant, varying, room, more)

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.allgather(values)) if self._comm.size > 1 else values

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """Return the correction for the residual of `rows`, both as (row, field, level)."""
        whole = self._gathered(residual).astype(float)
        if self._elimination:
            inverse, answer, load, weight = self._elimination
            direct = np.einsum("kij,jk->ik", inverse, whole[:, CONTROL])
            whole[:, ADJOINT] -= load @ direct
        whole[:, :CONTROL] = self._solver.solve(whole[:, :CONTROL])
        if self._elimination:
            whole[:, CONTROL] = direct / weight + np.einsum("kij,jk->ik", answer, whole[:, ADJOINT])
        return whole[self._first : self._first + len(self.rows)]
