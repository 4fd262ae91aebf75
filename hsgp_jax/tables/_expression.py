"""Columns that are computed from others, by a few fixed functions. Nothing is executed.

An expression is a tuple of an operation and its operands, so that a file holds it as it is:
("column", name), ("number", value), ("log", x), ("+", x, y), ("factor", x), ("levels", x, y, ...)
for the combinations of some factors, ("is", x, text) for a comparison with a label, and
("rank", x, labels, ranks) for a code of each label.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from .._arrays import distinct_rows
from ._column import TIMES, Column, show

Expression: TypeAlias = tuple[Any, ...]

FUNCTIONS: dict[str, Callable[..., np.ndarray]]
FUNCTIONS = {"log": np.log, "log1p": np.log1p, "log2": np.log2, "log10": np.log10}
FUNCTIONS |= {"exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}
COMPARISONS: dict[str, Callable[..., np.ndarray]]
COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
COMPARISONS |= {"==": np.equal, "!=": np.not_equal}
_OPERATIONS = FUNCTIONS | COMPARISONS
_OPERATIONS |= {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
# Their first operand alone is an expression.
_LABELED = ("is", "rank")
ZERO = ("number", 0)
ONE = ("number", 1)


def sources(expression: Expression) -> Iterator[str]:
    """Each mention of a column."""
    operation, *operands = expression
    if operation == "column":
        yield operands[0]
    elif operation != "number":
        for operand in operands[: 1 if operation in _LABELED else None]:
            yield from sources(operand)


def degree(expression: Expression) -> float:
    """Its degree as a polynomial, in which any function of columns counts as a column."""
    operation, first, *rest = expression
    if operation == "number":
        return 0
    if operation in ("+", "-"):
        return max(degree(first), degree(rest[0]))
    if operation in ("*", "/"):
        return degree(first) + degree(rest[0])
    if operation == "^" and rest[0][0] == "number":
        return degree(first) * abs(rest[0][1])
    return int(any(sources(expression)))


def with_readings(expression: Expression, reading: Callable[[str], str]) -> Expression:
    """With how each column was read after its name, so that other tables are read alike."""
    operation, *operands = expression
    if operation in ("column", "number"):
        return (*expression[:2], reading(operands[0])) if operation == "column" else expression
    count = 1 if operation in _LABELED else len(operands)
    return operation, *(with_readings(e, reading) for e in operands[:count]), *operands[count:]


def readings(expression: Expression) -> dict[str, str]:
    """The inverse of `with_readings`."""
    if expression[0] in ("column", "number"):
        return dict([expression[1:]]) if len(expression) == 3 else {}
    operands = expression[1 : 2 if expression[0] in _LABELED else None]
    return {name: order for operand in operands for name, order in readings(operand).items()}


def _levels(column: Column) -> tuple[np.ndarray, tuple[Any, ...]]:
    codes, labels = column.levels()
    return codes, tuple(show(v, column.kind) for v in labels) if column.kind in TIMES else labels


def computed(
    name: str, expression: Expression, read: Callable[[str], Column], needed: Any
) -> Column:
    """The column `name`. A value outside a function's domain raises where it is `needed`."""
    like = read(next(sources(expression)))

    def numbers(expression: Expression) -> np.ndarray:
        operation, *operands = expression
        if operation == "number":
            return np.full(len(like.values), float(operands[0]))
        if operation == "column":
            return read(operands[0]).numbers(f"so {name} cannot be computed.", booleans=True)
        if operation == "is":
            codes, labels = _levels(column(operands[0]))
            return np.array([*(str(label) == operands[1] for label in labels), np.nan])[codes]
        values = [numbers(operand) for operand in operands]
        present = ~np.isnan(values).any(axis=0)
        with np.errstate(all="ignore"):
            out = _OPERATIONS[operation](*values).astype(float)
        if (bad := present & ~np.isfinite(out) & needed).any():
            at = np.argmax(bad)
            given = [show(float(v[at]), "float") for v in values]
            shown = f"{operation}({given[0]})" if len(given) == 1 else f" {operation} ".join(given)
            remedy = " For zeros, use log1p()." * (operation.startswith("log") and given == ["0"])
            raise ValueError(
                f"{name} cannot be computed in row {like.rows[at]}: {shown} is not a finite "
                f"number. Mend or drop the row, or shift the column.{remedy}"
            )
        return np.where(present & np.isfinite(out), out, np.nan)

    def column(expression: Expression) -> Column:
        operation, *operands = expression
        if operation == "column":
            return replace(read(operands[0]), name=name)
        if operation == "factor":
            return Column(name, "category", *_levels(column(operands[0])), like.rows)
        if operation == "levels":
            parts = [_levels(column(operand)) for operand in operands]
            examples, codes = distinct_rows([codes for codes, _ in parts], len(like.values))
            labels = [
                ":".join(str(v[c[row]]) if c[row] >= 0 else "" for c, v in parts)
                for row in examples
            ]
            missing = np.any([codes < 0 for codes, _ in parts], axis=0)
            return Column(name, "category", np.where(missing, -1, codes), tuple(labels), like.rows)
        if operation == "rank":
            (codes, found) = column(operands[0]).levels()
            known = dict(zip(*operands[1:], strict=True))
            unused = max(known.values()) + 1
            ranks = [known.get(label, unused + i) for i, label in enumerate(found)]
            return Column(
                name,
                "category",
                *_levels(Column(name, "float", np.array([*ranks, np.nan])[codes])),
                like.rows,
            )
        values = numbers(expression)
        if operation in (*COMPARISONS, "is"):
            codes = np.where(np.isnan(values), -1, values).astype(int)
            return Column(name, "boolean", codes, (False, True), like.rows)
        return Column(name, "float", values, None, like.rows)

    return column(expression)


def product(a: Expression, b: Expression) -> Expression:
    return ZERO if ZERO in (a, b) else b if a == ONE else a if b == ONE else ("*", a, b)


def _sum(a: Expression, b: Expression) -> Expression:
    return b if a == ZERO else a if b == ZERO else ("+", a, b)


def slope(expression: Expression, name: str) -> Expression:
    """The derivative in the column `name`. A comparison or a factor counts as constant."""
    operation, x, *rest = expression
    if operation == "column":
        return ONE if x == name else ZERO
    if operation not in _OPERATIONS or operation in COMPARISONS:
        return ZERO
    y = rest[0] if rest else ZERO
    lowered = ("number", y[1] - 1) if y[0] == "number" else ("-", y, ONE)
    # In the first operand, and in the second.
    first, second = {
        "+": (ONE, ONE),
        "-": (ONE, ("number", -1)),
        "*": (y, x),
        "/": (("/", ONE, y), ("/", expression, ("-", ZERO, y))),
        "^": (product(y, ("^", x, lowered)), ("*", expression, ("log", x))),
        "exp": (expression, ZERO),
        "sqrt": (("/", ("number", 0.5), expression), ZERO),
        "abs": (("-", (">", x, ZERO), ("<", x, ZERO)), ZERO),
        "log": (("/", ONE, x), ZERO),
        "log1p": (("/", ONE, ("+", ONE, x)), ZERO),
        "log2": (("/", ("number", 1 / math.log(2)), x), ZERO),
        "log10": (("/", ("number", 1 / math.log(10)), x), ZERO),
    }[operation]
    return _sum(product(first, slope(x, name)), product(second, slope(y, name)))
