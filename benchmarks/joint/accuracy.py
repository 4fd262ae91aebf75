"""Coverage on simulations, and the motorcycle data against NUTS and mgcv's `gaulss`."""

import io
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import hsgp_jax as hs
from hsgp_jax.likelihoods import Coregional, Heteroscedastic, Softmax, ZeroInflatedPoisson

from .._tools import Row, data
from ..studies import has_mgcv

_ROWS = 400
_FOLDS = 10
# Each model's likelihood, and the α, the ρ and the level of each of its predictors.
_MODELS = {
    "heteroscedastic": (Heteroscedastic(), [(1.0, 1.5, 0.0), (0.6, 3.0, -1.0)]),
    "softmax": (Softmax(), [(1.5, 2.0, 0.0)] * 3),
    "zero-inflated": (ZeroInflatedPoisson(), [(0.7, 2.0, 1.5), (1.0, 3.0, -0.5)]),
    "coregional": (Coregional(6, 2), [(1.0, 1.0, 0.0), (1.0, 3.0, 0.0)]),
}


def _simulate(name: str, x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Responses, and the true predictors; for classes their differences, and for outputs those."""
    draws = []
    for alpha, rho, level in _MODELS[name][1]:
        z = np.sqrt(5) * np.abs(x[:, None] - x) / rho
        covariance = alpha**2 * (1 + z + z**2 / 3) * np.exp(-z) + 1e-9 * np.eye(len(x))
        draws.append(level + np.linalg.cholesky(covariance) @ rng.normal(size=len(x)))
    eta = np.column_stack(draws)
    if name == "heteroscedastic":
        return rng.normal(eta[:, 0], np.exp(eta[:, 1])), eta
    if name == "softmax":
        return (eta + rng.gumbel(size=eta.shape)).argmax(axis=1), eta[:, 1:] - eta[:, :1]
    if name == "zero-inflated":
        is_extra = rng.random(len(x)) < special.expit(eta[:, 1])
        return rng.poisson(np.exp(eta[:, 0])) * ~is_extra, eta
    outputs = eta @ rng.normal(size=(2, 6))
    return outputs + 0.5 * rng.normal(size=outputs.shape), outputs


def _errors(
    name: str, gp: hs.HSGP, x: np.ndarray, y: jax.Array, truth: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Those of the predictors, or for classes of their differences, in sds; and if it converged."""
    likelihood, predictors = _MODELS[name]
    fit = hs.fit_map((gp,) * len(predictors), x, y, likelihood)
    mean = fit.mean(x)
    covariance = jnp.einsum("iiab->iab", fit.covariance(x))
    contrasts = np.array([[-1.0, 1, 0], [-1, 0, 1]]) if name == "softmax" else np.eye(2)
    if name == "coregional":
        # The fit has its own coordinates for the predictors, in which the true outputs are put.
        mixed: Any = fit.likelihood
        weights = mixed.mixing / mixed.sigma[:, None]
        truth = jnp.linalg.lstsq(weights, ((truth - mixed.level) / mixed.sigma).T)[0].T
    std = jnp.sqrt(jnp.einsum("ja,iab,jb->ij", contrasts, covariance, contrasts))
    return (mean @ contrasts.T - truth) / std, fit.converged


def joint_coverage(quick: bool) -> Iterator[Row]:
    """Of 90% intervals at the rows, on default layers, for functions drawn from the prior."""
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 10, _ROWS))
    gp = hs.HSGP(hs.Matern52(), x)
    for name in ["softmax"] if quick else _MODELS:
        ys, truths = map(
            np.array,
            zip(*(_simulate(name, x, rng) for _ in range(2 if quick else 100)), strict=True),
        )
        fit = jax.jit(jax.vmap(partial(_errors, name, gp, x)))
        errors, converged = fit(ys.astype(float), truths)
        covered = np.abs(errors) < stats.norm.ppf(0.95)
        each = covered.mean(axis=(0, 1))
        yield {
            "model": name,
            "fits": len(ys),
            "converged": float(converged.mean()),
            "coverage": float(each.mean()),
            "lowest": float(each.min()),
            "highest": float(each.max()),
        }


