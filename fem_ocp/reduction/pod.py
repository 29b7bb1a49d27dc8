"""A reduced basis by proper orthogonal decomposition (POD) of the tangent's responses to random signals.

A new signal also tells how well the basis holds all responses (Halko, Martinsson and Tropp, 2011).
"""

import numpy as np

from ..stepping.linearisation import ROUGH
from ..stepping.reduced import Point
from ..stepping.variables import Variable
from .basis import TRUNCATION_MARGIN, Basis, Groups, basis_accuracy

#: Earlier snapshots count by this share whenever new ones come, if the linearisation has changed.
MEMORY = 0.3
#: One basis is made from at most this many random signals.
MOST_SIGNALS = 8
#: No further signal is tried once the basis lacks no more than this many tolerances of a new response.
ACCEPTED_LACK = 10
#: The tangents are solved for this many times more accurately than the basis is to hold them.
TANGENT_MARGIN = 100
#: The decomposition is updated with this many snapshots at a time.
SNAPSHOTS_AT_ONCE = 128


class Snapshots:
    """The singular values and the fields of the snapshots so far, which follow the linearisation as it changes."""

    def __init__(self, point: Point) -> None:
        self._groups = Groups(point.model.discretisation.numbering, point.model.given_later)
        self._sizes = [np.zeros(0) for _ in self._groups.entries]
        self._fields = [np.zeros((0, len(entries))) for entries in self._groups.entries]
        self._random = np.random.default_rng(0)
        #: For each variable, the size of a signal that moves the state by its range; or zero if none has moved it yet.
        self._units: dict[Variable, float] = {}

    def basis(self, point: Point, variables: list[Variable], is_linear: bool, moved: np.ndarray | None) -> Basis:
        """Return a basis for a point. `moved` is the states' change since the last, which may show what was lacking."""
        tolerance = basis_accuracy(is_linear)
        is_first = not self._units
        if not is_linear:
            self._sizes = [MEMORY * each for each in self._sizes]
        if moved is not None:
            self._absorb(moved, tolerance)
        most_signals = MOST_SIGNALS if is_linear or is_first else 1
        for _ in range(most_signals):
            lacking = [self._absorb(each, tolerance) for each in self._responses(point, variables, tolerance)]
            if max(lacking) <= ACCEPTED_LACK * tolerance:
                break
        return self._groups.basis(self._fields)

    def _responses(self, point: Point, variables: list[Variable], tolerance: float) -> np.ndarray:
        """Return the tangents for new random signals.

        A variable has a signal of its own until it has had an effect. Then all share one, in which they count alike.
        """
        signals = np.zeros((len(variables), len(point.x)))
        for signal, variable in zip(signals, variables, strict=True):
            noise = self._random.normal(size=len(signal[variable.place]))
            signal[variable.place] = self._random.choice([-1, 1])
            if variable.is_by_step:
                signal[variable.place] += noise
        units = np.array([self._units.get(each, 0.0) for each in variables])
        new = np.flatnonzero(units == 0)
        directions = signals[new]
        if units.any():
            directions = np.vstack([directions, units @ signals])
        tangents = point.tangents(directions, min(ROUGH, tolerance / TANGENT_MARGIN))
        scales = point.trajectory.scales
        for number, tangent in zip(new, tangents, strict=False):
            size = scales.relative(tangent)
            self._units[variables[number]] = 1 / size if size else 0.0
        return tangents

    def _absorb(self, snapshots: np.ndarray, tolerance: float) -> float:
        """Add snapshots to the decomposition, and return the largest share of them that the fields have lacked."""
        batches = np.array_split(snapshots, -(-len(snapshots) // SNAPSHOTS_AT_ONCE))
        lacking = 0.0
        for group, entries in enumerate(self._groups.entries):
            norm = np.linalg.norm(np.concatenate([self._groups.norms(group, each[:, entries]) for each in batches]))
            if not norm:
                continue
            before = self._fields[group]
            outside = []
            for batch in batches:
                rows = batch[:, entries] / norm
                outside.append(self._parts(group, rows, before)[1])
                self._update(group, rows, tolerance / TRUNCATION_MARGIN)
            lacking = max(lacking, float(np.linalg.norm(outside)))
        return lacking

    def _parts(self, group: int, rows: np.ndarray, fields: np.ndarray) -> tuple[np.ndarray, float]:
        """Return some rows' coordinates in some fields, and the norm of what those lack."""
        coordinates = self._groups.inner(group, rows, fields)
        return coordinates, float(np.linalg.norm(self._groups.norms(group, rows - coordinates @ fields)))

    def _update(self, group: int, rows: np.ndarray, least_size: float) -> None:
        """Add rows to a group's decomposition. If the fields hold them already, those only turn within their span."""
        sizes, fields = self._sizes[group], self._fields[group]
        coordinates, outside = self._parts(group, rows, fields)
        if outside > least_size:
            stacked = np.vstack([sizes[:, None] * fields, rows])
            self._sizes[group], self._fields[group] = self._groups.decomposed(group, stacked, least_size)
            return
        small = np.linalg.svd(np.vstack([np.diag(sizes), coordinates]), full_matrices=False)
        _, sizes, turn = self._groups.numbering.comm.bcast(small)
        is_kept = sizes > least_size
        self._sizes[group], self._fields[group] = sizes[is_kept], turn[is_kept] @ fields
