"""Calling a caller's function of t."""

import inspect
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, DirichletBC
from mpi4py import MPI

from ..common.collective import on_all_ranks, raised_everywhere
from ..common.scalars import is_number
from ..internals import numbers_as_constants


class _LenientTime(np.float64):
    """The same number to any look-up. But it has a Constant's attributes, and 1/0 is infinite as it is in a kernel."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(Constant(float(self)), name)


def call(function: Callable[[Any], Any], time: float, name: str, comm: MPI.Comm) -> tuple[Any, bool]:
    """Return what `function` gives at a time, and whether it has assigned a Constant. Its error is raised on all ranks.

    It is called again only if, on every rank, it has taken t for a Constant or has divided by zero, as
    ``conditional(t > 0, 1 / t, 0)`` does.
    """
    value, failure = None, None
    with numbers_as_constants() as assigned:
        try:
            value = function(time)
        except Exception as error:
            failure = error
        wants_constant = (
            isinstance(failure, AttributeError) and failure.obj is time and hasattr(Constant(0), failure.name or "")
        )
        if on_all_ranks(comm, wants_constant or isinstance(failure, ZeroDivisionError | OverflowError)):
            try:
                with np.errstate(all="ignore"):
                    value = function(_LenientTime(time))
                failure = None if wants_constant or _is_symbolic(value) else failure
            except Exception as error:
                failure = error if wants_constant else failure
    with raised_everywhere(comm):
        if failure is not None:
            failure.add_note(f"fem_ocp: raised by the callable given as {name}, at t = {time:g}.")
            raise failure
    return value, bool(assigned)


def _is_symbolic(value: Any) -> bool:
    parts = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(part, ufl.core.expr.Expr | ufl.form.BaseForm | DirichletBC) for part in parts)


def _is_callers_variable(parameter: inspect.Parameter) -> bool:
    """Return whether a default is the value of a variable of the same name, as `h=h` in a loop makes it."""
    scopes = (frame.f_locals for frame, _ in traceback.walk_stack(None))
    return any(each.get(parameter.name, parameter) is parameter.default for each in scopes)


def takes_time(law: Callable[..., Any], name: str) -> bool:
    """Return whether a law of y has t as its second parameter. One with a default may instead bind a value."""
    try:
        signature = inspect.signature(law)
    except (TypeError, ValueError):
        return True
    try:
        second = signature.parameters[list(signature.bind(None, None).arguments)[-1]]
    except TypeError:
        return False
    if second.default is second.empty:
        return True
    is_named_time = second.name in ("t", "time")
    is_blank = second.default is None or is_number(second.default, 0)
    if is_named_time != is_blank and (is_named_time or not _is_callers_variable(second)):
        raise TypeError(
            f"{name} has a second parameter {second}, which may or may not be meant for the time. To get t there, take "
            f"its default away. To keep its value, put a star before it, as in lambda y, *, {second.name}=…"
        )
    return is_named_time
