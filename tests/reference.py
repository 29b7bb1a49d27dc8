"""The discrete problem of docs/method.md, written out with plain Firedrake and SciPy and none of the package."""

from fractions import Fraction

import numpy as np
import piqp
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
    if isinstance(measure, ufl.Form):  # a measure with a weight
        return ufl.Form([each.reconstruct(integrand=each.integrand() * integrand) for each in measure.integrals()])
    is_interior = isinstance(measure, ufl.Measure) and measure.integral_type() == "interior_facet"
    return (avg(integrand) if is_interior else integrand) * measure


def constrained_minimum(hessian, pull, rows, lower, upper):
    """Minimise ½uᵀHu − pull · u for lower ≤ rows u ≤ upper, by non-negative least squares on the dual problem."""
    rows, least = np.vstack([rows, -rows]), np.concatenate([lower, -upper])
    rows, least = rows[np.isfinite(least)], least[np.isfinite(least)]
    root, free = scipy.linalg.cholesky(hessian / hessian.diagonal().max()), np.linalg.solve(hessian, pull)
    if (rows @ free >= least).all():
        return free
    # Lawson and Hanson's least distance programming, in z = root (u − free).
    stacked = np.vstack([scipy.linalg.solve_triangular(root, rows.T, trans="T"), least - rows @ free])
    stacked /= np.linalg.norm(stacked[:-1], axis=0)
    unit, size = np.eye(len(pull) + 1)[-1], stacked[-1].max()
    stacked[-1] /= size
    residual = stacked @ scipy.optimize.nnls(stacked, unit, maxiter=100_000)[0] - unit
    return free - scipy.linalg.solve_triangular(root, size * residual[:-1] / residual[-1])


