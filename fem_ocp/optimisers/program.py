"""One step's quadratic program, by stages, for PIQP's multistage solver (Schwan, Jiang, Kuhn and Jones, 2023)."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import piqp
import scipy.sparse as sparse

from ..common.stages import Change, Rows, Stages
from ..common.tolerances import FEASIBLE, GAP
from .units import Units

#: What PIQP is asked for. As a proximal term, it also shortens the steps that J does not notice.
TOLERANCE = 1e-11
#: A step is at most this many units long. It is also the price of an excess of one unit, in units of J.
LARGE = 1e4
#: A step beyond this share of a bound on its length counts as having reached the bound.
ON_EDGE = 0.99
#: A solution whose error estimate is below this is as good as one that meets `TOLERANCE`.
SMALL_ERROR = 100 * TOLERANCE
#: An excess over a limit that is below this counts as none.
NEGLIGIBLE_EXCESS = FEASIBLE / 10
#: The limits are relaxed by this much, which gives the feasible set an interior, as in Ipopt.
RELAXATION = FEASIBLE / 30
#: A solution meets the constraints if its primal residual is below this.
PRIMAL_TOLERANCE = FEASIBLE / 100
#: PIQP takes at most this many iterations with each factorisation.
MOST_ITERATIONS = 100
#: The lower limits of PIQP's regularisation in the second attempt, at first and while it fine-tunes.
LEAST_REGULARISATION, FINEST_REGULARISATION = 1e-13, 1e-16


class Box(NamedTuple):
    """How far something may change, downwards (a negative number) and upwards."""

    lower: np.ndarray
    upper: np.ndarray


@dataclass
class Quadratic:
    """gradient · d + ½ Σ sᵏ · hessianᵏ sᵏ + ½ Σ change_weights (changes + the change of d from step to step)².

    Attributes
    ----------
    constants, amplitudes, ramps
        The boxes for d, and for its change from step to step.
    firm
        Rows that must hold whatever else is broken.
    """

    stages: Stages
    hessian: np.ndarray
    gradient: Change
    change_weights: np.ndarray
    changes: np.ndarray
    constants: Box
    amplitudes: Box
    ramps: Box
    firm: Rows


@dataclass
class Answer:
    """The step, the `decrease` of J that it predicts, and the largest `excess` over a limit that it leaves.

    Attributes
    ----------
    multipliers, firm_multipliers
        The Lagrange multipliers of the rows, and of the firm rows.
    held_constants, held_amplitudes, held_ramps
        −1 where a lower bound holds the step, and +1 where an upper one does.
    error
        How much more J might fall, since PIQP has stopped short. It is infinite if the step may break the program.
    is_cut
        Whether the step is as long as any may be.
    restores
        Whether the step only lowers the excess, whatever that costs.
    """

    step: Change
    decrease: float
    excess: float
    multipliers: np.ndarray
    firm_multipliers: np.ndarray
    held_constants: np.ndarray
    held_amplitudes: np.ndarray
    held_ramps: np.ndarray
    error: float
    is_cut: bool
    restores: bool = False

    @property
    def cost_multipliers(self) -> np.ndarray:
        """The rows' multipliers in the Lagrangian of J. They are zero if the step ignores J."""
        return np.zeros_like(self.multipliers) if self.restores else self.multipliers


def _block_diagonal(matrices: np.ndarray) -> sparse.csr_array:
    count, rows, columns = matrices.shape
    parts = np.ascontiguousarray(matrices), np.arange(count), np.arange(count + 1)
    return sparse.bsr_array(parts, shape=(count * rows, count * columns)).tocsr()


def solution_error(solver: piqp.SparseSolver) -> float:
    """Return how far PIQP's objective may be above its minimum, or infinity if its x breaks the constraints."""
    info = solver.result.info
    if not min(info.primal_res, info.primal_res_rel) <= PRIMAL_TOLERANCE:
        return np.inf
    return float(np.nan_to_num(abs(info.duality_gap) + min(info.dual_res, info.dual_res_rel), nan=np.inf))


