"""Calling a caller's function of t, which gets the plain number."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, DirichletBC
from mpi4py import MPI

from ...common.collective import raised_everywhere
from ...internals import numbers_as_constants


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
        if comm.allreduce(wants_constant or isinstance(failure, ZeroDivisionError | OverflowError), op=MPI.LAND):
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
