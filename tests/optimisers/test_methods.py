"""The optimisers' parts on random arrays, against dense linear algebra and SciPy."""

import numpy as np
import piqp
import pytest
import scipy.optimize
import scipy.sparse as sparse
from hypothesis import given
from hypothesis import strategies as st

from fem_ocp.common.stages import Change, StageLayout, Stages
from fem_ocp.optimisers.conjugate_gradients import conjugate_gradients
from fem_ocp.optimisers.covariance import covariance
from fem_ocp.optimisers.program import solution_error
from fem_ocp.optimisers.riccati import Riccati
from fem_ocp.optimisers.trust_region import QuadraticModel

generators = st.integers(0, 10_000).map(np.random.default_rng)


def positive_definite(random, size):
    root = random.normal(size=(size, size))
    return root @ root.T + 0.1 * np.eye(size)


def random_stages(random, is_periodic):
    layout = StageLayout(*random.integers(1, 4, 3))
    dynamics = 0.3 * random.normal(size=(random.integers(2, 6), layout.states, layout.size))
    return Stages(layout, dynamics, np.zeros(layout.states, int), is_periodic)


@given(generators)
def test_conjugate_gradients_end_at_the_minimum_or_on_the_regions_edge(random):
    hessian, metric, gradient = positive_definite(random, 8), positive_definite(random, 8), random.normal(size=8)
    operators = hessian.__matmul__, lambda residual: np.linalg.solve(metric, residual)
    free = conjugate_gradients(*operators, gradient, 1e-12)
    assert free.step == pytest.approx(-np.linalg.solve(hessian, gradient), abs=1e-8) and not free.is_cut
    cut = conjugate_gradients(*operators, gradient, 1e-12, free.length / 2)
    assert np.sqrt(cut.step @ metric @ cut.step) == pytest.approx(free.length / 2) and cut.is_cut


@given(generators)
def test_a_trust_region_step_is_slsqps_for_its_own_length(random):
    gradient, hessian = random.normal(size=4), positive_definite(random, 4)
    box = -random.uniform(0, 1, 4), random.uniform(0, 1, 4)
    model, radius = QuadraticModel(gradient, hessian, *box), random.uniform(0.05, 2)
    step = model.step(radius)
    within = {"type": "ineq", "fun": lambda other: step @ step - other @ other}
    best = scipy.optimize.minimize(
        lambda other: -model.decrease(other), 0 * step, bounds=np.transpose(box), constraints=within, tol=1e-12
    )
    assert np.linalg.norm(step) <= radius and model.decrease(step) == pytest.approx(-best.fun, rel=1e-5)


@given(generators, st.booleans())
def test_the_stages_gradient_is_the_transpose_of_their_response(random, is_periodic):
    stages = random_stages(random, is_periodic)
    layout = stages.layout
    change = Change(random.normal(size=layout.constants), random.normal(size=(stages.count, layout.actuators)))
    loads = random.normal(size=(stages.count, layout.size))
    assert stages.gradient(loads).dot(change) == pytest.approx(np.vdot(loads, stages.response(change)))


@given(generators)
def test_riccatis_recursion_inverts_the_hessian(random):
    stages = random_stages(random, False)
    hessian = np.array([positive_definite(random, stages.layout.size) for _ in range(stages.count)])
    change = Change(np.zeros(stages.layout.constants), random.normal(size=(stages.count, stages.layout.actuators)))
    action = stages.hessian_action(hessian, change).amplitudes
    assert Riccati(stages, hessian).solve(action) == pytest.approx(change.amplitudes, abs=1e-7)


@given(generators)
def test_the_covariance_is_infinite_just_for_numbers_that_act_only_together(random):
    jacobian = random.normal(size=(9, 3)) * 10.0 ** random.integers(-6, 6, 3)
    expected = np.linalg.pinv(jacobian / jacobian.std(axis=0)) / jacobian.std(axis=0)[:, None]
    assert covariance(jacobian.T @ jacobian, None) == pytest.approx(expected @ expected.T, rel=1e-6, abs=0)
    twins = np.column_stack([jacobian, 7 * jacobian[:, 2]])
    variances = covariance(twins.T @ twins, None).diagonal()
    assert variances == pytest.approx([*(expected**2).sum(axis=1)[:2], np.inf, np.inf], rel=1e-6, abs=0)


@pytest.mark.parametrize("total, is_solvable", [(1.0, True), (3.0, False)])
def test_a_program_whose_constraints_piqp_has_not_met_has_an_infinite_error(total, is_solvable):
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-11
    equation = sparse.csc_array(np.ones((1, 2))), np.array([total])
    solver.setup(sparse.eye_array(2, format="csc"), np.zeros(2), *equation, None, None, None, np.zeros(2), np.ones(2))
    solver.solve()
    assert solution_error(solver) < 1e-7 if is_solvable else solution_error(solver) == np.inf
