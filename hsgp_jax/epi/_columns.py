"""Days, counts and groups from the columns of a table, and the dates that look mistyped.

A mistyped date is judged against the table's own regularity: a gap that is ordinary among sparse
reports is not so in a table that has a row for every day.
"""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ..tables._column import TIMES, Column
from ..tables._table import DataTable

# The columns of the tables of results, which a column of groups must not overwrite.
_RESULT_COLUMNS = (
    r"mean|median|delay|probability_above_1|(doubl|halv)ing_time|(lower|upper)(_[\d.]+)?"
)
# More dates than this are a stretch of data, and not slips of the hand.
_MAX_MISTYPED_DATES = 2
# A wrong year is noticed within weeks. A longer stretch of rows lies beside a year with no data.
_MAX_MISTYPED_YEAR_DAYS = 60
# The usual gap is judged near the end in question, since reports grow denser as an outbreak does.
# This many days hold two weekends.
_NEARBY_DAYS = 14
# It is this quantile of the gaps there, which covers weekends but not a single hole.
_USUAL_GAP_QUANTILE = 0.95
# Rows are lone if a stretch as long as the gap before them holds this many times as many.
_LONE_ROW_RATIO = 10
# Fewer dates than this can keep a step or a weekly rhythm by chance.
MIN_REGULAR_DATES = 7
# A common divisor of fewer gaps between dates than this may be chance, and not their step.
MIN_GAPS_OF_STEP = 4
# Sparse daily dates often lie two days apart, so a step must be longer to be evidence.
_MIN_STEP_DAYS = 3


def read_days(column: Column) -> np.ndarray:
    """Return whole days by the local clock, with NaN where missing.

    Dates become days since 1970. Day numbers are returned as they are.
    """
    values = column.numbers("and holds no dates. Use ISO dates (2021-04-03) or real ones.")
    if column.kind in TIMES:
        return np.floor(values if column.local is None else column.local)

    # Spreadsheets count days from the end of 1899, which puts the years 1968 to 2119 between these.
    first_serial = 25_000
    last_serial = 80_000
    is_serial = (values > first_serial) & (values < last_serial)
    if is_serial.any():
        column.fail(
            is_serial,
            "that looks like a spreadsheet's serial date. If it is, convert it with "
            'pd.to_datetime(column, unit="D", origin="1899-12-30").',
        )

    # Still larger numbers are yyyymmdd or timestamps, and would be misread.
    is_unreadable = (values % 1 > 0) | (np.abs(values) > first_serial)
    if is_unreadable.any():
        column.fail(
            is_unreadable,
            "that is neither a date nor a day number. Convert it with pd.to_datetime(column, "
            "format=...) or unit=.",
        )
    return values


def read_numbers(column: Column) -> np.ndarray:
    """Return a column of counts as numbers, without checking their values."""
    return column.numbers("so it cannot hold counts.")


def read_counts(column: Column, signed: bool = False) -> np.ndarray:
    """Return whole numbers, with NaN where missing. Only `signed` counts may be negative."""
    counts = read_numbers(column)

    is_negative = counts < 0
    if is_negative.any() and not signed:
        column.fail(
            is_negative,
            "a count cannot be negative. Take a correction off the days it concerns, or mark it "
            "missing.",
        )

    is_fractional = counts % 1 > 0
    if is_fractional.any():
        column.fail(
            is_fractional,
            "a count must be a whole number. If the dot separates thousands, pass thousands= to "
            "the reader.",
        )
    return counts


def read_groups(table: DataTable, by: str | None) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    """Return the number of each row's group, and the groups' labels: (None,) without `by`."""
    if by is None:
        return np.zeros(len(table), int), (None,)
    if not isinstance(by, str):
        raise TypeError(f"by must name one column, got {by!r}. Join several into one first.")
    if re.fullmatch(_RESULT_COLUMNS, by):
        raise ValueError(f"The tables of results have a column {by!r} too. Rename yours.")

    column = table.column(by)
    column.require()
    return column.levels()


def require_count_column(
    table: DataTable, dates: list[str], confirm: str, line_list_hint: str
) -> None:
    """Raise if a table has its `dates` but no counts, with a hint in case it is a line list."""
    for name in dates:
        table.column(name)

    try:
        table.column(confirm)
    except ValueError as error:
        if confirm in table:
            raise
        raise ValueError(f"{error} If each row is a case, {line_list_hint}.") from None


def without_blank_rows(table: DataTable, names: list[str]) -> DataTable:
    """Drop the rows in which all of these columns are missing."""
    is_blank = np.all([table.column(name).missing for name in names], axis=0)
    if is_blank.all():
        raise ValueError(f"The columns {names} are empty in every row.")
    return table.take(np.flatnonzero(~is_blank))


def first_duplicate(*keys: np.ndarray) -> tuple[int, int] | None:
    """Return the positions of two rows that agree in every key, if there are any."""
    order = np.lexsort(keys)
    repeats = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
    if not repeats.any():
        return None

    first = repeats.argmax()
    return int(order[first]), int(order[first + 1])


