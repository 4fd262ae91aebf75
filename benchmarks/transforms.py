"""The layer in two and three dimensions, against FINUFFT's planned forward and adjoint."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

import hsgp_jax as hs

from ._tools import Row, agree, clock, compiled, noise, peer, race
from .layer import C, gradient, layer

CASES = [
    ("scattered", 300_007, (128, 128)),
    ("scattered", 100_003, (500, 300)),
    ("scattered", 100_003, (30, 30, 30)),
    ("lattice", 1000, (256, 256)),
]


def _inputs(layout: str, n: int, dims: int) -> np.ndarray:
    """On [-1, 1]. A lattice has n to a side, lacks a twentieth of its cells, and is shuffled."""
    rng = np.random.default_rng(0)
    if layout == "scattered":
        return rng.uniform(-1, 1, (n, dims))
    cells = rng.permutation(n**dims)[: n**dims * 19 // 20]
    return np.linspace(-1, 1, n)[np.transpose(np.unravel_index(cells, (n,) * dims))]


def _exponentials(weights: np.ndarray) -> np.ndarray:
    """The 2m + 1 Fourier coefficients an axis of a sine series."""
    for axis in range(weights.ndim):
        own = np.moveaxis(weights, axis, 0) / (2j * C**0.5)
        weights = np.moveaxis(np.concatenate([-own[::-1], 0 * own[:1], own]), 0, axis)
    return np.ascontiguousarray(weights, np.complex64)


def _peers(x: np.ndarray, modes: np.ndarray) -> dict[str, Callable[[], np.ndarray]]:
    """With each oversampling and number of threads, of which the best counts."""

    def planned(oversampling: float, threads: int) -> Callable[[], np.ndarray]:
        options = {
            "eps": 1e-4,
            "dtype": "complex64",
            "upsampfac": oversampling,
            "nthreads": threads,
        }
        plan = peer("finufft").Plan(2, modes.shape, isign=1, **options)
        plan.setpts(*np.ascontiguousarray((x.T / C + 1) * np.pi / 2, np.float32))

        def call() -> np.ndarray:
            values = plan.execute(modes)
            plan.execute_adjoint(values)
            return values.real

        return call

    return {str(choice): planned(*choice) for choice in itertools.product((1.25, 2.0), (1, 0))}


def transforms(quick: bool) -> Iterator[Row]:
    """The value and gradient in (α, ρ, β), in float32. "Raw" passes x itself through `jit`."""
    for layout, n, m in [("scattered", 3001, (24, 20))] if quick else CASES:
        x = _inputs(layout, n, len(m))
        gp = hs.HSGP(hs.Matern32(1.0, 0.2), [[-1] * len(m), [1] * len(m)], m=m, c=C)
        params = (1.0, 0.2, noise(gp.beta.size, 2))
        y = noise(len(x))
        points, preparing = clock(gp.prepare, x)
        ours, compiling = compiled(gradient(layer(gp)), params, points, y)
        raw, _ = compiled(gradient(layer(gp)), params, x, y)
        peers = _peers(x, _exponentials((np.asarray(gp.scales()) * params[2]).reshape(m)))
        for theirs in peers.values():
            agree(layer(gp)(params, points), theirs(), 1e-3)
        agree(raw(), ours(), 1e-3)
        times = race({"ours": ours, "raw": raw} | peers, 0.3)
        best = min(times[name] for name in peers)
        yield {
            "inputs": layout,
            "n": len(x),
            "m": "×".join(map(str, m)),
            "ours ms": 1e3 * times["ours"],
            "FINUFFT ms": 1e3 * best,
            "ratio": best / times["ours"],
            "raw ms": 1e3 * times["raw"],
            "prepare ms": 1e3 * preparing,
            "compile s": compiling,
        }
