"""The coarse correction for regions."""

import cases
import numpy as np
from firedrake import ds
from hypothesis import given
from hypothesis import strategies as st
from paper_examples import as_petsc
from problems import RIGHT, general, nodal, solved, unstructured
from reference import assert_matches_direct_solve

import fem_ocp
from fem_ocp.system.operators import Operators
from fem_ocp.preconditioners.reduced_basis import ReducedBasisCorrection
from fem_ocp.preconditioners.reduced_system import ReducedSystem
from fem_ocp.system.schemes import SCHEMES
from fem_ocp.system.matrix import AllAtOnceMatrix


@given(
    st.integers(0, 1000),
    st.integers(1, 5),
    st.integers(2, 9),
    st.sampled_from(list(SCHEMES.values())),
    st.sampled_from([(True, 0.0), (True, 3.0), (False, 3.0)]),
    st.integers(-6, 1),
)
def test_the_reduced_solve_leaves_no_residual_on_its_shapes(seed, shapes, steps, scheme, targets, exponent):
    random, (running, weight) = np.random.default_rng(seed), targets
    first, second, third = random.normal(size=(3, 5, 5))
    capacity, stiffness = first @ first.T + 5 * np.eye(5), second @ second.T + third - third.T
    target, control = (capacity * np.outer(inside, inside) for inside in ([1, 1, 1, 0, 0], [0, 0, 1, 1, 0]))
    operators = Operators.create(*map(as_petsc, (capacity, stiffness, target, control)))
    system = AllAtOnceMatrix(operators, scheme(steps, bool(weight)), 10.0**exponent, 0.7, running, weight)
    basis = np.linalg.qr(random.normal(size=(5, shapes)))[0].T.copy()
    b, x = system.layout.vector(), system.layout.vector()
    b.array[:] = random.normal(size=b.size)

    ReducedSystem(system, basis).solve(b, x)
    residual, fields = b - system.as_petsc() @ x, system.layout.read(x).reshape(5, -1)
    tolerance = 1e-8 * (b.norm() + x.norm())
    np.testing.assert_allclose(basis.T @ basis @ fields, fields, atol=tolerance)
    np.testing.assert_allclose(basis @ system.layout.read(residual).reshape(5, -1), 0, atol=tolerance)
    np.testing.assert_allclose(system.layout.read_border(residual), 0, atol=tolerance)


def test_a_solve_that_learns_is_right_and_can_be_repeated():
    arguments = cases.extended(unstructured("square", 1), 8, "sides that meet") | {"gamma": 1e-6}
    problem = fem_ocp.ControlProblem(**arguments)
    first, second = problem.solve(), problem.solve()
    assert problem._krylov.ksp.pc.getPythonContext()._correction._reduced is not None
    np.testing.assert_array_equal(nodal(first.control), nodal(second.control))
    assert_matches_direct_solve(first, arguments)


def test_a_basis_that_misleads_does_not_stall_the_solve(monkeypatch):
    monkeypatch.setattr(ReducedBasisCorrection, "suits", lambda system: True)
    monkeypatch.setattr("fem_ocp.preconditioners.reduced_basis.MOST_SHAPES", 35)
    arguments = general(unstructured("square", 1), scheme="crank-nicolson", control_measure=ds(RIGHT))
    arguments["terminal_target"] = 1
    assert_matches_direct_solve(solved(arguments, {"ksp_max_it": 200}), arguments)
