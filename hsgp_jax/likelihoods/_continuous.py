"""Noise around the predictor."""

from typing import ClassVar, final

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions.transforms import PowerTransform
from scipy.special import gammaincinv, gammaln

from .._arrays import Numeric, is_traced, log_parameter, namespace, to_device, to_float
from ..priors._defaults import shifted_up
from ._base import Link
from ._family import Derivatives, Family
from ._special import HALF_LOG_2PI, gamma_rest

# What keeps a far outlier's precision above zero.
_FADED = 0.01


def _log_scale(sigma: Numeric) -> Array:
    """Zero is allowed, for rows whose `se` is all their noise."""
    if not is_traced(sigma) and np.ndim(sigma) == 0 and sigma == 0:
        return to_device(to_float(-np.inf))
    return log_parameter(sigma, "sigma")


@final
class Gaussian(Family):
    """y ~ Normal(eta, σ). With a known noise `se` for each row, the sd is √(σ² + se²)."""

    log_sigma: Array
    _name: ClassVar[str] = "gaussian"
    _link: ClassVar[Link] = "identity"
    _concave: ClassVar[bool] = True
    _starts: ClassVar[dict[str, float]] = {"sigma": 1 / 3}

    def __init__(self, sigma: Numeric = 1.0) -> None:
        self.log_sigma = _log_scale(sigma)

    @property
    def sigma(self) -> Array:
        """The standard deviation of the noise."""
        return jnp.exp(self.log_sigma)

    @staticmethod
    def _density(y: Numeric, eta: Numeric, sigma: Numeric) -> Numeric:
        return -(((y - eta) / sigma) ** 2) / 2 - (namespace(sigma).log(sigma) + HALF_LOG_2PI)

    @staticmethod
    def _variance(mean: np.ndarray, sigma: Numeric) -> np.ndarray:
        return sigma**2 + 0 * mean

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray, sigma: Numeric) -> np.ndarray:
        return rng.normal(mean, sigma)

    @staticmethod
    def _priors(scale: float, lgpr: bool) -> dict[str, dist.Distribution]:
        if lgpr:
            variance = dist.InverseGamma(2.0, scale**2)
            return {"sigma": dist.TransformedDistribution(variance, [PowerTransform(0.5)])}
        # The floor gives noise-free data an optimum, above where rounding swamps the residuals.
        return {"sigma": shifted_up(dist.HalfNormal(scale), 1e-4 * scale)}

    @classmethod
    def _derivatives(cls, y: np.ndarray, eta: np.ndarray, sigma: Numeric) -> Derivatives:
        slope = (y - eta) / sigma**2
        flat = np.zeros_like(slope)
        return Derivatives(cls._density(y, eta, sigma), slope, flat + 1 / sigma**2, flat)

    @staticmethod
    def _as_normals(
        levels: np.ndarray, masses: np.ndarray, sigma: Numeric
    ) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(1), sigma[None] ** 2


