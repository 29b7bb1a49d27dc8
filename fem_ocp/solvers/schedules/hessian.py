"""J's second derivative by the amplitudes, kept by stages, and its factors from Riccati's recursion."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...system.readings import starts
from .model import Model


@dataclass(eq=False)
class Hessian:
    """½ Σ (vᵏ · runningᵏ vᵏ + ownᵏ · (uᵏ)²) + ½ eᴺ · terminal eᴺ, in a model's means v and ends e.

    A log adds ½ Σ eᵏ⁻¹ · (Aᵏ eᵏ⁻¹ + 2 Xᵏ vᵏ), and `on_starts` then has the symmetric A and X. Shapes that have
    the state in them add Σ vᵏ · mixedᵏ uᵏ.
    """

    model: Model
    running: np.ndarray
    terminal: np.ndarray
    own: np.ndarray
    on_starts: Sequence[np.ndarray] = ()
    mixed: np.ndarray | None = None

    def loads(self, means: np.ndarray) -> np.ndarray:
        """Return the derivative of the state's part by the means (level, shape, column)."""
        theta, levels = self.model.theta, self.model.levels
        end = ((1 - 1 / theta) ** np.arange(levels)[::-1] / theta)[:, None, None]
        loads = self.running @ means + end * (self.terminal @ (end * means).sum(axis=0))
        if self.on_starts:
            (own, mixed), before = self.on_starts, starts(means, theta)
            loads += mixed @ before + starts(own @ before + mixed @ means, theta, transposed=True)
        return np.asarray(loads)

    def times(self, step: np.ndarray) -> np.ndarray:
        """Return its product with amplitudes."""
        means = self.model.respond(step[..., None])
        loads, direct = self.loads(means), self.own * step
        if self.mixed is not None:
            loads, direct = loads + self.mixed @ step[..., None], direct + (means * self.mixed).sum(axis=1)
        return np.asarray(self.model.pull(loads[..., 0]) + direct)

    def has_convex_stages(self) -> bool:
        """Return whether plainly no stage has negative curvature beyond single precision's rounding."""
        values = np.linalg.eigvalsh(self.running)
        return self.mixed is None and not self.on_starts and bool((values[:, 0] >= -1e-6 * values[:, -1]).all())


class Riccati:
    """A Hessian as the sum of squares ½ Σ wᵏ · pivotsᵏ wᵏ, with wᵏ = uᵏ + gainsᵏ eᵏ⁻¹.

    Attributes
    ----------
    descent
        Amplitudes along which the Hessian is not positive, if there are any. The factors are then incomplete.
    """

    def __init__(self, hessian: Hessian) -> None:
        model = self._model = hessian.model
        size, to_go = model.size, hessian.terminal
        self.pivots, self.gains = (np.zeros((model.levels, model.inputs, count)) for count in (model.inputs, size))
        self.descent: np.ndarray | None = None
        for level in reversed(range(model.levels)):
            mean = np.hstack([model.carried[level], model.driven[level]])
            if model.theta == 1:
                cost = mean.T @ (hessian.running[level] + to_go) @ mean
            else:
                end = model.end(mean, np.eye(*mean.shape))
                cost = mean.T @ hessian.running[level] @ mean + end.T @ to_go @ end
            if hessian.on_starts:
                mixed = hessian.on_starts[1][level] @ mean
                cost[:size] += mixed + hessian.on_starts[0][level] @ np.eye(*mean.shape)
                cost[:, :size] += mixed.T
            if hessian.mixed is not None:
                cost[:, size:] += (mixed := mean.T @ hessian.mixed[level])
                cost[size:] += mixed.T
            pivot = self.pivots[level] = cost[size:, size:] + np.diag(hessian.own[level])
            scale = 1 / np.sqrt(np.where(pivot.diagonal(), abs(pivot.diagonal()), 1))
            values, vectors = np.linalg.eigh(scale[:, None] * pivot * scale)
            vectors *= scale[:, None]
            if not values[0] > 0:
                self.descent = self._amplitudes(np.outer(np.arange(model.levels) == level, vectors[:, 0]))
                return
            self.gains[level] = vectors / values @ vectors.T @ cost[size:, :size]
            to_go = cost[:size, :size] - cost[:size, size:] @ self.gains[level]
            to_go = (to_go + to_go.T) / 2

    def _amplitudes(self, offsets: np.ndarray) -> np.ndarray:
        model, amplitudes, end = self._model, np.empty_like(offsets), np.zeros(self._model.size)
        for level, offset in enumerate(offsets):
            amplitudes[level] = offset - self.gains[level] @ end
            end = model.end(model.carried[level] @ end + model.driven[level] @ amplitudes[level], end)
        return amplitudes

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Return the Hessian's inverse times a gradient."""
        model, pulls, later = self._model, np.empty_like(gradient), np.zeros(self._model.size)
        for level in reversed(range(model.levels)):
            pulls[level] = gradient[level] + later @ model.driven[level] / model.theta
            later = model.end(later @ model.carried[level], later) - pulls[level] @ self.gains[level]
        return self._amplitudes(np.linalg.solve(self.pivots, pulls[..., None])[..., 0])
