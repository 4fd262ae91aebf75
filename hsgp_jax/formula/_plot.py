"""One panel for each component of a formula.

`fit` is always a `FormulaFit`, whose module imports this one.
"""

from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from .._dates import to_datetime
from ..kernels._parts import common_period, parts
from ..reporting._plot import Axes, Figure, band, figure_and_axes, legend, maps, plane, rug
from ..tables._column import TIMES
from ..tables._expression import Expression, computed, sources
from ..tables._variable import Variable
from .model._variables import source_column, source_key


class _PanelLayout(NamedTuple):
    """What the panel of one term shows.

    Attributes:
        label: the term's.
        along: the keys of its continuous inputs. The first is the horizontal axis.
        computed: key → expression, for the arrays that have to be computed from those.
        rows: the fitted rows on which it is not masked.
        examples: a fitted row for each combination of levels that is drawn.
        names: the name of each of those.
        level_count: the number of combinations, drawn or not.
        held: key → each curve's value, for the continuous inputs after the first.
    """

    label: str
    along: list[str]
    computed: dict[str, Expression]
    rows: np.ndarray
    examples: np.ndarray
    names: list[str]
    level_count: int
    held: dict[str, np.ndarray]


def _factors_of(fit: Any, label: str) -> tuple[int, ...]:
    """Return the indices of a term's factors in the kernel, which a fixed term has none of."""
    labels = fit._encoding.labels
    return fit._design.terms[labels.index(label)] if label in labels else ()


def _is_smooth(fit: Any, factor: int) -> bool:
    return "rho" in fit._design.parts[factor].parameters


def _keys_of(fit: Any, label: str) -> list[str]:
    """Return the keys of the arrays that a term reads."""
    encoding = fit._encoding
    keys = [key for effect in encoding.effects if effect.term == label for key, _ in effect.parts]

    # Smooth factors first, so that a varying coefficient is drawn along its kernel's input.
    for factor in sorted(_factors_of(fit, label), key=lambda i: not _is_smooth(fit, i)):
        keys += encoding.keys[factor]
    return list(dict.fromkeys(keys))


def _period(fit: Any, label: str, key: str) -> float:
    """Return the period of a term along the input `key`, or infinity if it has none."""
    factors = _factors_of(fit, label)
    if not factors:
        return np.inf

    fitted_parts = parts(fit._kernel)
    return common_period([fitted_parts[i] for i in factors if key in fit._encoding.keys[i]])


def _with_lower_orders(fit: Any, label: str, along: list[str]) -> dict[str, Expression]:
    """Return key → expression, for the numbers in a fixed term that holds some of other terms.

    I(x^2) beside x is such a term, and is then drawn along x. For any other this is empty.
    """
    encoding = fit._encoding
    own_effects, _ = encoding.split(encoding.mask(label))
    effects = compress(encoding.effects, encoding.with_lower_orders(own_effects))

    trees = {key: encoding.tree(key) for effect in effects for key, _ in effect.numeric_parts}
    return {} if trees.keys() <= set(along) else trees


def _layout(fit: Any, label: str) -> _PanelLayout:
    variables = fit._encoding.variables
    arrays = fit._arrays
    keys = _keys_of(fit, label)
    along = [key for key in keys if variables[key].role in ("number", "step")]
    factors = [key for key in keys if variables[key].role == "level"]
    masks = [key for key in keys if variables[key].role == "present"]

    trees = _with_lower_orders(fit, label, along)
    if trees:
        columns = dict.fromkeys(source for tree in trees.values() for source in sources(tree))
        along = [source_key(column, arrays) for column in columns]

    is_present = np.ones(fit.n_observed, bool)
    for key in masks:
        is_present &= arrays[key] > 0
    rows = np.flatnonzero(is_present)

    codes = [arrays[key][rows] for key in factors] or [np.zeros(len(rows))]
    _, first_rows = np.unique(np.transpose(codes), axis=0, return_index=True)
    # More curves, or more dots, could not be told apart in one panel.
    most_shown = 12 if along else 40
    examples = rows[first_rows[:most_shown]]

    names = []
    for row in examples:
        levels = [variables[key].label(int(arrays[key][row])) for key in factors]
        names.append(", ".join(dict.fromkeys(levels)))

    # An interaction of two numbers all but vanishes at the middle of either, so it gets a curve for
    # a low, a middle and a high value of the second.
    has_several_values = len(along) == 2 and not factors
    shares = [0.1, 0.5, 0.9] if has_several_values else [0.5] * len(examples)
    held = {key: np.quantile(arrays[key][rows], shares, method="lower") for key in along[1:]}
    if has_several_values:
        variable = variables[along[1]]
        held[along[1]] = np.unique(held[along[1]])
        names = [f"{variable.column} = {_as_text(variable, value)}" for value in held[along[1]]]
        examples = np.repeat(examples, len(names))
    return _PanelLayout(label, along, trees, rows, examples, names, len(first_rows), held)


