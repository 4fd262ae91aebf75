"""Noise around the predictor: normal, or Student's t."""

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
from ._special import HALF_LOG_2PI, MAX_DISPERSION, TINY, gamma_rest

# The floor of σ, in sds of the response. It gives noise-free data an optimum, above where rounding
# swamps the residuals.
_MIN_NOISE_SDS = 1e-4
# Added to one factor of `_faded_weight`, to keep a far outlier's precision above zero.
_FADED_SHARE = 0.01
# The intervals of the quadrature in `StudentT._tilted`. Each costs a pass over the rows.
_TILTED_INTERVALS = 48


def _log_scale(sigma: Numeric) -> Array:
    """Return log σ. Zero is allowed, for rows whose `se` is all their noise."""
    if not is_traced(sigma) and np.ndim(sigma) == 0 and sigma == 0:
        return to_device(to_float(-np.inf))
    return log_parameter(sigma, "sigma")


@final
class Gaussian(Family):
    """y ~ Normal(eta, σ). With a known noise `se` for each row, the sd is √(σ² + se²).

    Args:
        sigma: the standard deviation σ, one number. It may be 0 where `se` gives the noise.

    Example:
        likelihood = hs.likelihoods.Gaussian(sigma=0.5)
        print(likelihood.log_prob(jnp.array([0.3, -1.2]), eta=jnp.zeros(2)))
    """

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
        squares = ((y - eta) / sigma) ** 2
        log_normalizer = namespace(sigma).log(sigma) + HALF_LOG_2PI
        return -squares / 2 - log_normalizer

    @staticmethod
    def _variance(mean: np.ndarray, sigma: Numeric) -> np.ndarray:
        # The second term gives the result the shape of `mean`.
        return sigma**2 + 0 * mean

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray, sigma: Numeric) -> np.ndarray:
        return rng.normal(mean, sigma)

    @staticmethod
    def _priors(scale: float, lgpr: bool) -> dict[str, dist.Distribution]:
        if lgpr:
            variance = dist.InverseGamma(2.0, scale**2)
            return {"sigma": dist.TransformedDistribution(variance, [PowerTransform(0.5)])}
        return {"sigma": shifted_up(dist.HalfNormal(scale), _MIN_NOISE_SDS * scale)}

    @classmethod
    def _derivatives(cls, y: np.ndarray, eta: np.ndarray, sigma: Numeric) -> Derivatives:
        slope = (y - eta) / sigma**2
        skew = np.zeros_like(slope)
        weight = skew + 1 / sigma**2
        return Derivatives(cls._density(y, eta, sigma), slope, weight, skew)

    @staticmethod
    def _as_normals(
        levels: np.ndarray, masses: np.ndarray, sigma: Numeric
    ) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(1), sigma[None] ** 2


