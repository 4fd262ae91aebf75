"""From reports as people hold them to counts by group, reference date and delay."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Values
from ..._memory import require_memory
from ...reporting._warnings import warn
from ...tables._table import Table
from ...tables._totals import require_no_total_group
from .._calendar import (
    Calendar,
    first_duplicate,
    read_counts,
    read_days,
    read_groups,
    require_no_stray,
)
from .._counts import Counts
from ._closures import is_closed, merged, next_open, read_closed, undated_when_open
from ._steps import Steps, unfinished_step

# A lone report this many days after the others is refused, and a reference date this many before.
_STRAY_REPORT = 5
_STRAY_DATE = 60


@dataclass(frozen=True)
class Triangle:
    """The reporting triangle: the known counts by group, reference date and delay."""

    steps: Steps
    now: int
    groups: tuple[Any, ...]
    # (groups, dates, delays): the count since the last known cell; NaN where none is known.
    counts: np.ndarray
    # (groups, days from the first date): counts without a reference date, by the day of the report.
    undated: np.ndarray
    late_share: float
    # (groups, most): the report dates on which nothing could be reported, padded with NaN.
    closed: np.ndarray

    @property
    def unseen(self) -> np.ndarray:
        """The cells after each date's last known one."""
        return np.cumsum(~np.isnan(self.counts)[..., ::-1], axis=-1)[..., ::-1] == 0

    @property
    def observed(self) -> np.ndarray:
        return np.nansum(self.counts, axis=-1)

    @property
    def days(self) -> np.ndarray:
        return self.steps.days(self.counts.shape[1])

    @property
    def lags(self) -> np.ndarray:
        """Each delay in days."""
        return self.steps.lags(self.counts.shape[2])

    @property
    def reported(self) -> np.ndarray:
        """The report date of each date and delay."""
        return self.days[:, None] + self.lags

    def part(self, group: int, dates: slice) -> "Triangle":
        """One group on a run of the dates."""
        skipped = self.steps.size * dates.start
        own = slice(group, group + 1)
        return replace(
            self,
            steps=self.steps._replace(first=self.steps.first + skipped),
            groups=self.groups[own],
            counts=self.counts[own, dates],
            undated=self.undated[own, skipped:],
            closed=self.closed[own],
        )

    def totals_alone(self) -> "Triangle":
        """A copy with each date's whole count in its last known cell."""
        last = np.diff(self.unseen, append=True, axis=-1)
        counts = np.where(last, self.observed[..., None], np.nan)
        return replace(self, counts=counts, undated=self.undated * np.nan)

    def as_counts(self, with_undated: bool) -> Counts:
        """As `Counts` whose cells are (1 or 2, groups, dates, delays): dated, then undated."""
        known = ~np.isnan(self.counts).ravel()
        cells = np.flatnonzero(~self.unseen)
        # A cell of unknown count belongs to the next known one.
        values = self.counts.ravel()[known]
        owners = (np.cumsum(known) - known)[cells]
        if not with_undated:
            return Counts.of(values, owners, cells)
        group, day = np.broadcast_arrays(np.arange(len(self.groups))[:, None, None], self.reported)
        # Only report dates whose whole window of delays is modeled.
        modeled = (day >= self.days[0] + self.lags[-1]) & (day < self.days[-1] + self.steps.size)
        day = next_open(day, self.closed, self.steps.lag_size)
        keys = np.where(day <= self.now, group * self.undated.shape[1] + day - self.days[0], -1)
        keys = np.where(np.isin(keys, keys[~modeled]), -1, keys).ravel()
        lost = np.flatnonzero((keys >= 0) & ~np.isnan(self.undated.ravel()[keys]))
        lost = lost[np.argsort(keys[lost], kind="stable")]
        if not len(lost):
            raise ValueError(
                "missing= needs rows with no reference date, reported at least max_delay days "
                "after the first reference date. There are none."
            )
        reports, inverse = np.unique(keys[lost], return_inverse=True)
        return Counts.of(
            np.append(values, self.undated.ravel()[reports]),
            np.append(owners, len(values) + inverse),
            np.append(cells, self.counts.size + lost),
        )


def _revise(
    totals: np.ndarray, cumulative: bool, calendar: Calendar, days: np.ndarray
) -> np.ndarray:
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
            'cumulative ones. If they are, pass counts="increments".'
        )
    if (lowest < 0).any():
        day = days[np.argwhere(lowest < 0)[0, 1]]
        raise ValueError(
            f"The increments for {calendar.show(day)} add up to less than zero. Check its "
            "corrections."
        )
    if drops.any():
        days = days[drops.any(axis=(0, 2))]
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


