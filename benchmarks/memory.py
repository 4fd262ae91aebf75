"""The peak resident memory of a whole process that prepares inputs and takes a gradient."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import hsgp_jax as hs

from ._tools import Row, compiled, isolated, race


def _gradient(n: int, dims: int, m: int, raw: bool) -> float:
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=(n, dims)), rng.normal(size=n).astype(np.float32)
    gp = hs.HSGP(hs.Matern32(1, 0.2), x, m=m, key=jax.random.key(0))
    step = jax.grad(lambda gp, x, y: jnp.mean((gp(x) - y) ** 2))
    call, _ = compiled(step, gp, x if raw else gp.prepare(x), y)
    assert np.isfinite(call().beta).all()
    return race({"": call})[""]


def memory(quick: bool) -> Iterator[Row]:
    cases = [
        (10**6, 1, 1024, False),
        (10**7, 1, 1024, False),
        (10**7, 1, 1024, True),
        (10**6, 1, 200_000, False),
        (10**5, 3, 30, False),
    ]
    for n, dims, m, raw in [(1000, 2, 8, False)] if quick else cases:
        seconds, peak = isolated(_gradient, n, dims, m, raw)
        yield {
            "T": n,
            "m": "×".join([str(m)] * dims),
            "inputs": "raw" if raw else "prepared",
            "gradient ms": 1e3 * seconds,
            "peak GB": peak,
            "Φ would take GB": 4 * n * m**dims / 1e9,
        }
