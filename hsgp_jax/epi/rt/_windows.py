"""A long series as overlapping windows, each fitted alone.

The basis grows with the days, and a fit's cost with the cube of the basis. But R on one day depends
only on the counts of the weeks around it. So windows of one size lose next to nothing, and their
cost is linear in the days.

Two neighbors meet at a *seam* in the middle of their overlap. Each answers for its own side, and so
for no day near its edge. Their draws are independent, so they are paired by the rank of R at the
seam. That makes each joint draw of R one unbroken path, and changes no day's distribution.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ._build import RtSettings
from ._imports import mean_delay
from ._series import CountSeries
from ._timing import RtTiming, without_prefixes

# Up to this length one fit takes about a second, and windows would save nothing.
_MAX_SINGLE_FIT_DAYS = 400
# The time for each day is about the least here, between the overlaps and the cube.
_WINDOW_DAYS = 240
# Beyond the delays, a window's edge sways R for a little over one typical length scale.
_EDGE_DAYS = 28
# A margin allows for this share of the delays. Their far tail would widen every overlap.
_COVERED_SHARE = 0.95
# A gap or a long total counts as no more than this, so that each window has enough counts.
_MAX_DAYS_PER_COUNT = 7


def _margin_days(timing: RtTiming) -> int:
    """Return the days that a window reaches beyond a seam."""
    delay = np.searchsorted(np.cumsum(timing.typical_delay), _COVERED_SHARE)
    lateness = np.searchsorted(timing.arrived, _COVERED_SHARE)
    return int(max(_EDGE_DAYS, timing.seeding_days) + delay + lateness)


def split(series: CountSeries, timing: RtTiming, random_walk: int | None) -> list[CountSeries]:
    """Return the windows of a series, in order. A short series is its own one window."""
    overlap = 2 * _margin_days(timing)
    width = max(_WINDOW_DAYS, 2 * overlap)
    progress = np.cumsum(np.minimum(series.spans, _MAX_DAYS_PER_COUNT))
    total = progress[-1]
    if total <= max(_MAX_SINGLE_FIT_DAYS, width):
        return [series]

    window_count = math.ceil((total - overlap) / (width - overlap))
    starts = np.linspace(0, total - width, window_count).round()

    windows = []
    for start in starts:
        first, stop = np.searchsorted(progress, [start, start + width], side="right")
        window = series if stop == len(progress) else series.before(stop)
        if first > 0:
            # A random walk takes its steps on the same dates in every window.
            window = window.since(first, multiple=random_walk or 1)
        windows.append(window)
    return windows


def owned_days(windows: Sequence[CountSeries], horizon: int = 0) -> list[range]:
    """Return the days that each window answers for. The last one's include the `horizon`."""
    edges = [windows[0].first]
    for earlier, later in pairwise(windows):
        edges.append((later.first + earlier.first + earlier.days) // 2)
    edges.append(windows[-1].first + windows[-1].days + horizon)
    return [range(start, stop) for start, stop in pairwise(edges)]


def is_within(dates: np.ndarray, days: range) -> np.ndarray:
    return (dates >= days.start) & (dates < days.stop)


def joined_series(windows: Sequence[CountSeries]) -> CountSeries:
    """Return the whole series, with the counts that were fitted in the window that owns them."""
    all_days = owned_days(windows)
    first = all_days[0].start
    parts = []
    for window, days in zip(windows, all_days, strict=True):
        parts.append(window.only(is_within(window.dates, days)))

    imported = [part.imported for part in parts if part.imported is not None]
    return CountSeries(
        first=first,
        days=all_days[-1].stop - first,
        ends=np.concatenate([part.dates for part in parts]) - first,
        lengths=np.concatenate([part.lengths for part in parts]),
        counts=np.concatenate([part.counts for part in parts]),
        imported=np.concatenate(imported) if imported else None,
    )


def paired_order(values: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """Return the order of the (draws,) `values` that gives each the rank of its partner."""
    order = np.empty(len(values), int)
    order[np.argsort(partners)] = np.argsort(values)
    return order


def window_settings(settings: RtSettings, is_first: bool, is_last: bool) -> RtSettings:
    """Drop what concerns an end of the series, for a window that does not reach that end."""
    priors = settings.priors
    if priors is not None and not is_first:
        priors = without_prefixes(priors, "R1", "i0")
    if priors is not None and not is_last:
        priors = without_prefixes(priors, "truncation")
    return replace(settings, priors=priors, horizon=settings.horizon if is_last else 0)


def remaining_population(
    population: float | None, series: CountSeries, window: CountSeries, timing: RtTiming
) -> float | None:
    """Return the people who were still susceptible when a window's seeding days began."""
    if population is None or window.first == series.first:
        return population

    last_report = window.first - timing.seeding_days + mean_delay(timing.typical_delay)
    return population - float(series.counts[series.dates < last_report].sum())
