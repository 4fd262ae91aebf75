"""Amounts, which are positive or else exactly zero: the gamma and the Tweedie distribution.

A Tweedie response with the mean h is a sum of j gamma amounts of the shape (2 - p) / (p - 1), where
p is the power, and j is Poisson with the rate h^(2 - p) / (φ (2 - p)). Its density is a series over
j (Dunn and Smyth 2005). The series is summed for h = y, and a closed form takes it to any other h.
"""

from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from scipy.special import gammainc

from .._arrays import Numeric, Params, as_numbers, is_traced, log_parameter, namespace
from ..priors._defaults import overdispersion
from ._base import Link
from ._checks import refuse
from ._counts import Poisson
from ._family import Derivatives, Family
from ._special import TINY, TINY_FLOAT32, gamma_rest

# Tweedie's series reaches this many sds of j from its largest term. A normal tail is 10⁻¹⁰ there.
_SERIES_SDS = 6.5
# It is summed at this many terms, which over that range are under half an sd apart.
_SERIES_TERMS = 32


@final
class Gamma(Family):
    """Positive responses with the mean h = exp eta and the variance h²/shape.

    Args:
        shape: one positive number.

    Example:
        likelihood = hs.likelihoods.Gamma(shape=2.0)
        print(likelihood.log_prob(jnp.array([0.4, 2.5]), eta=jnp.zeros(2)))
    """

    log_shape: Array

    _name: ClassVar[str] = "gamma"
    _link: ClassVar[Link] = "log"
    _concave: ClassVar[bool] = True
    _starts: ClassVar[dict[str, float]] = {"shape": 4.0}

    def __init__(self, shape: Numeric = 4.0) -> None:
        self.log_shape = log_parameter(shape, "shape")

    @property
    def shape(self) -> Array:
        """The inverse square of the coefficient of variation."""
        return jnp.exp(self.log_shape)

    @staticmethod
    def _density(y: Numeric, eta: Numeric, shape: Numeric) -> Numeric:
        xp = namespace(eta)
        log_y = xp.log(y)
        excess = log_y - eta
        below_maximum = shape * (excess - xp.expm1(excess))
        return below_maximum - gamma_rest(shape) - log_y

    @staticmethod
    def _variance(mean: np.ndarray, shape: Numeric) -> np.ndarray:
        return mean**2 / shape

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray, shape: Numeric) -> np.ndarray:
        return rng.gamma(shape, mean / shape)

    @staticmethod
    def _cdf(y: np.ndarray, mean: np.ndarray, shape: Numeric) -> np.ndarray:
        return gammainc(shape, shape * y / (mean + TINY))

    @staticmethod
    def _priors(scale: float, lgpr: bool) -> dict[str, dist.Distribution]:
        return {"shape": overdispersion(2.0)}

    @classmethod
    def _check(cls, y: Numeric, name: str) -> Numeric:
        return refuse(y <= 0, y, name, 'it must be positive. For exact zeros use "tweedie"')

    @classmethod
    def _slope(cls, y: Numeric, eta: Numeric, shape: Numeric) -> Numeric:
        xp = namespace(eta)
        return shape * xp.expm1(xp.log(y) - eta)

    @classmethod
    def _derivatives(cls, y: np.ndarray, eta: np.ndarray, shape: Numeric) -> Derivatives:
        terms = cls._density(y, eta, shape)
        weight = shape * y * np.exp(-eta)
        return Derivatives(terms, slope=weight - shape, weight=weight, skew=-weight)


def _series_grid(rate: Numeric, power: Numeric) -> tuple[Numeric, Numeric]:
    """Return the values of j at which the series is summed, (terms, ...), and their spacing.

    Where the series has many terms they are smooth in j, so the trapezoid rule needs only some.
    """
    xp = namespace(rate)
    if xp is jnp:
        rate, power = jax.lax.stop_gradient((rate, power))

    # The largest term is near j = rate.
    reach = _SERIES_SDS * xp.sqrt(rate * (power - 1)) + 2
    first = xp.maximum(xp.floor(rate - reach), 1)
    last = rate + reach + 3
    spacing = xp.maximum((last - first) / (_SERIES_TERMS - 1), 1)

    steps = xp.arange(_SERIES_TERMS, dtype=rate.dtype)
    steps = steps.reshape((-1,) + (1,) * rate.ndim)
    return first + spacing * steps, spacing


def _log_peak(y: Numeric, phi: Numeric, power: Numeric) -> Numeric:
    """Return Tweedie's log density at a positive y, when y is also the mean."""
    xp = namespace(y, phi, power)
    rate = y ** (2 - power) / (phi * (2 - power))
    shape = (2 - power) / (power - 1)
    j, spacing = _series_grid(rate, power)

    # This is log(rate / j), which near j = rate takes the form that keeps its digits.
    gap = (rate - j) / j
    logs = xp.where(gap > -0.5, xp.log1p(xp.maximum(gap, -0.5)), xp.log(rate / j))
    # The logs of the terms take its place, so that one array fewer is held.
    logs = j * (logs - gap) / (power - 1) - gamma_rest(j) - xp.log(j) - gamma_rest(j * shape)

    largest = logs.max(axis=0)
    relative_sum = xp.exp(logs - largest[None]).sum(axis=0)
    return largest + xp.log(spacing * relative_sum) - xp.log(y)