def _late_share(totals: np.ndarray, kept: int) -> float:
    """The share that comes after the longest delay, by a chain ladder over the dates old enough."""
    known = ~np.isnan(totals)
    shown = np.cumsum(known[..., ::-1], axis=-1)[..., ::-1][..., kept:] > 0
    # What had come before a date's first known total may have been on time.
    shown &= np.cumsum(known, axis=-1)[..., kept - 1 : -1] > 0
    filled = _filled(totals)
    before, after = (
        (a * shown).sum(axis=(0, 1)) for a in (filled[..., kept - 1 : -1], filled[..., kept:])
    )
    if np.any((before == 0) & (after > 0)):
        # With nothing on time to scale by, what has come so far is all there is to go on.
        return float((after - before).sum() / filled[..., -1].sum())
    return float(1 - np.prod(before[after > 0] / after[after > 0]))


def _with_old_totals(totals: np.ndarray, kept: int) -> np.ndarray:
    """A date that is first seen after the longest delay, as in a young archive, has that total."""
    known = ~np.isnan(totals)
    first = np.argmax(known, axis=-1)
    group, date = np.nonzero(first >= kept)
    totals = totals.copy()
    totals[group, date, kept - 1] = totals[group, date, first[group, date]]
    return totals


class _Reports(NamedTuple):
    """The rows of the table."""

    group: np.ndarray
    reference: np.ndarray
    report: np.ndarray
    value: np.ndarray


def _read_reports(
    table: Table, calendar: Calendar, report_date: str, confirm: str, form: str
) -> tuple[_Reports, tuple[Hashable, ...]]:
    reported = table.column(report_date)
    reference = read_days(table.column(calendar.date))
    report = read_days(reported)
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
            f"{reported.rows[early][:5].tolist()}, first {calendar.show(report[early][0])} against "
            f"{calendar.show(reference[early][0])}. Mend or drop them."
        )
    keys = group, np.nan_to_num(reference, nan=-1e9), report
    if form != "linelist" and (pair := first_duplicate(*keys)):
        raise ValueError(
            f"Rows {reported.rows[pair[0]]} and {reported.rows[pair[1]]} have the same reference "
            'and report dates. Pass by= if they are different groups, counts="linelist" if each '
            "row is a case, or drop one."
        )
    require_no_stray(
        table.column(calendar.date), reference, -1, _STRAY_DATE, "drop it all the same"
    )
    return _Reports(group, reference, report, value), groups


def _on_the_next_step(rows: _Reports, now: int, calendar: Calendar) -> tuple[_Reports, int, int]:
    """With a last report that came early moved to its step; `now` likewise; and the last whole one.

    It holds an unknown share of its step's reports, so it is not used, but its dates are predicted.
    """
    kept = rows.report <= now
    step = unfinished_step(rows.reference[kept], rows.report[kept])
    if step is None:
        return rows, now, now
    whole, early = np.unique(rows.report[kept])[-2:]
    warn(
        f"The last report, of {calendar.show(early)}, holds only {early - whole:.0f} of a step's "
        f"{step} days, so it is left out. The nowcast is as of {calendar.show(whole)}."
    )
    reference = rows.reference
    if (early - np.nanmin(reference)) % step:
        reference = np.where(reference == early, whole + step, reference)
    report = np.where(rows.report == early, whole + step, np.where(kept, rows.report, np.inf))
    return rows._replace(reference=reference, report=report), int(whole + step), int(whole)


def _date_count(
    rows: _Reports, steps: Steps, now: int, max_delay: int, zeros: bool, calendar: Calendar
) -> int:
    """The number of reference dates. With `zeros` a date with no row had no case, up to `now`."""
    last = np.nanmax(rows.reference)
    latest = rows.report.max()
    # Otherwise reports that go on long after the last date show that the table was cut there.
    if zeros and (now > latest or now - last <= max_delay + steps.size - 1):
        last = now
    calendar.require_span(steps.first, now)
    if now - latest > max(latest - steps.first, 2 * max_delay):
        warn(
            f"Nothing was reported from {calendar.show(latest)} to as_of, {calendar.show(now)}, so "
            "those counts are zero. If the table is older than that, give an earlier date."
        )
    return int(min(last, now - steps.first_lag) - steps.first) // steps.size + 1


def _cumulative_totals(
    cells: np.ndarray,
    given: np.ndarray,
    issued: np.ndarray,
    days: np.ndarray,
    expected: np.ndarray,
    calendar: Calendar,
) -> np.ndarray:
    """Running totals. An absent row repeats the last, unless its whole report or date is absent."""
    absent = np.asarray(~given.any(axis=-1, keepdims=True))
    if (lacking := (absent[..., 0] & expected).any(axis=0)).any():
        warn(
            f"There is no row for {calendar.show(days[lacking])}, so that count is "
            "unknown and is predicted. Add zeros if it was zero."
        )
    # What is absent after an unknown total is unknown too.
    unknown = ~issued | absent | (_filled(np.where(given, np.isnan(cells), np.nan)) > 0)
    return np.where(unknown, np.nan, _filled(np.where(given, cells, np.nan)))


