"""Likelihoods of several predictors, for `condition` and `fit_map` on a tuple of layers."""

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
from ._special import HALF_LOG_2PI

# The prior sd of an output's level and of its mixing, in its own sds.
_WIDE = 10.0
# The mean and the sd of the prior of log(σ / sd), for an output's noise σ.
_LOG_NOISE = -1.0, 2.0
# An output's noise starts with at least this share of its variance.
_LEAST_NOISE = 0.05


def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and the sd along the first axis. Values that do not vary have the sd 1."""
    total = weights.sum(axis=0)
    total = jnp.where(total > 0, total, 1)
    mean = jnp.sum(weights * values, axis=0) / total
    variance = jnp.sum(weights * (values - mean[None]) ** 2, axis=0) / total
    return mean, jnp.sqrt(jnp.where(variance > 0, variance, 1))


def _require_one_column(y: Numeric) -> None:
    if y.ndim > 1:
        raise ValueError(f"y must hold one response for each row, got the shape {y.shape}.")


def _normal(y: Array, mean: Array, log_sd: Array) -> Array:
    return -(((y - mean) * jnp.exp(-log_sd)) ** 2) / 2 - log_sd - HALF_LOG_2PI


def _either_side(mean: Array, sd: Array) -> Outcomes:
    """Two responses with a normal one's mean and variance."""
    half = jnp.full(len(mean), 0.5, mean.dtype)
    return [(mean - sd, half), (mean + sd, half)]


