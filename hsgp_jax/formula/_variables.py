"""Learn from the fitted rows how each column is to be encoded."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._arrays import Values, take
from ..regression.model._observed import deviation, tally
from ..tables._column import TIMES, Column
from ..tables._expression import computed
from ..tables._read import EPOCH, read_column
from ..tables._table import Table, suggestion
from ..tables._variable import Variable
from ._syntax import Name

# Ends the key of a column that another is computed from.
SOURCE = "`source"


def source_key(name: str, arrays: Mapping[str, np.ndarray]) -> str:
    """Under which key the encoded `arrays` hold one of the table's numeric columns."""
    return name + SOURCE if name + SOURCE in arrays else name


def source_column(name: str, arrays: Mapping[str, np.ndarray]) -> Column:
    """That column, for an expression to be computed from."""
    values = arrays[source_key(name, arrays)]
    return Column(name, "float", values, None, np.arange(len(values)))


class Variables:
    """The encodings that a formula needs. `number`, `present`, `step` and `level` each add one.

    Those return its key among the arrays that an `Encoding` makes of a table.
    """

    def __init__(
        self,
        table: Table,
        whole: Table,
        ranges: Mapping[str, Values] | None,
        weights: np.ndarray | None,
    ) -> None:
        """`whole` also has the rows without a response, which widen a domain as `ranges` do."""
        if ranges is not None and not isinstance(ranges, Mapping):
            raise TypeError(
                "With a formula, ranges must be a dict from column names to (low, high)."
            )
        self.table = table
        self.whole = whole
        self.ranges = dict(ranges or {})
        self.weights = weights
        self.found: dict[str, Variable] = {}
        self._widened: set[str] = set()

    def _add(self, key: str, variable: Variable) -> str:
        old = self.found.get(key, variable)
        # Of two uses of one column, the stricter holds.
        fill = None if old.fill is None else variable.fill
        closed_by = old.closed_by or variable.closed_by
        order = self.table.column(variable.column).order
        self.found[key] = replace(variable, fill=fill, closed_by=closed_by, order=order)
        return key

    def observed(self, name: Name, function: str) -> np.ndarray:
        """The values that are present."""
        use = (
            f"so {function}() cannot take it. For a factor use zs({name.text}), "
            f"categ({name.text}) or by={name.text}."
        )
        values = self.table.column(name).numbers(use)
        if np.isnan(values).all():
            name.place.fail(f"Column {name.text!r} is missing in every row that has a response.")
        return values[~np.isnan(values)]

    def tally(self, name: Name) -> tuple[float, float, float]:
        """The total weight, the mean and the sum of squared deviations of those values."""
        values = self.table.column(name).numbers("")
        return tally(*take((values, self.weights), ~np.isnan(values)))

    def sd(self, name: Name) -> float:
        total, _, squares = self.tally(name)
        return float(deviation(total, squares))

    def span(self, name: Name) -> np.ndarray:
        """The lowest and highest values that the fit must cover."""
        column = self.whole.column(name)
        values = column.numbers("")
        source, *others = name.sources
        if name.text not in self.ranges and source.text in self.ranges and not others:
            # It need not be monotonic.
            low, high = self.span(source)
            grid = np.linspace(low, high, 1001)
            wider = Column(source.text, "float", grid, None, np.arange(len(grid)))
            values = np.append(
                values, computed(name.text, name.tree, lambda _: wider, False).values
            )
        if name.text in self.ranges:
            self._widened.add(name.text)
            ends = read_column(
                f"ranges[{name.text}]", self.ranges[name.text], column.order or EPOCH
            )
            bounds = ends.numbers("so it cannot be a range.")
            if (
                len(bounds) != 2
                or not bounds[0] <= bounds[1]
                or (ends.kind in TIMES) != (column.kind in TIMES)
            ):
                raise ValueError(
                    f"The range of {name.text} must be (low, high), as dates if the column is; "
                    f"got {self.ranges[name.text]!r}."
                )
            values = np.concatenate([values, bounds])
        return np.array([np.nanmin(values), np.nanmax(values)])

    def check_ranges(self) -> None:
        for name in self.ranges.keys() - self._widened:
            raise ValueError(
                f"ranges names {name!r}, which no gp() or rw() term "
                f"reads.{suggestion(str(name), self._widened)}"
            )

    def number(self, name: Name, fill: float | None = None) -> str:
        for source in name.sources if name.expression else ():
            # For derivatives.
            kind = self.table.column(source).kind
            self._add(source.text + SOURCE, Variable(source.text, "number", kind, fill=np.nan))
        return self._add(
            name.text, Variable(name.text, "number", self.table.column(name).kind, fill=fill)
        )

    def present(self, name: Name) -> str:
        return self._add(f"{name.text}`present", Variable(name.text, "present", "boolean"))

    def step(self, name: Name, label: str) -> str:
        column = self.table.column(name)
        times = np.unique(self.whole.column(name).numbers(""))
        times = times[~np.isnan(times)]
        end = self.span(name)[1]
        if end > times[-1] and len(times) > 1:
            gap = np.diff(times).min()
            if not np.allclose(np.diff(times), gap) or (end - times[-1]) / gap > 1e6:
                name.place.fail(
                    "ranges cannot extend uneven times. Add rows with a missing response instead."
                )
            times = np.concatenate(
                [times, times[-1] + gap * np.arange(1, np.ceil((end - times[-1]) / gap - 1e-9) + 1)]
            )
        fill = 0.0 if column.missing.any() else None
        return self._add(
            f"{name.text}`step",
            Variable(name.text, "step", column.kind, tuple(times.tolist()), fill, label),
        )

    def is_factor(self, name: Name) -> bool:
        column = self.table.column(name)
        column.refuse_disguised(False)
        return column.kind in ("text", "category", "boolean")

    def level(self, name: Name, closed_by: str | None, where: tuple[str, ...] = ()) -> str:
        column: Column = self.table.column(name)
        # pandas reads integers as floats if any row, even an empty one, lacks a value.
        upcast = self.whole.column(name).missing.any() and not np.any(column.values % 1 > 0)
        if column.kind == "float" and not upcast:
            name.place.fail(
                f"Column {name.text!r} is continuous (float), but a factor belongs here. Use "
                f"gp({name.text}), or factor({name.text}) if its values are labels."
            )
        if where:
            absent = np.any([self.table.column(other).missing for other in where], axis=0)
            column = column.take(np.flatnonzero(~absent))
        column.require()
        variable = Variable(
            name.text, "level", column.kind, column.levels()[1], None, closed_by, where
        )
        return self._add("`".join([name.text, "level", *where]), variable)


def stray_rows(table: Table, name: str) -> np.ndarray:
    """Which rows lack a column by accident, and not because a whole level of some factor does.

    A factor is taken as the cause if its levels of several rows hold most of the gaps.
    """
    missing = table.column(name).missing
    strays = missing
    for column in table.columns() if missing.any() else ():
        if column.labels is None and np.any(column.values % 1 > 0):
            continue
        # A row with no label is in no level.
        lacking = missing & ~column.missing & ~np.isin(column.values, column.values[~missing])
        counts = np.unique(column.values[lacking], return_counts=True)[1]
        unexplained = missing & ~lacking
        if 2 * counts[counts > 1].sum() > missing.sum() and unexplained.sum() < strays.sum():
            strays = unexplained
    return strays
