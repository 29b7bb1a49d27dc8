"""Nonlinear terms, against plain Firedrake, manufactured solutions and published values."""

import re

import numpy as np
import published
import pytest
from firedrake import *
from problems import DISC, RIGHT, TOP, assert_same_fields, discrete_problem, general, nodal, solved, unstructured
from simulation import assert_is_a_minimum

import fem_ocp

SIGMA = 5.67e-8


def nonlinear(name, mesh=None, **changes):
    """Return the arguments of a problem with one kind of nonlinear term."""
    arguments = general(mesh)
    V = arguments["V"]
    x, v = SpatialCoordinate(V.mesh()), TestFunction(V)
    arguments |= {"target": lambda t: x[0] + t * x[1], "initial_state": 0.2 + x[1], "steps": 4}
    steel = {"capacity": 3.6e6, "diffusivity": 4e4, "initial_state": 500, "target": 1200, "final_time": 600, "bcs": []}
    kinds = {
        "cubic": {"nonlinear_form": lambda y, t: 50 * (1 + t) * y**3 * v * dx},
        "bistable": {"nonlinear_form": lambda y, t: 8 * y * (y - 0.5) * (y - 1) * v * dx, "diffusivity": 0.05},
        "radiation": {"nonlinear_form": lambda y, t: SIGMA * (y**4 - 293**4) * v * ds, **steel, "gamma": 1e-8},
        "a(y)": {"nonlinear_form": lambda y, t: 2 * y**2 * inner(grad(y), grad(v)) * dx},
        "Burgers": {"nonlinear_form": lambda y, t: y * y.dx(0) * v * dx, "diffusivity": 0.1},
        "state cost": {"state_cost": lambda y, t: (max_value(1 + t - y, 0) ** 2 + grad(y) ** 2) * dx, "target": None},
        "across facets": {"nonlinear_form": lambda y, t: avg(y**2) * jump(grad(y))[0] * jump(grad(v))[0] / 9 * dS},
    }
    return arguments | kinds[name] | changes


@pytest.mark.parametrize(
    "name, scheme",
    [(name, "backward-euler") for name in ("cubic", "radiation", "a(y)", "Burgers", "state cost", "across facets")]
    + [("bistable", "backward-euler-full")]
    + [(name, "crank-nicolson") for name in ("cubic", "radiation", "state cost")],
)
def test_plain_firedrake_finds_the_same_objective_and_nothing_lower(name, scheme):
    arguments = nonlinear(name, scheme=scheme)
    assert_is_a_minimum(solved(arguments), arguments)


@pytest.mark.parametrize(
    "changes",
    [{"control_bounds": (0, 20)}, {"control_measure": ds(TOP), "target_measure": dx(DISC)}],
    ids=["bounds", "regions"],
)
def test_with_other_arguments(changes):
    arguments = nonlinear("cubic", **changes)
    assert_is_a_minimum(solved(arguments), arguments)


def test_on_an_extruded_mesh():
    arguments = nonlinear("cubic", ExtrudedMesh(UnitIntervalMesh(4), 4))
    assert_is_a_minimum(solved(arguments), arguments)


def test_a_linear_term_gives_the_linear_problems_answer():
    V = general()["V"]
    u, v = TrialFunction(V), TestFunction(V)
    term = lambda y, t: (y.dx(0) + t * y) * v * dx + (y - 3) * v * ds(RIGHT)  # noqa: E731
    assert_same_fields(solved(general(nonlinear_form=term)), solved(general(form=lambda t: term(u, t))))


@pytest.mark.parametrize(
    "name, most", [("cubic", 8), ("radiation", 8), ("bistable", 15), ("a(y)", 15), ("Burgers", 15)]
)
def test_newtons_steps_are_few_at_any_price_and_level_in_h_and_tau(name, most):
    def steps(refinements, count, gamma):
        solution = solved(nonlinear(name, unstructured("square", refinements), steps=count, gamma=gamma))
        return int(re.search(r"in (\d+) Newton steps", str(solution))[1])

    assert max(steps(1, 8, gamma) for gamma in (1, 1e-2, 1e-4, 1e-6, 1e-8)) <= most
    assert steps(2, 32, 1e-4) <= steps(1, 8, 1e-4) + 2


