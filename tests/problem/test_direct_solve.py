"""The plain problem against a direct solve, and against firedrake.adjoint."""

import itertools
from functools import cache

import numpy as np
import pytest
import taped
from firedrake import *
from problems import MULTIGRID, PRESB, RBD, general, nodal, solved, unstructured
from reference import Reference, assert_matches_direct_solve

SOLVERS = {
    "batched": {},
    "double": {"precision": "double"},
    "ksp": {"blocks": "ksp"},
    "exact": {"block_pc_type": "lu"},
    "sequential": {"time": "sequential"},
    "cholesky": {"time": "sequential", "block_pc_type": "cholesky"},
}


@cache
def reference(gamma):
    return Reference(**general(gamma=gamma))


@pytest.mark.parametrize("gamma", [1e-10, 1e-7, 1e-4, 1e-1, 1e2])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["rbd", "presb"])
def test_every_solver_gives_every_field_five_digits(name, solver, gamma):
    parameters = {"pc_python_type": f"fem_ocp.{name.upper()}PC"}
    parameters |= {f"{name}_{option}": value for option, value in SOLVERS[solver].items()}
    assert_matches_direct_solve(solved(general(gamma=gamma), parameters), reference(gamma))


@pytest.mark.parametrize("parameters", [RBD, PRESB, MULTIGRID], ids=["rbd", "presb", "multigrid"])
@pytest.mark.parametrize("gamma", [1e-10, 1e-6, 1e2])
def test_a_target_that_can_be_reached_leaves_a_tiny_adjoint_with_its_digits(gamma, parameters):
    arguments = general(gamma=gamma, initial_state=0)
    x = SpatialCoordinate(arguments["V"].mesh())
    shape = Function(arguments["V"]).interpolate(x[0] * cos(x[1]))
    arguments |= {"target": lambda t: t * shape, "bcs": DirichletBC(arguments["V"], 0, 1)}
    assert_matches_direct_solve(solved(arguments, parameters), arguments)


@pytest.mark.parametrize(
    "make, degree",
    [
        (lambda: UnitIntervalMesh(50), 1),
        (lambda: UnitIntervalMesh(12), 4),
        (unstructured, 2),
        (lambda: UnitSquareMesh(3, 3), 3),
        (lambda: UnitSquareMesh(5, 5, quadrilateral=True), 2),
        (lambda: unstructured("cube"), 1),
        (lambda: UnitCubeMesh(4, 4, 4, hexahedral=True), 1),
        (lambda: ExtrudedMesh(UnitSquareMesh(3, 3), 3), 1),
    ],
    ids=["interval", "interval-4", "triangle-2", "triangle-3", "quadrilateral-2", "tetrahedron", "hexahedron", "prism"],
)
def test_cells_and_degrees(make, degree):
    arguments = general(make(), degree, steps=4)
    assert_matches_direct_solve(solved(arguments), arguments)


@pytest.mark.parametrize("where", ["nowhere", "two sides", "everywhere"])
def test_dirichlet_values_on_any_part_of_the_boundary(where):
    V = general()["V"]
    bcs = {
        "nowhere": [],
        "two sides": [DirichletBC(V, 1, 1), DirichletBC(V, -2, 4)],
        "everywhere": DirichletBC(V, 3, "on_boundary"),
    }[where]
    assert_matches_direct_solve(solved(general(bcs=bcs)), general(bcs=bcs))


def test_tensor_diffusivity():
    x = SpatialCoordinate(unstructured())
    arguments = general(diffusivity=as_matrix([[1 + x[0], 0.4], [0.4, 0.3]]))
    assert_matches_direct_solve(solved(arguments), arguments)


@pytest.mark.parametrize(
    "steps, blocks", [*itertools.product([2, 3, 17, 34, 98, 211], ["batched", "ksp"]), (4096, "batched"), (600, "ksp")]
)
def test_any_number_of_steps(steps, blocks):
    arguments = general(UnitIntervalMesh(6), steps=steps, target=1, source=2)
    solution = solved(arguments, {"rbd_blocks": blocks})
    assert len(solution.state) == len(solution.adjoint) == len(solution.control) == steps + 1
    np.testing.assert_allclose(solution.times, 0.7 * np.arange(steps + 1) / steps)
    assert_matches_direct_solve(solution, arguments)


def test_the_objective_is_that_of_a_simulation_with_the_control():
    solution, direct = solved(general()), reference(1e-3)
    assert solution.objective == pytest.approx(direct.objective(direct.step_controls(solution)), rel=1e-7)
    assert len(solution.residuals) == solution.iterations + 1
    assert solution.residuals[-1] <= 1e-8 * solution.residuals[0]


def test_the_gradient_from_firedrake_adjoint_vanishes():
    x = SpatialCoordinate(unstructured())
    arguments = general(target=lambda t: sin(4 * t) * x[0] * (1 - x[1]))
    solution, functional = solved(arguments), taped.reduced_functional(**arguments)
    control = nodal(solution.control)[1:-1]
    value, at_answer = taped.value_and_gradient(functional, arguments["V"], control)
    _, nearby = taped.value_and_gradient(functional, arguments["V"], 1.01 * control)
    assert value == pytest.approx(solution.objective, rel=1e-7)
    assert abs(at_answer).max() <= 1e-4 * abs(nearby).max()
