"""The matrices from a stage's vector to the state's coordinates at each of the stage's nodes."""

from collections.abc import Iterator

import numpy as np

#: Matrices that differ from node to node are worked on in batches of this many entries.
BATCH_ENTRIES = 2**18


class StateMaps:
    """Each distinct matrix is kept once: where the equation is steady, steps that are divided alike share theirs.

    Parameters
    ----------
    from_last_node
        By kind of node, the matrix for a vector that has the last node's state in the place of the stage's first.
    kinds, depths
        By node, its kind, and how many nodes of its stage come before it.
    """

    def __init__(self, from_last_node: np.ndarray, kinds: np.ndarray, depths: np.ndarray) -> None:
        states, size = from_last_node.shape[1:]
        numbers: dict[tuple[int, int], int] = {}
        #: By node, the numbers of the last node's matrix and of its own. Number 0 is that of the stage's start.
        self._start, self._end = np.zeros((2, len(kinds)), int)
        last = 0
        for node, (kind, depth) in enumerate(zip(kinds.tolist(), depths.tolist(), strict=True)):
            before = last if depth else 0
            last = numbers.setdefault((before, kind), len(numbers) + 1)
            self._start[node] = before
            self._end[node] = last
        self._matrices = np.empty((len(numbers) + 1, states, size))
        self._matrices[0] = np.eye(states, size)
        for (before, kind), number in numbers.items():
            step = from_last_node[kind]
            self._matrices[number] = step[:, :states] @ self._matrices[before] if before else step
            if before:
                self._matrices[number, :, states:] += step[:, states:]
        self._nodes = np.arange(len(kinds))

    def at(self, nodes: np.ndarray, fraction: float | np.ndarray) -> np.ndarray:
        """Return the matrices a `fraction` of the way to some nodes."""
        ends = self._matrices[self._end[nodes]]
        if np.all(fraction == 1):
            return np.asarray(ends)
        starts = self._matrices[self._start[nodes]]
        return np.asarray((1 - fraction) * starts + fraction * ends)

    def groups(self, nodes: np.ndarray, fraction: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield some of the `nodes`, by their places there, with a matrix for each or with one for all."""
        batch = max(1, BATCH_ENTRIES // max(1, self._matrices[0].size))
        numbers = self._end[nodes]
        is_common = np.bincount(numbers)[numbers] >= batch
        for number in np.unique(numbers[is_common]):
            chosen = np.flatnonzero(numbers == number)
            yield chosen, self.at(nodes[chosen[:1]], fraction)
        others = np.flatnonzero(~is_common)
        for first in range(0, len(others), batch):
            chosen = others[first : first + batch]
            yield chosen, self.at(nodes[chosen], fraction)

    def applied(self, vectors: np.ndarray) -> np.ndarray:
        """Return by node its matrix times its vector."""
        found = np.empty((len(vectors), self._matrices.shape[1]))
        for nodes, matrices in self.groups(self._nodes, 1):
            found[nodes] = (matrices @ vectors[nodes, :, None])[..., 0]
        return found

    def transposed(self, vectors: np.ndarray, fraction: float) -> np.ndarray:
        """Return by node its vector times the matrix a fraction of the way to it."""
        found = np.zeros((len(vectors), self._matrices.shape[2]))
        nonzero = np.flatnonzero(vectors.any(axis=1))
        for chosen, matrices in self.groups(nonzero, fraction):
            found[nonzero[chosen]] = (vectors[nonzero[chosen], None] @ matrices)[:, 0]
        return found
