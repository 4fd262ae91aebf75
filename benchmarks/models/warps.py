"""Default fits of warped and `het` terms, against the whole posterior from a long dense chain.

`differential` takes a fit's own hyperparameters. These are the terms whose hyperparameters are far
from Gaussian, so here they are judged too. The chain shares no code with the library.
"""

import os
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.special import expit, log_expit

import hsgp_jax as hs
from references.kernels import CORRELATIONS

from .._tools import Row
from .differential import MEAN_LIMIT, SD_LIMIT

TERMS = ("gp_vm(since)", "gp_ns(since)", "het(id)*gp_vm(since)")
_MATERN = CORRELATIONS["matern32"].value
# The log of each: α and ρ of age, α of the subjects, α, ρ and steepness of the event, and σ.
# The logits of the `het` weights follow.
_ALPHAS = [0, 2, 3]
_RHO = 1
_WARPED_RHO = 4
_STEEPNESS = 5
_SIGMA = 6
_SCALARS = 7
_STEPS = np.array([0.15, 0.5, 1.5, 4.0])
_THINNING = 2

Moments = dict[str, np.ndarray]


class Study(NamedTuple):
    """Subjects with several visits. The first half have an event, at which `since` is 0."""

    term: str
    data: dict[str, np.ndarray]

    @property
    def weights(self) -> int:
        return len(np.unique(self.data["id"])) * self.term.startswith("het")

    def covariance(self, t: int, u: np.ndarray) -> np.ndarray:
        """Of age, the subjects or the event, with an α of 1."""
        age, who, since = (self.data[name] for name in ("age", "id", "since"))
        if t < 2:
            return 1.0 * (who[:, None] == who) if t else _apart(age, u[_RHO])
        steep = np.exp(u[_STEEPNESS]) * np.nan_to_num(since)
        gain = 1.0 * np.isfinite(since)
        gain *= expit(steep + np.log(39)) if "vm" in self.term else 1
        gain *= np.sqrt(expit(u[_SCALARS:]))[who] if self.weights else 1
        return np.outer(gain, gain) * _apart(np.tanh(steep / 2), u[_WARPED_RHO])


def _apart(x: np.ndarray, log_rho: float) -> np.ndarray:
    return _MATERN(np.abs(x[:, None] - x) / np.exp(log_rho))


