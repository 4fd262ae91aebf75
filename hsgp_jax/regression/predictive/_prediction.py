"""Predictive distributions on the latent, mean and observation scales."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..._arrays import Params, choose, take, whole_number
from ...inference._fit import tails
from ...inference._posterior import Key, generator
from ...likelihoods._family import Family
from ...reporting._progress import working
from ._predictor import PredictorPosterior
from ._quantiles import MANY, Observations, normal_quantile, strata

_COUNT_DRAWS = 8000
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(16)


class Prediction:
    """The posterior at n rows, with the uncertainty of the hyperparameters θ in it.

    It is the mixture Σ_k p_k · p(value | θ_k, data), over a small design of θ or the sampler's
    draws. `mean`, `std` and the ends of `interval` have the shape (n,). Each is computed when it is
    first asked for, and no row's result depends on the others.

    ```python
    import numpy as np
    import hsgp_jax as hs

    x = np.linspace(0, 10, 200)
    y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=200)
    new = hs.fit(hs.Matern52(), x, y).predict([2.5, 5.0, 7.5], "observation")
    print(new.mean, new.std, new.draws(n=100).shape)  # the last is (100, 3)
    ```
    """

    def __init__(
        self,
        latent: PredictorPosterior,
        family: type[Family],
        kind: str,
        trials: np.ndarray | None = None,
        se: np.ndarray | None = None,
    ) -> None:
        choose(kind, ("latent", "mean", "observation"), "kind")
        self._latent = latent
        self._family = family
        self._kind = kind
        self._trials = trials
        self._weights = latent.posterior.probabilities
        self._se = se
        self._normal = kind == "latent" or family._link == "identity"
        self._kept: dict[Any, np.ndarray] = {}

    def _part(self, name: str, part: slice) -> np.ndarray:
        """The "means" or "variances" of each mixture component on some rows; cached if small."""
        key = name, part.start
        values = self._kept[key] if key in self._kept else getattr(self._latent, name)(part)
        if len(self._latent) * len(self._weights) <= 2**24:
            self._kept[key] = values
        return values

    def _each(self, function: Callable[[slice], np.ndarray]) -> np.ndarray:
        with working("Predicting"):
            return np.concatenate([function(part) for part in self._latent.chunks()], axis=-1)

    def _components(self, part: slice) -> tuple[np.ndarray, np.ndarray]:
        return self._part("means", part), np.sqrt(self._part("variances", part))

    def _keywords(self, hyper: Params, index: np.ndarray | slice, rows: slice) -> Params:
        """The arguments of the family's formulas, shaped to broadcast over (components, rows)."""
        params = {name: hyper[name][index][:, None] for name in self._family._names}
        return self._family._keywords(params, *take((self._trials, self._se), rows))

    def _with_noise(self, part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """An observation as a mixture of normals (weights, means, sds); None if it is not one."""
        (means, sds) = self._components(part)
        weights = self._weights
        levels = ndtr(_NODES)[:, None, None]
        masses = _MASSES / _MASSES.sum()
        if len(weights) > MANY:
            levels = generator(2).permutation(strata(len(weights)))[None, :, None]
            masses = np.ones(1)
        keywords = self._keywords(self._latent.posterior.hyper, slice(None), part)
        if (noise := self._family._as_normals(levels, masses, **keywords)) is None:
            return None
        masses = noise[0]
        sds = np.sqrt(sds**2 + noise[1])
        means, sds = (np.broadcast_to(a, sds.shape).reshape(-1, sds.shape[2]) for a in (means, sds))
        return np.outer(masses, weights).ravel(), means, sds

    def _moments(self, part: slice) -> np.ndarray:
        """The mean and the variance on some rows, (2, rows), on the scale that was asked for."""
        (means, sds) = self._components(part)
        weights = self._weights
        noise = self._keywords(self._latent.posterior.hyper, slice(None), part)
        if self._normal:
            mean = weights @ means
            observed = self._kind == "observation"
            added = self._family._variance(means, **noise) if observed else 0
            return np.array([mean, weights @ (sds**2 + added + (means - mean) ** 2)])
        if self._family._link == "log":
            return self._lognormal_moments(means, sds, noise)
        trials = noise.get("trials", 1)
        origin = self._family._inverse_link(weights @ means) * trials
        first = 0.0
        second = 0.0
        nodes, masses = np.polynomial.hermite_e.hermegauss(5 if len(weights) > MANY else 32)
        for node, mass in zip(nodes, masses / masses.sum(), strict=True):
            h = self._family._inverse_link(means + node * sds)
            added = self._family._variance(h, **noise) if self._kind == "observation" else 0
            first += mass * weights @ (h * trials - origin)
            second += mass * weights @ ((h * trials - origin) ** 2 + added)
        return np.array([origin + first, second - first**2])

    def _lognormal_moments(self, means: np.ndarray, sds: np.ndarray, noise: Params) -> np.ndarray:
        expected, growth = (np.exp(np.minimum(a, 200)) for a in (means + sds**2 / 2, sds**2))
        mean = self._weights @ expected
        variance = (expected - mean) ** 2 + expected**2 * (growth - 1)
        if self._kind == "observation":
            added = self._family._variance
            low, middle, high, top = (added(k * expected, **noise) for k in range(4))
            if np.allclose(top - low, 3 * (high - middle), atol=0):
                # The noise's variance is quadratic in h, so its mean needs only h's two moments.
                variance += middle + (growth - 1) * (low - 2 * middle + high) / 2
            else:
                nodes = zip(_NODES, _MASSES / _MASSES.sum(), strict=True)
                variance += sum(mass * added(np.exp(means + z * sds), **noise) for z, mass in nodes)
        return np.array([mean, self._weights @ variance])

    @cached_property
    def mean(self) -> np.ndarray:
        """The posterior mean at each row."""
        if not (self._normal or self._latent.posterior.pointlike):
            return self._each(self._moments)[0]
        eta = self._each(lambda part: self._weights @ self._part("means", part))
        trials = 1 if self._trials is None else self._trials
        return eta if self._normal else self._family._inverse_link(eta) * trials

    @cached_property
    def std(self) -> np.ndarray:
        """The posterior standard deviation at each row."""
        return np.sqrt(np.maximum(self._each(self._moments)[1], 0))

    def interval(self, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of the central interval with probability `level`."""
        probabilities = tails(level)

        if self._trials is not None and np.all(self._trials == 1):
            lower, upper = ((1 - self.mean < q).astype(float) for q in probabilities)
            return lower, upper

        def quantiles(part: slice) -> np.ndarray:
            observed = self._kind == "observation"
            mixture = (
                self._with_noise(part) if observed else (self._weights, *self._components(part))
            )
            if mixture is None:
                return self._observed_quantiles(part, probabilities)
            ends = np.array([normal_quantile(*mixture, q) for q in probabilities])
            return ends if self._normal else self._family._inverse_link(ends)

        lower, upper = self._each(quantiles)
        return lower, upper

    def _observed_quantiles(self, part: slice, probabilities: tuple[float, float]) -> np.ndarray:
        hyper = self._latent.posterior.hyper
        trials = take(self._trials, part)
        mixture = Observations.of(
            self._family, self._weights, *self._components(part), hyper, trials
        )
        if mixture is None:
            return self._simulated_quantiles(part, probabilities)
        return np.array([mixture.quantile(q) for q in probabilities])

    def _simulated_quantiles(self, part: slice, probabilities: tuple[float, float]) -> np.ndarray:
        """Quantiles of observations by simulation, with the same random numbers for every row."""
        (means, sds) = self._components(part)
        grid = strata(_COUNT_DRAWS)
        family = self._family
        index = np.searchsorted(np.cumsum(self._weights), grid)
        params = {name: self._latent.posterior.hyper[name][index] for name in family._names}
        normal = generator(0).permutation(ndtri(grid))
        ends = []
        for row in range(means.shape[1]):
            mean = family._inverse_link(means[index, row] + sds[index, row] * normal)
            known = take((self._trials, self._se), part.start + row)
            draws = family._draw(generator(1), mean, **family._keywords(params, *known))
            ends.append(np.quantile(draws, probabilities, method="inverted_cdf"))
        return np.array(ends, float).T

    def draws(self, key: Key = None, n: int = 1000) -> np.ndarray:
        """`n` joint draws over the rows: (n, rows)."""
        rng = generator(key)
        latent = self._latent
        return self._on_scale(rng, latent.posterior.hyper, *latent.draws(rng, whole_number(n, "n")))

    def _on_scale(
        self, rng: np.random.Generator, hyper: Params, index: np.ndarray, eta: np.ndarray
    ) -> np.ndarray:
        """Turn draws of the predictor into the `kind`. Draw i has the set `index[i]` of `hyper`."""
        if self._kind != "observation":
            return eta if self._kind == "latent" else self._family._inverse_link(eta)
        mean = self._family._inverse_link(eta)
        keywords = self._keywords(hyper, index, slice(None))
        return self._family._draw(rng, mean, **keywords).astype(float)
