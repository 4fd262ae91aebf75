"""Ordinary jobs whose cost could jump: each in a new process, with its compilation."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import hsgp_jax as hs

from ._tools import Row, clock, data, data_file, isolated, noise, series


def _rmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def _held_out(formula: str, table: pd.DataFrame, likelihood: str = "gaussian") -> Row:
    """Fit all but a fiftieth of the rows, and judge the 95% intervals of those."""
    held = table[np.random.default_rng(0).random(len(table)) < 0.02]
    fit, seconds = clock(hs.regress, formula, table.drop(held.index), likelihood)
    assert fit.converged and "WARNING" not in fit.summary()
    prediction = fit.predict(held, "observation")
    lower, upper = prediction.interval(0.95)
    coverage = np.mean((lower <= held.y) & (held.y <= upper))
    return {"s": seconds, "RMSE": _rmse(prediction.mean, held.y), "95% coverage": coverage}


def demand(terms: str) -> Row:
    """A year of half-hourly electricity demand in Victoria."""
    table = data("fpp2", "elecdemand").rename(columns={"Demand": "y"})
    return _held_out(f"y ~ {terms}", table.assign(t=np.arange(len(table)) / 48))


def many_terms(count: int, n: int = 2000) -> Row:
    x = np.random.default_rng(0).uniform(-1, 1, (count, n))
    y = sum(np.sin((1 + i % 5) * x[i] + i) for i in range(0, count, 2)) + 0.5 * noise(n)
    table = pd.DataFrame({f"x{i}": column for i, column in enumerate(x)} | {"y": y})
    return _held_out("y ~ " + " + ".join(f"gp(x{i})" for i in range(count)), table)


def exponential_field(side: int, rho: float, seed: int) -> np.ndarray:
    """A draw with variance 1 on a square lattice, by circulant embedding in a far larger torus."""
    wide = 16 * side
    lags = np.minimum(np.arange(wide), wide - np.arange(wide))
    spectrum = np.fft.rfft2(np.exp(-np.hypot(lags[:, None], lags) / rho)).real
    white = np.fft.rfft2(np.random.default_rng(seed).normal(size=(wide, wide)))
    return np.fft.irfft2(np.sqrt(np.maximum(spectrum, 0)) * white)[:side, :side]


def rough_map(side: int = 250, seed: int = 0) -> Row:
    """Variance 16, a ρ of half the side, and noise 0.2. The scores are of the field itself."""
    f = 4 * exponential_field(side, side / 2, seed).ravel()
    x = np.indices((side, side), float).reshape(2, -1).T
    held = np.random.default_rng(seed).random(len(f)) < 0.2
    y = np.where(held, np.nan, f + 0.2 * noise(len(f), seed + 1))
    fit, seconds = clock(hs.fit, hs.Matern12(), x, y)
    assert fit.converged and "WARNING" not in fit.summary()
    prediction = fit.predict(x[held])
    lower, upper = prediction.interval(0.95)
    coverage = np.mean((lower <= f[held]) & (f[held] <= upper))
    return {"s": seconds, "RMSE": _rmse(prediction.mean, f[held]), "95% coverage": coverage}


def protein() -> Row:
    if not (path := data_file("proteins.csv")):
        return {}
    terms = "zs(id)*gp(age) + gp(age) + gp_vm(diseaseAge) + zs(sex)*gp(age) + zs(group)"
    options = {"kernel": "se", "prior_set": "lgpr", "method": "nuts"}
    fit, seconds = clock(hs.regress, f"P15085 ~ {terms}", pd.read_csv(path), **options)
    assert fit.converged
    return {"s": seconds}


def _smooth_fit(likelihood: str) -> hs.KernelFit:
    x, f = series(5000)
    counts = np.random.default_rng(1).negative_binomial(8, 8 / (8 + np.exp(3 + f)))
    y = f + 0.3 * noise(len(x)) if likelihood == "gaussian" else counts
    return hs.fit(hs.Matern52(), x, y, likelihood)


def intervals(likelihood: str, n: int) -> Row:
    return {"s": clock(_smooth_fit(likelihood).predict(series(n)[0], "observation").interval)[1]}


def slopes(n: int) -> Row:
    fit = _smooth_fit("gaussian")
    x = series(n)[0]
    mean, seconds = clock(lambda: fit.derivative(x).mean)
    return {"s": seconds, "RMSE": _rmse(mean, 9 * np.cos(9 * x) - 11.5 * np.sin(23 * x + 1))}


def fixed_effect(levels: int, n: int) -> Row:
    (x, f) = series(n)
    g = np.random.default_rng(2).integers(levels, size=n)
    labels = pd.Categorical.from_codes(g, [f"g{i}" for i in range(levels)])
    y = f + noise(levels, 3)[g] + 0.5 * noise(n)
    return _held_out("y ~ gp(x) + g", pd.DataFrame({"x": x, "g": labels, "y": y}))


def scattered(kernel: str, inputs: int, rho: float, sigma: float, n: int = 10_000) -> Row:
    """A draw in the unit cube, from 4,000 random waves of the kernel's spectrum."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(n, inputs))
    omega = rng.normal(size=(inputs, 4000)) / rho
    omega /= 1 if kernel == "se" else np.sqrt(rng.chisquare(3, 4000) / 3)
    f = np.cos(x @ omega + rng.uniform(0, 2 * np.pi, 4000)).sum(axis=1) / 2000**0.5
    table = pd.DataFrame(x, columns=(names := [f"x{i}" for i in range(inputs)])).assign(
        y=f + sigma * noise(n)
    )
    return _held_out(f"y ~ gp({', '.join(names)}, kernel={kernel})", table)


