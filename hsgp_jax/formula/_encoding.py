"""From a table's columns to the arrays that a design reads, alike at fit and at predict."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..regression._design import Rows
from ..tables._column import TIMES, Column, require_distinct, show
from ..tables._table import Table


def _family(kind: str, labels: tuple[Any, ...]) -> str:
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

    def encode(self, table: Table) -> np.ndarray:
        column = table.column(self.column)
        if self.role == "present":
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

    def _require_kind(self, column: Column, labels: tuple[Any, ...]) -> None:
        now, before = _family(column.kind, labels), _family(self.kind, self.labels)
        if now != before:
            raise ValueError(
                f"Column {self.column!r} is {now} here but was {before} in the fit. Convert it to "
                "match."
            )

    def _codes(self, column: Column) -> np.ndarray:
        codes, labels = column.levels()
        self._require_kind(column, labels)
        require_distinct(self.column, self.labels + labels)
        known = {label: i for i, label in enumerate(self.labels)}
        codes = np.array([known.setdefault(label, len(known)) for label in labels])[codes]
        if self.closed_by and (new := codes >= len(self.labels)).any():
            remedy = "Use (1|g), categ(g) or by=g for levels that may be new."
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


@dataclass(frozen=True)
class Effect:
    """One fixed-effect column: a product of numbers and indicators (key, code), less a center."""

    term: str
    parts: tuple[tuple[str, int | None], ...]
    center: float = 0.0

    def values(self, arrays: dict[str, np.ndarray], n: int) -> np.ndarray:
        product = np.ones(n)
        for key, code in self.parts:
            product = product * (arrays[key] if code is None else arrays[key] == code)
        return product - self.center


@dataclass(frozen=True)
class Encoding:
    variables: dict[str, Variable]
    effects: tuple[Effect, ...]
    # The label of each of the kernel's terms, and the keys that each of its factors reads.
    labels: tuple[str, ...]
    keys: tuple[tuple[str, ...], ...]

    def arrays(self, table: Table) -> dict[str, np.ndarray]:
        return {key: variable.encode(table) for key, variable in self.variables.items()}

    def rows(self, arrays: dict[str, np.ndarray], n: int) -> Rows:
        columns = np.array([effect.values(arrays, n) for effect in self.effects]).reshape(-1, n).T
        return Rows(
            columns, tuple(np.stack([arrays[key] for key in keys], axis=1) for keys in self.keys)
        )

    def mask(self, label: str) -> np.ndarray:
        return np.array(
            [own == label for own in (*(e.term for e in self.effects), *self.labels)], float
        )
