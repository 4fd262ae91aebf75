"""How often the 90% intervals of a default fit cover functions that are drawn from an exact GP."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

import hsgp_jax as hs

from .._tools import Row

POINTS = 150
TRIALS = 12


class Setting(NamedTuple):
    likelihood: str
    level: float  # the intercept
    magnitude: float = 1.0  # α is from half to one and a half times this
    inputs: int = 1


SETTINGS = {
    "gaussian": Setting("gaussian", 1.5),
    "student t": Setting("student_t", 1.5),
    "poisson": Setting("poisson", 1.5),
    "negative binomial": Setting("negative_binomial", 1.5),
    "binomial": Setting("binomial", 0.0),
    "beta-binomial": Setting("beta_binomial", 0.0),
    "gamma": Setting("gamma", 1.5),
    "beta": Setting("beta", 0.0),
    "tweedie": Setting("tweedie", 1.0),
    "sparse poisson": Setting("poisson", -1.5, 2.0),
    "gaussian, 2-D": Setting("gaussian", 1.5, inputs=2),
    "poisson, 2-D": Setting("poisson", 1.5, inputs=2),
}


def responses(likelihood: str, eta: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    if likelihood == "gaussian":
        return {"y": eta + rng.uniform(0.1, 0.7) * rng.normal(size=len(eta))}
    if likelihood == "student_t":
        return {"y": eta + rng.uniform(0.1, 0.7) * rng.standard_t(4, len(eta))}
    if likelihood == "gamma":
        return {"y": rng.gamma(3, np.exp(eta) / 3)}
    if likelihood == "beta":
        return {"y": rng.beta(12 * expit(eta), 12 * expit(-eta)).clip(1e-12, 1 - 1e-12)}
    if likelihood == "tweedie":
        # The power is 1.5, and φ is 2.
        return {"y": rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2))}
    if likelihood in ("poisson", "negative_binomial"):
        extra = 1 if likelihood == "poisson" else rng.gamma(5, 1 / 5, len(eta))
        return {"y": rng.poisson(np.exp(eta) * extra)}
    p = expit(eta) if likelihood == "binomial" else rng.beta(9 * expit(eta), 9 * expit(-eta))
    return {"y": rng.binomial(TRIALS, p), "trials": TRIALS}


def _trial(setting: Setting, seed: int) -> tuple[float, bool, float]:
    """The coverage, whether the fit warned, and the share of zeros."""
    rng = np.random.default_rng(seed)
    inputs = setting.inputs
    x = rng.uniform(size=(POINTS, inputs))
    alpha = setting.magnitude * rng.uniform(0.5, 1.5)
    scaled = np.sqrt(3) * x / np.exp(rng.uniform(np.log(0.07 * inputs), np.log(0.5), inputs))
    r = cdist(scaled, scaled)
    root = np.linalg.cholesky((1 + r) * np.exp(-r) + 1e-10 * np.eye(POINTS))
    eta = setting.level + alpha * root @ rng.normal(size=POINTS)
    data = responses(setting.likelihood, eta, rng)
    kernel = hs.Matern32(rho=1.0 if inputs == 1 else np.ones(inputs))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = hs.fit(kernel, x, likelihood=setting.likelihood, **data)
    lower, upper = fit.predict(x).interval(0.9)
    return np.mean((lower <= eta) & (eta <= upper)), bool(caught), np.mean(data["y"] == 0)


def coverage(quick: bool) -> Iterator[Row]:
    for name, setting in SETTINGS.items():
        seeds = range(1 if quick else 100)
        covered, warned, zeros = np.transpose([_trial(setting, seed) for seed in seeds])
        yield {
            "data": name,
            "sets": len(covered),
            "zeros": zeros.mean(),
            "coverage": covered.mean(),
            "standard error": covered.std() / len(covered) ** 0.5,
            "lowest": covered.min(),
            "warned": int(warned.sum()),
        }
