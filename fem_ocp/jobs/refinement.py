"""Sub-steps that meet the tolerance: for a simulation, and at the answer of an optimiser.

A local estimate does not bound the global error, so every answer is compared with one on halved sub-steps. An optimiser
needs a smooth J, so its sub-steps stay as they are while it runs. They are refined at its answer, and it goes on.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..common.errors import ConvergenceError, StoppedShort
from ..reduction.limits import Limits
from ..stepping import accuracy
from ..stepping.accuracy import Difference
from ..stepping.march import LocalError, March
from ..stepping.model import Model
from ..stepping.reduced import Point
from ..stepping.sweeps import Sweep, sweep
from ..time.grid import Places
from ..time.steps import SubSteps
from .run import Run

T = TypeVar("T")
Pair = tuple[SubSteps, SubSteps]

#: If halving the sub-steps changes the states by d, the error after it is about d/3. Kinks and multipliers have more.
AFTER_HALVING, AFTER_HALVING_WITH_KINKS = 0.5, 1.0
#: A sub-step's estimated error may be so many tolerances: if the answer is on its halves, and if it is on itself.
LOCAL_IF_HALVED, LOCAL_IF_KEPT = 15, 8
#: The stiff part of that estimate, which is about as large as its error, may be this share of those.
STIFF_SHARE = 0.1
#: Halving need not lower the error of a sub-step with a kink in it, so there the local tolerance falls by this factor.
KINK_TIGHTENING = 8
#: Newton's method aims at this share of the tolerance where its states are only compared.
ROUGH_NEWTON = 1e-3
#: No grid gets more sub-steps than this, beside the second number for each step.
MOST_SUB_STEPS, MOST_FOR_EACH_STEP = 200_000, 64
#: An optimiser goes on so many times, and so many of those after it has stopped short.
MOST_ROUNDS, MOST_FAILURES = 12, 3
#: Between a grid's nodes, a limit may be broken by this many tolerances. The second is what refining aims at.
EXCESS, AIMED_EXCESS = 1.0, 0.25
RINGING = "The steps' means can meet the limits, but Crank–Nicolson's states ring about those; leave scheme out."


@dataclass(eq=False)
class Verdict:
    """The estimated `error` of a point, and what returns the `finer` one that shows it. If need be, a `better` grid."""

    error: float
    finer: Callable[[], Point]
    better: SubSteps | None
    time: float = 0.0


class Refinement:
    """The choice of one run's sub-steps."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._posing = run.posing
        self._tolerance = run.statement.tolerance()
        self._numbering = run.library.numbering
        self._last_model: tuple[np.ndarray, Model] | None = None

    def _march(self, model: Model, local: float | None, start: np.ndarray | None, is_rough: bool) -> March:
        reduced = self._run.reduced
        tolerance = ROUGH_NEWTON * self._tolerance if is_rough else reduced.tolerance
        error = None
        if local:
            estimate = local * self._tolerance
            error = LocalError(estimate, STIFF_SHARE * estimate, fades=not self._run.statement.reads_between_steps)
        with np.errstate(all="ignore"):
            return March(model, reduced.solvers, tolerance, error, start)

    def _swept(
        self,
        x: np.ndarray,
        least: SubSteps,
        local: float | None,
        near: Sweep | None = None,
        keeps_all: bool = False,
        is_rough: bool = False,
    ) -> Sweep:
        """Simulate on some sub-steps, which are divided where they exceed a `local` number of tolerances."""
        if self._run.statement.is_periodic:
            return self._periodic(x, least, local, near)
        model = self._model(x)
        return sweep(model, self._march(model, local, None, is_rough), least, keeps_all, integrates=not is_rough)

    def _periodic(self, x: np.ndarray, least: SubSteps, local: float | None, near: Sweep | None) -> Sweep:
        """Shoot on sub-steps that suit the march from the periodic start, or from the guess if there is none yet."""
        if local and near is None:
            try:
                near = self._periodic(x, least, None, None)
            except ConvergenceError:
                pass
        if local:
            model = self._model(x)
            march = self._march(model, local, model.first_guess if near is None else near.states[0], is_rough=True)
            least = sweep(model, march, least, integrates=False).grid.sub_steps
        self._posing.sub_steps = least
        guide = None
        if near is not None and near.trajectory is not None:
            guide = near.grid.interpolated(near.trajectory.states, near.grid.on(least))
        return self._run.swept(self._run.reduced.at(x, guide))

    def _point(self, x: np.ndarray, found: Sweep) -> Point:
        assert found.trajectory is not None
        self._posing.sub_steps = found.grid.sub_steps
        return Point(self._run.reduced, x, self._posing.pose(x), found.trajectory, None)

    def _difference(self, x: np.ndarray, coarse: Sweep, fine: Sweep) -> Difference:
        """Return how far two sweeps are apart, in their reported states and at the times of the logs."""
        statement = self._run.statement
        ranges = accuracy.ranges_of(fine, self._numbering, self._tolerance)
        found = [accuracy.of_states(coarse, fine, self._numbering, ranges)]
        assembled = self._posing.assembled(x)
        before, after = (assembled.sensors.at_logs(each.grid, each.series) for each in (coarse, fine))
        for name, values in after.items():
            series = fine.series[list(statement.sensors).index(name)]
            component = statement.sensor_components[name]
            unit = max(np.ptp(series), accuracy.NEGLIGIBLE * abs(series).max() / self._tolerance)
            unit = max(unit, ranges[component.index]) if component else unit
            if len(values) and unit:
                found.append(accuracy.largest(abs(values - before[name]) / unit, assembled.sensors.log_times(name)))
        return max(found)

    def _error(self, x: np.ndarray, coarse: Sweep, fine: Sweep, is_of_coarse: bool = False) -> Difference:
        """Return the estimated error of the finer of two sweeps, or of the coarser."""
        share, time = self._difference(x, coarse, fine)
        model = self._model(x)
        after_halving = AFTER_HALVING_WITH_KINKS if model.has_kinks or model.multipliers else AFTER_HALVING
        return Difference((after_halving + is_of_coarse) * share + self._run.reduced.tolerance, time)

    def _model(self, x: np.ndarray) -> Model:
        """Return a model for x to march through, on whichever grid."""
        if self._last_model is None or self._last_model[0] is not x:
            self._last_model = x, self._posing.pose(x)
        self._posing.assembled(x)
        return self._last_model[1]

    def _require_room(self, sub_steps: SubSteps, error: float, time: float) -> None:
        """Raise if meeting the tolerance at second order would take too many sub-steps."""
        needed = len(sub_steps) * np.sqrt(min(error, 1) / self._tolerance)
        if needed > MOST_SUB_STEPS + MOST_FOR_EACH_STEP * self._run.statement.steps:
            raise out_of_reach(self._tolerance, error, time, len(sub_steps))

    def simulated(self, x: np.ndarray, keeps_all: bool, earlier: Pair | None) -> tuple[Sweep, float, Pair]:
        """Return a sweep that meets the tolerance, its estimated error, and the two grids that show it.

        It tries an `earlier` pair of grids before any of its own choice.
        """
        least = self._posing.sub_steps
        if earlier:
            coarse = self._swept(x, self._posing.resolving(x, earlier[0]), None, is_rough=True)
            fine = self._swept(x, self._posing.resolving(x, earlier[1]), None, coarse, keeps_all)
            error, _ = self._error(x, coarse, fine)
        if not earlier or error > self._tolerance:
            coarse = self._swept(x, least, LOCAL_IF_HALVED, is_rough=True)
            local = float(LOCAL_IF_HALVED * self._model(x).has_kinks)
            while True:
                local /= KINK_TIGHTENING
                fine = self._swept(x, coarse.grid.sub_steps.halved(), local, coarse, keeps_all)
                error, time = self._error(x, coarse, fine)
                if error <= self._tolerance:
                    break
                self._require_room(fine.grid.sub_steps, error, time)
                coarse = fine
        self._posing.sub_steps = fine.grid.sub_steps
        return fine, error, (coarse.grid.sub_steps, fine.grid.sub_steps)

    def first_point(self, x: np.ndarray) -> Point:
        """Return the point for x, on sub-steps whose local errors are small."""
        return self._point(x, self._swept(x, self._posing.sub_steps, LOCAL_IF_KEPT, keeps_all=True))

    def point_on(self, sub_steps: SubSteps, near: Point) -> Point:
        """Return a point again on other sub-steps, or parts of them, which then are the run's."""
        return self._point(near.x, self._swept(near.x, sub_steps, None, self._run.swept(near), keeps_all=True))

    def _limited(self, point: Point, places: Places) -> Point:
        """Return a point whose hard limits are at other places in time."""
        x, grid = point.x, point.model.grid
        _, reading_bounds = self._posing.assembled(x).sensors.readings(grid, places)
        model = replace(
            point.model, reading_bounds=reading_bounds, state_bounds=self._posing.state_bounds(x, grid, places)
        )
        return Point(point.problem, x, model, point.trajectory, point.widths)

    def _excess_by_sub_steps(self, point: Point, other: Point, places: Places) -> np.ndarray:
        """Return by how much more another point breaks the limits in each of a point's sub-steps than that does."""
        grid, theirs = point.model.grid, other.model.grid
        excess = np.zeros(len(grid.sub_steps))
        if Limits(point).exist:
            own, others = (_excess_by_nodes(each) for each in (point, self._limited(other, places)))
            within = np.searchsorted((grid.step + grid.fraction)[grid.ends[1:]], theirs.step + theirs.fraction)
            np.maximum.at(excess, within, others - max(0, own.max()))
        return excess

    def rings(self, point: Point) -> bool:
        """Return whether the reported states break bounds that only the steps' means keep. If so, both must."""
        posing = self._posing
        if posing.limits_reported_states:
            return False
        places = point.model.grid.limited(point.model.is_periodic)
        if self._excess_by_sub_steps(point, point, places).max() <= self._tolerance:
            return False
        posing.limit_reported_states()
        return True

    def judged(self, point: Point, keeps_finer: bool) -> Verdict:
        """Return whether a point's states meet the tolerance, and whether its limits hold between its nodes."""
        has_limits = Limits(point).exist
        x, parts = point.x, point.model.grid.sub_steps
        coarse = self._run.swept(point)
        least = self._posing.resolving(x, parts)
        local = LOCAL_IF_KEPT / (KINK_TIGHTENING if self._model(x).has_kinks else 1)
        fine = self._swept(x, least.halved(), local, coarse, keeps_all=keeps_finer or has_limits)
        error, time = self._error(x, coarse, fine, is_of_coarse=True)
        finer = partial(self._point, x, fine) if fine.trajectory else partial(self.point_on, fine.grid.sub_steps, point)
        excess = np.zeros(len(parts))
        if has_limits:
            places = fine.grid.limited(point.model.is_periodic, np.arange(fine.grid.size))
            excess = self._excess_by_sub_steps(point, finer(), places)
        better = None
        if error > self._tolerance:
            self._require_room(parts, error, time)
            better = self._swept(x, least, LOCAL_IF_KEPT, coarse, is_rough=True).grid.sub_steps
            # Where the local errors were small already, they have grown or added up.
            better = better.halved() if len(better) < 1.25 * len(parts) else better
        elif excess.max() > EXCESS * self._tolerance:
            time = float(parts.edges(point.model.grid.steps)[excess.argmax()])
            better = _divided(parts, excess / (AIMED_EXCESS * self._tolerance))
        self._posing.sub_steps = parts
        return Verdict(error, finer, better, time)


