"""Learn from the fitted rows how each column is to be encoded.

One column may give several arrays. The key of each is the column's name, then a backtick and its
use. No name in a formula can hold a backtick, so keys cannot clash with columns.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Values, take
from ...regression.model._observed import deviation, tally
from ...tables._column import TIMES, Column, float_column
from ...tables._expression import computed
from ...tables._read import EPOCH, read_column
from ...tables._table import DataTable, suggestion
from ...tables._variable import Variable
from .._syntax import Name

# Ends the key of a column that another is computed from.
SOURCE_SUFFIX = "`source"

# A range that would add more steps than this to a walk is taken for a mistake.
_MOST_ADDED_STEPS = 1e6


def source_key(name: str, arrays: Mapping[str, np.ndarray]) -> str:
    """Return the key under which the encoded `arrays` hold one of the table's numeric columns."""
    key = name + SOURCE_SUFFIX
    return key if key in arrays else name


def source_column(name: str, arrays: Mapping[str, np.ndarray]) -> Column:
    """Return one of the table's numeric columns from the encoded `arrays`, to compute others."""
    return float_column(name, arrays[source_key(name, arrays)])


def read_offset(table: DataTable, names: Iterable[str | Name]) -> np.ndarray | None:
    """Return the sum of some columns, or None if there are none."""
    columns = [table.column(name).numbers("so it cannot be an offset.") for name in names]
    return np.sum(columns, axis=0) if columns else None


def read_extra(table: DataTable, value: object, name: str) -> Any:
    """Return the value of the argument `name`, or the column that it names."""
    if isinstance(value, str):
        return table.column(value).numbers(f"so it cannot be the {name}.")
    return value


