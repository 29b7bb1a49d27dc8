"""Whether a bounded control can reach the state's bounds at all, by Farkas' lemma.

Any multiplier weighs the state's excess into one number, which is linear in the control. One adjoint solve gives its
gradient, and so the least that it can be within the control's bounds. If that is above zero, no control meets them.
"""

import numpy as np

from ..system.layout import ADJOINT, CONTROL, STATE
from .bounds import Box, ControlBox
from .newton import Curvature, Newton

RTOL = 1e-8
#: With nonlinear terms the gradient may understate what the control can do, by this factor.
MARGIN = 2


def unavoidable_excess(newton: Newton, control: ControlBox, state: Box, multiplier: np.ndarray) -> float:
    """Return a mean excess that no control gets below, or zero. `multiplier` is (row, level), as the state's bounds."""
    system, layout, alpha = newton.system, newton.system.layout, newton.system.weights.control
    force, load = np.outer(state.mass, alpha) * multiplier, layout.vector()
    with layout.write(load) as fields:
        fields[:] = 0
        fields[state.rows, STATE] = -force
    with state.with_response(0):
        others = (term for term in newton.terms if term is not state)
        system.linearise([part for term in others for part in term.derivative(Curvature.NONE)])
        is_solved = newton.aside(load, RTOL)
    load.destroy()
    x, adjoint = layout.read(newton.x), layout.read(newton.step)
    bound = np.where(force > 0, state.upper, np.where(force < 0, state.lower, 0))
    excess = np.sum(force * (x[state.rows, STATE] - bound))
    # x need not meet the state equation yet.
    excess += np.sum(adjoint[:, ADJOINT] * layout.read(newton.residual)[:, ADJOINT])
    slope = alpha * system.rows.multiply(system.kernels, system.rows.values["control_mass"], adjoint, ADJOINT)
    slope, w = slope[control.rows], x[control.rows, CONTROL]
    gains = slope * (np.where(slope > 0, control.upper, np.where(slope < 0, control.lower, w)) - w)
    left = excess - np.sum(np.maximum(gains, MARGIN * gains))
    left, weight = system.comm.allreduce(np.array([left, abs(force).sum()]))
    return float(left / weight) if is_solved and left > 0 else 0.0
