"""Forecast CO₂ at Mauna Loa (Keeling and Whorf's series, by month), then fit a million points."""

import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from statsmodels.datasets import co2

import hsgp_jax as hs

SPLIT = 1997


def mauna_loa(path: Path) -> None:
    series = co2.load().data["co2"].resample("MS").mean().dropna()
    year = (
        1970 + (series.index.to_numpy() - np.datetime64("1970")) / np.timedelta64(1, "D") / 365.2425
    )
    ppm, past = series.to_numpy(), year < SPLIT

    trend, anomalies = hs.Matern52(rho=40.0), hs.Matern32(rho=1.0)
    seasons = hs.Periodic(period=1.0, constant=False)
    fit = hs.fit(trend + anomalies + seasons, year[past], ppm[past], ranges=(year[0], year[-1]))
    print(fit.summary())

    forecast = fit.predict(year, kind="observation")
    lower, upper = forecast.interval(0.9)
    error = np.sqrt(np.mean((forecast.mean - ppm)[~past] ** 2))
    covered = np.mean(((lower < ppm) & (ppm < upper))[~past])
    print(
        f"\nHeld out, {SPLIT} to 2001: RMSE {error:.2f} ppm, {covered:.0%} inside the 90% interval"
    )

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for ax, shown in zip(figure.subplots(1, 2), (year > 0, year > SPLIT - 3), strict=True):
        ax.fill_between(
            year[shown], lower[shown], upper[shown], alpha=0.3, lw=0, label="90% interval"
        )
        ax.plot(year[shown], forecast.mean[shown], lw=0.8, label="mean")
        ax.plot(year[shown & past], ppm[shown & past], ".", ms=3, color="0.25", label="fitted")
        ax.plot(year[~past], ppm[~past], ".", ms=3, color="C3", label="held out")
        ax.set(xlabel="year", ylabel="CO₂ (ppm)")
        ax.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False, markerscale=2)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Wrote {path}\n")


def million() -> None:
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 100, 10**6)
    y = np.sin(x) + 0.5 * np.cos(0.3 * x) + rng.normal(size=len(x))
    for call in ("first call", "second call"):
        start = time.perf_counter()
        fit = hs.fit(hs.SquaredExponential(), x, y)
        print(f"A million points, {call}: {time.perf_counter() - start:.1f} s")
    error = fit.predict(x[:1000]).mean - np.sin(x[:1000]) - 0.5 * np.cos(0.3 * x[:1000])
    print(f"sigma {fit.params['sigma']:.3f} (truly 1), RMSE of the function {error.std():.4f}")


if __name__ == "__main__":
    mauna_loa(Path("output/co2.png"))
    million()
