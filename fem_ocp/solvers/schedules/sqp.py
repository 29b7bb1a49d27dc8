"""Sequential quadratic programming on the amplitudes.

The plant gives the state and the gradient exactly, and the model the Hessian and the rows of the state's bounds. For
a linear plant that is the same at all times the model is exact too, and the plant only confirms the first step.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from ...common.collective import on_root, raised_everywhere
from ...common.errors import ConvergenceError
from ...system.layout import ADJOINT, STATE
from ...system.stopping import FIELD_TOLERANCE, AccuracyWarning
from ..bounds import StateBox
from ..descent import MINUTE, MOST_STEPS, Descent, Reason, Step
from ..iterate import FEASIBLE, GAP, Curvature
from .dials import Dials
from .hessian import Hessian, Riccati
from .limits import Limits
from .model import by_levels
from .plant import FORCING, Plant
from .program import TOLERANCE, Answer, Program, Units
from .responses import ROUGH, Responses

#: The largest factor by which the Hessian is stiffened where bounds hold.
STIFFEST = 1e3
JUMPS = (
    "The state jumps where the amplitudes hardly change, so a time step has several states. Round nonlinear_form's law "
    "off, give its measure a higher degree, or take shorter steps."
)


class SQP(Descent):
    """One solve, from a plant that has been started. The merit function is J plus a price on the state's excess.

    Attributes
    ----------
    amplitudes
        As (step, actuator).
    """

    def __init__(
        self, plant: Plant, responses: Responses, dials: Dials, box: StateBox | None, amplitudes: np.ndarray
    ) -> None:
        self.plant, self.amplitudes, self._responses, self._dials = plant, amplitudes, responses, dials
        self._point, self._comm, self._limits = plant.point, plant.system.comm, Limits(box, plant.system.comm)
        self._answer: Answer | None = None
        self._largest, self._shortest, self._cuts, self._is_confirmable = 0 * amplitudes[0], np.inf, 0, False
        self._history, self._change, self._regularisation = list[tuple[float, float]](), 0.0, 0.0
        self._largest_cost = 0.0
        self._measure()

    def solve(self) -> None:
        """Step until the amplitudes have five digits, or J is flat."""
        self._start = self._point.x.copy()
        try:
            reason = self.descend(MOST_STEPS if self._point.nonlinearity else MOST_STEPS // 10)
        finally:
            self._start.destroy()
        terms, answer = self._point.nonlinearity, self._answer
        # A regularised step foresees only a part of what J can fall.
        fall = answer.fall if answer and not self._regularisation else np.inf
        is_near = terms is None or terms.is_sharp(self._spread) and fall <= GAP * self._size
        if reason is not Reason.CONVERGED and (reason is Reason.ITERATIONS or not (self._is_feasible and is_near)):
            where = self._limits.box.furthest(self._point) if self._limits.box and not self._is_feasible else ""
            raise self._point.failure("actuators", reason, self.steps, self.plant.krylov.iterations, where)
        self._warn_of_doubt(reason)
        self.plant.polish()

    @property
    def cost(self) -> tuple[float, float]:
        """J, and how much less its least may be."""
        return self._objective, self._noise + 1e-3 * GAP * self._size

    def _warn_of_doubt(self, reason: Reason) -> None:
        """Amplitudes that cancel each other's effects can be so large that J is flat only to their rounding."""
        assert self._answer is not None
        doubt = 0.0 if reason is Reason.CONVERGED else self._answer.fall + self._answer.error
        if self._point.nonlinearity is None and self._shortest > FIELD_TOLERANCE and not self._is_confirmable:
            doubt += on_root(self._comm, self._cancellation)
        if doubt > GAP * self._size > 0:
            warnings.warn(
                f"J may lie {doubt:.0e} or more above its minimum, since amplitudes of "
                f"{abs(self.amplitudes).max():.1e} nearly cancel or terms differ too much in size. Raise gamma, or "
                "give the actuators tighter bounds.",
                AccuracyWarning,
                stacklevel=2,
            )

    def _cancellation(self) -> float:
        means = self._hessian.model.each_alone(np.ones(len(self.amplitudes))) * abs(self.amplitudes).max(axis=0)
        together = (self.amplitudes * self._hessian.times(self.amplitudes)).sum()
        return float(1e-13 * max(0, abs(means * self._hessian.loads(means)).sum() - 1e3 * together))

    def _measure(self) -> None:
        """Set J, the sum of its terms' sizes, its noise, and the state's range and excess."""
        (cost, self._noise), parts, box = self.plant.cost(), self._dials.parts(self.amplitudes), self._limits.box
        self._objective, self._size = cost + sum(parts.values()), abs(cost) + sum(map(abs, parts.values()))
        # A J that falls to zero has no digits of its own.
        self._noise += 1e-13 * self._size + 1e-18 * self._largest_cost
        self._excess = box.violation(self._point) if box else 0.0
        self._spread = max(self._point.spread(), self._excess)
        self._is_feasible = self._excess <= FEASIBLE * self._spread

    def propose(self, caution: int) -> Step | Reason:
        plant, responses, terms, now = self.plant, self._responses, self._point.nonlinearity, self.amplitudes
        if plant.krylov.is_spent:
            return Reason.ITERATIONS
        with PETSc.Log.Event("OCPResponses"):
            plant.update_shapes()
            responses.linearise(terms.derivative(Curvature.ALL, self._spread, caution > 0) if terms else [])
        # The model makes up for what the adjoint's equation lacks.
        lacking = responses.pull(plant.system.layout.read(plant.residual)[:, STATE])
        gradient = self._dials.gradient(now) + plant.sensitivity() - lacking
        self._largest = np.maximum(self._largest, abs(now).max(axis=0))
        # A unit that followed an amplitude down to zero would never be met.
        sizes = np.maximum(abs(now).max(axis=0), 1e-7 * self._largest)
        if self._is_feasible and self._is_confirmable and on_root(self._comm, partial(self._confirms, gradient, sizes)):
            return Reason.CONVERGED
        self._gradient, self._is_confirmable = gradient, False
        with PETSc.Log.Event("OCPProgram"):
            answer = self._answer = self._solve_program(sizes, caution)
        self._largest_cost = max(self._largest_cost, self._units.cost)
        step = self._dials.admissible(now + answer.step, 1e-9 * self._units.amplitudes) - now
        self._length = (abs(step).max(axis=0) / np.where(sizes > 0, sizes, 1e-3 * self._units.amplitudes)).max()
        if (
            (cuts := (self._cuts + 1) * (answer.is_cut and self._is_feasible and answer.fall > self._size)) > 3
            and not terms
            and self._dials.price.any()
        ):
            raise ValueError("J falls without end as the actuators grow; give them bounds, or raise gamma.")
        self._cuts, self._restores = cuts, not self._is_feasible and answer.restores
        is_proof = self._restores and answer.error <= GAP * self._units.cost
        if is_proof and answer.excess > 0.999 * self._excess - FEASIBLE / 10 * self._spread and self._limits.box:
            raise ConvergenceError(self._limits.box.out_of_reach(self._point))
        plant.forces, self._price = self._limits.forces(answer.multipliers), 2 * answer.multipliers.sum()
        self._step, doubt = answer.step, self._noise + answer.error + self._price * FEASIBLE / 10 * self._spread
        is_short = self._length <= FIELD_TOLERANCE and answer.fall <= GAP / 10 * self._size + doubt
        is_flat = answer.fall <= doubt + 1e-12 * self._size and self._length > self._shortest / 2
        is_optimal = (
            self._is_feasible
            and (is_short or is_flat)
            and answer.error <= GAP * self._size + self._noise
            and caution < 2
        )
        is_optimal = is_optimal or self._is_feasible and self._size == 0 and answer.fall <= answer.error
        if is_optimal and terms and not terms.is_sharp(self._spread):
            self._adapt(1.0)
            return self.propose(caution)
        self._before = now, self._objective, self._excess, self._noise + min(answer.error, GAP * self._size)
        self._point.x.copy(self._start)
        gain = self._excess - answer.excess
        return Step(gain if self._restores else max(0, answer.fall + self._price * gain - doubt), is_optimal)

    def _confirms(self, gradient: np.ndarray, sizes: np.ndarray) -> bool:
        """Whether the last step has ended so nearly as its program foresaw that the same multipliers hold."""
        factors = Riccati(self._hessian)
        surprise = gradient - self._gradient - self._hessian.times(self._step)
        allowed = FIELD_TOLERANCE * np.where(sizes > 0, sizes, self._units.amplitudes)
        return factors.descent is None and bool((abs(factors.solve(surprise)) <= allowed).all())

    def _solve_program(self, sizes: np.ndarray, caution: int) -> Answer:
        """Solve it with more of the state's bounds, until the model breaks none."""
        responses, limits, box, state = self._responses, self._limits, self._limits.box, self._point.field(STATE)
        shapes, gains = responses.basis.shapes, np.full(len(sizes), np.inf)
        if box and not self._is_feasible:
            lasting = responses.model.each_alone(np.ones(len(self.amplitudes))).mean(axis=0)
            gains = np.array([self._point.largest(abs(each)) for each in lasting.T @ shapes[:, box.rows]])
        with raised_everywhere(self._comm), np.errstate(divide="ignore"):
            present = Units(sizes, self._size + self._noise / GAP, self._spread)
            solve = self._program(present, self._excess / gains, caution) if self._comm.rank == 0 else None
        self._units, self._regularisation = on_root(self._comm, lambda: (self._units, self._regularisation))
        allowed = FEASIBLE / 10 * self._spread
        if box:
            limits.add_broken(state[box.rows], allowed, len(shapes))
        while True:
            self._rows = limits.linearised(shapes, state)
            answer: Answer = on_root(self._comm, lambda: solve(*self._rows))  # type: ignore[misc]
            if box is None or not limits.add_broken(
                state[box.rows] + responses.state(answer.step, box.rows), allowed + answer.excess, len(shapes)
            ):
                return answer

    def _program(self, present: Units, mending: np.ndarray, caution: int) -> Callable[..., Answer]:
        """On one rank: choose the units, and regularise the Hessian until it is convex, as Ipopt does."""
        responses, dials, now = self._responses, self._dials, self.amplitudes
        own = dials.gamma * dials.steps[:, None] + 0 * now
        running, *on_starts = map(by_levels, (responses.running, *responses.on_starts))
        hessian = self._hessian = Hessian(responses.model, running, responses.terminal, own, on_starts, responses.mixed)
        units = self._units = Units.choose(hessian, dials, now, self._gradient, present, mending)
        proximal = units.cost / len(now) / units.amplitudes**2
        weight, factors, self._regularisation = 100.0 ** (caution - 3) * (caution > 1), None, 0.0
        if self._point.nonlinearity and not hessian.has_convex_stages():
            # The shorter the last step, the surer it is which bounds hold.
            hessian = self._stiffened(hessian, np.clip(self._spread / (100 * self._change or np.inf), 1, STIFFEST))
            while (factors := Riccati(replace(hessian, own=hessian.own + weight / 2 * proximal))).descent is not None:
                weight = self._regularisation = max(4 * weight, GAP)
            factors = Riccati(replace(hessian, own=hessian.own + weight * proximal)) if weight else factors
        return Program(replace(hessian, own=own + weight * proximal), factors, dials, now, self._gradient, units).solve

    def _stiffened(self, hessian: Hessian, factor: float) -> Hessian:
        """Return a Hessian that is stiffer where bounds held last. J need not be convex in those directions."""
        if self._answer is None or Riccati(hessian).descent is None:
            return hessian
        units, (vectors, levels, _), running = self._units, self._rows, hessian.running.copy()
        if vectors.shape[1] == running.shape[1]:
            forces = 10 * factor * self._answer.multipliers / units.state
            held = forces > 1e-6 * forces.max(initial=0)
            np.add.at(running, levels[held], np.einsum("r,ri,rj->rij", forces[held], vectors[held], vectors[held]))
        own = hessian.own + factor * self._answer.is_held * units.cost / units.amplitudes**2
        return replace(hessian, running=running, own=own)

    def escape(self) -> Step | None:
        def direction() -> np.ndarray | None:
            step = Riccati(self._stiffened(self._hessian, STIFFEST)).descent
            if step is None or (curvature := (step * self._hessian.times(step)).sum()) >= 0:
                return None
            both = np.multiply.outer([1, -1], step * np.sqrt(self._units.cost / 10 / -curvature))
            return np.asarray(
                max(both, key=lambda s: abs(self._dials.admissible(self.amplitudes + s) - self.amplitudes).sum())
            )

        if not self._regularisation or (step := on_root(self._comm, direction)) is None:
            return None
        self._step, self._history = step, []
        return Step(self._units.cost / 10)

    def move(self, length: float) -> float:
        plant, point, (before, objective, excess, noise) = self.plant, self._point, self._before
        self.amplitudes = self._dials.admissible(before + length * self._step, 1e-9 * self._units.amplitudes)
        self._foreseen = self._responses.state(self.amplitudes - before)
        change = point.largest(abs(self._foreseen))
        self._change = change / length if length else self._change
        self._start.copy(point.x)
        with plant.system.layout.write(point.x) as fields:
            fields[:, STATE] += self._foreseen
        plant.set_amplitudes(self.amplitudes)
        tolerance = np.clip(10 * FORCING * change / (self._spread or change or 1), FEASIBLE, FORCING)
        if plant.find(tolerance) is not Reason.CONVERGED and length:
            return np.inf
        if point.nonlinearity and change and length * self._length < FORCING:
            jump = point.largest(abs(point.field(STATE) - plant.system.layout.read(self._start)[:, STATE]))
            if jump > max(10 * change, 10 * FORCING * self._spread, MINUTE):
                raise ConvergenceError(JUMPS)
        self._measure()
        if self._restores:
            return self._excess - excess
        # Curved bounds can make a good step raise the merit for a while (Grippo, Lampariello and Lucidi).
        earlier = [(objective, excess), *(self._history[-2:] if self._price else ())]
        allowed = FEASIBLE / 10 * self._spread
        merit = max(cost + self._price * max(beyond, allowed) for cost, beyond in earlier)
        return self._objective + self._price * max(self._excess, allowed) - merit - noise - self._noise

    def accept(self, length: float) -> None:
        assert self._answer is not None
        point, norms, units = self._point, self._responses.basis.norms, self._units
        self._history.append(self._before[1:3])
        self._shortest = min(self._shortest, self._length) if length else self._shortest
        changes = [point.field(field) - point.system.layout.read(self._start)[:, field] for field in (STATE, ADJOINT)]
        error = changes[STATE] - self._foreseen
        was_foreseen = length == 1 and point.largest(abs(error)) <= FEASIBLE * self._spread
        if length and not was_foreseen and norms(error).max() > ROUGH * norms(self._foreseen).max():
            self._responses.enrich(changes)
        # The program's digits count only if its units have turned out right.
        sizes = abs(self.amplitudes).max(axis=0) / units.amplitudes
        is_exact = self._answer.error <= 100 * TOLERANCE * self._size and (sizes[sizes > 0] > 1e-2).all()
        self._is_confirmable = (
            was_foreseen and is_exact and not (point.nonlinearity or self._answer.is_cut or self._restores)
        )
        self._adapt(length)
        self.plant.krylov.announce(f"Newton step {self.steps + 1}")

    def _adapt(self, length: float) -> None:
        if (terms := self._point.nonlinearity) and terms.adapt(length, self._change, self._spread):
            self._history, self._shortest = [], np.inf
            self.plant.settle()
            self._measure()