@final
class StudentT(Family):
    """y ~ eta + σ · t(ν): noise with heavy tails. `se` adds to σ as for `Gaussian`.

    Args:
        sigma: the scale σ, one number.
        nu: the degrees of freedom ν, one positive number. The fewer, the heavier the tails.

    Example:
        likelihood = hs.likelihoods.StudentT(sigma=0.5, nu=3.0)
        print(likelihood.log_prob(jnp.array([0.3, -8.0]), eta=jnp.zeros(2)))
    """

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
        half_nu = xp.minimum(nu, MAX_DISPERSION) / 2
        exponent = half_nu + 0.5

        # log Γ(h + ½) - log Γ(h) - ½ log h, for h = ν / 2. It tends to zero as ν grows.
        rests = gamma_rest(exponent) - gamma_rest(half_nu)
        log_gamma_ratio = rests + exponent * xp.log1p(0.5 / half_nu) - 0.5

        squares = ((y - eta) / sigma) ** 2
        tail = exponent * xp.log1p(squares / (2 * half_nu))
        return log_gamma_ratio - xp.log(sigma) - HALF_LOG_2PI - tail

    @staticmethod
    def _variance(mean: np.ndarray, sigma: Numeric, nu: Numeric) -> np.ndarray:
        inflation = np.where(nu > 2, nu / np.maximum(nu - 2, TINY), np.inf)
        return sigma**2 * inflation + 0 * mean

    @staticmethod
    def _draw(
        rng: np.random.Generator, mean: np.ndarray, sigma: Numeric, nu: Numeric
    ) -> np.ndarray:
        return mean + sigma * rng.standard_t(nu, mean.shape)

    @staticmethod
    def _priors(scale: float, lgpr: bool) -> dict[str, dist.Distribution]:
        priors = Gaussian._priors(scale, lgpr)
        # Above 2, so that the noise has a variance.
        priors["nu"] = shifted_up(dist.LogNormal(1.5, 1.5), 2.0)
        return priors

    @classmethod
    def _slope(cls, y: Numeric, eta: Numeric, sigma: Numeric, nu: Numeric) -> Numeric:
        residual = y - eta
        return (1 + 1 / nu) * residual / (sigma**2 + residual**2 / nu)

    @staticmethod
    def _precision(y: Numeric, eta: Numeric, curvature: Numeric, **arguments: Numeric) -> Numeric:
        weight, _ = _faded_weight(y - eta, **arguments)
        return weight

    @classmethod
    def _derivatives(
        cls, y: np.ndarray, eta: np.ndarray, sigma: Numeric, nu: Numeric
    ) -> Derivatives:
        slope = cls._slope(y, eta, sigma, nu)
        weight, closeness = _faded_weight(y - eta, sigma, nu)

        # The derivative of log(weight) in log(closeness), whose own is 2 · slope / (ν + 1).
        elasticity = 1 + closeness / (closeness + _FADED_SHARE)
        skew = weight * elasticity * 2 * slope / (nu + 1)
        return Derivatives(cls._density(y, eta, sigma, nu), slope, weight, skew)

    @staticmethod
    def _curvature(y: np.ndarray, eta: np.ndarray, sigma: Numeric, nu: Numeric) -> np.ndarray:
        _, closeness = _faded_weight(y - eta, sigma, nu)
        at_center = (1 + 1 / nu) / sigma**2
        return at_center * closeness * (2 * closeness - 1)

    @classmethod
    def _reach(cls, y: np.ndarray, eta: np.ndarray, sigma: Numeric, nu: Numeric) -> np.ndarray:
        return np.hypot(y - eta, sigma) / 2

    @classmethod
    def _residuals(cls, y: np.ndarray, eta: np.ndarray, sigma: Numeric, nu: Numeric) -> np.ndarray:
        # The score over its sd, which no outlier can make large.
        score = cls._slope(y, eta, sigma, nu)
        return score * sigma * np.sqrt((nu + 3) / (nu + 1))

    @staticmethod
    def _tilted(
        y: np.ndarray,
        mean: np.ndarray,
        variance: np.ndarray,
        weight: Numeric,
        sigma: Numeric,
        nu: Numeric,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the log mass, the mean and the variance of the likelihood times a normal density.

        The product may have two modes, which Gauss-Hermite nodes would miss. But the likelihood is
        in proportion to (1 + t)^-a, for t = (y - eta)² / νσ². That is the mean of exp(-g t) over a
        gamma variable g of shape a, and given g the product is normal. So the quadrature is over
        log g.
        """
        unit = nu * sigma**2
        shape = weight * (nu + 1) / 2
        distance = (y - mean) ** 2 / unit
        width = 2 * variance / unit
        first_node, spacing = _log_gamma_grid(shape, distance, width)

        # Given g, the normal keeps the share `kept` of its variance, and of its distance from y.
        log_mass = np.full(len(distance), -np.inf)
        mean_kept = np.zeros(len(distance))
        mean_square_kept = np.zeros(len(distance))
        for node in range(_TILTED_INTERVALS + 1):
            g = np.exp(first_node + node * spacing)
            kept = 1 / (1 + g * width)
            log_term = shape * np.log(g) - g - g * distance * kept + np.log(kept) / 2

            log_mass = np.logaddexp(log_mass, log_term)
            share = np.exp(log_term - log_mass)
            mean_kept += share * (kept - mean_kept)
            mean_square_kept += share * (kept**2 - mean_square_kept)

        log_peak = weight * StudentT._density(y, y, sigma, nu)
        log_mass += np.log(spacing) - gammaln(shape) + log_peak

        variance_of_kept = np.maximum(mean_square_kept - mean_kept**2, 0)
        tilted_mean = y + mean_kept * (mean - y)
        tilted_variance = mean_kept * variance + variance_of_kept * (mean - y) ** 2
        return log_mass, tilted_mean, tilted_variance

    @staticmethod
    def _as_normals(
        levels: np.ndarray, masses: np.ndarray, sigma: Numeric, nu: Numeric
    ) -> tuple[np.ndarray, np.ndarray]:
        # It is a normal whose precision is gamma distributed. The lowest quantiles may underflow.
        precisions = gammaincinv(nu / 2, levels) / (nu / 2)
        return masses, sigma**2 / (precisions + 1e-200)


def _log_gamma_grid(
    shape: Numeric, distance: np.ndarray, width: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first node and the spacing of each row's grid of log g in `StudentT._tilted`."""
    # A fixed-point iteration from below approaches the integrand's lowest mode.
    lowest_mode = 0.0
    for _ in range(4):
        lowest_mode = shape / (1 + distance / (1 + lowest_mode * width) ** 2)

    # Small values of g add to the variance until the normal's own bounds it.
    unbounded_tail = 8 / np.maximum(shape - 1.5, 1e-3)
    bounded_tail = 8 / shape + np.log1p(shape * width)
    tail = np.minimum(unbounded_tail, bounded_tail)

    # Log g has an sd of about 1 / √shape, and g itself one of √shape.
    first_node = np.log(lowest_mode) - 4 / np.sqrt(shape) - tail
    last_node = np.log(shape + 5 * np.sqrt(shape) + 8)
    return first_node, (last_node - first_node) / _TILTED_INTERVALS


def _faded_weight(residual: Numeric, sigma: Numeric, nu: Numeric) -> tuple[Numeric, Numeric]:
    """Return a t-distributed row's weight in Laplace's method, and 1 / (1 + residual² / νσ²).

    The true curvature is negative for an outlier, and a determinant of that has poles. This weight
    is smooth, fades as the row moves out, and is on average the Fisher information: after Hartmann
    and Vanhatalo's Laplace-Fisher approximation.
    """
    unit = nu * sigma**2
    closeness = 1 / (1 + residual**2 / unit)
    normalizer = (nu + 1) ** 2 / (unit * (nu + 2 + _FADED_SHARE * (nu + 3)))
    weight = normalizer * closeness * (closeness + _FADED_SHARE)
    return weight, closeness
