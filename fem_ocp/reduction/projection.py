"""The Galerkin projection of the linearised steps and of J's second derivatives, as the stages of a schedule."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial

import numpy as np

from ..common.errors import SingularStep
from ..common.stages import StageLayout, Stages, add_squares
from ..stepping.functional import Functional
from ..stepping.model import Model
from ..stepping.reduced import Point
from ..stepping.terms import mixed
from ..stepping.variables import Variable
from ..time.grid import Places
from .basis import Basis
from .state_maps import StateMaps


class Projection:
    """The projection at one point, where the `constants` may change beside the amplitudes.

    A stage is a step, with all its nodes. The equations at t₀ belong to the first.
    """

    def __init__(self, point: Point, basis: Basis, constants: list[Variable]) -> None:
        self.point = point
        self.basis = basis
        self._constants = constants
        self._variables = [*constants, *point.problem.variables.amplitudes]
        self._grid = point.model.grid
        self._discretisation = point.model.discretisation
        self.layout = StageLayout(len(basis.groups), len(constants), len(self._variables) - len(constants))
        self._entries = range(self.layout.constant.start, self.layout.size)

    @cached_property
    def stages(self) -> Stages:
        """The linearised steps."""
        dynamics = self._maps.at(self._grid.reported[1:], 1)
        return Stages(self.layout, dynamics, self.basis.groups, self.point.model.is_periodic)

    def _projected(self, matrices: Iterable[np.ndarray]) -> np.ndarray:
        """Return some matrices in the basis."""
        vectors = self.basis.vectors
        found = [vectors.T @ self._discretisation.pattern.multiply(matrix, vectors) for matrix in matrices]
        return np.asarray(self._discretisation.numbering.sum(np.array(found)))

    def _jacobians(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return some nodes' derivatives by their own states and by the last, in the basis."""
        equation = self.point.model.equation
        if equation.has_only_steady_matrices:
            matrices, on_end, on_start = equation.steady_matrices
            projected = self._projected(matrices)
            return np.tensordot(on_end[nodes], projected, 1), np.tensordot(on_start[nodes], projected, 1)
        both = self._projected(each for node in nodes.tolist() for each in self.point.linearisation.matrices(node))
        return both[::2], both[1::2]

    def _loads(self, variable: Variable, nodes: np.ndarray) -> np.ndarray:
        """Return some nodes' derivatives by a variable, in the basis."""
        slope = self.point.model.equation.derivative(variable.symbol)
        states = self.point.states
        loads = np.array([slope.residual(node, states[node - 1], states[node]) for node in nodes.tolist()])
        return np.asarray(self._discretisation.numbering.sum(loads @ self.basis.vectors))

    @cached_property
    def _maps(self) -> StateMaps:
        layout, grid = self.layout, self._grid
        everywhere = np.arange(grid.size)
        is_invariant = is_time_invariant(self.point.model, self._variables)
        nodes, alike = grid.alike if is_invariant else (everywhere, everywhere)
        on_end, on_start = self._jacobians(nodes)
        right = np.zeros((len(nodes), layout.states, layout.size))
        right[:, :, layout.state] = on_start
        for entry, variable in zip(self._entries, self._variables, strict=True):
            right[:, :, entry] = self._loads(variable, nodes)
        try:
            from_last_node = np.linalg.solve(on_end, -right)
        except np.linalg.LinAlgError:
            raise SingularStep from None
        return StateMaps(from_last_node, alike, everywhere - grid.stage_starts[grid.step - 1])

    def maps_at(self, places: Places) -> np.ndarray:
        """Return by place the matrix from its stage's vector to the state's coordinates."""
        return self._maps.at(places.node, places.fraction[:, None, None])

    def state_change(self, vectors: np.ndarray) -> np.ndarray:
        """Return the state's coordinates (node, field) for the stages' vectors."""
        return self._maps.applied(vectors[self._grid.step - 1])

    def _by_stages(self, by_nodes: np.ndarray) -> np.ndarray:
        return np.asarray(np.add.reduceat(by_nodes, self._grid.stage_starts))

    def _through_states(self, functional: Functional) -> np.ndarray:
        """Return by node the part of a functional's derivative by the stage's vector that the states carry."""
        gradient = functional.projected_gradient(self.point.states, self.basis.vectors)
        on_start, on_end = np.split(gradient, 2, axis=1)
        return np.asarray(self._maps.transposed(on_start, 0) + self._maps.transposed(on_end, 1))

    def loads(self, gradient: np.ndarray) -> np.ndarray:
        """Return by stage the derivative of a functional, from its additive gradient (node, entry) by the states."""
        projected = self._discretisation.numbering.sum(gradient @ self.basis.vectors)
        return self._by_stages(self._maps.transposed(projected, 1))

    def rows(self, functional: Functional) -> np.ndarray:
        """Return by node a functional's derivative by the stage's vector."""
        rows = self._through_states(functional)
        for entry, variable in zip(self._entries, self._variables, strict=True):
            rows[:, entry] += functional.derivative(variable.symbol).values(self.point.states)
        return rows

    @cached_property
    def series_rows(self) -> np.ndarray:
        """The `rows` of all the sensors' series, laid end to end."""
        return np.reshape([self.rows(each) for each in self.point.model.series], (-1, self.layout.size))

    def hessian(self, functionals: list[Functional]) -> np.ndarray:
        """Return by stage the second derivative of the functionals' sum."""
        total = np.zeros((self._grid.steps.count, self.layout.size, self.layout.size))
        for each in functionals:
            self._add_state_hessians(each, total)
            for entry, variable in zip(self._entries, self._variables, strict=True):
                slope = each.derivative(variable.symbol)
                if not slope.summands:
                    continue
                mixed_rows = self._by_stages(self._through_states(slope))
                total[:, entry] += mixed_rows
                total[:, :, entry] += mixed_rows
                for other_entry, other in zip(self._entries, self._variables, strict=True):
                    second = slope.derivative(other.symbol).values(self.point.states)
                    total[:, entry, other_entry] += self._by_stages(second)
        return total

    def _add_state_hessians(self, functional: Functional, total: np.ndarray) -> None:
        states = self.point.states
        for term, weights, fraction, _, inputs in functional.hessians():
            nodes = np.flatnonzero(weights)
            if (constant := term.constant(inputs)) is not None:
                projected = self._projected([constant])
            else:
                values = (term.at(k, mixed(states[k - 1], states[k], fraction), inputs) for k in nodes.tolist())
                projected = np.nan_to_num(self._projected(values), posinf=0, neginf=0)
            for chosen, maps in self._maps.groups(nodes, fraction):
                squares = maps.transpose(0, 2, 1) @ ((projected if len(projected) == 1 else projected[chosen]) @ maps)
                squares = np.broadcast_to(squares, (len(chosen), *squares.shape[1:]))
                for node, square in zip(nodes[chosen].tolist(), squares, strict=True):
                    total[self._grid.step[node] - 1] += weights[node] * square

    def cost_hessian(self) -> np.ndarray:
        """Return by stage the Hessian of J, without the curvature of the equation, the sensors and the rates."""
        point = self.point
        layout = self.layout
        hessian = self.hessian(list(point.model.costs.values()))

        misfits = point.model.misfits
        gains = misfits.gains(point.series)
        active = np.flatnonzero(gains)
        jacobian = gains[active, None] * (misfits.mixing[active] @ self.series_rows)
        add_squares(hessian, misfits.step[active] - 1, jacobian)

        own = np.arange(layout.amplitude.start, layout.size)
        hessian[:, own, own] += point.model.actuators.gamma * point.model.actuators.steps[:, None]
        places = [each.place.start for each in self._constants]
        hessian[-1, layout.constant, layout.constant] += point.problem.prior.matrix[places][:, places].toarray()
        for entry, constant in zip(self._entries, self._constants, strict=False):
            if point.model.neighbours(constant.symbol) is not None:
                self._add_slopes_of_data(hessian, entry, constant)
        return hessian

    def _add_slopes_of_data(self, hessian: np.ndarray, entry: int, constant: Variable) -> None:
        """Add what a Constant that Python reads does to prices, weights and targets, as a final time does."""
        point = self.point

        def slope(quantity: Callable[[Model], np.ndarray]) -> np.ndarray:
            return np.asarray(point.model.slope(constant.symbol, quantity))

        def by_node(model: Model) -> np.ndarray:
            forces = model.misfits.gradient(point.series)
            series_rows = self.series_rows.reshape(*forces.shape, self.layout.size)
            return np.asarray(np.einsum("sk,skj->kj", forces, series_rows))

        def cost_slope(symbol: str, model: Model) -> np.ndarray:
            return np.asarray(model.slope(symbol, point.own_cost) or 0.0)

        rows = self._by_stages(slope(by_node))
        rows[:, self.layout.amplitude] += slope(lambda model: model.actuators.gradient(point.amplitudes))
        hessian[:, entry] += rows
        hessian[:, :, entry] += rows
        for other_entry, other in zip(self._entries, self._constants, strict=False):
            hessian[-1, entry, other_entry] += slope(partial(cost_slope, other.symbol))


def is_time_invariant(model: Model, variables: list[Variable]) -> bool:
    """Return whether an impulse of each variable has the same response, whenever it comes."""
    if model.is_periodic or not model.equation.has_steady_matrices:
        return False
    return all(each.is_by_step and model.equation.derivative(each.symbol).is_steady_load for each in variables)
