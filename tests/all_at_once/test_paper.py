"""The paper's tables, and its theorems on small random matrices."""

import numpy as np
import paper
import paper_examples
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from paper_spectra import preconditioned
from small_systems import small_systems

SOME_ROWS = [case for case in paper.printed_rows() if (case.cells, case.steps) == (32, 32)] + [
    paper.Case(1, "circulant", 1.0, 64, 64),
    paper.Case(2, "sequential", 1.0, 32, 128),
]
norm = np.linalg.norm


@pytest.mark.parametrize("case", SOME_ROWS, ids=lambda case: "-".join(map(str, case)))
def test_the_tables(case):
    ours, (iterations, error, _) = paper_examples.solve(*case), paper.expected(case)
    assert abs(ours.iterations - iterations) <= 1
    assert ours.error == pytest.approx(error, rel=0.01)


def test_the_figures_show_the_bound_and_the_segment():
    for axes in paper.draw_residual_ratios().axes:
        *ratios, bound = (line.get_ydata() for line in axes.lines)
        assert len(ratios) == 6 and all(np.prod(each) <= bound[0] ** len(each) for each in ratios)
    ideal, _, rough = (axes.lines[1].get_xdata() for axes in paper.draw_spectra(4, 6).axes)
    assert abs(ideal - 1).max() < 1e-8 < abs(rough - 1).max()


def normalised(small, epsilon):
    """Return the paper's H̃_ε⁻¹B̃, which is P_ε⁻¹A in the variables W^½Gx."""
    root = np.kron(np.eye(small.levels), scipy.linalg.sqrtm(small.M).real)
    change = np.kron([[1, 1], [-1, 1]], root)
    return change @ preconditioned(small.system, epsilon) @ np.linalg.inv(change)


@settings(max_examples=12)
@given(small_systems())
def test_the_ideal_matrix_is_normal_with_its_spectrum_on_a_segment(small):
    matrix = normalised(small, None)
    np.testing.assert_allclose(matrix @ matrix.T, matrix.T @ matrix, atol=1e-9)
    eigenvalues = np.linalg.eigvals(matrix)
    np.testing.assert_allclose(eigenvalues.real, 1, atol=1e-9)
    assert abs(eigenvalues.imag).max() <= 1 + 1e-9


@settings(max_examples=12)
@given(small_systems(gammas=st.integers(0, 2), most_steps=4), st.floats(0.01, 0.9, allow_subnormal=False))
def test_the_circulant_is_a_small_change_of_low_rank(small, epsilon):
    circulant, rows = normalised(small, epsilon), len(small.M)
    identity, bound = np.eye(len(circulant)), epsilon * small.levels**0.5 / (1 - epsilon)
    change = circulant @ np.linalg.inv(normalised(small, None)) - identity
    assert np.linalg.matrix_rank(change, tol=1e-10) == 2 * rows
    assert abs(np.linalg.eigvals(change)).max() <= epsilon / (1 - epsilon) + 1e-9
    assert norm(change, 2) <= bound + 1e-9
    assert norm(circulant, 2) <= 2**0.5 * (1 + bound)
    assert norm((circulant + circulant.T) / 2 - identity, 2) <= 2 * bound


@settings(max_examples=12)
@given(small_systems(), st.floats(0.02, 0.4, allow_subnormal=False))
def test_gmres_converges_at_the_stated_rate(small, delta):
    root_tau = (small.levels + 1) ** -0.5
    epsilon = delta * root_tau / (delta * root_tau + 2)
    ksp = small.ksp({"ksp_type": "gmres", "ksp_rtol": 1e-10, "rbd_block_pc_type": "lu", "rbd_epsilon": epsilon})
    ksp.setConvergenceHistory()
    small.solve(ksp)
    residuals = ksp.getConvergenceHistory()
    rate = (-(delta**2) + 8 * delta + 2) ** 0.5 / (2 + delta)
    assert (
        residuals <= np.linalg.cond(small.M) ** 0.5 * rate ** np.arange(len(residuals)) * residuals[0] * (1 + 1e-12)
    ).all()
