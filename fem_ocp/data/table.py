"""Numbers at some points, as a function."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl

from ..common.scalars import entries_of, is_sequence, real_numbers, refuse_units
from ..forms.lookups import INTEGRAL, VALUE, StoredTable
from .snapshots import State, terminals_of
from .tracing import Traced

#: A law's table with more rows than this is searched by the kernels, and not written out in UFL.
MOST_WRITTEN_ROWS = 24
#: In a law, a jump is spread over at least this share of its place, since a float cannot say where in less it is.
NARROWEST_JUMP = 1e-9
#: And the ends lie further out by this share, so that a state that starts on one is inside at every quadrature point.
END_MARGIN = 1e-14


class Table:
    """The function that is linear between its points, and constant beyond them.

    It takes numbers or UFL expressions, so it serves as a callable of t and as a material's law.

    Parameters
    ----------
    points, values
        Equally many finite numbers, which are copied. The points increase, or else decrease. Constants among them are
        kept as they are, so that the table follows them and they can be fitted.
    """

    def __init__(self, points: Any, values: Any) -> None:
        self._points = _entries(points, "Table's points")
        self._values = _entries(values, "Table's values")
        if not 0 < len(self._points) == len(self._values):
            raise ValueError(f"Table has {len(self._points)} points and {len(self._values)} values; give one for each.")
        self._has_constants = any(isinstance(each, ufl.core.expr.Expr) for each in (*self._points, *self._values))
        if len(self._points) > 1 and float(self._points[0]) > float(self._points[-1]):
            self._points.reverse()
            self._values.reverse()
        self._rows = self._present_rows()

    def _present_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the points, the values and the integrals up to each point."""
        points, values = np.array([list(map(float, self._points)), list(map(float, self._values))])
        if not np.isfinite([points, values]).all():
            raise ValueError("Table has points or values that are missing or infinite; leave those rows out.")
        for k in np.flatnonzero(np.diff(points) <= 0):
            raise ValueError(
                f"Table has the point {points[k + 1]:g} beside {points[k]:g}; give increasing or decreasing points, "
                "and for a jump two that are close."
            )
        return points, values, np.append(0, np.cumsum(np.diff(points) * (values[1:] + values[:-1]) / 2))

    def __repr__(self) -> str:
        return f"<Table of {len(self._points)} points from {float(self._points[0]):g} to {float(self._points[-1]):g}>"

    def _is_law(self, x: Any) -> bool:
        """Return whether it has plain numbers and is read at the state, which only our own kernels ever see."""
        is_symbolic = isinstance(x, ufl.core.expr.Expr) and not self._has_constants
        return is_symbolic and any(isinstance(each, State) for each in terminals_of(x))

    @cached_property
    def _as_law(self) -> "Table":
        """The table with its points moved just so far that rounding in the state cannot hide its slopes."""
        points, values, _ = self._rows
        moved = points.copy()
        least = NARROWEST_JUMP * np.maximum(abs(points), min(1, np.ptp(points)))
        for row in range(1, len(points)):
            moved[row] = max(moved[row], moved[row - 1] + least[row])
        moved[0] -= END_MARGIN * abs(moved[0])
        moved[-1] += END_MARGIN * abs(moved[-1])
        return Table(moved, values)

    def _pieces(self, x: Any) -> list[tuple[Any, Any, Any]]:
        """Return each interval's first value and slope, and how far x has got through it.

        The order of the operands gives a point the derivative of the interval that begins there. Sums of these do not
        cancel, however close two points are.
        """
        rows = zip(self._points, self._points[1:], self._values, self._values[1:], strict=False)
        return [
            (first, (last - first) / (right - left), ufl.min_value(ufl.max_value(left, x), right) - left)
            for left, right, first, last in rows
        ]

    def _written_out(self, x: Any) -> Any:
        return self._values[0] + _total([slope * way for _, slope, way in self._pieces(x) if not _is_zero(slope)])

    def _value_of_law(self, x: Any) -> Any:
        if len(self._points) > MOST_WRITTEN_ROWS:
            return StoredTable(*self._rows[:2]).at(x, VALUE)
        return self._written_out(x)

    def __call__(self, x: Any) -> Any:
        """Return its value at x."""
        if self._is_law(x):
            return self._as_law._value_of_law(x)  # noqa: SLF001
        if isinstance(x, ufl.core.expr.Expr):
            return self._written_out(x)
        refuse_units(x, "Table's argument")
        points, values, _ = self._present_rows() if self._has_constants else self._rows
        if isinstance(x, Traced):
            return x.interpolated(points, values)
        found = np.interp(x, points, values)
        return found if np.ndim(found) else float(found)

    def integral(self, x: Any) -> Any:
        """Return its integral from the lowest point to x."""
        if self._is_law(x) and len(self._points) > MOST_WRITTEN_ROWS:
            return StoredTable(*self._rows[:2]).at(x, INTEGRAL)
        if isinstance(x, ufl.core.expr.Expr):
            within = [
                way * (first if _is_zero(slope) else first + slope / 2 * way) for first, slope, way in self._pieces(x)
            ]
            below = self._values[0] * (ufl.min_value(x, self._points[0]) - self._points[0])
            above = self._values[-1] * (ufl.max_value(self._points[-1], x) - self._points[-1])
            return _total([below, *within, above])
        refuse_units(x, "Table's argument")
        points, values, areas = self._present_rows() if self._has_constants else self._rows
        x = float(x) if isinstance(x, Traced) else x
        last = np.maximum(np.searchsorted(points, x) - 1, 0)
        found = areas[last] + (x - points[last]) * (values[last] + np.interp(x, points, values)) / 2
        return found if np.ndim(found) else float(found)


def _entries(given: Any, name: str) -> list[Any]:
    """Return floats, but for the Constants and the expressions of them."""
    entries = list(entries_of(given, name)) if is_sequence(given) else None
    numbers = real_numbers(given, name).tolist()
    pairs = zip(entries or numbers, numbers, strict=True)
    return [entry if isinstance(entry, ufl.core.expr.Expr) else number for entry, number in pairs]


def _is_zero(value: Any) -> bool:
    return isinstance(value, float) and value == 0


def _total(terms: list[Any]) -> Any:
    """Return their sum as a shallow tree."""
    while len(terms) > 1:
        terms = [sum(terms[k + 1 : k + 2], terms[k]) for k in range(0, len(terms), 2)]
    return terms[0] if terms else ufl.zero()
