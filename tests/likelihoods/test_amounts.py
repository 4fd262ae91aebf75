"""Gamma, beta and Tweedie responses."""

import jax
import numpy as np
import pytest
from conftest import peer
from numpy.testing import assert_allclose
from scipy import special, stats

import hsgp_jax as hs
from hsgp_jax import likelihoods as ll
from hsgp_jax.likelihoods._rows import RowLikelihood

FAMILIES = {"gamma": ll.Gamma, "beta": ll.Beta, "tweedie": ll.Tweedie}


def responses(name, eta, rng):
    if name == "gamma":
        return rng.gamma(3, np.exp(eta) / 3)
    if name == "beta":
        return rng.beta(12 * special.expit(eta), 12 * special.expit(-eta))
    return rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2))


def test_densities_against_scipy(precision):
    y, eta = np.array([1e-4, 0.2, 0.6, 0.999]), np.array([-3.0, 0.1, 2, 4])
    tolerance, p = 1e-4 if precision == "float32" else 1e-10, special.expit(eta)
    for size in (0.3, 40.0):
        expected = stats.gamma(size, scale=np.exp(eta) / size).logpdf(y)
        assert_allclose(jax.jit(ll.gamma)(y, eta, size), expected, tolerance, tolerance)
        expected = stats.beta(size * p, size * (1 - p)).logpdf(y)
        assert_allclose(jax.jit(ll.beta)(y, eta, size), expected, tolerance, tolerance)


@pytest.mark.parametrize("phi, power", [(2.0, 1.5), (0.05, 1.1), (0.01, 1.9), (30.0, 1.7)])
def test_tweedie_is_a_poisson_sum_of_gammas(phi, power, x64):
    y, mean, count = np.array([0.01, 1.0, 2.5, 40.0]), 2.0, np.arange(1, 20_000)[:, None]
    rate, shape = mean ** (2 - power) / (phi * (2 - power)), (2 - power) / (power - 1)
    amounts = stats.gamma(count * shape, scale=phi * (power - 1) * mean ** (power - 1))
    expected = special.logsumexp(stats.poisson(rate).logpmf(count) + amounts.logpdf(y), axis=0)
    found = ll.tweedie(np.r_[0, y], np.log(mean), phi, power)
    assert_allclose(found, np.r_[-rate, expected], rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_written_out_derivatives(name, x64, rng):
    family, eta = FAMILIES[name], rng.normal(size=40)
    rows, params = RowLikelihood(family, responses(name, eta, rng), None), family._start(1.0)
    ours, up, down = (rows.derivatives(eta + step, params) for step in (0, 1e-5, -1e-5))
    slopes = (np.array(up) - np.array(down))[:3] / 2e-5
    assert_allclose([ours.slope, -ours.weight, ours.skew], slopes, rtol=1e-5, atol=1e-6)
    assert_allclose(ours.terms + rows.constants(params), family().log_prob(rows.y, eta), 1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_line_agrees_with_statsmodels(name, rng, tmp_path):
    sm = peer("statsmodels.api")
    BetaModel = peer("statsmodels.othermod.betareg").BetaModel
    z = rng.normal(size=2000)
    y, x, log = responses(name, 1 + 0.5 * z, rng), sm.add_constant(z), sm.families.links.Log()
    fit = hs.regress("y ~ z", {"y": y, "z": z}, name)
    family = sm.families.Gamma(log) if name == "gamma" else sm.families.Tweedie(log, 1.5)
    theirs = BetaModel(y, x).fit(disp=0) if name == "beta" else sm.GLM(y, x, family).fit()
    names, errors = ("intercept", "z"), theirs.bse[:2]
    assert_allclose([fit.params[n] for n in names], theirs.params[:2], atol=0.15 * errors.min())
    assert_allclose([fit.draws[n].std() for n in names], errors, rtol=0.08)
    truth = {"gamma": {"shape": 3}, "beta": {"phi": 12}, "tweedie": {"phi": 2, "power": 1.5}}[name]
    assert_allclose([fit.params[n] for n in truth], list(truth.values()), rtol=0.1)
    new = fit.predict({"z": [-1.0, 2.0]}, "observation")
    draws = responses(name, fit.predict({"z": [-1.0, 2.0]}).draws(0, 40_000), rng)
    assert_allclose(new.std, draws.std(axis=0), rtol=0.06)
    assert_allclose(np.mean(draws <= new.interval(0.8)[1], axis=0), 0.9, atol=0.015)
    fit.save(tmp_path / "fit")
    assert_allclose(hs.load(tmp_path / "fit").loo().elpd, fit.loo().elpd)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_every_method_finds_one_curve(name, rng):
    x = np.linspace(0, 10, 150)
    y, gp = responses(name, np.sin(x), rng), hs.HSGP(hs.Matern52(1.0, 2.0), x, m=30, c=3.0)
    priors, new = {"alpha": 1.0, "rho": 2.0}, x[::15]
    host = hs.fit(gp, x, y, name, priors=priors).predict(new)
    other = hs.fit(gp, x, y, name, priors=priors, method=hs.NUTS(1, 150, 1000)).predict(new)
    assert np.abs((other.mean - host.mean) / host.std).max() < 0.3
    assert_allclose(other.std, host.std, rtol=0.15)
    pure = hs.fit_map(gp, x, y, FAMILIES[name](), priors=priors)
    assert pure.converged and np.abs((pure.mean(new) - host.mean) / host.std).max() < 0.2


@pytest.mark.parametrize("name, bad", [("gamma", 0.0), ("beta", 1.0), ("tweedie", -1.0)])
def test_responses_outside_the_support(name, bad):
    with pytest.raises(ValueError, match="must"):
        hs.fit(hs.Matern32(), np.arange(4.0), [0.2, 0.5, bad, 0.3], name)
