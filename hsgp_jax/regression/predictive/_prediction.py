"""Predictive distributions on the latent, mean and observation scales.

At each row the predictor η is a mixture of K normals. The mean response is h = link⁻¹(η), and an
observation adds the likelihood's noise to that.

Moments are in closed form under the identity and log links, and by Gauss-Hermite quadrature under
the logit. Quantiles of η and of h are those of the mixture. An observation's come from the first of
these that applies: a wider mixture of normals, quadrature over its distribution function, or
simulation.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ..._arrays import Params, choose, take, whole_number
from ...inference._fit import tails
from ...inference._posterior import Key, generator
from ...likelihoods._family import Family
from ...reporting._progress import working
from ..subspace._sites import MOST_ARRAY_ENTRIES
from ._predictor import PredictorPosterior
from ._quantiles import MOST_COMPONENTS, Observations, normal_nodes, normal_quantile, strata

# The stratified draws behind a simulated summary. They leave 400 beyond each end of a 90% interval.
_SIMULATED_DRAWS = 8000
# Quadrature nodes for the noise: over its scale, or over the predictor for its mean variance.
_NOISE_NODES = 16
# Nodes over each component for the moments of a probability, which may be nearly a step in η.
_LOGIT_NODES = 32
# Fewer do over a narrow Gaussian, such as that of a sampler's draw or most cavities of a large fit.
NARROW_NODES = 5


class Prediction:
    """The posterior at n rows, with the uncertainty of the hyperparameters θ in it.

    It is the mixture Σ_k p_k · p(value | θ_k, data), over a small design of θ or the sampler's
    draws. Each summary is computed when it is first asked for, and no row's result depends on the
    others. A fit's `predict` and `derivative` return one.

    Attributes:
        mean: the posterior mean at each row, (n,).
        std: the posterior standard deviation at each row, (n,).

    Example:
        x = np.linspace(0, 10, 200)
        y = np.sin(x) + 0.2 * np.random.default_rng(0).normal(size=200)
        new = hs.fit(hs.Matern52(), x, y).predict([2.5, 5.0, 7.5], "observation")
        low, high = new.interval(0.9)
        print(new.mean, new.std, new.draws(n=100).shape)  # the last is (100, 3)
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
        self._se = se
        self._weights = latent.posterior.probabilities
        # Whether the values are on the predictor's own scale.
        self._is_linear = kind == "latent" or family._link == "identity"
        # The components' means and variances, by the first row of their chunk.
        self._kept_means: dict[int, np.ndarray] = {}
        self._kept_variances: dict[int, np.ndarray] = {}

    def __repr__(self) -> str:
        # Nothing is computed, since an sd can take longer than its fit.
        size = len(self._latent)
        return f"<{self._kind} Prediction at {size:,} rows: see mean, std, interval() and draws()>"

    @cached_property
    def mean(self) -> np.ndarray:
        """The posterior mean at each row, (n,)."""
        if not (self._is_linear or self._latent.posterior.pointlike):
            return self._by_chunks(self._moments)[0]

        # These need no variances, which cost far more than means.
        eta = self._by_chunks(lambda part: self._weights @ self._means(part))
        if self._is_linear:
            return eta
        trials = 1 if self._trials is None else self._trials
        return self._family._inverse_link(eta) * trials

    @cached_property
    def std(self) -> np.ndarray:
        """The posterior standard deviation at each row, (n,)."""
        _, variance = self._by_chunks(self._moments)
        return np.sqrt(np.maximum(variance, 0))

    def interval(self, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The central interval at each row.

        Args:
            level: the probability that it holds, between 0 and 1.

        Returns:
            Its lower and upper ends, each of shape (n,).
        """
        probabilities = tails(level)

        if self._trials is not None and np.all(self._trials == 1):
            chance_of_zero = 1 - self.mean
            lower, upper = ((chance_of_zero < q).astype(float) for q in probabilities)
            return lower, upper

        lower, upper = self._by_chunks(lambda part: self._quantiles(part, probabilities))
        return lower, upper

    def draws(self, key: Key = None, n: int = 1000) -> np.ndarray:
        """Joint draws over the rows.

        Args:
            key: a JAX key or an integer. Without one, results repeat.
            n: the number of draws.

        Returns:
            The draws, of shape (n, rows).
        """
        rng = generator(key)
        index, eta = self._latent.draws(rng, whole_number(n, "n"))
        return self._on_scale(rng, self._latent.posterior.hyper, index, eta)

    def _on_scale(
        self, rng: np.random.Generator, hyper: Params, index: np.ndarray, eta: np.ndarray
    ) -> np.ndarray:
        """Turn draws of the predictor into the `kind`. Draw i has the set `index[i]` of `hyper`."""
        if self._kind == "latent":
            return eta
        mean = self._family._inverse_link(eta)
        if self._kind == "mean":
            return mean
        keywords = self._keywords(hyper, index, slice(None))
        return self._family._draw(rng, mean, **keywords).astype(float)

    # The mixture's components, a chunk of rows at a time.

    def _by_chunks(self, function: Callable[[slice], np.ndarray]) -> np.ndarray:
        """The results of `function` on each chunk of the rows, joined along their last axis."""
        with working("Predicting"):
            return np.concatenate([function(part) for part in self._latent.chunks()], axis=-1)

    def _kept_if_small(
        self, kept: dict[int, np.ndarray], compute: Callable[[slice], np.ndarray], part: slice
    ) -> np.ndarray:
        if part.start in kept:
            return kept[part.start]
        values = compute(part)
        if len(self._latent) * len(self._weights) <= MOST_ARRAY_ENTRIES:
            kept[part.start] = values
        return values

    def _means(self, part: slice) -> np.ndarray:
        return self._kept_if_small(self._kept_means, self._latent.means, part)

    def _components(self, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """The predictor's means and sds in each component, each (K, rows)."""
        means = self._means(part)
        variances = self._kept_if_small(self._kept_variances, self._latent.variances, part)
        return means, np.sqrt(variances)

    def _keywords(self, hyper: Params, index: np.ndarray | slice, rows: slice) -> Params:
        """The arguments of the family's formulas, shaped to broadcast over (components, rows)."""
        params = {name: hyper[name][index][:, None] for name in self._family._names}
        return self._family._keywords(params, take(self._trials, rows), take(self._se, rows))

    # Moments. Each of these returns the mean and the variance, as (2, rows).

    def _moments(self, part: slice) -> np.ndarray:
        means, sds = self._components(part)
        noise = self._keywords(self._latent.posterior.hyper, slice(None), part)
        if self._is_linear:
            return self._linear_moments(means, sds, noise)
        if self._family._link == "log":
            return self._lognormal_moments(means, sds, noise)
        return self._moments_by_quadrature(means, sds, noise)

    def _noise_variance(self, response_mean: np.ndarray, noise: Params) -> np.ndarray | float:
        if self._kind != "observation":
            return 0.0
        return self._family._variance(response_mean, **noise)

    def _linear_moments(self, means: np.ndarray, sds: np.ndarray, noise: Params) -> np.ndarray:
        mean = self._weights @ means
        variances = sds**2 + self._noise_variance(means, noise) + (means - mean) ** 2
        return np.array([mean, self._weights @ variances])

    def _lognormal_moments(self, means: np.ndarray, sds: np.ndarray, noise: Params) -> np.ndarray:
        # Exponents are cut off here, so that a variance, with three such factors, stays finite.
        largest_exponent = 200
        # In each component, E[h] and E[h²] / E[h]².
        expected = np.exp(np.minimum(means + sds**2 / 2, largest_exponent))
        inflation = np.exp(np.minimum(sds**2, largest_exponent))

        mean = self._weights @ expected
        variances = (expected - mean) ** 2 + expected**2 * (inflation - 1)
        if self._kind != "observation":
            return np.array([mean, self._weights @ variances])

        # The noise's variance at 0, 1, 2 and 3 times E[h] shows whether it is quadratic in h.
        at_0, at_1, at_2, at_3 = (self._family._variance(k * expected, **noise) for k in range(4))
        if np.allclose(at_3 - at_0, 3 * (at_2 - at_1), atol=0):
            # Its mean then needs only the two moments of h.
            variances += at_1 + (inflation - 1) * (at_0 - 2 * at_1 + at_2) / 2
        else:
            for node, mass in zip(*normal_nodes(_NOISE_NODES), strict=True):
                variances += mass * self._family._variance(np.exp(means + node * sds), **noise)
        return np.array([mean, self._weights @ variances])

    def _moments_by_quadrature(
        self, means: np.ndarray, sds: np.ndarray, noise: Params
    ) -> np.ndarray:
        weights = self._weights
        trials = noise.get("trials", 1)
        node_count = NARROW_NODES if len(weights) > MOST_COMPONENTS else _LOGIT_NODES

        # Moments about a point near the mean keep the digits of a small variance.
        origin = self._family._inverse_link(weights @ means) * trials
        first = 0.0
        second = 0.0
        for node, mass in zip(*normal_nodes(node_count), strict=True):
            probability = self._family._inverse_link(means + node * sds)
            deviation = probability * trials - origin
            first += mass * weights @ deviation
            second += mass * weights @ (deviation**2 + self._noise_variance(probability, noise))
        return np.array([origin + first, second - first**2])

    # Quantiles.

    def _quantiles(self, part: slice, probabilities: tuple[float, float]) -> np.ndarray:
        """The quantiles at both probabilities: (2, rows)."""
        means, sds = self._components(part)

        if self._kind != "observation":
            ends = np.array([normal_quantile(self._weights, means, sds, q) for q in probabilities])
            return ends if self._is_linear else self._family._inverse_link(ends)

        mixture = self._with_normal_noise(part, means, sds)
        if mixture is not None:
            ends = np.array([normal_quantile(*mixture, q) for q in probabilities])
            return ends if self._is_linear else self._family._inverse_link(ends)

        hyper = self._latent.posterior.hyper
        trials = take(self._trials, part)
        observations = Observations.of(self._family, self._weights, means, sds, hyper, trials)
        if observations is not None:
            return np.array([observations.quantile(q) for q in probabilities])

        return self._simulated_quantiles(part, means, sds, probabilities)

    def _with_normal_noise(
        self, part: slice, means: np.ndarray, sds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """An observation as a mixture of normals (weights, means, sds); None if it is not one.

        Student's t is one, over the quantiles of its random scale.
        """
        weights = self._weights
        if len(weights) > MOST_COMPONENTS:
            # Each draw takes one quantile of its own.
            levels = generator(2).permutation(strata(len(weights)))[None, :, None]
            masses = np.ones(1)
        else:
            nodes, masses = normal_nodes(_NOISE_NODES)
            levels = ndtr(nodes)[:, None, None]

        keywords = self._keywords(self._latent.posterior.hyper, slice(None), part)
        noise = self._family._as_normals(levels, masses, **keywords)
        if noise is None:
            return None

        noise_masses, noise_variances = noise
        total_sds = np.sqrt(sds**2 + noise_variances)
        row_count = total_sds.shape[2]
        return (
            np.outer(noise_masses, weights).ravel(),
            np.broadcast_to(means, total_sds.shape).reshape(-1, row_count),
            total_sds.reshape(-1, row_count),
        )

    def _stratified_draws(self) -> tuple[np.ndarray, np.ndarray]:
        """The component and the normal score of each simulated draw, which all rows share."""
        grid = strata(_SIMULATED_DRAWS)
        index = np.searchsorted(np.cumsum(self._weights), grid)
        scores = generator(0).permutation(ndtri(grid))
        return index, scores

    def _simulated_quantiles(
        self, part: slice, means: np.ndarray, sds: np.ndarray, probabilities: tuple[float, float]
    ) -> np.ndarray:
        """Quantiles of observations by simulation, with the same random numbers for every row."""
        family = self._family
        index, scores = self._stratified_draws()
        params = {name: self._latent.posterior.hyper[name][index] for name in family._names}

        ends = []
        for row in range(means.shape[1]):
            response_mean = family._inverse_link(means[index, row] + sds[index, row] * scores)
            trials, se = take((self._trials, self._se), part.start + row)
            draws = family._draw(
                generator(1), response_mean, **family._keywords(params, trials, se)
            )
            ends.append(np.quantile(draws, probabilities, method="inverted_cdf"))
        return np.array(ends, float).T
