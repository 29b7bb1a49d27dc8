"""`simulate` against a plain simulation, and against the solutions whose controls it is given."""

import json

import h5py
import numpy as np
import pytest
from firedrake import *
from problems import DISC, RIGHT, TOP, difference, discrete_problem, general, nodal
from reference import Reference

import fem_ocp
from fem_ocp import Actuator, Sensor

V = general()["V"]
x, v = SpatialCoordinate(V.mesh()), TestFunction(V)
DIALS = {"heater": Actuator(v * dx(DISC), (0, 9), 0.01, 1e-4), "wall": Actuator(DirichletBC(V, 1, TOP), (0, 1))}
CUBIC = {"nonlinear_form": lambda y, t: y**3 * v * dx}


@pytest.mark.parametrize("scheme", ["backward-euler", "backward-euler-full", "crank-nicolson"])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"control_bounds": (-1, 2), "control_measure": ds(RIGHT), "sensors": {"a": Sensor((0.5, 0.5), 1)}},
        {"terminal_target": 1, **CUBIC},
        {"actuators": DIALS, "state_bounds": (None, 2.5), **CUBIC},
    ],
    ids=["plain", "bounded flux", "nonlinear", "actuators"],
)
def test_a_solution_simulated_is_itself(scheme, changes):
    problem = discrete_problem(**general(scheme=scheme, **changes))
    solution = problem.solve()
    again = problem.simulate(solution)
    assert difference(nodal(again.state), nodal(solution.state)) < 1e-5
    assert again.objective == pytest.approx(solution.objective, rel=1e-5)
    assert problem.simulate().objective > solution.objective == pytest.approx(problem.solve().objective, rel=1e-6)


@pytest.mark.parametrize("scheme", ["backward-euler-full", "crank-nicolson"])
def test_a_control_field_gives_the_state_and_the_cost_of_a_plain_simulation(scheme):
    arguments = general(scheme=scheme, control_bounds=(0, 0.1))
    ours, reference = discrete_problem(**arguments).simulate(lambda t: 3 * t + x[0]), Reference(**arguments)
    controls = reference.means(np.array([3 * t + V.mesh().coordinates.dat.data_ro[:, 0] for t in ours.times]))
    assert difference(nodal(ours.state), reference.simulate(controls)) < 1e-5
    assert ours.objective == pytest.approx(reference.objective(controls), rel=1e-6)


def test_amplitudes_may_be_numbers_sequences_or_callables_and_break_their_limits(tmp_path):
    problem = discrete_problem(**general(actuators=DIALS))
    first = problem.simulate({"heater": lambda t: 100 * t, "wall": 3})
    second = problem.simulate({"wall": [3] * 6, "heater": 100 * first.times[1:]})
    loaded = general(load=lambda t: 100 * t * v * dx(DISC))
    loaded["bcs"] = [loaded["bcs"], DirichletBC(V, 3, TOP)]
    assert difference(nodal(first.state), Reference(**loaded).simulate(np.zeros((6, V.dim())))) < 1e-5
    assert first.objective == pytest.approx(second.objective) and first.amplitudes["heater"][-1] == pytest.approx(70)
    first.save(tmp_path / "run.h5"), first.plot()
    assert problem.simulate(fem_ocp.load_solution(tmp_path / "run.h5")).objective == pytest.approx(first.objective)


@pytest.mark.parametrize("bounds", [None, (0, 2)])
def test_a_saved_control_field_acts_as_it_did_even_if_the_file_does_not_say_how(bounds, tmp_path):
    problem = discrete_problem(**general(scheme="crank-nicolson", control_bounds=bounds))
    (solution := problem.solve()).save(tmp_path / "best.h5")
    with h5py.File(tmp_path / "best.h5", "a") as file:
        record = json.loads(file["fem_ocp"][()])
        del record["control_is_averaged"]
        file["fem_ocp"][()] = json.dumps(record)
    again = problem.simulate(fem_ocp.load_solution(tmp_path / "best.h5"))
    assert difference(nodal(again.state), nodal(solution.state)) < 1e-5


@pytest.mark.parametrize(
    "changes, control, message",
    [
        ({"actuators": DIALS}, {"heater": 1}, "give amplitudes for each of"),
        ({"actuators": DIALS}, 1, "control must be a dict"),
        ({"actuators": DIALS}, {"heater": [1, 2], "wall": 0}, r"control\['heater'\] has 2 entries"),
        ({}, {"heater": 1}, "control must be a real number"),
        ({"final_time": 1}, "solution", "before this problem does"),
        ({"actuators": DIALS}, "solution", "another kind of control"),
        ({"nonlinear_form": lambda y, t: -(y**4) * v * dx}, 100, "blows up"),
    ],
)
def test_what_is_wrong_is_named(changes, control, message):
    control = discrete_problem(**general()).solve() if control == "solution" else control
    with pytest.raises((TypeError, ValueError, ConvergenceError), match=message):
        discrete_problem(**general(**changes)).simulate(control)