class Reference:
    """Takes ControlProblem's arguments. Callables must accept a Constant."""

    def __init__(
        self, V, target=0, *, gamma, bcs, final_time=None, steps=None, times=None, diffusivity=1, source=0,
        initial_state=0, scheme="backward-euler", control_bounds=None, control_measure=dx, target_measure=dx,
        terminal_target=None, terminal_weight=1, capacity=1, form=None, load=None, state_bounds=None,
    ):  # fmt: skip
        u, v = TrialFunction(V), TestFunction(V)
        if times is None:
            times = [float(Fraction(str(float(final_time))) * k / steps) for k in range(steps + 1)]
        times = np.array(times)
        steps, self.taus, self.is_full = len(times) - 1, np.diff(times), scheme == "backward-euler-full"
        self.V, self.N, self.gamma, self.theta = V, steps, float(gamma), 0.5 if scheme == "crank-nicolson" else 1.0
        # The times that stand for the steps, after 0 for p⁰.
        middles = np.append(0, self.means(times))
        self.target_measure, self.terminal_target = target_measure, terminal_target
        self.weight = 0.0 if terminal_target is None else float(terminal_weight)
        self.running = target is not None

        def symbolic(value):
            return Constant(value) if isinstance(value, int | float) else value

        def in_time(data, times=times, kind=Constant):
            if callable(data) and not isinstance(data, ufl.core.expr.Expr | ufl.BaseForm):
                return [symbolic(data(kind(t))) for t in times]
            return [symbolic(data)] * len(times)

        def vector(form):
            return assemble(form).dat.data_ro.copy()

        def at_each_time(compute, values):
            once = {key: compute(value) for key, value in {id(value): value for value in values}.items()}
            return np.array([once[id(value)] for value in values])

        def interpolated(value):
            return Function(V).interpolate(symbolic(value)).dat.data_ro.copy()

        def matrices(compute, values):
            once = {key: as_scipy(compute(value)) for key, value in {id(value): value for value in values}.items()}
            return [once[id(value)] for value in values]

        self.Ks = matrices(lambda a: inner(a * grad(u), grad(v)) * dx, in_time(diffusivity, middles))
        if form is not None:
            self.Ks = [K + more for K, more in zip(self.Ks, matrices(lambda f: f, in_time(form, middles)), strict=True)]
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
        self.given[0] = np.where(self.is_free | (self.theta == 1), interpolated(initial_state), self.given[0])

        def by_step(bounds):
            return [
                at_each_time(
                    lambda side, none=none: np.full(V.dim(), none) if side is None else interpolated(side),
                    in_time(given, middles, float),
                )[1:]
                for given, none in zip(bounds or (None, None), (-np.inf, np.inf), strict=False)
            ]

        self.step_bounds, self.state_bounds = by_step(control_bounds), by_step(state_bounds)
        self.lower, self.upper = (side[0] for side in self.step_bounds)
        limited = as_scipy(over(u * v, (*(state_bounds or (None, None)), dx)[2])).diagonal()
        self.limited = np.flatnonzero((limited > 1e-20 * limited.max()) & self.is_free)
        # The steps on which J pays for the control, and those on which it tracks.
        counts_last = self.theta < 1 or self.is_full
        self.paid = steps if counts_last or terminal_target is not None or state_bounds else steps - 1
        self.tracked = (steps if counts_last else steps - 1) * self.running

    def means(self, values):
        """Return what stands for each step."""
        return self.theta * values[1:] + (1 - self.theta) * values[:-1]

    def direct_solve(self):
        """Return state, adjoint and control at all times, from one sparse factorisation."""
        N, taus, theta, kron, same = self.N, self.taus, self.theta, sparse.kron, sparse.eye(self.V.dim())
        later, earlier = sparse.eye(N, N + 1, 1), sparse.eye(N, N + 1)
        forward, backward = theta * later + (1 - theta) * earlier, theta * earlier + (1 - theta) * later
        first, last = sparse.eye(1, N + 1), sparse.eye(1, N + 1, N)
        at_end = self.C + taus[-1] * self.Ks[-1].T if theta == 1 else self.C
        # Backward Euler's adjoint steps to t_k with the step that ends there.
        back_taus, back_Ks = (np.append(taus[0], taus[:-1]), self.Ks[:-1]) if theta == 1 else (taus, self.Ks[1:])
        last_tau = taus[-1] * (self.is_full and self.running)
        # The unknowns are y and q = p / √γ, which are of like size.
        root = self.gamma**0.5
        matrix = sparse.bmat([
            [kron(first, same), None],
            [kron(sparse.diags(1 / taus) @ (later - earlier), self.C)
             + sparse.block_diag(self.Ks[1:]) @ kron(forward, same), -kron(forward, self.Mc) / root],
            [self.running * kron(backward, self.Mt) / root,
             kron(sparse.diags(1 / back_taus) @ (earlier - later), self.C)
             + sparse.block_diag(back_Ks).T @ kron(backward, same)],
            [(self.weight + last_tau) * kron(last, self.Mt) / root, kron(last, at_end)],
        ]).tocsr()  # fmt: skip
        pull = self.weight * self.G_end + last_tau * self.G[-1]
        rhs = np.vstack([self.given[0], forward @ self.F, backward @ self.G / root, pull / root]).ravel()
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
        factors = {}
        state = data * self.given.reshape(*self.given.shape, *extra) + np.zeros((1, *controls.shape[1:]))
        for k, source in enumerate(self.means(self.F)):
            rate, K = self.C / self.taus[k], self.Ks[k + 1]
            new, old, key = rate + theta * K, rate - (1 - theta) * K, (round(self.taus[k], 14), id(K))
            factor = factors[key] = factors.get(key) or scipy.sparse.linalg.splu(new[free][:, free].tocsc())
            load = data * source.reshape(-1, *extra) + self.Mc @ controls[k] + old @ state[k] - new @ state[k + 1]
            state[k + 1, free] = factor.solve(load[free])
        return state

    def adjoint_of(self, state):
        """Return backward Euler's adjoint for a running target, by stepping back in time."""
        free, adjoint, tau = self.is_free, np.zeros_like(state), self.taus[0]
        factor = scipy.sparse.linalg.splu((self.C / tau + self.Ks[0].T)[free][:, free].tocsc())
        later = adjoint[-1]
        for k in reversed(range(self.N + self.is_full)):
            adjoint[k, free] = factor.solve((self.G[k] - self.Mt @ state[k] + self.C @ later / tau)[free])
            later = adjoint[k]
        return adjoint

    def objective(self, controls):
        """Return J for each step's control."""
        state, y, theta = self.simulate(controls), Function(self.V), Constant(self.theta)
        total = self.gamma / 2 * sum(self.taus[k] * u @ self.Mc @ u for k, u in enumerate(controls[: self.paid]))
        for k, mean in enumerate(self.means(state)[: self.tracked]):
            y.dat.data[:] = mean
            g = self.targets[k + 1] if self.theta == 1 else theta * (self.targets[k] + self.targets[k + 1])
            total += self.taus[k] / 2 * assemble(over((y - g) ** 2, self.target_measure))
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
        steps = zip(self.taus, self.means(response), self.means(idle), self.means(self.G), strict=True)
        terms = list(steps)[: self.tracked] + [(self.weight, response[-1], idle[-1], self.G_end)]
        price = self.gamma * self.Mc.toarray()[np.ix_(self.controlled, self.controlled)]
        hessian = np.kron(np.diag(self.taus[: self.paid]), price) + sum(w * S.T @ Mt @ S for w, S, _, _ in terms)
        return hessian, sum(w * S.T @ (G - Mt @ y) for w, S, y, G in terms)

    def bounded_optimum(self):
        """Return each step's control. PIQP says which bounds hold, and the optimality conditions are then checked."""
        hessian, pull = self.quadratic()
        hessian, pull = hessian / hessian.diagonal().max(), pull / hessian.diagonal().max()
        lower, upper = (side[: self.paid, self.controlled].ravel() for side in self.step_bounds)
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-13
        solver.setup(np.asfortranarray(hessian), -pull, x_l=lower, x_u=upper)
        solver.solve()
        control = solver.result.x.copy()
        for attempt in range(20):
            trial = control - (hessian @ control - pull) / hessian.diagonal()
            projected, free = np.clip(trial, lower, upper), (lower < trial) & (trial < upper)
            if attempt and abs(projected - control).max() <= 1e-13 * abs(control).max():
                return self._on_all_nodes(control)
            # Solving for a correction also removes the last solve's rounding, which can exceed the tolerance.
            control = np.where(free, control, projected)
            control[free] += np.linalg.solve(hessian[np.ix_(free, free)], (pull - hessian @ control)[free])
        raise AssertionError("The reference has not converged.")

    def limited_optimum(self):
        """Return each step's control within all bounds."""
        hessian, pull = self.quadratic()
        count = len(pull)
        response = self.means(self.simulate(self._on_all_nodes(np.eye(count)), data=0.0))[:, self.limited]
        idle = self.means(self.simulate(np.zeros((self.N, self.V.dim()))))[:, self.limited].ravel()
        rows = np.vstack([np.eye(count), response.reshape(-1, count)])
        lower, upper = (
            np.concatenate([control[: self.paid, self.controlled].ravel(), state[:, self.limited].ravel() - idle])
            for control, state in zip(self.step_bounds, self.state_bounds, strict=True)
        )
        return self._on_all_nodes(constrained_minimum(hessian, pull, rows, lower, upper))

    def projected_gradient(self, controls):
        """Return the gradient of J, but for the parts that push against a bound, relative to the price's term."""
        hessian, pull = self.quadratic()
        u = controls[: self.paid, self.controlled]
        gradient, near = (hessian @ u.ravel() - pull).reshape(u.shape), 1e-9 * abs(u).max()
        lower, upper = (side[: self.paid, self.controlled] for side in self.step_bounds)
        gradient[(u <= lower + near) & (gradient > 0) | (u >= upper - near) & (gradient < 0)] = 0
        return abs(gradient).max() / abs(self.taus[:, None] * self.gamma * controls @ self.Mc).max()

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
