"""Delay distributions on whole days."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution

from .._arrays import Numeric, Values, as_numbers, dot, is_traced, namespace, to_float
from ..inference._compile import Bound
from ..priors._support import bounds
from ._limits import LONGEST_DELAY, within_limit

# Log densities up to a constant, in log x, x, the location μ and the positive parameter υ.
FAMILIES = {
    "lognormal": lambda log_x, x, mu, v: -(((log_x - mu) / v) ** 2) / 2 - log_x,
    "exponential": lambda log_x, x, mu, v: -x * jnp.exp(-mu),
    "gamma": lambda log_x, x, mu, v: (jnp.exp(mu) - 1) * log_x - v * x,
    "loglogistic": lambda log_x, x, mu, v: (v - 1) * log_x - 2 * jax.nn.softplus(v * (log_x - mu)),
}
# Keeps the third derivative of a log probability finite.
_FLOOR = 1e-60
# The share of a delay that is cut off when `max_delay` is left out, and the most that may be.
_NEGLIGIBLE_CUT = 1e-3
_LARGEST_CUT = 0.1
# With this much on day 0, a generation time is likelier to have been meant from day 1.
_MOST_ON_DAY_ZERO = 0.2


@cache
def _quadrature(max_delay: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, max_delay + 1]; the first day in log x, where a density may be
    singular.
    """
    t, w = np.polynomial.legendre.leggauss(order)
    t = (t + 1) / 2
    w = w / 2
    edges = np.array([0, 1, 3, 8, 24, 80.0])
    first = np.exp(-(edges[:-1, None] + np.diff(edges)[:, None] * t))
    nodes = np.concatenate([first, np.arange(1, max_delay + 1)[:, None] + t])
    weights = np.concatenate([first * np.diff(edges)[:, None] * w, np.tile(w, (max_delay, 1))])
    return nodes.ravel(), weights.ravel()


def _cdf(distribution: Distribution, x: Array) -> Array:
    low, high = bounds(distribution)
    inside = (x > low) & (x < high)
    middle = jnp.minimum(jnp.maximum(low, 0) + 1, (jnp.maximum(low, 0) + high) / 2)
    return jnp.where(inside, distribution.cdf(jnp.where(inside, x, middle)), x >= high)


def _concrete_cdf(distribution: Distribution, x: np.ndarray) -> np.ndarray:
    # Plain numbers give plain probabilities, also while a caller is being traced.
    with jax.core.eval_context():
        return Bound(distribution)(_cdf, x)


def _longest_delay(distribution: Distribution) -> int:
    """The first day by which all but a negligible share has passed, or else the limit."""
    if is_traced(distribution):
        raise TypeError("max_delay sets a shape, so a traced distribution needs it given.")
    beyond = 1 - _concrete_cdf(distribution, np.arange(float(LONGEST_DELAY)))
    return int(np.sum(beyond > _NEGLIGIBLE_CUT))


def _require_covered(cdf: np.ndarray, max_delay: int) -> None:
    if not cdf[0] < 1e-6:
        raise ValueError(
            f"A delay cannot be negative, but {cdf[0]:.2%} of this one is. Truncate it at 0."
        )
    if not 1 - cdf[-1] <= _LARGEST_CUT:
        raise ValueError(
            f"{1 - cdf[-1]:.0%} of this delay is longer than max_delay={max_delay} days, and "
            "cutting that off would shorten it. Leave max_delay out, or check its units: a gamma's "
            "second argument is a rate."
        )


def discretize(distribution: Distribution, max_delay: int | None = None) -> Numeric:
    """The probabilities of a delay of 0 to `max_delay` days, from a continuous NumPyro
    distribution.

    By default `max_delay` leaves out 0.1%. One that leaves out over 10% is refused.

    Both events are known only to the day, so the first is taken as uniform within its day: p_k ∝
    G(k + 1) - G(k), where G(x) = ∫₀¹ F(x - u) du for the CDF F. The result has the shape (max_delay
    + 1,) and sums to 1. It is a NumPy array, unless the distribution's parameters are traced.

    ```python
    import numpyro.distributions as dist
    from hsgp_jax import epi

    incubation = epi.discretize(dist.LogNormal(1.6, 0.42), max_delay=14)  # (15,)
    ```
    """
    if (
        not isinstance(distribution, Distribution)
        or distribution.shape()
        or distribution.support.is_discrete
    ):
        raise TypeError(
            "discretize takes one continuous NumPyro distribution, such as dist.Gamma(2, 0.5); "
            f"got {distribution!r}."
        )
    try:
        max_delay = _longest_delay(distribution) if max_delay is None else max_delay
        max_delay = within_limit(max_delay, "max_delay", 0, LONGEST_DELAY)
        nodes, weights = _quadrature(max_delay, 64)
        at = np.r_[0.0, nodes]
        cdf: Numeric
        if is_traced(distribution):
            cdf = _cdf(distribution, to_float(at))
        else:
            cdf = _concrete_cdf(distribution, at)
            _require_covered(cdf, max_delay)
    except NotImplementedError:
        raise TypeError(
            f"{type(distribution).__name__} has no cdf in NumPyro. Pass daily probabilities "
            "directly."
        ) from None
    xp = namespace(cdf)
    panels = (cdf[1:] * weights.astype(cdf.dtype)).reshape(-1, 64).sum(axis=1)
    first = len(panels) - max_delay
    integrals = xp.concatenate([xp.zeros(1), panels[:first].sum(keepdims=True), panels[first:]])
    probabilities = xp.maximum(xp.diff(integrals), 0)
    return probabilities / probabilities.sum()


