"""A count map in a large basis on an accelerator, beside the same machine's CPU."""

from collections.abc import Iterator, Sequence
from functools import partial

import jax
import numpy as np

import hsgp_jax as hs

from .._tools import Row, clock
from ..models._maps import counts
from ._workers import Job, Measure, Program, require_accelerator, run

_SECONDS = 300
_TURN_SECONDS = 120.0
_REFERENCE = "fit_map, CPU, float32"
# How far a mean may lie from the CPU's, as a share of that one's error against the true field,
# which is about a posterior sd.
_TOLERANCE = 0.1


def _compile(side: int, m: int, c: float, method: str) -> Measure:
    case = counts((side, side), (m, m), c)
    gp = case.layer
    rows = jax.device_put((gp.prepare(case.x), case.y))

    def fit(points: hs.Points, y: jax.Array) -> tuple[jax.Array, ...]:
        posterior = hs.fit_map(gp, points, y, case.likelihood)
        return posterior.mean(points), posterior.gp.kernel.rho, posterior.converged

    # A low limit, so that the small map of a quick run takes the same way.
    with hs.memory_limit(0.5):
        program = Program.of(fit, *rows)

    def measure(earlier: Sequence[Row]) -> Iterator[Row]:
        answer, seconds = clock(program.call, *rows)
        if method != _REFERENCE:
            # A first call on a GPU also loads its libraries.
            answer, seconds = clock(program.call, *rows)
        mean, rho, converged = jax.device_get(answer)
        row: Row = {"s": seconds, "rho": float(rho), "RMSE": case.rmse(mean)} | program.cells

        reference = next((each for each in earlier if "mean" in each), None)
        if method == _REFERENCE:
            row["mean"] = mean
        elif reference is None:
            row["note"] = "not checked: the CPU has no answer"
        else:
            row["off by, RMSE"] = float(np.abs(mean - reference["mean"]).max() / reference["RMSE"])
        if not converged:
            row["fault"] = "it did not converge"
        elif not row.get("off by, RMSE", 0) <= _TOLERANCE:
            row["fault"] = "it is not the CPU's answer"
        yield row

    return measure


def gpu_maps(quick: bool) -> Iterator[Row]:
    """Poisson counts on 1024² cells: a Matérn 3/2 fit with its hyperparameters, and its means."""
    require_accelerator(quick)
    side = 64 if quick else 1024
    layer = (72, 1.8) if quick else (720, 1.06)
    methods = [_REFERENCE, "fit_map, float32"]
    jobs = [
        Job(
            labels={"cells": side**2, "method": method},
            compile=partial(_compile, side, *layer, method),
            on_host=method == _REFERENCE,
            turn_seconds=_TURN_SECONDS,
        )
        for method in methods
    ]
    for row in run(jobs, _SECONDS):
        yield {name: cell for name, cell in row.items() if name != "mean"}
