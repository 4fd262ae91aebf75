"""Successes among a number of trials."""

from typing import ClassVar, final

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from scipy.special import betainc, betaln, zeta

from .._arrays import Numeric, as_numbers, is_traced, log_parameter, namespace
from ._base import Link
from ._family import Derivatives, Family
from ._special import binomial_deviance, deviance, factorial_rest, gamma_rest, logistic, stacked

# With more trials than this, a sum of probabilities takes longer than draws do.
_MOST_SUMMED = 1000


def logit_slope(failures: Numeric, successes: Numeric, p: Numeric, q: Numeric) -> Numeric:
    """Of successes · log p + failures · log q in the logit, where q = 1 - p."""
    return successes * q - failures * p


def logit_derivatives(failures: Numeric, successes: Numeric, logit: np.ndarray) -> Derivatives:
    """Of the same, from one exponential."""
    (p, q) = logistic(logit)
    total = failures + successes
    softplus = np.log1p(p / q) + np.maximum(logit - 300, 0)
    weight = total * p * q
    slope = logit_slope(failures, successes, p, q)
    return Derivatives(successes * logit - total * softplus, slope, weight, weight * (q - p))


@final
class Binomial(Family):
    """y ~ Binomial(trials, logistic eta), with one trial unless the fit is given `trials`."""

    _name: ClassVar[str] = "binomial"
    _link: ClassVar[Link] = "logit"
    _concave: ClassVar[bool] = True
    _discrete: ClassVar[bool] = True

    @staticmethod
    def _density(y: Numeric, eta: Numeric, trials: Numeric) -> Numeric:
        rests = factorial_rest(stacked(trials, y, trials - y))
        return rests[0] - rests[1] - rests[2] + binomial_deviance(trials - y, y, eta)

    @staticmethod
    def _variance(mean: np.ndarray, trials: Numeric) -> np.ndarray:
        return trials * mean * (1 - mean)

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray, trials: Numeric) -> np.ndarray:
        return rng.binomial(np.asarray(trials, np.int64), mean)

    @staticmethod
    def _cdf(y: np.ndarray, mean: np.ndarray, trials: Numeric) -> np.ndarray:
        return np.where(y < trials, betainc(np.maximum(trials - y, 1), y + 1, 1 - mean), 1)

    @classmethod
    def _slope(cls, y: Numeric, eta: Numeric, trials: Numeric) -> Numeric:
        return logit_slope(trials - y, y, *logistic(eta))

    @classmethod
    def _derivatives(cls, y: np.ndarray, eta: np.ndarray, trials: Numeric) -> Derivatives:
        return logit_derivatives(trials - y, y, eta)


def _beta_shapes(
    y: Numeric, eta: Numeric, trials: Numeric, gamma: Numeric
) -> tuple[Numeric, Numeric, Numeric]:
    """The beta distribution's a and b, and how many logits above its mean the row moves it."""
    xp = namespace(eta)
    a, b = ((1 - gamma) / xp.maximum(gamma, 1e-18) * share for share in logistic(eta))
    return a, b, xp.log1p(y / a) - xp.log1p((trials - y) / b)


@final
class BetaBinomial(Family):
    """A binomial whose trials have the correlation γ, between 0 and 1.

    With h = logistic eta and n trials, the variance is n h (1 - h) (1 + (n - 1) γ).
    """

    logit_gamma: Array
    _name: ClassVar[str] = "beta_binomial"
    _starts: ClassVar[dict[str, float]] = {"gamma": 0.05}
    _link: ClassVar[Link] = "logit"
    _discrete: ClassVar[bool] = True

    def __init__(self, gamma: Numeric = 0.05) -> None:
        number = as_numbers(gamma, "gamma")
        if not is_traced(number) and not ((number > 0) & (number < 1)).all():
            raise ValueError(f"gamma must lie between 0 and 1, got {gamma!r}.")
        self.logit_gamma = log_parameter(number / (1 - number), "gamma")

    @property
    def gamma(self) -> Array:
        """The correlation of two trials of one row."""
        return jax.nn.sigmoid(self.logit_gamma)

    @staticmethod
    def _density(y: Numeric, eta: Numeric, trials: Numeric, gamma: Numeric) -> Numeric:
        a, b, excess = _beta_shapes(y, eta, trials, gamma)
        # Bayes' rule holds at any probability; at the posterior mean every term is small.
        rests = gamma_rest(stacked(a + y, b + (trials - y), a + b + trials, a, b, a + b))
        gain = rests[:3] - rests[3:]
        binomial = Binomial._density(y, eta + excess, trials)
        return binomial + deviance(b, a, excess) + gain[0] + gain[1] - gain[2]

    @staticmethod
    def _variance(mean: np.ndarray, trials: Numeric, gamma: Numeric) -> np.ndarray:
        return Binomial._variance(mean, trials) * (1 + (trials - 1) * gamma)

    @staticmethod
    def _draw(
        rng: np.random.Generator, mean: np.ndarray, trials: Numeric, gamma: Numeric
    ) -> np.ndarray:
        total = (1 - gamma) / np.maximum(gamma, 1e-18)
        chance = rng.beta(mean * total + 1e-300, (1 - mean) * total + 1e-300)
        return Binomial._draw(rng, chance, trials)

    @staticmethod
    def _cdf(y: np.ndarray, mean: np.ndarray, trials: Numeric, gamma: Numeric) -> np.ndarray | None:
        if np.max(trials) > _MOST_SUMMED:
            return None
        total = (1 - gamma) / np.maximum(gamma, 1e-9)
        mean = np.clip(mean, 1e-12, 1 - 1e-12)
        a = mean * total
        b = (1 - mean) * total
        out = np.exp(log := betaln(a, b + trials) - betaln(a, b))
        for k in range(int(y.max())):
            rest = np.maximum(trials - k - 1, 0)
            log = log + np.log((rest + 1) * (a + k) / ((k + 1) * (b + rest)))
            out = out + (k < y) * np.exp(np.minimum(log, 0))
        return out

    @staticmethod
    def _priors(scale: float, lgpr: bool) -> dict[str, dist.Distribution]:
        return {"gamma": dist.Uniform(0.0, 1.0)}

    @classmethod
    def _slope(cls, y: Numeric, eta: Numeric, trials: Numeric, gamma: Numeric) -> Numeric:
        a, b, excess = _beta_shapes(y, eta, trials, gamma)
        rests = gamma_rest(stacked(a + y, b + (trials - y), a, b), 1)
        gain = rests[:2] - rests[2:]
        return a * logistic(eta)[1] * (excess + gain[0] - gain[1])

    @classmethod
    def _derivatives(
        cls, y: np.ndarray, eta: np.ndarray, trials: Numeric, gamma: Numeric
    ) -> Derivatives:
        # Further out the third derivative in a would overflow.
        eta = np.clip(eta, -92, 92)
        failures = trials - y
        (a, b, _) = _beta_shapes(y, eta, trials, gamma)
        slope = cls._slope(y, eta, trials, gamma)
        # ℓ's derivatives in a, where a + b is held; and then a's in the predictor.
        second = zeta(2, a + y) - zeta(2, a) + (zeta(2, b + failures) - zeta(2, b))
        third = 2 * (zeta(3, a) - zeta(3, a + y) + (zeta(3, b + failures) - zeta(3, b)))
        rate = a * b / (a + b)
        bend = (b - a) / (a + b)
        return Derivatives(
            cls._density(y, eta, trials, gamma),
            slope,
            -second * rate**2 - slope * bend,
            -third * rate**3 - 3 * second * rate**2 * bend - slope * (1 - 6 * rate / (a + b)),
        )
