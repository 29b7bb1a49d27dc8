"""A few dozen fields in which the state's answers to the variables lie.

Each component has fields of its own, and so have the entries whose values are given. A Galerkin projection then needs
no units, and keeps Dirichlet values exactly.
"""

from dataclasses import dataclass

import numpy as np

from ..forms.numbering import Numbering, Pattern
from .linearisation import ROUGH
from .reduced import Point
from .variables import Variable

#: How well a basis holds the answers of a linear equation, and of one whose linearisation will change.
EXACT, APPROXIMATE = 1e-7, 1e-4
#: A state with no more unknowns is its own basis. No group has more fields than `MOST_FIELDS`.
FEW_UNKNOWNS, MOST_FIELDS = 20, 160
#: Earlier snapshots count by this share whenever new ones come, if the linearisation has changed.
MEMORY = 0.3
MOST_SIGNALS, SNAPSHOTS_AT_ONCE = 8, 128


@dataclass(eq=False)
class Basis:
    """Consistent `vectors` (entry, field), and for each the number of its group."""

    vectors: np.ndarray
    groups: np.ndarray


class _Groups:
    """The entries of each group that has any."""

    def __init__(self, numbering: Numbering, is_given: np.ndarray) -> None:
        self.numbering = numbering
        entries = [np.arange(each.start, each.stop) for each in numbering.components]
        entries = [each[is_given[each] == kind] for each in entries for kind in (False, True)]
        self.entries = [each for each in entries if numbering.sum(len(each))]

    def inner(self, group: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the products of two sets of rows on a group's entries."""
        if self.numbering.comm.size > 1:
            left = left * self.numbering.is_owned[self.entries[group]]
        return np.asarray(self.numbering.sum(left @ right.T))

    def norms(self, group: int, rows: np.ndarray) -> np.ndarray:
        """Return each row's."""
        return np.sqrt(self.numbering.sum(rows**2 @ (1.0 * self.numbering.is_owned[self.entries[group]])))

    def decomposed(self, group: int, rows: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the singular values above `least`, and their fields. A Gram matrix would lose the small ones."""
        comm = self.numbering.comm
        triangle = np.linalg.qr(rows[:, self.numbering.is_owned[self.entries[group]]].T, mode="r")
        stacked = np.vstack(comm.allgather(triangle))
        _, sizes, mixtures = comm.bcast(np.linalg.svd(stacked, full_matrices=False) if comm.rank == 0 else None)
        kept = np.flatnonzero(sizes > least)[:MOST_FIELDS]
        return sizes[kept], mixtures[kept] / sizes[kept, None] @ rows

    def basis(self, fields: list[np.ndarray]) -> Basis:
        """Return that of each group's fields (field, entry)."""
        counts = [len(each) for each in fields]
        vectors = np.zeros((self.numbering.size, sum(counts)))
        for entries, rows, last in zip(self.entries, fields, np.cumsum(counts), strict=True):
            vectors[entries, last - len(rows) : last] = rows.T
        return Basis(vectors, np.repeat(np.arange(len(counts)), counts))


def whole_basis(point: Point) -> Basis:
    """Return a field for each unknown."""
    numbering = point.model.discretisation.numbering
    components = np.zeros(numbering.size)
    for number, entries in enumerate(numbering.components):
        components[entries] = number
    groups = numbering.gathered(components * numbering.is_owned).astype(int)
    return Basis(np.eye(numbering.global_size)[numbering.numbers], groups)


def krylov_basis(point: Point, loads: np.ndarray) -> Basis:
    """Return that for steady matrices A and B, and additive `loads` (actuator, entry).

    The answer to an impulse lies in the Krylov space of A⁻¹B. Each block of it comes from those combinations of the
    last that the answers still use, and a proper orthogonal decomposition of the answers thins the space at the end.
    """
    model, solver = point.model, point.problem.solvers.later
    numbering, pattern = model.discretisation.numbering, model.discretisation.pattern
    groups = _Groups(numbering, model.given_later)
    on_end, on_start = point.linearisation.matrices(1)
    if not solver.has(on_end):
        solver.renew(on_end)
    space = _KrylovSpace(groups, pattern, on_end, on_start)
    block, usage, answers = loads, np.ones(len(loads)), np.zeros((0, 0, 0))
    while len(block):
        # A field that is used little may be found roughly.
        found = [solver.solve(load, min(1e-2, EXACT / 10 / size)) for load, size in zip(block, usage, strict=True)]
        if not (added := space.extend(np.array(found))):
            break
        answers = space.normalised(space.impulse_answers(loads, len(model.times) - 1))
        mixtures, usage, _ = np.linalg.svd(answers[-added:].reshape(added, -1), full_matrices=False)
        mixtures, usage = mixtures[:, usage > EXACT], usage[usage > EXACT]
        block = mixtures.T @ space.carried[-added:]
    fields = []
    for number, entries in enumerate(groups.entries):
        is_mine = space.groups == number
        if not is_mine.any():
            fields.append(np.zeros((0, len(entries))))
            continue
        snapshots = np.hstack([answers, space.normalised(answers.cumsum(axis=1))])[is_mine]
        modes, sizes, _ = np.linalg.svd(snapshots.reshape(len(snapshots), -1), full_matrices=False)
        fields.append((numbering.comm.bcast(modes[:, sizes > EXACT / 3]).T @ space.fields[is_mine])[:, entries])
    return groups.basis(fields)


class _KrylovSpace:
    """Orthonormal `fields` (field, entry), their `groups`, and B times each, which is `carried`."""

    def __init__(self, groups: _Groups, pattern: Pattern, on_end: np.ndarray, on_start: np.ndarray) -> None:
        self._groups = groups
        self._pattern = pattern
        self._matrices = on_end, on_start
        self._room = np.zeros((3, 0, groups.numbering.size))
        self._projections = np.zeros((2, 0, 0))
        self.groups = np.zeros(0, int)

    @property
    def fields(self) -> np.ndarray:
        return self._room[0, : len(self.groups)]

    @property
    def carried(self) -> np.ndarray:
        return self._room[2, : len(self.groups)]

    def extend(self, candidates: np.ndarray) -> int:
        """Add what they have outside the span, and return the number of new fields."""
        numbering, before = self._groups.numbering, len(self.groups)
        parts = np.zeros((len(self._groups.entries), *candidates.shape))
        for number, entries in enumerate(self._groups.entries):
            norms = self._groups.norms(number, candidates[:, entries])
            parts[number][:, entries] = candidates[:, entries] / np.where(norms > 0, norms, 1)[:, None]
        for number, block in enumerate(parts):
            # The second pass removes what rounding has left in the first.
            for least in (EXACT, 0.5) if numbering.sum(np.count_nonzero(block)) else ():
                owned = block * numbering.is_owned
                block = block - numbering.sum(owned @ self.fields.T) @ self.fields
                squares, mixtures = np.linalg.eigh(numbering.sum(block * numbering.is_owned @ block.T))
                block = (mixtures[:, squares > least**2] / np.sqrt(squares[squares > least**2])).T @ block
            if numbering.sum(np.count_nonzero(block)):
                self._append(block, number)
        return len(self.groups) - before

    def _append(self, block: np.ndarray, group: int) -> None:
        before, after = len(self.groups), len(self.groups) + len(block)
        if after > self._room.shape[1]:
            room = np.empty((3, 2 * after + 32, self._room.shape[2]))
            room[:, :before] = self._room[:, :before]
            self._room = room
        self._room[:, before:after] = block, *(self._pattern.multiply(matrix, block.T).T for matrix in self._matrices)
        self.groups = np.append(self.groups, [group] * len(block))
        images, total = self._room[1:, :after], self._groups.numbering.sum
        projections = np.pad(self._projections, ((0, 0), (0, len(block)), (0, len(block))))
        projections[:, before:] = total(images @ block.T).transpose(0, 2, 1)
        projections[:, :before, before:] = total(self.fields[:before] @ images[:, before:].transpose(0, 2, 1))
        self._projections = projections

    def impulse_answers(self, loads: np.ndarray, steps: int) -> np.ndarray:
        """Return the coordinates (field, step, actuator) of the projected equation's."""
        on_end, on_start = self._projections
        carried = -np.linalg.solve(on_end, on_start)
        answers = [np.linalg.solve(on_end, self._groups.numbering.sum(self.fields @ loads.T))]
        for _ in range(steps - 1):
            answers.append(carried @ answers[-1])
        return np.array(answers).transpose(1, 0, 2)

    def normalised(self, answers: np.ndarray) -> np.ndarray:
        """Return them such that each actuator's has the size one in each group."""
        answers = answers.copy()
        for group in np.unique(self.groups):
            norms = np.linalg.norm(answers[self.groups == group], axis=(0, 1))
            answers[self.groups == group] /= np.where(norms > 0, norms, 1)
        return answers


class Snapshots:
    """The proper orthogonal decomposition of the tangent's answers to random signals, which follows the linearisation.

    A new signal also tells how well the basis holds all answers (Halko, Martinsson and Tropp, 2011).
    """

    def __init__(self, point: Point) -> None:
        self._groups = _Groups(point.model.discretisation.numbering, point.model.given_later)
        self._sizes = [np.zeros(0) for _ in self._groups.entries]
        self._fields = [np.zeros((0, len(entries))) for entries in self._groups.entries]
        self._random = np.random.default_rng(0)
        self._units: dict[Variable, float] = {}

    def basis(self, point: Point, variables: list[Variable], is_linear: bool, moved: np.ndarray | None) -> Basis:
        """Return one for a point. `moved` is the states' change since the last, which may show what that one lacked."""
        tolerance, is_first = EXACT if is_linear else APPROXIMATE, not self._units
        if not is_linear:
            self._sizes = [MEMORY * each for each in self._sizes]
        if moved is not None:
            self._absorb(moved, tolerance)
        for _ in range(MOST_SIGNALS if is_linear or is_first else 1):
            tangents = self._answers(point, variables, tolerance)
            if max([self._absorb(each, tolerance) for each in tangents]) <= 10 * tolerance:
                break
        return self._groups.basis(self._fields)

    def _answers(self, point: Point, variables: list[Variable], tolerance: float) -> np.ndarray:
        """A variable has a signal of its own until it has had an effect. Then all share one, in which they count alike."""
        signals = np.zeros((len(variables), len(point.x)))
        for signal, variable in zip(signals, variables, strict=True):
            noise = self._random.normal(size=len(signal[variable.place]))
            signal[variable.place] = self._random.choice([-1, 1]) + noise * variable.is_by_step
        units = np.array([self._units.get(each, 0.0) for each in variables])
        new = np.flatnonzero(units == 0)
        tangents = point.tangents(
            np.vstack([signals[new], *[units @ signals] * bool(units.any())]), min(ROUGH, tolerance / 100)
        )
        scales = point.trajectory.scales
        for number, tangent in zip(new, tangents, strict=False):
            size = scales.relative(tangent)
            self._units[variables[number]] = 1 / size if size else 0.0
        return tangents

    def _absorb(self, snapshots: np.ndarray, tolerance: float) -> float:
        """Return the largest share of them that the fields have lacked."""
        lacking = 0.0
        for group, entries in enumerate(self._groups.entries):
            rows = snapshots[:, entries]
            if not (norm := np.linalg.norm(self._groups.norms(group, rows))):
                continue
            rows, fields = rows / norm, self._fields[group]
            outside = rows - self._groups.inner(group, rows, fields) @ fields
            lacking = max(lacking, float(np.linalg.norm(self._groups.norms(group, outside))))
            for first in range(0, len(rows), SNAPSHOTS_AT_ONCE):
                known = self._sizes[group][:, None] * self._fields[group]
                stacked = np.vstack([known, rows[first : first + SNAPSHOTS_AT_ONCE]])
                self._sizes[group], self._fields[group] = self._groups.decomposed(group, stacked, tolerance / 3)
        return lacking
