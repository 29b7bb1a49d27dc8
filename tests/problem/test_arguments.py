"""Arguments as Firedrake's users write them."""

import numpy as np
import pytest
from firedrake import *
from problems import LEFT, RIGHT, assert_same_fields, discrete_problem, general, solved, unstructured
from reference import assert_matches_direct_solve

import fem_ocp

mesh, V = unstructured(), general()["V"]
x, u, v = SpatialCoordinate(mesh), TrialFunction(V), TestFunction(V)
W = VectorFunctionSpace(mesh, "CG", 1)
w = Function(W).interpolate(as_vector([1 + x[0], 2 + x[1] ** 2]))


def everywhere(value):
    names = ("target", "source", "initial_state", "terminal_target", "diffusivity", "capacity")
    more = {"load": value * v * ds(RIGHT), "form": value * u * v * dx, "control_bounds": (-value, value)}
    return general(
        **dict.fromkeys(names, value),
        **more,
        bcs=DirichletBC(V, abs(value) if isinstance(value, Function) else value, LEFT),
    )


@pytest.mark.parametrize("kind", ["component", "part of a mixed function", "symbolic interpolation"])
def test_a_function_in_any_form_is_the_same_in_every_argument(kind):
    plain, mixed = Function(V).interpolate(w[1]), Function(V * V)
    mixed.sub(1).assign(plain)
    given = {
        "component": w.sub(1),
        "part of a mixed function": mixed.sub(1),
        "symbolic interpolation": interpolate(w[1], V),
    }
    ours, expected = solved(everywhere(given[kind])), solved(everywhere(plain))
    assert_same_fields(ours, expected, 1e-10)
    assert ours.target[1].dat.data_ro == pytest.approx(plain.dat.data_ro)


@pytest.mark.parametrize("space", [W.sub(1), (V * V).sub(1)], ids=["vector", "mixed"])
def test_a_component_as_the_space(space):
    def on(space):
        return general(V=space, bcs=DirichletBC(space, x[1], LEFT), load=x[1] * TestFunction(space) * ds(RIGHT))

    assert_matches_direct_solve(solved(on(space)), on(V))


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
def test_a_form_may_have_its_data_in_it(scheme):
    ours = solved(general(scheme=scheme, form=2 * (u - 20) * v * ds(RIGHT)))
    assert_matches_direct_solve(ours, general(scheme=scheme, form=2 * u * v * ds(RIGHT), load=40 * v * ds(RIGHT)))


def other_elements():
    triangles, squares = UnitSquareMesh(3, 3), UnitSquareMesh(3, 3, quadrilateral=True)
    return {
        "integral": FunctionSpace(triangles, "CG", 2, variant="integral"),
        "Bernstein": FunctionSpace(triangles, "Bernstein", 2),
        "serendipity": FunctionSpace(squares, "S", 2),
        "bubble": FunctionSpace(triangles, FiniteElement("CG", triangle, 1) + FiniteElement("B", triangle, 3)),
    }


@pytest.mark.parametrize("name", other_elements())
def test_elements_without_nodes_take_any_positive_coefficient_but_no_bounds(name):
    space = other_elements()[name]
    a = 0.01 + exp(-40 * (SpatialCoordinate(space.mesh())[0] - 0.3) ** 2)
    arguments = dict(V=space, target=3, initial_state=2, gamma=0.25, final_time=1, steps=2, bcs=[], diffusivity=a)
    # One step of length ½ counts: u = (3 − y)/(2γ) and y = 2 + u/2.
    assert errornorm(Constant(1), solved(arguments).control[1]) < 1e-5
    with pytest.raises(ValueError, match="control_bounds hold at nodes"):
        solved(arguments | {"control_bounds": (1, 2)})
    with pytest.raises(ValueError, match="diffusivity is negative"):
        solved(arguments | {"diffusivity": a - 0.5})


def test_bounds_hold_on_other_elements_with_nodes():
    space = FunctionSpace(ExtrudedMesh(UnitIntervalMesh(3), 2), "CG", 2)
    solution = solved(dict(V=space, target=10, gamma=1e-3, final_time=1, steps=8, bcs=[], control_bounds=(1, 2)))
    assert (solution.control[2].dat.data_ro == 2).all() and solution.objective == pytest.approx(35.5486, rel=1e-5)


def test_a_loaded_solution_is_a_guess_on_the_same_mesh_only(tmp_path):
    solved(general()).save(tmp_path / "a.h5")
    loaded = fem_ocp.load_solution(tmp_path / "a.h5")
    assert discrete_problem(**general()).solve(initial_guess=loaded).iterations == 0
    other = Mesh(Function(mesh.coordinates).assign(2 * mesh.coordinates))
    with pytest.raises(ValueError, match="initial_guess"):
        fem_ocp.ControlProblem(**general(other)).solve(initial_guess=loaded)


def test_a_point_source():
    """Insulated, and with the control priced out, the heat in the plate is what the source has put there."""
    points = FunctionSpace(VertexOnlyMesh(mesh, [[0.3, 0.4]]), "DG", 0)
    load = assemble(interpolate(v, Cofunction(points.dual()).assign(3)))
    arguments = general(load=load, bcs=[], source=0, initial_state=0)
    assert_matches_direct_solve(solved(arguments), arguments)
    state = solved(arguments | {"gamma": 1e12}).state[-1]
    assert assemble(state * dx) == pytest.approx(3 * 0.7)
    assert np.linalg.norm(mesh.coordinates.dat.data_ro[state.dat.data_ro.argmax()] - [0.3, 0.4]) < 0.1


def test_an_axisymmetric_problem_matches_its_solid():
    def solve_on(mesh, r, z, weight, top, side):
        V = FunctionSpace(mesh, "CG", 2)
        return solved(
            dict(
                V=V, target=lambda t: t * (1 + r**2 * z), gamma=1e-2, final_time=1, steps=4, bcs=DirichletBC(V, 0, top),
                capacity=weight, diffusivity=weight / 2, target_measure=weight * dx(mesh),
                control_measure=weight * side,
            )
        )  # fmt: skip

    section, solid = UnitSquareMesh(8, 4), ExtrudedMesh(UnitDiskMesh(3), 4)
    (r, z), X = SpatialCoordinate(section), SpatialCoordinate(solid)
    flat = solve_on(section, r, z, 2 * pi * r, 4, ds(2))
    whole = solve_on(solid, sqrt(X[0] ** 2 + X[1] ** 2), X[2], Constant(1), "top", ds_v(solid))
    assert flat.objective == pytest.approx(whole.objective, rel=5e-3)
    values = [
        PointEvaluator(m, [p]).evaluate(s.state[2])
        for m, p, s in ((section, [0.5, 0.25], flat), (solid, [0.3, 0.4, 0.25], whole))
    ]
    assert values[0] == pytest.approx(values[1], rel=5e-3)


@pytest.mark.parametrize(
    "name, value", [("control_measure", (x[0] - 0.5) * dx), ("target_measure", 0 * x[0] * dx(mesh))]
)
def test_a_weight_must_be_positive(name, value):
    with pytest.raises(ValueError, match=f"{name} has .*weight"):
        solved(general(**{name: value}))
