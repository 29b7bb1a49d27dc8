"""A direction of negative curvature at a stationary point, by power iteration.

The second derivative is a convex part, which the Krylov solver can invert, plus the nonlinear terms' concave part. The
power iteration finds the direction in which the concave part gains most on the convex one. A gain above 1 shows that
the point is no minimum.
"""

import math

import numpy as np

from ...common.tolerances import GAP
from ..system.layout import STATE
from ..system.varying import Term
from .iterate import Curvature
from .method import MOST_ITERATIONS
from .optimality import OptimalityConditions

#: The most power iterations.
MOST_POWER_ITERATIONS = 18
#: The relative residual to which each of them is solved.
POWER_RTOL = 0.01
#: A gain must be above this to count, since the solves are inexact.
LEAST_GAIN = 1.01
#: The direction is scaled so that the size of J is this many times the curvature along it.
COST_PER_CURVATURE = 10


def power_iteration(problem: OptimalityConditions, concave: list[Term]) -> tuple[float, float]:
    """Leave the direction of most gain in the step. Return that gain, and the convex part's curvature along it.

    The matrix must hold the convex part. The residual is overwritten.
    """
    system, direction, load = problem.system, problem.step, problem.residual
    random = np.random.default_rng(system.comm.rank)
    with system.layout.write(direction) as fields:
        fields[:, STATE] = 1 + random.normal(size=fields[:, STATE].shape)
    last_gain = 0.0
    for _ in range(MOST_POWER_ITERATIONS):
        system.multiply_terms(concave, direction, load)
        load.scale(-1 / (load.norm() or 1))
        problem.krylov.iterate(load, direction, POWER_RTOL, False, MOST_ITERATIONS)
        convex_curvature = direction.dot(load)
        system.multiply_terms(concave, direction, load)
        gain = -direction.dot(load) / (convex_curvature or 1)
        extrapolated_gain = gain + MOST_POWER_ITERATIONS * (gain - last_gain)
        if gain > LEAST_GAIN or extrapolated_gain < 1:
            break
        last_gain = gain
    return gain, convex_curvature


class NegativeCurvatureSearch:
    """The searches of one solve, each of which must start from a lower J than the last."""

    def __init__(self, problem: OptimalityConditions) -> None:
        self._problem = problem
        self._cost_to_beat = math.inf

    @property
    def has_run(self) -> bool:
        """Whether any stationary point has been searched."""
        return self._cost_to_beat != math.inf

    def find(self, barrier_terms: list[Term]) -> bool:
        """Return whether there is a direction. It is then the step, and the matrix has the whole second derivative."""
        problem, nonlinearity = self._problem, self._problem.nonlinearity
        concave = nonlinearity.concave_part(problem.state_ranges) if nonlinearity else []
        if not concave:
            return False
        cost = problem.cost()
        if cost > self._cost_to_beat:
            # The last direction has led back to the same J, so it came from an inexact solve.
            return False
        self._cost_to_beat = cost - GAP * problem.cost_scale()
        problem.linearise(Curvature.POSITIVE, barrier_terms)
        with problem.krylov.aside():
            gain, convex_curvature = power_iteration(problem, concave)
        if not (gain > LEAST_GAIN and convex_curvature > 0):  # an inexact solve may have the wrong sign
            return False
        problem.linearise(Curvature.ALL, barrier_terms)
        wanted_curvature = problem.cost_scale() / COST_PER_CURVATURE
        problem.step.scale(np.sqrt(wanted_curvature / (convex_curvature * (gain - 1))))
        problem.evaluate()
        return True
