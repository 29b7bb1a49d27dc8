"""Several experiments in one fit, with their covariance and χ². The values are from NumPy and SciPy alone."""

import cases
import families
import numpy as np
import pytest
from firedrake import *
from problems import discrete_problem
from scipy.optimize import curve_fit

import fem_ocp
from fem_ocp import Sensor, Unknown
from fem_ocp.jobs import logger_faults

V = FunctionSpace(IntervalMesh(20, 0.05), "CG", 1)
y, v = TrialFunction(V), TestFunction(V)
#: Each experiment's final time, steps, sensor, σ and inflow.
EXPERIMENTS = [
    (600, 20, 0.004, 0.2, lambda t: 2e4),
    (1200, 30, 0.027, 0.2, lambda t: 25 * t),
    (900, 45, 0.05, 0.3, lambda t: 4e4 * np.exp(-t / 300)),
]


def experiments(noise=0.3, prior_weight=0):
    k, h = Constant(30), Constant(400)
    unknowns = {"k": Unknown(k, prior=25, weight=prior_weight), "h": h}
    problems = []
    for number, (final_time, steps, place, sigma, inflow) in enumerate(EXPERIMENTS, 1):
        rod = {"V": V, "target": None, "final_time": final_time, "steps": steps, "bcs": [], "initial_state": 20}
        rod |= {"capacity": 4e6, "diffusivity": k, "form": h * (y - 20) * v * ds(2), "scheme": "backward-euler-full"}
        rod["load"] = lambda t, inflow=inflow: inflow(t) * v * ds(1)
        truth = discrete_problem(**rod, sensors={"log": Sensor((place,))}).simulate()
        data = truth.readings["log"][1:] + noise * np.sin(7 * np.arange(1, steps + 1) + number)
        log = Sensor((place,), data, sigma**-2, truth.times[1:])
        problems.append(discrete_problem(**rod, sensors={"log": log}, unknowns=unknowns))
    k.assign(10)
    h.assign(1000)
    return problems


def test_three_experiments_have_scipys_estimates_covariance_and_chi_squared(tmp_path):
    solutions = fem_ocp.fit(experiments())
    assert sum(each.objective for each in solutions) == pytest.approx(39.19562605, rel=1e-7)
    solutions[2].save(tmp_path / "fit.h5")
    for each in [*solutions, fem_ocp.load_solution(tmp_path / "fit.h5")]:
        assert each.estimates == pytest.approx({"k": 29.9558302, "h": 399.9166707}, rel=1e-6)
        assert each.covariance.ravel() == pytest.approx([0.0122358434, *[-0.03860141148] * 2, 1.420226414], rel=1e-3)
        assert np.square(list(each.standard_errors.values())) == pytest.approx(each.covariance.diagonal())
        assert each.reduced_chi_squared == pytest.approx(0.8429166892, rel=1e-7)
        assert "k and h: -0.293" in str(each) and "χ²  0.843" in str(each) and "warning" not in str(each)


@pytest.mark.parametrize("noise, verdict", [(1.0, "too large"), (0.03, "too small")])
def test_printing_warns_of_a_chi_squared_that_noise_would_not_give(noise, verdict):
    assert f"χ² is {verdict} for noise" in str(fem_ocp.fit(experiments(noise))[0])


def test_a_shared_prior_counts_once_in_the_first_problem():
    solutions = fem_ocp.fit(experiments(prior_weight=2))
    priors = [each._record.report.objective_parts.get("priors", 0) for each in solutions]
    assert priors == pytest.approx([(solutions[0].estimates["k"] - 25) ** 2, 0, 0])


def test_what_is_wrong_with_a_list_of_problems_is_named():
    with pytest.raises(ValueError, match=r"problems\[1\] has unknowns\['k'\] with another value"):
        fem_ocp.fit([experiments()[0], experiments()[1]])
    with pytest.raises(ValueError, match=r"problems\[0\] has no unknowns"):
        fem_ocp.fit([discrete_problem(V, final_time=1, steps=2, bcs=[])])
    with pytest.raises(TypeError, match="problems must be a list"):
        fem_ocp.fit([])


def quench(k, h, log, **sensor):
    plate = {"final_time": 600, "steps": 30, "bcs": [], "capacity": 4e6, "initial_state": 850}
    plate |= {"diffusivity": getattr(k, "value", k), "form": h * (y - 20) * v * ds(2), "unknowns": {"k": k, "h": h}}
    return discrete_problem(V, **plate, sensors={"core": Sensor((0.0,), log, **sensor)})


