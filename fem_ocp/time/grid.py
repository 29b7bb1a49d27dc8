"""The nodes in time at which a scheme has states, and where its terms are placed among them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .schemes import Rule, Scheme
from .steps import Instant, Steps, SubSteps

#: A sub-step's share of its step is rounded to this many bits, so that equal shares give equal matrices.
SHARE_BITS = 36


class Placement(NamedTuple):
    """By node, a term's `weights` and the `instants` of its data. Its state lies a `fraction` on from the last node."""

    weights: np.ndarray
    fraction: float
    instants: list[Instant]


class Places(NamedTuple):
    """Some states, each a `fraction` of the way to a `node` from the one before, and their `times`."""

    node: np.ndarray
    fraction: np.ndarray
    times: np.ndarray

    def of(self, values: np.ndarray) -> np.ndarray:
        """Return the values at these places, from values (node, …)."""
        after = values[self.node]
        if (self.fraction == 1).all():
            return np.asarray(after)
        before = values[self.node - 1]
        return np.asarray(after + ((self.fraction - 1) * (after - before).T).T)


def rounded_share(share: np.ndarray | float) -> np.ndarray:
    """Return a sub-step's share of its step, without the rounding errors of its ends."""
    mantissa, exponent = np.frexp(share)
    return np.asarray(np.ldexp(np.round(np.ldexp(mantissa, SHARE_BITS)), exponent - SHARE_BITS))


