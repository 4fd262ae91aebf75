"""A slice of the differential benchmark, and the cases that it was built for."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cho_factor, cho_solve

import hsgp_jax as hs
from benchmarks.models import differential
from hsgp_jax.regression.iterative import _newton
from references.kernels import Term


@pytest.mark.quick_cases("0", "3", "5", "7", "8", "10", "12", "13")
@pytest.mark.parametrize(
    "seed", [0, 1, 2, 3, 5, 6, 7, 8, 10, 11, 12, 13, 21, 23, 53, 63, 29, 44, 30213, 70199]
)
def test_every_output_is_the_dense_one(seed):
    errors, caught = differential.judge(seed)
    assert not caught and len(errors) >= 8
    assert {name: error for name, error in errors.items() if not error <= 1} == {}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [30278, 50928, 51048, 51298])
def test_a_second_term_beside_a_series_with_little_noise(seed):
    errors, caught = differential.judge(seed)
    assert not caught and max(errors.values()) <= 1


@pytest.mark.slow_cases("0", "11")
@pytest.mark.parametrize("seed", [0, 200, 5, 11, 15, 20])
def test_the_other_likelihoods(seed):
    errors, caught = differential.judge(seed, other=True)
    assert not caught and max(errors.values()) <= 1


@pytest.mark.slow_cases("2", "4")
@pytest.mark.parametrize("seed", [450, 2, 4])
def test_rows_that_could_be_signal_or_outlier_are_warned_of(seed):
    with pytest.warns(UserWarning, match="either signal or outlier"):
        differential._fit(differential.design(seed, other=True))


@pytest.mark.slow
@pytest.mark.parametrize("run", [2, 8])
def test_a_run_of_outliers_is_warned_of_if_the_curve_might_follow_it(run):
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 400)
    design = drawn("chosen", "matern52", [Term("gp(x)", ("x",))], 0.2, 1.5, x, rng.permutation(x))
    design.data["y"][-run:] += 2
    design = design._replace(likelihood="student_t", truth=design.truth | {"nu": 4.0})
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = differential._fit(design)
    assert any("signal or outlier" in str(each.message) for each in caught) == (run == 8)
    assert (max(differential._errors(design, fit).values()) > 1) == (run == 8)


def drawn(solver, kernel, terms, sigma, rho, x, z):
    """A design of these inputs, whose hyperparameters are fixed."""
    n, rng, truth = len(x), np.random.default_rng(0), {"sigma": sigma}
    data = {
        "x": x,
        "z": z,
        "v": rng.normal(size=n),
        "g": np.arange(n) % 10,
        "levels": np.arange(10),
    }
    data |= {name: np.ones(n) for name in ("one", "w", "trials")} | {"offset": np.zeros(n)}
    for term in terms:
        truth[f"{term.label}.alpha"] = 0.8
        if term.inputs:
            truth[f"{term.label}.rho"] = np.squeeze(np.full(len(term.inputs), rho))
    prior = sum(term.covariance(kernel, truth, data, data) for term in terms)
    data["y"] = np.linalg.cholesky(prior + sigma**2 * np.eye(n)) @ rng.normal(size=n)
    terms = [Term("intercept", column="one"), *terms]
    return differential.Design(1, solver, "gaussian", kernel, terms, data, truth, False)


@pytest.mark.slow
@pytest.mark.parametrize("seed, other", [(90029, True), (59, False)])
def test_the_few_probes_of_a_long_fit_leave_no_noise_in_its_means(seed, other, monkeypatch):
    monkeypatch.setattr(_newton, "_PROBE_ENTRIES", 1)
    design = differential.design(seed, other=other)._replace(fitted=False)
    mean, covariance = differential._exact(design, design.truth, design.data)[1]["predict"]
    table = {name: design.data[name] for name in "xzvg"} | {"offset": 0 * mean}
    errors = (differential._fit(design).predict(table).mean - mean) / np.sqrt(np.diag(covariance))
    assert np.abs(errors).max() < 0.15


@pytest.mark.slow
def test_the_iterative_solver_where_many_rows_share_crossed_sites(rng):
    terms, inputs = [Term("gp(x)", ("x",)), Term("gp(z)", ("z",))], rng.integers(0, 21, (2, 500))
    design = drawn("iterative", "matern12", terms, 0.01, 2.0, *inputs / 2)
    fit = differential._fit(design)
    assert "iterative solver" in fit.summary()
    assert max(differential._errors(design, fit).values()) <= 1


@pytest.mark.slow
def test_the_iterative_solver_at_stations_that_nearly_coincide(rng, tmp_path):
    stations = rng.uniform(0, 10, (100, 2))
    stations = np.vstack([stations, stations + 0.005 * rng.normal(size=(100, 2))]).repeat(2, axis=0)
    design = drawn("iterative", "matern12", [Term("gp(x,z)", ("x", "z"))], 0.1, 1.0, *stations.T)
    fit = differential._fit(design)
    assert "iterative solver" in fit.summary()
    assert max(differential._errors(design, fit).values()) <= 1
    with pytest.raises(ValueError, match="Save it with its rows"):
        fit.save(tmp_path / "fit", rows=False)


def test_the_level_of_a_long_series_is_that_of_all_its_rows(rng):
    t, priors = np.arange(60_000.0), {"alpha": 10.0, "rho": 2000.0, "sigma": 0.2}
    y = 0.3 * np.cumsum(rng.normal(size=len(t)))
    fit = hs.regress("y ~ gp(t, kernel=matern12)", {"t": t, "y": y}, priors=priors)
    level, sd = fit.components({"t": t[:1]}, center=True)["intercept"], 0.2 / len(t) ** 0.5
    assert abs(level.mean[0] - y.mean()) < 0.05 * sd
    assert_allclose([level.std[0], level.draws(0, 4000).std()], sd, rtol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel, terms, sigma",
    [
        ("matern32", [Term("gp(x,z)", ("x", "z")), Term("(1|g)", (), "same")], 0.2),
        ("matern12", [Term("gp(x)", ("x",)), Term("zs(g)*gp(x)", ("x",), "zero-sum")], 0.3),
    ],
)
def test_several_terms_with_many_knots(kernel, terms, sigma, rng):
    design = drawn("chosen", kernel, terms, sigma, 2.0, *rng.uniform(0, 10, (2, 2000)))
    data = {name: column[:500] for name, column in design.data.items()}
    mean, covariance = differential._exact(design, design.truth, data)[1]["predict"]
    ours, sd = differential._fit(design).predict(), np.sqrt(np.diag(covariance))
    assert np.max(np.abs(ours.mean[:500] - mean) / sd) < differential.MEAN_LIMIT
    assert_allclose(ours.std[:500], sd, rtol=differential.SD_LIMIT)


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
