"""A slab in SI units and in NumPy alone, with solvers that share nothing with fem_ocp.

Every function takes a leading axis of cases, and complex numbers, whose imaginary parts carry derivatives.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.optimize

CELLS, TINY, STEFAN_BOLTZMANN = 10, 1e-30, 5.67e-8
X = np.linspace(0, 1, CELLS + 1)
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_LEFT, _RIGHT = np.eye(CELLS, CELLS + 1), np.eye(CELLS, CELLS + 1, 1)
#: From nodes, or from cells, to the Gauss points of (0, 1).
VALUES = np.kron(_LEFT, (1 - _POINTS[:, None]) / 2) + np.kron(_RIGHT, (1 + _POINTS[:, None]) / 2)
SLOPES, BY_CELLS = np.repeat(CELLS * (_RIGHT - _LEFT), 3, axis=0), np.repeat(np.eye(CELLS), 3, axis=0)
WEIGHTS = np.tile(_WEIGHTS / 2 / CELLS, CELLS)
FRONT, BACK = np.eye(CELLS + 1)[[0, -1]]


def positive(values: Any) -> Any:
    """Return the positive part."""
    return np.where(np.real(values) > 0, values, 0)


@dataclass
class Limit:
    """lower ≤ reading ≤ upper in every step, or if it `is_terminal` at T. With a `penalty` it is soft."""

    reading: str
    lower: float = -np.inf
    upper: float = np.inf
    is_terminal: bool = False
    penalty: float = 0.0


@dataclass
class Slab:
    """E(y)ₜ − (k(1 + β(y − ambient)) yₓ)ₓ = heat · rate on (0, length), with these further parts.

    - The front takes a flux q · exp(−t/fade), and the "heater" or the square of the "current" times `gain`.
    - The back loses h(y − outside), radiates with the emissivity ε, and loses the "spray" times gain · (y − ambient).
    - A `cure` z in "CG" or "DG" has zₜ = rate − z/memory, with the rate A exp(E/start − E/y)(1 − z).
    - With an "oven" as `drive`, the outside is its temperature w, and lag · wₜ + w is the amplitude. Otherwise the
      outside is ambient + swing · sin(2πt/T).
    - E has the capacity c, and a `latent` heat over a range of some `width` about `melting`.
    """

    numbers: dict[str, float]
    length: float
    steps: int
    theta: float = 1.0
    drive: str = ""
    cure: str = ""
    is_periodic: bool = False
    bounds: tuple[float, float] = (0.0, 1.0)
    #: J has (weight/2)(reading − target)² in its running cost, for a target that goes from one value to another.
    tracked: tuple[str, float, float, float] | None = None
    limits: list[Limit] = field(default_factory=list)
    gamma: float = 0.0
    #: Those of a unit of amplitude for a second, and of a second if the final time is free between `time_bounds`.
    price: float = 0.0
    time_price: float = 0.0
    time_bounds: tuple[float, float] | None = None
    #: Each component's value, from which the search for a periodic state starts.
    periodic_guess: list[float] | None = None
    #: Whether Crank–Nicolson's bounds on all nodes hold at the steps' ends too, as those on a reading do.
    bounds_reported_states: bool = False

    @cached_property
    def _cure_basis(self) -> np.ndarray:
        return {"CG": VALUES, "DG": BY_CELLS, "": VALUES[:, :0]}[self.cure]

    @cached_property
    def _parts(self) -> tuple[slice, slice, slice]:
        last = len(X) + self._cure_basis.shape[1]
        return slice(len(X)), slice(len(X), last), slice(last, last + (self.drive == "oven"))

    def _stored(self, w: np.ndarray, p: dict[str, Any]) -> np.ndarray:
        y, z, oven = (w[..., part] for part in self._parts)
        at_points = y @ VALUES.T
        energy = p["c"] * at_points
        if "latent" in p:
            s = (at_points - p["melting"]) / (p["width"] / 2)
            s = np.where(s.real > 1, 1, np.where(s.real < -1, -1, s))
            energy = energy + p["latent"] * np.where(s.real < 0, (1 + s) ** 2 / 2, 1 - (1 - s) ** 2 / 2)
        cured = z @ self._cure_basis.T * WEIGHTS @ self._cure_basis
        return _joined(energy * WEIGHTS @ VALUES, cured, p.get("lag", 0) * oven)

    def _fluxes(self, w: np.ndarray, u: Any, p: dict[str, Any], ends: tuple[Any, Any]) -> np.ndarray:
        """Return them for each unit of volume. The front's flux is its mean over the step's ends."""
        y, z, oven = (w[..., part] for part in self._parts)
        at_points, back, length = y @ VALUES.T, y[..., -1:], self.length
        conductivity = p["k"] * (1 + p.get("beta", 0) * (at_points - p["ambient"]))
        heat = conductivity * (y @ SLOPES.T) * WEIGHTS @ SLOPES / length**2
        time = (1 - self.theta) * ends[0] + self.theta * ends[1]
        outside = oven if self.drive == "oven" else p["ambient"] + p.get("swing", 0) * np.sin(2 * np.pi * time / p["T"])
        loss = p.get("h", 0) * (back - outside) + p.get("epsilon", 0) * STEFAN_BOLTZMANN * (back**4 - outside**4)
        loss = loss + (self.drive == "spray") * p.get("gain", 0) * u * (back - p["ambient"])
        fading = [np.exp(-each / p.get("fade", 1e300)) for each in ends]
        inflow = p.get("q", 0) * ((1 - self.theta) * fading[0] + self.theta * fading[1])
        inflow = inflow + p.get("gain", 0) * {"heater": u, "current": u**2}.get(self.drive, 0)
        heat = heat + (loss * BACK - inflow * FRONT) / length
        cured = z
        if self.cure:
            degree = z @ self._cure_basis.T
            rate = p["A"] * np.exp(p["E"] / self.numbers["start"] - p["E"] / at_points) * (1 - degree)
            heat = heat - p["heat"] * rate * WEIGHTS @ VALUES
            cured = (degree / p["memory"] - rate) * WEIGHTS @ self._cure_basis
        return _joined(heat, cured, oven - u)

    def _residual(self, step: int, before: np.ndarray, after: np.ndarray, u: Any, p: dict[str, Any]) -> np.ndarray:
        tau = p["T"] / self.steps
        mean = (1 - self.theta) * before + self.theta * after
        change = self._stored(after, p) - self._stored(before, p)
        return change + tau * self._fluxes(mean, u, p, (step * tau, (step + 1) * tau))

    def _jacobian(self, step: int, before: np.ndarray, after: np.ndarray, u: float, p: dict[str, Any]) -> np.ndarray:
        return self._residual(step, before, after + TINY * 1j * np.eye(len(after)), u, p).imag.T / TINY

    def _step(self, step: int, before: np.ndarray, u: float, p: dict[str, Any]) -> np.ndarray:
        """Newton's method. With a latent heat the residual is a gradient, so bisection finds how far to go."""
        w = before
        for _ in range(200):
            change = -np.linalg.solve(self._jacobian(step, before, w, u, p), self._residual(step, before, w, u, p))
            if not abs(change).max() > 1e-12 * abs(w).max():
                return w + change
            low, high = 0.0, min(1.0, 0.2 * abs(w).max() / abs(change).max())
            for _ in range(8 if "latent" in p else 0):
                shares = np.linspace(low, high, 9)
                slopes = self._residual(step, before, w + shares[:, None] * change, u, p) @ change
                if slopes[-1] <= 0:
                    break
                low, high = shares[np.argmax(slopes > 0) - 1], shares[np.argmax(slopes > 0)]
            w = w + high * change
        return np.nan * w

    def _initial(self, p: dict[str, Any]) -> np.ndarray:
        is_temperature = np.ones(self._parts[2].stop)
        is_temperature[self._parts[1]] = 0
        return p["start"] * is_temperature

    def _sweep(self, first: np.ndarray, states: np.ndarray, u: np.ndarray, p: dict[str, Any]) -> np.ndarray:
        """Return the `states` with their derivatives, as (case, time, unknown)."""
        real = {name: np.ravel(value)[0].real for name, value in p.items()}
        found = [first + np.zeros((len(u), 1))]
        for step, after in enumerate(states[1:]):
            matrix = self._jacobian(step, states[step], after, u[0, step].real, real)
            residual = self._residual(step, found[-1], after, u[:, step, None], p)
            found.append(after - 1j * np.linalg.solve(matrix, residual.imag.T).T)
        return np.stack(found, axis=1)

    def simulate(self, u: np.ndarray, changed: dict[str, Any] | None = None) -> np.ndarray:
        """Return (case, time, unknown) for amplitudes (case, step), and numbers that are `changed` to (case, 1)."""
        p = self.numbers | (changed or {})
        real, amplitudes = {name: np.ravel(value)[0].real for name, value in p.items()}, u[0].real
        start, size = self._initial(real), self._parts[2].stop
        if self.is_periodic and self.periodic_guess:
            counts = [len(start[part]) for part in self._parts]
            start = np.repeat(self.periodic_guess, [count for count in counts if count])
        for _ in range(40):
            states = [start]
            for step, amplitude in enumerate(amplitudes):
                states.append(self._step(step, states[-1], amplitude, real))
            states = np.array(states)
            if not self.is_periodic or not np.isfinite(states).all():
                break
            carried = self._sweep(start + TINY * 1j * np.eye(size), states, np.tile(amplitudes, (size, 1)), real)
            closing = np.linalg.inv(np.eye(size) - carried[:, -1].imag.T / TINY)
            change = closing @ (states[-1] - start)
            if abs(change).max() < 1e-11 * abs(start).max():
                break
            start = start + change * min(1, 0.2 * abs(start).max() / abs(change).max())
        if not np.iscomplexobj(u) or not np.isfinite(states).all():
            return states + np.zeros((len(u), 1, 1))
        if not self.is_periodic:
            return self._sweep(self._initial(p), states, u, p)
        return self._sweep(start + 1j * self._sweep(start, states, u, p)[:, -1].imag @ closing.T, states, u, p)

    def reading(self, name: str, states: np.ndarray) -> np.ndarray:
        """Return one, of states whose last axis has the unknowns. "all" has a further axis for the nodes."""
        y, z, oven = (states[..., part] for part in self._parts)
        if name == "cure":
            return z @ self._cure_basis.T @ WEIGHTS
        if name == "radiated":
            return STEFAN_BOLTZMANN * y[..., -1] ** 4
        if name in ("all", "oven", "mean"):
            return {"all": y, "oven": oven.sum(axis=-1), "mean": y @ VALUES.T @ WEIGHTS}[name]
        return y @ np.clip(1 - CELLS * abs(X - float(name)), 0, 1)

    def judged(self, u: np.ndarray, final_time: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return J by case, and how far each hard limit is kept, relative to the range of its reading."""
        states = self.simulate(u, {"T": final_time})
        means, tau = (1 - self.theta) * states[:, :-1] + self.theta * states[:, 1:], final_time / self.steps
        running, total, room = self.gamma / 2 * u**2 + self.price * u, self.time_price * final_time, [u[:, :0]]
        if self.tracked:
            name, weight, first, last = self.tracked
            target = first + (last - first) * (np.arange(self.steps) + self.theta) / self.steps
            running = running + weight / 2 * (self.reading(name, means) - target) ** 2
        for limit in self.limits:
            limited = states[:, -1:] if limit.is_terminal else means
            if self.theta < 1 and not (limit.penalty or limit.is_terminal):
                if limit.reading != "all" or self.bounds_reported_states:
                    limited = np.concatenate([means, states[:, 1:]], axis=1)
            values = self.reading(limit.reading, limited)
            sides = [side for side in (values - limit.lower, limit.upper - values) if not np.isinf(side).any()]
            if not limit.penalty:
                history = self.reading(limit.reading, states[0].real)
                # A reading that rides its limit all day has no range.
                unit = max(np.ptp(history), 1e-4 * abs(history).max())
                room += [side.reshape(len(u), -1) / unit for side in sides]
            elif limit.is_terminal:
                total = total + limit.penalty / 2 * sum(positive(-side) ** 2 for side in sides)
            else:
                running = running + limit.penalty / 2 * sum(positive(-side) ** 2 for side in sides)
        return (total + (tau * running).sum(axis=1, keepdims=True))[:, 0], np.hstack(room)

    def descended(self, amplitudes: np.ndarray, final_time: float) -> float:
        """Return the least J that SciPy finds from a schedule, within the limits."""
        span, is_free = self.bounds[1] - self.bounds[0], self.time_bounds is not None
        units, seen = np.append(np.full(self.steps, span), [final_time] * is_free), []
        first, room = self.judged(amplitudes[None], np.array([[final_time]]))
        size, allowed = abs(first[0]), min(0, room.min(initial=0)) - 1e-9

        def expand(x: np.ndarray) -> tuple[Any, ...]:
            if not seen or not np.array_equal(seen[-1][0], x):
                cases = units * (x + TINY * 1j * np.eye(len(x)))
                value, room = self.judged(
                    cases[:, : self.steps], cases[:, -1:] if is_free else np.array([[final_time]])
                )
                parts = value[0].real / size, value.imag / TINY / size, room[0].real, room.imag.T / TINY
                seen.append((x.copy(), np.nan_to_num(parts[0], nan=1e9), *map(np.nan_to_num, parts[1:])))
            return seen[-1][1:]

        box = np.array([self.bounds] * self.steps + [self.time_bounds] * is_free) / units[:, None]
        limits = {"type": "ineq", "fun": lambda x: expand(x)[2], "jac": lambda x: expand(x)[3]}
        method = {"method": "SLSQP", "constraints": limits} if room.size else {"method": "L-BFGS-B"}
        options = {"ftol": 1e-12, "maxiter": 20} | ({} if room.size else {"gtol": 0, "maxfun": 40})
        start = np.append(amplitudes, [final_time] * is_free) / units
        with np.errstate(all="ignore"):
            scipy.optimize.minimize(lambda x: expand(x)[:2], start, jac=True, bounds=box, options=options, **method)
        return size * min(first[0] / size, *(each[1] for each in seen if each[3].min(initial=0) >= allowed))


def _joined(*parts: np.ndarray) -> np.ndarray:
    cases = np.broadcast_shapes(*(each.shape[:-1] for each in parts))
    return np.concatenate([np.broadcast_to(each, (*cases, each.shape[-1])) for each in parts], axis=-1)
