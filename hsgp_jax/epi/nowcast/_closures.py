"""Report dates on which nothing could be reported: what was due then comes on the next open one.

A closure changes no model. A closed date's cell is unknown, and so belongs to the count of the next
known cell, and the delays are modeled as if every date were open.

`closed` is (groups, most) throughout: each group's closed days, padded with NaN.
"""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ...reporting._warnings import DataWarning, warn
from .._calendar import Calendar
from ._steps import ReportSteps

# A closed date may have a trickle of reports, up to this share of an open one's.
_TRICKLE_SHARE = 0.25


def read_closed(
    closed: object, groups: Sequence[Hashable], calendar: Calendar, order: str | None
) -> np.ndarray:
    """Read the argument `closed`, which holds dates or a dict of them by group."""
    by_group = closed if isinstance(closed, Mapping) else dict.fromkeys(groups, closed)
    unknown = [label for label in by_group if label not in groups]
    if unknown:
        raise ValueError(f"closed is given by group, but {unknown} is no group of by=.")

    all_days = []
    for label in groups:
        given = by_group.get(label)
        all_days.append(calendar.read(() if given is None else given, "closed", order))

    padded = np.full((len(groups), max(map(len, all_days))), np.nan)
    for row, days in zip(padded, all_days, strict=True):
        row[: len(days)] = days
    return padded


def is_closed(days: np.ndarray, closed: np.ndarray) -> np.ndarray:
    """Return (groups, ...) flags for days that are (groups, ...) or (1, ...)."""
    days = np.broadcast_to(days, (len(closed), *days.shape[1:]))
    return np.array(
        [np.isin(own, own_closed) for own, own_closed in zip(days, closed, strict=True)]
    )


def next_open(days: np.ndarray, closed: np.ndarray, step: int) -> np.ndarray:
    """Move each closed day on by whole steps, to its group's next open one."""
    is_shut = is_closed(days, closed)
    while is_shut.any():
        days = days + step * is_shut
        is_shut = is_closed(days, closed)
    return days


def check_closures(
    increments: np.ndarray, report_dates: np.ndarray, closed: np.ndarray, calendar: Calendar
) -> None:
    """Warn of closed dates that have many reports.

    Args:
        increments: (groups, dates, delays), with NaN where unknown.
        report_dates: (dates, delays).
    """
    is_known = ~np.isnan(increments).all(axis=0)
    days, day_numbers = np.unique(report_dates[is_known], return_inverse=True)

    busy_days = []
    for own, is_shut in zip(increments, is_closed(days[None], closed), strict=True):
        if is_shut.all():
            raise ValueError("closed holds every report date. List only those with no reports.")

        totals = np.bincount(day_numbers, np.nan_to_num(own[is_known]))
        trickle = _TRICKLE_SHARE * np.median(totals[~is_shut])
        # After the last open date even a trickle is named, since it is left out.
        allowed = np.where(days < days[~is_shut].max(), trickle, 0)
        busy_days += days[is_shut & (totals > allowed)].tolist()

    if busy_days:
        by_group = ", or give a dict by group" if calendar.by else ""
        warn(
            DataWarning(
                f"closed lists {calendar.show(np.unique(busy_days))}, but there are reports then. "
                "They count with those of the next open date, and are left out until then. Check "
                f"the dates{by_group}."
            )
        )


def totals_when_open(
    totals: np.ndarray, report_dates: np.ndarray, closed: np.ndarray, delay_count: int
) -> np.ndarray:
    """Return (groups, dates, delays) running totals, with those of closed dates unknown.

    What was due by the last of the `delay_count` modeled delays counts as on time if it came on the
    next open date.
    """
    is_shut = is_closed(report_dates[None], closed)
    totals = np.where(is_shut, np.nan, totals)

    last = delay_count - 1
    opens_later = ~is_shut[..., delay_count:].all(axis=-1)
    for group, date in np.argwhere(is_shut[..., last] & opens_later):
        opened = delay_count + np.argmin(is_shut[group, date, delay_count:])
        totals[group, date, last:opened] = totals[group, date, opened]
    return totals


def undated_when_open(undated: np.ndarray, steps: ReportSteps, closed: np.ndarray) -> np.ndarray:
    """Move the (groups, days) counts that have no reference date off the closed days."""
    day_count = undated.shape[1]
    days = steps.first + np.arange(day_count)[None]
    is_shut = is_closed(days, closed)
    opened = next_open(days, closed, steps.lag_size) - steps.first

    moved = undated.copy()
    for group, day in np.argwhere(is_shut & (opened < day_count)):
        moved[group, opened[group, day]] += np.nan_to_num(undated[group, day])
    return np.where(is_shut, np.nan, moved)


def defer_closed(probabilities: np.ndarray, is_shut: np.ndarray) -> None:
    """Move the probability of each closed delay but the last to the next one, in place."""
    for delay in range(is_shut.shape[-1] - 1):
        moved = probabilities[..., delay] * is_shut[..., delay]
        probabilities[..., delay] -= moved
        probabilities[..., delay + 1] += moved
