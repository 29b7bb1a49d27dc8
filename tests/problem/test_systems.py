"""Coupled fields and lumped states. Values that stand here as numbers are from NumPy and SciPy alone."""

import csv

import numpy as np
import published
import pytest
from firedrake import *
from problems import discrete_problem, solved

import fem_ocp
from fem_ocp import Actuator, Sensor

SCHEMES = {"backward-euler-full": 1, "crank-nicolson": 2}


def space(mesh, **families):
    return MixedFunctionSpace(
        [FunctionSpace(mesh, kind, int(kind == "CG"), name=name) for name, kind in families.items()]
    )


def three_kinds(steps, scheme, size=1.0, is_algebraic=False, comm=COMM_WORLD):
    """Simulate y = (1 + x) e⁻ᵗ, z = size · sin t and w = cos t / size, which the elements hold exactly."""
    W = space(UnitIntervalMesh(4, comm=comm), y="CG", z="DG", w="R")
    (y, z, w), (v, s, r), x = TrialFunctions(W), TestFunctions(W), SpatialCoordinate(W[0].mesh())[0]
    unit, stored = Constant(size), 0 if is_algebraic else 1

    def coupling(state):
        _, z, w = split(state)
        return (z / unit * w * unit * v + z**3 / unit**2 * s) * dx(degree=2)

    return discrete_problem(
        W,
        final_time=1,
        steps=steps,
        scheme=scheme,
        bcs=lambda t: [DirichletBC(W.sub(0), np.exp(-t), 1), DirichletBC(W.sub(0), 2 * np.exp(-t), 2)],
        diffusivity={"y": 1},
        capacity={"w": stored},
        initial_state={"y": 1 + x, "w": stored / size},
        form=(y * v + z * s + (w + (y - z / unit) / unit) * r) * dx,
        nonlinear_form=coupling,
        source={
            "y": lambda t: np.sin(t) * np.cos(t),
            "z": lambda t: size * (np.cos(t) + np.sin(t) + np.sin(t) ** 3),
            "w": lambda t: (np.cos(t) + 1.5 * np.exp(-t) - (1 + stored) * np.sin(t)) / size,
        },
        sensors={name: Sensor(None if name == "w" else (0.4,), component=name) for name in "yzw"},
    ).simulate()


def errors(solution, size=1.0):
    t = solution.times
    exact = {"y": 1.4 * np.exp(-t), "z": size * np.sin(t), "w": np.cos(t) / size}
    return np.array([abs(solution.readings[name] - each).max() / abs(each).max() for name, each in exact.items()])


@pytest.mark.parametrize("is_algebraic", [False, True])
@pytest.mark.parametrize("scheme, order", SCHEMES.items())
def test_a_manufactured_solution_has_each_schemes_order(scheme, order, is_algebraic):
    coarse, fine = (errors(three_kinds(steps, scheme, is_algebraic=is_algebraic)) for steps in (40, 80))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_components_of_very_different_sizes_each_keep_their_digits(size):
    plain, scaled = (three_kinds(20, "crank-nicolson", each).readings for each in (1.0, size))
    for name, unit in (("y", 1), ("z", size), ("w", 1 / size)):
        assert scaled[name] / unit == pytest.approx(plain[name], abs=1e-7)


def laminate(prefactor=3e5, activation=8000, comm=COMM_WORLD, **changes):
    W = space(IntervalMesh(10, 0.01, comm=comm), y="CG", cure="CG")
    (y, _), (v, s) = TrialFunctions(W), TestFunctions(W)

    def curing(state):
        y, cure = split(state)
        return -prefactor * exp(-activation / y) * (1 - cure) * (100 * v + s) * dx(degree=5)

    return {
        "V": W,
        "target": {"y": 400},
        "gamma": 1e-5,
        "final_time": 3600,
        "steps": 40,
        "bcs": [],
        "diffusivity": {"y": 2e-7},
        "initial_state": {"y": 300},
        "form": 5e-5 * y * v * ds(2),
        "nonlinear_form": curing,
        "actuators": {"u": Actuator(5e-5 * v * ds(2), (350, 440))},
        "sensors": {"core": Sensor((0.0,), component="y"), "cure": Sensor((0.0,), component="cure")},
    } | changes


LIMITS = {
    "state_bounds": {"y": (None, 412)},
    "sensors": {"cure": Sensor((0.0,), component="cure", terminal_bounds=(0.95, None))},
}


