"""The merit function, by which the line search judges a step of a problem with nonlinear terms.

The merit function is the Lagrangian with the step's multipliers, plus a price on the state equation's residual that is
as high as the step changes them (Bonnans). So it takes whole steps near the solution. A merit function that moves with
the multipliers can cycle. If it does, it becomes J with an ℓ₁ penalty whose price is kept, which cannot.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..system.layout import ADJOINT, CONTROL, STATE
from .iterate import ROUNDING, Nonlinearity
from .method import PATIENCE, has_not_halved
from .optimality import OptimalityConditions

#: A price that is kept is at least this many times the multipliers.
PRICE_MARGIN = 1.2
#: A step below this length lowers the price, since one that is left from far away allows only short steps (Powell).
SHORT_STEP = 0.1
#: Such a step lowers the price by this factor.
PRICE_REDUCTION = 2


def _dot(left: np.ndarray, right: np.ndarray) -> float:
    """Return this rank's part of the product of two fields."""
    return np.einsum("ik,ik", left, right)


class QuadraticModel:
    """The Lagrangian's second-order model along the step.

    Attributes
    ----------
    curvature
        The Lagrangian's second derivative along the step.
    nonlinear_curvature
        The nonlinear terms' part of `curvature`.
    linear_change
        The first-order change of the nonlinear terms in the state equation, as (row, level).
    """

    def __init__(self, problem: OptimalityConditions) -> None:
        self.curvature = 0.0
        self.nonlinear_curvature = 0.0
        self.linear_change = np.empty(0)
        self._problem = problem

    def measure(self) -> float:
        """Set the model for the step and the linearisation as they are now, and return its `curvature`."""
        problem, system, layout = self._problem, self._problem.system, self._problem.system.layout
        product = layout.vector()
        step = layout.read(problem.step)
        image = layout.read(product)
        system.multiply_terms(problem.derivative, problem.step, product)
        self.linear_change = -image[:, ADJOINT]
        nonlinear = np.einsum("ifk,ifk", step[:, :CONTROL], image[:, :CONTROL])
        system.mult(None, problem.step, product)
        # The time steps' blocks are skew, and cancel. With bounds, the control's price is on w and not on p.
        whole = np.einsum("ifk,ifk", step[:, :CONTROL], image[:, :CONTROL])
        if layout.fields > CONTROL:
            mass = system.rows.multiply(system.kernels, system.rows.values["control_mass"], step, CONTROL)
            whole += np.einsum("ik,ik,k", step[:, CONTROL] - step[:, ADJOINT], mass, system.weights.control)
        product.destroy()
        self.nonlinear_curvature, self.curvature = system.comm.allreduce(np.array([nonlinear, whole]))
        return float(self.curvature)


@dataclass
class _Start:
    """The nonlinear terms, the state equation's residual and the rate of descent, where a line search starts."""

    cost: float
    values: np.ndarray
    gradient: np.ndarray
    residual: np.ndarray
    slope: float


class Merit:
    """The merit function of one solve.

    Attributes
    ----------
    model
        The model along the step, which must be measured before `begin`.
    predicted_decrease
        What the model promised for the latest step.
    """

    def __init__(self, problem: OptimalityConditions, nonlinearity: Nonlinearity) -> None:
        self.model = QuadraticModel(problem)
        self.predicted_decrease = math.inf
        self._problem = problem
        self._nonlinearity = nonlinearity
        self._start: _Start | None = None
        self._price: np.ndarray | None = None
        self._curvatures: list[float] = []

    @property
    def keeps_price(self) -> bool:
        """Whether the steps have cycled, so that the merit function is J with an ℓ₁ penalty."""
        return self._price is not None

    def reset(self) -> None:
        """Return to the Lagrangian, and forget the steps so far."""
        self._price = None
        self._curvatures = []

    def begin(self, slope: float, longest: float) -> None:
        """Start a line search that descends at the rate `slope`, up to the `longest` multiple of the step."""
        problem, terms, curvature = self._problem, self._nonlinearity, self.model.curvature
        layout = problem.system.layout
        cost = terms.cost()
        residual = layout.read(problem.residual)[:, ADJOINT].copy()
        self._start = _Start(cost, terms.values, terms.gradient, residual, slope)
        self._curvatures.append(curvature)
        if self.keeps_price or has_not_halved(self._curvatures, PATIENCE):
            wanted = PRICE_MARGIN * abs(problem.point.field(ADJOINT) + layout.read(problem.step)[:, ADJOINT])
            self._price = wanted if self._price is None else np.maximum(wanted, self._price)
        self.predicted_decrease = max(0, longest * (slope - longest * curvature / 2))

    def rise(self, length: float) -> float:
        """Return the merit function's rise beyond its noise. The residual is that at this multiple of the step."""
        system, model, start = self._problem.system, self.model, self._start
        assert start is not None
        # Only the nonlinear terms depart from the step's quadratic model, so J's other terms cannot cancel.
        quadratic = length**2 / 2 * (model.curvature - model.nonlinear_curvature) - length * start.slope
        with np.errstate(all="ignore"):
            parts = self._local_parts(start, length)
        cost_change = self._nonlinearity.cost() - start.cost - ROUNDING * abs(start.cost)
        rise = quadratic + system.gamma**0.5 * cost_change + system.comm.allreduce(parts.sum())
        return float(rise) if math.isfinite(self._problem.residual.norm()) else math.inf

    def accept(self, length: float) -> None:
        """Lower a kept price, if the line search has ended at a short `length`."""
        if self._price is not None and length < SHORT_STEP:
            self._price /= PRICE_REDUCTION

    def _local_parts(self, start: _Start, length: float) -> np.ndarray:
        """Return this rank's parts of the rise that neither the quadratic model nor the nonlinear cost holds."""
        step = self._problem.system.layout.read(self._problem.step)
        adjoint = self._problem.point.field(ADJOINT)
        adjoint_step = step[:, ADJOINT]
        first_adjoint = adjoint - length * adjoint_step
        change = self._nonlinearity.values - start.values
        defect = change - length * self.model.linear_change
        residual = (1 - length) * start.residual + defect
        price = abs(adjoint_step) if self._price is None else self._price

        beyond_gradient = _dot(first_adjoint, change) - length * _dot(start.gradient, step[:, STATE])
        weighted_defect = _dot(adjoint_step, defect)
        penalty = _dot(price, abs(residual) - abs(start.residual))
        # J is the Lagrangian without its multipliers' term.
        multiplier_term = _dot(first_adjoint + adjoint_step, residual - start.residual) if self.keeps_price else 0.0
        noise = ROUNDING * _dot(abs(adjoint), abs(start.values))
        return np.array([beyond_gradient, weighted_defect, penalty, -multiplier_term, -noise])
