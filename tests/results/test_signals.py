"""Amplitudes and readings in files and pictures."""

import csv
import json

import h5py
import numpy as np
import pytest
from firedrake import *
from problems import DISC, TOP, discrete_problem, general, solved, unstructured

import fem_ocp
from fem_ocp import Actuator, Sensor

NAMES = ["=1+1", 'é, "b"', "$_$", "time"]


def with_dials(mesh=None):
    arguments = general(mesh, steps=4)
    v, x = TestFunction(arguments["V"]), SpatialCoordinate(arguments["V"].mesh())
    heater = Actuator(x[0] * v * dx, (0, lambda t: 2 if t > 0.3 else None), price=lambda t: 1e-3 * t)
    return arguments | {
        "actuators": {NAMES[0]: heater, NAMES[1]: v * ds},
        "sensors": {NAMES[2]: Sensor([0.5] * len(x), lambda t: t), NAMES[3]: Sensor(v * dx, None, 0)},
    }


@pytest.fixture(scope="module")
def solution():
    return solved(with_dials())


def test_a_csv_file_has_every_number_and_no_formula(tmp_path, solution):
    solution.write_csv(tmp_path / "new" / "a.csv")
    with open(tmp_path / "new" / "a.csv", newline="", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert header == ["time", "'=1+1", NAMES[1], NAMES[2], "time (reading)"] and rows[0][1:3] == ["", ""]
    columns = [[float(cell) for cell in column if cell] for column in zip(*rows, strict=True)]
    assert columns == [
        each.tolist() for each in (solution.times, *solution.amplitudes.values(), *solution.readings.values())
    ]
    with pytest.raises(IsADirectoryError):
        solution.write_csv(tmp_path)
    with pytest.raises(ValueError, match="give actuators or sensors"):
        solved(general()).write_csv(tmp_path / "b.csv")


def test_a_saved_schedule_comes_back_whole_and_is_a_guess(tmp_path, solution):
    solution.save(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5") as file:
        record = json.loads(file["fem_ocp"][()], parse_constant=pytest.fail)
    assert record["format_version"] == 5 and record["upper_bounds"][NAMES[0]] == [None, 2, 2, 2]
    loaded = fem_ocp.load_solution(tmp_path / "a.h5")
    np.testing.assert_equal(vars(loaded._record.signals), vars(solution._record.signals))
    np.testing.assert_equal((loaded.amplitudes, loaded.readings), (solution.amplitudes, solution.readings))
    assert loaded.control is None and str(loaded) == str(solution) and "(price)" in str(loaded)
    assert norm(loaded.adjoint[2]) == pytest.approx(norm(solution.adjoint[2]))
    again = discrete_problem(**with_dials()).solve(initial_guess=loaded)
    assert again.objective == pytest.approx(solution.objective, rel=1e-9)
    loaded.write_vtk(tmp_path / "a.pvd")
    loaded.animate().save(tmp_path / "a.gif", writer="pillow", dpi=20)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_plot_has_the_schedule_its_limits_the_readings_and_the_state(tmp_path, dimension):
    solution = solved(with_dials([UnitIntervalMesh(8), unstructured(), UnitCubeMesh(2, 2, 2)][dimension - 1]))
    figure = solution.plot()
    figure.savefig(tmp_path / "a.png")
    signals, fields = (part.axes for part in figure.subfigs)
    # In 3D the amplitudes differ so much in size that each has axes of its own.
    *schedules, readings = signals[: 2 + (dimension == 3)]
    amplitudes = list(solution.amplitudes.values())
    expected = [amplitudes[0], [0] * 4, [np.nan, 2, 2, 2], amplitudes[1]]
    np.testing.assert_equal([each.get_data().values for axes in schedules for each in axes.patches], expected)
    np.testing.assert_equal(
        [each.get_ydata() for each in readings.lines[:2]], [solution.readings[NAMES[2]], solution.times]
    )
    assert [text.get_text() for axes in schedules for text in axes.get_legend().texts] == NAMES[:2]
    assert {axes.get_title().partition(",")[0] for axes in fields} == {"target", "state", ""}


def test_a_control_field_is_drawn_below_its_readings():
    figure = solved(general(control_measure=dx(DISC) + ds(TOP), sensors={"a": Sensor((0.5, 0.5), 1)})).plot()
    assert len(figure.subfigs[0].axes) == 1 and any("control" in axes.get_title() for axes in figure.subfigs[1].axes)


@pytest.fixture(scope="module")
def heated():
    """A rod whose heater is flat out until its own end is at the limit."""
    V = FunctionSpace(UnitIntervalMesh(10), "CG", 1)
    v = TestFunction(V)
    return fem_ocp.ControlProblem(
        V,
        gamma=0,
        final_time=7200,
        steps=24,
        bcs=[],
        capacity=3600,
        diffusivity=100,
        actuators={"heater": fem_ocp.Actuator(v * dx, (0, 2))},
        sensors={"probe": fem_ocp.Sensor((0.5,), 5, bounds=(None, 1))},
    ).solve()


def test_a_schedule_prints_its_totals_extremes_and_binding_limits(heated):
    for line in (
        "heater: total 3600, peak 2",
        "probe: lowest 0, highest 1, last 1",
        "heater's upper bound binds from t = 0 to 1800",
        "probe's upper bound binds from t = 1500 to 7200",
    ):
        assert line in str(heated)


def test_a_picture_takes_a_unit_of_time(heated):
    figure = heated.plot([1800], time_unit="h")
    assert "state, t = 0.5 h" in [each.get_title() for each in figure.axes]
    assert figure.subfigs[0].axes[-1].get_xlabel() == "t (h)" and figure.subfigs[0].axes[-1].get_xlim() == (0, 2)
    assert heated.times[-1] == 7200 and "t (min)" in [each.get_ylabel() for each in heated.plot(time_unit="min").axes]
    with pytest.raises(ValueError, match="time_unit is 'hours'; choose one of 's', 'min', 'h', 'd'"):
        heated.plot(time_unit="hours")


def test_snapshots_have_the_hottest_moment_and_a_hundred_names_stay_off_the_data():
    V = FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)
    sensors = {f"thermocouple {k}": fem_ocp.Sensor((0.3 + k / 250, 0.5)) for k in range(100)}
    cooled = {"bcs": DirichletBC(V, 0, 1), "source": lambda t: 1.0 * (t < 0.3), "sensors": sensors}
    figure = fem_ocp.ControlProblem(V, final_time=1, steps=20, **cooled).simulate().plot()
    figure.draw_without_rendering()
    assert "state, t = 0.3" in [each.get_title() for each in figure.axes]
    (readings,) = figure.subfigs[0].axes
    legend = readings.get_legend().get_window_extent()
    assert legend.y0 >= readings.bbox.y1 - 1 and legend.y1 <= figure.bbox.y1 and legend.x1 <= figure.bbox.x1
    assert readings.bbox.height > figure.dpi and readings.get_legend().texts[-1].get_text() == "and 81 more"
