"""Actuators, against dense solvers and published values."""

import numpy as np
import published
import pytest
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import (
    BOTTOM,
    DISC,
    LEFT,
    PLATE,
    PRESB,
    RIGHT,
    TOP,
    difference,
    discrete_problem,
    general,
    nodal,
    solved,
    unstructured,
)
from schedule_reference import ScheduleReference, assert_is_the_optimum, flat

from fem_ocp import Actuator, Sensor

V = general()["V"]
x, u, v = SpatialCoordinate(V.mesh()), TrialFunction(V), TestFunction(V)
SCHEMES = ["backward-euler", "backward-euler-full", "crank-nicolson"]


def basis_of(problem):
    return problem._job.library.bases._krylov[2]


def point_source():
    points = FunctionSpace(VertexOnlyMesh(V.mesh(), [[0.8, 0.2]]), "DG", 0)
    return assemble(interpolate(v, Cofunction(points.dual()).assign(1)))


def dials(**changes):
    """An actuator of each kind, with every kind of price and limit."""
    actuators = {
        "region": Actuator(v * dx(DISC), bounds=(-3, lambda t: 2 + t), price=lambda t: 1e-3 * t),
        "flux": Actuator(x[1] * v * ds(RIGHT), rate_weight=1e-4, max_rate=3),
        "point": point_source(),
        "value": Actuator(DirichletBC(V, 1 + x[0], BOTTOM), bounds=(None, 0.4), max_rate=1),
    }
    sensors = {
        "core": Sensor((0.4, 0.6), lambda t: 1 - t, weight=0.3),
        "mean": Sensor(v * ds(TOP), 0.7, weight=0.1),
        "by the wall": Sensor((0.01, 0.02), None, weight=0),
    }
    limits = (None, lambda t: 0.8 if t > 0.3 else None, ds(RIGHT) + dx(DISC))
    return general(actuators=actuators, sensors=sensors, state_bounds=limits) | changes


@pytest.mark.parametrize("gamma", [1e-3, 0])
@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_every_kind_of_actuator_price_and_limit_together(scheme, gamma):
    arguments = dials(scheme=scheme, gamma=gamma, terminal_target=x[0])
    assert abs(assert_is_the_optimum(solved(arguments), arguments)) <= 1e-6


def moving(t):
    return exp(-30 * ((x[0] - t) ** 2 + (x[1] - 0.5) ** 2)) * v * dx


VARIATIONS = {
    "the paper's scheme": {"scheme": "backward-euler"},
    "no limits": {"state_bounds": None, "actuators": {"only": v * ds(TOP)}},
    "sensors alone": {"target": None},
    "a terminal target alone": {"target": None, "sensors": None, "terminal_target": 0.5},
    "convection": {"form": 3 * u.dx(0) * v * dx + u * v * ds(TOP)},
    "unequal steps": {"final_time": None, "steps": None, "times": [0, 0.001, 0.01, 0.1, 0.35, 0.7]},
    "coefficients that vary": {"diffusivity": lambda t: 0.2 + t * x[0], "form": lambda t: t * u.dx(1) * v * dx},
    "a moving shape": {"actuators": {"laser": Actuator(moving, bounds=(-30, 20)), "flux": v * ds(RIGHT)}},
    "values that meet": {"actuators": {"a": DirichletBC(V, 1, TOP), "b": DirichletBC(V, x[1], (LEFT, RIGHT))}},
    "a cubic": {"nonlinear_form": lambda y, t: 5 * (1 + t) * y**3 * v * dx},
    "a(y), radiation and a cost": {
        "nonlinear_form": lambda y, t: y**2 * inner(grad(y), grad(v)) * dx + y**4 * v * ds(TOP),
        "state_cost": lambda y, t: 0.02 * y**4 * dx(PLATE),
    },
}


@pytest.mark.parametrize("name", VARIATIONS)
@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_variations(scheme, name):
    arguments = dials(scheme=scheme, steps=5) | VARIATIONS[name]
    solution = solved(arguments)
    assert_is_the_optimum(solution, arguments)
    assert solution.control is None and solution._record.report.newton_steps <= 6


@pytest.mark.parametrize("gamma", [0, 1e-9])
def test_the_least_bill_is_that_of_a_linear_program(gamma):
    def tariff(t):
        return 3 if 0.3 < t < 0.6 else 1

    arguments = general(
        target=None,
        gamma=0,
        steps=20,
        bcs=[],
        source=0,
        form=u * v * ds,
        actuators={
            "heater": Actuator(v * dx(DISC), (0, 40), tariff),
            "wall": Actuator(v * ds(TOP), (0, None), 9, max_rate=30),
        },
        state_bounds=(lambda t: 0.8 if t > 0.25 else None, None, dx(DISC)),
    )
    assert abs(assert_is_the_optimum(solved(arguments | {"gamma": gamma}), arguments, is_unique=False)) <= 1e-6


