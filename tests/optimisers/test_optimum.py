"""The optimisers reach the optimum of ordinary problems, or say truly why not."""

import families
import numpy as np
import pytest
from firedrake import *
from problems import discrete_problem

from fem_ocp import Actuator, Sensor

#: Some seeds in a row, and others that need one safeguard each.
SEEDS = {
    "convex": [*range(20, 50), 172, 248, 270, 1212, 1320, 1483, 1701, 100461, 810105],
    "nonlinear": [*range(8), 1135, 166, 300190, 300275, 400195, 700027],
    "fits": [*range(8), 810043],
    "melting": range(3),
    "mixed": [*range(4), 700025, 700093, 810076, 810146],
}


@pytest.mark.filterwarnings("ignore::fem_ocp.AccuracyWarning")
@pytest.mark.parametrize("family, seeds", SEEDS.items())
def test_random_problems_in_si_units(family, seeds):
    assert {seed: wrong for seed in seeds if (wrong := families.judge(family, seed))} == {}


V = FunctionSpace(UnitIntervalMesh(10), "CG", 1)
x, u, v = SpatialCoordinate(V.mesh())[0], TrialFunction(V), TestFunction(V)
PLAIN = {"V": V, "target": None, "gamma": 1e-3, "final_time": 1, "steps": 8, "bcs": []}
TWINS = {"final_time": None, "steps": None, "times": np.union1d(np.linspace(0, 1, 11), [0.3, 0.7])}


def solve(parameters=None, **changes):
    return discrete_problem(**PLAIN | changes).solve(parameters)


def rod(grid=None, **dial):
    sensors = {"middle": Sensor((0.5,), lambda t: 1 + np.sin(3 * t))}
    heater = {"heater": Actuator(v * ds(1), **dial)}
    return solve(**grid or {"steps": 10}, form=u * v * ds(2), actuators=heater, sensors=sensors)


def test_a_huge_limit_and_a_step_of_mere_rounding_change_nothing():
    """The values are those of dense least squares."""
    assert rod(max_rate=1e20).objective == pytest.approx(0.017000915, rel=1e-6)
    assert rod(TWINS, bounds=(0, 5), rate_weight=1e-3).objective == pytest.approx(0.14501447, rel=1e-6)


@pytest.mark.parametrize(
    "stiff, hard",
    [
        ({"rate_weight": 1e12}, {"max_rate": 0}),
        ({"bounds": (0, 9), "price": lambda t: 1e7 * (t > 0.55)}, {"bounds": (0, lambda t: 9 * (t < 0.55))}),
    ],
)
def test_a_stiff_term_takes_no_digits_from_the_others(stiff, hard):
    assert rod(**stiff).amplitudes["heater"] == pytest.approx(rod(**hard).amplitudes["heater"], rel=1e-5, abs=1e-8)


def test_a_law_whose_second_derivative_is_infinite_at_the_start():
    """The value is that of a plain simulation under L-BFGS-B."""
    solution = solve(
        initial_state=20,
        nonlinear_form=lambda y, t: 1.3 * abs(y - 20) ** 0.25 * (y - 20) * v * ds(2),
        actuators={"heater": Actuator(v * ds(1), (0, 500))},
        sensors={"middle": Sensor((0.5,), 60)},
    )
    assert solution.objective == pytest.approx(12.791722, rel=1e-6)


@pytest.mark.parametrize("last_bit", [-np.inf, np.inf])
def test_a_rod_at_rest_at_zero_celsius_radiates_only_rounding(last_bit):
    def in_units(zero):
        ambient = Constant(np.nextafter(273.15**4, last_bit))
        return solve(
            target=zero + 1,
            initial_state=zero,
            nonlinear_form=lambda y, t: 1e-6 * ((y + Constant(273.15 - zero)) ** 4 - ambient) * v * ds(2),
            actuators={"heater": v * ds(1)},
        )

    assert in_units(0).objective == pytest.approx(in_units(273.15).objective, rel=1e-6)


