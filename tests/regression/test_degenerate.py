"""Fits that would mislead, and the data that look like them but are sound."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

import hsgp_jax as hs
from hsgp_jax.inference._compile import _blas_threads, _set_blas_threads, serial_blas


@pytest.fixture
def x(rng):
    return rng.uniform(0, 10, 300)


def test_overdispersion_is_named(x, rng):
    y = rng.poisson(30 * np.exp(np.sin(x)) * rng.gamma(3, 1 / 3, len(x)))
    with pytest.warns(UserWarning, match='become noise.*"negative_binomial"'):
        hs.fit(hs.Matern52(), x, y, "poisson")
    assert hs.fit(hs.Matern52(), x, y, "negative_binomial").params["rho"] > 0.5
    with pytest.warns(UserWarning, match='become noise.*"beta_binomial"'):
        hs.fit(hs.Matern52(), x, rng.binomial(80, rng.beta(2, 2, len(x))), "binomial", trials=80)


def test_overdispersion_is_named_where_no_term_can_take_it_up(rng):
    x = np.repeat(np.arange(11.0), 20)
    mean = np.exp(2 + np.sin(x))
    with pytest.warns(UserWarning, match='times the variance.*"negative_binomial"'):
        hs.fit(hs.Matern52(), x, rng.poisson(mean * rng.gamma(2, 0.5, len(x))), "poisson")
    assert "WARNING" not in hs.fit(hs.Matern52(), x, rng.poisson(mean), "poisson").summary()


def test_noise_that_is_fixed_too_low_is_named(x, rng):
    y = np.sin(x) + rng.normal(size=len(x))
    with pytest.warns(UserWarning, match="become noise.*se= are probably too small"):
        hs.fit(hs.Matern52(), x, y, se=0.01, priors={"sigma": 0})


def test_repeated_rows_are_named_unless_there_is_no_noise(rng):
    x, rows = rng.uniform(size=(150, 2)), np.r_[:150, :15]
    f = np.sin(4 * x[:, 0]) + x[:, 1]
    with pytest.warns(UserWarning, match=r"15 fitted rows, such as \[150, .*it is 0\.[23]"):
        hs.fit(hs.Matern52(rho=[1, 1]), x[rows], (f + 0.3 * rng.normal(size=150))[rows])
    assert hs.fit(hs.Matern32(), x[rows, 0], np.sin(4 * x[rows, 0])).params["sigma"] < 1e-3


@pytest.mark.slow
def test_ties_are_named_under_heavy_tails(x, rng):
    y = np.sin(x) + 0.2 * rng.normal(size=len(x))
    with pytest.warns(UserWarning, match="have ties"):
        hs.fit(hs.Matern52(), x, y.round(), "student_t")
    assert 0.15 < hs.fit(hs.Matern52(), x, y.round(1), "student_t").params["sigma"] < 0.25


def test_weights_that_are_shares(x, rng):
    y = np.sin(x) + 0.2 * rng.normal(size=len(x))
    with pytest.warns(UserWarning, match="weights add up to 1,"):
        hs.fit(hs.Matern52(), x, y, weights=np.full(len(x), 1 / len(x)))


def test_densities_are_not_compared_with_probabilities(x, rng):
    y = rng.poisson(np.exp(np.sin(x)))
    fits = {name: hs.fit(hs.Matern52(), x, y, name) for name in ("poisson", "gaussian")}
    with pytest.raises(ValueError, match="'poisson' gives each count a probability"):
        hs.compare(fits)


def test_offsets(x, rng):
    exposure = rng.uniform(1000, 9000, len(x))
    data = {"x": x, "e": np.log(exposure), "raw": exposure, "y": rng.poisson(0.02 * exposure)}
    fit = hs.regress("y ~ x + offset(e)", data, "poisson")
    with pytest.raises(ValueError, match="count twice"):
        fit.predict(data, "mean", offset=data["e"])
    with pytest.raises(ValueError, match="count twice"):
        hs.regress("y ~ x + offset(e)", data, "poisson", offset="e")
    assert_allclose(fit.predict(data, offset=1.0).mean, fit.predict(data).mean + 1)
    with pytest.raises(ValueError, match="pass its log"):
        hs.regress("y ~ gp(x) + offset(raw)", data, "poisson")


@pytest.mark.parametrize("term", ["y", "gp(y)", "gp(x, by=y)", "offset(y)"])
def test_the_response_cannot_explain_itself(term, x):
    with pytest.raises(ValueError, match="'y' is the response"):
        hs.regress(f"y ~ gp(x) + {term}", {"x": x, "y": np.sin(x)})


def test_series_in_different_orders(x, rng):
    x, y = pd.Series(x), pd.Series(np.sin(x) + 0.1 * rng.normal(size=len(x)))
    with pytest.raises(ValueError, match="same index in different orders"):
        hs.regress("y ~ gp(x)", {"x": x.sort_values(), "y": y})
    with pytest.raises(ValueError, match="same index in different orders"):
        hs.fit(hs.Matern52(), x.sort_values(), y)
    # Indexes that have nothing to do with each other say nothing of the order.
    assert hs.fit(hs.Matern52(), x.set_axis(x.index + 1000), y).params["sigma"] < 0.15


def test_a_direct_fit_keeps_its_variance_to_the_edge(x, rng):
    fit = hs.fit(hs.Matern52(), x, np.sin(3 * x) + 0.1 * rng.normal(size=len(x)))
    assert fit.predict([19.8]).std > 0.9 * fit.params["alpha"]


@pytest.mark.slow
def test_a_prediction_of_counts_pickles(x, rng):
    prediction = hs.fit(hs.Matern52(), x, rng.poisson(5, len(x)), "poisson").predict(
        x[:3], "observation"
    )
    assert_allclose(pickle.loads(pickle.dumps(prediction)).interval(), prediction.interval())


def test_overlapping_fits_share_the_limit_on_threads():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def second():
        with serial_blas():
            entered.set()
            left.wait(30)
            return threads()

    entered, left, usual = Event(), Event(), _blas_threads()
    _set_blas_threads([2] * len(usual))
    with ThreadPoolExecutor(1) as pool:
        with serial_blas():
            job = pool.submit(second)
            entered.wait(30)
        left.set()
        during, after = job.result(), threads()
    _set_blas_threads(usual)
    assert (during, after) == ({1}, {2})
