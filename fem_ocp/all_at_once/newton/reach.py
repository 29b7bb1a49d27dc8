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


def unavoidable_excess(
    point: Iterate, krylov: KrylovSolver, control: Box, state: Box, force: np.ndarray, residual: PETSc.Vec
) -> float:
    """Return a mean excess that no control gets below, or zero. It overwrites the system's terms and response."""
    system, layout, terms = point.system, point.system.layout, point.nonlinearity
    load, answer = layout.vector(), layout.vector()
    with layout.write(load) as fields:
        fields[state.rows, STATE] = -force
    assert system.response is not None
    system.response[:] = 0
    system.linearise(terms.derivative(Curvature.NONE, point.spread()) if terms else [])
    is_solved = krylov.iterate(load, answer, DEFAULT_RTOL, False) > 0
    x, adjoint = layout.read(point.x), layout.read(answer)
    bound = np.where(force > 0, state.upper, np.where(force < 0, state.lower, 0))
    excess = np.sum(force * (x[state.rows, STATE] - bound))
    # x need not meet the state equation yet.
    excess += np.sum(adjoint[:, ADJOINT] * layout.read(residual)[:, ADJOINT])
    slope = system.rows.multiply(system.kernels, system.rows.values["control_mass"], adjoint, ADJOINT)
    slope, w = (system.weights.control * slope)[control.rows], x[control.rows, CONTROL]
    gains = slope * (np.where(slope > 0, control.upper, np.where(slope < 0, control.lower, w)) - w)
    # With nonlinear terms the gradient may understate what the control can do.
    left = excess - np.sum(np.maximum(gains, (2 if terms else 1) * gains))
    left, weight = system.comm.allreduce(np.array([left, abs(force).sum()]))
    load.destroy()
    answer.destroy()
    return float(left / weight) if is_solved and left > 0 else 0.0
