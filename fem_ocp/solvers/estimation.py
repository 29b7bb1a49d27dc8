"""Fitting unknown numbers and fields, in their own space. Every rank has all their values.

For numbers it is Levenberg and Marquardt's Gauss–Newton method. Where there are fields, or amplitudes that follow the
unknowns, BFGS updates come on top of that and of the fields' prior, which keeps the steps level as the mesh is refined.
Bounds are met by projection, as in Bertsekas' method.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from ..system.stopping import FIELD_TOLERANCE
from .descent import RETRIES, Descent, Reason, Step
from .iterate import GAP

#: A combination of numbers whose scaled curvature is below this is one that the data cannot tell.
FLAT = 1e-8
#: The BFGS updates that are kept.
MEMORY = 200


@dataclass(eq=False)
class Space:
    """The unknowns as one vector, of which the first `numbers` entries are Constants.

    Attributes
    ----------
    regularisation
        The Hessian of J's terms in m − `prior`.
    metrics
        For each field its entries, a positive definite matrix, and whether that is its regularisation.
    """

    numbers: int
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    prior: np.ndarray
    regularisation: sparse.csr_array
    metrics: list[tuple[slice, sparse.csr_array, bool]]


def spectrum(hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the units in which a Hessian has a diagonal of ones, and its eigenvalues and eigenvectors in them."""
    units = np.where(hessian.diagonal() > 0, hessian.diagonal(), 1) ** -0.5
    return units, *np.linalg.eigh(units[:, None] * (hessian + hessian.T) / 2 * units)


def standard_errors(hessian: np.ndarray, flat: float = FLAT) -> np.ndarray:
    """Return the roots of the inverse's diagonal, which are infinite for what the data cannot tell."""
    units, values, vectors = spectrum(hessian)
    is_told = np.linalg.norm(vectors[:, values <= flat], axis=1) < flat**0.25
    return np.where(is_told, units * np.sqrt(vectors[:, values > flat] ** 2 @ (1 / values[values > flat])), np.inf)


