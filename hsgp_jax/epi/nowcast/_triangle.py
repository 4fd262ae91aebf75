"""From reports as people hold them to counts by group, reference date and delay."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import warn
from ..._memory import require_memory
from ...tables._read import read_column
from ...tables._table import Table
from .._calendar import Calendar, first_duplicate, read_counts, read_days, read_groups


@dataclass(frozen=True)
class Triangle:
    first: int
    now: int
    groups: tuple[Any, ...]
    # (groups, dates, delays): the count since the last known cell; NaN where none is known.
    counts: np.ndarray
    # (groups, report dates): counts without a reference date.
    undated: np.ndarray
    late_share: float

    @property
    def unseen(self) -> np.ndarray:
        """The cells after each date's last known one."""
        return np.cumsum(~np.isnan(self.counts)[..., ::-1], axis=-1)[..., ::-1] == 0

    @property
    def observed(self) -> np.ndarray:
        return np.nansum(self.counts, axis=-1)

    @property
    def days(self) -> np.ndarray:
        return self.first + np.arange(self.counts.shape[1])


def _revise(totals: np.ndarray, cumulative: bool, calendar: Calendar, first: int) -> np.ndarray:
    """Take each downward revision off the reports before it."""
    highest = np.fmax.accumulate(totals, axis=-1)
    lowest = np.where(
        np.isnan(totals), np.nan, np.fmin.accumulate(totals[..., ::-1], axis=-1)[..., ::-1]
    )
    drops = np.nan_to_num(highest - totals)
    if (
        cumulative
        and np.sum(drops > 0) > 1
        and drops.max(axis=-1).sum() > 0.3 * np.nansum(highest[..., -1])
    ):
        raise ValueError(
            "The counts often fall as the delay grows, so they look like daily counts, not "
            "cumulative "
            'ones. If they are, pass counts="increments".'
        )
    if (lowest < 0).any():
        day = first + np.argwhere(lowest < 0)[0, 1]
        raise ValueError(
            f"The increments for {calendar.show(day)} add up to less than zero. Check its "
            "corrections."
        )
    if drops.any():
        days = first + np.flatnonzero(drops.any(axis=(0, 2)))
        warn(
            f"The total for {calendar.show(days)} was revised downward. The revision is taken off "
            "the earlier reports."
        )
    return lowest


def _filled(values: np.ndarray) -> np.ndarray:
    """Each NaN replaced by the last value before it along the last axis, or 0."""
    last = np.maximum.accumulate(
        np.where(np.isnan(values), 0, np.arange(values.shape[-1])), axis=-1
    )
    return np.nan_to_num(np.take_along_axis(values, last, axis=-1))


def _as_of(as_of: Any, calendar: Calendar, order: str | None) -> int:
    column = read_column("as_of", [as_of], order)
    day = read_days(column)[0]
    if np.isnan(day) or column.kind.endswith("time") != calendar.dated:
        raise ValueError(
            f"as_of must be a {'date' if calendar.dated else 'day number'} like the table's, got "
            f"{as_of!r}."
        )
    return int(day)


