"""Imported cases, which infect others but were not infected here.

They are taken as known. Their dates of infection are estimated once, before the fit, by Richardson
and Lucy's deconvolution of the delay (Goldstein et al. 2009).
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import numpy as np

from ..._arrays import Numeric
from .._padding import extended
from ._series import CountSeries


def mean_delay(delay: np.ndarray) -> int:
    """Return the mean of daily probabilities, to the nearest day."""
    return round(float(delay @ np.arange(len(delay))))


def _deconvolved(
    reports: np.ndarray, delay: np.ndarray, days: int, max_steps: int = 60
) -> np.ndarray:
    """Return infections from one mean delay before the `reports`, whose first `days` are known.

    They start as the reports, shifted. The iteration sharpens them until they explain the reports
    to within Poisson noise, since further steps would fit that noise. `max_steps` ends it for
    reports that no infections explain.
    """
    observed = reports[:days]
    lead = len(delay) - 1 - mean_delay(delay)
    infections = np.append(np.full(lead, observed[:3].mean()), reports)
    informed = slice(days + len(delay) - 1)

    for _ in range(max_steps):
        fitted = np.convolve(infections[informed], delay, "valid")
        chi_square = np.sum((observed - fitted) ** 2 / (fitted + 0.5))
        if chi_square <= np.count_nonzero(observed):
            break
        relative_errors = observed / (fitted + 1e-12) - 1
        infections[informed] *= 1 + np.convolve(relative_errors, delay[::-1])

    return np.maximum(infections[lead:], 0)


def _daily_reports(series: CountSeries, arrived: np.ndarray, length: int) -> np.ndarray:
    """Return the complete imported cases on each of `length` days of report.

    What has not arrived yet, or lies beyond the last count, is taken at the rate of the last week.
    """
    assert series.imported is not None
    counts = series.as_counts()
    ages = np.minimum(series.days - 1 - counts.cells, len(arrived) - 1)
    complete_days = np.maximum(np.bincount(counts.owners, arrived[ages]), 1e-9)

    # A whole week takes out the weekday effect.
    is_recent = series.ends > series.ends[-1] - 7
    recent_rate = series.imported[is_recent].sum() / complete_days[is_recent].sum()
    to_come = (series.lengths - complete_days) * recent_rate
    rates = (series.imported + to_come) / series.lengths
    return np.interp(np.arange(length), counts.cells, rates[counts.owners], right=recent_rate)


class ImportedCases(eqx.Module):
    """The imported cases of a model.

    Attributes:
        infections: (seeding days + days,), by date of infection.
        reports: (days,), by date of report, once complete.
        first_ratio: the imported cases for each local one in the first week.
        unseen: (seeding days,), that ratio on the days that are too early for their imports to be
            in the data, and 0 on the others.
    """

    infections: Numeric
    reports: Numeric
    first_ratio: Numeric
    unseen: Numeric

    @classmethod
    def of(
        cls, series: CountSeries, arrived: np.ndarray, delay: np.ndarray, seeding: int, length: int
    ) -> Self:
        """Estimate them for `length` days, after `seeding` days.

        Args:
            arrived: the share of a count that is in by each age.
            delay: the typical daily probabilities of the delay to a report.
        """
        assert series.imported is not None
        lag = mean_delay(delay)
        reports = _daily_reports(series, arrived, length + lag)
        infections = np.pad(_deconvolved(reports, delay, series.days), (seeding - lag, 0))

        is_early = series.ends < series.ends[0] + 7
        first_ratio = series.imported[is_early].sum() / (series.counts[is_early].sum() + 0.5)
        unseen = np.where(np.arange(-seeding, 0) < -lag, first_ratio, 0.0)
        return cls(infections, reports[:length], np.asarray(first_ratio), unseen)

    def padded(self, length: int) -> Self:
        infections = extended(self.infections, len(self.unseen) + length)
        return replace(self, infections=infections, reports=extended(self.reports, length))
