"""The coupled multigrid: its parts against dense algebra, and its cycles on every kind of problem."""

import cases
import numpy as np
import published
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st
from paper_examples import as_petsc
from problems import DISC, MULTIGRID, PRESB, assert_same_fields, general, solved, unstructured
from reference import assert_matches_direct_solve
from small_systems import on_a_grid

import fem_ocp
from fem_ocp.all_at_once.preconditioners.coupled.dense_solver import DenseSolver
from fem_ocp.all_at_once.preconditioners.multigrid import Multigrid, MultigridSettings
from fem_ocp.all_at_once.system.matrix import AllAtOnceMatrix
from fem_ocp.all_at_once.system.operators import Operators
from fem_ocp.time.levels import LEVELS

TIMES = st.lists(st.floats(0.01, 1), min_size=2, max_size=40).map(lambda steps: np.cumsum([0, *steps]))
PROBLEMS = st.integers(0, 1000), TIMES, st.sampled_from(list(LEVELS.values())), st.booleans(), st.integers(-6, 1)


def system_of(matrices, times, scheme, running, exponent):
    operators = Operators.create(*map(as_petsc, matrices.values()))
    return AllAtOnceMatrix(operators, scheme(len(times) - 1, True), 10.0**exponent, times, running, 3.0)


def residual_after(system, solve, random):
    b, x = system.layout.vector(), system.layout.vector()
    b.array[:] = random.normal(size=b.size)
    solve(b, x)
    return (b - system.as_petsc() @ x).norm() / (b.norm() + x.norm())


@given(*PROBLEMS)
def test_the_dense_solve_is_exact(seed, times, scheme, running, exponent):
    random = np.random.default_rng(seed)
    first, second, third = random.normal(size=(3, 5, 5))
    capacity, stiffness = first @ first.T + 5 * np.eye(5), second @ second.T + third - third.T
    target, control = (capacity * np.outer(inside, inside) for inside in ([1, 1, 1, 0, 0], [0, 0, 1, 1, 0]))
    matrices = dict(capacity=capacity, stiffness=stiffness, target_mass=target, control_mass=control)
    system = system_of(matrices, times, scheme, running, exponent)

    def solve(b, x):
        x.array[:] = (
            DenseSolver(system.kernels, system.weights, matrices, [], 10**6).solve(system.layout.read(b)).ravel()
        )

    assert residual_after(system, solve, random) < 1e-7


@given(*PROBLEMS)
def test_one_sweep_is_exact_for_nodes_without_neighbours(seed, times, scheme, running, exponent):
    random = np.random.default_rng(seed)
    matrices = {name: np.diag(random.uniform(1, 2, 21)) for name in "CKTU"}
    system = system_of(matrices, times, scheme, running, exponent)
    method = Multigrid(system, MultigridSettings("sweep_", sweeps=1, coarsest_rows=1), linear=True)
    method.cycle._room = 0
    assert residual_after(system, method.apply, random) < 1e-8 and method.cycle.levels[0].zone is None


@pytest.mark.parametrize("ksp_type", ["fgmres", "gmres", "gcr", "richardson", "bcgs"])
def test_in_a_callers_own_ksp(ksp_type):
    small = on_a_grid(30, 20)
    ksp = small.ksp(MULTIGRID | {"ksp_type": ksp_type, "ksp_rtol": 1e-9})
    assert small.solve(ksp) <= 1e-8 and ksp.getConvergedReason() > 0 and ksp.getIterationNumber() <= 9


def cycles(arguments, gammas):
    gamma = Constant(1)
    problem = fem_ocp.ControlProblem(**arguments | {"gamma": gamma})
    return np.array(
        [problem.solve(MULTIGRID)._record.report.cycles for value in gammas if gamma.assign(value) is gamma]
    )


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
@pytest.mark.parametrize("refinements, steps", [(1, 256), (3, 16)])
def test_the_plain_problem(refinements, steps, scheme):
    arguments = cases.tracking(unstructured("square", refinements), steps) | {"scheme": scheme}
    assert cycles(arguments, (1, 1e-2, 1e-4, 1e-6, 1e-10)).max() <= 10


@pytest.mark.parametrize("a", [1, 0.02])
@pytest.mark.parametrize("name", [*cases.REGIONS, *cases.CLOSE_REGIONS, *cases.TERMINAL])
def test_regions_and_terminal_targets(name, a):
    arguments = cases.extended(unstructured("square", 2), 16, name) | {"diffusivity": Constant(a)}
    assert (cycles(arguments, (1e-2, 1e-4, 1e-6, 1e-8)) <= (13, 15, 22, 22)).all()


@pytest.mark.parametrize("inflow, value", [("insulated", 2.086029e-3), ("cold", 0.0248913)])
def test_bounds_with_convection(inflow, value):
    arguments = published.rol(inflow)
    # On a uniform mesh, rounding decides between equally strong couplings, and so chooses the coarse levels.
    nodes = arguments["V"].mesh().coordinates.dat.data
    nodes += 1e-9 * np.random.default_rng(0).normal(size=nodes.shape)
    solution = solved(arguments)
    assert solution.objective == pytest.approx(value, rel=3e-6) and solution._record.report.cycles <= 80


def test_view_says_where_it_serves_for_another(capfd):
    arguments = general(control_measure=dx(DISC), scheme="backward-euler")
    options = PRESB | {"ksp_view": None, "presb_sweeps": 3, "presb_block_pc_type": "lu"}
    solution = fem_ocp.ControlProblem(**arguments).solve(options)
    assert "the multigrid serves in the place of PRESBPC" in capfd.readouterr().out
    assert_matches_direct_solve(solution, arguments)


def test_refinement_gives_fgmres_answer_and_hands_over_to_it_when_slow():
    def run(arguments, **more):
        problem = fem_ocp.ControlProblem(**arguments)
        return problem.solve(MULTIGRID | more), problem._workspace._krylov.ksp.getType()

    mild = general(unstructured("square", 2))
    rough = mild | {"diffusivity": as_matrix([[500.5, 499.5], [499.5, 500.5]]), "gamma": 1}
    for arguments, expected in ((mild, "python"), (rough, "fgmres")):
        (solution, kind), (other, _) = run(arguments), run(arguments, ksp_type="fgmres")
        assert kind == expected and len(solution.residuals) == solution.iterations + 1
        assert_same_fields(solution, other)
