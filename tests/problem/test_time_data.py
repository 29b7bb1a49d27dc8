"""Data that vary in time are never frozen, and never compile a kernel per step."""

import math

import numpy as np
import pytest
from firedrake import *
from problems import LEFT, assert_same_fields, general, solved, unstructured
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


def test_an_error_in_the_callable_is_the_callers_own():
    with pytest.raises(KeyError, match="typo") as caught:
        solved(general(source=lambda t: {}["typo"]))
    assert "source" in caught.value.__notes__[0]
