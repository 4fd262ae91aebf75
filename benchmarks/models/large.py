"""Fits by the iterative solver: a satellite's map, a simulated field and a long series."""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import optimize, stats

import hsgp_jax as hs

from .._tools import Row, clock, data_file, isolated, noise, peer
from ..studies import has_mgcv

TRUTH = {"alpha": 1.0, "sigma": 0.3}
# mgcv's time grows as the square of this.
BAM_KNOTS = 50


def _scores(truth: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> Row:
    z = (truth - mean) / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return {
        "MAE": np.abs(truth - mean).mean(),
        "RMSE": np.sqrt(np.mean((truth - mean) ** 2)),
        "CRPS": crps.mean(),
        "95% coverage": np.mean(np.abs(z) < 1.96),
    }


def _pixels(table: pd.DataFrame) -> Row:
    held = table[table.seen.isna() & table.truth.notna()]
    fit, fitting = clock(hs.regress, "seen ~ gp(lon, lat, kernel='matern12')", table)
    assert fit.converged and "iterative solver" in fit.summary()
    prediction = fit.predict(held, "observation")
    (mean, sd), predicting = clock(lambda: (prediction.mean, prediction.std))
    return {"fit s": fitting, "predict s": predicting} | _scores(held.truth.to_numpy(), mean, sd)


def _bam(table: pd.DataFrame) -> Row:
    table = table[table.truth.notna()].assign(y=lambda t: t.seen, test=lambda t: t.seen.isna() * 1)
    formula = f'y ~ te(lon, lat, bs="ps", k=c({BAM_KNOTS}, {BAM_KNOTS * 3 // 5}))'
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "table.csv")
        output = Path(folder, "predicted.csv")
        table.to_csv(source, index=False)
        command = [
            "Rscript",
            Path(__file__).parents[1] / "mgcv.R",
            source,
            formula,
            "gaussian",
            output,
            "1",
        ]
        seconds = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        mean, _, upper = pd.read_csv(output).to_numpy().T
    truth = table.truth[table.test == 1].to_numpy()
    return {"fit s": float(seconds)} | _scores(truth, mean, (upper - mean) / stats.norm.ppf(0.95))


def satellite(quick: bool) -> Iterator[Row]:
    """MODIS temperatures under clouds (Heaton et al. 2019), and their westernmost tenth."""
    if quick or not (path := data_file("satellite_temperatures.csv.gz")):
        return
    table = pd.read_csv(path)
    for part in (table[table.lon <= table.lon.quantile(0.1)], table):
        row, peak = isolated(_pixels, part)
        yield {"method": "hsgp-jax", "rows": int(part.seen.count())} | row | {"peak GB": peak}
    if has_mgcv():
        yield {"method": "mgcv", "rows": int(table.seen.count())} | _bam(table)


def _field(n: int) -> Row:
    """With 10⁶ points to a unit of area, drawn from a finer and wider basis than the fit's."""
    side = (n / 10**6) ** 0.5
    x = np.random.default_rng(0).uniform(0, side, (n, 2))
    truth = hs.HSGP(hs.Matern32(1.0, 0.01), x, m=int(1400 * side), c=1.4, key=jax.random.key(0))
    y = np.asarray(truth(x)) + TRUTH["sigma"] * noise(n)
    fit, seconds = clock(hs.fit, hs.Matern32(), x, y)
    assert fit.converged
    ratios = {
        f"{name} / truth": fit.params[name] / v for name, v in (TRUTH | {"rho": 0.01}).items()
    }
    return {"rows": n, "first s": seconds} | ratios


def field(quick: bool) -> Iterator[Row]:
    """Scattered points of a Matérn 3/2 field, whose ρ is a hundredth of the full side."""
    for n in () if quick else (10**5, 10**6):
        row, peak = isolated(_field, n)
        yield row | {"peak GB": peak}


def _process(params: jax.Array, x: np.ndarray) -> Any:
    tinygp = peer("tinygp")
    kernel = tinygp.kernels.quasisep.Matern32(params[1], params[0])
    return tinygp.GaussianProcess(kernel, x, diag=params[2] ** 2, assume_sorted=True)


def _long(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A point to a unit of time, and a ρ of 20."""
    x = np.sort(np.random.default_rng(0).uniform(0, n, n))
    with jax.enable_x64(True):
        return x, np.asarray(_process(np.array([1.0, 20.0, 0.3]), x).sample(jax.random.key(0)))


def _ours(x: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    fit, seconds = clock(hs.fit, hs.Matern32(), x, y, priors={"intercept": 0.0})
    assert fit.converged
    params = np.array([fit.params[name] for name in ("alpha", "rho", "sigma")])
    return seconds, params, fit.predict().mean


def _tinygp(x: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """By L-BFGS from half to twice the truth, which is a better start than ours."""
    # Imported here, so that its time does not include that.
    peer("tinygp")
    jax.config.update("jax_enable_x64", True)
    step = jax.jit(
        jax.value_and_grad(
            lambda u, x, y: -_process(jax.numpy.exp(u), x).log_probability(y) / len(y)
        )
    )
    start = np.log([0.7, 40.0, 0.5])
    options = {"ftol": 0.05 / len(y), "gtol": 0}
    found, seconds = clock(
        optimize.minimize, step, start, (x, y), "L-BFGS-B", True, options=options
    )
    params = np.exp(found.x)
    solver = _process(params, x).solver
    duals = solver.solve_triangular(solver.solve_triangular(y), transpose=True)
    return seconds, params, np.asarray(y - params[2] ** 2 * duals)


def long_series(quick: bool) -> Iterator[Row]:
    """Against a fit by tinygp's exact quasiseparable solver. Both include compilation."""
    for n in (20_000,) if quick else (10**5, 10**6):
        x, y = _long(n)
        ((ours, params, mean), peak), ((theirs, exact, truth), peer_peak) = (
            isolated(f, x, y) for f in (_ours, _tinygp)
        )
        yield {
            "rows": n,
            "first s": ours,
            "tinygp s": theirs,
            "largest parameter difference": np.abs(params / exact - 1).max(),
            "rms difference of means / sigma": np.std(mean - truth) / exact[2],
            "peak GB": peak,
            "tinygp peak GB": peer_peak,
        }
