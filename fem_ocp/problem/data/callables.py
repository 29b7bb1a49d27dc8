"""Calling a caller's function of t, which gets the plain number."""

import dis
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, DirichletBC
from mpi4py import MPI

from ...common.collective import on_all_ranks, raised_everywhere
from ...internals import numbers_as_constants

#: A function whose code has one of these instructions, or uses one of these names, changes something outside itself.
STORES = {"STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "STORE_GLOBAL"}
MUTATORS = {"add", "append", "extend", "insert", "next", "pop", "print", "send", "setdefault", "update", "write"}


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


def accepts_two_arguments(function: Callable[..., Any]) -> bool:
    """Return False if Python can tell that it does not, or if the second only binds a value, as in `lambda y, h=h`."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        second = signature.parameters[list(signature.bind(None, None).arguments)[-1]]
    except TypeError:
        return False
    is_blank = (
        second.default is second.empty
        or second.default is None
        or isinstance(second.default, int)
        and not second.default
    )
    return is_blank or second.name in ("t", "time")


def may_use_argument(function: Callable[..., Any], position: int) -> bool:
    """Return False if a plain function's code never touches one of its arguments, as `lambda y, t: y**3 * v * dx` t."""
    if not inspect.isfunction(function) or (code := function.__code__).co_argcount <= position:
        return True
    name = code.co_varnames[position]
    if name in code.co_cellvars or {"locals", "vars", "eval", "exec", "_getframe", "currentframe"} & set(code.co_names):
        return True
    operands = (each.argval for each in dis.get_instructions(code) if "FAST" in each.opname)
    return any(name == each or isinstance(each, tuple) and name in each for each in operands)


def keeps_state(function: Any, seen: frozenset[Any] = frozenset()) -> bool:
    """Return whether a callable is seen to keep a record of its calls, in its code or in the user's that it calls."""
    function = getattr(function, "func", function)  # a partial, or a law
    if not inspect.isfunction(function):
        function = getattr(function, "__func__", type(function).__call__)
    if not inspect.isfunction(function) or function in seen or str(function.__module__).startswith("fem_ocp."):
        return False
    code = function.__code__
    for each in dis.get_instructions(code):
        rebinds_outer_name = each.opname == "STORE_DEREF" and each.argval in code.co_freevars
        if each.opname in STORES or rebinds_outer_name:
            return True
    if MUTATORS.intersection(code.co_names):
        return True
    try:
        outer = inspect.getclosurevars(function)
    except ValueError:  # a name that is not bound yet
        return False
    called = [*outer.nonlocals.values(), *outer.globals.values()]
    own = [each for each in called if inspect.isfunction(each) and each.__module__ == function.__module__]
    return any(keeps_state(each, seen | {function}) for each in own)
