"""Seeded random mixtures of all linear arguments, at default settings, against a direct solve."""

import numpy as np
import pytest
from firedrake import *
from problems import BOTTOM, DISC, LEFT, PLATE, RBD, RIGHT, RIM, TOP, difference, general, nodal, solved, unstructured
from reference import Reference, assert_matches_direct_solve

pytestmark = pytest.mark.filterwarnings("error:The control")
SCHEMES = ["backward-euler", "backward-euler-full", "crank-nicolson"]


def mixture(seed, refinements):
    random, arguments = np.random.default_rng(seed), general(unstructured("square", refinements))
    V = arguments["V"]
    x, u, v = SpatialCoordinate(V.mesh()), TrialFunction(V), TestFunction(V)
    steps, a = int(random.integers(2, 12 if refinements else 6)), Constant(10 ** random.uniform(-1.7, 0.5))
    wind = Constant(random.uniform(-8, 8, 2) * float(a))
    graded = np.cumsum(np.append(0, np.geomspace(1, 10 ** random.uniform(-3, 3), steps)))
    choices = [
        [{"steps": steps}, {"steps": steps}, {"times": graded / graded[-1], "steps": None, "final_time": None}],
        [{"scheme": scheme} for scheme in SCHEMES],
        [{"gamma": 10 ** random.uniform(-7, 0)}],
        [{"diffusivity": a * (1 + x[0])}] * 2 + [{"diffusivity": lambda t: a * conditional(x[0] < t, 10.0, 1.0)}],
        [{}, {}, *({"control_measure": each} for each in (dx(DISC), ds(TOP), dS(RIM), (1 + x[0]) * dx))],
        [{}, {}, *({"target_measure": each} for each in (dx(DISC), dx(PLATE), ds(BOTTOM), ds(RIGHT)))],
        [{}, {}, {"terminal_target": x[1], "terminal_weight": 3}, {"terminal_target": x[1], "target": None}],
        [{}, {"capacity": 0.2 + x[1]}],
        [{}, {"form": dot(wind, grad(u)) * v * dx}, {"form": lambda t: (1 + 5 * t) * u * v * ds(RIGHT)}],
        [{}, {"load": lambda t: t * v * ds(RIGHT)}],
        [{}, {"bcs": []}, {"bcs": lambda t: DirichletBC(V, t * x[1], LEFT)}],
    ]
    for options in choices:
        arguments |= options[random.integers(len(options))]
    return arguments, random


@pytest.mark.parametrize("seed", range(30))
def test_without_bounds(seed):
    arguments, _ = mixture(seed, 1)
    solution, reference = solved(arguments), Reference(**arguments)
    assert_matches_direct_solve(solution, reference)
    assert solution.objective == pytest.approx(reference.objective(reference.step_controls(solution)), rel=1e-5)


@pytest.mark.parametrize("seed", range(100, 120))
def test_with_bounds(seed):
    arguments, random = mixture(seed, 0)
    size = abs(nodal(solved(arguments).control)[1:]).max() * 10 ** random.uniform(-1.5, -0.3)
    arguments["control_bounds"] = [(-size, size), (0, None), (-size, lambda t: size * (0.2 + t))][seed % 3]
    solution, reference = solved(arguments), Reference(**arguments)
    steps, optimum = reference.step_controls(solution, averaged=reference.theta < 1), reference.bounded_optimum()
    assert abs(steps - optimum)[: reference.paid].max() <= 1e-5 * abs(optimum).max()
    assert difference(nodal(solution.state), reference.simulate(steps)) < 1e-5


def test_the_full_scheme_runs_under_rbd(capfd):
    arguments = general(scheme="backward-euler-full")
    solution = solved(arguments, RBD | {"ksp_view": None})
    assert_matches_direct_solve(solution, arguments)
    assert "batched blocks" in capfd.readouterr().out
    reference = Reference(**arguments)
    assert reference.paid == reference.tracked == 6 and reference.projected_gradient(nodal(solution.control)[1:]) < 1e-4


@pytest.mark.parametrize("scheme", SCHEMES)
def test_graded_steps_and_varying_coefficients_minimise_the_stated_objective(scheme):
    V = general()["V"]
    upwind = TestFunction(V) + CellDiameter(V.mesh()) / 8 * TestFunction(V).dx(0)
    arguments = general(scheme=scheme, steps=None, final_time=None, times=[0, *np.geomspace(1e-3, 1, 5)])
    arguments |= {
        "diffusivity": lambda t: 0.1 + t,
        "form": lambda t: 3 * t * TrialFunction(V).dx(0) * upwind * dx,
    }
    solution, reference = solved(arguments), Reference(**arguments)
    assert_matches_direct_solve(solution, reference)
    assert solution.times.tolist() == arguments["times"]
    controls = reference.step_controls(solution)
    assert reference.projected_gradient(controls) < 1e-4 < 1e-3 < reference.projected_gradient(1.01 * controls)


@pytest.mark.parametrize("times", [[0, 1], [0.1, 0.2, 0.3], [0, 0.2, 0.2, 1], [0, 1, np.inf], 5])
def test_bad_times_are_named(times):
    with pytest.raises((ValueError, TypeError), match="times must"):
        solved(general(times=times, steps=None, final_time=None))
