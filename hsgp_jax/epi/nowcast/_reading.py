"""From reports as people hold them to the reporting triangle.

The rows are checked and placed on a grid of groups, dates and delays. Whatever their form, they
then become running totals along the delays, with NaN where a total is unknown. Revisions and
closures are applied to those totals, and their differences are the triangle's counts.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ..._arrays import Values
from ..._memory import require_memory
from ...reporting._warnings import DataWarning, warn
from ...tables._table import DataTable
from ...tables._totals import require_no_total_group
from .._calendar import Calendar
from .._columns import (
    first_duplicate,
    read_counts,
    read_days,
    read_groups,
    require_no_lone_date,
    require_on_step,
)
from ._closures import check_closures, is_closed, read_closed, totals_when_open, undated_when_open
from ._steps import ReportSteps, unfinished_step
from ._triangle import ReportingTriangle, is_known_later

# An outbreak's first case may truly come some weeks before the rest.
_LONE_REFERENCE_GAP_DAYS = 60
# If falls take back more than this share of the totals, they are daily counts and not revisions.
_MAX_REVISED_SHARE = 0.3
# Increments tail off with the delay. If they rise this often and hardly ever fall, they are totals.
_CUMULATIVE_RISES = 30
_CUMULATIVE_FALL_SHARE = 0.02


class _ReportRows(NamedTuple):
    """The table's columns. A missing reference date or value is NaN."""

    group: np.ndarray
    reference: np.ndarray
    report: np.ndarray
    value: np.ndarray

    @property
    def is_dated(self) -> np.ndarray:
        return ~np.isnan(self.reference)


class _ReportGrid(NamedTuple):
    """The dated rows by group, date and delay. It reaches the table's longest delay."""

    values: np.ndarray  # (groups, dates, delays)
    has_row: np.ndarray  # (groups, dates, delays)
    days: np.ndarray  # (dates,)
    report_dates: np.ndarray  # (dates, delays)


def _read_rows(
    table: DataTable, calendar: Calendar, report_date: str, confirm: str, form: str
) -> tuple[_ReportRows, tuple[Hashable, ...]]:
    """Return the checked rows, and the labels of their groups."""
    reference_column = table.column(calendar.date)
    report_column = table.column(report_date)
    reference = read_days(reference_column)
    report = read_days(report_column)
    report_column.require()
    group, labels = read_groups(table, calendar.by)

    if form == "linelist":
        value = np.ones(len(report))
    else:
        value = read_counts(table.column(confirm), signed=form == "increments")
    if np.isnan(value).all():
        raise ValueError(f"Column {confirm!r} is missing in every row, so there is nothing to fit.")

    is_early = report < reference
    if is_early.any():
        raise ValueError(
            "The report date is before the reference date in rows "
            f"{report_column.rows[is_early][:5].tolist()}, first "
            f"{calendar.show(report[is_early][0])} against "
            f"{calendar.show(reference[is_early][0])}. Mend or drop them."
        )

    if form != "linelist":
        duplicate = first_duplicate(group, np.nan_to_num(reference, nan=-1e9), report)
        if duplicate is not None:
            first, second = report_column.rows[list(duplicate)]
            raise ValueError(
                f"Rows {first} and {second} have the same reference and report dates. Pass by= if "
                'they are different groups, counts="linelist" if each row is a case, or drop one.'
            )

    require_no_lone_date(
        reference_column, reference, "before", _LONE_REFERENCE_GAP_DAYS, "drop it all the same"
    )
    return _ReportRows(group, reference, report, value), labels


def _require_rows_on_step(
    table: DataTable, rows: _ReportRows, calendar: Calendar, report_date: str, now: int
) -> None:
    """Refuse a lone row off the step of a weekly table, which would make all of it daily."""
    # The last report may come early, which `_with_whole_last_step` allows for.
    is_earlier = rows.report < min(now, rows.report.max())
    reference = np.where(is_earlier, rows.reference, np.nan)
    report = np.where(is_earlier, rows.report, np.nan)
    require_on_step(table.column(calendar.date), reference, "give it the date of its period")

    # Daily reference dates have a daily grid, on which any report date is right.
    dates = np.unique(reference[~np.isnan(reference)]).astype(int)
    if np.gcd.reduce(np.diff(dates)) > 1:
        require_on_step(table.column(report_date), report, "give it the date of the next report")