def _excess_by_nodes(point: Point) -> np.ndarray:
    limits = Limits(point)
    limits.rescale(point)
    return limits.excess_by_nodes(point)


def _divided(sub_steps: SubSteps, excess: np.ndarray) -> SubSteps:
    """Return sub-steps that are halved until an `excess`, which falls fourfold each time, is below one."""
    while (excess > 1).any():
        sub_steps = sub_steps.halved(excess > 1)
        excess = np.repeat(excess / 4, 1 + (excess > 1))
    return sub_steps


def out_of_reach(tolerance: float, error: float, time: float, count: int) -> ConvergenceError:
    """Return the error for a tolerance that refining does not meet."""
    return ConvergenceError(
        f"tolerance={tolerance:g} cannot be met from t = {time:.4g} on: with {count:,} sub-steps the error in time is "
        f"still {error:.1g} of the state's range. The state may be unstable there; shorten final_time, or raise "
        "tolerance."
    )


def until_accurate(
    runs: list[Run],
    starts: list[Point],
    search: Callable[[list[Point], bool], tuple[list[Point], T]],
    is_warm: bool = False,
    keeps_finer: bool = False,
) -> tuple[list[Point], T, list[Verdict | None]]:
    """Search from a point for each run, and go on on finer sub-steps until the answer is accurate.

    `search` is also told whether its starts are an earlier answer. It returns its points, and what else it found.
    The list of `starts` is emptied, to free their states. A caller that is likely to go on says `keeps_finer`.
    """
    failures = 0
    has_rung = False
    for count in range(MOST_ROUNDS):
        failure = None
        for run, grid in zip(runs, [each.model.grid for each in starts], strict=True):
            run.posing.sub_steps = grid.sub_steps
        try:
            points, found = search(starts, is_warm or count > 0)
        except StoppedShort as error:
            points, failure, failures = error.points, ConvergenceError(*error.args), failures + 1
            if has_rung:
                raise ConvergenceError(f"{error.args[0]} {RINGING}") from None
        starts.clear()
        pairs = list(zip(runs, points, strict=True))
        if not failure and any([Refinement(run).rings(point) for run, point in pairs]):
            starts = [run.reduced.at(point.x, point.states) for run, point in pairs]
            has_rung = True
            continue
        try:
            verdicts = [Refinement(run).judged(point, keeps_finer) if run.is_adaptive else None for run, point in pairs]
        except ConvergenceError:
            if failure is None:
                raise
            raise failure from None
        coarse = [each for each in verdicts if each and each.better]
        if failure and (not coarse or failures > MOST_FAILURES):
            raise failure
        if not coarse:
            return points, found, verdicts
        starts = [
            Refinement(run).point_on(verdict.better, point) if verdict and verdict.better else point
            for (run, point), verdict in zip(pairs, verdicts, strict=True)
        ]
    worst = max(coarse, key=lambda each: each.error)
    raise out_of_reach(runs[0].statement.tolerance(), worst.error, worst.time, len(worst.better or ()))


def first_point(run: Run, x: np.ndarray, subject: str) -> Point:
    """Return the point that a solve starts from. If there is none, name the argument at fault."""
    with run.blaming(x, subject):
        point = Refinement(run).first_point(x) if run.is_adaptive else run.reduced.at(x)
    run.require_finite(x, point.parts)
    return point
