"""Data that vary in time are never frozen, and never compile a kernel per step."""

import functools
import math

import numpy as np
import pytest
from firedrake import *
from problems import LEFT, assert_same_fields, discrete_problem, general, solved, unstructured
from pyop2 import global_kernel
from reference import assert_matches_direct_solve

V = general()["V"]
x = SpatialCoordinate(unstructured())
TIMES = np.linspace(0, 0.7, 7)


def expected(t):
    return conditional(t < 0.4, exp(-t), 2 * t) * x[0]


def branching(t):
    if t < 0.4:
        return exp(-t) * x[0]
    return 2 * t * x[0]


def number(t):
    return math.exp(-t) if t < 0.4 else 2 * t


def one_function_overwritten(function=Function(V)):  # noqa: B008
    return lambda t: function.interpolate(Constant(number(float(t))) * x[0])


KINDS = {
    "ufl": expected,
    "if": branching,
    "math": lambda t: number(t) * x[0],
    "math in a conditional": lambda t: conditional(t < 0.4, math.exp(-t), 2 * t) * x[0],
    "numpy": lambda t: np.interp(float(t), TIMES, [number(s) for s in TIMES]) * x[0],
    "new Constants": lambda t: Constant(number(t)) * x[0],
    "one Function overwritten": one_function_overwritten(),
}


@pytest.mark.parametrize("name", ["target", "source"])
@pytest.mark.parametrize("kind", [*KINDS, "sequence"])
def test_every_way_to_write_it_gives_the_same(kind, name):
    data = KINDS.get(kind) or [Function(V).interpolate(Constant(number(t)) * x[0]) for t in TIMES]
    assert_matches_direct_solve(solved(general(**{name: data})), general(**{name: expected}))


def test_a_callable_may_return_a_number_or_vanish():
    ours = solved(general(target=lambda t: 0 if t < 0.4 else t, source=lambda t: math.sin(t)))
    assert_matches_direct_solve(ours, general(target=lambda t: conditional(t < 0.4, 0, t), source=sin))


def test_loads_and_boundary_values_may_use_python_numbers():
    v = TestFunction(V)
    ours = general(load=lambda t: math.sin(t) * v * ds(2), bcs=lambda t: DirichletBC(V, number(t), LEFT))
    symbolic = general(
        load=lambda t: sin(t) * v * ds(2), bcs=lambda t: DirichletBC(V, conditional(t < 0.4, exp(-t), 2 * t), LEFT)
    )
    assert_same_fields(solved(ours), solved(symbolic))


@pytest.mark.parametrize("kind", ["ufl", "if", "math", "math in a conditional", "numpy"])
def test_more_steps_need_no_more_kernels(kind, monkeypatch):
    def arguments(steps):
        data, v = KINDS[kind], TestFunction(V)
        return general(
            steps=steps, target=data, load=lambda t: data(t) * v * ds(2), bcs=lambda t: DirichletBC(V, number(t), LEFT)
        )

    kernels, compile_kernel = set(), global_kernel.compile_global_kernel

    def recording(kernel, comm):
        kernels.add(kernel.cache_key)
        return compile_kernel(kernel, comm)

    monkeypatch.setattr(global_kernel, "compile_global_kernel", recording)
    solved(arguments(6))
    few = len(kernels)
    solved(arguments(23))
    assert 0 < few == len(kernels)


SCHEDULE = {0.25: 21.0, 0.5: 23.0}


def guarded(t):
    try:
        return SCHEDULE[t]
    except KeyError:
        return 15.0


@pytest.mark.parametrize(
    "target",
    [
        functools.lru_cache(lambda t: float(np.interp(float(t), [0, 1], [10, 30]))),
        lambda t: SCHEDULE.get(t, 15.0),
        lambda t: 21.0 if t in {0.25, 0.5} else 15.0,
        lambda t: 21.0 if t / 0.25 == 2 else 15.0,
        lambda t: t if isinstance(t, float) and type(t) is float else -1,
        lambda t: 5 * (t > 0.5),
        lambda t: np.float32(t) > 0.3,
        guarded,
    ],
)
def test_a_callable_gives_what_it_gives_for_the_plain_number(target):
    solution = solved(general(target=target, final_time=1, steps=4))
    assert [g.dat.data_ro[0] for g in solution.target] == [target(k / 4) for k in range(5)]


def test_a_cache_cannot_freeze_a_callable_that_needs_a_constant():
    ours = solved(general(target=functools.lru_cache(lambda t: t.values()[0] * x[0] + t)))
    assert_matches_direct_solve(ours, general(target=lambda t: t * x[0] + t))


