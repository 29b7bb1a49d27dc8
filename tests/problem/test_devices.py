"""Sensors with a control field, and what is refused of actuators and sensors."""

import numpy as np
import pytest
from firedrake import *
from problems import DISC, LEFT, TOP, assert_same_fields, difference, discrete_problem, general, nodal, solved
from reference import Reference, constrained_minimum
from schedule_reference import point_vector

from fem_ocp import Actuator, Sensor

V = general()["V"]
x, u, v = SpatialCoordinate(V.mesh()), TrialFunction(V), TestFunction(V)
HEATER = v * dx(DISC)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"scheme": "crank-nicolson", "target": None, "gamma": 1e-5},
        {"scheme": "backward-euler-full", "control_measure": dx(DISC), "control_bounds": (-5, 5), "target": None},
    ],
    ids=["plain", "sensors alone", "bounded heater"],
)
def test_sensors_with_a_control_field(changes):
    arguments = general(steps=4) | changes
    reference, times = Reference(**arguments), np.linspace(0, 0.7, 5)
    sensors = {"core": Sensor((0.6, 0.4), 2 * times, 0.5), "by the wall": Sensor((0.02, 0.5), lambda t: 1 - t)}
    solution = solved(arguments | {"sensors": sensors})

    hessian, pull = reference.quadratic()
    idle = reference.simulate(np.zeros((4, V.dim())))
    response = reference.means(reference.simulate(reference._on_all_nodes(np.eye(len(pull))), data=0.0))
    counted, cost = 4 if "scheme" in changes else 3, 0
    for (name, sensor), targets in zip(sensors.items(), (2 * times, 1 - times), strict=True):
        vector, weight = point_vector(V, sensor.point), (1 if sensor.weight is None else sensor.weight) * times[1]
        slopes, wanted = (vector @ response)[:counted], reference.means(targets - idle @ vector)[:counted]
        hessian, pull = hessian + weight * slopes.T @ slopes, pull + weight * wanted @ slopes
        assert difference(solution.readings[name], nodal(solution.state) @ vector) < 1e-12
        cost += weight / 2 * (reference.means(solution.readings[name] - targets)[:counted] ** 2).sum()
    bounds = (side[: reference.paid, reference.controlled].ravel() for side in reference.step_bounds)
    optimum = reference._on_all_nodes(constrained_minimum(hessian, pull, np.eye(len(pull)), *bounds))
    assert difference(reference.step_controls(solution)[:counted], optimum[:counted]) < 1e-5
    assert solution.objective == pytest.approx(reference.objective(optimum) + cost, rel=1e-6)


def test_a_sensor_without_weight_only_records():
    sensors = {"corner": Sensor((1, 1), 5, weight=0), "heat": Sensor(v * dx, None, weight=0)}
    plain, watched = solved(general()), solved(general(sensors=sensors))
    assert_same_fields(watched, plain, 0)
    assert watched.readings["heat"] == pytest.approx([assemble(y * dx) for y in plain.state])
    assert watched.readings["corner"][0] == pytest.approx(2.2) and V.mesh().tolerance == 0.5
    assert plain.readings == plain.amplitudes == watched.amplitudes == {}


