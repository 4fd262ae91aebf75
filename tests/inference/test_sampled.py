"""The short chain behind "map" for warped terms: its stated error, and its thinning."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import hsgp_jax as hs
from benchmarks.models import warps
from hsgp_jax.inference import _sampled
from hsgp_jax.inference._metropolis import Chain
from hsgp_jax.regression.direct import _warps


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
    study = warps.study(3)
    fit, warned = warps.fitted(study)
    stated = re.search(r"Monte Carlo error: up to (\S+) sd in means, (\d+)% in sds", fit.summary())
    assert not warned and float(stated[1]) < 0.1 and int(stated[2]) < 15
    found = warps.errors(fit, warps.exact(study, 2500))
    assert max(mean for mean, _ in found.values()) < 0.25 and found["predict"][1] < 0.1
    fit.save(tmp_path / "fit")
    assert hs.load(tmp_path / "fit").summary() == fit.summary()


def test_a_grid_without_a_chain_against_the_chain(monkeypatch):
    """The steepness trades this term's level with the others', so the mode understates its sd."""
    study = warps.study(3, large=True)
    fit, warned = warps.fitted(study)
    monkeypatch.setattr(_warps, "_MOST_ROWS", 260)
    chained = warps.fitted(study)[0].components()[study.term]
    found = warps.errors(fit, {study.term: (chained.mean, chained.std)})[study.term]
    assert not warned and "Monte Carlo error" in fit.summary()
    assert found[0] < 0.25 and found[1] < 0.3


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
    assert "Monte Carlo error" in rounded.summary()
