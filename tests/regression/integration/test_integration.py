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
from benchmarks.models import differential, warps, weak
from hsgp_jax.regression.integration import _shape_chain, _survey, _weights
from hsgp_jax.regression.integration._draws import Draws
from hsgp_jax.regression.integration._thinning import thinned


def matern32(x, rho):
    distances = 3**0.5 * np.abs(x[:, None] - x) / rho
    return (1 + distances) * np.exp(-distances)


def dense_fit(prior, noise_variance, y):
    """The log marginal likelihood, up to a constant, and the mean and variance on the rows."""
    precision = np.linalg.inv(prior + noise_variance * np.eye(len(y)))
    log_likelihood = (np.linalg.slogdet(precision)[1] - y @ precision @ y) / 2
    mean = prior @ precision @ y
    variance = noise_variance * np.sum(prior * precision, axis=1)
    return log_likelihood, mean, variance


def mean_and_sd(shares, means, variances):
    """Those of a mixture."""
    mean = shares @ np.array(means)
    return mean, np.sqrt(shares @ (np.array(variances) + (np.array(means) - mean) ** 2))


def standard_draws(rng, count):
    """From a standard normal, with each coordinate and its square as effects."""
    u = rng.normal(size=(count, 3))
    effects = np.stack([u, (u**2 - 1) / 2], axis=1)
    return Draws(u, -np.sum(u**2, axis=1) / 2, np.zeros(count), effects)


def force_the_entry_chain(monkeypatch):
    monkeypatch.setattr(_weights, "_DRAWS_TO_TELL", 0)
    monkeypatch.setattr(_weights, "_DEGENERATE_SHARE", 1.0)


def test_the_correction_is_unbiased_and_its_stated_errors_are_its_spread(rng):
    shift = np.array([0.3, 0.0, -0.2])
    found = []
    stated = []
    for _ in range(200):
        draws = standard_draws(rng, 256)
        values = np.sum((draws.u - shift) ** 2, axis=1) / 2
        _, effects, errors = _weights.correction(draws, values)
        found.append(effects)
        stated.append(errors)

    assert_allclose(np.mean(found, 0), [shift, shift**2 / 2], atol=0.015)
    assert_allclose(np.mean(stated, 0), np.std(found, 0), rtol=0.2)


def test_thinning_keeps_the_moments_with_few_draws(rng):
    effects = standard_draws(rng, 500).effects
    target = np.array([[0.3, 0.0, -0.2], [0.1, 0.0, 0.0]])
    weights, errors = thinned(effects, target, np.full(500, 1 / 500), 0.02)

    assert np.count_nonzero(weights) < 20
    assert weights.min() == 0
    assert weights.sum() == pytest.approx(1)
    assert_allclose(np.abs(np.tensordot(weights, effects, 1) - target), errors, atol=1e-12)
    assert errors.max() < 0.02


@pytest.mark.parametrize("seed", [11, pytest.param(12, marks=pytest.mark.slow)])
def test_weak_terms_against_a_dense_chain(seed):
    study = weak.study(seed)
    fit, warned = weak.fitted(study)
    mean_error, sd_error = weak.errors(fit, *weak.exact(study, 2000))
    assert not warned
    assert mean_error < 0.25
    assert sd_error < 0.15


@pytest.mark.parametrize(
    "route",
    [
        "lattice",
        pytest.param("shape chain", marks=pytest.mark.slow),
        pytest.param("both chains", marks=pytest.mark.slow),
    ],
)
def test_a_term_of_pure_noise_against_quadrature(route, rng, monkeypatch):
    """Most of such a posterior lies far from its mode, at short lengths and near α = 0."""
    if route != "lattice":
        monkeypatch.setattr(_survey, "MOST_LATTICE_AXES", 0)
    if route == "both chains":
        force_the_entry_chain(monkeypatch)
    x = rng.uniform(size=50)
    y = rng.normal(size=50)
    priors = {"alpha": dist.HalfNormal(1.0), "rho": dist.LogNormal(-2.0, 1.5), "sigma": 1.0}
    fit = hs.regress("y ~ 0 + gp(x)", {"x": x, "y": y}, priors=priors)

    grid = np.array(list(itertools.product(np.linspace(-7, 2, 46), np.linspace(-8, 4, 31))))
    log_alphas, log_rhos = grid.T
    log_priors = log_alphas - np.exp(2 * log_alphas) / 2 - ((log_rhos + 2) / 1.5) ** 2 / 2
    fits = [dense_fit(alpha**2 * matern32(x, rho), 1.0, y) for alpha, rho in np.exp(grid)]
    log_likelihoods, means, variances = zip(*fits, strict=True)
    shares = softmax(log_priors + log_likelihoods)
    mean, sd = mean_and_sd(shares, means, variances)

    assert np.max(np.abs(fit.predict().mean - mean) / sd) < 0.15
    assert_allclose(fit.predict().std, sd, rtol=0.1)
    draws = np.log([fit.draws["gp(x).alpha"][0], fit.draws["gp(x).rho"][0]])
    assert_allclose(draws.mean(axis=1), shares @ grid, atol=0.2)
    assert_allclose(draws.var(axis=1), np.diag(np.cov(grid.T, aweights=shares)), rtol=0.25)


