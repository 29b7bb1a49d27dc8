"""A model's summands, sorted by what the all-at-once solver does with them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from mpi4py import MPI

from ...common.collective import raised_everywhere
from ...forms.derivatives import STATE, Block
from ...model import checks
from ...model.posing import Posing
from ...stepping.model import Model
from ...stepping.sums import Summand
from ...stepping.terms import WHEN, Inputs
from ...stepping.tracks import FormTerm, Track
from ...time.steps import Instant

#: The components of a matrix's rows and columns.
Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Part:
    """A summand that comes from the argument with a `name`. The members `across` share its steps."""

    name: str
    term: FormTerm
    weights: np.ndarray
    fraction: float
    inputs: Inputs
    stores: bool
    track: Track | None
    across: MPI.Comm

    def of(self, term: FormTerm) -> "Part":
        """Return the part that has another term in the same places."""
        return replace(self, term=term)

    @cached_property
    def derivative(self) -> "Part | None":
        """Its derivative by the state, unless that is plainly zero."""
        slope = self.term.derivative(STATE)
        is_zero = not self.anywhere(slope is not None)
        return None if is_zero else self.of(self.term.derivative_or_zero(STATE))

    @cached_property
    def blocks(self) -> set[Block]:
        """What its terms are like, in any step."""
        return set().union(*self.across.allgather(set(self.term.blocks)))

    @property
    def pairs(self) -> set[Pair]:
        """The blocks in which a matrix has any terms."""
        return {(each.row, each.column) for each in self.blocks}

    @cached_property
    def is_steady(self) -> bool:
        """Whether its data are the same in all steps."""
        return not self.anywhere(not self.term.has_steady_data)

    @cached_property
    def has_kinks(self) -> bool:
        """Whether it has any that can be rounded."""
        return self.anywhere(self.term.has_kinks)

    @cached_property
    def is_affine(self) -> bool:
        """Whether a vector is affine in the state."""
        jacobian = self.derivative
        is_curved = jacobian is not None and any(each.reads_state for each in jacobian.blocks)
        return not self.anywhere(self.term.is_piecewise) and not is_curved

    def anywhere(self, holds: bool) -> bool:
        """Return whether something holds for any member."""
        return bool(self.across.allreduce(holds, op=MPI.LOR))

    def at(self, node: int, state: np.ndarray) -> np.ndarray:
        """Return its term at one node, without the weight."""
        return self.term.at(node, state, self.inputs).copy()

    def at_start(self, start: Instant) -> "Part":
        """Return the part whose first node has the data at t₀. Its term must be its track's own."""
        if self.track is None:
            return self
        return replace(self, term=self.track.over([start]), inputs=self.inputs | {WHEN: [start, start]})

    def instants(self, steps: Iterable[int]) -> list[Instant]:
        """Return the instants of its data in some steps."""
        when = self.inputs.get(WHEN)
        return [when[step] if when else Instant(step, 1.0, 0.0) for step in steps]

    def over(
        self,
        steps: range,
        fields: Mapping[str, np.ndarray],
        factor: float = 1.0,
        dtype: type = np.float64,
        chosen: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return it as (entry, step), times its weights and a factor. See `FormTerm.over_time`."""
        weights = factor * self.weights[steps.start : steps.stop]
        counted = np.flatnonzero(weights)
        if len(counted) == len(steps):
            return self.term.over_time(self.instants(steps), fields, weights, dtype, chosen)
        fields = {name: each if each.ndim == 1 else each[:, counted] for name, each in fields.items()}
        some = self.term.over_time(self.instants(steps.start + counted), fields, weights[counted], dtype, chosen)
        found: np.ndarray = np.zeros((len(some), len(steps)), dtype)
        found[:, counted] = some
        return found


class Parts:
    """The parts of a posed `model`.

    Attributes
    ----------
    affine, laws
        The parts of the equation that are affine in the state, and the others. A nonlinear E is there only at the ends.
    running, terminal
        The misfits' gradients, which are affine.
    misfits, costs
        J's integrals by name: those that the targets give, and the others.
    """

    def __init__(self, posing: Posing, model: Model) -> None:
        self.posing = posing
        self.model = model
        self.assembled = assembled = posing.assembled(posing.present)
        self._across = posing.samples.members.across
        names = assembled.equation.names
        own_rows = [None, posing.rows.differential, posing.rows.free]
        equation = [
            self.part(names[id(each.term)], each)
            for each in model.equation.summands
            if any(each.rows is rows for rows in own_rows)
        ]
        self.affine = [each for each in equation if each.is_affine]
        self.laws = [each for each in equation if not each.is_affine and each.fraction]
        with raised_everywhere(self._across):
            running, terminal = assembled.costs.misfit_gradients(model.grid)
        self.running = [self.part("target", each) for each in running]
        self.terminal = [self.part("terminal_target", each) for each in terminal]
        integrals = {
            name: [self.part(name.replace(" ", "_"), each) for each in cost.summands]
            for name, cost in model.costs.items()
        }
        self.misfits = {name: integrals[name] for name in ("tracking", "terminal") if name in integrals}
        self.costs = {name: some for name, some in integrals.items() if name not in (*self.misfits, "control")}

    def part(self, name: str, summand: Summand) -> Part:
        """Return a summand that is a form as a part."""
        term, weights, fraction, _, inputs = self.model.equation.bind(summand)
        return Part(name, cast(FormTerm, term), weights, fraction, inputs, summand.stores, summand.track, self._across)

    def require_finite(self, *arrays: np.ndarray) -> None:
        """Name the argument at fault, unless all ranks' arrays are finite."""
        posing = self.posing
        if posing.statement.members.whole.allreduce(np.isfinite(sum(each.sum() for each in arrays)), op=MPI.LAND):
            return
        with raised_everywhere(self._across):
            checks.blame_data(posing, self.model, posing.present)
        raise ValueError("The data are so large that they overflow; use other units.")
