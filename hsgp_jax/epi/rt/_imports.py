"""Imported cases, which infect others but were not infected here."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import numpy as np

from ..._arrays import Numeric
from .._padding import extended
from ._series import Series

# Beyond the last count, imports go on at their mean over this many days.
_RECENT = 7
_MOST_STEPS = 60


def mean_delay(delay: np.ndarray) -> int:
    return round(float(delay @ np.arange(len(delay))))


def _deconvolved(reports: np.ndarray, delay: np.ndarray, days: int) -> np.ndarray:
    """Infections from one mean delay before the `reports`, of which the first `days` are known.

    They start as the reports, shifted. Richardson and Lucy's iteration sharpens them until they
    explain the reports to within Poisson noise (Goldstein et al. 2009).
    """
    earlier = len(delay) - 1 - mean_delay(delay)
    y = reports[:days]
    x = np.r_[np.full(earlier, y[:3].mean()), reports]
    known = x[: days + len(delay) - 1]
    for _ in range(_MOST_STEPS):
        fitted = np.convolve(known, delay, "valid")
        if np.sum((y - fitted) ** 2 / (fitted + 0.5)) <= np.count_nonzero(y):
            break
        known *= 1 + np.convolve(y / (fitted + 1e-12) - 1, delay[::-1])
    return np.maximum(x[earlier:], 0)


class Imports(eqx.Module):
    """They are taken as known, and their dates of infection are estimated from the delay alone."""

    infections: Numeric  # on the seeding days, and then on each day
    reports: Numeric  # on each day, once complete
    # Imported cases for each local one in the first week; and the same on each seeding day that is
    # too early for its imports to be in the data, with 0 on the others.
    first_ratio: Numeric
    unseen: Numeric

    @classmethod
    def of(
        cls, series: Series, arrived: np.ndarray, delay: np.ndarray, seeding: int, length: int
    ) -> Self:
        """`arrived` is the share of a count that is in by each age, and `delay` a typical one."""
        assert series.imported is not None
        cells = series.as_counts()
        lag = mean_delay(delay)
        share = arrived[np.minimum(series.days - 1 - cells.cells, len(arrived) - 1)]
        exposure = np.maximum(np.bincount(cells.owners, share), 1e-9)
        late = series.ends > series.ends[-1] - _RECENT
        recent = series.imported[late].sum() / exposure[late].sum()
        # What has not arrived yet is taken at the recent rate.
        daily = (series.imported + (series.lengths - exposure) * recent) / series.lengths
        reports = np.interp(np.arange(length + lag), cells.cells, daily[cells.owners], right=recent)
        early = series.ends < series.ends[0] + _RECENT
        ratio = series.imported[early].sum() / (series.counts[early].sum() + 0.5)
        infections = np.pad(_deconvolved(reports, delay, series.days), (seeding - lag, 0))
        unseen = ratio * (np.arange(-seeding, 0) < -lag)
        return cls(infections, reports[:length], np.asarray(ratio), unseen)

    def padded(self, length: int) -> Self:
        infections = extended(self.infections, len(self.unseen) + length)
        return replace(self, infections=infections, reports=extended(self.reports, length))
