"""The equation under a control that the caller gives."""

from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import numpy as np
from firedrake import Cofunction, Function

from ..common.collective import raised_everywhere
from ..common.errors import blaming_close_times
from ..data import arguments
from ..data.components import by_components
from ..data.device_data import history, number
from ..data.statement import Statement, field_of
from ..data.time_data import TimeData, When
from ..forms.assemblers import set_values
from ..forms.spaces import plain_space
from ..model import checks
from ..results.record import Record
from ..results.solution import Solution
from ..stepping import simulation
from ..stepping.reduced import Point
from ..time.steps import Steps, step_lengths
from .guesses import Guess
from .records import record_of_point, record_of_sweep
from .refinement import Refinement, first_point
from .run import Job, Run, require_memory, start_from, starting_values
from .settings import OPTIMISING, SIMULATING, Settings

#: A solution's final time is the problem's if they agree to this share.
SAME_TIMES = 1e-12
SUBJECT = "the given control"


def simulate(job: Job, control: Any, with_gradient: bool) -> Record:
    """Return what `ControlProblem.simulate` finds."""
    statement = job.statement
    if with_gradient:
        _require_named_variables(statement)
        require_memory(statement, "gradient")
    with starting_values(statement) as unknowns:
        start_from(unknowns, control, is_clipped=False)
        if isinstance(control, Solution) and (statement.actuators or statement.controlled):
            control = _control_of(control, statement)
        with raised_everywhere(statement.members.across):
            settings = Settings(OPTIMISING if with_gradient else SIMULATING)
            run = Run(job, unknowns, settings, _given_control(statement, control))
            with blaming_close_times(run.posing.samples.times):
                return _adaptive(job, run, with_gradient) if run.is_adaptive else _fixed(run, with_gradient)


def _given_variables(run: Run) -> np.ndarray:
    samples = run.posing.samples
    x = run.posing.present.copy()
    for name, variable in zip(run.statement.actuators, run.posing.variables.amplitudes, strict=True):
        key = f"control[{name!r}]"
        x[variable.place] = samples.history(key).step_means() if run.is_adaptive else history(samples, key)[1:]
    return x


def _fixed(run: Run, with_gradient: bool) -> Record:
    with run.watch.phase("steps"):
        point = first_point(run, _given_variables(run), SUBJECT)
        gradient = _gradient_by_name(run, point) if with_gradient else None
    record = record_of_point(run, point, "simulation", point.trajectory.corrections)
    record.gradient = gradient
    return record


def _adaptive(job: Job, run: Run, with_gradient: bool) -> Record:
    """Keep the nodes' states only for a gradient. If the adjoint is asked for later, they are found again."""
    with run.watch.phase("steps"):
        x = _given_variables(run)
        with run.blaming(x, SUBJECT):
            found, error, sub_steps = Refinement(run).simulated(x, with_gradient, job.sub_steps)
        reduced, model = run.reduced, run.posing.pose(x)
        run.require_finite(x, found.integrals | reduced.other_parts(model, x, found.series))
        trajectory = found.trajectory

        @cache
        def point() -> Point:
            return Point(
                reduced, x, model, trajectory or simulation.simulate(model, reduced.solvers, reduced.tolerance), None
            )

        def multipliers() -> np.ndarray:
            if not any(each.summands for each in model.costs.values()) and not model.misfits.weights.any():
                return np.broadcast_to(0.0, (model.grid.size, len(model.first_guess)))
            return point().adjoints

        gradient = None
        if with_gradient:
            gradient = _gradient_by_name(run, point())
            job.sub_steps = sub_steps
    record = record_of_sweep(run, x, model, found, "simulation", found.corrections, multipliers, error)
    record.gradient = gradient
    return record


