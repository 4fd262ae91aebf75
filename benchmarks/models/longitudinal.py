"""Additive models as the number of subjects grows."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.diagnostics import effective_sample_size

import hsgp_jax as hs

from .._tools import Row, clock, data_file, isolated

FORMULAS = {
    "zs(id)": "y ~ gp(age) + zs(id)*gp(age) + zs(sex)*gp(age)",
    "by=id": "y ~ gp(age) + gp(age, by=id) + zs(sex)*gp(age)",
    "(1|id)": "y ~ gp(age) + (1|id) + zs(sex)*gp(age)",
}


def _fit(formula: str, subjects: int, exact: bool) -> tuple[float, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    who = np.repeat(np.arange(subjects), 100)
    age = rng.uniform(0, 10, 100 * subjects)
    weights = 0.3 * rng.normal(size=(3, subjects))[:, who]
    own = weights[0] + ("1|" not in formula) * (
        weights[1] * np.sin(age / 2) + weights[2] * np.cos(age / 2)
    )
    y = np.sin(1.5 * age) + (who % 2 - 0.5) * np.cos(age) + own + 0.5 * rng.normal(size=len(age))
    data = {"id": who, "sex": np.array(["f", "m"])[who % 2], "age": age, "y": y}
    fit, seconds = clock(hs.regress, formula, data, exact=exact)
    assert fit.converged and abs(fit.params["sigma"] - 0.5) < 0.05
    prediction = fit.predict({name: column[:200] for name, column in data.items()})
    return seconds, prediction.mean, prediction.std


def longitudinal(quick: bool) -> Iterator[Row]:
    """First calls, compilation included, with 100 rows a subject."""
    for name, formula in list(FORMULAS.items())[2 if quick else 0 :]:
        for subjects in (8,) if quick else (250, 1000):
            (seconds, _, _), peak = isolated(_fit, formula, subjects, False)
            yield {
                "term": name,
                "subjects": subjects,
                "rows": 100 * subjects,
                "first s": seconds,
                "peak GB": peak,
            }


def exact(quick: bool) -> Iterator[Row]:
    subjects = 4 if quick else 20
    (ours, mean, _), (dense, truth, sd) = (
        isolated(_fit, FORMULAS["zs(id)"], subjects, e)[0] for e in (False, True)
    )
    distance = float(np.max(np.abs(mean - truth) / sd))
    assert distance < 0.5
    yield {
        "rows": 100 * subjects,
        "first s": ours,
        "exact s": dense,
        "ratio": dense / ours,
        "largest difference / sd": distance,
    }


def _tutorial(path: Path) -> tuple[float, float]:
    formula = "y ~ gp(age) + zs(id)*gp(age) + zs(sex)*gp(age) + gp_vm(diseaseAge) + zs(group)"
    options = {
        "kernel": "se",
        "prior_set": "lgpr",
        "priors": {"steepness": dist.LogNormal(-0.7, 0.3)},
    }
    with warnings.catch_warnings(action="error", category=UserWarning):
        fit, seconds = clock(hs.regress, formula, pd.read_csv(path), method="nuts", **options)
    varying = [draws for draws in fit.draws.values() if draws.std() > 1e-9 * abs(draws.mean())]
    return seconds, min(float(effective_sample_size(np.log(draws))) for draws in varying)


# The relevances in lgpr's paper (Timonen et al. 2021): of these terms, and then of the noise.
_TERMS = "zs(id)*gp(age) + gp(age) + {}gp_vm(diseaseAge) + zs(sex)*gp(age) + zs(group)"
_RELEVANCES = {
    "P15085": [0.435, 0.013, 0.040, 0.008, 0.050, 0.453],
    "D6RAR4": [0.550, 0.039, 0.059, 0.011, 0.001, 0.339],
    "Q86SR1": [0.482, 0.005, 0.194, 0.017, 0.024, 0.278],
    "P01009": [0.149, 0.010, 0.272, 0.001, 0.243, 0.325],
}


def proteins(quick: bool) -> Iterator[Row]:
    """The default method's relevances, over those that lgpr's paper found by NUTS."""
    if quick or not (path := data_file("proteins.csv")):
        return
    for protein, published in _RELEVANCES.items():
        formula = f"{protein} ~ " + _TERMS.format("het(id)*" if protein == "P01009" else "")
        fit, seconds = clock(hs.regress, formula, pd.read_csv(path), kernel="se", prior_set="lgpr")
        ratios = np.divide(list(fit.relevances().values()), published).tolist()
        names = "id × age", "age", "disease", "sex × age", "group", "noise"
        yield {"protein": protein, **dict(zip(names, ratios, strict=True)), "s": seconds}


def tutorial(quick: bool) -> Iterator[Row]:
    """lgpr's tutorial model by NUTS with its defaults, which must give no warning."""
    if not quick and (path := data_file("longitudinal.csv")):
        (seconds, least), peak = isolated(_tutorial, path)
        yield {"first s": seconds, "least ESS": least, "peak GB": peak}
