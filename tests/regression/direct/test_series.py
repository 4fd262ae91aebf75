"""The series solver against the exact GP, and the jobs that take it unasked."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import hsgp_jax as hs
from hsgp_jax.regression import _core
from hsgp_jax.regression.integration import _survey


def table(n, seed):
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 20, n).round(1)
    z = rng.normal(size=n)
    g = rng.integers(0, 3, n)
    f = np.sin(t + g) * (1 + z / 3) + np.sin(2 * np.pi * t / 3)
    return {
        "t": t,
        "z": z,
        "g": g,
        "y": f + 0.3 * rng.standard_t(5, n),
        "s": np.where(g, t, np.nan),
    }


def in_series(*args, **options):
    """`regress`, with its first term as a series however small that is."""

    def first_term_once(search, *_):
        return 0 if search.structure.series is None else None

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_core, "series_term", first_term_once)
        fit = hs.regress(*args, **options)
    assert "series solver" in fit.summary()
    return fit


@pytest.mark.quick_cases("gp(s) + zs(g)-*")
@pytest.mark.parametrize(
    "terms, likelihood, wrt",
    [
        ("gp(t, by=g) + gp(t, period=3) + z", "gaussian", "t"),
        ("0 + t*gp(t, kernel=matern52)", "student_t", "t"),
        ("z*gp(t) + gp(t, kernel=se)", "gaussian", "z"),
        ("gp(s) + zs(g)", "gaussian", "s"),
    ],
)
def test_it_is_the_exact_gp(terms, likelihood, wrt, tmp_path, monkeypatch):
    # A series takes no tables, so both fits are to integrate by the same design.
    monkeypatch.setattr(_survey, "_LOOSE", np.inf)
    data = table(200, 0)
    new = table(40, 1)
    new |= {"t": new["t"] * 1.2 + 0.03, "g": new["g"] + ("by" in terms)}
    ours = in_series(f"y ~ {terms}", data, likelihood)
    exact = hs.regress(f"y ~ {terms}", data, likelihood, exact=True)

    assert_allclose(ours.log_marginal_likelihood, exact.log_marginal_likelihood, atol=0.1)
    assert_allclose(ours.loo().pointwise, exact.loo().pointwise, atol=0.03)
    for method in (lambda fit: fit.predict(new), lambda fit: fit.derivative(new, wrt)):
        found = method(ours)
        truth = method(exact)
        assert np.all(np.abs(found.mean - truth.mean) <= 0.05 * truth.std + 1e-9)
        assert_allclose(found.std, truth.std, rtol=0.05, atol=1e-9)
        assert_allclose(found.draws(0, 2000).std(axis=0), found.std, rtol=0.1, atol=1e-9)
    assert_allclose(ours.relevances()["noise"], exact.relevances()["noise"], rtol=0.03)
    assert ours.prior_predictive(new, n=3).shape == (3, 40)

    ours.save(tmp_path / "fit")
    for copy in (hs.load(tmp_path / "fit"), pickle.loads(pickle.dumps(ours))):
        assert_allclose(copy.predict(new).interval(), ours.predict(new).interval(), rtol=1e-9)


def test_a_trend_and_a_season_take_it_unasked(rng):
    t = np.arange(5000) / 24
    f = lfilter([0.08], [1, -1.6, 0.64], rng.normal(size=len(t))) + np.sin(2 * np.pi * t)
    data = {"t": t, "y": f + 0.1 * rng.normal(size=len(t))}
    fit = hs.regress("y ~ gp(t) + gp(t, period=1)", data)
    assert "series solver" in fit.summary()

    prediction = fit.predict()
    lower, upper = prediction.interval(0.9)
    assert 0.87 < np.mean((lower < f) & (f < upper)) < 0.93
    layer = fit.model(data) + fit.params["intercept"]
    assert np.max(np.abs(layer - prediction.mean) / prediction.std) < 0.25

    # Far ahead, only the season is left.
    ahead = fit.predict({"t": 220 + t[:24]})
    assert_allclose(ahead.mean, np.sin(2 * np.pi * t[:24]), atol=0.15)
    assert_allclose(ahead.std, fit.params["gp(t).alpha"], rtol=0.05)


def test_a_file_keeps_what_the_series_took_from_other_terms(rng, tmp_path):
    t, z = rng.uniform(0, 10, (2, 600))
    data = {"t": t, "z": z, "y": np.sin(z) + rng.normal(size=600)}
    priors = {"alpha": 1.0, "gp(t).rho": 0.05, "gp(z).rho": 2.0, "sigma": 1e-3}
    in_series("y ~ gp(t) + gp(z)", data, priors=priors).save(tmp_path / "fit")
    # The series follows every row, so the sum is known there as well as the noise allows.
    assert_allclose(hs.load(tmp_path / "fit").predict(data).std, 1e-3, rtol=0.3)
