"""The discrete adjoint gives the exact gradient: J less its linear part falls with the square of the step."""

import numpy as np
import pytest
from firedrake import *
from problems import discrete_problem

from fem_ocp import Actuator, Sensor, Unknown

SCHEMES = ["adaptive", "backward-euler", "backward-euler-full", "crank-nicolson"]
V = FunctionSpace(UnitIntervalMesh(10), "CG", 1)
x, u, v = SpatialCoordinate(V.mesh())[0], TrialFunction(V), TestFunction(V)
TIMES = np.array([0, 0.1, 0.3, 0.4, 0.7, 1])


def every_kind_of_variable(scheme):
    """Return a nonlinear problem, its amplitudes and its unknowns."""
    k, decay, wall, current = Constant(0.7), Constant(1.3), Constant(0.4), Constant(1)
    start = Function(V).interpolate(0.5 + x**2)
    capacity = Function(FunctionSpace(V.mesh(), "DG", 0)).interpolate(1 + x)
    unknowns = {"in UFL": k, "in Python": decay, "initial state": start, "coefficient": capacity}
    problem = discrete_problem(
        V,
        lambda t: wall + t * x,
        gamma=0.1,
        times=TIMES,
        scheme=scheme,
        bcs=[],
        diffusivity=k,
        initial_state=start,
        enthalpy=lambda y: capacity * (y + y**3) * v * dx,
        nonlinear_form=lambda y: (y**4 - current**2) * v * ds(2),
        source=lambda t: np.exp(-float(decay) * t),
        terminal_target=1,
        actuators={
            "heater": Actuator(x * v * dx, price=0.1, rate_weight=0.01),
            "spray": (wall - u) * v * ds(2),
            "wall": DirichletBC(V, 1, 1),
            "current": current,
        },
        sensors={
            "log": Sensor((0.35,), [1, 2, 1], 3, [0, 0.2, 0.95]),
            "soft": Sensor(lambda y: y**2 * dx, bounds=(None, 0.1), penalty=2),
        },
        unknowns=unknowns | {"with a prior": Unknown(wall, prior=0, weight=2)},
    )
    random = np.random.default_rng(0)
    amplitudes = {name: random.uniform(0.5, 1.5, 5) for name in ("heater", "spray", "wall", "current")}
    return problem, amplitudes, unknowns | {"with a prior": wall}


def remainders(problem, amplitudes, unknowns, name):
    """Return what is left of J after its linear part, for ever shorter steps of one variable."""
    first = problem.simulate(amplitudes, gradient=True)
    values = amplitudes[name] if name in amplitudes else unknowns[name].dat.data
    slopes = first.gradient[name].dat.data_ro if isinstance(first.gradient[name], Cofunction) else first.gradient[name]
    origin = values.copy()
    direction = np.random.default_rng(1).uniform(0.5, 1, values.shape)
    found = []
    for length in 0.02 * 0.5 ** np.arange(3):
        values[:] = origin + length * direction
        change = problem.simulate(amplitudes).objective - first.objective
        found.append(abs(change - length * np.sum(slopes * direction)))
    values[:] = origin
    return np.array(found)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_taylor_remainders_are_of_second_order(scheme):
    problem, amplitudes, unknowns = every_kind_of_variable(scheme)
    for name in [*amplitudes, *unknowns]:
        orders = -np.diff(np.log2(remainders(problem, amplitudes, unknowns, name)))
        assert orders == pytest.approx(2, abs=0.1), name


def test_gradients_have_the_types_of_their_variables_and_are_there_only_on_request():
    problem, amplitudes, _ = every_kind_of_variable("backward-euler-full")
    gradient = problem.simulate(amplitudes, gradient=True).gradient
    assert gradient["heater"].shape == (5,) and type(gradient["in UFL"]) is float
    assert gradient["initial state"].function_space() == V.dual()
    assert problem.simulate(amplitudes).gradient is None
    with pytest.raises(ValueError, match="gradient=True gives derivatives by actuators and unknowns"):
        discrete_problem(V, final_time=1, steps=2, bcs=[]).simulate(gradient=True)
