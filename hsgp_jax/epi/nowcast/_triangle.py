"""The reporting triangle: counts by group, reference date and delay.

Recent dates have only their short delays yet, so the known cells of each group form a triangle.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._counts import CellCounts
from ._closures import next_open
from ._steps import ReportSteps


def is_known_later(is_known: np.ndarray) -> np.ndarray:
    """Flag the cells that are known, or have a known one after them along the last axis."""
    return np.logical_or.accumulate(is_known[..., ::-1], axis=-1)[..., ::-1]


@dataclass(frozen=True)
class ReportingTriangle:
    """What has been reported by the day `now`.

    Attributes:
        groups: their labels, or (None,).
        counts: (groups, dates, delays), what came since the last known cell; NaN where unknown.
        undated: (groups, days from the first date), counts with no reference date, by report date.
        late_share: the share of all counts that came after the last delay, and is left out.
        closed: (groups, most), the days on which nothing could be reported, padded with NaN.
    """

    steps: ReportSteps
    now: int
    groups: tuple[Any, ...]
    counts: np.ndarray
    undated: np.ndarray
    late_share: float
    closed: np.ndarray

    @property
    def unseen(self) -> np.ndarray:
        """(groups, dates, delays) flags for the cells after each date's last known one."""
        return ~is_known_later(~np.isnan(self.counts))

    @property
    def observed(self) -> np.ndarray:
        """(groups, dates) totals so far."""
        return np.nansum(self.counts, axis=-1)

    @property
    def days(self) -> np.ndarray:
        """The reference dates."""
        return self.steps.days(self.counts.shape[1])

    @property
    def lags(self) -> np.ndarray:
        """The delays, in days."""
        return self.steps.lags(self.counts.shape[2])

    @property
    def report_dates(self) -> np.ndarray:
        """(dates, delays), the day on which each cell is reported."""
        return self.days[:, None] + self.lags

    def part(self, group: int, dates: slice) -> Self:
        """Return one group on a run of the dates."""
        skipped_days = self.steps.size * dates.start
        own = slice(group, group + 1)
        return replace(
            self,
            steps=self.steps._replace(first=self.steps.first + skipped_days),
            groups=self.groups[own],
            counts=self.counts[own, dates],
            undated=self.undated[own, skipped_days:],
            closed=self.closed[own],
        )

    def totals_alone(self) -> Self:
        """Return a copy that keeps only each date's total so far, in its last known cell."""
        is_last_known = np.diff(self.unseen, append=True, axis=-1)
        counts = np.where(is_last_known, self.observed[..., None], np.nan)
        return replace(self, counts=counts, undated=np.full_like(self.undated, np.nan))

    def _undated_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat cells that add up to known undated counts, and the flat place of each.

        Only a report date whose every delay is modeled can be used. The cells are in the order of
        their places in `undated`.
        """
        groups = np.arange(len(self.groups))[:, None, None]
        groups, due = np.broadcast_arrays(groups, self.report_dates)
        first = self.days[0]
        is_modeled = (due >= first + self.lags[-1]) & (due < self.days[-1] + self.steps.size)

        arrival = next_open(due, self.closed, self.steps.lag_size)
        places = groups * self.undated.shape[1] + arrival - first
        places = np.where(arrival <= self.now, places, -1)
        places = np.where(np.isin(places, places[~is_modeled]), -1, places).ravel()

        cells = np.flatnonzero((places >= 0) & ~np.isnan(self.undated.ravel()[places]))
        cells = cells[np.argsort(places[cells], kind="stable")]
        return cells, places[cells]

    def as_counts(self, with_undated: bool) -> CellCounts:
        """Return the counts for cells that are (1 or 2, groups, dates, delays): dated, undated."""
        is_known = ~np.isnan(self.counts).ravel()
        values = self.counts.ravel()[is_known]
        cells = np.flatnonzero(~self.unseen)
        # A cell of unknown count belongs to the next known one.
        known_before = np.cumsum(is_known) - is_known
        owners = known_before[cells]
        if not with_undated:
            return CellCounts.of(values, owners, cells)

        undated_cells, places = self._undated_cells()
        if not len(undated_cells):
            raise ValueError(
                "missing= needs rows with no reference date, reported at least max_delay days "
                "after the first reference date. There are none."
            )

        distinct_places, undated_owners = np.unique(places, return_inverse=True)
        return CellCounts.of(
            np.append(values, self.undated.ravel()[distinct_places]),
            np.append(owners, len(values) + undated_owners),
            np.append(cells, self.counts.size + undated_cells),
        )
