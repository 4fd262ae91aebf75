"""How "map" integrates over the hyperparameters: tables, weights, and the mixture's thinning."""

import itertools
import re

import long_chains
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, softmax

import hsgp_jax as hs
from benchmarks.models import warps, weak
from hsgp_jax.regression.integration import _weights
from hsgp_jax.regression.integration._draws import Draws
from hsgp_jax.regression.integration._thinning import thinned


def moments(weights, outputs):
    mean = np.tensordot(weights, outputs[:, 0, 0], 1)
    return mean, np.sqrt(weights @ (outputs[:, 1, 0] + (outputs[:, 0, 0] - mean) ** 2))


def standard_draws(rng, n):
    """From a standard normal, with each coordinate and its square as effects."""
    u = rng.normal(size=(n, 3))
    effects = np.stack([u, (u**2 - 1) / 2], axis=1)
    return Draws(u, -np.sum(u**2, axis=1) / 2, np.zeros(n), effects)


def test_the_correction_is_unbiased_and_its_stated_errors_are_its_spread(rng):
    shift = np.array([0.3, 0.0, -0.2])
    found = []
    stated = []
    for _ in range(200):
        draws = standard_draws(rng, 256)
        _, target, errors = _weights.correction(draws, np.sum((draws.u - shift) ** 2, axis=1) / 2)
        found.append(target)
        stated.append(errors)
    assert_allclose(np.mean(found, 0), [shift, shift**2 / 2], atol=0.015)
    assert_allclose(np.mean(stated, 0), np.std(found, 0), rtol=0.2)


def test_thinning_keeps_the_moments_with_few_draws(rng):
    effects = standard_draws(rng, 500).effects
    target = np.array([[0.3, 0.0, -0.2], [0.1, 0.0, 0.0]])
    few, errors = thinned(effects, target, np.full(500, 1 / 500), 0.02)
    assert np.count_nonzero(few) < 20 and few.min() == 0 and few.sum() == pytest.approx(1)
    assert_allclose(np.abs(np.tensordot(few, effects, 1) - target), errors, atol=1e-12)
    assert errors.max() < 0.02


@pytest.mark.parametrize("seed", [11, pytest.param(12, marks=pytest.mark.slow)])
def test_weak_terms_against_a_dense_chain(seed):
    study = weak.study(seed)
    fit, warned = weak.fitted(study)
    of_mean, of_sd = weak.errors(fit, *weak.exact(study, 2000))
    assert not warned and of_mean < 0.25 and of_sd < 0.15


def test_a_term_of_pure_noise_against_quadrature(rng):
    """Most of such a posterior lies far from its mode, at short lengths and near α = 0."""
    x = rng.uniform(size=50)
    y = rng.normal(size=50)
    priors = {"alpha": dist.HalfNormal(1.0), "rho": dist.LogNormal(-2.0, 1.5), "sigma": 1.0}
    fit = hs.regress("y ~ 0 + gp(x)", {"x": x, "y": y}, priors=priors)
    grid = np.array(list(itertools.product(np.linspace(-7, 2, 46), np.linspace(-8, 4, 31))))
    logs = []
    outputs = []
    for a, r in grid:
        z = 3**0.5 * np.abs(x[:, None] - x) / np.exp(r)
        prior = np.exp(2 * a) * (1 + z) * np.exp(-z)
        inverse = np.linalg.inv(prior + np.eye(50))
        log_prior = a - np.exp(2 * a) / 2 - ((r + 2) / 1.5) ** 2 / 2
        logs.append((np.linalg.slogdet(inverse)[1] - y @ inverse @ y) / 2 + log_prior)
        outputs.append([[prior @ inverse @ y], [np.sum(prior * inverse, axis=1)]])
    shares = softmax(logs)
    mean, sd = moments(shares, np.array(outputs))
    assert np.max(np.abs(fit.predict().mean - mean) / sd) < 0.15
    assert_allclose(fit.predict().std, sd, rtol=0.1)
    draws = np.log([fit.draws["gp(x).alpha"][0], fit.draws["gp(x).rho"][0]])
    assert_allclose(draws.mean(axis=1), shares @ grid, atol=0.2)
    assert_allclose(draws.var(axis=1), np.diag(np.cov(grid.T, aweights=shares)), rtol=0.25)


