"""The short chain behind "map" for warped terms: its stated error, and its thinning."""

import itertools
import re
from dataclasses import replace

import long_chains
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import expit, softmax

import hsgp_jax as hs
from benchmarks.models import warps
from hsgp_jax.inference import _sampled
from hsgp_jax.inference._metropolis import Chain
from hsgp_jax.regression.direct import _grids


def chain(rng, n=450, shift=0.0):
    """Correlated draws of u, with outputs whose means and variances depend on them."""
    u = shift + lfilter([0.75**0.5], [1, -0.5], rng.normal(size=(n, 3)), axis=0)
    outputs = np.stack([u, np.exp(0.5 * u[:, ::-1])], axis=1)[:, :, None]
    return Chain(u, rng.uniform(0.5, 1, n), outputs)


def moments(weights, outputs):
    mean = np.tensordot(weights, outputs[:, 0, 0], 1)
    return mean, np.sqrt(weights @ (outputs[:, 1, 0] + (outputs[:, 0, 0] - mean) ** 2))


def test_the_stated_errors_are_the_spread_of_repeated_chains(rng):
    stated, found = [], []
    for _ in range(200):
        chains = [chain(rng), chain(rng, 150, shift=2.0)]
        pooled = _sampled._Pooled.of(chains, np.array([0.75, 0.25]))
        stated.append(pooled.standard_errors())
        found.append(moments(pooled.weights, Chain.joined(chains).outputs))
    assert_allclose(np.mean(stated, 0), np.std(found, 0) / np.mean(found, 0)[1], rtol=0.2)


def test_thinning_keeps_the_moments(rng):
    draws = chain(rng, 1350)
    pooled = _sampled._Pooled.of([draws], np.ones(1))
    few = pooled.thinned()
    assert np.count_nonzero(few) == _sampled.COMPONENTS and few.sum() == pytest.approx(1)
    assert_allclose(moments(few, draws.outputs), moments(pooled.weights, draws.outputs), atol=0.02)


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
def test_a_small_study_with_a_users_likelihood_is_warned_of():
    class Normal(hs.likelihoods.Likelihood):
        def log_prob(self, y, eta):
            return -(((y - eta) / 0.4) ** 2) / 2

    with pytest.warns(UserWarning, match='likelihood of your own.*method="nuts"'):
        hs.regress("y ~ gp(age) + (1|id) + gp_vm(since)", warps.study(3).data, Normal())


def test_a_grid_without_a_chain_against_quadrature(monkeypatch):
    """A sharp effect beside little noise, so that the steepness has a rough posterior."""
    monkeypatch.setattr(_grids, "_MOST_ROWS", 0)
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
def test_shapes_that_no_one_grid_follows_are_warned_of(monkeypatch):
    monkeypatch.setattr(_grids, "_MOST_ROWS", 0)
    with pytest.warns(UserWarning, match='in several directions.*method="nuts"'):
        hs.regress("y ~ gp(age) + (1|id) + gp_ns(since)", warps.study(10).data)


def test_the_stated_errors_of_independent_components_are_their_spread(rng):
    posterior, stated, found = hs.regress("y ~ 1", {"y": rng.normal(size=9)})._posterior, [], []
    for _ in range(200):
        _, weights, outputs = chain(rng, 1200)
        weights, outputs = weights[::10] / weights[::10].sum(), outputs[::10, ..., :1]
        mixed = _sampled.with_sampling_error(replace(posterior, probabilities=weights), outputs)
        stated.append(mixed.sampling_error)
        found.append(np.ravel(moments(weights, outputs)))
    assert_allclose(np.mean(stated, 0), np.std(found, 0) / np.mean(found, 0)[1], rtol=0.2)


def test_a_mask_with_too_many_inputs_for_a_grid_is_warned_of(rng):
    since = rng.uniform(-40, 40, 450)
    data = {"since": since, "y": np.tanh(since / 4) + rng.normal(size=450)}
    with pytest.warns(UserWarning, match=r'gp_vm\(since\).steepness.*Round.*method="nuts"'):
        hs.regress("y ~ gp_vm(since)", data)
    assert not hs.regress("y ~ gp_ns(since)", data)._posterior.warnings
    rounded = hs.regress("y ~ gp_vm(since)", data | {"since": since.round()})
    assert "Monte Carlo" in rounded.summary()
