"""The all-at-once solver on systems, against Newton–CG on the stepper and against a direct solve."""

import coupled
import numpy as np
import pytest
import scipy.sparse as sparse
from firedrake import *
from problems import difference
from reference import as_scipy
from scipy.optimize import minimize

from fem_ocp import ControlProblem, Sensor

SCHEMES = "backward-euler-full", "crank-nicolson"


def exchanging(cells=8, steps=6, comm=COMM_WORLD, **changes):
    W = coupled.space(UnitIntervalMesh(cells, comm=comm), "y", "z")
    (y, z), (v, s), x = TrialFunctions(W), TestFunctions(W), SpatialCoordinate(W[0].mesh())[0]
    return {
        "V": W,
        "target": {"z": lambda t: t * x},
        "gamma": 1e-3,
        "final_time": 1,
        "steps": steps,
        "bcs": DirichletBC(W.sub(0), 0, 1),
        "diffusivity": {"y": 0.3, "z": 0.05},
        "capacity": {"y": 2},
        "form": 5 * (y - z) * (v - s) * dx,
        "control_measure": {"y": dx},
    } | changes


def values(series):
    return np.array([np.concatenate(each.dat.data_ro) for each in series])


def all_at_once(arguments):
    solution = ControlProblem(**arguments).solve()
    assert "all at once" in str(solution)
    return solution


def test_bounds_on_the_state_and_the_control_are_slsqps():
    arguments = exchanging(state_bounds={"y": (None, 0.7)}, control_bounds={"y": (0, 12)})
    W, steps, ours = arguments["V"], arguments["steps"], all_at_once(arguments)
    V = W[0].collapse()
    u, v, nodes = TrialFunction(V), TestFunction(V), V.dim()
    M, K = (as_scipy(each * dx).toarray() for each in (u * v, u.dx(0) * v.dx(0)))
    C = np.kron(np.diag([2.0, 1]), M)
    step = C + (np.kron(np.diag([0.3, 0.05]), K) + 5 * np.kron([[1, -1], [-1, 1]], M)) / steps
    is_free = np.ones(2 * nodes)
    is_free[V.boundary_nodes(1)] = 0
    is_free = np.tile(is_free, steps) > 0
    heat = np.kron(np.eye(steps), step) - np.kron(np.eye(steps, k=-1), C)
    load = np.kron(np.eye(steps), np.kron([[1], [0]], M)) / steps
    response = np.zeros(load.shape)
    response[is_free] = np.linalg.solve(heat[np.ix_(is_free, is_free)], load[is_free])
    y, z = (each.reshape(steps * nodes, -1) for each in response.reshape(steps, 2, nodes, -1).swapaxes(0, 1))
    target = np.outer(np.arange(1, steps + 1) / steps, W[0].mesh().coordinates.dat.data_ro).ravel()
    mass = sparse.kron(np.eye(steps), M) / steps

    def cost(control):
        misfit = z @ control - target
        value = misfit @ mass @ misfit + 1e-3 * control @ mass @ control
        return 500 * value, 1e3 * (z.T @ (mass @ misfit) + 1e-3 * mass @ control)

    cap = {"type": "ineq", "fun": lambda control: 0.7 - y @ control, "jac": lambda _: -y}
    start = np.zeros(steps * nodes)
    options = {"ftol": 1e-13, "maxiter": 2000}
    best = minimize(cost, start, jac=True, bounds=[(0, 12)] * len(start), constraints=cap, options=options)
    assert (y @ best.x).max() == pytest.approx(0.7) and best.x.min() < 1e-9
    assert ours.objective == pytest.approx(best.fun / 1e3, rel=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_random_systems_in_si_units_have_the_j_of_newton_cg(seed):
    assert coupled.judge(seed) == "" and seed not in coupled.FELL_BACK


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_kind_of_sensor_is_read_as_the_stepper_reads_it(scheme):
    arguments = exchanging(scheme=scheme, target=None)
    _, s = TestFunctions(arguments["V"])
    arguments["sensors"] = {
        "mean": Sensor(s * dx, lambda t: t),
        "square": Sensor(lambda w: (1 + w[1]) ** 2 * dx, 2, weight=0.1),
        "point": Sensor((0.4,), component="y", bounds=(None, 0.3), penalty=10),
    }
    ours, theirs = all_at_once(arguments), coupled.by_newton_cg(arguments)
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)
    assert all(difference(ours.readings[name], theirs.readings[name]) < 1e-3 for name in ours.readings)


@pytest.mark.default_levels
def test_cycles_stay_level_as_the_mesh_and_the_steps_are_refined():
    def cycles(cells, steps):
        gamma = Constant(1)
        arguments = coupled.two_temperatures(UnitSquareMesh(cells, cells), steps) | {"control_bounds": None}
        problem = ControlProblem(**arguments, gamma=gamma)
        return np.array([(gamma.assign(each), problem.solve())[1]._record.report.cycles for each in (1e-2, 1e-5, 1e-8)])

    coarse, fine = cycles(16, 8), cycles(48, 32)
    assert coarse.min() > 0 and (fine <= coarse + 3).all() and fine.max() <= 14


def test_a_multigrid_that_does_not_converge_hands_over_to_newton_cg():
    arguments = exchanging(cells=40)
    solution = ControlProblem(**arguments).solve({"ksp_max_it": 4})
    assert "Newton–CG" in str(solution)
    assert solution.objective == pytest.approx(all_at_once(arguments).objective, rel=1e-6)


def test_state_bounds_are_refused_where_newton_cg_must_serve():
    mesh = UnitIntervalMesh(4)
    W = FunctionSpace(mesh, "CG", 1, name="y") * FunctionSpace(mesh, "DG", 0, name="z")
    arguments = {"gamma": 1, "final_time": 1, "steps": 2, "bcs": [], "control_measure": {"y": dx}}
    with pytest.raises(ValueError, match="state_bounds do not combine .* one continuous element"):
        ControlProblem(W, {"y": 1}, state_bounds={"y": (0, 1)}, **arguments).solve()


@pytest.mark.parallel(2)
def test_two_ranks_in_space_or_in_time_have_the_serial_answers():
    def objective(comm, ensemble, scheme, **changes):
        arguments = exchanging(40, comm=comm, scheme=scheme, ensemble=ensemble, **changes)
        _, s = TestFunctions(arguments["V"])
        return all_at_once(arguments | {"nonlinear_form": lambda w: w[0] * w[1] ** 2 * s * dx}).objective

    ensemble = Ensemble(COMM_WORLD, 1)
    bounds = {"control_bounds": {"y": (0, 12)}}, {"state_bounds": {"y": (None, 0.7)}}
    for scheme, changes in zip(SCHEMES, bounds, strict=True):
        serial = objective(COMM_SELF, None, scheme, **changes)
        assert objective(COMM_WORLD, None, scheme, **changes) == pytest.approx(serial, rel=2e-5)
        assert objective(ensemble.comm, ensemble, scheme, **changes) == pytest.approx(serial, rel=2e-5)