def test_draws_that_are_too_few_say_so(monkeypatch):
    monkeypatch.setattr(_weights, "_MOST_EVALUATIONS", 32)
    assert weak.fitted(weak.study(14))[1]


@pytest.mark.slow
def test_the_chain_agrees_with_the_weights(monkeypatch):
    study = weak.study(6)
    weighted = weak.fitted(study)[0].components()
    monkeypatch.setattr(_weights, "_DRAWS_TO_TELL", 0)
    monkeypatch.setattr(_weights, "_DEGENERATE_SHARE", 1.0)
    moments = np.array([(weighted[f"gp(x{t})"].mean, weighted[f"gp(x{t})"].std) for t in range(5)])
    of_mean, of_sd = weak.errors(weak.fitted(study)[0], moments[:, 0], moments[:, 1])
    assert 0 < of_mean < 0.3 and of_sd < 0.15


@pytest.mark.slow
def test_a_very_large_sd_of_binary_pairs_is_warned_of(rng):
    pair = np.repeat(np.arange(400), 2)
    y = rng.binomial(1, expit(5 * rng.normal(size=400)[pair]))
    with pytest.warns(UserWarning, match='a quarter too small.*method="nuts"'):
        hs.regress("y ~ (1|pair)", {"y": y, "pair": pair}, "binomial")


def test_the_sd_of_binary_pairs_against_quadrature(rng):
    """Laplace's method finds three quarters of it."""
    pair = np.repeat(np.arange(400), 2)
    x = rng.normal(size=800)
    y = rng.binomial(1, expit(-1 + x + 2 * rng.normal(size=400)[pair]))
    nodes, masses = np.polynomial.hermite_e.hermegauss(40)

    def loss(p):
        eta = p[0] + p[1] * x[:, None] + np.exp(p[2]) * nodes
        by_pair = expit((2 * y[:, None] - 1) * eta).reshape(400, 2, -1).prod(axis=1)
        return -np.log(by_pair @ masses / masses.sum()).sum()

    best = minimize(loss, [-1, 1, 0.7])
    fit = hs.regress("y ~ x + (1|pair)", {"x": x, "y": y, "pair": pair}, "binomial")
    assert fit.params["(1|pair).alpha"] == pytest.approx(np.exp(best.x[2]), rel=0.07)
    assert fit.params["x"] == pytest.approx(best.x[1], rel=0.04)
    spread = np.log(fit.draws["(1|pair).alpha"]).std()
    assert spread == pytest.approx(best.hess_inv[2, 2] ** 0.5, rel=0.15)


def test_a_masked_term_against_a_long_dense_chain_and_its_error_is_saved(tmp_path):
    study = long_chains.masked_study()
    fit, warned = warps.fitted(study)
    stated = re.search(r"standard error: (\S+) sd in a mean, (\d+)% in an sd", fit.summary())
    assert not warned and float(stated[1]) < 0.1 and int(stated[2]) < 15
    found = warps.errors(fit, long_chains.stored(long_chains.masked_term, study.data["y"]))
    assert max(mean for mean, _ in found.values()) < 0.25 and found["predict"][1] < 0.1
    fit.save(tmp_path / "fit")
    assert hs.load(tmp_path / "fit").summary() == fit.summary()


def test_sparse_counts_with_a_warp_against_importance_sampling():
    data = {"t": long_chains.RARE_TIMES, "y": long_chains.RARE_COUNTS}
    priors = {"alpha": dist.HalfNormal(2.0), "rho": 1.0, "steepness": dist.LogNormal(-1.0, 0.75)}
    fit = hs.regress("y ~ 0 + gp_ns(t)", data, "poisson", priors=priors)
    mean, sd = long_chains.stored(long_chains.rare_counts, data["y"]).values()
    ours = fit.predict()
    assert np.max(np.abs(ours.mean - mean) / sd) < 0.25
    assert_allclose(ours.std, sd, rtol=0.1)
    assert fit._posterior.covariances is None and np.isfinite(fit._posterior.mode[1]).all()


