"""The two kinds of control: a field, which is an unknown of the all-at-once system, and a few actuators."""

from abc import ABC, abstractmethod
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


class Schedule(Control):
    """An amplitude for each actuator and step."""

    def solve(self, krylov: KrylovSolver, guess: Guess | None) -> int:
        work, loads, system, names = self.work, self.loads, self.loads.system, self.work.statement.actuators
        self._dials = actuators.dials(names, loads, work.statement.numbers()[0])
        inputs, outputs = actuators.inputs(names, loads, work.statement.bilinear), self.sensors.outputs(loads)
        if work.responses and not work.responses.serves(system, inputs):
            work.responses = None
        # x still has the last solve's fields. A linear problem has no other minimum that they could lead to.
        first = guess.amplitudes(names) if guess else work.amplitudes if work.responses and not self.nonlinear else None
        if first is None:
            self.point.rest()
        first = self._dials.admissible(np.zeros_like(self._dials.price) if first is None else first)
        box, plant = self._state_box(), Plant(self.point, krylov, inputs, outputs)
        try:
            plant.start(first, "actuators")
            if work.responses is None or work.statement.bilinear:
                plant.update_shapes()
                terms = self.nonlinear.derivative(Curvature.NONE, self.point.spread()) if self.nonlinear else None
                with PETSc.Log.Event("OCPResponses"):
                    prefix = krylov.options.elliptic_prefix
                    work.responses = Responses(system, krylov.system, inputs, terms, prefix)
                work.require_program(len(work.responses.basis.shapes))
            work.responses.observe(outputs)
            sqp = SQP(plant, work.responses, self._dials, box, first)
            sqp.solve()
        finally:
            plant.destroy()
        self._amplitudes = work.amplitudes = sqp.amplitudes
        return sqp.steps

    def objective_parts(self) -> dict[str, float]:
        return self._dials.parts(self._amplitudes)

    def signals(self) -> dict[str, Named]:
        dials, names = self._dials, self.work.statement.actuators
        arrays = self._amplitudes, dials.lower, dials.upper, dials.price
        return {
            kind: dict(zip(names, np.where(np.isfinite(values), values, np.nan).T.copy(), strict=True))
            for kind, values in zip(("amplitudes", "lower_bounds", "upper_bounds", "prices"), arrays, strict=True)
        }
