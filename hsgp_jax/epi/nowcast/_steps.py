"""The rhythm of a table of reports: days, weeks, or any fixed number of days."""

from typing import NamedTuple

import numpy as np

from ...reporting._warnings import DataWarning, warn
from .._calendar import Calendar
from .._columns import MIN_GAPS_OF_STEP
from .._limits import MAX_DELAY_STEPS

# If more than this share of the gaps are nearly equal, the dates were likely meant as periods.
_NEARLY_EVEN_SHARE = 0.6


def unfinished_step(reference: np.ndarray, report: np.ndarray) -> int | None:
    """Return the days in a step that all dates keep, if the last report comes two or more early."""
    reports = np.unique(report).astype(int)
    dates = np.unique(reference[reference < reports[-1]]).astype(int)
    if min(len(reports), len(dates)) < MIN_GAPS_OF_STEP:
        return None

    step = int(np.gcd.reduce(np.append(np.diff(reports[:-1]), np.diff(dates))))
    last_gap = reports[-1] - reports[-2]
    return step if last_gap < step - 1 else None


def _is_step(divisor: int, gaps: np.ndarray) -> bool:
    """Whether a common divisor of the gaps between dates is more than chance."""
    are_all_equal = len(gaps) > 1 and len(set(gaps)) == 1
    return divisor > 1 and (len(gaps) >= MIN_GAPS_OF_STEP or divisor % 7 == 0 or are_all_equal)


def _warn_if_nearly_even(dates: np.ndarray, calendar: Calendar) -> None:
    """Warn of dates such as the first of each month, which are read as single days."""
    gaps = np.diff(dates)
    if len(gaps) < MIN_GAPS_OF_STEP:
        return

    usual = np.median(gaps)
    is_near_usual = np.abs(gaps - usual) <= usual // 10
    if usual > 2 and is_near_usual.mean() > _NEARLY_EVEN_SHARE:
        odd_dates = dates[1:][gaps % round(usual) > 0]
        warn(
            DataWarning(
                f"Most reference dates are about {usual:.0f} days apart, but not "
                f"{calendar.show(odd_dates)}, so all are taken as single days with no cases "
                "between. If they stand for periods, space them evenly, or give the periods' "
                "numbers as dates."
            )
        )


class ReportSteps(NamedTuple):
    """The grid of reference dates and delays. All its fields are in days."""

    first: int  # the first reference date
    size: int = 1  # between reference dates
    first_lag: int = 0  # the shortest delay
    lag_size: int = 1  # between delays

    @classmethod
    def of(cls, reference: np.ndarray, report: np.ndarray, calendar: Calendar) -> "ReportSteps":
        """Return the coarsest grid that holds all of these reference and report dates."""
        dates = np.unique(reference).astype(int)
        reports = np.unique(report).astype(int)
        first = int(dates[0])

        gaps = np.diff(dates)
        size = int(np.gcd.reduce(gaps))
        if not _is_step(size, gaps):
            _warn_if_nearly_even(dates, calendar)
            return cls(first)

        lag_size = int(np.gcd.reduce(np.append(np.diff(reports), size)))
        first_lag = int(reports[0] - first) % lag_size
        return cls(first, size, first_lag, lag_size)

    def days(self, count: int) -> np.ndarray:
        """Return the first `count` reference dates."""
        return self.first + self.size * np.arange(count)

    def lags(self, count: int) -> np.ndarray:
        """Return the first `count` delays."""
        return self.first_lag + self.lag_size * np.arange(count)

    def lag_count(self, max_delay: int) -> int:
        """Return the number of delays up to `max_delay` days."""
        second_lag = self.first_lag + self.lag_size
        if max_delay < second_lag:
            raise ValueError(
                f"The reports are {self.lag_size} days apart, so max_delay={max_delay} leaves "
                f"nothing to predict. It is in days: give {second_lag} or more."
            )

        steps = (max_delay - self.first_lag) // self.lag_size
        if steps > MAX_DELAY_STEPS:
            raise ValueError(
                f"max_delay={max_delay} is {steps} reports, above the limit of {MAX_DELAY_STEPS}. "
                "Give the delay by which nearly all have come, or add the reports up by week."
            )
        return steps + 1

    def place(self, reference: np.ndarray, report: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the number of each row's date, and that of its delay."""
        dates = (reference - self.first) // self.size
        delays = (report - reference - self.first_lag) // self.lag_size
        return dates.astype(int), delays.astype(int)
