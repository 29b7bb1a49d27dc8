"""The linear systems of periodic shooting: GMRES on (I − M)δ = d, where M is the monodromy matrix.

M takes a change of the state once round the period. A mode that decays by the factor e⁻ˣ has 1/(1 − e⁻ˣ) in the
inverse. The preconditioner has 1 + 1/x, which is within 30 % of that for every x, and takes one solve with the steady
equation. So a heavy wall costs no more than a light one.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ..common.errors import ConvergenceError, SingularStep
from .layout import Layout
from .model import Model
from .scales import Scales
from .solver import Solver

#: GMRES restarts after this many sweeps, and gives up after this many cycles of them.
MOST_SWEEPS, MOST_CYCLES = 200, 2
#: The relative accuracy of the preconditioner's solve with the steady matrix.
STEADY_RTOL = 1e-10
#: The steady matrix is singular if the slowest mode takes this many periods to decay.
SLOWEST = 1e10
NOT_UNIQUE = (
    "With periodic=True the equation has no single repeating state, since some mode never decays. Give every component "
    "a loss, such as a Robin term or bcs."
)
STALLED = (
    "With periodic=True the search for the repeating state stalls. Perhaps some mode never decays; then give every "
    "component a loss, such as a Robin term or bcs. Otherwise set step_ksp_type preonly and step_pc_type lu."
)


class Closure:
    """Closes the sweeps along one trajectory, whose steps have the `matrices` A and B."""

    def __init__(
        self, model: Model, states: np.ndarray, matrices: Callable[[int], tuple[np.ndarray, np.ndarray]], layout: Layout
    ) -> None:
        self._pattern = model.discretisation.pattern
        self._numbering = model.discretisation.numbering
        steady, self._capacity = np.zeros((2, self._pattern.size))
        nodes = range(1, len(states))
        for node in nodes:
            steady += sum(matrices(node))
            self._capacity += model.equation.storage.jacobian(node, states[node], states[node]) / len(nodes)
        given = layout.given[self._pattern.row]
        first_on_end, _ = matrices(1)
        steady[given] = first_on_end[given]
        self._capacity[given] = 0
        self._solver = Solver(layout)
        try:
            self._solver.renew(steady)
        except SingularStep:
            raise ConvergenceError(NOT_UNIQUE) from None

    def precondition(self, defect: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return about (I − M)⁻¹, or its transpose, times a consistent vector."""
        if transposed:
            answer = self._solver.solve(defect * self._numbering.is_owned, STEADY_RTOL, transposed=True)
            return defect + self._numbering.consistent(self._pattern.multiply(self._capacity, answer, transposed=True))
        return defect + self._solver.solve(self._pattern.multiply(self._capacity, defect), STEADY_RTOL)

    def close(
        self, sweep: Callable[[np.ndarray], np.ndarray], particular: np.ndarray, rtol: float, transposed: bool = False
    ) -> np.ndarray:
        """Return the `sweep` without loads that makes a `particular` one periodic, which has started from zero."""
        numbering = self._numbering
        end = 0 if transposed else -1
        scales = Scales(numbering, 1.0)
        sizes = [each.stop - each.start for each in numbering.components]
        units = np.repeat([each or 1.0 for each in scales.largest(particular[1:])], sizes)
        last_vector = last_sweep = np.zeros(0)

        def whole(consistent: np.ndarray) -> np.ndarray:
            return numbering.gathered(consistent / units * numbering.is_owned)

        def apply(vector: np.ndarray) -> np.ndarray:
            nonlocal last_vector, last_sweep
            start = self.precondition(vector[numbering.numbers] * units, transposed)
            if not abs(whole(start)).max() < SLOWEST * abs(vector).max():
                raise ConvergenceError(NOT_UNIQUE)
            last_vector = vector.copy()
            last_sweep = sweep(start)
            return whole(start - last_sweep[end])

        defect = whole(particular[end])
        if not defect.any():
            return np.zeros(particular.shape)
        operator = LinearOperator((len(defect),) * 2, apply, dtype=float)
        answer, failure = gmres(operator, defect, rtol=rtol, restart=MOST_SWEEPS, maxiter=MOST_CYCLES)
        if not np.array_equal(answer, last_vector):
            apply(answer)
        if failure:
            # Rounding in a slow mode can keep the residual above the tolerance, so the sweep's size counts too.
            residual = abs(apply(answer) - defect).max()
            size = max(abs(defect).max(), abs(whole(last_sweep[end])).max())
            if not residual <= rtol * size:
                raise ConvergenceError(STALLED)
        return last_sweep
