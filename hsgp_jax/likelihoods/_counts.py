"""Counts with no upper limit: the Poisson and the negative binomial distribution."""

from typing import ClassVar, final

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from scipy.special import betainc, gammaincc

from .._arrays import Numeric, log_parameter, namespace
from ..priors._defaults import overdispersion
from ._base import Link
from ._binomial import logit_derivatives, logit_slope
from ._family import Derivatives, Family
from ._special import MAX_DISPERSION, binomial_deviance, factorial_rest, gamma_rest, logistic

# Beyond this multiple of the mean, φ / (φ + mean) loses its digits, and the counts are Poisson's.
_MAX_PHI_OVER_MEAN = 1e8


@final
class Poisson(Family):
    """y ~ Poisson(exp eta).

    Example:
        likelihood = hs.likelihoods.Poisson()
        print(likelihood.log_prob(jnp.array([0, 3]), eta=jnp.zeros(2)))
    """

    _name: ClassVar[str] = "poisson"
    _link: ClassVar[Link] = "log"
    _concave: ClassVar[bool] = True
    _discrete: ClassVar[bool] = True

    @staticmethod
    def _density(y: Numeric, eta: Numeric) -> Numeric:
        xp = namespace(eta)
        positive_y = xp.where(y > 0, y, 1)
        excess = eta - xp.log(positive_y)
        # The last term is zero unless y is, and then takes back the 1 that stood in for it.
        below_maximum = y * excess - positive_y * xp.expm1(excess) + (y - positive_y)
        return below_maximum - factorial_rest(y)

    @staticmethod
    def _variance(mean: np.ndarray) -> np.ndarray:
        return mean

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        # NumPy draws no Poisson count with a mean much above this. The noise is then a billionth of
        # it.
        largest_mean = 1e18
        counts = rng.poisson(np.minimum(mean, largest_mean))
        return np.where(mean < largest_mean, counts, mean)

    @staticmethod
    def _cdf(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return gammaincc(y + 1, mean)

    @classmethod
    def _slope(cls, y: Numeric, eta: Numeric) -> Numeric:
        return y - namespace(eta).exp(eta)

    @classmethod
    def _derivatives(cls, y: np.ndarray, eta: np.ndarray) -> Derivatives:
        mean = np.exp(eta)
        return Derivatives(terms=y * eta - mean, slope=y - mean, weight=mean, skew=mean)


@final
class NegativeBinomial(Family):
    """Counts with the mean h = exp eta and the variance h + h²/φ.

    Args:
        phi: φ, one positive number.

    Example:
        likelihood = hs.likelihoods.NegativeBinomial(phi=5.0)
        print(likelihood.log_prob(jnp.array([0, 3]), eta=jnp.zeros(2)))
    """

    log_phi: Array

    _name: ClassVar[str] = "negative_binomial"
    _link: ClassVar[Link] = "log"
    _concave: ClassVar[bool] = True
    _discrete: ClassVar[bool] = True
    _starts: ClassVar[dict[str, float]] = {"phi": 10.0}

    def __init__(self, phi: Numeric = 10.0) -> None:
        self.log_phi = log_parameter(phi, "phi")

    @property
    def phi(self) -> Array:
        """The inverse of the overdispersion. The larger it is, the nearer y is to Poisson."""
        return jnp.exp(self.log_phi)

    @staticmethod
    def _density(y: Numeric, eta: Numeric, phi: Numeric) -> Numeric:
        xp = namespace(eta)
        phi = xp.minimum(phi, MAX_DISPERSION)
        maximum = gamma_rest(y + phi) - gamma_rest(phi) - factorial_rest(y)

        # In eta it is a binomial likelihood with φ failures.
        logit = eta - xp.log(phi)
        return maximum + binomial_deviance(phi, y, logit)

    @staticmethod
    def _variance(mean: np.ndarray, phi: Numeric) -> np.ndarray:
        return mean + mean**2 / phi

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray, phi: Numeric) -> np.ndarray:
        rate = rng.gamma(phi, mean / phi)
        return Poisson._draw(rng, rate)

    @staticmethod
    def _cdf(y: np.ndarray, mean: np.ndarray, phi: Numeric) -> np.ndarray:
        phi = np.minimum(phi, _MAX_PHI_OVER_MEAN * (1 + mean))
        return betainc(phi, y + 1, phi / (phi + mean))

    @staticmethod
    def _priors(scale: float, lgpr: bool) -> dict[str, dist.Distribution]:
        if lgpr:
            return {"phi": dist.LogNormal(0.5, 0.5)}
        return {"phi": overdispersion(1.0)}

    @classmethod
    def _slope(cls, y: Numeric, eta: Numeric, phi: Numeric) -> Numeric:
        logit = eta - namespace(phi).log(phi)
        p, q = logistic(logit)
        return logit_slope(phi, y, p, q)

    @classmethod
    def _derivatives(cls, y: np.ndarray, eta: np.ndarray, phi: Numeric) -> Derivatives:
        logit = eta - np.log(phi)
        return logit_derivatives(phi, y, logit)
