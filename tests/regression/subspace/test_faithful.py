"""A default fit is the exact GP's, or says that it is not."""

import re

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hsgp_jax as hs
from benchmarks.models import fidelity
from hsgp_jax.regression import _core
from hsgp_jax.regression.subspace import _greedy_knots


def dense(kernel, x, y, at, sigma):
    """The mean and sd of a GP with no intercept."""
    cross = kernel(np.abs(at[:, None] - x))
    solved = np.linalg.solve(kernel(np.abs(x[:, None] - x)) + sigma**2 * np.eye(len(x)), cross.T)
    return y @ solved, np.sqrt(kernel(0.0) - np.sum(cross * solved.T, axis=1))


@pytest.mark.slow_cases("1000", "1024")
@pytest.mark.parametrize("seed", [1000, 1001, 1006, 1007, 1011, 1017, 1021, 1024])
def test_awkward_designs(seed):
    mean_error, sd_error, warned = fidelity.compare(fidelity.design(seed, (300,)))
    assert not warned and mean_error < fidelity.MEAN_LIMIT and sd_error < fidelity.SD_LIMIT


@pytest.mark.slow
def test_a_term_that_just_fills_its_cap():
    mean_error, sd_error, warned = fidelity.compare(fidelity.design(103, (800,)))
    assert not warned and mean_error < fidelity.MEAN_LIMIT and sd_error < fidelity.SD_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("n", [200, 20_000])
@pytest.mark.parametrize("layout", ["seasons", "stray", "tail"])
def test_a_signal_is_found_however_its_inputs_are_spread(layout, n, rng):
    x = rng.uniform(0, 6, n)
    x = {
        "seasons": x + 365 * (np.arange(n) % 4),
        "stray": np.r_[x[1:], 9999.0],
        "tail": np.exp(rng.normal(0, 1.2, n)),
    }[layout]
    f = np.sin(2 * x) + np.cos(3.1 * x)
    fit = hs.fit(hs.Matern52(), x, f + 0.1 * rng.normal(size=n))
    assert_allclose(fit.params["sigma"], 0.1, rtol=0.2)
    assert 0.7 < fit.params["rho"] < 4
    prediction = fit.predict(x[-200:])
    assert np.mean(np.abs(prediction.mean - f[-200:]) < 2 * prediction.std) > 0.85


def test_a_signal_is_found_in_distant_patches(rng):
    x = rng.uniform(0, 3, (600, 2)) + 500 * rng.integers(0, 2, (600, 2))
    y = np.sin(2 * x[:, 0]) * np.cos(1.5 * x[:, 1]) + 0.1 * rng.normal(size=600)
    assert_allclose(hs.fit(hs.Matern52(rho=[1.0, 1.0]), x, y).params["sigma"], 0.1, rtol=0.2)


def test_ranges_change_nothing(rng):
    x = rng.uniform(0, 12, 80)
    y, fixed = np.sin(x) + 0.2 * rng.normal(size=80), {"alpha": 1, "rho": 2, "sigma": 0.2}
    wide = hs.fit(hs.Matern52(), x, y, priors=fixed | {"intercept": 0}, ranges=(0, 40)).predict(x)
    r = 5**0.5 / 2
    mean, sd = dense(lambda d: (1 + r * d + (r * d) ** 2 / 3) * np.exp(-r * d), x, y, x, 0.2)
    assert_allclose([wide.mean, wide.std], [mean, sd], atol=1e-6)


def test_the_variance_between_noiseless_points():
    x = np.linspace(0, 6, 9)
    fixed = {"alpha": 3, "rho": 1, "sigma": 1e-4}
    fit = hs.fit(hs.Matern32(), x, x * np.cos(1.5 * x), priors=fixed)
    assert_allclose(fit.predict(x[3:5] + 0.375).std, 0.836, atol=2e-3)
    assert isinstance(fit.model, hs.HSGP)


def test_the_callers_arrays_are_not_kept(rng):
    x, offset = rng.uniform(0, 6, (2, 40))
    y = np.sin(x) + offset + 0.2 * rng.normal(size=40)
    fits = [
        hs.fit(hs.Matern52(), x, y, offset=offset),
        hs.regress("y ~ gp(x)", {"x": x, "y": y}, offset=offset),
    ]
    before = [(fit.predict().mean, fit.log_likelihood()) for fit in fits]
    x[:], y[:], offset[:] = 1, 2, 3
    for fit, (mean, log_likelihood) in zip(fits, before, strict=True):
        assert_array_equal(fit.predict().mean, mean)
        assert_array_equal(fit.log_likelihood(), log_likelihood)


def test_structure_in_the_residuals_is_named_and_its_advice_works(rng):
    x = rng.uniform(0, 30, 500)
    y = x / 10 + np.sin(4 * x) + 0.1 * rng.normal(size=500)
    with pytest.warns(UserWarning, match="residuals still vary") as caught:
        fit = hs.fit(hs.Matern52(), x, y, priors={"rho": dist.Uniform(20, 40)})
    assert "WARNING: The residuals" in fit.summary()
    shortest = float(re.search(r"as short as ([\d.]+)", str(caught[0].message))[1])
    fit = hs.fit(hs.Matern52(), x, y, priors={"rho": dist.Uniform(shortest, 40)})
    assert_allclose(fit.params["sigma"], 0.1, rtol=0.15)
    fit = hs.fit(hs.Matern52() + hs.Matern32(), x, y, priors={"matern52.rho": dist.Uniform(20, 40)})
    assert_allclose(fit.params["sigma"], 0.1, rtol=0.15)


