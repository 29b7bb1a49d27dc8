"""Orders of convergence in L², on unstructured meshes, against exact solutions."""

import meshing
import numpy as np
import pytest
from firedrake import *
from problems import RIGHT, solved, unstructured

from fem_ocp import read_mesh


def rate(field, t):
    time = variable(t)
    return diff(field(time), time)


def manufactured(V, y, p, a, gamma, steps, discrete_in_time):
    """Return the arguments for which y(t) and p(t) solve the problem, or its equations discretised in time alone."""
    tau = Constant(1 / steps)

    def source(t):
        change = (y(t) - y(t - tau)) / tau if discrete_in_time else rate(y, t)
        return change - div(a * grad(y(t))) - p(t) / gamma

    def target(t):
        change = (p(t + tau) - p(t)) / tau if discrete_in_time else rate(p, t)
        return -change - div(a * grad(p(t))) + y(t)

    arguments = dict(V=V, target=target, gamma=gamma, final_time=1, steps=steps, diffusivity=a, source=source)
    return arguments | dict(initial_state=y(Constant(0)), bcs=DirichletBC(V, 0, "on_boundary"))


def errors(solution, y, p, gamma):
    """Return the largest errors over time, in state, adjoint and control."""
    t, approximate = Constant(0), Function(solution.state[0].function_space())
    found = []
    for series, exact in ((solution.state, y(t)), (solution.adjoint, p(t)), (solution.control, p(t) / gamma)):
        square, squares = (approximate - exact) ** 2 * dx(degree=6), []
        for time, function in zip(solution.times, series, strict=True):
            t.assign(time)
            approximate.assign(function)
            squares.append(assemble(square))
        found.append(max(squares) ** 0.5)
    return np.array(found)


def waves(x):
    return product([sin(pi * coordinate) for coordinate in x])


def order_in_h(example, meshes, degree, steps=3):
    found = []
    for mesh in meshes:
        V = FunctionSpace(mesh, "CG", degree)
        y, p, a, gamma = example(SpatialCoordinate(V.mesh()))
        found.append(errors(solved(manufactured(V, y, p, a, gamma, steps, True)), y, p, gamma))
    return (
        np.log(found[0] / found[1]) / np.log(meshes[1].num_cells() / meshes[0].num_cells()) * mesh.geometric_dimension
    )


def first_of_the_paper(x):
    return lambda t: exp(-t) * waves(x), lambda t: Constant(0) * t * waves(x), Constant(1), Constant(1e-2)


def second_of_the_paper(x):
    gamma, bubble = Constant(1e-2), x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    return lambda t: exp(-t) * bubble, lambda t: gamma * sin(pi * t) * waves(x), 1e-5 * sin(pi * x[0] * x[1]), gamma


def all_of_size_one(x):
    return (
        lambda t: (1 + sin(2 * t)) * waves(x),
        lambda t: cos(pi * t / 2) * (1 + x[0]) * waves(x),
        0.2 + 0.2 * x[0] * x[1],
        Constant(0.5),
    )


@pytest.mark.parametrize("example", [first_of_the_paper, second_of_the_paper])
def test_the_examples_of_the_paper_converge(example):
    assert (order_in_h(example, [unstructured("square", level) for level in (1, 2)], 1) > 1.85).all()


@pytest.mark.parametrize("dimension, nodes", [(2, (300, 2000)), (3, (300, 3000))])
@pytest.mark.parametrize("degree", [1, 2])
def test_order_in_h(dimension, degree, nodes):
    # Each is meshed anew: refining tetrahedra again and again spoils their shapes.
    meshes = [read_mesh(meshing.unit_box(dimension, count // degree)) for count in nodes]
    np.testing.assert_allclose(order_in_h(all_of_size_one, meshes, degree, steps=2), degree + 1, atol=0.2)


def quadratic_in_space(mesh):
    """Degree 2 holds these exactly, so that all error is the time step's."""
    x = SpatialCoordinate(mesh)
    shape = 4 * x[0] * (1 - x[0])
    return lambda t: (1 + sin(2 * t)) * shape, lambda t: cos(pi * t / 2) * shape, 0.2 + 0.2 * x[0] * x[1], Constant(0.5)


@pytest.mark.parametrize("name", ["square", "cube"])
@pytest.mark.parametrize("scheme, order", [("backward-euler", 1), ("crank-nicolson", 2)])
def test_order_in_tau(name, scheme, order):
    V = FunctionSpace(unstructured(name), "CG", 2)
    y, p, a, gamma = quadratic_in_space(V.mesh())
    changes = {"scheme": scheme, "bcs": DirichletBC(V, 0, (1, 2))}
    coarse, fine = (errors(solved(manufactured(V, y, p, a, gamma, n, False) | changes), y, p, gamma) for n in (24, 48))
    np.testing.assert_allclose(np.log2(coarse / fine), order, atol=0.1)


def errors_with_every_term(level, steps):
    mesh = unstructured("square", level)
    V, x, n = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), FacetNormal(mesh)
    u, v = TrialFunction(V), TestFunction(V)
    a, c, reaction, robin, gamma = 0.5 + x[0] * x[1], 1 + x[1], 2 + x[0], 3, Constant(0.5)
    wind = as_vector([2 * (1 - x[0]), 1 + x[0]])

    def y(t):
        return sin(1 + t + x[0]) * cos(x[1] - t)

    def p(t):
        # It meets the adjoint's Robin condition by vanishing on the right with its gradient.
        return 8 * cos(pi * t / 2) * x[0] * (1 - x[0]) ** 2 * sin(pi * x[1])

    def symmetric_part(w):
        return -div(a * grad(w)) + reaction * w

    arguments = dict(V=V, gamma=gamma, final_time=1, steps=steps, scheme="crank-nicolson", diffusivity=a, capacity=c)
    arguments |= dict(
        initial_state=y(Constant(0)),
        form=(reaction * u + dot(wind, grad(u))) * v * dx + robin * u * v * ds(RIGHT),
        source=lambda t: c * rate(y, t) + symmetric_part(y(t)) + dot(wind, grad(y(t))) - p(t) / gamma,
        target=lambda t: -c * rate(p, t) + symmetric_part(p(t)) - div(wind * p(t)) + y(t),
        load=lambda t: (a * dot(grad(y(t)), n) + robin * y(t)) * v * ds(RIGHT),
        bcs=lambda t: DirichletBC(V, y(t), (1, 3, 4)),
    )
    return errors(solved(arguments), y, p, gamma)


def test_capacity_reaction_convection_robin_flux_and_moving_boundary_values_together():
    orders = np.log2(errors_with_every_term(0, 8) / errors_with_every_term(1, 16))
    np.testing.assert_allclose(orders, 2, atol=0.2)
