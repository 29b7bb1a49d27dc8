"""Sequential quadratic programming on the amplitudes.

The plant gives the state and the gradient exactly, and the model the Hessian and the rows of the state's bounds. For
a linear plant that is the same at all times the model is exact too, and the second program only confirms the first.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...common.collective import on_root
from ...common.errors import ConvergenceError
from ...system.layout import ADJOINT, STATE
from ...system.stopping import FIELD_TOLERANCE
from ..bounds import FEASIBLE, StateBox
from ..newton import Curvature
from .dials import Dials
from .limits import Limits
from .plant import Plant
from .program import Program
from .responses import Responses

MOST_STEPS, SHORTEST_STEP = 60, 1e-3
#: A step is at most this many times the amplitudes' size. If several in a row are that long, J has no minimum.
LONGEST_STEP, MOST_LONG_STEPS = 1e4, 4
#: A fall of J by this fraction is rounding. Where J is that flat, the amplitudes are left as they are.
FLAT = 1e-13
#: The basis grows if the state's change differs from the model's by more than this fraction.
FORESEEN = 1e-4


@dataclass
class Proposal:
    """A step, its size beside the amplitudes', how much J should fall, and the state's excess after it."""

    step: np.ndarray
    sizes: np.ndarray
    length: float
    fall: float
    is_flat: bool
    excess: float


class SQP:
    """One solve.

    Attributes
    ----------
    amplitudes
        As (step, actuator).
    steps
        How many it has taken.
    """

    def __init__(self, plant: Plant, dials: Dials, box: StateBox | None, guess: np.ndarray) -> None:
        self.plant, self.dials, self._comm = plant, dials, plant.system.comm
        self.limits, self.amplitudes, self.steps = Limits(box, self._comm), dials.admissible(guess), 0
        self._held: tuple[np.ndarray, np.ndarray] | None = None
        self._shortest = np.inf
        plant.set_amplitudes(self.amplitudes)
        if not plant.settle(self.limits.forces()):
            raise self._failure("the state could not be found for the first amplitudes")

    def solve(self, responses: Responses) -> None:
        """Step until the amplitudes have five digits, or J is flat."""
        plant, self._responses, long_steps = self.plant, responses, 0
        while self.steps < MOST_STEPS and plant.krylov.iterations < plant.krylov.most_iterations:
            with PETSc.Log.Event("OCPResponses"):
                responses.linearise(plant.nonlinearity.derivative(Curvature.ALL) if plant.nonlinearity else [])
            self._violation = self.limits.violation(plant.field(STATE))
            self._size = max(plant.largest(plant.x), self._violation)
            is_feasible = self._violation <= FEASIBLE * self._size
            with PETSc.Log.Event("OCPProgram"):
                proposal = self._propose()
            if not is_feasible and proposal.excess > 0.999 * self._violation and self.limits.box:
                raise ConvergenceError(f"state_bounds cannot be met. {self.limits.box.furthest(plant)}")
            if self.steps and is_feasible and (proposal.length <= FIELD_TOLERANCE or proposal.is_flat):
                return plant.polish(self.limits.forces())
            if (long_steps := (long_steps + 1) * (proposal.length > 0.99 * LONGEST_STEP)) >= MOST_LONG_STEPS:
                raise ValueError("J falls without end as the actuators grow; give them bounds, or raise gamma.")
            self._take(proposal)
            self.steps += 1
            plant.krylov.announce(f"Newton step {self.steps}")
        raise self._failure("the amplitudes still change")

    def _units(self, gradient: np.ndarray, hessian: np.ndarray) -> tuple[np.ndarray, float]:
        """Return a size for each actuator's amplitudes, and one for a step's share of J, in whatever units."""
        amplitudes, (lower, upper), count = self.amplitudes, self.dials.reachable, gradient.shape[1]
        slope = abs(gradient).max(axis=0)
        curvature = np.array([abs(hessian[i::count, i::count]).sum(axis=1).max() for i in range(count)])
        with np.errstate(divide="ignore", invalid="ignore"):
            # What moves the state by its own size, and what J calls for.
            moving = np.fmin(self._size / self._gains(), (upper - lower).max(axis=0))
            moving[moving == 0] = np.inf
            called = np.clip(
                amplitudes - np.nan_to_num(gradient / curvature, posinf=np.inf, neginf=-np.inf), lower, upper
            )
            known = np.maximum(abs(amplitudes), np.fmin(abs(called - amplitudes), moving)).max(axis=0)
            known, mending = (np.nan_to_num(each, posinf=0) for each in (known, moving * self._violation / self._size))
            costs = [slope * size + curvature * size**2 for size in (known, mending)]
            unit = max(costs[0].max(), min(costs[1][costs[1] > 0], default=0))
            alike = np.fmin(np.fmin(unit / slope, np.sqrt(unit / curvature)), moving) if unit else moving
        sizes = np.maximum(abs(amplitudes).max(axis=0), np.where(np.isfinite(alike), alike, 0))
        sizes[sizes == 0] = 1
        return sizes, float(unit or (slope * sizes + curvature * sizes**2).max() or 1)

    def _gains(self) -> np.ndarray:
        """Return how far a lasting unit amplitude of each actuator moves the bounded state, on average over time."""
        model, box = self._responses.model, self.limits.box
        if box is None:
            return np.zeros(model.inputs)
        means = model.respond(np.broadcast_to(np.eye(model.inputs), (model.levels, model.inputs, model.inputs)))
        gains = abs(means.mean(axis=0).T @ self._responses.basis.shapes[:, box.rows]).max(axis=1, initial=0)
        self._comm.Allreduce(MPI.IN_PLACE, gains, op=MPI.MAX)
        return np.asarray(gains)

    def _propose(self) -> Proposal:
        """Solve the quadratic program, with more of the state's bounds until the model breaks none."""
        plant, dials, responses, limits, now = self.plant, self.dials, self._responses, self.limits, self.amplitudes
        # The model makes up for what the adjoint's equation lacks.
        lacking = responses.pull(plant.system.layout.read(plant.residual)[:, STATE])
        gradient, hessian = dials.gradient(now) + plant.sensitivity() - lacking, responses.hessian + dials.hessian
        sizes, unit = self._comm.bcast(self._units(gradient, hessian))
        scale, size, (ramps, most) = np.tile(sizes, len(now)), self._size or 1.0, dials.ramps()
        ramp_scale, changes = abs(ramps) @ scale / 2, ramps @ now.ravel()
        lower, upper = (
            np.clip((side - now) / sizes, -LONGEST_STEP, LONGEST_STEP) for side in (dials.lower, dials.upper)
        )
        program = Program(
            scale[:, None] / unit * hessian * scale,
            scale * gradient.ravel() / unit,
            (lower.ravel(), upper.ravel()),
            ramps.toarray(),
            ((-most - changes) / ramp_scale, (most - changes) / ramp_scale),
        )
        if plant.nonlinearity and self._comm.rank == 0:
            program.make_convex(self._held)
        state, allowed = plant.field(STATE), FEASIBLE / 10
        if limits.box:
            limits.add_broken(state[limits.box.rows], allowed * size)
        while True:
            rows, room = limits.linearised(responses, state)
            answer = on_root(self._comm, partial(program.solve, rows * scale / size, room / size, allowed))
            step = answer.step.reshape(now.shape) * sizes
            if limits.box is None or not limits.add_broken(
                state[limits.box.rows] + responses.state(step, limits.box.rows), (allowed + answer.excess) * size
            ):
                break
        self._held, limits.multipliers = answer.held, answer.multipliers * unit / size
        fall = self._comm.bcast(-answer.step @ (program.gradient + program.hessian @ answer.step / 2))
        is_flat = abs(fall) <= FLAT * len(now) + answer.gap
        return Proposal(step, sizes, abs(answer.step).max(), fall * unit, is_flat, answer.excess * size)

    def _take(self, proposal: Proposal) -> None:
        """Step as far as J falls, with a price on the state's excess."""
        plant, dials, layout, before = self.plant, self.dials, self.plant.system.layout, self.amplitudes
        price, start, length = 2 * self.limits.multipliers.sum(), plant.x.copy(), 1.0

        def merit() -> float:
            excess = self.limits.violation(plant.field(STATE))
            return plant.cost() + sum(dials.parts(self.amplitudes).values()) + price * excess

        # Steps that keep halving converge, and soon gain less than the merit's errors.
        is_safe = self.steps > 0 and proposal.length <= self._shortest / 2 or proposal.is_flat
        first, fall = 0.0 if is_safe else merit(), proposal.fall + price * (self._violation - proposal.excess)
        while True:
            self.amplitudes = dials.admissible(before + length * proposal.step, 1e-9 * proposal.sizes)
            foreseen = self._responses.state(self.amplitudes - before)
            start.copy(plant.x)
            with layout.write(plant.x) as fields:
                fields[:, STATE] += foreseen
            plant.set_amplitudes(self.amplitudes)
            is_settled = plant.settle(self.limits.forces())
            if is_settled and (is_safe or merit() <= first - 1e-4 * length * fall + 1e-9 * abs(first)):
                break
            if (length := length / 3) < SHORTEST_STEP:
                if is_settled:
                    break
                raise self._failure("the state could not be found for the next amplitudes")
        self._shortest = min(self._shortest, proposal.length)
        changes = [plant.field(field) - layout.read(start)[:, field] for field in (STATE, ADJOINT)]
        start.destroy()
        error, size = (self._responses.basis.norms(each).max() for each in (changes[STATE] - foreseen, foreseen))
        if error > FORESEEN * size and self.steps + (not self._responses.model.is_steady) > 0:
            self._responses.enrich(changes)

    def _failure(self, finding: str) -> ConvergenceError:
        plant = self.plant
        reason = plant.nonlinearity.explain(plant) if plant.nonlinearity else ""
        return ConvergenceError(
            f"The solve with actuators did not converge: after {self.steps} Newton steps and "
            f"{plant.krylov.iterations} iterations {finding}. {reason or 'Raise ksp_max_it or gamma.'}"
        )