def test_the_knots_hold_at_the_short_lengths_that_a_derivative_rests_on():
    """A blocked binomial fit with a squared exponential, whose ρ may be a twentieth of its mode."""
    errors, warnings = differential.judge(110122)
    assert not warnings
    assert max(errors.values()) < 1


def test_draws_that_are_too_few_say_so(monkeypatch):
    monkeypatch.setattr(_weights, "_MOST_EVALUATIONS", 32)
    _, warned = weak.fitted(weak.study(14))
    assert warned


@pytest.mark.slow
def test_a_shape_chain_that_runs_out_of_time_says_so(monkeypatch):
    monkeypatch.setattr(_shape_chain, "_MOST_SWEEPS", 0)
    data = warps.study(1007).data
    with pytest.warns(hs.ApproximationWarning, match="sampled poorly"):
        hs.regress("y ~ gp(age) + (1|id) + het(id)*gp_vm(since)", data)


@pytest.mark.slow
def test_the_chain_agrees_with_the_weights(monkeypatch):
    study = weak.study(6)
    weighted, _ = weak.fitted(study)
    terms = [weighted.components()[f"gp(x{number})"] for number in range(5)]
    means = np.array([term.mean for term in terms])
    sds = np.array([term.std for term in terms])

    force_the_entry_chain(monkeypatch)
    chained, _ = weak.fitted(study)
    mean_error, sd_error = weak.errors(chained, means, sds)
    assert 0 < mean_error < 0.3
    assert sd_error < 0.15


@pytest.mark.slow
def test_the_shape_chain_finds_the_rare_shapes_that_make_up_an_sd(monkeypatch):
    """Long before the event, most of a masked term's variance comes from a rare, low steepness."""
    study = warps.study(1008)
    on_lattice = warps.fitted(study)[0].components(center=False)[study.term]
    rows = on_lattice.std > on_lattice.std.max() / 10

    monkeypatch.setattr(_survey, "MOST_LATTICE_AXES", 1)
    for key in range(3):
        fit, warned = warps.fitted(study, key)
        by_chain = fit.components(center=False)[study.term]
        assert not warned
        assert_allclose(by_chain.std[rows], on_lattice.std[rows], rtol=0.2)


@pytest.mark.slow
def test_a_very_large_sd_of_binary_pairs_is_warned_of(rng):
    pair = np.repeat(np.arange(400), 2)
    y = rng.binomial(1, expit(5 * rng.normal(size=400)[pair]))
    with pytest.warns(hs.ApproximationWarning, match='a quarter too small.*method="nuts"'):
        hs.regress("y ~ (1|pair)", {"y": y, "pair": pair}, "binomial")


def test_the_sd_of_binary_pairs_against_quadrature(rng):
    """Laplace's method finds three quarters of it."""
    pair = np.repeat(np.arange(400), 2)
    x = rng.normal(size=800)
    y = rng.binomial(1, expit(-1 + x + 2 * rng.normal(size=400)[pair]))
    nodes, masses = np.polynomial.hermite_e.hermegauss(40)

    def loss(parameters):
        intercept, slope, log_sd = parameters
        eta = intercept + slope * x[:, None] + np.exp(log_sd) * nodes
        by_pair = expit((2 * y[:, None] - 1) * eta).reshape(400, 2, -1).prod(axis=1)
        return -np.log(by_pair @ masses / masses.sum()).sum()

    best = minimize(loss, [-1, 1, 0.7])
    _, slope, log_sd = best.x
    fit = hs.regress("y ~ x + (1|pair)", {"x": x, "y": y, "pair": pair}, "binomial")
    assert fit.params["(1|pair).alpha"] == pytest.approx(np.exp(log_sd), rel=0.07)
    assert fit.params["x"] == pytest.approx(slope, rel=0.04)
    spread = np.log(fit.draws["(1|pair).alpha"]).std()
    assert spread == pytest.approx(best.hess_inv[2, 2] ** 0.5, rel=0.15)


def test_a_masked_term_against_a_long_dense_chain_and_its_error_is_saved(tmp_path):
    study = long_chains.masked_study()
    fit, warned = warps.fitted(study)
    stated = re.search(r"standard error: (\S+) sd in a mean, (\d+)% in an sd", fit.summary())
    assert not warned
    assert float(stated[1]) < 0.1
    assert int(stated[2]) < 15

    errors = warps.errors(fit, long_chains.stored(long_chains.masked_term, study.data["y"]))
    assert max(mean_error for mean_error, _ in errors.values()) < 0.25
    assert errors["predict"][1] < 0.1

    fit.save(tmp_path / "fit")
    assert hs.load(tmp_path / "fit").summary() == fit.summary()


