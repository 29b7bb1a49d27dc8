"""A long table as one node of a form, which a kernel evaluates by bisection.

Written out in UFL, each row would add to the time to compile and to run. The node holds the address of the rows as a
number, so all long tables share their kernels. Only our own kernels can evaluate it.
"""

import hashlib
from typing import Any

import numpy as np
import ufl
from scipy.interpolate import PPoly

from ..internals import Lookup

#: A `Lookup`'s orders. Each is the derivative of the one before.
SECOND_INTEGRAL, INTEGRAL, VALUE, SLOPE = range(4)
#: A mean over less than this share of the table's span would be lost to cancellation.
NARROWEST_MEAN = 1e-4

#: The rows are aligned, so the last bits of their address are free to hold the order.
LOOKUP_SOURCE = """
static inline double lookup(double address_and_order, double x) {
  const uintptr_t both = address_and_order, order = both % 8;
  const double *table = (const double *)(both - order), *starts = table + 1;
  const long pieces = table[0];
  long piece = 0;
  for (long left = pieces; left > 1; left -= left / 2) piece += starts[piece + left / 2] <= x ? left / 2 : 0;
  const double *c = starts + pieces + 4 * (order * pieces + piece), way = x - starts[piece];
  return c[0] + way * (c[1] + way * (c[2] + way * c[3]));
}
"""

#: Kernels may read a table's rows at any later time, so they are kept, once for each content.
_stored: dict[bytes, np.ndarray] = {}


class StoredTable:
    """The function that is linear between increasing `points` and constant beyond them, where kernels can read it."""

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        key = hashlib.sha256(points.tobytes() + values.tobytes()).digest()
        if key not in _stored:
            _stored[key] = _packed(points, values)
        self._address = float(_stored[key].ctypes.data)
        self._span = float(np.ptp(points))

    def at(self, x: Any, order: int) -> Lookup:
        """Return its `VALUE` or its `INTEGRAL` at an expression."""
        return Lookup(ufl.as_ufl(order), ufl.as_ufl(self._address), ufl.as_ufl(self._span), x)


def _packed(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the number of pieces, where each starts, and four coefficients for each order and piece."""
    slopes = np.diff(values) / np.diff(points)
    # The first piece has no length, and reaches back for ever. The last reaches on.
    breaks = np.concatenate([points[:1], points, points[-1:]])
    function = PPoly([np.pad(slopes, 1), np.append(values[0], values)], breaks)
    orders = [function.antiderivative(2), function.antiderivative(1), function, function.derivative()]
    coefficients = [np.pad(each.c[::-1].T, ((0, 0), (0, 4 - len(each.c)))) for each in orders]
    return np.concatenate([[len(breaks) - 1], breaks[:-1], np.ravel(coefficients)])


def averaged(node: Lookup, width: Any) -> Any:
    """Return a lookup's mean from x − width to x + width, which rounds its kinks."""
    order, address, span, x = node.ufl_operands
    is_wide = abs(width) > NARROWEST_MEAN * span
    width = ufl.conditional(is_wide, width, span)
    right, left = (Lookup(ufl.as_ufl(int(order) - 1), address, span, end) for end in (x + width, x - width))
    return ufl.conditional(is_wide, (right - left) / (2 * width), node)
