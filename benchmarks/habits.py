"""The layer as others call it: a point at a time, on minibatches, and from NumPyro."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.hsgp.approximation import linear_approximation
from numpyro.contrib.hsgp.spectral_densities import diag_spectral_density_matern
from numpyro.diagnostics import effective_sample_size

import hsgp_jax as hs
from hsgp_jax.numpyro import sample

from ._tools import Row, agree, clock, compiled, noise, race, series
from .layer import C, gradient, layer, numpyro_hsgp, numpyro_phi, problem


def single_points(quick: bool) -> Iterator[Row]:
    """The value and gradient on traced inputs: `jax.vmap` over points, against one call."""
    for n, m in [(2000, (32,))] if quick else [(1000, (64,)), (10**6, (256,)), (10**5, (64, 64))]:
        x = np.random.default_rng(0).uniform(-1, 1, (n, len(m))).squeeze()
        gp = hs.HSGP(hs.Matern32(), [[-1] * len(m), [1] * len(m)], m=m, c=C)
        args = (1.0, 0.2, noise(gp.beta.size, 2)), x, noise(n)
        calls = {
            "call": compiled(gradient(layer(gp)), *args)[0],
            "vmap": compiled(gradient(jax.vmap(layer(gp), (None, 0))), *args)[0],
        }
        agree(calls["vmap"](), calls["call"](), 1e-4)
        times = race(calls)
        yield {
            "n": n,
            "m": "×".join(map(str, m)),
            "call ms": 1e3 * times["call"],
            "vmap ms": 1e3 * times["vmap"],
        }


def minibatches(quick: bool) -> Iterator[Row]:
    """A value and gradient on random rows of a large set at m = 256, within a scan."""
    gp, params, x, y = problem(10**4 if quick else 10**6, 256, "scattered")
    points = gp.prepare(x)
    phi = jax.jit(numpyro_phi, static_argnums=1)(x, 256)

    def epoch(function: Callable[..., Any], params: Any, inputs: Any, y: Any, rows: Any) -> Any:
        def step(params: Any, rows: Any) -> Any:
            value, slope = gradient(function)(params, inputs[rows], y[rows])
            return jax.tree.map(lambda p, g: p - 1e-7 * g, params, slope), value

        return jax.lax.scan(step, params, rows)

    for size in (256,) if quick else (256, 4096, 65_536):
        rows = np.random.default_rng(0).integers(0, len(x), (20, size))
        ours, _ = compiled(partial(epoch, layer(gp)), params, points, y, rows)
        peer, _ = compiled(partial(epoch, numpyro_hsgp), params, phi, y, rows)
        agree(ours(), peer(), 3e-3)
        times = race({"ours": ours, "peer": peer})
        yield {
            "batch": size,
            "ours ms": 1e3 * times["ours"] / len(rows),
            "NumPyro ms": 1e3 * times["peer"] / len(rows),
            "ratio": times["peer"] / times["ours"],
        }


def _chain(function: Callable[..., Any], draws: int, inputs: Any, y: Any) -> jax.Array:
    """(draws, quantities): α, ρ, σ, and f at five rows."""

    def model() -> None:
        alpha = numpyro.sample("alpha", dist.HalfNormal(1.0))
        rho = numpyro.sample("rho", dist.LogNormal(-1.5, 0.5))
        sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
        f = function(inputs, alpha, rho)
        numpyro.deterministic("all", jnp.concatenate([jnp.stack([alpha, rho, sigma]), f[2:7]]))
        numpyro.sample("y", dist.Normal(f, sigma), obs=y)

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=draws // 4, num_samples=draws, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    return mcmc.get_samples()["all"]


def centering(quick: bool) -> Iterator[Row]:
    """NUTS on a Matérn 3/2 regression with m = 48, against `numpyro.contrib.hsgp` with Φ stored."""
    m = 48
    draws = 20 if quick else 1000
    gp = hs.HSGP(hs.Matern32(1, 0.2), [-1, 1], m=m, c=C)

    def ours(centered: float, points: hs.Points, alpha: Any, rho: Any) -> jax.Array:
        return sample("f", gp, points, kernel=hs.Matern32(alpha, rho), centered=centered)

    def peer(centered: float, phi: jax.Array, alpha: Any, rho: Any) -> jax.Array:
        scales = jnp.sqrt(diag_spectral_density_matern(1.5, alpha**2, rho, C, m, 1))
        return linear_approximation(phi, scales, m, non_centered=not centered)

    # With the centering that suits each, at which the two must agree.
    for n, suited in [(50, 0.0)] if quick else [(50, 0.0), (10_000, 1.0)]:
        x, f = series(n)
        methods = [("NumPyro", peer, c, numpyro_phi(x, m)) for c in (suited, 1 - suited)]
        methods += [("hsgp-jax", ours, c, gp.prepare(x)) for c in (suited, 1 - suited, 0.5)]
        reference = None
        for name, function, centered, inputs in methods[::2][:2] if quick else methods:
            chain = partial(_chain, partial(function, centered), draws)
            values, seconds = clock(compiled(chain, inputs, f + noise(n))[0])
            values = np.asarray(values, float)
            reference = values if reference is None else reference
            off = np.abs((values.mean(0) - reference.mean(0)) / reference.std(0)).max()
            assert quick or centered != suited or off < 0.3
            least = effective_sample_size(values[None]).min()
            yield {
                "rows": n,
                "method": name,
                "centered": centered,
                "s": seconds,
                "least ESS": least,
                "ESS / s": least / seconds,
                "means off by, sd": off,
            }
