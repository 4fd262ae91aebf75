"""The commonest priors in closed form, in the unconstrained coordinates that NumPyro gives them.

With these `fit` compiles nothing for its priors, and `fit_map` little: the default priors take
JAX's arrays as well as NumPy's. The tests hold them to NumPyro's.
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


def _log_half_normal(u: np.ndarray) -> np.ndarray:
    """The density of log |z|, for a standard normal z."""
    return math.log(2) + u + _normal(namespace(u).exp(u))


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
    kind, base = type(prior), getattr(prior, "base_dist", prior)
    if kind is dist.Normal:
        loc, scale = _numbers(prior.loc, prior.scale)
        return Density(lambda u: loc + scale * u, lambda x: (x - loc) / scale, _normal)
    if kind is dist.LogNormal:
        loc, scale = _numbers(prior.loc, prior.scale)
        return _above(0.0, lambda u: _normal((u - loc) / scale) - np.log(scale))
    if kind is dist.HalfNormal:
        (scale,) = _numbers(prior.scale)
        return _above(0.0, lambda u: _log_half_normal(u - np.log(scale)))
    if kind is dist.Uniform:
        low, high = _numbers(prior.low, prior.high)
        return _between(low, high, lambda x: -np.log(high - low))
    if (
        kind is dist.ImproperUniform
        and type(getattr(prior.support, "base_constraint", prior.support)) is _REAL
    ):
        return Density(lambda u: u, lambda x: x, lambda u: 0 * u)
    if kind is dist.Gamma:
        shape, rate = _numbers(prior.concentration, prior.rate)
        constant = shape * np.log(rate) - gammaln(shape)
        return _above(0.0, lambda u: constant + shape * u - rate * np.exp(u))
    if kind is dist.LeftTruncatedDistribution and type(base) is dist.Normal:
        low, loc, scale = _numbers(prior.low, base.loc, base.scale)
        constant = np.log(scale) + log_ndtr((loc - low) / scale)
        return _above(low, lambda u: u + _normal((low + np.exp(u) - loc) / scale) - constant)
    if kind is dist.TransformedDistribution and type(base) is dist.TwoSidedTruncatedDistribution:
        return _cut_log_normal(base, prior)
    if kind is dist.FoldedDistribution and type(base) is dist.StudentT:
        df, loc, scale = _numbers(base.df, base.loc, base.scale)
        origin, constant = np.log(scale * np.sqrt(df)), math.log(2) - betaln(df / 2, 0.5)
        if not loc.any():
            return _above(
                0.0,
                lambda u: constant + u - origin - (df + 1) / 2 * _softplus(2 * (u - origin)),
            )
    if kind is dist.TransformedDistribution and type(base) is dist.HalfNormal:
        return _transformed_half_normal(np.log(np.asarray(base.scale, np.float64)), prior)
    if kind is dist.TransformedDistribution and type(base) is dist.Normal:
        return _shifted_log_normal(base, prior)
    return None


def _cut_log_normal(
    base: dist.TwoSidedTruncatedDistribution, prior: dist.TransformedDistribution
) -> Density | None:
    support, normal = prior.support, base.base_dist
    if list(map(type, prior.transforms)) != [ExpTransform] or type(normal) is not dist.Normal:
        return None
    if not hasattr(support, "upper_bound"):
        return None
    low, high, loc, scale = _numbers(base.low, base.high, normal.loc, normal.scale)
    constant = np.log(scale * (ndtr((high - loc) / scale) - ndtr((low - loc) / scale)))
    least, most = _numbers(support.lower_bound, support.upper_bound)
    return _between(
        least, most, lambda x: _normal((np.log(x) - loc) / scale) - np.log(x) - constant
    )


def _shifted_log_normal(base: dist.Normal, prior: dist.TransformedDistribution) -> Density | None:
    if list(map(type, prior.transforms)) != [ExpTransform, AffineTransform]:
        return None
    floor, stretch, loc, scale = _numbers(
        prior.transforms[1].loc, prior.transforms[1].scale, base.loc, base.scale
    )
    if np.any(stretch != 1) or not np.array_equal(
        floor, getattr(prior.support, "lower_bound", np.nan)
    ):
        return None
    return _above(floor, lambda u: _normal((u - loc) / scale) - np.log(scale))


def _transformed_half_normal(
    log_scale: np.ndarray, prior: dist.TransformedDistribution
) -> Density | None:
    transform, floor = prior.transforms[0], getattr(prior.support, "lower_bound", None)
    if len(prior.transforms) > 1 or floor is None:
        return None
    if type(transform) is PowerTransform:
        (power,) = _numbers(transform.exponent)
        return _above(0.0, lambda u: _log_half_normal(u / power - log_scale) - np.log(abs(power)))
    if type(transform) is AffineTransform and np.allclose(floor, transform.loc, 1e-6, 0):
        loc, scale = _numbers(transform.loc, transform.scale)
        return _above(loc, lambda u: _log_half_normal(u - log_scale - np.log(scale)))
    return None
