"""Dates and times as days since 1970, for the layer and for tables alike.

pandas is no dependency, so its scalars are recognized by the names of their types.
"""

import datetime as dt
import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

MICROSECONDS_PER_DAY = 86_400e6

_EPOCH = dt.datetime(1970, 1, 1)
_ONE_DAY = dt.timedelta(days=1)
# Looser than ISO 8601: it takes 2021/3/28 and 2021-03. Stricter too: 20210328 may be an ID.
_YEAR_FIRST = re.compile(
    r"(?P<year>\d{4})[-/.](?P<month>\d{1,2})(?:[-/.](?P<day>\d{1,2})(?P<clock>[T ].+)?)?"
)


def time_from_fields(year: str, month: str, day: str, clock: str = "") -> dt.datetime | None:
    """Return the time that these texts spell, or None if there is no such time.

    `clock` is empty, or a separator and then a time of day as in ISO 8601.
    """
    try:
        return dt.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{clock}")
    except ValueError:
        return None


def parse_time(value: Any) -> dt.datetime | None:
    """Return a date, a time or text that begins with its year as a time, and otherwise None."""
    if isinstance(value, dt.datetime):
        return value
    if isinstance(value, dt.date):
        return dt.datetime.combine(value, dt.time())
    if not isinstance(value, str):
        return None

    match = _YEAR_FIRST.fullmatch(value.strip())
    if match is None:
        return None

    # 2021-05 is a month, but 2021.5 is a number.
    year, month, day, clock = match.groups(default="")
    if not day and "-" not in value:
        return None
    return time_from_fields(year, month, day or "1", clock)


def _is_period(value: Any) -> bool:
    return type(value).__name__ == "Period"


def python_value(value: Any) -> Any:
    """Return a scalar of NumPy or pandas as Python's, and every kind of missing value as None."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        # In any finer unit, `item` gives an integer.
        value = value.astype(f"{value.dtype.kind}8[us]")
    if isinstance(value, np.generic):
        value = value.item()
    if _is_period(value):
        value = value.to_timestamp()

    if type(value).__name__ in ("NAType", "NaTType") or value != value:
        return None
    if isinstance(value, str) and not value.strip():
        return None
    return value


def period_days(value: Any) -> float:
    """Return how many days a pandas period lasts, or 0 for anything else."""
    if not _is_period(value):
        return 0.0
    return ((value + 1).start_time - value.start_time) / _ONE_DAY


def local_days(time: dt.datetime) -> float:
    """Return the days since 1970 by the time's own clock."""
    elapsed = time.replace(tzinfo=None) - _EPOCH
    # Through whole microseconds, as a column of times is, so that equal times stay equal.
    microseconds = elapsed // dt.timedelta(microseconds=1)
    return microseconds / MICROSECONDS_PER_DAY


def days(time: dt.datetime) -> float:
    """Return the days since 1970, in UTC if the time has a zone."""
    if time.tzinfo is not None:
        time = time.astimezone(dt.UTC)
    return local_days(time)


def as_days(value: object) -> Any:
    """Return a date or a duration in days, a missing value as NaN, and anything else as it is."""
    value = python_value(value)
    if value is None:
        return np.nan
    if isinstance(value, dt.timedelta):
        return value / _ONE_DAY

    time = parse_time(value)
    return value if time is None else days(time)


def to_datetime(values: ArrayLike) -> np.ndarray:
    """Return days since 1970 as NumPy's times, to the nearest microsecond."""
    microseconds = np.round(np.asarray(values) * MICROSECONDS_PER_DAY)
    return microseconds.astype("datetime64[us]")
