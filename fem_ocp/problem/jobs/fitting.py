"""The best values of the unknowns, for one problem or for several that share them."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any, cast

import numpy as np
import scipy.sparse as sparse
from firedrake import Constant

from ...common.errors import blaming_close_times, warn
from ...common.priors import Prior
from ...optimisers import gauss_newton, newton_cg
from ...optimisers.covariance import FLAT, covariance, reduced_hessian
from ...optimisers.elimination import Eliminated, EliminatedPoint
from ...optimisers.experiments import Experiments, Points
from ...optimisers.history import History
from ...optimisers.metric import Metric
from ...optimisers.schedules import best_schedule
from ...results.record import LogMisfit, Record
from ..guesses import Guess
from ..modelling import checks
from .optimising import first_variables
from .records import record_of_point
from .run import Job, Run, start_from, starting_values
from .settings import Settings
from .sharing import shared_unknowns, with_unknowns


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
                is_one_schedule = len(self._runs) == 1 and first.statement.actuators and not self._has_fields
                search = self._by_sqp if is_one_schedule else self._by_descent
                points, matrix = search(guess, history)
        records = []
        for run, point in zip(self._runs, points, strict=True):
            if isinstance(point, EliminatedPoint):
                point, adjoints = point.outcome.point, point.outcome.expansion.adjoints
            else:
                adjoints = None
            records.append(record_of_point(run, point, "fit", history.residuals, adjoints))
        self._share_statistics(records, matrix)
        return records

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

    def _by_sqp(self, guess: Guess | None, history: History) -> tuple[list[Any], np.ndarray]:
        """Return the best point and the covariance. Constants and amplitudes change together."""
        (run,) = self._runs
        start = run.first_point(first_variables(run, guess), "these unknowns")
        outcome = best_schedule(run.staged(with_constants=True), start, history, guess is None)
        point = EliminatedPoint(Eliminated(run.staged(with_constants=False), len(self._start)), outcome)
        return [point], self._covariance_by_actions(point, self._metric(), np.sqrt(FLAT))

    def _by_descent(self, guess: Guess | None, history: History) -> tuple[list[Any], np.ndarray]:
        """Return the best points and the covariance. Each trial simulates each problem, or finds its best schedule."""
        problems: list[Any] = []
        points = []
        for run in self._runs:
            point: Any = run.first_point(first_variables(run, guess), "these unknowns")
            if run.statement.actuators:
                eliminated = Eliminated(run.staged(with_constants=False), len(run.unknowns.start))
                point = eliminated.at(point.x[: eliminated.count], (point.x, point.states if guess else None))
                problems.append(eliminated)
            else:
                problems.append(run.reduced)
            points.append(point)
        places = [self._places_of(run) for run in self._runs]
        problem = Experiments(problems, places, self._bounds)
        start = Points(self._start, points, places)
        flat = np.sqrt(FLAT) if any(run.statement.actuators for run in self._runs) else FLAT
        if self._has_fields:
            metric = self._metric()
            best = cast(Points, newton_cg.minimise(problem, start, metric, history))
            return best.points, self._covariance_by_actions(best, metric, flat)
        estimate = gauss_newton.minimise(problem, start, history)
        entries = self._measured()
        acts = ~estimate.has_faded
        hessian = (estimate.hessian * np.outer(acts, acts))[np.ix_(entries, entries)]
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
        """Return the covariance of all Constants, from the Hessian of some. Warn of those that the data cannot tell."""
        is_free = self._is_free[: len(self._numbers)]
        matrix = np.where(np.outer(is_free, is_free), np.nan, 0.0)
        matrix[is_free, is_free] = np.inf
        matrix[np.ix_(entries, entries)] = covariance(hessian, flat)
        if vague := [self._numbers[entry] for entry in entries if matrix[entry, entry] == np.inf]:
            what = f"tell {' and '.join(map(repr, vague))} apart" if len(vague) > 1 else f"tell {vague[0]!r}"
            warn(
                f"The data cannot {what}: other values of these unknowns fit as well. Fix one, give it a weight, or "
                "add a sensor.",
            )
        return matrix
