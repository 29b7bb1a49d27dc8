"""The compiled kernels on any processor, with threads, and when compiling or allocating fails."""

import ctypes

import numpy as np
import pytest
from firedrake import COMM_SELF
from problems import MULTIGRID, general, solved, unstructured
from reference import assert_matches_direct_solve
from small_systems import on_a_grid

from fem_ocp.kernels import building, compiled


def count_and_residual(cells=20):
    small = on_a_grid(cells, 70)
    ksp = small.ksp({"ksp_type": "fgmres", "ksp_rtol": 1e-9, "pc_python_type": "fem_ocp.PRESBPC"})
    residual = small.solve(ksp)
    return ksp.getIterationNumber(), residual


@pytest.mark.parametrize(
    "flags", ["-O1", "-O1 -DVECTOR_BYTES=32", "-O1 -DVECTOR_BYTES=64"], ids=["baseline", "32 bytes", "64 bytes"]
)
def test_the_kernels_are_right_for_any_vector_width(flags, monkeypatch):
    native, _ = count_and_residual()
    monkeypatch.setenv("FEM_OCP_CFLAGS", flags)
    count, residual = count_and_residual()
    assert residual <= 1e-8 and abs(count - native) <= 1
    arguments = general(scheme="crank-nicolson", steps=19, terminal_target=1)
    solution = solved(arguments, {"multigrid_coarsest_rows": 5})
    assert_matches_direct_solve(solution, arguments)
    assert solution.iterations <= 7


def test_threads_change_nothing(monkeypatch):
    monkeypatch.setenv("FEM_OCP_THREADS", "1")
    alone = count_and_residual(90)
    monkeypatch.setenv("FEM_OCP_THREADS", "3")
    assert count_and_residual(90) == alone


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("FEM_OCP_CFLAGS", "-DNOT_LOADED_BEFORE")
    with pytest.raises(RuntimeError, match="no-such-compiler.*set CC"):
        on_a_grid(3, 4)


def test_the_multigrid_on_threads_is_repeatable_and_as_quick_to_converge(monkeypatch):
    arguments = general(unstructured("square", 3), steps=64, diffusivity=0.02)
    monkeypatch.setenv("FEM_OCP_THREADS", "1")
    alone = solved(arguments, MULTIGRID | {"multigrid_cycles": 1})
    monkeypatch.setenv("FEM_OCP_THREADS", "3")
    first, second = (solved(arguments, MULTIGRID | {"multigrid_cycles": 1}) for _ in range(2))
    assert first.residuals.tolist() == second.residuals.tolist() != alone.residuals.tolist()
    assert first.iterations <= alone.iterations + 1 and first.objective == pytest.approx(alone.objective, rel=1e-7)


@pytest.mark.parametrize("kept", [0, 0.6])
def test_a_damaged_library_is_compiled_again(tmp_path, monkeypatch, kept):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    recipe = "fields.c", ("-DREAL=double", "-DHANDLE=int"), "-O0"
    library = building.built_library(*recipe)
    library.write_bytes(library.read_bytes()[: int(kept * library.stat().st_size)])
    assert ctypes.CDLL(str(building.built_library(*recipe))).vector_bytes() >= 16


def test_an_allocation_that_fails_raises():
    with pytest.raises(MemoryError, match="add_squares"):
        compiled.Kernels(np.float64, COMM_SELF).call("add_squares", *[None] * 4, 0, 0, 2**55, None)


@pytest.mark.parametrize("levels", [1, 3, 8, 13, 40])
def test_the_rows_extremes_are_numpys(levels):
    values = np.random.default_rng(levels).normal(size=(5, 2, levels))[:, 1]
    values[3, -1] = np.nan
    found = compiled.Kernels(np.float64, COMM_SELF).extremes(values)
    np.testing.assert_array_equal(found, [values.min(axis=1), values.max(axis=1)])
