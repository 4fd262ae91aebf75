"""The derivative of a formula in one column, through any columns that are computed from it."""

from dataclasses import replace
from functools import reduce
from itertools import compress

import numpy as np

from ..regression.model._design import Derivative, Design, Rows
from ..regression.predictive._derivative import chosen_input
from ..tables._column import Column
from ..tables._expression import ONE, ZERO, Expression, computed, product, slope, sources
from ._encoding import Effect, Encoding
from ._syntax import compact
from ._variables import source_column


def _inputs(
    design: Design, encoding: Encoding, wrt: str | None
) -> tuple[str, dict[str, Expression]]:
    """The column to differentiate by, and each numeric array as an expression."""
    numeric = {k: v.column for k, v in encoding.variables.items() if v.role in ("number", "step")}
    trees = {key: encoding.expressions.get(name, ("column", name)) for key, name in numeric.items()}
    pairs = zip(design.parts, encoding.keys, strict=True)
    read = [key for part, keys in pairs if "rho" in part.parameters for key in keys if key in trees]
    plain, smooth = (
        list(dict.fromkeys(s for k in keys for s in sources(trees[k]))) for keys in (trees, read)
    )
    known = list(dict.fromkeys([*plain, *numeric.values()]))
    name = chosen_input(
        wrt if wrt is None or wrt in known else compact(str(wrt)), known, smooth or plain
    )
    # In a computed column, all others are held as they are.
    return name, trees if name in plain else {key: ("column", v) for key, v in numeric.items()}


def derivative_rows(
    design: Design,
    encoding: Encoding,
    arrays: dict[str, np.ndarray],
    n: int,
    wrt: str | None,
    order: int,
    mask: np.ndarray,
) -> tuple[Rows, np.ndarray | None]:
    """Rows for the derivative, and what the chain rule multiplies it by on each, if anything.

    The terms that `mask` leaves out are taken not to vary.
    """
    fixed, random = np.split(mask, [len(encoding.effects)])
    shown = {i for term in compress(design.terms, random) for i in term}
    read_by = tuple(keys if i in shown else () for i, keys in enumerate(encoding.keys))
    name, trees = _inputs(design, replace(encoding, keys=read_by), wrt)

    def at(expression: Expression) -> np.ndarray:
        if not any(sources(expression)):
            expression = "+", expression, ("column", "")
        zeros = Column("", "float", np.zeros(n), None, np.arange(n))
        label = f"The derivative in {name}"
        column = computed(
            label, expression, lambda s: source_column(s, arrays) if s else zeros, True
        )
        return np.nan_to_num(column.values)

    columns = np.zeros((len(encoding.effects), n))
    for column, effect in compress(zip(columns, encoding.effects, strict=True), fixed):
        numbers = reduce(product, (trees[key] for key, code in effect.parts if code is None), ONE)
        indicators = Effect("", tuple(part for part in effect.parts if part[1] is not None))
        if (numbers := reduce(slope, [name] * order, numbers)) != ZERO:
            column[:] = at(numbers) * indicators.values(arrays, n)
    inner = {key: slope(trees[key], name) for keys in read_by for key in keys if key in trees}
    inner = {key: value for key, value in inner.items() if value != ZERO}
    axes = tuple(tuple(i for i, key in enumerate(keys) if key in inner) for keys in read_by)
    first, *others = set(inner.values()) or [ONE]
    if others or (order > 1 and slope(first, name) != ZERO):
        through = list(dict.fromkeys(encoding.variables[key].column for key in inner))
        raise ValueError(
            f"The kernel reads {name} through {' and '.join(through)}, and the chain rule is "
            f"followed through one such column, to the first order. Use wrt={through[0]!r}, which "
            "holds the others fixed, or take differences of the draws of predict()."
        )
    scales = None if first == ONE else at(first) ** order + 1e-100
    columns = encoding.projected(columns.T)
    columns = columns if scales is None else columns / scales[:, None]
    return Rows(columns, encoding.inputs(arrays), Derivative(order, axes, name)), scales
