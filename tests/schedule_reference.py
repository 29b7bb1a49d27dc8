"""Problems with actuators and sensors, by time stepping with plain Firedrake and SciPy."""

import numpy as np
import scipy.optimize
import ufl
from firedrake import *
from problems import difference, nodal
from reference import Reference, as_scipy, constrained_minimum, over
from scipy.sparse.linalg import splu


def at(value, t, absent=0.0):
    value = value(t) if callable(value) and not isinstance(value, ufl.core.expr.Expr | ufl.BaseForm) else value
    return absent if value is None else value


def point_vector(V, place):
    """For linear elements on simplices, a point's weights are its barycentric coordinates."""
    if isinstance(place, ufl.BaseForm):
        return assemble(place).dat.data_ro.copy()
    cells = V.cell_node_list
    corners = (
        Function(VectorFunctionSpace(V.mesh(), "CG", 1)).interpolate(SpatialCoordinate(V.mesh())).dat.data_ro[cells]
    )
    weights = np.linalg.solve(np.dstack([corners, np.ones(cells.shape)]).transpose(0, 2, 1), np.append(place, 1))
    best = weights.min(axis=1).argmax()
    return np.bincount(cells[best], weights[best], V.dim())


class ScheduleReference:
    """Takes ControlProblem's arguments. Amplitudes are flat, by step and then by actuator."""

    def __init__(self, *, actuators, sensors=None, nonlinear_form=None, state_cost=None, **arguments):
        base = self.base = Reference(**{"scheme": "backward-euler-full"} | arguments)
        self.times = np.append(0, np.cumsum(base.taus))
        self.middles, self.form, self.cost = base.means(self.times), nonlinear_form, state_cost
        self.actuators = [a if hasattr(a, "shape") and hasattr(a, "price") else _Bare(a) for a in actuators.values()]
        self.sensors = {name: (point_vector(base.V, each.point), each) for name, each in (sensors or {}).items()}
        self.count, size = len(actuators), base.V.dim()
        self.loads, self.values = np.zeros((base.N, size, self.count)), np.zeros((size, self.count))
        self.is_driven = np.zeros(size, bool)
        for i, each in enumerate(self.actuators):
            if isinstance(each.shape, DirichletBC):
                self.values[each.shape.nodes], self.is_driven[each.shape.nodes] = 0, True
                each.shape.apply(given := Function(base.V))
                self.values[:, i] = given.dat.data_ro
            else:
                self.loads[..., i] = [assemble(at(each.shape, t)).dat.data_ro for t in self.middles]
        self.limited = base.limited[~self.is_driven[base.limited]]
        self.lower, self.upper = (
            np.array([[float(at(a.bounds[side], t, none)) for a in self.actuators] for t in self.middles]).ravel()
            for side, none in enumerate((-np.inf, np.inf))
        )
        self.prices = np.array([[float(at(a.price, t)) for a in self.actuators] for t in self.middles]).ravel()
        self.taus = np.repeat(base.taus, self.count)
        self.changes = np.kron(np.diff(np.eye(base.N), axis=0), np.eye(self.count))
        self.ramps = np.outer(base.taus[1:], [at(a.max_rate, 0, np.inf) for a in self.actuators]).ravel()
        rates = np.outer(1 / base.taus[1:], [a.rate_weight for a in self.actuators]).ravel()
        self.own = base.gamma * np.diag(self.taus) + self.changes.T * rates @ self.changes
        self.bounds_ends = False
        self.counted = base.N if base.is_full or base.theta < 1 else base.N - 1
        self.y, self.t = Function(base.V), Constant(0)
        self.form, self.cost = (each and each(self.y, self.t) for each in (self.form, self.cost))

    def simulate(self, amplitudes):
        """Return the states at all times, each with its derivatives by the amplitudes as further columns."""
        base, count, theta = self.base, self.count, self.base.theta
        states = np.zeros((base.N + 1, base.V.dim(), 1 + len(amplitudes)))
        states[0, :, 0], free, C = base.given[0], base.is_free & ~self.is_driven, base.C
        for k, tau in enumerate(base.taus):
            dials = np.column_stack([amplitudes, np.eye(len(amplitudes))])[k * count : (k + 1) * count]
            mean, linear = np.zeros_like(states[0]), C / theta / tau + base.Ks[k + 1]
            mean[:, 0] = np.where(free, states[k, :, 0], base.means(base.given)[k])
            mean[self.is_driven] = self.values[self.is_driven] @ dials
            load = self.loads[k] @ dials + C @ states[k] / theta / tau
            load[:, 0] += base.means(base.F)[k]
            for _ in range(50):
                residual, matrix = linear @ mean - load, linear
                if self.form:
                    self.y.dat.data[:], _ = mean[:, 0], self.t.assign(self.middles[k])
                    jacobian = as_scipy(derivative(self.form, self.y))
                    residual += np.column_stack([assemble(self.form).dat.data_ro, jacobian @ mean[:, 1:]])
                    matrix = linear + jacobian
                mean[free] -= (change := splu(matrix[free][:, free].tocsc()).solve(residual[free]))
                if not self.form or (abs(change).max(axis=0) <= 1e-7 * abs(mean).max(axis=0)).all():
                    break
            states[k + 1] = (mean - (1 - theta) * states[k]) / theta
        return states

    def expand(self, amplitudes):
        """Return J, its gradient and its Gauss–Newton Hessian, and the bounded states with their derivatives."""
        base, states = self.base, self.simulate(amplitudes)
        means = base.means(states)
        value = amplitudes @ (self.own @ amplitudes / 2 + self.taus * self.prices)
        gradient, hessian = self.own @ amplitudes + self.taus * self.prices, self.own.copy()
        targets = base.targets[1:]
        if base.theta < 1:
            targets = [(a + b) / 2 for a, b in zip(base.targets, targets, strict=False)]
        tracked = list(zip(base.taus, means, base.means(base.G), targets, strict=True))[: base.tracked]
        for weight, state, pull, target in tracked + [(base.weight, states[-1], base.G_end, base.terminal_target)]:
            if weight:
                self.y.dat.data[:] = state[:, 0]
                value += weight / 2 * assemble(over((self.y - target) ** 2, base.target_measure))
                gradient += weight * (base.Mt @ state[:, 0] - pull) @ state[:, 1:]
                hessian += weight * state[:, 1:].T @ (base.Mt @ state[:, 1:])
        for k, (tau, mean) in enumerate(zip(base.taus[: self.counted], means, strict=False)):
            for vector, sensor in (pair for pair in self.sensors.values() if pair[1].weight != 0):
                weight = 1 if sensor.weight is None else sensor.weight
                given = sensor.target if np.ndim(sensor.target) else [at(sensor.target, t) for t in self.times]
                misfit, slope = vector @ mean[:, 0] - base.means(np.array(given, float))[k], vector @ mean[:, 1:]
                value += tau * weight / 2 * misfit**2
                gradient += tau * weight * misfit * slope
                hessian += tau * weight * np.outer(slope, slope)
            if self.cost:
                self.y.dat.data[:], _ = mean[:, 0], self.t.assign(self.middles[k])
                value += tau * assemble(self.cost)
                gradient += tau * assemble(derivative(self.cost, self.y)).dat.data_ro @ mean[:, 1:]
        bounded = np.concatenate([means, states[1:]]) if self.bounds_ends else means
        return value, gradient, hessian, bounded[:, self.limited].reshape(-1, 1 + len(amplitudes))

    def constraints(self, amplitudes, bounded):
        """Return rows, and the least and the most that they may give for a step."""
        rows = np.vstack([np.eye(len(amplitudes)), self.changes, bounded[:, 1:]])
        now = np.concatenate([amplitudes, self.changes @ amplitudes, bounded[:, 0]])
        limits = self.base.state_bounds
        if self.bounds_ends:  # between two steps, the looser limit holds
            pairs = zip(limits, (np.minimum, np.maximum), strict=True)
            limits = [np.vstack([side, looser(side[:-1], side[1:]), side[-1:]]) for side, looser in pairs]
        sides = zip((self.lower, self.upper), (-self.ramps, self.ramps), limits, strict=True)
        return rows, *(np.concatenate([own, ramp, state[:, self.limited].ravel()]) - now for own, ramp, state in sides)

    def optimum(self):
        """If the states at the steps' ends break the limits of the means by 1e-3 of their range, they keep them too."""
        self.bounds_ends = False
        amplitudes = self._optimum()
        self.bounds_ends = self.base.theta < 1
        _, least, most = self.constraints(amplitudes, self.expand(amplitudes)[3])
        if np.maximum(least, -most).max() > 1e-3 * np.ptp(self.simulate(amplitudes)[..., 0]):
            return self._optimum()
        self.bounds_ends = False
        return amplitudes

    def _optimum(self):
        """Take Gauss–Newton steps until they vanish. Without a Hessian the problem is a linear program."""
        amplitudes = np.zeros(len(self.lower))
        for _ in range(100):
            _, gradient, hessian, bounded = self.expand(amplitudes)
            rows, least, most = self.constraints(amplitudes, bounded)
            if not hessian.any():
                limits = scipy.optimize.LinearConstraint(rows, least, most)
                return scipy.optimize.milp(gradient, constraints=limits, bounds=(-np.inf, np.inf)).x
            amplitudes = amplitudes + (step := constrained_minimum(hessian, -gradient, rows, least, most))
            if not (self.form or self.cost) or abs(step).max() <= 1e-7 * abs(amplitudes).max():
                return amplitudes
        raise AssertionError("The reference has not converged.")