def _bands(
    fit: Any, layout: _PanelLayout, grid: np.ndarray, level: float, center: bool
) -> np.ndarray:
    """Return the term's mean and the two ends of its interval, as (3, levels, grid)."""
    arrays = fit._arrays
    level_count = len(layout.examples)
    point_count = level_count * len(grid)
    points = {key: np.repeat(values[layout.examples], len(grid)) for key, values in arrays.items()}

    if layout.along:
        points[layout.along[0]] = np.tile(grid, level_count)
    for key, values in layout.held.items():
        points[key] = np.repeat(values, len(grid))

    read = partial(source_column, arrays=points)
    points |= {
        key: computed(key, tree, read, needed=False).values for key, tree in layout.computed.items()
    }

    rows = fit._encoding.rows(points, point_count)
    component = fit._component(rows, layout.label, center=center)
    return np.reshape([component.mean, *component.interval(level)], (3, level_count, -1))


def _on_axis(variable: Variable, values: np.ndarray) -> np.ndarray:
    """Return encoded values as the numbers or dates that they stand for."""
    if variable.role == "step":
        values = np.array(variable.labels)[values.astype(int)]
    return to_datetime(values) if variable.kind in TIMES else values


def _as_text(variable: Variable, value: float) -> str:
    """Return an encoded value as a legend shows it."""
    (shown,) = _on_axis(variable, np.array([value]))
    return str(shown.astype("datetime64[D]")) if variable.kind in TIMES else f"{shown:.4g}"


def _draw_dots(fit: Any, layout: _PanelLayout, ax: Axes, level: float, center: bool) -> None:
    """Draw a term with no continuous input, as a dot and a bar for each level."""
    means, lower, upper = _bands(fit, layout, np.zeros(1), level, center)[:, :, 0]
    count = len(layout.names)
    positions = np.arange(count)

    ax.vlines(positions, lower, upper)
    ax.plot(positions, means, "o")
    ax.set_xticks(positions, layout.names, parse_math=False)
    ax.margins(x=0.5 / count)
    most_horizontal_names = 8
    if count > most_horizontal_names:
        ax.tick_params(axis="x", labelrotation=90, labelsize=min(220 / count, 10))


