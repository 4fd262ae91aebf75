"""The path of log R and the renewal equation, as pure functions."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Values, to_float
from ..gp._integrate import integrate


def log_r_path(mean: Any, increments: Any, observed: int | None = None) -> Array:
    """log R on each day, from its daily `increments`, with `mean` its mean over the `observed`
    days.

    The result is one day longer than `increments`. Centering on the observed days alone (all, by
    default) keeps the past from moving with the horizon.
    """
    return mean + integrate(
        increments, center=len(increments) + 1 if observed is None else observed
    )


def renewal(r: Values, generation_time: Values, seed: Values) -> Array:
    """Infections on each day of `r`: I_t = r_t Σ_{k≥1} generation_time[k] · I_(t-k).

    `r` and the result are (days,). `generation_time` starts at day 0, which is not used; it is
    (K,), or (days, K) if it changes. `seed` holds the infections on the days before the first,
    oldest first; earlier ones are zero.

    ```python
    from hsgp_jax import epi

    print(epi.renewal([2.0, 2.0, 0.5], [0.0, 1.0], seed=[10.0]))  # [20, 40, 20]
    ```
    """
    r, g, seed = (jnp.asarray(to_float(a)) for a in (r, generation_time, seed))
    if (
        r.ndim != 1
        or seed.ndim != 1
        or not g.ndim
        or g.shape[:-1] not in ((), r.shape)
        or g.shape[-1] < 2
    ):
        raise ValueError(
            "r must be (days,), seed (U,), and generation_time (K,) or (days, K) with K ≥ 2; got "
            f"{r.shape}, {seed.shape} and {g.shape}."
        )
    return renew(r, g, seed, None, None)[0]


def renew(
    r: Array, g: Array, seed: Array, population: Array | None, imports: Array | None
) -> tuple[Array, Array | None]:
    """Local infections, and the log of the factor by which any lack of susceptibles lowers R.

    Each of the S susceptibles escapes a day's infectiousness Λ with probability exp(-r Λ / N). Each
    day's `imports` add to the infectiousness of later days.
    """
    k = g.shape[-1] - 1
    oldest_first = jnp.broadcast_to(g[..., :0:-1], (len(r), k))

    def step(state: tuple[Array, Any], day: tuple[Array, Array, Any]) -> tuple[Any, Any]:
        (window, log_share) = state
        factor = None
        new = day[0] * jnp.sum(window * day[1])
        if population is not None:
            risk = new / population + 1e-100
            factor = log_share + jnp.log(-jnp.expm1(-risk) / risk)
            new = new * jnp.exp(factor)
            log_share = log_share - risk
        infected = new if imports is None else new + day[2]
        return (jnp.concatenate([window[1:], infected[None]]), log_share), (new, factor)

    first = jnp.pad(seed, (k, 0))[-k:], None if population is None else -seed.sum() / population
    return jax.lax.scan(step, first, (r, oldest_first, imports))[1]


def _tilted(rate: Array, g: Array) -> tuple[Array, Array]:
    """log Σ g_k exp(-rate · k), and the mean of k under those weights."""
    k = jnp.arange(len(g), dtype=g.dtype)
    weights = g * jnp.exp(-rate * k)
    return jnp.log(weights.sum()), jnp.sum(k * weights) / weights.sum()


@jax.custom_jvp
def growth_rate(log_r: Array, g: Array) -> Array:
    """The rate at which R Σ g_k exp(-rate · k) = 1. Newton's method converges, as the log is
    convex.
    """

    def improve(_: int, rate: Array) -> Array:
        log_sum, mean = _tilted(rate, g)
        return rate + (log_r + log_sum) / mean

    return jax.lax.fori_loop(0, 12, improve, jnp.zeros_like(log_r))


@growth_rate.defjvp
def _growth_rate_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    rate = growth_rate(*primals)
    (_, mean), (change, _) = jax.jvp(partial(_tilted, rate), primals[1:], tangents[1:])
    return rate, (tangents[0] + change) / mean