@given(st.lists(st.integers(-7, 7), min_size=5, max_size=5), st.sampled_from([0, 1e-3]))
@settings(max_examples=8)
def test_units_change_nothing(exponents, gamma):
    def problem(kelvin, second, joule, euro, dial):
        kelvin, second, joule, euro, dial = map(float, (kelvin, second, joule, euro, dial))
        flux, tracking = Constant(joule * kelvin / second / dial), euro / kelvin**2 / second
        heater = Actuator(
            flux * v * dx(DISC),
            bounds=(-3 * dial, 9 * dial),
            price=1e-3 * euro / second / dial,
            rate_weight=1e-6 * euro * second / dial**2,
        )
        return general(
            target=Constant(kelvin) * (1 + x[0]),
            target_measure=Constant(tracking) * dx(V.mesh()),
            gamma=gamma * euro / second / dial**2,
            final_time=0.7 * second,
            bcs=[],
            source=0,
            initial_state=0.3 * kelvin,
            capacity=joule,
            diffusivity=joule / second,
            actuators={"heater": heater, "wall": Actuator(flux * v * ds(TOP), max_rate=5 * dial / second)},
            sensors={"core": Sensor((0.4, 0.6), kelvin, tracking)},
            state_bounds=(None, 1.2 * kelvin),
        )

    units = 10.0 ** np.array(exponents)
    plain, scaled = solved(problem(*np.ones(5))), solved(problem(*units))
    assert difference(flat(scaled) / units[4], flat(plain)) < 1e-5
    assert scaled.objective / units[3] == pytest.approx(plain.objective, rel=1e-6)


def test_on_a_fine_mesh_the_model_is_small_and_one_step_suffices():
    space = FunctionSpace(unstructured("square", 2), "CG", 1)
    w = TestFunction(space)
    actuators = {"heater": Actuator(w * dx(DISC), (0, 9)), "value": DirichletBC(space, 1, TOP)}
    arguments = general(space.mesh(), steps=40, actuators=actuators, gamma=1e-6, target=lambda t: 1 + t)
    problem = discrete_problem(**arguments)
    solution = problem.solve()
    assert solution._record.report.newton_steps == 1 and len(basis_of(problem).groups) < 80
    assert_is_the_optimum(solution, arguments)


@pytest.mark.parametrize("name", ["a moving shape", "a cubic"])
def test_a_model_that_is_not_exact_still_gives_the_optimum(name, monkeypatch):
    monkeypatch.setattr("fem_ocp.reduction.basis.APPROXIMATE", 0.1)
    arguments = dials(steps=5) | VARIATIONS[name]
    assert_is_the_optimum(solved(arguments), arguments)


@pytest.mark.parametrize("name", ["quadrilaterals", "tetrahedra"])
def test_other_cells_with_boundary_values_that_vary(name):
    mesh = UnitSquareMesh(3, 3, quadrilateral=True) if name == "quadrilaterals" else UnitCubeMesh(2, 2, 2)
    arguments, point = general(mesh, degree=2 if name == "quadrilaterals" else 1), [0.3] * mesh.geometric_dimension
    space = arguments["V"]
    actuators = {"flux": Actuator(TestFunction(space) * ds(2), (-1, 0.2)), "value": DirichletBC(space, 1, 3)}
    arguments |= {"actuators": actuators, "bcs": lambda t: DirichletBC(space, t, 1), "state_bounds": (None, 1.5)}
    solution = solved(arguments | {"sensors": {"a": Sensor(point, None, 0)}})
    assert_is_the_optimum(solution, arguments)
    assert solution.readings["a"][3] == pytest.approx(PointEvaluator(mesh, [point]).evaluate(solution.state[3]).item())


def test_the_adjoint_gives_the_gradient():
    arguments = general(actuators={"flux": v * ds(RIGHT)}, sensors={"core": Sensor((0.4, 0.6), 1)})
    solution = solved(arguments, PRESB)
    pulls = [assemble(p * ds(RIGHT)) for p in solution.adjoint[1:]]
    assert difference(1e-3 * solution.amplitudes["flux"], np.array(pulls)) < 1e-5


def test_solving_again_reuses_the_responses_until_they_change():
    level, price, start, width, gamma = Constant(1), Constant(0), Function(V), Constant(1), Constant(1e-3)
    actuators = {"heater": Actuator(width * v * dx(DISC), (-5, 5), price), "value": DirichletBC(V, 1, TOP)}
    arguments = general(target=level * x[0], initial_state=start, gamma=gamma, actuators=actuators)
    problem = discrete_problem(**arguments | {"sensors": {"core": Sensor((0.4, 0.6), level)}})
    first, responses = problem.solve(), basis_of(problem)
    before = flat(first)
    for changed, value in [(level, 2), (price, 0.01), (start, 1), (gamma, 1e-4), (width, 3)]:
        changed.assign(value)
        solution = problem.solve(initial_guess=first if changed is price else None)
        assert_is_the_optimum(solution, arguments | {"sensors": {"core": Sensor((0.4, 0.6), float(level))}})
        assert (basis_of(problem) is responses) == (changed is not width)
    assert np.array_equal(flat(first), before)


