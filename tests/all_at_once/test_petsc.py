"""The matrix and the preconditioners keep PETSc's conventions."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from firedrake import *
from paper_examples import as_petsc, five_point_stiffness
from petsc4py import PETSc
from problems import MULTIGRID, PRESB, RBD, ROOT, assert_same_fields, discrete_problem, general, solved
from reference import assert_matches_direct_solve
from small_systems import SmallSystem, on_a_grid

import fem_ocp

PRECONDITIONERS = pytest.mark.parametrize("chosen", [RBD, PRESB, MULTIGRID], ids=["rbd", "presb", "multigrid"])
#: Those that docs/options.md allows.
KSP_TYPES = (
    "fgmres gmres lgmres dgmres pgmres pipefgmres gcr pipegcr bcgs ibcgs fbcgs fbcgsr bcgsl pipebcgs qmrcgs bicg cgs "
    "tfqmr tcqmr cgne richardson chebyshev"
).split()


def windy(cells=14, steps=11):
    stiffness = scipy.sparse.csr_array(five_point_stiffness(lambda x, y: 1 + x * y, cells))
    wind = scipy.sparse.triu(stiffness, 1) / 5
    return SmallSystem(scipy.sparse.eye(stiffness.shape[0]), stiffness + wind - wind.T, 1e-3, steps)


def assert_is_transpose(apply, apply_transpose, matrix, tolerance):
    random = np.random.default_rng(matrix.comm.rank)
    x, y, image, transposed_image = (matrix.createVecLeft() for _ in range(4))
    x.array[:], y.array[:] = random.normal(size=(2, x.local_size))
    apply(x, image)
    apply_transpose(y, transposed_image)
    assert abs(y.dot(image) - x.dot(transposed_image)) <= tolerance * abs(y.dot(image))
    assert (image - transposed_image).norm() > 0.1 * image.norm()


def test_the_matrix_has_its_transpose():
    matrix = windy().system.matrix
    assert_is_transpose(matrix.mult, matrix.multTranspose, matrix, 1e-12)


@pytest.mark.parametrize(
    "chosen, tolerance",
    [(RBD, 1e-10), (PRESB, 1e-10), (MULTIGRID, 1e-4), (RBD | {"rbd_block_pc_type": "lu"}, 1e-10)],
    ids=["rbd", "presb", "multigrid", "exact blocks"],
)
def test_the_preconditioners_have_their_transposes(chosen, tolerance):
    small = windy()
    ksp = small.ksp(chosen | {"ksp_type": "gmres", "ksp_rtol": 1e-10})
    small.solve(ksp)
    assert_is_transpose(ksp.pc.apply, ksp.pc.applyTranspose, small.system.matrix, tolerance)
    b = small.system.pack(*small.rhs)
    ksp.solveTranspose(b, x := b.duplicate())
    small.system.matrix.multTranspose(x, image := b.duplicate())
    assert (image - b).norm() <= 1e-7 * b.norm()


@pytest.mark.parametrize("kind", KSP_TYPES)
def test_every_ksp_that_the_manual_allows(kind):
    assert f"`{kind}`" in (ROOT / "docs" / "options.md").read_text()
    assert_same_fields(solved(general(), {"ksp_type": kind}), solved(general()))


@pytest.mark.parametrize("kind", ["lsqr", "cgls", "preonly"])
def test_the_other_ksps_are_refused_by_name(kind):
    with pytest.raises(ValueError, match=f"ksp_type is {kind}"):
        solved(general(), {"ksp_type": kind})


def test_a_transpose_that_bounds_rule_out_is_refused():
    with pytest.raises(ValueError, match="ksp_type needs the matrix's transpose"):
        solved(general(control_bounds=(0, 1)), {"ksp_type": "bicg"})


@PRECONDITIONERS
@pytest.mark.parametrize("kind", ["gmres", "fgmres"])
def test_a_callers_ksp_keeps_its_own_convergence_test(kind, chosen):
    small, chosen = on_a_grid(10, 12), chosen | {"ksp_type": kind, "ksp_rtol": 1e-2}
    ksp = small.ksp(chosen | {"ksp_min_it": 7})
    small.solve(ksp)
    assert ksp.its == 7 and ksp.getConvergenceTest() is None
    ksp = small.ksp(chosen | {"ksp_rtol": 1e-30, "ksp_max_it": 2, "ksp_converged_maxits": None})
    small.solve(ksp)
    assert ksp.reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS


@pytest.mark.parametrize(
    "options",
    [{"rbd_precision": "single", "rbd_epsilon": 1e-6}, {"rbd_blocks": "ksp", "rbd_block_ksp_rtol": 0.1}],
    ids=str,
)
@pytest.mark.parametrize("kind", ["gmres", "bcgs", "tfqmr", "cg"])
def test_solve_never_returns_what_the_true_residual_belies(kind, options):
    """These preconditioners are no linear maps, so these KSPs' own residuals drift."""
    try:
        solution = solved(general(), options | {"ksp_type": kind, "ksp_max_it": 80})
    except ConvergenceError as error:
        assert "did not converge" in str(error)
    else:
        assert_matches_direct_solve(solution, general())


