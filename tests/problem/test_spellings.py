"""Every way to spell numbers in time gives the same problem; tables; and what is refused of them."""

import numpy as np
import pandas as pd
import pytest
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import discrete_problem

from fem_ocp import Actuator, Sensor, Table
from fem_ocp.internals import complaint

V = FunctionSpace(UnitIntervalMesh(6), "CG", 1)
u, v = TrialFunction(V), TestFunction(V)
TIMES = [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
PLAIN = {"V": V, "target": 1, "gamma": 1e-2, "final_time": 0.7, "steps": 7, "bcs": []}


def heater(**dial):
    return {"actuators": {"a": Actuator(v * ds(1), **dial)}}


#: How each argument takes numbers between 0.2 and 0.9, and whether it belongs to the steps.
ARGUMENTS = {
    "target": (lambda data: {"target": data}, False),
    "source": (lambda data: {"source": data}, False),
    "sensor's target": (lambda data: {"sensors": {"s": Sensor((0.4,), data)}}, False),
    "sensor's weight": (lambda data: {"sensors": {"s": Sensor((0.4,), 3, data)}}, True),
    "diffusivity": (lambda data: {"diffusivity": data, "load": v * ds(1)}, True),
    "control_bounds": (lambda data: {"control_bounds": (None, data)}, True),
    "state_bounds": (lambda data: {"state_bounds": (None, data)}, True),
    "price": (lambda data: heater(price=data), True),
    "lower bound": (lambda data: heater(bounds=(data, None)), True),
    "upper bound": (lambda data: heater(bounds=(None, data)), True),
}
CONTAINERS = [list, np.array, np.ma.array, lambda values: pd.Series(values, index=range(90, 90 - len(values), -1))]


@pytest.mark.parametrize("name", ARGUMENTS)
@given(st.integers(0, 999), st.sampled_from(["backward-euler-full", "crank-nicolson"]))
@settings(max_examples=3)
def test_every_spelling_gives_the_same_before_and_after_an_edit(name, seed, scheme):
    (stated, is_by_step), theta = ARGUMENTS[name], 0.5 if scheme == "crank-nicolson" else 1
    first, second = np.random.default_rng(seed).uniform(0.2, 0.9, (2, 8))

    def problem(data):
        return discrete_problem(**PLAIN | stated(data), scheme=scheme)

    expected = [problem(lambda t, at=at: np.interp(t, TIMES, at)).solve().objective for at in (first, second)]
    assert expected[0] != pytest.approx(expected[1], rel=1e-5)
    for whole in (Table(TIMES, first), tuple(first), [Constant(each) for each in first]):
        assert problem(whole).solve().objective == pytest.approx(expected[0], rel=1e-7)
    for spread in [lambda at: at] + [lambda at: theta * at[1:] + (1 - theta) * at[:-1]] * is_by_step:
        for container in CONTAINERS:
            editable = problem(data := container(spread(first).tolist()))
            assert editable.solve().objective == pytest.approx(expected[0], rel=1e-7)
            data[:] = spread(second).tolist()
            assert editable.solve().objective == pytest.approx(expected[1], rel=1e-7)


@pytest.mark.parametrize("scheme", ["backward-euler-full", "crank-nicolson"])
@pytest.mark.parametrize("name", ["state_bounds", "price", "upper bound", "sensor's weight"])
def test_a_callable_is_asked_for_round_times_and_only_for_those_that_are_used(name, scheme):
    asked = set()
    arguments = PLAIN | ARGUMENTS[name][0](lambda t: asked.add(t) or 0.5) | {"initial_state": Function(V)}
    assert discrete_problem(**arguments, scheme=scheme).solve().times.tolist() == TIMES
    middles = [0.05, 0.15, 0.25, 0.35, 0.45, 0.55, 0.65]
    assert sorted(asked) == (TIMES[1:] if scheme != "crank-nicolson" else middles)


STAMPS = np.arange(8) * np.timedelta64(10**8, "ns")


@pytest.mark.parametrize(
    "changes",
    [
        lambda: {"times": STAMPS, "final_time": None, "steps": None},
        lambda: {"times": list(STAMPS), "final_time": None, "steps": None},
        lambda: {"times": pd.Series(STAMPS), "final_time": None, "steps": None},
        lambda: {"final_time": STAMPS[-1]},
        lambda: {"target": STAMPS},
        lambda: {"sensors": {"s": Sensor((0.4,), TIMES, times=STAMPS)}},
        lambda: {"target": Table(np.datetime64("2025-01-01", "ns") + STAMPS, TIMES)},
        lambda: heater(max_rate=STAMPS[1]),
    ],
)
def test_time_stamps_are_no_numbers(changes):
    with pytest.raises(TypeError, match="has dates or durations"):
        discrete_problem(**PLAIN | changes()).solve()


@given(st.integers(0, 999), st.integers(1, 9))
def test_a_table_is_the_same_for_numbers_and_in_ufl(seed, count):
    random = np.random.default_rng(seed)
    points, values, x = (
        300 + np.cumsum(random.uniform(1, 99, count)),
        random.normal(size=count),
        random.uniform(200, 999),
    )
    table, fine = Table(points, values), np.linspace(points[0], x, 20001)
    assert table(x) == pytest.approx(np.interp(x, points, values)) == float(table(Constant(x)))
    assert table.integral(x) == pytest.approx(np.trapezoid(np.interp(fine, points, values), fine), abs=1e-2)
    assert float(table.integral(Constant(x))) == pytest.approx(table.integral(x))


@pytest.mark.parametrize(
    "points, values, message",
    [([0, 1], [1], "one for each"), ([0, 0], [1, 2], "increasing"), ([0, 1], [1, None], "missing"), (1, 1, "sequence")],
)
def test_a_bad_table_is_refused(points, values, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Table(points, values)


def test_a_table_is_a_law():
    def objective(law):
        term = {"nonlinear_form": lambda y, t: law(y) * y.dx(0) * v.dx(0) * dx, "load": v * ds(1), "diffusivity": 1}
        return discrete_problem(**PLAIN | term).solve().objective

    assert objective(Table([-9, 0.5, 9], [-45, 2.5, 45])) == pytest.approx(objective(lambda y: 5 * y), rel=1e-7)


def by_nodes(y, t):
    law = Function(V)
    law.dat.data[:] = np.interp(y.dat.data_ro, [0, 2], [0, 10])
    return law * v * dx


@pytest.mark.parametrize(
    "name, term",
    [
        ("nonlinear_form", lambda y, t: interpolate(y**3, V) * v * dx),
        ("nonlinear_form", lambda y, t: Function(V).interpolate(y**3) * v * dx),
        ("nonlinear_form", lambda y, t: project(y**3, V) * v * dx),
        ("nonlinear_form", lambda y, t: assemble(y**3 * v * dx)),
        ("nonlinear_form", by_nodes),
        ("state_cost", lambda y, t: 1 / float(assemble(y * dx)) * y * dx),
    ],
)
def test_a_term_that_takes_values_out_of_y_is_refused(name, term):
    with pytest.raises(ValueError, match=f"{name} takes values out of y.*Table"):
        discrete_problem(**PLAIN | {name: term}).solve()


def test_a_term_that_reads_y_unseen_is_found_out_with_the_final_state():
    def hidden(y, t):
        return Function(y.function_space(), val=y.topological.dat.data_ro.copy()) * y * v * dx

    with pytest.raises(ValueError, match="nonlinear_form takes values out of y"):
        discrete_problem(**PLAIN, nonlinear_form=lambda y: y.copy(deepcopy=True) * y * v * dx)
    with pytest.raises(ValueError, match="nonlinear_form gives another form when it is called again"):
        discrete_problem(**PLAIN, nonlinear_form=hidden).solve()


def test_facet_terms_on_an_extruded_mesh_are_those_on_squares():
    def objective(mesh, facets):
        W = FunctionSpace(mesh, "CG", 1)
        term = {"V": W, "nonlinear_form": lambda y, t: avg(y) ** 3 * avg(TestFunction(W)) * facets}
        return discrete_problem(**PLAIN | term).solve().objective

    squares = objective(UnitSquareMesh(3, 1, quadrilateral=True), dS)
    assert objective(ExtrudedMesh(UnitIntervalMesh(3), 1), dS_v) == pytest.approx(squares, rel=1e-6)


def test_another_firedrake_is_named():
    assert "works with Firedrake 2026.10, and this is 2027.4.0" in complaint("2027.4.0") and not complaint("2026.10.3")