def states_under_load(job: Job, forcing: np.ndarray) -> np.ndarray:
    """Return the states (time, entry) under a further load's integral over each step."""
    statement = job.statement
    loads = [Cofunction(statement.V.dual()) for _ in forcing]
    for load, values, length in zip(loads, forcing, step_lengths(statement.times()), strict=True):
        set_values(load, values / length)
    data = statement.in_time("forcing", loads, When.STEPS, partial(arguments.form, ranks=(1,), wanted="a load"))
    with starting_values(statement) as unknowns:
        run = Run(job, unknowns, Settings(), [data])
        return run.reduced.at(run.posing.present).states


def _require_named_variables(statement: Statement) -> None:
    if statement.has_control_field:
        raise ValueError(
            "gradient=True gives derivatives by actuators and unknowns, and there are none. That by a control field is "
            "gamma * control - adjoint."
        )
    for name in statement.actuators.keys() & statement.unknowns.keys():
        raise ValueError(
            f"gradient=True needs one name for each derivative, and {name!r} is both an actuator and an unknown; "
            "rename one."
        )


def _gradient_by_name(run: Run, point: Point) -> dict[str, Any]:
    checks.check_differentiable(run.posing)
    amplitudes = point.gradient[run.posing.variables.amplitude_places]
    found: dict[str, Any] = dict(zip(run.statement.actuators, amplitudes.T.copy(), strict=True))
    for name, each in run.statement.unknowns.items():
        if isinstance(each.value, Function):
            found[name] = Cofunction(plain_space(each.value.function_space()).dual(), name=name)
            found[name].dat.data_wo[:] = run.unknowns.owned(name, point.gradient)
        else:
            found[name] = point.gradient[run.unknowns.places[name]].item()
    return found


def _given_control(statement: Statement, control: Any) -> list[TimeData]:
    """Return the arguments in time that `simulate`'s control stands for."""
    if not statement.actuators and not statement.controlled:
        if control is not None and not isinstance(control, Solution):
            cause = (
                "a problem with unknowns has no control field" if statement.unknowns else "there is no control_measure"
            )
            raise TypeError(f"control must be None or a solution, since {cause}.")
        return []
    if not statement.actuators:
        return _given_fields(statement, control)
    names = list(statement.actuators)
    control = dict.fromkeys(names, 0) if control is None else control
    if not isinstance(control, Mapping):
        raise TypeError(f"control must be a dict by the actuators' names, or a solution, not {type(control).__name__}.")
    if set(control) != set(names):
        raise ValueError(f"control has the names {list(control)}; give amplitudes for each of {names}, and no others.")
    return [statement.in_time(f"control[{name!r}]", control[name], When.HELD, number) for name in names]


def _control_of(solution: Solution, statement: Statement) -> Any:
    """Return a solution's amplitudes or its control field, at this problem's times."""
    steps = Steps(statement.times())
    if solution.times[-1] < steps.final_time * (1 - SAME_TIMES):
        raise ValueError(
            f"control is a solution that ends at t = {solution.times[-1]:g}, before this problem does; give amplitudes "
            "or a callable for all times."
        )
    if (solution.control is None) != bool(statement.actuators):
        raise ValueError("control is a solution with another kind of control; give one of a problem like this.")
    if statement.actuators:
        return {name: steps.means(solution.times, np.asarray(each)) for name, each in solution.amplitudes.items()}
    values = Guess(solution, statement, "control").control_to_replay(steps)
    found = {each.label: [Function(each.space) for _ in values] for each in statement.controlled}
    for each in statement.controlled:
        for function, stored in zip(found[each.label], values, strict=True):
            set_values(function, stored[each.stored])
    return found if statement.is_system else found[None]


def _given_fields(statement: Statement, control: Any) -> list[TimeData]:
    given = by_components(statement.components, control, "control")
    for each in given.keys() - set(statement.controlled):
        raise ValueError(f"{each.key('control')} has no control_measure; name that component there, or leave it out.")
    return [
        statement.in_time(each.key("control"), *field_of(each, given.get(each, 0), When.FORCING))
        for each in statement.controlled
    ]
