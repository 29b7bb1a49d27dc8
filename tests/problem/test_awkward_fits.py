"""Fits whose starts, logs or unknowns invite a wrong answer that looks right."""

import numpy as np
import pytest
from firedrake import *
from problems import discrete_problem

from fem_ocp import Actuator, Sensor, Table, Unknown

# Once a test has turned PETSc's logging on, pytools warns of harmless collisions in PyOP2's cache.
pytestmark = pytest.mark.filterwarnings("error::UserWarning:(?!pytools)")

V = FunctionSpace(UnitIntervalMesh(10), "CG", 1)
y, v = TrialFunction(V), TestFunction(V)


def rod(readings=None, weight=1, times=None, **more):
    sensors = {"middle": Sensor((0.5,), readings, weight, times)}
    return discrete_problem(V, None, **{"final_time": 1, "steps": 10, "bcs": [], "sensors": sensors} | more)


def readings_of(**arguments):
    return rod(**arguments).simulate().readings["middle"]


def plate(measured, stamps, options=None, **unknowns):
    """Fit a plate that cools from 850 °C, with k = 30 and h = 800."""
    bar = FunctionSpace(IntervalMesh(20, 0.05), "CG", 1)
    given = {"k": Constant(10), "h": Constant(100)} | unknowns
    return discrete_problem(
        bar,
        None,
        final_time=600,
        steps=120,
        bcs=[],
        capacity=4e6,
        initial_state=given.get("start", 850),
        diffusivity=given["k"],
        form=given["h"] * (TrialFunction(bar) - 20) * TestFunction(bar) * ds(2),
        sensors={"core": Sensor((0.0,), measured, 4, stamps)},
        unknowns=given | {"k": Unknown(given["k"], (1, 100))},
    ).solve(options)


STAMPS, MEASURED = [30, 60, 125, 300, 420, 600], [842.4, 807.8, 695.6, 443.2, 326.1, 208.0]


@pytest.mark.parametrize("start", [0, 1e-6, 1e-10, 1e-16, -3, 1e9])
def test_a_flux_is_found_from_any_start(start):
    flux = Constant(5)
    heated = {"load": flux * v * ds(1), "unknowns": {"flux": flux}}
    readings = readings_of(**heated)
    flux.assign(start)
    assert rod(readings, **heated).solve().estimates["flux"] == pytest.approx(5, rel=1e-6)


@pytest.mark.parametrize("fixed", ["h", "gain"])
def test_an_unknown_with_equal_bounds_is_known(fixed):
    flux, others = Constant(5), {"h": Constant(2), "gain": Constant(1)}
    model = {"form": others["h"] * y * v * ds(2), "load": others["gain"] * flux * v * ds(1)}
    log = readings_of(**model, unknowns={"flux": flux})[6::2], 400, [0.6, 0.8, 1]
    flux.assign(3)
    held = Unknown(others[fixed], (float(others[fixed]),) * 2)
    errors = rod(*log, **model, unknowns={"flux": flux, fixed: held}).solve().standard_errors
    assert errors == pytest.approx({"flux": 0.0520034, fixed: 0}, rel=1e-5)


def test_a_loggers_code_is_refused_by_name():
    with pytest.raises(ValueError, match=r"sensors\['core'\].target has the reading -9999 at t = 190,"):
        plate([*MEASURED[:3], -9999, *MEASURED[3:]], [*STAMPS[:3], 190, *STAMPS[3:]])


def test_a_reading_at_time_zero_tells_the_initial_temperature():
    fit = plate([850, *MEASURED], [0, *STAMPS], start=Constant(600))
    assert fit.estimates == pytest.approx({"k": 30, "h": 800, "start": 850}, rel=0.02) and fit.iterations < 20


def test_spent_iterations_raise_a_convergence_error():
    with pytest.raises(ConvergenceError, match="after 2 iterations ksp_max_it is used up"):
        plate(MEASURED, STAMPS, {"ksp_max_it": 2})


@pytest.mark.parametrize("missing", [np.asarray, np.ma.masked_invalid])
def test_a_missing_reading_needs_no_weight(missing):
    flux, stamps = Constant(1), [0.25, 0.5, 0.75, 1]
    heated = {"load": flux * v * ds(1), "unknowns": {"flux": flux}}
    readings, sigma = missing([1.05, 2.3, np.nan, 4.8]), missing([0.1, 0.1, np.nan, 0.2])
    without = rod([1.05, 2.3, 4.8], [100, 100, 25], [0.25, 0.5, 1], **heated).solve()
    assert rod(readings, sigma**-2, stamps, **heated).solve().estimates == pytest.approx(without.estimates)
    with pytest.raises(ValueError, match=r"weight is missing, NaN or infinite at t = 0.75"):
        rod([1, 2, 3, 4], sigma**-2, stamps, **heated).solve()


def test_a_switching_time_is_refused_unless_each_step_has_its_share():
    off = Constant(0.63)

    def shared(t):
        return 5 * min(1, max(0, (float(off) - t) / 0.1 + 1))

    readings = readings_of(source=shared, unknowns={"off": off})
    off.assign(0.32)
    assert rod(readings, source=shared, unknowns={"off": off}).solve().estimates["off"] == pytest.approx(0.63)
    for switch in (lambda t: 5 if t < float(off) else 0, lambda t: conditional(t < off, 5, 0)):
        with pytest.raises(ValueError, match=r"unknowns\['off'\] is read as a switch"):
            rod(readings, source=switch, unknowns={"off": off}).solve()


def test_a_table_follows_the_unknowns_among_its_values():
    cold, hot = Constant(1), Constant(3)
    law = Table([0, 1], [cold, hot])
    model = {"bcs": DirichletBC(V, 1, 1), "diffusivity": 0, "unknowns": {"cold": cold, "hot": hot}}
    model["nonlinear_form"] = lambda y: law(y) * inner(grad(y), grad(v)) * dx(degree=2)
    readings = readings_of(**model)
    cold.assign(2)
    hot.assign(2.5)
    assert rod(readings, 1e4, **model).solve().estimates == pytest.approx({"cold": 1, "hot": 3}, rel=1e-4)


def test_an_actuators_bound_may_be_unknown():
    most = Constant(1)
    heated = {"gamma": 1e-3, "final_time": 1, "steps": 10, "bcs": []}
    heated["actuators"] = {"heater": Actuator(v * ds(1), (0, most))}
    sized = discrete_problem(V, 2, **heated, unknowns={"most": Unknown(most, (0.5, 5))}).solve()
    most.assign(5)
    assert sized.estimates == {"most": 5}
    assert sized.objective == pytest.approx(discrete_problem(V, 2, **heated).solve().objective, rel=1e-6)
