"""J as a function of the variables alone, with the state eliminated by a simulation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common.errors import ConvergenceError
from ..common.priors import Prior
from .functional import Functional
from .linearisation import ACCURATE, ROUGH, Linearisation, Load
from .model import Model
from .simulation import simulate
from .solver import Solvers
from .stepper import Trajectory
from .variables import Variable, Variables

#: The relative rounding error of a sum of J's terms, and of a state that a direct solve gives.
ROUNDING = 1e-14
#: A sum of J's terms is taken to be off by this many rounding errors.
ROUNDINGS_IN_SUM = 10
#: In second derivatives, a state within this share of its range counts as the zero of a root.
BLUR = 2e-6
#: A trajectory's magnitudes are taken this many entries at a time, which spares a copy of it.
BLOCK_ENTRIES = 2**21


@dataclass(eq=False)
class ReducedProblem:
    """The reduced problem, which gives an optimiser a `Point` for each vector of the variables' values.

    Attributes
    ----------
    pose
        Given the variables' values and the widths over which kinks are rounded, returns the model.
    prior
        The terms of J that depend on the unknowns alone.
    tolerance
        The tolerance of each time step, relative to the state's range.
    """

    pose: Callable[[np.ndarray, np.ndarray | None], Model]
    variables: Variables
    prior: Prior
    solvers: Solvers
    tolerance: float

    def at(self, x: np.ndarray, near: np.ndarray | None = None, widths: np.ndarray | None = None) -> "Point":
        """Return the point at `x`, by a simulation that the states `near` guide. Raise if there is no state."""
        model = self.pose(x, widths)
        return Point(self, x, model, simulate(model, self.solvers, self.tolerance, near), widths)

    def attempt(
        self, x: np.ndarray, near: np.ndarray | None = None, widths: np.ndarray | None = None
    ) -> "Point | None":
        """Return the point at `x`, or None where the arguments are refused, there is no state, or J is not finite."""
        try:
            point = self.at(x, near, widths)
            return point if np.isfinite(point.value) else None
        except (ValueError, ArithmeticError, ConvergenceError):
            return None

    def other_parts(self, model: Model, x: np.ndarray, series: np.ndarray) -> dict[str, float]:
        """Return the terms of J that are no integrals over the mesh, given the sensors' series."""
        parts = {}
        with np.errstate(all="ignore"):
            if model.misfits.weights.any():
                residuals = model.misfits.residuals(series)
                parts["sensors"] = float(residuals @ residuals / 2)
            return parts | model.actuators.parts(x[self.variables.amplitude_places]) | self.prior.parts(x)


