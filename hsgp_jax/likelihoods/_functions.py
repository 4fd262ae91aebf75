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
    """Normal with mean `eta` and standard deviation `sigma`."""
    return Gaussian._density(*on_device(y, eta, sigma))


def student_t(y: Numeric, eta: Numeric, sigma: Numeric, nu: Numeric) -> Array:
    """Student's t with center `eta`, scale `sigma` and `nu` degrees of freedom."""
    return StudentT._density(*on_device(y, eta, sigma, nu))


def poisson(y: Numeric, eta: Numeric) -> Array:
    """Poisson with mean exp(`eta`)."""
    return Poisson._density(*on_device(y, eta))


def negative_binomial(y: Numeric, eta: Numeric, phi: Numeric) -> Array:
    """Negative binomial with mean h = exp(`eta`) and variance h + h²/`phi`."""
    return NegativeBinomial._density(*on_device(y, eta, phi))


def binomial(y: Numeric, eta: Numeric, trials: Numeric) -> Array:
    """Binomial with probability logistic(`eta`)."""
    return Binomial._density(*on_device(y, eta, trials))


def beta_binomial(y: Numeric, eta: Numeric, trials: Numeric, gamma: Numeric) -> Array:
    """Binomial whose probability is Beta with mean logistic(`eta`) and correlation `gamma`."""
    return BetaBinomial._density(*on_device(y, eta, trials, gamma))


def gamma(y: Numeric, eta: Numeric, shape: Numeric) -> Array:
    """Gamma with mean h = exp(`eta`) and variance h²/`shape`."""
    return Gamma._density(*on_device(y, eta, shape))


def beta(y: Numeric, eta: Numeric, phi: Numeric) -> Array:
    """Beta with mean h = logistic(`eta`) and variance h(1 - h)/(1 + `phi`)."""
    return Beta._density(*on_device(y, eta, phi))


def tweedie(y: Numeric, eta: Numeric, phi: Numeric, power: Numeric) -> Array:
    """Tweedie with mean h = exp(`eta`) and variance `phi` · h^`power`, for 1 < `power` < 2."""
    return Tweedie._density(*on_device(y, eta, phi, power))
