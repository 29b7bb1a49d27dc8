"""Assembly of all times in one pass gives what Firedrake's gives step by step."""

import numpy as np
import pytest
from firedrake import *
from problems import DISC, LEFT, RIGHT, assert_same_fields, difference, general, solved, unstructured

from fem_ocp.problem.assembly import sweeps
from fem_ocp.problem.assembly.entries import EntryAssembler
from fem_ocp.problem.assembly.evaluators import NumberAssembler, VectorAssembler
from fem_ocp.problem.terms import derivatives


def check_forms(mesh):
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    y, wind, c = Function(V), Function(VectorFunctionSpace(mesh, "CG", 1)), Constant([0.0, 0.0])
    u, v, steady = TrialFunction(V), TestFunction(V), Function(FunctionSpace(mesh, "DG", 0)).interpolate(x[0])
    random, count = np.random.default_rng(mesh.comm.rank), 37
    varying = {each: random.normal(size=(each.dat.data_ro.size, count)) for each in (y, wind)}
    varying[c], weights = np.array([np.linspace(0, 1, count), np.full(count, 2)]), np.linspace(1, 2, count)
    law = conditional(y > c[0], exp(y), c[1]) * steady
    linear = law * v * dx(degree=2) + y**2 * v * ds(1) + avg(y) * avg(v) * dS
    assemblers = [
        VectorAssembler(V, linear),
        NumberAssembler((y - c[0] * x[0]) ** 2 * dx, mesh.comm),
        EntryAssembler(V, (law * u + dot(wind, grad(u))) * v * dx(degree=2)),
    ]
    for assembler in assemblers:
        expected = assembler._step_by_step(varying, weights, float)
        assembler._step_by_step = None
        assert difference(assembler.over_time(varying, weights), expected) < 1e-13
    assert difference(assemblers[0].over_time(varying, weights)[:, -1], 2 * assemble(linear).dat.data_ro) < 1e-13


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_cells_and_facets_on_two_threads(cell, monkeypatch):
    monkeypatch.setattr(sweeps, "SMALLEST", 0)
    monkeypatch.setattr(sweeps, "shares", lambda *_: 2)
    check_forms(
        UnitCubeMesh(2, 2, 2) if cell == "tetrahedron" else UnitSquareMesh(4, 3, quadrilateral=cell != "triangle")
    )


@pytest.mark.parallel(2)
def test_on_two_ranks(monkeypatch):
    monkeypatch.setattr(sweeps, "SMALLEST", 0)
    check_forms(UnitSquareMesh(4, 3))


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
def test_a_whole_solve_with_lumped_derivatives(scheme, monkeypatch):
    arguments = general(unstructured("square", 1), scheme=scheme, steps=70, gamma=1e-2)
    V = arguments["V"]
    arguments |= {
        "bcs": lambda t: DirichletBC(V, t, LEFT),
        "diffusivity": lambda t: 1 + t,
        "nonlinear_form": lambda y, t: t / 99 * y**3 * TestFunction(V) * (dx + ds(RIGHT)),
        "state_cost": lambda y, t: y**4 / 9 * dx(DISC),
    }
    monkeypatch.setattr(sweeps, "SMALLEST", np.inf)
    expected = solved(arguments)
    monkeypatch.setattr(sweeps, "SMALLEST", 0)
    monkeypatch.setattr(derivatives, "EntrySeries", None)
    ours = solved(arguments)
    assert_same_fields(ours, expected)
    assert ours.objective == pytest.approx(expected.objective, rel=1e-8)
    assert ours.iterations <= expected.iterations + 2
