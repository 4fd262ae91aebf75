"""Counts with no upper limit."""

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
from ._special import binomial_deviance, factorial_rest, gamma_rest, logistic


@final
class Poisson(Family):
    """y ~ Poisson(exp eta)."""

    _name: ClassVar[str] = "poisson"
    _link: ClassVar[Link] = "log"
    _concave: ClassVar[bool] = True
    _discrete: ClassVar[bool] = True

    @staticmethod
    def _density(y: Numeric, eta: Numeric) -> Numeric:
        xp = namespace(eta)
        safe = xp.where(y > 0, y, 1)
        excess = eta - xp.log(safe)
        return y * excess - safe * xp.expm1(excess) + (y - safe) - factorial_rest(y)

    @staticmethod
    def _variance(mean: np.ndarray) -> np.ndarray:
        return mean

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        # Beyond NumPy's limit the noise is below float64's resolution of the mean anyway.
        return np.where(mean < 1e18, rng.poisson(np.minimum(mean, 1e18)), mean)

    @staticmethod
    def _cdf(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return gammaincc(y + 1, mean)

    @classmethod
    def _slope(cls, y: Numeric, eta: Numeric) -> Numeric:
        return y - namespace(eta).exp(eta)

    @classmethod
    def _derivatives(cls, y: np.ndarray, eta: np.ndarray) -> Derivatives:
        mean = np.exp(eta)
        return Derivatives(y * eta - mean, y - mean, mean, mean)


@final
class NegativeBinomial(Family):
    """Counts with the mean h = exp eta and the variance h + h²/φ."""

    log_phi: Array
    _name: ClassVar[str] = "negative_binomial"
    _starts: ClassVar[dict[str, float]] = {"phi": 10.0}
    _link: ClassVar[Link] = "log"
    _concave: ClassVar[bool] = True
    _discrete: ClassVar[bool] = True

    def __init__(self, phi: Numeric = 10.0) -> None:
        self.log_phi = log_parameter(phi, "phi")

    @property
    def phi(self) -> Array:
        """The larger it is, the nearer the counts are to Poisson's."""
        return jnp.exp(self.log_phi)

    @staticmethod
    def _density(y: Numeric, eta: Numeric, phi: Numeric) -> Numeric:
        xp = namespace(eta)
        phi = xp.minimum(phi, 1e18)
        rest = gamma_rest(y + phi) - gamma_rest(phi) - factorial_rest(y)
        return rest + binomial_deviance(phi, y, eta - xp.log(phi))

    @staticmethod
    def _variance(mean: np.ndarray, phi: Numeric) -> np.ndarray:
        return mean + mean**2 / phi

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray, phi: Numeric) -> np.ndarray:
        return Poisson._draw(rng, rng.gamma(phi, mean / phi))

    @staticmethod
    def _cdf(y: np.ndarray, mean: np.ndarray, phi: Numeric) -> np.ndarray:
        phi = np.minimum(phi, 1e8 * (1 + mean))
        return betainc(phi, y + 1, phi / (phi + mean))

    @staticmethod
    def _priors(scale: float, lgpr: bool) -> dict[str, dist.Distribution]:
        return {"phi": dist.LogNormal(0.5, 0.5) if lgpr else overdispersion(1.0)}

    @classmethod
    def _slope(cls, y: Numeric, eta: Numeric, phi: Numeric) -> Numeric:
        return logit_slope(phi, y, *logistic(eta - namespace(phi).log(phi)))

    @classmethod
    def _derivatives(cls, y: np.ndarray, eta: np.ndarray, phi: Numeric) -> Derivatives:
        # In eta it is a binomial likelihood with φ failures.
        return logit_derivatives(phi, y, eta - np.log(phi))
