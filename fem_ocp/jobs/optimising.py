"""The best schedule, or the best control field, for one problem on the stepper."""

import numpy as np

from ..common.errors import blaming_close_times
from ..optimisers import rounding
from ..optimisers.metric import Metric
from ..optimisers.schedules import best_schedule
from ..optimisers.sqp import Outcome
from ..results.record import Record
from ..stepping.reduced import Point
from .guesses import Guess
from .records import record_of_point
from .refinement import first_point, until_accurate
from .run import Job, Run, require_memory, starting_values
from .settings import Settings


def first_variables(run: Run, guess: Guess | None) -> np.ndarray:
    """Return the variables that a search starts from. Without a guess, an amplitude is zero or what its dial holds."""
    statement, variables = run.statement, run.posing.variables
    x = run.posing.present.copy()
    for name, variable in zip(statement.actuators, variables.amplitudes, strict=True):
        x[variable.place] = (
            guess.amplitudes(name, run.posing.samples.steps) if guess else float(statement.dials.get(name, 0))
        )
    return run.staged(with_constants=False).admissible(x) if statement.actuators else x


def schedule(job: Job, settings: Settings, guess: Guess | None) -> Record:
    """Return the best amplitudes, for a problem without unknowns."""
    require_memory(job.statement, "schedule")
    with starting_values(job.statement) as unknowns:
        run = Run(job, unknowns, settings)
        run.posing.expands_misfits = not job.statement.is_system
        with job.watch.phase("iterations"), blaming_close_times(run.posing.samples.times):
            with settings.history("Solving", job.statement.members.whole) as history:

                def search(starts: list[Point], is_warm: bool) -> tuple[list[Point], Outcome]:
                    outcome = best_schedule(run.staged(False, is_warm), starts[0], history, not (guess or is_warm))
                    return [outcome.point], outcome

                starts = [first_point(run, first_variables(run, guess), "actuators")]
                (point,), outcome, (verdict,) = until_accurate([run], starts, search)
        return record_of_point(
            run, point, "schedule", history.residuals, outcome.expansion.adjoints, verdict.error if verdict else None
        )


def control_field(job: Job, settings: Settings, guess: Guess | None) -> Record:
    """Return the best control field."""
    require_memory(job.statement, "control")
    with starting_values(job.statement) as unknowns:
        run = Run(job, unknowns, settings, has_field=True)
        x = np.zeros(run.posing.variables.size) if guess is None else _guessed_field(run, guess)
        with job.watch.phase("iterations"), blaming_close_times(run.posing.samples.times):
            with settings.history("Solving", job.statement.members.whole) as history:
                start = first_point(
                    run, np.clip(x, run.reduced.prior.lower, run.reduced.prior.upper), "a control field"
                )
                point = rounding.minimise(run.reduced, start, Metric(run.fields), history)
        return record_of_point(run, point, "control", history.residuals, point.adjoints)


def _guessed_field(run: Run, guess: Guess) -> np.ndarray:
    by_steps = guess.control_by_steps(run.posing.samples.steps)
    parts = [np.zeros(0)]
    for component, variable in zip(run.statement.controlled, run.posing.variables, strict=True):
        assert variable.numbering is not None
        numbering = variable.numbering
        parts += [numbering.gathered(numbering.additive(stored[component.stored])) for stored in by_steps]
    return np.concatenate(parts)
