"""Figures that show once, in a script or in a notebook."""

from typing import Any

from matplotlib.figure import Figure


def subplots(*grid: int, **options: Any) -> tuple[Figure, Any]:
    """Return pyplot's figure and axes. A notebook shows the figure as a cell's value, and must not show it again."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(*grid, **options)
    if "inline" in plt.get_backend():
        _show_once(figure)
    return figure, axes


def _show_once(figure: Figure) -> None:
    """The inline backend shows the figures that are open at a cell's end, so one that has been shown is closed."""
    import matplotlib.pyplot as plt

    def shown(**wanted: Any) -> dict[str, Any]:
        plt.close(figure)
        return {}

    figure._repr_mimebundle_ = shown  # type: ignore[attr-defined]
