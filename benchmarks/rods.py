"""A controlled rod in NumPy alone, with solvers that share nothing with fem_ocp. All its numbers are of size one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import clarabel
import numpy as np
import scipy.optimize
import scipy.sparse as sparse

CELLS = 12
X = np.linspace(0, 1, CELLS + 1)
#: What a law may use. Complex arguments give its derivative.
MATH = SimpleNamespace(exp=np.exp, max_value=lambda a, b: np.where(np.real(a) > b, a, b))
#: A law is a function of the state and of `MATH` or Firedrake.
Law = Callable[[Any, Any], Any]

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_LEFT, _RIGHT = np.eye(CELLS, CELLS + 1), np.eye(CELLS, CELLS + 1, 1)
VALUES = np.kron(_LEFT, (1 - _POINTS[:, None]) / 2) + np.kron(_RIGHT, (1 + _POINTS[:, None]) / 2)
SLOPES, WEIGHTS = np.repeat(CELLS * (_RIGHT - _LEFT), 3, axis=0), np.tile(_WEIGHTS / 2 / CELLS, CELLS)
MASS, STIFFNESS, END = VALUES.T * WEIGHTS @ VALUES, SLOPES.T * WEIGHTS @ SLOPES, np.eye(CELLS + 1)[-1]


def _with_derivative(law: Law, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    value = law(y + 1e-30j, MATH)
    return value.real, 1e30 * value.imag


@dataclass
class Rod:
    """yₜ − ((a + conduction(y)) yₓ)ₓ + reaction(y) = loads · u on (0, 1), with the flux −h y − loss(y) at x = 1.

    Controls, their bounds and their prices are (step, control), and the state's bounds (step, node).
    """

    times: np.ndarray
    theta: float
    a: float
    h: float
    start: float
    gamma: float
    #: "field", "flux" at x = 0, or the actuators' places: 0, 1, or the middle of a bump.
    control: Any
    lower: Any = None
    upper: Any = None
    price: Any = 0.0
    rate_weight: Any = 0.0
    max_rate: Any = np.inf
    #: The target is level + swing · x sin(3t), at the nodes of `tracked`, which is "all", "end" or "none".
    tracked: str = "all"
    level: float = 1.0
    swing: float = 0.0
    floor: Any = None
    ceiling: Any = None
    #: J has weight · max(limit − y(1), 0)² in the steps that have a limit.
    soft_weight: float = 0.0
    soft_limit: Any = None
    laws: dict[str, Law] = field(default_factory=dict)
    #: Whether the state's bounds hold at the steps' ends as well as for their means.
    bounds_ends: bool = False

    @cached_property
    def taus(self) -> np.ndarray:
        return np.diff(self.times)

    @cached_property
    def shapes(self) -> np.ndarray:
        """The actuators' bumps, as (actuator, node)."""
        return np.exp(-30 * (X - np.array(self.control)[:, None]) ** 2)

    @cached_property
    def loads(self) -> np.ndarray:
        if isinstance(self.control, str):
            return MASS if self.control == "field" else END[::-1, None]
        ends = {0: END[::-1], 1: END}
        return np.column_stack([ends.get(x, MASS @ bump) for x, bump in zip(self.control, self.shapes, strict=True)])

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.taus), self.loads.shape[1]

    @cached_property
    def _target(self) -> tuple[np.ndarray, np.ndarray]:
        values = self.level + self.swing * np.outer(np.sin(3 * self.times), X)
        mass = {"all": MASS, "end": np.outer(END, END), "none": 0 * MASS}[self.tracked]
        return self.theta * values[1:] + (1 - self.theta) * values[:-1], mass

    @cached_property
    def _price_mass(self) -> np.ndarray:
        return self.gamma * (MASS if self.control == "field" else np.eye(self.shape[1]))

    def _laws_at(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix = self.a * STIFFNESS + self.h * np.outer(END, END)
        vector = matrix @ y
        for name, law in self.laws.items():
            value, slope = _with_derivative(law, y[-1:] if name == "loss" else VALUES @ y)
            if name == "loss":
                vector, matrix = vector + value * END, matrix + slope * np.outer(END, END)
            elif name == "reaction":
                vector, matrix = vector + value * WEIGHTS @ VALUES, matrix + VALUES.T * (WEIGHTS * slope) @ VALUES
            else:
                vector = vector + value * WEIGHTS * (SLOPES @ y) @ SLOPES
                matrix = matrix + SLOPES.T * WEIGHTS @ (
                    value[:, None] * SLOPES + (slope * (SLOPES @ y))[:, None] * VALUES
                )
        return vector, matrix

    def bounded(self, means: np.ndarray, start: float) -> np.ndarray:
        """Return the states, or with the `start` zero their slopes, that the limits hold for."""
        if not self.bounds_ends:
            return means
        ends = [np.full(means.shape[1:], float(start))]
        for mean in means:
            ends.append((mean - (1 - self.theta) * ends[-1]) / self.theta)
        return np.concatenate([means, ends[1:]])

    def simulate(self, controls: np.ndarray, derive: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the state that stands for each step, and if asked its derivative by the flattened controls."""
        count, size = controls.size * derive, self.shape[1]
        means, slopes = np.empty((len(controls), len(X))), np.empty((len(controls), len(X), count))
        end, end_slope = np.full(len(X), float(self.start)), np.zeros((len(X), count))
        for k, tau in enumerate(self.taus):
            rate, y = MASS / (self.theta * tau), end
            for _ in range(100):
                vector, matrix = self._laws_at(y)
                change = np.linalg.solve(rate + matrix, self.loads @ controls[k] - rate @ (y - end) - vector)
                y = y + change / max(1, abs(change).max() * bool(self.laws))
                if not abs(change).max() > 1e-12 * abs(y).max() + 1e-14 or not self.laws:
                    break
            else:
                y = np.nan * y
            means[k], end = y, (y - (1 - self.theta) * end) / self.theta
            if derive:
                load = rate @ end_slope
                load[:, k * size : (k + 1) * size] += self.loads
                slopes[k] = np.linalg.solve(rate + matrix, load)
                end_slope = (slopes[k] - (1 - self.theta) * end_slope) / self.theta
        return means, slopes

    def objective(self, controls: np.ndarray, means: np.ndarray) -> float:
        """Return J."""
        misfit, taus = means - self._target[0], self.taus
        running = ((misfit @ self._target[1]) * misfit).sum(axis=1) / 2
        running += ((controls @ self._price_mass / 2 + self.price) * controls).sum(axis=1)
        if self.soft_weight:
            running += self.soft_weight * np.maximum(self.soft_limit - means[:, -1], 0) ** 2
        return float(taus @ running + (self.rate_weight * np.diff(controls, axis=0) ** 2 / taus[1:, None]).sum() / 2)

    def bounds(self) -> list[np.ndarray]:
        """Return the controls' two bounds and the state's two, with infinities for none."""
        given = self.lower, self.upper, self.floor, self.ceiling
        shapes = self.shape, self.shape, *[(len(self.taus), len(X))] * 2
        found = [
            np.broadcast_to((-1) ** (k + 1) * np.inf if side is None else side, shape)
            for k, (side, shape) in enumerate(zip(given, shapes, strict=True))
        ]
        if self.bounds_ends:  # between two steps, the looser limit holds
            pairs = zip(found[2:], (np.minimum, np.maximum), strict=True)
            found[2:] = [np.vstack([side, looser(side[:-1], side[1:]), side[-1:]]) for side, looser in pairs]
        return found

    def excess(self, controls: np.ndarray, means: np.ndarray) -> float:
        """Return the most by which a limit is broken."""
        lower, upper, floor, ceiling = self.bounds()
        ramps = abs(np.diff(controls, axis=0)) - self.taus[1:, None] * self.max_rate
        y = self.bounded(means, self.start)
        return max(each.max() for each in (lower - controls, controls - upper, floor - y, y - ceiling, ramps))

    def least_objective(self) -> float:
        """Return the least J of a linear rod, from Clarabel. The unknowns are controls, changes and shortfalls."""
        (steps, count), taus, (target, mass) = self.shape, self.taus, self._target
        idle, slopes = self.simulate(np.zeros(self.shape), derive=True)
        size, same = steps * count, np.eye(steps * count)
        hessian = np.kron(np.diag(taus), self._price_mass) + np.einsum("k,kia,kib->ab", taus, slopes, mass @ slopes)
        gradient = np.einsum("k,ki,kia->a", taus, (idle - target) @ mass, slopes)
        gradient += (taus[:, None] * np.broadcast_to(self.price, self.shape)).ravel()
        changes, most = same[count:] - same[:-count], (taus[1:, None] * self.max_rate * np.ones(count)).ravel()
        lower, upper, floor, ceiling = self.bounds()
        rows = np.vstack([same, changes, self.bounded(slopes, 0).reshape(-1, size)])
        high = np.concatenate([upper.ravel(), most, (ceiling - self.bounded(idle, self.start)).ravel()])
        low = np.concatenate([lower.ravel(), -most, (floor - self.bounded(idle, self.start)).ravel()])
        rows, room = np.vstack([rows, -rows]), np.concatenate([high, -low])
        soft = self.soft_limit - idle[:, -1] if self.soft_weight else np.full(steps, -np.inf)
        # Stiff terms have unknowns of their own, each with the weight one.
        stiff = np.sqrt(self.rate_weight / taus[1:, None] * np.ones(count)).ravel()
        yielding = np.diag(1 / np.sqrt(2 * (self.soft_weight or 1) * taus))
        blocks = [
            [np.minimum(stiff, 1)[:, None] * changes, -np.diag(1 / np.maximum(stiff, 1)), None],
            [rows[np.isfinite(room)], None, None],
            [-slopes[np.isfinite(soft), -1], None, -yielding[np.isfinite(soft)]],
        ]
        matrix = sparse.bmat([[b if b is None else sparse.csc_array(b) for b in row] for row in blocks], "csc")
        room = np.concatenate([0 * stiff, room[np.isfinite(room)], -soft[np.isfinite(soft)]])
        hessian = sparse.triu(sparse.block_diag([hessian, sparse.eye(len(stiff) + steps)]), format="csc")
        gradient, settings = np.pad(gradient, (0, len(stiff) + steps)), clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, 1e-12, 1e-12, 1e-11
        cones, found = [clarabel.ZeroConeT(len(stiff)), clarabel.NonnegativeConeT(len(room) - len(stiff))], [1.0]
        for _ in range(2):
            unit = abs(found[-1]) + 1e-9
            answer = clarabel.DefaultSolver(hessian / unit, gradient / unit, matrix, room, cones, settings).solve()
            controls = np.reshape(answer.x[:size], self.shape)
            means = self.simulate(controls)[0]
            found.append(self.objective(controls, means) if self.excess(controls, means) < 1e-7 else 1e9)
        assert min(found[1:]) < 1e9, "The reference has not converged."
        return min(found[1:])

    def descended(self, controls: np.ndarray) -> float:
        """Return the least J that SLSQP finds near some controls, from them and from a little aside."""
        lower, upper, _, ceiling = self.bounds()
        unit, is_capped, seen = self.objective(controls, self.simulate(controls)[0]), np.isfinite(ceiling), []
        scale = np.sqrt(unit / (self.gamma * self.taus.mean()))

        def expand(flat: np.ndarray) -> tuple[Any, ...]:
            if not seen or not np.array_equal(seen[-1][0], flat):
                u = scale * flat.reshape(self.shape)
                means, slopes = self.simulate(u, derive=True)
                pull = np.einsum("k,ki,kia->a", self.taus, (means - self._target[0]) @ self._target[1], slopes)
                gradient = pull + (self.taus[:, None] * (u @ self._price_mass + self.price)).ravel()
                value, room = self.objective(u, means), ceiling - self.bounded(means, self.start)
                limits = room[is_capped], -scale * self.bounded(slopes, 0)[is_capped]
                seen.append((flat.copy(), value / unit, scale * gradient / unit, *limits, self.excess(u, means)))
            return seen[-1][1:]

        caps = [{"type": "ineq", "fun": lambda u: expand(u)[2], "jac": lambda u: expand(u)[3]}] * bool(is_capped.any())
        box = scipy.optimize.Bounds(lower.ravel() / scale, upper.ravel() / scale)
        aside = 1e-3 * abs(controls).max() * np.random.default_rng(0).normal(size=self.shape)
        for start in (controls, np.clip(controls + aside, lower, upper)):
            with np.errstate(all="ignore"):
                scipy.optimize.minimize(
                    lambda u: np.nan_to_num(expand(u)[0], nan=1e9),
                    start.ravel() / scale,
                    jac=lambda u: np.nan_to_num(expand(u)[1]),
                    method="SLSQP",
                    bounds=box,
                    constraints=caps,
                    options={"ftol": 1e-10, "maxiter": 25},
                )
        return unit * min([1.0, *(each[1] for each in seen if each[-1] < 1e-8 and np.isfinite(each[1]))])
