"""What compilation adds to a first call. It changes with the release of JAX."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import hsgp_jax as hs
from hsgp_jax import epi

from ._tools import Row, clock, isolated, noise, series


def _regression(method: Any) -> Any:
    x, f = series(200)
    return hs.fit(hs.SquaredExponential(), x, f + 0.3 * noise(200), method=method).predict().std


def _rt() -> Any:
    day = np.arange(60)
    cases = np.random.default_rng(0).poisson(200 * np.exp(np.sin(day / 20)))
    return epi.estimate_rt({"date": day, "confirm": cases}, [0, 0.3, 0.4, 0.3], [0.5, 0.5]).rt()


def _nowcast() -> Any:
    day, delay = (a.ravel() for a in np.indices((40, 10)))
    new = np.random.default_rng(0).poisson(60 * np.exp(0.03 * day - 0.4 * delay))
    data = {"reference_date": day, "report_date": day + delay, "confirm": new}
    return epi.nowcast(data, 9, counts="increments", as_of=39).nowcast()


CALLS = {
    "fit, 200 rows": lambda: _regression("map"),
    "the same by NUTS": lambda: _regression("nuts"),
    "estimate_rt, 60 days": _rt,
    "nowcast, 40 days": _nowcast,
}


def _twice(name: str) -> tuple[float, float]:
    return clock(CALLS[name])[1], clock(CALLS[name])[1]


def first_calls(quick: bool) -> Iterator[Row]:
    """The best of three new processes."""
    for name in list(CALLS)[: 1 if quick else None]:
        first, later = np.min([isolated(_twice, name)[0] for _ in range(1 if quick else 3)], axis=0)
        yield {"JAX": jax.__version__, "call": name, "first s": first, "later s": later}
