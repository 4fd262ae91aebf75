"""From one region's rows to its series of counts, with the refusals of ambiguous tables."""

import numpy as np

from ...reporting._warnings import DataWarning, warn
from ...tables._column import Column
from ...tables._table import DataTable
from .._calendar import Calendar
from .._columns import (
    MIN_GAPS_OF_STEP,
    MIN_REGULAR_DATES,
    end_gaps,
    first_duplicate,
    read_counts,
    read_days,
    require_in_sequence,
    require_no_lone_date,
    require_on_step,
)
from .._limits import MAX_SPAN_DAYS, within_limit
from ._cumulative import check_not_cumulative, differenced
from ._series import CountSeries

# In a table with no rhythm, a shorter gap than this may be one generation of cases.
_LONE_DATE_GAP_DAYS = 14
# A table has a rhythm if this share of its dates comes again a week later: all but for holidays.
_RHYTHMIC_SHARE = 0.9
# Holidays can lengthen a gap in a rhythm, but seldom by this many days.
_HOLIDAY_DAYS = 7
_FILL_THE_GAP = "add the dates between, with missing counts"


def _has_rhythm(days: np.ndarray) -> bool:
    """Whether the dates repeat from week to week, as daily, weekday and weekly reports do."""
    early = days[days + 7 <= days.max()]
    if len(early) < MIN_REGULAR_DATES:
        return False
    return bool(np.isin(early + 7, days).mean() >= _RHYTHMIC_SHARE)


def _check_rhythm_at_ends(column: Column, days: np.ndarray, counts: np.ndarray) -> None:
    """Refuse a first or last count that lies far off the table's rhythm, or warn of a near one."""
    for side in ("before", "after"):
        for gap in end_gaps(days, side):
            is_one_count = gap.rows.sum() == 1 and not np.isnan(counts[gap.rows]).any()
            others = np.sort(days[~gap.rows])
            is_unusual = gap.days > max(2 * gap.usual_days, np.diff(others).max())
            if not (is_one_count and is_unusual and _has_rhythm(others)):
                continue

            if gap.days > 3 * gap.usual_days and gap.days >= gap.usual_days + _HOLIDAY_DAYS:
                column.fail(gap.rows, gap.problem(_FILL_THE_GAP))
            row = column.rows[gap.rows][0]
            warn(
                DataWarning(
                    f"Column {column.name!r} breaks its rhythm in row {row}: "
                    f"{gap.problem(_FILL_THE_GAP)}"
                )
            )


