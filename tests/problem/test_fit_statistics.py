"""Several experiments in one fit, with their covariance and χ². The values are from NumPy and SciPy alone."""

import numpy as np
import pytest
from firedrake import *
from problems import discrete_problem

import fem_ocp
from fem_ocp import Sensor, Unknown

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
