"""Delay distributions on whole days.

Both ends of a delay are known only to the day. If the first event is uniform within its day, a
continuous delay with CDF F and density f ends k days later with probability

    p_k = G(k + 1) - G(k),   where G(x) = ∫₀¹ F(x - u) du,
        = ∫ f(x) max(1 - |x - k|, 0) dx.

`discretize` uses the first form. Models whose delays have parameters use the second, which needs
no CDF (JAX lacks the higher derivatives of the gamma's) and is accurate in the tails.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution

from .._arrays import Numeric, Values, as_numbers, dot, is_traced, namespace, to_float
from ..inference._compile import Bound
from ..priors._support import bounds
from ._limits import MAX_DELAY_DAYS, within_limit

# Keeps the third derivative of a log probability finite.
_MASS_FLOOR = 1e-60
# Cutting off more than this would shorten the delay enough to bias R.
_MAX_CUT_SHARE = 0.1
# With this much on day 0, a generation time is likelier to have been meant from day 1.
_MAX_DAY_ZERO_SHARE = 0.2
# Up to this length, a product with a matrix is several times faster than a gather of windows.
_MAX_MATRIX_DAYS = 320
# The edges of the first day's panels, in -log x, since a density may be singular at 0.
_FIRST_DAY_EDGES = np.array([0, 1, 3, 8, 24, 80.0])
# Gauss-Legendre nodes in a panel. They trade digits for time, so the integrals that a fit repeats
# for every date take the fewest.
_CDF_NODES = 64
_DENSITY_NODES = 16
_FAMILY_NODES = 8


def _lognormal(log_x: Numeric, x: Numeric, mu: Array, v: Array) -> Array:
    return -(((log_x - mu) / v) ** 2) / 2 - log_x


def _exponential(log_x: Numeric, x: Numeric, mu: Array, v: Array) -> Array:
    return -x * jnp.exp(-mu)


def _gamma(log_x: Numeric, x: Numeric, mu: Array, v: Array) -> Array:
    return (jnp.exp(mu) - 1) * log_x - v * x


def _loglogistic(log_x: Numeric, x: Numeric, mu: Array, v: Array) -> Array:
    return (v - 1) * log_x - 2 * jax.nn.softplus(v * (log_x - mu))


# A nowcast's delay families: log densities up to a constant, with a location μ and a positive υ.
DELAY_FAMILIES = {
    "lognormal": _lognormal,
    "exponential": _exponential,
    "gamma": _gamma,
    "loglogistic": _loglogistic,
}


@cache
def _quadrature(max_delay: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights on [0, max_delay + 1], in panels of `order` nodes.

    The first day has several panels, and each later day has one.
    """
    nodes, weights = np.polynomial.legendre.leggauss(order)
    unit_nodes = (nodes + 1) / 2
    unit_weights = weights / 2

    widths = np.diff(_FIRST_DAY_EDGES)[:, None]
    first_nodes = np.exp(-(_FIRST_DAY_EDGES[:-1, None] + widths * unit_nodes))
    first_weights = first_nodes * widths * unit_weights

    later_nodes = np.arange(1, max_delay + 1)[:, None] + unit_nodes
    later_weights = np.tile(unit_weights, (max_delay, 1))
    return np.append(first_nodes, later_nodes), np.append(first_weights, later_weights)


def _cdf(distribution: Distribution, x: Array) -> Array:
    """Evaluate the CDF, also outside the support, where NumPyro's may be NaN."""
    low, high = bounds(distribution)
    is_inside = (x > low) & (x < high)

    start = jnp.maximum(low, 0)
    safe_point = jnp.minimum(start + 1, (start + high) / 2)
    inside = distribution.cdf(jnp.where(is_inside, x, safe_point))
    return jnp.where(is_inside, inside, x >= high)


def _concrete_cdf(distribution: Distribution, x: np.ndarray) -> np.ndarray:
    # Plain numbers give plain probabilities, also while a caller is being traced.
    with jax.core.eval_context():
        return Bound(distribution)(_cdf, x)


def _longest_delay(distribution: Distribution, cut_share: float = 1e-3) -> int:
    """Return the first day by which all but `cut_share` has passed, or else the limit."""
    if is_traced(distribution):
        raise TypeError("max_delay sets a shape, so a traced distribution needs it given.")

    survival = 1 - _concrete_cdf(distribution, np.arange(float(MAX_DELAY_DAYS)))
    return int(np.sum(survival > cut_share))


def _require_covered(cdf: np.ndarray, max_delay: int) -> None:
    """Raise unless the delay lies between 0 and `max_delay`. The tests fail for NaN too."""
    negative_share = cdf[0]
    if not negative_share < 1e-6:
        raise ValueError(
            f"A delay cannot be negative, but {negative_share:.2%} of this one is. Truncate it "
            "at 0."
        )

    cut_share = 1 - cdf[-1]
    if not cut_share <= _MAX_CUT_SHARE:
        raise ValueError(
            f"{cut_share:.0%} of this delay is longer than max_delay={max_delay} days, and "
            "cutting that off would shorten it. Leave max_delay out, or check its units: a gamma's "
            "second argument is a rate."
        )


