"""Nowcasts: speed, scale, simulations, and a backtest on German COVID-19 hospitalisations."""

import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from hsgp_jax import epi

from .._tools import Row, agree, clock, data_file, isolated
from . import _peers
from ._reports import KINDS, Reports
from .rt import speed_row

FILE = "germany_hospitalisations.csv.gz"
WEEKDAY = "~ (1|day_of_week)"
# epinowcast's model as its reference page fits it.
REFERENCE: dict[str, Any] = {"preset": "epinowcast", "report_hazard": WEEKDAY}
LEVELS = (0.5, 0.8, 0.9)


def _read(path: Any) -> pd.DataFrame:
    return pd.read_csv(path, parse_dates=["reference_date", "report_date"])


def _last_days(data: pd.DataFrame, end: Any, days: int) -> pd.DataFrame:
    age = (pd.Timestamp(end) - data["reference_date"]).dt.days
    return data[(age >= 0) & (age < days)]


def _window(path: Any, end: str, days: int) -> pd.DataFrame:
    return _last_days(_read(path).query("age_group == '00+'"), end, days)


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
        return epi.nowcast(data, max_delay, as_of=data["reference_date"].max(), **options)


def _ours(data: pd.DataFrame, options: Any) -> tuple[float, float, np.ndarray]:
    def run() -> np.ndarray:
        return _nowcast(data, 19, **options).nowcast()["mean"].to_numpy()

    mean, first = clock(run)
    return first, min(clock(run)[1] for _ in range(3)), mean


def nowcast_speed(quick: bool) -> Iterator[Row]:
    """The fit and its table, against 4 chains of 500 + 500, on the published case."""
    if path := data_file(FILE):
        data = _window(path, "2021-08-22", 40)
        ours = isolated(_ours, data, REFERENCE)[0]
        args = (
            _peers.nowcast_model,
            (_seen(_totals(data, 19)),),
            "nowcast",
            100 if quick else 500,
        )
        peer = isolated(_peers.sample, *args, devices=4)[0]
        agree(ours[2], peer[2], 0.1 if quick else 0.04)
        yield {"model": "preset"} | speed_row(ours, peer)
        first, later, _ = isolated(_ours, data, {})[0]
        yield {"model": "default", "first s": first, "later s": later}


def _sized(groups: int, dates: int, max_delay: int) -> float:
    rng = np.random.default_rng(0)
    shares = epi.discretize(dist.Exponential(4 / max_delay), max_delay)
    levels = 200 * np.exp(np.sin(np.arange(dates) / 20))
    tables = [Reports(rng.poisson(np.outer(levels, shares))).table() for _ in range(groups)]
    data = pd.concat(table.assign(group=group) for group, table in enumerate(tables))
    fit, seconds = clock(_nowcast, data, max_delay, by="group")
    assert fit.converged
    return seconds + clock(fit.nowcast)[1]


def nowcast_sizes(quick: bool) -> Iterator[Row]:
    """The default's first call and its table, as the groups and the dates grow."""
    sizes = [(2, 40), (20, 40), (1, 73), (1, 730)]
    for groups, dates in [(2, 14)] if quick else sizes:
        seconds, peak = isolated(_sized, groups, dates, 14)
        yield {"groups": groups, "dates": dates, "first s": seconds, "peak GB": peak}


def _chain_ladder(seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each missing total grows by a resampled past ratio at its delay, around the pooled one."""
    known = np.cumsum(seen, axis=1)
    draws = np.tile(known[:, 0], (2000, 1))
    for d in range(1, seen.shape[1]):
        have = ~np.isnan(known[:, d])
        before = known[have, d - 1]
        after = known[have, d]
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


def _backtest(data: pd.DataFrame, ends: Any, forecast: Callable[[pd.DataFrame], np.ndarray]) -> Row:
    """40 days of data and delays 0 to 19. The last 7 dates are scored."""
    scores = []
    for end in ends:
        window = _last_days(data, end, 40)
        truth = _totals(window, 19)[-7:, -1]
        assert np.isfinite(truth).all()
        scores.append(_scores(forecast(window)[:, -7:], truth))
    return dict(zip(("WIS", "90% coverage"), np.mean(scores, axis=(0, 2)), strict=True))


def _draws(window: pd.DataFrame, **options: Any) -> np.ndarray:
    return _nowcast(window, 19, **options).nowcast_draws()


def backtest(quick: bool) -> Iterator[Row]:
    """All ages, and then the default on each age group; on other dates than it was developed on."""
    if path := data_file(FILE):
        groups = dict(list(_read(path).groupby("age_group")))
        rng = np.random.default_rng(0)
        # One nowcast's errors share a sign, so coverage needs many dates to be known to 3 points.
        ends = pd.date_range("2021-05-20", periods=1 if quick else 54, freq="3D")
        forecasts = {
            "default": _draws,
            "preset": partial(_draws, preset="epinowcast"),
            "preset with weekdays": partial(_draws, **REFERENCE),
            "chain ladder": lambda window: _chain_ladder(_seen(_totals(window, 19)), rng),
        }
        jobs = [("00+", name) for name in forecasts]
        jobs += [(ages, "default") for ages in groups if ages != "00+" and not quick]
        for ages, name in jobs:
            with warnings.catch_warnings(record=True, action="always") as caught:
                own_ends = ends if ages == "00+" else ends[::3]
                scores = _backtest(groups[ages], own_ends, forecasts[name])
            yield {"ages": ages, "model": name} | scores | {"warnings": len(caught)}


def _ladder_totals(counts: np.ndarray) -> np.ndarray:
    """The chain ladder's final count of each date, from what has come by the last."""
    dates, delays = counts.shape
    totals = counts.cumsum(axis=1).astype(float)
    found = totals[np.arange(dates), np.minimum(np.arange(dates)[::-1], delays - 1)]
    for delay in range(1, delays):
        old = totals[: dates - delay]
        found[dates - delay :] *= old[:, delay].sum() / max(old[:, delay - 1].sum(), 1)
    return found


def nowcast_kinds(quick: bool) -> Iterator[Row]:
    """The default on the last 7 dates of simulated reports, from the seed `HSGP_JAX_SEED` on."""
    first = int(os.environ.get("HSGP_JAX_SEED", 0))
    for kind, make in list(KINDS.items())[: 1 if quick else None]:
        scores = []
        for seed in range(first, first + (1 if quick else 20)):
            reports = make(np.random.default_rng(seed))
            truth = reports.counts.sum(axis=1)[-7:]
            with warnings.catch_warnings(record=True, action="always") as caught:
                draws = epi.nowcast(reports.table(), reports.max_delay).nowcast_draws()[:, -7:]
            found = np.median(draws, axis=0), _ladder_totals(reports.counts)[-7:]
            errors = np.abs(np.array(found) - truth).sum(axis=1) / max(truth.sum(), 1)
            scores.append([*errors, _scores(draws, truth)[1].mean(), bool(caught)])
        names = "error", "chain ladder's", "90% coverage", "warned"
        yield {"kind": kind} | dict(zip(names, np.mean(scores, axis=0), strict=True))
