"""Default fits against the exact GP's, on awkward designs."""

import itertools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import hsgp_jax as hs

from .._tools import Row

KERNELS = {
    "se": hs.SquaredExponential(),
    "matern12": hs.Matern12(),
    "matern32": hs.Matern32(),
    "matern52": hs.Matern52(),
    "matern 2.0": hs.Matern(nu=2.0),
    "rq": hs.RationalQuadratic(),
}
LAYOUTS = ("even", "clustered", "long-tailed", "tied", "stray", "two scales")
# The most that a default fit may differ: its mean in posterior sds, and its sd as a share.
MEAN_LIMIT = 0.25
SD_LIMIT = 0.1


class Design(NamedTuple):
    layout: str
    kernel: str
    x: np.ndarray
    y: np.ndarray
    ranges: tuple[float, float] | None


def _inputs(layout: str, n: int, rng: np.random.Generator) -> np.ndarray:
    x = rng.uniform(0, 10, n)
    match layout:
        case "even":
            return np.linspace(0, 10, n)
        case "clustered":
            return 0.6 * x + 365 * rng.integers(0, 4, n)
        case "long-tailed":
            return np.exp(rng.normal(0.5, 1.5, n))
        case "tied":
            return np.round(3 * x) / 3
        case "stray":
            return np.r_[x[1:], 9999.0]
    return np.where(rng.random(n) < 0.5, x, 5 + x / 200)


def design(seed: int, sizes: tuple[int, ...]) -> Design:
    """Seeds run through every layout, kernel and size."""
    rng = np.random.default_rng(seed)
    layout, kernel = list(itertools.product(LAYOUTS, KERNELS))[seed * 7 % 36]
    x = _inputs(layout, sizes[seed // 36 % len(sizes)], rng)
    frequencies = rng.uniform(0.5, 3.5, 3)
    phases = rng.uniform(0, 2 * np.pi, 3)
    f = np.sin(x[:, None] * frequencies + phases).sum(axis=1) / 1.2
    y = f + 10 ** rng.uniform(-3, 0) * rng.normal(size=len(x))
    ranges = (x.min(), x.max() + 2 * np.ptp(x)) if rng.random() < 0.5 else None
    return Design(layout, kernel, x, y, ranges)


def compare(design: Design) -> tuple[float, float, bool]:
    """The largest errors of the mean and of the sd, at and between the data; and any warning."""
    _, name, x, y, ranges = design
    distinct = np.unique(x)
    at = np.r_[distinct, (distinct[1:] + distinct[:-1]) / 2]
    with warnings.catch_warnings(record=True, action="always") as caught:
        ours = hs.fit(KERNELS[name], x, y, ranges=ranges).predict(at)
    with warnings.catch_warnings(action="ignore"):
        exact = hs.fit(hs.ExactGP(KERNELS[name], x), x, y).predict(at)
    errors = np.abs(ours.mean - exact.mean) / exact.std, np.abs(ours.std / exact.std - 1)
    return float(errors[0].max()), float(errors[1].max()), bool(caught)


def fidelity(quick: bool) -> Iterator[Row]:
    """200 designs of 160, 400 and 800 points. The exact GP is fitted afresh to each."""
    designs = [
        design(seed, (60,) if quick else (160, 400, 800)) for seed in range(6 if quick else 200)
    ]
    results = np.array([compare(own) for own in designs])
    for layout in (*LAYOUTS, "all"):
        own = results[[layout in ("all", d.layout) for d in designs]]
        quiet = own[own[:, 2] == 0]
        yield {
            "layout": layout,
            "designs": len(own),
            "warned": len(own) - len(quiet),
            "silent misses": int(np.sum((quiet[:, 0] > MEAN_LIMIT) | (quiet[:, 1] > SD_LIMIT))),
            "largest mean error / sd": quiet[:, 0].max(initial=0),
            "largest sd error": quiet[:, 1].max(initial=0),
        }
