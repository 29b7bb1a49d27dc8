"""A nonlinear problem's J for given controls, from a plain Firedrake simulation and none of the package."""

import numpy as np
from firedrake import *
from problems import nodal

SOLVER = {
    "snes_rtol": 1e-13,
    "snes_stol": 1e-12,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "petsc",
}


class Simulation:
    """Takes ControlProblem's arguments. Callables must accept a Constant, and Dirichlet values are steady."""

    def __init__(
        self, V, target, *, gamma, final_time, steps, bcs, nonlinear_form=None, state_cost=None, diffusivity=1,
        source=lambda t: Constant(0), initial_state=0, scheme="backward-euler", control_measure=dx, target_measure=dx,
        capacity=1, control_bounds=None,
    ):  # fmt: skip
        self.steps, self.tau, self.bounds = steps, final_time / steps, control_bounds or (None, None)
        self.theta = 0.5 if scheme == "crank-nicolson" else 1
        self.counted = steps - (scheme == "backward-euler")
        self.start = Function(V).interpolate(initial_state)
        if self.theta < 1:
            for condition in bcs if isinstance(bcs, list) else [bcs]:
                condition.apply(self.start)
        self.y, self.before, self.u, self.t = Function(V), Function(V), Function(V), Constant(0)
        v, tau, theta = TestFunction(V), Constant(self.tau), Constant(self.theta)
        y, middle = theta * self.y + (1 - theta) * self.before, self.t - (1 - theta) * tau

        def mean(data):
            return theta * data(self.t) + (1 - theta) * data(self.t - tau) if callable(data) else Constant(data)

        F = (
            capacity * (self.y - self.before) / tau * v + diffusivity * inner(grad(y), grad(v)) - mean(source) * v
        ) * dx
        F += (nonlinear_form(y, middle) if nonlinear_form else 0) - self.u * v * control_measure
        self.solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, self.y, bcs), solver_parameters=SOLVER)
        self.cost = Constant(gamma / 2) * self.u**2 * control_measure + (state_cost(y, middle) if state_cost else 0)
        self.cost += 0 if target is None else (y - mean(target)) ** 2 / 2 * target_measure

    def objective(self, controls):
        """Return J for each step's control, and leave the last state in `y`."""
        total = 0
        self.y.assign(self.start)
        for k, control in enumerate(controls):
            self.before.assign(self.y)
            self.t.assign((k + 1) * self.tau)
            self.u.dat.data[:] = control
            self.solver.solve()
            total += self.tau * assemble(self.cost) * (k < self.counted)
        return total

    def step_controls(self, solution):
        control = nodal(solution.control)
        if self.theta < 1 and self.bounds != (None, None):
            for k in range(1, self.steps):
                control[k] = 2 * control[k] - control[k - 1]
            return control[:-1]
        return self.theta * control[1:] + (1 - self.theta) * control[:-1]


def assert_is_a_minimum(solution, arguments):
    """J agrees, and along each of some directions its minimum lies within a hundredth of a small step."""
    simulation, random = Simulation(**arguments), np.random.default_rng(0)
    controls = simulation.step_controls(solution)
    J, size = simulation.objective(controls), 1e-2 * abs(controls).max()
    assert abs(J - solution.objective) <= 1e-6 * abs(J)
    assert (
        abs(simulation.y.dat.data_ro - solution.state[-1].dat.data_ro).max() <= 1e-5 * abs(nodal(solution.state)).max()
    )
    for direction in (controls / abs(controls).max(), random.uniform(-1, 1, controls.shape)):
        above, below = (
            simulation.objective(np.clip(controls + s * direction, *simulation.bounds)) for s in (size, -size)
        )
        assert min(above, below) > J
        assert simulation.bounds != (None, None) or abs(above - below) <= 0.04 * (above + below - 2 * J)