def levels(terms: str, count: int, n: int) -> Row:
    (x, f) = series(n)
    (a, b) = np.random.default_rng(2).integers(count, size=(2, n))
    y = (
        f
        + noise(count, 3)[a]
        + ("b" in terms.replace("by", "")) * noise(count, 4)[b]
        + 0.5 * noise(n)
    )
    y += ("by" in terms) * np.sin(3 * x + 6 * noise(count, 5)[a])
    return _held_out(f"y ~ {terms}", pd.DataFrame({"x": x, "a": a, "b": b, "y": y}))


def hourly(terms: str, n: int, likelihood: str = "gaussian") -> Row:
    """A trend that forgets in a few hours, and a daily cycle whose size drifts."""
    t = np.arange(n) / 24
    kicks = lfilter([0.08], [1, -1.6, 0.64], noise(n, 2))
    f = kicks + np.sin(2 * np.pi * t) * (1 + 0.3 * np.sin(t / 9) * ("*" in terms))
    y = (
        f + 0.1 * noise(n)
        if likelihood == "gaussian"
        else np.random.default_rng(3).poisson(np.exp(3 + f))
    )
    return _held_out(f"y ~ {terms}", pd.DataFrame({"t": t, "y": y}), likelihood)


_SEASONS = "gp(t) + gp(t, period=1)"
JOBS: dict[str, Callable[[], Row]] = {
    "demand: trend and daily cycle": partial(demand, _SEASONS),
    "demand: with a week and temperature": partial(
        demand, f"{_SEASONS} + gp(t, period=7) + gp(Temperature)"
    ),
    "50 terms on 2,000 rows": partial(many_terms, 50),
    "a rough map of 250 x 250": rough_map,
    "NUTS on a protein": protein,
    "intervals of 1e5 counts": partial(intervals, "negative_binomial", 10**5),
    "intervals of 1e6 Gaussian rows": partial(intervals, "gaussian", 10**6),
    "a derivative's mean at 1e5 points": partial(slopes, 10**5),
    "300 fixed levels on 1e6 rows": partial(fixed_effect, 300, 10**6),
    "three inputs, 1e4 rows": partial(scattered, "matern32", 3, 0.3, 0.1),
    "a squared exponential map, noise 0.01": partial(scattered, "se", 2, 0.03, 0.01),
}


SWEEP: dict[str, Callable[[], Row]] = {
    "hourly, 3,000 rows": partial(hourly, _SEASONS, 3000),
    "hourly, 1e5 rows": partial(hourly, _SEASONS, 10**5),
    "hourly, 1e6 rows": partial(hourly, _SEASONS, 10**6),
    "hourly counts, 2e4 rows": partial(hourly, _SEASONS, 20_000, "negative_binomial"),
    "hourly, squared exponential, 2e4 rows": partial(
        hourly, "gp(t, kernel=se) + gp(t, period=1)", 20_000
    ),
    "hourly, a drifting cycle, 2e4 rows": partial(hourly, "gp(t) + gp(t)*gp(t, period=1)", 20_000),
    "10 terms on 1e5 rows": partial(many_terms, 10, 10**5),
    "100 terms on 2,000 rows": partial(many_terms, 100),
    "2e4 random levels on 2e5 rows": partial(levels, "gp(x) + (1|a)", 20_000, 200_000),
    "2 x 1,000 crossed levels on 5e4 rows": partial(levels, "gp(x) + (1|a) + (1|b)", 1000, 50_000),
    "2,000 curves on 4e4 rows": partial(levels, "gp(x) + gp(x, by=a)", 2000, 40_000),
    "2,000 fixed levels on 1e5 rows": partial(fixed_effect, 2000, 10**5),
    "a rough map, 3,000 rows": partial(scattered, "matern32", 2, 0.03, 0.1, 3000),
    "a rough map, 3,300 rows": partial(scattered, "matern32", 2, 0.03, 0.1, 3300),
    "5 inputs, 3,000 rows": partial(scattered, "matern32", 5, 1.0, 0.1, 3000),
    "8 inputs, 1e4 rows": partial(scattered, "se", 8, 2.0, 0.1),
}


def cliffs(quick: bool) -> Iterator[Row]:
    return _run({"6 terms": partial(many_terms, 6)} if quick else JOBS)


def sweep(quick: bool) -> Iterator[Row]:
    """Rows, terms, levels, inputs and detail, each far beyond the usual."""
    return _run({} if quick else SWEEP)


def _run(jobs: dict[str, Callable[[], Row]]) -> Iterator[Row]:
    for name, job in jobs.items():
        row, peak = isolated(job)
        if row:
            yield {"job": name} | row | {"peak GB": peak}
