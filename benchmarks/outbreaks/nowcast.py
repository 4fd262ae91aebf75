"""Nowcasts of German COVID-19 hospitalisations: speed, scale, and a rolling backtest."""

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
from .rt import speed_row

FILE = "germany_hospitalisations.csv.gz"
WEEKDAY = "~ (1|day_of_week)"
GP_GROWTH: dict[str, Any] = {"growth": "~ 1 + gp(day)", "ascertainment": WEEKDAY}
DRIFTING: dict[str, Any] = {
    "delay_mean": "~ 1 + gp(day)",
    "priors": {"delay_mean.alpha": dist.HalfNormal(1.0)},
}
LEVELS = (0.5, 0.8, 0.9)


def _read(path: Any) -> pd.DataFrame:
    return pd.read_csv(path, parse_dates=["reference_date", "report_date"])


def _last_days(data: pd.DataFrame, end: Any, days: int) -> pd.DataFrame:
    age = (pd.Timestamp(end) - data["reference_date"]).dt.days
    return data[(age >= 0) & (age < days)]


def _window(path: Any, end: str, days: int, joint: bool = False) -> pd.DataFrame:
    data = _read(path)
    return _last_days(data[(data["age_group"] == "00+") != joint], end, days)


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
            _peers.nowcast_model,
            (_seen(_totals(data, 19)),),
            "nowcast",
            100 if quick else 500,
        )
        peer = isolated(_peers.sample, *args, devices=4)[0]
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
    """All ages, on the dates that the calibration was developed on."""
    if path := data_file(FILE):
        data, rng = _read(path).query("age_group == '00+'"), np.random.default_rng(0)
        ends = pd.date_range("2021-06-01", periods=1 if quick else 15, freq="9D")
        forecasts = {
            "default": _draws,
            "default, calibrated": partial(_draws, calibrate=True),
            "GP growth": partial(_draws, **GP_GROWTH),
            "GP growth, calibrated": partial(_draws, **GP_GROWTH, calibrate=True),
            "GP growth, drifting delays": partial(_draws, **GP_GROWTH, **DRIFTING),
            "chain ladder": lambda window: _chain_ladder(_seen(_totals(window, 19)), rng),
        }
        for name, forecast in list(forecasts.items())[:: 5 if quick else 1]:
            yield {"model": name, "dates": len(ends)} | _backtest(data, ends, forecast)


def _steady(seed: int) -> pd.DataFrame:
    """Negative binomial counts with one log-normal delay throughout."""
    rng, (day, delay) = np.random.default_rng(seed), np.indices((200, 20))
    level = 200 * np.exp(np.sin(day / 20) + 0.5 * np.sin(day / 9))
    shares = epi.discretize(dist.LogNormal(1.1, 1.2), 19)
    counts = rng.poisson(rng.gamma(20, level * shares / 20)).cumsum(axis=1)
    reference, report = (
        pd.Timestamp("2021-04-06") + pd.to_timedelta(a.ravel(), "D") for a in (day, day + delay)
    )
    return pd.DataFrame(
        {"reference_date": reference, "report_date": report, "confirm": counts.ravel()}
    )


def calibration(quick: bool) -> Iterator[Row]:
    """GP growth on each age group and on a simulation, on dates between and beyond `backtest`'s."""
    if path := data_file(FILE):
        groups = dict(list(_read(path).groupby("age_group"))) | {"simulated": _steady(0)}
        ends = pd.date_range("2021-05-18", periods=1 if quick else 18, freq="9D")
        for name, data in list(groups.items())[-1 if quick else 0 :]:
            plain, calibrated = (
                _backtest(data, ends, partial(_draws, **GP_GROWTH, calibrate=calibrate))
                for calibrate in (False, True)
            )
            yield {"group": name} | plain | {f"calibrated {k}": v for k, v in calibrated.items()}


def _simulated(level: float, phi: float, seed: int) -> pd.DataFrame:
    """40 dates and delays of 0 to 9, with a growth that is independent from day to day."""
    rng, (day, delay) = np.random.default_rng(seed), np.indices((40, 10))
    logs = np.cumsum(rng.normal(0, 0.08, 40))[:, None]
    mean = level * np.exp(logs - logs.mean()) * epi.discretize(dist.LogNormal(1.0, 0.8), 9)
    counts = rng.poisson(rng.gamma(phi, mean / phi)).cumsum(axis=1)
    columns = {"reference_date": day, "report_date": day + delay, "confirm": counts}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def _thinned(data: pd.DataFrame, share: float) -> pd.DataFrame:
    """Each case is kept with this probability."""
    data = data.sort_values(["reference_date", "report_date"]).dropna()
    totals, dates = data.groupby("reference_date")["confirm"].cummax(), data["reference_date"]
    new = totals.groupby(dates).diff().fillna(totals).astype(int)
    kept = pd.Series(np.random.default_rng(0).binomial(new, share), data.index)
    return data.assign(confirm=kept.groupby(dates).cumsum())


def _few(name: str, windows: list[pd.DataFrame], forecast: Callable[..., Any], delay: int) -> Row:
    covered, warned = [], 0
    for window in windows:
        with warnings.catch_warnings(record=True, action="always") as caught:
            draws = forecast(window)[:, -7:]
        late = (window["report_date"] - window["reference_date"]).to_numpy().astype("m8[D]")
        truth = window["confirm"].to_numpy()[late.astype(int) == delay]
        covered.append(_scores(draws, truth[-7:])[1])
        warned += bool(caught)
    row: Row = {"data": name, "nowcasts": len(windows), "warned": warned}
    return row | {"90% coverage": np.mean(covered), "of the last date": np.mean(covered, 0)[-1]}


def few_cases(quick: bool) -> Iterator[Row]:
    """The default nowcast as counts fall: its last 7 dates, and how often the check speaks."""
    for level, phi in ((200, 20), (200, 3), (20, 20), (5, 20), (1, 20))[-1 * quick :]:
        tables = [_simulated(level, phi, seed) for seed in range(1 if quick else 40)]
        name = f"simulated, {level} a day, phi = {phi}"
        yield _few(name, tables, lambda t: epi.nowcast(t, 9, as_of=39).nowcast_draws(), 9)
    if not quick and (path := data_file(FILE)):
        data = dict(list(_read(path).groupby("age_group")))
        real = {name: data[name] for name in ("00+", "00-04", "05-14")}
        for name, table in (real | {"2% of 00+": _thinned(data["00+"], 0.02)}).items():
            ends = pd.date_range("2021-05-18", periods=18, freq="9D")
            yield _few(name, [_last_days(table, end, 40) for end in ends], _draws, 19)
