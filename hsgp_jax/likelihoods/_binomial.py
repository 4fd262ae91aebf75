"""Successes among a number of trials: the binomial and the beta-binomial distribution.

With p = logistic(eta), the beta-binomial's probability is drawn from a beta distribution with the
shapes a = p (1 - γ) / γ and b = (1 - p)(1 - γ) / γ.
"""

from typing import ClassVar, final

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from scipy.special import betainc, betaln, zeta

from .._arrays import Numeric, as_numbers, is_traced, log_parameter, namespace
from ._base import Link
from ._beta import MAX_LOGIT, Beta, weight_and_skew
from ._family import Derivatives, Family
from ._special import (
    MAX_DISPERSION,
    MAX_EXPONENT,
    binomial_deviance,
    deviance,
    factorial_rest,
    gamma_rest,
    logistic,
    stacked,
)

# With more trials than this, a sum of probabilities takes longer than draws do.
_MAX_SUMMED_TRIALS = 1000


def logit_slope(failures: Numeric, successes: Numeric, p: Numeric, q: Numeric) -> Numeric:
    """Return the derivative of successes · log p + failures · log q in the logit, for q = 1 - p."""
    return successes * q - failures * p


def logit_derivatives(failures: Numeric, successes: Numeric, logit: np.ndarray) -> Derivatives:
    """Return successes · log p + failures · log q and its derivatives, from one exponential."""
    p, q = logistic(logit)
    total = failures + successes
    # The second term puts back what `logistic` has clipped.
    softplus = np.log1p(p / q) + np.maximum(logit - MAX_EXPONENT, 0)

    terms = successes * logit - total * softplus
    slope = logit_slope(failures, successes, p, q)
    weight = total * p * q
    return Derivatives(terms, slope, weight, skew=weight * (q - p))


@final
class Binomial(Family):
    """y ~ Binomial(trials, logistic eta), with one trial unless the fit is given `trials`.

    Example:
        likelihood = hs.likelihoods.Binomial()
        print(likelihood.log_prob(jnp.array([2, 7]), eta=jnp.zeros(2), trials=10))
    """

    _name: ClassVar[str] = "binomial"
    _link: ClassVar[Link] = "logit"
    _concave: ClassVar[bool] = True
    _discrete: ClassVar[bool] = True

    @staticmethod
    def _density(y: Numeric, eta: Numeric, trials: Numeric) -> Numeric:
        failures = trials - y
        rest_of_trials, rest_of_y, rest_of_failures = factorial_rest(stacked(trials, y, failures))
        maximum = rest_of_trials - rest_of_y - rest_of_failures
        return maximum + binomial_deviance(failures, y, eta)

    @staticmethod
    def _variance(mean: np.ndarray, trials: Numeric) -> np.ndarray:
        return trials * mean * (1 - mean)

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray, trials: Numeric) -> np.ndarray:
        return rng.binomial(np.asarray(trials, np.int64), mean)

    @staticmethod
    def _cdf(y: np.ndarray, mean: np.ndarray, trials: Numeric) -> np.ndarray:
        failures = np.maximum(trials - y, 1)
        probability = betainc(failures, y + 1, 1 - mean)
        return np.where(y < trials, probability, 1)

    @classmethod
    def _slope(cls, y: Numeric, eta: Numeric, trials: Numeric) -> Numeric:
        p, q = logistic(eta)
        return logit_slope(trials - y, y, p, q)

    @classmethod
    def _derivatives(cls, y: np.ndarray, eta: np.ndarray, trials: Numeric) -> Derivatives:
        return logit_derivatives(trials - y, y, eta)


def _beta_shapes(
    y: Numeric, eta: Numeric, trials: Numeric, gamma: Numeric
) -> tuple[Numeric, Numeric, Numeric]:
    """Return the shapes a and b, and by how many logits the row raises the beta's mean."""
    xp = namespace(eta)
    p, q = logistic(eta)
    total = (1 - gamma) / xp.maximum(gamma, 1 / MAX_DISPERSION)
    a = total * p
    b = total * q
    excess = xp.log1p(y / a) - xp.log1p((trials - y) / b)
    return a, b, excess


