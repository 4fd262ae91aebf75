"""The commonest priors in closed form, in the unconstrained coordinates that NumPyro gives them.

With these `fit` compiles nothing for its priors, and `fit_map` little: they take JAX's
arrays as well as NumPy's. The tests hold them to NumPyro's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform, ExpTransform, PowerTransform
from scipy.special import betaln, gammaln, log_ndtr, ndtr

from .._arrays import Numeric, namespace

_LOG_2PI = math.log(2 * math.pi)
_REAL = type(dist.constraints.real)


class Density(NamedTuple):
    """Elementwise functions of the coordinate u."""

    value: Callable[[Numeric], Numeric]
    inverse: Callable[[Numeric], Numeric]
    log_density: Callable[[Numeric], Numeric]


def _normal(u: np.ndarray) -> np.ndarray:
    return -(u**2 + _LOG_2PI) / 2


def _log_of(prior: dist.Distribution) -> Callable[[Numeric], Numeric]:
    """The density of log x, for a half-normal x; or of a normal variable that is log x already."""
    loc, scale = _numbers(getattr(prior, "loc", 0.0), prior.scale)
    if type(prior) is dist.HalfNormal:
        return lambda u: np.log(2 / scale) + u + _normal(namespace(u).exp(u) / scale)
    return lambda u: _normal((u - loc) / scale) - np.log(scale)


def _above(floor: np.ndarray | float, log_density: Callable[[np.ndarray], np.ndarray]) -> Density:
    return Density(
        lambda u: floor + namespace(u).exp(u), lambda x: namespace(x).log(x - floor), log_density
    )


def _softplus(u: np.ndarray) -> np.ndarray:
    return namespace(u).logaddexp(0.0, u)


def _between(
    low: np.ndarray, high: np.ndarray, log_prob: Callable[[np.ndarray], np.ndarray]
) -> Density:
    """`log_prob` is the density of the natural value."""

    def value(u: np.ndarray) -> np.ndarray:
        return low + (high - low) * namespace(u).exp(-_softplus(-u))

    def log_density(u: np.ndarray) -> np.ndarray:
        return log_prob(value(u)) + np.log(high - low) - _softplus(u) - _softplus(-u)

    return Density(value, lambda x: namespace(x).log((x - low) / (high - x)), log_density)


def _numbers(*values: object) -> list[np.ndarray]:
    return [np.asarray(value, np.float64) for value in values]


def density(prior: dist.Distribution | None) -> Density | None:
    """None for a prior that needs NumPyro."""
    if prior is None:
        return Density(lambda u: u, lambda x: x, _normal)
    kind = type(prior)
    base = getattr(prior, "base_dist", prior)
    if kind is dist.Normal:
        loc, scale = _numbers(prior.loc, prior.scale)
        return Density(lambda u: loc + scale * u, lambda x: (x - loc) / scale, _normal)
    if kind in (dist.LogNormal, dist.HalfNormal):
        return _above(0.0, _log_of(prior))
    if kind is dist.Uniform:
        low, high = _numbers(prior.low, prior.high)
        return _between(low, high, lambda x: -np.log(high - low))
    if (
        kind is dist.ImproperUniform
        and type(getattr(prior.support, "base_constraint", prior.support)) is _REAL
    ):
        return Density(lambda u: u, lambda x: x, lambda u: 0 * u)
    if kind is dist.Beta:
        a, b = _numbers(prior.concentration1, prior.concentration0)
        return _between(np.zeros(()), np.ones(()), np.zeros_like)._replace(
            log_density=lambda u: -a * _softplus(-u) - b * _softplus(u) - betaln(a, b)
        )
    if kind is dist.Gamma:
        shape, rate = _numbers(prior.concentration, prior.rate)
        constant = shape * np.log(rate) - gammaln(shape)
        return _above(0.0, lambda u: constant + shape * u - rate * namespace(u).exp(u))
    if kind is dist.LeftTruncatedDistribution and type(base) is dist.Normal:
        low, loc, scale = _numbers(prior.low, base.loc, base.scale)
        constant = np.log(scale) + log_ndtr((loc - low) / scale)
        return _above(
            low, lambda u: u + _normal((low + namespace(u).exp(u) - loc) / scale) - constant
        )
    if kind is dist.TransformedDistribution and type(base) is dist.TwoSidedTruncatedDistribution:
        return _cut_log_normal(base, prior)
    if kind is dist.FoldedDistribution and type(base) is dist.StudentT:
        df, loc, scale = _numbers(base.df, base.loc, base.scale)
        origin = np.log(scale * np.sqrt(df))
        constant = math.log(2) - betaln(df / 2, 0.5)
        if not loc.any():
            return _above(
                0.0,
                lambda u: constant + u - origin - (df + 1) / 2 * _softplus(2 * (u - origin)),
            )
    if kind is dist.TransformedDistribution:
        return _transformed(prior)
    return None


def _cut_log_normal(
    base: dist.TwoSidedTruncatedDistribution, prior: dist.TransformedDistribution
) -> Density | None:
    support = prior.support
    normal = base.base_dist
    if list(map(type, prior.transforms)) != [ExpTransform] or type(normal) is not dist.Normal:
        return None
    if not hasattr(support, "upper_bound"):
        return None
    low, high, loc, scale = _numbers(base.low, base.high, normal.loc, normal.scale)
    mass = ndtr((high - loc) / scale) - ndtr((low - loc) / scale)
    constant = np.log(mass)
    of_log = _log_of(normal)
    least, most = _numbers(support.lower_bound, support.upper_bound)
    return _between(least, most, lambda x: of_log(log := namespace(x).log(x)) - log - constant)


def _transformed(prior: dist.TransformedDistribution) -> Density | None:
    """For a power of a half-normal or log-normal variable, or such a variable moved upward."""
    base = prior.base_dist
    (*first, last) = prior.transforms
    floor = getattr(prior.support, "lower_bound", None)
    kinds = [type(base), *map(type, first)]
    if floor is None or kinds not in ([dist.HalfNormal], [dist.Normal, ExpTransform]):
        return None
    of_log = _log_of(base)
    if type(last) is PowerTransform:
        (power,) = _numbers(last.exponent)
        return _above(0.0, lambda u: of_log(u / power) - np.log(abs(power)))
    if type(last) is AffineTransform and np.allclose(floor, last.loc, 1e-6, 0):
        loc, scale = _numbers(last.loc, last.scale)
        return _above(loc, lambda u: of_log(u - np.log(scale)))
    return None