@final
class StudentT(Family):
    """y ~ eta + σ · t(ν): noise with heavy tails. `se` adds to σ as for `Gaussian`."""

    log_sigma: Array
    log_nu: Array
    _name: ClassVar[str] = "student_t"
    _link: ClassVar[Link] = "identity"
    _robust: ClassVar[bool] = True
    _starts: ClassVar[dict[str, float]] = {"sigma": 1 / 3, "nu": 6.0}

    def __init__(self, sigma: Numeric = 1.0, nu: Numeric = 4.0) -> None:
        self.log_sigma = _log_scale(sigma)
        self.log_nu = log_parameter(nu, "nu")

    @property
    def sigma(self) -> Array:
        """The scale of the noise."""
        return jnp.exp(self.log_sigma)

    @property
    def nu(self) -> Array:
        """The degrees of freedom."""
        return jnp.exp(self.log_nu)

    @staticmethod
    def _density(y: Numeric, eta: Numeric, sigma: Numeric, nu: Numeric) -> Numeric:
        xp = namespace(eta)
        half = xp.minimum(nu, 1e18) / 2
        # log Γ(h + ½) - log Γ(h) - ½ log h, which tends to zero.
        rest = gamma_rest(half + 0.5) - gamma_rest(half) + (half + 0.5) * xp.log1p(0.5 / half) - 0.5
        tail = (half + 0.5) * xp.log1p(((y - eta) / sigma) ** 2 / (2 * half))
        return rest - xp.log(sigma) - HALF_LOG_2PI - tail

    @staticmethod
    def _variance(mean: np.ndarray, sigma: Numeric, nu: Numeric) -> np.ndarray:
        return sigma**2 * np.where(nu > 2, nu / np.maximum(nu - 2, 1e-300), np.inf) + 0 * mean

    @staticmethod
    def _draw(
        rng: np.random.Generator, mean: np.ndarray, sigma: Numeric, nu: Numeric
    ) -> np.ndarray:
        return mean + sigma * rng.standard_t(nu, mean.shape)

    @staticmethod
    def _priors(scale: float, lgpr: bool) -> dict[str, dist.Distribution]:
        # Above 2, so that the noise has a variance.
        return Gaussian._priors(scale, lgpr) | {"nu": shifted_up(dist.LogNormal(1.5, 1.5), 2.0)}

    @classmethod
    def _slope(cls, y: Numeric, eta: Numeric, sigma: Numeric, nu: Numeric) -> Numeric:
        return (1 + 1 / nu) * (y - eta) / (sigma**2 + (y - eta) ** 2 / nu)

    @staticmethod
    def _precision(y: Numeric, eta: Numeric, curvature: Numeric, **arguments: Numeric) -> Numeric:
        return _faded_weight(y - eta, **arguments)[0]

    @classmethod
    def _derivatives(
        cls, y: np.ndarray, eta: np.ndarray, sigma: Numeric, nu: Numeric
    ) -> Derivatives:
        slope = cls._slope(y, eta, sigma, nu)
        (weight, share) = _faded_weight(y - eta, sigma, nu)
        skew = weight * (1 + share / (share + _FADED)) * 2 * slope / (nu + 1)
        return Derivatives(cls._density(y, eta, sigma, nu), slope, weight, skew)

    @staticmethod
    def _curvature(y: np.ndarray, eta: np.ndarray, sigma: Numeric, nu: Numeric) -> np.ndarray:
        share = _faded_weight(y - eta, sigma, nu)[1]
        return (1 + 1 / nu) / sigma**2 * share * (2 * share - 1)

    @classmethod
    def _reach(cls, y: np.ndarray, eta: np.ndarray, sigma: Numeric, nu: Numeric) -> np.ndarray:
        return np.hypot(y - eta, sigma) / 2

    @classmethod
    def _residuals(cls, y: np.ndarray, eta: np.ndarray, sigma: Numeric, nu: Numeric) -> np.ndarray:
        # The score over its sd, which no outlier can make large.
        return cls._slope(y, eta, sigma, nu) * sigma * np.sqrt((nu + 3) / (nu + 1))

    @staticmethod
    def _tilted(
        y: np.ndarray,
        mean: np.ndarray,
        variance: np.ndarray,
        weight: Numeric,
        sigma: Numeric,
        nu: Numeric,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # The product may have two modes. But (1 + t)^-a is the mean of exp(-g t) over a gamma
        # variable g of shape a, and given g the product is normal.
        unit = nu * sigma**2
        a = weight * (nu + 1) / 2
        t = (y - mean) ** 2 / unit
        ratio = 2 * variance / unit
        least = 0.0
        for _ in range(4):
            least = a / (1 + t / (1 + least * ratio) ** 2)
        # Small values of g add to the variance until the normal's own bounds it.
        reach = np.minimum(8 / np.maximum(a - 1.5, 1e-3), 8 / a + np.log1p(a * ratio))
        low = np.log(least) - 4 / np.sqrt(a) - reach
        total = np.full(len(t), -np.inf)
        step = (np.log(a + 5 * np.sqrt(a) + 8) - low) / 48
        moments = np.zeros((2, len(t)))
        for g in (np.exp(low + i * step) for i in range(49)):
            kept = 1 / (1 + g * ratio)
            log = a * np.log(g) - g - g * t * kept + np.log(kept) / 2
            moments += np.exp(log - (total := np.logaddexp(total, log))) * (
                [kept, kept**2] - moments
            )
        total += np.log(step) - gammaln(a) + weight * StudentT._density(y, y, sigma, nu)
        kept = moments[0]
        spread = np.maximum(moments[1] - moments[0] ** 2, 0)
        return total, y + kept * (mean - y), kept * variance + spread * (mean - y) ** 2

    @staticmethod
    def _as_normals(
        levels: np.ndarray, masses: np.ndarray, sigma: Numeric, nu: Numeric
    ) -> tuple[np.ndarray, np.ndarray]:
        # It is a normal whose precision is gamma distributed.
        return masses, sigma**2 / (gammaincinv(nu / 2, levels) / (nu / 2) + 1e-200)


def _faded_weight(residual: Numeric, sigma: Numeric, nu: Numeric) -> tuple[Numeric, Numeric]:
    """The weight of a t-distributed row in Laplace's method, and 1 / (1 + residual² / νσ²).

    The true curvature is negative for an outlier, and a determinant of that has poles. This weight
    is smooth, fades as the row moves out, and is on average the Fisher information: after Hartmann
    and Vanhatalo's Laplace-Fisher approximation.
    """
    share = 1 / (1 + residual**2 / (nu * sigma**2))
    gain = (nu + 1) ** 2 / (nu * sigma**2 * (nu + 2 + _FADED * (nu + 3)))
    return gain * share * (share + _FADED), share
