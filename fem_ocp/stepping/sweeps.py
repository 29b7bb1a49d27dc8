"""A simulation that keeps only what is reported: the states at the steps, the sensors' series and J's integrals."""

from dataclasses import dataclass

import numpy as np

from ..common.progress import progress
from ..time.grid import Grid
from ..time.steps import SubSteps
from .march import March, Row
from .model import Model
from .stepper import Trajectory

#: The nodes' states are gathered until they have this many entries, and then read together.
BLOCK_ENTRIES = 2**16


@dataclass(eq=False)
class Sweep:
    """What a pass over a `grid` has found.

    Attributes
    ----------
    states
        Those at t₀ … t_N.
    series, integrals
        The sensors' values as (series, node), and J's integrals by name.
    rounding
        How far that may move each component in a sub-step.
    trajectory
        The states of all nodes, if they were asked for or are few.
    """

    grid: Grid
    states: np.ndarray
    series: np.ndarray
    integrals: dict[str, float]
    corrections: list[float]
    rounding: np.ndarray
    trajectory: Trajectory | None


def sweep(model: Model, march: March, least: SubSteps, keeps_all: bool = False, integrates: bool = True) -> Sweep:
    """March through some sub-steps, or parts of them."""
    count = model.grid.steps.count
    reported = np.empty((count + 1, len(march.state)))
    reported[0] = march.state
    reader = _Reader(model, integrates)
    states = _Stack(march.state)
    # The ranks must agree on when to read.
    size = model.discretisation.numbering.global_size // model.discretisation.numbering.comm.size
    with np.errstate(all="ignore"), progress("Simulating") as report:
        for row, new in march.through(least):
            if not keeps_all and states.count > 1 and states.count * size > BLOCK_ENTRIES:
                reader.read(states.array)
                states = _Stack(states.array[-1])
            reader.rows.append(row)
            states.extend(new)
            if row[2] == 1:
                reported[row[0]] = new[-1]
                report(row[0] / count)
        last = states.trimmed()
        reader.read(last)
        rounding = march.rounding()
    grid = model.grid.on(SubSteps.from_rows(reader.rows))
    corrections = [march.scales.tolerance * each for each in march.corrections] or [0.0]
    trajectory = Trajectory(last, march.scales, corrections) if len(last) == grid.size else None
    return Sweep(grid, reported, np.hstack(reader.series), reader.integrals, corrections, rounding, trajectory)


class _Stack:
    """States in one array that grows in place. Joining a list would need twice the memory."""

    def __init__(self, first: np.ndarray) -> None:
        self._room = first[None].copy()
        self.count = 1

    @property
    def array(self) -> np.ndarray:
        """The states so far, until more are added."""
        return self._room[: self.count]

    def extend(self, states: list[np.ndarray]) -> None:
        """Add some."""
        first, self.count = self.count, self.count + len(states)
        if self.count > len(self._room):
            self._room.resize((self.count + self.count // 16, self._room.shape[1]), refcheck=False)
        self._room[first : self.count] = states

    def trimmed(self) -> np.ndarray:
        """Return them for good."""
        self._room.resize((self.count, self._room.shape[1]), refcheck=False)
        return self._room


class _Reader:
    """Reads the sensors and J's integrands, a block of sub-steps at a time."""

    def __init__(self, model: Model, integrates: bool) -> None:
        self._model = model
        self._integrates = integrates
        self._done = 0
        self.rows: list[Row] = []
        self.series: list[np.ndarray] = []
        self.integrals: dict[str, float] = {}

    def read(self, states: np.ndarray) -> None:
        """Read the sub-steps that are new, given their nodes' states."""
        terms = self._model.terms
        grid = self._model.grid.on(SubSteps.from_rows(self.rows[self._done :]))
        series = np.reshape([each.values(states) for each in terms.series(grid)], (-1, len(states)))
        self.series.append(series[:, 1:] if self._done else series)
        for name, cost in terms.costs(grid).items() if self._integrates else ():
            self.integrals[name] = self.integrals.get(name, 0.0) + float(cost.values(states).sum())
        self._done = len(self.rows)
