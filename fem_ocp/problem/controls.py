"""The two kinds of control: a field, which is an unknown of the all-at-once system, and a few actuators."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from petsc4py import PETSc

from ..results.series import TimeSeries
from ..results.signals import Named
from ..solvers.bounds import StateBox
from ..solvers.iterate import Curvature, Iterate
from ..solvers.krylov import KrylovSolver
from ..solvers.newton import Newton
from ..solvers.schedules.plant import Plant
from ..solvers.schedules.responses import Responses
from ..solvers.schedules.sqp import SQP
from ..system.layout import STATE
from .assembly.loads import Loads
from .assembly.recovery import Field, control_cost, free_control
from .guesses import Guess
from .terms import actuators
from .terms.bounds import ControlBounds, state_box
from .terms.features import Feature
from .terms.nonlinear import NonlinearTerms
from .terms.sensors import Sensors
from .workspace import NEWTON_ARGUMENTS, Workspace


class Control(ABC):
    """One solve, of a problem whose data are in `loads` and b, into x."""

    def __init__(self, work: Workspace, loads: Loads, sensors: Sensors, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.work, self.loads, self.sensors, self.b, self.x = work, loads, sensors, b, x
        statement, kernels = work.statement, work.nonlinear_kernels
        every_step = partial(statement.sample, range(statement.steps + 1))
        self.nonlinear = NonlinearTerms(kernels, loads, every_step) if kernels else None
        self.features: list[Feature] = [self.nonlinear] if self.nonlinear else []
        initial = loads.system.gamma**0.5 * loads.initial_state[loads.rows.mine] * ~loads.rows.is_fixed
        self.point = Iterate(loads.system, b, x, initial, self._misfit_at_rest, self.nonlinear)

    def _at_rest(self) -> TimeSeries:
        loads, start = self.loads, self.loads.initial_state

        def values(step: int) -> np.ndarray:
            return loads.rows.on_nodes(start[loads.rows.kept], loads.boundary_values[step]) if step else start

        return TimeSeries("state", self.work.statement.V, len(loads.system.times), loads.members, values)

    def _misfit_at_rest(self) -> float:
        loads = self.loads
        return sum(self.work.misfit.parts(loads.system, loads.samples, self._at_rest(), loads.members).values())

    def _state_box(self) -> StateBox | None:
        return state_box(self.loads) if self.work.statement.has("state_bounds") else None

    @abstractmethod
    def solve(self, krylov: KrylovSolver, guess: Guess | None) -> int:
        """Return the number of Newton steps. x has any guess already."""

    @abstractmethod
    def objective_parts(self) -> dict[str, float]:
        """Return the control's terms of J."""

    def fields(self, adjoint: Field) -> dict[str, Field]:
        """Return the control, if it is a field."""
        return {}

    def signals(self) -> dict[str, Named]:
        """Return the actuators' part of the `Signals`."""
        return {}


class ControlField(Control):
    """u at every node and time."""

    def _misfit_at_rest(self) -> float:
        sensors = self.sensors.objective_parts(self.sensors.readings(self._at_rest()))
        return super()._misfit_at_rest() + sum(sensors.values())

    def solve(self, krylov: KrylovSolver, guess: Guess | None) -> int:
        statement = self.work.statement
        self.sensors.add_loads(self.b, self.loads)
        self._bounds = ControlBounds(self.loads) if statement.has("control_bounds") else None
        self.features += [self._bounds] if self._bounds else []
        if not (names := list(filter(statement.has, NEWTON_ARGUMENTS))):
            krylov.solve(self.b, self.x, guess is not None)
            return 0
        if guess is None:
            self.point.rest()
        newton = Newton(self.point, krylov, self._bounds.box if self._bounds else None, self._state_box())
        newton.solve(" and ".join(names))
        return newton.steps

    def objective_parts(self) -> dict[str, float]:
        return {"control": control_cost(self.loads, self.x)}

    def fields(self, adjoint: Field) -> dict[str, Field]:
        bounds = self._bounds
        return {"control": bounds.control(self.x, adjoint) if bounds else free_control(self.loads, adjoint)}


