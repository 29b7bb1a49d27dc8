"""Figures that show once, in a script or in a notebook."""

from typing import Any

from matplotlib.figure import Figure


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
