"""Sequential quadratic programming on the amplitudes.

The plant gives the state and the gradient exactly, and the model the Hessian and the rows of the state's bounds. For
a linear plant that is the same at all times the model is exact too, and the plant only confirms the first step.
"""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...common.collective import on_root
from ...common.errors import ConvergenceError
from ...system.layout import ADJOINT, STATE
from ...system.stopping import FIELD_TOLERANCE, AccuracyWarning
from ..newton import Curvature
from ..state_box import FEASIBLE, StateBox
from .dials import Dials
from .limits import Limits
from .plant import Plant
from .program import Program
from .responses import Responses
from .units import Units

MOST_STEPS, SHORTEST_STEP = 60, 1e-3
#: A step is at most this many times the amplitudes' size. If several in a row are that long, J has no minimum.
LONGEST_STEP, MOST_LONG_STEPS = 1e4, 4
#: A program's answer has all its digits if it lies within this factor of the units that were chosen for it.
UNITS_RANGE = 100
#: A fall of J by this fraction is rounding. Where J is that flat, the solve ends once steps no longer halve.
FLAT = 1e-13
#: The basis grows if the state's change differs from the model's by more than this fraction.
FORESEEN = 1e-4


@dataclass
class Proposal:
    """The step that a program gives, in which the amplitudes have the units `sizes` and J has `unit`.

    Attributes
    ----------
    length
        The step's, in those units.
    fall, excess
        How much J should fall, and how far the state should be out of bounds after it.
    is_flat, is_final
        Whether that fall is rounding, and whether the step is the last if the model is right.
    """

    program: Program
    sizes: np.ndarray
    unit: float
    step: np.ndarray
    length: float
    fall: float
    excess: float
    is_flat: bool
    is_final: bool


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
        self._shortest, self._was_foreseen, self._units = np.inf, False, Units(dials)
        plant.set_amplitudes(self.amplitudes)
        if not plant.settle(self.limits.forces()):
            raise self._failure("the state could not be found for the first amplitudes")

    def solve(self, responses: Responses) -> None:
        """Step until the amplitudes have five digits, or J is flat."""
        plant, self._responses, long_steps = self.plant, responses, 0
        proposal: Proposal | None = None
        while self.steps < MOST_STEPS and plant.krylov.iterations < plant.krylov.most_iterations:
            with PETSc.Log.Event("OCPResponses"):
                responses.linearise(plant.nonlinearity.derivative(Curvature.ALL) if plant.nonlinearity else [])
            self._violation = self.limits.violation(plant.field(STATE))
            self._size = max(plant.largest(plant.x), self._violation)
            is_feasible = self._violation <= FEASIBLE * self._size
            # The model makes up for what the adjoint's equation lacks.
            lacking = responses.pull(plant.system.layout.read(plant.residual)[:, STATE])
            gradient = self.dials.gradient(self.amplitudes) + plant.sensitivity() - lacking
            if is_feasible and (not gradient.any() or proposal and self._is_confirmed(proposal, gradient)):
                return plant.polish(self.limits.forces())
            with PETSc.Log.Event("OCPProgram"):
                proposal = self._propose(gradient)
            if not is_feasible and proposal.excess > 0.999 * self._violation and self.limits.box:
                raise ConvergenceError(f"state_bounds cannot be met. {self.limits.box.furthest(plant)}")
            has_stalled = proposal.is_flat and proposal.length > self._shortest / 2
            if is_feasible and (proposal.length <= FIELD_TOLERANCE or has_stalled):
                self._warn_if_unresolved(proposal)
                return plant.polish(self.limits.forces())
            if (long_steps := (long_steps + 1) * (proposal.length > 0.99 * LONGEST_STEP)) >= MOST_LONG_STEPS:
                raise ValueError("J falls without end as the actuators grow; give them bounds, or raise gamma.")
            self._take(proposal)
            self.steps += 1
            plant.krylov.announce(f"Newton step {self.steps}")
        raise self._failure("the amplitudes still change")

    def _objective(self) -> float:
        return self.plant.cost() + sum(self.dials.parts(self.amplitudes).values())

    def _warn_if_unresolved(self, proposal: Proposal) -> None:
        """Amplitudes that cancel each other's effects can be so large that J is flat only to their rounding."""
        rounding = FLAT * len(self.amplitudes) * proposal.unit
        if proposal.length > FIELD_TOLERANCE and rounding > FIELD_TOLERANCE * abs(self._objective()) > 0:
            warnings.warn(
                f"Amplitudes of {abs(self.amplitudes).max():.1e} nearly cancel, and J may lie {rounding:.0e} or more "
                "above its minimum. Raise gamma, or give the actuators bounds or a rate_weight.",
                AccuracyWarning,
                stacklevel=2,
            )

    def _gains(self) -> np.ndarray:
        """Return how far a lasting unit amplitude of each actuator moves the bounded state, on average over time."""
        model, box = self._responses.model, self.limits.box
        if box is None:
            return np.zeros(model.inputs)
        means = model.respond(np.broadcast_to(np.eye(model.inputs), (model.levels, model.inputs, model.inputs)))
        gains = abs(means.mean(axis=0).T @ self._responses.basis.shapes[:, box.rows]).max(axis=1, initial=0)
        self._comm.Allreduce(MPI.IN_PLACE, gains, op=MPI.MAX)
        return np.asarray(gains)

    def _is_confirmed(self, last: Proposal, gradient: np.ndarray) -> bool:
        """Whether the last step has ended so nearly as its program foresaw that another would give the same."""
        if not (self._was_foreseen and last.is_final):
            return False
        scaled = np.tile(last.sizes, len(gradient)) * gradient.ravel() / last.unit
        return on_root(self._comm, partial(last.program.shift, last.step / last.sizes, scaled)) <= FIELD_TOLERANCE

    def _propose(self, gradient: np.ndarray) -> Proposal:
        """Solve the quadratic program, with more of the state's bounds until the model breaks none."""
        plant, dials, responses, limits, now = self.plant, self.dials, self._responses, self.limits, self.amplitudes
        hessian = responses.hessian + dials.hessian
        size = self._size or 1.0
        effects = self._gains() / self._size if self._size else np.zeros(now.shape[1])
        sizes, unit = self._comm.bcast(self._units.choose(now, gradient, hessian, effects, self._violation / size))
        scale, (ramps, most) = np.tile(sizes, len(now)), dials.ramps()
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
        is_flat, length = abs(fall) <= FLAT * len(now) + answer.gap, abs(answer.step).max()
        suits_units = 1 / UNITS_RANGE <= abs((now + step) / sizes).max() <= UNITS_RANGE
        is_final = answer.is_accurate and suits_units and not plant.nonlinearity
        return Proposal(program, sizes, unit, step, length, fall * unit, answer.excess * size, is_flat, is_final)

    def _take(self, proposal: Proposal) -> None:
        """Step as far as J falls, with a price on the state's excess."""
        plant, dials, layout, before = self.plant, self.dials, self.plant.system.layout, self.amplitudes
        price, start, length = 2 * self.limits.multipliers.sum(), plant.x.copy(), 1.0

        def merit() -> float:
            return self._objective() + price * self.limits.violation(plant.field(STATE))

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
        self._was_foreseen = length == 1 and error <= FEASIBLE * self._responses.basis.norms(plant.field(STATE)).max()
        if error > FORESEEN * size and not self._was_foreseen:
            self._responses.enrich(changes)

    def _failure(self, finding: str) -> ConvergenceError:
        plant = self.plant
        reason = plant.nonlinearity.explain(plant) if plant.nonlinearity else ""
        return ConvergenceError(
            f"The solve with actuators did not converge: after {self.steps} Newton steps and "
            f"{plant.krylov.iterations} iterations {finding}. {reason or 'Raise ksp_max_it or gamma.'}"
        )
