"""Bounds on the control, against SciPy's bounded least squares."""

import cases
import numpy as np
import pytest
from firedrake import *
from problems import (
    DISC,
    PLATE,
    TOP,
    assert_same_fields,
    difference,
    discrete_problem,
    general,
    nodal,
    solved,
    unstructured,
)
from reference import Reference


def variations():
    V = general()["V"]
    x, u, v = SpatialCoordinate(V.mesh()), TrialFunction(V), TestFunction(V)
    return {
        "both": {},
        "lower": {"control_bounds": (0, None)},
        "upper": {"control_bounds": (None, 1)},
        "zero is out of bounds": {"control_bounds": (0.5, 3)},
        "in space": {"control_bounds": (-3 * x[0] - 0.1, 1 + x[1])},
        "flux": {"control_measure": ds(TOP), "control_bounds": (-1, 0.3)},
        "terminal alone": {"terminal_target": x[0], "target": None},
        "nearly bang-bang": {"diffusivity": 0.02, "gamma": 1e-6},
        "degree 2": general(UnitSquareMesh(4, 4), 2, steps=4),
        "together": {
            "control_measure": dx(DISC),
            "target_measure": dx(PLATE),
            "terminal_target": x[0],
            "capacity": 1 + x[0],
            "form": dot(as_vector([2, 1]), grad(u)) * v * dx,
            "control_bounds": (-6, 2),
        },
    }


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
@pytest.mark.parametrize("name", variations())
def test_the_optimum_of_an_independent_solver(name, scheme):
    arguments = (
        general(steps=4, control_bounds=(-2, 3), initial_state=0.3, source=0) | variations()[name] | {"scheme": scheme}
    )
    solution, reference = solved(arguments), Reference(**arguments)
    control, nodes = nodal(solution.control), reference.controlled
    assert (control >= reference.lower)[:, nodes].all() and (control <= reference.upper)[:, nodes].all()

    steps, optimum = reference.step_controls(solution, averaged=scheme == "crank-nicolson"), reference.bounded_optimum()
    paid = optimum[: reference.paid, nodes]
    binding = np.isclose(paid, reference.lower[nodes]) | np.isclose(paid, reference.upper[nodes])
    assert 0 < binding.mean() < 1
    assert difference(steps[: reference.paid], optimum[: reference.paid]) < 1e-5
    assert reference.projected_gradient(steps) < 1e-3
    assert difference(nodal(solution.state), reference.simulate(steps)) < 1e-5
    assert solution.objective == pytest.approx(reference.objective(optimum), rel=1e-6)


@pytest.mark.parametrize(
    "changes",
    [{}, {"gamma": 1e-8}, {"bcs": []}, {"steps": 16}, {"scheme": "crank-nicolson"}, {"degree": 2}],
    ids=str,
)
def test_bang_bang_on_a_coarse_mesh_takes_hundreds_of_iterations_and_not_thousands(changes):
    hard = {"steps": 4, "control_bounds": (-2, 3), "initial_state": 0.3, "source": 0, "diffusivity": 0.02}
    arguments = general(**hard | {"gamma": 1e-6} | changes)
    solution, reference = solved(arguments, {"ksp_max_it": 800}), Reference(**arguments)
    steps = reference.step_controls(solution, averaged="scheme" in changes)
    assert difference(steps[: reference.paid], reference.bounded_optimum()[: reference.paid]) < 1e-5


@pytest.mark.parametrize("bounds", [(None, None), (-1e9, 1e9)])
def test_bounds_that_never_bind_change_nothing(bounds):
    assert_same_fields(solved(general(control_bounds=bounds)), solved(general()))


def test_equal_bounds_give_a_simulation():
    arguments = general(control_bounds=(1.5, 1.5))
    solution = solved(arguments)
    assert (nodal(solution.control) == 1.5).all()
    assert difference(nodal(solution.state), Reference(**arguments).simulate(nodal(solution.control)[1:])) < 1e-5


def test_where_the_objective_leaves_a_time_out_the_control_is_clipped():
    solution = solved(general(control_bounds=(0.5, 3)))
    for k in (0, -1):
        np.testing.assert_allclose(
            solution.control[k].dat.data_ro, np.clip(solution.adjoint[k].dat.data_ro / 1e-3, 0.5, 3)
        )


def test_a_changed_bound_is_seen_and_a_guess_helps():
    upper = Constant(3)
    problem = discrete_problem(**general(control_bounds=(-2, upper)))
    first = problem.solve()
    upper.assign(2.9)
    cold, warm = solved(general(control_bounds=(-2, 2.9))), problem.solve(initial_guess=first)
    assert_same_fields(warm, cold)
    assert warm.iterations < cold.iterations


def test_iterations_do_not_grow_with_the_mesh():
    def iterations(refinements):
        arguments = cases.tracking(unstructured("square", refinements), 32)
        return solved(arguments | {"gamma": 1e-4, "diffusivity": 1, "control_bounds": (0, 20)}).iterations

    coarse, fine = iterations(1), iterations(3)
    assert fine <= min(18, 1.3 * coarse)


def test_too_few_iterations_raise():
    with pytest.raises(ConvergenceError, match="control_bounds"):
        solved(general(control_bounds=(-2, 3)), {"ksp_max_it": 3})


def test_a_lumped_control_mass_clips_the_adjoint_and_suits_weak_diffusion():
    arguments = cases.extended(UnitSquareMesh(32, 32), 16, "bounds, a = 1e-4") | {"gamma": 1e-6}
    consistent, lumped = solved(arguments), solved(arguments | {"control_measure": dx(scheme="KMV", degree=1)})
    assert nodal(lumped.control)[1:] == pytest.approx(np.clip(nodal(lumped.adjoint)[1:] / 1e-6, 0, 5), abs=5e-4)
    assert lumped.iterations < consistent.iterations / 2


@pytest.mark.parametrize(
    "more",
    [{}, {"scheme": "crank-nicolson", "terminal_target": 1}, {"state_bounds": (None, 1.5), "bcs": []}],
    ids=["plain", "crank-nicolson", "capped"],
)
def test_a_lumped_control_is_no_field_of_the_linear_solves(more):
    arguments = general(control_bounds=(-2, 3), **more)
    whole = dx(domain=arguments["V"].mesh())
    measures = whole(scheme="KMV", degree=1), 1 * whole(scheme="KMV", degree=1) + 1e-9 * whole
    problems = [discrete_problem(**arguments | {"control_measure": measure}) for measure in measures]
    assert_same_fields(*(problem.solve() for problem in problems))
    assert [problem._workspace._krylov.system.layout.fields for problem in problems] == [2, 3]
