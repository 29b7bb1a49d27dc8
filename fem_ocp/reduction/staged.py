"""The reduced problem of a schedule, as sequential quadratic programming sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..common.actuators import Actuators
from ..common.stages import Change, Rows, Stages
from ..forms.derivatives import STATE
from ..stepping.model import Model
from ..stepping.reduced import Point, ReducedProblem
from ..stepping.sums import Sum
from ..stepping.variables import Variable
from .basis import FEW_UNKNOWNS, Basis, basis_accuracy, whole_basis
from .krylov_basis import krylov_basis
from .limits import Limits, Violation
from .pod import ACCEPTED_LACK, Snapshots
from .projection import Projection, is_time_invariant


class Bases:
    """Makes a problem's bases, and keeps from one solve to the next what may serve again."""

    def __init__(self) -> None:
        self._krylov: tuple[list[np.ndarray], float, Basis] | None = None
        self._snapshots: Snapshots | None = None

    def at(self, point: Point, variables: list[Variable], is_linear: bool, moved: np.ndarray | None) -> Basis:
        """Return a basis for the state's responses to some variables."""
        model = point.model
        numbering = model.discretisation.numbering
        if numbering.global_size <= FEW_UNKNOWNS:
            return whole_basis(point)
        if not is_time_invariant(model, variables):
            self._snapshots = self._snapshots or Snapshots(point)
            return self._snapshots.basis(point, variables, is_linear, moved)
        loads = np.vstack([model.equation.derivative(each.symbol).steady_vectors for each in variables])
        # The basis serves for the same equation on the same steps, as long as no sub-step is shorter.
        shortest = model.grid.lengths[1:].min()
        matrices = model.equation.steady_matrices.matrices
        key = [model.grid.steps.times, loads, *matrices]
        is_alike = self._krylov is not None and len(key) == len(self._krylov[0]) and shortest >= self._krylov[1]
        if self._krylov is None or not numbering.all(is_alike and all(map(np.array_equal, key, self._krylov[0]))):
            self._krylov = key, shortest, krylov_basis(point, loads)
        return self._krylov[2]

    def forget_snapshots(self) -> None:
        """Have the next solve start without this one's, so that its answer does not depend on what came before."""
        self._snapshots = None


@dataclass(eq=False)
class StagedProblem:
    """A reduced problem in which the amplitudes and some `constants` may change.

    Attributes
    ----------
    describe
        Returns the name of the argument whose limit is broken, and a sentence on where and when.
    require_room
        Given the size of a stage, raises if the quadratic program cannot fit in memory.
    is_warm
        Whether the search starts from an answer on another grid.
    """

    reduced: ReducedProblem
    constants: list[Variable]
    bases: Bases
    describe: Callable[[Violation], tuple[str, str]]
    require_room: Callable[[int], None]
    is_warm: bool

    @property
    def comm(self) -> MPI.Comm:
        """The mesh's communicator."""
        return self.reduced.solvers.layout.pattern.numbering.comm

    @cached_property
    def variables(self) -> list[Variable]:
        """All variables that may change."""
        return [*self.constants, *self.reduced.variables.amplitudes]

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries of the vector that hold the Constants, and those that hold the amplitudes."""
        constant_places = np.array([each.place.start for each in self.constants], int)
        return constant_places, self.reduced.variables.amplitude_places

    def split(self, x: np.ndarray) -> Change:
        """Return a vector's entries for what may change."""
        return Change(*(x[places] for places in self._places))

    def joined(self, x: np.ndarray, values: Change) -> np.ndarray:
        """Return a vector whose entries for what may change are replaced."""
        x = x.copy()
        x[self._places[0]], x[self._places[1]] = values
        return x

    @property
    def constant_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The Constants' lower and upper bounds."""
        return self.reduced.prior.lower[self._places[0]], self.reduced.prior.upper[self._places[0]]

    def admissible(self, x: np.ndarray, near: Change | None = None) -> np.ndarray:
        """Return a vector within the Constants' and the actuators' own limits. What is `near` a bound is put on it."""
        constants, amplitudes = self.split(x)
        if near:
            for bound in self.constant_bounds:
                constants = np.where(abs(constants - bound) <= near.constants, bound, constants)
        constants = np.clip(constants, *self.constant_bounds)
        actuators = self.actuators(self.joined(x, Change(constants, amplitudes)))
        amplitudes = actuators.admissible(amplitudes, near.amplitudes if near else 0.0)
        return self.joined(x, Change(constants, amplitudes))

    def actuators(self, x: np.ndarray) -> Actuators:
        """Return the actuators' prices and limits, which may depend on the Constants."""
        return self.reduced.pose(x, None).actuators

    def limits(self, point: Point) -> Limits:
        """Return the hard limits, for one search to choose from."""
        return Limits(point, self.is_warm)

    def is_linear(self, point: Point) -> bool:
        """Return whether the state is affine in what may change."""
        equation = point.model.equation
        symbols = [STATE, *(each.symbol for each in self.variables)]
        return equation.is_linear and not self.constants and _has_constant_slopes(equation, symbols)

    def is_quadratic(self, point: Point) -> bool:
        """Return whether one quadratic program is the whole problem, given a basis that is exact."""
        model = point.model
        symbols = [STATE, *(each.symbol for each in self.variables)]
        has_linear_sensors = all(_has_constant_slopes(each, symbols, STATE) for each in model.series)
        is_tracking = model.misfits.is_least_squares and "state cost" not in model.costs
        return self.is_linear(point) and has_linear_sensors and is_tracking

    def expansion(self, point: Point, limits: Limits, earlier: "Expansion | None") -> "Expansion":
        """Return the derivatives at a point. `earlier` is the expansion at the last point."""
        with PETSc.Log.Event("OCPBasis"):
            is_linear = self.is_linear(point)
            is_invariant = is_time_invariant(point.model, self.variables)
            moved = None
            if earlier is not None and earlier.point is not point:
                earlier.forget_adjoints()
                moved = None if is_invariant else point.states - earlier.point.states
            basis = self.bases.at(point, self.variables, is_linear, moved)
            del moved
            self.require_room(len(basis.groups) + len(self.variables))
            trusts_basis = earlier is None and is_invariant and not limits.multipliers.any()
            return Expansion(self, Projection(point, basis, self.constants), limits, trusts_basis)


