"""Log gamma functions and deviances in which no large terms cancel, for NumPy and JAX alike.

With them a log density is a deviance from the saturated model plus a small remainder. It then holds
in float32 for counts up to 10⁷, as φ → ∞ and as γ → 0.

The remainder is made of R(x) = log Γ(x) - x log x + x. For a large x, Stirling's series gives

    R(x) = ½ log(2π / x) + Σ_k c_k / x^(2k - 1),    c_k = B_2k / (2k (2k - 1)),

where B_2k is a Bernoulli number. A small x is first raised by Γ(x + 1) = x Γ(x).
"""

import math
from functools import partial

import jax
import numpy as np
from jaxtyping import Array

from .._arrays import Numeric, namespace

HALF_LOG_2PI = math.log(2 * math.pi) / 2
# Keeps a divisor or a shape above zero in float64, and is lost in rounding beside any real one.
TINY = 1e-300
# A higher floor in float64, for a number whose inverse may be squared or cubed.
TINY_DIVISOR = 1e-100
# The floor for code that may run in float32.
TINY_FLOAT32 = 1e-30
# The cap on a dispersion such as φ or ν, which may tend to infinity. Its square fits in float32.
MAX_DISPERSION = 1e18
# The cap on the argument of an exponential. The square of the result fits in float64.
MAX_EXPONENT = 300


def _stirling_series(inverse: Numeric, order: int, term_count: int) -> Numeric:
    """Return the derivative of Σ_k c_k / x^(2k - 1) of that `order`, given the `inverse` of x."""
    coefficients = []
    # The coefficients c_k.
    series = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
    for k, coefficient in enumerate(series[:term_count]):
        coefficients.append(coefficient * math.perm(2 * k + order, order))

    # Horner's rule in 1 / x².
    polynomial = coefficients.pop()
    for coefficient in reversed(coefficients):
        polynomial = polynomial * (inverse * inverse) + coefficient
    return (-1) ** order * inverse ** (order + 1) * polynomial


def _gamma_rest(x: Numeric, order: int) -> Numeric:
    """Return the derivative of R of that `order`, in the namespace and the dtype of `x`."""
    xp = namespace(x)
    # From x = `rise` upward, this many terms of the series reach the dtype's precision.
    if x.dtype == np.float64:
        rise = 8
        term_count = 6
    else:
        rise = 4
        term_count = 4

    # The correction from x + rise back to x has terms that cancel, which a large x is spared.
    is_small = x < rise
    inverse = 1 / xp.where(is_small, x + rise, x)
    series = _stirling_series(inverse, order, term_count)

    if order == 0:
        rising_product = math.prod((x + k) * inverse for k in range(rise))
        correction = x * xp.log1p(rise / x) - rise - xp.log(rising_product)
        return series + HALF_LOG_2PI + xp.log(inverse) / 2 + xp.where(is_small, correction, 0)

    sign = (-1) ** order
    if order == 1:
        from_logs = xp.log1p(rise / x)
    else:
        difference = inverse ** (order - 1) - (1 / x) ** (order - 1)
        from_logs = sign * math.factorial(order - 2) * difference

    # The derivative of -log x is this factor over x^order.
    factor = sign * math.factorial(order - 1)
    poles = sum((1 / (x + k)) ** order for k in range(rise))
    correction = from_logs + factor * poles
    return series + factor * inverse**order / 2 + xp.where(is_small, correction, 0)


# Each derivative is written out, because traced ones are slow to compile.
@partial(jax.custom_jvp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)
def _traced_gamma_rest(x: Array, order: int) -> Array:
    return _gamma_rest(x, order)


@_traced_gamma_rest.defjvp
def _gamma_rest_jvp(
    order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (x,) = primals
    (x_tangent,) = tangents
    value = _traced_gamma_rest(x, order)
    slope = _traced_gamma_rest(x, order + 1)
    return value, slope * x_tangent


def gamma_rest(x: Numeric, order: int = 0) -> Numeric:
    """Return log Γ(x) - x log x + x, or its derivative of that `order`."""
    if isinstance(x, jax.Array):
        return _traced_gamma_rest(x, order)
    return _gamma_rest(np.asarray(x), order)


def stacked(*values: Numeric) -> Numeric:
    """Stack the values along a new first axis, so that a function of them all is compiled once."""
    xp = namespace(*values)
    return xp.stack(xp.broadcast_arrays(*values))


def factorial_rest(y: Numeric) -> Numeric:
    """Return log y! - y log y + y, which is 0 at y = 0."""
    xp = namespace(y)
    positive_y = xp.where(y > 0, y, 1)
    return xp.where(y > 0, gamma_rest(positive_y) + xp.log(positive_y), 0)


def deviance(
    failures: Numeric, successes: Numeric, excess: Numeric, is_one_sided: Numeric = False
) -> Numeric:
    """Return a binomial log likelihood less its maximum, `excess` logits above the best logit.

    With s successes in n trials that is s · excess - n log(1 + (s / n)(exp(excess) - 1)). A row
    with no successes or no failures `is_one_sided`, and its `excess` is as in `binomial_deviance`.
    """
    xp = namespace(excess)
    total = failures + successes

    # The rarer outcome plays the part of s. One choice serves for both lines, since at a tie
    # `minimum` would split its derivative between the sides.
    successes_are_rarer = successes <= failures
    rarer = xp.where(successes_are_rarer, successes, failures)
    excess = xp.where(successes_are_rarer, excess, -excess)

    one_count_share = 1 / xp.maximum(total, 1)
    rarer_share = rarer / xp.where(is_one_sided, 1, total)
    share = xp.where(is_one_sided, one_count_share, rarer_share)
    growth = xp.expm1(excess) + xp.where(is_one_sided, 1, 0)
    return rarer * excess - total * xp.log1p(share * growth)


def binomial_deviance(failures: Numeric, successes: Numeric, logit: Numeric) -> Numeric:
    """Return a binomial log likelihood at `logit`, less its maximum."""
    xp = namespace(logit)
    # With nothing on one side the best logit is infinite, so one count stands in there.
    is_one_sided = (failures == 0) | (successes == 0)
    some_failures = xp.where(is_one_sided, xp.maximum(failures, 1), failures)
    some_successes = xp.where(is_one_sided, xp.maximum(successes, 1), successes)

    excess = logit - xp.log(some_successes / some_failures)
    return deviance(failures, successes, excess, is_one_sided)


def logistic(logit: Numeric) -> tuple[Numeric, Numeric]:
    """Return p = 1 / (1 + exp(-logit)) and 1 - p, each to full precision."""
    if isinstance(logit, jax.Array):
        return jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)

    odds = np.exp(np.clip(logit, -MAX_EXPONENT, MAX_EXPONENT))
    complement = 1 / (1 + odds)
    return odds * complement, complement
