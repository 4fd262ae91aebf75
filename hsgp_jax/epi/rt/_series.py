"""One series of counts for each region, checked."""

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import take
from ...reporting._warnings import warn
from ...tables._table import Table
from .._calendar import Calendar, first_duplicate, read_counts, read_days, require_no_stray
from .._counts import Counts
from .._limits import MOST_DAYS, within_limit
from ._cumulative import differenced, require_not_cumulative

MIN_DAYS = 3
# A lone date this many days from all the others is refused.
_STRAY_DAYS = 14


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

    @property
    def spans(self) -> np.ndarray:
        """The days from the count before to each count."""
        return np.diff(self.ends, prepend=self.ends[0] - self.lengths[0])

    def without(self, numbers: np.ndarray) -> "Series":
        """With these counts unobserved."""
        kept = np.setdiff1d(np.arange(len(self.ends)), numbers)
        fields = self.ends, self.lengths, self.counts, self.imported
        return Series(self.first, self.days, *take(fields, kept))

    def since(self, number: int) -> "Series":
        """From the first day of this count on."""
        later = self.without(np.arange(number))
        skipped = int(later.ends[0] - later.lengths[0] + 1)
        return replace(
            later, first=self.first + skipped, days=self.days - skipped, ends=later.ends - skipped
        )

    def spanning_gaps(self) -> "Series":
        """With each count as the total since the one before."""
        return replace(self, lengths=self.spans)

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
    lengths = np.ones(len(days), int)
    rows = np.flatnonzero(counts > 0)
    rows = rows[np.argsort(days[rows])]
    if len(rows) > 1:
        lengths[rows[1:]] = np.diff(days[rows])
        (first, second) = rows[:2]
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


def _step_before_short_end(gaps: np.ndarray) -> int | None:
    """The spacing of dates that keep a rhythm, but for a last one that comes early."""
    if len(gaps) < 4 or gaps[-1] >= gaps[:-1].min():
        return None
    step = int(gaps[:-1].min())
    return None if np.any(gaps[:-1] % step) else step


def _lengths(table: Table, days: np.ndarray, total_days: int | str | None) -> np.ndarray:
    if isinstance(total_days, str):
        column = table.column(total_days)
        lengths = read_counts(column)
        if not np.all(lengths >= 1):
            column.fail(~(lengths >= 1), "each count must cover at least one day.")
        return lengths.astype(int)
    gaps = np.diff(np.sort(days))
    step = _step_before_short_end(gaps)
    if step is not None and total_days in (None, step):
        warn(
            f"The last date is {gaps[-1]} days after the one before, and the others are {step} "
            "apart, so each count is taken as the total since the last. Pass total_days= as a "
            "column to say otherwise."
        )
        return np.where(days == days.max(), gaps[-1], step)
    if total_days is not None:
        return np.full(len(days), within_limit(total_days, "total_days", 1, MOST_DAYS))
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
    form: str | None,
) -> Series:
    """The series of a table whose counts have this `form`, if the caller has said which."""
    column = table.column(calendar.date)
    days = read_days(column)
    counts = read_counts(table.column(confirm))
    column.require()
    for side in (-1, 1):
        otherwise = "add the dates between, with missing counts"
        require_no_stray(column, days, side, _STRAY_DAYS, otherwise)
    days = days.astype(int)
    if column.spans is not None:
        # A period's total runs to its end.
        days = days + np.ceil(column.spans).astype(int) - 1
    if pair := first_duplicate(days):
        raise ValueError(
            f"The date {calendar.show(days[pair[0]])} is in rows {column.rows[pair[0]]} and "
            f"{column.rows[pair[1]]}. Add its counts up, or pass by= if they are different regions."
        )
    imports = None if imported is None else _imported(table, imported, counts)
    order = np.argsort(days)
    if form is None:
        require_not_cumulative(table.column(confirm), counts, order)
    if form == "cumulative":
        known = np.where(np.isnan(counts), 0.0, 1.0)
        lengths = _since_last(days, known)
        if imports is not None:
            imports = differenced(table.column(str(imported)), imports + 0 * counts, order)
        counts = differenced(table.column(confirm), counts, order)
    elif isinstance(total_days, str) and total_days == "since_last" and total_days not in table:
        counts = np.where(counts > 0, counts, np.nan)
        lengths = _since_last(days, counts)
    elif column.spans is not None and total_days is None:
        lengths = np.ceil(column.spans).astype(int)
    else:
        lengths = _lengths(table, days, total_days)
    first = int((days - lengths).min() + 1)
    seen = np.flatnonzero(~np.isnan(counts))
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