def _has_constant_slopes(total: Sum, symbols: list[str], *more: str) -> bool:
    """Return whether a sum's derivatives by the numbers among some symbols, and by `more`, read none of them."""
    slopes = [each for name in symbols[1:] for each in total.derivative(name).summands]
    terms = [each.term for each in slopes]
    terms += [slope for name in more for each in total.summands if (slope := each.term.derivative(name))]
    is_piecewise = any(each.term.is_piecewise for each in total.summands)
    has_factor = any(each.factor for each in slopes)
    return not is_piecewise and not has_factor and not any(term.reads(name) for term in terms for name in symbols)


class Expansion:
    """The derivatives at one point, for the limits' present multipliers.

    The gradient is exact, from an adjoint sweep. The `stages` and the rows are in a basis, and only steer. One that
    `trusts_basis` takes the gradient from there too, which spares a linear problem's first step the sweep.
    """

    def __init__(
        self, problem: StagedProblem, projection: Projection, limits: Limits, trusts_basis: bool = False
    ) -> None:
        self._problem = problem
        self._projection = projection
        self._limits = limits
        self._symbols = [each.symbol for each in problem.constants]
        point = projection.point
        self.point = point
        self.actuators = point.model.actuators
        self._forces = limits.functionals(point)
        self._multipliers = limits.multipliers
        self._on_states = limits.state_forces(point)
        self._on_bounds = {
            each: limits.slope_of_bounds(point, each.symbol) for each in problem.reduced.variables.constants
        }
        #: The gradient of J, modified so that the rows give the Lagrangian's gradient exactly, however rough they are
        #: (Bock, Diehl and others, 2007).
        self.gradient = self._gradient_in_basis() if trusts_basis else problem.split(self.lagrangian_gradient)
        if self._multipliers.any():
            self.gradient = self.gradient.plus(self.stages.gradient_of_rows(self.rows(), self._multipliers), -1)

    @property
    def stages(self) -> Stages:
        """The linearised steps."""
        return self._projection.stages

    @cached_property
    def adjoints(self) -> np.ndarray:
        """The multipliers of the steps' equations."""
        point = self.point
        by_states = point.state_gradient()
        for each in self._forces:
            each.add_state_gradient(point.states, by_states)
        np.add.at(by_states, *self._on_states)
        return point.linearisation.adjoints(by_states)

    def forget_adjoints(self) -> None:
        """Free their memory."""
        vars(self).pop("adjoints", None)

    @cached_property
    def lagrangian_gradient(self) -> np.ndarray:
        """The Lagrangian's gradient by all variables, without the rates' term."""
        point = self.point
        gradient = point.gradient_by_variables([*point.costs, *self._forces], self.adjoints) + point.own_gradient(False)
        for constant, slope in self._on_bounds.items():
            gradient[constant.place] += slope
        return gradient

    def _gradient_in_basis(self) -> Change:
        point = self.point
        direct = self._problem.split(point.gradient_by_variables(point.costs, None) + point.own_gradient(False))
        return direct.plus(self.stages.gradient(self._projection.loads(point.state_gradient())))

    @cached_property
    def cost_hessian(self) -> np.ndarray:
        """The Gauss–Newton Hessian of J, by stage."""
        return self._projection.cost_hessian()

    @cached_property
    def curvature(self) -> np.ndarray:
        """What the equation and the sensors add to `cost_hessian` in the Lagrangian's Hessian."""
        point = self.point
        series = point.costs[len(point.model.costs) :]
        return self._projection.hessian([point.model.equation.paired(self.adjoints), *series, *self._forces])

    def rows(self) -> Rows:
        """Return the limits that have been chosen."""
        return self._limits.rows(self._projection, self._symbols)

    def soft_rows(self) -> tuple[Rows, np.ndarray]:
        """Return the soft limits that the point keeps, with their penalties. The broken ones are in the Hessian."""
        misfits, series = self.point.model.misfits, self.point.series
        values = misfits.values(series)
        room = np.array([values - misfits.lower, misfits.upper - values])
        is_kept = (misfits.weights > 0) & (misfits.gains(series) == 0)
        side, reading = np.nonzero(is_kept & np.isfinite(room))
        vectors = (2 * side[:, None] - 1) * (misfits.mixing[reading] @ self._projection.series_rows)
        return Rows(misfits.step[reading] - 1, vectors, room[side, reading]), misfits.weights[reading]

    def choose_rows(self, change: Change | None, allowed: float) -> bool:
        """Add rows for limits that the point, or a change of it, breaks by more than is `allowed`. Return if any."""
        vectors = self.stages.response(change) if change else None
        basis_error = ACCEPTED_LACK * basis_accuracy(self._problem.is_linear(self.point))
        return self._limits.choose(self._projection, vectors, allowed, basis_error)

    def _state_change(self, change: Change) -> np.ndarray:
        """Return the change (node, entry) of the states that the basis predicts for a change of the variables."""
        coordinates = self._projection.state_change(self.stages.response(change))
        return np.asarray(coordinates @ self._projection.basis.vectors.T)

    def foreseen(self, change: Change) -> np.ndarray | None:
        """Return the states after a change, to first order; or None if that would not help to find them."""
        is_direct = self.point.model.equation.is_linear and self.point.problem.solvers.layout.is_direct
        if is_direct and not self.stages.is_periodic:
            return None
        states = self._state_change(change)
        states += self.point.states
        return states

    def reach(self, change: Change) -> float:
        """Return how far a change should move the state, relative to its range."""
        return self.point.trajectory.scales.relative(self._state_change(change))

    def misprediction(self, change: Change, trial: Point) -> float:
        """Return how far the state that a change has led to is from the foreseen one, relative to its range."""
        error = self._state_change(change)
        error += self.point.states
        error -= trial.states
        return trial.trajectory.scales.relative(error[1:])

    def renewed(self) -> "Expansion":
        """Return the expansion for the limits' multipliers as they are now."""
        return Expansion(self._problem, self._projection, self._limits)

    def limit_slopes(self) -> np.ndarray:
        """Return the derivatives (Constant, kind, step, actuator) of the lower bounds, the upper ones and the ramps."""

        def limits(model: Model) -> np.ndarray:
            return np.array([model.actuators.lower, model.actuators.upper, model.actuators.change_limits])

        slopes = [self.point.model.slope(symbol, limits) for symbol in self._symbols]
        shape = (3, *self.actuators.lower.shape)
        return np.reshape([np.zeros(shape) if each is None else each for each in slopes], (-1, *shape))
