"""A caller's function of the state, as a callable of t that returns a form."""

from collections.abc import Callable
from typing import Any

import ufl

from . import callables
from .snapshots import State, terminals_of
from .time_data import is_callable


class Law:
    """A callable of y, or if it `takes_time` perhaps of y and t, that returns the `wanted` kind of form."""

    def __init__(self, function: Callable[..., Any], y: State, name: str, wanted: str, takes_time: bool) -> None:
        if not is_callable(function):
            raise TypeError(f"{name} must be a callable of y{', or of y and t,' * takes_time} that returns {wanted}.")
        self.func = function
        self._y = y
        self._name = name
        self._takes_time = takes_time and callables.takes_time(function, name)

    def __call__(self, time: float) -> Any:
        """Return the form. It must not take values out of y, since Newton's method could not follow them."""
        y = self._y
        before = y.reads
        try:
            value = self.func(y, time) if self._takes_time else self.func(y)
            operators = value.base_form_operators() if isinstance(value, ufl.Form) else [value]
            y.reads += any(each is y for each in terminals_of(list(operators)) if isinstance(value, ufl.BaseForm))
            y.reads += any(isinstance(each, State) and each is not y for each in terminals_of(value))  # a copy
            return value
        finally:
            if y.reads > before:
                raise ValueError(
                    f"{self._name} takes values out of y, as interpolate, project, assemble, y.sub and y.dat do, so it "
                    "cannot be differentiated. Write its law in UFL, as in y**3 * v * dx, with split(y) for components "
                    "and fem_ocp.Table(points, values)(y) for tabulated data."
                )
