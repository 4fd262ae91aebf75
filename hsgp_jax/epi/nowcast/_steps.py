"""The rhythm of a table of reports: days, weeks, or any fixed number of days."""

from typing import NamedTuple

import numpy as np

from ...reporting._warnings import warn
from .._calendar import Calendar
from .._limits import MOST_DELAY_STEPS

# A common divisor of fewer gaps between dates than this may be chance, unless it is whole weeks.
_GAPS = 4


def unfinished_step(reference: np.ndarray, report: np.ndarray) -> int | None:
    """The days in a step, if both kinds of date keep to it but the last report comes days early."""
    reports = np.unique(report).astype(int)
    dates = np.unique(reference[reference < reports[-1]]).astype(int)
    if min(len(reports), len(dates)) < _GAPS:
        return None
    step = int(np.gcd.reduce(np.r_[np.diff(reports[:-1]), np.diff(dates)]))
    return step if reports[-1] - reports[-2] < step - 1 else None


class Steps(NamedTuple):
    """In days: the first reference date and their spacing; the shortest delay and their spacing."""

    first: int
    size: int = 1
    first_lag: int = 0
    lag_size: int = 1

    @classmethod
    def of(cls, reference: np.ndarray, report: np.ndarray, calendar: Calendar) -> "Steps":
        dates, reports = (np.unique(days).astype(int) for days in (reference, report))
        gaps = np.diff(dates)
        first = int(dates[0])
        size = int(np.gcd.reduce(gaps)) or 1
        if size > 1 and (len(gaps) >= _GAPS or size % 7 == 0 or len(gaps) > 1 == len(set(gaps))):
            lag_size = int(np.gcd.reduce(np.append(np.diff(reports), size)))
            return cls(first, size, int(reports[0] - first) % lag_size, lag_size)
        usual = np.median(gaps) if len(gaps) >= _GAPS else 0
        regular = np.abs(gaps - usual) <= usual // 10
        if usual > 2 and regular.mean() > 0.6:
            odd = dates[1:][gaps % round(usual) > 0]
            warn(
                f"Most reference dates are about {usual:.0f} days apart, but not "
                f"{calendar.show(odd)}, so all are taken as single days with no cases between. If "
                "they stand for periods, space them evenly, or give the periods' numbers as dates."
            )
        return cls(first)

    def days(self, count: int) -> np.ndarray:
        return self.first + self.size * np.arange(count)

    def lags(self, count: int) -> np.ndarray:
        return self.first_lag + self.lag_size * np.arange(count)

    def lag_count(self, max_delay: int) -> int:
        if max_delay < (least := self.first_lag + self.lag_size):
            raise ValueError(
                f"The reports are {self.lag_size} days apart, so max_delay={max_delay} leaves "
                f"nothing to predict. It is in days: give {least} or more."
            )
        steps = (max_delay - self.first_lag) // self.lag_size
        if steps > MOST_DELAY_STEPS:
            raise ValueError(
                f"max_delay={max_delay} is {steps} reports, above the limit of {MOST_DELAY_STEPS}. "
                "Give the delay by which nearly all have come, or add the reports up by week."
            )
        return steps + 1

    def place(self, reference: np.ndarray, report: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number of each row's date, and of its delay."""
        dates = reference - self.first
        lags = report - reference - self.first_lag
        return (dates // self.size).astype(int), (lags // self.lag_size).astype(int)
