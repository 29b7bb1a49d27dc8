"""Simulations against Firedrake's own time loop, with a factorisation and with Hypre."""

import numpy as np
import pytest
import steel
from firedrake import *
from problems import difference, discrete_problem, nodal

from fem_ocp import Actuator, Sensor
from fem_ocp.stepping import layout


def test_the_steel_rod_follows_firedrakes_loop_and_its_fit_finds_the_truth():
    V = steel.space("rod")
    cooled = discrete_problem(**steel.cooling(V, 60)).simulate()
    assert difference(cooled.state[-1].dat.data_ro, steel.loop(V, 60, lag=1).dat.data_ro) < 1e-6
    fit = discrete_problem(**steel.fitted(V, 60, cooled.readings["middle"])).solve()
    assert fit.estimates == pytest.approx({"h": 500, "emissivity": 0.5}, rel=1e-5)


def test_hypre_gives_the_states_and_the_gradient_of_a_factorisation(monkeypatch):
    V = FunctionSpace(UnitSquareMesh(24, 24), "CG", 1)
    y, v = TrialFunction(V), TestFunction(V)

    def simulated():
        problem = discrete_problem(
            V,
            1,
            gamma=1e-3,
            times=[0, 0.1, 0.15, 0.4],
            bcs=DirichletBC(V, 0.5, 1),
            form=3 * y.dx(0) * v * dx,
            nonlinear_form=lambda y: y**3 * v * dx,
            actuators={"heater": v * ds(2)},
        )
        solution = problem.simulate({"heater": 4}, gradient=True)
        return solution, next(iter(problem._job.library.kept["solvers"]._by_kinds.values()))._ksp.pc.type

    direct, factorisation = simulated()
    monkeypatch.setattr(layout, "LARGEST_SEPARATOR", 0)
    iterative, multigrid = simulated()
    assert (factorisation, multigrid) == ("lu", "hypre")
    assert difference(nodal(iterative.state), nodal(direct.state)) < 1e-8
    assert difference(iterative.gradient["heater"], direct.gradient["heater"]) < 1e-7


def test_a_fit_with_hypre_and_guesses_from_earlier_steps_has_the_estimates_of_a_factorisation(monkeypatch):
    V, a = FunctionSpace(UnitSquareMesh(24, 24), "CG", 1), Constant(1)
    plate = {"final_time": 1, "steps": 50, "bcs": DirichletBC(V, 0, "on_boundary"), "source": 1, "diffusivity": a}
    sensors = {"middle": Sensor((0.5, 0.5), lambda t: 0.2 * (1 - np.exp(-5 * t)))}

    def fitted():
        a.assign(1)
        return discrete_problem(V, **plate, sensors=sensors, unknowns={"a": a}).solve()

    direct = fitted()
    monkeypatch.setattr(layout, "LARGEST_SEPARATOR", 0)
    iterative = fitted()
    assert iterative.estimates == pytest.approx(direct.estimates, rel=1e-5)
    assert iterative.objective == pytest.approx(direct.objective, rel=1e-6)


def test_a_law_of_y_alone_is_called_a_few_times_and_a_problem_needs_no_gamma_to_be_simulated():
    V, calls = FunctionSpace(UnitIntervalMesh(10), "CG", 1), []

    def reaction(y):
        calls.append(y)
        return y**3 * TestFunction(V) * dx

    rod = {"final_time": 1, "steps": 200, "bcs": [], "initial_state": 1, "sensors": {"middle": Sensor((0.5,))}}
    problem = discrete_problem(V, nonlinear_form=reaction, **rod)
    solution = problem.simulate()
    assert solution.readings["middle"] == pytest.approx(1 / np.sqrt(1 + 2 * solution.times), rel=2e-3)
    assert len(calls) < 10
    with pytest.raises(TypeError, match="gamma is missing"):
        problem.solve()


def test_the_monitor_prints_each_iteration(capfd):
    V = FunctionSpace(UnitIntervalMesh(10), "CG", 1)
    heater = {"heater": Actuator(TestFunction(V) * ds(1), (0, 3))}
    cubic = {"nonlinear_form": lambda y: y**3 * TestFunction(V) * dx}
    problem = discrete_problem(V, 1, gamma=1e-3, final_time=1, steps=8, bcs=[], actuators=heater, **cubic)
    solution = problem.solve({"ocp_monitor": None})
    lines = capfd.readouterr().out.splitlines()
    assert [int(line.split()[0]) for line in lines] == list(range(solution.iterations + 1))
    assert float(lines[-1].split()[3]) == pytest.approx(solution.objective, rel=1e-9)
