"""Columns that are computed from others, by a few fixed functions. Nothing is executed.

An expression is a tuple of an operation and its operands, so that a file holds it as it is:

    ("column", name)              a column; a third entry may say how its dates were read
    ("number", value)             a constant
    ("log", x), ("+", x, y), ...  a function, an operator or a comparison
    ("factor", x)                 x as levels
    ("levels", x, y, ...)         the combinations of some factors
    ("is", x, text)               whether x has this label
    ("rank", x, labels, ranks)    a code for each label of x
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from .._arrays import distinct_rows
from ._column import TIMES, Column, show

Expression: TypeAlias = tuple[Any, ...]

ZERO = ("number", 0)
ONE = ("number", 1)

FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
COMPARISONS: dict[str, Callable[..., np.ndarray]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_OPERATORS: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
_NUMERIC_OPERATIONS = FUNCTIONS | COMPARISONS | _OPERATORS


def _children(expression: Expression) -> tuple[Expression, ...]:
    """Return the operands that are expressions themselves. They come before any others."""
    operation = expression[0]
    if operation in ("column", "number"):
        return ()
    if operation in ("is", "rank"):
        return expression[1:2]
    return expression[1:]


def sources(expression: Expression) -> Iterator[str]:
    """Yield the name of a column for each mention of one."""
    if expression[0] == "column":
        yield expression[1]
    for child in _children(expression):
        yield from sources(child)


def has_column(expression: Expression) -> bool:
    return any(sources(expression))


def degree(expression: Expression) -> float:
    """Return its degree as a polynomial, in which any function of columns counts as a column."""
    match expression:
        case ("+" | "-", left, right):
            return max(degree(left), degree(right))
        case ("*" | "/", left, right):
            return degree(left) + degree(right)
        case ("^", base, ("number", power)):
            return degree(base) * abs(power)
    return 1 if has_column(expression) else 0


def with_readings(expression: Expression, reading: Callable[[str], str]) -> Expression:
    """Return it with how each column was read after its name, so other tables are read alike."""
    operation, *operands = expression
    if operation == "column":
        name = operands[0]
        return "column", name, reading(name)

    children = [with_readings(child, reading) for child in _children(expression)]
    return operation, *children, *operands[len(children) :]


def readings(expression: Expression) -> dict[str, str]:
    """Return column → how it was read, from the result of `with_readings`."""
    match expression:
        case ("column", name, reading):
            return {name: reading}

    found: dict[str, str] = {}
    for child in _children(expression):
        found |= readings(child)
    return found


def _readable_levels(column: Column) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Return a column's codes and labels, with times as text."""
    codes, labels = column.levels()
    if column.kind in TIMES:
        labels = tuple(show(label, column.kind) for label in labels)
    return codes, labels