def test_callables_that_interpolate_or_assemble_need_no_kernel_per_step(monkeypatch):
    def arguments(steps):
        v = TestFunction(V)
        return general(
            steps=steps,
            target=lambda t: Function(V).interpolate(sin(t + 0.1) * x[0]),
            source=lambda t: interpolate((t + 0.1) * x[1], V),
            load=lambda t: assemble(exp(-t - 0.1) * x[1] * v * ds(2)),
            bcs=lambda t: DirichletBC(V, cos(t + 0.1) * x[1], LEFT),
        )

    kernels, compile_kernel = set(), global_kernel.compile_global_kernel
    monkeypatch.setattr(
        global_kernel, "compile_global_kernel", lambda k, comm: kernels.add(k.cache_key) or compile_kernel(k, comm)
    )
    solution = solved(arguments(6))
    few = len(kernels)
    solved(arguments(11))
    assert 0 < few == len(kernels)
    assert_matches_direct_solve(solution, arguments(6) | {"source": lambda t: (t + 0.1) * x[1]})


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
@pytest.mark.parametrize("setter", ["target", "diffusivity"])
def test_fixed_arguments_follow_a_constant_that_a_callable_assigns(setter, scheme):
    now = Constant(9)
    timed = {
        "target": lambda t: t * x[0],
        "diffusivity": lambda t: 1 + t,
        "source": lambda t: t * x[1],
        "bcs": lambda t: DirichletBC(V, t * x[1], LEFT),
    }
    ours = {name: given(now) for name, given in timed.items()} | {setter: lambda t: timed[setter](now.assign(t))}
    problem = discrete_problem(**general(scheme=scheme, **ours, initial_state=now, terminal_target=now))
    for _ in range(2):
        expected = general(scheme=scheme, **timed, initial_state=0, terminal_target=0.7)
        assert_matches_direct_solve(problem.solve(), expected)


@pytest.mark.parametrize("name", ["capacity", "gamma"])
def test_what_cannot_follow_it_is_refused_by_name(name):
    now = Constant(1)
    with pytest.raises(ValueError, match=f"{name}.*callable of t changes"):
        solved(general(target=lambda t: now.assign(2 + t), **{name: now}))


def test_an_error_in_the_callable_is_the_callers_own():
    with pytest.raises(KeyError, match="typo") as caught:
        solved(general(source=lambda t: {}["typo"]))
    assert "source" in caught.value.__notes__[0]


def test_a_look_up_sees_the_plain_number_beside_any_ufl():
    asked = []

    def target(t):
        asked.append(t)
        gate = conditional(And(sin(pi * t) >= 0, Not(t > 2)), 1, ln(t))
        return {2.5: 21.0, 5.0: 23.0}.get(10 * t, 15.0) * gate + div(grad(t * x[0]))

    solution = solved(general(target=target, final_time=1, steps=4))
    assert [g.dat.data_ro[0] for g in solution.target] == [15, 21, 23, 15, 15]
    assert asked == [0, 0.25, 0.5, 0.75, 1] and set(map(type, asked)) == {float}


def test_a_division_by_zero_is_an_error_unless_a_conditional_avoids_it():
    solution = solved(general(target=lambda t: conditional(t > 0, 1 / t, 7) * x[0] ** 0, final_time=1, steps=4))
    assert [g.dat.data_ro[0] for g in solution.target] == [7, 4, 2, 4 / 3, 1]
    with pytest.raises(ZeroDivisionError):
        solved(general(target=lambda t: min(1 / t, 5)))


def test_an_error_in_one_branch_is_not_hidden_by_the_other():
    entries = {0.25: {"level": 21.0}}
    with pytest.raises(KeyError, match="typo"):
        solved(general(target=lambda t: entries[t]["typo"] if t in entries else 15.0, final_time=1, steps=4))


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
def test_sums_with_cofunctions_and_other_callables_follow_an_assigned_constant(scheme):
    now, v = Constant(0), TestFunction(V)
    ours = general(
        scheme=scheme,
        target=lambda t: 1 + now.assign(t),
        load=now * v * ds(2) + assemble(v * ds(3)),
        nonlinear_form=lambda y, t: now * y**3 * v * dx,
        diffusivity=lambda t: 1 + float(now),
    )
    plain = general(
        scheme=scheme,
        target=lambda t: 1 + t,
        load=lambda t: t * v * ds(2) + assemble(v * ds(3)),
        nonlinear_form=lambda y, t: t * y**3 * v * dx,
        diffusivity=lambda t: 1 + t,
    )
    assert_same_fields(solved(ours), solved(plain), 1e-8)


def test_forms_that_lose_a_term_at_some_time_or_hide_the_trial_function():
    u, v = TrialFunction(V), TestFunction(V)
    ours = general(form=lambda t: t * (u * v * ds) - 5 * v * ds + conditional(x[0] < 0.5, u - 2, 0) * v * dx(degree=2))
    inside, measure = conditional(x[0] < 0.5, 1, 0), dx(degree=2)
    plain = general(
        form=lambda t: t * u * v * ds + inside * u * v * measure, load=5 * v * ds + 2 * inside * v * measure
    )
    assert_matches_direct_solve(solved(ours), plain)


def test_a_callable_is_traced_though_ufl_drops_its_term_where_that_is_zero():
    space = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    trial, test, calls = TrialFunction(space), TestFunction(space), []

    def weather(t):
        calls.append(t)
        return np.cos(t) * (trial - np.sin(t)) * test * ds(2) + t * trial * test * dx

    discrete_problem(V=space, final_time=1, steps=200, bcs=[], form=weather).simulate()
    assert len(calls) < 20
