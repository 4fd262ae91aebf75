"""`condition` and `fit_map`: batches, large fits, float32, and the Laplace gradient."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

import hsgp_jax as hs

from ._tools import Row, agree, clock, compiled, noise, race, series

L = hs.likelihoods
FAMILIES = {"gaussian": L.Gaussian, "poisson": L.Poisson, "negative_binomial": L.NegativeBinomial}


def responses(name: str, eta: np.ndarray, sigma: float = 0.3, seed: int = 1) -> np.ndarray:
    rng = np.random.default_rng(seed)
    if name == "gaussian":
        return eta + sigma * noise(eta.size, seed).reshape(eta.shape)
    spread = rng.gamma(5, 1 / 5, eta.shape) if name == "negative_binomial" else 1
    return rng.poisson(np.exp(eta) * spread).astype(float)


def _parameters(fit: hs.Posterior) -> np.ndarray:
    return np.exp(jax.tree.leaves((fit.gp.kernel, fit.likelihood)))


def batches(quick: bool) -> Iterator[Row]:
    """Ragged series of up to 200 rows, m = 32, float32: one `vmap` against a loop of `fit`."""
    count = 4 if quick else 1000
    (x, f) = series(200)
    gp = hs.HSGP(hs.Matern32(1, 0.2), x, m=32)
    for name in ("poisson",) if quick else ("poisson", "gaussian"):
        ys = responses(name, np.tile(1 + f, (count, 1)))
        ys[np.arange(200) >= np.random.default_rng(2).integers(100, 201, (count, 1))] = np.nan
        one = eqx.Partial(hs.fit_map, gp, x, likelihood=FAMILIES[name]())
        batch, seconds = compiled(jax.vmap(one), ys)
        together = batch()
        some = ys[:20]

        def loop(some: np.ndarray = some, name: str = name) -> list[hs.KernelFit]:
            with warnings.catch_warnings(action="ignore"):
                return [hs.fit(gp, x, y, name) for y in some]

        apart = np.array([[fit.params["alpha"], fit.params["rho"]] for fit in loop()])
        agree(_parameters(together)[:2, :20].T / apart, np.ones_like(apart), 0.01)
        times = race({"vmap": batch, "loop": loop})
        looped = times["loop"] * count / len(some)
        yield {
            "likelihood": name,
            "series": count,
            "vmap s": times["vmap"],
            "loop of fit s": looped,
            "ratio": looped / times["vmap"],
            "compile s": seconds,
            "converged": float(np.mean(together.converged)),
        }


def pure(quick: bool) -> Iterator[Row]:
    """One `fit_map` of scattered rows at m = 256, under `jit`."""
    x, f = series(10**4 if quick else 10**6)
    for name in ("gaussian",) if quick else FAMILIES:
        for dtype in ("float32",) if quick else ("float32", "float64"):
            with jax.enable_x64(dtype == "float64"):
                gp = hs.HSGP(hs.Matern32(1, 0.3), [-1, 1], m=256, c=2.5)
                fit = jax.jit(partial(hs.fit_map, gp, likelihood=FAMILIES[name]()))
                rows = jax.device_put((x, responses(name, 1 + f)))
                lowered, tracing = clock(fit.lower, *rows)
                program, compiling = clock(lowered.compile)
                assert program(*rows).converged
                yield {
                    "likelihood": name,
                    "rows": len(x),
                    "dtype": dtype,
                    "fit s": race({"": partial(program, *rows)})[""],
                    "compile s": tracing + compiling,
                    "held MB": program.memory_analysis().temp_size_in_bytes / 1e6,
                }


def single_precision(quick: bool) -> Iterator[Row]:
    """The largest relative difference between the hyperparameters of float32 and of float64."""
    # The likelihood, the level of the predictor, and the sd of Gaussian noise.
    cases = [("gaussian", 1e3, 0.3), ("gaussian", 30, 0.004), ("poisson", 1, 0)]
    cases += [("poisson", 11, 0), ("negative_binomial", 7, 0)]
    for name, level, sigma in cases[1:2] if quick else cases:
        row: Row = {"likelihood": name, "level": float(level), "noise": sigma or ""}
        for n in (10**3,) if quick else (10**3, 10**4, 10**5, 10**6):
            (x, f) = series(n)
            found = []
            y = responses(name, level + f, sigma)
            for wide in (False, True):
                with jax.enable_x64(wide):
                    gp = hs.HSGP(hs.Matern52(1, 0.3), [-1, 1], m=128, c=3)
                    fit = hs.fit_map(gp, x, y, FAMILIES[name]())
                    assert fit.converged
                    found.append(_parameters(fit))
            row[f"{n:,} rows"] = float(np.abs(found[0] / found[1] - 1).max())
        yield row


def dense_laplace(k: jax.Array, y: Any) -> tuple[jax.Array, jax.Array]:
    """The log marginal likelihood of counts, and K⁻¹ times the mode of their log means.

    It is Rasmussen and Williams' algorithm 3.1, in which a last step carries the derivative.
    """

    def step(k: jax.Array, f: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        root = jnp.exp(f / 2)
        lower = jnp.linalg.cholesky(jnp.eye(len(f)) + jnp.outer(root, root) * k)
        b = root**2 * (f - 1) + y
        duals = b - root * cho_solve((lower, True), root * (k @ b))
        return k @ duals, duals, lower

    held = jax.lax.stop_gradient(k)
    mode, _ = jax.lax.while_loop(
        lambda pair: jnp.abs(pair[0] - pair[1]).max() > 1e-3,
        lambda pair: (step(held, pair[0])[0], pair[0]),
        (jnp.log(y + 0.5), jnp.full_like(y, jnp.inf)),
    )
    f, duals, _ = step(k, mode)
    lower = step(k, f)[2]
    return L.poisson(y, f).sum() - f @ duals / 2 - jnp.log(jnp.diag(lower)).sum(), duals


def laplace_gradients(n: int) -> dict[str, tuple[Any, float]]:
    """For `gaussian.marginal`: each method's compiled value and gradient, on Poisson counts."""
    x, f = series(n)
    y = responses("poisson", 1 + f)
    params = (1.0, 0.3)

    def ours(params: Any, x: Any, y: Any) -> jax.Array:
        return hs.condition(
            eqx.tree_at(lambda gp: gp.kernel, gp, hs.Matern32(*params)), x, y, L.Poisson()
        ).log_marginal_likelihood

    def dense(params: Any, x: Any, y: Any) -> jax.Array:
        return dense_laplace(hs.Matern32(*params)(x), y)[0]

    gp = hs.HSGP(hs.Matern32(), x, m=256, c=1.8)
    return {
        "hsgp-jax, Laplace": compiled(jax.value_and_grad(ours), params, gp.prepare(x), y),
        "dense Laplace": compiled(jax.value_and_grad(dense), params, x, y),
    }
