"""The reproduction number: speed against plain NumPyro, regions, and calibration."""

import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.special import expit

from hsgp_jax import epi

from .._tools import Row, agree, clock, data_file, isolated
from . import _peers

# A brief generation time and delay, and paths of R that a smooth prior finds hard.
BRIEF = [0, 0.2, 0.3, 0.3, 0.2], [0.1, 0.3, 0.3, 0.2, 0.1]
FALLING = 1.75 + 1.25 * np.cos(np.linspace(0, np.pi, 35))
STEPPING = np.where(np.arange(60) < 40, 1.3, 0.8)
_PUBLISHED: dict[str, Any] = {"preset": "epinow2"}


def _delays() -> tuple[np.ndarray, np.ndarray]:
    """Those of EpiNow2's vignettes."""
    g = epi.discretize(dist.Gamma(1.397316, 0.384377), 14)
    parts = (
        epi.discretize(dist.LogNormal(1.621, 0.418), 14),
        epi.discretize(dist.LogNormal(0.581575, 0.472381), 9),
    )
    return np.r_[0, g[1:] / g[1:].sum()], np.convolve(*parts)


def _r1() -> dist.Distribution:
    return dist.LogNormal(0.581575, 0.472381)


def _ours(data: pd.DataFrame, delays: Any, options: Any) -> tuple[float, float, np.ndarray]:
    def run() -> np.ndarray:
        fit = epi.estimate_rt(data, *delays, priors={"R1": _r1()}, **options)
        return fit.rt()["mean"].to_numpy()[:60]

    mean, first = clock(run)
    return first, min(clock(run)[1] for _ in range(3)), mean


def _peer(y: np.ndarray, delays: Any, steps: int) -> tuple[float, float, np.ndarray]:
    return _peers.sample(_peers.rt_model, (y, *delays, _r1()), "R", steps)


def speed_row(ours: Any, peer: Any) -> Row:
    return {
        "first s": ours[0],
        "later s": ours[1],
        "NumPyro first s": peer[0],
        "NumPyro later s": peer[1],
        "ratio, first": peer[0] / ours[0],
        "ratio, later": peer[1] / ours[1],
    }


def rt_speed(quick: bool) -> Iterator[Row]:
    """The fit and its table of R, against 4 chains of 500 + 500, on the published 60 days."""
    if path := data_file("daily_cases.csv"):
        data = pd.read_csv(path)[:60]
        delays = _delays()
        ours = isolated(_ours, data, delays, _PUBLISHED)[0]
        peer = isolated(
            _peer, data["confirm"].to_numpy(), delays, 100 if quick else 500, devices=4
        )[0]
        agree(ours[2], peer[2], 0.05 if quick else 0.01)
        yield {"model": "preset"} | speed_row(ours, peer)
        first, later, _ = isolated(_ours, data, delays, {})[0]
        yield {"model": "default", "first s": first, "later s": later}


def _epidemic(
    r: np.ndarray, delays: Any, seed: int, size: float = 50, phi: float = 40
) -> dict[str, np.ndarray]:
    (g, delay) = delays
    rng = np.random.default_rng(seed)
    infections = [size] * 14
    for value in np.r_[np.full(30, r[0]), r]:
        infections.append(value * np.dot(infections[:-15:-1], g[1:]))
    mean = np.convolve(infections, delay)[44 : 44 + len(r)] * np.resize(
        [1.2, 1.1, 1, 1, 1, 0.9, 0.8], len(r)
    )
    return {
        "date": np.datetime64("2024-01-01") + np.arange(len(r)).astype("timedelta64[D]"),
        "confirm": rng.poisson(rng.gamma(phi, mean / phi)),
    }


def brief_epidemic(r: np.ndarray, seed: int, first: float, phi: float = 50) -> np.ndarray:
    """Counts under the `BRIEF` delays, whose mean on the first day is `first`."""
    g, delay = BRIEF
    infections = [1.0] * len(g)
    for value in np.r_[np.full(30, r[0]), r]:
        infections.append(value * np.dot(infections[: -len(g) : -1], g[1:]))
    mean = np.convolve(infections, delay, "valid")[-len(r) :]
    rng = np.random.default_rng(seed)
    return rng.poisson(rng.gamma(phi, first * mean / mean[0] / phi))


