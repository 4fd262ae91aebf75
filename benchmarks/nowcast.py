"""Nowcasts of German COVID-19 hospitalisations: speed, scale, and a rolling backtest."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from hsgp_jax import epi

from . import _epi_peers
from ._tools import Row, agree, clock, data_file, isolated
from .rt import speed_row

FILE = "germany_hospitalisations.csv.gz"
WEEKDAY = "~ (1|day_of_week)"
GP_GROWTH: dict[str, Any] = {"growth": "~ 1 + gp(day)", "ascertainment": WEEKDAY}
LEVELS = (0.5, 0.8, 0.9)


def _window(path: Any, end: str, days: int, joint: bool = False) -> pd.DataFrame:
    data = pd.read_csv(path, parse_dates=["reference_date", "report_date"])
    age = (pd.Timestamp(end) - data["reference_date"]).dt.days
    return data[((data["age_group"] == "00+") != joint) & (age >= 0) & (age < days)]


def _totals(data: pd.DataFrame, max_delay: int) -> np.ndarray:
    delay = (data["report_date"] - data["reference_date"]).dt.days
    return (
        data.assign(delay=delay)
        .pivot(index="reference_date", columns="delay", values="confirm")
        .to_numpy(float)[:, : max_delay + 1]
    )


def _seen(totals: np.ndarray) -> np.ndarray:
    """The increments that are known on the last date."""
    dates, delays = np.indices(totals.shape)
    return np.where(dates + delays < len(totals), np.diff(totals, prepend=0), np.nan)


def _nowcast(data: pd.DataFrame, max_delay: int, **options: Any) -> epi.NowcastFit:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(days late|revised downward)")
        return epi.nowcast(
            data, max_delay, as_of=data["reference_date"].max(), report_hazard=WEEKDAY, **options
        )


def _ours(data: pd.DataFrame) -> tuple[float, float, np.ndarray]:
    def run() -> np.ndarray:
        return _nowcast(data, 19).nowcast()["mean"].to_numpy()

    mean, first = clock(run)
    return first, min(clock(run)[1] for _ in range(3)), mean


def nowcast_speed(quick: bool) -> Iterator[Row]:
    """The fit and its table, against 4 chains of 500 + 500, on the published case."""
    if path := data_file(FILE):
        data = _window(path, "2021-08-22", 40)
        ours = isolated(_ours, data)[0]
        args = (
            _epi_peers.nowcast_model,
            (_seen(_totals(data, 19)),),
            "nowcast",
            100 if quick else 500,
        )
        peer = isolated(_epi_peers.sample, *args, devices=4)[0]
        agree(ours[2], peer[2], 0.1 if quick else 0.04)
        yield speed_row(ours, peer)


def _joint(data: pd.DataFrame, max_delay: int) -> float:
    fit, seconds = clock(
        _nowcast,
        data,
        max_delay,
        by="age_group",
        growth="~ 1 + gp(day, by=age_group)",
        ascertainment=WEEKDAY,
    )
    assert fit.converged
    return seconds + clock(fit.nowcast)[1]


def nowcast_groups(quick: bool) -> Iterator[Row]:
    if path := data_file(FILE):
        days, max_delay = (14, 5) if quick else (60, 40)
        seconds, peak = isolated(_joint, _window(path, "2021-10-01", days, joint=True), max_delay)
        yield {
            "groups": 6,
            "days": days,
            "max_delay": max_delay,
            "first s": seconds,
            "peak GB": peak,
        }


def _chain_ladder(seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each missing total grows by a resampled past ratio at its delay, around the pooled one."""
    known = np.cumsum(seen, axis=1)
    draws = np.tile(known[:, 0], (2000, 1))
    for d in range(1, seen.shape[1]):
        have = ~np.isnan(known[:, d])
        before, after = known[have, d - 1], known[have, d]
        ratios = rng.choice(after / before, size=draws.shape, p=before / before.sum())
        draws = np.where(have, known[:, d], draws * ratios)
    return draws


def _scores(draws: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted interval score (Bracher et al. 2021), and whether the 90% interval covers."""
    score = np.abs(np.median(draws, axis=0) - truth) / 2
    for level in LEVELS:
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        score += (
            (1 - level) / 2 * (upper - lower)
            + np.maximum(lower - truth, 0)
            + np.maximum(truth - upper, 0)
        )
    return score / (len(LEVELS) + 0.5), (lower <= truth) & (truth <= upper)


def backtest(quick: bool) -> Iterator[Row]:
    """All ages, 40 days of data, delays 0 to 19; the last 7 dates are scored, every 9 days."""
    if path := data_file(FILE):
        scores: dict[str, list[Any]] = {"default": [], "GP growth": [], "chain ladder": []}
        for end in pd.date_range("2021-06-01", periods=1 if quick else 15, freq="9D"):
            data = _window(path, str(end), 40)
            totals = _totals(data, 19)
            assert np.isfinite(totals).all()
            draws = (
                _nowcast(data, 19).nowcast_draws(),
                _nowcast(data, 19, **GP_GROWTH).nowcast_draws(),
                _chain_ladder(_seen(totals), np.random.default_rng(0)),
            )
            for own, sample in zip(scores.values(), draws, strict=True):
                own.append(_scores(sample[:, -7:], totals[-7:, -1]))
        for name, own in scores.items():
            score, covered = np.mean(own, axis=(0, 2))
            yield {"model": name, "dates": len(own), "WIS": score, "90% coverage": covered}