def study(seed: int, large: bool = False) -> Study:
    """Seeds take the `TERMS` in turn. The event's effect runs from none to large."""
    rng = np.random.default_rng(seed)
    subjects, visits = (26, 10) if large else (rng.integers(10, 15), rng.integers(6, 11))
    who = np.repeat(np.arange(subjects), visits)
    age = rng.uniform(0, 80, len(who))
    since = np.where(who < subjects // 2, age - rng.uniform(25, 55, subjects)[who], np.nan)
    drawn = Study(TERMS[seed % len(TERMS)], {"id": who, "age": age, "since": since})
    logs = np.r_[0, rng.uniform(2.3, 3.5), 0, 0, rng.normal(0, 0.7), rng.normal(-1, 0.5), 0]
    u = np.r_[logs, rng.logistic(0, 5, drawn.weights)]
    y = 0.4 * rng.normal(size=len(who))
    for t, alpha in enumerate([0.8, 0.5, rng.choice([0, 0.5, 1, 1.5])]):
        values, vectors = np.linalg.eigh(drawn.covariance(t, u))
        y += alpha * vectors @ (np.sqrt(np.abs(values)) * rng.normal(size=len(y)))
    return drawn._replace(data=drawn.data | {"y": y})


def exact(drawn: Study, sweeps: int) -> Moments:
    """The mean and sd of each output at the rows, by Metropolis's method one entry at a time."""
    y = drawn.data["y"]
    rng = np.random.default_rng(0)
    n = len(y)
    scale = y.std()
    center = y.mean()
    y = y - y.mean()
    normal = [_RHO, _WARPED_RHO, _STEEPNESS]
    means = np.log([drawn.data["age"].std(), 1, 1 / np.nanstd(drawn.data["since"])]) + [-0.5, 0, 2]

    def density(u: np.ndarray, units: list[np.ndarray]) -> tuple[float, np.ndarray]:
        alphas = np.exp(u[_ALPHAS])
        sigma = np.exp(u[_SIGMA])
        logits = u[_SCALARS:]
        total = sum(map(np.multiply, alphas**2, units)) + 100 * scale**2
        total[np.diag_indices(n)] += sigma**2
        lower, failed = lapack.dpotrf(total.T, lower=True, overwrite_a=True)
        white = lapack.dtrtrs(lower, y, lower=True)[0]
        logs = u[_ALPHAS].sum() - 2.5 * np.log1p((alphas / scale) ** 2 / 16).sum()
        logs += u[_SIGMA] - (sigma / scale) ** 2 / 2
        logs -= np.sum(((u[normal] - means) / [1.5, 1, 0.75]) ** 2) / 2
        logs += np.log(_boost(u, scale, means[2]))
        logs += 0.2 * np.sum(log_expit(logits) + log_expit(-logits))
        return -np.inf if failed else logs - white @ white / 2 - np.log(np.diag(lower)).sum(), lower

    u = np.r_[np.full(_SCALARS, np.log(scale / 2)), np.zeros(drawn.weights)]
    u[normal] = means
    units = [drawn.covariance(t, u) for t in range(3)]
    (value, lower) = density(u, units)
    sums = {}
    count = 0.0
    # Subjects with no event leave their weights at the prior, which changes nothing.
    entries = range(_SCALARS + drawn.weights // 2)
    kept = range(sweeps // 20, sweeps, _THINNING)
    for sweep in range(sweeps):
        for i in entries:
            trial = u.copy()
            moved = list(units)
            trial[i] += rng.choice(_STEPS) * rng.normal() * (5 if i >= _SCALARS else 1)
            if i not in (*_ALPHAS, _SIGMA):
                t = 0 if i == _RHO else 2
                moved[t] = drawn.covariance(t, trial)
            if (new := density(trial, moved))[0] - value > -rng.exponential():
                u = trial
                units = moved
                (value, lower) = new
        if sweep in kept:
            priors = list(map(np.multiply, np.exp(2 * u[_ALPHAS]), units))
            count += (weight := 1 / _boost(u, scale, means[2]))
            named = dict(zip(["gp(age)", "(1|id)", drawn.term], priors, strict=True))
            named |= {"predict": sum(priors) + 100 * scale**2}
            for name, (mean, variance) in _conditional(named, lower, y):
                mean += center * (name == "predict")
                sums[name] = sums.get(name, 0) + weight * np.array([mean, variance + mean**2])
    moments = {name: total / count for name, total in sums.items()}
    return {name: np.array([m, np.sqrt(np.abs(s - m**2))]) for name, (m, s) in moments.items()}


def _boost(u: np.ndarray, scale: float, steepness: float) -> float:
    """How many times too often the chain visits u, since rare values make up much of an sd."""
    shares = np.exp(2 * u[_ALPHAS]) / scale**2
    return min(1 + shares.sum() + shares[2] * np.exp(2 * (steepness - u[_STEEPNESS])), 100)


def _conditional(priors: Moments, lower: np.ndarray, y: np.ndarray) -> Iterator[tuple[str, tuple]]:
    inverse = solve_triangular(lower, np.eye(len(y)), lower=True)
    white = inverse @ y
    for name, prior in priors.items():
        seen = inverse @ prior
        level = prior.mean(axis=0)
        yield name, (white @ seen, np.diag(prior) - np.sum(seen**2, axis=0))
        if name != "predict":
            seen = seen - seen.mean(axis=1)[:, None]
            variance = np.diag(prior) - 2 * level
            yield f"centered {name}", (white @ seen, variance + level.mean() - np.sum(seen**2, 0))


def errors(fit: hs.FormulaFit, truth: Moments) -> dict[str, tuple[float, float]]:
    """Output → the largest error of its mean, in sds, and of its sd, as a share."""
    ours = {"predict": fit.predict()} | dict(fit.components(center=False))
    ours |= {f"centered {name}": v for name, v in fit.components(center=True).items()}
    found = {}
    for name, (mean, sd) in truth.items():
        # Long before the event, a masked term is all but zero.
        rows = sd > sd.max() / 10
        off = (ours[name].mean - mean)[rows] / sd[rows], ours[name].std[rows] / sd[rows] - 1
        found[name] = float(np.abs(off[0]).max()), float(np.abs(off[1]).max())
    return found


def fitted(drawn: Study, key: int | None = None) -> tuple[hs.FormulaFit, bool]:
    """The default fit, and whether it warned."""
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        fit = hs.regress(f"y ~ gp(age) + (1|id) + {drawn.term}", drawn.data, key=key)
    return fit, bool(caught)


def _judged(seed: int, large: bool, sweeps: int) -> Row:
    drawn = study(seed, large)
    fit, warned = fitted(drawn)
    found = errors(fit, exact(drawn, sweeps))
    stated = fit._posterior.sampling_error
    limits = np.array([MEAN_LIMIT, SD_LIMIT]) + (0 if stated is None else 3 * stated)
    worst = np.max(list(found.values()), axis=0)
    return {
        "warned": warned,
        "silent misses": not warned and bool(np.any(worst > limits)),
        "mean / sd": worst[0],
        "prediction's sd": found["predict"][1],
        "term's sd": worst[1],
    }


def warps(quick: bool) -> Iterator[Row]:
    """18 studies, from the seed `HSGP_JAX_SEED` on. Errors are the largest."""
    first = int(os.environ.get("HSGP_JAX_SEED", 0))
    for large, count in [(False, 1)] if quick else [(False, 12), (True, 6)]:
        sweeps = 40 if quick else 5_000 if large else 20_000
        mine = {seed: _judged(seed, large, sweeps) for seed in range(first, first + count)}
        for t, term in enumerate(TERMS):
            if rows := [row for seed, row in mine.items() if seed % len(TERMS) == t]:
                counts = {k: sum(row[k] for row in rows) for k in ("warned", "silent misses")}
                largest = {k: max(row[k] for row in rows) for k in rows[0] if k not in counts}
                size = "260" if large else "60 to 140"
                yield {"term": term, "rows": size, "studies": len(rows)} | counts | largest
