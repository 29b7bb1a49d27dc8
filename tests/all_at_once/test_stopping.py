"""The control has five digits, or the caller is told how many it has."""

import re
import warnings

import numpy as np
import pytest
from firedrake import *
from problems import MULTIGRID, RBD, difference, general, nodal, solved
from reference import assert_matches_direct_solve
from small_systems import on_a_grid

import fem_ocp

pytestmark = pytest.mark.filterwarnings("error:The control")
mesh = UnitSquareMesh(12, 12)
V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
INSULATED = dict(V=V, final_time=1, steps=8, bcs=[])


def with_offset(offset, gamma=1e-8, size=1):
    """Insulated, the offset does not change the control."""
    target = lambda t: Constant(offset) + size * sin(3 * t) * x[0]  # noqa: E731
    return fem_ocp.ControlProblem(**INSULATED, target=target, initial_state=offset, gamma=gamma)


def test_a_tolerance_is_not_remembered_and_atol_alone_takes_no_digits_away():
    exact, problem = nodal(with_offset(0).solve().control), with_offset(293)
    assert difference(nodal(problem.solve({"ksp_rtol": 1e-8}).control), exact) > 1e-5
    for parameters in ({}, {"ksp_atol": 1e-30}):
        assert difference(nodal(problem.solve(parameters).control), exact) < 1e-5
    with pytest.raises(ConvergenceError, match="correct digits.*ksp_atol"):
        problem.solve({"ksp_atol": 1e-5})


def test_a_millikelvin_above_room_temperature_at_the_first_time_too():
    shifted, plain = (nodal(with_offset(offset, 1e-12, 1e-3).solve().control) for offset in (293, 0))
    assert difference(shifted, plain) < 1e-5


@pytest.mark.parametrize("parameters", [RBD, MULTIGRID], ids=["rbd", "multigrid"])
@pytest.mark.parametrize("contrast", [1e4, 1e8, 1e10, 1e12])
def test_at_the_rounding_floor_the_warning_is_honest(contrast, parameters):
    def control(a):
        arguments = INSULATED | {
            "target": lambda t: t,
            "diffusivity": conditional(abs(x[0] - 0.5) < 0.25, Constant(a), 1),
        }
        solution = solved(arguments | {"gamma": 1e-4}, parameters)
        assert solution.iterations <= 50
        return nodal(solution.control)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        error = difference(control(contrast), control(1))
    digits = [int(found) for each in caught for found in re.findall(r"about (\d) correct digits", str(each.message))]
    assert (
        error < 10.0 ** -min(digits, default=5)
        and bool(digits) >= (contrast >= 1e12)
        and bool(digits) <= (contrast > 1e4)
    )


def test_a_weak_heater_has_digits_of_its_own():
    line = UnitIntervalMesh(80)
    s, cells = SpatialCoordinate(line)[0], FunctionSpace(line, "DG", 0)
    line = RelabeledMesh(
        line, [Function(cells).interpolate(conditional(c, 1, 0)) for c in (s < 0.25, s > 0.75)], [11, 12]
    )
    s = SpatialCoordinate(line)[0]
    arguments = dict(V=FunctionSpace(line, "CG", 1), target=lambda t: 2 + sin(3 * t) * s, initial_state=1, bcs=[])
    arguments |= dict(
        diffusivity=0.003, gamma=1e-2, final_time=1, steps=48, control_measure=dx(11), target_measure=dx(12)
    )
    assert_matches_direct_solve(solved(arguments, {"multigrid_coarsest_rows": 5}), arguments)


@pytest.mark.parametrize("target", [0, 1e-12, 1e-9])
def test_bounds_drive_a_problem_with_tiny_data(target):
    problem = fem_ocp.ControlProblem(**INSULATED, target=target, gamma=1e-3, control_bounds=(1, 2))
    solution = problem.solve()
    assert (nodal(solution.control) == 1).all() and solution.iterations <= 10
    assert nodal(solution.state) == pytest.approx(np.outer(solution.times, np.ones(V.dim())), abs=1e-5)
    assert problem.solve(initial_guess=solution).objective == pytest.approx(solution.objective)


@pytest.mark.parametrize("name", ["RBD", "PRESB", "Multigrid"])
def test_our_preconditioners_work_inside_others(name):
    inner = {"pc_type": "ksp", "ksp_pc_type": "python", "ksp_pc_python_type": f"fem_ocp.{name}PC"}
    for outer in (
        {"ksp_ksp_type": "preonly"},
        {"ksp_type": "preonly", "ksp_ksp_type": "fgmres", "ksp_ksp_rtol": 1e-11},
    ):
        assert_matches_direct_solve(solved(general(), inner | outer), general())
    small = on_a_grid(10, 12)
    ksp = small.ksp({"ksp_type": "preonly", "pc_python_type": f"fem_ocp.{name}PC"})
    assert 1e-6 < small.solve(ksp) < 2 and ksp.getConvergedReason() > 0


def test_a_solve_that_solved_nothing_raises():
    for parameters in ({"ksp_type": "preonly", "pc_type": "none"}, {"ksp_convergence_test": "skip", "ksp_max_it": 2}):
        with pytest.raises(ConvergenceError):
            solved(general(), parameters)