def _require_increments(cells: np.ndarray, given: np.ndarray) -> None:
    changes = np.diff(cells, axis=-1)[given[..., 1:] & given[..., :-1]]
    if np.sum(changes > 0) > 30 and np.mean(changes < 0) < 0.02:
        raise ValueError(
            "The counts never fall as the delay grows, so they look cumulative. If they are, "
            'pass counts="cumulative".'
        )


def read_triangle(
    table: Table,
    calendar: Calendar,
    report_date: str,
    confirm: str,
    form: str,
    max_delay: int,
    as_of: Values,
    closed_dates: object,
) -> Triangle:
    rows, groups = _read_reports(table, calendar, report_date, confirm, form)
    cumulative = form == "cumulative"
    order = table.column(report_date).order
    if as_of is None:
        require_no_stray(table.column(report_date), rows.report, 1, _STRAY_REPORT, "pass as_of=")
        now = int(rows.report.max())
    else:
        now = int(calendar.read([as_of], "as_of", order)[0])
    closed = read_closed(closed_dates, groups, calendar, order)
    dated = ~np.isnan(rows.reference)
    if not np.any(dated & (rows.report <= now)):
        raise ValueError(
            f"No row with a reference date was reported by {calendar.show(now)}. Give a later "
            "as_of."
        )
    rows, now, known_until = _on_the_next_step(rows, now, calendar)
    group, reference, report, value = rows
    kept = report <= now
    steps = Steps.of(reference[kept & dated], report[kept], calendar)
    due = np.arange(min(report.max(), now) + steps.lag_size, now + 1, steps.lag_size)
    if cumulative and not is_closed(due[None], closed).all():
        raise ValueError(
            f"as_of is {calendar.show(now)}, but the last report is of "
            f"{calendar.show(report.max())}. Give an earlier date, or list the days since in "
            "closed=."
        )
    delays = steps.lag_count(max_delay)
    ongoing = as_of is not None and (not cumulative or len(due) > 0)
    dates = _date_count(rows, steps, now, max_delay, ongoing, calendar)
    at = group[kept & dated], *steps.place(reference[kept & dated], report[kept & dated])
    shape = len(groups), dates, max(delays, int(at[2].max()) + 1)
    require_memory(
        80 * np.prod(shape, dtype=float),
        f"A table of {shape} groups, dates and delays",
        "Fit a shorter stretch of dates.",
    )
    cells = np.zeros(shape)
    given = np.zeros(shape, bool)
    days = steps.days(dates)
    np.add.at(cells, at, value[kept & dated])
    given[at] = True
    when = days[:, None] + steps.lags(shape[2])
    if cumulative:
        issued = np.isin(when, report[kept]) & (when <= now)
        expected = (~is_closed(when[None], closed) & (when <= now)).any(axis=-1)
        totals = _cumulative_totals(cells, given, issued, days, expected, calendar)
    else:
        if np.isnan(cells).any():
            table.column(confirm).fail(
                np.isnan(value) & kept & dated,
                "an increment cannot be missing. Write 0, or give cumulative counts, which may "
                "have gaps.",
            )
        if form == "increments":
            _require_increments(cells, given)
        totals = np.where(when > now, np.nan, np.cumsum(cells, axis=-1))
    totals = np.where(when > known_until, np.nan, totals)
    totals = _with_old_totals(_revise(totals, cumulative, calendar, days), delays)
    if closed.size:
        arrived = np.diff(_filled(totals), axis=-1, prepend=0)
        totals = merged(totals, arrived, when, closed, delays, calendar)
    counts = np.where(np.isnan(totals), np.nan, np.diff(_filled(totals), axis=-1, prepend=0))
    codes = np.repeat(np.arange(len(groups)), counts[0].size)
    require_no_total_group(counts.ravel(), codes, groups, str(calendar.by))
    if late := _late_share(totals, delays):
        warn(
            f"{late:.1%} of the counts came more than max_delay={max_delay} days late. They are "
            "left out of the fit and of the nowcast."
        )

    undated = np.full((len(groups), now - steps.first + 1), np.nan if cumulative else 0.0)
    dateless = kept & ~dated & (report >= steps.first)
    index = group[dateless], (report[dateless] - steps.first).astype(int)
    undated[index] = 0
    np.add.at(undated, index, value[dateless])
    if (undated < 0).any():
        table.column(confirm).fail(
            dateless & (value < 0), "a count without a reference date cannot be negative."
        )
    undated = undated_when_open(undated, steps, closed)
    return Triangle(steps, known_until, groups, counts[..., :delays], undated, late, closed)
