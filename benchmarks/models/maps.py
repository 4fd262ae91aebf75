"""`fit_map` in bases too large to factor, beside `fit` on the same rows, in a process each."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import hsgp_jax as hs

from .._tools import Row, clock, compiled, isolated
from ..pure import responses


class Map(NamedTuple):
    """Poisson counts on a lattice, whose log mean is a Matérn 3/2 field with a ρ of 10 cells."""

    sides: tuple[int, ...]
    m: tuple[int, ...]
    c: float

    def rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, y and the true predictor, which is drawn from a finer and wider basis."""
        x = np.indices(self.sides).reshape(len(self.sides), -1).T.astype(float)
        finer = [2 * m for m in self.m]
        field = hs.HSGP(hs.Matern32(1.0, 10.0), x, m=finer, c=1.3 * self.c, key=jax.random.key(1))
        truth = np.asarray(field(x), float) - 0.5
        return x, responses("poisson", truth), truth


MAPS = {
    "counts on 256 × 256 cells": Map((256, 256), (200, 200), 1.2),
    "counts on 64 × 64 × 100 cells": Map((64, 64, 100), (48, 48, 72), 1.5),
}
_SMALL = Map((96, 96), (128, 128), 1.6)


def _rmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def _by_fit_map(case: Map) -> Row:
    x, y, truth = case.rows()
    gp = hs.HSGP(hs.Matern32(), x, m=case.m, c=case.c)
    points = gp.prepare(x)
    fit = partial(hs.fit_map, gp, likelihood=hs.likelihoods.Poisson())
    call, compiling = compiled(fit, points, y)
    posterior, seconds = clock(call)
    assert posterior.converged
    rho = float(posterior.gp.kernel.rho)
    error = _rmse(posterior.mean(points), truth)
    return {"s": seconds, "compile s": compiling, "rho": rho, "RMSE": error}


def _by_fit(case: Map) -> Row:
    x, y, truth = case.rows()
    # It gives notice of a long fit.
    with warnings.catch_warnings(action="ignore"):
        fit, seconds = clock(hs.fit, hs.Matern32(), x, y, "poisson")
    error = _rmse(fit.predict(x).mean, truth)
    return {"s": seconds, "rho": float(fit.params["rho"]), "RMSE": error}


def maps(quick: bool) -> Iterator[Row]:
    """`fit` sizes its own basis, and its time includes its compilation."""
    for name, case in ({"counts on 96 × 96 cells": _SMALL} if quick else MAPS).items():
        methods = {"fit_map": _by_fit_map} | ({} if quick else {"fit": _by_fit})
        for method, run in methods.items():
            row, peak = isolated(run, case)
            yield {"rows": name, "method": method} | row | {"peak GB": peak}
