"""A reduced basis for steps with steady matrices A and B, from a block Krylov space.

The response to an impulse lies in the Krylov space of A⁻¹B. Each block of it comes from those combinations of the
last that the responses still use, and a proper orthogonal decomposition of the responses thins the space at the end.
"""

import numpy as np

from ..forms.numbering import Pattern
from .basis import EXACT, TRUNCATION_MARGIN, Basis, Groups
from .reduced import Point

#: A field is solved for to this relative error, divided by how much the responses use it.
FIELD_RTOL = EXACT / 10
#: No field is solved for more roughly than this.
LOOSEST_RTOL = 1e-2
#: A field that keeps less than this share of its norm in the second orthogonalisation was rounding.
LEAST_REMAINDER = 0.5
#: When the space outgrows its arrays, they get twice its size and this many fields more.
SPARE_FIELDS = 32


def krylov_basis(point: Point, loads: np.ndarray) -> Basis:
    """Return a basis for the responses to some additive `loads` (actuator, entry)."""
    model = point.model
    solver = point.problem.solvers.later
    groups = Groups(model.discretisation.numbering, model.given_later)
    on_end, on_start = point.linearisation.matrices(1)
    if not solver.has(on_end):
        solver.renew(on_end)
    space = _KrylovSpace(groups, model.discretisation.pattern, on_end, on_start)
    block = loads
    usage = np.ones(len(loads))
    responses = np.zeros((0, 0, 0))
    while len(block):
        rtols = [min(LOOSEST_RTOL, FIELD_RTOL / each) for each in usage]
        candidates = [solver.solve(load, rtol) for load, rtol in zip(block, rtols, strict=True)]
        added = space.extend(np.array(candidates))
        if not added:
            break
        responses = space.normalised(space.impulse_responses(loads, len(model.times) - 1))
        mixtures, usage, _ = np.linalg.svd(responses[-added:].reshape(added, -1), full_matrices=False)
        is_used = usage > EXACT
        usage = usage[is_used]
        block = mixtures[:, is_used].T @ space.carried[-added:]
    return _thinned(space, groups, responses)


def _thinned(space: "_KrylovSpace", groups: Groups, impulse_responses: np.ndarray) -> Basis:
    """Return the proper orthogonal decomposition of the responses to impulses and to steps, group by group."""
    fields = []
    for number, entries in enumerate(groups.entries):
        is_in_group = space.groups == number
        if not is_in_group.any():
            fields.append(np.zeros((0, len(entries))))
            continue
        step_responses = space.normalised(impulse_responses.cumsum(axis=1))
        snapshots = np.hstack([impulse_responses, step_responses])[is_in_group]
        modes, sizes, _ = np.linalg.svd(snapshots.reshape(len(snapshots), -1), full_matrices=False)
        modes = groups.numbering.comm.bcast(modes[:, sizes > EXACT / TRUNCATION_MARGIN])
        group_fields = modes.T @ space.fields[is_in_group]
        fields.append(group_fields[:, entries])
    return groups.basis(fields)


class _KrylovSpace:
    """Orthonormal `fields` (field, entry), their `groups`, and B times each, which is `carried`."""

    def __init__(self, groups: Groups, pattern: Pattern, on_end: np.ndarray, on_start: np.ndarray) -> None:
        self._groups = groups
        self._pattern = pattern
        self._matrices = on_end, on_start
        #: The fields, A times them and B times them, with room for more.
        self._room = np.zeros((3, 0, groups.numbering.size))
        #: The Galerkin projections of A and B.
        self._projections = np.zeros((2, 0, 0))
        self.groups = np.zeros(0, int)

    @property
    def fields(self) -> np.ndarray:
        return self._room[0, : len(self.groups)]

    @property
    def carried(self) -> np.ndarray:
        return self._room[2, : len(self.groups)]

    def extend(self, candidates: np.ndarray) -> int:
        """Add what some candidates have outside the span, and return the number of new fields."""
        numbering = self._groups.numbering
        before = len(self.groups)
        parts = np.zeros((len(self._groups.entries), *candidates.shape))
        for number, entries in enumerate(self._groups.entries):
            norms = self._groups.norms(number, candidates[:, entries])
            parts[number][:, entries] = candidates[:, entries] / np.where(norms > 0, norms, 1)[:, None]
        for number, block in enumerate(parts):
            if numbering.sum(np.count_nonzero(block)):
                block = self._orthonormalised(block, EXACT)
                # The second pass removes what rounding has left in the first.
                block = self._orthonormalised(block, LEAST_REMAINDER)
            if numbering.sum(np.count_nonzero(block)):
                self._append(block, number)
        return len(self.groups) - before

    def _orthonormalised(self, block: np.ndarray, least: float) -> np.ndarray:
        """Return orthonormal fields for a block's part outside the span, without those smaller than `least`."""
        numbering = self._groups.numbering
        owned = block * numbering.is_owned
        block = block - numbering.sum(owned @ self.fields.T) @ self.fields
        gram = numbering.sum(block * numbering.is_owned @ block.T)
        squares, mixtures = np.linalg.eigh(gram)
        is_kept = squares > least**2
        return (mixtures[:, is_kept] / np.sqrt(squares[is_kept])).T @ block

    def _append(self, block: np.ndarray, group: int) -> None:
        """Add orthonormal fields of one group, and their rows and columns of the projections."""
        before = len(self.groups)
        after = before + len(block)
        if after > self._room.shape[1]:
            room = np.empty((3, 2 * after + SPARE_FIELDS, self._room.shape[2]))
            room[:, :before] = self._room[:, :before]
            self._room = room
        new_images = [self._pattern.multiply(matrix, block.T).T for matrix in self._matrices]
        self._room[:, before:after] = block, *new_images
        self.groups = np.append(self.groups, [group] * len(block))
        images = self._room[1:, :after]
        total = self._groups.numbering.sum
        projections = np.pad(self._projections, ((0, 0), (0, len(block)), (0, len(block))))
        projections[:, before:] = total(images @ block.T).transpose(0, 2, 1)
        projections[:, :before, before:] = total(self.fields[:before] @ images[:, before:].transpose(0, 2, 1))
        self._projections = projections

    def impulse_responses(self, loads: np.ndarray, steps: int) -> np.ndarray:
        """Return the projected equation's responses to an impulse of each load, as (field, step, actuator)."""
        on_end, on_start = self._projections
        propagator = -np.linalg.solve(on_end, on_start)
        responses = [np.linalg.solve(on_end, self._groups.numbering.sum(self.fields @ loads.T))]
        for _ in range(steps - 1):
            responses.append(propagator @ responses[-1])
        return np.array(responses).transpose(1, 0, 2)

    def normalised(self, responses: np.ndarray) -> np.ndarray:
        """Return the responses, scaled so that each actuator's response has the size one in each group."""
        responses = responses.copy()
        for group in np.unique(self.groups):
            norms = np.linalg.norm(responses[self.groups == group], axis=(0, 1))
            responses[self.groups == group] /= np.where(norms > 0, norms, 1)
        return responses
