"""OptimalitySystem and the preconditioners, with a caller's own matrices and KSP."""

import numpy as np
import petsctools
import pytest
from hypothesis import given
from hypothesis import strategies as st
from paper_examples import as_petsc
from paper_spectra import dense, preconditioner
from petsc4py import PETSc
from small_systems import on_a_grid, small_systems

import fem_ocp


@given(small_systems(symmetric=False, most_steps=40))
def test_the_product_is_the_papers_matrix(small):
    x = small.system.pack(*small.rhs)
    np.testing.assert_array_equal(small.system.unpack(x), small.rhs)
    expected = small.dense() @ small.rhs.ravel()
    np.testing.assert_allclose(
        np.ravel(small.system.unpack(small.system.matrix @ x)), expected, atol=1e-13 * abs(expected).max()
    )


@given(small_systems(symmetric=False), st.sampled_from([0.0, 0.01, 0.5, 1.0]), st.sampled_from(["rbd", "presb"]))
def test_with_exact_blocks_the_preconditioners_are_their_formulas(small, epsilon, name):
    mass, heat = small.blocks(epsilon)
    S = np.linalg.inv(heat + mass)
    expected = np.block([[S.T, -S], [S.T, S]])
    if name == "presb":
        h = np.hstack([S, -S])
        p = S.T @ (np.eye(*h.shape) - mass @ h)
        expected = np.vstack([h + p, p])
    options = {"block_pc_type": "lu"} | ({"epsilon": epsilon} if epsilon else {"time": "sequential"})
    actual = dense(
        small.system, preconditioner(small.system, {"pc_python_type": f"fem_ocp.{name.upper()}PC", name: options})
    )
    np.testing.assert_allclose(actual, expected, atol=1e-10 * abs(expected).max())


@given(small_systems(symmetric=False, most_steps=300))
def test_the_compiled_transform_tends_to_time_stepping_with_epsilon(small):
    # So few rows are solved directly, which leaves the transform.
    x = small.system.pack(*small.rhs)
    batched, stepped = x.duplicate(), x.duplicate()
    preconditioner(small.system, {"rbd_epsilon": 1e-6, "rbd_precision": "double"})(x, batched)
    preconditioner(small.system, {"rbd_time": "sequential", "rbd_block_pc_type": "lu"})(x, stepped)
    assert (batched - stepped).norm() <= 1e-4 * stepped.norm()


def test_view_and_log_events_tell_the_story(tmp_path):
    small, path = on_a_grid(), str(tmp_path / "view.txt")
    PETSc.Log.begin()
    before = PETSc.Log.Event("OCPBlocks").getPerfInfo()["count"]
    ksp = small.ksp({"ksp_type": "fgmres"})
    small.solve(ksp)
    viewer = PETSc.Viewer().createASCII(path, comm=PETSc.COMM_SELF)
    ksp.view(viewer)
    viewer.destroy()
    text = open(path).read()
    assert "epsilon: 0.0125" in text and "batched blocks" in text and "361 rows x 39 levels" in text
    assert PETSc.Log.Event("OCPBlocks").getPerfInfo()["count"] - before == 2 * ksp.getIterationNumber()


def test_a_foreign_matrix_is_refused():
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOperators(as_petsc(np.eye(3)))
    petsctools.set_from_options(ksp, {"pc_type": "python", "pc_python_type": "fem_ocp.RBDPC"}, "foreign_")
    with pytest.raises((TypeError, PETSc.Error)) as caught:
        ksp.setUp()
    assert "OptimalitySystem" in str(caught.value.__cause__ or caught.value)


@pytest.mark.parametrize(
    "M, K, message",
    [
        (np.eye(3), np.eye(2), "M has 3 rows and K has 2"),
        (np.eye(2, 3), np.eye(2), "square"),
        (np.diag([1.0, 0]), np.eye(2), "M must be positive definite"),
        (np.eye(2), -np.eye(2), "K has a negative diagonal"),
        (np.array([[1, 0.5], [0, 1]]), np.eye(2), "M is not symmetric"),
        (np.eye(2), np.diag([1, np.nan]), "K has entries that are NaN"),
    ],
)
def test_bad_matrices_are_named(M, K, message):
    with pytest.raises(ValueError, match=message):
        fem_ocp.OptimalitySystem(as_petsc(M), as_petsc(K), 1.0, 1.0, 4)


def test_pack_names_a_wrong_array():
    small = on_a_grid(3, 4)
    with pytest.raises(ValueError, match=r"bottom has shape \(4, 3\)"):
        small.system.pack(small.rhs[0], small.rhs[1].T)
    with pytest.raises(ValueError, match="top has entries that are NaN"):
        small.system.pack(small.rhs[0] * np.nan, small.rhs[1])
