"""Every output of every solver against a dense Gaussian process, on random designs.

The data are drawn from the model. The dense process is mixed over the fit's own hyperparameters, so
this judges the solvers; `coverage` judges the integration over the hyperparameters.
"""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import numpyro.distributions as dist
from scipy.special import logsumexp, ndtr

import hsgp_jax as hs
from hsgp_jax.inference._posterior import Hyperdraws
from hsgp_jax.regression import _core
from hsgp_jax.regression.direct import _search
from hsgp_jax.regression.iterative import _basis
from hsgp_jax.regression.iterative import _fit as iterative
from references.dense_posterior import DensePosterior
from references.kernels import COEFFICIENT_SD, CORRELATIONS, Term
from references.likelihoods import Table, draw_parameters, draw_responses
from references.student_t_gibbs import StudentTPosterior

from .._tools import Row

SOLVERS = ("rows", "knots", "blocked", "series", "iterative")
OTHER_LIKELIHOODS = ("student_t", "gamma", "beta", "beta_binomial", "tweedie")
# The most that a quiet fit may be off: a mean in posterior sds, and an sd as a share.
MEAN_LIMIT = 0.25
SD_LIMIT = 0.1
_NEW = 50
_DRAWS = 300
_STEP = 0.25
_X = Term("gp(x)", ("x",))
_Z = Term("gp(z)", ("z",))
_PLANE = Term("gp(x,z)", ("x", "z"))
_LINE = Term("v", column="v")
_EFFECT = Term("(1|g)", (), "same")
_SHARED = [[_X], [_X, _Z], [_X, _LINE, _EFFECT], [_PLANE]]
_BY_LEVEL = [Term("gp(x,by=g)", ("x",), "same")], [Term("zs(g)*gp(x)", ("x",), "zero-sum"), _LINE]


class Design(NamedTuple):
    seed: int
    solver: str
    likelihood: str
    kernel: str
    terms: list[Term]
    data: Table
    truth: dict[str, Any]
    fitted: bool  # whether the hyperparameters are, or else are fixed at the truth


def _inputs(n: int, rng: np.random.Generator) -> np.ndarray:
    x = rng.uniform(0, 10, n)
    gapped = np.where(x > 5, x + 4, x) / 1.4
    return [x, rng.permutation(np.linspace(0, 10, n)), gapped, np.round(4 * x) / 4][rng.integers(4)]


def _prior(design: Design, params: dict, a: Table, b: Table, slope: int = 0) -> np.ndarray:
    return sum(term.covariance(design.kernel, params, a, b, slope) for term in design.terms)


