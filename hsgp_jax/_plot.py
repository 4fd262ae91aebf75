"""Shared pieces of the plots."""

from typing import Any

import numpy as np

from ._extras import extra


def figure_and_axes(
    count: int, ax: Any = None, columns: int = 1, **options: Any
) -> tuple[Any, list[Any]]:
    if ax is not None:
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
    return figure, list(axes.ravel()[:count])


def band(
    ax: Any,
    x: Any,
    middle: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    shade: float = 0.25,
    **style: Any,
) -> None:
    (line,) = ax.plot(x, middle, linewidth=1.3, **style)
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=shade, linewidth=0)
