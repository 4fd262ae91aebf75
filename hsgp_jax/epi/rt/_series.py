"""One region's counts, each the total of some days."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._counts import CellCounts


@dataclass(frozen=True)
class CountSeries:
    """The observed counts of one region, in the order of their dates.

    Attributes:
        first: the first day of the series.
        days: its length, up to the last date of the table.
        ends: (counts,), the last day of each count, counted from `first`.
        lengths: (counts,), the days that each count totals.
        counts: (counts,), the local cases.
        imported: (counts,), the imported cases, if the table has them.
    """

    first: int
    days: int
    ends: np.ndarray
    lengths: np.ndarray
    counts: np.ndarray
    imported: np.ndarray | None

    @property
    def dates(self) -> np.ndarray:
        """The last day of each count."""
        return self.first + self.ends

    @property
    def reported(self) -> np.ndarray:
        """The local and the imported cases together."""
        return self.counts if self.imported is None else self.counts + self.imported

    @property
    def rates(self) -> np.ndarray:
        """The local cases a day in each count."""
        return self.counts / self.lengths

    @property
    def rate_by_day(self) -> np.ndarray:
        """The local cases a day on each day that was observed."""
        return np.repeat(self.rates, self.lengths)

    @property
    def spans(self) -> np.ndarray:
        """The days from the count before to each count."""
        return np.diff(self.ends, prepend=self.ends[0] - self.lengths[0])

    def only(self, kept: np.ndarray | slice) -> Self:
        """Return the same days, with only the counts that `kept` indexes."""
        return replace(
            self,
            ends=self.ends[kept],
            lengths=self.lengths[kept],
            counts=self.counts[kept],
            imported=None if self.imported is None else self.imported[kept],
        )

    def without(self, numbers: np.ndarray) -> Self:
        """Return the same days, with these counts unobserved."""
        return self.only(np.setdiff1d(np.arange(len(self.ends)), numbers))

    def since(self, number: int, multiple: int = 1) -> Self:
        """Return the series from the count `number` on, less a whole `multiple` of days."""
        later = self.only(slice(number, None))
        first_day = int(later.ends[0] - later.lengths[0] + 1)
        skipped = first_day - first_day % multiple
        return replace(
            later, first=self.first + skipped, days=self.days - skipped, ends=later.ends - skipped
        )

    def before(self, number: int) -> Self:
        """Return the series up to the end of the count before `number`."""
        earlier = self.only(slice(number))
        return replace(earlier, days=int(earlier.ends[-1]) + 1)

    def spanning_gaps(self) -> Self:
        """Return the series with each count as the total since the one before."""
        return replace(self, lengths=self.spans)

    def as_counts(self, seen: bool = True) -> CellCounts:
        """Return the counts for a model whose cells are the days."""
        owners = np.repeat(np.arange(len(self.ends)), self.lengths)
        unobserved_so_far = self.ends + 1 - np.cumsum(self.lengths)
        days = np.arange(len(owners)) + unobserved_so_far[owners]

        counts = CellCounts.of(self.counts, owners, days)
        return replace(counts, seen=np.full(len(self.ends), float(seen)))