class Point:
    """The reduced problem at the variables' values `x`. Each derivative is found when it is first asked for."""

    def __init__(
        self, problem: ReducedProblem, x: np.ndarray, model: Model, trajectory: Trajectory, widths: np.ndarray | None
    ) -> None:
        self.problem = problem
        self.x = x
        self.model = model
        self.trajectory = trajectory
        self.states = trajectory.states
        self.widths = widths
        self._variables = problem.variables
        self._numbering = model.discretisation.numbering
        #: By component, the sum of the magnitudes of J's derivatives by the states.
        self._sensitivities: list[float] | None = None
        model.blur[:] = BLUR * np.array(trajectory.scales.ranges)

    @property
    def guide(self) -> np.ndarray:
        """The states, which help to simulate a point nearby."""
        return self.states

    @cached_property
    def amplitudes(self) -> np.ndarray:
        """The actuators' amplitudes, as (step, actuator)."""
        return np.asarray(self.x[self._variables.amplitude_places])

    @cached_property
    def series(self) -> np.ndarray:
        """The sensors' values, as (series, node)."""
        return np.reshape([each.values(self.states) for each in self.model.series], (-1, len(self.states)))

    @cached_property
    def residuals(self) -> np.ndarray:
        """The readings' weighted misfits."""
        return self.model.misfits.residuals(self.series)

    @cached_property
    def integrals(self) -> dict[str, float]:
        """J's integrals, by name."""
        with np.errstate(all="ignore"):
            return {name: float(cost.values(self.states).sum()) for name, cost in self.model.costs.items()}

    @cached_property
    def parts(self) -> dict[str, float]:
        """The terms of J, by name."""
        return self.integrals | self.problem.other_parts(self.model, self.x, self.series)

    @property
    def value(self) -> float:
        """The value of J."""
        return sum(self.parts.values())

    @property
    def size(self) -> float:
        """The sum of the magnitudes of J's terms."""
        return sum(map(abs, self.parts.values()))

    @cached_property
    def noise(self) -> float:
        """An estimate of how far rounding and the steps' tolerance may have moved J."""
        scales = self.trajectory.scales
        is_exact = self.model.equation.is_linear and self.problem.solvers.layout.is_direct
        state_errors = np.maximum(ROUNDING, self.linearisation.rounding) * scales.largest(self.states)
        if not is_exact:
            state_errors += scales.tolerance * np.array(scales.ranges)
        if self._sensitivities is None:
            self.state_gradient()
        from_sum = ROUNDINGS_IN_SUM * ROUNDING * (self.size + self.model.cancelled)
        from_states = self._numbering.sum(np.array(self._sensitivities)) @ state_errors
        return float(from_sum + from_states)

    @cached_property
    def linearisation(self) -> Linearisation:
        """The tangent and the adjoint."""
        return Linearisation(self.model, self.states, self.problem.solvers)

    @cached_property
    def costs(self) -> list[Functional]:
        """Functionals whose sum has the first derivatives of J's integrals and readings."""
        return [*self.model.costs.values(), *self.weighted_series(self.model.misfits.gradient(self.series))]

    def weighted_series(self, weights: np.ndarray) -> list[Functional]:
        """Return the series times weights (series, node)."""
        return [series.scaled(row) for series, row in zip(self.model.series, weights, strict=True) if row.any()]

    def gradient_by_states(self, functionals: list[Functional]) -> np.ndarray:
        """Return the gradient of the functionals' sum by the states, as additive (node, entry)."""
        gradient = np.zeros(self.states.shape)
        for each in functionals:
            each.add_state_gradient(self.states, gradient)
        return gradient

    def state_gradient(self) -> np.ndarray:
        """Return the gradient of J by the states, while the variables are held. It is too large to keep."""
        gradient = self.gradient_by_states(self.costs)
        blocks = np.array_split(gradient, 1 + gradient.size // BLOCK_ENTRIES)
        by_entries = np.sum([abs(block).sum(axis=0) for block in blocks], axis=0)
        self._sensitivities = [by_entries[entries].sum() for entries in self._numbering.components]
        return gradient

    @cached_property
    def adjoints(self) -> np.ndarray:
        """The multipliers of the steps' equations."""
        return self.linearisation.adjoints(self.state_gradient())

    def gradient_by_variables(self, functionals: list[Functional], adjoints: np.ndarray | None) -> np.ndarray:
        """Return the gradient of the functionals plus the adjoints times the equations, while the states are held."""
        if adjoints is not None:
            functionals = [*functionals, self.model.equation.paired(adjoints)]
        gradient = np.zeros(self._variables.size)
        for variable in self._variables:
            for each in functionals:
                gradient[variable.place] += each.gradient(variable, self.states)
            slopes = self.model.initial_slopes.get(variable.symbol)
            if adjoints is not None and slopes is not None:
                gradient[variable.place] -= self._numbering.sum(slopes.T @ adjoints[0])
        return gradient

    def own_gradient(self, with_rates: bool = True) -> np.ndarray:
        """Return the derivative of what no form computes: the priors, the actuators' costs, and the readings' data."""
        gradient = self.problem.prior.gradient(self.x)
        gradient[self._variables.amplitude_places] += self.model.actuators.gradient(self.amplitudes, with_rates)
        for constant in self._variables.constants:
            gradient[constant.place] += self.model.slope(constant.symbol, self.own_cost) or 0.0
        return gradient

    def own_cost(self, model: Model) -> float:
        """Return the actuators' and sensors' part of a neighbouring model's J, for these amplitudes and series."""
        residuals = model.misfits.residuals(self.series)
        return sum(model.actuators.parts(self.amplitudes).values()) + residuals @ residuals / 2

    @cached_property
    def gradient(self) -> np.ndarray:
        """The reduced gradient of J, by one adjoint sweep."""
        return self.gradient_by_variables(self.costs, self.adjoints) + self.own_gradient()

    def _changes(self, direction: np.ndarray) -> dict[Variable, np.ndarray]:
        """Return the change (node, entry) of each variable that a direction moves."""
        grid = self.model.grid
        return {each: each.by_nodes(direction, grid) for each in self._variables if direction[each.place].any()}

    def load(self, direction: np.ndarray) -> Load:
        """Return the change of the steps' residuals for a change of the variables."""
        changes = self._changes(direction)
        states = self.states
        slope = self.model.equation.along(changes)
        initial_slopes = self.model.initial_slopes
        moving_start = [each for each in changes if each.symbol in initial_slopes]
        initial_change = sum(initial_slopes[each.symbol] @ direction[each.place] for each in moving_start)

        def load(node: int) -> np.ndarray:
            residual = slope.residual(node, states[node - 1], states[node])
            return residual if node else residual - initial_change

        return load

    def tangents(self, directions: np.ndarray, rtol: float = ACCURATE) -> np.ndarray:
        """Return the states' changes (direction, node, entry) for changes (direction, entry) of the variables."""
        return self.linearisation.tangents([self.load(each) for each in directions], rtol)

    @cached_property
    def _residual_slopes(self) -> dict[int, np.ndarray]:
        """By the entry of a Constant that Python reads, the residuals' derivative while the series are held."""
        slopes = {
            each.place.start: self.model.slope(each.symbol, lambda model: model.misfits.residuals(self.series))
            for each in self._variables.constants
        }
        return {entry: slope for entry, slope in slopes.items() if slope is not None}

    def _jacobian_actions(self, directions: np.ndarray, tangents: Iterable[tuple[range, np.ndarray]]) -> np.ndarray:
        """Return the changes of the `residuals` for changes of the variables, which have these tangents by blocks."""
        misfits = self.model.misfits
        through_states = np.zeros((len(self.model.series), len(directions), len(self.states)))
        for nodes, ring in tangents:
            for part, each in zip(through_states, self.model.series, strict=True):
                part[:, nodes.start : nodes.stop] = each.changes(self.states, nodes, ring)
        actions = []
        for direction, series in zip(directions, through_states.transpose(1, 0, 2), strict=True):
            changes = self._changes(direction)
            for row, each in zip(series, self.model.series, strict=True):
                row += each.along(changes).values(self.states)
            action = misfits.gains(self.series) * misfits.values(series)
            action += sum(direction[entry] * slope for entry, slope in self._residual_slopes.items())
            actions.append(action)
        return np.array(actions)

    def _jacobian_by_blocks(self, directions: np.ndarray, rtol: float) -> np.ndarray:
        blocks = self.linearisation.tangents_by_blocks(list(map(self.load, directions)), rtol)
        return self._jacobian_actions(directions, blocks)

    def gauss_newton(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient of J and its Gauss–Newton Hessian, by a tangent for each variable."""
        directions = np.eye(self._variables.size)
        costs = [each for each in self.model.costs.values() if each.summands]
        if costs:  # an integral's Hessian needs all tangents at once
            tangents = self.tangents(directions, ROUGH)
            jacobian = self._jacobian_actions(directions, [(range(len(self.states)), tangents)])
        else:
            jacobian = self._jacobian_by_blocks(directions, ROUGH)
        gradient = jacobian @ self.residuals + self.problem.prior.gradient(self.x)
        hessian = jacobian @ jacobian.T + self.problem.prior.matrix.toarray()
        if costs:
            gradient += self._total_derivative(costs, tangents)
            for row, direction, tangent in zip(hessian, directions, tangents, strict=True):
                slopes = [each.along(self._changes(direction), tangent) for each in costs]
                row += self._total_derivative(slopes, tangents)
        return gradient, (hessian + hessian.T) / 2

    def _total_derivative(self, functionals: list[Functional], tangents: np.ndarray) -> np.ndarray:
        """Return the reduced gradient of the functionals' sum, from a tangent for each variable."""
        through_states = tangents.reshape(len(tangents), -1) @ self.gradient_by_states(functionals).ravel()
        return np.asarray(self._numbering.sum(through_states) + self.gradient_by_variables(functionals, None))

    @cached_property
    def _lagrangian(self) -> list[Functional]:
        """The costs, and the adjoints times the equations."""
        return [*self.costs, self.model.equation.paired(self.adjoints)]

    def scatter(self, directions: np.ndarray) -> np.ndarray:
        """Return the covariance that the readings' noise gives J's slopes in some directions.

        That is the Gauss–Newton Hessian, but that the `spans` in the readings' weights count twice.
        """
        spans = self.model.misfits.spans
        if self._variables.amplitudes or any(each.summands for each in self.model.costs.values()):
            return np.asarray(directions @ np.transpose([self._action(each, False, spans) for each in directions]))
        jacobian = self._jacobian_by_blocks(directions, ACCURATE)
        return np.asarray(spans * jacobian @ jacobian.T + directions @ (self.problem.prior.matrix @ directions.T))

    def hessian_action(self, direction: np.ndarray, is_exact: bool = True) -> np.ndarray:
        """Return the exact or the Gauss–Newton Hessian of J times a direction, by a tangent and an adjoint sweep."""
        return self._action(direction, is_exact, 1.0)

    def _action(self, direction: np.ndarray, is_exact: bool, emphasis: np.ndarray | float) -> np.ndarray:
        self.linearisation.expect_many_sweeps()
        (tangent,) = self.tangents(direction[None])
        changes = self._changes(direction)
        misfits = self.model.misfits

        # The derivatives of the functionals and of the misfits in the direction load the second-order adjoint.
        functionals = self._lagrangian if is_exact else list(self.model.costs.values())
        slopes = [each.along(changes, tangent) for each in functionals]
        (residual_change,) = emphasis * self._jacobian_actions(direction[None], [(range(len(tangent)), tangent[None])])
        series_weights = misfits.on_series(misfits.gains(self.series) * residual_change, self.series.shape)
        slopes += self.weighted_series(series_weights)
        second_adjoints = self.linearisation.adjoints(self.gradient_by_states(slopes))
        action = self.gradient_by_variables(slopes, second_adjoints)

        # No form computes the rest: the readings' data, the actuators' costs and the priors.
        for entry, slope in self._residual_slopes.items():
            action[entry] += slope @ residual_change
        places = self._variables.amplitude_places
        action[places] += self.model.actuators.hessian_action(direction[places])
        return np.asarray(action + self.problem.prior.matrix @ direction)