TIMES = np.linspace(0, 600, 31)


def measured():
    exact = quench(Constant(30), Constant(800), None).simulate().readings["core"]
    return exact + np.random.default_rng(0).normal(0, 0.05, 31)


@pytest.mark.parametrize("times", [TIMES, None], ids=["log", "sequence"])
def test_unknown_noise_is_estimated_as_by_curve_fit(times):
    def readings(_, k, h):
        return quench(Constant(k), Constant(h), None).simulate().readings["core"]

    log = measured()
    for weight, options in ((None, {}), (400, {"sigma": np.full(31, 0.05), "absolute_sigma": True})):
        fit = quench(Constant(20), Constant(500), log, times=times, weight=weight).solve()
        estimates, covariance = curve_fit(readings, TIMES, log, [30, 800], **options)
        assert list(fit.estimates.values()) == pytest.approx(estimates, rel=1e-5)
        assert fit.covariance == pytest.approx(covariance, rel=1e-2)
        assert ("noise       0.04" in str(fit), "χ²" in str(fit)) == (weight is None, weight is not None)


def test_an_unknown_on_a_bound_counts_as_fixed(tmp_path):
    log = {"log": measured(), "weight": 400, "times": TIMES}
    held, fixed = (quench(Unknown(Constant(29), (lower, 29)), Constant(500), **log).solve() for lower in (1, 29))
    assert held.standard_errors == pytest.approx(fixed.standard_errors, rel=1e-3) and held.standard_errors["k"] == 0
    held.save(tmp_path / "a.h5")
    assert "k = 29, held by its bound" in str(fem_ocp.load_solution(tmp_path / "a.h5"))


def test_without_readings_there_are_no_statistics():
    design = quench(Unknown(Constant(30), (30, 30)), Constant(500), 400).solve()
    assert design.standard_errors == {} and design.reduced_chi_squared is None
    assert "Fit" not in str(design) and "±" not in str(design)


@pytest.mark.parametrize(
    "places, code, named",
    [(12, 0, "0 at t = 240,"), (0, 9999, "9999 at t = 0,"), (slice(14, None), -9999, "-9999 at t = 280 to 600")]
    + [(slice(22, None), None, "at t = 440 to 600")],
)
def test_codes_and_a_sensor_that_sticks_are_refused(places, code, named):
    log = measured()
    log[places] = log[21] if code is None else code
    with pytest.raises(ValueError, match=named):
        quench(Constant(20), Constant(500), log, times=TIMES).solve()


@pytest.mark.parametrize("weight", [1e8, None])
def test_a_poor_fit_is_tried_from_other_starts(weight):
    place, power, x = Constant(0.015), Constant(100), SpatialCoordinate(V.mesh())[0]
    rod = {"final_time": 2.5e-4, "steps": 20, "bcs": [], "source": 400 * power * exp(-(((x - place) / 0.004) ** 2))}
    truth = discrete_problem(V, **rod, sensors={"a": Sensor((0.0225,))}, scheme="backward-euler-full").simulate()
    log = Sensor((0.0225,), truth.readings["a"] + np.random.default_rng(0).normal(0, 1e-4, 21), weight, truth.times)
    unknowns = {"x": Unknown(place.assign(0.035), (0, 0.05)), "q": power.assign(50)}
    fit = discrete_problem(V, **rod, sensors={"a": log}, unknowns=unknowns).solve()
    assert fit.estimates == pytest.approx({"x": 0.015, "q": 100}, rel=1e-2)


@pytest.mark.parametrize("family, seeds", [("fields", [0, 16, 76, 5047, 5076]), ("clean_logs", range(8))])
def test_random_fits(family, seeds):
    assert {seed: wrong for seed in seeds if (wrong := families.judge(family, seed))} == {}


def test_a_steep_start_or_a_pulse_in_a_clean_log_is_no_fault():
    times = np.arange(12)
    assert not logger_faults.suspects(np.exp(-0.9 * times) + 0.01 * times, True, False).any()
    assert not logger_faults.suspects(np.append([293.0] * 9, 293 + 160 * (times + 0.25) ** -0.5), True, False)[9]
    assert logger_faults.suspects(np.append(85, 20 - 0.3 * times), True, False).tolist() == [True] + 12 * [False]
    mesh = UnitSquareMesh(12, 12)
    fit = fem_ocp.ControlProblem(**cases.fitted(mesh, 8, 0)).solve()
    assert fit.objective < fem_ocp.ControlProblem(**cases.fitted(mesh, 8, 0)).simulate().objective / 100