def _with_whole_last_step(
    rows: _ReportRows, now: int, calendar: Calendar
) -> tuple[_ReportRows, int, int]:
    """Move a last report that came early to the end of its step.

    It holds an unknown share of its step's reports, so it is not used, but its dates are predicted.

    Returns:
        The rows, `now` moved likewise, and the last day whose reports are used.
    """
    is_reported = rows.report <= now
    step = unfinished_step(rows.reference[is_reported], rows.report[is_reported])
    if step is None:
        return rows, now, now

    last_whole, early = np.unique(rows.report[is_reported])[-2:]
    warn(
        DataWarning(
            f"The last report, of {calendar.show(early)}, holds only {early - last_whole:.0f} of a "
            f"step's {step} days, so it is left out. The nowcast is as of "
            f"{calendar.show(last_whole)}."
        )
    )

    due = last_whole + step
    reference = rows.reference
    if (early - np.nanmin(reference)) % step:
        reference = np.where(reference == early, due, reference)
    report = np.where(is_reported, rows.report, np.inf)
    report = np.where(rows.report == early, due, report)
    return rows._replace(reference=reference, report=report), int(due), int(last_whole)


def _date_count(
    rows: _ReportRows,
    steps: ReportSteps,
    now: int,
    max_delay: int,
    is_ongoing: bool,
    calendar: Calendar,
) -> int:
    """Return the number of reference dates. Those of an ongoing table run up to `now`."""
    last_date = np.nanmax(rows.reference)
    last_report = rows.report.max()

    # Reports that go on long after the last date show that the table was cut there.
    was_cut = now <= last_report and now - last_date > max_delay + steps.size - 1
    if is_ongoing and not was_cut:
        last_date = now
    calendar.require_span(steps.first, now)

    if now - last_report > max(last_report - steps.first, 2 * max_delay):
        warn(
            DataWarning(
                f"Nothing was reported from {calendar.show(last_report)} to as_of, "
                f"{calendar.show(now)}, so those counts are zero. If the table is older than that, "
                "give an earlier date."
            )
        )

    last_date = min(last_date, now - steps.first_lag)
    return int(last_date - steps.first) // steps.size + 1


def _place_rows(
    rows: _ReportRows, is_used: np.ndarray, steps: ReportSteps, least_shape: tuple[int, int, int]
) -> _ReportGrid:
    dates, delays = steps.place(rows.reference[is_used], rows.report[is_used])
    group_count, date_count, delay_count = least_shape
    shape = (group_count, date_count, max(delay_count, int(delays.max()) + 1))
    # Reading holds about ten float64 arrays of the grid's size.
    bytes_per_cell = 80
    require_memory(
        bytes_per_cell * np.prod(shape, dtype=float),
        f"A table of {shape} groups, dates and delays",
        "Fit a shorter stretch of dates.",
    )

    cells = (rows.group[is_used], dates, delays)
    values = np.zeros(shape)
    np.add.at(values, cells, rows.value[is_used])
    has_row = np.zeros(shape, bool)
    has_row[cells] = True

    days = steps.days(date_count)
    return _ReportGrid(values, has_row, days, days[:, None] + steps.lags(shape[2]))


def _forward_filled(values: np.ndarray) -> np.ndarray:
    """Replace each NaN by the last value before it along the last axis, or by 0."""
    positions = np.where(np.isnan(values), 0, np.arange(values.shape[-1]))
    last_known = np.maximum.accumulate(positions, axis=-1)
    return np.nan_to_num(np.take_along_axis(values, last_known, axis=-1))


def _increments(totals: np.ndarray) -> np.ndarray:
    """Return what each known total adds to the last known one, and NaN for the others."""
    added = np.diff(_forward_filled(totals), axis=-1, prepend=0)
    return np.where(np.isnan(totals), np.nan, added)


