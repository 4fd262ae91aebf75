"""Quantiles by Newton's method and by quadrature, against brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, ndtri

from hsgp_jax.likelihoods._family import family_named
from hsgp_jax.regression.predictive._quantiles import Observations, normal_quantile, strata

FAMILIES = {
    "poisson": ({}, lambda eta, n: stats.poisson(np.exp(eta))),
    "negative_binomial": (
        {"phi": 6.0},
        lambda eta, n, phi: stats.nbinom(phi, phi / (phi + np.exp(eta))),
    ),
    "binomial": ({}, lambda eta, n: stats.binom(n, expit(eta))),
    "beta_binomial": (
        {"gamma": 0.1},
        lambda eta, n, gamma: stats.betabinom(
            n, *((1 / gamma - 1) * expit(s * eta) for s in (1, -1))
        ),
    ),
}


@pytest.mark.parametrize("q", [0.001, 0.05, 0.5, 0.9])
def test_a_mixture_of_normals(rng, q):
    weights, sds = rng.dirichlet(np.ones(5)), 10 ** rng.uniform(-2, 1, (5, 500))
    means = 1e3 + rng.normal(size=sds.shape) * 10 ** rng.uniform(-2, 2, 500)
    found = normal_quantile(weights, means, sds, q)
    assert_allclose(weights @ stats.norm.cdf(found, means, sds), q, atol=1e-4 * q)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("q", [0.025, 0.95])
def test_observations(rng, name, q):
    family, (params, peer), n = family_named(name), FAMILIES[name], 12 if "beta_" in name else 150
    weights, sd = np.array([0.2, 0.5, 0.3]), 10 ** rng.uniform(-2, 0.4, n)
    center = rng.uniform(-4, 9 if family._link == "log" else 4, n)
    means, sds = center + 0.3 * sd * rng.normal(size=(3, n)), sd * rng.uniform(0.8, 1.2, (3, n))
    trials = rng.integers(1, 60, n) * 1.0 if family._takes("trials") else None
    hyper = {key: value * np.array([0.8, 1.0, 1.3]) for key, value in params.items()}
    y = Observations.of(family, weights, means, sds, hyper, trials).quantile(q)

    def below(y):
        scores = ndtri(strata(100 if "beta_" in name else 1000))[:, None]
        parts = (
            peer(means[k] + sds[k] * scores, trials, *(v[k] for v in hyper.values()))
            for k in range(3)
        )
        return weights @ [part.cdf(y).mean(axis=0) for part in parts]

    assert np.all(below(y) > q - 0.003) and np.all(below(y - family._discrete) < q + 0.003)
