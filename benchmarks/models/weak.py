"""Default fits with weak terms, against the whole posterior from a long dense chain.

A weak term may as well be a slight, rapid wiggle as a slow trend, so its α and ρ are far from
Gaussian. The chain shares no code with the library.
"""

import os
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, lapack

import hsgp_jax as hs
from references.kernels import CORRELATIONS

from .._tools import Row, clock

MEAN_LIMIT = 0.3  # posterior sds, at any row
SD_LIMIT = 0.25  # as a share, at a term's median row
_MATERN = CORRELATIONS["matern32"].value
_STEPS = (0.3, 1.0, 2.0)
_DRAWS_A_SWEEP = 32


class Study(NamedTuple):
    """Rows with one input for each term. The first term is strong."""

    likelihood: str
    x: np.ndarray  # (terms, rows)
    y: np.ndarray

    def correlation(self, term: int, log_rho: float) -> np.ndarray:
        return _correlation(self.x[term], log_rho)


def _correlation(x: np.ndarray, log_rho: float) -> np.ndarray:
    return _MATERN(np.abs(x[:, None] - x) / np.exp(log_rho))


def _root(covariance: np.ndarray) -> np.ndarray:
    jitter = 1e-9 * covariance[0, 0] * np.eye(len(covariance))
    return np.linalg.cholesky(covariance + jitter)


def study(seed: int) -> Study:
    """Even seeds are Gaussian and odd ones Poisson, with 2 to 8 terms on 100 to 240 rows."""
    rng = np.random.default_rng(seed)
    rows = rng.choice([100, 160, 240])
    terms = rng.choice([2, 3, 5, 8])
    x = rng.uniform(size=(terms, rows))
    alphas = [1.0, *rng.choice([0, 0.1, 0.2, 0.35], terms - 1)]
    f = np.zeros(rows)
    for alpha, inputs in zip(alphas, x, strict=True):
        f += alpha * _root(_correlation(inputs, rng.uniform(-3, 0))) @ rng.normal(size=rows)
    if seed % 2:
        return Study("poisson", x, rng.poisson(5 * np.exp(0.7 * (f - f.mean()))))
    return Study("gaussian", x, f + 0.5 * rng.normal(size=rows))


