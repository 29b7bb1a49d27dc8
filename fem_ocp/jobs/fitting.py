"""The best values of the unknowns, for one problem or for several that share them."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import scipy.sparse as sparse
from firedrake import Constant

from ..common.errors import ConvergenceError, StoppedShort, blaming_close_times, warn
from ..common.priors import Prior
from ..model import checks
from ..optimisers import gauss_newton, newton_cg
from ..optimisers.covariance import FLAT, covariance, reduced_hessian
from ..optimisers.elimination import Eliminated, EliminatedPoint
from ..optimisers.experiments import Experiments, Points
from ..optimisers.history import History
from ..optimisers.metric import Metric
from ..optimisers.schedules import best_schedule
from ..results.record import LogMisfit, Record
from ..stepping.reduced import Point
from .guesses import Guess
from .optimising import first_variables
from .records import record_of_point
from .refinement import first_point, until_accurate
from .run import Job, Run, start_from, starting_values
from .settings import Settings
from .sharing import shared_unknowns, with_unknowns

#: Halving the sub-steps may move an estimate by this share of its standard error, or by the second of its value.
SHARE_OF_ERROR, SHARE_OF_VALUE = 0.2, 1e-4
MOST_HALVINGS = 10


@dataclass(eq=False)
class _Answer:
    """What a search finds beside its points: any `multipliers` of each problem, and the Constants' `covariance`."""

    multipliers: list[np.ndarray | None]
    covariance: np.ndarray


Search = Callable[[list[Point], bool], tuple[list[Point], _Answer]]


