"""One solve of the all-at-once system, from the model to the record."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...all_at_once.linear.krylov import KrylovSolver
from ...all_at_once.linear.options import SolverOptions
from ...all_at_once.newton.iterate import Iterate
from ...all_at_once.newton.solver import Newton
from ...all_at_once.system.layout import CONTROL, STATE
from ...common.collective import raised_everywhere
from ...common.errors import NoDigits, blaming_close_times
from ...common.priors import SPARSITY
from ...forms import derivatives as symbols
from ...model import checks
from ...results.record import Record, Report
from ...results.series import TimeSeries
from ...results.signals import Signals
from ...stepping.model import Model
from ...time.levels import LEVELS
from ..guesses import Guess
from ..logs import log_misfit, sensor_signals
from ..records import targets
from ..run import Run
from . import sensors
from .bounds import ControlBounds, StateBounds
from .coefficients import CoefficientBuilder, jacobians_of, varying_pairs
from .guess import load_guess
from .laws import Cost, Evaluation, Flux, Law, Storage, hessian_pairs, integral
from .loads import Loads
from .nonlinear import NonlinearTerms, Simulate
from .parts import Parts
from .recovery import Recovery
from .setting import Setting
from .states import Known, States
from .workspace import Workspace


class AllAtOnceSolve:
    """The solve of a run's `model`, which starts from the `initial` state."""

    def __init__(self, work: Workspace, run: Run, model: Model, initial: np.ndarray) -> None:
        self._work = work
        self._run = run
        self._statement = statement = run.statement
        with run.watch.phase("data"):
            self._parts = parts = Parts(run.posing, model)
            self._known = Known(parts, initial)
        self._costs = [(title, each) for title, some in parts.costs.items() for each in some]
        self._has_linear_sensors = sensors.are_linear(parts)
        self._is_nonlinear = bool(parts.laws or self._costs) or not self._has_linear_sensors
        with run.watch.phase("matrices"):
            share = statement.members.share(statement.steps + 1)
            steps = range(max(1, share.start), max(1, share.stop))
            self._built = CoefficientBuilder(parts, self._known.initial, steps)
            with_last = self._is_nonlinear or bool(self._built.departures)
            ends_count = statement.ends_count(run.posing.samples)
            self._scheme = LEVELS[statement.scheme.name](statement.steps, ends_count, with_last)
            curved = [(each, True) for each in (*sensors.curved_series(parts).values(), *dict(self._costs).values())]
            self._hessians = [hessian_pairs(*each) for each in (*curved, *((law, False) for law in parts.laws))]
            coefficients = self._built.coefficients(self._scheme, set().union(*self._hessians))
            self._space = work.space(coefficients, model.discretisation.pattern)
        self._has_additions = bool(self._built.departures) or bool(len(sensors.counted_series(parts)))

    def options(self, parameters: Mapping[str, Any] | None, prefix: str | None, may_give_up: bool) -> SolverOptions:
        """Return the caller's options over the defaults that suit the problem."""
        statement, operators, parts = self._statement, self._space.operators, self._parts
        is_linear = not (self._is_nonlinear or statement.projects_control or statement.has("state_bounds"))
        is_steady = not self._has_additions and np.ptp(parts.model.grid.steps.lengths) == 0
        is_distributed = operators.matrices["target_mass"] is operators.matrices["control_mass"]
        is_everywhere = statement.members.whole.allreduce(np.count_nonzero(~self._built.controlled)) == 0
        is_papers = is_distributed and is_everywhere and operators.symmetric and not statement.has_terminal
        is_plain = is_linear and is_steady and is_papers and not statement.is_system
        jacobians = [set().union(*map(varying_pairs, jacobians_of(law))) for law in parts.laws]
        jacobians += [each.pairs for each, _ in self._built.departures]
        blocks = 2 * sum(map(len, jacobians)) + sum(map(len, self._hessians))
        pattern = self._space.pattern
        entries = pattern.numbering.sum(pattern.size) / statement.V.dim() * blocks / len(statement.components) ** 2
        footprint = self._work.footprint(self._scheme, is_plain, entries)
        return self._work.options(footprint, is_linear, may_give_up, parameters, prefix)

    def solve(self, krylov: KrylovSolver, guess: Guess | None, simulate: Simulate) -> Record:
        """Return the record of the solution."""
        watch, times = self._run.watch, self._run.posing.samples.times
        with watch.phase("matrices"):
            system = self._work.system(self._space, self._scheme, times, self._has_additions)
            self._setting = Setting(self._parts, self._known, self._space, system)
            b, x = krylov.attach(system)
        with watch.phase("data"):
            point = self._set_up(b, x, simulate)
        if guess is not None:
            load_guess(guess, self._setting, x)
        with watch.phase("iterations"), krylov.counting(), blaming_close_times(times):
            try:
                steps = self._iterate(point, krylov, has_guess=guess is not None)
            except NoDigits:
                if not point.comes_to_rest():
                    raise
                steps = 0
        return self._record(system.layout.read(x), krylov, steps)

    def _set_up(self, b: PETSc.Vec, x: PETSc.Vec, simulate: Simulate) -> Iterate:
        setting, statement, built, system = self._setting, self._statement, self._built, self._setting.system
        self._loads = Loads(setting, b)
        self._sensors = sensors.Sensors(setting)
        while built.departures:
            jacobian, values = built.departures.pop()
            couplings = setting.space.couplings(jacobian.pairs)
            system.include(
                couplings.as_jacobian(values if couplings.chosen is None else values[couplings.chosen], setting.levels)
            )
        laws: list[Law] = [
            (Storage if each.stores else Flux)(setting, each, built.references.get(each)) for each in self._parts.laws
        ]
        laws += [Cost(setting, each, title) for title, each in self._costs]
        if not self._has_linear_sensors:
            laws.append(self._sensors)
        elif self._sensors.counts:
            smoothing = {symbols.WIDTH: np.zeros(setting.rows.components)}
            gradient, _ = self._sensors.evaluate(Evaluation(np.zeros(0), setting.states(None), smoothing))
            with system.layout.write(b) as fields:
                fields[:, STATE] -= gradient
            system.include(self._sensors.derivatives()[0])
        self._nonlinear = NonlinearTerms(setting, laws, simulate) if laws else None
        self._control_bounds = ControlBounds(setting, built.controlled) if statement.projects_control else None
        self._state_bounds = StateBounds(setting, self._run.describe) if statement.has("state_bounds") else None
        return Iterate(system, b, x, setting.on_rows(self._known.initial), self._misfit, self._nonlinear)

    def _misfits(self, states: States) -> dict[str, float]:
        """Return J's terms that are quadratic in the state.

        They are integrated as they are defined. Expanding the squares would lose a small misfit to cancellation.
        """
        found: dict[str, float] = {
            name: sum((integral(self._setting, each, {symbols.STATE: states.at(each.fraction)}) for each in some), 0.0)
            for name, some in self._parts.misfits.items()
        }
        if self._has_linear_sensors and self._sensors.counts:
            found |= self._sensors.cost_of(self._sensors.series(states))
        return found

    def _misfit(self, unknown: np.ndarray) -> float:
        return sum(self._misfits(self._setting.states(unknown)).values())

    def _iterate(self, point: Iterate, krylov: KrylovSolver, has_guess: bool) -> int:
        """Return the number of Newton steps. x has any guess already."""
        names = list(filter(self._statement.has, ("control_bounds", "control_sparsity", "state_bounds")))
        names += [self._nonlinear.name] if self._nonlinear else []
        if not names:
            krylov.solve(point.b, point.x, has_guess)
            return 0
        if not has_guess:
            point.rest()
        control, state = self._control_bounds, self._state_bounds
        newton = Newton(point, krylov, control.box if control else None, state.box if state else None)
        newton.solve(" and ".join(names))
        return newton.steps

    def _objective_parts(self, fields: np.ndarray) -> dict[str, float]:
        system, states = self._setting.system, self._setting.states(fields)
        parts = self._misfits(states)
        zeros = np.zeros(self._setting.rows.components)
        for title, each in self._costs:
            inputs = {symbols.STATE: states.at(each.fraction), symbols.WIDTH: zeros}
            parts[title] = integral(self._setting, each, inputs)
        if not self._has_linear_sensors:
            parts |= self._sensors.cost_of(self._sensors.series(states))
        # The last field is γu.
        squares = system.rows.squares(system.kernels, system.rows.values["control_mass"], fields, fields.shape[1] - 1)
        paid = (squares * system.weights.step)[: system.scheme.paid_steps].sum()
        parts["control"] = float(system.comm.allreduce(paid) / (2 * system.gamma))
        if self._control_bounds and self._statement.has("control_sparsity"):
            parts[SPARSITY] = self._control_bounds.magnitude(fields[:, CONTROL])
        return parts

    def _record(self, fields: np.ndarray, krylov: KrylovSolver, steps: int) -> Record:
        statement, run, setting, system = self._statement, self._run, self._setting, self._setting.system
        samples, bounds = run.posing.samples, self._control_bounds
        with run.watch.phase("objective"):
            parts = self._objective_parts(fields)
        with run.watch.phase("results"):
            has_last_load = bounds is not None and system.scheme.levels < statement.steps
            last_load = self._loads.last_state + (bounds.last_load() if bounds and has_last_load else 0)
            found = Recovery(setting, fields, self._work.end_solvers(krylov), self._loads, last_load, self._sensors)
            with raised_everywhere(statement.members.across):
                checks.check_laws_again(run.posing, found.final)
            free = partial(_column, found.adjoint, found.times.start, self._built.controlled / system.gamma)
            by_entries = {
                "state": partial(_column, found.state, found.times.start, 1.0),
                "adjoint": partial(_column, found.adjoint, found.times.start, 1.0),
                "control": bounds.control(fields[:, CONTROL], free) if bounds else free,
            }
            stored = {name: partial(_at, each, setting.rows.numbering.stored) for name, each in by_entries.items()}
            series = {
                name: TimeSeries(name, statement.V, statement.steps + 1, statement.members, each)
                for name, each in (stored | {"target": targets(run, samples, found.times)}).items()
            }
            limits = self._state_bounds.signals(fields[:, STATE]) if self._state_bounds else {}
            readings = self._sensors.readings(found.state, found.times)
            signals = Signals(**sensor_signals(statement, samples, readings), **limits)
        report = Report(
            scheme=system.scheme.name,
            gamma=system.gamma,
            iterations=krylov.iterations,
            residuals=krylov.residuals.tolist(),
            objective_parts=parts,
            seconds=run.watch.seconds,
            cycles=krylov.cycles,
            newton_steps=steps,
            control_is_averaged=statement.scheme.is_centred and bounds is not None,
            method=f"all at once, with {krylov.preconditioner}",
        )
        logs = log_misfit(statement, samples, signals)
        record = Record(statement.V, statement.members, samples.times, series, report, signals, logs=logs)
        record.supports = statement.supports
        return record


def _column(values: np.ndarray, first: int, factor: np.ndarray | float, step: int) -> np.ndarray:
    return np.asarray(factor * values[:, step - first])


def _at(field: Callable[[int], np.ndarray], entries: np.ndarray, step: int) -> np.ndarray:
    return np.asarray(field(step)[entries])
