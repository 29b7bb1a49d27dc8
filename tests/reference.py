"""The discrete problem of docs/method.md, written out with plain Firedrake and SciPy and none of the package."""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sparse
import scipy.sparse.linalg
import ufl
from firedrake import *
from problems import difference, nodal


def as_scipy(form):
    return sparse.csr_array(assemble(form, mat_type="aij").petscmat.getValuesCSR()[::-1])


def over(integrand, measure):
    is_interior = isinstance(measure, ufl.Measure) and measure.integral_type() == "interior_facet"
    return (avg(integrand) if is_interior else integrand) * measure


class Reference:
    """Takes ControlProblem's arguments. Callables must accept a Constant."""

    def __init__(
        self, V, target=0, *, gamma, final_time, steps, bcs, diffusivity=1, source=0, initial_state=0,
        scheme="backward-euler", control_bounds=None, control_measure=dx, target_measure=dx, terminal_target=None,
        terminal_weight=1, capacity=1, form=None, load=None,
    ):  # fmt: skip
        u, v = TrialFunction(V), TestFunction(V)
        self.V, self.N, self.gamma, self.tau = V, steps, float(gamma), float(final_time) / steps
        self.theta = {"backward-euler": 1.0, "crank-nicolson": 0.5}[scheme]
        self.target_measure, self.terminal_target = target_measure, terminal_target
        self.weight = 0.0 if terminal_target is None else float(terminal_weight)
        self.running = target is not None

        def symbolic(value):
            return Constant(value) if isinstance(value, int | float) else value

        def in_time(data):
            if callable(data) and not isinstance(data, ufl.core.expr.Expr | ufl.Form):
                return [symbolic(data(Constant(k * self.tau))) for k in range(steps + 1)]
            return [symbolic(data)] * (steps + 1)

        def vector(form):
            return assemble(form).dat.data_ro.copy()

        def at_each_time(compute, values):
            once = {key: compute(value) for key, value in {id(value): value for value in values}.items()}
            return np.array([once[id(value)] for value in values])

        def interpolated(value):
            return Function(V).interpolate(symbolic(value)).dat.data_ro.copy()

        stiffness = inner(symbolic(diffusivity) * grad(u), grad(v)) * dx
        self.K = as_scipy(stiffness if form is None else stiffness + form)
        self.C = as_scipy(symbolic(capacity) * u * v * dx)
        self.Mt, self.Mc = as_scipy(over(u * v, target_measure)), as_scipy(over(u * v, control_measure))
        self.controlled = np.flatnonzero(self.Mc.diagonal() > 1e-20 * self.Mc.diagonal().max())
        self.targets = in_time(target if self.running else 0)
        self.G = at_each_time(lambda g: vector(over(g * v, target_measure)), self.targets)
        self.F = at_each_time(lambda f: vector(f * v * dx), in_time(source))
        if load is not None:
            self.F += [vector(each) for each in in_time(load)]
        self.G_end = vector(over(symbolic(0 if terminal_target is None else terminal_target) * v, target_measure))

        self.is_free = np.ones(V.dim(), bool)

        def boundary_values(conditions):
            function = Function(V)
            for condition in conditions if isinstance(conditions, list) else [conditions]:
                condition.apply(function)
                self.is_free[condition.nodes] = False
            return function.dat.data_ro

        self.given = at_each_time(boundary_values, in_time(bcs))
        self.given[0] = interpolated(initial_state)
        self.lower, self.upper = (
            np.full(V.dim(), none) if side is None else interpolated(side)
            for side, none in zip(control_bounds or (None, None), (-np.inf, np.inf), strict=True)
        )
        # The steps on which J pays for the control, and those on which it tracks.
        self.paid = steps if self.theta < 1 or terminal_target is not None else steps - 1
        self.tracked = (steps if self.theta < 1 else steps - 1) * self.running

    def means(self, values):
        """Return what stands for each step."""
        return self.theta * values[1:] + (1 - self.theta) * values[:-1]

    def direct_solve(self):
        """Return state, adjoint and control at all times, from one sparse factorisation."""
        N, tau, theta, kron = self.N, self.tau, self.theta, sparse.kron
        later, earlier = sparse.eye(N, N + 1, 1), sparse.eye(N, N + 1)
        forward, backward = theta * later + (1 - theta) * earlier, theta * earlier + (1 - theta) * later
        first, last = sparse.eye(1, N + 1), sparse.eye(1, N + 1, N)
        at_end = self.C + tau * self.K.T if theta == 1 else self.C
        # The unknowns are y and q = p / √γ, which are of like size.
        root = self.gamma**0.5
        matrix = sparse.bmat([
            [kron(first, sparse.eye(self.V.dim())), None],
            [kron(later - earlier, self.C) / tau + kron(forward, self.K), -kron(forward, self.Mc) / root],
            [self.running * kron(backward, self.Mt) / root,
             kron(earlier - later, self.C) / tau + kron(backward, self.K.T)],
            [self.weight * kron(last, self.Mt) / root, kron(last, at_end)],
        ]).tocsr()  # fmt: skip
        rhs = np.vstack(
            [self.given[0], forward @ self.F, backward @ self.G / root, self.weight * self.G_end / root]
        ).ravel()
        x = np.vstack([self.given, 0 * self.given]).ravel()
        free = np.flatnonzero(np.tile(self.is_free, 2 * N + 2))
        factor = scipy.sparse.linalg.splu(matrix[free][:, free].tocsc())
        for _ in range(3):
            x[free] += factor.solve((rhs - matrix @ x)[free])
        state, adjoint = x.reshape(2, N + 1, -1) * np.array([1, root])[:, None, None]
        control = np.zeros_like(adjoint)
        control[:, self.controlled] = adjoint[:, self.controlled] / self.gamma
        return state, adjoint, control

    def simulate(self, controls, data=1.0):
        """Return the states for each step's control. With `data` zero, the controls may have a third axis."""
        free, theta, extra = self.is_free, self.theta, (1,) * (controls.ndim - 2)
        new, old = (self.C / self.tau + theta * self.K).toarray(), (self.C / self.tau - (1 - theta) * self.K).toarray()
        factor = scipy.linalg.lu_factor(new[free][:, free])
        state = data * self.given.reshape(*self.given.shape, *extra) + np.zeros((1, *controls.shape[1:]))
        for k, source in enumerate(self.means(self.F)):
            load = data * source.reshape(-1, *extra) + self.Mc @ controls[k] + old @ state[k] - new @ state[k + 1]
            state[k + 1, free] = scipy.linalg.lu_solve(factor, load[free])
        return state

    def adjoint_of(self, state):
        """Return backward Euler's adjoint for a running target, by stepping back in time."""
        free, adjoint = self.is_free, np.zeros_like(state)
        factor = scipy.sparse.linalg.splu((self.C / self.tau + self.K.T)[free][:, free].tocsc())
        for k in reversed(range(self.N)):
            adjoint[k, free] = factor.solve((self.G[k] - self.Mt @ state[k] + self.C @ adjoint[k + 1] / self.tau)[free])
        return adjoint

    def objective(self, controls):
        """Return J for each step's control."""
        state, y, theta = self.simulate(controls), Function(self.V), Constant(self.theta)
        total = self.tau * self.gamma / 2 * sum(u @ self.Mc @ u for u in controls[: self.paid])
        for k, mean in enumerate(self.means(state)[: self.tracked]):
            y.dat.data[:] = mean
            g = self.targets[k + 1] if self.theta == 1 else theta * (self.targets[k] + self.targets[k + 1])
            total += self.tau / 2 * assemble(over((y - g) ** 2, self.target_measure))
        if self.weight:
            y.dat.data[:] = state[-1]
            total += self.weight / 2 * assemble(over((y - self.terminal_target) ** 2, self.target_measure))
        return total

    def _on_all_nodes(self, unknowns):
        controls = np.zeros((self.N, self.V.dim(), *unknowns.shape[1:]))
        controls[: self.paid, self.controlled] = unknowns.reshape(self.paid, -1, *unknowns.shape[1:])
        return controls

    def quadratic(self):
        """Return H and r in J = ½uᵀHu − rᵀu + constant, by simulating every unit control. No adjoint is used."""
        count, Mt = self.paid * len(self.controlled), self.Mt.toarray()
        response = self.simulate(self._on_all_nodes(np.eye(count)), data=0.0)
        idle = self.simulate(np.zeros((self.N, self.V.dim())))
        steps = zip(self.means(response), self.means(idle), self.means(self.G), strict=True)
        terms = [(self.tau, *step) for step in steps][: self.tracked] + [
            (self.weight, response[-1], idle[-1], self.G_end)
        ]
        price = self.tau * self.gamma * self.Mc.toarray()[np.ix_(self.controlled, self.controlled)]
        hessian = np.kron(np.eye(self.paid), price) + sum(w * S.T @ Mt @ S for w, S, _, _ in terms)
        return hessian, sum(w * S.T @ (G - Mt @ y) for w, S, y, G in terms)

    def bounded_optimum(self):
        """Return each step's control, from SciPy's bounded least squares."""
        hessian, pull = self.quadratic()
        scale = hessian.diagonal().max()
        root = scipy.linalg.cholesky(hessian / scale)
        bounds = [np.tile(side[self.controlled], self.paid) for side in (self.lower, self.upper)]
        rhs = scipy.linalg.solve_triangular(root, pull / scale, trans="T")
        result = scipy.optimize.lsq_linear(root, rhs, bounds, method="bvls", tol=1e-14, max_iter=10_000)
        assert result.success
        return self._on_all_nodes(result.x)

    def projected_gradient(self, controls):
        """Return the gradient of J, but for the parts that push against a bound, relative to the price's term."""
        hessian, pull = self.quadratic()
        u = controls[: self.paid, self.controlled]
        gradient, near = (hessian @ u.ravel() - pull).reshape(u.shape), 1e-9 * abs(u).max()
        gradient[(u <= self.lower[self.controlled] + near) & (gradient > 0)] = 0
        gradient[(u >= self.upper[self.controlled] - near) & (gradient < 0)] = 0
        return abs(gradient).max() / max(abs(self.tau * self.gamma * self.Mc @ step).max() for step in controls)

    def step_controls(self, solution, averaged=False):
        """Return each step's control. With bounds, Crank-Nicolson's are `averaged` onto the times."""
        control = nodal(solution.control)
        if not averaged:
            return self.means(control)
        steps = [control[0]]
        for k in range(1, self.N):
            steps.append(2 * control[k] - steps[-1])
        return np.array(steps)


def assert_matches_direct_solve(solution, arguments, tolerance=1e-5):
    reference = arguments if isinstance(arguments, Reference) else Reference(**arguments)
    for name, expected in zip(("state", "adjoint", "control"), reference.direct_solve(), strict=True):
        assert difference(nodal(getattr(solution, name)), expected) <= tolerance, name
