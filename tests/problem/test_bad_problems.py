"""Bad arguments and options get an error that names them; degenerate ones get the right answer."""

import warnings

import numpy as np
import petsctools
import pytest
from firedrake import *
from firedrake.petsc import PETSc
from problems import LEFT, PRESB, assert_same_fields, general, nodal, solved, unstructured
from reference import assert_matches_direct_solve

import fem_ocp

mesh, other_mesh = unstructured(), UnitSquareMesh(2, 2)
V, other = general()["V"], FunctionSpace(other_mesh, "CG", 1)
x, u, v = SpatialCoordinate(mesh), TrialFunction(V), TestFunction(V)
NAN = Function(V).assign(1)
NAN.dat.data[7] = np.nan

AT_ONCE = {
    "gamma": [0, -1, np.inf, np.nan, "1", Constant(-1), 1j],
    "final_time": [0, -1.0, np.inf, np.nan],
    "steps": [1, 0, -3, 2.5, np.nan, "8", True],
    "V": [
        mesh, TensorFunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 1), FunctionSpace(mesh, "CR", 1),
        V * TensorFunctionSpace(mesh, "CG", 1),
    ],
    "diffusivity": [
        -1, x[0] - 0.5, NAN, np.nan, as_matrix([[1, 0.5], [0, 1]]), as_matrix([[1, 2], [2, 1]]), x, Identity(3), "1",
        Function(other), lambda t: -1,
    ],
    "capacity": [0, x[0] - 0.5, NAN],
    "target": [
        np.nan, x, Function(other), SpatialCoordinate(other_mesh)[0], [1, 2], [Function(other)] * 7, "hot", v, None,
    ],
    "source": [np.inf, [Function(V)] * 6],
    "initial_state": [np.nan, Function(other), x],
    "terminal_target": [Function(other)],
    "terminal_weight": [2],
    "bcs": [None, 0, DirichletBC(other, 0, 1), DirichletBC(V, 0, 99), DirichletBC(FunctionSpace(mesh, "CG", 2), 0, 1)],
    "scheme": ["crank_nicolson", 1],
    "control_bounds": [0, (1, 0), (0, 1, 2), (np.nan, 1), (x[0], 0.5), (Function(other), None)],
    "control_measure": [3, dx(99), ds(99), ds(LEFT), dx(domain=other_mesh)],
    "target_measure": [dx(99), None],
    "form": [v * dx, u * v, u * v * ds(99), TrialFunction(other) * TestFunction(other) * dx, NAN * u * v * dx],
    "load": [1, u * v * dx, v * ds(99)],
    "ensemble": [COMM_WORLD],
}  # fmt: skip


@pytest.mark.parametrize("name, index", [(name, k) for name, values in AT_ONCE.items() for k in range(len(values))])
def test_a_bad_argument_is_named_when_the_problem_is_made(name, index):
    with pytest.raises((ValueError, TypeError), match=name):
        fem_ocp.ControlProblem(**general(**{name: AT_ONCE[name][index]}))


@pytest.mark.parametrize(
    "name, value, when",
    [
        ("target", lambda t: sqrt(0.3 - t) * x[0], r".*t = 0\.35"),
        ("source", [1, 1, NAN, 1, 1, 1, 1], r".*step 2"),
        ("source", lambda t: np.nan if t > 0.6 else 1, r".*t = 0\.7"),
        ("load", lambda t: ln(0.3 - t) * v * ds(2), r".*t = 0\.35"),
        ("bcs", lambda t: DirichletBC(V, sqrt(0.3 - t), LEFT), r".*t = 0\.35"),
        ("bcs", lambda t: DirichletBC(V, 0, 1 if t < 0.3 else 2), r".*t = 0\.35"),
        ("initial_state", NAN, ""),
        ("terminal_target", NAN, ""),
    ],
)
def test_bad_data_are_named_with_their_time(name, value, when):
    with pytest.raises(ValueError, match=name + when):
        solved(general(**{name: value}))


def test_a_value_that_turns_bad_is_caught_and_the_problem_survives():
    diffusivity = Constant(1)
    problem = fem_ocp.ControlProblem(**general(diffusivity=diffusivity))
    first = problem.solve()
    diffusivity.assign(-1)
    with pytest.raises(ValueError, match="diffusivity"):
        problem.solve()
    diffusivity.assign(1)
    assert_same_fields(problem.solve(), first)


@pytest.mark.parametrize(
    "option, value",
    [
        ("rbd_time", "circular"), ("rbd_blocks", "batch"), ("rbd_epsilon", 0), ("rbd_epsilon", "small"),
        ("rbd_sweeps", 1.5), ("rbd_precision", "half"), ("ksp_type", "fgmers"), ("pc_type", "pyhton"), ("ksp_rtol", 2),
        ("rbd_block_pc_type", "ul"), ("rbd_block_pc_type", "cholesky"), ("pc_python_type", "fem_ocp.RDBPC"),
    ],
)  # fmt: skip
def test_a_misspelt_option_value_is_named(option, value):
    with pytest.raises(ValueError, match=option):
        solved(general(), {option: value})


