"""The default scheme answers the differential equation, on the steps that a person types."""

import math
import tracemalloc

import numpy as np
import published
import pytest
import time_families
from firedrake import *
from problems import nodal
from scipy.integrate import solve_ivp

from fem_ocp import Actuator, ControlProblem, Sensor, Table, Unknown, load_solution

SCHEMES = ["adaptive", "backward-euler-full", "crank-nicolson"]
V = FunctionSpace(UnitIntervalMesh(10), "CG", 1)
x, u, v = SpatialCoordinate(V.mesh())[0], TrialFunction(V), TestFunction(V)
MIDDLE = {"y": Sensor((0.5,))}


def readings(**given):
    return ControlProblem(V, None, **{"bcs": [], "sensors": MIDDLE} | given).simulate().readings["y"]


@pytest.mark.parametrize(
    ("family", "seeds", "tolerance"),
    [("simulations", range(12), 1e-3), ("simulations", range(12, 18), 1e-5), ("fits", range(6), 1e-3)]
    + [("schedules", range(6), 1e-3)],
)
def test_random_walls_agree_with_radau(family, seeds, tolerance):
    assert time_families.failures(family, seeds, tolerance) == {}


def test_the_published_benchmarks_in_time():
    for name, (ours, theirs) in published.in_time().items():
        assert ours == pytest.approx(theirs, rel=3e-3), name


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_long_step_of_growth_takes_the_positive_root(scheme):
    growth = {"initial_state": 0.01, "nonlinear_form": lambda y: -y * (1 - y) * v * dx}
    found = readings(final_time=20, steps=10, scheme=scheme, **growth)
    assert found.min() > 0 and found[-1] == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("scheme", SCHEMES[:2])
@pytest.mark.parametrize("steps", [20, 200])
def test_a_step_does_not_pass_the_pole_of_a_saturating_sink(scheme, steps):
    sink = {"initial_state": 1, "nonlinear_form": lambda y: y / (0.01 + y) * v * dx(degree=2)}
    found = readings(final_time=10, steps=steps, scheme=scheme, **sink)
    assert found.min() > -1e-3 and abs(found[-1]) < 1e-6


@pytest.mark.parametrize(("scheme", "expected"), [("adaptive", 0.33687), ("backward-euler-full", 0.362334)])
def test_robertsons_kinetics_in_ten_steps(scheme, expected):
    W = MixedFunctionSpace([FunctionSpace(V.mesh(), "CG", 1, name=name) for name in "abc"])
    p, q, r = TestFunctions(W)

    def rates(w):
        a, b, c = split(w)
        return ((0.04 * a - 1e4 * b * c) * (p - q) + 3e7 * b * b * (q - r)) * dx

    given = {"final_time": 1000, "steps": 10, "bcs": [], "initial_state": {"a": 1}, "nonlinear_form": rates}
    run = ControlProblem(W, **given, scheme=scheme, sensors={"a": Sensor((0.5,), component="a")}).simulate()
    assert run.readings["a"][-1] == pytest.approx(expected, abs=1e-3 if scheme == "adaptive" else 1e-6)


def test_a_wall_acts_from_the_start_under_crank_nicolson():
    wall = {"final_time": 0.2, "bcs": DirichletBC(V, 1, 1), "scheme": "crank-nicolson"}
    coarse, medium, fine = (readings(**wall, steps=steps)[-1] for steps in (40, 80, 160))
    assert (coarse - medium) / (medium - fine) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_switched_current_gives_no_free_heat(scheme):
    W = FunctionSpace(V.mesh(), "CG", 1, name="T") * FunctionSpace(V.mesh(), "CG", 1, name="V")
    heat, charge = TestFunctions(W)
    bar = ControlProblem(
        W,
        final_time=1,
        steps=10,
        bcs=DirichletBC(W.sub(1), 0, 1),
        scheme=scheme,
        capacity={"V": 0},
        diffusivity={"T": 1, "V": 1},
        nonlinear_form=lambda w: -inner(grad(w[1]), grad(w[1])) * heat * dx,
        actuators={"I": charge * ds(2)},
        sensors={"T": Sensor((0.5,), component="T")},
    )
    assert bar.simulate({"I": [2, 0] * 5}).readings["T"][-1] == pytest.approx(2, rel=1e-6)


