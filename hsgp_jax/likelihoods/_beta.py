"""Proportions that are not counted."""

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
from ._special import deviance, gamma_rest, logistic, stacked


def _shapes(y: Numeric, eta: Numeric, phi: Numeric) -> tuple[Numeric, Numeric, Numeric]:
    """The beta distribution's a and b, and how many logits y lies above its mean."""
    (p, q) = logistic(eta)
    xp = namespace(eta)
    return phi * p, phi * q, xp.log(y) - xp.log1p(-y) - eta


@final
class Beta(Family):
    """Responses between 0 and 1, with mean h = logistic eta and variance h(1 - h)/(1 + φ)."""

    log_phi: Array
    _name: ClassVar[str] = "beta"
    _starts: ClassVar[dict[str, float]] = {"phi": 10.0}
    _link: ClassVar[Link] = "logit"

    def __init__(self, phi: Numeric = 10.0) -> None:
        self.log_phi = log_parameter(phi, "phi")

    @property
    def phi(self) -> Array:
        """The precision: the sum of the distribution's two shapes."""
        return jnp.exp(self.log_phi)

    @staticmethod
    def _density(y: Numeric, eta: Numeric, phi: Numeric) -> Numeric:
        (a, b, excess) = _shapes(y, eta, phi)
        xp = namespace(eta)
        rests = gamma_rest(stacked(phi, a, b))
        return deviance(b, a, excess) + rests[0] - rests[1] - rests[2] - xp.log(y) - xp.log1p(-y)

    @staticmethod
    def _variance(mean: np.ndarray, phi: Numeric) -> np.ndarray:
        return mean * (1 - mean) / (1 + phi)

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray, phi: Numeric) -> np.ndarray:
        return rng.beta(mean * phi + 1e-300, (1 - mean) * phi + 1e-300)

    @staticmethod
    def _cdf(y: np.ndarray, mean: np.ndarray, phi: Numeric) -> np.ndarray:
        return betainc(mean * phi + 1e-300, (1 - mean) * phi + 1e-300, y)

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
        rests = gamma_rest(stacked(a, b), 1)
        return a * b / phi * (excess - rests[0] + rests[1])

    @classmethod
    def _derivatives(cls, y: np.ndarray, eta: np.ndarray, phi: Numeric) -> Derivatives:
        # Further out the third derivative in a would overflow.
        eta = np.clip(eta, -92, 92)
        (a, b, _) = _shapes(y, eta, phi)
        slope = cls._slope(y, eta, phi)
        # Minus ℓ's derivatives in a, where a + b is held; and then a's in the predictor.
        second = zeta(2, a) + zeta(2, b)
        third = 2 * (zeta(3, b) - zeta(3, a))
        rate = a * b / phi
        bend = (b - a) / phi
        return Derivatives(
            cls._density(y, eta, phi),
            slope,
            second * rate**2 - slope * bend,
            third * rate**3 + 3 * second * rate**2 * bend - slope * (1 - 6 * rate / phi),
        )