def delay_masses(family: str, mu: Array, v: Array, max_delay: int) -> tuple[Array, Array]:
    """Unnormalized (rows, max_delay + 1) daily probabilities, and the mass beyond each day.

    This is `discretize` integrated by parts: the density against a triangle around each day. It
    needs no CDF, whose higher derivatives JAX lacks for the gamma, and it is accurate in the tails.
    """
    nodes, weights = _quadrature(max_delay, 8)
    triangles = _triangles(nodes, max_delay)
    beyond = np.cumsum(triangles[:, ::-1], axis=1)[:, ::-1] - triangles
    log_density = FAMILIES[family](np.log(nodes)[None], nodes[None], mu[:, None], v[:, None])
    mass = _relative(log_density + np.log(weights)[None])
    return dot(mass, triangles) + _FLOOR, dot(mass, np.maximum(beyond, 0)) + _FLOOR


def daily_masses(distribution: Distribution, max_delay: int) -> Array:
    """The first of `delay_masses`, for any distribution with a smooth density."""
    nodes, weights = _quadrature(max_delay, 16)
    mass = _relative(distribution.log_prob(nodes) + np.log(weights))
    return dot(mass, _triangles(nodes, max_delay)) + _FLOOR


def _triangles(nodes: np.ndarray, max_delay: int) -> np.ndarray:
    return np.maximum(1 - np.abs(nodes[:, None] - np.arange(max_delay + 1)), 0)


def _relative(log_mass: Array) -> Array:
    return jnp.exp(log_mass - jax.lax.stop_gradient(log_mass.max(axis=-1, keepdims=True)))


def convolve(infections: Values, delay: Values | None) -> Array:
    """Expected reports on each day: Σ_k delay[k] · infections[t - k], with none before the first
    day.

    `infections` and the result are (days,). `delay` is (K,), or (days, K) if it changes with the
    day of the report. Pure and differentiable.

    ```python
    from hsgp_jax import epi

    print(epi.convolve([10.0, 20.0, 40.0], [0.5, 0.5]))  # [5, 15, 30]
    ```
    """
    infections = jnp.asarray(to_float(infections))
    delay = jnp.asarray(to_float(delay))
    if infections.ndim != 1 or not delay.ndim or delay.shape[:-1] not in ((), infections.shape):
        raise ValueError(
            f"infections must be (days,) and delay (K,) or (days, K); got {infections.shape} and "
            f"{delay.shape}."
        )
    n = len(infections)
    k = delay.shape[-1]
    windows = jnp.pad(infections, (k - 1, 0))[np.arange(n)[:, None] + np.arange(k - 1, -1, -1)]
    return dot(windows, delay) if delay.ndim == 1 else jnp.sum(windows * delay, axis=1)


def delayed(infections: Array, delay: Array) -> Array:
    """`convolve` for one delay. For a short series a matrix is several times faster."""
    n = len(infections)
    k = len(delay)
    if n > 320:
        return convolve(infections, delay)
    lags = np.arange(n) - np.arange(n)[:, None]
    return dot(infections, jnp.append(delay, 0)[np.where((lags >= 0) & (lags < k), lags, k)])


def checked_pmf(values: Values, name: str, complete: bool = True) -> np.ndarray:
    """Probabilities for days 0, 1, ... along the last axis. If `complete`, they must sum to 1."""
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
    within_limit(pmf.shape[-1] - 1, f"The last day of {name}", 0, LONGEST_DELAY)
    if (bad := ~(np.isfinite(pmf) & (pmf >= 0))).any():
        at = tuple(np.argwhere(bad)[0])
        raise ValueError(
            f"{name} is {pmf[at]:g} on day {at[-1]}; probabilities must be finite and not negative."
        )
    total = pmf.sum(axis=-1, keepdims=True)
    worst = total.flat[np.argmax(np.abs(total - 1))] if complete else total.min()
    if abs(worst - 1) > 0.011 if complete else worst == 0:
        raise ValueError(
            f"{name} sums to {worst:.4g}, so it is not a distribution. Normalize it, or use "
            "epi.discretize." + " If it is cumulative, take its differences." * bool(worst > 1)
        )
    return pmf / total if complete else pmf


def require_from_day_zero(generation_time: np.ndarray) -> None:
    """Refuse daily probabilities that seem to start at day 1."""
    first = generation_time[..., 0].max()
    if first >= _MOST_ON_DAY_ZERO:
        raise ValueError(
            f"generation_time has {first:.0%} on day 0, where no case infects another. If it "
            "starts at day 1, put a 0 before it: one day is [0, 1]. If it starts at day 0, set "
            "that to 0 and normalize the rest."
        )


def generation_pmf(values: Values, typed: bool = True) -> np.ndarray:
    """Day 0 is set to zero, the rest renormalized, and trailing zeros dropped.

    Probabilities that were `typed`, and are not those of a family, may have little on day 0.
    """
    pmf = checked_pmf(values, "generation_time").copy()
    if typed:
        require_from_day_zero(pmf)
    pmf[..., 0] = 0
    if not pmf.sum(axis=-1).all():
        raise ValueError("generation_time has all its mass on day 0. Check its units.")
    longest = np.flatnonzero(pmf.reshape(-1, pmf.shape[-1]).any(axis=0))[-1]
    return (pmf / pmf.sum(axis=-1, keepdims=True))[..., : longest + 1]
