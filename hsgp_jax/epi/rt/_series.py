"""One series of counts for each region, checked."""

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import take, warn, whole_number
from ...tables._table import Table
from .._calendar import Calendar, first_duplicate, read_counts, read_days
from .._counts import Counts

MIN_DAYS = 3


@dataclass(frozen=True)
class Series:
    """Each count totals the `lengths` days up to `ends`, which are counted from `first`."""

    first: int
    days: int
    ends: np.ndarray
    lengths: np.ndarray
    counts: np.ndarray  # of local cases
    imported: np.ndarray | None

    @property
    def reported(self) -> np.ndarray:
        return self.counts if self.imported is None else self.counts + self.imported

    @property
    def daily(self) -> np.ndarray:
        return self.counts / self.lengths

    def as_counts(self, seen: bool = True) -> Counts:
        """The series as `Counts` whose cells are the days."""
        owners = np.repeat(np.arange(len(self.ends)), self.lengths)
        days = np.arange(len(owners)) + (self.ends + 1 - np.cumsum(self.lengths))[owners]
        return replace(
            Counts.of(self.counts, owners, days), seen=np.full(len(self.ends), 1.0 * seen)
        )

    @property
    def filled(self) -> np.ndarray:
        """The mean count of each day that was observed."""
        return np.repeat(self.daily, self.lengths)


def _since_last(days: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The days since the last report.

    The first spans as many as the report a week later, or else the next; or all the rows up to it,
    if that gives it a daily rate more like the next one's.
    """
    lengths, rows = np.ones(len(days), int), np.flatnonzero(counts > 0)
    rows = rows[np.argsort(days[rows])]
    if len(rows) > 1:
        lengths[rows[1:]], (first, second) = np.diff(days[rows]), rows[:2]
        usual = lengths[rows[1 + np.argmax(days[rows[1:]] == days[first] + 7)]]
        spans = np.array([usual, max(usual, days[first] - days.min() + 1)])
        ratios = counts[first] / spans / (counts[second] / lengths[second])
        lengths[first] = spans[np.argmin(np.abs(np.log(ratios)))]
    return lengths


def _imported(table: Table, name: str, counts: np.ndarray) -> np.ndarray:
    imported = read_counts(column := table.column(name))
    if (absent := np.isnan(imported) & ~np.isnan(counts) & (counts != 0)).any():
        column.fail(absent, "it is needed wherever there are cases. Write 0 if none was imported.")
    if (imported > counts).any():
        column.fail(
            imported > counts,
            "that is more than all the cases, of which the imported ones are a part. Give the sum "
            "of local and imported cases as confirm.",
        )
    return np.nan_to_num(imported)


def _lengths(table: Table, days: np.ndarray, total_days: int | str | None) -> np.ndarray:
    if isinstance(total_days, str):
        column = table.column(total_days)
        lengths = read_counts(column)
        if not np.all(lengths >= 1):
            column.fail(~(lengths >= 1), "each count must cover at least one day.")
        return lengths.astype(int)
    if total_days is not None:
        return np.full(len(days), whole_number(total_days, "total_days"))
    gaps = np.diff(np.sort(days))
    # Two rows with one day between them are more likely a gap than a rhythm.
    if len(gaps) < 2 or gaps.min() == 1:
        return np.ones(len(days), int)
    if np.any(gaps % gaps.min()):
        raise ValueError(
            "No two dates are consecutive, so each count may be one day's or a total. Pass "
            "total_days=1 for single days, or the name of a column with the days that each covers."
        )
    warn(
        f"The dates are {gaps.min()} days apart, so each count is taken as the total of the "
        f"{gaps.min()} days up to its date. Pass total_days= to say so, or total_days=1 for "
        "single days."
    )
    return np.full(len(days), gaps.min())


def read_series(
    table: Table,
    calendar: Calendar,
    confirm: str,
    total_days: int | str | None,
    imported: str | None,
) -> Series:
    column = table.column(calendar.date)
    days, counts = read_days(column), read_counts(table.column(confirm))
    column.require()
    days = days.astype(int)
    if pair := first_duplicate(days):
        raise ValueError(
            f"The date {calendar.show(days[pair[0]])} is in rows {column.rows[pair[0]]} and "
            f"{column.rows[pair[1]]}. Add its counts up, or pass by= if they are different regions."
        )
    imports = None if imported is None else _imported(table, imported, counts)
    if isinstance(total_days, str) and total_days == "since_last" and total_days not in table:
        counts = np.where(counts > 0, counts, np.nan)
        lengths = _since_last(days, counts)
    else:
        lengths = _lengths(table, days, total_days)
    first, seen = int((days - lengths).min() + 1), np.flatnonzero(~np.isnan(counts))
    calendar.require_span(first, days.max())
    seen = seen[np.argsort(days[seen])]
    if (overlap := np.diff(days[seen]) < lengths[seen][1:]).any():
        row = seen[1:][overlap.argmax()]
        raise ValueError(
            f"The {lengths[row]} days up to {calendar.show(days[row])} (row {column.rows[row]}) "
            "overlap the count before. Check total_days."
        )
    span = int(days.max() - first + 1)
    if len(seen) < 2 or span < MIN_DAYS:
        raise ValueError(
            f"Too few days: {len(seen)} counts over {span} days. R needs at least 2 counts over "
            f"{MIN_DAYS} days, and two weeks to say much."
        )
    local = counts if imports is None else counts - imports
    return Series(first, span, *take((days - first, lengths, local, imports), seen))
