"""Dates as people write them: 13/03/2020, 3/13/2020, 13.03.2020, 13 Mar 2020, March 13, 2020.

The order of day and month is never guessed. A column is read only if a single order fits every one
of its dates, or if both orders give the same dates.

The fields are only put in order here, and `datetime.fromisoformat` reads and checks them.
`strptime` would read the names of months in the language of the process's locale, so that one table
could be read in two ways, and it does not know "Sept".
"""

import datetime as dt
import re
from collections.abc import Sequence

from .._dates import time_from_fields

# The order of a column's dates. `TEXT` says that it is not to be read as dates at all.
DAY_FIRST = "day first"
MONTH_FIRST = "month first"
TEXT = "text"

_MONTHS = "january february march april may june july august september october november december"
# From each name, or its first three letters or more, to its number.
_MONTH_NUMBERS = {
    name[:length]: str(number)
    for number, name in enumerate(_MONTHS.split(), start=1)
    for length in range(3, len(name) + 1)
}
_WRITTEN = re.compile(
    r"""
    (\d{1,2}|[a-z]+) [-/.,\ ]+       # the day or the month
    (\d{1,2}|[a-z]+) [-/.,\ ]+       # the other of them
    (\d{4})                          # four digits, since 13/03/20 may as well begin with its year
    (?:
        [,\ ]+ (\d{1,2})             # the hour
        (:\d\d(?::\d\d(?:\.\d+)?)?)  # the minutes and seconds
        \ ? ([ap]m)?
    )?
    """,
    re.VERBOSE,
)


def _parse(text: str, order: str) -> dt.datetime | None:
    """Return the time that a text spells in this order, or None. A month's name overrules it."""
    match = _WRITTEN.fullmatch(text.strip().casefold())
    if match is None:
        return None

    first, second, year, hour, minutes, half_of_day = match.groups()
    month_is_first = first.isalpha() or (order == MONTH_FIRST and second.isdigit())
    month = first if month_is_first else second
    day = second if month_is_first else first

    if half_of_day:
        noon = 12 if half_of_day == "pm" else 0
        hour = str(noon + int(hour) % 12)
    clock = f" {hour:0>2}{minutes}" if hour else ""
    return time_from_fields(year, _MONTH_NUMBERS.get(month, month), day, clock)


def _parse_all(texts: Sequence[str], order: str) -> dict[str, dt.datetime]:
    """Return text → time in this order, or nothing unless every text has one."""
    times = {}
    for text in texts:
        time = _parse(text, order)
        if time is None:
            return {}
        times[text] = time
    return times


def read_written(
    texts: Sequence[str], order: str | None
) -> tuple[dict[str, dt.datetime], str | None]:
    """Read written dates in the given order, or else in the only one that fits them all.

    Returns:
        Text → time, which is empty if no order fits or if two fit and disagree. Then the order, or
        None if it is still unknown.
    """
    if order == TEXT:
        return {}, order
    if order is not None:
        return _parse_all(texts, order), order

    day_first = _parse_all(texts, DAY_FIRST)
    month_first = _parse_all(texts, MONTH_FIRST)
    if day_first == month_first:
        return day_first, None
    if not month_first:
        return day_first, DAY_FIRST
    if not day_first:
        return month_first, MONTH_FIRST
    return {}, None
