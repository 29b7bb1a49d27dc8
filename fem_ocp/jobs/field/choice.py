"""The best control field: by the all-at-once solver wherever that serves, and otherwise by Newton–CG."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from ...common.collective import raised_everywhere
from ...common.errors import ConvergenceError
from ...data.statement import Statement
from ...model import checks
from ...model.equation import algebraic_components
from ...model.wind import refuse_unstable_wind
from ...results.record import Record
from ...stepping.scales import Scales
from ...stepping.stepper import initial_state
from .. import optimising
from ..agreement import agreed
from ..guesses import Guess
from ..run import Job, Run, starting_values
from ..settings import OPTIMISING, Settings, read_settings
from ..simulating import states_under_load
from .solving import AllAtOnceSolve
from .workspace import Workspace

#: The smoother's blocks grow with the square of this.
MOST_COMPONENTS = 4


def why_not_all_at_once(statement: Statement) -> str:
    """Return what the all-at-once solver does not take, if anything."""
    first, *others = statement.components
    if len(statement.components) > MOST_COMPONENTS:
        return f"more than {MOST_COMPONENTS} components"
    for name in filter(statement.has, ("control_rate_weight", "control_smoothing")):
        return name
    if any(each.shape for each in statement.components):
        return "a vector-valued component"
    if others and not all(each.diffuses and each.space.ufl_element() == first.space.ufl_element() for each in others):
        return "components that do not share one continuous element"
    return ""


def _why_not_for_equation(run: Run) -> str:
    posing = run.posing
    algebraic = algebraic_components(run.statement, posing.samples)
    if algebraic and posing.scheme.is_centred:
        return "an algebraic component under Crank–Nicolson"
    if posing.multipliers or any(posing.floating) or set(algebraic) & set(run.statement.controlled):
        return "an algebraic component that is controlled, has no ground or is a constraint"
    return ""


def refuse_state_bounds(statement: Statement, cause: str) -> None:
    """Refuse them if there is a `cause` that calls for Newton–CG."""
    if cause and statement.has("state_bounds"):
        raise ValueError(
            f"state_bounds do not combine with a control field on a problem that has {cause}; use actuators, or "
            "use a state_cost."
        )


def _may_give_up(statement: Statement) -> bool:
    """Return whether the multigrid is not sure to converge, and Newton–CG could take over."""
    is_wide = any(each is None for each in statement.sensor_components.values())
    is_soft = any(each.penalty is not None for each in statement.sensors.values())
    is_hard = statement.has("velocity") or statement.has("control_sparsity")
    return (statement.is_system or is_wide or is_soft or is_hard) and not statement.has("state_bounds")


def best_field(
    job: Job, work: Workspace | None, parameters: Mapping[str, Any] | None, prefix: str | None, guess: Guess | None
) -> Record:
    """Return what `ControlProblem.solve` finds. `work` is what an earlier solve has left, if anything."""
    statement = job.statement
    if not why_not_all_at_once(statement):
        try:
            if record := _all_at_once(job, work or Workspace(statement), parameters, prefix, guess):
                return record
        except ConvergenceError:
            if not _may_give_up(statement):
                raise
    settings = read_settings(parameters, prefix)
    with raised_everywhere(statement.members.across):
        record = optimising.control_field(job, settings, guess)
    return agreed(record)


def _all_at_once(
    job: Job, work: Workspace, parameters: Mapping[str, Any] | None, prefix: str | None, guess: Guess | None
) -> Record | None:
    statement = job.statement
    with starting_values(statement) as unknowns:
        run = Run(job, unknowns, Settings(), shares_steps=True)
        if cause := _why_not_for_equation(run):
            refuse_state_bounds(statement, cause)
            return None
        with job.watch.phase("data"), raised_everywhere(statement.members.across):
            model = run.posing.pose(run.posing.present)
            checks.check_model(run.posing, model)
            refuse_unstable_wind(run.posing, run.posing.present)
            initial = model.first_guess
            if algebraic_components(statement, run.posing.samples):
                initial = initial_state(model, run.reduced.solvers, Scales(run.library.numbering, OPTIMISING), None)
        solve = AllAtOnceSolve(work, run, model, initial)
        options = solve.options(parameters, prefix, _may_give_up(statement))
        with options.inserted():
            krylov, is_new = work.take_krylov(options)
            record = solve.solve(krylov, guess, partial(states_under_load, job))
            if is_new and krylov.iterations:
                options.warn_of_unused()
    work.give_back(krylov)
    return record
