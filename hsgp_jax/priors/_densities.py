"""The commonest priors in closed form, in the unconstrained coordinates that NumPyro gives them.

A parameter x is a function of a coordinate u that ranges over the real line:

    x = loc + scale · u                       for a normal prior,
    x = floor + exp(u)                        above a floor,
    x = low + (high - low) · logistic(u)      between two bounds.

The log density of u is log p(x) + log |dx/du|. With these forms `fit` compiles nothing for its
priors, and `fit_map` little: they take JAX's arrays as well as NumPy's. The tests hold them to
NumPyro's.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform, ExpTransform, PowerTransform
from scipy.special import betaln, gammaln, log_ndtr, ndtr

from .._arrays import Numeric, namespace

Elementwise: TypeAlias = Callable[[Numeric], Numeric]


class Density(NamedTuple):
    """A prior in its unconstrained coordinate u.

    Attributes:
        value: from u to the parameter.
        inverse: from the parameter to u.
        log_density: from u to its log density.
    """

    value: Elementwise
    inverse: Elementwise
    log_density: Elementwise


def density(prior: dist.Distribution | None) -> Density | None:
    """Return the closed form of a prior, or None if it has none. None means a standard normal."""
    if prior is None:
        return Density(_identity, _identity, standard_normal_log_density)

    # By the exact class, since a subclass may have another density.
    closed_form = _CLOSED_FORMS.get(type(prior))
    if closed_form is None:
        return None
    return closed_form(prior)


def standard_normal_log_density(u: Numeric) -> Numeric:
    """Return the log density of each entry of `u` under a standard normal."""
    return -(u**2 + math.log(2 * math.pi)) / 2


def _identity(x: Numeric) -> Numeric:
    return x


def _softplus(u: Numeric) -> Numeric:
    return namespace(u).logaddexp(0.0, u)


def _as_float64(value: object) -> np.ndarray:
    return np.asarray(value, np.float64)


# The coordinates.


def _above(floor: np.ndarray | float, log_density: Elementwise) -> Density:
    """Return the form of a parameter above `floor`, given the `log_density` of its coordinate."""

    def value(u: Numeric) -> Numeric:
        return floor + namespace(u).exp(u)

    def inverse(x: Numeric) -> Numeric:
        return namespace(x).log(x - floor)

    return Density(value, inverse, log_density)


def _between(low: np.ndarray, high: np.ndarray, log_prob: Elementwise) -> Density:
    """Return the form of a bounded parameter, given the `log_prob` of the parameter itself."""

    def value(u: Numeric) -> Numeric:
        share = namespace(u).exp(-_softplus(-u))
        return low + (high - low) * share

    def inverse(x: Numeric) -> Numeric:
        return namespace(x).log((x - low) / (high - x))

    def log_density(u: Numeric) -> Numeric:
        return log_prob(value(u)) + np.log(high - low) - _softplus(u) - _softplus(-u)

    return Density(value, inverse, log_density)


def _density_of_log(prior: Any) -> Elementwise:
    """Return the log density of log x, for a half-normal x, or for a normal `prior` on log x."""
    scale = _as_float64(prior.scale)
    loc = _as_float64(getattr(prior, "loc", 0.0))

    def of_half_normal(u: Numeric) -> Numeric:
        x = namespace(u).exp(u)
        return np.log(2 / scale) + u + standard_normal_log_density(x / scale)

    def of_log_normal(u: Numeric) -> Numeric:
        return standard_normal_log_density((u - loc) / scale) - np.log(scale)

    return of_half_normal if type(prior) is dist.HalfNormal else of_log_normal


# One function for each class of prior.


def _normal(prior: dist.Normal) -> Density:
    loc = _as_float64(prior.loc)
    scale = _as_float64(prior.scale)
    return Density(
        value=lambda u: loc + scale * u,
        inverse=lambda x: (x - loc) / scale,
        log_density=standard_normal_log_density,
    )


def _log_normal_or_half_normal(prior: dist.LogNormal | dist.HalfNormal) -> Density:
    return _above(0.0, _density_of_log(prior))


def _uniform(prior: dist.Uniform) -> Density:
    low = _as_float64(prior.low)
    high = _as_float64(prior.high)
    return _between(low, high, lambda x: -np.log(high - low))


def _flat(prior: dist.ImproperUniform) -> Density | None:
    support = getattr(prior.support, "base_constraint", prior.support)
    if type(support) is not type(dist.constraints.real):
        return None
    return Density(_identity, _identity, lambda u: 0 * u)


def _beta(prior: dist.Beta) -> Density:
    a = _as_float64(prior.concentration1)
    b = _as_float64(prior.concentration0)

    # From u directly, since x rounds to 0 or 1 long before the density has vanished.
    def log_density(u: Numeric) -> Numeric:
        return -a * _softplus(-u) - b * _softplus(u) - betaln(a, b)

    uniform = _between(np.zeros(()), np.ones(()), np.zeros_like)
    return uniform._replace(log_density=log_density)


def _gamma(prior: dist.Gamma) -> Density:
    shape = _as_float64(prior.concentration)
    rate = _as_float64(prior.rate)
    constant = shape * np.log(rate) - gammaln(shape)

    def log_density(u: Numeric) -> Numeric:
        return constant + shape * u - rate * namespace(u).exp(u)

    return _above(0.0, log_density)


def _left_truncated_normal(prior: dist.LeftTruncatedDistribution) -> Density | None:
    normal = prior.base_dist
    if type(normal) is not dist.Normal:
        return None

    low = _as_float64(prior.low)
    loc = _as_float64(normal.loc)
    scale = _as_float64(normal.scale)
    log_normalizer = np.log(scale) + log_ndtr((loc - low) / scale)

    def log_density(u: Numeric) -> Numeric:
        x = low + namespace(u).exp(u)
        return u + standard_normal_log_density((x - loc) / scale) - log_normalizer

    return _above(low, log_density)


def _half_t(prior: dist.FoldedDistribution) -> Density | None:
    student = prior.base_dist
    if type(student) is not dist.StudentT or _as_float64(student.loc).any():
        return None

    df = _as_float64(student.df)
    log_unit = np.log(_as_float64(student.scale) * np.sqrt(df))
    constant = math.log(2) - betaln(df / 2, 0.5)

    def log_density(u: Numeric) -> Numeric:
        tail = (df + 1) / 2 * _softplus(2 * (u - log_unit))
        return constant + u - log_unit - tail

    return _above(0.0, log_density)


def _transformed(prior: dist.TransformedDistribution) -> Density | None:
    if type(prior.base_dist) is dist.TwoSidedTruncatedDistribution:
        return _truncated_log_normal(prior)
    return _power_or_shift(prior)


def _truncated_log_normal(prior: Any) -> Density | None:
    """For the exponential of a normal variable that is truncated on both sides."""
    truncated = prior.base_dist
    normal = truncated.base_dist
    support = prior.support
    transform_types = [type(transform) for transform in prior.transforms]
    if transform_types != [ExpTransform] or type(normal) is not dist.Normal:
        return None
    if not hasattr(support, "upper_bound"):
        return None

    loc = _as_float64(normal.loc)
    scale = _as_float64(normal.scale)
    below_high = ndtr((_as_float64(truncated.high) - loc) / scale)
    below_low = ndtr((_as_float64(truncated.low) - loc) / scale)
    log_mass = np.log(below_high - below_low)
    density_of_log = _density_of_log(normal)

    def log_prob(x: Numeric) -> Numeric:
        log_x = namespace(x).log(x)
        return density_of_log(log_x) - log_x - log_mass

    return _between(_as_float64(support.lower_bound), _as_float64(support.upper_bound), log_prob)


def _power_or_shift(prior: dist.TransformedDistribution) -> Density | None:
    """For a power of a half-normal or log-normal variable, or such a variable moved upward."""
    base = prior.base_dist
    *earlier, last = prior.transforms
    earlier_types = [type(transform) for transform in earlier]
    is_half_normal = type(base) is dist.HalfNormal and not earlier
    is_log_normal = type(base) is dist.Normal and earlier_types == [ExpTransform]
    floor = getattr(prior.support, "lower_bound", None)
    if floor is None or not (is_half_normal or is_log_normal):
        return None

    density_of_log = _density_of_log(base)
    if type(last) is PowerTransform:
        power = _as_float64(last.exponent)
        return _above(0.0, lambda u: density_of_log(u / power) - np.log(abs(power)))

    if type(last) is AffineTransform and np.allclose(floor, last.loc, rtol=1e-6, atol=0):
        scale = _as_float64(last.scale)
        return _above(_as_float64(last.loc), lambda u: density_of_log(u - np.log(scale)))
    return None


_CLOSED_FORMS: dict[type, Callable[[Any], Density | None]] = {
    dist.Normal: _normal,
    dist.LogNormal: _log_normal_or_half_normal,
    dist.HalfNormal: _log_normal_or_half_normal,
    dist.Uniform: _uniform,
    dist.ImproperUniform: _flat,
    dist.Beta: _beta,
    dist.Gamma: _gamma,
    dist.LeftTruncatedDistribution: _left_truncated_normal,
    dist.FoldedDistribution: _half_t,
    dist.TransformedDistribution: _transformed,
}
