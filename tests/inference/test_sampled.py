"""The short chain behind "map" for warped terms: its stated error, and its thinning."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import hsgp_jax as hs
from benchmarks.models import warps
from hsgp_jax.inference import _sampled
from hsgp_jax.inference._metropolis import Chain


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
    fit, _, warned = warps.fitted(study)
    stated = re.search(r"Monte Carlo error: up to (\S+) sd in means, (\d+)% in sds", fit.summary())
    assert not warned and float(stated[1]) < 0.1 and int(stated[2]) < 15
    found = warps.errors(fit, warps.exact(study, 2500))
    assert max(mean for mean, _ in found.values()) < 0.25 and found["predict"][1] < 0.1
    fit.save(tmp_path / "fit")
    assert hs.load(tmp_path / "fit").summary() == fit.summary()
