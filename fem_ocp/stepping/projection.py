"""The Galerkin projection of the linearised steps and of J's second derivatives, as the stages of a schedule."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial

import numpy as np

from ..common.errors import SingularStep
from ..common.stages import StageLayout, Stages, add_squares
from .basis import Basis
from .functional import Functional
from .model import Model
from .reduced import Point
from .terms import mixed
from .variables import Variable

#: A time-invariant equation is projected in steps 0, 1 and 2 only, since all later steps repeat the last of these.
DISTINCT_STEPS = 3


class Projection:
    """The projection at one point, where the `constants` may change beside the amplitudes.

    Arrays by step have an entry for each of 0 … N. The equations at t₀ belong to the first stage.
    """

    def __init__(self, point: Point, basis: Basis, constants: list[Variable]) -> None:
        self.point = point
        self.basis = basis
        self._constants = constants
        self._variables = [*constants, *point.problem.variables.amplitudes]
        self._discretisation = point.model.discretisation
        self.layout = StageLayout(len(basis.groups), len(constants), len(self._variables) - len(constants))
        self._entries = range(self.layout.constant.start, self.layout.size)

    @cached_property
    def stages(self) -> Stages:
        """The linearised steps."""
        return Stages(self.layout, self.state_maps(1)[1:], self.basis.groups, self.point.model.is_periodic)

    def _projected(self, matrices: Iterable[np.ndarray]) -> np.ndarray:
        """Return some matrices in the basis. One that is the same array as the last is not projected again."""
        vectors = self.basis.vectors
        found: list[np.ndarray] = []
        last = None
        for matrix in matrices:
            if matrix is last:
                found.append(found[-1])
            else:
                found.append(vectors.T @ self._discretisation.pattern.multiply(matrix, vectors))
            last = matrix
        return np.asarray(self._discretisation.numbering.sum(np.array(found)))

    def _loads(self, variable: Variable, steps: range) -> np.ndarray:
        """Return the steps' derivatives by a variable, in the basis."""
        slope = self.point.model.equation.derivative(variable.symbol)
        states = self.point.states
        loads = np.array([slope.residual(step, states[step - 1], states[step]) for step in steps])
        return np.asarray(self._discretisation.numbering.sum(loads @ self.basis.vectors))

    @cached_property
    def _state_maps(self) -> tuple[np.ndarray, np.ndarray]:
        """By step, the matrices from its stage's vector to the coordinates of its start and of its end."""
        layout = self.layout
        times = len(self.point.states)
        steps = range(DISTINCT_STEPS if is_time_invariant(self.point.model, self._variables) else times)
        pairs = [self.point.linearisation.matrices(step) for step in steps]
        right = np.zeros((len(steps), layout.states, layout.size))
        right[:, :, layout.state] = self._projected(on_start for _, on_start in pairs)
        for entry, variable in zip(self._entries, self._variables, strict=True):
            right[:, :, entry] = self._loads(variable, steps)
        try:
            ends = -np.linalg.solve(self._projected(on_end for on_end, _ in pairs), right)
        except np.linalg.LinAlgError:
            raise SingularStep from None
        ends = ends[np.minimum(np.arange(times), len(steps) - 1)]
        starts = np.tile(np.eye(layout.states, layout.size), (times, 1, 1))
        # The first step starts from the solution of the equations at t₀, which belong to the same stage.
        starts[1] = ends[0]
        carried = ends[1, :, layout.state].copy()
        ends[1, :, layout.state] = 0
        ends[1] += carried @ ends[0]
        return starts, ends

    def state_maps(self, fraction: float) -> np.ndarray:
        """Return by step the matrices from its stage's vector to the state's coordinates at a fraction of it."""
        return mixed(*self._state_maps, fraction)

    def state_change(self, vectors: np.ndarray, fraction: float) -> np.ndarray:
        """Return the state's coordinates (step 1 … N, field) for the stages' vectors."""
        return np.asarray(np.einsum("kij,kj->ki", self.state_maps(fraction)[1:], vectors))

    def _through_states(self, functional: Functional) -> np.ndarray:
        """Return by step the part of a functional's derivative by the stage's vector that the states carry."""
        gradient = functional.projected_gradient(self.point.states, self.basis.vectors)
        on_start, on_end = np.split(gradient, 2, axis=1)
        through_start = np.einsum("ki,kij->kj", on_start, self.state_maps(0))
        through_end = np.einsum("ki,kij->kj", on_end, self.state_maps(1))
        return np.asarray(through_start + through_end)

    def loads(self, gradient: np.ndarray) -> np.ndarray:
        """Return by stage the derivative of a functional, from its additive gradient (time, entry) by the states."""
        projected = self._discretisation.numbering.sum(gradient @ self.basis.vectors)
        return _by_stages(np.einsum("ki,kij->kj", projected, self.state_maps(1)))

    def rows(self, functional: Functional) -> np.ndarray:
        """Return by step a functional's derivative by the stage's vector."""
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
        total = np.zeros((len(self.point.states), self.layout.size, self.layout.size))
        for each in functionals:
            self._add_state_hessians(each, total)
            for entry, variable in zip(self._entries, self._variables, strict=True):
                slope = each.derivative(variable.symbol)
                if not slope.summands:
                    continue
                mixed_rows = self._through_states(slope)
                total[:, entry] += mixed_rows
                total[:, :, entry] += mixed_rows
                for other_entry, other in zip(self._entries, self._variables, strict=True):
                    total[:, entry, other_entry] += slope.derivative(other.symbol).values(self.point.states)
        return _by_stages(total)

    def _add_state_hessians(self, functional: Functional, total: np.ndarray) -> None:
        states = self.point.states
        for term, weights, fraction, _, inputs in functional.hessians():
            steps = np.flatnonzero(weights)
            if (constant := term.constant(inputs)) is not None:
                projected = self._projected([constant])
            else:
                values = (term.at(k, mixed(states[k - 1], states[k], fraction), inputs).view() for k in steps.tolist())
                projected = np.nan_to_num(self._projected(values), posinf=0, neginf=0)
            maps = self.state_maps(fraction)[steps]
            total[steps] += weights[steps, None, None] * (maps.transpose(0, 2, 1) @ (projected @ maps))

    def cost_hessian(self) -> np.ndarray:
        """Return by stage the Hessian of J, without the curvature of the equation, the sensors and the rates."""
        point = self.point
        layout = self.layout
        hessian = self.hessian(list(point.model.costs.values()))

        misfits = point.model.misfits
        gains = misfits.gains(point.series)
        active = np.flatnonzero(gains)
        jacobian = gains[active, None] * (misfits.mixing[active] @ self.series_rows)
        add_squares(hessian, stage_of(misfits.step[active]), jacobian)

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

        def by_step(model: Model) -> np.ndarray:
            forces = model.misfits.gradient(point.series)
            series_rows = self.series_rows.reshape(*forces.shape, self.layout.size)
            return np.asarray(np.einsum("sk,skj->kj", forces, series_rows))

        def cost_slope(symbol: str, model: Model) -> np.ndarray:
            return np.asarray(model.slope(symbol, point.own_cost) or 0.0)

        rows = _by_stages(slope(by_step))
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


def stage_of(steps: np.ndarray) -> np.ndarray:
    """Return the stages that some steps belong to."""
    return np.maximum(steps - 1, 0)


def _by_stages(by_steps: np.ndarray) -> np.ndarray:
    """Return an array by stage from one by step, which is overwritten."""
    by_steps[1] += by_steps[0]
    return by_steps[1:]
