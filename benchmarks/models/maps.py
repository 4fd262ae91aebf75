"""`fit_map` in bases too large to factor, beside `fit` and GPBoost, in a process each."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import hsgp_jax as hs

from .._tools import Absent, Row, clock, compiled, isolated, peer
from ._maps import Map, counts, elevations, field, satellite

MAPS: dict[str, Callable[[], Map]] = {
    "counts on 256 × 256 cells": partial(counts, (256, 256), (200, 200), 1.2),
    "counts on 64 × 64 × 100 cells": partial(counts, (64, 64, 100), (48, 48, 72), 1.5),
    "a field at 10⁵ scattered rows": partial(field, 10**5, 192, 1.12),
    "a field at 10⁶ scattered rows": partial(field, 10**6, 560, 1.05),
    "a satellite's temperatures": satellite,
    "20,000 elevations": elevations,
}
_QUICK_MAPS = {"counts on 96 × 96 cells": partial(counts, (96, 96), (128, 128), 1.6)}
# GPBoost is stopped after this long.
_PEER_SECONDS = 300


def _cells(case: Map, rho: np.ndarray, mean: np.ndarray) -> Row:
    """With the geometric mean of the length scales, if each input has one."""
    return {"rho": float(np.exp(np.log(rho).mean())), "RMSE": case.rmse(mean)}


def _by_fit_map(case: Map) -> Row:
    gp = case.layer
    fit = partial(hs.fit_map, gp, likelihood=case.likelihood)
    call, compiling = compiled(fit, gp.prepare(case.x), case.y)
    posterior, seconds = clock(call)
    assert posterior.converged
    cells = _cells(case, posterior.gp.kernel.rho, posterior.mean(case.new_x))
    return {"s": seconds, "compile s": compiling} | cells


def _by_fit(case: Map) -> Row:
    """`fit` sizes its own basis, and its time includes its compilation."""
    # It gives notice of a long fit.
    with warnings.catch_warnings(action="ignore"):
        fit, seconds = clock(hs.fit, case.kernel, case.x, case.y, case.family)
    return {"s": seconds} | _cells(case, fit.params["rho"], fit.predict(case.new_x).mean)


def _by_gpboost(case: Map) -> Row:
    """With Vecchia's approximation, an intercept, and every other default."""
    seen = ~np.isnan(case.y)
    model = peer("gpboost").GPModel(
        gp_coords=case.x[seen],
        cov_function="matern" if case.is_isotropic else "matern_ard",
        cov_fct_shape=case.smoothness,
        likelihood=case.family,
        gp_approx="vecchia",
    )
    _, seconds = clock(model.fit, y=case.y[seen], X=np.ones((seen.sum(), 1)))
    ones = np.ones((len(case.new_x), 1))
    mean = model.predict(gp_coords_pred=case.new_x, X_pred=ones, predict_response=False)["mu"]
    ranges = 1 if case.is_isotropic else case.x.shape[1]
    return {"s": seconds} | _cells(case, np.ravel(model.get_cov_pars())[-ranges:], mean)


def _gpboost_in_time(case: Map) -> Row:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_by_gpboost, (case,)).get(_PEER_SECONDS)
        except multiprocessing.TimeoutError:
            return {"note": f"stopped after {_PEER_SECONDS} s"}
        except Absent as reason:
            return {"note": f"skipped: {reason}"}


def maps(quick: bool) -> Iterator[Row]:
    """Simulated and real maps, with the hyperparameters."""
    for name, build in (_QUICK_MAPS if quick else MAPS).items():
        try:
            case = build()
        except Absent as reason:
            yield {"rows": name, "note": f"skipped: {reason}"}
            continue
        row, peak = isolated(_by_fit_map, case)
        yield {"rows": name, "method": "fit_map"} | row | {"peak GB": peak}
        if not quick:
            row, peak = isolated(_by_fit, case)
            yield {"rows": name, "method": "fit"} | row | {"peak GB": peak}
            yield {"rows": name, "method": "GPBoost"} | _gpboost_in_time(case)