class _Bare:
    bounds, price, rate_weight, max_rate = (None, None), 0, 0, None

    def __init__(self, shape):
        self.shape = shape


def flat(solution):
    return np.column_stack(list(solution.amplitudes.values())).ravel()


def assert_is_the_optimum(solution, arguments, is_unique=True):
    """The amplitudes are the reference's, and state, readings, J and limits are those that they give."""
    reference, ours = ScheduleReference(**arguments), flat(solution)
    optimum, state = reference.optimum(), reference.simulate(ours)[..., 0]
    assert not is_unique or difference(ours, optimum) < 1e-5
    assert difference(nodal(solution.state), state) < 1e-6
    for name, (vector, _) in reference.sensors.items():
        assert difference(solution.readings[name], state @ vector) < 1e-6
    value, _, _, bounded = reference.expand(ours)
    assert abs(solution.objective - value) <= 1e-6 * abs(value)
    assert abs(value - reference.expand(optimum)[0]) <= 1e-5 * abs(value)
    _, least, most = reference.constraints(ours, bounded)
    own, excess = len(ours) + len(reference.ramps), np.maximum(least, -most)
    assert excess[: len(ours)].max() <= 0 and excess[:own].max() <= 1e-12 * abs(ours).max()
    assert excess[own:].max(initial=0) <= 1e-6 * abs(state).max()
    return excess[own:].max(initial=-np.inf) / abs(state).max()
