"""Schedules with concave costs, latent heats and limits that hold from the start."""

import families
import numpy as np
import pytest
from firedrake import *
from problems import discrete_problem

from fem_ocp import Actuator, ControlProblem, Sensor, Table

# Once a test has turned PETSc's logging on, pytools warns of harmless collisions in PyOP2's cache.
pytestmark = pytest.mark.filterwarnings("error::UserWarning:(?!pytools)")


def test_a_concave_cost_takes_full_power():
    """L-BFGS-B finds this J on a NumPy model."""
    V = FunctionSpace(UnitIntervalMesh(10), "CG", 1)
    y, v = TrialFunction(V), TestFunction(V)
    rod = {"gamma": 1e-3, "final_time": 1, "steps": 20, "bcs": [], "diffusivity": 0.1, "form": y * v * ds(2)}
    heater = {"heater": Actuator(v * ds(1), (0, 80))}
    solution = discrete_problem(
        V, None, **rod, actuators=heater, state_cost=lambda y: -exp(y / 10) * dx(degree=3)
    ).solve()
    assert (solution.amplitudes["heater"] == 80).all() and solution.objective == pytest.approx(-2.04694828e9)


def slab(target, latent, melting, width, capacity, **more):
    V = FunctionSpace(IntervalMesh(12, 0.012), "CG", 1)
    y, v = TrialFunction(V), TestFunction(V)
    law = Table(melting + width / 2 * np.arange(-1, 2), [capacity, capacity + latent / width, capacity])
    shape = 7500 * (293 - y) * v * ds(2) if target is None else 3e6 * v * ds(2)
    dial = {"u": Actuator(shape, (0, 1))}
    return discrete_problem(
        V, target, bcs=[], enthalpy=lambda y: law.integral(y) * v * dx(degree=5), actuators=dial, **more
    )


def test_a_freezing_schedule_beats_every_constant_spray():
    back = {"back": Sensor((0.0,), lambda t: 1100 - 40 * t)}
    plate = {"gamma": 1e4, "final_time": 10, "steps": 40, "initial_state": 1100, "diffusivity": 180, "sensors": back}
    problem = slab(None, 1e9, 900, 4, 2.7e6, **plate)
    steady = [problem.simulate({"u": level}).objective for level in np.linspace(0, 1, 11)]
    assert problem.solve().objective < min(steady) <= 17152.5


@pytest.mark.parametrize("width, tolerance", [(50, 1e-5), (0.2, 1e-3)])
def test_a_sharp_melting_range_has_about_the_cost_of_a_wide_one(width, tolerance):
    """The sharp one has many local minima, which differ in the fourth digit."""
    plate = {"gamma": 50, "final_time": 54, "steps": 30, "initial_state": 1500, "diffusivity": 25}
    solution = slab(lambda t: 1500 + 10 * t, 3e9, 1750, width, 5e6, **plate).solve()
    assert solution.objective == pytest.approx(1662.574, rel=tolerance)


def test_a_start_on_a_limit_takes_few_steps():
    """Heat from the top cannot reach the middle in time, and on this mesh only dips it. So it stays at 25."""
    mesh = SquareMesh(8, 8, 0.1, quadrilateral=True)
    x = SpatialCoordinate(mesh)
    is_inside = conditional(max_value(abs(x[0] - 0.05), abs(x[1] - 0.05)) <= 0.02, 1, 0)
    V = FunctionSpace(
        RelabeledMesh(mesh, [Function(FunctionSpace(mesh, "DG", 0)).interpolate(is_inside)], [7]), "CG", 1
    )
    block = {"final_time": 200, "steps": 4, "bcs": [], "initial_state": 25, "capacity": 1.65e6, "diffusivity": 0.15}
    top = {"top": Actuator(DirichletBC(V, 1, 4), (25, 250), rate_weight=1e-3)}
    solution = discrete_problem(
        V, 160, target_measure=dx(7), gamma=1e-5, state_bounds=(25, 200, dx(7)), actuators=top, **block
    ).solve()
    assert solution.objective == pytest.approx(4556.875, rel=1e-6) and solution.iterations < 8


def test_limits_that_only_crank_nicolsons_ringing_breaks_name_that_cause():
    rod, units = families.convex(70082), families.Units.drawn(70082)
    with pytest.raises(ConvergenceError, match="cannot be met.*ring about those; leave scheme out"):
        ControlProblem(**families.stated(rod, units)).solve()