class Estimation(Descent):
    """One fit. With `learns`, J's Hessian has more than `linearise` tells.

    Attributes
    ----------
    values, hessian
        The present unknowns, and the numbers' Gauss–Newton Hessian there.
    """

    def __init__(self, space: Space, learns: bool) -> None:
        self.space, self._learns, self.values = space, learns, np.clip(space.start, space.lower, space.upper)
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._factors: dict[int, tuple[bytes, object]] = {}
        self._reach, self._falls = 0.8 * abs(self.values[: space.numbers]), list[float]()
        #: Marks the numbers that would be refused if they changed sign.
        self.keeps_sign = np.zeros(space.numbers, bool)

    @abstractmethod
    def misfit(self, values: np.ndarray) -> tuple[float, float]:
        """Return J but for the regularisation, or infinity if there is no state; and its noise."""

    @abstractmethod
    def linearise(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return its gradient, and the numbers' Gauss–Newton Hessian, where `misfit` was last."""

    def _measure(self, values: np.ndarray) -> None:
        (misfit, noise), offset = self.misfit(values), values - self.space.prior
        self.values, self._objective = values, misfit + offset @ (self.space.regularisation @ offset) / 2
        self._noise = noise + 1e-13 * abs(self._objective)

    def solve(self) -> Reason:
        """Step until the numbers have five digits, and J no longer falls."""
        self._measure(self.values)
        self._is_linearised, reason = False, Reason.NOT_FINITE
        if math.isfinite(self._objective):
            reason = self.descend(10 * MEMORY if self.space.metrics else MEMORY)
        if reason is Reason.LINE_SEARCH and self._falls[-1 - RETRIES] <= GAP * abs(self._objective) + 10 * self._noise:
            return Reason.CONVERGED
        return reason

    def propose(self, caution: int) -> Step | Reason:
        space, now, count = self.space, self.values, self.space.numbers
        if not self._is_linearised:
            self.gradient, self.hessian = self.linearise(now)
            self.gradient += space.regularisation @ (now - space.prior)
            self.hessian = self.hessian + space.regularisation[:count, :count].toarray()
            if not (np.isfinite(self.gradient).all() and np.isfinite(self.hessian).all()):
                return Reason.NOT_FINITE
            if self._learns and self._last is not None:
                self._pairs = [*self._pairs[-MEMORY:], (now - self._last[0], self.gradient - self._last[1])]
            self._last, self._is_linearised = (now, self.gradient), True
        self._pairs, self._caution = [] if caution > 1 else self._pairs, caution
        self._step = self._direction(100.0 ** (caution - 2) * (caution > 0))
        self._before, self._length = (now, self._objective + self._noise), 0.0
        self._falls.append(fall := max(0.0, -self.gradient @ self._step / 2))
        is_short = (abs(self._step[:count]) <= FIELD_TOLERANCE * abs(now[:count])).all() and not self._learns
        # A quasi-Newton step can understate what is left, so several must agree.
        agreeing = 1 if not self._learns else 3 if self._most_fall <= GAP * abs(self._objective) else 10
        is_flat = max(self._falls[-agreeing:]) <= 1e-4 * GAP * abs(self._objective) + self._noise
        return Step(0.0, True) if fall == 0 or not caution and (is_short or is_flat) else Step(fall)

    def _direction(self, damping: float) -> np.ndarray:
        """Return a step that moves nothing out of a bound which it is on, and no number beyond its reach."""
        space, now, count = self.space, self.values, self.space.numbers
        is_free = ~((now <= space.lower) & (self.gradient > 0) | (now >= space.upper) & (self.gradient < 0))
        reach = np.where(self.keeps_sign, 0.8 * abs(now[:count]), np.where(self._reach > 0, self._reach, np.inf))
        while True:
            step = -self._inverse(self.gradient * is_free, is_free, partial(self._numbers, reach, damping, is_free))
            is_blocked = (now <= space.lower) & (step < 0) | (now >= space.upper) & (step > 0)
            if not is_blocked.any() or self.gradient @ np.where(is_blocked, 0, step) < 0 and space.metrics:
                return np.where(is_blocked, 0, step) / max(1, self._excess(step[:count], reach))
            is_free &= ~is_blocked

    def _excess(self, step: np.ndarray, reach: np.ndarray) -> float:
        """Return how many times too long a step of the numbers is. Away from zero they may go further."""
        return float((abs(step) / reach / np.where(step * self.values[: len(step)] > 0, 5, 1)).max(initial=0))

    def _numbers(self, reach: np.ndarray, damping: float, is_free: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """Apply the inverse of the numbers' Hessian, damped as far as keeps the gradient's step within reach."""
        free, found, step = np.flatnonzero(is_free[: len(reach)]), np.zeros(len(reach)), np.zeros(len(reach))
        units, values, vectors = spectrum(self.hessian[np.ix_(free, free)])
        vectors, values = vectors[:, values > FLAT], values[values > FLAT]
        basis, weights = units[:, None] * vectors, np.diag(1 / reach[free] ** 2)
        bending, marquardt = basis.T @ weights @ basis, 0.0
        while True:
            inverse = basis @ np.linalg.solve(np.diag(values + damping) + marquardt * bending, basis.T)
            step[free] = -inverse @ self.gradient[free]
            if self._excess(step, reach) <= 1:
                found[free] = inverse @ pull[free]
                return found
            marquardt = 2 * marquardt or 1e-2 * (values / bending.diagonal().clip(1e-300)).min()

    def _inverse(self, pull: np.ndarray, is_free: np.ndarray, numbers: partial[np.ndarray]) -> np.ndarray:
        """Apply the inverse Hessian of the free entries, by BFGS's two loops."""
        pairs = [(s * is_free, y * is_free) for s, y in self._pairs]
        pairs, pull, shares = [(s, y) for s, y in pairs if s @ y > 1e-10 * abs(s) @ abs(y)], pull.copy(), []
        for s, y in reversed(pairs):
            shares.append(s @ pull / (s @ y))
            pull -= shares[-1] * y
        found, self._most_fall = np.zeros(len(pull)), 0.0
        found[: self.space.numbers] = numbers(pull)
        for number, (field, _, is_prior) in enumerate(self.space.metrics):
            solve = partial(self._solve_metric, number, is_free[field])
            s, y = (each[field] for each in pairs[-1]) if pairs else (0 * pull[field],) * 2
            # The first step is Polyak's, and later ones have Barzilai and Borwein's scale.
            along = y if s @ y > 0 else self.gradient[field] * is_free[field]
            scale = (s @ y if s @ y > 0 else abs(self._objective)) / (along @ solve(along) or 1)
            # The data only add to the prior's curvature. So that bounds the step, and how far J can still fall.
            found[field] = min(scale, 1 if is_prior else np.inf) / 1e5**self._caution * solve(pull[field])
            gradient = self.gradient[field] * is_free[field]
            self._most_fall += gradient @ solve(gradient) / 2 if is_prior else np.inf
        for s, y in pairs:
            found += (shares.pop() - y @ found / (s @ y)) * s
        return found

    def _solve_metric(self, number: int, is_free: np.ndarray, pull: np.ndarray) -> np.ndarray:
        if self._factors.get(number, [None])[0] != is_free.tobytes() and is_free.any():
            matrix = self.space.metrics[number][1][is_free][:, is_free]
            self._factors[number] = is_free.tobytes(), splu(sparse.csc_array(matrix))
        found = np.zeros(len(pull))
        found[is_free] = self._factors[number][1].solve(pull[is_free]) if is_free.any() else 0  # type: ignore[attr-defined]
        return found

    def move(self, length: float) -> float:
        (start, objective), self._length = self._before, length
        self._measure(np.clip(start + length * self._step, self.space.lower, self.space.upper))
        return self._objective - objective - self._noise if math.isfinite(self._objective) else math.inf

    def accept(self, length: float) -> None:
        count, self._is_linearised = self.space.numbers, length == 0
        moved = abs(self.values - self._before[0])[:count]
        self._reach = np.maximum(
            0.8 * abs(self.values[:count]), np.maximum(self._reach / 2, (1 + (length == 1)) * moved)
        )
