"""The equation under a control that the caller gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake import Cofunction, Function

from ...common.collective import raised_everywhere
from ...common.errors import blaming_close_times
from ...forms.assemblers import set_values
from ...forms.spaces import plain_space
from ...results.record import Record
from ...results.solution import Solution, record_of
from ...stepping.reduced import Point
from ..data import arguments
from ..data.components import by_components
from ..data.device_data import history, number
from ..data.time_data import TimeData, When
from ..guesses import Guess
from ..modelling import checks
from ..statement import Statement
from .records import record_of_point
from .run import Job, Run, start_from, starting_values
from .settings import OPTIMISING, SIMULATING, Settings

#: A solution's times are the problem's if they agree to this share.
SAME_TIMES = 1e-12


def simulate(job: Job, control: Any, with_gradient: bool) -> Record:
    """Return what `ControlProblem.simulate` finds."""
    statement = job.statement
    if with_gradient:
        _require_named_variables(statement)
    with starting_values(statement) as unknowns:
        start_from(unknowns, control, is_clipped=False)
        if isinstance(control, Solution) and (statement.actuators or statement.controlled):
            _require_like(statement, control)
            control = control.amplitudes if statement.actuators else _fields_of(control, statement)
        with raised_everywhere(statement.members.across):
            settings = Settings(OPTIMISING if with_gradient else SIMULATING)
            controls = _given_control(statement, control)
            job.pulses.check(controls)
            return _record(Run(job, unknowns, settings, controls), with_gradient)


def _record(run: Run, with_gradient: bool) -> Record:
    samples = run.posing.samples
    x = run.posing.present.copy()
    for name, variable in zip(run.statement.actuators, run.posing.variables.amplitudes, strict=True):
        x[variable.place] = history(samples, f"control[{name!r}]")[1:]
    with run.watch.phase("steps"), blaming_close_times(samples.times):
        point = run.first_point(x, "the given control")
        gradient = _gradient_by_name(run, point) if with_gradient else None
    record = record_of_point(run, point, "simulation", point.trajectory.corrections)
    record.gradient = gradient
    return record


def states_under_load(job: Job, forcing: np.ndarray) -> np.ndarray:
    """Return the owned entries (time, node) of the state under a further load in each step."""
    with starting_values(job.statement) as unknowns:
        run = Run(job, unknowns, Settings(), forcing=forcing)
        return np.asarray(run.reduced.at(run.posing.present).states[:, run.library.numbering.stored])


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
    return [statement.in_time(f"control[{name!r}]", control[name], When.STEPS, number) for name in names]


def _require_like(statement: Statement, solution: Solution) -> None:
    times = statement.times()
    if len(solution.times) != len(times) or not np.allclose(solution.times, times, rtol=SAME_TIMES, atol=0):
        raise ValueError("control is a solution at other times than this problem's; give a callable of t.")
    if (solution.control is None) != bool(statement.actuators):
        raise ValueError("control is a solution with another kind of control; give one of a problem like this.")


def _given_fields(statement: Statement, control: Any) -> list[TimeData]:
    given = by_components(statement.components, control, "control")
    for each in given.keys() - set(statement.controlled):
        raise ValueError(f"{each.key('control')} has no control_measure; name that component there, or leave it out.")
    return [
        statement.in_time(each.key("control"), given.get(each, 0), When.FORCING, arguments.expression)
        for each in statement.controlled
    ]


def _fields_of(solution: Solution, statement: Statement) -> Any:
    """Return a control field at all times, such that the scheme's means are what acted in each step."""
    record = record_of(solution)
    guess = Guess(solution, statement, "control")
    values = np.array([guess.reorder(record.fields["control"].values_at(step)) for step in range(len(record.times))])
    if record.report.control_is_averaged:
        for step, acting in enumerate(guess.control_by_steps(), 1):
            values[step] = 2 * acting - values[step - 1]
    found = {each.label: [Function(each.space) for _ in values] for each in statement.controlled}
    for each in statement.controlled:
        for function, stored in zip(found[each.label], values, strict=True):
            set_values(function, stored[each.stored])
    return found if statement.is_system else found[None]
