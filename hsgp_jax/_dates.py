"""Dates and times as days since 1970, for the layer and for tables alike."""

import datetime as dt
import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

DAY = 86_400e6  # microseconds
_EPOCH = dt.datetime(1970, 1, 1)
_ISO = re.compile(r"(\d{4})[-/.](\d{1,2})(?:[-/.](\d{1,2})([T ].+)?)?")


def parse_time(value: Any) -> dt.datetime | None:
    """From a date, a time or year-first text; otherwise None."""
    if isinstance(value, dt.date):
        return (
            value
            if isinstance(value, dt.datetime)
            else dt.datetime(value.year, value.month, value.day)
        )
    match = _ISO.fullmatch(value.strip()) if isinstance(value, str) else None
    # 2021.5 is a number.
    if match is None or (match[3] is None and "-" not in value):
        return None
    try:
        return dt.datetime.fromisoformat(
            f"{match[1]}-{match[2]:0>2}-{match[3] or 1:0>2}{match[4] or ''}"
        )
    except ValueError:
        return None


def plain(value: Any) -> Any:
    """A Python value, or None for every spelling of a missing one."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.str[1:3]}[us]")
    value = value.item() if isinstance(value, np.generic) else value
    if type(value).__name__ == "Period":
        value = value.to_timestamp()
    if value is None or type(value).__name__ in ("NAType", "NaTType") or value != value:
        return None
    return None if isinstance(value, str) and not value.strip() else value


def period_days(value: Any) -> float:
    """How long a pandas period lasts, or 0 for anything else."""
    if type(value).__name__ != "Period":
        return 0.0
    return ((value + 1).start_time - value.start_time) / dt.timedelta(days=1)


def local_days(time: dt.datetime) -> float:
    """By the time's own clock."""
    return ((time.replace(tzinfo=None) - _EPOCH) // dt.timedelta(microseconds=1)) / DAY


def days(time: dt.datetime) -> float:
    """In UTC, if the time has a zone."""
    return local_days(time if time.tzinfo is None else time.astimezone(dt.UTC))


def as_days(value: object) -> Any:
    """A date or a duration in days, a missing value as NaN, and anything else as it is."""
    value = plain(value)
    if isinstance(value, dt.timedelta):
        return value / dt.timedelta(days=1)
    time = parse_time(value)
    return days(time) if time else np.nan if value is None else value


def to_datetime(values: ArrayLike) -> np.ndarray:
    return np.round(np.asarray(values) * DAY).astype("datetime64[us]")
