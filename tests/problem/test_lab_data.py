"""Tables and logs as they come from the lab: long, with jumps, finer than the steps, or with units."""

import numpy as np
import pytest
import ufl
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st
from problems import assert_same_fields, discrete_problem
from scipy.optimize import brentq

from fem_ocp import Actuator, Sensor, Table, Unknown
from fem_ocp.data.evaluators import frozen
from fem_ocp.data.snapshots import Snapshot, State
from fem_ocp.forms import kinks
from fem_ocp.forms.assemblers import VectorAssembler

pytestmark = pytest.mark.filterwarnings("error::fem_ocp.AccuracyWarning")
V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
y, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())[0]
SCHEMES = pytest.mark.parametrize("scheme", ["backward-euler-full", "crank-nicolson"])


def stored(law):
    return lambda y: law(y) * v * dx(degree=2)


def rod(**changes):
    return discrete_problem(V, **{"final_time": 1, "steps": 4, "bcs": []} | changes)


def last(solution):
    return solution.state[-1].dat.data_ro


@given(st.integers(0, 1000), st.integers(25, 3000))
def test_a_kernel_finds_a_long_tables_value_integral_slope_and_mean(seed, rows):
    random = np.random.default_rng(seed)
    points = 300 + np.cumsum(random.uniform(0.01, 1, rows))
    table, cells = Table(points, random.normal(size=rows)), FunctionSpace(V.mesh(), "DG", 0)
    state, width = State(cells), Constant(5)
    at = state.dat.data[:] = np.array([0, points[0], points[-1] - 1e-3, 1e4, *random.uniform(points[0], points[-1], 4)])

    def by_kernel(form):
        return 8 * VectorAssembler(cells, frozen(Snapshot(form)))()

    value, integral = (each(state) * TestFunction(cells) * dx for each in (table, table.integral))
    assert by_kernel(value) == pytest.approx(table(at), abs=1e-8)
    assert by_kernel(integral) == pytest.approx(table.integral(at), abs=1e-9)
    slope = ufl.algorithms.expand_derivatives(derivative(value, state, Function(cells).assign(1)))
    assert by_kernel(slope) == pytest.approx((table(at + 1e-6) - table(at)) / 1e-6, abs=1e-4)
    mean = (table.integral(at + 5) - table.integral(at - 5)) / 10
    assert by_kernel(kinks.rounded(value, state, width)) == pytest.approx(mean, abs=1e-8)


def dsc_curve(rows):
    points = np.linspace(0, 4, rows)
    return Table(points, 1 + 3 * np.exp(-((points - 1) ** 2) / 0.05) + 0.1 * points**2)


@pytest.mark.parametrize("rows", [100, 5000])
def test_a_dsc_curve_with_all_its_rows(rows):
    capacity = dsc_curve(rows)
    found = last(rod(source=3, enthalpy=stored(capacity.integral)).simulate())
    assert found == pytest.approx(brentq(lambda y: capacity.integral(y) - 3, 0, 4), rel=1e-7)


@pytest.mark.parametrize("control", [{}, {"actuators": {"u": Actuator(v * ds(1), (0, 9))}}], ids=["field", "actuator"])
def test_more_rows_on_the_same_lines_give_the_same_optimum(control):
    few, rows = Table([0, 1, 3], [1, 2, 1.5]), np.linspace(0, 3, 301)
    solutions = [
        rod(target=2, gamma=1e-2, enthalpy=stored(table.integral), **control).solve()
        for table in (few, Table(rows, few(rows)))
    ]
    assert solutions[1].objective == pytest.approx(solutions[0].objective, rel=1e-6)
    assert last(solutions[1]) == pytest.approx(last(solutions[0]), rel=1e-4)


def test_a_table_from_hot_to_cold_is_the_reversed_one():
    table = Table([850, 600, 300, 100], [400, 2500, 1000, 300])
    assert table(450) == 1750 and table.integral(300) == 130_000


def test_an_enthalpy_that_leaves_its_table_is_named():
    def heated(points, start=25, power=1e6):
        table = Table(points, np.interp(points, [-100, 20, 60, 500], [-3e8, 0, 1e8, 14.2e8]))
        slab = {"final_time": 300, "steps": 10, "diffusivity": 4e4, "form": 500 * (y - 20) * v * ds(2)}
        return last(rod(**slab, initial_state=start, source=power, enthalpy=stored(table)).simulate()).max()

    assert heated([20, 60, 500]) == pytest.approx(127.9, abs=0.1)
    assert heated([20, 60, 500], start=20) == pytest.approx(123.9, abs=0.1)
    for points, power in (([20, 60, 100], 1e6), ([20, 60, 127.8], 1e6), ([20, 60, 500], -1e5)):
        with pytest.raises(ValueError, match="reaches .* where enthalpy does not rise"):
            heated(points, power=power)


@pytest.mark.parametrize("width", [1e-2, 1e-6, 1e-10, 1e-14])
def test_a_latent_heat_as_two_close_points_holds_the_temperature(width):
    table = Table([-10, 0.5, 0.5 + width, 10], [-10, 0.5, 2.5, 12])
    states = rod(steps=10, source=4, enthalpy=stored(table)).simulate().state
    expected = np.interp(0.4 * np.arange(11), [0, 0.5, 2.5, 12], [0, 0.5, 0.5 + width, 10])
    assert [each.dat.data_ro[3] for each in states] == pytest.approx(expected, abs=5e-6)


