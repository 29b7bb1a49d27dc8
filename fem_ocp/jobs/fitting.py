"""The best values of the unknowns, for one problem or for several that share them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, cast

import numpy as np
from firedrake import Constant

from ..common.errors import ConvergenceError, StoppedShort, blaming_close_times
from ..common.priors import Prior
from ..data.device_data import is_tracked
from ..model import checks
from ..optimisers import gauss_newton, newton_cg, separation
from ..optimisers.covariance import FLAT, covariance, refitted
from ..optimisers.elimination import Eliminated, EliminatedPoint
from ..optimisers.experiments import Experiments, Points
from ..optimisers.history import History
from ..optimisers.metric import Field, Metric
from ..optimisers.multistart import Box, other_starts
from ..optimisers.schedules import best_schedule
from ..results.record import Record
from ..results.signals import Signals
from ..stepping.reduced import Point
from .guesses import Guess
from .logs import Log, logs_of
from .optimising import first_variables
from .records import record_of_point
from .refinement import first_point, until_accurate
from .run import Job, Run, require_memory, start_from, starting_values
from .settings import Settings
from .sharing import shared_unknowns, with_unknowns
from .statistics import Statistics, warn_of_vague_numbers

#: Halving the sub-steps may move an estimate by this share of its standard error, or by the second of its value.
SHARE_OF_ERROR, SHARE_OF_VALUE = 0.2, 1e-4
MOST_HALVINGS = 10
#: Another start has found another minimum if J is lower by this share.
CLEARLY_LOWER = 1e-4
#: A Constant has run away if it has grown by this factor in a search that fails, or by its square in a design.
RUNAWAY = 1e4


@dataclass(eq=False)
class _Answer:
    """What a search finds beside its points: any `multipliers` of each problem, and the Constants' `statistics`."""

    multipliers: list[np.ndarray | None]
    statistics: Statistics


Search = Callable[[list[Point], bool], tuple[list[Point], _Answer]]


def fit(jobs: list[Job], settings: Settings, guess: Guess | None = None) -> list[Record]:
    """Return each problem's record. A guess is for a single problem."""
    unknowns = shared_unknowns([job.statement for job in jobs])
    owners = {name: next(job for job in jobs if name in job.statement.unknowns) for name in unknowns}
    for statement in (job.statement for job in jobs):
        keeps_tangents = statement.has_target or statement.has_terminal or statement.has("state_cost")
        count = len(unknowns) * (not statement.actuators and (keeps_tangents or statement.is_periodic))
        require_memory(statement, "fit", tangents=count)
    with ExitStack() as stack:
        wider = [with_unknowns(job, unknowns) for job in jobs]
        vectors = []
        # Each takes its priors from the caller's values, and so must come before any has assigned a start.
        for number, job in enumerate(jobs):
            is_first = jobs.index(job) == number
            elsewhere = [name for name in unknowns if owners[name] is not job or not is_first]
            vectors.append(stack.enter_context(starting_values(wider[number].statement, elsewhere)))
        for vector in vectors:
            start_from(vector, guess and guess.solution, is_clipped=True)
        runs = [Run(job, vector, settings) for job, vector in zip(wider, vectors, strict=True)]
        return _Fit(runs, list(unknowns), settings).records(guess)


