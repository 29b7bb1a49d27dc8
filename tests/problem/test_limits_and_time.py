"""Limits on readings, dials that are Constants, a free final time and a repeating day.

Values that stand here as numbers are from NumPy and SciPy alone.
"""

from functools import partial

import numpy as np
import pytest
import slab_families
from firedrake import *
from problems import discrete_problem, solved
from slabs import Limit, Slab

from fem_ocp import Actuator, Sensor, Unknown
from fem_ocp.stepping import shooting
from fem_ocp.stepping.linearisation import Linearisation


def rod(cells=16, length=1.0, comm=COMM_WORLD):
    V = FunctionSpace(IntervalMesh(cells, length, comm=comm), "CG", 1)
    return V, SpatialCoordinate(V.mesh())[0], TrialFunction(V), TestFunction(V)


def limited(is_soft=False, most_mean=None, comm=COMM_WORLD, **mean_bounds):
    V, x, y, v = rod(comm=comm)
    sensors = {"far": Sensor((0.9,), 1)}
    if is_soft:
        sensors["near"] = Sensor((0.1,), bounds=(None, 1.5), penalty=5)
    if most_mean or mean_bounds:
        mean = conditional(abs(x - 0.375) < 0.125, 4, 0) * v * dx
        sensors["mean"] = Sensor(mean, **{"bounds": (None, most_mean)} | mean_bounds)
    grid = {"V": V, "target": None, "gamma": 0.01, "final_time": 2, "steps": 40, "bcs": [], "diffusivity": 0.5}
    return grid | {"form": 0.3 * y * v * ds(2), "actuators": {"u": Actuator(v * ds(1), (0, 2))}, "sensors": sensors}


@pytest.mark.parametrize(
    "is_soft, most_mean, least",
    [(False, None, 0.2208778679), (True, None, 0.2349382401), (False, 1.25, 0.2254240734), (True, 1.25, 0.2354145699)],
)
def test_soft_and_hard_limits_on_readings(is_soft, most_mean, least):
    assert solved(limited(is_soft, most_mean)).objective == pytest.approx(least, rel=1e-6)


def test_a_terminal_limit_is_met_if_full_power_meets_it_and_named_if_not():
    reached = discrete_problem(**limited(most_mean=99)).simulate({"u": 2}).readings["mean"][-1]
    assert solved(limited(terminal_bounds=(0.9999 * reached, None))).readings["mean"][-1] >= 0.999899 * reached
    with pytest.raises(ConvergenceError, match=r"sensors\['mean'\].terminal_bounds cannot be met.* at t = 2"):
        solved(limited(terminal_bounds=(1.0001 * reached, None)))
    with pytest.raises(ConvergenceError, match=r"sensors\['mean'\].bounds cannot be met.* at t = 0.05"):
        solved(limited(bounds=(1, None)))


@pytest.mark.parametrize("theta", [1, 0.5])
def test_joule_heating_by_a_current_is_a_minimum_for_slsqp(theta):
    numbers = {"k": 20, "c": 3e6, "T": 400, "h": 500, "ambient": 293.15, "start": 293.15, "gain": 20}
    slab = Slab(numbers, 0.05, 12, theta, "current", bounds=(0, 100), tracked=("1", 1, 300, 380), gamma=1e-2)
    slab.limits = [Limit("0", upper=480)]
    assert slab_families.judge_schedule(slab, 1e-6) == ""


def least_time(comm=COMM_WORLD, **changes):
    V, _, _, v = rod(comm=comm)
    T = Constant(2)
    sensors = {"end": Sensor((1.0,), bounds=(None, 1.2)), "goal": Sensor((0.1,), terminal_bounds=(1, None))}
    grid = {"V": V, "target": None, "gamma": 0.1, "final_time": T, "steps": 40, "bcs": [], "sensors": sensors}
    free = {"actuators": {"u": Actuator(v * ds(2), (0, 2))}, "unknowns": {"T": Unknown(T, (0.3, 3), price=1)}}
    return grid | free | changes


