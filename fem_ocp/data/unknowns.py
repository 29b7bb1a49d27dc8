"""Unknown Constants and Functions, as callers describe them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from firedrake import Constant, Function

from ..forms.numbering import mesh_of


@dataclass(frozen=True, eq=False)
class Unknown:
    """Something in the equation that is fitted to the targets. J gains (weight/2)‖m − prior‖² and the like.

    Parameters
    ----------
    value
        m: a scalar Constant or Function. The search starts from what it holds, and leaves it as it was.
    bounds
        (lower, upper): numbers or None, and for a Function expressions too.
    prior
        A number, or for a Function an expression. By default it is the starting value.
    weight
        That of the distance from the prior, which for a Function is in L².
    smoothing
        For a Function: J gains (smoothing/2)‖∇(m − prior)‖².
    price
        For a Constant: J gains price × m. With the final time as m, that asks for the least time.
    """

    value: Any
    bounds: tuple[Any, Any] = (None, None)
    prior: Any = None
    weight: Any = 0
    smoothing: Any = 0
    price: Any = 0


def checked_unknowns(given: Any, V: Any) -> dict[str, Unknown]:
    """Return the unknowns by name."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not given or not all(isinstance(name, str) for name in given):
        raise TypeError("unknowns must be a dict from names to Constants, Functions or Unknowns, with at least one.")
    found = {name: each if isinstance(each, Unknown) else Unknown(each) for name, each in given.items()}
    for name, each in found.items():
        key, value = f"unknowns[{name!r}]", each.value
        if not isinstance(value, Constant | Function) or value.ufl_shape:
            raise TypeError(f"{key} must be a scalar Constant or Function, not this {type(value).__name__}.")
        if isinstance(value, Function) and value.ufl_element().family() == "Real":
            raise TypeError(f"{key} is a Function in the space R; give a Constant.")
        if isinstance(value, Function) and value.function_space().mesh() is not mesh_of(V):
            raise ValueError(f"{key} is defined on another mesh than V; interpolate it onto V's mesh first.")
        if sum(other.value is value for other in found.values()) > 1:
            raise ValueError(f"{key} is there under another name too; give it once.")
        if not isinstance(each.bounds, list | tuple) or len(each.bounds) != 2:
            raise TypeError(f"{key}.bounds is {each.bounds!r}; give a pair (lower, upper), with None for no bound.")
    return found
