"""Bounds on the state, against a dense solver."""

import cases
import meshing
import numpy as np
import pytest
from firedrake import *
from problems import DISC, PLATE, RIGHT, TOP, difference, general, nodal, solved
from reference import Reference

import fem_ocp
from fem_ocp import AccuracyWarning

x = SpatialCoordinate(general()["V"].mesh())
VARIATIONS = {
    "upper": {},
    "both, in space and time": {"state_bounds": (lambda t: 0.3 * x[0] if t > 0.3 else None, 0.5 + 0.2 * x[1])},
    "a low price": {"gamma": 1e-6},
    "control bounds": {"control_bounds": (-6, 2)},
    "heater": {"control_measure": dx(DISC), "state_bounds": (None, 0.6, dx(DISC)), "target": 2},
    "bounded heater": {
        "control_measure": dx(DISC),
        "control_bounds": (0, 14),
        "target": 2,
        "state_bounds": (None, 0.7),
    },
    "bounded flux": {
        "control_measure": ds(TOP),
        "control_bounds": (0, 1.5),
        "target": 2,
        "state_bounds": (None, 0.8, ds(TOP)),
    },
    "flux": {"control_measure": ds(TOP), "target": 2, "gamma": 1e-6, "state_bounds": (None, 0.8)},
    "a cheap bounded control": {"control_bounds": (0, 13), "target": 2, "gamma": 5e-6, "diffusivity": 0.1},
    "no target": {
        "target": None,
        "control_bounds": (0, None),
        "state_bounds": (lambda t: 1 if t > 0.4 else None, None, ds(RIGHT)),
    },
}


def limited(name, **changes):
    arguments = general(steps=5, initial_state=0.3, source=0, state_bounds=(None, 0.6), bcs=[])
    return arguments | VARIATIONS[name] | changes


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
@pytest.mark.parametrize(
    # Where a heater is at its bound beside a capped state, cycles end short of these digits, and warn of that.
    "name",
    [pytest.param(name, marks=[pytest.mark.default_levels] * (name == "bounded heater")) for name in VARIATIONS],
)
def test_the_optimum_of_a_dense_solver(name, scheme):
    arguments = limited(name, scheme=scheme)
    solution, reference = solved(arguments), Reference(**arguments)
    state = reference.means(nodal(solution.state))
    lower, upper = reference.state_bounds
    excess = np.maximum(lower - state, state - upper)[:, reference.limited].max()
    assert abs(excess) <= 1e-6 * abs(state).max()
    steps = reference.step_controls(solution, averaged=reference.theta < 1 and "control_bounds" in arguments)
    optimum = reference.limited_optimum()
    assert difference(steps, optimum) < 1e-5
    assert solution.objective == pytest.approx(reference.objective(optimum), rel=1e-6)


def test_a_multiplier_that_hardly_shows_in_the_residual_is_let_go():
    # The last step has no target, so its multipliers are as small as γ.
    arguments = limited("heater", gamma=3e-7, diffusivity=0.03, state_bounds=(None, Constant(1)))
    reference = Reference(**arguments)
    assert difference(reference.step_controls(solved(arguments)), reference.limited_optimum()) < 1e-5


def test_a_control_that_depends_on_the_last_digits_of_the_bounds_is_flagged():
    arguments = limited("upper", scheme="backward-euler-full", gamma=2e-5, diffusivity=1.5, target=2)
    arguments |= {"control_bounds": (0, 7.6), "state_bounds": (None, 0.8, dx(DISC))}
    with pytest.warns(AccuracyWarning, match="last digits of .*state_bounds"):
        solution = solved(arguments)
    reference = Reference(**arguments)
    assert solution.objective == pytest.approx(reference.objective(reference.limited_optimum()), rel=1e-6)


def on_a_finer_mesh(name):
    return cases.extended(fem_ocp.read_mesh(meshing.unit_box(2, 1000)), 16, name) | {"gamma": 1e-4}


def test_a_heater_that_is_off_where_the_state_is_capped():
    arguments = on_a_finer_mesh("heater, 0 ≤ u ≤ 8, capped")
    solution, loose = solved(arguments, {"ksp_max_it": 400}), solved(arguments, {"ksp_rtol": 1e-3})
    assert nodal(solution.state).max() == pytest.approx(0.08, rel=1e-6)
    assert (nodal(solution.control).min(), nodal(solution.control).max()) == (0, 8)
    assert nodal(loose.state).max() == pytest.approx(0.08, rel=1e-3)
    assert loose.objective == pytest.approx(solution.objective, rel=1e-3)
    assert loose.iterations < solution.iterations


@pytest.mark.parametrize("scheme", ["backward-euler-full", "crank-nicolson"])
def test_the_edge_of_what_a_bounded_control_can_reach(scheme):
    # Full power warms every node most, so a simulation gives the highest lower bound.
    arguments = limited("no target", scheme=scheme, control_measure=dx(DISC), control_bounds=(0, 20))
    reference = Reference(**arguments)
    full = np.zeros((5, arguments["V"].dim()))
    full[:, reference.controlled] = 20
    is_bounded = np.isfinite(reference.state_bounds[0][:, reference.limited])
    edge = reference.means(reference.simulate(full))[:, reference.limited][is_bounded].min()

    def at_least(level):
        return arguments | {"state_bounds": (lambda t: Constant(level) if t > 0.4 else None, None, ds(RIGHT))}

    state = reference.means(nodal(solved(at_least(0.99 * edge)).state))[:, reference.limited]
    assert state[is_bounded].min() == pytest.approx(0.99 * edge, rel=1e-5)
    for factor in (1.01, 10):
        with pytest.raises(ConvergenceError, match="state_bounds cannot be met"):
            solved(at_least(factor * edge), {"ksp_max_it": 100})


def test_a_weak_penalty_is_not_taken_for_limits_that_cannot_be_met():
    solution = solved(limited("upper", gamma=1e-13), {"ksp_rtol": 1e-6})
    assert nodal(solution.state).max() == pytest.approx(0.6, rel=1e-5)


def test_limits_that_cannot_be_met_are_named_with_time_and_place():
    bounds = (lambda t: 5 * x[0] * x[1] if 0.4 < t < 0.5 else None, None, dx(PLATE))
    with pytest.raises(ConvergenceError, match=r"state_bounds cannot be met.*t = 0.42 and x = \(1, 1\)"):
        solved(limited("control bounds", state_bounds=bounds), {"ksp_max_it": 150})


@pytest.mark.parametrize("bounds", [1, (1, 0), (0, 1, 2), (0, 1, dx(99)), (lambda t: t, 0.3)])
def test_bad_bounds_are_named(bounds):
    with pytest.raises((ValueError, TypeError), match="state_bounds"):
        solved(general(state_bounds=bounds))
