"""Days, groups and counts from a table, and tables of results."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._arrays import Numeric, Values
from ..inference._fit import tails
from ..tables._column import TIMES, Column
from ..tables._read import read_column
from ..tables._table import Table, make_table
from ._limits import MOST_DAYS

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
# One interval's probability; or several, whose columns are then "lower_50" and so on.
Levels: TypeAlias = float | Sequence[float]
_RESULTS = r"mean|median|delay|probability_above_1|(doubl|halv)ing_time|(lower|upper)(_[\d.]+)?"
# Spreadsheets count days from the end of 1899, which puts the years 1968 to 2119 in this range.
_SERIALS = 25_000, 80_000
# Dates are stray if they are this few, and a stretch as long as their gap holds this many times
# their rows.
_FEW_DATES = 2
_OUTNUMBERED = 10


def weekday(day: Any) -> Numeric:
    """0 for Monday. Day 0, 1970-01-01, was a Thursday."""
    return (day + 3) % 7


def read_days(column: Column) -> np.ndarray:
    """Whole days, by the local clock; NaN where missing. Day numbers will do in place of dates."""
    values = column.numbers("and holds no dates. Use ISO dates (2021-04-03) or real ones.")
    if column.kind in TIMES:
        return np.floor(values if column.local is None else column.local)
    # Larger numbers are spreadsheet serials, yyyymmdd or timestamps, and would be misread.
    serial = (values > _SERIALS[0]) & (values < _SERIALS[1])
    if serial.any():
        column.fail(
            serial,
            "that looks like a spreadsheet's serial date. If it is, convert it with "
            'pd.to_datetime(column, unit="D", origin="1899-12-30").',
        )
    bad = (values % 1 > 0) | (np.abs(values) > _SERIALS[0])
    if bad.any():
        column.fail(
            bad,
            "that is neither a date nor a day number. Convert it with pd.to_datetime(column, "
            "format=...) or unit=.",
        )
    return values


def _stray_at_end(days: np.ndarray, least_gap: int) -> tuple[np.ndarray, int] | None:
    """Flags for a few rows that lie far after all the others, and the days between."""
    distinct = np.unique(days[~np.isnan(days)])
    gaps = np.diff(distinct)
    for count in range(min(_FEW_DATES, len(gaps) - 1), 0, -1):
        gap = gaps[-count]
        last = distinct[-count - 1]
        beyond = days > last
        before = (days > last - gap) & (days <= last)
        usual = np.quantile(gaps[:-count], 0.95)
        if gap >= max(least_gap, 3 * usual) and before.sum() >= _OUTNUMBERED * beyond.sum():
            return beyond, int(gap)
    return None


def require_no_stray(
    column: Column, days: np.ndarray, side: int, least_gap: int, otherwise: str
) -> None:
    """Refuse a date that lies far after the rest, for a `side` of 1, or far before, for -1."""
    stray = _stray_at_end(side * days, least_gap)
    if stray is not None:
        rows, gap = stray
        column.fail(
            rows,
            f"that is at least {gap:,} days {'after' if side > 0 else 'before'} the other dates, "
            f"so it may be mistyped. Mend or drop the row; or, if it is right, {otherwise}.",
        )


def read_counts(column: Column, signed: bool = False) -> np.ndarray:
    counts = column.numbers("so it cannot hold counts.")
    if not signed and (counts < 0).any():
        column.fail(
            counts < 0,
            "a count cannot be negative. Take a correction off the days it concerns, or mark it "
            "missing.",
        )
    if (counts % 1 > 0).any():
        column.fail(
            counts % 1 > 0,
            "a count must be a whole number. If the dot separates thousands, pass thousands= to "
            "the reader.",
        )
    return counts


def has_lull(daily: np.ndarray) -> bool:
    """Whether any series of (..., days) counts goes ten days with hardly a case.

    Its rate is then bounded from above only, and no Gaussian follows that.
    """
    windows = sliding_window_view(daily, min(10, daily.shape[-1]), axis=-1)
    return bool(np.any(windows.sum(axis=-1) <= 2))


def without_blank_rows(table: Table, names: list[str]) -> Table:
    blank = np.all([table.column(name).missing for name in names], axis=0)
    if blank.all():
        raise ValueError(f"The columns {names} are empty in every row.")
    return table.take(np.flatnonzero(~blank))


def read_groups(table: Table, by: str | None) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    if by is None:
        return np.zeros(len(table), int), (None,)
    if not isinstance(by, str):
        raise TypeError(f"by must name one column, got {by!r}. Join several into one first.")
    if re.fullmatch(_RESULTS, by):
        raise ValueError(f"The tables of results have a column {by!r} too. Rename yours.")
    table.column(by).require()
    return table.column(by).levels()


def first_duplicate(*keys: np.ndarray) -> tuple[int, int] | None:
    order = np.lexsort(keys)
    same = np.all([key[order][1:] == key[order][:-1] for key in keys], axis=0)
    return (int(order[same.argmax()]), int(order[same.argmax() + 1])) if same.any() else None


@dataclass(frozen=True)
class Calendar:
    """How the user's table spelled things, so that results can be spelled alike."""

    kind: str
    date: str
    dated: bool
    by: str | None

    def dates(self, days: Values) -> np.ndarray:
        return np.asarray(days).astype(np.int64).astype("datetime64[D]" if self.dated else np.int64)

    def show(self, days: Any) -> str:
        days = np.atleast_1d(days)
        return ", ".join(map(str, self.dates(days[:4]))) + f" and {len(days) - 4} more" * (
            len(days) > 4
        )

    def show_runs(self, days: np.ndarray, step: int = 1) -> str:
        """Like `show`, with dates that follow each other as "first to last"."""
        days = np.unique(days)
        runs = np.split(days, np.flatnonzero(np.diff(days) > step) + 1)
        shown = [
            " to ".join(map(str, self.dates(np.unique(run[[0, -1]])))) for run in runs if len(run)
        ]
        return ", ".join(shown[-4:]) + " and earlier dates" * (len(shown) > 4)

    def read(self, given: object, name: str, order: str | None) -> np.ndarray:
        """The days of an argument that holds one date or several."""
        lone = isinstance(given, str) or getattr(given, "ndim", None) == 0
        if not (values := list(given) if isinstance(given, Iterable) and not lone else [given]):
            return np.zeros(0, int)
        column = read_column(name, values, order)
        days = np.array([np.nan]) if set(map(str, values)) & set(WEEKDAYS) else read_days(column)
        if np.isnan(days).any() or column.kind.endswith("time") != self.dated:
            raise ValueError(
                f"{name} must be a {'date' if self.dated else 'day number'} like the table's, got "
                f"{given!r}."
            )
        return days.astype(int)

    def require_span(self, first: float, last: float) -> None:
        if last - first > MOST_DAYS:
            raise ValueError(
                f"The dates run from {self.show(first)} to {self.show(last)}, more than the limit "
                f"of {MOST_DAYS} days. Look for a mistyped date, or fit a shorter stretch."
            )

    def columns(
        self, days: np.ndarray, group: Any, draws: np.ndarray, level: Levels, **more: np.ndarray
    ) -> dict[str, np.ndarray]:
        """One row for each of `days`, from (draws, days)."""
        if not np.size(level):
            raise ValueError("level is empty. Give one, such as 0.9, or several.")
        shares = {"median": 0.5}
        for each in np.ravel(level).tolist():
            suffix = f"_{100 * each:g}" if np.ndim(level) else ""
            shares |= dict(zip((f"lower{suffix}", f"upper{suffix}"), tails(each), strict=True))
        quantiles = np.quantile(np.sort(draws.T), list(shares.values()), axis=1)
        keys = {self.date: self.dates(days)} | (
            {self.by: np.array([group] * len(days))} if self.by else {}
        )
        return (
            keys | more | {"mean": draws.mean(axis=0)} | dict(zip(shares, quantiles, strict=True))
        )

    def table(self, parts: list[dict[str, np.ndarray]]) -> Any:
        return make_table(
            self.kind, {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        )