def test_a_cure_is_simulated_and_scheduled():
    problem = discrete_problem(**laminate())
    steady = problem.simulate({"u": 400})
    assert steady.objective == pytest.approx(12394.84192, rel=1e-7)
    assert (steady.readings["core"][-1], steady.readings["cure"][-1]) == pytest.approx((403.0703111, 0.9568849741))
    assert problem.solve().objective == pytest.approx(7053.481336, rel=1e-6)
    limited = solved(laminate(**LIMITS))
    assert (limited.objective, limited.amplitudes["u"][19]) == pytest.approx((8027.130616, 398.13668), rel=1e-5)


def test_betts_furnace():
    assert solved(published.betts_furnace()).objective == pytest.approx(2.451974755e-3, rel=1e-6)


def test_a_rate_constant_and_an_activation_energy_from_two_oven_runs():
    unknowns, runs = {"prefactor": Constant(3e5), "activation": Constant(8000)}, []
    for oven in (380, 420):
        run = laminate(**unknowns, target=None, actuators=None, unknowns=unknowns)
        run["load"] = 5e-5 * oven * TestFunctions(run["V"])[0] * ds(2)
        log = discrete_problem(**run).simulate().readings["core"]
        runs.append(discrete_problem(**run | {"sensors": {"core": Sensor((0.0,), log, component="y")}}))
    unknowns["prefactor"].assign(2e4)
    unknowns["activation"].assign(7500)
    assert fem_ocp.fit(runs)[0].estimates == pytest.approx({"prefactor": 3e5, "activation": 8000}, rel=1e-5)


def test_gray_scotts_two_initial_fields_from_their_final_values():
    W = space(PeriodicSquareMesh(16, 16, 2.5), y="CG", z="CG")
    (v, s), x = TestFunctions(W), SpatialCoordinate(W[0].mesh())
    V = FunctionSpace(W[0].mesh(), "CG", 1)
    spot = Function(V).interpolate(exp(-8 * ((x[0] - 1.25) ** 2 + (x[1] - 1.25) ** 2)) / 4)
    starts = {"y": Function(V).assign(1 - 2 * spot), "z": Function(V).assign(spot)}

    def reaction(state):
        y, z = split(state)
        return ((y * z**2 - 0.024 * (1 - y)) * v + (0.084 * z - y * z**2) * s) * dx(degree=2)

    model = {"final_time": 2.5, "steps": 5, "bcs": [], "diffusivity": {"y": 8e-5, "z": 4e-5}}
    model |= {"nonlinear_form": reaction, "initial_state": starts, "unknowns": starts}
    ends = dict(zip("yz", discrete_problem(W, **model).simulate().state[-1].subfunctions, strict=True))
    starts["y"].assign(1)
    starts["z"].assign(0)
    found = discrete_problem(W, **model, terminal_target=ends).solve().estimates
    assert found["z"].dat.data_ro == pytest.approx(spot.dat.data_ro, abs=1e-6)
    assert found["y"].dat.data_ro == pytest.approx(1 - 2 * spot.dat.data_ro, abs=1e-6)


def fitzhugh_nagumo(cells=16, comm=COMM_WORLD, **changes):
    W = space(UnitIntervalMesh(cells, comm=comm), y="CG", z="CG")
    (y, z), (v, s), x = TrialFunctions(W), TestFunctions(W), SpatialCoordinate(W[0].mesh())[0]
    return {
        "V": W,
        "target": {"y": x, "z": 0},
        "gamma": 0.1,
        "final_time": 2,
        "steps": 20,
        "bcs": [],
        "diffusivity": {"y": 0.01},
        "initial_state": {"y": (1 + cos(pi * x)) / 2},
        "form": (z * v + (0.2 * z - 0.5 * y) * s) * dx,
        "nonlinear_form": lambda w: w[0] * (w[0] - 0.25) * (w[0] - 1) * v * dx(degree=5),
        "control_measure": {"y": dx},
    } | changes


