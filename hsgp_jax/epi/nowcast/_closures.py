"""Report dates on which nothing could be reported: what was due then comes on the next open one.

So a closed date's cell is unknown, and belongs to the count of the next known cell. The model of
the delays is that of days when all are open.
"""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ...reporting._warnings import warn
from .._calendar import Calendar
from ._steps import Steps

# A closed date may have a trickle of up to this share of an open one's reports.
_TRICKLE = 0.25


def read_closed(
    closed: object, groups: Sequence[Hashable], calendar: Calendar, order: str | None
) -> np.ndarray:
    """Each group's closed days, as (groups, most), padded with NaN."""
    given = closed if isinstance(closed, Mapping) else dict.fromkeys(groups, closed)
    if unknown := [label for label in given if label not in groups]:
        raise ValueError(f"closed is given by group, but {unknown} is no group of by=.")
    own = (given.get(label) for label in groups)
    days = [calendar.read(() if each is None else each, "closed", order) for each in own]
    return np.array([np.r_[d, np.full(max(map(len, days)) - len(d), np.nan)] for d in days])


def is_closed(days: np.ndarray, closed: np.ndarray) -> np.ndarray:
    """For days with a leading axis of groups, or of length 1."""
    days = np.broadcast_to(days, (len(closed), *days.shape[1:]))
    return np.array([np.isin(*pair) for pair in zip(days, closed, strict=True)])


def next_open(days: np.ndarray, closed: np.ndarray, step: int) -> np.ndarray:
    while (shut := is_closed(days, closed)).any():
        days = days + step * shut
    return days


def merged(
    totals: np.ndarray,
    arrived: np.ndarray,
    when: np.ndarray,
    closed: np.ndarray,
    delays: int,
    calendar: Calendar,
) -> np.ndarray:
    """Running totals by (groups, dates, delays), with those of closed dates unknown.

    `arrived` holds their increments, and `when` their report dates. What was due by the last of the
    modeled `delays` counts as on time if it came on the next open date.
    """
    shut = is_closed(when[None], closed)
    known = ~np.isnan(totals).all(axis=0)
    (days, index) = np.unique(when[known], return_inverse=True)
    busy = []
    for new, off in zip(arrived, is_closed(days[None], closed), strict=True):
        if off.all():
            raise ValueError("closed holds every report date. List only those with no reports.")
        sums = np.bincount(index, new[known])
        allowed = _TRICKLE * np.median(sums[~off]) * (days < days[~off].max())
        busy += days[off & (sums > allowed)].tolist()
    if busy:
        warn(
            f"closed lists {calendar.show(np.unique(busy))}, but there are reports then. They "
            "count with those of the next open date, and are left out until then. Check the dates"
            + (", or give a dict by group." if calendar.by else ".")
        )
    totals = np.where(shut, np.nan, totals)
    for group, date in np.argwhere(shut[..., delays - 1] & ~shut[..., delays:].all(axis=-1)):
        opened = delays + np.argmin(shut[group, date, delays:])
        totals[group, date, delays - 1 : opened] = totals[group, date, opened]
    return totals


def undated_when_open(undated: np.ndarray, steps: Steps, closed: np.ndarray) -> np.ndarray:
    """(groups, days) counts without a reference date, moved off the closed days."""
    days = steps.first + np.arange(undated.shape[1])[None]
    undated = undated.copy()
    shut = is_closed(days, closed)
    opened = next_open(days, closed, steps.lag_size) - steps.first
    for group, day in np.argwhere(shut & (opened < undated.shape[1])):
        undated[group, opened[group, day]] += np.nan_to_num(undated[group, day])
    return np.where(shut, np.nan, undated)


def deferred(probabilities: np.ndarray, shut: np.ndarray) -> np.ndarray:
    """Probabilities by delay, with those that are `shut` moved to the next, but for the last."""
    for delay in range(shut.shape[-1] - 1):
        moved = probabilities[..., delay] * shut[..., delay]
        probabilities[..., delay] -= moved
        probabilities[..., delay + 1] += moved
    return probabilities
