"""One step's quadratic program, by stages, for PIQP's multistage solver."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import piqp
import scipy.sparse as sparse

from ..iterate import FEASIBLE, GAP
from .dials import Dials
from .hessian import Hessian, Riccati
from .model import Model

#: What PIQP is asked for. As a proximal term, it also shortens the steps that J does not notice.
TOLERANCE = 1e-11
#: A step is at most this many units long. It is also the price of an excess over the state's whole range, in J.
LARGE = 1e4


@dataclass
class Units:
    """The sizes of each actuator's amplitudes, of J, and of the state's range."""

    amplitudes: np.ndarray
    cost: float
    state: float

    @classmethod
    def choose(
        cls, hessian: Hessian, dials: Dials, now: np.ndarray, gradient: np.ndarray, sizes: "Units", mending: np.ndarray
    ) -> "Units":
        """Return the present `sizes`, or the larger ones that the next step is likely to reach.

        `mending` is the lasting amplitude with which each actuator would move the state as far as its bounds call for.
        """
        (lower, upper), lasting = dials.reachable, hessian.model.each_alone(np.ones(len(now)))
        curvature = abs(np.einsum("kia,kia->ka", lasting, hessian.loads(lasting))).sum(axis=0) + hessian.own.sum(axis=0)
        with np.errstate(all="ignore"):
            downhill = np.nan_to_num(
                np.clip(now - len(now) * gradient / curvature, lower, upper) - now, posinf=0, neginf=0
            )
            mending = np.nan_to_num(np.fmin(mending, (upper - lower).max(axis=0)), posinf=0)
            costs = abs(gradient).sum(axis=0) * mending + curvature * mending**2
            cost = max(sizes.cost, min(costs[costs > 0], default=0)) or abs(gradient * downhill).sum() or 1.0
            affordable = np.fmin(cost / abs(gradient).min(axis=0), np.sqrt(cost / curvature))
            wanted = np.fmin(np.maximum(abs(downhill).max(axis=0), mending), affordable)
        amplitudes = np.maximum(sizes.amplitudes, wanted)
        idle = np.nan_to_num(np.fmin(affordable, (upper - lower).max(axis=0)), posinf=0)
        # PIQP stalls on unknowns whose unit J hardly notices.
        amplitudes = np.where(amplitudes > 0, np.maximum(amplitudes, idle / 1e3), idle)
        return cls(np.where(amplitudes > 0, amplitudes, 1), cost, sizes.state or 1.0)


@dataclass
class Answer:
    """The step, how much J should fall with it, and how far the state should then be out of bounds.

    Attributes
    ----------
    multipliers, is_held
        Those of the state's bounds, and the marks of the amplitudes that a bound holds.
    error
        How much more J might fall, since PIQP has stopped short.
    is_cut
        Whether the step is as long as it may be.
    restores
        Whether it only lowers the excess, whatever that costs.
    """

    step: np.ndarray
    fall: float
    excess: float
    multipliers: np.ndarray
    is_held: np.ndarray
    error: float
    is_cut: bool
    restores: bool = False


def _blocks(matrices: np.ndarray) -> sparse.csr_array:
    count, rows, columns = matrices.shape
    parts = np.ascontiguousarray(matrices), np.arange(count), np.arange(count + 1)
    return sparse.bsr_array(parts, shape=(count * rows, count * columns)).tocsr()


def _error(solver: piqp.SparseSolver) -> float:
    info = solver.result.info
    return float(np.nan_to_num(info.duality_gap + min(info.dual_res, info.dual_res_rel), nan=np.inf))


def _solved(*program: Any) -> piqp.SparseSolver:
    """Solve by stages, and where that stalls by a general sparse factorisation, which is slower but more accurate."""
    solvers = []
    for factorisation in (piqp.KKTSolver.sparse_multistage, piqp.KKTSolver.sparse_ldlt):
        solvers.append(solver := piqp.SparseSolver())
        settings = solver.settings
        settings.kkt_solver, settings.max_iter = factorisation, 100
        settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = TOLERANCE
        if len(solvers) > 1:
            settings.reg_lower_limit, settings.reg_finetune_lower_limit = 1e-13, 1e-16
        solver.setup(*program)
        if solver.solve() == piqp.Status.PIQP_SOLVED or _error(solver) < 100 * TOLERANCE:
            return solver
    return min(solvers, key=_error)


class Program:
    """Each stage has the changes that are limited or paid for, the step's amplitudes and the model's state at its end.

    The last unknown is the excess over the state's bounds. Every unknown has a unit that costs at most about a stage's
    share of J, so a stiff term takes no digits from the others. With `factors`, J's Hessian is their sum of squares.
    """

    def __init__(
        self,
        hessian: Hessian,
        factors: Riccati | None,
        dials: Dials,
        now: np.ndarray,
        gradient: np.ndarray,
        units: Units,
    ) -> None:
        model: Model = hessian.model
        self._units, self._unit, levels = units, units.cost / model.levels, model.levels
        rated = np.flatnonzero((dials.rate_weight > 0) | np.isfinite(dials.max_rate))
        weights, limits, changes = (
            each[:, rated] for each in (dials.change_weights, dials.change_limits, dials.changes(now))
        )
        reach = abs(model.each_alone(np.ones(levels)) * units.amplitudes).max()
        with np.errstate(divide="ignore"):
            scales = [
                np.minimum(units.amplitudes[rated], np.sqrt(self._unit / weights)),
                np.minimum(units.amplitudes, units.cost / abs(gradient)),
                np.full((levels, model.size), reach),
            ]
        self._places = np.split(
            np.arange(np.hstack(scales).size).reshape(levels, -1), np.cumsum([len(rated), model.inputs]), 1
        )
        self._scale = scale = np.append(np.hstack(scales), units.state)
        change, amplitude, end = (sparse.diags_array(scale, format="csr")[each.ravel()] for each in self._places)
        start = sparse.eye_array(end.shape[0], k=-model.size, format="csr") @ end
        self._mean = mean = end if model.theta == 1 else model.theta * end + (1 - model.theta) * start

        difference = sparse.kron(sparse.eye_array(levels) - sparse.eye_array(levels, k=-1), np.eye(model.inputs)[rated])
        ramps = sparse.diags_array(np.tile(1 / units.amplitudes[rated], levels)) @ (difference @ amplitude - change)
        dynamics = (mean - _blocks(model.carried) @ start - _blocks(model.driven) @ amplitude) / reach
        self._equations = sparse.vstack([ramps, dynamics], "csc")

        squares = [(change, sparse.diags_array(weights.ravel()))]
        if factors:
            squares.append((amplitude + _blocks(factors.gains) @ start, _blocks(factors.pivots)))
        else:
            squares += [(amplitude, sparse.diags_array(hessian.own.ravel())), (mean, _blocks(hessian.running))]
            squares.append((end[-model.size :], sparse.csr_array(hessian.terminal)))
        total = sum(rows.T @ (middle @ rows) for rows, middle in squares)
        if hessian.on_starts and not factors:
            mixed = start.T @ (_blocks(hessian.on_starts[0]) @ start / 2 + _blocks(hessian.on_starts[1]) @ mean)
            total += mixed + mixed.T
        self._hessian = sparse.csc_array(total / self._unit)
        self._gradient = (gradient.ravel() @ amplitude + (weights * changes).ravel() @ change) / self._unit
        self._proximal = sparse.diags_array(TOLERANCE * np.isin(np.arange(len(scale)), self._places[1]))

        self._box = np.full((2, len(scale)), [[-np.inf], [np.inf]])
        for side, sign, bound in zip(self._box, (-1, 1), (dials.lower, dials.upper), strict=True):
            ramp = (sign * limits - changes) / scales[0]
            side[self._places[0]] = np.where(abs(ramp) > LARGE**2, sign * np.inf, ramp)
            side[self._places[1]] = np.clip((bound - now) / scales[1], -LARGE, LARGE)

    def solve(self, vectors: np.ndarray, levels: np.ndarray, room: np.ndarray) -> Answer:
        """Keep each vector · v at its level within its room. If that cannot be, make the largest excess the least."""
        count, size, state = len(room), vectors.shape[1], self._units.state
        columns = (levels[:, None] * size + np.arange(size)).ravel()
        rows = sparse.csr_array((vectors.ravel(), columns, size * np.arange(count + 1)), (count, self._mean.shape[0]))
        excess = sparse.csr_array(
            (np.ones(count), np.full(count, len(self._scale) - 1), np.arange(count + 1)), (count, len(self._scale))
        )
        # A little more room gives the feasible set an interior, as in Ipopt.
        limits = sparse.csc_array(rows @ self._mean / state - excess), room / state + FEASIBLE / 30
        answer = self._minimise(1.0, limits, np.inf if count else 1)
        if answer.excess > FEASIBLE / 10 * state:
            least = self._minimise(0.0, limits, np.inf)
            if is_met := least.excess <= FEASIBLE / 2 * state:
                answer = self._minimise(1.0, limits, least.excess / state + FEASIBLE / 30)
            # Bounds that cost far more than J's unit defeat PIQP. Once they are met, the next program has better units.
            if not is_met or answer.error > GAP * self._units.cost and (room < -FEASIBLE * state).any():
                return replace(least, multipliers=0 * room, restores=True)
        return answer

    def _minimise(self, weight: float, limits: tuple[sparse.csc_array, np.ndarray], most_excess: float) -> Answer:
        """Minimise `weight` times J, and the excess at its price."""
        (lower, upper), places, gradient = self._box.copy(), self._places[1], weight * self._gradient
        lower[-1], upper[-1] = 0, most_excess
        gradient[-1] = len(places) * (LARGE if weight and len(limits[1]) else 1)
        hessian = sparse.csc_array(weight * self._hessian + self._proximal).sorted_indices()
        equations = self._equations.sorted_indices(), np.zeros(self._equations.shape[0])
        rows = limits[0].sorted_indices(), np.full(len(limits[1]), -np.inf), limits[1]
        solver = _solved(hessian, gradient, *equations, *rows, lower, upper)
        result, x = solver.result, np.nan_to_num(solver.result.x)
        is_held = (result.z_bl > result.s_bl) | (result.z_bu > result.s_bu)
        return Answer(
            (self._scale * x)[places],
            -self._unit * x @ (self._gradient + self._hessian @ x / 2),
            max(0, x[-1]) * self._units.state,
            result.z_u * self._unit / self._units.state,
            is_held[places],
            self._unit * _error(solver),
            bool(abs(x[places]).max() > 0.99 * LARGE),
        )
