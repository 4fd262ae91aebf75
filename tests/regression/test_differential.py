"""A slice of the differential benchmark, and the cases that it was built for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cho_factor, cho_solve

import hsgp_jax as hs
from benchmarks.models import differential


@pytest.mark.parametrize(
    "seed", [0, 1, 2, 3, 5, 6, 7, 8, 10, 11, 12, 13, 21, 23, 53, 63, 29, 44, 30213]
)
def test_every_output_is_the_dense_one(seed):
    errors, warnings = differential.judge(seed)
    assert not warnings and len(errors) >= 8
    assert {name: error for name, error in errors.items() if not error <= 1} == {}


def test_the_net_catches_a_wrong_sd(monkeypatch):
    std = hs.Prediction.std.func
    monkeypatch.setattr(hs.Prediction, "std", property(lambda self: 1.15 * std(self)))
    assert differential.judge(5)[0]["predict sd"] > 1


def test_a_long_walk(rng):
    x = np.arange(3200.0)
    y = np.cumsum(rng.normal(size=len(x))) + 0.3 * rng.normal(size=len(x))
    fit, at = hs.fit(hs.Matern12(), x, y), np.r_[x[::16], x[:-1:16] + 0.5]
    assert "series solver" in fit.summary()
    alpha, rho, sigma = (fit.params[name] for name in ("alpha", "rho", "sigma"))
    prior, cross = (alpha**2 * np.exp(-np.abs(a[:, None] - x) / rho) + 1e6 for a in (x, at))
    gain = cho_solve(cho_factor(prior + sigma**2 * np.eye(len(x))), cross.T)
    sd, ours = np.sqrt(alpha**2 + 1e6 - np.sum(cross.T * gain, axis=0)), fit.predict(at)
    assert np.abs((ours.mean - y @ gain) / sd).max() < 0.1
    assert_allclose(np.mean((ours.std / sd).reshape(2, -1), axis=1), 1, atol=0.04)


def test_leaving_separated_rows_out_agrees_with_refitting(rng):
    x, priors = np.sort(rng.uniform(-3, 3, 120)), {"alpha": 15.0, "rho": 3.0}
    y = 1.0 * (x > 0)
    loo = hs.fit(hs.Matern52(), x, y, "binomial", priors=priors).loo()
    near = np.argsort(np.abs(x))[[0, 1, 2, 3, 6, 30]]
    for row in near:
        others = np.where(np.arange(len(x)) == row, np.nan, y)
        p = hs.fit(hs.Matern52(), x, others, "binomial", priors=priors).predict(x[[row]], "mean")
        assert np.exp(loo.pointwise[row]) == pytest.approx(abs(p.mean[0] - 1 + y[row]), abs=0.05)
    assert loo.elpd > -5