def test_amplitudes_that_are_given_make_a_simulation():
    actuators = {"heater": Actuator(v * dx(DISC), (sin, sin)), "steady": Actuator(v * ds(TOP), max_rate=0)}
    arguments = general(actuators=actuators)
    solution = solved(arguments)
    assert solution.amplitudes["heater"] == pytest.approx(np.sin(solution.times[1:]), abs=1e-15)
    assert np.ptp(solution.amplitudes["steady"]) == 0
    assert difference(nodal(solution.state), ScheduleReference(**arguments).simulate(flat(solution))[..., 0]) < 1e-6
    assert_is_the_optimum(solution, arguments)


def test_limits_that_cannot_be_met_are_named_with_time_and_place():
    limits = (lambda t: 50 * x[0] * x[1] if 0.4 < t < 0.5 else None, None)
    for more in ({}, VARIATIONS["a cubic"]):
        with pytest.raises(ConvergenceError, match=r"state_bounds cannot be met.*t = 0.4667 and x = \(1, 1\)"):
            solved(general(actuators={"heater": Actuator(v * dx(DISC), (0, 1))}, state_bounds=limits, **more))


def test_a_bill_without_a_minimum_is_refused():
    with pytest.raises(ValueError, match="falls without end"):
        solved(general(target=None, gamma=0, actuators={"heater": Actuator(v * dx(DISC), (None, 1), price=1)}))


def test_amplitudes_that_are_best_at_zero_end_there():
    level, actuators = Constant(0), {"free": v * dx(DISC), "bounded": Actuator(v * ds(TOP), (0, 1))}
    problem = discrete_problem(**general(target=level, source=0, initial_state=0, bcs=[], actuators=actuators))
    assert not flat(problem.solve()).any()
    level.assign(1)
    size = abs(flat(problem.solve())).max()
    level.assign(0)
    solution = problem.solve()
    assert abs(flat(solution)).max() < 1e-12 * size and solution._record.report.newton_steps < 6


def test_amplitudes_that_cancel_to_rounding_are_refused():
    actuators = {"heater": v * dx(DISC), "wall": v * ds(TOP)}
    with pytest.raises(ConvergenceError, match="nearly cancel.*Raise gamma"):
        solved(general(target=None, terminal_target=x[0] ** 2, gamma=0, steps=30, actuators=actuators))


def test_a_blow_up_is_named():
    arguments = general(bcs=[], initial_state=3, steps=40, source=0, nonlinear_form=lambda y, t: -(y**2) * v * dx)
    with pytest.raises(ConvergenceError, match=r"actuators did not converge.*blows up at t = 0\.[23]"):
        solved(arguments | {"actuators": {"cooler": Actuator(v * dx(DISC), (-1, 0))}})


def test_dopelibs_example_converges_to_its_exact_solution():
    errors = []
    for cells in (8, 16):
        solution = solved(published.dopelib(cells))
        middles = (solution.times[1:] + solution.times[:-1]) / 2
        errors.append(
            [abs(solution.amplitudes["u"] - (1 - middles)).max(), abs(solution.objective - published.DOPELIB)]
        )
    assert (np.array(errors[1]) < [2e-3, 1e-3]).all() and (np.divide(*errors) > 3.5).all()


@pytest.mark.parametrize("variant, value", [("I", 6.533e-4), ("II", 5.131e-4)])
def test_mittelmanns_examples(variant, value):
    assert solved(published.mittelmann(variant, 300, as_dial=True)).objective == pytest.approx(value, rel=1.5e-3)


def test_a_bound_that_the_state_rests_on_out_of_the_heaters_reach_does_not_hold_the_steps_back():
    """The rod starts on its lower bound, which never binds. So the J without that bound is the same."""
    arguments = published.mittelmann("III", 300, as_dial=True)
    both, upper = (solved(arguments | {"state_bounds": (lower, 0.675)}) for lower in (0, None))
    assert both.objective == pytest.approx(upper.objective, rel=1e-6)
    assert both.iterations <= upper.iterations + 1


def test_a_dial_on_one_node_is_the_control_field_there():
    dial, field = (
        solved(published.mittelmann("III", 32, as_dial) | {"scheme": "backward-euler-full"})
        for as_dial in (True, False)
    )
    assert dial.objective == pytest.approx(field.objective, rel=1e-6)


def test_betts_example():
    assert solved(published.betts()).objective == pytest.approx(0.4691877622, rel=1e-6)


def test_the_least_time_parts_limits_that_can_be_met_from_those_that_cannot():
    def reach_in(time):
        return solved(published.loheac() | {"final_time": time, "gamma": 1, "unknowns": None})

    assert solved(published.loheac()).estimates["T"] == pytest.approx(0.15145, abs=1e-5)
    assert abs(reach_in(0.15146).state[-1].dat.data_ro - 5).max() <= 0.01 + 4e-6
    with pytest.raises(ConvergenceError, match="cannot be met"):
        reach_in(0.15144)
