"""One panel for each component of a formula."""

from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from .._dates import to_datetime
from ..kernels._parts import common_period, parts
from ..reporting._plot import Axes, Figure, band, figure_and_axes, legend, maps, plane, rug
from ..tables._column import TIMES
from ..tables._expression import computed, sources
from ._variables import source_column, source_key

_CURVES = 12
_DOTS = 40
_POINTS = 1200


def _keys(fit: Any, label: str) -> list[str]:
    encoding = fit._encoding
    keys = [key for effect in encoding.effects if effect.term == label for key, _ in effect.parts]
    if label in encoding.labels:
        # Continuous factors first, so that a varying coefficient is drawn along its kernel's input.
        factors = parts(fit._design.kernel)
        term = sorted(
            fit._design.terms[encoding.labels.index(label)],
            key=lambda i: "rho" not in factors[i].parameters,
        )
        keys += [key for factor in term for key in encoding.keys[factor]]
    return list(dict.fromkeys(keys))


def _period(fit: Any, label: str, key: str) -> float:
    """After which a term repeats along the input `key`; infinite if it does not."""
    if label not in fit._encoding.labels:
        return np.inf
    term = fit._design.terms[fit._encoding.labels.index(label)]
    every = parts(fit._kernel)
    return common_period([every[i] for i in term if key in fit._encoding.keys[i]])


def _made_of(fit: Any, label: str, along: list[str]) -> dict[str, Any]:
    """Key → expression, for the numbers in a fixed term that holds some of others.

    I(x^2) beside x is such a term, and is then drawn along x. For any other this is empty.
    """
    encoding = fit._encoding
    read = encoding.with_lower_orders(encoding.mask(label)[: len(encoding.effects)])
    effects = compress(encoding.effects, read)
    keys = dict.fromkeys(key for effect in effects for key, code in effect.parts if code is None)
    if keys.keys() <= set(along):
        return {}
    return {key: encoding.expressions.get(key, ("column", key)) for key in keys}


