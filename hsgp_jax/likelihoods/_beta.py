"""Proportions that are not counted: the beta distribution, by its mean and its precision.

With p = logistic(eta), the shapes are a = φ p and b = φ (1 - p).
"""

from typing import ClassVar, final

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from scipy.special import betainc, zeta

from .._arrays import Numeric, log_parameter, namespace
from ..priors._defaults import overdispersion
from ._base import Link
from ._checks import refuse
from ._family import Derivatives, Family
from ._special import TINY, deviance, gamma_rest, logistic, stacked

# At this predictor a shape is 10⁻⁴⁰ of φ. The third derivative grows as the shape's inverse cube,
# and is still far from overflow.
MAX_LOGIT = 92


def weight_and_skew(
    a: Numeric, b: Numeric, total: Numeric, slope: Numeric, second: Numeric, third: Numeric
) -> tuple[Numeric, Numeric]:
    """Return -ℓ″ and -ℓ‴ in the predictor, by the chain rule through a = total · logistic(eta).

    `slope` is ℓ′ in the predictor. `second` and `third` are minus ℓ's second and third derivatives
    in the shape a, while `total` = a + b is held.
    """
    # The first derivative of a in the predictor, and the next two as multiples of it.
    rate = a * b / total
    bend = (b - a) / total
    twist = 1 - 6 * rate / total

    weight = second * rate**2 - slope * bend
    skew = third * rate**3 + 3 * second * rate**2 * bend - slope * twist
    return weight, skew


def _shapes(y: Numeric, eta: Numeric, phi: Numeric) -> tuple[Numeric, Numeric, Numeric]:
    """Return the shapes a and b, and how many logits y lies above its mean."""
    xp = namespace(eta)
    mean, complement = logistic(eta)
    excess = xp.log(y) - xp.log1p(-y) - eta
    return phi * mean, phi * complement, excess


@final
class Beta(Family):
    """Responses between 0 and 1, with mean h = logistic eta and variance h(1 - h)/(1 + φ).

    Args:
        phi: the precision φ, one positive number.

    Example:
        likelihood = hs.likelihoods.Beta(phi=20.0)
        print(likelihood.log_prob(jnp.array([0.2, 0.7]), eta=jnp.zeros(2)))
    """

    log_phi: Array

    _name: ClassVar[str] = "beta"
    _link: ClassVar[Link] = "logit"
    _starts: ClassVar[dict[str, float]] = {"phi": 10.0}

    def __init__(self, phi: Numeric = 10.0) -> None:
        self.log_phi = log_parameter(phi, "phi")

    @property
    def phi(self) -> Array:
        """The precision: the sum of the distribution's two shapes."""
        return jnp.exp(self.log_phi)

    @staticmethod
    def _density(y: Numeric, eta: Numeric, phi: Numeric) -> Numeric:
        xp = namespace(eta)
        a, b, excess = _shapes(y, eta, phi)
        rest_of_phi, rest_of_a, rest_of_b = gamma_rest(stacked(phi, a, b))
        density_of_logit = deviance(b, a, excess) + rest_of_phi - rest_of_a - rest_of_b
        return density_of_logit - xp.log(y) - xp.log1p(-y)

    @staticmethod
    def _variance(mean: np.ndarray, phi: Numeric) -> np.ndarray:
        return mean * (1 - mean) / (1 + phi)

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray, phi: Numeric) -> np.ndarray:
        a = mean * phi + TINY
        b = (1 - mean) * phi + TINY
        return rng.beta(a, b)

    @staticmethod
    def _cdf(y: np.ndarray, mean: np.ndarray, phi: Numeric) -> np.ndarray:
        a = mean * phi + TINY
        b = (1 - mean) * phi + TINY
        return betainc(a, b, y)

    @staticmethod
    def _priors(scale: float, lgpr: bool) -> dict[str, dist.Distribution]:
        return {"phi": overdispersion(1.0)}

    @classmethod
    def _check(cls, y: Numeric, name: str) -> Numeric:
        reason = (
            "it must lie strictly between 0 and 1. Divide percentages by 100, and move exact ends "
            'just inside, as by (y · (n - 1) + 0.5) / n for n rows; or use "binomial" for counts'
        )
        return refuse((y <= 0) | (y >= 1), y, name, reason)

    @classmethod
    def _slope(cls, y: Numeric, eta: Numeric, phi: Numeric) -> Numeric:
        a, b, excess = _shapes(y, eta, phi)
        rest_of_a, rest_of_b = gamma_rest(stacked(a, b), order=1)
        slope_in_a = excess - rest_of_a + rest_of_b
        return a * b / phi * slope_in_a

    @classmethod
    def _derivatives(cls, y: np.ndarray, eta: np.ndarray, phi: Numeric) -> Derivatives:
        eta = np.clip(eta, -MAX_LOGIT, MAX_LOGIT)
        a, b, _ = _shapes(y, eta, phi)
        slope = cls._slope(y, eta, phi)

        # The derivatives of log Γ beyond the first are Hurwitz's zeta functions.
        second = zeta(2, a) + zeta(2, b)
        third = 2 * (zeta(3, b) - zeta(3, a))
        weight, skew = weight_and_skew(a, b, phi, slope, second, third)
        return Derivatives(cls._density(y, eta, phi), slope, weight, skew)
