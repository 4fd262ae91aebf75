"""From a table's columns to the arrays that a design reads, alike at fit and at predict.

A fixed effect has two forms. The formula's own column is what a user wrote, and coefficients are
*reported* for it. The *fitted* column is that less its mean and its lower-order terms (`_effects`).

A *mask* has an entry for each effect and then for each of the kernel's terms, which is 1 to keep it
and 0 to leave it out.
"""

import itertools
from collections.abc import Container, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Values, distinct_rows
from ...regression.model._coded import CodedColumns, Levels
from ...regression.model._design import Rows
from ...tables._expression import Expression
from ...tables._table import DataTable
from ...tables._variable import Variable, table_for

# A term of factors is held as codes if it has more columns than this, as few are quicker written,
_MOST_WRITTEN_COLUMNS = 16
# and if those would hold more numbers than this.
_MOST_WRITTEN_ENTRIES = 2**20

# The key of an array, with None for its numbers, or with a code for the indicator of that level.
EffectPart: TypeAlias = tuple[str, int | None]


def product_of(parts: tuple[EffectPart, ...], arrays: dict[str, np.ndarray], n: int) -> np.ndarray:
    """Return the (n,) product of some numbers and indicators."""
    product = np.ones(n)
    for key, code in parts:
        product *= arrays[key] if code is None else arrays[key] == code
    return product


@dataclass(frozen=True)
class Effect:
    """One fixed-effect column of a `term`: the product of its `parts`, less a `center`."""

    term: str
    parts: tuple[EffectPart, ...]
    center: float = 0.0

    @property
    def numeric_parts(self) -> tuple[EffectPart, ...]:
        return tuple((key, code) for key, code in self.parts if code is None)

    @property
    def indicator_parts(self) -> tuple[EffectPart, ...]:
        return tuple((key, code) for key, code in self.parts if code is not None)

    @property
    def is_indicator(self) -> bool:
        return bool(self.parts) and not self.numeric_parts

    def values(self, arrays: dict[str, np.ndarray], n: int) -> np.ndarray:
        return product_of(self.parts, arrays, n) - self.center


class Projection(NamedTuple):
    """Takes `X[:, lower] @ weights` from `X[:, columns]`: from a term, its lower-order terms."""

    columns: np.ndarray
    lower: np.ndarray
    weights: np.ndarray


def _with_ranks_of(table: DataTable, expression: Expression) -> Expression:
    """Return a "rank" expression that knows the table's labels, by the ranks it gives them now."""
    operation, operand, labels, ranks = expression
    _, table_labels = table.computed(operation, operand).levels()

    first_unused = max(ranks) + 1
    known = {label: first_unused + i for i, label in enumerate(table_labels)}
    known.update(zip(labels, ranks, strict=True))
    return operation, operand, tuple(known), tuple(known.values())


