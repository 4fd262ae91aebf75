"""The resident memory of a whole process: for one gradient, and over many fits."""

from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import hsgp_jax as hs
from hsgp_jax import epi

from ._tools import Row, compiled, isolated, race


def _gradient(n: int, dims: int, m: int, raw: bool) -> float:
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(n, dims))
    y = rng.normal(size=n).astype(np.float32)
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


def _regression(i: int, rng: np.random.Generator) -> None:
    x = rng.uniform(0, 10, 100 + i)
    hs.fit(hs.Matern52(), x, np.sin(x) + 0.3 * rng.normal(size=len(x))).predict(x).interval()


def _epidemic(i: int, rng: np.random.Generator) -> None:
    day = np.arange(30 + 37 * i % 170)
    data = {"date": day, "confirm": rng.poisson(200 * np.exp(np.sin(day / 20)))}
    epi.estimate_rt(data, [0, 0.2, 0.3, 0.3, 0.2], [0.3, 0.4, 0.3]).rt()


def _many_fits(name: str, marks: tuple[int, ...]) -> list[Row]:
    rng = np.random.default_rng(0)
    rows = []
    process = Path("/proc/self")
    for i in range(1, marks[-1] + 1):
        {"fit": _regression, "estimate_rt": _epidemic}[name](i, rng)
        if i in marks:
            resident = int((process / "status").read_text().split("VmRSS:")[1].split()[0])
            maps = len((process / "maps").read_text().splitlines())
            rows.append({"call": name, "fits": i, "GB": resident * 1024 / 1e9, "memory maps": maps})
    return rows


def long_lived(quick: bool) -> Iterator[Row]:
    """Regressions of 101 to 600 rows, and epidemics of 30 to 199 days, in one process each."""
    if not Path("/proc/self/maps").exists():
        print("Skipped: memory maps are counted on Linux only.")
        return
    for name in ("fit", "estimate_rt"):
        yield from isolated(_many_fits, name, (1,) if quick else (10, 100, 250, 500))[0]
