"""Bounds on state and control together, by a primal-dual interior-point method.

A few bounded controls must then hold the state at a few points, and sets of active bounds flip without end. Here each
bound has a slack and a multiplier, which stay positive while their product is brought down.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..common.errors import ConvergenceError
from ..system.layout import ADJOINT, CONTROL, STATE
from ..system.varying import Term
from .bounds import FEASIBLE, ControlBox, StateBox
from .newton import Curvature, Newton, NewtonTerm

#: A step goes at most this part of the way to a zero slack or multiplier.
REACH = 0.99
#: A full step aims at this part of the products.
CENTRING = 0.1
#: The bounds cannot be met if steps are short, and multipliers this many times larger have not halved the excess.
FUTILE_RISE = 1e3
#: The state's barrier grows at most this many times stiffer than at the start, for the multigrid's sake.
STIFFEST = 1e6
#: The multipliers start this many times above their estimate. Too large costs a step or two, too small many.
START = 10


class _Barrier:
    """The slacks and multipliers of the finite bounds on one field, at `places` in the array (row, level)."""

    def __init__(self, box: ControlBox | StateBox, field: int, values: np.ndarray, size: float, force: float) -> None:
        self.rows, self.field, self.comm = box.rows, field, box.system.comm
        self.weights = np.outer(box.mass, box.system.weights.control)
        bounds = np.stack([np.broadcast_to(side, self.weights.shape) for side in (box.lower, box.upper)])
        sides, self.places = np.nonzero(np.isfinite(bounds.reshape(2, -1)))
        self.bound, self.sign = bounds[np.isfinite(bounds)], 2.0 * sides - 1
        self.slack = np.maximum(size, -self.excess(values))
        self.multiplier, self.ratio = size * force / self.slack, force / size
        self.slack_change = self.multiplier_change = np.zeros(len(self.places))
        self.count = max(1, self.comm.allreduce(len(self.places)))

    def of(self, fields: np.ndarray) -> np.ndarray:
        return np.asarray(self.sign * fields[self.rows, self.field].ravel()[self.places])

    def excess(self, fields: np.ndarray) -> np.ndarray:
        return np.asarray(self.of(fields) - self.sign * self.bound)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Add up the two sides, as (row, level)."""
        return np.bincount(self.places, values, self.weights.size).reshape(self.weights.shape)

    def advance(self, length: float) -> None:
        self.slack = self.slack + length * self.slack_change
        self.multiplier = self.multiplier + length * self.multiplier_change

    def linearise(self, fields: np.ndarray, centring: float, stiffest: float) -> None:
        """A step then changes the multiplier by `stiffness` · (`gap` + its change of the excess)."""
        self.product = self.comm.allreduce(self.slack @ self.multiplier) / self.count
        self.aim = centring * self.product / self.multiplier
        self.gap = self.excess(fields) + self.aim
        self.stiffness = 1 / (self.slack / self.multiplier + 1 / stiffest)

    def follow(self, step: np.ndarray) -> float:
        """Note the changes, and return the longest step."""
        self.multiplier_change = self.stiffness * (self.gap + self.of(step))
        relative = self.multiplier_change / self.multiplier
        self.slack_change = self.aim - self.slack * (1 + relative)
        fall = -min(relative.min(initial=0), (self.slack_change / self.slack).min(initial=0))
        return float(REACH / max(REACH, self.comm.allreduce(fall, op=MPI.MAX)))


