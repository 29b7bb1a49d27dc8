"""Enthalpies, tabulated laws, and actuators that multiply the state, against exact solutions and a NumPy rod."""

import itertools

import numpy as np
import pytest
from firedrake import *
from problems import assert_same_fields, difference, discrete_problem, general, nodal, solved
from scipy.optimize import brentq, minimize
from scipy.special import erf

from fem_ocp import Actuator, Sensor, Table

SCHEMES = ["backward-euler-full", "crank-nicolson"]


def rod(cells, length=1.0, degree=1):
    V = FunctionSpace(IntervalMesh(cells, length), "CG", degree)
    return V, SpatialCoordinate(V.mesh())[0], TestFunction(V)


def latent(y, peak=100, at=0.5, width=0.02):
    """A capacity of one, which rises to `peak` around a melting point."""
    return Table([at - width, at, at + width], [1, peak, 1]).integral(y)


@pytest.mark.parametrize("scheme", ["backward-euler", *SCHEMES])
def test_a_linear_enthalpy_and_conduction_in_the_nonlinear_form_are_the_plain_problem(scheme):
    plain = general(scheme=scheme, terminal_target=1)
    v, x, a, c = TestFunction(plain["V"]), SpatialCoordinate(plain["V"].mesh()), plain["diffusivity"], Constant(1)
    laws = {"enthalpy": lambda y: c * (2 + x[0]) * y * v * dx, "diffusivity": 0}
    problem = discrete_problem(**plain | laws, nonlinear_form=lambda y, t: a * inner(grad(y), grad(v)) * dx)
    c.assign(3)
    assert_same_fields(problem.solve(), solved(plain | {"capacity": 3 * (2 + x[0])}))


