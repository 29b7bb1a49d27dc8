"""A wall in SI units, as ordinary differential equations in NumPy for SciPy's Radau. It shares nothing with fem_ocp."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

CELLS, STEFAN_BOLTZMANN = 12, 5.67e-8
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_LEFT, _RIGHT = np.eye(CELLS, CELLS + 1), np.eye(CELLS, CELLS + 1, 1)
#: From the nodes to the Gauss points of all cells, and those points' shares of a cell.
VALUES = np.kron(_LEFT, (1 - _POINTS[:, None]) / 2) + np.kron(_RIGHT, (1 + _POINTS[:, None]) / 2)
SHARES = np.tile(_WEIGHTS / 2, CELLS)


def nothing(t: Any) -> float:
    """Return zero at all times."""
    return 0.0


@dataclass
class Wall:
    """E(y)ₜ − (k(y) yₓ)ₓ = heat · rate on (0, length), with linear cells and a lumped E.

    - `enthalpy` and `conductivity` are tables (points, values) in kelvin.
    - The front takes a `flux` in time, or is `held` at a temperature in time.
    - The back loses film · (y − outside), both in time, and radiates to the start's temperature.
    - With a `reaction` (A, E, heat), a cure z has the rate A exp(E/start − E/y)(1 − z).
    - `breaks` has the times at which the data are not smooth.
    """

    length: float
    times: np.ndarray
    start: float
    enthalpy: tuple[np.ndarray, np.ndarray]
    conductivity: tuple[np.ndarray, np.ndarray]
    flux: Callable[[Any], Any] = nothing
    held: Callable[[Any], Any] | None = None
    film: Callable[[Any], Any] = nothing
    outside: Callable[[Any], Any] = nothing
    emissivity: float = 0.0
    reaction: tuple[float, float, float] | None = None
    breaks: list[float] = field(default_factory=list)

    def _temperatures(self, t: float, heats: np.ndarray) -> np.ndarray:
        y = np.interp(heats, *self.enthalpy[::-1])
        if self.held:
            y[0] = self.held(t)
        return y

    def _rates(self, t: float, state: np.ndarray, amplitude: float) -> np.ndarray:
        size = self.length / CELLS
        y = self._temperatures(t, state[: CELLS + 1])
        conductivity = (SHARES * np.interp(VALUES @ y, *self.conductivity)).reshape(CELLS, -1).sum(axis=1)
        gain = np.diff(conductivity * np.diff(y) / size, prepend=0, append=0)
        gain[0] += self.flux(t) + amplitude
        gain[-1] -= self.film(t) * (y[-1] - self.outside(t))
        gain[-1] -= self.emissivity * STEFAN_BOLTZMANN * (y[-1] ** 4 - self.start**4)
        curing = np.zeros(0)
        if self.reaction:
            factor, activation, heat = self.reaction
            rate = (
                factor * np.exp(activation / self.start - activation / (VALUES @ y)) * (1 - VALUES @ state[CELLS + 1 :])
            )
            load = VALUES.T @ (SHARES * rate)
            gain += heat * size * load
            curing = np.linalg.solve(VALUES.T @ (SHARES[:, None] * VALUES), load)
        gain[0] *= self.held is None
        return np.append(gain / (size * VALUES.T @ SHARES), curing)

    def states(self, times: np.ndarray, amplitudes: np.ndarray | None = None, rtol: float = 1e-9) -> np.ndarray:
        """Return the temperatures and any cure (time, node) at increasing times, with a further flux in each step."""
        heats = np.full(CELLS + 1, np.interp(self.start, *self.enthalpy))
        state = np.append(heats, np.zeros(CELLS + 1)) if self.reaction else heats
        scales = np.where(np.arange(len(state)) <= CELLS, abs(heats[0]), 1e-3)
        found = np.tile(np.append(np.full(CELLS + 1, self.start), state[CELLS + 1 :]), (len(times), 1))
        edges = np.union1d(self.times, [each for each in self.breaks if 0 < each < self.times[-1]])
        for first, last in pairwise(edges):
            amplitude = 0.0 if amplitudes is None else amplitudes[np.searchsorted(self.times, first, "right") - 1]
            # The data are read within the interval, even where they jump at its ends.
            inside = first + 1e-10 * (last - first), last - 1e-10 * (last - first)

            def rates(t: float, state: np.ndarray, inside: Any = inside, amplitude: float = amplitude) -> np.ndarray:
                return self._rates(min(max(t, inside[0]), inside[1]), state, amplitude)

            solved = solve_ivp(
                rates, (first, last), state, "Radau", dense_output=True, rtol=rtol, atol=rtol * scales / 100
            )
            assert solved.success, solved.message
            state = solved.y[:, -1]
            for row in np.flatnonzero((first < times) & (times <= last)):
                found[row] = solved.sol(times[row])
                found[row, : CELLS + 1] = self._temperatures(min(times[row], inside[1]), found[row, : CELLS + 1])
        return found