def fit(jobs: list[Job], settings: Settings, guess: Guess | None = None) -> list[Record]:
    """Return each problem's record. A guess is for a single problem."""
    unknowns = shared_unknowns([job.statement for job in jobs])
    owners = {name: next(job for job in jobs if name in job.statement.unknowns) for name in unknowns}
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
        no_weights = sparse.csr_array((len(lower), len(lower)))
        self._bounds = Prior(mean=self._start, matrix=no_weights, price=np.zeros(len(lower)), lower=lower, upper=upper)
        self._is_free = lower < upper
        self._has_fields = bool(functions)
        self._has_faded = np.zeros(len(lower), bool)
        self._check_unknowns()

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

    def _metric(self) -> Metric:
        found = []
        for name in list(self._places)[len(self._numbers) :]:
            own, places = self._owners[name].unknowns, self._places[name]
            field = next(each for each in own.fields if each.place == own.places[name])
            found.append(replace(field, place=slice(places[0], places[-1] + 1)))
        return Metric(len(self._numbers), found)

    def records(self, guess: Guess | None) -> list[Record]:
        """Fit the unknowns, and return each problem's record."""
        first = self._runs[0]
        with first.watch.phase("iterations"), blaming_close_times(first.posing.samples.times):
            with self._settings.history("Fitting", first.statement.members.whole) as history:
                starts = [first_point(run, first_variables(run, guess), "these unknowns") for run in self._runs]
                points, answer, errors = self._converged_in_time(
                    starts, partial(self._search, history, guess is not None)
                )
        self._warn_of_vague_numbers(answer.covariance)
        records = [
            record_of_point(run, point, "fit", history.residuals, multipliers, error)
            for run, point, multipliers, error in zip(self._runs, points, answer.multipliers, errors, strict=True)
        ]
        self._share_statistics(records, answer.covariance)
        return records

    def _converged_in_time(
        self, starts: list[Point], search: Search
    ) -> tuple[list[Point], _Answer, list[float | None]]:
        """Return a fit that halving the sub-steps hardly moves, with each problem's error in time."""
        points, answer, verdicts = until_accurate(self._runs, starts, search)
        for _ in range(MOST_HALVINGS):
            entries = self._measured()
            errors = np.sqrt(answer.covariance.diagonal()[entries])
            if not any(verdicts) or not np.isfinite(errors).any():
                return points, answer, [each.error if each else None for each in verdicts]
            before = self._collected([each.x for each in points])[entries]
            starts = [verdict.finer if verdict else point for point, verdict in zip(points, verdicts, strict=True)]
            points, answer, verdicts = until_accurate(self._runs, starts, search, is_warm=True)
            after = self._collected([each.x for each in points])[entries]
            shifts = abs(after - before) / np.maximum(SHARE_OF_ERROR * errors, SHARE_OF_VALUE * abs(after))
            if not (shifts > 1).any():
                return points, answer, [each.error if each else None for each in verdicts]
        raise ConvergenceError(
            f"The estimate of {self._numbers[entries[shifts.argmax()]]!r} still moves with every halving of the "
            "sub-steps. The model may have a jump or be unstable; smooth its laws, or give that unknown a weight."
        )

    def _share_statistics(self, records: list[Record], matrix: np.ndarray) -> None:
        """Give each record the estimates of all problems, their covariance `matrix`, and χ² of all logs."""
        estimates: dict[str, Any] = {}
        for record in records:
            estimates |= record.estimates
        logs = [each.logs for each in records if each.logs]
        squares = sum(each.squares for each in logs)
        count = sum(each.count for each in logs)
        free = int(self._is_free[: len(self._numbers)].sum())
        for record in records:
            record.estimates = {name: estimates[name] for name in self._places}
            record.covariance = matrix
            record.standard_errors = dict(zip(self._numbers, np.sqrt(matrix.diagonal()).tolist(), strict=True))
            record.logs = LogMisfit(squares, count, free) if logs else None

    def _search(
        self, history: History, has_guess: bool, starts: list[Point], is_warm: bool
    ) -> tuple[list[Point], _Answer]:
        """Return the best point of each problem on its present sub-steps."""
        is_one_schedule = len(self._runs) == 1 and self._runs[0].statement.actuators and not self._has_fields
        search = self._by_sqp if is_one_schedule else self._by_descent
        try:
            found, matrix = search(starts, has_guess or is_warm, history)
        except StoppedShort as error:
            error.points = [each.outcome.point if isinstance(each, EliminatedPoint) else each for each in error.points]
            self._refuse_jumps(error.points)
            raise
        outcomes = [each.outcome if isinstance(each, EliminatedPoint) else None for each in found]
        points = [outcome.point if outcome else each for each, outcome in zip(found, outcomes, strict=True)]
        self._refuse_jumps(points)
        return points, _Answer([outcome.expansion.adjoints if outcome else None for outcome in outcomes], matrix)

    def _refuse_jumps(self, points: list[Point]) -> None:
        for run, point in zip(self._runs, points, strict=True):
            checks.refuse_jumps_in_time(run.posing, point.x)

    def _by_sqp(self, starts: list[Point], is_warm: bool, history: History) -> tuple[list[Any], np.ndarray]:
        """Return the best point and the covariance. Constants and amplitudes change together."""
        (run,) = self._runs
        outcome = best_schedule(run.staged(True, is_warm), starts[0], history, not is_warm)
        point = EliminatedPoint(Eliminated(run.staged(with_constants=False), len(self._start)), outcome)
        return [point], self._covariance_by_actions(point, self._metric(), np.sqrt(FLAT))

    def _by_descent(self, starts: list[Point], is_warm: bool, history: History) -> tuple[list[Any], np.ndarray]:
        """Return the best points and the covariance. Each trial simulates each problem, or finds its best schedule."""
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
        flat = np.sqrt(FLAT) if any(run.statement.actuators for run in self._runs) else FLAT
        if self._has_fields:
            metric = self._metric()
            best = cast(Points, newton_cg.minimise(problem, start, metric, history))
            return best.points, self._covariance_by_actions(best, metric, flat)
        estimate = gauss_newton.minimise(problem, start, history)
        entries = self._measured()
        self._has_faded = estimate.has_faded | (self._has_faded & estimate.is_idle)
        hessian = (estimate.hessian * np.outer(~self._has_faded, ~self._has_faded))[np.ix_(entries, entries)]
        return cast(Points, estimate.point).points, self._covariance(entries, hessian, flat)

    def _measured(self) -> np.ndarray:
        """Return the entries of the free Constants that data decide.

        One that is chosen with a schedule, for its price or its limits, has no error.
        """
        chosen = {name for run in self._runs for name in self._numbers if checks.is_design_choice(run.posing, name)}
        return np.flatnonzero([self._is_free[k] and name not in chosen for k, name in enumerate(self._numbers)])

    def _covariance_by_actions(self, point: Any, metric: Metric, flat: float) -> np.ndarray:
        entries = self._measured()
        is_inside = (self._bounds.lower < point.x) & (point.x < self._bounds.upper)
        return self._covariance(entries, reduced_hessian(point, metric, entries, is_inside), flat)

    def _covariance(self, entries: np.ndarray, hessian: np.ndarray, flat: float) -> np.ndarray:
        """Return the covariance of all Constants, from the Hessian of some."""
        is_free = self._is_free[: len(self._numbers)]
        matrix = np.where(np.outer(is_free, is_free), np.nan, 0.0)
        matrix[is_free, is_free] = np.inf
        matrix[np.ix_(entries, entries)] = covariance(hessian, flat)
        return matrix

    def _warn_of_vague_numbers(self, matrix: np.ndarray) -> None:
        if vague := [self._numbers[entry] for entry in self._measured() if matrix[entry, entry] == np.inf]:
            what = f"tell {' and '.join(map(repr, vague))} apart" if len(vague) > 1 else f"tell {vague[0]!r}"
            warn(
                f"The data cannot {what}: other values of these unknowns fit as well. Fix one, give it a weight, or "
                "add a sensor.",
            )
