"""Readings with gaps, logs with their own times, and `previous`, against dense least squares."""

import numpy as np
import pandas as pd
import pytest
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import discrete_problem

from fem_ocp import Actuator, Sensor, load_solution

V = FunctionSpace(UnitIntervalMesh(10), "CG", 1)
u, v = TrialFunction(V), TestFunction(V)
x, X = SpatialCoordinate(V.mesh())[0], V.mesh().coordinates.dat.data_ro
M, K = (assemble(form).petscmat[:, :] for form in (u * v * dx, u.dx(0) * v.dx(0) * dx + u * v * ds(2)))
FLUX = assemble(v * ds(1)).dat.data_ro.copy()
ROD = {"V": V, "target": None, "gamma": 1e-3, "bcs": [], "form": u * v * ds(2)}


def readings(times, theta, loads, start, point):
    """Return the readings at all times: with no control, and their slopes by (step, load)."""
    count = loads.shape[1]
    states = [np.column_stack([start, np.zeros((11, (len(times) - 1) * count))])]
    for k, tau in enumerate(np.diff(times)):
        right = (M - (1 - theta) * tau * K) @ states[-1]
        right[:, 1 + k * count : 1 + (k + 1) * count] += tau * loads
        states.append(np.linalg.solve(M + theta * tau * K, right))
    return np.maximum(0, 1 - 10 * abs(X - point)) @ np.array(states)


def least(rows, weights, price):
    """Minimise ½ Σ weight (row · (1, u))² + ½ u · price u."""
    best = np.linalg.solve(rows[:, 1:].T * weights @ rows[:, 1:] + price, -(weights * rows[:, 0]) @ rows[:, 1:])
    return weights @ (rows @ np.append(1, best)) ** 2 / 2 + best @ price @ best / 2, best


@pytest.mark.parametrize("scheme", ["backward-euler", "backward-euler-full", "crank-nicolson"])
@pytest.mark.parametrize("is_field", [False, True], ids=["actuator", "field"])
@given(st.integers(0, 999))
@settings(max_examples=6)
def test_a_log_beside_readings_with_gaps(scheme, is_field, seed):
    random, theta = np.random.default_rng(seed), 0.5 if scheme == "crank-nicolson" else 1
    times = np.linspace(0, 1, 9) ** random.choice([1, 1.5])
    stamps = np.append(random.uniform(0, 1, random.choice([3, 30])), [0, times[3], times[3], 1])
    logged, regular = 293 + random.normal(size=len(stamps)), 293 + random.normal(size=9)
    logged[1] = regular[random.integers(9)] = np.nan
    log_weights, weights = 10 ** random.uniform(-2, 1, len(stamps)), random.uniform(0, 2, 8)
    sensors = {"log": Sensor((0.33,), logged, log_weights, stamps), "regular": Sensor((0.8,), regular, weights)}
    control = {} if is_field else {"actuators": {"a": v * ds(1)}}
    problem = discrete_problem(**ROD, **control, times=times, scheme=scheme, sensors=sensors, initial_state=290 + x)
    solution = problem.solve()

    first, second = (readings(times, theta, M if is_field else FLUX[:, None], 290 + X, at) for at in (0.33, 0.8))
    first = np.array([np.interp(stamps, times, column) for column in first.T]).T
    first[:, 0], second[:, 0] = first[:, 0] - logged, second[:, 0] - regular
    rows = np.vstack([first, theta * second[1:] + (1 - theta) * second[:-1] if theta < 1 else second[1:]])
    weights[-1] *= scheme != "backward-euler"
    is_there, weights = ~np.isnan(rows[:, 0]), np.append(log_weights, weights * np.diff(times))
    price = 1e-3 * np.kron(np.diag(np.diff(times)), M if is_field else 1)
    objective, best = least(rows[is_there], weights[is_there], price)
    assert solution.objective == pytest.approx(objective, rel=1e-6)
    assert problem.simulate(solution).objective == pytest.approx(objective, rel=1e-5)
    if not is_field:
        assert solution.amplitudes["a"] == pytest.approx(best, abs=1e-5 * abs(best).max())


@pytest.mark.parametrize("gap", [None, np.nan])
@pytest.mark.parametrize("container", [list, lambda values: pd.Series(values, dtype="Float64"), np.ma.masked_invalid])
def test_a_gap_may_be_spelt_in_any_way(gap, container):
    data = (1 + np.sin(3 * np.arange(11) / 10)).tolist()
    data[0] = data[4] = data[5] = np.nan if container is np.ma.masked_invalid else gap
    more = {"actuators": {"a": v * ds(1)}, "sensors": {"s": Sensor((0.5,), container(data))}}
    assert discrete_problem(**ROD, **more, final_time=1, steps=10).solve().objective == pytest.approx(0.016952851)


def test_a_log_is_read_anew_saved_and_drawn(tmp_path):
    stamps, values = np.array([0.15, 0.6]), [1.0, None]
    problem = discrete_problem(**ROD, final_time=1, steps=4, sensors={"s": Sensor((0.5,), values, 1e4, stamps)})
    problem.solve()
    stamps[0], values[1] = 0.5, 3.0
    problem.solve().save(tmp_path / "log.h5")
    loaded = load_solution(tmp_path / "log.h5")
    assert np.interp(stamps, loaded.times, loaded.readings["s"]) == pytest.approx([1, 3], abs=1e-3)
    assert (axes := loaded.plot().subfigs[0].axes)[0].lines[-1].get_xydata().tolist() == [[0.5, 1], [0.6, 3]]
    assert axes[1].lines[0].get_ydata() == pytest.approx([0, 0], abs=1e-3)


def test_previous_counts_in_the_first_change():
    times, previous = np.linspace(0, 1, 9), Constant(5)

    def solve(**dial):
        more = {"actuators": {"a": Actuator(v * ds(1), previous=previous, **dial)}, "sensors": {"s": Sensor((0.5,), 1)}}
        return discrete_problem(**ROD, **more, times=times).solve()

    rows = readings(times, 1, FLUX[:, None], 0 * X, 0.5)[1:] - np.eye(1, 9)
    changes = np.diff(np.diag([5.0, *[1] * 8]), axis=0)
    objective, best = least(np.vstack([rows, changes]), np.repeat([1 / 8, 8e-2], 8), 1e-3 / 8 * np.eye(8))
    solution = solve(rate_weight=1e-2)
    assert solution.objective == pytest.approx(objective, rel=1e-6)
    assert solution.amplitudes["a"] == pytest.approx(best, rel=1e-5)
    assert solve(max_rate=2).amplitudes["a"][0] == pytest.approx(4.75)
