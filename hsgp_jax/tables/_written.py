"""Dates as people write them: 13/03/2020, 3/13/2020, 13.03.2020, 13 Mar 2020, March 13, 2020."""

import datetime as dt
import re
from collections.abc import Sequence

# The order of a column's numeric dates. `TEXT` says that it is not to be read as dates at all.
DAY_FIRST = "day first"
MONTH_FIRST = "month first"
TEXT = "text"

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = r"(?:[T ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?)?"
# A year has four digits, since 13/03/20 may as well begin with it.
_WRITTEN = re.compile(r"(\d{1,2}|[a-z]+)[-/., ]+(\d{1,2}|[a-z]+)[-/., ]+(\d{4})" + _CLOCK)


def _month(word: str) -> int:
    if word.isdigit():
        return int(word)
    names = enumerate(_MONTHS.split(), 1)
    return next((i for i, name in names if len(word) >= 3 and name.startswith(word)), 0)


def _parse(text: str, order: str) -> dt.datetime | None:
    if not (match := _WRITTEN.fullmatch(text.strip().casefold())):
        return None
    day, month, year, hour, minute, second, half = match.groups()
    if day.isalpha() or (order == MONTH_FIRST and month.isdigit()):
        day, month = month, day
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    try:
        time = dt.datetime(int(year), _month(month), int(day), hours, int(minute or 0))
    except ValueError:
        return None
    return time + dt.timedelta(seconds=float(second or 0))


def read_written(
    texts: Sequence[str], order: str | None
) -> tuple[dict[str, dt.datetime], str | None]:
    """Each text's time, in the given order or else the only one that fits them all; and that order.

    There are no times if no order fits, or if two fit and disagree.
    """
    readings = {}
    for candidate in (DAY_FIRST, MONTH_FIRST) if order is None else {order} - {TEXT}:
        times = {}
        for text in texts:
            if (time := _parse(text, candidate)) is None:
                break
            times[text] = time
        else:
            readings[candidate] = times
    if len(readings) == 1:
        ((order, times),) = readings.items()
        return times, order
    agreed = readings and readings[DAY_FIRST] == readings[MONTH_FIRST]
    return readings[DAY_FIRST] if agreed else {}, order
