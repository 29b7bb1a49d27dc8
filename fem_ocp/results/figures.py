"""Figures that show once, in a script or in a notebook, and their numbers."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

#: Numbers between these powers of ten are written out, as 1050 and not as 1.05e+03.
PLAIN_POWERS = -4, 7


def plain_number(value: float) -> str:
    """Return it with four significant digits, or with all that it has before the point."""
    if not 10.0 ** PLAIN_POWERS[0] <= abs(value) < 10.0 ** PLAIN_POWERS[1]:
        return f"{value:.4g}"
    digits = max(4, len(str(int(abs(value)))))
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def label_plainly(axes: Any) -> None:
    """Have the ticks show whole values, with no offset such as +2.93e2."""
    for axis in (axes.xaxis, axes.yaxis):
        formatter = axis.get_major_formatter()
        if isinstance(formatter, ScalarFormatter):
            formatter.set_useOffset(False)
            formatter.set_powerlimits(PLAIN_POWERS)


def new_figure(**options: Any) -> Figure:
    """Return a figure of pyplot's. A notebook shows it as a cell's value, and must not show it again."""
    import matplotlib.pyplot as plt

    figure = plt.figure(**options)
    if "inline" in plt.get_backend():
        _show_once(figure)
    return figure


def _show_once(figure: Figure) -> None:
    """The inline backend shows the figures that are open at a cell's end, so one that has been shown is closed."""
    import matplotlib.pyplot as plt

    def shown(**wanted: Any) -> dict[str, Any]:
        plt.close(figure)
        return {}

    figure._repr_mimebundle_ = shown  # type: ignore[attr-defined]