class Grid:
    """A scheme's nodes on some sub-steps, by default the whole steps. Node 0 is where the first sub-step starts.

    Attributes
    ----------
    size
        The number of nodes.
    step, fraction, times
        By node, its step, how far through that it lies, and its time. Node 0 counts with the first sub-step.
    lengths
        By node, the length of its sub-step; zero for node 0.
    ends
        Node 0, and the nodes at which sub-steps end.
    """

    def __init__(self, scheme: Scheme, steps: Steps, sub_steps: SubSteps | None = None) -> None:
        self.scheme = scheme
        self.steps = steps
        self.sub_steps = parts = SubSteps.whole(steps.count) if sub_steps is None else sub_steps
        stages = len(scheme.nodes)
        self.size = 1 + stages * len(parts)
        self.ends = np.arange(0, self.size, stages)
        self.step = np.append(parts.step[0], np.repeat(parts.step, stages))
        shares = parts.end - parts.start
        fractions = parts.start[:, None] + np.outer(shares, scheme.nodes)
        fractions[:, -1] = parts.end
        self.fraction = np.append(parts.start[0], fractions)
        starts, stops = steps.times[self.step - 1], steps.times[self.step]
        self.times = np.where(self.fraction == 1, stops, starts + self.fraction * (stops - starts))
        self.lengths = np.append(0, np.repeat(rounded_share(shares) * steps.lengths[parts.step - 1], stages))
        self._instants: dict[float, list[Instant]] = {}

    def on(self, sub_steps: SubSteps) -> "Grid":
        """Return the grid on other sub-steps of the same steps."""
        return Grid(self.scheme, self.steps, sub_steps)

    @cached_property
    def reported(self) -> np.ndarray:
        """The nodes at t₀ … t_N."""
        return np.append(0, np.flatnonzero(self.fraction == 1))

    @cached_property
    def stage_starts(self) -> np.ndarray:
        """The first node of each step."""
        return np.flatnonzero(np.diff(self.step, prepend=0))

    @cached_property
    def is_first(self) -> np.ndarray:
        """By node, one for node 0 and otherwise zero."""
        return 1.0 * (np.arange(self.size) == 0)

    @cached_property
    def is_last(self) -> np.ndarray:
        """By node, one at T and otherwise zero."""
        return 1.0 * ((self.step == self.steps.count) & (self.fraction == 1))

    def by_nodes(self, weights: tuple[float, ...]) -> np.ndarray:
        """Return a number for each node from one for each node of a sub-step. Node 0 gets zero."""
        return np.append(0, np.tile(weights, len(self.sub_steps)))

    @cached_property
    def matrix_kinds(self) -> list[float]:
        """By node, a key that nodes share if a factorisation for one may serve the other."""
        weights = self.by_nodes(self.scheme.fluxes[0].weights)
        return (weights * self.lengths if self.scheme.is_adaptive else weights).tolist()

    @cached_property
    def alike(self) -> tuple[np.ndarray, np.ndarray]:
        """One node for each length of sub-step and place in it, and by node the number of the one that it is like."""
        places = self.by_nodes(tuple(range(len(self.scheme.nodes))))
        _, chosen, numbers = np.unique(
            np.column_stack([self.lengths, places]), return_index=True, return_inverse=True, axis=0
        )
        return chosen, numbers.ravel()

    def interpolated(self, values: np.ndarray, other: "Grid") -> np.ndarray:
        """Return values (node, …) at another grid's nodes, taking them to be linear in between."""
        mine, theirs = self.step + self.fraction, other.step + other.fraction
        node = np.clip(np.searchsorted(mine, theirs), 1, self.size - 1)
        fraction = (theirs - mine[node - 1]) / (mine[node] - mine[node - 1])
        return Places(node, fraction, other.times).of(values)

    def instants(self, data: float = 1.0) -> list[Instant]:
        """Return by node the instant at a fraction of the way from the last node. Node 0 has its own."""
        if data not in self._instants:
            self._instants[data] = self._find_instants(data)
        return self._instants[data]

    def _find_instants(self, data: float) -> list[Instant]:
        if data == 1:
            rows = zip(self.step.tolist(), self.fraction.tolist(), self.times.tolist(), self._sides(), strict=True)
            return [Instant(*row) for row in rows]
        own = self.instants()
        if data == 0:
            return [own[0], *own[:-1]]
        return [own[0], *map(self.steps.middle, self.step[1:].tolist())]

    def _sides(self) -> list[int]:
        """Return from which side each node sees a jump. A scheme with one node to a step reads the time itself."""
        nodes = self.scheme.nodes
        if len(nodes) == 1:
            return [0] * self.size
        return [1, *[{0: 1, 1: -1}.get(each, 0) for each in nodes] * len(self.sub_steps)]  # type: ignore[call-overload]

    def placed(self, rule: Rule) -> Placement:
        """Return the placement of a term that follows a rule."""
        return Placement(self.by_nodes(rule.weights) * self.lengths, rule.state, self.instants(rule.data))

    def placed_by_means(self, means: list[list[tuple[float, Instant]]]) -> list[Placement]:
        """Return the placements of a term that acts by its mean, given as weights and instants for each step."""
        whole = self.placed(self.scheme.fluxes[0])
        found = []
        for number in range(max(map(len, means))):
            points = [(0.0, each[0][1]) if number >= len(each) else each[number] for each in means]
            weights, instants = zip(*(points[step - 1] for step in self.step.tolist()), strict=True)
            found.append(Placement(whole.weights * weights, whole.fraction, list(instants)))
        return found

    @cached_property
    def integral(self) -> Placement:
        """The placement of J's running integrals."""
        placement = self.placed(self.scheme.integral)
        if self.scheme.counts_last_step:
            return placement
        return placement._replace(weights=placement.weights * (self.step < self.steps.count))

    def places(self, nodes: np.ndarray, fraction: float = 1.0) -> Places:
        """Return the places a fraction of the way to some nodes."""
        fractions = np.full(len(nodes), fraction)
        return Places(nodes, fractions, Places(nodes, fractions, self.times).of(self.times))

    @cached_property
    def standing(self) -> Places:
        """The places at which the state stands for each step."""
        return self.places(self.reported[1:], self.scheme.standing)

    def limited(self, is_periodic: bool, nodes: np.ndarray | None = None) -> Places:
        """Return the places at which hard limits hold: any steps' middles, and some nodes or the sub-steps' ends.

        A start may break the limits, so unless it `is_periodic` they hold from t₁ on.
        """
        nodes = self.ends if nodes is None else nodes
        found = self.places(nodes[nodes >= (1 if is_periodic and self.scheme.is_adaptive else self.reported[1])])
        return Places(*map(np.append, self.standing, found)) if self.scheme.is_centred else found

    def at_reports(self, by_step: np.ndarray) -> np.ndarray:
        """Return values at t₀ … t_N from those (step, …) that stand for the steps."""
        values = np.concatenate([by_step[:1], by_step])
        if self.scheme.is_centred:
            values[1:-1] = (by_step[:-1] + by_step[1:]) / 2
        return values

    def adjoint_at_reports(self, multipliers: np.ndarray) -> np.ndarray:
        """Return the adjoint at t₀ … t_N from the multipliers of the nodes' equations."""
        if not self.scheme.is_adaptive:
            return self.at_reports(multipliers[self.reported[1:]])
        # A sub-step's first multiplier is the adjoint at its start, and its second that a stage before its end.
        stage, _ = self.scheme.nodes
        at_end = (multipliers[-1] - stage * multipliers[-2]) / (1 - stage)
        return np.vstack([multipliers[self.reported[:-1] + 1], at_end])

    def interpolation(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes (time, node) of the sub-steps in which some times lie, with weights for the state there.

        The first node is the sub-step's start. The weights are of second order, or linear for a fixed scheme.
        """
        step, fraction = self.steps.locate(times)
        parts = self.sub_steps
        which = np.minimum(np.searchsorted(parts.step + parts.end, step + fraction * (1 - 1e-12)), len(parts) - 1)
        which = np.maximum(which, np.searchsorted(parts.step, step))
        way = np.clip((fraction - parts.start[which]) / (parts.end - parts.start)[which], 0, 1).round(12)
        if not self.scheme.is_adaptive:
            return self.ends[which + 1, None] + [-1, 0], np.column_stack([1 - way, way])
        # The continuous extension: the stages' slopes have weights that integrate 1 and t exactly.
        stage, _ = self.scheme.nodes
        second = way * (way / 2 - stage) / (1 - stage)
        on_end = second / stage
        on_stage = (way - second - (1 - stage) * on_end) / stage
        weights = np.column_stack([1 - on_stage - on_end, on_stage, on_end]).round(14)
        return self.ends[which, None] + [0, 1, 2], weights


class Window(Grid):
    """The grid of one sub-step. It can be moved to another of the same length, with the terms that are placed on it."""

    def __init__(self, scheme: Scheme, steps: Steps, row: tuple[int, float, float]) -> None:
        super().__init__(scheme, steps, SubSteps.from_rows([row]))
        self.instants()[0] = steps.instant(1, 0.0, side=1)  # only the equations at t₀ read node 0's data

    def move(self, instants: list[Instant]) -> None:
        """Give the nodes after the first other instants."""
        own = self.instants()
        own[1:] = instants
        self.instants(0.0)[1:] = own[:-1]


def stage_instants(scheme: Scheme, steps: Steps, step: int, start: float, end: float) -> list[Instant]:
    """Return the instants of a sub-step's nodes, as a `Grid` has them."""
    inner = [steps.instant(step, start + (end - start) * each) for each in scheme.nodes[:-1]]
    return [*inner, steps.instant(step, end, side=-1)]
