"""Counts, with or without a number of trials."""

from typing import Any, ClassVar, final

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import as_numbers, is_traced, log_parameter
from ._base import Family, Link
from ._densities import beta_binomial, beta_binomial_slope, binomial, negative_binomial, poisson


def _binomial_slope(failures: Array, successes: Array, logit: Array) -> Array:
    return successes * jax.nn.sigmoid(-logit) - failures * jax.nn.sigmoid(logit)


@final
class Poisson(Family):
    """y ~ Poisson(exp eta)."""

    _link: ClassVar[Link] = "log"
    _concave: ClassVar[bool] = True

    def log_prob(self, y: Array, eta: Array) -> Array:
        return poisson(y, eta)

    def _slope(self, y: Array, eta: Array, **known: Array) -> Array:
        return y - jnp.exp(eta)


@final
class NegativeBinomial(Family):
    """Counts with the mean h = exp eta and the variance h + h²/φ."""

    log_phi: Array
    _names: ClassVar[tuple[str, ...]] = ("phi",)
    _link: ClassVar[Link] = "log"
    _concave: ClassVar[bool] = True

    def __init__(self, phi: Any = 10.0) -> None:
        self.log_phi = log_parameter(phi, "phi")

    @property
    def phi(self) -> Array:
        """The larger it is, the nearer the counts are to Poisson's."""
        return jnp.exp(self.log_phi)

    def log_prob(self, y: Array, eta: Array) -> Array:
        return negative_binomial(y, eta, self.phi)

    def _slope(self, y: Array, eta: Array, **known: Array) -> Array:
        return _binomial_slope(self.phi, y, eta - self.log_phi)


@final
class Binomial(Family):
    """y ~ Binomial(trials, logistic eta), with one trial unless the fit is given `trials`."""

    _link: ClassVar[Link] = "logit"
    _concave: ClassVar[bool] = True

    def log_prob(self, y: Array, eta: Array, trials: Any = 1.0) -> Array:
        return binomial(y, eta, trials)

    def _slope(self, y: Array, eta: Array, **known: Array) -> Array:
        return _binomial_slope(known["trials"] - y, y, eta)


@final
class BetaBinomial(Family):
    """A binomial whose trials have the correlation γ, between 0 and 1.

    With h = logistic eta and n trials, the variance is n h (1 - h) (1 + (n - 1) γ).
    """

    logit_gamma: Array
    _names: ClassVar[tuple[str, ...]] = ("gamma",)
    _link: ClassVar[Link] = "logit"

    def __init__(self, gamma: Any = 0.05) -> None:
        number = as_numbers(gamma, "gamma")
        if not is_traced(number) and not ((number > 0) & (number < 1)).all():
            raise ValueError(f"gamma must lie between 0 and 1, got {gamma!r}.")
        self.logit_gamma = log_parameter(number / (1 - number), "gamma")

    @property
    def gamma(self) -> Array:
        """The correlation of two trials of one row."""
        return jax.nn.sigmoid(self.logit_gamma)

    def log_prob(self, y: Array, eta: Array, trials: Any = 1.0) -> Array:
        return beta_binomial(y, eta, trials, self.gamma)

    def _slope(self, y: Array, eta: Array, **known: Array) -> Array:
        return beta_binomial_slope(y, eta, known["trials"], self.gamma)
