"""The default of an argument whose meaning, if it is left out, depends on the others."""

from enum import Enum


class Default(Enum):
    """No value that a caller would type."""

    LEFT_OUT = "left out"

    def __repr__(self) -> str:
        return "LEFT_OUT"


LEFT_OUT = Default.LEFT_OUT
