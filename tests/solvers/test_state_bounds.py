"""Bounds on the state, against a dense solver."""

import numpy as np
import pytest
from firedrake import *
from problems import DISC, PLATE, RIGHT, TOP, difference, general, nodal, solved
from reference import Reference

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
@pytest.mark.parametrize("name", VARIATIONS)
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


def test_limits_that_cannot_be_met_are_named_with_time_and_place():
    bounds = (lambda t: 5 * x[0] * x[1] if 0.4 < t < 0.5 else None, None, dx(PLATE))
    with pytest.raises(ConvergenceError, match=r"state_bounds cannot be met.*t = 0.42 and x = \(1, 1\)"):
        solved(limited("control bounds", state_bounds=bounds), {"ksp_max_it": 150})


@pytest.mark.parametrize("bounds", [1, (1, 0), (0, 1, 2), (0, 1, dx(99)), (lambda t: t, 0.3)])
def test_bad_bounds_are_named(bounds):
    with pytest.raises((ValueError, TypeError), match="state_bounds"):
        solved(general(state_bounds=bounds))