def log_density(y: np.ndarray, mean: Any, std: Any) -> float:
    """The mean predictive log density, for a normal mean and log sd with these (n, 2) moments."""
    mean = np.asarray(mean, float)
    std = np.asarray(std, float)
    nodes, weights = special.roots_hermitenorm(30)
    variances = std[:, 0] ** 2 + np.exp(2 * (mean[:, 1] + std[:, 1] * nodes[:, None]))
    densities = weights @ stats.norm.pdf(y, mean[:, 0], np.sqrt(variances)) / weights.sum()
    return float(np.log(densities).mean())


def _sampled(fit: hs.Posterior, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(draws, n, 2), by NUTS on the dense covariances of the fit's kernels and intercepts."""
    distinct, index = np.unique(x, return_inverse=True)
    centers = np.array([y.mean(), np.log(y.std())])
    with jax.enable_x64(True):
        roots = []
        for gp, scale in zip(fit.gp, (y.std(), 1.0), strict=True):
            kernel = hs.Matern52(float(gp.kernel.alpha), float(gp.kernel.rho))
            values, vectors = np.linalg.eigh(np.asarray(kernel(distinct)) + (5 * scale) ** 2)
            kept = values > 1e-10 * values.max()
            roots.append((vectors[:, kept] * np.sqrt(values[kept]))[index])

        def model() -> None:
            weights = [
                numpyro.sample(f"z{k}", dist.Normal().expand(root.shape[1:]))
                for k, root in enumerate(roots)
            ]
            eta = centers + jnp.stack(list(map(jnp.dot, roots, weights)), axis=1)
            numpyro.deterministic("eta", eta)
            numpyro.sample("y", dist.Normal(eta[:, 0], jnp.exp(eta[:, 1])), obs=y)

        chain = MCMC(
            NUTS(model, dense_mass=True), num_warmup=2000, num_samples=6000, progress_bar=False
        )
        chain.run(jax.random.key(0))
        return np.asarray(chain.get_samples()["eta"])


def _gaulss(x: np.ndarray, y: np.ndarray, folds: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        np.savetxt(path, np.c_[x, y, folds], delimiter=",", header="x,y,fold", comments="")
        command = ["Rscript", Path(__file__).with_name("gaulss.R"), path]
        printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return np.loadtxt(io.StringIO(printed))


def motorcycle(quick: bool) -> Iterator[Row]:
    """`MASS::mcycle` on default layers. Held-out densities are over ten folds."""
    if quick:
        return
    table = data("MASS", "mcycle")
    x = table["times"].to_numpy()
    y = table["accel"].to_numpy()
    gps = (hs.HSGP(hs.Matern52(), x),) * 2
    fit = hs.fit_map(gps, x, y, Heteroscedastic())
    draws = _sampled(fit, x, y)
    errors = np.abs(fit.mean(x) - draws.mean(axis=0)) / draws.std(axis=0)
    row: Row = {
        "worst mean, sds": float(errors[:, 0].max()),
        "worst log sd, sds": float(errors[:, 1].max()),
    }
    row["worst sd"] = float(np.abs(fit.std(x) / draws.std(axis=0) - 1).max())

    folds = np.random.default_rng(0).permutation(len(y)) % _FOLDS
    moments = np.empty((2, len(y), 2))
    for fold in range(_FOLDS):
        held = folds == fold
        rest = hs.fit_map(gps, x, np.where(held, np.nan, y), Heteroscedastic())
        moments[:, held] = np.array([rest.mean(x), rest.std(x)])[:, held]
    row["held-out log density"] = log_density(y, *moments)
    if has_mgcv():
        theirs = log_density(y, *np.hsplit(_gaulss(x, y, folds), 2))
        row["over gaulss's"] = log_density(y, *moments) - theirs
    yield row
