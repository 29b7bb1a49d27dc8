"""The semismooth Newton method for bounds on the control.

The method writes the bounds with a projection, whose derivative is 0 or 1. Where a value is predicted to change sides,
the slope of the secant takes its place, as in Hintermüller and Stadler's primal-dual method. That keeps the active sets
from oscillating. A hard problem starts from an easier one, with a proximal term that halves with each step, since an
active set otherwise moves by one cell at a time. A price on the magnitude shrinks the value before it is projected
(Stadler, 2009).
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ...kernels import compiled
from ..system.layout import ADJOINT, CONTROL
from ..system.stopping import Stopping
from .bounds import Box
from .iterate import Iterate
from .method import FORCING, LONG_PATIENCE, Verdict, has_not_halved
from .optimality import OptimalityConditions
from .plain import InexactNewton

#: Newton's method takes few steps while the smoothest mode's gain through the proximal term is at most this.
EASY_GAIN = 30
#: A step that leaves the control this many times its size out of bounds shows that the problem is not that easy.
OVERSHOOT = 3
#: Each step raises the projection's slope by this factor, which weakens the proximal term.
SLOPE_GROWTH = 2


class ActiveSet:
    """The third equation: w = γu is the projection of w − slope · Mc(w − p)/diag(Mc), for any slope.

    Making an active set puts the control within its bounds. A `slope` below 1 stands for a proximal term.
    """

    def __init__(self, box: Box, point: Iterate) -> None:
        system = box.system
        self.slope = 1.0
        self._box = box
        self._point = point
        self._has_overshot = False
        self._struct = compiled.Box(
            rows=box.rows.astype(np.int32),
            lower=np.ascontiguousarray(box.lower),
            upper=np.ascontiguousarray(box.upper),
            mass=box.mass,
            prices=box.prices,
            alpha=system.weights.control,
            steady=box.lower.shape[1] == 1,
            levels=system.layout.levels,
        )
        with system.layout.write(point.x) as fields:
            fields[~system.controlled, CONTROL] = 0
        box.clip(point)

    def update_proximal_term(self, respond: Callable[[PETSc.Vec], None], work: PETSc.Vec) -> bool:
        """Weaken the proximal term, or bring it in when the control first overshoots. Return whether x has changed."""
        box, point = self._box, self._point
        self.slope = min(1.0, SLOPE_GROWTH * self.slope)
        if self._has_overshot or not self._overshoots():
            return False
        self._has_overshot = True
        assert box.system.response is not None
        box.system.response[:] = 0
        self.slope = min(1.0, EASY_GAIN / box.gain(point, respond, work, ADJOINT))
        box.clip(point)
        return True

    def project(self, residual: PETSc.Vec) -> None:
        """Set the third residual and the system's response."""
        system, layout = self._box.system, self._box.system.layout
        with layout.write(residual) as fields:
            x = layout.read(self._point.x)
            arguments = self._struct, self.slope, x, fields, system.response
            system.kernels.over_rows("project_control", len(self._box.rows), layout.levels, *arguments)

    def _overshoots(self) -> bool:
        box, point = self._box, self._point
        control = point.field(CONTROL)
        extremes = np.array([control.min(axis=1)[box.rows], control.max(axis=1)[box.rows]])
        clipped = np.clip(extremes, box.lower.min(axis=1), box.upper.max(axis=1))
        excess = point.largest(abs(extremes - clipped))
        size = point.largest(abs(clipped))
        return excess > OVERSHOOT * size > 0


class SemismoothNewton(InexactNewton):
    """The inexact Newton method, with the projection of an `ActiveSet` as its third equation."""

    def __init__(
        self, problem: OptimalityConditions, stopping: Stopping, reference: float, active_set: ActiveSet
    ) -> None:
        super().__init__(problem, stopping, reference)
        self._active_set = active_set

    def prepare(self, steps: int) -> float | Verdict:
        problem = self._problem
        if steps and self._active_set.update_proximal_term(problem.respond, problem.step):
            problem.evaluate()
        self._active_set.project(problem.residual)
        return super().prepare(steps)

    def has_stalled(self) -> bool:
        """Return whether the residual has long stopped falling, so that the interior-point method should take over."""
        return has_not_halved(self._norms, LONG_PATIENCE)

    def _has_true_equations(self) -> bool:
        return self._active_set.slope == 1 and super()._has_true_equations()

    def _forcing(self) -> float:
        return FORCING
