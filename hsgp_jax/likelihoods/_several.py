"""Likelihoods of several predictors, for `condition` and `fit_map` on a tuple of layers.

With K layers, `eta` and `offset` are (n, K), and η_k is column k of `eta`.
"""

from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array

from .._arrays import Numeric, Params, Values, as_numbers, dot, is_traced, to_float, whole_number
from ._base import Likelihood, Outcomes
from ._checks import refuse, require_counts
from ._special import HALF_LOG_2PI, TINY_FLOAT32

# The noise and each component start with at least this share of an output's variance, so that
# neither starts at zero.
_MIN_VARIANCE_SHARE = 0.05


def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the weighted mean and sd along the first axis. Constant values have the sd 1."""
    total = weights.sum(axis=0)
    total = jnp.where(total > 0, total, 1)
    mean = jnp.sum(weights * values, axis=0) / total
    variance = jnp.sum(weights * (values - mean[None]) ** 2, axis=0) / total
    sd = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    return mean, sd


def _require_one_column(y: Numeric) -> None:
    if y.ndim > 1:
        raise ValueError(f"y must hold one response for each row, got the shape {y.shape}.")


def _normal_log_density(y: Array, mean: Array, log_sd: Array) -> Array:
    standardized = (y - mean) * jnp.exp(-log_sd)
    return -(standardized**2) / 2 - log_sd - HALF_LOG_2PI


def _normal_outcomes(mean: Array, sd: Array) -> Outcomes:
    """Return two equally likely responses, which have a normal one's mean and variance."""
    half = jnp.full(len(mean), 0.5, mean.dtype)
    return [(mean - sd, half), (mean + sd, half)]


