"""Amounts: responses that are positive, or else exactly zero."""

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
from ._special import gamma_rest

# Tweedie's series is summed at this many terms, which reach this many sds from the largest.
_TERMS = 32
_SDS = 6.5


@final
class Gamma(Family):
    """Positive responses with the mean h = exp eta and the variance h²/shape."""

    log_shape: Array
    _name: ClassVar[str] = "gamma"
    _starts: ClassVar[dict[str, float]] = {"shape": 4.0}
    _link: ClassVar[Link] = "log"
    _concave: ClassVar[bool] = True

    def __init__(self, shape: Numeric = 4.0) -> None:
        self.log_shape = log_parameter(shape, "shape")

    @property
    def shape(self) -> Array:
        """1 / the square of the coefficient of variation."""
        return jnp.exp(self.log_shape)

    @staticmethod
    def _density(y: Numeric, eta: Numeric, shape: Numeric) -> Numeric:
        xp = namespace(eta)
        excess = (log := xp.log(y)) - eta
        return shape * (excess - xp.expm1(excess)) - gamma_rest(shape) - log

    @staticmethod
    def _variance(mean: np.ndarray, shape: Numeric) -> np.ndarray:
        return mean**2 / shape

    @staticmethod
    def _draw(rng: np.random.Generator, mean: np.ndarray, shape: Numeric) -> np.ndarray:
        return rng.gamma(shape, mean / shape)

    @staticmethod
    def _cdf(y: np.ndarray, mean: np.ndarray, shape: Numeric) -> np.ndarray:
        return gammainc(shape, shape * y / (mean + 1e-300))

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
        weight = shape * y * np.exp(-eta)
        return Derivatives(cls._density(y, eta, shape), weight - shape, weight, -weight)


def _log_peak(y: Numeric, phi: Numeric, power: Numeric) -> Numeric:
    """Tweedie's log density at a positive y, where that is also its mean.

    It is a sum over the number j of gamma amounts (Dunn and Smyth 2005). Where that has many terms
    they are smooth in j, so the trapezoid rule needs only some.
    """
    xp = namespace(y, phi, power)
    rate = y ** (2 - power) / (phi * (2 - power))
    shape = (2 - power) / (power - 1)
    held = rate, power
    middle, p = jax.lax.stop_gradient(held) if xp is jnp else held
    reach = _SDS * xp.sqrt(middle * (p - 1)) + 2
    first = xp.maximum(xp.floor(middle - reach), 1)
    step = xp.maximum((middle + reach + 3 - first) / (_TERMS - 1), 1)
    j = first + step * xp.arange(_TERMS, dtype=rate.dtype).reshape(-1, *[1] * rate.ndim)
    # Near j, in the form that keeps its digits.
    ratio = (rate - j) / j
    logs = xp.where(ratio > -0.5, xp.log1p(xp.maximum(ratio, -0.5)), xp.log(rate / j))
    logs = j * (logs - ratio) / (power - 1) - gamma_rest(j) - xp.log(j) - gamma_rest(j * shape)
    top = logs.max(axis=0)
    return top + xp.log(step * xp.exp(logs - top[None]).sum(axis=0)) - xp.log(y)


def _log_ratio(y: Numeric, eta: Numeric, phi: Numeric, power: Numeric) -> Numeric:
    """Tweedie's log density, less that of the mean y."""
    xp = namespace(eta)
    (a, b) = (2 - power, power - 1)
    safe = xp.where(y > 0, y, 1)
    excess = eta - xp.log(safe)
    rest = xp.where(y > 0, xp.expm1(-b * excess) / b, 1 / a)
    return -(safe**a) / phi * (xp.expm1(a * excess) / a + rest)


@final
class Tweedie(Family):
    """A Poisson number of gamma amounts, so zero or positive, with the mean h = exp eta.

    The variance is φ · h^power, for a power between 1 and 2.
    """

    log_phi: Array
    logit_power: Array
    _name: ClassVar[str] = "tweedie"
    _starts: ClassVar[dict[str, float]] = {"phi": 1.0, "power": 1.5}
    _link: ClassVar[Link] = "log"
    _concave: ClassVar[bool] = True
    _partial_terms: ClassVar[bool] = True

    def __init__(self, phi: Numeric = 1.0, power: Numeric = 1.5) -> None:
        number = as_numbers(power, "power")
        if not is_traced(number) and not ((number > 1) & (number < 2)).all():
            raise ValueError(f"power must lie between 1 and 2, got {power!r}.")
        self.log_phi = log_parameter(phi, "phi")
        self.logit_power = log_parameter((number - 1) / (2 - number), "power")

    @property
    def phi(self) -> Array:
        """The dispersion, whose unit is that of y to the 2 - `power`."""
        return jnp.exp(self.log_phi)

    @property
    def power(self) -> Array:
        """Near 1 it is like a Poisson's, and near 2 like a gamma's."""
        return 1 + jax.nn.sigmoid(self.logit_power)

    @staticmethod
    def _density(y: Numeric, eta: Numeric, phi: Numeric, power: Numeric) -> Numeric:
        xp = namespace(eta)
        peak = _log_peak(xp.where(y > 0, y, 1), phi, power)
        return _log_ratio(y, eta, phi, power) + xp.where(y > 0, peak, 0)

    @staticmethod
    def _variance(mean: np.ndarray, phi: Numeric, power: Numeric) -> np.ndarray:
        return phi * mean**power

    @staticmethod
    def _draw(
        rng: np.random.Generator, mean: np.ndarray, phi: Numeric, power: Numeric
    ) -> np.ndarray:
        count = Poisson._draw(rng, mean ** (2 - power) / (phi * (2 - power)))
        return rng.gamma(count * (2 - power) / (power - 1), phi * (power - 1) * mean ** (power - 1))

    @staticmethod
    def _priors(scale: float, lgpr: bool) -> dict[str, dist.Distribution]:
        # φ has the units of y in it. At either end of the power the density degenerates.
        return {"phi": dist.LogNormal(0.0, 10.0), "power": dist.Uniform(1.01, 1.99)}

    @classmethod
    def _check(cls, y: Numeric, name: str) -> Numeric:
        return refuse(y < 0, y, name, "it must be zero or positive")

    @classmethod
    def _start(cls, scale: Numeric, level: Numeric = 0.0) -> Params:
        return cls._starts | {"phi": namespace(level).exp((2 - cls._starts["power"]) * level)}

    @classmethod
    def _saturated(cls, y: Numeric, trials: Numeric = None) -> Numeric:
        return namespace(y).log(y + (y == 0) * (y.mean() / 10 + 1e-30))

    @classmethod
    def _slope(cls, y: Numeric, eta: Numeric, phi: Numeric, power: Numeric) -> Numeric:
        xp = namespace(eta)
        return (y * xp.exp((1 - power) * eta) - xp.exp((2 - power) * eta)) / phi

    @classmethod
    def _derivatives(
        cls, y: np.ndarray, eta: np.ndarray, phi: Numeric, power: Numeric
    ) -> Derivatives:
        a = 2 - power
        b = power - 1
        up = np.exp(a * eta) / phi
        down = y * np.exp(-b * eta) / phi
        terms = _log_ratio(y, eta, phi, power)
        return Derivatives(terms, down - up, a * up + b * down, a**2 * up - b**2 * down)