def _smooth(seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return np.exp(
        0.05
        + rng.uniform(0.1, 0.3) * np.sin(np.arange(80) / rng.uniform(10, 20) + rng.uniform(0, 6.28))
    )


_SHAPES = {
    "smooth": _smooth,
    "abrupt": lambda seed: 1.3 - 0.5 * expit(2 * (np.arange(80) - 30 - seed % 20)),
}


def _trial(shape: str, seed: int) -> tuple[np.ndarray, dict[str, np.ndarray], Any]:
    """The true R, the table of counts, and the delays."""
    if shape in _SHAPES:
        r = _SHAPES[shape](seed)
        return r, _epidemic(r, _delays(), seed), _delays()
    r, first = {"3 to 0.5": (FALLING, 5), "a step": (STEPPING, 20)}[shape]
    return r, {"date": np.arange(len(r)), "confirm": brief_epidemic(r, seed, first)}, BRIEF


def rt_coverage(quick: bool) -> Iterator[Row]:
    """Simulated epidemics, from the seed `HSGP_JAX_SEED` on."""
    first = int(os.environ.get("HSGP_JAX_SEED", 0))
    for shape in [*_SHAPES, "3 to 0.5", "a step"][: 1 if quick else None]:
        for model, options in {"default": {}, "preset": _PUBLISHED}.items():
            scores = []
            for seed in range(first, first + (1 if quick else 40)):
                r, data, delays = _trial(shape, seed)
                with warnings.catch_warnings(action="ignore"):
                    table = epi.estimate_rt(data, *delays, horizon=0, **options).rt()
                errors = np.abs(table["median"] - r)
                covered = (table["lower"] <= r) & (r <= table["upper"])
                scores.append([covered.mean(), errors.mean(), errors[-1]])
            names = "coverage", "mean absolute error", "on the last day"
            yield {"R": shape, "model": model} | dict(zip(names, np.mean(scores, 0), strict=True))


def _from_the_prior(seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    day = np.arange(79)
    alpha = abs(rng.normal(0, 0.01))
    r = np.sqrt(3) * np.abs(day - day[:, None]) / 21
    steps = alpha * np.linalg.cholesky((1 + r) * np.exp(-r)) @ rng.normal(size=len(day))
    path = np.append(0, np.cumsum(steps))
    return np.exp(path - path.mean() + rng.normal(0, 0.05))


def warns(call: Callable[[], Any]) -> bool:
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        call()
    return bool(caught)


def rt_warnings(quick: bool) -> Iterator[Row]:
    """How often the check of fit speaks, on 80 days."""
    delays = _delays()
    seeds = range(1 if quick else 60)
    for shape, make in ({"from the prior": _from_the_prior} | _SHAPES).items():
        for size, phi in ((50, 40), (8, 40), (500, 5))[: 1 if quick else None]:
            tables = [_epidemic(make(seed), delays, seed, size, phi) for seed in seeds]
            tables = [table for table in tables if table["confirm"].any()]
            count = sum(warns(partial(epi.estimate_rt, t, *delays, horizon=0)) for t in tables)
            yield {
                "R": shape,
                "first cases": size,
                "phi": phi,
                "epidemics": len(tables),
                "warned": count,
            }


def rt_regions(quick: bool) -> Iterator[Row]:
    """Once compiled: many regions of 80 days, and then one region of many days."""
    delays = _delays()
    epi.estimate_rt(_epidemic(_smooth(0), delays, 0), *delays, horizon=0).rt()
    for count in (2,) if quick else (4, 16, 64):
        data = pd.concat(
            pd.DataFrame(_epidemic(_smooth(i), delays, i)).assign(region=i) for i in range(count)
        )
        seconds = clock(
            lambda data=data: epi.estimate_rt(data, *delays, horizon=0, by="region").rt()
        )[1]
        yield {"regions": count, "days": 80, "s": seconds, "ms a day": 1e3 * seconds / (80 * count)}

    for days in () if quick else (500, 1500, 5000):
        data = _epidemic(np.exp(0.15 * np.cos(np.arange(days) / 12)), delays, 0)
        with warnings.catch_warnings(action="ignore"):
            runs = [clock(lambda data=data: epi.estimate_rt(data, *delays).rt()) for _ in range(2)]
        seconds = runs[-1][1]
        yield {"regions": 1, "days": days, "s": seconds, "ms a day": 1e3 * seconds / days}
