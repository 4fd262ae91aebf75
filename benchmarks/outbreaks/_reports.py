"""Simulated reports of the kinds that trouble a nowcast: (dates, delays) increments."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

DATES = 40
_MONDAY = pd.Timestamp("2024-01-01")


class Reports(NamedTuple):
    """Every increment, whether or not it has come by the last date; and the days in a step."""

    counts: np.ndarray
    step: int = 1

    def table(self) -> pd.DataFrame:
        """What has been reported by the last date, as cumulative counts."""
        date, delay = np.indices(self.counts.shape)
        seen = date + delay < len(self.counts)
        reference = _MONDAY + pd.to_timedelta(self.step * date[seen], "D")
        report = reference + pd.to_timedelta(self.step * delay[seen], "D")
        totals = self.counts.cumsum(axis=1)[seen]
        return pd.DataFrame({"reference_date": reference, "report_date": report, "confirm": totals})

    @property
    def max_delay(self) -> int:
        return self.step * (self.counts.shape[1] - 1)


def _lognormal(median: np.ndarray | float, sd: float, delays: int) -> np.ndarray:
    cdf = stats.lognorm.cdf(np.arange(delays + 1), sd, scale=np.reshape(median, (-1, 1)))
    return np.diff(cdf) / cdf[:, -1:]


def _wave(rng: np.random.Generator, level: float, dates: int = DATES) -> np.ndarray:
    phase = rng.uniform(0, 2 * np.pi)
    return level * np.exp(0.4 * np.sin(np.arange(dates) / 10 + phase))[:, None]


def _noisy(rng: np.random.Generator, means: np.ndarray, phi: float) -> np.ndarray:
    return rng.poisson(rng.gamma(phi, means / phi))


def _steady(rng: np.random.Generator) -> Reports:
    return Reports(_noisy(rng, _wave(rng, 200) * _lognormal(3.3, 0.8, 15), 30))


def _nothing_for_three_days(rng: np.random.Generator) -> Reports:
    shares = np.array([0, 0, 0, 0.75, 0.12, 0.06, 0.04, 0.03])
    return Reports(rng.poisson(1000 * shares, (DATES, len(shares))))


def _drifting(rng: np.random.Generator) -> Reports:
    medians = np.interp(np.arange(DATES), [DATES - 26, DATES - 1], [3.3, 5.0])
    return Reports(rng.poisson(50 * _lognormal(medians, 0.6, 15)))


def _two_modes(rng: np.random.Generator) -> Reports:
    shares = 0.6 * _lognormal(1.5, 0.5, 15) + 0.4 * _lognormal(9.5, 0.15, 15)
    return Reports(rng.poisson(_wave(rng, 100) * shares))


def _large_city(rng: np.random.Generator) -> Reports:
    """Thousands a day, with weekends, a holiday, and days that differ from their neighbors."""
    date, delay = np.indices((DATES, 15))
    first = rng.integers(7)
    levels = _wave(rng, 3000) * np.exp(0.1 * rng.normal(size=(DATES, 1)))
    levels *= np.where((date[:, :1] + first) % 7 > 4, 0.6, 1)
    levels[rng.integers(DATES)] *= 0.4
    hazards = np.r_[0.01, 0.35, 0.55, 0.45, np.full(10, 0.3), 1.0] * np.ones((DATES, 1))
    by_report = np.where((np.arange(DATES + 15) + first) % 7 == 6, 0.7, 1)
    by_report = by_report * np.exp(0.08 * rng.normal(size=DATES + 15))
    hazards[:, :-1] *= by_report[(date + delay)[:, :-1]]
    waiting = np.cumprod(np.c_[np.ones(DATES), 1 - hazards[:, :-1]], axis=1)
    return Reports(_noisy(rng, levels * hazards * waiting, 100))


def _weekly(rng: np.random.Generator) -> Reports:
    shares = np.array([0.45, 0.35, 0.12, 0.05, 0.03])
    seasons = 300 * np.exp(np.sin(np.arange(30) / 4 + rng.uniform(0, 2 * np.pi)))[:, None]
    return Reports(_noisy(rng, seasons * shares, 40), step=7)


def _sparse(rng: np.random.Generator) -> Reports:
    return Reports(rng.poisson(_wave(rng, 1.5) * _lognormal(3.3, 0.8, 10)))


KINDS: dict[str, Callable[[np.random.Generator], Reports]] = {
    "steady": _steady,
    "nothing for three days": _nothing_for_three_days,
    "drifting delays": _drifting,
    "two modes": _two_modes,
    "a large city": _large_city,
    "weekly": _weekly,
    "sparse": _sparse,
}
