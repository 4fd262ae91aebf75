"""Forecast CO₂ at Mauna Loa (Keeling and Whorf's series, by month).

With --choose, compare the candidate models on forecasts that end before any year that is shown.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats
from statsmodels.datasets import co2

import hsgp_jax as hs

HORIZON = 5
EARLIER = (1970, 1973, 1976, 1979, 1982)
SHOWN = (1987, 1992, 1997)

SEASONS = hs.Periodic(period=1.0, constant=False)
SMOOTH = hs.SquaredExponential(rho=60.0)
MONTHS = hs.Matern32(rho=1.0)
CANDIDATES = {
    "smooth trend": SMOOTH + MONTHS + SEASONS,
    "Matérn 5/2 trend": hs.Matern52(rho=40.0) + MONTHS + SEASONS,
    "Matérn 3/2 trend": hs.Matern32(rho=40.0) + MONTHS + SEASONS,
    "smooth trend, decades": SMOOTH + hs.Matern32(rho=10.0) + MONTHS + SEASONS,
    "smooth trend, rough anomalies": SMOOTH + hs.Matern12(rho=2.0) + SEASONS,
    "Matérn 5/2 trend, rough anomalies": hs.Matern52(rho=40.0) + hs.Matern12(rho=2.0) + SEASONS,
}
# The one that --choose ranks first.
CHOSEN = "smooth trend"

series = co2.load().data["co2"].resample("MS").mean().dropna()
year = (series.index.year + (series.index.month - 1) / 12).to_numpy()
ppm = series.to_numpy()


def fit_before(origin: int, model: str) -> hs.Fit:
    past = year < origin
    return hs.fit(CANDIDATES[model], year[past], ppm[past], ranges=(year[0], origin + HORIZON))


def scores(fit: hs.Fit, origin: int) -> tuple[float, float, float]:
    """RMSE, coverage of the 90% interval and mean log density, in the years after `origin`."""
    ahead = (origin <= year) & (year < origin + HORIZON)
    forecast = fit.predict(year[ahead], kind="observation")
    truth = ppm[ahead]
    lower, upper = forecast.interval(0.9)
    return (
        np.sqrt(np.mean((forecast.mean - truth) ** 2)),
        np.mean((lower < truth) & (truth < upper)),
        stats.norm.logpdf(truth, forecast.mean, forecast.std).mean(),
    )


def choose() -> None:
    print(f"{HORIZON}-year forecasts from {EARLIER}, best first:")
    means = {
        model: np.mean([scores(fit_before(origin, model), origin) for origin in EARLIER], axis=0)
        for model in CANDIDATES
    }
    for model, (error, covered, score) in sorted(means.items(), key=lambda item: -item[1][2]):
        print(f"{model:34} log score {score:.2f}, RMSE {error:.2f} ppm, {covered:.0%} covered")


def plot(fits: dict[int, hs.Fit], path: Path) -> None:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for ax, (origin, fit) in zip(figure.subplots(1, len(fits)), fits.items(), strict=True):
        near = (origin - 4 <= year) & (year < origin + HORIZON)
        x = year[near]
        y = ppm[near]
        forecast = fit.predict(x, kind="observation")
        past = x < origin
        ax.fill_between(x, *forecast.interval(0.9), alpha=0.3, lw=0, label="90% interval")
        ax.plot(x, forecast.mean, lw=0.8, label="mean")
        ax.plot(x[past], y[past], ".", ms=3, color="0.25", label="fitted")
        ax.plot(x[~past], y[~past], ".", ms=3, color="C3", label="held out")
        ax.set(xlabel="year", title=f"from {origin}: {scores(fit, origin)[1]:.0%} covered")
        ax.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set(ylabel="CO₂ (ppm)")
    figure.axes[0].legend(frameon=False, markerscale=2)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)


def mauna_loa(path: Path) -> None:
    fits = {origin: fit_before(origin, CHOSEN) for origin in SHOWN}
    print(fits[SHOWN[-1]].summary())
    print(f"\n{HORIZON}-year forecasts, by a model chosen on the years before {SHOWN[0]}:")
    results = {origin: scores(fit, origin) for origin, fit in fits.items()}
    for origin, (error, covered, _) in results.items():
        print(f"  from {origin}: RMSE {error:.2f} ppm, {covered:.0%} inside the 90% interval")
    print(f"  in all: {np.mean([covered for _, covered, _ in results.values()]):.0%} inside")
    earlier = np.mean([scores(fit_before(origin, CHOSEN), origin)[1] for origin in EARLIER])
    print(f"From the {len(EARLIER)} earlier origins that chose the model: {earlier:.0%} inside.")
    print("An interval allows only for the kinds of change that the fitted years show.")
    plot(fits, path)
    print(f"Wrote {path}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--choose", action="store_true")
    if parser.parse_args().choose:
        choose()
    else:
        mauna_loa(Path("output/co2.png"))
