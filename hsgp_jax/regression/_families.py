"""What a fit needs to know of each observation model, beyond its log density."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array
from scipy.special import expit, logit, logsumexp

from .. import likelihoods
from .._arrays import Numeric, choose


@dataclass(frozen=True)
class Family:
    name: str
    link: str
    parameter: str | None
    # Both take the mean h, the trials n and the parameter p.
    variance: Callable[[Any, Any, Any], Any]
    sample: Callable[[np.random.Generator, Any, Any, Any], Any]

    def log_density(self, y: Numeric, eta: Array, trials: Numeric, params: dict[str, Any]) -> Array:
        extra = [trials] if self.link == "logit" else []
        extra += [params[self.parameter]] if self.parameter else []
        return getattr(likelihoods, self.name)(y, eta, *extra)

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        if self.link == "log":
            return np.exp(np.minimum(eta, 300))
        return expit(eta) if self.link == "logit" else eta

    def baseline(self, y: np.ndarray, offset: np.ndarray, trials: Any) -> float:
        """The intercept that matches the mean response."""
        if self.link == "identity":
            return float(np.mean(y - offset))
        if self.link == "log":
            return float(np.log(max(y.sum(), 0.5)) - logsumexp(offset))
        edge = 0.5 / max(trials.sum(), 1)
        share = np.mean(y[trials > 0] / trials[trials > 0]) if trials.any() else 0.5
        return float(logit(np.clip(share, edge, 1 - edge)) - offset.mean())

    def check(self, y: np.ndarray, trials: np.ndarray | None, name: str = "y") -> None:
        """Missing responses pass."""
        _refuse(np.isinf(y), y, name, "it must be finite, or NaN if it is missing")
        if self.link == "logit" and trials is not None:
            require_counts(trials, "trials")
            _refuse(np.isnan(trials) & ~np.isnan(y), trials, "trials", "an observed row needs it")
            _refuse(
                y > trials, y, name, "it cannot exceed the row's trials (1 unless trials= is given)"
            )
        if self.link != "identity":
            require_counts(y, name)


def _refuse(bad: np.ndarray, values: np.ndarray, name: str, reason: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise ValueError(f"{name} is {values[row]:g} in row {row}; {reason}.")


def require_counts(values: np.ndarray, name: str) -> None:
    _refuse(
        np.isinf(values) | (values < 0), values, name, "a count must be finite and not negative"
    )
    reason = "a count must be a whole number. For a rate, pass the count and an offset or trials"
    _refuse(values - np.floor(values) > 0, values, name, reason)


def _poisson(rng: np.random.Generator, mean: Any) -> np.ndarray:
    # Beyond NumPy's limit the noise is below float64's resolution of the mean anyway.
    return np.where(mean < 1e18, rng.poisson(np.minimum(mean, 1e18)), mean)


def _beta_binomial(rng: np.random.Generator, h: Any, n: Any, gamma: Any) -> np.ndarray:
    total = (1 - gamma) / np.maximum(gamma, 1e-18)
    return rng.binomial(n, rng.beta(h * total + 1e-300, (1 - h) * total + 1e-300))


_FAMILIES = {
    family.name: family
    for family in (
        Family(
            "gaussian",
            "identity",
            "sigma",
            lambda h, n, p: p**2 + 0 * h,
            lambda r, h, n, p: r.normal(h, p),
        ),
        Family("poisson", "log", None, lambda h, n, p: h, lambda r, h, n, p: _poisson(r, h)),
        Family(
            "negative_binomial",
            "log",
            "phi",
            lambda h, n, p: h + h**2 / p,
            lambda r, h, n, p: _poisson(r, r.gamma(p, h / p)),
        ),
        Family(
            "binomial",
            "logit",
            None,
            lambda h, n, p: n * h * (1 - h),
            lambda r, h, n, p: r.binomial(n, h),
        ),
        Family(
            "beta_binomial",
            "logit",
            "gamma",
            lambda h, n, p: n * h * (1 - h) * (1 + (n - 1) * p),
            _beta_binomial,
        ),
    )
}


def family(name: str) -> Family:
    choose(name, _FAMILIES, "likelihood")
    return _FAMILIES[name]
