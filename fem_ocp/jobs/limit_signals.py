"""The limits on readings and on the state as signals over time, for a solution's pictures."""

import numpy as np
from mpi4py import MPI

from ..data.device_data import history, sensor_key
from ..data.samples import Samples
from ..data.statement import Statement
from ..results.signals import Named


def _with_nan(limits: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(limits), limits, np.nan)


def reading_limits(statement: Statement, samples: Samples) -> dict[str, Named]:
    """Return the sensors' bounds, as members of `Signals`."""
    found: dict[str, Named] = {"reading_lower_bounds": {}, "reading_upper_bounds": {}, "terminal_bounds": {}}
    for name in statement.sensors:
        if sensor_key(name, "bounds[0]") not in samples:
            continue
        for side, kind in enumerate(("reading_lower_bounds", "reading_upper_bounds")):
            found[kind][name] = _with_nan(history(samples, sensor_key(name, f"bounds[{side}]"))[1:])
        at_end = [samples.first(sensor_key(name, f"terminal_bounds[{side}]")).value for side in (0, 1)]
        found["terminal_bounds"][name] = _with_nan(np.array(at_end))
    return found


class StateLimits:
    """In each step, the state at the node that is nearest to its limit, and that limit.

    Attributes
    ----------
    signals
        Those two members of `Signals`.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.signals: dict[str, Named] = {"state_extremes": {}, "state_limits": {}}

    def add(self, label: str | int | None, states: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        """Add a component, from this rank's bounded nodes. All arrays are (step, node), or broadcast to that."""
        for word, sign, limits in (("lowest", -1, lower), ("highest", 1, upper)):
            by_ranks = np.array(self._comm.allgather(_nearest(states, np.broadcast_to(limits, states.shape), sign)))
            _, values, nearest_limits = by_ranks[by_ranks[:, 0].argmax(axis=0), :, np.arange(len(states))].T
            if np.isfinite(nearest_limits).any():
                name = f"{word} {'state' if label is None else label}"
                self.signals["state_extremes"][name] = values
                self.signals["state_limits"][name] = _with_nan(nearest_limits)


def _nearest(states: np.ndarray, limits: np.ndarray, sign: int) -> np.ndarray:
    """Return the rows excess, state and limit at each step's nearest node. Without a limit, that is the extreme one."""
    steps, nodes = states.shape
    if not nodes:
        return np.full((3, steps), -np.inf)
    excess = sign * (states - np.where(np.isfinite(limits), limits, 0))
    nearest = np.arange(steps), excess.argmax(axis=1)
    return np.array([excess[nearest], states[nearest], limits[nearest]])
