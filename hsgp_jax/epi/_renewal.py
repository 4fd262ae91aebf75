"""The path of log R and the renewal equation, as pure functions.

With g_k the probability that k days pass from one infection to the next, the infections of day t
are I_t = R_t Λ_t, where Λ_t = Σ_{k≥1} g_k I_(t-k) is that day's infectiousness. Under a constant R
they grow at the rate r that solves R Σ_k g_k exp(-r k) = 1.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Values, to_float
from ..gp._integrate import integrate

# The equation for the rate is convex, so Newton's method converges, and a fixed count traces well.
_NEWTON_STEPS = 12


def log_r_path(mean: Any, increments: Any, observed: int | None = None) -> Array:
    """Add up the daily increments of log R, around a given mean.

    Centering on the observed days alone keeps the past from moving with the length of a forecast.

    Args:
        mean: the mean of log R over the observed days.
        increments: (days - 1,) changes from each day to the next.
        observed: how many of the first days are observed. By default, all.

    Returns:
        (days,) values of log R.

    Example:
        log_r = hs.epi.log_r_path(0.2, np.full(29, -0.01))  # (30,)
    """
    if observed is None:
        observed = len(increments) + 1
    return mean + integrate(increments, center=observed)


def renewal(r: Values, generation_time: Values, seed: Values) -> Array:
    """Return the infections on each day t: I_t = r[t] Σ_{k≥1} generation_time[k] · I_(t-k).

    The function is pure and differentiable.

    Args:
        r: (days,) reproduction numbers.
        generation_time: (K,) probabilities from day 0, which is not used; or (days, K), with a row
            for each day on which the new infections happen.
        seed: the infections on the days before the first, oldest first. Earlier ones are zero.

    Returns:
        (days,) infections.

    Example:
        infections = hs.epi.renewal([2.0, 2.0, 0.5], [0.0, 1.0], seed=[10.0])  # [20, 40, 20]
    """
    r = jnp.asarray(to_float(r))
    generation_time = jnp.asarray(to_float(generation_time))
    seed = jnp.asarray(to_float(seed))

    has_lags = generation_time.ndim > 0 and generation_time.shape[-1] >= 2
    has_matching_rows = generation_time.shape[:-1] in ((), r.shape)
    if r.ndim != 1 or seed.ndim != 1 or not (has_lags and has_matching_rows):
        raise ValueError(
            "r must be (days,), seed (U,), and generation_time (K,) or (days, K) with K ≥ 2; got "
            f"{r.shape}, {seed.shape} and {generation_time.shape}."
        )

    infections, _ = local_infections(r, generation_time, seed, population=None, imports=None)
    return infections


def local_infections(
    r: Array, generation_time: Array, seed: Array, population: Array | None, imports: Array | None
) -> tuple[Array, Array | None]:
    """Run the renewal equation, with any finite population and imported cases.

    In a `population` of N, each susceptible escapes a day's infectiousness Λ with probability
    exp(-r Λ / N). The (days,) `imports` add to the infectiousness of later days.

    Returns:
        The (days,) local infections; and, with a population, the (days,) log of the factor by which
        the lack of susceptibles lowers R.
    """
    longest = generation_time.shape[-1] - 1
    oldest_first = jnp.broadcast_to(generation_time[..., :0:-1], (len(r), longest))

    def step(state: tuple[Array, Any], today: tuple[Array, Array, Any]) -> tuple[Any, Any]:
        history, log_susceptible_share = state
        r_today, weights, imported = today
        local = r_today * jnp.sum(history * weights)

        log_depletion = None
        if population is not None:
            # The floor keeps the ratio below from being 0 / 0.
            risk = local / population + 1e-100
            log_depletion = log_susceptible_share + jnp.log(-jnp.expm1(-risk) / risk)
            local = local * jnp.exp(log_depletion)
            log_susceptible_share = log_susceptible_share - risk

        infected = local if imports is None else local + imported
        history = jnp.concatenate([history[1:], infected[None]])
        return (history, log_susceptible_share), (local, log_depletion)

    history = jnp.pad(seed, (longest, 0))[-longest:]
    log_susceptible_share = None if population is None else -seed.sum() / population
    _, results = jax.lax.scan(step, (history, log_susceptible_share), (r, oldest_first, imports))
    return results


def _discounted(rate: Array, generation_time: Array) -> tuple[Array, Array]:
    """Return log Σ g_k exp(-rate · k), and the mean of k under those weights."""
    lags = jnp.arange(len(generation_time), dtype=generation_time.dtype)
    weights = generation_time * jnp.exp(-rate * lags)
    return jnp.log(weights.sum()), jnp.sum(lags * weights) / weights.sum()


@jax.custom_jvp
def growth_rate(log_r: Array, generation_time: Array) -> Array:
    """Return the daily rate of exponential growth that a constant R implies."""

    def newton_step(_: int, rate: Array) -> Array:
        log_sum, mean_lag = _discounted(rate, generation_time)
        return rate + (log_r + log_sum) / mean_lag

    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, jnp.zeros_like(log_r))


@growth_rate.defjvp
def _growth_rate_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Differentiate the equation that the rate solves, and not the steps that found it."""
    log_r, generation_time = primals
    log_r_dot, generation_time_dot = tangents
    rate = growth_rate(log_r, generation_time)

    at_rate = partial(_discounted, rate)
    (_, mean_lag), (log_sum_dot, _) = jax.jvp(at_rate, (generation_time,), (generation_time_dot,))
    return rate, (log_r_dot + log_sum_dot) / mean_lag