def design(seed: int, large: bool = False, other: bool = False) -> Design:
    """Seeds take the solvers in turn, and draw all else.

    A `large` design has thousands of rows, where knots are dear. Its fit chooses the solver, and
    its hyperparameters are fixed, since each set of them costs the dense process seconds.
    With `other`, seeds take the `OTHER_LIKELIHOODS` in turn too.
    """
    rng = np.random.default_rng(seed)
    solver = SOLVERS[seed % len(SOLVERS)]
    n = int(rng.integers(30, 200) if solver == "rows" else rng.integers(300, 550))
    n = int(rng.integers(2100, 3600)) if large else n
    likelihood = rng.choice(3 * ["gaussian"] + ["poisson", "negative_binomial", "binomial"])
    if other:
        likelihood = OTHER_LIKELIHOODS[seed // len(SOLVERS) % len(OTHER_LIKELIHOODS)]
    terms = [_X, *_BY_LEVEL[rng.integers(2)]] if solver == "blocked" else _SHARED[rng.integers(4)]
    terms = [*_BY_LEVEL[0], _X] if solver == "series" and _PLANE in terms else terms
    terms = [Term("intercept", column="one"), *terms]
    v = rng.normal(size=n)
    g = rng.permutation(n) % int(rng.integers(8, 16))
    data = {"x": _inputs(n, rng), "z": _inputs(n, rng), "v": v, "g": g, "levels": np.unique(g)}
    data |= {"one": np.ones(n), "offset": rng.normal(size=n) * rng.choice([0, 0.5])}
    data |= {"w": np.ones(n), "trials": np.full(n, rng.choice([1, 12]))}
    data["trials"] = data["trials"] + 4 * (likelihood == "beta_binomial")
    truth: dict[str, Any] = draw_parameters(likelihood, rng)
    for term in terms:
        if not term.column:
            truth[f"{term.label}.alpha"] = rng.uniform(0.4, 1.0)
        if term.inputs:
            truth[f"{term.label}.rho"] = np.squeeze(10 ** rng.uniform(-0.2, 0.7, len(term.inputs)))
    kernel = rng.choice([name for name in CORRELATIONS if (name, solver) != ("se", "series")])
    drawn = Design(seed, solver, likelihood, kernel, terms, data, truth, False)
    smooth = drawn._replace(terms=[term for term in terms if not term.column])
    values, vectors = np.linalg.eigh(_prior(smooth, truth, data, data))
    eta = vectors @ (np.sqrt(np.abs(values)) * rng.normal(size=n)) + 0.3 * v * (_LINE in terms)
    eta += data["offset"] + rng.uniform(0, 3) * (
        likelihood not in ("binomial", "beta", "beta_binomial")
    )
    if likelihood == "gaussian":
        data["w"] = rng.gamma(4, 1 / 4, n) if rng.random() < 0.3 else data["w"]
        data["w"] /= data["w"].mean()
    data["y"] = draw_responses(likelihood, eta, data, truth, rng)
    if likelihood != "gaussian" and rng.random() < 0.3:
        data["w"] = rng.uniform(0.3, 1, n)
    fitted = rng.random() < 0.5 and likelihood != "student_t"
    return drawn._replace(solver="chosen") if large else drawn._replace(fitted=fitted)


def _fit(design: Design) -> hs.FormulaFit:
    labels = [term.label for term in design.terms[1:]]
    priors = {t.label: dist.Normal(0.0, COEFFICIENT_SD) for t in design.terms if t.column}
    forced: dict[str, Any] = {
        "knots": (no_series := {_core: {"series_term": lambda *_: None}}),
        "blocked": {
            **no_series,
            _search: {"block_of": lambda structure: structure.parts[-1 - ("zs" in labels[1])].path},
        },
        "series": {
            _core: {
                "series_term": lambda search, *_: 0 if search.structure.series is None else None
            }
        },
        "iterative": {
            # Half of the designs split whichever terms would gain by it.
            _basis: {"_SPLIT_SIZE": design.seed % 2 * _basis._SPLIT_SIZE},
            iterative: {"MOST_KNOTS": 0, "evidently_large": lambda setup, data: 0},
        },
    }
    table = {name: v for name, v in design.data.items() if name != "levels"}
    with ExitStack() as stack:
        for module, values in forced.get(design.solver, {}).items():
            stack.enter_context(mock.patch.multiple(module, **values))
        return hs.regress(
            "y ~ offset(offset) + " + " + ".join(labels),
            table,
            design.likelihood,
            kernel=design.kernel,
            priors=priors | ({} if design.fitted else design.truth),
            trials="trials" if design.likelihood in ("binomial", "beta_binomial") else None,
            weights=None if np.all(table["w"] == 1) else "w",
        )


def _mixture(fit: hs.FormulaFit) -> tuple[list[dict], np.ndarray]:
    """The hyperparameters of the fit's components, and their probabilities."""
    posterior = fit._posterior
    sets = list(Hyperdraws(posterior.hyper, np.arange(len(posterior.probabilities))).distinct())
    return [p for p, _ in sets], np.array([posterior.probabilities[i].sum() for _, i in sets])


def _drifts(design: Design, fit: hs.FormulaFit, new: Table) -> Iterator[dict[str, np.ndarray]]:
    """Each mean's slope along a root of the hyperparameters' covariance, by central differences.

    The iterative solver has one component, and carries their uncertainty to this first order.
    """
    names = list(design.truth)
    logs = np.column_stack([np.log(fit.draws[name][0]) for name in names])
    center = np.hstack([np.log(fit.params[name]) for name in names])
    ends = np.cumsum([np.size(design.truth[name]) for name in names])[:-1]
    for move in _STEP * np.linalg.cholesky(np.cov(logs.T)).T:
        sides = [map(np.squeeze, np.split(np.exp(center + m), ends)) for m in (move, -move)]
        up, down = (_exact(design, dict(zip(names, v, strict=True)), new)[1] for v in sides)
        yield {name: (up[name][0] - down[name][0]) / (2 * _STEP) for name in up}


def _exact(
    design: Design, params: dict, new: Table
) -> tuple[DensePosterior | StudentTPosterior, dict[str, Any]]:
    """The dense posterior, and the mean and the covariance of each output at the `new` rows."""
    data = design.data
    kernel = design.kernel
    priors = {term.label: term.covariance(kernel, params, data, data) for term in design.terms}
    whole = sum(priors.values())
    if design.likelihood == "student_t":
        dense = StudentTPosterior(whole, data, params)
    else:
        dense = DensePosterior(whole, design.likelihood, data, params)
    out = {"predict": dense.moments(*(_prior(design, params, new, b) for b in (data, new)))}
    if kernel != "matern12":
        cross = _prior(design, params, new, data, 1)
        prior = _prior(design, params, new, new, 2)
        out["derivative"] = dense.moments(cross, prior)
    shares = data["w"] / data["w"].sum()
    for term in design.terms[1:]:
        cross, prior = (term.covariance(kernel, params, new, b) for b in (data, new))
        level = shares @ priors[term.label]
        with_level = cross @ shares
        out[f"component {term.label}"] = dense.moments(cross, prior)
        prior = prior - with_level - with_level[:, None] + level @ shares
        out[f"centered {term.label}"] = dense.moments(cross - level, prior)
    level = shares @ whole
    ones = np.ones(len(new["x"]))
    out["centered intercept"] = dense.moments(
        np.outer(ones, level), np.diag(ones * (level @ shares))
    )
    return dense, out


def _quantile(shares: np.ndarray, means: np.ndarray, sds: np.ndarray, q: float) -> np.ndarray:
    low = (means - 6 * sds).min(axis=0)
    high = (means + 6 * sds).max(axis=0)
    for _ in range(40):
        below = shares @ ndtr(((middle := (low + high) / 2) - means) / sds) < q
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    return low


def _errors(design: Design, fit: hs.FormulaFit) -> dict[str, float]:
    """Output → its largest error over what is allowed, which includes any Monte Carlo error."""
    rng = np.random.default_rng(0)
    data = design.data
    solved = "iterative solver" in fit.summary()
    rows = rng.integers(len(data["y"]), size=2 * _NEW)
    new = {name: v if name == "levels" else v[rows] for name, v in data.items()}
    # Half are fitted rows, and the rest lie near or between them.
    for name in "xz":
        moved = new[name][_NEW:] + rng.normal(size=_NEW) * 10 ** rng.uniform(-3, -0.5, _NEW)
        new[name][_NEW:] = np.clip(moved, data[name].min(), data[name].max())
    table = {name: new[name] for name in ("x", "z", "v", "g")} | {"offset": np.zeros(len(rows))}
    ours = {"predict": fit.predict(table)}
    ours |= {} if design.kernel == "matern12" else {"derivative": fit.derivative(table, "x")}
    for kind, center in (("component", False), ("centered", True)):
        ours |= {f"{kind} {k}": v for k, v in fit.components(table, center=center).items()}
    sets, shares = _mixture(fit)
    denses, outputs = zip(*(_exact(design, params, new) for params in sets), strict=True)
    drifts = list(_drifts(design, fit, new)) if solved and design.fitted else []
    # Three standard errors of an sd: from the solver's draws, or from correlated chains.
    of_chains = 0.025 * (fit._posterior.covariances is None)
    noise = 3 * ((2 * fit._predictor.draws) ** -0.5 if solved else of_chains)
    errors: dict[str, float] = {}

    def note(name: str, error: np.ndarray, limit: float) -> None:
        largest = float(np.nan_to_num(np.max(np.abs(error)), nan=np.inf))
        errors[name] = max(errors.get(name, 0), largest / limit)

    for name in outputs[0]:
        added = sum(drift[name] ** 2 for drift in drifts)
        means = np.array([output[name][0] for output in outputs])
        sds = np.sqrt([np.diag(output[name][1]) + added for output in outputs])
        mean = shares @ means
        kind = name.split()[0]
        sd = np.sqrt(shares @ (sds**2 + (means - mean) ** 2))
        note(f"{kind} mean", (ours[name].mean - mean) / sd, MEAN_LIMIT)
        note(f"{kind} sd", ours[name].std / sd - 1, SD_LIMIT + noise)
        if name == "predict":
            ends = [_quantile(shares, means, sds, q) for q in (0.05, 0.95)]
            limit = MEAN_LIMIT + 1.645 * (SD_LIMIT + noise)
            note("interval", (np.array(ours[name].interval(0.9)) - ends) / sd, limit)
            draws = ours[name].draws(0, count := _DRAWS // (1 + 2 * solved))
            note("draws", (draws.mean(axis=0) - mean) / sd, MEAN_LIMIT + 3.5 * count**-0.5)
            note("draws", draws.std(axis=0) / sd - 1, SD_LIMIT + 3.5 * (2 * count) ** -0.5)
    at_mode = _exact(design, fit.params, new)[0] if design.fitted else denses[0]
    if at_mode.log_marginal_likelihood is not None:
        nats = max(len(data["y"]) / 1000, 1) + 3 * getattr(fit._predictor, "error", 0)
        # A fit leaves Laplace's method for expectation propagation where the two differ most.
        either = [at_mode.log_marginal_likelihood, at_mode.propagated_log_marginal_likelihood]
        miss = np.abs(fit.log_marginal_likelihood - np.array(either)).min()
        note("marginal likelihood", miss, nats)
    if not solved:
        logs = np.log(shares)[:, None] - [dense.weighted_held_out for dense in denses]
        pointwise = logsumexp(logs + [dense.held_out for dense in denses], 0) - logsumexp(logs, 0)
        loo = fit.loo()
        note("loo", np.array(loo.elpd - data["w"] @ pointwise), MEAN_LIMIT * max(loo.se, 1))
    return errors


def judge(
    seed: int, large: bool = False, other: bool = False
) -> tuple[dict[str, float], list[str]]:
    """The errors of one design's fit, and its warnings."""
    drawn = design(seed, large, other)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        fit = _fit(drawn)
        used = {"rows": "direct", "knots": "direct"}.get(drawn.solver, drawn.solver)
        assert large or f"{used} solver" in fit.summary(), f"seed {seed} did not take its solver"
        return _errors(drawn, fit), [str(warning.message) for warning in caught]


def differential(quick: bool) -> Iterator[Row]:
    """460 designs, from the seed `HSGP_JAX_SEED` on. An error of 1 is a miss."""
    first = int(os.environ.get("HSGP_JAX_SEED", 0))
    small, large, other = (
        range(first, first + n) for n in ((5, 1, 1) if quick else (300, 60, 100))
    )
    groups = {
        solver: [s for s in small if SOLVERS[s % len(SOLVERS)] == solver] for solver in SOLVERS
    }
    for solver, seeds in (groups | {"chosen": list(large), "each": list(other)}).items():
        mine = {seed: judge(seed, solver == "chosen", solver == "each") for seed in seeds}
        quiet = [
            (e, name, seed) for seed, r in mine.items() if not r[1] for name, e in r[0].items()
        ]
        error, name, seed = max(quiet, default=(0.0, "", 0))
        yield {
            "solver": solver,
            "designs": len(mine),
            "warned": sum(bool(caught) for _, caught in mine.values()),
            "silent misses": len({seed for error, _, seed in quiet if error > 1}),
            "largest error": error,
            "in": f"{name}, seed {seed}",
        }
