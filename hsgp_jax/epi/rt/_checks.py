"""What in a series of counts will mislead the estimate of R."""

import numpy as np

from .._calendar import Calendar
from ._series import Series

_LEADING_DAYS = 10
# A count is out of line beyond this many times the usual error of its forecast, and this ratio.
_ERRORS, _RATIO = 5.0, 1.6
# The counts before it from which that error is taken, and the fewest that will do.
_HISTORY, _LEAST = 42, 4


def leading_zeros(series: Series, calendar: Calendar) -> str | None:
    """A warning of early zeros: with no imports, only a high R can explain the first cases."""
    first = int(np.argmax(series.counts > 0))
    if (days := series.lengths[:first].sum()) < _LEADING_DAYS:
        return None
    date = calendar.show(series.first + series.ends[first])
    return (
        f"The counts are zero for the first {days} days, so R is overstated where the cases begin. "
        f"Drop the rows before {date}."
    )


def _forecast_errors(logs: np.ndarray, period: int) -> np.ndarray:
    """The error in each log count, when forecast from earlier periods and the recent growth."""
    errors, changes = [], logs[period:] - logs[:-period]
    for t in range(max(3 * period, period + 3, len(logs) - _HISTORY), len(logs)):
        recent, back = changes[max(t - period - 7, 0) : t - period], np.arange(1, 4)
        forecasts = logs[t - period * back] + back * _median(recent)
        errors.append(logs[t] - _median(forecasts))
    return np.array(errors)


def _median(values: np.ndarray) -> float:
    known = sorted(v for v in values.tolist() if v == v)
    return (known[len(known) // 2] + known[~(len(known) // 2)]) / 2 if known else np.nan


def stray_last_count(series: Series, arrived: np.ndarray, calendar: Calendar) -> str | None:
    """A warning if the last count is far from its forecast.

    `arrived` is the share of a count that is in by each age, in days.
    """
    counts = series.as_counts()
    ages = np.minimum(series.days - 1 - counts.cells, len(arrived) - 1)
    exposure = np.maximum(np.bincount(counts.owners, arrived[ages]), 1e-9)
    logs, period = np.log((series.counts + 0.5) / exposure), 1
    if series.lengths.max() == 1 and series.ends[-1] >= 21 + _LEAST:
        days, period = np.full(series.ends[-1] + 1, np.nan), 7
        days[series.ends], logs = logs, days
    errors = _forecast_errors(logs, period)
    if np.sum(~np.isnan(errors[:-1])) < _LEAST:
        return None
    count, expected = series.counts[-1], (series.counts[-1] + 0.5) * np.exp(-errors[-1])
    usual = np.hypot(
        np.nanquantile(np.abs(errors[:-1]), 0.68), min(count + 1, expected) ** -0.5 / 2
    )
    unusual = abs(errors[-1]) > max(_ERRORS * min(usual, 0.5), np.log(_RATIO))
    # Among few cases the forecast is poor. On the scale of roots, their noise has an sd of a half.
    level = np.mean(series.counts[-8:-1] / exposure[-8:-1]) * exposure[-1]
    if not (unusual and all(2 * abs(count**0.5 - a**0.5) > _ERRORS for a in (expected, level))):
        return None
    remedy = "If it is still incomplete, pass truncation=. " * bool(count < expected)
    return (
        f"The last count, {count:.0f} on {calendar.show(series.first + series.ends[-1])}, is far "
        f"from the {expected:.0f} that the days before suggest, and it sways R. {remedy}If it is "
        "an error or a backlog, mark it missing."
    )
