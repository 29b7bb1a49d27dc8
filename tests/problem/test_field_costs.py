"""The prices on a control field's rate, gradient and magnitude. The values are from dense solves in NumPy."""

import coupled
import numpy as np
import published
import pytest
from firedrake import *
from problems import nodal
from reference import as_scipy
from scipy.optimize import minimize

from fem_ocp import ControlProblem


def rod(comm=COMM_WORLD, **changes):
    V = FunctionSpace(UnitIntervalMesh(16, comm=comm), "CG", 1)
    wave = Function(V).interpolate(cos(pi * SpatialCoordinate(V.mesh())[0]))
    common = {"V": V, "gamma": 1e-3, "final_time": 1, "steps": 16, "bcs": [], "diffusivity": 0.1}
    return common | {"target": lambda t: sin(2 * pi * t) * wave} | changes


@pytest.mark.parallel([1, 2])
def test_the_costs_have_their_values_in_a_solve_and_in_its_replay():
    for changes, value in (
        ({"control_rate_weight": 1e-3}, 6.2007008213e-2),
        ({"control_smoothing": 1e-3}, 3.5472691882e-2),
        ({"control_sparsity": 0.02}, 4.1079605905e-2),
    ):
        problem = ControlProblem(**rod(**changes))
        solution = problem.solve()
        assert [solution.objective, problem.simulate(solution).objective] == pytest.approx([value] * 2, rel=1e-7)
    assert COMM_WORLD.allreduce((nodal(solution.control)[1:] == 0).sum()) == 168 and "all at once" in str(solution)


@pytest.mark.parametrize("scheme", ["backward-euler-full", "crank-nicolson"])
@pytest.mark.parametrize("rate, smoothing", [(0, 0), (1e-4, 1e-4)])
def test_all_costs_with_bounds_are_those_of_a_split_into_two_signs(scheme, rate, smoothing):
    weights = {"control_rate_weight": rate or None, "control_smoothing": smoothing or None, "control_sparsity": 0.01}
    arguments = rod(**weights, control_bounds=(-2, 4), scheme=scheme, steps=8)
    ours, V, theta = ControlProblem(**arguments).solve(), arguments["V"], 1 - (scheme == "crank-nicolson") / 2
    u, v, same, before = TrialFunction(V), TestFunction(V), np.eye(8), np.eye(8, k=-1)
    M, K = (as_scipy(each * dx).toarray() for each in (u * v, u.dx(0) * v.dx(0)))
    mean, mass = theta * same + (1 - theta) * before, np.kron(same, M) / 8
    response = np.kron(mean, np.eye(17)) @ np.linalg.solve(np.kron(same - before, M) + np.kron(mean, K) / 80, mass)
    target = np.outer(mean @ np.sin(np.pi * np.arange(1, 9) / 4), np.cos(np.pi * V.mesh().coordinates.dat.data_ro))
    change = (same - before)[1:]
    price = 1e-3 * mass + 8 * rate * np.kron(change.T @ change, M) + smoothing * np.kron(same, K) / 8

    def cost(parts):
        control = parts[:136] - parts[136:]
        misfit = response @ control - target.ravel()
        slope, linear = response.T @ mass @ misfit + price @ control, 0.01 * np.tile(mass.sum(axis=1), 2)
        value = (misfit @ mass @ misfit + control @ price @ control) / 2 + linear @ parts
        return 1e3 * value, 1e3 * (np.append(slope, -slope) + linear)

    options = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 10_000}
    best = minimize(cost, np.zeros(272), jac=True, bounds=[(0, 4)] * 136 + [(0, 2)] * 136, options=options)
    assert ours.objective == pytest.approx(best.fun / 1e3, rel=1e-6)
    if theta == 1:
        assert np.array_equal(nodal(ours.control)[1:].ravel() == 0, best.x[:136] == best.x[136:])


@pytest.mark.parametrize("seed", range(4))
def test_sparse_controls_of_random_systems_are_the_same_in_both_engines(seed):
    assert coupled.judge_sparse(seed) == ""


def test_dolfin_adjoints_time_distributed_control():
    ours = ControlProblem(**published.time_distributed()).solve().objective
    assert ours == pytest.approx(published.time_distributed_by_least_squares(), rel=1e-6)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"control_sparsity": -1}, "control_sparsity is -1"),
        ({"control_sparsity": 1, "V": FunctionSpace(UnitIntervalMesh(2), "CG", 2), "target": 1}, "of degree 1"),
        ({"control_sparsity": 1, "state_bounds": (0, 1)}, "state_bounds do not combine .* control_sparsity"),
        ({"control_smoothing": 1, "state_bounds": (0, 1)}, "state_bounds do not combine .* control_smoothing"),
        ({"control_rate_weight": 1, "unknowns": {"k": Constant(1)}}, "control_rate_weight is for a control field"),
    ],
)
def test_what_is_wrong_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        ControlProblem(**rod(**changes)).solve()


def test_a_kink_in_a_state_cost_gives_the_sparse_control():
    """A second component is the control itself, so that a state_cost can price its magnitude."""
    lumped = dx(scheme="KMV", degree=1)
    mesh = UnitSquareMesh(4, 4)
    V, (x, _) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    common = {"gamma": 1e-4, "final_time": 1, "steps": 4}
    sparse = ControlProblem(V, x - 0.5, **common, bcs=[], control_measure=lumped, control_sparsity=0.01).solve()
    W = FunctionSpace(mesh, "CG", 1, name="y") * FunctionSpace(mesh, "CG", 1, name="u")
    (_, u), (v, w) = TrialFunctions(W), TestFunctions(W)
    kinked = ControlProblem(
        W,
        {"y": x - 0.5},
        **common,
        bcs=[],
        diffusivity={"y": 1},
        capacity={"u": 0},
        form=u * (w - v) * lumped,
        control_measure={"u": lumped},
        state_cost=lambda z: 0.01 * abs(split(z)[1]) * lumped,
    ).solve()
    assert (nodal(sparse.control)[1:] == 0).any() and kinked.objective == pytest.approx(sparse.objective, rel=1e-5)
