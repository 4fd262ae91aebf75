"""`fit_map` on an accelerator, beside the same machine's CPU, the dense GP and GPyTorch."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist

import hsgp_jax as hs

from .._tools import Row, clock, race
from ..pure import FAMILIES
from ._dense_gp import fit_densely
from ._gpytorch import compile_gpytorch
from ._series import DEFAULT, INTERCEPT_SD, NEW, REFERENCE, START, Answer, Case
from ._workers import Job, Measure, Program, require_accelerator, run

_SECONDS = 300
# How far a mean of ours may lie from float64's on the CPU, in posterior sds.
_TOLERANCE = 0.1
# A call that takes longer than this is timed once.
_SLOW_SECONDS = 0.3
# Beyond this a dense fit would take most of the suite's time.
_DENSE_ROWS = 10**4


def _fit_map(case: Case, x: jax.Array, y: jax.Array) -> Answer:
    gp = hs.HSGP(hs.Matern52(START["alpha"], START["rho"]), [-1, 1], m=case.m, c=2.0)
    priors = case.priors() | {"intercept": dist.Normal(0.0, INTERCEPT_SD)}

    def fit_one(y: jax.Array) -> Answer:
        fit = hs.fit_map(gp, x, y, FAMILIES[case.likelihood](), priors=priors)
        sigma = getattr(fit.likelihood, "sigma", None)
        return Answer(fit.mean(NEW), fit.converged, fit.std(NEW), sigma)

    return fit_one(y) if case.count == 1 else jax.vmap(fit_one)(y)


def _judge(answer: Answer, reference: Answer | None, ours: bool) -> Row:
    """A peer's answer is only reported, since its model differs a little."""
    cells: Row = {"converged": float(np.mean(answer.converged))}
    if reference is None:
        return cells | {"note": "not checked: there is no float64 answer"}
    cells["off by, sd"] = answer.distance(reference)
    if ours and not cells["off by, sd"] <= _TOLERANCE:
        cells["fault"] = "it is not float64's answer"
    elif ours and cells["converged"] < 1:
        cells["fault"] = "it did not converge"
    return cells


def _compile(case: Case, method: str, fit: Callable[..., Answer]) -> Measure:
    jax.config.update("jax_enable_x64", method.endswith("float64"))
    rows = case.data()
    program = Program.of(partial(fit, case), *rows)

    def measure(earlier: Sequence[Row]) -> Iterator[Row]:
        call = partial(program.call, *jax.block_until_ready(jax.device_put(rows)))
        answer, seconds = clock(call)
        answer = jax.device_get(answer)
        if method == REFERENCE:
            row = _judge(answer, answer, ours=True) | {"answer": answer}
        else:
            reference = case.find(earlier, REFERENCE).get("answer")
            row = _judge(answer, reference, ours=fit is _fit_map)
        if "fault" in row:
            yield row
            return
        if seconds < _SLOW_SECONDS:
            seconds = race({"": call}, 0.15)[""]
        elif "CPU" not in method and fit is _fit_map:
            # A first call on a GPU also loads its libraries.
            seconds = clock(call)[1]
        yield {"s": seconds} | row | program.cells

    return measure


def _jobs(cases: Sequence[Case]) -> Iterator[Job]:
    """Those that can best be spared come last, in case the time runs out."""

    def labels(case: Case, method: str) -> Row:
        return case.labels | {"method": method, "order": cases.index(case)}

    def in_jax(case: Case, method: str, fit: Callable[..., Answer] = _fit_map) -> Job:
        return Job(labels(case, method), partial(_compile, case, method, fit), "CPU" in method)

    def in_torch(case: Case, method: str, kiss: bool) -> Job:
        prepare = partial(compile_gpytorch, case, kiss)
        return Job(labels(case, method), prepare, on_host=True, turn_seconds=15.0)

    for case in cases:
        yield in_jax(case, REFERENCE)
        yield in_jax(case, DEFAULT)
        yield in_jax(case, "fit_map, float64")
    for case in cases:
        is_small = case.rows <= _DENSE_ROWS
        if is_small:
            yield in_jax(case, "dense GP, float64", fit_densely)
        if case.likelihood == "gaussian" and case.count == 1:
            if is_small:
                yield in_torch(case, "GPyTorch exact, float64", kiss=False)
            yield in_torch(case, "GPyTorch KISS-GP, float64", kiss=True)
    for case in cases:
        yield in_jax(case, "fit_map, CPU, float32")


def _add_ratios(case: Case, rows: Sequence[Row]) -> None:
    """To earlier rows too, since the reference is timed before the default is."""
    default = case.find(rows, DEFAULT)
    for row in rows:
        if "s" in default and "s" in row and case.labels.items() <= row.items():
            row["over float32"] = row["s"] / default["s"]


def gpu_fits(quick: bool) -> Iterator[Row]:
    """A Matérn 5/2 fit with its hyperparameters, and then its mean at 100 points."""
    require_accelerator(quick)
    if quick:
        cases = [Case("gaussian", 1, 1100, 96), Case("poisson", 3, 100, 48)]
    else:
        cases = []
        for likelihood in ("gaussian", "poisson"):
            cases += [Case(likelihood, 1, n, 256) for n in (10**4, 10**5, 10**6, 10**7)]
            cases.append(Case(likelihood, 10**4, 200, 48))
    rows: list[Row] = []
    for row in run(list(_jobs(cases)), _SECONDS):
        rows.append({name: cell for name, cell in row.items() if name != "answer"})
        _add_ratios(cases[row["order"]], rows)
        yield rows[-1]