def _lengths_since_last(days: np.ndarray, is_report: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the days since the last report, for each row that `is_report`; 1 for the others.

    The first report spans as many days as the one a week later, or else the next. It spans all the
    rows up to it instead, if that gives it a daily rate more like the next report's.
    """
    lengths = np.ones(len(days), int)
    reports = np.flatnonzero(is_report)
    reports = reports[np.argsort(days[reports])]
    if len(reports) < 2:
        return lengths

    first = reports[0]
    later = reports[1:]
    lengths[later] = np.diff(days[reports])

    # With no report a week later, argmax gives the next one.
    usual = lengths[later[np.argmax(days[later] == days[first] + 7)]]
    all_rows = days[first] - days.min() + 1
    candidates = np.array([usual, max(usual, all_rows)])

    next_rate = counts[later[0]] / lengths[later[0]]
    mismatch = np.abs(np.log(counts[first] / candidates / next_rate))
    lengths[first] = candidates[np.argmin(mismatch)]
    return lengths


def _lengths_from_column(column: Column) -> np.ndarray:
    lengths = read_counts(column)
    is_valid = lengths >= 1
    if not is_valid.all():
        column.fail(~is_valid, "each count must cover at least one day.")
    return lengths.astype(int)


def _step_before_short_end(gaps: np.ndarray) -> int | None:
    """Return the spacing of dates that keep a step, but for a last one that comes early."""
    if len(gaps) < MIN_GAPS_OF_STEP:
        return None

    step = int(gaps[:-1].min())
    if gaps[-1] < step and not np.any(gaps[:-1] % step):
        return step
    return None


def _lengths_from_dates(
    column: Column, days: np.ndarray, has_count: np.ndarray, total_days: int | None
) -> np.ndarray:
    """Return the days that each count totals, from the spacing of the dates or `total_days`."""
    gaps = np.diff(np.sort(days))

    # Weekly totals may stand in a daily table whose other rows are blank.
    count_gaps = np.diff(np.sort(days[has_count]))
    if len(count_gaps) >= MIN_GAPS_OF_STEP and np.gcd.reduce(count_gaps) == count_gaps.min() > 1:
        gaps = count_gaps

    step = _step_before_short_end(gaps)
    if step is not None and total_days in (None, step):
        warn(
            DataWarning(
                f"The last date is {gaps[-1]} days after the one before, and the others are {step} "
                "apart, so each count is taken as the total since the last. Pass total_days= as a "
                "column to say otherwise."
            )
        )
        return np.where(days == days.max(), gaps[-1], step)

    as_column = "pass total_days= as a column with the days that each count covers"
    if total_days is not None:
        length = within_limit(total_days, "total_days", 1, MAX_SPAN_DAYS)
        if np.any(gaps < length):
            require_on_step(column, days, as_column)
        return np.full(len(days), length)

    require_on_step(column, days, f"{as_column}, or total_days=1 for single days")

    # Two rows with one day between them are more likely a gap than a step.
    if len(gaps) < 2 or gaps.min() == 1:
        return np.ones(len(days), int)

    step = gaps.min()
    if np.any(gaps % step):
        raise ValueError(
            "No two dates are consecutive, so each count may be one day's or a total. Pass "
            "total_days=1 for single days, or the name of a column with the days that each covers."
        )
    warn(
        DataWarning(
            f"The dates are {step} days apart, so each count is taken as the total of the "
            f"{step} days up to its date. Pass total_days= to say so, or total_days=1 for "
            "single days."
        )
    )
    return np.full(len(days), step)


def _read_imported(column: Column, counts: np.ndarray) -> np.ndarray:
    imported = read_counts(column)

    is_lacking = np.isnan(imported) & (counts > 0)
    if is_lacking.any():
        column.fail(
            is_lacking, "it is needed wherever there are cases. Write 0 if none was imported."
        )

    is_too_many = imported > counts
    if is_too_many.any():
        column.fail(
            is_too_many,
            "that is more than all the cases, of which the imported ones are a part. Give the sum "
            "of local and imported cases as confirm.",
        )
    return np.nan_to_num(imported)


def _checked_last_days(column: Column, days: np.ndarray, calendar: Calendar) -> np.ndarray:
    """Return the last day of each row's date or period, unless one is missing, lone or repeated."""
    column.require()
    for side in ("before", "after"):
        require_no_lone_date(column, days, side, _LONE_DATE_GAP_DAYS, _FILL_THE_GAP)
    require_in_sequence(column, days, _LONE_DATE_GAP_DAYS, f"sort the table and {_FILL_THE_GAP}")

    days = days.astype(int)
    if column.spans is not None:
        days = days + np.ceil(column.spans).astype(int) - 1

    duplicate = first_duplicate(days)
    if duplicate is not None:
        first, second = duplicate
        raise ValueError(
            f"The date {calendar.show(days[first])} is in rows {column.rows[first]} and "
            f"{column.rows[second]}. Add its counts up, or pass by= if they are different regions."
        )
    return days


def read_series(
    table: DataTable,
    calendar: Calendar,
    *,
    confirm: str,
    total_days: int | str | None,
    imported: str | None,
    form: str | None,
) -> CountSeries:
    """Read one region's rows. `form` is the `counts` of `estimate_rt`; the rest are as there."""
    date_column = table.column(calendar.date)
    count_column = table.column(confirm)
    days = read_days(date_column)
    counts = read_counts(count_column)
    days = _checked_last_days(date_column, days, calendar)
    order = np.argsort(days)

    # A caller who gives each count its own length expects the rhythm to change.
    if not isinstance(total_days, str):
        _check_rhythm_at_ends(date_column, days, counts)

    imports = None
    if imported is not None:
        imports = _read_imported(table.column(imported), counts)
    if form is None:
        check_not_cumulative(count_column, counts, order)

    if form == "cumulative":
        is_known = ~np.isnan(counts)
        lengths = _lengths_since_last(days, is_known, np.ones(len(days)))
        if imported is not None and imports is not None:
            totals = np.where(is_known, imports, np.nan)
            imports = differenced(table.column(imported), totals, order)
        counts = differenced(count_column, counts, order)
    elif isinstance(total_days, str):
        if total_days == "since_last" and total_days not in table:
            counts = np.where(counts > 0, counts, np.nan)
            lengths = _lengths_since_last(days, counts > 0, counts)
        else:
            lengths = _lengths_from_column(table.column(total_days))
    elif total_days is None and date_column.spans is not None:
        lengths = np.ceil(date_column.spans).astype(int)
    else:
        has_count = ~np.isnan(counts)
        lengths = _lengths_from_dates(date_column, days, has_count, total_days)
        if np.diff(days[order]).min(initial=1) < lengths.max():
            # Blank rows within the periods of totals stand for their own day alone.
            lengths = np.where(has_count, lengths, 1)

    first = int((days - lengths).min() + 1)
    calendar.require_span(first, days.max())
    span = int(days.max() - first + 1)
    observed = order[~np.isnan(counts[order])]

    overlaps = np.diff(days[observed]) < lengths[observed[1:]]
    if overlaps.any():
        row = observed[1 + overlaps.argmax()]
        raise ValueError(
            f"The {lengths[row]} days up to {calendar.show(days[row])} (row "
            f"{date_column.rows[row]}) overlap the count before. Check total_days."
        )
    # The process needs two increments of log R to have a domain.
    min_days = 3
    if len(observed) < 2 or span < min_days:
        raise ValueError(
            f"Too few days: {len(observed)} counts over {span} days. R needs at least 2 counts "
            f"over {min_days} days, and two weeks to say much."
        )

    local = counts if imports is None else counts - imports
    return CountSeries(first, span, days - first, lengths, local, imports).only(observed)