def _totals_of_snapshots(
    grid: _ReportGrid, reports: np.ndarray, now: int, closed: np.ndarray, calendar: Calendar
) -> np.ndarray:
    """Return running totals from cumulative rows, which were issued on the days `reports`.

    An absent row repeats the total before it, unless its whole report or its whole date is absent.
    """
    is_past = grid.report_dates <= now
    has_no_row = np.asarray(~grid.has_row.any(axis=-1))
    could_have_row = (is_past & ~is_closed(grid.report_dates[None], closed)).any(axis=-1)

    is_lacking = (has_no_row & could_have_row).any(axis=0)
    if is_lacking.any():
        warn(
            DataWarning(
                f"There is no row for {calendar.show(grid.days[is_lacking])}, so that count is "
                "unknown and is predicted. Add zeros if it was zero."
            )
        )

    # What is absent after an unknown total is unknown too.
    repeats_unknown = _forward_filled(np.where(grid.has_row, np.isnan(grid.values), np.nan)) > 0
    is_issued = np.isin(grid.report_dates, reports) & is_past
    is_unknown = ~is_issued | has_no_row[..., None] | repeats_unknown

    totals = _forward_filled(np.where(grid.has_row, grid.values, np.nan))
    return np.where(is_unknown, np.nan, totals)


def _require_not_cumulative(grid: _ReportGrid) -> None:
    are_neighbors = grid.has_row[..., 1:] & grid.has_row[..., :-1]
    changes = np.diff(grid.values, axis=-1)[are_neighbors]
    if np.sum(changes > 0) > _CUMULATIVE_RISES and np.mean(changes < 0) < _CUMULATIVE_FALL_SHARE:
        raise ValueError(
            "The counts never fall as the delay grows, so they look cumulative. If they are, "
            'pass counts="cumulative".'
        )


def _without_revisions(
    totals: np.ndarray, is_cumulative: bool, days: np.ndarray, calendar: Calendar
) -> np.ndarray:
    """Take each downward revision off the totals before it."""
    highest_so_far = np.fmax.accumulate(totals, axis=-1)
    drops = np.nan_to_num(highest_so_far - totals)

    revised_away = drops.max(axis=-1).sum()
    is_mostly_revised = revised_away > _MAX_REVISED_SHARE * np.nansum(highest_so_far[..., -1])
    if is_cumulative and is_mostly_revised and np.sum(drops > 0) > 1:
        raise ValueError(
            "The counts often fall as the delay grows, so they look like daily counts, not "
            'cumulative ones. If they are, pass counts="increments".'
        )

    lowest_to_come = np.fmin.accumulate(totals[..., ::-1], axis=-1)[..., ::-1]
    revised = np.where(np.isnan(totals), np.nan, lowest_to_come)
    if (revised < 0).any():
        _, date, _ = np.argwhere(revised < 0)[0]
        raise ValueError(
            f"The increments for {calendar.show(days[date])} add up to less than zero. Check its "
            "corrections."
        )

    if drops.any():
        shown = calendar.show(days[drops.any(axis=(0, 2))])
        warn(
            DataWarning(
                f"The total for {shown} was revised downward. The revision is taken off the "
                "earlier reports."
            )
        )
    return revised


def _with_old_totals(totals: np.ndarray, delay_count: int) -> np.ndarray:
    """Give a date that is first seen after the last delay, as in a young archive, that total."""
    first_known = np.argmax(~np.isnan(totals), axis=-1)
    groups, dates = np.nonzero(first_known >= delay_count)

    totals = totals.copy()
    totals[groups, dates, delay_count - 1] = totals[groups, dates, first_known[groups, dates]]
    return totals


def _late_share(totals: np.ndarray, delay_count: int) -> float:
    """Return the share that comes after the modeled delays.

    It is a chain ladder's: the growth at each later delay is judged on the dates that show it.
    """
    late = slice(delay_count, None)
    previous = slice(delay_count - 1, -1)

    # What had come before a date's first known total may have been on time.
    is_known = ~np.isnan(totals)
    was_known = np.logical_or.accumulate(is_known, axis=-1)
    shows_growth = is_known_later(is_known)[..., late] & was_known[..., previous]

    filled = _forward_filled(totals)
    before = (filled[..., previous] * shows_growth).sum(axis=(0, 1))
    after = (filled[..., late] * shows_growth).sum(axis=(0, 1))
    has_counts = after > 0

    if np.any(has_counts & (before == 0)):
        # With nothing on time to scale by, what has come so far is all there is to go on.
        return float((after - before).sum() / filled[..., -1].sum())
    return float(1 - np.prod(before[has_counts] / after[has_counts]))