def _stand_in(drawn: Study, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian responses, and their variances, that resemble the counts near a smooth fit."""
    terms = range(len(drawn.x))
    prior = 25 + sum(0.3 ** (2 * bool(t)) * drawn.correlation(t, -1.5) for t in terms)
    eta = np.log(drawn.y + 0.5)
    for _ in range(20):
        variances = np.exp(-eta)
        responses = eta + drawn.y * variances - 1
        eta = level + prior @ np.linalg.solve(prior + np.diag(variances), responses - level)
    return responses, variances


class _Chain:
    """Metropolis's method on each term's log α and log ρ, and on log σ.

    Counts are replaced by a Gaussian stand-in, and `draws` weighs that away.
    """

    def __init__(self, drawn: Study) -> None:
        self.drawn = drawn
        self.counts = drawn.likelihood == "poisson"
        self.scale = 1.0 if self.counts else drawn.y.std()
        self.level = np.log(drawn.y.mean()) if self.counts else drawn.y.mean()
        self.level_sd = 5.0 if self.counts else 10 * self.scale
        self.responses = drawn.y
        self.variances = np.ones(len(drawn.y))
        if self.counts:
            self.responses, self.variances = _stand_in(drawn, self.level)
        self.rng = np.random.default_rng(0)
        self.typical = np.log(drawn.x.std(axis=1)) - 0.5
        self.u = np.column_stack([np.full(len(drawn.x), -1.0), self.typical])
        self.log_sigma = 0.0 if self.counts else np.log(self.scale / 2)
        self.priors = [self._prior(t, self.u) for t in range(len(drawn.x))]
        self.total = sum(self.priors)
        self.value, self.lower = self._density(self.u, self.log_sigma, self.total)

    def _prior(self, term: int, u: np.ndarray) -> np.ndarray:
        return np.exp(2 * u[term, 0]) * self.drawn.correlation(term, u[term, 1])

    def _density(self, u: np.ndarray, log_sigma: float, total: np.ndarray) -> tuple:
        covariance = total + self.level_sd**2
        covariance[np.diag_indices(len(total))] += np.exp(2 * log_sigma) * self.variances
        lower, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        if failed:
            return -np.inf, lower
        white = lapack.dtrtrs(lower, self.responses - self.level, lower=True)[0]
        value = -white @ white / 2 - np.log(np.diag(lower)).sum()
        value += np.sum(u[:, 0] - 2.5 * np.log1p((np.exp(u[:, 0]) / self.scale) ** 2 / 16))
        value -= np.sum(((u[:, 1] - self.typical) / 1.5) ** 2) / 2
        value += log_sigma - (np.exp(log_sigma) / self.scale) ** 2 / 2
        return value, lower

    def _accepted(self, u: np.ndarray, log_sigma: float, total: np.ndarray) -> bool:
        value, lower = self._density(u, log_sigma, total)
        if value - self.value < -self.rng.exponential():
            return False
        self.u = u
        self.log_sigma = log_sigma
        self.total = total
        self.value = value
        self.lower = lower
        return True

    def sweep(self) -> None:
        for term in range(len(self.u)):
            u = self.u.copy()
            u[term] += self.rng.choice(_STEPS) * self.rng.normal(size=2)
            prior = self._prior(term, u)
            if self._accepted(u, self.log_sigma, self.total - self.priors[term] + prior):
                self.priors[term] = prior
        if not self.counts:
            self._accepted(self.u, self.log_sigma + 0.15 * self.rng.normal(), self.total)

    def draws(self) -> tuple[np.ndarray, np.ndarray]:
        """(terms, rows, draws) of the centered terms by Matheron's rule, and their weights."""
        shape = len(self.responses), _DRAWS_A_SWEEP
        terms = np.array([_root(prior) @ self.rng.normal(size=shape) for prior in self.priors])
        noise_variances = np.exp(2 * self.log_sigma) * self.variances[:, None]
        noise = np.sqrt(noise_variances) * self.rng.normal(size=shape)
        level = self.level + self.level_sd * self.rng.normal(size=_DRAWS_A_SWEEP)
        simulated = level + terms.sum(axis=0) + noise
        duals = cho_solve((self.lower, True), self.responses[:, None] - simulated)
        terms += np.array([prior @ duals for prior in self.priors])
        centered = terms - terms.mean(axis=1, keepdims=True)
        if not self.counts:
            return centered, np.ones(_DRAWS_A_SWEEP)
        residuals = noise + noise_variances * duals
        eta = self.responses[:, None] - residuals
        true = self.drawn.y @ eta - np.exp(eta).sum(axis=0)
        stand_in = -np.sum(residuals**2 / noise_variances, axis=0) / 2
        # The same difference where the two touch, which keeps the weights near 1.
        touching = self.drawn.y @ -np.log(self.variances) - np.sum(1 / self.variances)
        touching += np.sum((self.responses + np.log(self.variances)) ** 2 / self.variances) / 2
        return centered, np.exp(true - stand_in - touching)


def exact(drawn: Study, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
    """The means and the sds of the centered terms, each (terms, rows)."""
    chain = _Chain(drawn)
    sums = np.zeros((2, *drawn.x.shape))
    total = 0.0
    for sweep in range(sweeps):
        chain.sweep()
        if sweep >= sweeps // 20 and sweep % 4 == 0:
            centered, weights = chain.draws()
            sums += [centered @ weights, centered**2 @ weights]
            total += weights.sum()
    mean, square = sums / total
    return mean, np.sqrt(square - mean**2)


def fitted(drawn: Study) -> tuple[hs.FormulaFit, bool]:
    """The default fit, and whether it warned."""
    table = {f"x{t}": x for t, x in enumerate(drawn.x)}
    formula = "y ~ " + " + ".join(f"gp({name})" for name in table)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        fit = hs.regress(formula, table | {"y": drawn.y}, drawn.likelihood)
    return fit, bool(caught)


def errors(fit: hs.FormulaFit, mean: np.ndarray, sd: np.ndarray) -> tuple[float, float]:
    """The largest error of any term's mean, in sds, and of any term's typical sd, as a share."""
    components = fit.components()
    terms = [components[f"gp(x{t})"] for t in range(len(mean))]
    of_means = np.abs([term.mean for term in terms] - mean) / sd
    of_sds = np.abs([term.std for term in terms] / sd - 1)
    return float(of_means.max()), float(np.median(of_sds, axis=1).max())


def _judged(seed: int, sweeps: int) -> Row:
    drawn = study(seed)
    (fit, warned), seconds = clock(fitted, drawn)
    of_mean, of_sd = errors(fit, *exact(drawn, sweeps))
    return {
        "likelihood": drawn.likelihood,
        "warned": warned,
        "missed": of_mean > MEAN_LIMIT or of_sd > SD_LIMIT,
        "mean / sd": of_mean,
        "typical sd": of_sd,
        "s": seconds,
    }


def weak_terms(quick: bool) -> Iterator[Row]:
    """20 studies, from the seed `HSGP_JAX_SEED` on. Errors and times are the largest."""
    first = int(os.environ.get("HSGP_JAX_SEED", 0))
    count, sweeps = (1, 8) if quick else (20, 3000)
    judged = [_judged(seed, sweeps) for seed in range(first, first + count)]
    for likelihood in sorted({row["likelihood"] for row in judged}):
        rows = [row for row in judged if row["likelihood"] == likelihood]
        counts = {key: sum(row[key] for row in rows) for key in ("warned", "missed")}
        largest = {key: max(row[key] for row in rows) for key in ("mean / sd", "typical sd", "s")}
        yield {"likelihood": likelihood, "studies": len(rows)} | counts | largest
