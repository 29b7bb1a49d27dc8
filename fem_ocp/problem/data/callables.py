"""Calling a caller's function of t. It gets the plain number, and only if that fails one that suits UFL better."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from firedrake import Constant
from firedrake.interpolation import Interpolate
from ufl.classes import GE, GT, LE, LT, ComplexValue, Expr, FloatValue, Power, Zero
from ufl.corealg.map_dag import map_expr_dag


class _SymbolicTime(Constant):
    """The last resort, for a callable that needs a Constant. Each call gets a new one, so no cache can freeze it."""

    __hash__ = Constant.__hash__

    def __eq__(self, other: object) -> bool:
        if isinstance(other, int | float | np.number):
            return bool(float(self) == other)
        return self is other

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __bool__(self) -> bool:
        return bool(self.values()[0])


class _ComparableTime(float):
    """A float whose comparisons suit `conditional` too."""


def _arithmetic(name: str) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        result = getattr(float, name)(*operands)
        return _ComparableTime(result) if type(result) is float else result

    return method


def _comparison(name: str, kind: type) -> Callable[..., Any]:
    def as_number(name: str) -> Callable[[Any, Any], Any]:
        return lambda self, other: getattr(operator, name)(float(self.truth), other)

    members = {"__bool__": lambda self: self.truth, "__hash__": kind.__hash__}
    members |= {f"__{side}{each}__": as_number(each) for each in ("add", "mul") for side in ("", "r")}
    decided = type(kind.__name__, (kind,), members)

    def method(time: float, other: Any) -> Any:
        if not isinstance(other, int | float | np.number):
            return NotImplemented
        truth = bool(getattr(operator, name)(float(time), float(other)))
        condition = decided(ufl.as_ufl(float(time)), ufl.as_ufl(float(other)))
        condition.truth = truth
        return condition

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(_ComparableTime, _method, _arithmetic(_method))
for _method in ("__neg__", "__pos__", "__abs__"):
    setattr(_ComparableTime, _method, _arithmetic(_method))
for _name, _kind in (("lt", LT), ("le", LE), ("gt", GT), ("ge", GE)):
    setattr(_ComparableTime, f"__{_name}__", _comparison(_name, _kind))


def _real(number: Any) -> float:
    """UFL makes the root of a negative number complex, where a kernel would give NaN."""
    return np.nan if isinstance(number, ComplexValue) else float(number)


def _with_constants(value: Any) -> Any:
    """Return an expression with a Constant for each of its real numbers, but for whole exponents and orders."""

    def rebuilt(node: Any, *operands: Any) -> Any:
        is_literal = [isinstance(operand, FloatValue | ComplexValue) for operand in operands]
        if isinstance(node, Power) and is_literal[1] and _real(operands[1]).is_integer():
            is_literal[1] = False
        if isinstance(node, ufl.classes.BesselFunction):
            is_literal[0] = False
        new = [Constant(_real(each)) if literal else each for each, literal in zip(operands, is_literal, strict=True)]
        return node if all(map(operator.is_, new, node.ufl_operands)) else node._ufl_expr_reconstruct_(*new)

    if isinstance(value, float | FloatValue | ComplexValue):
        return Constant(_real(value)) if value != 0 else value
    return map_expr_dag(rebuilt, value, compress=False) if isinstance(value, Expr) else value


@contextmanager
def _numbers_as_constants() -> Iterator[None]:
    """Within the block, interpolations and integrals get Constants for their numbers.

    A callable may itself interpolate, assemble or solve, and a DirichletBC does. Firedrake compiles numbers into its
    kernels, so with a plain t there would be one for each step.
    """
    interpolation, integral = Interpolate.__init__, ufl.Measure.__rmul__

    def initialise(self: Any, expr: Any, *others: Any, **named: Any) -> None:
        interpolation(self, _with_constants(expr), *others, **named)

    def integrate(self: Any, integrand: Any) -> Any:
        if isinstance(integrand, Zero) and self.ufl_domain() is None:  # as t * v * ds is at t = 0
            return ufl.Form([])
        return integral(self, _with_constants(integrand))

    Interpolate.__init__, ufl.Measure.__rmul__ = initialise, integrate
    try:
        yield
    finally:
        Interpolate.__init__, ufl.Measure.__rmul__ = interpolation, integral


def call(function: Callable[[Any], Any], time: float, name: str) -> Any:
    """Return what `function` gives at a time, or raise its error."""
    errors = []
    with _numbers_as_constants():
        for kind in (float, _ComparableTime, _SymbolicTime):
            try:
                return function(kind(time))
            except Exception as error:
                errors.append(error)
    errors[1].add_note(f"fem_ocp: raised by the callable given as {name}, at t = {time:g}.")
    raise errors[1]
