"""One level of the coupled multigrid; kernels/multigrid.c does its work."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ....kernels import compiled
from ....kernels.threads import run_shares, shares
from ...system.hierarchy import Grid
from ...system.layout import ADJOINT, STATE
from ...system.matrix import STATE_MATRICES, AllAtOnceMatrix, matrices_for_kernels
from ...system.sparse import LocalRows
from ...system.varying import Term
from .damping import damping
from .dense_solver import most_unknowns
from .zones import Zone, inflow_layers, links, tightly_coupled

#: A scalar's backward Euler steps are smoothed apart at a node whose capacity is below this share of τK.
SLIGHT_CAPACITY = 0.2
#: A zone of this many rows costs no more to set up than the coarsest level.
SMALL_ZONE = 100


class Level:
    """The matrices, vectors and schedules of one grid, in the precision of `kernels` and times `unit`.

    Parameters
    ----------
    finer
        The level before, if any.
    """

    def __init__(
        self, system: AllAtOnceMatrix, grid: Grid, finer: "Level | None", kernels: compiled.Kernels, unit: float
    ) -> None:
        self.grid, self.rows, self.kernels, self.weights = grid, grid.rows, kernels, system.weights
        self._unit, self._exact_kernels = unit, system.kernels
        self._has_regions = grid.rows.values["target_mass"] is not grid.rows.values["control_mass"]
        self.fields = 2 if finer else system.layout.fields
        levels = system.layout.levels
        self.width = levels + -levels % kernels.lanes
        self.owned = grid.rows.rows
        shared = finer.grid.interpolation.halo.count if finer and finer.grid.interpolation else 0
        self.x, self.b = (
            compiled.aligned_zeros((self.owned + ghosts, self.fields, self.width), kernels.dtype)
            for ghosts in (grid.rows.halo.count, shared)
        )
        self._values = _upwinded(grid.rows) if finer else grid.rows.values
        # On the coarse levels, a bounded control acts through a term.
        self._acts_by_term = self.fields < system.layout.fields or system.acts_by_term
        reads = slice(None) if finer else system.free_entries, not self._acts_by_term
        self._system = system.weights.for_kernels(kernels)
        self._system |= matrices_for_kernels(self._values, kernels.dtype, unit, *reads)
        self._system["pattern"] = grid.rows.pattern
        self._system |= {"fields": self.fields, "width": self.width}
        self._grid: dict[str, Any] = {"live": (np.arange(self.width) < levels).astype(kernels.dtype)}
        self._diagonals = unit * self._smoother_diagonals()
        self._heaviest_target = grid.rows.by_rows(self.weights.heaviest_target)
        if self.fields > 2:
            self.response = compiled.aligned_zeros((self.owned, self.width), kernels.dtype)
            hold = (unit * system.hold).astype(kernels.dtype)
            self._system |= {"response": self.response, "hold": hold, "is_fixed": system.is_fixed}
            self._diagonals[:, 4] = np.maximum(self._diagonals[:, 3], hold)
            # Mc carries the neighbours' answer back to a node that is held at a bound, and up to doubles its stiffness.
            capacity, stiffness, target, control = self._diagonals.T[:4]
            coupling = np.sqrt(target * self._heaviest_target * control * self.weights.control.max())
            stiffness *= 1 + coupling / (coupling + 0.3 * capacity + stiffness * self.weights.step.max())
        if self._acts_by_term:
            self._system["control"] = 0 * self._system["control"]
        if steps := grid.interpolation:
            self._grid |= {"interpolation": steps.pattern, "weights": steps.values["weights"].astype(kernels.dtype)}
        self._grid["diagonals"] = self._node_rows()
        self._parts = self._thread_parts()
        self._kinds: tuple[np.ndarray, np.ndarray] | None = None
        self._schedules: list[compiled.Schedule] = []
        self._sweeps: list[compiled.Schedule] = []
        self._struct: compiled.Grid | None = None
        self.zone: Zone | None = None

    def _smoother_diagonals(self) -> np.ndarray:
        values = self._values | {"stiffness": _upwinded(self.rows)["stiffness"]}
        diagonals = [self.rows.smoother_diagonal(values[name]) for name in (*STATE_MATRICES, "control_mass")]
        diagonals[1] = np.maximum(diagonals[1], 0)
        return np.column_stack([*diagonals, np.zeros(self.owned)])

    def _node_rows(self) -> np.ndarray:
        """Return each row's `Diagonal` of kernels/multigrid.c."""
        rows, diagonals = self.rows, self._diagonals
        in_node = rows.in_node(rows.row_of_entry, rows.column)
        blocks = [self._unit * self._values[name][in_node] * (in_node >= 0) for name in ("capacity", "stiffness")]
        for block, diagonal in zip(blocks, diagonals.T, strict=False):
            block[in_node == rows.diagonal[:, None]] = diagonal
        steps = rows.by_nodes(diagonals[:, 0] + diagonals[:, 1] * self.weights.step.max())
        scale = np.repeat(1 / steps.max(axis=1), rows.components)[:, None]
        return np.asarray(scale * np.column_stack([*blocks, diagonals[:, 2:], np.ones(self.owned)]), self.kernels.dtype)

    def _thread_parts(self) -> list[np.ndarray]:
        """Return nodes for each thread that touch no other thread's, here or on the next level; and last, the rest."""
        rows = self.rows
        steps = self.grid.interpolation
        count = shares(self.owned, self.fields * self.width)
        nodes = np.arange(self.owned // rows.components, dtype=np.int32)
        if count == 1:
            return [nodes]
        part = np.repeat(nodes.astype(int) * count // len(nodes), rows.components)
        is_shared = rows.row_sums(np.pad(part, (0, rows.halo.count))[rows.column] != part[rows.row_of_entry]) > 0
        if steps:
            coarse_part = np.zeros(steps.owned + steps.halo.count, int)
            np.maximum.at(coarse_part, steps.column, part[steps.row_of_entry])
            is_shared |= steps.row_sums(coarse_part[steps.column] != part[steps.row_of_entry]) > 0
        part = rows.by_nodes(np.where(is_shared, count, part)).max(axis=1)
        return [nodes[part == k] for k in range(count + 1)]

    def drop_terms(self) -> None:
        """Free the last terms, before the next ones take as much memory again."""
        self._struct = self.zone = None

    def set_terms(self, terms: list[Term], room: int, effort: int) -> None:
        """Take what varies in time, in this level's precision, unit and width.

        Tightly coupled rows are solved for together, by factors of up to `room` numbers. With no `effort` that is done
        only if they are few, and with more they are chosen more generously.
        """
        weights, diagonals = self.weights, self._diagonals
        marks, is_too_large = self._choose_zone(terms, room, effort)
        capacity = diagonals[:, 0]
        stiffness = diagonals[:, 1] * weights.step.min()
        stiffness -= _largest_diagonal(terms, STATE, ADJOINT, self.owned)
        more = [replace(term, is_capacity=False) for term in terms if term.is_capacity]
        largest = capacity + _largest_diagonal(more, ADJOINT, STATE, self.owned)
        count = self.rows.components
        needs_line = (largest > SLIGHT_CAPACITY * stiffness) | (weights.theta < 1) | (count > 1)
        if self._kinds is None or not np.array_equal((needs_line, marks), self._kinds):
            self._kinds = needs_line, marks
            self._schedules = [self._schedule(nodes, needs_line) for nodes in self._parts]
            self._sweeps = [self._schedule(nodes[~marks[count * nodes]], needs_line) for nodes in self._parts]
        structs = [term.for_kernels() for term in terms]
        system = compiled.System(**self._system, terms=compiled.struct_array(structs), term_count=len(structs))
        more_diagonal = self._damping(terms, bool(effort) and is_too_large)
        self._struct = compiled.Grid(**self._grid, damping=more_diagonal, system=system, x=self.x, b=self.b)

    def _damping(self, terms: list[Term], lacks_zone: bool) -> np.ndarray | None:
        """Return the smoother's damping, if target and control differ from node to node and that holds it up."""
        is_uneven = self._has_regions or self.fields > 2 or self._acts_by_term
        is_held = any(term.is_penalty for term in terms)
        holds_unevenly = is_uneven and is_held
        stands_in_for_zone = lacks_zone and not self._acts_by_term
        if not self.grid.interpolation or not (holds_unevenly or stands_in_for_zone):
            return None
        kernels = self.kernels
        by_level = self.weights.for_kernels(self.kernels)
        capacity, stiffness, target, control = self._diagonals.T[:4, :, None].astype(kernels.dtype)
        target = target * self.rows.by_rows(by_level["target"])
        control = control * by_level["control"]
        if self.fields > 2:
            control *= self.response
        for total, field in ((target, STATE), (control, ADJOINT)):
            for term in (term for term in terms if term.field == term.equation == field):
                has_diagonal = term.entries.diagonal >= 0
                total[has_diagonal] += np.maximum(term.factor * term.values[term.entries.diagonal[has_diagonal]], 0)
        step = capacity / self.weights.theta + stiffness * by_level["step"]
        return damping(kernels, self.rows, self._links, target, step, control, is_held)

    @cached_property
    def _links(self) -> np.ndarray:
        return links(self.rows, self.weights).astype(self.kernels.dtype)

    def _choose_zone(self, terms: list[Term], room: int, effort: int) -> tuple[np.ndarray, bool]:
        """Set `zone`. Return the marks of its rows, and whether tightly coupled ones are left out as too many."""
        rows, weights = self.rows, self.weights
        most = most_unknowns(weights, bool(terms) or self.fields > 2, room)
        if self.grid.interpolation is None:
            marks = np.full(self.owned, rows.size <= most)
            is_too_large = rows.size > most
        else:
            marks, is_too_large = self._tightly_coupled(terms, most, effort)
            if effort:
                marks = marks | inflow_layers(rows, 1 + 2 * effort, most - self._count(marks))
        self.zone = None
        if not self._count(marks):
            return marks, is_too_large
        matrices = {name: self._unit * self._values[name] for name in (*STATE_MATRICES, "control_mass")}
        matrices["control_mass"] *= not self._acts_by_term
        bounded = tuple(self._system[name] for name in ("response", "hold", "is_fixed")) if self.fields > 2 else None
        self.zone = Zone(self._exact_kernels, weights, rows, marks, matrices, terms, room, bounded)
        return marks, is_too_large

    def _tightly_coupled(self, terms: list[Term], most: int, effort: int) -> tuple[np.ndarray, bool]:
        """Mark the rows where a control and a target interact strongly. If they are too many, mark none and say so."""
        rows = self.rows
        weights = self.weights
        nothing = np.zeros(self.owned, bool)
        is_worth_looking = effort or self._has_regions and not terms
        if self.fields > 2 or not is_worth_looking:
            return nothing, False
        target = rows.values["target_mass"][rows.diagonal] * np.maximum(
            self._heaviest_target, rows.by_rows(weights.terminal)
        )
        target += _largest_diagonal(terms, STATE, STATE, self.owned) / self._unit
        control = rows.values["control_mass"][rows.diagonal] * weights.control.max()
        marks = tightly_coupled(rows, weights, target, control, effort)
        if terms or not effort:
            most = min(most, SMALL_ZONE * (1 + effort) // (1 + bool(terms)))
        return (nothing, True) if self._count(marks) > most else (marks, False)

    def _count(self, marks: np.ndarray) -> int:
        return int(self.rows.comm.tompi4py().allreduce(int(marks.sum())))

    def _schedule(self, nodes: np.ndarray, needs_line: np.ndarray) -> compiled.Schedule:
        order = np.empty_like(nodes)
        sizes = np.zeros(len(nodes), np.int8)
        groups = np.full(len(self.x), -1, np.int32)
        self.kernels.call("make_schedule", self.rows.pattern, needs_line, nodes, len(nodes), groups, order, sizes)
        return compiled.Schedule(nodes=order, sizes=sizes, count=len(nodes))

    def _visit_rows(self, kernel: str, schedules: list[compiled.Schedule], *arguments: Any) -> None:
        *apart, rest = schedules
        if apart:
            run_shares(lambda thread: self.kernels.call(kernel, self._struct, apart[thread], *arguments), len(apart))
        self.kernels.call(kernel, self._struct, rest, *arguments)

    def _update_ghosts(self) -> None:
        self.rows.halo.fetch(self.x[: self.owned], self.x[self.owned :])

    def relax(self, sweeps: int) -> None:
        """Smooth, and solve on the zone after each sweep. If that is the whole level, once is enough."""
        for _ in range(1 if self._is_all_zone else sweeps):
            self._update_ghosts()
            self._visit_rows("relax", self._sweeps)
            self._solve_on_zone()

    def relax_backwards(self, sweeps: int) -> None:
        """Do what `relax` does, in the reverse order."""
        schedules = [_backwards(each) for each in reversed(self._sweeps)]
        for _ in range(1 if self._is_all_zone else sweeps):
            self._solve_on_zone()
            self._update_ghosts()
            for schedule in schedules:
                self.kernels.call("relax", self._struct, schedule)

    @property
    def _is_all_zone(self) -> bool:
        return self.zone is not None and self.zone.size == self.rows.size

    def _solve_on_zone(self) -> None:
        zone = self.zone
        levels = len(self.weights.step)
        if zone is None:
            return
        self._update_ghosts()
        residual = np.empty((len(zone.rows), self.fields, self.width), self.x.dtype)
        self.kernels.call("residual_of_rows", self._struct, zone.rows, len(zone.rows), residual)
        self.x[zone.rows, :, :levels] += zone.solve(residual[..., :levels])

    def restrict(self, coarse: "Level", is_zero: bool) -> None:
        """Make the residual the right-hand side of `coarse`. With `is_zero`, x counts as zero."""
        assert self.grid.interpolation is not None
        if not is_zero:
            self._update_ghosts()
        coarse.b[:] = 0
        self._visit_rows("restrict_coupled", self._schedules, is_zero, coarse.b)
        self.grid.interpolation.halo.add_to_owners(coarse.b[coarse.owned :], coarse.b[: coarse.owned])

    def correct(self, coarse: "Level", is_zero: bool) -> None:
        """Add the solution of `coarse` to x."""
        assert self.grid.interpolation is not None
        ghost = self.grid.interpolation.halo.ghosts_of(coarse.x[: coarse.owned])
        self.kernels.over_rows(
            "interpolate_coupled", self.owned, 2 * self.width, self._struct, coarse.x, ghost, is_zero
        )


def _backwards(schedule: compiled.Schedule) -> compiled.Schedule:
    """Return the schedule that visits the same nodes and groups from the last to the first."""
    nodes, sizes = schedule.members["nodes"], schedule.members["sizes"]
    starts = np.flatnonzero(sizes)
    reversed_sizes = np.zeros_like(sizes)
    reversed_sizes[len(nodes) - starts - sizes[starts]] = sizes[starts]
    return compiled.Schedule(nodes=nodes[::-1].copy(), sizes=reversed_sizes, count=len(nodes))


def _upwinded(rows: LocalRows) -> dict[str, np.ndarray]:
    """Return the matrices with as much more diffusion as keeps convection from outweighing it along any edge.

    Without that, Gauss–Seidel diverges on coarse levels, and their states can grow in time.
    """
    stiffness, transposed = rows.values["stiffness"], rows.values["stiffness_transposed"]
    if stiffness is transposed:
        return rows.values
    diffusion = -np.maximum(0, abs(stiffness - transposed) - abs(stiffness + transposed)) / 2
    diffusion *= rows.in_own_component
    diffusion[rows.diagonal] = -rows.row_sums(diffusion)
    return rows.values | {"stiffness": stiffness + diffusion, "stiffness_transposed": transposed + diffusion}


def _largest_diagonal(terms: list[Term], field: int, equation: int, rows: int) -> np.ndarray:
    """Return the sum of the terms' largest diagonal entries over time, in one block."""
    total = np.zeros(rows)
    for term in (term for term in terms if term.is_in(field, equation)):
        has_diagonal = term.entries.diagonal >= 0
        values = term.values if term.entries.is_diagonal else term.values[term.entries.diagonal[has_diagonal]]
        total[has_diagonal] += term.factor * (np.max if term.factor > 0 else np.min)(values, axis=1, initial=0).astype(
            float
        )
    return total