def _panel(fit: Any, label: str, ax: Axes, level: float, center: bool) -> None:
    variables = fit._encoding.variables
    arrays = fit._arrays
    keys = _keys(fit, label)
    along, by, masks = (
        [k for k in keys if variables[k].role in roles]
        for roles in (("number", "step"), ("level",), ("present",))
    )
    trees = _made_of(fit, label, along)
    if trees:
        plain = dict.fromkeys(source for tree in trees.values() for source in sources(tree))
        along = [source_key(name, arrays) for name in plain]
    rows = np.flatnonzero(
        np.all([arrays[key] > 0 for key in masks] + [np.ones(fit.n_observed, bool)], axis=0)
    )
    # One fitted row stands for each combination of levels.
    codes = np.array([arrays[key][rows] for key in by] or [0 * rows]).T
    first = rows[np.unique(codes, axis=0, return_index=True)[1]]
    shown = first[: _CURVES if along else _DOTS]
    names = [
        ", ".join(dict.fromkeys(variables[key].label(int(arrays[key][row])) for key in by))
        for row in shown
    ]
    ax.set_title(
        label + (f" ({len(shown)} of {len(first)} levels)" if len(shown) < len(first) else ""),
        fontsize=10,
    )
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    grid = np.zeros(1)
    if along:
        seen = arrays[along[0]][rows]
        end = min(seen.max(), seen.min() + _period(fit, label, along[0]))
        even = np.linspace(seen.min(), end, _POINTS // len(shown))
        grid = np.unique(seen) if variables[along[0]].role == "step" else even
    points = {key: np.repeat(values[shown], len(grid)) for key, values in arrays.items()}
    n = len(shown) * len(grid)
    # Other continuous inputs are held at a middle value.
    points |= {
        key: np.full(n, np.quantile(arrays[key][rows], 0.5, method="lower")) for key in along[1:]
    }
    points |= {key: np.tile(grid, len(shown)) for key in along[:1]}
    read = partial(source_column, arrays=points)
    points |= {key: computed(key, tree, read, False).values for key, tree in trees.items()}
    component = fit._component(fit._encoding.rows(points, n), label, center=center)
    middle, lower, upper = (
        a.reshape(len(shown), -1) for a in (component.mean, *component.interval(level))
    )
    if not along:
        places = np.arange(len(names))
        ax.vlines(places, lower[:, 0], upper[:, 0])
        ax.plot(places, middle[:, 0], "o")
        ax.set_xticks(places, names, parse_math=False)
        ax.margins(x=0.5 / len(names))
        ax.tick_params(axis="x", labelrotation=90 if len(names) > 8 else 0)
        return
    variable = variables[along[0]]

    def placed(values: np.ndarray) -> np.ndarray:
        x = np.array(variable.labels)[values.astype(int)] if variable.role == "step" else values
        return to_datetime(x) if variable.kind in TIMES else x

    shade = 0.25 if len(names) < 4 else 0.06
    curves = zip(middle, lower, upper, strict=True)
    lines = [band(ax, placed(grid), *curve, shade) for curve in curves]
    period = _period(fit, label, along[0])
    rug(ax, placed(seen if period == np.inf else seen.min() + (seen - seen.min()) % period))
    ax.set_xlabel(
        variable.column + "".join(f" (median {variables[key].column})" for key in along[1:])
    )
    if variable.kind in TIMES:
        ax.tick_params(axis="x", labelrotation=30)
    if 1 < len(names) <= 6:
        legend(ax, lines, names)


def _plane_keys(fit: Any, label: str) -> list[str]:
    """The inputs of a term, if they are two continuous ones and it has no levels."""
    variables = fit._encoding.variables
    keys = _keys(fit, label)
    if label not in fit._encoding.labels:
        return []
    inputs = [key for key in keys if variables[key].role != "present"]
    factors = fit._design.terms[fit._encoding.labels.index(label)]
    every = parts(fit._design.kernel)
    smooth = sum(len(fit._encoding.keys[i]) for i in factors if "rho" in every[i].parameters)
    return (
        inputs if smooth == 2 and [variables[key].role for key in inputs] == ["number"] * 2 else []
    )


def _maps(fit: Any, label: str, keys: list[str], axes: list[Axes], center: bool) -> None:
    variables = fit._encoding.variables
    arrays = fit._arrays
    grid = plane(*(arrays[key] for key in keys))
    n = grid[0].size
    points = {
        key: np.full(n, 1.0 if variables[key].role == "present" else values[0])
        for key, values in arrays.items()
    }
    points |= {key: values.ravel() for key, values in zip(keys, grid, strict=True)}
    # A map is read on the scale of the response, so it has the intercept too.
    rows = fit._encoding.rows(points, n)
    labels = [label]
    labels += ["intercept"] * (center or "intercept" in fit._design.coefficients)
    pieces = [fit._component(rows, each, center=True) for each in labels] if center else []
    pieces = pieces or [fit._component(rows, *labels)]
    # A centered term is all but independent of the mean level.
    mean, variance = np.sum([(p.mean, p.std**2) for p in pieces], axis=0)
    x, y = (
        to_datetime(a) if variables[key].kind in TIMES else a
        for key, a in zip(keys, grid, strict=True)
    )
    names = [variables[key].column for key in keys]
    maps(axes, x, y, mean, np.sqrt(variance), names, " + ".join(labels))


def plot_components(fit: Any, level: float, center: bool) -> Figure:
    if not fit._labels:
        raise ValueError("This formula has only an intercept, so there is no component to draw.")
    fit._fitted()
    planes = {label: _plane_keys(fit, label) for label in fit._labels}
    count = len(planes) + sum(map(bool, planes.values()))
    figure, axes = figure_and_axes(count, columns=min(count, 2 if any(planes.values()) else 3))
    # Maps come first, so that each pair has a row.
    for label in sorted(planes, key=lambda label: not planes[label]):
        if planes[label]:
            _maps(fit, label, planes[label], [axes.pop(0), axes.pop(0)], center)
        else:
            _panel(fit, label, axes.pop(0), level, center)
    return figure