@final
class BetaBinomial(Family):
    """A binomial whose trials are correlated.

    With h = logistic eta and n trials, the variance is n h (1 - h) (1 + (n - 1) γ).

    Args:
        gamma: the correlation γ, one number between 0 and 1.

    Example:
        likelihood = hs.likelihoods.BetaBinomial(gamma=0.1)
        print(likelihood.log_prob(jnp.array([2, 7]), eta=jnp.zeros(2), trials=10))
    """

    logit_gamma: Array

    _name: ClassVar[str] = "beta_binomial"
    _link: ClassVar[Link] = "logit"
    _discrete: ClassVar[bool] = True
    _starts: ClassVar[dict[str, float]] = {"gamma": 0.05}

    def __init__(self, gamma: Numeric = 0.05) -> None:
        number = as_numbers(gamma, "gamma")
        if not is_traced(number) and not ((number > 0) & (number < 1)).all():
            raise ValueError(f"gamma must lie between 0 and 1, got {gamma!r}.")
        odds = number / (1 - number)
        self.logit_gamma = log_parameter(odds, "gamma")

    @property
    def gamma(self) -> Array:
        """The correlation of two trials of one row."""
        return jax.nn.sigmoid(self.logit_gamma)

    @staticmethod
    def _density(y: Numeric, eta: Numeric, trials: Numeric, gamma: Numeric) -> Numeric:
        # Bayes' rule, p(y) = p(y | h) p(h) / p(h | y), holds at any probability h. At the posterior
        # mean every term is small.
        a, b, excess = _beta_shapes(y, eta, trials, gamma)
        posterior_shapes = (a + y, b + (trials - y), a + b + trials)
        prior_shapes = (a, b, a + b)
        rests = gamma_rest(stacked(*posterior_shapes, *prior_shapes))
        gain_of_a, gain_of_b, gain_of_total = rests[:3] - rests[3:]

        binomial = Binomial._density(y, eta + excess, trials)
        return binomial + deviance(b, a, excess) + gain_of_a + gain_of_b - gain_of_total

    @staticmethod
    def _variance(mean: np.ndarray, trials: Numeric, gamma: Numeric) -> np.ndarray:
        inflation = 1 + (trials - 1) * gamma
        return Binomial._variance(mean, trials) * inflation

    @staticmethod
    def _draw(
        rng: np.random.Generator, mean: np.ndarray, trials: Numeric, gamma: Numeric
    ) -> np.ndarray:
        total = (1 - gamma) / np.maximum(gamma, 1 / MAX_DISPERSION)
        probability = Beta._draw(rng, mean, total)
        return Binomial._draw(rng, probability, trials)

    @staticmethod
    def _cdf(y: np.ndarray, mean: np.ndarray, trials: Numeric, gamma: Numeric) -> np.ndarray | None:
        if np.max(trials) > _MAX_SUMMED_TRIALS:
            return None

        # The difference of `betaln` below loses its digits for larger shapes, and fails at zero.
        total = (1 - gamma) / np.maximum(gamma, 1e-9)
        mean = np.clip(mean, 1e-12, 1 - 1e-12)
        a = mean * total
        b = (1 - mean) * total

        # From the probability of no success, each next one follows by a ratio.
        log_probability = betaln(a, b + trials) - betaln(a, b)
        cumulative = np.exp(log_probability)
        for k in range(int(y.max())):
            failures = np.maximum(trials - k - 1, 0)
            ratio = (failures + 1) * (a + k) / ((k + 1) * (b + failures))
            log_probability = log_probability + np.log(ratio)
            probability = np.exp(np.minimum(log_probability, 0))
            cumulative = cumulative + np.where(k < y, probability, 0)
        return cumulative

    @staticmethod
    def _priors(scale: float, lgpr: bool) -> dict[str, dist.Distribution]:
        return {"gamma": dist.Uniform(0.0, 1.0)}

    @classmethod
    def _slope(cls, y: Numeric, eta: Numeric, trials: Numeric, gamma: Numeric) -> Numeric:
        a, b, excess = _beta_shapes(y, eta, trials, gamma)
        rests = gamma_rest(stacked(a + y, b + (trials - y), a, b), order=1)
        gain_of_a, gain_of_b = rests[:2] - rests[2:]
        slope_in_a = excess + gain_of_a - gain_of_b

        _, q = logistic(eta)
        return a * q * slope_in_a

    @classmethod
    def _derivatives(
        cls, y: np.ndarray, eta: np.ndarray, trials: Numeric, gamma: Numeric
    ) -> Derivatives:
        eta = np.clip(eta, -MAX_LOGIT, MAX_LOGIT)
        failures = trials - y
        a, b, _ = _beta_shapes(y, eta, trials, gamma)
        slope = cls._slope(y, eta, trials, gamma)

        # The derivatives of log Γ beyond the first are Hurwitz's zeta functions.
        second = zeta(2, a) - zeta(2, a + y) + (zeta(2, b) - zeta(2, b + failures))
        third = 2 * (zeta(3, a + y) - zeta(3, a) + (zeta(3, b) - zeta(3, b + failures)))
        weight, skew = weight_and_skew(a, b, a + b, slope, second, third)
        return Derivatives(cls._density(y, eta, trials, gamma), slope, weight, skew)