def test_handing_over_to_fgmres_is_no_divergence(capfd):
    rough = general(UnitSquareMesh(24, 24), diffusivity=as_matrix([[500.5, 499.5], [499.5, 500.5]]), gamma=1)
    solved(rough, MULTIGRID | {"ksp_converged_reason": None})
    said = capfd.readouterr().out
    assert "CONVERGED_ITS" in said and "DIVERGED" not in said
    solved(general(control_bounds=(-2, 3), diffusivity=0.02, gamma=1e-6), {"ksp_error_if_not_converged": True})


@pytest.mark.parametrize("kind", ["aij", "nest"])
def test_a_callers_own_matrix_is_in_the_order_node_field_time(kind):
    small = SmallSystem(np.eye(5), 100 * (2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)), 1e-3, 8)
    by_field = np.arange(2 * 7 * 5).reshape(2, 7, 5)
    by_node = by_field.transpose(2, 0, 1)

    def solve(order):
        """`order` has the formula's number for each of the matrix's unknowns."""
        whole = small.dense()[np.ix_(order.ravel(), order.ravel())]
        matrix = as_petsc(whole)
        if kind == "nest":
            fields = [np.flatnonzero(order.ravel() // 35 == field).astype(PETSc.IntType) for field in range(2)]
            sets = [PETSc.IS().createGeneral(each, PETSc.COMM_SELF) for each in fields]
            blocks = [[as_petsc(whole[np.ix_(rows, columns)]) for columns in fields] for rows in fields]
            matrix = PETSc.Mat().createNest(blocks, sets, sets, PETSc.COMM_SELF)
        ksp = small.ksp({"ksp_type": "fgmres", "ksp_rtol": 1e-9})
        ksp.setOperators(matrix, small.system.matrix)
        return small.solve(ksp), ksp.its

    residual, iterations = solve(by_node)
    assert residual < 1e-8 and iterations <= 21
    with pytest.raises(PETSc.Error) as caught:
        solve(by_field)
    assert "in the order (field, time, node)" in str(caught.value.__cause__)


@pytest.mark.parallel(2)
def test_members_of_an_ensemble_share_a_callers_system_and_its_transposes():
    small, ensemble = windy(steps=70), Ensemble(COMM_WORLD, 1)
    M, K = (PETSc.Mat().createAIJ(each.shape, csr=_csr(each), comm=ensemble.comm) for each in (small.M, small.K))
    shared = fem_ocp.OptimalitySystem(M, K, 1e-3, 1, 70, ensemble=ensemble)
    assert shared.matrix.comm.size == 2
    for name, tolerance in (("RBD", 1e-10), ("Multigrid", 1e-4)):
        answers = []
        for system in (shared, small.system):
            ksp = PETSc.KSP().create(system.matrix.comm)
            ksp.setOperators(system.matrix)
            ksp.setTolerances(rtol=1e-11)
            ksp.pc.setType("python")
            ksp.pc.setPythonType(f"fem_ocp.{name}PC")
            b = system.pack(*small.rhs)
            ksp.solve(b, x := b.duplicate())
            assert_is_transpose(ksp.pc.apply, ksp.pc.applyTranspose, system.matrix, tolerance)
            answers.append(np.array(system.unpack(x)))
        np.testing.assert_allclose(*answers, atol=1e-8 * abs(answers[1]).max())
    K.scale(1 + ensemble.ensemble_comm.rank)
    with pytest.raises(ValueError, match="members of ensemble differ in K"):
        fem_ocp.OptimalitySystem(M, K, 1e-3, 1, 70, ensemble=ensemble)


def _csr(matrix):
    matrix = scipy.sparse.csr_array(matrix)
    return matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data


def test_help_lists_the_options_of_the_manual():
    script = """
from firedrake import *
import fem_ocp
problem = fem_ocp.ControlProblem(FunctionSpace(UnitIntervalMesh(4), "CG", 1), 1, gamma=1, final_time=1, steps=2, bcs=[])
for name in ("RBD", "Multigrid"):
    problem.solve({"pc_python_type": f"fem_ocp.{name}PC"})
"""
    listed = subprocess.run([sys.executable, "-c", script, "-help"], capture_output=True, text=True, check=True).stdout
    names = [f"rbd_{name}" for name in ("epsilon", "time", "blocks", "sweeps", "precision")]
    for name in [*names, "multigrid_sweeps", "multigrid_cycles", "multigrid_coarsest_rows", "ocp_monitor"]:
        assert listed.count(f"  -fem_ocp_{name} ") + listed.count(f"  -fem_ocp_{name}:") == 1, name
        assert f"`{name}`" in (ROOT / "docs" / "options.md").read_text()


@PRECONDITIONERS
def test_view_says_what_hypre_does(chosen, capfd):
    solved(general(), chosen | {"ksp_view": None})
    assert "interpolations from Hypre's BoomerAMG (coarsen_type HMIS" in capfd.readouterr().out


def test_kernels_follow_firedrakes_quadrature_degree(monkeypatch):
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    v, x = TestFunction(V), SpatialCoordinate(V.mesh())[0]

    def state(measure):
        rod = {"final_time": 1, "steps": 2, "bcs": [], "initial_state": 3 * x, "capacity": 1}
        problem = discrete_problem(V, **rod, nonlinear_form=lambda y: y**5 * v * measure)
        return problem.simulate().state[2].dat.data_ro

    exact, rough = state(dx), state(dx(degree=2))
    assert rough != pytest.approx(exact, rel=3e-6)
    for name in ("quadrature_degree", "max_quadrature_degree"):
        with monkeypatch.context() as patch:
            patch.setitem(parameters["form_compiler"], name, 2)
            assert state(dx) == pytest.approx(rough, rel=1e-7)


@pytest.mark.parametrize(
    "has_walls, bounds, most", [(False, None, 16), (True, None, 13), (False, (-0.5, 1.5), 45), (True, (-0.5, 1.5), 17)]
)
def test_wind_at_a_cell_peclet_number_of_one(has_walls, bounds, most):
    V = FunctionSpace(UnitSquareMesh(20, 20), "CG", 1)
    x, y, v = SpatialCoordinate(V.mesh())[0], TrialFunction(V), TestFunction(V)
    arguments = dict(V=V, target=lambda t: sin(pi * t) * x, gamma=1e-2, final_time=1, steps=12, control_bounds=bounds)
    arguments |= {"bcs": DirichletBC(V, 0, "on_boundary") if has_walls else [], "form": 38 * y.dx(0) * v * dx}
    solution = solved(arguments)
    assert solution.iterations <= most
    if bounds is None:
        assert_matches_direct_solve(solution, arguments)