@SCHEMES
@pytest.mark.parametrize("width", [1e-3, 1e-6])
def test_a_melting_front_in_kelvin_keeps_the_energy(width, scheme):
    ice = Table([200, 273.15, 273.15 + width, 400], np.array([0, 1.463e8, 4.463e8, 9.537e8]) / 20)
    slab = {"final_time": 3600, "steps": 20, "initial_state": 263.15, "diffusivity": 20, "scheme": scheme}
    state = rod(**slab, load=2000 * v * ds(1), enthalpy=stored(ice)).simulate().state[-1]
    assert assemble(ice(state) * dx(degree=2)) - ice(263.15) == pytest.approx(2000 * 3600, rel=1e-6)


PULSE = Table([11.5, 12.5, 17.5, 18.5], [0, 100, 100, 0])
IN_MINUTES = Table(np.array([11.5, 12.5, 17.5, 18.5]) / 60, [0, 100, 100, 0])


def switched(t):
    return 100 if 12 <= t < 18 else 0


@SCHEMES
@pytest.mark.parametrize(
    "changes",
    [
        {"source": PULSE},
        {"source": switched},
        {"source": lambda t: conditional(And(t > 12, t < 18), 200, 0) * x},
        {"source": lambda t: IN_MINUTES(t / 60) * 2 * x},
        {"source": lambda t: 200 * x if 12 <= t < 18 else 0},
        {"load": lambda t: switched(t) * v * ds(1)},
    ],
)
def test_a_pulse_between_the_steps_acts_by_its_mean(changes, scheme):
    assert assemble(rod(final_time=60, steps=6, scheme=scheme, **changes).simulate().state[-1] * dx) == pytest.approx(
        600
    )


def test_a_fine_log_keeps_its_energy():
    seconds, times, capacity = np.arange(121), np.linspace(0, 120, 13), Constant(30)
    power = Table(seconds, 100.0 * np.isin(seconds % 15, (0, 1, 2, 3, 4, 6, 7)))
    log = Sensor((0.5,), power.integral(times[4::4]) / 50, times=times[4::4])
    block = {"final_time": 120, "steps": 12, "capacity": capacity, "unknowns": {"c": capacity}, "sensors": {"log": log}}
    assert rod(**block, target=None, source=power).solve().estimates["c"] == pytest.approx(50)


@SCHEMES
@pytest.mark.parametrize("steps", [3, 4, 8, 50])
def test_smooth_data_are_read_at_the_steps(steps, scheme):
    looked_up = dict.fromkeys(np.linspace(0, 1, 2 * steps + 1).round(12).tolist(), 1.0)
    for source in [
        lambda t: np.sin(np.pi * t),
        lambda t: t**3,
        lambda t: np.exp(-5 * t),
        lambda t: np.cos(3 * t) * x,
        lambda t: looked_up[round(t, 12)],
        Table(np.linspace(0, 1, 999), np.linspace(0, 1, 999) ** 2),
    ]:
        given = source, [source(k / steps) for k in range(steps + 1)]
        by_callable, by_sequence = (last(rod(steps=steps, scheme=scheme, source=each).simulate()) for each in given)
        assert by_callable == pytest.approx(by_sequence, rel=1e-9)


def test_probing_changes_no_result():
    clock = Constant(0)

    def source(t):
        clock.assign(t)
        return clock * x

    solution = rod(target=1, gamma=1, source=source).solve()
    assert float(clock) == 1
    assert_same_fields(solution, rod(target=1, gamma=1, source=[k / 4 * x for k in range(5)]).solve(), 1e-12)


class Minutes(np.ndarray):
    """An array with a unit, as those of unyt and astropy are."""

    unit = "min"


class Wrapped:
    """A number or an array with a unit, as pint's are."""

    def __init__(self, magnitude):
        self.magnitude, self.units, self.ndim = magnitude, "minute", np.ndim(magnitude)

    def __float__(self):
        return float(self.magnitude)

    def __len__(self):
        return len(self.magnitude)

    def __array__(self, *arguments, **named):
        return np.asarray(self.magnitude)


@pytest.mark.parametrize(
    "carrying", [lambda value: np.array(value, float).view(Minutes), Wrapped], ids=["array", "pint"]
)
def test_numbers_with_units_are_refused_by_name(carrying):
    one, row, k = carrying(1), carrying([0, 0.25, 0.5, 0.75, 1]), Constant(1)
    for name, changes in {
        "final_time": {"final_time": one},
        "times": {"final_time": None, "steps": None, "times": row},
        "diffusivity": {"diffusivity": one},
        "source": {"source": row},
        r"source\[1\]": {"source": [one] * 5},
        "source at t": {"source": lambda t: one},
        r"state_bounds\[1\]": {"state_bounds": (None, one)},
        r"\.times": {"sensors": {"log": Sensor((0.5,), [1] * 5, times=row)}},
        r"\.point": {"sensors": {"log": Sensor(carrying([0.5]))}},
        r"\.bounds": {"actuators": {"u": Actuator(v * dx, carrying([0, 1]))}},
        r"\.prior": {"diffusivity": k, "unknowns": {"k": Unknown(k, prior=one)}},
    }.items():
        with pytest.raises(TypeError, match=f"{name}.* carries the unit 'min.*plain numbers"):
            rod(**changes).simulate()
    for use in (lambda: Table(row, range(5)), lambda: PULSE(one), lambda: PULSE.integral(one)):
        with pytest.raises(TypeError, match="Table's .* carries the unit"):
            use()