class Variables:
    """The encodings that a formula needs.

    `number`, `present`, `step` and `level` each add one, and return its key among the arrays that
    an `Encoding` makes of a table.

    Attributes:
        table: the rows to fit.
        whole: those and the rows without a response, which widen a domain as `ranges` do.
        ranges: column → (low, high), which its domain must cover.
        weights: those of the rows to fit, if any.
        found: key → encoding, for those that have been added.
    """

    def __init__(
        self,
        table: DataTable,
        whole: DataTable,
        ranges: Mapping[str, Values] | None,
        weights: np.ndarray | None,
    ) -> None:
        if ranges is not None and not isinstance(ranges, Mapping):
            raise TypeError(
                "With a formula, ranges must be a dict from column names to (low, high)."
            )

        self.table = table
        self.whole = whole
        self.ranges = dict(ranges or {})
        self.weights = weights
        self.found: dict[str, Variable] = {}
        self._used_ranges: set[str] = set()

    def is_factor(self, name: Name) -> bool:
        column = self.table.column(name)
        column.refuse_disguised(strictly=False)
        return column.kind in ("text", "category", "boolean")

    def observed(self, name: Name, function: str) -> np.ndarray:
        """Return the values that are present in a column, which `function` needs to be numeric."""
        use = (
            f"so {function}() cannot take it. For a factor use zs({name.text}), "
            f"categ({name.text}) or by={name.text}."
        )
        values = self.table.column(name).numbers(use)
        present = ~np.isnan(values)
        if not present.any():
            name.fail(f"Column {name.text!r} is missing in every row that has a response.")
        return values[present]

    def tally(self, name: Name) -> tuple[float, float, float]:
        """Return the total weight, the mean and the sum of squared deviations of those values."""
        values = self.table.column(name).numbers("")
        values, weights = take((values, self.weights), ~np.isnan(values))
        return tally(values, weights)

    def sd(self, name: Name) -> float:
        total_weight, _, squares = self.tally(name)
        return float(deviation(total_weight, squares))

    def _range_of(self, name: Name) -> np.ndarray:
        """Return the (2,) bounds that `ranges` gives for a column, in that column's units."""
        self._used_ranges.add(name.text)
        column = self.whole.column(name)
        given = self.ranges[name.text]
        ends = read_column(f"ranges[{name.text}]", given, column.order or EPOCH)
        bounds = ends.numbers("so it cannot be a range.")

        is_interval = len(bounds) == 2 and bounds[0] <= bounds[1]
        if not is_interval or (ends.kind in TIMES) != (column.kind in TIMES):
            raise ValueError(
                f"The range of {name.text} must be (low, high), as dates if the column is; "
                f"got {given!r}."
            )
        return bounds

    def span(self, name: Name) -> np.ndarray:
        """Return the lowest and highest values that the fit must cover."""
        values = self.whole.column(name).numbers("")
        source, *other_sources = name.sources

        if name.text in self.ranges:
            values = np.append(values, self._range_of(name))
        elif source.text in self.ranges and not other_sources:
            low, high = self.span(source)
            # A computed column need not be monotonic, so its extremes are sought on a grid.
            grid_points = 1001
            grid = float_column(source.text, np.linspace(low, high, grid_points))
            on_grid = computed(name.text, name.tree, lambda _: grid, needed=False)
            values = np.append(values, on_grid.values)

        return np.array([np.nanmin(values), np.nanmax(values)])

    def check_ranges(self) -> None:
        """Refuse a range that no term has asked for."""
        for name in self.ranges:
            if name not in self._used_ranges:
                hint = suggestion(str(name), self._used_ranges)
                raise ValueError(f"ranges names {name!r}, which no gp() or rw() term reads.{hint}")

    def _add(self, key: str, variable: Variable) -> str:
        # Of two uses of one column, the stricter holds.
        earlier = self.found.get(key, variable)
        self.found[key] = replace(
            variable,
            fill=None if earlier.fill is None else variable.fill,
            closed_by=earlier.closed_by or variable.closed_by,
            order=self.table.column(variable.column).order,
        )
        return key

    def number(self, name: Name, fill: float | None = None) -> str:
        """Add a column's numbers, with `fill` in place of any that are missing."""
        # Derivatives need the columns that it is computed from.
        if name.expression:
            for source in name.sources:
                kind = self.table.column(source).kind
                variable = Variable(source.text, "number", kind, fill=np.nan)
                self._add(source.text + SOURCE_SUFFIX, variable)

        kind = self.table.column(name).kind
        return self._add(name.text, Variable(name.text, "number", kind, fill=fill))

    def present(self, name: Name) -> str:
        """Add the mask that is 0 where a column is missing, and 1 elsewhere."""
        return self._add(f"{name.text}`present", Variable(name.text, "present", "boolean"))

    def _times_to_cover(self, name: Name) -> np.ndarray:
        """Return a column's distinct times, continued evenly to the end of any range."""
        times = np.unique(self.whole.column(name).numbers(""))
        times = times[~np.isnan(times)]
        _, end = self.span(name)
        if end <= times[-1] or len(times) < 2:
            return times

        gaps = np.diff(times)
        gap = gaps.min()
        steps_to_end = (end - times[-1]) / gap
        if not np.allclose(gaps, gap) or steps_to_end > _MOST_ADDED_STEPS:
            name.fail(
                "ranges cannot extend uneven times. Add rows with a missing response instead."
            )

        # An end that is a whole step away, to rounding, needs no step beyond it.
        added_count = np.ceil(steps_to_end - 1e-9)
        return np.concatenate([times, times[-1] + gap * np.arange(1, added_count + 1)])

    def step(self, name: Name, label: str) -> str:
        """Add the code of each row's time, for the term `label`, which can take no other times."""
        column = self.table.column(name)
        times = tuple(self._times_to_cover(name).tolist())
        fill = 0.0 if column.missing.any() else None
        variable = Variable(name.text, "step", column.kind, times, fill, closed_by=label)
        return self._add(f"{name.text}`step", variable)

    def level(self, name: Name, closed_by: str | None, where: tuple[str, ...] = ()) -> str:
        """Add the code of each row's level. The other arguments are those of `Variable`."""
        column = self.table.column(name)
        if column.kind == "float":
            # pandas reads integers as floats if any row, even an empty one, lacks a value.
            has_fractions = np.any(column.values % 1 > 0)
            if has_fractions or not self.whole.column(name).missing.any():
                name.fail(
                    f"Column {name.text!r} is continuous (float), but a factor belongs here. Use "
                    f"gp({name.text}), or factor({name.text}) if its values are labels."
                )

        if where:
            is_masked = np.any([self.table.column(other).missing for other in where], axis=0)
            column = column.take(np.flatnonzero(~is_masked))
        column.require()

        _, labels = column.levels()
        variable = Variable(name.text, "level", column.kind, labels, None, closed_by, where)
        return self._add("`".join([name.text, "level", *where]), variable)


def stray_rows(table: DataTable, name: str) -> np.ndarray:
    """Return a flag for each row that lacks a column by accident, and not as its whole level does.

    A factor is taken as the cause if its levels of several rows hold most of the gaps.
    """
    missing = table.column(name).missing
    if not missing.any():
        return missing

    strays = missing
    for factor in table.columns():
        if factor.labels is None and np.any(factor.values % 1 > 0):
            continue

        # A row with no label is in no level.
        level_has_values = np.isin(factor.values, factor.values[~missing])
        in_empty_level = missing & ~factor.missing & ~level_has_values
        _, level_sizes = np.unique(factor.values[in_empty_level], return_counts=True)
        explains_most = 2 * level_sizes[level_sizes > 1].sum() > missing.sum()

        unexplained = missing & ~in_empty_level
        if explains_most and unexplained.sum() < strays.sum():
            strays = unexplained
    return strays
