"""The optimality system of a control field, which all of Newton's methods evaluate, linearise and solve."""

import numpy as np
from petsc4py import PETSc

from ...common.tolerances import FEASIBLE, GAP
from ..linear.krylov import KrylovSolver
from ..system.layout import CONTROL, STATE
from ..system.matrix import with_least_share
from ..system.readings import Addition
from ..system.varying import Term
from .bounds import Box, StateBox
from .iterate import Curvature, Iterate

#: With a loose ksp_rtol, the bounds hold this many times more tightly than that.
BOUNDS_TIGHTER_THAN_RTOL = 3
#: This size stands in for that of a field which is zero.
TINY_SIZE = 1e-100


class OptimalityConditions:
    """The equations and bounds at the present point, with the two vectors that every method works in.

    Attributes
    ----------
    residual
        The residual at x, which a method turns into a step's right-hand side.
    step
        The latest direction. Between steps it serves as work space.
    derivative
        The nonlinear terms' part of the latest linearisation.
    state_ranges
        The components' ranges at the start of the step, or zero if there are neither nonlinear terms nor state bounds.
    relative_step
        The size of the latest Newton step, relative to that of the state, the adjoint and the control.
    """

    def __init__(
        self, point: Iterate, krylov: KrylovSolver, control_box: Box | None, state_box: StateBox | None
    ) -> None:
        self.point = point
        self.krylov = krylov
        self.control_box = control_box
        self.state_box = state_box
        self.system = point.system
        self.nonlinearity = point.nonlinearity
        self.residual = point.system.layout.vector()
        self.step = point.system.layout.vector()
        self.derivative: list[Addition] = []
        self.state_ranges = np.zeros(self.system.components.count)
        self.relative_step = np.full(3, np.inf)

    def close(self) -> None:
        """Take the varying terms out of the matrix, and free the vectors."""
        self.system.linearise([])
        self.residual.destroy()
        self.step.destroy()

    def evaluate(self) -> None:
        """Set the residual for x as it is now."""
        self.system.residual(self.point.b, self.point.x, self.residual, linearised=False)
        if self.nonlinearity:
            self.nonlinearity.evaluate(self.point.x, self.residual)

    def linearise(self, curvature: Curvature, barrier_terms: list[Term], renew: bool = False) -> None:
        """Put the nonlinear terms' derivative and a barrier's terms into the matrix."""
        if self.nonlinearity:
            self.derivative = self.nonlinearity.derivative(curvature, self.state_ranges, renew)
        self.system.linearise([*self.derivative, *barrier_terms])

    def respond(self, load: PETSc.Vec, barrier_terms: list[Term] | None = None) -> None:
        """Replace a load by an estimate of the convex linearisation's answer to it."""
        self.linearise(Curvature.POSITIVE, barrier_terms or [])
        self.krylov.respond(load)

    def measure_state_range(self) -> None:
        """Set `state_ranges` for x as it is now."""
        if self.nonlinearity or self.state_box:
            self.state_ranges = self.point.state_ranges()

    def measure_step(self) -> None:
        """Set `relative_step` for the step as it is now."""
        sizes = with_least_share(self.system.field_sizes(self.point.x))
        if self.state_ranges.any():
            sizes[STATE] = self.state_ranges
        self.relative_step = (self.system.field_sizes(self.step) / np.where(sizes > 0, sizes, TINY_SIZE)).max(axis=1)

    def cost(self) -> float:
        """Return J."""
        state_cost, _ = self.point.state_cost()
        return state_cost + self.point.control_cost()

    def cost_scale(self) -> float:
        """Return the size of J, taken so large that the share `GAP` of it is above J's rounding error."""
        state_cost, noise = self.point.state_cost()
        return abs(state_cost) + noise / GAP + self.point.control_cost()

    @property
    def boxes(self) -> list[Box]:
        """The bounds that the problem has."""
        return [box for box in (self.control_box, self.state_box) if box]

    @property
    def bound_tolerance(self) -> float:
        """The share of a field's size by which it may exceed its bounds."""
        return max(FEASIBLE, self.krylov.tolerance.rtol / BOUNDS_TIGHTER_THAN_RTOL)

    @property
    def bounded_range(self) -> float:
        """The least range of a component of the state that has bounds."""
        return float(self.state_ranges[self.state_box.components].min()) if self.state_box else 0.0

    @property
    def allowed_excess(self) -> float:
        """How far the state may exceed its bounds."""
        return self.bound_tolerance * self.bounded_range

    @property
    def is_unsmoothed(self) -> bool:
        """Whether any smoothing of kinks is below the solve's accuracy."""
        return not self.nonlinearity or self.nonlinearity.is_sharp(self.state_ranges)

    def is_feasible(self) -> bool:
        """Return whether x meets all bounds."""
        control_sizes = with_least_share(self.system.field_sizes(self.point.x)[-1])
        sizes = {STATE: self.state_ranges, CONTROL: control_sizes}
        allowed = {box: self.bound_tolerance * sizes[box.field][box.components].min() for box in self.boxes}
        return all(box.violation(self.point) <= allowed[box] for box in self.boxes)
