"""The two kinds of control: a field, which is an unknown of the all-at-once system, and a few actuators."""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np
from petsc4py import PETSc

from ..results.signals import Named
from ..solvers.krylov import KrylovSolver
from ..solvers.newton import Curvature, Newton
from ..solvers.schedules.plant import Plant
from ..solvers.schedules.responses import Responses
from ..solvers.schedules.sqp import SQP
from . import actuators
from .blow_up import diagnose
from .bounds import ControlBounds, StateBounds
from .features import Feature
from .guesses import Guess
from .loads import Loads
from .nonlinear import NonlinearTerms
from .recovery import Field, control_cost, free_control
from .sensors import Sensors
from .workspace import Workspace


class Control(ABC):
    """One solve, of a problem whose data are in `loads` and b, into x."""

    def __init__(self, work: Workspace, loads: Loads, sensors: Sensors, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.work, self.loads, self.sensors, self.b, self.x = work, loads, sensors, b, x
        statement, kernels = work.statement, work.nonlinear_kernels
        every_step = partial(statement.sample, range(statement.steps + 1))
        self.nonlinear = None
        if kernels is not None:
            self.nonlinear = NonlinearTerms(kernels, loads, lambda b, x: diagnose(kernels, every_step(), loads, b, x))
        self.control_bounds = ControlBounds(loads) if statement.has("control_bounds") else None
        self.state_bounds = StateBounds(loads) if statement.has("state_bounds") else None
        self.features: list[Feature] = [
            each for each in (self.nonlinear, self.control_bounds, self.state_bounds) if each
        ]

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

    def solve(self, krylov: KrylovSolver, guess: Guess | None) -> int:
        self.sensors.add_loads(self.b)
        if not self.features:
            krylov.solve(self.b, self.x, guess is not None)
            return 0
        return Newton(krylov, [each.term for each in self.features], self.b, self.x).solve(guess is not None)

    def objective_parts(self) -> dict[str, float]:
        return {"control": control_cost(self.loads, self.x)}

    def fields(self, adjoint: Field) -> dict[str, Field]:
        bounds = self.control_bounds
        return {"control": bounds.control(self.x, adjoint) if bounds else free_control(self.loads, adjoint)}


class Schedule(Control):
    """An amplitude for each actuator and step."""

    def solve(self, krylov: KrylovSolver, guess: Guess | None) -> int:
        work, loads, system, names = self.work, self.loads, self.loads.system, self.work.statement.actuators
        self._dials = actuators.dials(names, loads, work.statement.numbers()[0])
        inputs, outputs = actuators.inputs(names, loads), self.sensors.outputs()
        start = (1 - system.scheme.theta) * loads.initial_state[loads.rows.mine]
        if work.responses and not work.responses.serves(system, inputs, outputs):
            work.responses = None
        # x still has the last solve's fields. A linear problem has no other minimum that they could lead to.
        first = guess.amplitudes(names) if guess else work.amplitudes if work.responses and not self.nonlinear else None
        plant = Plant(system, krylov, (self.b, self.x), inputs, outputs, self.nonlinear, start, first is not None)
        try:
            box = self.state_bounds.term if self.state_bounds else None
            sqp = SQP(plant, self._dials, box, np.zeros_like(self._dials.price) if first is None else first)
            if work.responses is None:
                terms = self.nonlinear.derivative(Curvature.NONE) if self.nonlinear else None
                with PETSc.Log.Event("OCPResponses"):
                    prefix = krylov.options.elliptic_prefix
                    work.responses = Responses(system, krylov.system, inputs, outputs, terms, prefix)
            sqp.solve(work.responses)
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