@pytest.mark.parametrize("option", ["ksp_rtoll", "rbd_epsilom", "presb_epsilon"])
def test_an_option_that_nothing_used_gets_a_warning(option):
    with pytest.warns(UserWarning, match=option):
        solved(general(), {option: 0.1})


def test_options_that_are_used_get_none():
    inner = {"rbd_block_inner_pc_hypre_boomeramg_strong_threshold": 0.4, "elliptic_pc_type": "lu", "ksp_rtol": 1e-6}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Nothing used")
        assert solved(general(), inner).iterations > 0


def test_options_of_a_reused_coarsening_count_as_used_and_misspelt_ones_do_not():
    problem = fem_ocp.ControlProblem(**general())
    threshold = {"rbd_amg_hmg_inner_pc_hypre_boomeramg_strong_threshold": 0.5, "rbd_amg_treshold": 0.5}
    for rtol in (1e-3, 1e-4):
        with pytest.warns(UserWarning, match="Nothing used the option fem_ocp_rbd_amg_treshold;"):
            problem.solve(threshold | {"ksp_rtol": rtol})


def test_the_database_overrides_parameters_which_override_the_defaults():
    problem, database = fem_ocp.ControlProblem(**general()), PETSc.Options()
    loose, tight = (problem.solve(PRESB | {"ksp_rtol": rtol}, "mine_").iterations for rtol in (1e-2, 1e-10))
    database["mine_ksp_rtol"] = 1e-2
    try:
        assert problem.solve(PRESB | {"ksp_rtol": 1e-10}, "mine_").iterations == loose < tight
        assert problem.solve(PRESB | {"ksp_rtol": 1e-10}, "other_").iterations == tight
    finally:
        del database["mine_ksp_rtol"]
    assert not [key for key in database.getAll() if key.startswith(("mine_", "other_"))]


@pytest.mark.parametrize(
    "parameters", [{"ksp_max_it": 2}, {"ksp_type": "preonly"}, {"pc_type": "none", "ksp_max_it": 20}], ids=str
)
def test_a_solve_that_did_not_converge_raises(parameters):
    with pytest.raises(ConvergenceError, match="did not converge"):
        solved(general(), parameters)


@pytest.mark.parametrize(
    "parameters", [{"ksp_type": "gmres"}, {"ksp_type": "bcgs"}, PRESB | {"ksp_type": "richardson"}], ids=str
)
def test_other_krylov_methods_give_the_same_digits(parameters):
    assert_matches_direct_solve(solved(general(gamma=1e-8), parameters), general(gamma=1e-8))


@pytest.mark.parametrize("changes", [{}, {"control_bounds": (-1, 1)}, {"terminal_target": 0}], ids=str)
def test_zero_data_give_the_zero_solution(changes):
    solution = solved(dict(V=V, gamma=1, final_time=1, steps=4, bcs=[]) | changes)
    assert solution.objective == solution.iterations == 0
    assert not nodal(solution.state).any() and not nodal(solution.control).any()


@pytest.mark.parametrize(
    "changes", [{}, {"control_bounds": (-1, 1)}, {"terminal_target": 2, "scheme": "crank-nicolson"}], ids=str
)
def test_a_mesh_with_no_free_node(changes):
    W = FunctionSpace(UnitSquareMesh(1, 1), "CG", 1)
    arguments = dict(
        V=W, target=1, gamma=1, final_time=1, steps=4, bcs=DirichletBC(W, 2, "on_boundary"), initial_state=2
    )
    solution = solved(arguments | changes)
    assert (nodal(solution.state) == 2).all() and not nodal(solution.control).any()
    assert solution.objective == pytest.approx(0.5 if "scheme" in changes else 0.375)


def test_no_diffusion():
    assert_matches_direct_solve(solved(general(diffusivity=0)), general(diffusivity=0))


def test_a_problem_that_cannot_fit_is_refused_at_once_with_its_size():
    with pytest.raises(MemoryError, match=r"unknowns, which need at least [\d.,]+ GB"):
        fem_ocp.ControlProblem(**general(steps=10**11))


def test_petscs_own_multigrid_serves_where_hypre_is_not_listed(monkeypatch):
    arguments = general(unstructured("square", 1))
    listed = [name for name in petsctools.get_external_packages() if name != "hypre"]
    monkeypatch.setattr(petsctools, "get_external_packages", lambda: listed)
    assert_matches_direct_solve(solved(arguments), arguments)


def test_a_complex_build_is_told_what_to_do(monkeypatch):
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(RuntimeError, match="Activate a real build"):
        fem_ocp.ControlProblem(V, gamma=1, final_time=1, steps=2, bcs=[])