def test_fitzhugh_nagumo_with_a_control_field():
    assert solved(fitzhugh_nagumo()).objective == pytest.approx(0.11971789348, rel=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_bounded_control_field_is_a_minimum_in_as_many_steps_on_a_finer_mesh(scheme):
    bounded = {"control_bounds": {"y": (-0.5, 0.6)}, "scheme": scheme}
    problem = discrete_problem(**fitzhugh_nagumo(**bounded))
    solution = problem.solve()
    values = np.array([each.dat[0].data_ro for each in solution.control])
    assert (values.min(), values.max()) == (-0.5, 0.6)
    assert problem.simulate(solution).objective == pytest.approx(solution.objective)
    assert (
        0.1197
        < solution.objective
        < problem.simulate({"y": [0.99 * each.sub(0) for each in solution.control]}).objective
    )
    finer = solved(fitzhugh_nagumo(256, **bounded))
    assert finer._record.report.newton_steps <= solution._record.report.newton_steps + 2


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_system_is_saved_written_and_drawn(scheme, tmp_path):
    solution = three_kinds(4, scheme)
    solution.save(tmp_path / "a.h5")
    loaded = fem_ocp.load_solution(tmp_path / "a.h5")
    assert [each.name for each in loaded.state[0].function_space()] == ["y", "z", "w"]
    for ours, theirs in zip(loaded.state[3].subfunctions, solution.state[3].subfunctions, strict=True):
        assert np.sort(ours.dat.data_ro) == pytest.approx(np.sort(theirs.dat.data_ro), rel=1e-15)
    loaded.write_vtk(tmp_path / "a.pvd")
    assert b'Name="state z"' in next((tmp_path / "a").glob("*.vtu")).read_bytes()
    loaded.write_csv(tmp_path / "a.csv")
    with open(tmp_path / "a.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["w (component)"]) for row in rows] == solution.readings["w"].tolist()
    for figure, suffix in ((loaded.plot(), ""), (loaded.plot([0.5]), ", t = 0.5")):
        assert [each.get_title() for each in figure.axes if each.get_title()] == [f"state {c}{suffix}" for c in "yz"]
    loaded.animate().save(tmp_path / "a.gif", writer="pillow", dpi=20)


def test_a_picture_has_the_limits_and_axes_for_each_size_with_plain_ticks_and_legends_off_the_data():
    sensors = LIMITS["sensors"] | {"skin": Sensor((0.01,), component="y", bounds=(None, 410))}
    figure = solved(laminate(**LIMITS | {"sensors": sensors})).plot([1080])
    figure.draw_without_rendering()
    dial, cure, temperatures = figure.subfigs[0].axes
    assert [text.get_text() for text in temperatures.get_legend().texts] == ["skin", "highest y"]
    assert [set(each.get_data().values) for each in temperatures.patches] == [{410}, {412}]
    assert temperatures.lines[-1].get_ydata().max() == pytest.approx(412) and cure.lines[-1].get_ydata() == [0.95]
    assert all(each.get_legend().get_window_extent().y0 >= each.bbox.y1 - 1 for each in (dial, cure, temperatures))
    assert "state y, t = 1080 (target 400)" in [each.get_title() for each in figure.axes]


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"target": 400}, "target is a bare value"),
        ({"initial_state": {"oven": 1}}, "initial_state names the component 'oven'"),
        ({"sensors": {"a": Sensor((0.0,))}}, r"sensors\['a'\].component is missing"),
        ({"actuators": None}, "nothing to optimise"),
        ({"actuators": None, "control_measure": {"y": dx}, "periodic": True}, "periodic=True does not combine"),
        ({"actuators": None, "control_measure": {"y": dx}, **LIMITS}, "cannot be hard with a control field"),
    ],
)
def test_what_is_wrong_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solved(laminate(**changes))


@pytest.mark.parallel(2)
def test_under_mpi_systems_have_the_serial_answers():
    """Ranks that share cores wait long for each message, so the problems have few steps."""
    parallel, serial = (three_kinds(3, "crank-nicolson", 1e3, True, comm).readings for comm in (COMM_WORLD, COMM_SELF))
    assert all(parallel[name] == pytest.approx(serial[name], rel=1e-7, abs=1e-12) for name in serial)
    parallel, serial = (solved(fitzhugh_nagumo(comm=comm, steps=2, final_time=0.5)) for comm in (COMM_WORLD, COMM_SELF))
    assert parallel.objective == pytest.approx(serial.objective, rel=1e-8)
    limits = {"steps": 2, "final_time": 600, "state_bounds": {"y": (None, 380)}}
    parallel, serial = (solved(laminate(comm=comm, **limits)) for comm in (COMM_WORLD, COMM_SELF))
    assert parallel.objective == pytest.approx(serial.objective, rel=1e-6)
    assert parallel._record.signals.state_extremes["highest y"].max() == pytest.approx(380)
