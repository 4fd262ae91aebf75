"""The families' log densities as plain JAX functions of the linear predictor `eta`."""

from jaxtyping import Array

from .._arrays import Numeric
from ._beta import Beta
from ._binomial import BetaBinomial, Binomial
from ._continuous import Gaussian, StudentT
from ._counts import NegativeBinomial, Poisson
from ._family import on_device
from ._positive import Gamma, Tweedie


def gaussian(y: Numeric, eta: Numeric, sigma: Numeric) -> Array:
    """Return the log density of a normal distribution.

    Args:
        y: the responses.
        eta: the mean.
        sigma: the standard deviation.

    Returns:
        log p(y | eta), in the shape to which the arguments broadcast.

    Example:
        y = jnp.array([0.3, -1.2])
        print(hs.likelihoods.gaussian(y, eta=0.0, sigma=0.5))
    """
    return Gaussian._density(*on_device(y, eta, sigma))


def student_t(y: Numeric, eta: Numeric, sigma: Numeric, nu: Numeric) -> Array:
    """Return the log density of Student's t distribution.

    Args:
        y: the responses.
        eta: the center.
        sigma: the scale.
        nu: the degrees of freedom.

    Returns:
        log p(y | eta), in the shape to which the arguments broadcast.

    Example:
        y = jnp.array([0.3, -8.0])
        print(hs.likelihoods.student_t(y, eta=0.0, sigma=0.5, nu=4.0))
    """
    return StudentT._density(*on_device(y, eta, sigma, nu))


def poisson(y: Numeric, eta: Numeric) -> Array:
    """Return the log density of a Poisson distribution.

    Args:
        y: the counts.
        eta: the log of the mean.

    Returns:
        log p(y | eta), in the shape to which the arguments broadcast.

    Example:
        y = jnp.array([0, 3])
        print(hs.likelihoods.poisson(y, eta=0.0))
    """
    return Poisson._density(*on_device(y, eta))


def negative_binomial(y: Numeric, eta: Numeric, phi: Numeric) -> Array:
    """Return the log density of a negative binomial distribution.

    Args:
        y: the counts.
        eta: the log of the mean h.
        phi: φ in the variance h + h²/φ.

    Returns:
        log p(y | eta), in the shape to which the arguments broadcast.

    Example:
        y = jnp.array([0, 3])
        print(hs.likelihoods.negative_binomial(y, eta=0.0, phi=5.0))
    """
    return NegativeBinomial._density(*on_device(y, eta, phi))


def binomial(y: Numeric, eta: Numeric, trials: Numeric) -> Array:
    """Return the log density of a binomial distribution.

    Args:
        y: the numbers of successes.
        eta: the logit of the probability of a success.
        trials: the number of trials.

    Returns:
        log p(y | eta), in the shape to which the arguments broadcast.

    Example:
        y = jnp.array([2, 7])
        print(hs.likelihoods.binomial(y, eta=0.0, trials=10))
    """
    return Binomial._density(*on_device(y, eta, trials))


def beta_binomial(y: Numeric, eta: Numeric, trials: Numeric, gamma: Numeric) -> Array:
    """Return the log density of a binomial whose probability is beta distributed.

    Args:
        y: the numbers of successes.
        eta: the logit of the mean probability of a success.
        trials: the number of trials.
        gamma: the correlation of two trials of one row, between 0 and 1.

    Returns:
        log p(y | eta), in the shape to which the arguments broadcast.

    Example:
        y = jnp.array([2, 7])
        print(hs.likelihoods.beta_binomial(y, eta=0.0, trials=10, gamma=0.1))
    """
    return BetaBinomial._density(*on_device(y, eta, trials, gamma))


def gamma(y: Numeric, eta: Numeric, shape: Numeric) -> Array:
    """Return the log density of a gamma distribution.

    Args:
        y: the responses, which are positive.
        eta: the log of the mean h.
        shape: the shape, with which the variance is h²/shape.

    Returns:
        log p(y | eta), in the shape to which the arguments broadcast.

    Example:
        y = jnp.array([0.4, 2.5])
        print(hs.likelihoods.gamma(y, eta=0.0, shape=4.0))
    """
    return Gamma._density(*on_device(y, eta, shape))


def beta(y: Numeric, eta: Numeric, phi: Numeric) -> Array:
    """Return the log density of a beta distribution.

    Args:
        y: the responses, strictly between 0 and 1.
        eta: the logit of the mean h.
        phi: φ in the variance h(1 - h)/(1 + φ).

    Returns:
        log p(y | eta), in the shape to which the arguments broadcast.

    Example:
        y = jnp.array([0.2, 0.7])
        print(hs.likelihoods.beta(y, eta=0.0, phi=10.0))
    """
    return Beta._density(*on_device(y, eta, phi))


def tweedie(y: Numeric, eta: Numeric, phi: Numeric, power: Numeric) -> Array:
    """Return the log density of a Tweedie distribution.

    Args:
        y: the responses, which are zero or positive.
        eta: the log of the mean h.
        phi: φ in the variance φ · h^power.
        power: the power, between 1 and 2.

    Returns:
        log p(y | eta), in the shape to which the arguments broadcast.

    Example:
        y = jnp.array([0.0, 2.5])
        print(hs.likelihoods.tweedie(y, eta=0.0, phi=1.0, power=1.5))
    """
    return Tweedie._density(*on_device(y, eta, phi, power))
