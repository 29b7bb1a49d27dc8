"""Checks of the numbers that define a problem."""

import math
import numbers
from typing import Any

import numpy as np
from petsc4py import PETSc


def positive_number(value: Any, name: str, zero_allowed: bool = False) -> float:
    """Return the present value of a number, or of a Constant or the like, which must be positive and finite."""
    try:
        if isinstance(value, str | bytes | bool):
            raise TypeError
        number = float(value)
    except Exception:
        raise TypeError(f"{name} must be a real number or a scalar Constant, not {type(value).__name__}.") from None
    if not (math.isfinite(number) and (number > 0 or zero_allowed and number == 0)):
        raise ValueError(f"{name} is {number}; give a finite number above zero.")
    return number


def whole_steps(steps: Any) -> int:
    """Return `steps`, which must be a whole number of at least 2."""
    if isinstance(steps, bool) or not isinstance(steps, numbers.Real):
        raise TypeError(f"steps must be a whole number, not {type(steps).__name__}.")
    if not float(steps).is_integer() or steps < 2:
        raise ValueError(f"steps is {steps}; give a whole number of at least 2.")
    return int(float(steps))


def require_real_petsc() -> None:
    """Refuse a PETSc whose numbers are not the kernels'."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise RuntimeError(
            f"fem_ocp needs a PETSc with real double-precision scalars, and this one has {np.dtype(PETSc.ScalarType)}. "
            "Activate a real build of Firedrake, or deactivate this one and let ./run build it."
        )


def increasing_times(times: Any) -> np.ndarray:
    """Return a copy of `times`, which must rise from 0 in at least two steps."""
    try:
        values = np.array([float(time) for time in times])
    except (TypeError, ValueError):
        raise TypeError(f"times must be a sequence of numbers, not {type(times).__name__}.") from None
    if len(values) < 3 or values[0] != 0 or not (np.diff(values) > 0).all() or not np.isfinite(values[-1]):
        raise ValueError("times must start at 0 and increase, over at least two steps; give such finite numbers.")
    return values
