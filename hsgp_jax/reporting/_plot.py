"""Shared pieces of the plots."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._extras import extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    # Matplotlib is optional, and slow to import.
    Axes = Figure = object

_RUG_TICKS = 1000


def figure_and_axes(
    count: int, ax: Any = None, columns: int = 1, **options: object
) -> tuple[Any, list[Any]]:
    if ax is not None:
        literal(ax)
        return ax.figure, [ax]
    rows = -(-count // columns)
    size = (8, 4) if count == 1 else (8, 2.5 * rows) if columns == 1 else (4 * columns, 3 * rows)
    pyplot = extra("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **options
    )
    for unused in axes.ravel()[count:]:
        unused.remove()
    for axis in axes.ravel()[:count]:
        axis.spines[["top", "right"]].set_visible(False)
        literal(axis)
    return figure, list(axes.ravel()[:count])


def literal(*axes: Axes) -> None:
    """Show their titles and labels as they are: Matplotlib takes $...$ for mathematics."""
    for ax in axes:
        for text in (ax.title, ax.xaxis.label, ax.yaxis.label):
            text.set_parse_math(False)


def legend(ax: Axes, lines: list[Any], names: list[str]) -> None:
    """Of users' names, which Matplotlib would leave out if they begin with an underscore."""
    drawn = ax.legend(lines, ["?"] * len(lines), frameon=False, fontsize=8)
    for text, name in zip(drawn.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


def rug(ax: Axes, x: np.ndarray) -> None:
    """A tick at the foot of the panel for each distinct value of `x`, or for some of many."""
    x = np.unique(x)
    shown = x[:: len(x) // _RUG_TICKS + 1]
    ax.vlines(shown, 0, 0.025, "0.3", linewidth=0.5, transform=ax.get_xaxis_transform())


def band(
    ax: Any,
    x: Any,
    middle: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    shade: float = 0.25,
    **style: Any,
) -> Any:
    """Draw a line within its interval, and return the line."""
    (line,) = ax.plot(x, middle, linewidth=1.3, **style)
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=shade, linewidth=0)
    return line


def plane(x: np.ndarray, y: np.ndarray, side: int = 250) -> tuple[np.ndarray, np.ndarray]:
    """A (side, side) grid over the ranges of two inputs."""
    across, down = np.meshgrid(*(np.linspace(a.min(), a.max(), side) for a in (x, y)))
    return across, down


def maps(
    axes: list[Axes], x: Any, y: Any, mean: np.ndarray, sd: np.ndarray, names: list[str], title: str
) -> None:
    """The mean and the sd on a `plane`. With one of the `axes`, the mean alone."""
    layers = [(mean, "mean", "viridis"), (sd, "sd", "magma")]
    for ax, (values, name, colors) in zip(axes, layers, strict=False):
        mesh = ax.pcolormesh(x, y, values.reshape(x.shape), cmap=colors, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax)
        ax.set(xlabel=names[0], ylabel=names[1])
        ax.set_title(f"{title}: {name}", fontsize=10)
        if x.dtype.kind == "M":
            ax.tick_params(axis="x", labelrotation=30)