def test_means_that_miss_the_counts_are_named(rng):
    table = {"x": rng.normal(size=200), "y": rng.poisson(20, 200)}
    with pytest.warns(UserWarning, match="fitted means add up to"):
        fit = hs.regress("y ~ x", table, "poisson", priors={"intercept": dist.Normal(1, 0.001)})
    assert "WARNING" in fit.summary()
    assert "WARNING" not in hs.regress("y ~ x", table, "poisson").summary()


@pytest.mark.slow_cases("True-*")
@pytest.mark.parametrize(
    "m, c, noise, fault",
    [
        (64, 1.5, 0.3, "loses up to"),
        (4, 3.0, 0.3, "loses up to|residuals"),
        (60, 3.0, 0.02, "precise enough|residuals"),
    ],
)
@pytest.mark.parametrize("chunked", [False, True])
def test_the_advised_basis_ends_the_warning(m, c, noise, fault, chunked, rng):
    x = np.r_[-1, 1, rng.uniform(-1, 1, 20_000)]
    f = np.sin(9 * x) if noise > 0.1 else np.abs(np.sin(2 * x)) ** 1.5
    y = f + noise * rng.normal(size=len(x))

    def fitted(m, c):
        gp = hs.HSGP(hs.Matern52(), x, m=m, c=c)
        fit = hs.fit(gp, [(x, y)]) if chunked else hs.fit(gp, x, y)
        return np.std(fit.predict(x[:500]).mean - f[:500])

    with pytest.warns(UserWarning, match=fault) as caught:
        before = fitted(m, c)
    m, c = re.search(r"Refit with m=(\d+), c=([\d.]+\d)", str(caught[0].message)).groups()
    assert fitted(int(m), float(c)) < 1.05 * before


@pytest.mark.parametrize("chunked", [False, True])
def test_detail_that_the_data_lack_is_not_missed(chunked, rng):
    x = rng.uniform(-1, 1, 5000)
    y, gp = np.sin(9 * x) + 0.002 * rng.normal(size=5000), hs.HSGP(hs.Matern52(), x, m=60, c=3)
    assert "WARNING" not in (hs.fit(gp, [(x, y)]) if chunked else hs.fit(gp, x, y)).summary()


def test_knots_that_the_residuals_ask_for_bring_the_mean_closer(rng, monkeypatch):
    x = rng.uniform(0, 10, 1500)
    y, r = np.sin(x) + 0.5 * rng.normal(size=len(x)), 3**0.5 / 2
    mean, sd = dense(lambda d: (1 + r * d) * np.exp(-r * d), x, y, x, 0.5)
    errors, fixed = [], {"alpha": 1, "rho": 2, "sigma": 0.5, "intercept": 0}
    monkeypatch.setattr(_core, "series_term", lambda *_: None)
    for gain in (np.inf, 1e-3):
        monkeypatch.setattr(_greedy_knots, "_TRIGGER_GAIN_SDS", gain)
        monkeypatch.setattr(_greedy_knots, "_WORTHWHILE_GAIN_SDS", gain)
        errors.append(np.abs(hs.fit(hs.Matern32(), x, y, priors=fixed).predict(x).mean - mean) / sd)
    assert errors[1].max() < 0.7 * errors[0].max()


@pytest.mark.slow_cases("long mode")
@pytest.mark.parametrize(
    "seed, method", [(12, hs.NUTS(2, 100, 1000)), (109, "map")], ids=["long mode", "short mode"]
)
def test_a_weak_term_is_followed_far_from_its_mode(seed, method):
    """Noise, which may be a wiggle or a trend, against a grid over the one ρ that is free."""
    rng = np.random.default_rng(seed)
    x, z, y = *rng.uniform(0, 10, (2, 130)), rng.normal(size=130)
    priors = {"alpha": 0.4, "gp(z).rho": 5.0, "sigma": 0.95, "intercept": 0.0}
    priors["gp(x).rho"] = dist.LogNormal(0.5, 1.5)
    data = {"x": x, "z": z, "y": y}
    ours = hs.regress("y ~ gp(x) + gp(z)", data, method=method, priors=priors).components(
        center=False
    )["gp(x)"]

    def matern(v, rho):
        return 0.4**2 * (1 + (r := 3**0.5 * np.abs(v[:, None] - v) / rho)) * np.exp(-r)

    logs, moments = [], []
    for log_rho in np.linspace(-6, 7, 80):
        prior = matern(x, np.exp(log_rho))
        total = prior + matern(z, 5.0) + 0.95**2 * np.eye(len(y))
        mean, gain = prior @ (duals := np.linalg.solve(total, y)), np.linalg.solve(total, prior)
        logs.append(-(y @ duals + np.linalg.slogdet(total)[1] + ((log_rho - 0.5) / 1.5) ** 2) / 2)
        moments.append([mean, mean**2 + np.diag(prior - prior @ gain)])
    mean, square = np.average(moments, 0, np.exp(logs - np.max(logs)))
    sd = np.sqrt(square - mean**2)
    assert np.max(np.abs(ours.mean - mean) / sd) < 0.15
    assert_allclose(ours.std, sd, rtol=0.1)
