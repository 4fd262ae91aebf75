"""Shared pieces of the plots. Matplotlib is imported only when something is drawn."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._extras import extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    # Matplotlib is optional, and slow to import.
    Axes = object
    Figure = object


def _figure_inches(rows: int, columns: int, panels: int) -> tuple[float, float]:
    """Return the width and the height of a figure."""
    if panels == 1:
        return 8, 4
    if columns == 1:
        return 8, 2.5 * rows
    return 4 * columns, 3 * rows


def _show_labels_literally(ax: Axes) -> None:
    """Keep Matplotlib from reading $...$ in a column's name as mathematics."""
    for text in (ax.title, ax.xaxis.label, ax.yaxis.label):
        text.set_parse_math(False)


def figure_and_axes(
    count: int, ax: Any = None, columns: int = 1, **options: object
) -> tuple[Any, list[Any]]:
    """Return a new figure and its `count` panels; or, given `ax`, that one and its figure.

    The `options` go to `pyplot.subplots`.
    """
    if ax is not None:
        _show_labels_literally(ax)
        return ax.figure, [ax]

    pyplot = extra("matplotlib.pyplot", "plot")
    rows = math.ceil(count / columns)
    size = _figure_inches(rows, columns, count)
    figure, grid = pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **options
    )

    panels = list(grid.ravel())
    for unused in panels[count:]:
        unused.remove()
    for panel in panels[:count]:
        panel.spines[["top", "right"]].set_visible(False)
        _show_labels_literally(panel)
    return figure, panels[:count]


def legend(ax: Axes, lines: list[Any], names: list[str]) -> None:
    """Draw a legend that shows the user's `names` exactly as they are."""
    # Matplotlib leaves out a label that begins with an underscore, so the names go in afterward.
    placeholders = ["?"] * len(lines)
    drawn = ax.legend(lines, placeholders, framealpha=0.7, edgecolor="none", fontsize=7)
    for text, name in zip(drawn.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


def rug(ax: Axes, x: np.ndarray) -> None:
    """Draw a tick at the foot of the panel for each distinct value of `x`, or for some of many."""
    distinct = np.unique(x)
    # About the width of a panel in pixels. More ticks would only be slower to draw.
    most_ticks = 1000
    stride = len(distinct) // most_ticks + 1
    shown = distinct[::stride]
    ax.vlines(shown, 0, 0.025, colors="0.3", linewidth=0.5, transform=ax.get_xaxis_transform())


def band(
    ax: Any,
    x: Any,
    middle: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    shade: float = 0.25,
    **style: Any,
) -> Any:
    """Draw a line in the given `style` within its shaded interval, and return the line."""
    (line,) = ax.plot(x, middle, linewidth=1.3, **style)
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=shade, linewidth=0)
    return line


def plane(x: np.ndarray, y: np.ndarray, side: int = 250) -> tuple[np.ndarray, np.ndarray]:
    """Return the two (side, side) coordinates of a grid over the ranges of two inputs."""
    x_steps = np.linspace(x.min(), x.max(), side)
    y_steps = np.linspace(y.min(), y.max(), side)
    x_grid, y_grid = np.meshgrid(x_steps, y_steps)
    return x_grid, y_grid


def maps(
    axes: list[Axes], x: Any, y: Any, mean: np.ndarray, sd: np.ndarray, names: list[str], title: str
) -> None:
    """Draw the mean and the sd on a `plane`, whose inputs have these `names`.

    With only one of the `axes`, the mean alone is drawn.
    """
    layers = [(mean, "mean", "viridis"), (sd, "sd", "magma")]
    for ax, (values, name, colormap) in zip(axes, layers, strict=False):
        mesh = ax.pcolormesh(x, y, values.reshape(x.shape), cmap=colormap, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax)

        ax.set(xlabel=names[0], ylabel=names[1])
        ax.set_title(f"{title}: {name}", fontsize=10)
        if np.issubdtype(x.dtype, np.datetime64):
            ax.tick_params(axis="x", labelrotation=30)