@pytest.mark.parametrize("scheme, order", [(SCHEMES[0], 1), (SCHEMES[1], 2)])
def test_a_manufactured_optimum_has_each_schemes_order(scheme, order):
    def error(steps):
        V, x, v = rod(steps, degree=2)
        state, adjoint = (lambda t: sin(2 * t + 1) * cos(pi * x)), (lambda t: 0.1 * (1 - t) * cos(pi * x))
        slope = lambda t: 1 + 3 * state(t) ** 2  # noqa: E731
        solution = discrete_problem(
            V,
            lambda t: state(t) + 0.1 * slope(t) * cos(pi * x) + pi**2 * adjoint(t),
            gamma=0.1,
            final_time=1,
            steps=steps,
            bcs=[],
            scheme=scheme,
            initial_state=state(0),
            source=lambda t: 2 * slope(t) * cos(2 * t + 1) * cos(pi * x) + pi**2 * state(t) - adjoint(t) / 0.1,
            enthalpy=lambda y: (y + y**3) * v * dx,
        ).solve()
        return [
            errornorm(exact(0.5), ours[steps // 2])
            for exact, ours in ((state, solution.state), (adjoint, solution.adjoint))
        ]

    assert np.log2(np.divide(error(16), error(32))) == pytest.approx([order] * 2, abs=0.25)


def test_a_stefan_problems_front():
    V, x, v = rod(200)
    speed = brentq(lambda s: s * np.exp(s**2) * erf(s) - 0.5 / np.sqrt(np.pi), 0.1, 2)
    melting = Table([0, 0.005, 0.01], [1, 401, 1])  # a latent heat of 2
    problem = discrete_problem(
        V,
        0,
        gamma=1,
        final_time=0.4,
        steps=80,
        bcs=DirichletBC(V, 1, 1),
        enthalpy=lambda y: melting.integral(y) * v * dx(degree=9),
    )
    solution = problem.simulate()
    for step in (40, 80):
        molten = assemble(conditional(solution.state[step] > 0.005, 1, 0) * dx(degree=9))
        assert molten == pytest.approx(2 * speed * np.sqrt(solution.times[step]), rel=0.02)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("kind", ["field", "actuator"])
def test_a_latent_peak_from_the_default_start(scheme, kind):
    V, x, v = rod(16)
    measure, control = dx(degree=5), {"actuators": {"u": Actuator(v * ds(1), (0, 20))}} if kind == "actuator" else {}
    problem = discrete_problem(
        V,
        lambda t: t,
        gamma=1e-3,
        final_time=1,
        steps=16,
        bcs=[],
        scheme=scheme,
        enthalpy=lambda y: latent(y) * v * measure,
        **control,
    )
    solution = problem.solve()
    heat = np.diff([assemble(latent(y) * measure) for y in solution.state])
    if kind == "field":
        given = np.array([assemble(u * dx) for u in solution.control])
        given = given[1:] if scheme != "crank-nicolson" else (given[1:] + given[:-1]) / 2
        others = [
            [u + size * cos(pi * x * k) * sin(j) for j, u in enumerate(solution.control)]
            for k, size in enumerate([0.03, -0.03])
        ]
    else:
        given = solution.amplitudes["u"]
        others = [{"u": np.clip(given + size * np.sin(np.arange(16)), 0, 20)} for size in (0.03, -0.03)]
    assert heat.sum() > 1.5 and difference(16 * heat, given) < 1e-5
    assert all(problem.simulate(other).objective > solution.objective for other in others)


STEEL = np.array(
    [293, 373, 473, 573, 673, 773, 823, 873, 923, 973, 998, 1008, 1023, 1073, 1123, 1173, 1273, 1373, 1473, 1573]
)


def test_tabulated_steel_in_kelvin_follows_a_plain_simulation():
    V, x, v = rod(12, 0.05)
    k = Table(STEEL, np.maximum(54 - (STEEL - 273) / 30, 27.3))
    c = Table(STEEL, 7850 * (440 + (STEEL.clip(0, 1100) - 293) / 4 + 4000 / (1 + ((STEEL - 1008) / 12) ** 2)))
    conduction = lambda y, t: k(y) * y.dx(0) * v.dx(0) * dx(degree=3)  # noqa: E731
    solution = discrete_problem(
        V, None, terminal_target=1200, gamma=1e-13, final_time=600, steps=20, bcs=[], initial_state=293, diffusivity=0,
        enthalpy=lambda y: c.integral(y) * v * dx(degree=3), nonlinear_form=conduction,
        actuators={"flux": Actuator(v * ds(2), (0, 1e6))},
    ).solve()  # fmt: skip
    y, before, flux = Function(V).assign(293), Function(V), Constant(0)
    F = (c.integral(y) - c.integral(before)) / 30 * v * dx(degree=3) + conduction(y, 0) - flux * v * ds(2)
    stepper = NonlinearVariationalSolver(
        NonlinearVariationalProblem(F, y), solver_parameters={"snes_linesearch_type": "bt"}
    )
    for amplitude in solution.amplitudes["flux"]:
        flux.assign(amplitude), before.assign(y), stepper.solve()
    assert difference(solution.state[-1].dat.data_ro, y.dat.data_ro) < 1e-6 and abs(y.dat.data_ro - 1200).max() < 9


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_spray_with_bounds_ramps_and_a_limit_is_slsqps(scheme):
    (V, _, v), steps, theta = rod(8), 10, 0.5 if scheme == "crank-nicolson" else 1
    u = TrialFunction(V)
    M, K, B = (assemble(form).petscmat[:, :] for form in (u * v * dx, u.dx(0) * v.dx(0) * dx, u * v * ds(2)))
    core, skin = (V.boundary_nodes(end)[0] for end in (1, 2))

    def means(amplitudes):
        y, found = np.full(9, 850.0), []
        for h in amplitudes:
            found.append(np.linalg.solve(steps * M / theta + K + h * B, steps * M @ y / theta + 20 * h * B.sum(axis=1)))
            y = (found[-1] - (1 - theta) * y) / theta
        return np.array(found)

    def ends(amplitudes):
        found = [850.0]
        for mean in means(amplitudes)[:, skin]:
            found.append((mean - (1 - theta) * found[-1]) / theta)
        return np.array(found[1:])

    def objective(amplitudes):
        return (((means(amplitudes)[:, core] - 300) ** 2).mean() + 100 * (amplitudes**2).mean()) / 2

    ramps = np.diff(np.eye(steps), axis=0)
    limits = [lambda a: (means(a)[:, skin] - 250) / 100, lambda a: 0.8 - ramps @ a, lambda a: 0.8 + ramps @ a]
    if theta < 1:
        limits.append(lambda a: (ends(a) - 250) / 100)
    solution = discrete_problem(
        V, None, gamma=100, final_time=1, steps=steps, bcs=[], initial_state=850, scheme=scheme,
        actuators={"spray": Actuator((20 - u) * v * ds(2), (0, 4), max_rate=8)},
        sensors={"core": Sensor((0.0,), 300)}, state_bounds=(250, None, ds(2)),
    ).solve()  # fmt: skip
    # Limits on ends that ring give several local minima.
    start = np.ones(steps) if theta == 1 else solution.amplitudes["spray"].round(1)
    best = minimize(
        lambda a: objective(a) / 1e4, start, method="SLSQP", bounds=[(0, 4)] * steps, jac="3-point", tol=1e-13,
        constraints=[{"type": "ineq", "fun": each} for each in limits],
    ).x  # fmt: skip
    assert solution.objective == pytest.approx(objective(best), rel=1e-6)
    assert solution.amplitudes["spray"] == pytest.approx(best, abs=1e-3) and nodal(solution.state)[:, skin].min() < 260


def test_a_fan_that_has_no_effect_until_the_heater_has_run():
    V, x, v = rod(8)
    actuators = {"heater": Actuator(v * ds(1), (0, 9)), "fan": Actuator((20 - TrialFunction(V)) * v * dx, (0, 9))}
    given = {"gamma": 1e-4, "final_time": 1, "steps": 10, "bcs": [], "initial_state": 20}
    solution = discrete_problem(V, lambda t: 21 if t < 0.5 else 20, **given, actuators=actuators).solve()
    assert solution.amplitudes["fan"][5] == 9 and solution.amplitudes["heater"][0] > 5
    assert discrete_problem(V, 21, **given, actuators={"fan": actuators["fan"]}).solve().objective == pytest.approx(0.5)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"enthalpy": 3}, "enthalpy must be a callable of y"),
        ({"enthalpy": lambda y: y}, "enthalpy must be a form"),
        ({"enthalpy": lambda y: -y * TestFunction(y.function_space()) * dx}, "enthalpy does not rise"),
        ({"enthalpy": lambda y: y * TestFunction(y.function_space()) * dx, "capacity": 2}, "place of capacity"),
    ],
)
def test_what_is_wrong_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solved(general(**changes))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("seed", range(3))
def test_a_simulation_through_a_latent_peak_conserves_heat(scheme, seed):
    V, _, v = rod(16)
    given = {"gamma": 1, "final_time": 1, "steps": 16, "bcs": [], "scheme": scheme, "actuators": {"u": v * ds(1)}}
    problem = discrete_problem(V, 0, **given, enthalpy=lambda y: latent(y) * v * dx(degree=5))
    flux = np.random.default_rng(seed).uniform(1, 2.5, 16)
    heat = np.diff([assemble(latent(y) * dx(degree=5)) for y in problem.simulate({"u": flux}).state])
    assert 16 * heat == pytest.approx(flux, rel=1e-5)


def test_a_law_that_is_written_in_another_order_at_each_call_is_the_same_law():
    given = general()
    v, orders = TestFunction(given["V"]), itertools.cycle([1, -1, -1])

    def law(y, t):
        return sum([y**3 * v * dx, y * abs(y) * v * dx(degree=4), y**5 * v * dx][:: next(orders)])

    orderly = solved(given | {"nonlinear_form": lambda y, t: (y**3 + y**5) * v * dx + y * abs(y) * v * dx(degree=4)})
    assert_same_fields(solved(given | {"nonlinear_form": law}), orderly)