class EndGap(NamedTuple):
    """A gap between the first or last few dates of a table and all the others."""

    rows: np.ndarray  # flags for the rows beyond the gap
    days: int
    usual_days: float  # the usual gap between the other dates nearby
    side: str  # "before" or "after" the other dates
    is_lone: bool  # whether the rows beyond are far fewer than the table would have in that time

    def problem(self, otherwise: str) -> str:
        """Describe the gap, with what to do `otherwise`, if the date is right."""
        return (
            f"that is at least {self.days:,} days {self.side} the other dates, so it may be "
            f"mistyped. Mend or drop the row; or, if it is right, {otherwise}."
        )


def end_gaps(days: np.ndarray, side: str) -> list[EndGap]:
    """Return the gaps that cut off the outermost two dates, and then the outermost one.

    Args:
        days: (rows,), with NaN where missing.
        side: "after" for the last dates, or "before" for the first.
    """
    outward = days if side == "after" else -days
    distinct = np.unique(outward[~np.isnan(outward)])
    gaps = np.diff(distinct)

    found = []
    for count in range(min(_MAX_MISTYPED_DATES, len(gaps) - 1), 0, -1):
        gap = gaps[-count]
        edge = distinct[-count - 1]
        is_beyond = outward > edge

        is_within = (outward > edge - gap) & (outward <= edge)
        is_lone = bool(is_within.sum() >= _LONE_ROW_RATIO * is_beyond.sum())

        is_nearby = distinct[1:-count] > edge - max(gap, _NEARBY_DAYS)
        usual = float(np.quantile(gaps[:-count][is_nearby], _USUAL_GAP_QUANTILE))
        found.append(EndGap(is_beyond, int(gap), usual, side, is_lone))
    return found


def require_no_lone_date(
    column: Column, days: np.ndarray, side: str, min_gap_days: int, otherwise: str
) -> None:
    """Refuse lone rows beyond a gap of `min_gap_days` or more that is three times the usual one."""
    for gap in end_gaps(days, side):
        if gap.is_lone and gap.days >= max(min_gap_days, 3 * gap.usual_days):
            column.fail(gap.rows, gap.problem(otherwise))


def require_in_sequence(column: Column, days: np.ndarray, far_days: int, otherwise: str) -> None:
    """In a table that is in the order of its dates, refuse rows that leap out of that order.

    Those are one row that lies `far_days` or more from both neighbors, which leave room for it; or
    the first or last rows, if they would follow on from the others in another year.
    """
    steps = np.diff(days)
    if len(days) < MIN_REGULAR_DATES:
        return
    steps = steps * np.sign(np.median(steps))
    if np.sum(steps <= 0) > _MAX_MISTYPED_DATES:
        return

    usual = np.median(steps)
    longest = np.quantile(steps, _USUAL_GAP_QUANTILE, method="lower")
    is_leap = np.abs(steps) >= max(far_days, 3 * usual)
    problem = f"so it may be mistyped. Mend the row; or, if it is right, {otherwise}."

    across = steps[:-1] + steps[1:]
    is_stray = is_leap[:-1] & is_leap[1:] & (across > usual) & (across <= 2 * longest)
    if is_stray.any():
        column.fail(np.pad(is_stray, 1), f"that is far from the rows on both sides, {problem}")

    # A leap day may lie within the year, so the rest is known only to a day.
    years = np.round(steps / 365.25)
    rest = steps - 365.25 * years
    for position in np.flatnonzero((years != 0) & (rest > 0) & (rest < longest + 1)):
        is_later = np.arange(len(days)) > position
        is_fewer = is_later if is_later.mean() <= 0.5 else ~is_later
        if np.ptp(days[is_fewer]) < _MAX_MISTYPED_YEAR_DAYS:
            column.fail(is_fewer, f"in another year that would follow on from the rest, {problem}")


def require_on_step(column: Column, days: np.ndarray, otherwise: str) -> None:
    """Refuse one or two rows whose dates are off a step, such as a week, that all others keep."""
    distinct = np.unique(days[~np.isnan(days)]).astype(int)
    gaps = np.diff(distinct)
    if not len(gaps):
        return

    step = int(np.median(gaps))
    if step < _MIN_STEP_DAYS or np.mean(gaps == step) < 0.5:
        return

    phases = distinct % step
    is_odd_date = phases != np.bincount(phases).argmax()
    is_odd_row = np.isin(days, distinct[is_odd_date])
    if 0 < is_odd_row.sum() <= _MAX_MISTYPED_DATES and np.sum(~is_odd_date) >= MIN_REGULAR_DATES:
        column.fail(
            is_odd_row,
            f"the other dates keep a step of {step} days, so it may be mistyped. Mend the row; or, "
            f"if it is right, {otherwise}.",
        )