def _discretized(distribution: Distribution, max_delay: int) -> Numeric:
    nodes, weights = _quadrature(max_delay, _CDF_NODES)
    points = np.append(0.0, nodes)

    cdf: Numeric
    if is_traced(distribution):
        cdf = _cdf(distribution, to_float(points))
    else:
        cdf = _concrete_cdf(distribution, points)
        _require_covered(cdf, max_delay)

    xp = namespace(cdf)
    terms = cdf[1:] * weights.astype(cdf.dtype)
    panels = terms.reshape(-1, _CDF_NODES).sum(axis=1)
    first_day_panels = len(panels) - max_delay
    first_day = panels[:first_day_panels].sum(keepdims=True)

    # G(0), G(1), ..., G(max_delay + 1).
    integrals = xp.concatenate([xp.zeros(1), first_day, panels[first_day_panels:]])
    probabilities = xp.maximum(xp.diff(integrals), 0)
    return probabilities / probabilities.sum()


def discretize(distribution: Distribution, max_delay: int | None = None) -> Numeric:
    """Turn a continuous distribution into the probabilities of a delay of 0, 1, 2, ... days.

    Both events are known only to the day, so the first is taken as uniform within its day:
    p_k ∝ G(k + 1) - G(k), where G(x) = ∫₀¹ F(x - u) du for the CDF F.

    Args:
        distribution: a continuous NumPyro distribution of one number, in days.
        max_delay: the last day to keep. By default it leaves out 0.1% of the distribution.

    Returns:
        (max_delay + 1,) probabilities that sum to 1. They are a NumPy array, unless the
        distribution's parameters are traced.

    Raises:
        ValueError: if the delay can be negative, or `max_delay` cuts off over 10% of it.
        TypeError: if the distribution is discrete, or NumPyro has no CDF for it.

    Example:
        import numpyro.distributions as dist

        incubation = hs.epi.discretize(dist.LogNormal(1.6, 0.42), max_delay=14)  # (15,)
    """
    is_scalar = isinstance(distribution, Distribution) and not distribution.shape()
    if not is_scalar or distribution.support.is_discrete:
        raise TypeError(
            "discretize takes one continuous NumPyro distribution, such as dist.Gamma(2, 0.5); "
            f"got {distribution!r}."
        )

    try:
        if max_delay is None:
            max_delay = _longest_delay(distribution)
        return _discretized(distribution, within_limit(max_delay, "max_delay", 0, MAX_DELAY_DAYS))
    except NotImplementedError:
        raise TypeError(
            f"{type(distribution).__name__} has no cdf in NumPyro. Pass daily probabilities "
            "directly."
        ) from None


def _triangles(nodes: np.ndarray, max_delay: int) -> np.ndarray:
    """Return (nodes, days): the share of the density at each node that falls to each day."""
    distances = np.abs(nodes[:, None] - np.arange(max_delay + 1))
    return np.maximum(1 - distances, 0)


def _relative_to_peak(log_mass: Array) -> Array:
    peak = jax.lax.stop_gradient(log_mass.max(axis=-1, keepdims=True))
    return jnp.exp(log_mass - peak)


def delay_masses(family: str, mu: Array, v: Array, max_delay: int) -> tuple[Array, Array]:
    """Discretize one of the `DELAY_FAMILIES` for each of the (rows,) parameters `mu` and `v`.

    Returns:
        The mass on each day and the mass on all later days, both (rows, max_delay + 1), up to a
        factor for each row.
    """
    nodes, weights = _quadrature(max_delay, _FAMILY_NODES)
    on_day = _triangles(nodes, max_delay)
    from_day = np.cumsum(on_day[:, ::-1], axis=1)[:, ::-1]
    after_day = np.maximum(from_day - on_day, 0)

    log_density = DELAY_FAMILIES[family](np.log(nodes)[None], nodes[None], mu[:, None], v[:, None])
    mass = _relative_to_peak(log_density + np.log(weights)[None])
    return dot(mass, on_day) + _MASS_FLOOR, dot(mass, after_day) + _MASS_FLOOR


def daily_masses(distribution: Distribution, max_delay: int) -> Array:
    """Return the (max_delay + 1,) daily masses of any smooth density, up to a factor."""
    nodes, weights = _quadrature(max_delay, _DENSITY_NODES)
    mass = _relative_to_peak(distribution.log_prob(nodes) + np.log(weights))
    return dot(mass, _triangles(nodes, max_delay)) + _MASS_FLOOR


