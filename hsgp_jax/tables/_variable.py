"""From a table's column to an array, alike in a fit and in its predictions."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Values
from ..reporting._warnings import warn
from ._column import TIMES, Column, require_distinct, show
from ._expression import Expression, readings
from ._read import EPOCH
from ._table import Table
from ._written import TEXT


def _family(kind: str, labels: tuple[Hashable, ...]) -> str:
    """Kinds whose values can be compared."""
    if kind in TIMES:
        return kind
    return "text" if labels and isinstance(labels[0], str) else "numeric"


@dataclass(frozen=True)
class Variable:
    """One array made from one column."""

    column: str
    # "number", "present" (1 or 0), "level" (a code) or "step" (a code of a time).
    role: str
    kind: str
    labels: tuple[Any, ...] = ()
    # What stands in for a missing value, where a mask removes it again. None refuses one.
    fill: float | None = None
    # The term that cannot take a new level, if any.
    closed_by: str | None = None
    # A level is needed only on the rows that have these columns.
    where: tuple[str, ...] = ()
    # Of day and month, in written dates.
    order: str | None = None
    # Whether missing values look like accidents, and so draw a warning.
    stray: bool = False

    @property
    def reading(self) -> str:
        """The `order` in which another table's column must be read to match."""
        return reading_of(self)

    def encode(self, table: Table) -> np.ndarray:
        column = table.column(self.column)
        if self.role == "present":
            if self.stray and column.missing.any():
                rows = column.rows[column.missing]
                warn(
                    f"Column {self.column!r} is missing in row {rows[0]}"
                    + f" and {len(rows) - 1:,} more" * (len(rows) > 1)
                    + ", where its terms are taken as 0. Unless that is meant, fill it in or drop "
                    "the row."
                )
            return (~column.missing).astype(float)
        needed = np.ones(len(column.values), bool)
        for name in self.where:
            needed &= ~table.column(name).missing
        if self.fill is None:
            column.require(needed)
        needed &= ~column.missing
        if not needed.any():
            return np.full(len(needed), self.fill or 0.0)
        if self.role == "number":
            values = column.numbers(
                "but it was numeric in the fit.", booleans=self.kind == "boolean"
            )
            self._require_kind(column, ())
            return values if self.fill is None else np.where(needed, values, self.fill)
        out = np.zeros(len(needed))
        out[needed] = self._codes(column.take(np.flatnonzero(needed)))
        return out

    def _require_kind(self, column: Column, labels: tuple[Hashable, ...]) -> None:
        now = _family(column.kind, labels)
        before = _family(self.kind, self.labels)
        if now != before:
            raise ValueError(
                f"Column {self.column!r} is {now} here but was {before} in the fit. Convert it to "
                "match."
            )

    def _codes(self, column: Column) -> np.ndarray:
        codes, labels = column.levels()
        self._require_kind(column, labels)
        require_distinct(self.column, self.labels + labels)
        if self.role == "step":
            # Times that `ranges` added were computed, and may differ in their last digits.
            times = np.array(self.labels)
            given = np.array(labels, float)
            nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, given)]
            near = np.abs(nearest - given) <= 1e-6 * np.diff(times).min(initial=np.ptp(times))
            labels = tuple(np.where(near, nearest, given).tolist())
        known = {label: i for i, label in enumerate(self.labels)}
        codes = np.array([known.setdefault(label, len(known)) for label in labels])[codes]
        if self.closed_by and (new := codes >= len(self.labels)).any():
            remedy = "Use (1|g), categ(g) or by=g in a formula for levels that may be new."
            if self.role == "step":
                remedy = (
                    "Refit with ranges= to extend the times, or with this row and a missing "
                    "response."
                )
            column.fail(
                new,
                f"{self.closed_by} was not fitted to that "
                f"{'time' if self.role == 'step' else 'level'}. {remedy}",
            )
        return codes

    def label(self, code: int) -> str:
        label = self.labels[code]
        return label if isinstance(label, str) else show(label, self.kind)


def reading_of(column: Column | Variable) -> str:
    return TEXT if column.kind == "text" else column.order or EPOCH


def table_for(
    variables: Iterable[Variable], data: Values, expressions: Mapping[str, Expression] | None = None
) -> Table:
    """New rows, whose dates are written, and whose columns computed, as those of the fit were."""
    orders = {v.column: v.reading for v in variables if v.role != "present"}
    for expression in (expressions or {}).values():
        orders |= readings(expression)
    table = Table(data, orders)
    table.expressions |= expressions or {}
    return table
