"""A reduced basis for an equation with steady matrices, from a block Krylov space.

The response to an impulse lies in the Krylov space of A⁻¹B, where A and B are the matrices of a step. Where sub-steps
have many lengths, the matrices for a few take turns, which makes it a rational Krylov space. Each block comes from
those combinations of the last that the responses still use, and a proper orthogonal decomposition thins the space.
"""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from ..forms.numbering import Pattern
from ..stepping.equation import Equation, SteadyMatrices
from ..stepping.reduced import Point
from ..stepping.solver import Solver
from ..time.grid import Grid
from .basis import EXACT, TRUNCATION_MARGIN, Basis, Groups

#: A field is solved for to this relative error, divided by how much the responses use it.
FIELD_RTOL = EXACT / 10
#: No field is solved for more roughly than this.
LOOSEST_RTOL = 1e-2
#: A field that keeps less than this share of its norm in the second orthogonalisation was rounding.
LEAST_REMAINDER = 0.5
#: When the space outgrows its arrays, they get twice its size and this many fields more.
SPARE_FIELDS = 32
#: The lengths of the steps whose matrices make the space are this factor apart, and at most the second share of T.
POLE_SPACING, LONGEST_POLE = 16, 0.05


def krylov_basis(point: Point, loads: np.ndarray) -> Basis:
    """Return a basis for the responses to some additive `loads` (actuator, entry)."""
    model = point.model
    groups = Groups(model.discretisation.numbering, model.given_later)
    space = _KrylovSpace(groups, model.discretisation.pattern, model.equation.steady_matrices)
    poles = _poles(point)
    slopes = [model.equation.derivative(each.symbol) for each in point.problem.variables.amplitudes]
    impulses = _Impulses(model.grid, slopes, point.states[0])
    block = loads
    usage = np.ones(len(loads))
    responses = np.zeros((0, 0, 0))
    while len(block):
        solver = next(poles)
        rtols = [min(LOOSEST_RTOL, FIELD_RTOL / each) for each in usage]
        candidates = [solver.solve(load, rtol) for load, rtol in zip(block, rtols, strict=True)]
        added = space.extend(np.array(candidates))
        if not added:
            break
        responses = space.normalised(space.responses(impulses))
        mixtures, usage, _ = np.linalg.svd(responses[-added:].reshape(added, -1), full_matrices=False)
        is_used = usage > EXACT
        usage = usage[is_used]
        block = mixtures[:, is_used].T @ space.carried(added)
    return _thinned(space, groups, responses)


def _poles(point: Point) -> Iterator[Solver]:
    """Yield for ever a solver of C + sK, for lengths s in turn. A fixed scheme's own matrix needs no more factors."""
    grid, solvers, start = point.model.grid, point.problem.solvers, point.states[0]
    own = grid.matrix_kinds[1]
    matrices = {own: point.linearisation.matrices(1)[0]}
    if grid.scheme.is_adaptive:
        capacity = point.model.equation.storage.jacobian(1, start, start)
        shortest, longest = min(grid.matrix_kinds[1:]), LONGEST_POLE * grid.steps.final_time
        first, last = (round(np.log(each / own) / np.log(POLE_SPACING)) for each in (shortest, longest))
        for factor in POLE_SPACING ** np.arange(first, last + 1.0):
            matrices.setdefault(own * factor, capacity + factor * (matrices[own] - capacity))
    for kind, matrix in cycle(matrices.items()):
        solver = solvers.of_kind(kind)
        if not solver.has(matrix):
            solver.renew(matrix)
        yield solver


class _Impulses:
    """An impulse of each actuator in the most finely divided step, after which the steps follow in a ring.

    Attributes
    ----------
    nodes, acting
        The nodes in that order, each as the number of one that is `alike`; and how many of them the impulse lasts.
    loads
        The residuals (node that is alike, actuator, entry) of a unit amplitude.
    """

    def __init__(self, grid: Grid, slopes: list[Equation], state: np.ndarray) -> None:
        self.alike, numbers = grid.alike
        step = grid.step[1 + grid.lengths[1:].argmin()]
        self.nodes = np.roll(numbers[1:], -np.searchsorted(grid.step[1:], step)).tolist()
        self.acting = np.count_nonzero(grid.step[1:] == step)
        loaded = set(self.nodes[: self.acting])
        self.loads = {k: np.array([each.residual(self.alike[k], state, state) for each in slopes]) for k in loaded}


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
    """Orthonormal `fields` (field, entry) and their `groups`."""

    def __init__(self, groups: Groups, pattern: Pattern, steady: SteadyMatrices) -> None:
        self._groups = groups
        self._pattern = pattern
        acts = steady.on_end[1:].any(axis=0) | steady.on_start[1:].any(axis=0)
        self._matrices = [steady.matrices[number] for number in np.flatnonzero(acts)]
        self._weights = steady.on_end[:, acts], steady.on_start[:, acts]
        #: The fields and each matrix times them, with room for more.
        self._room = np.zeros((1 + len(self._matrices), 0, groups.numbering.size))
        #: The matrices' Galerkin projections.
        self._projections = np.zeros((len(self._matrices), 0, 0))
        self.groups = np.zeros(0, int)

    @property
    def fields(self) -> np.ndarray:
        return self._room[0, : len(self.groups)]

    def carried(self, count: int) -> np.ndarray:
        """Return B times the last few fields."""
        images = self._room[1:, len(self.groups) - count : len(self.groups)]
        return np.tensordot(self._weights[1][1], images, 1)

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
            room = np.empty((len(self._room), 2 * after + SPARE_FIELDS, self._room.shape[2]))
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

    def responses(self, impulses: _Impulses) -> np.ndarray:
        """Return the projected equation's responses to some impulses, as (field, node, actuator)."""
        on_end, on_start = (np.tensordot(each[impulses.alike[1:]], self._projections, 1) for each in self._weights)
        propagators = -np.linalg.solve(on_end, on_start)
        total = self._groups.numbering.sum
        kicks = {k: np.linalg.solve(on_end[k - 1], total(self.fields @ each.T)) for k, each in impulses.loads.items()}
        responses = [kicks[impulses.nodes[0]]]
        for position, k in enumerate(impulses.nodes[1:], 1):
            responses.append(propagators[k - 1] @ responses[-1] + (kicks[k] if position < impulses.acting else 0))
        return np.array(responses).transpose(1, 0, 2)

    def normalised(self, responses: np.ndarray) -> np.ndarray:
        """Return the responses, scaled so that each actuator's response has the size one in each group."""
        responses = responses.copy()
        for group in np.unique(self.groups):
            norms = np.linalg.norm(responses[self.groups == group], axis=(0, 1))
            responses[self.groups == group] /= np.where(norms > 0, norms, 1)
        return responses