def test_a_sensor_follows_its_constants_and_the_mesh():
    mesh, point, weight = UnitSquareMesh(3, 3), Constant((0.2, 0.3)), Constant(0)
    problem = discrete_problem(
        **general(mesh, sensors={"a": Sensor(point, 9, weight)}, initial_state=mesh.coordinates[0])
    )
    assert problem.solve().readings["a"][0] == pytest.approx(0.2)
    point.assign((0.7, 0.3)), weight.assign(1e3)
    mesh.coordinates.dat.data[:] *= 2
    assert problem.solve().readings["a"][[0, 3]] == pytest.approx([0.7, 9], rel=1e-3)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"actuators": [HEATER]}, "actuators must be a dict"),
        ({"actuators": {1: HEATER}}, "actuators must be a dict whose keys are names"),
        ({"actuators": {}}, "actuators is empty"),
        ({"actuators": {"a": 3}}, r"actuators\['a'\].shape must be a linear form"),
        ({"actuators": {"a": lambda t: DirichletBC(V, t, TOP)}}, r"actuators\['a'\].shape at t = 0.116667 must be"),
        ({"actuators": {"a": v * dx(99)}}, r"actuators\['a'\].shape uses the tag 99"),
        ({"actuators": {"a": v * ds(LEFT)}}, r"actuators\['a'\].shape .* has no effect"),
        ({"actuators": {"a": DirichletBC(V, 1, TOP), "b": DirichletBC(V, 1, TOP)}}, r"\['a'\].shape .* no effect"),
        ({"actuators": {"a": ln(x[0] - 2) * v * dx}}, r"actuators\['a'\].shape is NaN"),
        ({"actuators": {"a": Actuator(HEATER, bounds=1)}}, r"actuators\['a'\].bounds is 1; give a pair"),
        ({"actuators": {"a": Actuator(HEATER, (x[0], 1))}}, r"bounds\[0\] must be a real number"),
        ({"actuators": {"a": Actuator(HEATER, (lambda t: t, 0.3))}}, "lower bound above the upper one at t = 0.35"),
        ({"actuators": {"a": Actuator(HEATER, (lambda t: t, lambda t: t), max_rate=0.5)}}, "max_rate can follow"),
        ({"actuators": {"a": Actuator(HEATER, price=lambda t: np.nan)}}, "price at t = 0.116667 is nan"),
        ({"actuators": {"a": Actuator(HEATER, price=[1, 2])}}, "price has 2 entries.*each step, 6"),
        ({"actuators": {"a": Actuator(HEATER, (0, 1), max_rate=1, previous=2)}}, "max_rate can follow from previous"),
        ({"actuators": {"a": Actuator(HEATER, previous=np.nan)}}, "previous is nan"),
        ({"sensors": {"a": Sensor((0.5, 0.5), [1, 2], times=[0.1, 0.8])}}, "times has 0.8, outside"),
        ({"sensors": {"a": Sensor((0.5, 0.5), [1], times=[0.1, 0.2])}}, "target has 1 entries"),
        ({"sensors": {"a": Sensor((0.5, 0.5), [1], times=[np.nan])}}, "times that are missing"),
        ({"actuators": {"a": Actuator(HEATER, rate_weight=-1)}}, "rate_weight is -1"),
        ({"actuators": {"a": Actuator(HEATER, max_rate=-1)}}, "max_rate is -1"),
        ({"actuators": {"a": HEATER, "b": HEATER}, "steps": 10**9}, "GB of memory"),
        ({"actuators": {"a": HEATER}, "control_measure": dx}, "control_measure is for a control field"),
        ({"actuators": {"a": HEATER}, "control_bounds": (0, 1)}, "control_bounds is for a control field"),
        ({"actuators": {"a": HEATER}, "gamma": 0, "nonlinear_form": lambda y, t: y**3 * v * dx}, "gamma is 0"),
        ({"actuators": {"a": HEATER}, "target": None}, "no purpose"),
        ({"sensors": {"a": Sensor((0.5, 0.5), 1, 0)}, "target": None}, "no purpose"),
        ({"sensors": {"a": (0.5, 0.5)}}, r"sensors\['a'\] must be a fem_ocp.Sensor"),
        ({"sensors": {"in": Sensor((1, 1), 1), "out": Sensor((1.01, 0.5), 1)}}, r"\['out'\].point .*outside the mesh"),
        ({"sensors": {"a": Sensor((0.5,), 1)}}, "give 2 finite coordinates"),
        ({"sensors": {"a": Sensor("middle", 1)}}, "must be coordinates or a linear form"),
        ({"sensors": {"a": Sensor((0.5, 0.5), [1, 2])}}, r"\['a'\].target has 2 entries"),
        ({"sensors": {"a": Sensor((0.5, 0.5), None, 3)}}, r"\['a'\].target is None"),
        ({"sensors": {"a": Sensor((0.5, 0.5), 1, -1)}}, r"\['a'\].weight is -1"),
    ],
)
def test_what_is_wrong_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solved(general(**changes))


def test_a_guess_must_have_the_same_actuators():
    problems = [discrete_problem(**general(actuators=each)) for each in (None, {"a": HEATER})]
    for problem, other in (problems, problems[::-1]):
        with pytest.raises(ValueError, match="initial_guess has other actuators"):
            problem.solve(initial_guess=other.solve())