@final
class Heteroscedastic(Likelihood):
    """y ~ Normal(η₀, exp η₁): two predictors, for the mean and for the log of the noise's sd.

    Example:
        likelihood = hs.likelihoods.Heteroscedastic()
        eta = jnp.array([[0.0, -1.0], [0.0, 1.0]])  # (rows, 2)
        print(likelihood.log_prob(jnp.array([0.3, -2.0]), eta))
    """

    def log_prob(self, y: Array, eta: Array) -> Array:
        return _normal_log_density(y, mean=eta[..., 0], log_sd=eta[..., 1])

    def mean(self, eta: Array) -> Array:
        """Return the mean of y, (...), from predictors of shape (..., 2)."""
        return eta[..., 0]

    def _require_predictors(self, count: int) -> None:
        self._require_exactly(2, count, "the mean and the log sd")

    def _check_jointly(self, y: Numeric, count: int) -> Numeric:
        _require_one_column(y)
        return False

    def _outcomes(self, y: Array, eta: Array) -> Outcomes:
        return _normal_outcomes(mean=eta[:, 0], sd=jnp.exp(eta[:, 1]))

    def _levels(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        mean, sd = _moments(y - offset[:, 0], weights)
        log_sd_offset, _ = _moments(offset[:, 1], weights)

        centers = jnp.stack([mean, jnp.log(sd) - log_sd_offset])
        scales = jnp.stack([sd, jnp.ones_like(sd)])
        return centers, scales


@final
class Softmax(Likelihood):
    """y is a class from 0 to K - 1, with probabilities in proportion to exp η.

    Adding one function to all K predictors changes nothing, so the rows tell only their
    differences.

    Example:
        likelihood = hs.likelihoods.Softmax()
        eta = jnp.array([[2.0, 0.0, 0.0], [0.0, 1.0, 3.0]])  # (rows, classes)
        print(likelihood.log_prob(jnp.array([0, 2]), eta), likelihood.mean(eta))
    """

    _concave: ClassVar[bool] = True

    def log_prob(self, y: Array, eta: Array) -> Array:
        classes = to_float(np.arange(eta.shape[-1]))
        classes = classes.reshape((1,) * np.ndim(y) + (-1,))
        is_observed_class = to_float(y)[..., None] == classes

        log_probabilities = jax.nn.log_softmax(eta)
        return jnp.sum(jnp.where(is_observed_class, log_probabilities, 0), axis=-1)

    def mean(self, eta: Array) -> Array:
        """Return the probability of each class, (..., K), from predictors of the same shape."""
        return jax.nn.softmax(eta)

    def _require_predictors(self, count: int) -> None:
        if count < 2:
            raise ValueError("Softmax takes a tuple of layers, with one for each of its classes.")

    def _check_jointly(self, y: Numeric, count: int) -> Numeric:
        _require_one_column(y)
        is_no_class = (y < 0) | (y >= count) | (y % 1 > 0)
        reason = (
            f"with {count} layers a class must be a whole number from 0 to {count - 1}. "
            "np.unique(y, return_inverse=True) gives such codes"
        )
        return refuse(is_no_class, y, "y", reason)

    def _levels(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        classes = jnp.arange(offset.shape[1], dtype=y.dtype)
        indicators = to_float(y[:, None] == classes[None])
        log_counts = jnp.log(dot(weights, indicators) + 0.5)
        mean_offset, _ = _moments(offset, weights[:, None])

        centers = log_counts - log_counts.mean() - mean_offset
        return centers, jnp.ones_like(centers)


@final
class ZeroInflatedPoisson(Likelihood):
    """y is 0 with the probability logistic(η₁), and otherwise Poisson with the mean exp η₀.

    Example:
        likelihood = hs.likelihoods.ZeroInflatedPoisson()
        eta = jnp.array([[1.0, 0.0], [1.0, -2.0]])  # (rows, 2)
        print(likelihood.log_prob(jnp.array([0.0, 3.0]), eta), likelihood.mean(eta))
    """

    def log_prob(self, y: Array, eta: Array) -> Array:
        log_rate = eta[..., 0]
        logit = eta[..., 1]
        poisson = y * log_rate - jnp.exp(log_rate) - gammaln(y + 1)
        unnormalized = jnp.where(y == 0, jnp.logaddexp(logit, poisson), poisson)
        return unnormalized - jax.nn.softplus(logit)

    def mean(self, eta: Array) -> Array:
        """Return the mean of y, (...), from predictors of shape (..., 2)."""
        rate = jnp.exp(eta[..., 0])
        poisson_share = jax.nn.sigmoid(-eta[..., 1])
        return rate * poisson_share

    def _require_predictors(self, count: int) -> None:
        self._require_exactly(2, count, "the log mean and the logit of an extra zero")

    def _check_jointly(self, y: Numeric, count: int) -> Numeric:
        _require_one_column(y)
        return require_counts(y, "y")

    def _outcomes(self, y: Array, eta: Array) -> Outcomes:
        rate = jnp.exp(eta[:, 0])
        poisson_share = jax.nn.sigmoid(-eta[:, 1])
        positive_chance = -jnp.expm1(-rate) * poisson_share
        # All counts but 0 have the same curvature, so 1 stands for them all.
        return [(jnp.zeros_like(y), 1 - positive_chance), (jnp.ones_like(y), positive_chance)]

    def _levels(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        positive_weights = weights * to_float(y > 0)
        exposure = dot(positive_weights, jnp.exp(offset[:, 0]))
        rate = (dot(weights, y) + 0.5) / (exposure + 0.5)

        # Half of the zeros are taken to be extra.
        zero_share = (weights.sum() - positive_weights.sum() + 1) / (weights.sum() + 2)
        extra_share = zero_share / 2
        logit_offset, _ = _moments(offset[:, 1], weights)
        logit = jnp.log(extra_share / (1 - extra_share)) - logit_offset

        centers = jnp.stack([jnp.log(rate), logit])
        return centers, jnp.ones(2, y.dtype)


@final
class Coregional(Likelihood):
    """y_j ~ Normal(level_j + Σ_k mixing_jk η_k, σ_j): several outputs that mix `rank` predictors.

    y is (n, outputs), with NaN for any gap. `fit_map` starts the parameters from the principal
    components of y. They carry the scale and the level, so each layer's α is fixed at 1 and its
    intercept at 0 unless `priors` says otherwise.

    Args:
        outputs: the number of columns of y.
        rank: the number of layers, which is at most that.
        mixing: (outputs, rank), for `condition`. By default output j follows layer j mod `rank`.
        level: the level of each output, (outputs,), or one number for all.
        sigma: the sd of each output's noise, (outputs,), or one number for all.

    Example:
        likelihood = hs.likelihoods.Coregional(2, 1, mixing=[[1.0], [-0.5]], sigma=0.3)
        y = jnp.array([[1.1, -0.4], [jnp.nan, 0.9]])  # (rows, outputs)
        eta = jnp.array([[1.0], [-2.0]])  # (rows, rank)
        print(likelihood.log_prob(y, eta), likelihood.mean(eta))
    """

    mixing: Array
    level: Array
    log_sigma: Array

    _concave: ClassVar[bool] = True
    _has_outputs: ClassVar[bool] = True

    def __init__(
        self,
        outputs: int,
        rank: int,
        mixing: Values | None = None,
        level: Values = 0.0,
        sigma: Values = 1.0,
    ) -> None:
        if whole_number(rank, "rank") > whole_number(outputs, "outputs"):
            raise ValueError(f"rank is {rank}, but it cannot exceed the {outputs} outputs.")

        if mixing is None:
            layer_of_output = np.arange(outputs) % rank
            mixing = np.eye(rank)[layer_of_output]
        self.mixing = _with_shape(mixing, "mixing", (outputs, rank))
        self.level = _with_shape(level, "level", (outputs,))

        noise = as_numbers(sigma, "sigma")
        if not is_traced(noise) and not np.all((noise > 0) & (noise < np.inf)):
            raise ValueError(f"sigma must be positive and finite, got {sigma!r}.")
        self.log_sigma = jnp.log(_with_shape(noise, "sigma", (outputs,)))

    @property
    def sigma(self) -> Array:
        """The standard deviation of each output's noise, (outputs,)."""
        return jnp.exp(self.log_sigma)

    def log_prob(self, y: Array, eta: Array) -> Array:
        mean = self.mean(eta)
        log_sigma = jnp.broadcast_to(self.log_sigma, y.shape)

        # A gap is filled before it is masked, or else its NaN would reach the gradient.
        seen = ~jnp.isnan(y)
        filled = jnp.where(seen, y, mean)
        terms = _normal_log_density(filled, mean, log_sigma)
        return jnp.sum(jnp.where(seen, terms, 0), axis=-1)

    def mean(self, eta: Array) -> Array:
        """Return the mean of each output, (..., outputs), from predictors of shape (..., rank)."""
        mixed = dot(eta, self.mixing.T)
        return mixed + jnp.broadcast_to(self.level, mixed.shape)

    def _require_predictors(self, count: int) -> None:
        self._require_exactly(self.mixing.shape[1], count, "its rank")

    def _check_jointly(self, y: Numeric, count: int) -> Numeric:
        if y.shape[1:] != self.level.shape:
            raise ValueError(f"y must have the shape (n, {len(self.level)}), got {y.shape}.")
        return False

    def _outcomes(self, y: Array, eta: Array) -> Outcomes:
        mean_with_gaps = jnp.where(jnp.isnan(y), jnp.nan, self.mean(eta))
        return _normal_outcomes(mean_with_gaps, self.sigma[None])

    def _levels(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(offset[0]), jnp.ones_like(offset[0])

    def _from_data(self, y: Array, weights: Array) -> tuple[Params, dict[str, dist.Distribution]]:
        entry_weights = weights[:, None] * to_float(~jnp.isnan(y))
        mean, sd = _moments(jnp.nan_to_num(y), entry_weights)
        standardized = jnp.nan_to_num((y - mean[None]) / sd[None])

        loadings = _principal_loadings(standardized, entry_weights, rank=self.mixing.shape[1])
        explained_share = jnp.sum(loadings**2, axis=1)
        noise_share = jnp.maximum(1 - explained_share, _MIN_VARIANCE_SHARE)
        start = {
            "mixing": sd[:, None] * loadings,
            "level": mean,
            "log_sigma": jnp.log(sd) + jnp.log(noise_share) / 2,
        }

        mixing_unit = jnp.broadcast_to(sd[:, None], self.mixing.shape)
        # The priors of an output's level and mixing are this many of its sds wide, as an
        # intercept's is.
        width = 10.0
        priors = {
            "mixing": dist.Normal(0.0, width * mixing_unit),
            "level": dist.Normal(mean, width * sd),
            # σ is about a third of the sd, where `Gaussian` starts, but may be a hundredth of it.
            "log_sigma": dist.Normal(jnp.log(sd) - 1.0, 2.0),
        }
        return start, priors


def _principal_loadings(standardized: Array, weights: Array, rank: int) -> Array:
    """Return the first principal components, (outputs, rank), of weighted (n, outputs) entries."""
    weighted = standardized * jnp.sqrt(weights)
    norms = jnp.sqrt(jnp.maximum(weights.sum(axis=0), TINY_FLOAT32))
    correlation = dot(weighted.T, weighted) / jnp.outer(norms, norms)

    variances, directions = jnp.linalg.eigh(jax.lax.stop_gradient(correlation))
    sds = jnp.sqrt(jnp.maximum(variances, _MIN_VARIANCE_SHARE))
    ascending = directions * sds[None]
    return ascending[:, ::-1][:, :rank]


def _with_shape(values: Values, name: str, shape: tuple[int, ...]) -> Array:
    """Return the values as an array of this shape. Raise unless they have it, or are one number."""
    array = as_numbers(values, name)
    if array.shape not in ((), shape):
        raise ValueError(f"{name} must have the shape {shape}, got {array.shape}.")
    return jnp.broadcast_to(to_float(array), shape)