@dataclass(frozen=True)
class Encoding:
    """All that a fit remembers of its table, to turn any other table into rows of its design.

    Attributes:
        variables: key → how that array is made from a column.
        effects: the p fixed-effect columns. An intercept comes first.
        labels: the label of each of the kernel's terms.
        keys: the keys of the arrays that each of the kernel's factors reads.
        expressions: name → how that column is computed from the table's.
        projections: these are applied in order, to the effects' centered values.
    """

    variables: dict[str, Variable]
    effects: tuple[Effect, ...]
    labels: tuple[str, ...]
    keys: tuple[tuple[str, ...], ...]
    expressions: dict[str, Expression] = field(default_factory=dict)
    projections: tuple[Projection, ...] = ()

    @property
    def centers(self) -> np.ndarray:
        return np.array([effect.center for effect in self.effects])

    def tree(self, column: str) -> Expression:
        """Return a column as an expression, whether or not it is computed."""
        return self.expressions.get(column, ("column", column))

    def mask(self, label: str) -> np.ndarray:
        """Return the mask that keeps only the term with this label."""
        labels = [effect.term for effect in self.effects] + list(self.labels)
        return np.array([other == label for other in labels], float)

    def split(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a mask's entries for the effects, and those for the kernel's terms."""
        return mask[: len(self.effects)], mask[len(self.effects) :]

    def reported(self, coefficients: np.ndarray) -> np.ndarray:
        """Return (..., p) coefficients of the formula's own columns, from those of the fitted."""
        reported = np.array(coefficients)
        for columns, lower, weights in reversed(self.projections):
            reported[..., lower] -= reported[..., columns] @ weights.T

        # Only columns beside an intercept are centered.
        reported[..., :1] -= (reported @ self.centers)[..., None]
        return reported

    def fitted(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the inverse of `reported`."""
        fitted = np.array(coefficients)
        fitted[..., :1] += (fitted @ self.centers)[..., None]
        for columns, lower, weights in self.projections:
            fitted[..., lower] += fitted[..., columns] @ weights.T
        return fitted

    def projected(self, values: np.ndarray) -> np.ndarray:
        """Return the (n, p) fitted columns, from the effects' centered values."""
        fitted = np.array(values)
        for columns, lower, weights in self.projections:
            fitted[:, columns] -= fitted[:, lower] @ weights
        return fitted

    def without(self, fitted: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Return the `fitted` columns as if the formula's own were zero unless they are `kept`."""
        centered = np.array(fitted)
        for columns, lower, weights in reversed(self.projections):
            centered[:, columns] += centered[:, lower] @ weights

        intercept = centered[:, :1]
        own_columns = (centered + intercept * self.centers) * kept
        return self.projected(own_columns - intercept * kept[0] * self.centers)

    def with_lower_orders(self, kept: np.ndarray) -> np.ndarray:
        """Return a flag for each effect: whether the fitted columns `kept` are made of it."""
        needed = kept.astype(bool)
        for columns, lower, _ in reversed(self.projections):
            needed[lower] |= needed[columns].any()
        return needed

    def table(self, data: Values) -> DataTable:
        """Return new data as a table whose columns are read as the fit's were."""
        return table_for(self.variables.values(), data, self.expressions)

    def arrays(self, table: DataTable, keys: Container[str] | None = None) -> dict[str, np.ndarray]:
        """Return key → (n,) encoded array, for all the variables or only those of some `keys`."""
        return {
            key: variable.encode(table)
            for key, variable in self.variables.items()
            if keys is None or key in keys
        }

    def with_levels_of(self, data: Values, keys: Container[str]) -> "Encoding":
        """Return it with codes for the new levels in `data`, so other new levels get others."""
        table = self.table(data)
        variables = dict(self.variables)
        expressions = dict(self.expressions)

        for key, variable in self.variables.items():
            if key not in keys or variable.role != "level" or variable.closed_by:
                continue

            column = variable.column
            _, table_labels = table.column(column).levels()
            labels = tuple(dict.fromkeys(variable.labels + table_labels))
            variables[key] = replace(variable, labels=labels)
            if self.tree(column)[0] == "rank":
                expressions[column] = _with_ranks_of(table, expressions[column])

        return replace(self, variables=variables, expressions=expressions)

    def inputs(self, arrays: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
        """Return the (n, D) inputs of each of the kernel's factors."""
        return tuple(np.stack([arrays[key] for key in keys], axis=1) for keys in self.keys)

    def _coded_terms(self, arrays: dict[str, np.ndarray], n: int) -> Iterator[Levels]:
        """Yield each term of factors alone whose columns would be many numbers, as codes."""
        end = 0
        for _, group in itertools.groupby(self.effects, lambda effect: effect.term):
            effects = list(group)
            columns = slice(end, end + len(effects))
            end = columns.stop

            is_large = (
                len(effects) > _MOST_WRITTEN_COLUMNS and n * len(effects) > _MOST_WRITTEN_ENTRIES
            )
            if not is_large or not effects[0].is_indicator:
                continue

            keys = [key for key, _ in effects[0].parts]
            examples, index = distinct_rows([arrays[key] for key in keys], n)
            levels = {key: arrays[key][examples] for key in keys}
            distinct = np.transpose([effect.values(levels, len(examples)) for effect in effects])
            yield Levels(columns, index, distinct)

    def rows(self, arrays: dict[str, np.ndarray], n: int, coded: bool = False) -> Rows:
        """Return n rows of the design. If `coded`, large factors' columns are not written out."""
        coded_terms = tuple(self._coded_terms(arrays, n)) if coded else ()
        is_written = np.ones(len(self.effects), bool)
        for term in coded_terms:
            is_written[term.columns] = False
        places = np.flatnonzero(is_written)

        # A row for each column, so that each is contiguous.
        written = np.empty((len(places), n))
        for values, place in zip(written, places, strict=True):
            values[:] = self.effects[place].values(arrays, n)

        # These are views, so each projection sees those before it.
        by_place = dict(zip(places, written, strict=True))
        for columns, lower, weights in self.projections:
            lower_values = [
                by_place[i] if i in by_place else self.effects[i].values(arrays, n) for i in lower
            ]
            written[np.searchsorted(places, columns)] -= weights.T @ lower_values

        if coded_terms:
            return Rows(CodedColumns(written.T, places, coded_terms), self.inputs(arrays))
        return Rows(written.T, self.inputs(arrays))
