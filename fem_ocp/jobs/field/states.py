"""The model's states, from the all-at-once system's unknown.

The state is written y = w + z. The known part w is y⁰ at the start, and later the Dirichlet values with zeros at the
free nodes. The system is solved for z, which vanishes at the start and on the Dirichlet nodes.
"""

import numpy as np
import scipy.sparse as sparse

from ...all_at_once.system.layout import STATE
from ...all_at_once.system.matrix import AllAtOnceMatrix
from ...stepping.terms import mixed
from ...stepping.tracks import FormTerm
from .parts import Parts
from .rows import Rows


class Known:
    """The known part, at this member's times, at the one before them and at T.

    Attributes
    ----------
    initial
        y⁰, by entry.
    walls
        The values (entry, time) at the `fixed` entries.
    """

    def __init__(self, parts: Parts, initial: np.ndarray) -> None:
        posing, numbering = parts.posing, parts.model.discretisation.numbering
        last = posing.statement.steps
        share = posing.samples.members.share(last + 1)
        self.initial = initial.copy()
        self.fixed = np.flatnonzero(posing.rows.fixed)
        self.walls = np.zeros((len(self.fixed), last + 1))
        self.walls[:, 0] = initial[self.fixed]
        for each in parts.model.equation.bound():
            is_wall = each.rows is posing.rows.fixed or each.rows is posing.rows.fixed_at_start
            if each.rows is None or not (is_wall and isinstance(each.term, FormTerm)):
                continue
            nodes = [k for k in sorted({0, *range(max(0, share.start - 1), share.stop), last}) if each.weights[k]]
            for node in nodes[:1] if each.term.has_steady_data else nodes:
                values = numbering.consistent(each.term.at(node, initial, each.inputs))[self.fixed]
                is_given = each.rows[self.fixed]
                served = np.array(nodes if each.term.has_steady_data else [node])
                self.walls[np.ix_(is_given, served)] = values[is_given, None]
        self.initial[self.fixed] = self.walls[:, 0]
        self._free_start = np.where(posing.rows.fixed, 0.0, initial)
        parts.require_finite(self.walls)

    def at(self, time: int) -> np.ndarray:
        """Return it at one time."""
        values = self._free_start * (time == 0)
        values[self.fixed] = self.walls[:, time]
        return values

    def _walls_in(self, steps: range, fraction: float) -> np.ndarray:
        before, after = (self.walls[:, np.array(steps, int) - back] for back in (1, 0))
        return mixed(before, after, fraction)

    def add_to(self, states: np.ndarray, steps: range, fraction: float) -> np.ndarray:
        """Add it to z (entry, step), a fraction of the way through some steps."""
        states[self.fixed] = self._walls_in(steps, fraction)
        if 1 in steps and fraction < 1:
            states[:, 1 - steps.start] += (1 - fraction) * self._free_start
        if 0 in steps:
            states[:, 0] = self.initial
        return states

    def add_product(
        self, total: np.ndarray, matrix: sparse.csr_array, steps: range, fraction: float, weights: np.ndarray
    ) -> None:
        """Add a matrix times it, and times the steps' weights. That has few entries after the first step."""
        if self.walls.any():
            on_walls = matrix[:, self.fixed]
            near = np.flatnonzero(np.diff(on_walls.indptr))
            total[near] += on_walls[near] @ (weights * self._walls_in(steps, fraction))
        if 1 in steps and fraction < 1:
            total[:, 0] += weights[0] * (1 - fraction) * (matrix @ self._free_start)


class States:
    """The states (entry, my step) for one z (row, level) or for a vector's fields, at any fraction of the steps."""

    def __init__(self, rows: Rows, known: Known, system: AllAtOnceMatrix, unknown: np.ndarray | None) -> None:
        self._rows = rows
        self._known = known
        self._system = system
        self._unknown = unknown
        self._found: dict[float, np.ndarray] = {}
        self.levels = range(1, system.scheme.levels + 1)
        self.steps = rows.my(self.levels)

    def at(self, fraction: float) -> np.ndarray:
        """Return them a fraction of the way through the steps."""
        if fraction not in self._found:
            self._found[fraction] = self._known.add_to(self._unknown_part(fraction), self.steps, fraction)
        return self._found[fraction]

    def _unknown_part(self, fraction: float) -> np.ndarray:
        system, unknown = self._system, self._unknown
        if unknown is None:
            return np.zeros((self._rows.numbering.size, len(self.steps)))
        if fraction != system.scheme.theta:
            unknown = system.scheme.at_fraction(unknown[:, STATE] if unknown.ndim == 3 else unknown, fraction)
        return self._rows.spread(unknown, self.levels, system.components.state_units / system.gamma**0.5)