def convolve(infections: Values, delay: Values | None) -> Array:
    """Return the expected reports on each day t: Σ_k delay[k] · infections[t - k].

    There are no infections before the first day. The function is pure and differentiable.

    Args:
        infections: (days,).
        delay: (K,) probabilities from day 0; or (days, K), with a row for each day of report.

    Returns:
        (days,) expected reports.

    Example:
        reports = hs.epi.convolve([10.0, 20.0, 40.0], [0.5, 0.5])  # [5, 15, 30]
    """
    infections = jnp.asarray(to_float(infections))
    delay = jnp.asarray(to_float(delay))
    if infections.ndim != 1 or not delay.ndim or delay.shape[:-1] not in ((), infections.shape):
        raise ValueError(
            f"infections must be (days,) and delay (K,) or (days, K); got {infections.shape} and "
            f"{delay.shape}."
        )

    longest = delay.shape[-1] - 1
    padded = jnp.pad(infections, (longest, 0))
    # Row t holds the infections of days t, t - 1, ..., t - longest.
    history = padded[np.arange(len(infections))[:, None] + np.arange(longest, -1, -1)]

    if delay.ndim == 1:
        return dot(history, delay)
    return jnp.sum(history * delay, axis=1)


def convolve_fixed(infections: Array, delay: Array) -> Array:
    """Return `convolve` for a (K,) delay, by whichever method is faster."""
    if len(infections) > _MAX_MATRIX_DAYS:
        return convolve(infections, delay)

    days = np.arange(len(infections))
    lags = days - days[:, None]
    is_possible = (lags >= 0) & (lags < len(delay))
    matrix = jnp.append(delay, 0)[np.where(is_possible, lags, len(delay))]
    return dot(infections, matrix)


def _bad_sum(name: str, total: float) -> ValueError:
    message = (
        f"{name} sums to {total:.4g}, so it is not a distribution. Normalize it, or use "
        "epi.discretize."
    )
    if total > 1:
        message += " If it is cumulative, take its differences."
    return ValueError(message)


def checked_pmf(values: Values, name: str, complete: bool = True) -> np.ndarray:
    """Return the argument `name` as probabilities for days 0, 1, ... along its last axis.

    If `complete`, they must sum to 1. Otherwise any positive sum is kept as it is.
    """
    if isinstance(values, Distribution):
        raise TypeError(
            f"{name} must be daily probabilities. Get them with epi.discretize(distribution, "
            "max_delay), or pass an epi.UncertainDelay."
        )

    pmf = as_numbers(values, name)
    if not pmf.ndim or not pmf.size:
        raise ValueError(
            f"{name} must be an array of probabilities for days 0, 1, ...; got {values!r}."
        )
    within_limit(pmf.shape[-1] - 1, f"The last day of {name}", 0, MAX_DELAY_DAYS)

    is_valid = np.isfinite(pmf) & (pmf >= 0)
    if not is_valid.all():
        at = tuple(np.argwhere(~is_valid)[0])
        raise ValueError(
            f"{name} is {pmf[at]:g} on day {at[-1]}; probabilities must be finite and not negative."
        )

    totals = pmf.sum(axis=-1, keepdims=True)
    if not complete:
        if totals.min() == 0:
            raise _bad_sum(name, 0)
        return pmf

    worst_total = totals.flat[np.argmax(np.abs(totals - 1))]
    # Probabilities that were rounded to two digits may miss a sum of 1 by this much.
    rounding = 0.011
    if abs(worst_total - 1) > rounding:
        raise _bad_sum(name, worst_total)
    return pmf / totals


def without_day_zero(pmf: np.ndarray) -> np.ndarray:
    """Return a generation time with day 0 set to zero, renormalized, and no trailing zeros."""
    pmf = pmf.copy()
    pmf[..., 0] = 0

    totals = pmf.sum(axis=-1, keepdims=True)
    if not totals.all():
        raise ValueError("generation_time has all its mass on day 0. Check its units.")

    has_mass = pmf.reshape(-1, pmf.shape[-1]).any(axis=0)
    last_day = np.flatnonzero(has_mass)[-1]
    return pmf[..., : last_day + 1] / totals


def checked_generation_time(values: Values) -> np.ndarray:
    """Return a caller's generation time `without_day_zero`, unless it seems to start at day 1."""
    pmf = checked_pmf(values, "generation_time")

    on_day_zero = pmf[..., 0].max()
    # Normalizing may have taken the last digit off a typed 0.2.
    if round(on_day_zero, 6) >= _MAX_DAY_ZERO_SHARE:
        raise ValueError(
            f"generation_time has {on_day_zero:.0%} on day 0, where no case infects another. If it "
            "starts at day 1, put a 0 before it: one day is [0, 1]. If it starts at day 0, set "
            "that to 0 and normalize the rest."
        )
    return without_day_zero(pmf)
