"""The Rt and nowcast models as one would write them in plain NumPyro."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from numpyro.infer import MCMC, NUTS, init_to_median

from .._tools import clock


def _counts(mean: jax.Array, scale: float, y: Any) -> None:
    phi = numpyro.sample("dispersion", dist.HalfNormal(scale)) ** -2
    numpyro.sample("y", dist.NegativeBinomial2(mean, phi), obs=y)


def rt_model(y: np.ndarray, g: np.ndarray, delay: np.ndarray, r1: dist.Distribution) -> None:
    days = len(y)
    lags = np.arange(1, len(g))
    half = 1.5 * (days - 2) / 2
    m = int(np.ceil(0.2 * (days - 1)))
    omega = np.arange(1, m + 1) * np.pi / (2 * half)
    phi = np.sin(np.outer(np.arange(days - 1) - (days - 2) / 2 + half, omega)) / np.sqrt(half)
    alpha = numpyro.sample("alpha", dist.HalfNormal(0.01))
    rho = jnp.exp(numpyro.sample("log_rho", dist.TruncatedNormal(2.9918, 0.3246, high=np.log(60))))
    beta = numpyro.sample("beta", dist.Normal().expand([m]).to_event())
    scales = alpha * jnp.sqrt(12 * np.sqrt(3) * rho) / (3 + (rho * omega) ** 2)
    path = jnp.concatenate([jnp.zeros(1), jnp.cumsum(phi @ (scales * beta))])
    log_r = (
        numpyro.sample("mean", dist.ImproperUniform(dist.constraints.real, (), ()))
        + path
        - path.mean()
    )
    numpyro.factor("R1", r1.log_prob(jnp.exp(log_r[0])) + log_r[0])
    r = numpyro.deterministic("R", jnp.exp(log_r))
    rate = 0.0
    for _ in range(4):
        tilted = g[1:] * jnp.exp(-rate * lags)
        rate += (log_r[0] + jnp.log(tilted.sum())) * tilted.sum() / (tilted @ lags)
    seed = jnp.exp(numpyro.sample("i0", dist.Normal(np.log(y[:7].mean()), 2)) - rate * lags[::-1])

    def step(window: jax.Array, r: jax.Array) -> Any:
        new = r * (window @ g[:0:-1])
        return jnp.append(window[1:], new), new

    infections = jnp.concatenate([seed, jax.lax.scan(step, seed, r)[1]])
    lag = np.arange(len(lags), len(infections))[:, None] - np.arange(len(infections))
    reports = (
        np.where((lag >= 0) & (lag < len(delay)), delay[np.clip(lag, 0, len(delay) - 1)], 0)
        @ infections
    )
    _counts(
        7 * numpyro.sample("weekday", dist.Dirichlet(np.ones(7)))[np.arange(days) % 7] * reports,
        0.25,
        y,
    )


def nowcast_model(counts: np.ndarray) -> None:
    """`counts` is (dates, delays), with NaN where it is not yet seen."""
    dates, delays = counts.shape
    steps = numpyro.sample("sd", dist.HalfNormal(1)) * numpyro.sample(
        "steps", dist.Normal().expand([dates - 1]).to_event()
    )
    first = numpyro.sample("first", dist.Normal(np.log1p(np.nansum(counts[0])), 1))
    expected = jnp.exp(first + jnp.concatenate([jnp.zeros(1), jnp.cumsum(steps)]))
    mu = numpyro.sample("mu", dist.Normal())
    v = numpyro.sample("v", dist.HalfNormal(1))
    # The integral of the log-normal CDF, in closed form.
    x = np.arange(1.0, delays + 1)
    z = (np.log(x) - mu) / v
    integral = x * ndtr(z) - jnp.exp(mu + v**2 / 2) * ndtr(z - v)
    p = jnp.maximum(jnp.diff(jnp.pad(integral, (2, 0)), n=2), 1e-10)
    logits = jnp.log(p[:-1]) - jnp.log(jnp.cumsum(p[::-1])[::-1][1:])
    effect = numpyro.sample("weekday_sd", dist.HalfNormal(1)) * numpyro.sample(
        "weekday", dist.Normal().expand([7]).to_event()
    )
    logits = logits + effect[(np.arange(dates)[:, None] + np.arange(delays - 1)) % 7]
    last = ((0, 0), (0, 1))
    mean = expected[:, None] * jnp.exp(
        jnp.pad(logits, last) - jnp.cumsum(jnp.pad(jax.nn.softplus(logits), last), axis=1)
    )
    seen = ~np.isnan(counts)
    numpyro.deterministic("nowcast", jnp.where(seen, np.nan_to_num(counts), mean).sum(axis=1))
    _counts(mean[seen], 1.0, counts[seen].astype(int))


def _start(site: Any = None) -> Any:
    if site is None:
        return partial(_start)
    return jnp.zeros(()) if site["name"] == "mean" else init_to_median(site)


def sample(
    model: Callable[..., None], args: tuple[Any, ...], site: str, steps: int
) -> tuple[float, float, np.ndarray]:
    """Seconds for a first and a second run of 4 parallel chains, and the mean of `site`."""
    kernel = NUTS(lambda: model(*args), init_strategy=_start)
    mcmc = MCMC(kernel, num_warmup=steps, num_samples=steps, num_chains=4, progress_bar=False)

    def run(seed: int) -> np.ndarray:
        mcmc.run(jax.random.key(seed))
        return np.asarray(mcmc.get_samples()[site]).mean(axis=0)

    mean, first = clock(run, 0)
    # NumPyro compiles parallel chains anew for every run, which is not held against it.
    compiling: list[float] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(
            seconds * event.endswith(("backend_compile_duration", "mlir_module_duration"))
        )
    )
    return first, clock(run, 1)[1] - sum(compiling), mean
