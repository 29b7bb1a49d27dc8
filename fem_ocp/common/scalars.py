"""Checks of the numbers that define a problem."""

import datetime
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc


def refuse_units(value: Any, name: str) -> None:
    """Refuse dates, durations and other numbers that carry a unit. NumPy would drop it, whichever it is."""
    if type(value) in (float, int):
        return
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if kind in ("m", "M") or isinstance(value, datetime.date | datetime.timedelta):
        raise TypeError(
            f"{name} has dates or durations; give numbers, such as (stamps - stamps[0]) / np.timedelta64(1, 's')."
        )
    if unit := _unit_of(value):
        raise TypeError(
            f"{name} carries the unit '{unit}', which would be dropped. Give plain numbers in the model's own units, "
            "as quantity.m_as('s') does in pint, and quantity.to_value('s') in astropy and unyt."
        )


def _unit_of(value: Any) -> str:
    """Return the unit of a quantity of pint, unyt or astropy, or of the one in a pandas or xarray container."""
    holders = [value, getattr(value, "dtype", None)]
    if hasattr(type(value), "variable"):
        holders.append(value.data)
    for holder in holders:
        for attribute in ("units", "unit"):
            # A container may answer to any name that is among its labels.
            is_own = hasattr(type(holder), attribute) or attribute in getattr(holder, "__dict__", ())
            if is_own and (unit := getattr(holder, attribute)) is not None and str(unit) != "dimensionless":
                return str(unit)
    return ""


def real_number(value: Any, name: str) -> float:
    """Return the present value of a number, or of a Constant or the like."""
    refuse_units(value, name)
    try:
        if isinstance(value, str | bytes | bool | np.complexfloating) or getattr(value, "ndim", 0) > 0:
            raise TypeError
        return float(value)
    except Exception:
        raise TypeError(f"{name} must be a real number or a scalar Constant, not {type(value).__name__}.") from None


def is_number(given: Any, number: float) -> bool:
    """Return whether an argument is a plain number with some value."""
    return isinstance(given, numbers.Real) and given == number


def is_sequence(given: Any) -> bool:
    """Return whether it is a list, a tuple, an array, a pandas Series or the like."""
    is_array = hasattr(given, "__array__") and getattr(given, "ndim", 0) > 0
    return is_array or isinstance(given, Sequence) and not isinstance(given, str | bytes)


def entries_of(given: Any, name: str) -> Sequence[Any]:
    """Return a sequence's entries by position, as they are now. Those that are masked or missing become None."""
    refuse_units(given, name)
    if hasattr(given, "to_numpy"):
        return list(given.to_numpy(object, na_value=None) if hasattr(given, "isna") else given.to_numpy())
    return given if isinstance(given, Sequence) else np.asanyarray(given).tolist()


def real_numbers(given: Any, name: str) -> np.ndarray:
    """Return a copy of a sequence of numbers, with NaN for None."""
    refuse_units(given, name)
    if not is_sequence(given) and (isinstance(given, str | bytes) or not isinstance(given, Iterable)):
        raise TypeError(f"{name} must be a sequence of numbers, not {type(given).__name__}.")
    entries = entries_of(given, name) if is_sequence(given) else given
    return np.array([np.nan if each is None else real_number(each, f"{name}[{k}]") for k, each in enumerate(entries)])


def positive_number(value: Any, name: str, zero_allowed: bool = False) -> float:
    """Return the present value of a number, or of a Constant or the like, which must be positive and finite."""
    number = real_number(value, name)
    if not (math.isfinite(number) and (number > 0 or zero_allowed and number == 0)):
        raise ValueError(f"{name} is {number}; give a finite number above zero.")
    return number


def whole_steps(steps: Any) -> int:
    """Return `steps`, which must be a whole number of at least 2."""
    refuse_units(steps, "steps")
    if isinstance(steps, bool | np.timedelta64) or not isinstance(steps, numbers.Real):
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
    values = real_numbers(times, "times")
    if len(values) < 3 or values[0] != 0 or not (np.diff(values) > 0).all() or not np.isfinite(values[-1]):
        raise ValueError("times must start at 0 and increase, over at least two steps; give such finite numbers.")
    return values