def _solved(*program: Any) -> piqp.SparseSolver:
    """Solve by stages, and where that stalls by a general sparse factorisation, which is slower but more accurate."""
    solvers: list[piqp.SparseSolver] = []
    for factorisation in (piqp.KKTSolver.sparse_multistage, piqp.KKTSolver.sparse_ldlt):
        solver = piqp.SparseSolver()
        settings = solver.settings
        settings.kkt_solver = factorisation
        settings.max_iter = MOST_ITERATIONS
        settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = TOLERANCE
        if solvers:
            settings.reg_lower_limit = LEAST_REGULARISATION
            settings.reg_finetune_lower_limit = FINEST_REGULARISATION
        solver.setup(*program)
        if solver.solve() == piqp.Status.PIQP_SOLVED or solution_error(solver) < SMALL_ERROR:
            return solver
        solvers.append(solver)
    return min(solvers, key=lambda each: (solution_error(each), np.nan_to_num(each.result.info.primal_res, nan=np.inf)))


class Program:
    """Each stage has the changes that are limited or paid for, the step's amplitudes and the state at its end.

    The Constants follow, and last the excess over the limits. Every unknown has a unit that costs at most about a
    stage's share of J, so a stiff term takes no digits from the others.
    """

    def __init__(self, quadratic: Quadratic, units: Units) -> None:
        stages = quadratic.stages
        self._quadratic = quadratic
        self._units = units
        self._cost = units.cost / stages.count
        has_ramp = np.isfinite(quadratic.ramps).any(axis=(0, 1))
        self._rated = np.flatnonzero(quadratic.change_weights.any(axis=0) | has_ramp)
        with np.errstate(divide="ignore"):
            by_stages = [
                np.minimum(units.amplitudes, np.sqrt(self._cost / quadratic.change_weights))[:, self._rated],
                np.minimum(units.amplitudes, units.cost / abs(quadratic.gradient.amplitudes)),
                np.tile(units.states, (stages.count, 1)),
            ]
        self._scale = np.concatenate([np.hstack(by_stages).ravel(), units.constants, [1.0]])
        places = np.arange(np.hstack(by_stages).size).reshape(stages.count, -1)
        ends = np.cumsum([len(self._rated), len(units.amplitudes)])
        self._change, self._amplitude, self._state = np.split(places, ends, axis=1)
        self._constant = places.size + np.arange(len(units.constants))
        self._to_stages = self._stage_vectors()
        self._equations = self._equality_rows()
        self._hessian, self._gradient = self._objective()
        self._box = self._bounds()

    def _selection(self, places: np.ndarray) -> sparse.csr_array:
        """Return the matrix that gives some unknowns in the caller's units. The place −1 gives zero."""
        places = places.ravel()
        rows = np.flatnonzero(places >= 0)
        return sparse.csr_array((self._scale[places[rows]], (rows, places[rows])), (len(places), len(self._scale)))

    def _before(self, places: np.ndarray) -> np.ndarray:
        earlier = np.roll(places, 1, axis=0)
        if not self._quadratic.stages.is_periodic:
            earlier[0] = -1
        return earlier

    def _stage_vectors(self) -> sparse.csr_array:
        constants = np.tile(self._constant, (len(self._state), 1))
        parts = self._before(self._state), self._before(self._amplitude), constants, self._amplitude
        return self._selection(np.hstack(parts))

    def _equality_rows(self) -> sparse.csc_array:
        stages, units = self._quadratic.stages, self._units
        dynamics = self._selection(self._state) - _block_diagonal(stages.dynamics) @ self._to_stages
        rated = self._amplitude[:, self._rated]
        changes = self._selection(rated) - self._selection(self._before(rated)) - self._selection(self._change)
        sizes = np.concatenate([np.tile(each, stages.count) for each in (units.amplitudes[self._rated], units.states)])
        return sparse.csc_array(sparse.diags_array(1 / sizes) @ sparse.vstack([changes, dynamics])).sorted_indices()

    def _objective(self) -> tuple[sparse.csc_array, np.ndarray]:
        quadratic = self._quadratic
        weights = quadratic.change_weights[:, self._rated]
        diagonal, gradient = np.zeros((2, len(self._scale)))
        diagonal[self._change] = weights
        gradient[self._change] = weights * quadratic.changes[:, self._rated]
        gradient[self._constant], gradient[self._amplitude] = quadratic.gradient
        hessian = self._to_stages.T @ (_block_diagonal(quadratic.hessian) @ self._to_stages)
        hessian = hessian + sparse.diags_array(diagonal * self._scale**2)
        return sparse.csc_array(hessian / self._cost), gradient * self._scale / self._cost

    def _bounds(self) -> np.ndarray:
        quadratic = self._quadratic
        box = np.full((2, len(self._scale)), [[-np.inf], [np.inf]])
        for side, (bounds, infinity) in enumerate(zip(box, (-np.inf, np.inf), strict=True)):
            ramps = quadratic.ramps[side][:, self._rated] / self._scale[self._change]
            bounds[self._change] = np.where(abs(ramps) > LARGE**2, infinity, ramps)
            for places, given in ((self._amplitude, quadratic.amplitudes), (self._constant, quadratic.constants)):
                bounds[places] = np.clip(given[side] / self._scale[places], -LARGE, LARGE)
        return box

    def _inequality_rows(self, rows: Rows, is_elastic: bool) -> sparse.csr_array:
        count, size = rows.vectors.shape
        columns = (rows.stage[:, None] * size + np.arange(size)).ravel()
        parts = rows.vectors.ravel(), columns, size * np.arange(count + 1)
        matrix = sparse.csr_array(parts, (count, self._to_stages.shape[0])) @ self._to_stages
        return matrix - self._selection(np.full(count, len(self._scale) - 1)) if is_elastic else matrix

    def solve(self, rows: Rows) -> Answer:
        """Meet the rows. If that cannot be, make the largest excess the least."""
        firm = self._quadratic.firm
        matrix = sparse.vstack([self._inequality_rows(rows, True), self._inequality_rows(firm, False)])
        limits = sparse.csc_array(matrix).sorted_indices(), np.append(rows.room + RELAXATION, firm.room)
        elastic = len(rows.room)
        starts_infeasible = (rows.room < -FEASIBLE).any()

        answer = self._minimise(1.0, limits, elastic, np.inf)
        has_failed = answer.error == np.inf and starts_infeasible
        needs_restoration = answer.excess > NEGLIGIBLE_EXCESS or has_failed
        if not needs_restoration:
            return answer

        least = self._minimise(0.0, limits, elastic, np.inf)
        can_be_met = least.excess <= FEASIBLE / 2
        if not can_be_met:
            return replace(least, restores=True)

        answer = self._minimise(1.0, limits, elastic, least.excess + RELAXATION)
        # Bounds that cost far more than J's unit defeat PIQP. Once they are met, the next program has better units.
        if answer.error > GAP * self._units.cost and starts_infeasible:
            return replace(least, restores=True)
        return answer

    def _minimise(
        self, weight: float, limits: tuple[sparse.csc_array, np.ndarray], elastic: int, most_excess: float
    ) -> Answer:
        """Minimise `weight` times J, and the excess of the first `elastic` rows at its price."""
        lower, upper = self._box.copy()
        lower[-1] = 0
        upper[-1] = most_excess if elastic else 1
        gradient = weight * self._gradient
        gradient[-1] = len(self._state) * (LARGE if weight and elastic else 1)
        free = np.append(self._amplitude, self._constant)
        proximal = sparse.diags_array(TOLERANCE * np.isin(np.arange(len(lower)), free))
        hessian = sparse.csc_array(weight * self._hessian + proximal).sorted_indices()
        equations = self._equations, np.zeros(self._equations.shape[0])
        inequalities = limits[0], np.full(len(limits[1]), -np.inf), limits[1]
        solver = _solved(hessian, gradient, *equations, *inequalities, lower, upper)
        return self._answer(solver, elastic, free)

    def _answer(self, solver: piqp.SparseSolver, elastic: int, free: np.ndarray) -> Answer:
        """Return PIQP's solution in the caller's units. The Constants and amplitudes are at the places `free`."""
        result = solver.result
        x = np.nan_to_num(result.x)
        is_at_upper = result.z_bu > result.s_bu
        is_at_lower = result.z_bl > result.s_bl
        held = is_at_upper.astype(int) - is_at_lower.astype(int)
        held_ramps = np.zeros(self._amplitude.shape, int)
        held_ramps[:, self._rated] = held[self._change]
        multipliers = np.nan_to_num(np.where(result.z_u > TOLERANCE, result.z_u, 0.0)) * self._cost
        step = self._scale * x
        return Answer(
            step=Change(step[self._constant], step[self._amplitude]),
            decrease=-self._cost * x @ (self._gradient + self._hessian @ x / 2),
            excess=max(0, x[-1]),
            multipliers=multipliers[:elastic],
            firm_multipliers=multipliers[elastic:],
            held_constants=held[self._constant],
            held_amplitudes=held[self._amplitude],
            held_ramps=held_ramps,
            error=self._cost * solution_error(solver),
            is_cut=bool(abs(x[free]).max() > ON_EDGE * LARGE),
        )
