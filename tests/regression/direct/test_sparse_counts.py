"""Runs of zeros, where Laplace's Gaussian has far too much upper tail."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hsgp_jax as hs
from hsgp_jax.regression.direct import _skewed

X = np.arange(120.0)
RATE = 40 * np.exp(-(((X - 30) / 7) ** 2) / 2)
Y = np.random.default_rng(3).poisson(RATE)


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial", "binomial"])
def test_the_means_after_an_epidemic(likelihood):
    trials = 1000 if likelihood == "binomial" else None
    fit = hs.fit(hs.Matern52(), X, Y, likelihood, trials=trials)
    prediction = fit.predict(kind="observation")
    assert 0.017 / 2 < prediction.mean[119] < 0.017 * 2
    assert_allclose(prediction.mean.sum(), 701, rtol=0.015)
    assert_allclose(prediction.draws(0, 2000).sum(axis=1).mean(), 701, rtol=0.015)
    assert prediction.std[119] < 0.3
    assert prediction.interval(0.9)[1][119] == 0
    assert fit.plot().axes[0].get_ylim()[1] < 2 * Y.max()


@pytest.mark.slow
def test_the_posterior_is_that_of_nuts():
    fixed = {"alpha": 6.0, "rho": 35.0}
    at = X[::17]
    ours = hs.fit(hs.Matern52(), X, Y, "poisson", priors=fixed).predict(at)
    nuts = hs.fit(hs.Matern52(), X, Y, "poisson", hs.NUTS(2, 200, 750), priors=fixed).predict(at)
    assert np.max(np.abs(ours.mean - nuts.mean) / nuts.std) < 0.2
    assert_allclose(ours.std, nuts.std, rtol=0.15)
    assert np.max(np.abs(ours.interval()[1] - nuts.interval()[1]) / nuts.std) < 0.25


def test_a_model_too_large_to_sample_has_the_right_means(monkeypatch):
    monkeypatch.setattr(_skewed, "_MOST_COORDINATES", 0)
    with pytest.warns(hs.ApproximationWarning, match="latent intervals are too narrow"):
        means = hs.fit(hs.Matern52(), X, Y, "poisson").predict(kind="mean").mean
    assert_allclose(means.sum(), 701, rtol=0.015)
    assert means[119] < 0.1


def test_a_level_with_no_events():
    rng = np.random.default_rng(0)
    level = np.arange(300) % 3
    y = rng.poisson(np.array([3.0, 1.0, 0.0])[level])
    fit = hs.regress("y ~ g", {"g": level.astype(str), "y": y}, "poisson")
    assert_allclose(fit.predict(kind="mean").mean.sum(), y.sum(), rtol=0.02)
