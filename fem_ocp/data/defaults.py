"""Defaults that can be told from the same values, given."""

from typing import Any

import ufl


class _DefaultNumber(int):
    """A default number that can be told from the same number, given."""


DEFAULT_MEASURE = ufl.Measure("dx")
ZERO = _DefaultNumber(0)
ONE = _DefaultNumber(1)


def is_default(value: Any) -> bool:
    """Return whether an argument was left out."""
    return isinstance(value, _DefaultNumber) or value is DEFAULT_MEASURE


def plain(value: Any) -> Any:
    """Return a default as the value that it stands for."""
    return int(value) if isinstance(value, _DefaultNumber) else value