class InteriorPoint(NewtonTerm):
    """Takes the place of both boxes."""

    name = "control_bounds and state_bounds"

    def __init__(self, control: ControlBox, state: StateBox) -> None:
        self.system, self._boxes, self.is_settled = control.system, (control, state), False
        self._length, self._history = 0.0, list[tuple[float, float]]()
        #: The control's and the state's, once `start` has found their sizes.
        self._barriers: list[_Barrier] = []

    def start(self, newton: Newton, is_guess: bool) -> None:
        """Find the sizes of the fields and of the multipliers, from the answers to the data and to the bounds."""
        system, (control, state) = self.system, self._boxes
        assert system.response is not None
        control.start(newton, is_guess)
        newton.restart()
        sizes = []
        for response in (0, 1):
            system.response[system.controlled] = response
            newton.linearise()
            newton.residual.copy(newton.step)
            newton.krylov.respond(newton.step)
            newton.step.axpy(1, newton.x)
            sizes.append(system.field_sizes(newton.step))
        unit = state.answer(newton, STATE)
        size = max(sizes[1][STATE], state.least_size()) or 1
        force = size / (unit[STATE] or 1)
        adjoint = max(sizes[0][ADJOINT], force * unit[ADJOINT], control.least_size()) or 1
        width = min(control.widest(), max(sizes[1][CONTROL], force * unit[ADJOINT], control.least_size())) or adjoint
        fields = system.layout.read(newton.x)
        self._barriers = [
            _Barrier(control, CONTROL, fields, width, START * adjoint),
            _Barrier(state, STATE, fields, size, START * force),
        ]

    def add_residual(self, x: PETSc.Vec, residual: PETSc.Vec, length: float) -> None:
        """Add the multipliers."""
        self._length = length
        with self.system.layout.write(residual) as fields:
            for each in self._barriers:
                multiplier = each.multiplier + length * each.multiplier_change
                fields[each.rows, each.field] -= each.weights * each.spread(each.sign * multiplier)

    def project(self, newton: Newton) -> None:
        """Add the multipliers' changes, as far as they measure the distance from the solution."""
        system, (control, state) = self.system, self._barriers
        assert system.response is not None
        fields, centring = system.layout.read(newton.x), max(CENTRING, (1 - self._length) ** 2 * 0.8)
        for each in (control, state):
            each.advance(self._length)
        control.linearise(fields, centring, np.inf)
        state.linearise(fields, centring, STIFFEST * state.ratio)
        response = system.response[control.rows] = 1 / (1 + control.spread(control.stiffness))
        with system.layout.write(newton.residual) as residual:
            change = control.weights * control.spread(control.sign * control.stiffness * control.gap)
            residual[control.rows, CONTROL] = response * (residual[control.rows, CONTROL] - change)
        self._add_change(newton.residual, np.minimum(state.stiffness, state.ratio))
        excess, multiplier = (
            system.comm.allreduce(values.max(initial=0), op=MPI.MAX)
            for values in (state.excess(fields), state.multiplier)
        )
        self.is_settled = excess <= FEASIBLE * system.field_sizes(newton.x)[STATE]
        self._history.append((multiplier, excess))
        earlier = [before for each, before in self._history if FUTILE_RISE * each <= multiplier]
        if not self.is_settled and earlier and earlier[-1] < 2 * excess < 4 * earlier[-1] and self._length < 0.1:
            raise ConvergenceError(f"state_bounds cannot be met. {self.explain(newton)}")

    def _add_change(self, residual: PETSc.Vec, stiffness: np.ndarray) -> None:
        _, state = self._barriers
        with self.system.layout.write(residual) as fields:
            fields[state.rows, STATE] -= state.weights * state.spread(state.sign * stiffness * state.gap)

    def complete(self, residual: PETSc.Vec) -> None:
        """Add the rest of the changes, which stays as large as the multipliers themselves."""
        _, state = self._barriers
        self._add_change(residual, np.maximum(state.stiffness - state.ratio, 0))

    def derivative(self, curvature: Curvature) -> list[Term]:
        """Return the state's barrier. The control's is in the system's response."""
        if not self._barriers:
            return []
        _, state = self._barriers
        values = state.weights * state.spread(state.stiffness)
        return [Term(self._boxes[1].entries, values, STATE, STATE, is_penalty=True)]

    def follow(self, step: PETSc.Vec) -> float:
        """Keep slacks and multipliers positive."""
        return min(each.follow(self.system.layout.read(step)) for each in self._barriers)

    def finish(self, newton: Newton) -> None:
        """Put the control exactly on the bounds that hold."""
        self._boxes[0].finish(newton)

    def explain(self, newton: Newton) -> str:
        """Say where the state is furthest out of bounds."""
        return "" if self.is_settled else self._boxes[1].furthest(newton)


def combined(terms: list[NewtonTerm]) -> list[NewtonTerm]:
    """Return the terms with one `InteriorPoint` for the two boxes, if both are there."""
    match terms:
        case [*others, ControlBox() as control, StateBox() as state]:
            return [*others, InteriorPoint(control, state)]
    return terms
