"""The moments of long reference chains, which would take most of a test's time to recompute.

To write them again after their data or their model has changed, run from the project's root:

    PYTHONPATH=. python tests/long_chains.py
"""

import json
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import softmax

import hsgp_jax as hs
from benchmarks.models import warps
from hsgp_jax import epi

PATH = Path(__file__).with_name("fixtures") / "long_chains.json"

RARE_TIMES = np.linspace(-20, 20, 14)
RARE_COUNTS = np.array([0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 2, 1, 0, 1])
OUTBREAK_OPTIONS = {
    "max_delay": 2,
    "as_of": 29,
    "counts": "increments",
    "likelihood": "poisson",
    "priors": {"growth.alpha": 0.7},
    "preset": "epinowcast",
}


def outbreak():
    """Reports of an outbreak that has died out by its tenth day of thirty."""
    day, delay = (a.ravel() for a in np.indices((30, 3)))
    means = 12 * np.exp(-(((day - 4) / 3) ** 2) / 2) / (1 + delay)
    counts = np.random.default_rng(0).poisson(means)
    return {"reference_date": day, "report_date": day + delay, "confirm": counts}


def masked_term():
    """Each output's means and sds, by a dense Metropolis chain over all the hyperparameters."""
    study = warps.study(3)
    return study.data["y"], warps.exact(study, 10_000)


def rare_counts():
    """The prior's own draws, weighed by the likelihood, which so few counts allow."""
    rng = np.random.default_rng(0)
    curves = []
    for steepness in rng.lognormal(-1.0, 0.75, 2000):
        x = np.tanh(steepness * RARE_TIMES / 2)
        z = 3**0.5 * np.abs(x[:, None] - x)
        unit = rng.multivariate_normal(0 * x, (1 + z) * np.exp(-z), 1000)
        curves.append(unit * np.abs(2 * rng.normal(size=(1000, 1))))
    curves = np.concatenate(curves)
    weights = softmax(curves @ RARE_COUNTS - np.exp(curves).sum(axis=1))
    mean = weights @ curves
    return RARE_COUNTS, {"mean": mean, "sd": np.sqrt(weights @ (curves - mean) ** 2)}


def after_an_outbreak():
    """Each date's expected count, by NUTS."""
    data = outbreak()
    fit = epi.nowcast(data, method=hs.NUTS(4, 500, 2000), **OUTBREAK_OPTIONS)
    return data["confirm"], {"mean": fit.expected()["mean"]}


def _record(chain):
    return json.loads(PATH.read_text(encoding="utf-8"))[chain.__name__]


def masked_study():
    """With the chain's own responses: new ones come from eigenvectors, which vary with LAPACK."""
    study = warps.study(3)
    return study._replace(data=study.data | {"y": np.array(_record(masked_term)["y"])})


def stored(chain, y):
    """The moments that the function `chain` found, which must have been for these responses."""
    record = _record(chain)
    assert_allclose(y, record["y"], atol=1e-5, err_msg=f"Other data than the chain's. {__doc__}")
    return {name: np.array(values) for name, values in record["moments"].items()}


def _rounded(values):
    return np.vectorize(lambda value: float(f"{value:.7g}"))(values).tolist()


if __name__ == "__main__":
    records = {}
    for chain in (masked_term, rare_counts, after_an_outbreak):
        y, moments = chain()
        moments = {name: _rounded(values) for name, values in moments.items()}
        records[chain.__name__] = {"y": _rounded(y), "moments": moments}
    PATH.write_text(json.dumps(records) + "\n", encoding="utf-8")