def read_triangle(
    table: Table,
    calendar: Calendar,
    report_date: str,
    confirm: str,
    form: str,
    max_delay: int,
    as_of: Any,
) -> Triangle:
    reported = table.column(report_date)
    reference, report = read_days(table.column(calendar.date)), read_days(reported)
    reported.require()
    group, groups = read_groups(table, calendar.by)
    value = (
        np.ones(len(report))
        if form == "linelist"
        else read_counts(table.column(confirm), form == "increments")
    )
    if np.isnan(value).all():
        raise ValueError(f"Column {confirm!r} is missing in every row, so there is nothing to fit.")
    if (early := report < reference).any():
        raise ValueError(
            "The report date is before the reference date in rows "
            f"{reported.rows[early][:5].tolist()}, "
            f"first {calendar.show(report[early][0])} against "
            f"{calendar.show(reference[early][0])}. Mend or drop them."
        )
    if form != "linelist" and (
        pair := first_duplicate(group, np.nan_to_num(reference, nan=-1e9), report)
    ):
        raise ValueError(
            f"Rows {reported.rows[pair[0]]} and {reported.rows[pair[1]]} have the same reference "
            "and report "
            'dates. Pass by= if they are different groups, counts="linelist" if each row is a '
            "case, or drop one."
        )
    now = int(report.max()) if as_of is None else _as_of(as_of, calendar, reported.order)
    if now > report.max() + (0 if form == "cumulative" else max_delay):
        raise ValueError(
            f"as_of is {calendar.show(now)}, but the last report is of "
            f"{calendar.show(report.max())}. Give an earlier date."
        )
    keep, dated = report <= now, ~np.isnan(reference)
    if not (keep & dated).any():
        raise ValueError(
            f"No row with a reference date was reported by {calendar.show(now)}. Give a later "
            "as_of."
        )
    first, last = int(reference[keep & dated].min()), int(min(reference[dated].max(), now))
    if as_of is not None and form != "cumulative" and now - last <= max_delay:
        last = now
    calendar.require_span(first, now)

    rows = keep & dated
    at = group[rows], (reference[rows] - first).astype(int), (report - reference)[rows].astype(int)
    shape = len(groups), last - first + 1, max(max_delay, at[2].max()) + 1
    require_memory(
        80 * np.prod(shape, dtype=float),
        f"A table of {shape} groups, dates and delays",
        "Fit a shorter stretch of dates.",
    )
    cells, given = np.zeros(shape), np.zeros(shape, bool)
    np.add.at(cells, at, value[rows])
    given[at] = True
    when = first + np.arange(shape[1])[:, None] + np.arange(shape[2])
    unknown = np.isnan(cells) | (when > now)
    if form == "cumulative":
        # A row that is absent repeats the last total, unless its whole report or date is absent.
        absent = np.asarray(~given.any(axis=-1))
        unknown |= ~np.isin(when, report[keep]) | absent[..., None]
        if absent.any():
            warn(
                "There is no row for "
                f"{calendar.show(first + np.flatnonzero(absent.any(axis=0)))}, so that count is "
                "unknown and is predicted. Add zeros if it was zero."
            )
        totals = _filled(np.where(given, cells, np.nan))
        # What is absent after an unknown total is unknown too.
        unknown |= _filled(np.where(given, np.isnan(cells), np.nan)) > 0
    else:
        if np.isnan(cells).any():
            table.column(confirm).fail(
                np.isnan(value) & rows,
                "an increment cannot be missing. Write 0, or give cumulative counts, which may "
                "have gaps.",
            )
        totals, steps = (
            np.cumsum(cells, axis=-1),
            np.diff(cells, axis=-1)[given[..., 1:] & given[..., :-1]],
        )
        if form == "increments" and np.sum(steps > 0) > 30 and np.mean(steps < 0) < 0.02:
            raise ValueError(
                "The counts never fall as the delay grows, so they look cumulative. If they are, "
                'pass counts="cumulative".'
            )
    totals = _revise(np.where(unknown, np.nan, totals), form == "cumulative", calendar, first)
    counts = np.where(unknown, np.nan, np.diff(_filled(totals), axis=-1, prepend=0))
    late = float(np.nansum(counts[..., max_delay + 1 :]) / max(np.nansum(counts), 1))
    if late:
        warn(
            f"{late:.1%} of the counts came more than max_delay={max_delay} days late. They are "
            "left out of the fit and of the nowcast."
        )

    undated = np.full((len(groups), now - first + 1), np.nan if form == "cumulative" else 0.0)
    rows = keep & ~dated & (report >= first)
    index = group[rows], (report[rows] - first).astype(int)
    undated[index] = 0
    np.add.at(undated, index, value[rows])
    if (undated < 0).any():
        table.column(confirm).fail(
            rows & (value < 0), "a count without a reference date cannot be negative."
        )
    return Triangle(first, now, groups, counts[..., : max_delay + 1], undated, late)
