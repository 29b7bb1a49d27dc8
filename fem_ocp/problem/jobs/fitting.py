"""The best values of the unknowns, for one problem or for several that share them."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from typing import Any

import numpy as np
import scipy.sparse as sparse
from firedrake import Constant, Function
from mpi4py import MPI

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
from ..data.unknowns import Unknown
from ..guesses import Guess
from ..modelling import checks
from ..statement import Statement
from .optimising import first_variables
from .records import record_of_point
from .run import Job, Run, start_from, starting_values
from .settings import Settings


def shared_unknowns(statements: Sequence[Statement]) -> dict[str, Unknown]:
    """Return those of all the problems, in the order in which they first come."""
    found: dict[str, Unknown] = {}
    for number, statement in enumerate(statements):
        if MPI.Comm.Compare(statement.mesh.comm, statements[0].mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError(f"problems[{number}] has its mesh on another communicator than problems[0]; use the same.")
        if not statement.unknowns:
            raise ValueError(f"problems[{number}] has no unknowns; give it those that it reads.")
        for name, each in statement.unknowns.items():
            key = f"problems[{number}] has unknowns[{name!r}]"
            if differences := _differences(each, found.setdefault(name, each)):
                raise ValueError(
                    f"{key} with another {differences[0]} than an earlier problem; give all the same Unknown."
                )
            for other in (other for other in found if other != name and found[other].value is each.value):
                raise ValueError(f"{key}, which an earlier problem calls {other!r}; give it one name.")
    return found


def _differences(first: Unknown, second: Unknown) -> list[str]:
    def is_same(a: Any, b: Any) -> bool:
        if isinstance(a, list | tuple) and isinstance(b, list | tuple):
            return all(map(is_same, a, b))
        return (
            a is b or not isinstance(a, Constant | Function) and not isinstance(b, Constant | Function) and bool(a == b)
        )

    return [each.name for each in fields(Unknown) if not is_same(getattr(first, each.name), getattr(second, each.name))]


def with_unknowns(job: Job, unknowns: dict[str, Unknown]) -> Job:
    """Return a job that also has the other problems' unknowns, since it may read them."""
    statement = job.statement
    readable = {
        name: each
        for name, each in unknowns.items()
        if isinstance(each.value, Constant) or each.value.function_space().mesh() is statement.mesh
    }
    if readable.keys() == statement.unknowns.keys():
        return job
    return Job(Statement(statement.V, statement.given | {"unknowns": statement.unknowns | readable}), None, job.watch)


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
        self._places: dict[str, np.ndarray] = {}
        for name in self._numbers + [name for name in names if name not in self._numbers]:
            first, own = sum(map(len, self._places.values())), self._owners[name].unknowns.places[name]
            self._places[name] = first + np.arange(own.stop - own.start)
        self._start = self._collected([run.posing.present for run in runs])
        lower = self._collected([run.unknowns.prior.lower for run in runs])
        upper = self._collected([run.unknowns.prior.upper for run in runs])
        self._bounds = Prior(self._start, sparse.csr_array((len(lower),) * 2), np.zeros(len(lower)), lower, upper)
        self._is_free = lower < upper
        self._has_fields = len(self._numbers) < len(names)
        self._check_unknowns()

    def _collected(self, vectors: list[np.ndarray]) -> np.ndarray:
        """Return the whole vector from one for each run."""
        by_runs = dict(zip(self._runs, vectors, strict=True))
        return np.concatenate(
            [by_runs[self._owners[name]][self._owners[name].unknowns.places[name]] for name in self._places]
        )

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
        """Fit, and return each problem's."""
        first = self._runs[0]
        with first.watch.phase("iterations"), blaming_close_times(first.posing.samples.times):
            with self._settings.history("Fitting", first.statement.members.whole) as history:
                is_one_schedule = len(self._runs) == 1 and first.statement.actuators and not self._has_fields
                points, matrix = (self._by_sqp if is_one_schedule else self._by_descent)(guess, history)
        estimates: dict[str, Any] = {}
        records = []
        for run, point in zip(self._runs, points, strict=True):
            if isinstance(point, EliminatedPoint):
                point, adjoints = point.outcome.point, point.outcome.expansion.adjoints
            else:
                adjoints = None
            records.append(record_of_point(run, point, "fit", history.residuals, adjoints))
            estimates |= records[-1].estimates
        free = int(self._is_free[: len(self._numbers)].sum())
        logs = [each.logs for each in records if each.logs]
        for record in records:
            record.estimates = {name: estimates[name] for name in self._places}
            record.covariance = matrix
            record.standard_errors = dict(zip(self._numbers, np.sqrt(matrix.diagonal()).tolist(), strict=True))
            record.logs = (
                LogMisfit(sum(each.squares for each in logs), sum(each.count for each in logs), free) if logs else None
            )
        return records

    def _by_sqp(self, guess: Guess | None, history: History) -> tuple[list[Any], np.ndarray]:
        """Constants and amplitudes change together."""
        (run,) = self._runs
        start = run.first_point(first_variables(run, guess), "these unknowns")
        outcome = best_schedule(run.staged(with_constants=True), start, history, guess is None)
        point = EliminatedPoint(Eliminated(run.staged(with_constants=False), len(self._start)), outcome)
        return [point], self._covariance_by_actions(point, self._metric(), np.sqrt(FLAT))

    def _by_descent(self, guess: Guess | None, history: History) -> tuple[list[Any], np.ndarray]:
        """Each trial simulates each problem, or finds its best schedule."""
        problems: list[Any] = []
        points = []
        for run in self._runs:
            point: Any = run.first_point(first_variables(run, guess), "these unknowns")
            problems.append(run.reduced)
            if run.statement.actuators:
                problems[-1] = Eliminated(run.staged(with_constants=False), len(run.unknowns.start))
                point = problems[-1].at(point.x[: problems[-1].count], (point.x, point.states if guess else None))
            points.append(point)
        places = [self._places_of(run) for run in self._runs]
        problem, start = Experiments(problems, places, self._bounds), Points(self._start, points, places)
        flat = np.sqrt(FLAT) if any(run.statement.actuators for run in self._runs) else FLAT
        if self._has_fields:
            metric = self._metric()
            best = newton_cg.minimise(problem, start, metric, history)
            return best.points, self._covariance_by_actions(best, metric, flat)
        estimate = gauss_newton.minimise(problem, start, history)
        entries, acts = self._measured(), ~estimate.has_faded
        hessian = (estimate.hessian * np.outer(acts, acts))[np.ix_(entries, entries)]
        return estimate.point.points, self._covariance(entries, hessian, flat)

    def _measured(self) -> np.ndarray:
        """Return the free Constants that data decide. One that is chosen with a schedule, for its price or its limits, has no error."""
        chosen = {name for run in self._runs for name in self._numbers if checks.is_design_choice(run.posing, name)}
        return np.flatnonzero([self._is_free[k] and name not in chosen for k, name in enumerate(self._numbers)])

    def _covariance_by_actions(self, point: Any, metric: Metric, flat: float) -> np.ndarray:
        entries = self._measured()
        is_inside = (self._bounds.lower < point.x) & (point.x < self._bounds.upper)
        return self._covariance(entries, reduced_hessian(point, metric, entries, is_inside), flat)

    def _covariance(self, entries: np.ndarray, hessian: np.ndarray, flat: float) -> np.ndarray:
        """Return that of all Constants, from the Hessian of some. Warn of those that the data cannot tell."""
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
