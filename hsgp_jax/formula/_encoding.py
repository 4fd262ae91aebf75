"""From a table's columns to the arrays that a design reads, alike at fit and at predict."""

import itertools
from collections.abc import Container, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._arrays import Values, distinct_rows
from ..regression.model._coded import CodedColumns, Levels
from ..regression.model._design import Rows
from ..tables._expression import Expression
from ..tables._table import Table
from ..tables._variable import Variable, table_for

# A term is coded by level if it has more columns than this, and more entries than that.
_FEW = 16
_ENTRIES = 2**20


@dataclass(frozen=True)
class Effect:
    """One fixed-effect column: a product of numbers and indicators (key, code), less a center."""

    term: str
    parts: tuple[tuple[str, int | None], ...]
    center: float = 0.0

    @property
    def is_indicator(self) -> bool:
        return bool(self.parts) and all(code is not None for _, code in self.parts)

    def values(self, arrays: dict[str, np.ndarray], n: int) -> np.ndarray:
        product = np.ones(n)
        for key, code in self.parts:
            product = product * (arrays[key] if code is None else arrays[key] == code)
        return product - self.center


def _with_ranks_of(table: Table, expression: Expression) -> Expression:
    """A "rank" expression that knows the table's labels, by the ranks that it gives them now."""
    operation, inner, labels, ranks = expression
    found = table.computed(operation, inner).levels()[1]
    unused = max(ranks) + 1
    known = {label: unused + i for i, label in enumerate(found)}
    known |= zip(labels, ranks, strict=True)
    return operation, inner, tuple(known), tuple(known.values())


class Projection(NamedTuple):
    """Takes `X[:, lower] @ weights` from `X[:, columns]`: from a term, its lower-order terms."""

    columns: np.ndarray
    lower: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Encoding:
    """All that a fit remembers of its table, to turn any other table into `Rows`."""

    variables: dict[str, Variable]
    effects: tuple[Effect, ...]
    # The label of each of the kernel's terms, and the keys that each of its factors reads.
    labels: tuple[str, ...]
    keys: tuple[tuple[str, ...], ...]
    # Name → how that column is computed from the table's.
    expressions: dict[str, Expression] = field(default_factory=dict)
    # Applied in this order, to the effects' centered values.
    projections: tuple[Projection, ...] = ()

    @property
    def centers(self) -> np.ndarray:
        return np.array([effect.center for effect in self.effects])

    def reported(self, coefficients: np.ndarray) -> np.ndarray:
        """From (..., p) coefficients of the fitted columns to those of the formula's own."""
        out = np.array(coefficients)
        for columns, lower, weights in reversed(self.projections):
            out[..., lower] -= out[..., columns] @ weights.T
        # Only columns beside an intercept, which comes first, are centered.
        out[..., :1] -= (out @ self.centers)[..., None]
        return out

    def fitted(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `reported`."""
        out = np.array(coefficients)
        out[..., :1] += (out @ self.centers)[..., None]
        for columns, lower, weights in self.projections:
            out[..., lower] += out[..., columns] @ weights.T
        return out

    def projected(self, values: np.ndarray) -> np.ndarray:
        """The fitted columns, (n, p), from the effects' centered values."""
        out = np.array(values)
        for columns, lower, weights in self.projections:
            out[:, columns] -= out[:, lower] @ weights
        return out

    def without(self, fitted: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """The `fitted` columns, as if the formula's own were zero unless they are `kept`."""
        values = np.array(fitted)
        for columns, lower, weights in reversed(self.projections):
            values[:, columns] += values[:, lower] @ weights
        constant = values[:, :1] * kept[0]
        plain = (values + values[:, :1] * self.centers) * kept
        return self.projected(plain - constant * self.centers)

    def with_lower_orders(self, kept: np.ndarray) -> np.ndarray:
        """Which effects the fitted columns `kept` are made of."""
        needed = kept.astype(bool)
        for columns, lower, _ in reversed(self.projections):
            needed[lower] |= needed[columns].any()
        return needed

    def table(self, data: Values) -> Table:
        return table_for(self.variables.values(), data, self.expressions)

    def arrays(self, table: Table, keys: Container[str] | None = None) -> dict[str, np.ndarray]:
        """All of them, or only those of some `keys`."""
        wanted = self.variables if keys is None else keys
        return {key: v.encode(table) for key, v in self.variables.items() if key in wanted}

    def with_levels_of(self, data: Values, keys: Container[str]) -> "Encoding":
        """With codes for the new levels in `data`, so that other tables' new levels get others."""
        table = self.table(data)
        variables = dict(self.variables)
        expressions = dict(self.expressions)
        for key, variable in self.variables.items():
            if key not in keys or variable.role != "level" or variable.closed_by:
                continue
            found = table.column(variable.column).levels()[1]
            variables[key] = replace(variable, labels=tuple(dict.fromkeys(variable.labels + found)))
            if expressions.get(variable.column, ("column",))[0] == "rank":
                expressions[variable.column] = _with_ranks_of(table, expressions[variable.column])
        return replace(self, variables=variables, expressions=expressions)

    def _levels(self, arrays: dict[str, np.ndarray], n: int) -> Iterator[Levels]:
        """For each term of factors alone whose columns would be many numbers."""
        start = 0
        for _, group in itertools.groupby(self.effects, lambda effect: effect.term):
            effects = list(group)
            columns = slice(start, start := start + len(effects))
            if effects[0].is_indicator and len(effects) > _FEW and n * len(effects) > _ENTRIES:
                keys = [key for key, _ in effects[0].parts]
                examples, index = distinct_rows([arrays[key] for key in keys], n)
                levels = {key: arrays[key][examples] for key in keys}
                table = np.transpose([effect.values(levels, len(examples)) for effect in effects])
                yield Levels(columns, index, table)

    def inputs(self, arrays: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
        return tuple(np.stack([arrays[key] for key in keys], axis=1) for keys in self.keys)

    def rows(self, arrays: dict[str, np.ndarray], n: int, coded: bool = False) -> Rows:
        """If `coded`, the columns of large factors are not written out."""
        factors = tuple(self._levels(arrays, n)) if coded else ()
        every = np.arange(len(self.effects))
        places = np.setdiff1d(every, [i for factor in factors for i in every[factor.columns]])
        written = np.empty((len(places), n))
        for column, place in zip(written, places, strict=True):
            column[:] = self.effects[place].values(arrays, n)
        by_place = dict(zip(places, written, strict=True))
        for columns, lower, weights in self.projections:
            others = [
                by_place[i] if i in by_place else self.effects[i].values(arrays, n) for i in lower
            ]
            written[np.searchsorted(places, columns)] -= weights.T @ others
        return Rows(
            CodedColumns(written.T, places, factors) if factors else written.T, self.inputs(arrays)
        )

    def mask(self, label: str) -> np.ndarray:
        return np.array(
            [other == label for other in (*(e.term for e in self.effects), *self.labels)], float
        )
