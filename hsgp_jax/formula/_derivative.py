"""The derivative of a formula in one column, through any columns that are computed from it.

Fixed effects are differentiated symbolically. The kernel's terms are differentiated numerically in
their own input u, and the chain rule then gives

    dη/dx = (du/dx) · dη/du.

One factor du/dx scales the whole predictor, so the kernel may read x through only one such u.
"""

from itertools import compress

import numpy as np

from ..regression.model._design import Derivative, RegressionDesign, Rows
from ..regression.predictive._derivative import chosen_input
from ..tables._column import Column, float_column
from ..tables._expression import ONE, ZERO, Expression, computed, product, slope, sources
from ._syntax import compact
from .model._encoding import Effect, Encoding, product_of
from .model._variables import source_column

# The keys of the arrays that each of the kernel's factors reads.
_FactorKeys = tuple[tuple[str, ...], ...]


def _choose_column(
    design: RegressionDesign, encoding: Encoding, factor_keys: _FactorKeys, wrt: str | None
) -> tuple[str, dict[str, Expression]]:
    """Return the column to differentiate by, and each numeric array as an expression."""
    columns = {
        key: variable.column
        for key, variable in encoding.variables.items()
        if variable.role in ("number", "step")
    }
    trees = {key: encoding.tree(column) for key, column in columns.items()}

    def sources_of(keys: list[str]) -> list[str]:
        return list(dict.fromkeys(source for key in keys for source in sources(trees[key])))

    smooth_keys = []
    for part, keys in zip(design.parts, factor_keys, strict=True):
        if "rho" in part.parameters:
            smooth_keys += [key for key in keys if key in trees]

    table_columns = sources_of(list(trees))
    known = list(dict.fromkeys([*table_columns, *columns.values()]))
    if wrt is not None and wrt not in known:
        wrt = compact(str(wrt))
    name = chosen_input(wrt, known, sources_of(smooth_keys) or table_columns)
    if name in table_columns:
        return name, trees

    # In a computed column, all others are held as they are.
    return name, {key: ("column", column) for key, column in columns.items()}


def _evaluate(
    expression: Expression, arrays: dict[str, np.ndarray], n: int, name: str
) -> np.ndarray:
    """Return the (n,) values of a derivative in the column `name`, with 0 where it is missing."""

    def read(source: str) -> Column:
        return source_column(source, arrays) if source else float_column("", np.zeros(n))

    # A constant takes its length from a nameless column of zeros.
    if not any(sources(expression)):
        expression = ("+", expression, ("column", ""))

    column = computed(f"The derivative in {name}", expression, read, needed=True)
    return np.nan_to_num(column.values)


def _effect_derivative(
    effect: Effect, trees: dict[str, Expression], name: str, order: int
) -> Expression:
    """Return the derivative of the product of an effect's numeric parts."""
    expression: Expression = ONE
    for key, _ in effect.numeric_parts:
        expression = product(expression, trees[key])
    for _ in range(order):
        expression = slope(expression, name)
    return expression


def _inner_derivative(
    slopes: dict[str, Expression], encoding: Encoding, name: str, order: int
) -> Expression:
    """Return the one du/dx that the `slopes` of all the kernel's inputs must share."""
    first, *others = set(slopes.values()) or [ONE]
    is_curved = slope(first, name) != ZERO
    if others or (order > 1 and is_curved):
        through = list(dict.fromkeys(encoding.variables[key].column for key in slopes))
        raise ValueError(
            f"The kernel reads {name} through {' and '.join(through)}, and the chain rule is "
            f"followed through one such column, to the first order. Use wrt={through[0]!r}, which "
            "holds the others fixed, or take differences of the draws of predict()."
        )
    return first


def derivative_rows(
    design: RegressionDesign,
    encoding: Encoding,
    arrays: dict[str, np.ndarray],
    n: int,
    wrt: str | None,
    order: int,
    mask: np.ndarray,
) -> tuple[Rows, np.ndarray | None]:
    """Return n rows for the derivative, and what the chain rule multiplies each by, if anything.

    The terms that `mask` leaves out are taken not to vary.
    """
    fixed_mask, kernel_mask = encoding.split(mask)
    kept_factors = {i for term in compress(design.terms, kernel_mask) for i in term}
    factor_keys = tuple(keys if i in kept_factors else () for i, keys in enumerate(encoding.keys))
    name, trees = _choose_column(design, encoding, factor_keys, wrt)

    by_effect = np.zeros((len(encoding.effects), n))
    for i in np.flatnonzero(fixed_mask):
        effect = encoding.effects[i]
        derivative = _effect_derivative(effect, trees, name, order)
        if derivative != ZERO:
            indicator = product_of(effect.indicator_parts, arrays, n)
            by_effect[i] = _evaluate(derivative, arrays, n, name) * indicator
    columns = encoding.projected(by_effect.T)

    numeric_keys = [key for keys in factor_keys for key in keys if key in trees]
    slopes = {key: slope(trees[key], name) for key in numeric_keys}
    slopes = {key: value for key, value in slopes.items() if value != ZERO}
    axes = tuple(tuple(i for i, key in enumerate(keys) if key in slopes) for keys in factor_keys)

    scales = None
    inner = _inner_derivative(slopes, encoding, name, order)
    if inner != ONE:
        # The fixed effects are scaled with the rest, so they are divided first, and never by 0.
        scales = _evaluate(inner, arrays, n, name) ** order + 1e-100
        columns = columns / scales[:, None]

    return Rows(columns, encoding.inputs(arrays), Derivative(order, axes, name)), scales