@pytest.mark.slow
def test_a_users_likelihood_is_integrated_like_the_built_in_one():
    class Normal(hs.likelihoods.Likelihood):
        def log_prob(self, y, eta):
            return -(((y - eta) / 0.4) ** 2) / 2

    formula = "y ~ gp(age) + (1|id) + gp_vm(since)"
    data = warps.study(3).data
    theirs = hs.regress(formula, data, Normal()).components()["gp_vm(since)"]
    ours = hs.regress(formula, data, priors={"sigma": 0.4}).components()["gp_vm(since)"]
    assert np.max(np.abs(theirs.mean - ours.mean) / ours.std) < 0.25
    assert_allclose(theirs.std, ours.std, rtol=0.2)


def test_a_rough_steepness_against_quadrature():
    """A sharp effect beside little noise, so that the steepness has a rough posterior."""
    rng = np.random.default_rng(2)
    t = rng.uniform(-40, 40, 70)
    y = 1.5 * expit(t / 2) + 0.75 * np.exp(-((t / 6) ** 2)) + 0.15 * rng.normal(size=70)
    priors = {"alpha": 1.0, "sigma": 0.15, "steepness": dist.LogNormal(-1.0, 0.75)}
    fit = hs.regress("y ~ 0 + gp_vm(t)", {"t": t, "y": y}, priors=priors)
    logs, outputs = [], []
    for r, s in itertools.product(np.linspace(-4, 4, 21), np.linspace(-4, 2, 61)):
        x, gain = np.tanh(np.exp(s) * t / 2), expit(np.exp(s) * t + np.log(39))
        z = 3**0.5 * np.abs(x[:, None] - x) / np.exp(r)
        prior = np.outer(gain, gain) * (1 + z) * np.exp(-z)
        inverse = np.linalg.inv(prior + 0.15**2 * np.eye(70))
        logs.append(np.linalg.slogdet(inverse)[1] - y @ inverse @ y - r**2 - ((s + 1) / 0.75) ** 2)
        outputs.append([[prior @ inverse @ y], [0.15**2 * np.sum(prior * inverse, axis=1)]])
    mean, sd = moments(softmax(np.array(logs) / 2), np.array(outputs))
    ours, rows = fit.predict(), sd > sd.max() / 4
    assert np.max(np.abs(ours.mean - mean)[rows] / sd[rows]) < 0.25
    assert_allclose(ours.std[rows], sd[rows], rtol=0.1)
    assert "Monte Carlo" in fit.summary()


@pytest.mark.slow
def test_a_mask_on_many_inputs_agrees_with_one_on_the_same_inputs_rounded(rng):
    since = rng.uniform(-40, 40, 450)
    y = np.tanh(since / 4) + rng.normal(size=450)
    at = {"since": np.linspace(-30, 30, 13)}
    many = hs.regress("y ~ gp_vm(since)", {"since": since, "y": y}).predict(at)
    few = hs.regress("y ~ gp_vm(since)", {"since": (1.5 * since).round() / 1.5, "y": y}).predict(at)
    assert np.max(np.abs(many.mean - few.mean) / few.std) < 0.3
    assert_allclose(many.std, few.std, rtol=0.25)


@pytest.mark.slow
def test_uncertain_onsets_are_sampled_by_default(rng):
    who = np.repeat(np.arange(3), 12)
    since = np.tile(np.linspace(-8, 8, 12), 3)
    y = np.tanh(since - who + 1) + 0.3 * rng.normal(size=36)
    data = {"id": who, "since": since, "y": y}
    fit = hs.regress("y ~ unc(id, lower=-2, upper=2)*gp(since)", data)
    assert fit.method == "nuts"
