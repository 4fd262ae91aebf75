"""From a table's column to an array, alike in a fit and in its predictions."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from .._arrays import Values
from ..reporting._warnings import DataWarning, warn
from ._column import TIMES, Column, require_distinct, show
from ._expression import Expression, readings
from ._read import EPOCH
from ._table import DataTable
from ._written import TEXT

# Times that `ranges` added were computed, so they may be off by rounding: this share of a step.
_STEP_ROUNDING_SHARE = 1e-6


def _comparable_kind(kind: str, labels: tuple[Hashable, ...]) -> str:
    """Return one name for all the kinds of column whose values can be compared with these."""
    if kind in TIMES:
        return kind
    if labels and isinstance(labels[0], str):
        return "text"
    return "numeric"


@dataclass(frozen=True)
class Variable:
    """One array made from one column.

    Attributes:
        column: the column's name.
        role: what the array holds: a "number", "present" (1 or 0), the code of a "level", or the
            code of a time, which is a "step".
        kind: the column's kind in the fit.
        labels: the levels or times that the codes stand for.
        fill: what stands in for a missing value, where a mask removes it again. None refuses one.
        closed_by: the term that cannot take a new level, if any.
        where: a level is needed only on the rows that have all these columns.
        order: how the fit read the column's dates.
        stray: whether missing values look like accidents, and so draw a warning.
    """

    column: str
    role: str
    kind: str
    labels: tuple[Any, ...] = ()
    fill: float | None = None
    closed_by: str | None = None
    where: tuple[str, ...] = ()
    order: str | None = None
    stray: bool = False

    @property
    def reading(self) -> str:
        """The `order` in which another table's column must be read to match."""
        return reading_of(self)

    def encode(self, table: DataTable) -> np.ndarray:
        """Return the (n,) array for a table's rows."""
        column = table.column(self.column)
        if self.role == "present":
            if self.stray and column.missing.any():
                self._warn_of_strays(column.rows[column.missing])
            return (~column.missing).astype(float)

        needed = np.ones(len(column.values), bool)
        for name in self.where:
            needed &= ~table.column(name).missing
        if self.fill is None:
            column.require(needed)

        usable = needed & ~column.missing
        if not usable.any():
            return np.full(len(usable), self.fill or 0.0)

        if self.role == "number":
            use = "but it was numeric in the fit."
            values = column.numbers(use, booleans=self.kind == "boolean")
            self._require_same_kind(column, labels=())
            return values if self.fill is None else np.where(usable, values, self.fill)

        codes = np.zeros(len(usable))
        codes[usable] = self._codes(column.take(np.flatnonzero(usable)))
        return codes

    def label(self, code: int) -> str:
        """Return the level or the time that a code stands for, as text."""
        label = self.labels[code]
        return label if isinstance(label, str) else show(label, self.kind)

    def _warn_of_strays(self, rows: np.ndarray) -> None:
        others = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        warn(
            DataWarning(
                f"Column {self.column!r} is missing in row {rows[0]}{others}, where its terms are "
                "taken as 0. Unless that is meant, fill it in or drop the row."
            )
        )

    def _require_same_kind(self, column: Column, labels: tuple[Hashable, ...]) -> None:
        here = _comparable_kind(column.kind, labels)
        in_fit = _comparable_kind(self.kind, self.labels)
        if here != in_fit:
            raise ValueError(
                f"Column {self.column!r} is {here} here but was {in_fit} in the fit. Convert it to "
                "match."
            )

    def _snapped_to_steps(self, labels: tuple[Hashable, ...]) -> tuple[float, ...]:
        """Return the times, with any that is a fitted one to rounding replaced by that."""
        steps = np.array(self.labels)
        times = np.array(labels, float)
        midpoints = (steps[1:] + steps[:-1]) / 2
        nearest = steps[np.searchsorted(midpoints, times)]

        shortest_step = np.diff(steps).min(initial=np.ptp(steps))
        is_near = np.abs(nearest - times) <= _STEP_ROUNDING_SHARE * shortest_step
        return tuple(np.where(is_near, nearest, times).tolist())

    def _codes(self, column: Column) -> np.ndarray:
        """Return the fit's code for each row. New levels get the codes that follow those."""
        own_codes, labels = column.levels()
        self._require_same_kind(column, labels)
        require_distinct(self.column, self.labels + labels)
        if self.role == "step":
            labels = self._snapped_to_steps(labels)

        code_of_label = {label: code for code, label in enumerate(self.labels)}
        for label in labels:
            code_of_label.setdefault(label, len(code_of_label))
        codes = np.array([code_of_label[label] for label in labels])[own_codes]

        is_new = codes >= len(self.labels)
        if self.closed_by and is_new.any():
            self._refuse_new(column, is_new)
        return codes

    def _refuse_new(self, column: Column, is_new: np.ndarray) -> NoReturn:
        if self.role == "step":
            column.fail(
                is_new,
                f"{self.closed_by} was not fitted to that time. Refit with ranges= to extend the "
                "times, or with this row and a missing response.",
            )
        column.fail(
            is_new,
            f"{self.closed_by} was not fitted to that level. Use (1|g), categ(g) or by=g in a "
            "formula for levels that may be new.",
        )


def reading_of(column: Column | Variable) -> str:
    """Return the `order` in which another table's column must be read to match this one."""
    if column.kind == "text":
        return TEXT
    return column.order or EPOCH


def table_for(
    variables: Iterable[Variable], data: Values, expressions: Mapping[str, Expression] | None = None
) -> DataTable:
    """Return new rows, whose dates are read and whose columns are computed as the fit's were."""
    expressions = expressions or {}
    orders = {
        variable.column: variable.reading for variable in variables if variable.role != "present"
    }
    for expression in expressions.values():
        orders |= readings(expression)

    table = DataTable(data, orders)
    table.expressions |= expressions
    return table