def test_the_least_time():
    arguments = least_time()
    solution = solved(arguments)
    assert (solution.objective, solution.estimates["T"]) == pytest.approx((1.018818215, 0.9383349993), rel=1e-5)
    assert solution.times[-1] == solution.estimates["T"] and float(arguments["final_time"]) == 2
    with pytest.raises(ValueError, match="cannot stretch with an unknown final_time"):
        solved(least_time(sensors={"log": Sensor((0.5,), [1], times=[0.2])}))


def wall(thickness=0.2, previous=None, comm=COMM_WORLD, **changes):
    V, _, y, v = rod(10, thickness, comm)

    def wave(t, peak):
        return np.cos(2 * np.pi * (t / 3600 - peak) / 24)

    heater = Actuator(v * ds(2), (0, 50), lambda t: (0.25 + 0.1 * wave(t, 18)) / 3.6e6, previous=previous)
    sensors = {
        "out": Sensor((0.0,)),
        "in": Sensor((thickness,)),
        "room": Sensor((0.95 * thickness,), bounds=(18, None)),
    }
    day = {"V": V, "target": None, "gamma": 5e-10, "final_time": 86_400, "steps": 48, "bcs": [], "periodic": True}
    brick = {"capacity": 2e6, "diffusivity": 1.6, "form": 2 * y * v * ds(1), "actuators": {"u": heater}}
    return day | brick | {"load": lambda t: 2 * (4 + 6 * wave(t, 15)) * v * ds(1), "sensors": sensors} | changes


def test_a_walls_day_is_simulated_and_scheduled():
    problem = discrete_problem(**wall())
    readings = problem.simulate({"u": 25}).readings
    assert readings["out"][[0, -1]] == pytest.approx(16.46904381) and readings["in"][0] == pytest.approx(19.94788022)
    assert problem.solve().objective == pytest.approx(0.1330353176, rel=1e-6)
    with pytest.raises(ValueError, match="previous cannot be given with periodic=True"):
        discrete_problem(**wall(previous=0))


def test_a_heavy_wall_takes_a_few_sweeps(monkeypatch):
    """Its slowest mode takes two months to decay. Over a day, all that goes in must come out."""
    sweeps, forward = [], Linearisation._forward
    monkeypatch.setattr(Linearisation, "_forward", lambda *given: sweeps.append(1) or forward(*given))
    before_check, check = [], shooting._growth
    monkeypatch.setattr(shooting, "_growth", lambda *given: before_check.append(len(sweeps)) or check(*given))
    readings = discrete_problem(**wall(2.0)).simulate({"u": 25}).readings
    assert readings["out"][1:].mean() == pytest.approx(4 + 25 / 2) and readings["in"][0] == pytest.approx(
        readings["in"][-1]
    )
    assert before_check[0] <= 9 and len(sweeps) - before_check[0] <= 4


@pytest.mark.parametrize("theta", [1, 0.5])
def test_a_radiating_walls_day_is_a_minimum_for_slsqp(theta):
    numbers = {
        "k": 1.6,
        "c": 2e6,
        "T": 86_400,
        "h": 5,
        "ambient": 280,
        "start": 280,
        "swing": 8,
        "epsilon": 0.9,
        "gain": 1,
    }
    slab = Slab(numbers, 0.2, 12, theta, "heater", is_periodic=True, bounds=(0, 300), gamma=1e-8, price=1e-6)
    slab.limits = [Limit("0", lower=295)]
    assert slab_families.judge_schedule(slab, 1e-6) == ""


@pytest.mark.parallel(2)
def test_under_mpi_limits_a_free_time_and_a_repeating_day_have_the_serial_values():
    for problem in (partial(limited, True, 1.25), least_time, wall):
        parallel, serial = (solved(problem(comm=comm) | {"steps": 4}) for comm in (COMM_WORLD, COMM_SELF))
        assert parallel.objective == pytest.approx(serial.objective, rel=1e-6)
