"""One argument during one solve, at any instant."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

from ..time.steps import Instant, Steps, SubSteps
from .pieces import Pieces
from .pulses import Survey, survey
from .time_data import Peers, TimeData

#: For a mean, a callable's sub-steps are so short that it is within this share of its range of a line in each.
MEAN_ROUGHNESS = 1e-2
GAUSS_POINTS, GAUSS_WEIGHTS = leggauss(3)
BETWEEN_STEPS = (
    "fem_ocp: the adaptive scheme reads {name} between the steps. If it has values only at the steps, give a sequence "
    'of them, or name a scheme, as in scheme="backward-euler-full".'
)


class Steady:
    """Stands for the history of something that is no argument, and has one `sample`."""

    varies = False

    def __init__(self, sample: Any) -> None:
        self.identity = sample

    def at(self, instant: Instant) -> Any:
        """Return the sample."""
        return self.identity


class History:
    """An argument's samples, which are taken when they are first asked for.

    Parameters
    ----------
    peers
        All arguments. Their setters are called with each time before this one is read there.

    Attributes
    ----------
    pieces
        A callable's traces, which stand in for plain calls if it `replays` them.
    by_step
        The samples for the steps that a fixed scheme needs.
    varies
        Whether it may differ from one instant to another.
    means
        If it acts by its mean over each step, the instants and weights for each.
    """

    def __init__(self, data: TimeData, steps: Steps, is_centred: bool, replays: bool, peers: Peers) -> None:
        self.data = data
        self.steps = steps
        self._is_read_in_middle = is_centred and data.when.is_by_step
        self.replays = replays
        self._peers = peers
        self.pieces: Pieces | None = data.pieces(peers) if data.is_callable else None
        self.by_step: dict[int, Any] = {}
        self.varies = True
        self.means: list[list[tuple[float, Instant]]] | None = None
        self._samples: dict[Hashable, Any] = {}
        self._surveys: dict[float, Survey] = {}

    def read(self, instant: Instant, key: Instant | None = None) -> Any:
        """Take the sample at an instant now. It then stands for that one, or for the `key`."""
        when = instant._replace(time=self.steps.time_to_read(instant)) if instant.side else instant
        sample = self.data.at(when, self.pieces if self.replays else None, self._peers)
        self._samples[self._key(key or instant)] = sample
        return sample

    def _key(self, instant: Instant) -> Hashable:
        """A sequence belongs to the steps, however a free final time stretches them."""
        return instant[:2] if self.data.is_sequence else instant

    def at(self, instant: Instant) -> Any:
        """Return the sample at an instant."""
        if not self.varies:
            return self.first
        sample = self._samples.get(self._key(instant))
        if sample is None:
            self._peers.run_setters(self.steps.time_to_read(instant), reader=self.data)
            sample = self._between_steps(self.read, instant)
        return sample

    def of_step(self, step: int) -> Any:
        """Return the sample that a fixed scheme has for a step, even if that is another member's."""
        if step in self.by_step:
            return self.by_step[step]
        return self.at(self.steps.middle(step) if self._is_read_in_middle else self.steps.end(step))

    def _between_steps(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            if getattr(error, "__notes__", None):  # the callable's own
                error.add_note(BETWEEN_STEPS.format(name=self.data.name))
            raise

    @cached_property
    def first(self) -> Any:
        """The sample of an argument that does not vary, or that counts at one time only."""
        return next(iter(self.by_step.values()))

    @cached_property
    def left_out(self) -> frozenset[int]:
        """The steps that other members of an ensemble see to."""
        return frozenset(range(self.steps.count + 1)) - self.by_step.keys()

    @property
    def identity(self) -> Any:
        """An object that stays the same from one solve to the next, as long as the argument does."""
        return self if self.varies else self.first

    def distinct(self) -> list[Any]:
        """Return the samples that have been taken, each once."""
        if not self.varies:
            return [self.first] if self.by_step else []
        return list({id(each): each for each in (*self.by_step.values(), *self._samples.values())}.values())

    def paired(self, other: "History") -> list[tuple[Any, Any]]:
        """Return each of its samples with the one that another history of the same argument has there."""
        pairs = list(zip(self.by_step.values(), other.by_step.values(), strict=True))
        between = {key: each for key, each in self._samples.items() if isinstance(key, Instant) and key.side}
        return pairs + [(each, other.at(key)) for key, each in between.items()]

    def survey(self, roughness: float) -> Survey | None:
        """Return what a callable does between the steps, or None if it is none or does not vary."""
        if self.pieces is None or self.pieces.is_steady:
            return None
        if roughness not in self._surveys:
            self._surveys[roughness] = self._between_steps(survey, self.data, self.pieces, self.steps, roughness)
        return self._surveys[roughness]

    def quadrature(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the steps, fractions and weights of points that give its mean over each step."""
        parts = SubSteps.whole(self.steps.count)
        if found := self.survey(MEAN_ROUGHNESS):
            parts = found.resolving(parts, self.steps, MEAN_ROUGHNESS)
        shares = parts.end - parts.start
        fractions = parts.start[:, None] + np.outer(shares, (1 + GAUSS_POINTS) / 2)
        return np.repeat(parts.step, len(GAUSS_POINTS)), fractions.ravel(), np.outer(shares, GAUSS_WEIGHTS / 2).ravel()

    def numbers(self, instants: list[Instant]) -> np.ndarray:
        """Return the values of an argument that is a number."""
        if not self.varies:
            return np.full(len(instants), self.first.value)
        return np.array([self.at(each).value for each in instants], float)

    def step_means(self) -> np.ndarray:
        """Return a number's mean over each step."""
        steps = self.steps
        found = self.survey(MEAN_ROUGHNESS)
        if found is None:
            return self.numbers([steps.instant(step, 0.5) for step in range(1, steps.count + 1)])
        step, fraction, weights = self.quadrature()
        values = found.signals(steps.times[step - 1] + fraction * np.diff(steps.times)[step - 1])
        if values.shape[1] > 1 or not np.isfinite(values).all():
            values = self.numbers(list(map(steps.instant, step.tolist(), fraction.tolist())))[:, None]
        # A value that is held comes out exactly.
        firsts = values[np.searchsorted(step, np.arange(1, steps.count + 1)), 0]
        return np.asarray(firsts + np.bincount(step - 1, weights * (values[:, 0] - firsts[step - 1])))

    def step_extremes(self, sign: int) -> np.ndarray:
        """Return a number's largest value in each step, or for a `sign` of −1 its least. A sequence has its entries."""
        steps = self.steps
        found = self.survey(MEAN_ROUGHNESS)
        if found is None:
            return self.numbers([steps.end(step) for step in range(1, steps.count + 1)])
        values = np.where(np.isnan(found.values[:, 0]), -np.inf, sign * found.values[:, 0])
        return np.asarray(sign * np.maximum.reduceat(values, np.searchsorted(found.probes, steps.times[:-1])))
