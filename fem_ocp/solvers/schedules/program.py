"""One dense quadratic program, for PIQP. Its unknowns and its objective are of size one."""

from dataclasses import dataclass

import numpy as np
import piqp
import scipy.linalg

from ...common.errors import ConvergenceError

#: PIQP is asked for the first, and an answer within the second is taken.
TOLERANCE, ACCEPTABLE = 1e-12, 1e-6
#: This much is added to the Hessian. It shortens steps that J does not notice, and leaves the minimum where it is.
PROXIMAL = 1e-11
#: The prices that are tried in turn, per unknown, for an excess over the soft rows.
PENALTIES = (1e1, 1e4, 1e7)


@dataclass
class Answer:
    """The minimum, the soft rows' multipliers, by how much they are broken, and the rows that hold."""

    step: np.ndarray
    multipliers: np.ndarray
    excess: float
    gap: float
    held: tuple[np.ndarray, np.ndarray]
    is_accurate: bool


@dataclass
class Program:
    """Minimise ½ d · hessian d + gradient · d for d within `box` and hard d within `ranges`, with soft d ≤ room."""

    hessian: np.ndarray
    gradient: np.ndarray
    box: tuple[np.ndarray, np.ndarray]
    hard: np.ndarray
    ranges: tuple[np.ndarray, np.ndarray]

    def solve(self, soft: np.ndarray, room: np.ndarray, allowed: float) -> Answer:
        """If the soft rows cannot be met to within what is `allowed`, make the largest excess as small as may be."""
        for penalty in PENALTIES:
            answer = self._solve(soft, room, penalty * len(self.gradient))
            if answer.excess <= allowed:
                break
        return answer

    def _solve(self, soft: np.ndarray, room: np.ndarray, penalty: float) -> Answer:
        size = len(self.gradient)
        hessian = np.zeros((size + 1, size + 1), order="F")
        hessian[:size, :size] = self.hessian
        hessian[np.diag_indices(size + 1)] += PROXIMAL
        rows = np.zeros((len(soft) + len(self.hard), size + 1), order="F")
        rows[: len(soft), :size], rows[: len(soft), size], rows[len(soft) :, :size] = soft, -1, self.hard
        solver = piqp.DenseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = TOLERANCE
        settings.max_iter = 100
        solver.setup(
            hessian,
            np.append(self.gradient, penalty if len(soft) else 1),
            G=rows,
            h_l=np.append(np.full(len(soft), -np.inf), self.ranges[0]),
            h_u=np.append(room, self.ranges[1]),
            x_l=np.append(self.box[0], 0),
            x_u=np.append(self.box[1], np.inf),
        )
        status, result = solver.solve(), solver.result
        info = result.info
        errors = min(info.primal_res, info.primal_res_rel), min(info.dual_res, info.dual_res_rel)
        if not max(*errors, min(info.duality_gap, info.duality_gap_rel)) <= ACCEPTABLE:
            raise ConvergenceError(
                f"The quadratic program for the actuators did not converge ({status.name}); give them bounds, or "
                "raise gamma."
            )
        is_held = (result.z_l > result.s_l) | (result.z_u > result.s_u)
        at_bound = ((result.z_bl > result.s_bl) | (result.z_bu > result.s_bu))[:size]
        held = rows[is_held, :size], np.flatnonzero(at_bound)
        step, multipliers = result.x[:size].copy(), result.z_u[: len(soft)].copy()
        return Answer(step, multipliers, result.x[size], info.duality_gap, held, status == piqp.PIQP_SOLVED)

    def shift(self, step: np.ndarray, gradient: np.ndarray) -> float:
        """Estimate how far the minimum `step` would move, if the gradient there turned out to be another."""
        factor, is_singular = _cholesky(self.hessian)
        if is_singular:
            return np.inf
        surprise = gradient - self.gradient - (self.hessian @ step.ravel() + PROXIMAL * step.ravel())
        return float(abs(scipy.linalg.cho_solve((factor, False), surprise)).max())

    def make_convex(self, held: tuple[np.ndarray, np.ndarray] | None) -> None:
        """Stiffen the rows and the bounds that were `held`, since only the rest need be convex; then mirror."""
        if not _cholesky(self.hessian)[1]:
            return
        if held is not None:
            weight, (rows, bounds) = abs(self.hessian).sum(axis=1).max(), held
            rows = rows / np.maximum(np.linalg.norm(rows, axis=1), 1e-300)[:, None]
            self.hessian = self.hessian + weight * rows.T @ rows
            self.hessian[bounds, bounds] += weight
        values, vectors = np.linalg.eigh(self.hessian)
        self.hessian = vectors * abs(values) @ vectors.T


def _cholesky(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the upper factor, and whether there is none."""
    shifted = np.array(matrix, order="F")
    shifted[np.diag_indices_from(shifted)] += PROXIMAL / 2
    factor, status = scipy.linalg.lapack.dpotrf(shifted, overwrite_a=True)
    return factor, status
