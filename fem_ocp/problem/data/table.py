"""Numbers at some points, as a function."""

from typing import Any

import numpy as np
import ufl

from ...common.scalars import real_numbers, refuse_stamps


class Table:
    """The function that is linear between its points, and constant beyond them.

    It takes numbers or UFL expressions, so it serves as a callable of t and as a material's law.

    Parameters
    ----------
    points, values
        Equally many finite numbers, which are copied. The points increase.
    """

    def __init__(self, points: Any, values: Any) -> None:
        self._points, self._values = real_numbers(points, "Table's points"), real_numbers(values, "Table's values")
        if not 0 < len(self._points) == len(self._values):
            raise ValueError(f"Table has {len(self._points)} points and {len(self._values)} values; give one for each.")
        if not np.isfinite([self._points, self._values]).all():
            raise ValueError("Table has points or values that are missing or infinite; leave those rows out.")
        for k in np.flatnonzero(np.diff(self._points) <= 0):
            raise ValueError(
                f"Table has the point {self._points[k + 1]:g} after {self._points[k]:g}; give increasing points, and "
                "for a jump two that are close."
            )
        self._slopes = np.append(np.diff(self._values) / np.diff(self._points), 0)
        self._areas = np.append(0, np.cumsum(np.diff(self._points) * (self._values[1:] + self._values[:-1]) / 2))

    def __repr__(self) -> str:
        return f"<Table of {len(self._points)} points from {self._points[0]:g} to {self._points[-1]:g}>"

    def _hinges(self, x: Any, power: int) -> Any:
        """Return Σ (change of slope) · max(x − point, 0)^power, as a shallow tree."""
        pairs = zip(self._points.tolist(), np.diff(self._slopes, prepend=0).tolist(), strict=True)
        terms = [bend * ufl.max_value(x - point, 0) ** power for point, bend in pairs if bend] or [ufl.zero()]
        while len(terms) > 1:
            terms = [sum(terms[k : k + 2]) for k in range(0, len(terms), 2)]
        return terms[0]

    def __call__(self, x: Any) -> Any:
        """Return its value at x."""
        if isinstance(x, ufl.core.expr.Expr):
            return float(self._values[0]) + self._hinges(x, 1)
        refuse_stamps(x, "Table's argument")
        found = np.interp(x, self._points, self._values)
        return found if np.ndim(found) else float(found)

    def integral(self, x: Any) -> Any:
        """Return its integral from the first point to x."""
        if isinstance(x, ufl.core.expr.Expr):
            return float(self._values[0]) * (x - float(self._points[0])) + self._hinges(x, 2) / 2
        last = np.maximum(np.searchsorted(self._points, x) - 1, 0)
        found = self._areas[last] + (x - self._points[last]) * (self._values[last] + self(x)) / 2
        return found if np.ndim(found) else float(found)