class _Fit:
    """The unknowns of all `runs` are one vector, with the Constants first."""

    def __init__(self, runs: list[Run], names: list[str], settings: Settings) -> None:
        self._runs = runs
        self._settings = settings
        self._owners = {name: next(run for run in runs if name in run.unknowns.places) for name in names}
        self._numbers = [
            name for name in names if isinstance(self._owners[name].statement.unknowns[name].value, Constant)
        ]
        functions = [name for name in names if name not in self._numbers]
        self._places: dict[str, np.ndarray] = {}
        first = 0
        for name in self._numbers + functions:
            own = self._owners[name].unknowns.places[name]
            size = own.stop - own.start
            self._places[name] = first + np.arange(size)
            first += size
        self._start = self._collected([run.posing.present for run in runs])
        lower = self._collected([run.unknowns.prior.lower for run in runs])
        upper = self._collected([run.unknowns.prior.upper for run in runs])
        self._bounds = Prior(mean=self._start, squares={}, price=np.zeros(len(lower)), lower=lower, upper=upper)
        self._metric = Metric(self._fields())
        self._has_faded = np.zeros(len(self._numbers), bool)
        self._tolerance = min(run.statement.tolerance() for run in runs)
        self._check_unknowns()
        is_chosen = [any(checks.is_design_choice(run.posing, name) for run in runs) for name in self._numbers]
        self._is_chosen = np.array(is_chosen, bool)

    def _collected(self, vectors: list[np.ndarray]) -> np.ndarray:
        """Return the whole vector from one for each run."""
        by_runs = dict(zip(self._runs, vectors, strict=True))
        parts = []
        for name in self._places:
            owner = self._owners[name]
            parts.append(by_runs[owner][owner.unknowns.places[name]])
        return np.concatenate(parts)

    def _places_of(self, run: Run) -> np.ndarray:
        return np.concatenate([self._places[name] for name in run.unknowns.places])

    def _check_unknowns(self) -> None:
        for run in self._runs:
            checks.check_differentiable(run.posing)
        for name, owner in self._owners.items():
            if not any(checks.is_read(run.posing, owner.statement.unknowns[name].value) for run in self._runs):
                raise ValueError(
                    f"unknowns[{name!r}] is read by no argument; use that very object in one, or leave it out."
                )

    def _fields(self) -> list[Field]:
        found: list[Field] = []
        for name in list(self._places)[len(self._numbers) :]:
            own, places = self._owners[name].unknowns, self._places[name]
            field = next(each for each in own.fields if each.place == own.places[name])
            found.append(replace(field, place=slice(places[0], places[-1] + 1)))
        return found

    def records(self, guess: Guess | None) -> list[Record]:
        """Fit the unknowns, and return each problem's record."""
        first = self._runs[0]
        with first.watch.phase("iterations"), blaming_close_times(first.posing.samples.times):
            with self._settings.history("Solving", first.statement.members.whole) as history:
                search = partial(self._search, history, guess is not None)
                starts = [first_point(run, first_variables(run, guess), "these unknowns") for run in self._runs]
                try:
                    points, answer, errors = self._converged_in_time(starts, search)
                except ConvergenceError:
                    self._refuse_runaways(self._collected([run.unknowns.present() for run in self._runs]), RUNAWAY)
                    raise
                is_unchecked = self._is_chosen & ~answer.statistics.is_held
                self._refuse_runaways(self._numbers_of(points) * is_unchecked, RUNAWAY**2)
                if answer.statistics.is_poor(self._tolerance) and (better := self._restarted(points, search)):
                    points, answer, errors = self._converged_in_time(better, search, is_warm=True)
        statistics = answer.statistics
        is_vague = np.isinf(statistics.unscaled.diagonal()) & ~self._is_chosen
        warn_of_vague_numbers(list(compress(self._numbers, is_vague)))
        job = "fit" if statistics.logs else "design"
        records = [
            record_of_point(run, point, job, history.residuals, multipliers, error)
            for run, point, multipliers, error in zip(self._runs, points, answer.multipliers, errors, strict=True)
        ]
        self._share(records, statistics)
        return records

    def _refuse_runaways(self, values: np.ndarray, factor: float) -> None:
        for name, first, value in zip(self._numbers, self._start, values, strict=False):
            if abs(value) > factor * abs(first) > 0:
                raise ConvergenceError(
                    f"The solve did not converge: J falls without end as unknowns[{name!r}] grows, which has gone from "
                    f"{first:.3g} to {abs(value):.3g}. Give it bounds, a weight or a price."
                )

    def _numbers_of(self, points: list[Point]) -> np.ndarray:
        return self._collected([each.x for each in points])[: len(self._numbers)]

    def _converged_in_time(
        self, starts: list[Point], search: Search, is_warm: bool = False
    ) -> tuple[list[Point], _Answer, list[float | None]]:
        """Return a fit that halving the sub-steps hardly moves, with each problem's error in time."""
        points, answer, verdicts = until_accurate(self._runs, starts, search, is_warm, keeps_finer=True)
        for _ in range(MOST_HALVINGS):
            variance = 2 * sum(each.size / each.model.grid.steps.count for each in points)
            errors = answer.statistics.resolution(self._tolerance, variance)
            is_decided = (0 < errors) & (errors < np.inf)
            if not any(verdicts) or not is_decided.any():
                return points, answer, [each.error if each else None for each in verdicts]
            before = self._numbers_of(points)
            starts = [verdict.finer() if verdict else point for point, verdict in zip(points, verdicts, strict=True)]
            del points, answer, verdicts  # their states are large
            points, answer, verdicts = until_accurate(self._runs, starts, search, is_warm=True)
            after = self._numbers_of(points)
            moves = is_decided & (
                abs(after - before) > np.maximum(SHARE_OF_ERROR * errors, SHARE_OF_VALUE * abs(after))
            )
            if not moves.any():
                return points, answer, [each.error if each else None for each in verdicts]
        raise ConvergenceError(
            f"The estimate of {self._numbers[moves.argmax()]!r} still moves with every halving of the "
            "sub-steps. The model may have a jump or be unstable; smooth its laws, or give that unknown a weight."
        )

    def _restarted(self, best: list[Point], search: Search) -> list[Point] | None:
        """Return a lower minimum than the `best` so far, if other starts lead to one."""
        count = len(self._numbers)
        entries = np.flatnonzero((self._bounds.lower < self._bounds.upper)[:count] & ~self._is_chosen)
        if not len(entries):
            return None
        whole = self._collected([each.x for each in best])

        def attempt(numbers: np.ndarray) -> list[Any]:
            whole[entries] = numbers
            own = [np.append(whole[self._places_of(run)], point.x[len(run.unknowns.start) :]) for run, point in pairs]
            return [run.reduced.attempt(x) for (run, _), x in zip(pairs, own, strict=True)]

        def value(points: list[Any]) -> float:
            return sum(each.value if each else np.inf for each in points)

        pairs, first = list(zip(self._runs, best, strict=True)), best
        start = np.where(self._start, self._start, whole)[entries]
        box = Box(start, self._bounds.lower[entries], self._bounds.upper[entries])
        for numbers in other_starts(box, whole[entries], lambda each: value(attempt(each))):
            try:
                points, answer = search(attempt(numbers), True)
            except (ConvergenceError, ValueError):
                continue
            if value(points) < value(best) - CLEARLY_LOWER * sum(each.size for each in best):
                best = points
                if not answer.statistics.is_poor(self._tolerance):
                    break
        return None if best is first else best

    def _share(self, records: list[Record], statistics: Statistics) -> None:
        """Give each record the estimates of all problems, and any statistics."""
        estimates: dict[str, Any] = {}
        for record in records:
            estimates |= record.estimates
        for record in records:
            record.estimates = {name: estimates[name] for name in self._places}
            record.held = list(compress(self._numbers, statistics.is_held))
            if statistics.logs:
                record.covariance = statistics.covariance
                errors = np.sqrt(record.covariance.diagonal()).tolist()
                record.standard_errors = dict(zip(self._numbers, errors, strict=True))
                record.logs = statistics.misfit

    def _search(
        self, history: History, has_guess: bool, starts: list[Point], is_warm: bool
    ) -> tuple[list[Point], _Answer]:
        """Return the best point of each problem on its present sub-steps."""
        is_one_schedule = len(self._runs) == 1 and self._runs[0].statement.actuators and not self._metric.fields
        search = self._by_sqp if is_one_schedule else self._by_descent
        try:
            best, hessian = search(starts, has_guess or is_warm, history)
        except StoppedShort as error:
            error.points = list(map(_whole_point, error.points))
            self._refuse_jumps(error.points)
            raise
        points = list(map(_whole_point, best.points))
        self._refuse_jumps(points)
        adjoints = [
            each.outcome.expansion.adjoints if isinstance(each, EliminatedPoint) else None for each in best.points
        ]
        return points, _Answer(adjoints, self._statistics(best, points, hessian))

    def _refuse_jumps(self, points: list[Point]) -> None:
        for run, point in zip(self._runs, points, strict=True):
            checks.refuse_jumps_in_time(run.posing, point.x)

    def _by_sqp(self, starts: list[Point], is_warm: bool, history: History) -> tuple[Points, None]:
        """Return the best point. Constants and amplitudes change together."""
        (run,) = self._runs
        outcome = best_schedule(run.staged(True, is_warm), starts[0], history, not is_warm)
        point = EliminatedPoint(Eliminated(run.staged(with_constants=False), len(self._start)), outcome)
        return Points(self._collected([point.x]), [point], [self._places_of(run)]), None

    def _by_descent(self, starts: list[Point], is_warm: bool, history: History) -> tuple[Points, np.ndarray | None]:
        """Return the best points, and perhaps the Constants' Hessian. A trial simulates or schedules them all."""
        problems: list[Any] = []
        points: list[Any] = []
        for run, point in zip(self._runs, starts, strict=True):
            if run.statement.actuators:
                eliminated = Eliminated(run.staged(with_constants=False), len(run.unknowns.start))
                points.append(eliminated.at(point.x[: eliminated.count], (point.x, point.states if is_warm else None)))
                problems.append(eliminated)
            else:
                points.append(point)
                problems.append(run.reduced)
        places = [self._places_of(run) for run in self._runs]
        problem = Experiments(problems, places, self._bounds)
        start = Points(self._collected([each.x for each in starts]), points, places)
        if not self._numbers:
            return cast(Points, newton_cg.minimise(problem, start, self._metric, history)), None
        if not self._metric.fields:
            estimate = gauss_newton.minimise(problem, start, history)
        else:
            estimate = separation.minimise(problem, start, self._metric, len(self._numbers), history, is_warm)
        self._has_faded = estimate.has_faded | (self._has_faded & estimate.is_idle)
        if self._metric.fields:
            return estimate.point.guide, None
        return cast(Points, estimate.point), estimate.hessian

    def _statistics(self, best: Points, points: list[Point], hessian: np.ndarray | None) -> Statistics:
        """Return the statistics at a minimum. A Constant that is chosen with a schedule has an infinite error."""
        is_inside = (self._bounds.lower < best.x) & (best.x < self._bounds.upper)
        is_free = is_inside[: len(self._numbers)]
        entries = np.flatnonzero(is_free & ~self._is_chosen)
        if hessian is None:
            directions, hessian = refitted(best, self._metric, entries, is_inside)
        else:
            directions, hessian = np.eye(len(best.x))[entries], hessian[np.ix_(entries, entries)]
        has_spans = len(entries) and any((each.model.misfits.spans != 1).any() for each in points)
        scatter = best.scatter(directions) if has_spans else None
        counts = ~self._has_faded[entries]
        flat = np.sqrt(FLAT) if any(run.statement.actuators for run in self._runs) else FLAT
        matrix = np.where(np.outer(is_free, is_free), np.nan, 0.0)
        matrix[is_free, is_free] = np.inf
        matrix[np.ix_(entries, entries)] = covariance(hessian * np.outer(counts, counts), scatter, flat)
        logs = [log for run, point in zip(self._runs, points, strict=True) for log in self._logs(run, point)]
        sensors = [each for run in self._runs for each in run.statement.sensors.values() if is_tracked(each)]
        priors = sum(each.parts.get("priors", 0.0) for each in points)
        return Statistics(logs, any(each.weight is not None for each in sensors), ~is_free, matrix, priors)

    def _logs(self, run: Run, point: Point) -> Iterator[Log]:
        """Yield a problem's measurements. Where all Constants are chosen with a schedule, a sequence is a set-point."""
        statement, grid = run.statement, point.model.grid
        is_design = bool(self._numbers) and self._is_chosen.all()
        names = [name for name in statement.sensors if statement.measures(name)]
        names = [name for name in names if statement.sensors[name].times is not None or not is_design]
        assembled = run.posing.assembled(point.x)
        signals = Signals(readings=dict(zip(statement.sensors, point.series[:, grid.reported], strict=False)))
        signals.log_readings = assembled.sensors.at_logs(grid, point.series)
        return logs_of(statement, assembled.samples, names, signals)


def _whole_point(point: Any) -> Point:
    return cast(Point, point.outcome.point if isinstance(point, EliminatedPoint) else point)