PULSES = {
    "a table between two steps": Table([11, 12, 18, 19], [0, 10, 10, 0]),
    "a table across a step's end": Table([46, 47, 53, 54], [0, 10, 10, 0]),
    "a comparison": lambda t: 350 * (11.25 < t < 11.45),
    "a branch": lambda t: 7e4 if 11 < t < 11.001 else 0,
    "a conditional": lambda t: conditional(And(t > 11, t < 11.001), 7e4, 0),
    "a bell from math": lambda t: 70 / math.sqrt(math.pi) * math.exp(-((t - 123) ** 2)),
    "a look-up": lambda t: [0, 0, 7, *[0] * 58][int(t // 10)],
}


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("pulse", PULSES)
def test_a_pulse_keeps_its_heat(pulse, scheme):
    assert readings(final_time=600, steps=12, source=PULSES[pulse], scheme=scheme)[-1] == pytest.approx(70, rel=1e-3)


def test_a_spray_between_the_steps_acts_for_as_long_as_it_is_on():
    found = readings(final_time=600, steps=12, form=lambda t: (0.05 if 11 < t < 18 else 0) * (u - 80) * v * dx)
    assert found[-1] == pytest.approx(80 * (1 - np.exp(-0.35)), rel=1e-3)


@pytest.mark.parametrize("scheme", SCHEMES[:2])
def test_the_energy_of_a_laser_pulse_is_fitted(scheme):
    energy = Constant(1)
    given = {"final_time": 10, "steps": 100, "bcs": [], "scheme": scheme, "unknowns": {"Q": energy}}
    given["load"] = lambda t: energy * (1e3 if t <= 1e-3 else 0) * v * ds(1)
    fit = ControlProblem(V, None, **given, sensors={"rear": Sensor((1,), [2.5, 2.5], 1e4, [5, 10])}).solve()
    assert fit.estimates["Q"] == pytest.approx(2.5, rel=1e-4)


def test_sequences_are_linear_between_their_entries_or_held_over_the_steps():
    steps = {"final_time": 3, "steps": 3}
    assert readings(**steps, source=[0, 2, 0, 4]) == pytest.approx([0, 1, 2, 4])
    assert readings(**steps, source=[2, 0, 4]) == pytest.approx([0, 2, 2, 6])


def test_a_callable_that_fails_between_the_steps_says_what_to_do():
    with pytest.raises(KeyError) as raised:
        readings(final_time=2, steps=2, source={0.0: 1, 1.0: 2, 2.0: 3}.__getitem__)
    assert "give a sequence" in " ".join(raised.value.__notes__)


def test_a_callable_is_traced_and_not_called_for_each_sub_step():
    calls = []

    def source(t):
        calls.append(t)
        return np.cos(t) * x if t < 50 else 0 * x

    solution = ControlProblem(V, final_time=100, steps=500, bcs=[], source=source, sensors=MIDDLE).simulate()
    assert len(calls) < 40 and solution.readings["y"][-1] == pytest.approx(np.sin(50) / 2, abs=1e-3)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("storage", ["capacity", "enthalpy"])
@pytest.mark.parametrize("scheme", SCHEMES[:2])
def test_two_bodies_that_touch_keep_their_heat(scheme, storage, degree):
    space, cells = FunctionSpace(V.mesh(), "CG", degree), FunctionSpace(V.mesh(), "DG", 0)
    for is_steel in (x < 0.5, x > 0.5):
        capacity, start = (Function(cells).interpolate(conditional(is_steel, *each)) for each in ((100, 1), (20, 800)))
        heat = {"capacity": capacity, "enthalpy": lambda y, c=capacity: c * y * TestFunction(space) * dx}
        given = {"final_time": 1e3, "steps": 20, "bcs": [], "initial_state": start, storage: heat[storage]}
        states = nodal(ControlProblem(space, **given, scheme=scheme).simulate().state)
        assert states[-1] == pytest.approx((100 * 20 + 800) / 101, rel=1e-5)
        assert 20 - 1e-9 <= states[0].min() and states[0].max() <= 800 + 1e-9


def test_a_sudden_hot_wall_cools_nothing():
    run = ControlProblem(V, final_time=1e-3, steps=60, bcs=DirichletBC(V, 1000, 1), initial_state=20).simulate()
    assert nodal(run.state).min() > 20 - 1e-6


def strip(steps, scheme):
    return ControlProblem(
        V,
        None,
        gamma=0,
        final_time=0.25,
        steps=steps,
        bcs=[],
        scheme=scheme,
        actuators={"flux": Actuator(v * ds(1), bounds=(0, 12))},
        sensors={"surface": Sensor((0.0,), bounds=(None, 1)), "deep": Sensor((0.4,), 0.95)},
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_reported_readings_keep_their_hard_limit(scheme):
    assert strip(20, scheme).solve().readings["surface"].max() == pytest.approx(1, abs=1e-6)


def test_a_schedule_keeps_its_limit_between_the_steps_and_starts_another_grid():
    coarse = strip(10, None).solve()
    replay = strip(400, None).simulate(coarse)
    assert replay.amplitudes["flux"] == pytest.approx(np.repeat(coarse.amplitudes["flux"], 40))
    assert replay.readings["surface"][40:].max() == pytest.approx(1, abs=2e-3)
    assert replay.objective == pytest.approx(coarse.objective, rel=3e-3)
    warm, cold = strip(15, None).solve(initial_guess=coarse), strip(15, None).solve()
    assert warm.objective == pytest.approx(cold.objective, rel=3e-3)


def test_the_least_time_is_that_of_the_differential_equation():
    duration = Constant(2)
    given = {"final_time": duration, "steps": 4, "bcs": [], "form": u * v * dx}
    given |= {"unknowns": {"T": Unknown(duration, (0.1, 5), price=1)}}
    given |= {"sensors": {"y": Sensor((0.0,), terminal_bounds=(2, None))}}
    quickest = ControlProblem(V, None, **given, actuators={"u": Actuator(v * dx, (0, 3))}).solve()
    assert quickest.estimates["T"] == pytest.approx(np.log(3), rel=2e-3)
    late = Actuator(v * dx, (0, lambda t: 1.0 if t < 1 else 3.0))
    with pytest.raises(ValueError, match="bounds.* jumps at t = 1, and final_time is an unknown"):
        ControlProblem(V, None, **given, actuators={"u": late}).solve()


def test_a_periodic_schedule_repeats_under_radau():
    price = Actuator(v * dx, (0, 5), price=lambda t: 2 + np.cos(2 * np.pi * t))
    given = {"gamma": 1e-2, "final_time": 1, "steps": 6, "bcs": [], "periodic": True, "actuators": {"u": price}}
    given["nonlinear_form"] = lambda y, t: (y**3 - sin(2 * pi * t)) * v * dx
    day = ControlProblem(V, None, **given, sensors={"y": Sensor((0.5,), bounds=(1, None))}).solve()
    y, lowest = day.readings["y"][:1], np.inf
    for step, amplitude in enumerate(day.amplitudes["u"]):

        def rate(t, y, amplitude=amplitude):
            return amplitude + np.sin(2 * np.pi * t) - y**3

        history = solve_ivp(rate, day.times[step : step + 2], y, "Radau", rtol=1e-9, max_step=0.005).y[0]
        y, lowest = history[-1:], min(lowest, history.min())
        assert y[0] == pytest.approx(day.readings["y"][step + 1], abs=1e-3 * np.ptp(day.readings["y"]))
    assert lowest == pytest.approx(1, abs=2e-3 * np.ptp(day.readings["y"]))


def test_the_error_in_time_is_printed_and_saved(tmp_path):
    given = {"final_time": 1, "steps": 4, "bcs": DirichletBC(V, 1, 1)}
    solution = ControlProblem(V, **given, tolerance=1e-4).simulate()
    solution.save(tmp_path / "a.h5")
    assert 0 < load_solution(tmp_path / "a.h5").time_error == solution.time_error <= 1e-4
    assert "time error" in str(solution) and "sub-steps" in str(solution)
    assert ControlProblem(V, **given, scheme="crank-nicolson").simulate().time_error is None


def test_what_the_adaptive_scheme_cannot_do_is_refused():
    given = {"final_time": 2, "steps": 4, "bcs": []}
    with pytest.raises(ValueError, match="tolerance is for"):
        ControlProblem(V, **given, scheme="crank-nicolson", tolerance=1e-4)
    with pytest.raises(ValueError, match='scheme="adaptive" can simulate a control field'):
        ControlProblem(V, 1, gamma=1, **given, scheme="adaptive").solve()
    with pytest.raises(ConvergenceError, match="blows up at t = (1|0.99)"):
        ControlProblem(V, **given, initial_state=1, nonlinear_form=lambda y: -(y**2) * v * dx).simulate()


def test_a_simulation_keeps_only_the_reported_states():
    space = FunctionSpace(UnitIntervalMesh(20_000), "CG", 1)

    def peak_and_sub_steps(tolerance):
        problem = ControlProblem(space, final_time=1, steps=4, bcs=DirichletBC(space, 1, 1), tolerance=tolerance)
        tracemalloc.start()
        solution = problem.simulate()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak, solution._record.report.sub_steps

    (few_bytes, few), (many_bytes, many) = peak_and_sub_steps(1e-3), peak_and_sub_steps(1e-6)
    assert many > few + 200 and many_bytes - few_bytes < 0.1 * 8 * space.dim() * (many - few)


@pytest.mark.parallel(2)
def test_two_ranks_choose_the_same_sub_steps_as_one():
    def solutions(comm):
        space = FunctionSpace(UnitSquareMesh(6, 6, comm=comm), "CG", 1)
        test, place, film = TestFunction(space), SpatialCoordinate(space.mesh())[0], Constant(2)
        given = {"final_time": 1, "steps": 5, "bcs": [], "initial_state": conditional(place < 0.4, 1, 0)}
        given["nonlinear_form"] = lambda y: film * y**3 * test * ds(2)
        given["load"] = lambda t: (30 if 0.31 < t < 0.32 else 0) * test * ds(1)
        log = Sensor((0.9, 0.5), [0.3, 0.45, 0.4], 1e4, [0.13, 0.55, 0.97])
        fit = ControlProblem(space, None, **given, sensors={"log": log}, unknowns={"film": film}).solve()
        given |= {"gamma": 1e-3, "actuators": {"u": test * ds(3)}, "state_bounds": (None, 1.5)}
        return fit, ControlProblem(space, 2, **given).solve()

    for shared, alone in zip(solutions(COMM_WORLD), solutions(COMM_SELF), strict=True):
        assert shared.objective == pytest.approx(alone.objective, rel=1e-4)
        assert shared._record.report.sub_steps == alone._record.report.sub_steps
