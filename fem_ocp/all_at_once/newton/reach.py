"""Whether a bounded control can reach the state's bounds at all, by Farkas' lemma.

Any multiplier weighs the state's excess into one number, which is linear in the control. One adjoint solve gives its
gradient, and so the least that it can be within the control's bounds. If that is above zero, no control meets them.
"""

import numpy as np
from petsc4py import PETSc

from ..linear.krylov import KrylovSolver
from ..system.layout import ADJOINT, CONTROL, STATE
from ..system.stopping import DEFAULT_RTOL
from .bounds import Box
from .iterate import Curvature, Iterate

#: With nonlinear terms the gradient may understate what the control can do, so that counts this many times.
NONLINEAR_SAFETY = 2


def unavoidable_excess(
    point: Iterate, krylov: KrylovSolver, control: Box, state: Box, force: np.ndarray, residual: PETSc.Vec
) -> float:
    """Return a mean excess that no control gets below, or zero. It overwrites the system's terms and response."""
    system, layout, terms = point.system, point.system.layout, point.nonlinearity
    load = layout.vector()
    answer = layout.vector()
    with layout.write(load) as fields:
        fields[state.rows, STATE] = -force
    assert system.response is not None
    system.response[:] = 0
    system.linearise(terms.derivative(Curvature.NONE, point.state_ranges()) if terms else [])
    is_solved = krylov.iterate(load, answer, DEFAULT_RTOL, False) > 0
    adjoint = layout.read(answer)

    bound = np.where(force > 0, state.upper, np.where(force < 0, state.lower, 0))
    excess = np.sum(force * (point.field(STATE)[state.rows] - bound))
    # x need not meet the state equation yet.
    excess += np.sum(adjoint[:, ADJOINT] * layout.read(residual)[:, ADJOINT])
    least_excess = excess - _largest_decrease(point, control, adjoint)
    least_excess, weight = system.comm.allreduce(np.array([least_excess, abs(force).sum()]))
    load.destroy()
    answer.destroy()
    return float(least_excess / weight) if is_solved and least_excess > 0 else 0.0


def _largest_decrease(point: Iterate, control: Box, adjoint: np.ndarray) -> float:
    """Return this rank's part of the most that a control within its bounds can take off the weighted excess."""
    system = point.system
    slope = system.rows.multiply(system.kernels, system.rows.values["control_mass"], adjoint, ADJOINT)
    slope = (system.weights.control * slope)[control.rows]
    present = point.field(CONTROL)[control.rows]
    decreases = np.where(slope > 0, control.upper, np.where(slope < 0, control.lower, present)) - present
    decreases *= slope
    safety = NONLINEAR_SAFETY if point.nonlinearity else 1
    return np.sum(np.maximum(decreases, safety * decreases))