def test_sparse_counts_with_a_warp_against_importance_sampling():
    data = {"t": long_chains.RARE_TIMES, "y": long_chains.RARE_COUNTS}
    priors = {"alpha": dist.HalfNormal(2.0), "rho": 1.0, "steepness": dist.LogNormal(-1.0, 0.75)}
    fit = hs.regress("y ~ 0 + gp_ns(t)", data, "poisson", priors=priors)
    mean, sd = long_chains.stored(long_chains.rare_counts, data["y"]).values()

    prediction = fit.predict()
    assert np.max(np.abs(prediction.mean - mean) / sd) < 0.25
    assert_allclose(prediction.std, sd, rtol=0.1)
    assert fit._posterior.covariances is None
    assert np.isfinite(fit._posterior.mode[1]).all()


@pytest.mark.slow
def test_a_users_likelihood_is_integrated_like_the_built_in_one():
    class Normal(hs.likelihoods.Likelihood):
        def log_prob(self, y, eta):
            return -(((y - eta) / 0.4) ** 2) / 2

    formula = "y ~ gp(age) + (1|id) + gp_vm(since)"
    data = warps.study(3).data
    custom = hs.regress(formula, data, Normal()).components()["gp_vm(since)"]
    built_in = hs.regress(formula, data, priors={"sigma": 0.4}).components()["gp_vm(since)"]
    assert np.max(np.abs(custom.mean - built_in.mean) / built_in.std) < 0.25
    assert_allclose(custom.std, built_in.std, rtol=0.2)


def test_a_rough_steepness_against_quadrature():
    """A sharp effect beside little noise, so that the steepness has a rough posterior."""
    rng = np.random.default_rng(2)
    t = rng.uniform(-40, 40, 70)
    y = 1.5 * expit(t / 2) + 0.75 * np.exp(-((t / 6) ** 2)) + 0.15 * rng.normal(size=70)
    priors = {"alpha": 1.0, "sigma": 0.15, "steepness": dist.LogNormal(-1.0, 0.75)}
    fit = hs.regress("y ~ 0 + gp_vm(t)", {"t": t, "y": y}, priors=priors)

    grid = np.array(list(itertools.product(np.linspace(-4, 4, 21), np.linspace(-4, 2, 61))))
    log_rhos, log_steepnesses = grid.T
    log_priors = -(log_rhos**2 + ((log_steepnesses + 1) / 0.75) ** 2) / 2
    fits = []
    for rho, steepness in np.exp(grid):
        warped = np.tanh(steepness * t / 2)
        mask = expit(steepness * t + np.log(39))
        fits.append(dense_fit(np.outer(mask, mask) * matern32(warped, rho), 0.15**2, y))
    log_likelihoods, means, variances = zip(*fits, strict=True)
    mean, sd = mean_and_sd(softmax(log_priors + log_likelihoods), means, variances)

    prediction = fit.predict()
    rows = sd > sd.max() / 4
    assert np.max(np.abs(prediction.mean - mean)[rows] / sd[rows]) < 0.25
    assert_allclose(prediction.std[rows], sd[rows], rtol=0.1)
    assert "Monte Carlo" in fit.summary()


@pytest.mark.slow
def test_a_mask_on_many_inputs_agrees_with_one_on_the_same_inputs_rounded(rng):
    since = rng.uniform(-40, 40, 450)
    rounded = (1.5 * since).round() / 1.5
    y = np.tanh(since / 4) + rng.normal(size=450)
    new = {"since": np.linspace(-30, 30, 13)}

    many = hs.regress("y ~ gp_vm(since)", {"since": since, "y": y}).predict(new)
    few = hs.regress("y ~ gp_vm(since)", {"since": rounded, "y": y}).predict(new)
    assert np.max(np.abs(many.mean - few.mean) / few.std) < 0.3
    assert_allclose(many.std, few.std, rtol=0.25)


@pytest.mark.slow
def test_uncertain_onsets_are_sampled_by_default(rng):
    subject = np.repeat(np.arange(3), 12)
    since = np.tile(np.linspace(-8, 8, 12), 3)
    y = np.tanh(since - subject + 1) + 0.3 * rng.normal(size=36)
    data = {"id": subject, "since": since, "y": y}
    fit = hs.regress("y ~ unc(id, lower=-2, upper=2)*gp(since)", data)
    assert fit.method == "nuts"


@pytest.mark.slow
def test_knots_for_the_whole_prior_do_not_spoil_the_mode():
    """A smooth surface, whose prior also allows a ρ that no affordable knots could follow."""
    errors, warnings = differential.judge(270296, other=True)
    assert not warnings and max(errors.values()) < 1
    assert errors["marginal likelihood"] < 0.01