class _ColumnEvaluator:
    """Evaluates the parts of one computed column. The arguments are those of `computed`."""

    def __init__(
        self, name: str, read: Callable[[str], Column], needed: Any, rows: np.ndarray
    ) -> None:
        self._name = name
        self._read = read
        self._needed = needed
        self._rows = rows

    def column(self, expression: Expression) -> Column:
        match expression:
            case ("column", source, *_):
                return replace(self._read(source), name=self._name)
            case ("factor", operand):
                return self._as_category(self.column(operand))
            case ("levels", *operands):
                return self._combinations(operands)
            case ("rank", operand, labels, ranks):
                return self._ranks(operand, dict(zip(labels, ranks, strict=True)))

        values = self._numbers(expression)
        if expression[0] in (*COMPARISONS, "is"):
            codes = np.where(np.isnan(values), -1, values).astype(int)
            return Column(self._name, "boolean", codes, (False, True), self._rows)
        return Column(self._name, "float", values, rows=self._rows)

    def _as_category(self, column: Column) -> Column:
        codes, labels = _readable_levels(column)
        return Column(self._name, "category", codes, labels, self._rows)

    def _combinations(self, operands: list[Expression]) -> Column:
        """Return a level such as "a:b" for each combination of the operands' levels that occurs."""
        factors = [_readable_levels(self.column(operand)) for operand in operands]
        factor_codes = [codes for codes, _ in factors]
        examples, combined = distinct_rows(factor_codes, len(self._rows))

        combined_labels = []
        for row in examples:
            texts = [
                str(labels[codes[row]]) if codes[row] >= 0 else "" for codes, labels in factors
            ]
            combined_labels.append(":".join(texts))

        missing = np.any([codes < 0 for codes in factor_codes], axis=0)
        combined = np.where(missing, -1, combined)
        return Column(self._name, "category", combined, tuple(combined_labels), self._rows)

    def _ranks(self, operand: Expression, known: dict[Any, int]) -> Column:
        """Return each row's rank as a level. Each label that is not `known` gets a new one."""
        codes, labels = self.column(operand).levels()
        first_unused = max(known.values()) + 1
        ranks = [known.get(label, first_unused + i) for i, label in enumerate(labels)]
        values = np.array([*ranks, np.nan])[codes]
        return self._as_category(Column(self._name, "float", values))

    def _numbers(self, expression: Expression) -> np.ndarray:
        """Return floats, with NaN where an operand is missing or the result is not finite."""
        match expression:
            case ("number", value):
                return np.full(len(self._rows), float(value))
            case ("column", source, *_):
                use = f"so {self._name} cannot be computed."
                return self._read(source).numbers(use, booleans=True)
            case ("is", operand, text):
                codes, labels = _readable_levels(self.column(operand))
                matches = [str(label) == text for label in labels]
                return np.array([*matches, np.nan])[codes]

        operation, *operands = expression
        arguments = [self._numbers(operand) for operand in operands]
        with np.errstate(all="ignore"):
            result = _NUMERIC_OPERATIONS[operation](*arguments).astype(float)

        present = ~np.isnan(arguments).any(axis=0)
        finite = np.isfinite(result)
        undefined = present & ~finite & self._needed
        if undefined.any():
            raise self._undefined(operation, arguments, int(np.argmax(undefined)))
        return np.where(present & finite, result, np.nan)

    def _undefined(self, operation: str, arguments: list[np.ndarray], row: int) -> ValueError:
        """Return the error for a row that lies outside the domain of an operation."""
        given = [show(float(values[row]), "float") for values in arguments]
        shown = f"{operation}({given[0]})" if len(given) == 1 else f" {operation} ".join(given)

        is_log_of_zero = operation.startswith("log") and given == ["0"]
        hint = " For zeros, use log1p()." if is_log_of_zero else ""
        return ValueError(
            f"{self._name} cannot be computed in row {self._rows[row]}: {shown} is not a finite "
            f"number. Mend or drop the row, or shift the column.{hint}"
        )


def computed(
    name: str, expression: Expression, read: Callable[[str], Column], needed: Any
) -> Column:
    """Return the column that an expression computes.

    Args:
        name: the name of the result.
        expression: it must mention at least one column.
        read: gives each column that it mentions.
        needed: a flag for each row, or one for all. A value outside a function's domain raises an
            error where it is needed, and elsewhere becomes missing.
    """
    first_source = read(next(sources(expression)))
    return _ColumnEvaluator(name, read, needed, first_source.rows).column(expression)


def product(a: Expression, b: Expression) -> Expression:
    """Return a · b, simplified where either is 0 or 1."""
    if ZERO in (a, b):
        return ZERO
    if a == ONE:
        return b
    if b == ONE:
        return a
    return "*", a, b


def _sum(a: Expression, b: Expression) -> Expression:
    """Return a + b, simplified where either is 0."""
    if a == ZERO:
        return b
    if b == ZERO:
        return a
    return "+", a, b


def _partial_derivatives(expression: Expression) -> tuple[Expression, ...]:
    """Return the derivative of a function or an operator in each of its operands."""
    match expression:
        case ("+", _, _):
            return ONE, ONE
        case ("-", _, _):
            return ONE, ("number", -1)
        case ("*", x, y):
            return y, x
        case ("/", _, y):
            return ("/", ONE, y), ("/", expression, ("-", ZERO, y))
        case ("^", x, y):
            lowered = ("number", y[1] - 1) if y[0] == "number" else ("-", y, ONE)
            return product(y, ("^", x, lowered)), ("*", expression, ("log", x))

    function, x = expression
    derivatives = {
        "exp": expression,
        "sqrt": ("/", ("number", 0.5), expression),
        "abs": ("-", (">", x, ZERO), ("<", x, ZERO)),
        "log": ("/", ONE, x),
        "log1p": ("/", ONE, ("+", ONE, x)),
        "log2": ("/", ("number", 1 / math.log(2)), x),
        "log10": ("/", ("number", 1 / math.log(10)), x),
    }
    return (derivatives[function],)


def slope(expression: Expression, name: str) -> Expression:
    """Return the derivative in the column `name`. A comparison or a factor counts as constant."""
    operation, *operands = expression
    if operation == "column":
        return ONE if operands[0] == name else ZERO
    if operation not in FUNCTIONS and operation not in _OPERATORS:
        return ZERO

    total: Expression = ZERO
    for partial, operand in zip(_partial_derivatives(expression), operands, strict=True):
        total = _sum(total, product(partial, slope(operand, name)))
    return total
