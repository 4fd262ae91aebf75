"""What a fit needs to know of each observation model, beyond its log density."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array
from scipy.special import expit, logit, logsumexp

from .. import likelihoods
from .._arrays import Numeric, Params, choose


def with_known_noise(params: Params, se: Numeric | None) -> Params:
    """With σ as the whole scale of each row's noise."""
    return params if se is None else params | {"sigma": (params["sigma"] ** 2 + se**2) ** 0.5}


@dataclass(frozen=True)
class Family:
    name: str
    link: str
    parameters: tuple[str, ...]
    # Both take the mean h, the trials n and the parameters p.
    variance: Callable[[np.ndarray, Numeric, Params], np.ndarray]
    sample: Callable[[np.random.Generator, np.ndarray, Numeric, Params], np.ndarray]

    def log_density(self, y: Numeric, eta: Array, trials: Numeric, params: Params) -> Array:
        extra = [trials] * (self.link == "logit") + [params[name] for name in self.parameters]
        return getattr(likelihoods, self.name)(y, eta, *extra)

    def noise(
        self, hyper: Params, index: np.ndarray | slice, se: np.ndarray | None = None
    ) -> Params:
        """Its parameters in the sets `index` of `hyper`, to broadcast over (sets, rows)."""
        own = {name: hyper[name][index][:, None] for name in self.parameters}
        return with_known_noise(own, None if se is None else se[None])

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        if self.link == "log":
            return np.exp(np.minimum(eta, 300))
        return expit(eta) if self.link == "logit" else eta

    def baseline(self, y: np.ndarray, offset: np.ndarray, trials: Numeric, w: np.ndarray) -> float:
        """The intercept that matches the mean of counts, which have the weights `w`."""
        if self.link == "log":
            return float(np.log(max(w @ y, 0.5)) - logsumexp(offset, b=w))
        edge, tried = 0.5 / max(w @ trials, 1), trials > 0
        share = np.average(y[tried] / trials[tried], weights=w[tried]) if tried.any() else 0.5
        return float(logit(np.clip(share, edge, 1 - edge)) - np.average(offset, weights=w))


def _poisson(rng: np.random.Generator, mean: Any) -> np.ndarray:
    # Beyond NumPy's limit the noise is below float64's resolution of the mean anyway.
    return np.where(mean < 1e18, rng.poisson(np.minimum(mean, 1e18)), mean)


def _beta_binomial(rng: np.random.Generator, h: np.ndarray, n: Numeric, p: Params) -> np.ndarray:
    total = (1 - p["gamma"]) / np.maximum(p["gamma"], 1e-18)
    return rng.binomial(n, rng.beta(h * total + 1e-300, (1 - h) * total + 1e-300))


def _t_variance(h: np.ndarray, n: Numeric, p: Params) -> np.ndarray:
    ratio = np.where(p["nu"] > 2, p["nu"] / np.maximum(p["nu"] - 2, 1e-300), np.inf)
    return p["sigma"] ** 2 * ratio + 0 * h


_FAMILIES = {
    family.name: family
    for family in (
        Family(
            "gaussian",
            "identity",
            ("sigma",),
            lambda h, n, p: p["sigma"] ** 2 + 0 * h,
            lambda r, h, n, p: r.normal(h, p["sigma"]),
        ),
        Family(
            "student_t",
            "identity",
            ("sigma", "nu"),
            _t_variance,
            lambda r, h, n, p: h + p["sigma"] * r.standard_t(p["nu"], h.shape),
        ),
        Family("poisson", "log", (), lambda h, n, p: h, lambda r, h, n, p: _poisson(r, h)),
        Family(
            "negative_binomial",
            "log",
            ("phi",),
            lambda h, n, p: h + h**2 / p["phi"],
            lambda r, h, n, p: _poisson(r, r.gamma(p["phi"], h / p["phi"])),
        ),
        Family(
            "binomial",
            "logit",
            (),
            lambda h, n, p: n * h * (1 - h),
            lambda r, h, n, p: r.binomial(n, h),
        ),
        Family(
            "beta_binomial",
            "logit",
            ("gamma",),
            lambda h, n, p: n * h * (1 - h) * (1 + (n - 1) * p["gamma"]),
            _beta_binomial,
        ),
    )
}


def family(name: str) -> Family:
    choose(name, _FAMILIES, "likelihood")
    return _FAMILIES[name]