def _draw_curves(fit: Any, layout: _PanelLayout, ax: Axes, level: float, center: bool) -> None:
    """Draw a term along its first continuous input, as a curve and a band for each level."""
    variables = fit._encoding.variables
    key, *held_keys = layout.along
    variable = variables[key]
    count = len(layout.names)

    observed = fit._arrays[key][layout.rows]
    start = observed.min()
    period = _period(fit, layout.label, key)
    if variable.role == "step":
        grid = np.unique(observed)
    else:
        # The curves of a panel share these, so that each panel takes about as long to predict.
        points_per_panel = 1200
        grid = np.linspace(start, min(observed.max(), start + period), points_per_panel // count)

    # Many bands overlap, so each is fainter.
    opacity = 0.25 if count < 4 else 0.06
    lines = []
    for mean, lower, upper in zip(*_bands(fit, layout, grid, level, center), strict=True):
        lines.append(band(ax, _on_axis(variable, grid), mean, lower, upper, opacity))

    if period != np.inf:
        observed = start + (observed - start) % period
    rug(ax, _on_axis(variable, observed))

    axis_label = variable.column
    at_median = [other for other in held_keys if not np.ptp(layout.held[other])]
    if at_median:
        columns = " and ".join(variables[other].column for other in at_median)
        axis_label += f", at the median of {columns}"
    ax.set_xlabel(axis_label)

    if variable.kind in TIMES:
        ax.tick_params(axis="x", labelrotation=30)
    else:
        ax.ticklabel_format(axis="x", useOffset=False)
    most_curves_in_legend = 6
    if 1 < count <= most_curves_in_legend:
        legend(ax, lines, layout.names)


def _draw_panel(fit: Any, label: str, ax: Axes, level: float, center: bool) -> None:
    layout = _layout(fit, label)

    title = label
    if len(layout.examples) < layout.level_count:
        title += f" ({len(layout.examples)} of {layout.level_count} levels)"
    ax.set_title(title, fontsize=10)
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)

    if layout.along:
        _draw_curves(fit, layout, ax, level, center)
    else:
        _draw_dots(fit, layout, ax, level, center)


def _surface_keys(fit: Any, label: str) -> list[str]:
    """Return the inputs of a term that is smooth in two numbers and has no levels, or else none."""
    encoding = fit._encoding
    roles = {key: encoding.variables[key].role for key in _keys_of(fit, label)}
    inputs = [key for key, role in roles.items() if role != "present"]

    smooth_factors = [i for i in _factors_of(fit, label) if _is_smooth(fit, i)]
    smooth_count = sum(len(encoding.keys[i]) for i in smooth_factors)
    if smooth_count == 2 and [roles[key] for key in inputs] == ["number", "number"]:
        return inputs
    return []


def _draw_maps(fit: Any, label: str, keys: list[str], axes: list[Axes], center: bool) -> None:
    """Draw the mean and the sd of a surface."""
    variables = fit._encoding.variables
    x_key, y_key = keys
    x, y = plane(fit._arrays[x_key], fit._arrays[y_key])

    points = {}
    for key, values in fit._arrays.items():
        points[key] = np.full(x.size, 1.0 if variables[key].role == "present" else values[0])
    points[x_key] = x.ravel()
    points[y_key] = y.ravel()
    rows = fit._encoding.rows(points, x.size)

    # A map is read on the scale of the response, so it has the intercept too.
    labels = [label]
    if center or "intercept" in fit._design.coefficients:
        labels.append("intercept")

    if center:
        # A centered term is all but independent of the mean level, so their variances add.
        components = [fit._component(rows, each, center=True) for each in labels]
    else:
        components = [fit._component(rows, *labels)]
    mean = np.sum([component.mean for component in components], axis=0)
    variance = np.sum([component.std**2 for component in components], axis=0)

    x = _on_axis(variables[x_key], x)
    y = _on_axis(variables[y_key], y)
    names = [variables[key].column for key in keys]
    maps(axes, x, y, mean, np.sqrt(variance), names, " + ".join(labels))


def plot_components(fit: Any, level: float, center: bool) -> Figure:
    """Return a figure with a panel for each term, or two for a surface."""
    if not fit._labels:
        raise ValueError("This formula has only an intercept, so there is no component to draw.")
    # This raises for a fit that was saved without its rows.
    fit._fitted()

    keys = {label: _surface_keys(fit, label) for label in fit._labels}
    surfaces = [label for label in keys if keys[label]]
    others = [label for label in keys if not keys[label]]

    panel_count = 2 * len(surfaces) + len(others)
    column_count = min(panel_count, 2 if surfaces else 3)
    figure, axes = figure_and_axes(panel_count, columns=column_count)

    # Maps come first, so that each pair has a row.
    for label in surfaces:
        _draw_maps(fit, label, keys[label], [axes.pop(0), axes.pop(0)], center)
    for label in others:
        _draw_panel(fit, label, axes.pop(0), level, center)
    return figure