@pytest.mark.parametrize("scheme, order", [("backward-euler-full", 1), ("crank-nicolson", 2)])
@pytest.mark.parametrize("name", ["cubic", "a(y)", "Burgers", "radiation"])
def test_manufactured_solutions(name, scheme, order):
    """y and p are quadratic in x, so that only time is approximated. The data are their residuals in weak form."""
    V = FunctionSpace(UnitIntervalMesh(3), "CG", 2)
    x, v, gamma = SpatialCoordinate(V.mesh())[0], TestFunction(V), 0.1
    term = {
        "cubic": lambda y, v: 5 * y**3 * v * dx,
        "a(y)": lambda y, v: y**2 * y.dx(0) * v.dx(0) * dx,
        "Burgers": lambda y, v: y * y.dx(0) * v * dx,
        "radiation": lambda y, v: y**4 * v * ds,
    }[name]

    def state(t):
        return (1 + x**2) * cos(t) / 2

    def adjoint(t):
        return (1 + x * (1 - x)) * sin(1 - t)

    def load(t):
        rate = -(1 + x**2) * sin(t) / 2
        return ((rate - adjoint(t) / gamma) * v + state(t).dx(0) * v.dx(0)) * dx + term(state(t), v)

    def target(t):
        y, p, g = Function(V).interpolate(state(Constant(t))), adjoint(Constant(t)), Function(V)
        pull = ((1 + x * (1 - x)) * cos(1 - Constant(t)) * v + p.dx(0) * v.dx(0)) * dx + derivative(term(y, p), y, v)
        return g.assign(y + assemble(pull).riesz_representation())

    def error(steps):
        arguments = dict(V=V, target=target, load=load, gamma=gamma, final_time=1, steps=steps, bcs=[], scheme=scheme)
        arguments["diffusivity"] = 1
        solution = solved(arguments | {"initial_state": state(0), "nonlinear_form": lambda y, t: term(y, v)})
        return errornorm(state(Constant(0.5)), solution.state[steps // 2]) + errornorm(
            adjoint(Constant(0.5)), solution.adjoint[steps // 2]
        )

    assert np.log2(error(32) / error(64)) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(
    "variant, values", [("I", {64: 6.5468e-4, 600: 6.533e-4}), ("II", {64: 5.1435e-4, 300: 5.131e-4})]
)
def test_mittelmanns_example(variant, values):
    """The published differences are of first order and ours of second, so the limits are what must agree."""

    def limit(by_cells, order):
        return np.polyfit(1 / np.array(list(by_cells)) ** order, list(by_cells.values()), 1)[1]

    ours = {cells: solved(published.mittelmann(variant, cells)).objective for cells in (64, 128)}
    assert limit(ours, 2) == pytest.approx(limit(values, 1), rel=5e-4)


def test_mittelmanns_example_with_state_bounds():
    """On 64 cells, III is reported 9e-8 above II. Bounds on the steps' means are weaker than that."""
    free, solution = (solved(published.mittelmann(variant, 64)) for variant in ("II", "III"))
    assert 0 < solution.objective - free.objective < 9e-8
    state = nodal(solution.state)
    assert (state[1:] + state[:-1]).max() / 2 == pytest.approx(0.675, abs=1e-6)


@pytest.mark.parametrize("reaction", published.REACTIONS)
def test_the_nonlinear_rol_problems(reaction):
    arguments = published.rol("cold", reaction, scale=4)
    term, form, load = (arguments.pop(name) for name in ("nonlinear_form", "form", "load"))
    solution = solved(arguments | {"nonlinear_form": term, "form": form, "load": load})
    trial = form.arguments()[1]
    assert_is_a_minimum(
        solution, arguments | {"nonlinear_form": lambda y, t: term(y, t) + replace(form, {trial: y}) - load}
    )


def test_a_state_that_blows_up_is_told_with_its_time():
    """y′ = y² − 0.1 from 2 blows up at t = 0.504."""
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    arguments = dict(V=V, gamma=1, final_time=1, steps=200, bcs=[], initial_state=2, control_bounds=(-0.1, 0.1))
    with pytest.raises(ConvergenceError, match="state blows up at t = ") as caught:
        solved(arguments | {"nonlinear_form": lambda y, t: -(y**2) * TestFunction(V) * dx})
    assert float(re.search(r"t = ([\d.]+)", str(caught.value))[1]) == pytest.approx(0.5, abs=0.05)
    with pytest.raises(ConvergenceError, match="does not blow up"):
        solved(nonlinear("cubic"), {"ksp_max_it": 2})


def test_saving_and_resuming(tmp_path):
    problem = discrete_problem(**nonlinear("state cost"))
    solution = problem.solve()
    solution.save(tmp_path / "a.h5")
    loaded = fem_ocp.load_solution(tmp_path / "a.h5")
    assert str(loaded) == str(solution) and "(state cost)" in str(loaded)
    assert " in 1 Newton step," in str(problem.solve(initial_guess=loaded))  # the one that confirms it


@pytest.mark.parametrize(
    "name, value",
    [
        ("nonlinear_form", lambda y, t: y**2 * dx),
        ("nonlinear_form", TestFunction(general()["V"]) * dx),
        ("nonlinear_form", lambda y, t: ln(y - 5) * TestFunction(y.function_space()) * dx),
        ("state_cost", lambda y, t: y**2),
    ],
)
def test_a_bad_term_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        solved(general(**{name: value}))
