"""Data that vary in time: a value, a sequence with one entry per time, or a callable of t."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from firedrake import Constant
from mpi4py import MPI
from ufl.classes import GE, GT, LE, LT

from ..common.collective import raised_everywhere


class _SymbolicTime(Constant):
    """The t that a callable gets first. Whatever Firedrake builds from it compiles once for all times."""

    __hash__ = Constant.__hash__

    def __eq__(self, other: object) -> bool:
        # UFL would answer False, whatever the time.
        if isinstance(other, int | float | np.number):
            raise TypeError("a symbolic time cannot be compared with a number")
        return self is other

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __bool__(self) -> bool:
        return bool(self.values()[0])


class _NumericTime(float):
    """The t that a callable gets if it failed on that: a float whose comparisons suit `conditional` too."""


def _arithmetic(name: str) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        result = getattr(float, name)(*operands)
        return _NumericTime(result) if type(result) is float else result

    return method


def _comparison(name: str, kind: type) -> Callable[..., Any]:
    decided = type(kind.__name__, (kind,), {"__bool__": lambda self: self.truth, "__hash__": kind.__hash__})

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
        setattr(_NumericTime, _method, _arithmetic(_method))
for _method in ("__neg__", "__pos__", "__abs__"):
    setattr(_NumericTime, _method, _arithmetic(_method))
for _name, _kind in (("lt", LT), ("le", LE), ("gt", GT), ("ge", GE)):
    setattr(_NumericTime, f"__{_name}__", _comparison(_name, _kind))


class TimeData:
    """One argument of the problem, as a function of the step.

    A callable is called anew for every time, so that nothing it reads or computes is frozen.

    Parameters
    ----------
    check
        Given a value and a name for it, returns the value as it is to be used, or raises.
    sequences
        Whether a sequence stands for the values at times 0 … `steps`.
    """

    def __init__(
        self,
        name: str,
        given: Any,
        steps: int,
        comm: MPI.Comm,
        check: Callable[[Any, str], Any],
        sequences: bool = True,
    ) -> None:
        self.name, self._comm, self._check, self._given = name, comm, check, given
        self._is_callable = callable(given) and not isinstance(given, ufl.core.expr.Expr | ufl.form.BaseForm)
        self._is_sequence = sequences and (
            isinstance(given, Sequence)
            and not isinstance(given, str)
            or isinstance(given, np.ndarray)
            and given.ndim > 0
        )
        self.varies = self._is_callable or self._is_sequence
        if self._is_callable:
            self._symbolic = _SymbolicTime(0.0)
            self._kinds: list[Callable[[float], Any]] = [self._symbolic.assign, _NumericTime, float]
        elif self._is_sequence:
            if len(given) != steps + 1:
                raise ValueError(f"{name} has {len(given)} entries; give one for each time, steps + 1 = {steps + 1}.")
            self._given = given if isinstance(given, list) else list(given)
            for step, value in enumerate(self._given):
                check(value, f"{name}[{step}]")
        else:
            check(given, name)

    def at(self, step: int, time: float) -> Any:
        """Return the checked value at one time."""
        if self._is_sequence:
            return self._check(self._given[step], f"{self.name}[{step}]")
        if not self._is_callable:
            return self._check(self._given, self.name)
        with raised_everywhere(self._comm):
            value = self._call(float(time))
        return self._check(value, f"{self.name} at t = {time:g}")

    def _call(self, time: float) -> Any:
        errors = []
        for kind in self._kinds:
            try:
                value = self._given(kind(time))
            except Exception as error:
                errors.append(error)
            else:
                return value
        errors[1].add_note(f"fem_ocp: raised by the callable given as {self.name}, at t = {time:g}.")
        raise errors[1]