def test_a_kink_ends_below_the_best_of_bfgs():
    assert (
        0.007 < solve(target=1.2, nonlinear_form=lambda y, t: 20 * max_value(y - 1, 0) * v * ds(2)).objective < 7.15e-3
    )


@pytest.mark.parametrize("control", [{}, {"actuators": {"all": v * dx}}], ids=["field", "actuator"])
def test_a_start_on_a_maximum_is_left(control):
    solution = solve(scheme="backward-euler-full", state_cost=lambda y, t: (y**2 - 1) ** 2 * dx, **control)
    assert solution.objective == pytest.approx(0.003968254, rel=1e-5)


def test_a_flux_on_graded_steps_takes_few_iterations():
    """The value is that of Riccati's recursion."""
    W = FunctionSpace(RectangleMesh(48, 16, 3, 1), "CG", 1)
    a, b = SpatialCoordinate(W.mesh())
    solution = discrete_problem(
        W,
        Function(W).interpolate(12 * a * (1 - a) * b * (1 - b)),
        gamma=1e-4,
        times=np.log(1 + np.linspace(0, 1, 26) * (np.exp(-3.45) - 1)) / -0.345,
        scheme="backward-euler-full",
        bcs=[],
        diffusivity=0.01,
        form=-0.5 * TrialFunction(W) * TestFunction(W) * dx,
        control_measure=ds,
    ).solve({"ksp_rtol": 1e-10})
    assert solution.objective == pytest.approx(216.2352121, rel=1e-8) and solution.iterations <= 40


def melting(y, t):
    v = TestFunction(y.function_space())
    steps = [(1 + (y - at) / sqrt((y - at) ** 2 + 1e-4)) / 2 for at in (1, 1.7)]
    return -0.85 * (steps[0] - steps[1]) * y.dx(0) * v.dx(0) * dx(degree=1)


@pytest.mark.parametrize(
    "changes, parameters, message",
    [
        ({"final_time": 10, "steps": 5, "form": -0.5 * u * v * dx}, None, "step's matrix is singular"),
        (TWINS | {"state_bounds": (None, 0.5)}, {"ksp_max_it": 3}, "two of times nearly coincide: 0.29999"),
        (
            {"target": -2, "initial_state": 1, "nonlinear_form": lambda y, t: 100 * atan(10 * y) * v * dx},
            {"ksp_max_it": 2},
            "does not blow up.*Raise ksp_max_it",
        ),
        (
            {
                "target": 3,
                "final_time": 0.2,
                "diffusivity": 1,
                "nonlinear_form": melting,
                "actuators": {"u": Actuator(v * ds(1), (0, 20))},
            },
            None,
            "a time step has several states",
        ),
    ],
)
def test_errors_name_the_true_cause(changes, parameters, message):
    with pytest.raises(ConvergenceError, match=message):
        solve(parameters, **{"target": 1} | changes)


def test_steps_that_stall_at_a_fold_go_on_from_a_simulation():
    """J has many local minima here. They are known from 1.68e-3 up, and rounding decides which is found."""
    gamma = Constant(1)
    problem = discrete_problem(
        V=FunctionSpace(UnitIntervalMesh(16), "CG", 1),
        gamma=gamma,
        final_time=0.2,
        steps=20,
        bcs=[],
        target=None,
        scheme="backward-euler-full",
        sensors={"probe": Sensor((0.25,), lambda t: 15 * t)},
        diffusivity=1,
        nonlinear_form=melting,
        control_measure=ds(1),
        control_bounds=(0, 20),
    )
    found = []
    for value in np.linspace(0.95e-4, 1.05e-4, 14)[:6]:
        gamma.assign(value)
        found.append(problem.solve().objective)
    assert np.isfinite(found).all() and min(found) < 2.1e-3