def _log_ratio(y: Numeric, eta: Numeric, phi: Numeric, power: Numeric) -> Numeric:
    """Return Tweedie's log density for the mean exp eta, less that for the mean y."""
    xp = namespace(eta)
    rise = 2 - power
    fall = power - 1
    positive_y = xp.where(y > 0, y, 1)
    excess = eta - xp.log(positive_y)

    rising = xp.expm1(rise * excess) / rise
    falling = xp.where(y > 0, xp.expm1(-fall * excess) / fall, 1 / rise)
    return -(positive_y**rise) / phi * (rising + falling)


@final
class Tweedie(Family):
    """A Poisson number of gamma amounts, so zero or positive, with the mean h = exp eta.

    The variance is φ · h^power.

    Args:
        phi: the dispersion φ, one positive number.
        power: one number between 1 and 2.

    Example:
        likelihood = hs.likelihoods.Tweedie(phi=2.0, power=1.3)
        print(likelihood.log_prob(jnp.array([0.0, 2.5]), eta=jnp.zeros(2)))
    """

    log_phi: Array
    logit_power: Array

    _name: ClassVar[str] = "tweedie"
    _link: ClassVar[Link] = "log"
    _concave: ClassVar[bool] = True
    _partial_terms: ClassVar[bool] = True
    _starts: ClassVar[dict[str, float]] = {"phi": 1.0, "power": 1.5}

    def __init__(self, phi: Numeric = 1.0, power: Numeric = 1.5) -> None:
        number = as_numbers(power, "power")
        if not is_traced(number) and not ((number > 1) & (number < 2)).all():
            raise ValueError(f"power must lie between 1 and 2, got {power!r}.")
        odds = (number - 1) / (2 - number)
        self.log_phi = log_parameter(phi, "phi")
        self.logit_power = log_parameter(odds, "power")

    @property
    def phi(self) -> Array:
        """The dispersion, whose unit is that of y to the 2 - `power`."""
        return jnp.exp(self.log_phi)

    @property
    def power(self) -> Array:
        """The power of the mean in the variance: near 1 as for a Poisson, near 2 as for a gamma."""
        return 1 + jax.nn.sigmoid(self.logit_power)

    @staticmethod
    def _density(y: Numeric, eta: Numeric, phi: Numeric, power: Numeric) -> Numeric:
        xp = namespace(eta)
        positive_y = xp.where(y > 0, y, 1)
        log_peak = xp.where(y > 0, _log_peak(positive_y, phi, power), 0)
        return _log_ratio(y, eta, phi, power) + log_peak

    @staticmethod
    def _variance(mean: np.ndarray, phi: Numeric, power: Numeric) -> np.ndarray:
        return phi * mean**power

    @staticmethod
    def _draw(
        rng: np.random.Generator, mean: np.ndarray, phi: Numeric, power: Numeric
    ) -> np.ndarray:
        count = Poisson._draw(rng, mean ** (2 - power) / (phi * (2 - power)))
        shape = count * (2 - power) / (power - 1)
        scale = phi * (power - 1) * mean ** (power - 1)
        return rng.gamma(shape, scale)

    @staticmethod
    def _priors(scale: float, lgpr: bool) -> dict[str, dist.Distribution]:
        return {
            # Very wide, since φ has the units of y in it.
            "phi": dist.LogNormal(0.0, 10.0),
            # At either end the density degenerates.
            "power": dist.Uniform(1.01, 1.99),
        }

    @classmethod
    def _check(cls, y: Numeric, name: str) -> Numeric:
        return refuse(y < 0, y, name, "it must be zero or positive")

    @classmethod
    def _start(cls, scale: Numeric, level: Numeric = 0.0) -> Params:
        # With this φ the sd of a typical response equals its mean.
        power = cls._starts["power"]
        phi = namespace(level).exp((2 - power) * level)
        return {"phi": phi, "power": power}

    @classmethod
    def _saturated(cls, y: Numeric, trials: Numeric = None) -> Numeric:
        xp = namespace(y)
        in_place_of_zero = y.mean() / 10 + TINY_FLOAT32
        return xp.log(xp.where(y == 0, in_place_of_zero, y))

    @classmethod
    def _slope(cls, y: Numeric, eta: Numeric, phi: Numeric, power: Numeric) -> Numeric:
        xp = namespace(eta)
        falling = y * xp.exp((1 - power) * eta)
        rising = xp.exp((2 - power) * eta)
        return (falling - rising) / phi

    @classmethod
    def _derivatives(
        cls, y: np.ndarray, eta: np.ndarray, phi: Numeric, power: Numeric
    ) -> Derivatives:
        # The slope is the difference of two exponentials, with these rates.
        rise = 2 - power
        fall = power - 1
        rising = np.exp(rise * eta) / phi
        falling = y * np.exp(-fall * eta) / phi

        return Derivatives(
            terms=_log_ratio(y, eta, phi, power),
            slope=falling - rising,
            weight=rise * rising + fall * falling,
            skew=rise**2 * rising - fall**2 * falling,
        )