def _undated_counts(
    rows: _ReportRows, steps: ReportSteps, now: int, group_count: int, absent: float
) -> np.ndarray:
    """Return (groups, days) counts with no reference date. A day with no such row is `absent`."""
    is_used = ~rows.is_dated & (rows.report >= steps.first) & (rows.report <= now)
    cells = (rows.group[is_used], (rows.report[is_used] - steps.first).astype(int))

    undated = np.full((group_count, now - steps.first + 1), absent)
    undated[cells] = 0
    np.add.at(undated, cells, rows.value[is_used])
    return undated


def read_triangle(
    table: DataTable,
    calendar: Calendar,
    *,
    report_date: str,
    confirm: str,
    form: str,
    max_delay: int,
    as_of: Values,
    closed_dates: object,
) -> ReportingTriangle:
    """Read a table of reports. `form` is the `counts` of `nowcast`; the rest are as there."""
    rows, groups = _read_rows(table, calendar, report_date, confirm, form)
    is_cumulative = form == "cumulative"
    report_column = table.column(report_date)

    if as_of is None:
        # The last report sets today's date, so a mistyped one would add days with no reports.
        require_no_lone_date(report_column, rows.report, "after", 0, "pass as_of=")
        now = int(rows.report.max())
    else:
        now = int(calendar.read([as_of], "as_of", report_column.order)[0])
    closed = read_closed(closed_dates, groups, calendar, report_column.order)

    if not np.any(rows.is_dated & (rows.report <= now)):
        raise ValueError(
            f"No row with a reference date was reported by {calendar.show(now)}. Give a later "
            "as_of."
        )
    _require_rows_on_step(table, rows, calendar, report_date, now)
    rows, now, known_until = _with_whole_last_step(rows, now, calendar)
    is_reported = rows.report <= now
    is_used = is_reported & rows.is_dated
    steps = ReportSteps.of(rows.reference[is_used], rows.report[is_reported], calendar)

    # A snapshot that is absent is unknown, whereas absent increments are zeros.
    last_report = rows.report.max()
    overdue = np.arange(min(last_report, now) + steps.lag_size, now + 1, steps.lag_size)
    if is_cumulative and not is_closed(overdue[None], closed).all():
        raise ValueError(
            f"as_of is {calendar.show(now)}, but the last report is of "
            f"{calendar.show(last_report)}. Give an earlier date, or list the days since in "
            "closed=."
        )

    delay_count = steps.lag_count(max_delay)
    is_ongoing = as_of is not None and (not is_cumulative or len(overdue) > 0)
    date_count = _date_count(rows, steps, now, max_delay, is_ongoing, calendar)
    grid = _place_rows(rows, is_used, steps, (len(groups), date_count, delay_count))

    if is_cumulative:
        totals = _totals_of_snapshots(grid, rows.report[is_reported], now, closed, calendar)
    else:
        if np.isnan(grid.values).any():
            table.column(confirm).fail(
                np.isnan(rows.value) & is_used,
                "an increment cannot be missing. Write 0, or give cumulative counts, which may "
                "have gaps.",
            )
        if form == "increments":
            _require_not_cumulative(grid)
        totals = np.cumsum(grid.values, axis=-1)

    totals = np.where(grid.report_dates > known_until, np.nan, totals)
    totals = _without_revisions(totals, is_cumulative, grid.days, calendar)
    totals = _with_old_totals(totals, delay_count)
    if closed.size:
        check_closures(_increments(totals), grid.report_dates, closed, calendar)
        totals = totals_when_open(totals, grid.report_dates, closed, delay_count)

    counts = _increments(totals)
    group_of_cell = np.repeat(np.arange(len(groups)), counts[0].size)
    require_no_total_group(counts.ravel(), group_of_cell, groups, str(calendar.by))

    late_share = _late_share(totals, delay_count)
    if late_share:
        warn(
            DataWarning(
                f"{late_share:.1%} of the counts came more than max_delay={max_delay} days late. "
                "They are left out of the fit and of the nowcast."
            )
        )

    undated = _undated_counts(rows, steps, now, len(groups), np.nan if is_cumulative else 0.0)
    if (undated < 0).any():
        table.column(confirm).fail(
            is_reported & ~rows.is_dated & (rows.value < 0),
            "a count without a reference date cannot be negative.",
        )

    return ReportingTriangle(
        steps=steps,
        now=known_until,
        groups=groups,
        counts=counts[..., :delay_count],
        undated=undated_when_open(undated, steps, closed),
        late_share=late_share,
        closed=closed,
    )
