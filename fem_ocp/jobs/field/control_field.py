"""The best control field for a scalar equation, by the all-at-once solver."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc
from pyadjoint import stop_annotating

from ...all_at_once.linear.krylov import KrylovSolver
from ...all_at_once.newton.iterate import Iterate
from ...all_at_once.newton.solver import Newton
from ...common.errors import blaming_close_times
from ...common.progress import Stopwatch
from ...results.record import Geometry, Record, Report
from ...results.series import TimeSeries
from ...results.signals import Signals
from ..guesses import Guess
from ..logs import log_misfit, sensor_signals
from .assembly.loads import Loads
from .assembly.recovery import control_cost, end_solves, free_control, recover
from .guess import load_guess
from .terms.bounds import ControlBounds, state_box, state_limit_signals
from .terms.features import Feature
from .terms.nonlinear import NonlinearTerms
from .terms.sensors import Sensors
from .workspace import NEWTON_ARGUMENTS, Workspace

#: Given the control's load (step, owned node), returns the states (time, owned node) by plain time steps.
Simulate = Callable[[np.ndarray], np.ndarray]


def solve_all_at_once(
    work: Workspace,
    watch: Stopwatch,
    parameters: Mapping[str, Any] | None,
    prefix: str | None,
    guess: Guess | None,
    simulate: Simulate,
) -> Record:
    """Return what `ControlProblem.solve` finds."""
    with watch.phase("data"):
        samples = work.sample()
    with watch.phase("matrices"):
        matrices, sensors = work.in_space(samples)
    options = work.options(matrices, sensors, samples.times, parameters, prefix)
    with options.inserted():
        krylov, is_new = work.take_krylov(options)
        with watch.phase("matrices"):
            system = work.system(matrices, samples, sensors)
        with watch.phase("data"):
            b, x = krylov.attach(system)
            loads = Loads(work.load_kernels, work.statement, samples, matrices, system)
            loads.assemble(b)
            sensors.add_loads(b, loads)
            problem = _ControlField(work, loads, sensors, b, x, simulate)
        if guess is not None:
            load_guess(guess, loads, x)
        with watch.phase("iterations"), krylov.counting(), blaming_close_times(samples.times):
            steps = problem.solve(krylov, has_guess=guess is not None)
        record = problem.record(krylov, steps, watch)
        if is_new and krylov.iterations:
            options.warn_of_unused()
    work.give_back(krylov)
    return record


class _ControlField:
    """One solve, of a problem whose data are in `loads` and b, into x."""

    def __init__(
        self, work: Workspace, loads: Loads, sensors: Sensors, b: PETSc.Vec, x: PETSc.Vec, simulate: Simulate
    ) -> None:
        self._work = work
        self._statement = work.statement
        self._loads = loads
        self._sensors = sensors
        self._nonlinear = NonlinearTerms(work.nonlinear_kernels, loads, simulate) if work.nonlinear_kernels else None
        self._bounds = ControlBounds(loads) if work.statement.has("control_bounds") else None
        self._state_box = state_box(loads) if work.statement.has("state_bounds") else None
        self._features: list[Feature] = [each for each in (self._nonlinear, self._bounds) if each]
        initial = loads.system.gamma**0.5 * loads.initial_state[loads.rows.mine] * ~loads.rows.is_fixed
        self._point = Iterate(loads.system, b, x, initial, self._misfit_at_rest, self._nonlinear)

    def _series(self, name: str, values: Callable[[int], np.ndarray]) -> TimeSeries:
        return TimeSeries(name, self._statement.V, self._statement.steps + 1, self._statement.members, values)

    def _misfit_parts(self, state: TimeSeries, readings: np.ndarray) -> dict[str, float]:
        loads = self._loads
        parts = self._work.misfit.parts(loads.system, loads.samples, state, loads.members)
        return parts | self._sensors.objective_parts(readings)

    def _misfit_at_rest(self) -> float:
        loads, start = self._loads, self._loads.initial_state

        def values(step: int) -> np.ndarray:
            return loads.rows.on_nodes(start[loads.rows.kept], loads.boundary_values[step]) if step else start

        state = self._series("state", values)
        return sum(self._misfit_parts(state, self._sensors.readings(state)).values())

    def solve(self, krylov: KrylovSolver, has_guess: bool) -> int:
        """Return the number of Newton steps. x has any guess already."""
        point = self._point
        names = list(filter(self._statement.has, NEWTON_ARGUMENTS))
        if not names:
            krylov.solve(point.b, point.x, has_guess)
            return 0
        if not has_guess:
            point.rest()
        newton = Newton(point, krylov, self._bounds.box if self._bounds else None, self._state_box)
        newton.solve(" and ".join(names))
        if self._nonlinear:
            self._nonlinear.verify(self._work.resample)
        return newton.steps

    def record(self, krylov: KrylovSolver, steps: int, watch: Stopwatch) -> Record:
        """Return the fields at all times, and J."""
        statement, loads, sensors, x = self._statement, self._loads, self._sensors, self._point.x
        system, samples = loads.system, loads.samples
        with watch.phase("results"):
            ends = end_solves(self._work.end_solvers(krylov), loads, x)
            sensors.complete_ends(ends, loads)
            for feature in self._features:
                feature.complete_ends(ends)
            state, adjoint = recover(loads, ends, x)
            control = self._bounds.control(x, adjoint) if self._bounds else free_control(loads, adjoint)
            fields = {"state": state, "adjoint": adjoint, "control": control, "target": self._targets()}
            series = {name: self._series(name, values) for name, values in fields.items()}
            readings = sensors.readings(series["state"])
            limits = state_limit_signals(self._state_box, loads, x) if self._state_box else {}
            signals = Signals(**sensor_signals(statement, samples, readings), **limits)
        with watch.phase("objective"):
            parts = self._misfit_parts(series["state"], readings)
            for feature in self._features:
                parts |= feature.objective_parts()
            parts["control"] = control_cost(loads, x)
        residuals = krylov.residuals.tolist()
        report = Report(
            system.scheme.name, system.gamma, krylov.iterations, residuals, parts, watch.seconds, krylov.cycles, steps
        )
        report.control_is_averaged = statement.scheme.is_centred and self._bounds is not None
        logs = log_misfit(statement, samples, signals)
        return Record(statement.V, statement.members, samples.times, series, report, signals, logs=logs)

    def _targets(self) -> Callable[[int], np.ndarray]:
        """Return the function that interpolates the target when it is asked for, on the mesh as it is now."""
        interpolate, samples = self._loads.kernels.interpolate, self._loads.samples
        geometry = Geometry(self._statement.mesh)
        targets = samples["target"]
        if self._statement.has_terminal and not self._statement.has_target:
            targets = dict.fromkeys(targets, samples.first("terminal_target"))

        def values(step: int) -> np.ndarray:
            with stop_annotating(), geometry.restored():
                return np.asarray(interpolate(targets[step]))

        return values