@final
class Heteroscedastic(Likelihood):
    """y ~ Normal(η₀, exp η₁): two predictors, for the mean and for the log of the noise's sd."""

    def log_prob(self, y: Array, eta: Array) -> Array:
        return _normal(y, eta[..., 0], eta[..., 1])

    def mean(self, eta: Array) -> Array:
        """The mean of y."""
        return eta[..., 0]

    def _require_predictors(self, count: int) -> None:
        self._require_exactly(2, count, "the mean and the log sd")

    def _check_jointly(self, y: Numeric, count: int) -> Numeric:
        _require_one_column(y)
        return False

    def _outcomes(self, y: Array, eta: Array) -> Outcomes:
        return _either_side(eta[:, 0], jnp.exp(eta[:, 1]))

    def _levels(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        mean, sd = _moments(y - offset[:, 0], weights)
        log_sd = jnp.log(sd) - _moments(offset[:, 1], weights)[0]
        return jnp.stack([mean, log_sd]), jnp.stack([sd, jnp.ones_like(sd)])


@final
class Softmax(Likelihood):
    """y is a class from 0 to K - 1, with probabilities in proportion to exp η.

    Adding one function to all K predictors changes nothing, so the rows tell only their
    differences.
    """

    _concave: ClassVar[bool] = True

    def log_prob(self, y: Array, eta: Array) -> Array:
        classes = to_float(np.arange(eta.shape[-1])).reshape(*[1] * np.ndim(y), -1)
        chosen = to_float(y)[..., None] == classes
        return jnp.sum(jnp.where(chosen, jax.nn.log_softmax(eta), 0), axis=-1)

    def mean(self, eta: Array) -> Array:
        """The probability of each class."""
        return jax.nn.softmax(eta)

    def _require_predictors(self, count: int) -> None:
        if count < 2:
            raise ValueError("Softmax takes a tuple of layers, with one for each of its classes.")

    def _check_jointly(self, y: Numeric, count: int) -> Numeric:
        _require_one_column(y)
        bad = (y < 0) | (y >= count) | (y % 1 > 0)
        reason = f"with {count} layers a class must be a whole number from 0 to {count - 1}"
        return refuse(bad, y, "y", f"{reason}. np.unique(y, return_inverse=True) gives such codes")

    def _levels(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        classes = jnp.arange(offset.shape[1], dtype=y.dtype)
        logs = jnp.log(dot(weights, to_float(y[:, None] == classes[None])) + 0.5)
        return logs - logs.mean() - _moments(offset, weights[:, None])[0], jnp.ones_like(logs)


@final
class ZeroInflatedPoisson(Likelihood):
    """y is 0 with the probability logistic(η₁), and otherwise Poisson with the mean exp η₀."""

    def log_prob(self, y: Array, eta: Array) -> Array:
        log_rate = eta[..., 0]
        logit = eta[..., 1]
        poisson = y * log_rate - jnp.exp(log_rate) - gammaln(y + 1)
        return jnp.where(y == 0, jnp.logaddexp(logit, poisson), poisson) - jax.nn.softplus(logit)

    def mean(self, eta: Array) -> Array:
        """The mean of y."""
        return jnp.exp(eta[..., 0]) * jax.nn.sigmoid(-eta[..., 1])

    def _require_predictors(self, count: int) -> None:
        self._require_exactly(2, count, "the log mean and the logit of an extra zero")

    def _check_jointly(self, y: Numeric, count: int) -> Numeric:
        _require_one_column(y)
        return require_counts(y, "y")

    def _outcomes(self, y: Array, eta: Array) -> Outcomes:
        # All counts but 0 have the same curvature.
        zeros = jnp.zeros_like(y)
        positive = -jnp.expm1(-jnp.exp(eta[:, 0])) * jax.nn.sigmoid(-eta[:, 1])
        return [(zeros, 1 - positive), (zeros + 1, positive)]

    def _levels(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        positive = weights * to_float(y > 0)
        rate = (dot(weights, y) + 0.5) / (dot(positive, jnp.exp(offset[:, 0])) + 0.5)
        # Half of the zeros are taken to be extra.
        share = (weights.sum() - positive.sum() + 1) / (weights.sum() + 2) / 2
        logit = jnp.log(share / (1 - share)) - _moments(offset[:, 1], weights)[0]
        return jnp.stack([jnp.log(rate), logit]), jnp.ones(2, y.dtype)


@final
class Coregional(Likelihood):
    """y_j ~ Normal(level_j + Σ_k mixing_jk η_k, σ_j): several outputs that mix `rank` predictors.

    y is (n, outputs), with NaN for any gap. `fit_map` starts the parameters from the principal
    components of y. They carry the scale and the level, so each layer's α is fixed at 1 and its
    intercept at 0 unless `priors` says otherwise.

    Args:
        outputs: the number of columns of y.
        rank: the number of layers, which is at most that.
        mixing: (outputs, rank), for `condition`; by default output j follows layer j mod `rank`.
        level: of each output.
        sigma: the sd of each output's noise.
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
        mixing = np.eye(rank)[np.arange(outputs) % rank] if mixing is None else mixing
        self.mixing = _shaped(mixing, "mixing", (outputs, rank))
        self.level = _shaped(level, "level", (outputs,))
        noise = as_numbers(sigma, "sigma")
        if not is_traced(noise) and not np.all((noise > 0) & (noise < np.inf)):
            raise ValueError(f"sigma must be positive and finite, got {sigma!r}.")
        self.log_sigma = jnp.log(_shaped(noise, "sigma", (outputs,)))

    @property
    def sigma(self) -> Array:
        """The standard deviation of each output's noise."""
        return jnp.exp(self.log_sigma)

    def log_prob(self, y: Array, eta: Array) -> Array:
        mean = self.mean(eta)
        seen = ~jnp.isnan(y)
        terms = _normal(jnp.where(seen, y, mean), mean, jnp.broadcast_to(self.log_sigma, y.shape))
        return jnp.sum(jnp.where(seen, terms, 0), axis=-1)

    def mean(self, eta: Array) -> Array:
        """The mean of each output, (..., outputs), from predictors of shape (..., rank)."""
        mixed = dot(eta, self.mixing.T)
        return mixed + jnp.broadcast_to(self.level, mixed.shape)

    def _require_predictors(self, count: int) -> None:
        self._require_exactly(self.mixing.shape[1], count, "its rank")

    def _check_jointly(self, y: Numeric, count: int) -> Numeric:
        if y.shape[1:] != self.level.shape:
            raise ValueError(f"y must have the shape (n, {len(self.level)}), got {y.shape}.")
        return False

    def _outcomes(self, y: Array, eta: Array) -> Outcomes:
        return _either_side(jnp.where(jnp.isnan(y), jnp.nan, self.mean(eta)), self.sigma[None])

    def _levels(self, y: Array, offset: Array, weights: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(offset[0]), jnp.ones_like(offset[0])

    def _from_data(self, y: Array, weights: Array) -> tuple[Params, dict[str, dist.Distribution]]:
        counted = weights[:, None] * to_float(~jnp.isnan(y))
        mean, sd = _moments(jnp.nan_to_num(y), counted)
        standard = jnp.nan_to_num((y - mean[None]) / sd[None]) * jnp.sqrt(counted)
        counts = jnp.sqrt(jnp.maximum(counted.sum(axis=0), 1e-30))
        correlation = dot(standard.T, standard) / jnp.outer(counts, counts)
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(correlation))
        rank = self.mixing.shape[1]
        loadings = (vectors * jnp.sqrt(jnp.maximum(values, _LEAST_NOISE))[None])[:, ::-1][:, :rank]
        noise = jnp.maximum(1 - jnp.sum(loadings**2, axis=1), _LEAST_NOISE)
        start = {
            "mixing": sd[:, None] * loadings,
            "level": mean,
            "log_sigma": jnp.log(sd) + jnp.log(noise) / 2,
        }
        priors = {
            "mixing": dist.Normal(0.0, _WIDE * jnp.broadcast_to(sd[:, None], self.mixing.shape)),
            "level": dist.Normal(mean, _WIDE * sd),
            "log_sigma": dist.Normal(jnp.log(sd) + _LOG_NOISE[0], _LOG_NOISE[1]),
        }
        return start, priors


def _shaped(values: Values, name: str, shape: tuple[int, ...]) -> Array:
    array = as_numbers(values, name)
    if array.shape not in ((), shape):
        raise ValueError(f"{name} must have the shape {shape}, got {array.shape}.")
    return jnp.broadcast_to(to_float(array), shape)