class Plantwise(Control):
    """A solve that has no control field among its unknowns, and so runs the plant.

    Attributes
    ----------
    is_warm
        Whether x has the fields of a like problem.
    amplitudes, cost
        After it: any actuators' (step, actuator), and J with its noise.
    """

    is_warm = False
    amplitudes: np.ndarray
    cost: tuple[float, float]

    @contextmanager
    def _plant(self, krylov: KrylovSolver) -> Iterator[Plant]:
        statement = self.work.statement
        inputs = actuators.inputs(statement.actuators, self.loads, statement.bilinear)
        plant = Plant(self.point, krylov, inputs, self.sensors.outputs(self.loads))
        try:
            yield plant
        finally:
            plant.destroy()

    def _run(self, krylov: KrylovSolver, amplitudes: np.ndarray, subject: str) -> int:
        """Find state and adjoint for given amplitudes, and return the Newton steps."""
        if not self.is_warm:
            self.point.rest()
        with self._plant(krylov) as plant:
            plant.start(amplitudes, subject)
            self.amplitudes, steps = amplitudes, plant.steps
            plant.polish()
            if self.work.statement.unknowns:
                self.cost = plant.cost()
        return steps

    def lagrangian(self, krylov: KrylovSolver, amplitudes: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return `Plant.lagrangian`, with the actuators' own terms."""
        statement = self.work.statement
        with self._plant(krylov) as plant:
            cost, *others = plant.lagrangian(amplitudes)
        if statement.actuators:
            cost += sum(
                actuators.dials(statement.actuators, self.loads, statement.numbers()[0]).parts(amplitudes).values()
            )
        return cost, others[0], others[1]

    def gauss_newton(self, krylov: KrylovSolver, slopes: list[list[np.ndarray]]) -> np.ndarray:
        """Return `Plant.gauss_newton`."""
        terms, curvature = self.nonlinear, []
        if terms and self.work.statement.has("state_cost"):
            curvature = [
                each for each in terms.derivative(Curvature.POSITIVE, self.point.spread()) if each.is_in(STATE, STATE)
            ]
        with self._plant(krylov) as plant:
            return plant.gauss_newton(slopes, curvature)


class Uncontrolled(Plantwise):
    """The equation alone, as a fit of unknowns has it."""

    def solve(self, krylov: KrylovSolver, guess: Guess | None) -> int:
        return self._run(krylov, np.zeros((self.work.statement.steps, 0)), "these unknowns")

    def objective_parts(self) -> dict[str, float]:
        return {}


class Schedule(Plantwise):
    """An amplitude for each actuator and step."""

    def solve(self, krylov: KrylovSolver, guess: Guess | None) -> int:
        work, loads, system, names = self.work, self.loads, self.loads.system, self.work.statement.actuators
        self._dials = actuators.dials(names, loads, work.statement.numbers()[0])
        with self._plant(krylov) as plant:
            if work.responses and not work.responses.serves(system, plant.inputs):
                work.responses = None
            # x still has the last solve's fields. A linear problem has no other minimum that they could lead to.
            is_warm = self.is_warm or work.responses and not self.nonlinear
            first = guess.amplitudes(names) if guess else work.amplitudes if is_warm else None
            if first is None:
                self.point.rest()
            first = self._dials.admissible(np.zeros_like(self._dials.price) if first is None else first)
            box = self._state_box()
            plant.start(first, "actuators")
            if work.responses is None or work.statement.bilinear:
                plant.update_shapes()
                terms = self.nonlinear.derivative(Curvature.NONE, self.point.spread()) if self.nonlinear else None
                with PETSc.Log.Event("OCPResponses"):
                    prefix = krylov.options.elliptic_prefix
                    work.responses = Responses(system, krylov.system, plant.inputs, terms, prefix)
                work.require_program(len(work.responses.basis.shapes))
            work.responses.observe(plant.outputs)
            sqp = SQP(plant, work.responses, self._dials, box, first)
            sqp.solve()
        self.amplitudes = work.amplitudes = sqp.amplitudes
        self.cost = sqp.cost
        return sqp.steps

    def objective_parts(self) -> dict[str, float]:
        return self._dials.parts(self.amplitudes)

    def signals(self) -> dict[str, Named]:
        dials, names = self._dials, self.work.statement.actuators
        arrays = self.amplitudes, dials.lower, dials.upper, dials.price
        return {
            kind: dict(zip(names, np.where(np.isfinite(values), values, np.nan).T.copy(), strict=True))
            for kind, values in zip(("amplitudes", "lower_bounds", "upper_bounds", "prices"), arrays, strict=True)
        }
