"""Delay distributions on whole days."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution

from .._arrays import Numeric, Values, as_numbers, dot, is_traced, namespace, to_float, whole_number
from ..inference._compile import Bound
from ..priors._support import bounds

# Log densities up to a constant, in log x, x, the location μ and the positive parameter υ.
FAMILIES = {
    "lognormal": lambda log_x, x, mu, v: -(((log_x - mu) / v) ** 2) / 2 - log_x,
    "exponential": lambda log_x, x, mu, v: -x * jnp.exp(-mu),
    "gamma": lambda log_x, x, mu, v: (jnp.exp(mu) - 1) * log_x - v * x,
    "loglogistic": lambda log_x, x, mu, v: (v - 1) * log_x - 2 * jax.nn.softplus(v * (log_x - mu)),
}
# Keeps the third derivative of a log probability finite.
_FLOOR = 1e-60


@cache
def _quadrature(max_delay: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, max_delay + 1]; the first day in log x, where a density may be
    singular.
    """
    t, w = np.polynomial.legendre.leggauss(order)
    t, w = (t + 1) / 2, w / 2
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


def discretize(distribution: Distribution, max_delay: int) -> Numeric:
    """The probabilities of a delay of 0 to `max_delay` days, from a continuous NumPyro
    distribution.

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
    nodes, weights = _quadrature(whole_number(max_delay, "max_delay", 0), 64)
    at, traced = np.r_[0.0, nodes], is_traced(distribution)
    try:
        if traced:
            cdf = _cdf(distribution, to_float(at))
        else:
            # Plain numbers give plain probabilities, also while a caller is being traced.
            with jax.core.eval_context():
                cdf = Bound(distribution)(_cdf, at)
    except NotImplementedError:
        raise TypeError(
            f"{type(distribution).__name__} has no cdf in NumPyro. Pass daily probabilities "
            "directly."
        ) from None
    if not traced and not (cdf[0] < 1e-6 < cdf[-1]):
        raise ValueError(
            f"A delay must lie between 0 and max_delay, but {cdf[0]:.2%} of this one is negative "
            "and "
            f"{1 - cdf[-1]:.2%} is longer. Truncate it at 0, or check its units."
        )
    xp, panels = namespace(cdf), (cdf[1:] * weights.astype(cdf.dtype)).reshape(-1, 64).sum(axis=1)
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
    infections, delay = jnp.asarray(to_float(infections)), jnp.asarray(to_float(delay))
    if infections.ndim != 1 or not delay.ndim or delay.shape[:-1] not in ((), infections.shape):
        raise ValueError(
            f"infections must be (days,) and delay (K,) or (days, K); got {infections.shape} and "
            f"{delay.shape}."
        )
    n, k = len(infections), delay.shape[-1]
    windows = jnp.pad(infections, (k - 1, 0))[np.arange(n)[:, None] + np.arange(k - 1, -1, -1)]
    return dot(windows, delay) if delay.ndim == 1 else jnp.sum(windows * delay, axis=1)


def delayed(infections: Array, delay: Array) -> Array:
    """`convolve` for one delay. For a short series a matrix is several times faster."""
    n, k = len(infections), len(delay)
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


def generation_pmf(values: Values) -> np.ndarray:
    """Day 0 is set to zero, the rest renormalized, and trailing zeros dropped."""
    pmf = checked_pmf(values, "generation_time").copy()
    pmf[..., 0] = 0
    if not pmf.sum(axis=-1).all():
        raise ValueError(
            "generation_time has all its mass on day 0. It starts at day 0, so one day is [0, 1]."
        )
    longest = np.flatnonzero(pmf.reshape(-1, pmf.shape[-1]).any(axis=0))[-1]
    return (pmf / pmf.sum(axis=-1, keepdims=True))[..., : longest + 1]
